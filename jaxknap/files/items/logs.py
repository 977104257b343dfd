"""Reads logs, which have a row for each reading: an item, its weight, and a time.

The readings at one time make one scenario. Without times, each item has its own history, in the
order of the log.

The log is read a block of rows at a time. Items and times become indices at once. The weights stay
packed as text until it is known which items are used, since the others may be in any unit.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...core.names import folded
from ...core.text import first_few, warn
from ..cells.gaps import is_missing, parse_with_gaps
from ..cells.grid import SPACES, Grid, Row, best_grid, frame_cells
from ..cells.numerals import mark_of
from ..cells.source import MAX_READINGS, Source
from ..cells.units import SharedUnit, is_known_unit, usual_spelling
from ..cells.values import counted, label, listed
from . import headers, incomplete, keys
from .log_signs import is_time
from .log_tables import Entries, histories_of, rows_of
from .matrices import second_grids
from .table import Readings, ScenarioLabels, Table
from .totals import says_total

FIELDS = ("item", "weight", "time")
_BLOCK = 2**14
"""Tuning: how many rows are stored as cells at a time."""


class _Block(NamedTuple):
    """Some rows of a log, by column."""

    numbers: Sequence[int]
    items: Sequence[Any]
    weights: Sequence[Any]
    times: Sequence[Any]
    """All 0 if the log has none."""
    units: Sequence[Any] = ()
    """Empty unless the log has a column of units."""


class _Log(NamedTuple):
    """A whole log. Each array has an entry for each row."""

    numbers: np.ndarray
    item: np.ndarray
    """Positions in `items`."""
    time: np.ndarray
    """Positions in `times`."""
    weights: list[Any]
    """For each block, its cells: joined in one text, in an array of floats, or in a list."""
    items: list[str]
    times: list[Any]
    units: set[tuple[str, str]]
    """The pairs of an item's label and a unit that occur in one row."""


def checked_columns(columns: Any, needs_weight: bool = True) -> dict[str, str]:
    """What the user gave as `log_columns`."""
    if not isinstance(columns, Mapping):
        raise ValueError(
            "log_columns must map item, weight and time to headings, such as "
            f"{{'item': 'Host', 'weight': 'CPU', 'time': 'When'}}, not {columns!r:.40}"
        )
    named = {str(field).strip().casefold(): str(heading) for field, heading in columns.items()}
    if unknown := named.keys() - set(FIELDS):
        raise ValueError(
            f"a log has no field {min(unknown)!r}; its fields are item, weight and time"
        )
    for field in FIELDS[: 1 + needs_weight]:
        if field not in named:
            raise ValueError(
                f"a log needs its {field} column too: give --log-column {field}=HEADER, "
                f"or {field!r} in log_columns="
            )
    return {field: named[field] for field in FIELDS if field in named}


def read_log(source: Source, named: dict[str, str], table: Table, skip: bool) -> Readings:
    """A scenario for each time at which every item has a reading, in the order of the times.

    Without times, a history for each item.
    """
    if source.frame is None:
        grid, header, blocks = _blocks_of_file(source, named)
    else:
        grid, header, blocks = _blocks_of_frame(source, named)
    log = _collected(grid.name, blocks)
    file = grid.name
    found = keys.find_items(table.keys, log.items, file)
    if found is None:
        shown = first_few([item[:40] for item in log.items], 5)
        raise ValueError(
            f"{file}: the column {header[0]!r} has none of the items' names, but {shown}. "
            f"Say which column of the items has these, with --column name=HEADER"
        )
    positions = keys.settle(found, log.items, table.complete, file)
    owners = _owners(log.items, positions, found.key.cells)
    _require_one_unit(file, log, owners)
    item = owners[log.item]
    used = _without_totals(file, log, item >= 0)
    _warn_of_rows(grid, log, used, header[0])
    if "time" not in named:
        _warn_of_unmatched(file, log, owners)
    weight = _weights(grid, log, used, header[1])
    rank, times = _in_order(log.times)
    item, time, numbers = item[used], rank[log.time[used]], log.numbers[used]
    del log

    names = keys.called(found.key, table.keys)
    known = ~np.isnan(weight) & (time >= 0)
    weighed = np.bincount(item[~np.isnan(weight)], minlength=len(names)) > 0
    if (undated := (time < 0) & weighed[item]).any():
        incomplete.with_readings_that_lack(
            "time", f"{file}, {listed(numbers[undated].tolist())}", undated.sum(), skip
        )
    present = np.bincount(item[known], minlength=len(names)) > 0
    absent = table.complete & ~present
    incomplete.without_readings(
        absent, names, f"{file} has no weight of {names[absent.argmax()]!r}", skip
    )
    dated = (time >= 0) & present[item]
    column = (np.cumsum(present) - 1).astype(np.int32)[item[dated]]
    readings = Entries(numbers[dated], column, time[dated], weight[dated])
    names = list(itertools.compress(names, present))
    labels = None
    matrix: Any
    if "time" in named:
        matrix, kept = rows_of(file, readings, names, times, skip)
        labels = ScenarioLabels([times[i] for i in kept], kept, len(times))
    else:
        matrix = histories_of(file, readings, names, skip)
    columns = ", ".join(f"{k} from {v!r}" for k, v in zip(named, header, strict=True))
    return Readings(
        matrix, present, found.key, f"{source.name}, by {found.key.heading!r} ({columns})", labels
    )


def _positions(header: list[Any], named: dict[str, str], where: str) -> list[int]:
    positions = [headers.named_column(header, heading, where) for heading in named.values()]
    if len(set(positions)) < len(positions):
        which = (
            "the item, the weight and the time" if "time" in named else "the item and the weight"
        )
        raise ValueError(f"{where}: {which} need a column each")
    others = (cell for i, cell in enumerate(header) if i not in positions)
    if "time" not in named and (times := [label(cell) for cell in others if is_time(cell)]):
        warn(
            f"{where}: without a time column, each item has its own history, and items are taken "
            f"to be independent. If they move together, give --log-column time={times[0]!r}"
        )
    return positions


def _unit_column(header: list[Any], taken: list[int]) -> int | None:
    """The position of a column with each reading's unit, as CloudWatch and others write it."""
    found = (i for i, cell in enumerate(header) if label(cell).casefold() in ("unit", "units"))
    return next((i for i in found if i not in taken), None)


def _blocks_of_file(
    source: Source, named: dict[str, str]
) -> tuple[Grid, list[str], Iterator[_Block]]:
    """The chosen grid, the headings as the file spells them, and its rows in blocks."""

    def score(cells: list[Any]) -> int:
        return sum(bool(headers.position_of(cells[:1000], heading)) for heading in named.values())

    def scores(grid: Grid) -> list[int]:
        return [score(cells) for _, cells in grid.head] or [0]

    grids = second_grids(source, score)
    grid = best_grid(grids, lambda grid: max(scores(grid)), enough=len(named))
    if not grid.head:
        next(grid.rest, None)  # an error in the file itself is raised first
        raise ValueError(f"{grid.name} is empty")
    start = int(np.argmax(scores(grid)))
    number, header = grid.head[start]
    positions = _positions(header, named, f"{grid.name}, row {number}")

    def blocks(rows: Iterator[Row]) -> Iterator[_Block]:
        # No row is kept: many live lists would keep Python's garbage collector busy.
        item, weight, *time = positions
        width = len(header)
        usual = 0
        unit = _unit_column(header, positions)
        while True:
            numbers = []
            items = []
            weights = []
            times = []
            units = []
            for number, cells in itertools.islice(rows, _BLOCK):
                usual = usual or len(cells)
                if len(cells) != width:
                    _fill_out(grid, number, cells, width, usual)
                numbers.append(number)
                items.append(cells[item])
                weights.append(cells[weight])
                times.append(cells[time[0]] if time else 0)
                if unit is not None:
                    units.append(cells[unit])
            if not numbers:
                return
            yield _Block(numbers, items, weights, times, units)

    return grid, [label(header[i]) for i in positions], blocks(grid.rows_from(start + 1))


def _fill_out(grid: Grid, number: int, cells: list[Any], width: int, usual: int) -> None:
    """Give a short row empty cells, and refuse one whose cells may have shifted."""
    if grid.spills_over(cells, width, usual) or (
        grid.delimiter == SPACES and 1 < len(cells) < width
    ):
        raise ValueError(
            f"{grid.name}, row {number}: the row has {len(cells)} cells and the header {width}; "
            f"put quotes around a cell that holds {grid.delimiter!r}"
        )
    cells += [None] * (width - len(cells))


def _blocks_of_frame(
    source: Source, named: dict[str, str]
) -> tuple[Grid, list[str], Iterator[_Block]]:
    """`_blocks_of_file` for a frame. It reads only the needed columns, or levels of the index."""
    frame = source.frame
    header = list(frame.columns)
    if is_pandas := hasattr(frame, "iloc"):
        header += [None if name in header else name for name in frame.index.names]
    positions = _positions(header, named, source.name)
    width = len(frame.columns)

    def column(i: int) -> Any:
        if not is_pandas:
            return frame.to_series(i)
        return frame.iloc[:, i] if i < width else frame.index.get_level_values(i - width)

    def blocks() -> Iterator[_Block]:
        read = [i for i in (*positions, _unit_column(header, positions)) if i is not None]
        columns = [getattr(whole, "iloc", whole) for whole in map(column, read)]
        for start in range(0, len(frame), _BLOCK):
            cells = [frame_cells(each[start : start + _BLOCK]) for each in columns]
            if "time" not in named:
                cells.insert(2, [0] * len(cells[0]))
            yield _Block(range(start + 1, start + 1 + len(cells[0])), *cells)

    grid = Grid(source.name, [], iter(()), None, source.decimal)
    return grid, [label(header[i]) for i in positions], blocks()


def _collected(file: str, blocks: Iterator[_Block]) -> _Log:
    # These two number the distinct cells in the order of their first occurrence.
    items: dict[Any, int] = defaultdict(itertools.count().__next__)
    times: dict[Any, int] = defaultdict(itertools.count().__next__)
    numbers = []
    item = []
    time = []
    weights = []
    count = 0
    units: set[tuple[Any, str]] = set()
    for block in blocks:
        if (count := count + len(block.numbers)) > MAX_READINGS:
            raise ValueError(f"{file} has more than the limit of {MAX_READINGS:,} readings")
        try:
            item.append(np.fromiter(map(items.__getitem__, block.items), np.int32))
            time.append(np.fromiter(map(times.__getitem__, block.times), np.int32))
        except TypeError:
            raise ValueError(f"{file}: an item or a time is a list, not one value") from None
        units.update(zip(block.items, map(label, block.units), strict=False))
        numbers.append(np.array(block.numbers, np.int32))
        kinds = set(map(type, block.weights))
        packed = "\0".join(block.weights) if kinds == {str} else block.weights
        weights.append(np.array(packed) if kinds == {float} else packed)
    if not count:
        raise ValueError(f"{file} has a header but no readings")
    # Cells that differ only in their padding are one name.
    names: dict[str, int] = defaultdict(itertools.count().__next__)
    merged = np.array([names[label(cell)] for cell in items], np.int32)
    arrays = np.concatenate(numbers), merged[np.concatenate(item)], np.concatenate(time)
    return _Log(*arrays, weights, list(names), list(times), {(label(i), u) for i, u in units})


def _owners(labels: list[str], positions: np.ndarray, names: list[str]) -> np.ndarray:
    """The item of each of a log's labels, or -1. A log may spell one label in several cases."""
    own = {labels[at]: item for item, at in enumerate(positions.tolist()) if at >= 0}
    spellings = Counter(map(folded, names))
    alike = {folded(text): i for text, i in own.items() if spellings[folded(names[i])] == 1}
    return np.array([own.get(text, alike.get(folded(text), -1)) for text in labels], np.int32)


def _require_one_unit(file: str, log: _Log, owners: np.ndarray) -> None:
    """Refuse mixed units. Only known ones count, since a "unit" may also be a department."""
    counting = set(itertools.compress(log.items, owners >= 0))
    stated = {usual_spelling(unit) for item, unit in log.units if item in counting and unit}
    if len(stated) > 1 and all(map(is_known_unit, stated)):
        raise ValueError(
            f"{file}: the units are mixed: its column of units has {sorted(stated)}. "
            f"Convert the weights to one unit"
        )


def _without_totals(file: str, log: _Log, rows: np.ndarray) -> np.ndarray:
    """The marked `rows`, but for those that have "Total" or the like as their time."""
    is_total = [isinstance(time, str) and says_total(time) for time in log.times]
    if (marks := rows & np.array(is_total)[log.time]).any():
        warn(f"{file}: skipped {listed(log.numbers[marks].tolist())} as totals.")
    return rows & ~marks


def _warn_of_rows(grid: Grid, log: _Log, used: np.ndarray, heading: str) -> None:
    if "" in log.items:
        rows = log.numbers[log.item == log.items.index("")].tolist()
        warn(f"{grid.name}: skipped {listed(rows)}, where {heading!r} is empty.")
    grid.warn_of_hidden(itertools.compress(map(int, log.numbers), used))


def _warn_of_unmatched(file: str, log: _Log, owners: np.ndarray) -> None:
    """Warn of labels that match no item. In histories, a misspelt name leaves no gap to notice."""
    unmatched = [at for at, text in enumerate(log.items) if text and owners[at] < 0]
    if unmatched:
        shown = first_few([log.items[at][:40] for at in unmatched], 5)
        warn(
            f"{file}: passed over {counted(int(np.isin(log.item, unmatched).sum()), 'reading')} "
            f"of what is no item: {shown}."
        )


def _weights(grid: Grid, log: _Log, used: np.ndarray, heading: str) -> np.ndarray:
    """The weights in the `used` rows, with NaN where one is missing."""

    def place(numbers: np.ndarray, _: int, row: int) -> str:
        return f"{grid.name}, row {numbers[row]}, column {heading!r}"

    shared = SharedUnit()
    decimal = grid.decimal
    parts = []
    for start, packed in zip(range(0, len(used), _BLOCK), log.weights, strict=True):
        marks = used[start : start + _BLOCK]
        numbers = log.numbers[start : start + _BLOCK][marks]

        cells = packed.split("\0") if isinstance(packed, str) else packed
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        cells = shared.taken_from(
            list(itertools.compress(cells, marks.tolist())), partial(place, numbers, 0)
        )
        (values,) = parse_with_gaps([cells], partial(place, numbers), decimal, grid.expects_points)
        decimal = decimal or mark_of(cells, values)  # one file has one decimal mark
        parts.append(values)
    shared.report(f"{grid.name}: the weights", "the capacity")
    return np.concatenate(parts)


def _in_order(cells: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """Each time's row, or -1 if it is missing; and each row's time.

    A backtest holds out contiguous blocks, so times are sorted if they are numbers, dates of a
    workbook or a frame, or ISO 8601. Others stay in the order of the log, since 01/02 is ambiguous.
    """
    known = np.array([not is_missing(cell) for cell in cells])
    times = [c.strip() if isinstance(c, str) else c for c in itertools.compress(cells, known)]
    for read in (int, float, datetime.fromisoformat):
        try:
            values = [read(time) if isinstance(time, str) else time for time in times]
            distinct = sorted(set(values))
            break
        except (ValueError, TypeError):
            continue
    else:
        values = times
        distinct = list(dict.fromkeys(times))
    row_of = {value: row for row, value in enumerate(distinct)}
    rank = np.full(len(cells), -1, np.int32)
    rank[known] = [row_of[value] for value in values]
    return rank, distinct
