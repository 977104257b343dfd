"""Tables with a column for each item: past observations, and covariances."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core.labels import is_default
from ...core.names import match_names, shown_pairs
from ...core.text import item_names
from ..cells.gaps import is_missing, parse_with_gaps
from ..cells.grid import SPACES, Grid, Row, Score, best_grid, grid_of_records, grids_of
from ..cells.numerals import fault_of, is_number
from ..cells.source import Source
from ..cells.units import SharedUnit, is_measure, row_of_units, usual_spelling
from ..cells.values import blank, label, listed, warn
from ..saved.instances import is_json, json_records
from . import incomplete, keys
from .headers import header_score
from .keys import Found, Key
from .log_signs import LOOKED_AT, OPTIONS, refuse_log
from .table import Readings, Table
from .totals import says_total

_TITLE_ROWS = 10
"""How many rows of words, as wide as a header, may stand above the one with the items' names."""


class _Layout(NamedTuple):
    positions: np.ndarray
    """Each item's column, or -1."""
    has_header: bool
    found: Found | None
    """None where the columns go by their order."""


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
    where, header = f"{grid.name}, row {rows[0][0]}", _headings(rows[0][1])
    found = _header_of_names(source, table, header, rows, where)
    if not square and (not found or found.match.found < min(2, size)):
        refuse_log(grid.name, rows, table.keys)
    source.check_table_size()
    rows += rest
    if found is None or not (layout := _by_name(found, table, header, where)):
        layout = _by_order(source, table, header, rows, square, where)
    width, rows = len(rows[0][1]), _without_totals(grid, rows[layout.has_header :], square)

    names = layout.found.key.cells if layout.found else item_names(table.fields.get("names"), size)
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
    if square:
        rows, layout = _in_item_order(source, table, rows, layout, header)
    present = table.complete & (layout.positions >= 0)
    matrix, present = _numbers(grid, rows, layout.positions, present, names, square, skip)
    if not layout.found:
        return Readings(matrix, present, None, f"{source.name}, in the items' order")
    headings = header if layout.has_header else names
    positions = layout.positions if layout.has_header else np.arange(size)
    origin = keys.origin_of(layout.found, headings, np.where(present, positions, -1))
    return Readings(matrix, present, layout.found.key, f"{source.name}, {origin}")


def second_grids(source: Source, score: Score | None = None) -> list[Grid]:
    """Each way to see observations or a covariance, which may also be JSON records."""
    text = source.text()
    if text is None or not is_json(text):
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


def _is_worded(cells: Sequence[Any]) -> bool:
    return not any(is_number(cell) or is_measure(cell) for cell in cells)


def _from_first_row(grid: Grid, table: Table, is_frame: bool) -> Iterator[Row]:
    """The rows from the header on, or from the first of numbers; a title above is passed over."""
    full = min(int(table.complete.sum()), _widest(grid))
    wide = [i for i, (_, cells) in enumerate(grid.head) if _filled(cells) >= full]
    start = 0 if is_frame or not wide else wide[0]
    for i in () if is_frame else wide[:_TITLE_ROWS]:
        found = keys.find_items(table.keys, _headings(grid.head[i][1]), grid.name)
        if found and found.match.positions and _is_worded(grid.head[i][1]):
            return grid.rows_from(i)
    # A first observation with gaps is no title.
    is_header = not grid.head or _is_worded(grid.head[start][1][1:])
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


def _counts_up(header: list[str], size: int) -> bool:
    return header[-size:] in ([str(i) for i in range(size)], [str(i + 1) for i in range(size)])


def _header_of_names(
    source: Source, table: Table, header: list[str], rows: list[Row], where: str
) -> Found | None:
    """The items among the first row's cells, unless that row is data or merely numbers them."""
    size = len(table.complete)
    numbered = _counts_up(header, size) or _has_default_columns(source)
    found = keys.find_items([k for k in table.keys if k.is_id or not numbered], header, where)
    if found and source.frame is None and _may_be_weights(found.key):
        if found.match.positions:
            warn(
                f"{where} is not read as a header, though it has the items' "
                f"{found.key.heading!r}. If those are their ids, give --column name=HEADER."
            )
        return None
    if found is None or all(np.array([bool(c) for c in found.match.candidates])[table.complete]):
        return found
    is_labelled_row = len(header) > 1 and not is_number(header[0]) and found.match.found == 1
    if numbered or (is_labelled_row and source.frame is None and all(map(is_number, header[1:]))):
        return None
    if source.frame is not None or _is_worded([header[c[0]] for c in found.match.candidates if c]):
        return found
    # Only some of the ids are in a row of numbers. Small ones are there by chance.
    ids = {header[each[0]] for each in found.match.candidates if each}
    recur = any(not ids.isdisjoint(map(label, cells)) for _, cells in rows[1:100])
    return found if 2 * len(ids) > size and min(map(len, ids)) > 2 and not recur else None


def _may_be_weights(key: Key) -> bool:
    """Small numbers under an unknown heading are as likely the items' usual weights as ids."""
    long = all(cell.isdecimal() and len(cell) > 2 for cell in key.cells)
    return key.is_numeric and not (key.is_id or long)


def _has_default_columns(source: Source) -> bool:
    if source.frame is None:
        return False
    columns = source.frame.columns
    return is_default(columns if hasattr(source.frame, "iloc") else list(columns))


def _by_name(found: Found, table: Table, header: list[str], where: str) -> _Layout | None:
    """None if some names are inside headings by chance, in a table whose shape fits their order."""
    candidates, size = found.match.candidates, len(table.complete)
    stray = found.match.found < table.complete.sum() and ("", "") not in found.match.additions
    if stray and 0 <= len(header) - size <= 1:
        in_place = all(each in ([], [len(header) - size + i]) for i, each in enumerate(candidates))
        counting = found.key.is_numeric and max(map(len, found.key.cells)) <= len(str(size)) + 1
        if counting or (in_place and 2 * found.match.found <= size):
            return None
    return _Layout(keys.settle(found, header, table.complete, where), True, found)


def _by_order(
    source: Source, table: Table, header: list[str], rows: list[Row], square: bool, where: str
) -> _Layout:
    size, is_frame = len(table.complete), source.frame is not None
    last = rows[-1][1][0]
    labelled = len(header) == size + 1 and (
        not header[0]
        or not (is_number(last) or is_measure(last) or blank(last))
        or (is_frame and len(source.frame.columns) == size)
    )
    if len(header) < size == len(rows[0][1]) and not _is_worded(header):
        header = [label(cell) for cell in rows[0][1]]  # its last readings are missing
    if (width := len(header)) != size + labelled:
        hint = f". If this is a log with a row for each reading, give {OPTIONS}" * (not square)
        raise ValueError(f"{where}: there are {width} columns, but {size} items{hint}")
    counts_up = _counts_up(header, size)
    numbered = counts_up and (len(rows) == size + 1 if square else not header[0])
    # "1A" is a heading above plain numbers, and a reading above others with units.
    plain_below = any(map(is_number, rows[-1][1][labelled:])) and not any(
        map(is_measure, rows[-1][1])
    )
    worded = _is_worded(header[labelled:]) or (
        plain_below and not any(map(is_number, header[labelled:]))
    )
    has_header = is_frame or numbered or worded
    if counts_up and not has_header and not square and size > 2:
        raise ValueError(
            f"{where}: {', '.join(header[:4])}… could be a header or an observation; "
            f"head the columns with the items' names"
        )
    has_ids = any(key.is_id and key.is_numeric for key in table.keys)
    nameless = _has_default_columns(source) or (counts_up and not has_ids)
    if has_header and size > 1 and not nameless:
        pairs = shown_pairs(item_names(table.fields.get("names"), size), header[labelled:])
        warn(
            f"{where}: the headings are not the items' names, so the columns are paired with "
            f"the items in order: {pairs}."
        )
    return _Layout(np.arange(labelled, labelled + size), has_header, None)


def _without_totals(grid: Grid, rows: list[Row], square: bool) -> list[Row]:
    if totals := [number for number, cells in rows if not square and says_total(label(cells[0]))]:
        warn(f"{grid.name}: skipped {listed(totals)} as totals.")
        skipped = set(totals)
        rows = [row for row in rows if row[0] not in skipped]
    if hidden := [number for number, _ in rows if number in grid.hidden]:
        warn(f"{grid.name}: hidden {listed(hidden)} counted. Delete a row to leave it out.")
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
    source: Source, table: Table, rows: list[Row], layout: _Layout, header: list[str]
) -> tuple[list[Row], _Layout]:
    """A covariance's row for each complete item: by its label, or else as the columns go."""
    wanted, positions = table.complete, layout.positions
    labels = [label(cells[0]) for _, cells in rows] if 0 not in positions else []
    if not labels and (index := keys.index_key(source.frame, [row[0] - 1 for row in rows])):
        labels = index[0].cells
    if layout.has_header:  # rows that are labelled as the columns are
        own = match_names([header[i] for i in positions[wanted]], labels).positions
        if own is not None:
            return [rows[i] for i in own], layout
    usable = [key for key in table.keys if key.is_id or not key.is_numeric]
    found = keys.find_items([layout.found.key] if layout.found else usable, labels, source.name)
    if found and (found.match.positions or _is_worded(labels)):
        at = keys.settle(found, labels, wanted, source.name)
        if (absent := wanted & (at < 0)).any():
            name = found.key.cells[np.argmax(absent)]
            raise ValueError(f"{source.name}: no row is called {name!r}")
        if not layout.found:  # the columns have no names, so they go as the rows do
            _require_rows(source, rows, len(wanted))
            layout = _Layout(np.where(at < 0, -1, at + positions[0]), False, found)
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
) -> tuple[np.ndarray, np.ndarray]:
    """The complete rows of the `present` items; and those of them that have any reading."""
    used = positions[present].tolist()

    def place(column: int, row: int) -> str:
        return f"{grid.name}, row {rows[row][0]}, column {used[column] + 1}"

    def gap(marks: np.ndarray) -> str:
        row, column = np.unravel_index(np.argmax(marks), marks.shape)
        return f"{place(int(column), int(row))}: {fault_of(rows[row][1][used[column]])}"

    shared = SharedUnit()
    columns = [
        shared.taken_from([cells[i] for _, cells in rows], partial(place, j))
        for j, i in enumerate(used)
    ]
    parsed = parse_with_gaps(columns, place, grid.decimal, grid.delimiter in (",", None))
    shared.report(f"{grid.name}: the weights", "the capacity")
    matrix = np.stack(parsed, axis=1) if parsed else np.zeros((len(rows), 0))
    gaps = np.isnan(matrix)
    if square and gaps.any():
        raise ValueError(f"{gap(gaps)}. A covariance needs every entry")
    if (empty := gaps.all(axis=0)).any():
        absent = np.zeros_like(present)
        absent[np.flatnonzero(present)[empty]] = True
        incomplete.without_readings(absent, names, gap(gaps & empty), skip)
        present, gaps = present & ~absent, gaps & ~empty
    if (broken := gaps.any(axis=1)).any():
        incomplete.with_missing_readings(gap(gaps), gaps.sum(), broken.sum(), len(rows), skip)
    return matrix[np.ix_(~broken, ~empty)], present
