"""Reads a table with a row for each type of bin."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ..core.text import first_few, warn
from ..packing import Bin
from .cells.grid import Grid, Row, best_grid, grid_of_records, grids_of
from .cells.numerals import is_number, parse_columns
from .cells.source import Source
from .cells.units import SharedUnit
from .cells.values import blank, label
from .items.headers import headers_found, heading_of, position_of
from .items.totals import says_total
from .saved.instances import is_json, items_in, json_records

_WORDS = {
    "name": ("name", "type", "bintype", "bin", "instancetype", "instance", "machine", "id"),
    "cost": ("cost", "price", "costperhour", "priceperhour", "hourlycost", "hourlyprice"),
    "count": ("count", "stock", "instock", "quantity", "qty", "available"),
}
"""The headings of each field, without case and spaces. The first that a table has counts."""
_CAPACITY_WORDS = ("capacity", "size", "length")
_MAX_TYPES = 10_000


def read_bin_types(source: Source, limits: Sequence[str], main: str | None) -> list[Bin]:
    """The types, with a capacity for each of these resources and limits that has a column.

    A column called just "capacity" is for `main`.
    """
    grid, (number, header), rows = _table(source, limits, main)
    capacities, fields = _columns(header, limits, main)
    if not capacities:
        wanted = first_few(list(dict.fromkeys(["capacity"] * bool(main) + list(limits))), 20)
        raise ValueError(
            f"{grid.name}, row {number}: the types of bin need a column for at least one of "
            f"{wanted}. {headers_found(header)}"
        )
    if not 0 < len(rows) <= _MAX_TYPES:
        raise ValueError(f"{grid.name} has {len(rows):,} types of bin, not 1 to {_MAX_TYPES:,}")
    for row, cells in rows:
        if grid.spills_over(cells, len(header), len(rows[0][1])):
            raise ValueError(f"{grid.name}, row {row} has more cells than the header")
        if any(says_total(label(cell)) for cell in cells):
            raise ValueError(f"{grid.name}, row {row} is a total, and no type of bin: delete it")
    grid.warn_of_hidden(row for row, _ in rows)
    rows = [(row, cells + [None] * (len(header) - len(cells))) for row, cells in rows]
    _warn_of_unused(grid, header, rows, {*capacities.values(), *fields.values()})
    if "cost" not in fields:
        warn(f"{grid.name} has no column called cost or price, so each bin costs 1.")

    numeric = [*capacities.values(), *(fields[a] for a in ("cost", "count") if a in fields)]
    columns = _numbers(grid, header, rows, numeric, fields)
    types = []
    for k, (row, cells) in enumerate(rows):
        count: Any = None
        if "count" in fields and not blank(cells[fields["count"]]):
            count = columns[fields["count"]][k]
            count = int(count) if count.is_integer() else count
        cost = columns[fields["cost"]][k] if "cost" in fields else 1.0
        name = label(cells[fields["name"]]) or None if "name" in fields else None
        try:
            types.append(Bin({a: columns[i][k] for a, i in capacities.items()}, cost, count, name))
        except ValueError as error:
            raise ValueError(f"{grid.name}, row {row}: {error}") from None
    return types


def _table(source: Source, limits: Sequence[str], main: str | None) -> tuple[Grid, Row, list[Row]]:
    """The grid, its header, and the rows below that."""

    def score(cells: list[Any]) -> int:
        return sum(map(len, _columns(cells, limits, main)))

    def best_row(grid: Grid) -> tuple[int, int]:
        scores = [score(cells) for _, cells in grid.head]
        return max(scores, default=0), scores.index(max(scores)) if scores else 0

    text = source.text()
    if text is not None and is_json(text):
        records: Any = [fields for _, fields in json_records(source.name, text)]
        if faults := [each for each in records if not isinstance(each, dict)]:
            raise ValueError(f"{source.name} must list a record for each type: {faults[0]!s:.80}")
        listed = items_in(records)
        grids = [grid_of_records(source, listed[0] if listed else records)]
    else:
        source.check_table_size()
        grids = grids_of(source, text, score)
    grid = best_grid(grids, lambda each: best_row(each)[0], enough=2)
    if not grid.head:
        raise ValueError(f"{grid.name} is empty")
    header, *rows = grid.rows_from(best_row(grid)[1])
    return grid, header, rows


def _columns(
    header: list[Any], limits: Sequence[str], main: str | None
) -> tuple[dict[str, int], dict[str, int]]:
    """The positions of the capacities by name, and of the other fields."""
    words = [heading_of(cell, suffixes=True).word for cell in header]

    def first_of(options: Sequence[str], taken: set[int]) -> list[int]:
        return [
            i for word in options for i, own in enumerate(words) if own == word and i not in taken
        ]

    # The fields come first, because a limit on the items may be called "cost" or "count" too.
    fields = {field: at[0] for field, own in _WORDS.items() if (at := first_of(own, set()))}
    capacities: dict[str, int] = {}
    for name in limits:
        found = [i for i in position_of(header, name) if i not in fields.values()]
        found = found or first_of([heading_of(name).word], set(fields.values()))
        capacities |= {name: found[0]} if found else {}
    plain = first_of(_CAPACITY_WORDS, set(capacities.values()))
    return ({main: plain[0]} if main and plain else {}) | capacities, fields


def _warn_of_unused(grid: Grid, header: list[Any], rows: list[Row], used: set[int]) -> None:
    unused = [
        label(heading)
        for i, heading in enumerate(header)
        if i not in used
        and any(is_number(SharedUnit().taken_from([a[i]], str)[0]) for _, a in rows)
    ]
    if unused:
        warn(
            f"{grid.name}: not used: {first_few(unused, 10)}. Only one cost and one count are "
            "read, and a capacity for each --resource or --limit."
        )


def _numbers(
    grid: Grid, header: list[Any], rows: list[Row], positions: list[int], fields: dict[str, int]
) -> dict[int, list[float]]:
    """These columns as numbers. An empty count is read as 0."""

    def place(column: int, row: int) -> str:
        return f"{grid.name}, row {rows[row][0]}, column {label(header[positions[column]])!r}"

    columns = []
    for column, position in enumerate(positions):
        cells = [own[position] for _, own in rows]
        if position == fields.get("count"):
            cells = [0 if blank(cell) else cell for cell in cells]
        unit = SharedUnit()
        columns.append(unit.taken_from(cells, partial(place, column)))
        if position not in fields.values():
            unit.report(
                f"{grid.name}: the capacities in {label(header[position])!r}", "the weights"
            )
    parsed = parse_columns(columns, place, grid.decimal, grid.expects_points)
    return {position: own.tolist() for position, own in zip(positions, parsed, strict=True)}
