"""A table with a row for each item."""

from array import array
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..cells.grid import SPACES, Grid, Row, best_grid
from ..cells.numerals import is_number, parse_columns, without_percent
from ..cells.source import MOST_ITEMS
from ..cells.values import Percent, Uncalculated, blank, label, listed, warn
from . import headers
from .headers import RIVALS, THREE_POINTS
from .totals import says_total, without_totals

_PERT_MEAN = "Weights by PERT: mean (optimistic + 4·likely + pessimistic)/6"
_PERT_STD = "deviation (pessimistic − optimistic)/6"
_NEEDS = {
    "mean": ("mean (the expected weight)", "--column mean=HEADER"),
    "std": (
        "std (the standard deviation) or variance",
        "--column std=HEADER, or give all items one with --std, such as --std 10% or --std 0",
    ),
    "rate": (
        "rate (profit per unit of weight) or profit (per item)",
        "--column profit=HEADER or --column rate=HEADER",
    ),
}
_TEXT = ("name", "requires", "excludes")


class Request(NamedTuple):
    needs: tuple[str, ...]
    """Keys of `_NEEDS`."""
    named: Mapping[str, str]
    """The heading that the user gave for each of some fields."""
    numbers: Sequence[str]
    """The headings of further columns of numbers, for limits."""
    texts: Sequence[str]
    """Likewise of labels, for groups."""


class Table(NamedTuple):
    fields: dict[str, Any]
    """Those of a problem."""
    further: dict[str, Any]
    """`quantity`, `requires` and `excludes` if named; and further columns, as "=" and
    the heading."""
    notes: tuple[str, ...] = ()


def read_items(grids: list[Grid], request: Request) -> Table:
    """The items in the best of the ways to see a file."""
    grid = best_grid(grids, lambda grid: _header(grid, request)[0], enough=len(request.needs))
    found, start = _header(grid, request)
    if not found:
        _refuse_unnamed(
            max(grids, key=lambda g: max((len(row) for _, row in g.head[:1]), default=0)), request
        )
    number, header = grid.head[start]
    where, columns = f"{grid.name}, row {number}", _columns(grid, start, request)
    numeric = [role for role in columns if role not in _TEXT and role[1:] not in request.texts]
    rows, units = _below_units(
        grid, start, {role: columns[role] for role in numeric if role[0] != "="}
    )
    headers.check_units(
        units, {role: label(header[columns[role]]) for role in units}, request.named, where
    )
    numbers, labels, cells = _body(grid, rows, len(header), columns)

    def place(role: str, row: int) -> str:
        return f"{grid.name}, row {numbers[row]}, column {label(header[columns[role]])!r}"

    shares = _take_percentages(cells, headers.is_percent(units.get("std", "")), place)

    def parse(rows: Sequence[int]) -> dict[str, Any]:
        chosen = [
            cells[r] if len(rows) == len(numbers) else [cells[r][i] for i in rows] for r in numeric
        ]
        parsed = parse_columns(
            chosen,
            lambda j, i: place(numeric[j], rows[i]),
            grid.decimal,
            grid.delimiter in (",", None),
        )
        for role, column, values in zip(numeric, chosen, parsed, strict=True):
            wrong = (values < 0) | ((values != np.floor(values)) & (role == "quantity"))
            if role not in ("rate", "profit") and role[0] != "=" and wrong.any():
                row, kind = int(np.argmax(wrong)), "a whole number of " * (role == "quantity")
                raise ValueError(
                    f"{place(role, rows[row])}: {role} must be {kind}at least 0, not {column[row]}"
                )
        return dict(zip(numeric, parsed, strict=True))

    summed = {
        role: cells[role]
        for role in numeric
        if role[0] != "=" and (role != "std" or not shares.any())
    }
    kept, table = without_totals(
        labels, summed, parse, lambda row: f"{grid.name}, row {numbers[row]}"
    )
    for role in columns.keys() - numeric:
        if faults := [i for i in kept if isinstance(cells[role][i], Uncalculated)]:
            raise ValueError(f"{place(role, faults[0])}: {cells[role][faults[0]].fault}")
        table[role] = [label(cells[role][i]) for i in kept] if role != "name" else None
    if "name" in table:
        table["names"] = [labels[i] or f"row {numbers[i]}" for i in kept]
        del table["name"]
    if hidden := [numbers[i] for i in kept if numbers[i] in grid.hidden] if grid.hidden else []:
        warn(
            f"{grid.name}: hidden {listed(hidden)} counted as items. Delete a row to leave it out."
        )

    notes = _by_pert(table, lambda row: f"{grid.name}, row {numbers[kept[row]]}")
    if shares.any():
        table["std"] = np.where(
            shares[kept] > 0, table["std"] * shares[kept] * table["mean"], table["std"]
        )
    further = {
        role: table.pop(role)
        for role in list(table)
        if role[0] == "=" or role in ("quantity", *_TEXT)
    }
    return Table(table, further, notes)


def _header(grid: Grid, request: Request) -> tuple[int, int]:
    """The most kinds of number that a row names, and the first row that does."""
    counts = [headers.header_score(cells, request.named) for _, cells in grid.head] or [0]
    return max(counts), counts.index(max(counts))


def _missing(needs: Sequence[str]) -> str:
    return "; ".join(
        "no column is called {}: name it with {}".format(*_NEEDS[need]) for need in needs
    )


def _refuse_unnamed(grid: Grid, request: Request) -> None:
    next(grid.rest, None)  # a fault of the file itself comes first
    widest = max((cells for _, cells in grid.head[:10]), key=len, default=[])
    raise ValueError(
        f"{grid.name} has no header row that names a known column. "
        f"{headers.headers_found(widest)}, and {_missing(request.needs)}"
    )


def _columns(grid: Grid, start: int, request: Request) -> dict[str, int]:
    """The position of each column that is read."""
    number, header = grid.head[start]
    where = f"{grid.name}, row {number}"
    columns = headers.columns_of(header, request.named, where)
    given = set(columns)
    if given >= set(THREE_POINTS) and "mean" not in given:
        given |= {"mean", "std"}
    else:
        columns = {role: i for role, i in columns.items() if role not in THREE_POINTS}
    groups = {
        need: next((pair for pair in RIVALS if need in pair), (need,)) for need in request.needs
    }
    if missing := [need for need, group in groups.items() if given.isdisjoint(group)]:
        raise ValueError(f"{where}: {_missing(missing)}. {headers.headers_found(header)}")
    if "mean" not in request.needs:  # observations give the weights
        columns = {r: i for r, i in columns.items() if r not in ("mean", *RIVALS[0], *THREE_POINTS)}
    for heading in (*request.numbers, *request.texts):
        if heading.casefold() != "count" or headers.position_of(header, heading):
            columns[f"={heading}"] = headers.named_column(header, heading, where)
    for field, heading in headers.unused_requests(header, set(columns.values())).items():
        if field not in columns:
            effect = "each item counts once" if field == "quantity" else "its rules do not hold"
            warn(
                f"{where}: the column {heading!r} is not used, so {effect}. To use "
                f"it, give --column {field}={_quoted(heading)}"
            )
    return columns


def _quoted(heading: str) -> str:
    return heading if heading.isalnum() else repr(heading)


def _below_units(
    grid: Grid, start: int, columns: dict[str, int]
) -> tuple[Iterator[Row], dict[str, str]]:
    """The rows of the items, and each column's unit: from its heading, or from a row of units."""
    header = grid.head[start][1]
    units = {role: headers.heading_of(header[i], suffixes=True).unit for role, i in columns.items()}
    for number, cells in grid.head[start + 1 : start + 2]:
        shift = (
            len(header) - len(cells) if grid.delimiter == SPACES else 0
        )  # the names have no unit
        stated = {
            r: headers.unit_in(cells[i - shift]) if 0 <= i - shift < len(cells) else ""
            for r, i in columns.items()
        }
        if any(stated.values()) and None not in stated.values():
            warn(f"{grid.name}, row {number} was skipped as a row of units.")
            return grid.rows_from(start + 2), {
                role: stated[role] or unit for role, unit in units.items()
            }
    return grid.rows_from(start + 1), units


def _body(grid: Grid, rows: Iterator[Row], width: int, columns: dict[str, int]) -> tuple:
    """Each row's number and label, and the cells of each column."""
    numbers, labels, comments, usual = array("q"), [], [], None
    cells: dict[str, list[Any]] = {role: [] for role in columns}
    targets, name_column = [(cells[role], i) for role, i in columns.items()], columns.get("name")
    for number, row in rows:
        if len(row) == 1 and width > 1 and label(row[0]).startswith("#"):
            comments.append(number)
            continue
        usual = usual or len(row)
        if grid.delimiter == SPACES and len(row) != width:
            raise ValueError(
                f"{grid.name}, row {number}: the row has {len(row)} cells and the header {width}; "
                f"fill every cell, and put quotes around a name that holds spaces"
            )
        # An unquoted decimal comma shifts the cells after it, even if the last one is empty.
        if (
            grid.delimiter
            and len(row) > width
            and (len(row) != usual or not all(map(blank, row[width:])))
        ):
            raise ValueError(
                f"{grid.name}, row {number}, column {width + 1}: the row has {len(row)} cells and "
                f"the header {width}; put quotes around a cell that holds {grid.delimiter!r}"
            )
        row += [None] * (width - len(row))
        if (
            not grid.delimiter
            and not any(map(label, row))
            and all(blank(row[i]) for _, i in targets)
        ):
            continue  # it holds only formulas, in columns that are not read
        text = "" if name_column is None else label(row[name_column])
        if (
            not text
            and isinstance(row[0], str)
            and not row[0][-1:].isdigit()
            and says_total(row[0])
        ):
            text = label(row[0])
        numbers.append(number)
        labels.append(text)
        for column, i in targets:
            column.append(row[i])
        if len(numbers) > MOST_ITEMS:
            raise ValueError(f"{grid.name} has more rows than the limit of {MOST_ITEMS:,} items")
    if comments:
        warn(f"{grid.name}: skipped {listed(comments)} as comments.")
    if not numbers:
        raise ValueError(f"{grid.name} has a header but no items")
    return numbers, labels, cells


def _take_percentages(cells: dict[str, list[Any]], all_percent: bool, place: Any) -> np.ndarray:
    """For each row, the factor that makes its deviation a share of the mean, or 0 if it is none.

    The typed percent signs are taken out of the cells.
    """
    for row, cell in enumerate(cells.get("variance", ())):
        if isinstance(cell, Percent):
            raise ValueError(
                f"{place('variance', row)}: a variance cannot be a percentage, but a std can"
            )
    column = cells.get("std", [])
    factors = np.full(len(column), 0.01 * all_percent)
    for row, cell in enumerate(column):
        if isinstance(cell, Percent):
            factors[row] = 1.0
        elif (
            isinstance(cell, str)
            and ("%" in cell or "％" in cell)
            and is_number(bare := without_percent(cell))
        ):
            factors[row], column[row] = 0.01, bare
    if factors.any() and any(isinstance(cell, Percent) for cell in cells.get("mean", ())):
        warn(
            f"{place('std', int(np.argmax(factors)))}: a percentage "
            "here is a share of the mean, not points."
        )
    return factors


def _by_pert(table: dict[str, Any], place: Any) -> tuple[str, ...]:
    """Turn three-point estimates into a mean, and a deviation if there is none. Returns a note."""
    if THREE_POINTS[0] not in table:
        return ()
    low, likely, high = (table.pop(role) for role in THREE_POINTS)
    if (wrong := (low > likely) | (likely > high)).any():
        raise ValueError(
            f"{place(int(np.argmax(wrong)))}: a weight needs optimistic ≤ most likely ≤ pessimistic"
        )
    table["mean"] = (low + 4 * likely + high) / 6
    if table.keys() & set(RIVALS[0]):
        return (f"{_PERT_MEAN}.",)
    table["std"] = (high - low) / 6
    return (f"{_PERT_MEAN}, {_PERT_STD}.",)
