"""Tables with a column for each item: past observations, and covariances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..cells.grid import SPACES, Grid, Row, best_grid, grids_of
from ..cells.numerals import is_number, parse_columns
from ..cells.source import Source
from ..cells.values import blank, label, listed, warn
from .headers import header_score
from .totals import says_total


def read_matrix(source: Source, names: Sequence[str] | None, size: int, square: bool) -> np.ndarray:
    """The numbers, with columns in the order of the items; with `square`, rows too.

    A header of item names may have them in any order, among other columns. Without one, the table
    has just the items' columns, in their order, after at most one column of labels.
    """
    grid = best_grid(grids_of(source, text := source.text()), _widest, enough=size)
    if text is not None and _widest(grid) == 1 < size:
        grid = best_grid(grids_of(source, text, header_score), _widest, enough=size)
    full = min(size, _widest(grid))
    start = next(
        (i for i, (_, cells) in enumerate(grid.head) if _filled(cells) >= full),
        0,
    )
    rows = list(grid.rows_from(start))
    if totals := [number for number, cells in rows if not square and says_total(label(cells[0]))]:
        warn(f"{grid.name}: skipped {listed(totals)} as totals.")
        rows = [row for row in rows if row[0] not in totals]
    if hidden := [number for number, _ in rows if number in grid.hidden]:
        warn(f"{grid.name}: hidden {listed(hidden)} counted. Delete a row to leave it out.")
    if not rows:
        raise ValueError(f"{grid.name} is empty")
    positions, has_header = _columns(grid.name, rows, names, size, square)
    width = len(rows[0][1])
    rows = rows[has_header:]
    if not rows:
        raise ValueError(f"{grid.name} has a header but no numbers")
    if square and len(rows) != size:
        raise ValueError(f"{grid.name} has {len(rows)} rows of numbers, but there are {size} items")
    needed = max(positions) + 1
    for number, cells in rows:
        if grid.delimiter and not all(map(blank, cells[max(width, needed) :])):
            raise ValueError(
                f"{grid.name}, row {number}: the row has {len(cells)} cells, not {width}"
            )
        if grid.delimiter == SPACES and len(cells) != width:
            raise ValueError(
                f"{grid.name}, row {number}: the row has {len(cells)} cells, not {width}"
            )
        cells += [None] * (needed - len(cells))
    if square:
        rows = _in_item_order(rows, positions, names)

    def place(column: int, row: int) -> str:
        return f"{grid.name}, row {rows[row][0]}, column {positions[column] + 1}"

    columns = [[cells[i] for _, cells in rows] for i in positions]
    return np.stack(
        parse_columns(columns, place, source.decimal, grid.delimiter in (",", None)), axis=1
    )


def _filled(cells: list[Any]) -> int:
    return sum(not blank(cell) for cell in cells)


def _widest(grid: Grid) -> int:
    """The most cells in a row. Semicolons and tabs outrank commas, which may be decimal marks."""
    widest = max((_filled(cells) for _, cells in grid.head), default=0)
    if grid.delimiter == "," and any(
        ";" in c or "\t" in c for _, cells in grid.head[-1:] for c in cells
    ):
        return 1
    return widest


def _columns(
    file: str, rows: list[Row], names: Sequence[str] | None, size: int, square: bool
) -> tuple[list[int], bool]:
    """Each item's column, and whether the first row is a header."""
    number, first = rows[0][0], [label(cell) for cell in rows[0][1]]
    while not first[-1]:
        first.pop()
    keys = [cell.casefold() for cell in first]
    wanted = [name.casefold() for name in names or ()]
    where = {key: i for i, key in enumerate(keys)}
    if names and len(set(wanted)) == size and all(name in where for name in wanted):
        if sum(map(set(wanted).__contains__, keys)) > size:
            raise ValueError(f"{file}, row {number}: an item's name heads more than one column")
        return [where[name] for name in wanted], True

    counts_up = first[-size:] in ([str(i) for i in range(size)], [str(i + 1) for i in range(size)])
    worded = not any(map(is_number, first[-size:]))
    if worded and names and set(wanted) & where.keys():
        missing = next((name for name in names if name.casefold() not in where), None)
        cause = f"no column is called {missing!r}" if missing else "the items' names are not unique"
        raise ValueError(f"{file}, row {number}: {cause}")
    labelled = len(first) == size + 1 and (not first[0] or not is_number(rows[-1][1][0]))
    if len(first) != size + labelled:
        raise ValueError(f"{file}, row {number}: there are {len(first)} columns, but {size} items")
    has_header = worded or (counts_up and (len(rows) == size + 1 if square else not first[0]))
    if counts_up and not has_header and not square and size > 2:
        raise ValueError(
            f"{file}, row {number}: {', '.join(first[:4])}… could be a header or an observation; "
            f"head the columns with the items' names"
        )
    return list(range(labelled, labelled + size)), has_header


def _in_item_order(rows: list[Row], positions: list[int], names: Sequence[str] | None) -> list[Row]:
    """Rows go by their labels if those are the items' names, and otherwise as the columns do."""
    if names and 0 not in positions:
        by_label = {label(row[1][0]).casefold(): row for row in rows}
        if len(by_label) == len(rows) and by_label.keys() == {name.casefold() for name in names}:
            return [by_label[name.casefold()] for name in names]
    return [rows[rank] for rank in np.argsort(np.argsort(positions))]
