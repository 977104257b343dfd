"""Tables with a column for each item: past observations, and covariances."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...core.labels import are_row_numbers
from ...core.names import match_names
from ...core.text import item_names, warn
from ..cells.gaps import is_missing, parse_with_gaps
from ..cells.grid import SPACES, Grid, Row, Score, best_grid, grid_of_records, grids_of
from ..cells.numerals import fault_of, is_number, plain_columns
from ..cells.source import Source
from ..cells.units import SharedUnit, row_of_units, usual_spelling
from ..cells.values import blank, label, listed
from ..saved.instances import is_json, json_records
from . import incomplete, keys
from .headers import header_score
from .layouts import Layout, by_name, by_order, header_of_names, is_worded, report_order
from .log_signs import LOOKED_AT, is_time, refuse_log
from .table import Readings, ScenarioLabels, Table
from .totals import says_summary, says_total

_BRACKETED_HEADING = re.compile(r"\s*[{\[][^\W\d]")
"""A heading such as `{host=web}` or `[web]`. JSON would have a quote after the bracket."""
_TITLE_ROWS = 10
"""How many rows of words, as wide as a header, may stand above the one with the items' names."""


def read_matrix(source: Source, table: Table, square: bool, skip: bool) -> Readings:
    """The numbers, with columns in the order of the items; with `square`, rows too.

    A header of item names may have them in any order, among other columns. Without one, the table
    has just the items' columns, in their order, after at most one column of labels.
    """
    size = len(table.complete)
    grid = _grid(source, size)
    rest = _from_first_row(grid, table, source.frame is not None)
    rows = list(itertools.islice(rest, LOOKED_AT))
    if not rows:
        raise ValueError(f"{grid.name} is empty")
    where = f"{grid.name}, row {rows[0][0]}"
    header = _headings(rows[0][1])
    found = header_of_names(source, table, header, rows, where)
    if not square and (not found or found.match.found < min(2, size)):
        refuse_log(grid.name, rows, table.keys)
    source.check_table_size()
    rows += rest
    if found is None or not (layout := by_name(found, table, header, where)):
        layout = by_order(source, table, header, rows, square, where)
    width = len(rows[0][1])
    rows = _without_totals(grid, rows[layout.has_header :], square)

    names = item_names(table.fields.get("names"), size)
    names = keys.called(layout.found.key, table.keys) if layout.found else names
    if (absent := table.complete & (layout.positions < 0)).any():
        start = f"{where}: no column is called {names[np.argmax(absent)]!r}"
        if square:
            raise ValueError(start)
        incomplete.without_readings(absent, names, start, skip)
    _fill_out(grid, rows, width, layout.positions.max() + 1)
    if layout.has_header:
        rows = _below_units(grid, rows, layout.positions)
    if not rows:
        raise ValueError(f"{grid.name} has a header but no numbers")
    own_labels = (header + [""] * size)[layout.positions[0] :][:size] * layout.has_header
    if square:
        if not layout.has_header and layout.positions[0] == 1 and len(rows) == size:
            own_labels = [label(cells[0]) for _, cells in rows]
        rows, layout = _in_item_order(source, table, rows, layout, header)
    if not layout.found:
        report_order(source, table, own_labels, where)
    present = table.complete & (layout.positions >= 0)
    matrix, present, kept = _numbers(grid, rows, layout.positions, present, names, square, skip)
    labels = _labels(source, rows, kept, header * layout.has_header, layout.positions)
    if not layout.found:
        return Readings(matrix, present, None, f"{source.name}, in the items' order", labels)
    headings = header if layout.has_header else names
    positions = layout.positions if layout.has_header else np.arange(size)
    origin = keys.origin_of(layout.found, headings, np.where(present, positions, -1))
    return Readings(matrix, present, layout.found.key, f"{source.name}, {origin}", labels)


def _labels(
    source: Source, rows: list[Row], kept: list[int], header: list[str], positions: np.ndarray
) -> ScenarioLabels:
    """For the `kept` rows. Times are in a frame's index, or in columns that hold no item."""
    numbers = [rows[i][0] for i in kept]
    if hasattr(source.frame, "iloc"):
        index = source.frame.index[[number - 1 for number in numbers]]
        if not are_row_numbers(index):
            return ScenarioLabels(list(map(label, index)), kept, len(rows))
        places, length = index.tolist(), int(source.frame.index.max()) + 1
    else:  # blank rows count
        places, length = [number - rows[0][0] for number in numbers], rows[-1][0] - rows[0][0] + 1
    used = set(positions.tolist())
    found = [i for i, heading in enumerate(header) if i not in used and is_time(heading)]
    if not found and 0 not in used:
        # A first column of numbers may be an item that is not listed, unless it counts the rows.
        first = [label(cells[0]) for _, cells in rows]
        are_ids = all(map(str.isdecimal, first)) and len(set(first)) == len(first)
        found = [0] * (are_ids or not any(header[:1]) or not is_number(rows[0][1][0]))
    times = (
        [" ".join(label(rows[k][1][i]) for i in found if i < len(rows[k][1])) for k in kept]
        if found
        else None
    )
    return ScenarioLabels(times, places, length)


def second_grids(source: Source, score: Score | None = None) -> list[Grid]:
    """The candidate grids of observations or a covariance, which may also be JSON records."""
    text = source.text()
    if text is None or not is_json(text) or _BRACKETED_HEADING.match(text):
        return grids_of(source, text, score)
    records = []
    for where, record in json_records(source.name, text):
        if isinstance(record, ValueError):
            raise ValueError(f"{where}: expected a table, or a JSON object for each row: {record}")
        records.append(record)
    return [grid_of_records(source, records)]


def _grid(source: Source, size: int) -> Grid:
    grid = best_grid(second_grids(source), _widest, enough=size)
    if grid.delimiter and _widest(grid) == 1 < size:
        grid = best_grid(second_grids(source, header_score), _widest, enough=size)
    return grid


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


def _headings(cells: list[Any]) -> list[str]:
    headings = [label(cell) for cell in cells]
    while headings and not headings[-1]:
        headings.pop()
    return headings


def _from_first_row(grid: Grid, table: Table, is_frame: bool) -> Iterator[Row]:
    """The rows from the header on, or from the first of numbers; a title above is passed over."""
    full = min(int(table.complete.sum()), _widest(grid))
    wide = [i for i, (_, cells) in enumerate(grid.head) if _filled(cells) >= full]
    start = 0 if is_frame or not wide else wide[0]
    for i in () if is_frame else wide[:_TITLE_ROWS]:
        found = keys.find_items(table.keys, _headings(grid.head[i][1]), grid.name)
        if found and found.match.positions and is_worded(grid.head[i][1]):
            return grid.rows_from(i)
    # A first observation with gaps is no title.
    is_header = not grid.head or is_worded(grid.head[start][1][1:])
    while (
        start
        and not is_header
        and _is_observation(grid.head[start - 1][1], len(grid.head[start][1]))
    ):
        start -= 1
    return grid.rows_from(start)


def _is_observation(cells: list[Any], width: int) -> bool:
    numbers = sum(map(is_number, cells[1:])) + (width > 2 and is_number(cells[0]))
    gaps = all(is_number(cell) or is_missing(cell) for cell in cells[1:])
    return len(cells) == width and numbers > 0 and gaps


def _without_totals(grid: Grid, rows: list[Row], square: bool) -> list[Row]:
    if totals := [number for number, cells in rows if not square and says_total(label(cells[0]))]:
        warn(f"{grid.name}: skipped {listed(totals)} as totals.")
        skipped = set(totals)
        rows = [row for row in rows if row[0] not in skipped]
    if summaries := [n for n, cells in rows if not square and says_summary(label(cells[0]))]:
        warn(f"{grid.name}: {listed(summaries)} counted, though labelled as a summary of others.")
    grid.warn_of_hidden(number for number, _ in rows)
    return rows


def _fill_out(grid: Grid, rows: list[Row], width: int, needed: int) -> None:
    """Give short rows empty cells, and refuse those whose cells may have shifted."""
    for number, cells in rows:
        too_long = grid.delimiter and not all(map(blank, cells[max(width, needed) :]))
        if too_long or (grid.delimiter == SPACES and len(cells) != width):
            raise ValueError(
                f"{grid.name}, row {number}: the row has {len(cells)} cells, not {width}"
            )
        cells += [None] * (needed - len(cells))


def _below_units(grid: Grid, rows: list[Row], positions: np.ndarray) -> list[Row]:
    used = set(positions[positions >= 0].tolist())
    for number, cells in rows[:1]:
        others = [cell for i, cell in enumerate(cells) if i not in used]
        time = (others[0] or "") if others else None
        if (units := row_of_units([cells[i] for i in used], others, time)) is not None:
            if len(kinds := {usual_spelling(unit) for unit in units if unit}) > 1:
                raise ValueError(
                    f"{grid.name}, row {number}: the weights are in different units, "
                    f"{sorted(kinds)}"
                )
            warn(f"{grid.name}, row {number} was skipped as a row of units.")
            return rows[1:]
    return rows


def _in_item_order(
    source: Source, table: Table, rows: list[Row], layout: Layout, header: list[str]
) -> tuple[list[Row], Layout]:
    """A covariance's row for each complete item: by its label, or else as the columns go."""
    wanted = table.complete
    positions = layout.positions
    labels = [label(cells[0]) for _, cells in rows] if 0 not in positions else []
    if not labels and (index := keys.index_key(source.frame, [row[0] - 1 for row in rows])):
        labels = index[0].cells
    if layout.has_header:  # rows that are labelled as the columns are
        own = match_names([header[i] for i in positions[wanted]], labels).positions
        if own is not None:
            return [rows[i] for i in own], layout
    usable = [key for key in table.keys if key.is_id or not key.is_numeric]
    found = keys.find_items([layout.found.key] if layout.found else usable, labels, source.name)
    if found and (found.match.positions or is_worded(labels)):
        at = keys.settle(found, labels, wanted, source.name)
        if (absent := wanted & (at < 0)).any():
            name = found.key.cells[np.argmax(absent)]
            raise ValueError(f"{source.name}: no row is called {name!r}")
        if not layout.found:  # the columns have no names, so they go as the rows do
            _require_rows(source, rows, len(wanted))
            layout = Layout(np.where(at < 0, -1, at + positions[0]), False, found)
        return [rows[i] for i in at[wanted]], layout
    if layout.found:  # the items that are left out may have a row too
        listed_too = [each[0] if each else -1 for each in layout.found.match.candidates]
        positions = np.where(wanted, positions, listed_too)
    order = np.sort(positions[positions >= 0])
    _require_rows(source, rows, len(order))
    return [rows[i] for i in np.searchsorted(order, positions[wanted])], layout


def _require_rows(source: Source, rows: list[Row], count: int) -> None:
    if len(rows) != count:
        raise ValueError(
            f"{source.name} has {len(rows)} rows of numbers, but there are {count} items"
        )


def _numbers(
    grid: Grid,
    rows: list[Row],
    positions: np.ndarray,
    present: np.ndarray,
    names: Sequence[str],
    square: bool,
    skip: bool,
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The complete rows, `present` without the items that have no reading, and the rows' places."""
    used = positions[present].tolist()

    def place(column: int, row: int) -> str:
        return f"{grid.name}, row {rows[row][0]}, column {used[column] + 1}"

    def gap(marks: np.ndarray) -> str:
        row, column = np.unravel_index(np.argmax(marks), marks.shape)
        return f"{place(int(column), int(row))}: {fault_of(rows[row][1][used[column]])}"

    columns = [[cells[i] for _, cells in rows] for i in used]
    if (parsed := plain_columns(columns, grid.decimal, grid.expects_points)) is None:
        shared = SharedUnit()
        bare = [shared.taken_from(column, partial(place, j)) for j, column in enumerate(columns)]
        parsed = parse_with_gaps(bare, place, grid.decimal, grid.expects_points)
        shared.report(f"{grid.name}: the weights", "the capacity")
    matrix = np.stack(parsed, axis=1) if parsed else np.zeros((len(rows), 0))
    gaps = np.isnan(matrix)
    if square and gaps.any():
        raise ValueError(f"{gap(gaps)}. A covariance needs every entry")
    if (empty := gaps.all(axis=0)).any():
        absent = np.zeros_like(present)
        absent[np.flatnonzero(present)[empty]] = True
        incomplete.without_readings(absent, names, gap(gaps & empty), skip)
        present = present & ~absent
        gaps = gaps & ~empty
    if (broken := gaps.any(axis=1)).any():
        incomplete.with_missing_readings(gap(gaps), gaps.sum(), int(broken.sum()), len(rows), skip)
    return matrix[np.ix_(~broken, ~empty)], present, np.flatnonzero(~broken).tolist()
