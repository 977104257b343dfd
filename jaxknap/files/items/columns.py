"""The header of a table of items, and the columns that are read."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...core.text import warn
from ..cells.grid import Grid, best_grid
from ..cells.values import label
from . import headers
from .constraint_options import with_label
from .headers import ALTERNATIVES, LINKS, THREE_POINTS
from .table import Request

_NEEDS = {
    "name": ("name", "--column name=HEADER"),
    "mean": ("mean (the expected weight)", "--column mean=HEADER"),
    "std": (
        "std (the standard deviation) or variance",
        "--column std=HEADER, or give all items one with --std, such as --std 10% or --std 0",
    ),
    "rate": (
        "rate (profit per unit of weight) or profit (per item)",
        "--column profit=HEADER or --column rate=HEADER, or name a cost with --column cost=HEADER",
    ),
}
_UNUSED = {"quantity": "each item counts once", "presence": "every item turns up"}
_MAX_OTHERS = 50
"""How many further columns are searched for the items' names."""


class Columns(NamedTuple):
    """The positions in the header of the columns that are read."""

    name: int | None
    numbers: dict[str, int]
    """The numeric columns by field. A limit's key is "=" and the heading that the user gave."""
    groups: dict[str, int]
    """The columns of group labels, keyed by "@" and the heading that the user gave."""
    links: dict[str, list[int]]
    others: list[int]
    """Further columns that may identify the items."""

    @property
    def read(self) -> set[int]:
        names = [] if self.name is None else [self.name]
        return {*names, *self.numbers.values(), *self.groups.values()}.union(*self.links.values())

    def origins(self, header: list[Any]) -> tuple[str, ...]:
        """Which column gave each field, in words."""
        used = {} if self.name is None else {"name": self.name}
        used |= self.numbers | self.groups | {role: at[0] for role, at in self.links.items()}
        words = {"=": "a limit", "@": "groups"}
        lines = (
            f"{words.get(role[0], role)} from {label(header[i])!r}" for role, i in used.items()
        )
        return tuple(dict.fromkeys(lines))


def find_columns(grids: list[Grid], request: Request) -> tuple[Grid, int, Columns]:
    """The best candidate grid, the position of its header, and its columns."""
    grid = best_grid(grids, lambda grid: _header(grid, request)[0], enough=len(request.needs) or 1)
    found, start = _header(grid, request)
    if not found:
        _refuse_unnamed(
            max(grids, key=lambda g: max((len(row) for _, row in g.head[:1]), default=0)), request
        )
    number, header = grid.head[start]
    where = f"{grid.name}, row {number}"
    request = request._replace(named=_named_in(header, request))
    fields = _fields(header, request, where)
    if request.cost is not None:
        cost = headers.named_column(header, request.cost, where)
        fields = {role: i for role, i in fields.items() if i != cost or role in request.named}
        if "rate" in fields:
            raise ValueError(
                f"{where}: a cost is taken from a profit for each item, not from a rate"
            )
        if headers.is_per_unit(header[cost]):
            warn(
                f"{where}: {label(header[cost])!r} looks like a rate, but is taken as each "
                "item's cost."
            )
        fields["cost"] = cost
    fields = _with_profit_spread(fields, header, request, where)
    links = {r: headers.repeats_of(header, request.named[r]) for r in LINKS if r in fields}
    numbers = {role: i for role, i in fields.items() if role not in ("name", *LINKS)}
    for heading in request.numbers:
        if heading.casefold() != "count" or headers.position_of(header, heading):
            _refuse_label_in_limit(header, heading, where)
            numbers[f"={heading}"] = headers.named_column(header, heading, where)
    groups = {}
    for heading in request.texts:
        # "role[keeper]" is one label of the column "role", unless a column is called just that.
        if (split := with_label(heading)) and not headers.position_of(header, heading, whole=True):
            heading = split[0]
        groups[f"@{heading}"] = headers.named_column(header, heading, where)
    columns = Columns(fields.get("name"), numbers, groups, links, [])
    _warn_of_headings(header, columns, fields, request, where)
    if request.keys:
        taken = columns.read - set(groups.values())
        others = [
            i for i, cell in enumerate(header) if i not in taken and not headers.has_role(cell)
        ]
        columns = columns._replace(others=others[:_MAX_OTHERS])
    return grid, start, columns


def _with_profit_spread(
    fields: dict[str, int], header: list[Any], request: Request, where: str
) -> dict[str, int]:
    """With the column of the profits' spread if that is wanted; otherwise with a warning of it."""
    if request.observed_profit:
        if "profit_std" in fields:
            raise ValueError("give --column profit_std or observations of the profits, not both")
        return {role: i for role, i in fields.items() if role not in ("rate", "profit")}
    if "profit_std" in fields and not request.random_profit:
        raise ValueError(
            "--column profit_std needs a measure of risk: give --profit-probability or "
            "--profit-cvar (profit_probability=, profit_cvar=)"
        )

    def spreads_of(*roles: str) -> dict[int, str]:
        found = headers.spreads_of_profit(header, map(fields.get, roles))
        return {i: role for i, role in found.items() if i not in fields.values()}

    wanted = request.random_profit and "profit_std" not in fields
    spreads = spreads_of("profit" if "profit" in fields else "cost") if wanted else {}
    if len(spreads) > 1:
        first, second, *_ = (repr(label(header[i])) for i in spreads)
        raise ValueError(
            f"{where}: {first} and {second} both give the profits' spread; choose with "
            f"--column profit_std={first}"
        )
    own = (headers.resource_columns(header, name).values() for name in request.all_resources)
    others = [*request.numbers, *(heading for each in own for heading in each)]
    used = {i for heading in others for i in headers.position_of(header, heading)}
    for i in sorted(spreads_of("profit", "cost", "rate").keys() - used - spreads.keys()):
        effect = ": a random profit has one column of standard deviations"
        if not request.random_profit:
            effect = (
                ", so profits count as certain. To use it, solve with --profit-probability or "
                "--profit-cvar"
            )
        warn(f"{where}: the column {label(header[i])!r} is not used{effect}")
    return fields | {f"profit_{role}": i for i, role in spreads.items()}


def _refuse_label_in_limit(header: list[Any], heading: str, where: str) -> None:
    split = not headers.position_of(header, heading) and with_label(heading)
    if split and headers.position_of(header, split[0], whole=True):
        raise ValueError(
            f"{where}: no column is called {heading!r}. For the items with the label {split[1]!r}, "
            f"give --group, or start the words with 'group'"
        )


def _named_in(cells: list[Any], request: Request) -> Mapping[str, str]:
    """The headings that the user gave, and those of a resource as this header spells them."""
    if request.resource is None or request.observed:
        return request.named
    return headers.resource_columns(cells, request.resource) | dict(request.named)


def _header(grid: Grid, request: Request) -> tuple[int, int]:
    """The largest `header_score` of any row, and the position of the first row with it."""
    cost = {} if request.cost is None else {"cost": request.cost}
    counts = [
        headers.header_score(cells, {**_named_in(cells, request), **cost}) for _, cells in grid.head
    ] or [0]
    if not (request.needs or any(counts)):  # beside observations, a list of names can be enough
        counts = [headers.has_names(cells, request.named) for _, cells in grid.head] or [0]
    return max(counts), counts.index(max(counts))


def _missing(needs: Sequence[str]) -> str:
    return "; ".join(
        "no column is called {}: name it with {}".format(*_NEEDS[need]) for need in needs
    )


def _refuse_unnamed(grid: Grid, request: Request) -> None:
    next(grid.rest, None)  # an error in the file itself is raised first
    widest = max((cells for _, cells in grid.head[:10]), key=len, default=[])
    for heading in _named_in(widest, request).values():
        headers.named_column(widest, heading, grid.name)
    raise ValueError(
        f"{grid.name} has no header row that names a known column. "
        f"{headers.headers_found(widest)}, and {_missing(request.needs or ['name'])}"
    )


def _fields(header: list[Any], request: Request, where: str) -> dict[str, int]:
    """The position of each field that is read."""
    columns = headers.columns_of(header, request.named, where)
    if request.resource is not None:
        columns = _of_resource(columns, header, request, where)
    given = set(columns)
    if given >= set(THREE_POINTS) and "mean" not in given:
        given |= {"mean", "std"}
    else:
        columns = {role: i for role, i in columns.items() if role not in THREE_POINTS}
    groups = {
        need: next((pair for pair in ALTERNATIVES if need in pair), (need,))
        for need in request.needs
    }
    if missing := [need for need, group in groups.items() if given.isdisjoint(group)]:
        raise ValueError(f"{where}: {_missing(missing)}. {headers.headers_found(header)}")
    if request.observed:
        columns = {
            r: i for r, i in columns.items() if r not in ("mean", *ALTERNATIVES[0], *THREE_POINTS)
        }
    return columns


def _of_resource(
    columns: dict[str, int], header: list[Any], request: Request, where: str
) -> dict[str, int]:
    """Without the columns that describe another resource's weights."""
    for role, (used, *others) in headers.resource_headings(header, str(request.resource)).items():
        if others and not request.observed and request.named.get(role) == used:
            warn(f"{where}: the {role} of {request.resource} is from {used!r}, not {others[0]!r}.")
    plain = [i for i, cell in enumerate(header) if headers.is_plain_mean(cell)]
    owns_plain_std = columns.get("mean") in plain if plain else request.has_plain_std
    foreign = (*THREE_POINTS, *(() if owns_plain_std else ALTERNATIVES[0]))
    columns = {r: i for r, i in columns.items() if r not in foreign or r in request.named}
    if "std" in request.needs and columns.keys().isdisjoint(ALTERNATIVES[0]):
        raise ValueError(
            f"{where}: no column is called '{request.resource} std': add it, or give --std, such "
            f"as --std 10% or --std 0, or --observations {request.resource}=FILE. "
            f"{headers.headers_found(header)}"
        )
    return columns


def _warn_of_headings(
    header: list[Any], columns: Columns, fields: dict[str, int], request: Request, where: str
) -> None:
    for field, heading in headers.unused_requests(header, columns.read).items():
        if field not in (*fields, "profit_std"):
            effect = _UNUSED.get(field, "its rules do not hold")
            warn(
                f"{where}: the column {heading!r} is not used, so {effect}. To use "
                f"it, give --column {field}={heading if heading.isalnum() else repr(heading)}"
            )
    moments = [header[fields[role]] for role in ("mean", *ALTERNATIVES[0]) if role in fields]
    moments += [field for field in request.spelled if field not in moments]
    if request.lognormal and (suspects := list(filter(headers.suggests_logarithm, moments))):
        warn(
            f"{where}: {' and '.join(repr(label(cell)) for cell in suspects)} usually "
            f"describe{'s' * (len(suspects) == 1)} the "
            f"logarithm of a log-normal, but here the weight itself. If they are the logarithm's, "
            f"give mean = exp(mu + sigma²/2) and std = mean·√(exp(sigma²) − 1) instead."
        )
