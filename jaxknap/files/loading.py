"""`load` and `load_all`: recognise a file by its contents, and read its problems."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Numbers
from ..core.text import each_warning_once, warn
from ..problems import BaseProblem, Problem
from .assembly import DISTRIBUTIONS, FALLBACK, FALLBACK_CAPACITY, REQUIREMENTS, assemble
from .cells.source import Location, Source
from .items import constraint_options
from .items.alignment import aligned
from .items.copies import Copies
from .items.keys import Key
from .items.logs import checked_columns
from .items.resource_options import AskedResource, parse_resources
from .items.table import Table
from .random_profit import MEASURES
from .reader import PROFIT, TableReader, observations_of, require_distinct_weights
from .resources import problem_of_tables, problem_without_weights
from .saved.instances import unquoted
from .saved.own_format import unpack
from .tabled import problem_of_table


class Entry(NamedTuple):
    """One problem of a file, or what is wrong with it."""

    name: str
    problem: BaseProblem | ValueError
    copies: Copies | None = None
    """The copies of each row, if the table had quantities."""
    notes: tuple[str, ...] = ()
    """How the weights were derived, where the file does not state them."""
    origins: tuple[str, ...] = ()
    """Which column gave each field, if the file is a table."""


def entries(
    path: Location,
    *,
    distribution: str | None = None,
    covariance: Location | None = None,
    observations: Location | Mapping[str, Location] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    constraints: Sequence[Any] | None = None,
    log_columns: Mapping[str, str] | None = None,
    skip_incomplete: bool = False,
    resources: Sequence[str] | None = None,
    joint: Numbers = None,
    **given: Numbers,
) -> Iterator[Entry]:
    """Each problem of a file in turn. Only an error that affects the whole file is raised."""
    known = {"capacity", "std", "profit", *REQUIREMENTS, *MEASURES, FALLBACK, FALLBACK_CAPACITY}
    if unknown := given.keys() - known:
        raise TypeError(f"unknown option {min(unknown)!r}")
    if distribution not in (None, *DISTRIBUTIONS):
        raise ValueError(
            f"distribution must be one of {', '.join(DISTRIBUTIONS)}, not {distribution!r}"
        )
    is_of_profit = isinstance(observations, Mapping) and observations.keys() == {PROFIT}
    if covariance is not None and observations is not None and not is_of_profit:
        raise ValueError("give a covariance or observations, not both")
    if log_columns is not None and observations is None:
        raise ValueError(
            "--log-column (log_columns=) describes the observations, but there are none"
        )
    has_own = not resources or given.get("capacity") is not None
    log = (
        None if log_columns is None else checked_columns(log_columns, has_own and not is_of_profit)
    )
    given = {name: value for name, value in given.items() if value is not None}
    if np.ndim(given.get("profit", 0)):
        raise ValueError("profit= is one number, for all items of a file that has no rewards")
    asked = constraint_options.parse(constraints)
    several = parse_resources(resources)
    if joint is not None and not several:
        raise ValueError("--joint (joint=) needs resources: give --resource for each")
    source = Source.read(path, encoding, decimal, sheet)
    own_readings, observed = observations_of(observations, several, "capacity" in given)
    # Without a measure of risk, observations under that name are a resource's.
    is_resource = any(each.heading == PROFIT for each in several) and given.keys().isdisjoint(
        MEASURES
    )
    if observed_profit := PROFIT in observed and not is_resource:
        given["profit"] = 0.0
    reader = TableReader(
        source,
        columns,
        asked,
        given,
        log,
        distribution,
        bool(skip_incomplete),
        encoding,
        [each.heading for each in several],
        observed_profit,
    )
    if several:
        with each_warning_once():
            entry = _of_resources(reader, several, joint, covariance, own_readings, observed)
        yield entry
        return
    # A random profit makes a problem of a list whose only limits are certain.
    of_weights = (
        covariance,
        own_readings,
        distribution,
        *map(given.get, ("capacity", "std", *REQUIREMENTS)),
    )
    is_bare = bool(asked and given.keys() & MEASURES.keys()) and all(
        each is None for each in of_weights
    )
    is_bare = is_bare and not reader.states_capacity()
    found: Any = reader.read_without_weights() if is_bare else reader.read(covariance, own_readings)
    if not isinstance(found, Table):
        yield from _of_records(source, found, given, distribution, asked)
        return
    if observed_profit:
        (found,) = reader.with_profits([found], observed[PROFIT], len(observed) == 1)

    def build(given: dict[str, Any], asked: list[Any]) -> tuple[BaseProblem, Copies | None]:
        if is_bare:
            return problem_without_weights(_unquoted(found, source), given, asked)
        return problem_of_table(_unquoted(found, source), given, distribution, asked)

    yield _entry(reader, [found], build)


def _of_resources(
    reader: TableReader,
    several: list[AskedResource],
    joint: Numbers,
    covariance: Location | None,
    own_readings: Location | None,
    observed: Mapping[str, Location],
) -> Entry:
    has_own = "capacity" in reader.given or reader.states_capacity()
    if covariance is not None and not has_own:
        raise ValueError("a covariance is for the weights that --capacity (capacity=) limits")
    is_only = len({each.heading for each in several}) == 1 and not has_own
    if not (is_only or has_own):
        require_distinct_weights(reader, observed)
    tables = [reader.read_resource(a.heading, observed.get(a.heading), is_only) for a in several]
    try:
        own: Any = reader.read(covariance, own_readings) if has_own else None
    except ValueError as error:
        if "capacity" in reader.given:
            raise
        raise ValueError(f"the file's own capacity needs weights of its own. {error}") from None
    if reader.observed_profit:
        found = reader.with_profits([own] * has_own + tables, observed[PROFIT], len(observed) == 1)
        own, tables = found[0] if has_own else None, found[has_own:]

    def build(given: dict[str, Any], asked: list[Any]) -> tuple[BaseProblem, Copies | None]:
        ready = [_unquoted(each, reader.source) for each in tables]
        first = own and _unquoted(own, reader.source)
        return problem_of_tables(
            first, ready, several, joint, given, reader.distribution, asked, reader.skip
        )

    return _entry(reader, [own] * has_own + tables, build)


def _unquoted(table: Table, source: Source) -> Table:
    return table._replace(fields=unquoted(table.fields, source.decimal))


def _entry(reader: TableReader, tables: list[Table], build: Callable[..., tuple]) -> Entry:
    """The entry of a table of items, which has been read once for each resource."""
    source = reader.source
    first = tables[0]
    name = _name_in(first.fields, source.name)
    try:
        size = len(first.complete)
        problem, copies = build(
            *_in_item_order(reader.given, reader.asked, first.keys, size, source.frame)
        )
    except ValueError as error:
        return Entry(name, ValueError(f"{source.name}: {error}"))
    notes = dict.fromkeys(note for each in tables for note in each.notes)
    origins = dict.fromkeys(origin for each in tables for origin in each.origins)
    return Entry(name, problem, copies, tuple(notes), tuple(origins))


def _of_records(
    source: Source,
    records: Iterable[tuple[str, Any]],
    given: dict[str, Any],
    distribution: str | None,
    asked: list[Any],
) -> Iterator[Entry]:
    count = 0
    for where, fields in records:
        count += 1
        name = _name_in(fields, where)
        try:
            if isinstance(fields, ValueError):
                raise fields
            fields = unpack(fields) if "format" in fields else unquoted(fields, source.decimal)
            names = fields.get("names")
            own = given
            added = asked
            if isinstance(names, list | tuple):
                keys = [Key("names", list(map(str, names)), is_name=True)]
                own, added = _in_item_order(given, asked, keys, len(names), None)
            added = [
                *fields.get("saved_constraints", ()),
                *constraint_options.build(added, {}, names),
            ]
            entry = Entry(name, assemble(fields, own, distribution, added))
        except ValueError as error:
            entry = Entry(name, ValueError(f"{where}: {error}"))
        yield entry
    if not count:
        raise ValueError(f"{source.name} holds no problem")


def _name_in(fields: Any, otherwise: str) -> str:
    name = fields.get("name") if isinstance(fields, dict) else None
    return str(name) if isinstance(name, str | int) else otherwise


def _in_item_order(
    given: dict[str, Any], asked: list[Any], keys: Sequence[Key], size: int, frame: Any
) -> tuple[dict[str, Any], list[Any]]:
    """The user's standard deviations and constraints, aligned by their labels if they have any."""
    if "std" in given:
        given = given | {"std": aligned(given["std"], keys, size, frame)}
    return given, [aligned(each, keys, size, frame) for each in asked]


def _problem(entry: Entry) -> Any:
    if isinstance(entry.problem, ValueError):
        raise entry.problem
    for note in entry.notes:
        warn(note)
    return entry.problem


def load(
    path: Location,
    *,
    capacity: Numbers = None,
    penalty: Numbers = None,
    probability: Numbers = None,
    safety_factor: Numbers = None,
    distribution: str | None = None,
    covariance: Location | None = None,
    observations: Location | Mapping[str, Location] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    std: Numbers | str = None,
    constraints: Sequence[Any] | None = None,
    log_columns: Mapping[str, str] | None = None,
    skip_incomplete: bool = False,
    profit: float | None = None,
    resources: Sequence[str] | None = None,
    joint: Numbers = None,
    profit_probability: Numbers = None,
    profit_cvar: Numbers = None,
) -> Any:
    r"""The problem in a table of items (text, xlsx, JSON, a data frame) or in an instance's file.

    Args:
        path: a path, an open file, "-" for standard input, or a pandas or Polars data frame.
        capacity, penalty, probability, safety_factor: complete the file, or replace what it says.
        distribution: "normal" (the default), "gamma" or "lognormal".
        covariance: a file with the items' covariance matrix.
        observations: a file of past weights, with a column for each item; or a log of them. With
            `resources`, a mapping from the name of each that is observed to its file.
        encoding, decimal, sheet: settle what the file leaves open.
        columns: the heading of any field, such as `{"mean": "Hours", "quantity": "Stock"}`.
            `presence` is the probability that an item turns up, and makes the weights `Discrete`.
            `cost` is taken from any profit.
        std: a standard deviation for all items, or a percentage of each mean such as "10%".
        constraints: `Limit`, `Groups` and `Rules`, or words on the table's columns and names:
            "cost<=500", "count>=2", "group kind<=1", "group role[keeper]=1", "take tent",
            "leave rope". A pandas Series in them, or as `std`, goes by its labels.
        log_columns: for observations with a row for each reading, the headings of its item, weight
            and time, such as `{"item": "Host", "weight": "CPU", "time": "When"}`. Without a time,
            each item has its own history, and the weights are `Discrete`.
        skip_incomplete: leave out the items that lack a number, and the observations that lack a
            reading, with a warning that counts them. Otherwise they are an error.
        profit: for all items, if the file has no rewards. Bin packing needs none: give 0.
        resources: words for each `Resource`, whose name is the heading of its means: "cpu<=16@99%",
            "output>=500@cvar=95%", "hours<=40@penalty=5". Its spread has a heading like "cpu std".
        joint: the probability with which the resources without "@" hold together.
        profit_probability, profit_cvar: make the profit a `RandomProfit` with this measure. It is
            normal, with the column `profit_std` or one like "npv sd"; or it has the scenarios of
            `observations={"profit": file}`.

    Returns:
        A `ChanceConstrained` or a `SimpleRecourse`; with resources and no capacity, a `Knapsack`.

    >>> import io, jaxknap as jk
    >>> table = io.StringIO("name;mean;sd;value\ntent;2,5;0,25;40\nstove;1;0;15")
    >>> jk.load(table, capacity=3, probability=0.9).weights.mean.tolist()
    [2.5, 1.0]
    """
    found = entries(
        path,
        capacity=capacity,
        penalty=penalty,
        probability=probability,
        safety_factor=safety_factor,
        distribution=distribution,
        covariance=covariance,
        observations=observations,
        columns=columns,
        std=std,
        profit=profit,
        constraints=constraints,
        log_columns=log_columns,
        skip_incomplete=skip_incomplete,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        resources=resources,
        joint=joint,
        profit_probability=profit_probability,
        profit_cvar=profit_cvar,
    )
    first, *others = itertools.islice(found, 2)
    problem = _problem(first)
    if others:
        raise ValueError(f"{getattr(path, 'name', path)} holds several problems: use load_all")
    return problem


def load_all(path: Location, **options: Any) -> list[Any]:
    """Every problem in a file.

    Args:
        path: as for `load`.
        **options: those of `load`.

    Returns:
        A list of the problems, in the file's order.

    >>> import io, jaxknap as jk
    >>> line = '{"mean": [2, 1], "std": [0.5, 0], "profit": [40, 15], "capacity": 3, "penalty": 9}'
    >>> [problem.size for problem in jk.load_all(io.StringIO(f"[{line}, {line}]"))]
    [2, 2]
    """
    return [_problem(entry) for entry in entries(path, **options)]


def cohn_barnhart(**requirement: Numbers) -> Problem:
    """The paper's instance of 15 items, reconstructed, with capacity 2000.

    Args:
        **requirement: `penalty` (the paper's is 5), `probability` (0.6) or `safety_factor`; and
            perhaps another `capacity`.

    Returns:
        A `SimpleRecourse` for a penalty, and otherwise a `ChanceConstrained`.

    References:
        Cohn and Barnhart, "The stochastic knapsack problem with random weights: a heuristic
        approach to robust transportation planning", 1998.

    >>> import jaxknap as jk
    >>> float(jk.solve(jk.cohn_barnhart(probability=0.6)).value)
    4595.0
    """
    with files(__package__).joinpath("cohn_barnhart.csv").open("rb") as stream:
        requirement.setdefault("capacity", 2000)
        return load(stream, **requirement)
