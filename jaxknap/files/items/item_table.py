"""Reads a table with a row for each item."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...core.text import warn
from ..cells.gaps import parse_with_gaps
from ..cells.grid import SPACES, Grid, Row
from ..cells.numerals import fault_of
from ..cells.source import MAX_ITEMS
from ..cells.units import row_of_units
from ..cells.values import Uncalculated, blank, label, listed
from . import headers, incomplete
from .columns import Columns, find_columns
from .headers import ALTERNATIVES, THREE_POINTS
from .item_units import take_percentages, take_presence, take_units
from .keys import Key, index_key
from .table import Request, Table
from .totals import says_total, without_totals

_PERT_MEAN = "Weights by PERT: mean (optimistic + 4·likely + pessimistic)/6"
_PERT_STD = "standard deviation (pessimistic − optimistic)/6"
_FURTHER = ("quantity", "presence")
_TRUTHS = dict.fromkeys(("true", "yes", "y"), 1) | dict.fromkeys(("false", "no", "n"), 0)


def read_items(grids: list[Grid], request: Request, frame: Any = None) -> Table:
    """The items in the best candidate grid. `frame` is the data frame that it came from, if any."""
    grid, start, columns = find_columns(grids, request)
    number, header = grid.head[start]
    where = f"{grid.name}, row {number}"
    numeric = columns.numbers
    headings = {role: label(header[i]) for role, i in numeric.items()}
    own = {role: i for role, i in numeric.items() if role[0] != "="}
    rows, units = _below_units(grid, start, own, columns.name)
    named = {**request.named, **({"mean": request.resource} if request.resource else {})}
    headers.check_units(units, headings, named, where)
    numbers, labels, by_position = _body(grid, rows, len(header), columns)

    def place(i: int, row: int) -> str:
        return f"{grid.name}, row {numbers[row]}, column {label(header[i])!r}"

    places = {role: partial(place, i) for role, i in numeric.items()}
    cells = {
        role: _booleans_as_numbers(by_position[i]) if role[0] == "=" else list(by_position[i])
        for role, i in numeric.items()
    }
    factors = {
        role: take_percentages(
            cells, headers.is_percent(units.get(role, "")), places, role != "std"
        )
        for role in ("std", "profit_std")
    }
    divisors = take_presence(cells, headers.is_percent(units.get("presence", "")))
    take_units(cells, units, headings, factors, labels, places, where)

    summed = {role: cells[role] for role in own if role not in factors or not factors[role].any()}
    summed.pop("presence", None)
    kept, table = without_totals(
        labels,
        summed,
        partial(_parsed, grid, cells, places),
        lambda row: f"{grid.name}, row {numbers[row]}",
    )
    if not kept:
        raise ValueError(f"{grid.name} has a total but no items")
    grid.warn_of_hidden(numbers[i] for i in kept)
    gaps = np.isnan([table[role] for role in cells]).reshape(len(cells), len(kept)).T
    lacking = np.asarray(gaps.any(axis=1))
    if lacking.any():
        first = int(np.argmax(lacking))
        role = list(cells)[np.argmax(gaps[first])]
        fault = f"{places[role](kept[first])}: {fault_of(cells[role][kept[first]])}"
        left = [numbers[kept[row]] for row in np.flatnonzero(lacking).tolist()]
        incomplete.without_estimates(fault, grid.name, left, len(kept), request.skip_incomplete)
        table = {role: np.nan_to_num(values) for role, values in table.items()}

    def require_calculated(i: int) -> None:
        for row in kept if Uncalculated in map(type, by_position[i]) else ():
            if isinstance(cell := by_position[i][row], Uncalculated):
                raise ValueError(f"{place(i, row)}: {cell.fault}")

    def texts(i: int) -> list[str]:
        require_calculated(i)
        return [label(by_position[i][row]) for row in kept]

    further = {role: table.pop(role) for role in list(table) if role[0] == "=" or role in _FURTHER}
    if "profit_variance" in table:
        table["profit_std"] = np.sqrt(table.pop("profit_variance"))
    if "profit_std" in headings:
        is_of_cost = "cost" in table and (
            "profit" not in table
            or headers.is_named_after(headings["profit_std"], headings["cost"])
        )
        _of_means(
            table, "profit_std", factors, kept, table.get("cost" if is_of_cost else "profit", 1)
        )
    if "cost" in table:
        table["profit"] = table.get("profit", request.profit) - table.pop("cost")
    notes: tuple[str, ...] = ()
    if "presence" in further:
        further["presence"] = further["presence"] / divisors[kept]
        _require_probabilities(further["presence"], lambda row: places["presence"](kept[row]))
        if not (request.observed or table.keys() & {"mean", *THREE_POINTS}):
            notes = ("No column is called mean, so an item weighs 1 when it is present.",)
    further |= {role: texts(i) for role, i in columns.groups.items()}
    for role, positions in columns.links.items():
        further[role] = list(zip(*map(texts, positions), strict=True))
    keys = []
    if columns.name is not None:
        require_calculated(columns.name)
        table["names"] = [labels[i] or f"row {numbers[i]}" for i in kept]
        keys.append(Key(label(header[columns.name]), table["names"], is_name=True))
    if request.keys:
        keys += index_key(frame, [numbers[row] - 1 for row in kept])
        others = (
            Key(label(header[i]), [label(by_position[i][r]) for r in kept]) for i in columns.others
        )
        keys += [key for key in others if key.tells_apart]

    notes += _by_pert(table, ~lacking, lambda row: f"{grid.name}, row {numbers[kept[row]]}")
    _of_means(table, "std", factors, kept, table.get("mean", 1))
    return Table(table, further, ~lacking, keys, columns.origins(header), notes)


def _of_means(
    table: dict[str, Any], role: str, factors: dict[str, np.ndarray], kept: Any, mean: Any
) -> None:
    """Convert the standard deviations that are percentages of their means."""
    if factors[role].any():
        own = factors[role][kept]
        table[role] = np.where(own > 0, table[role] * own * np.abs(mean), table[role])


def _parsed(
    grid: Grid, cells: dict[str, Any], places: dict[str, Any], rows: Sequence[int]
) -> dict[str, Any]:
    """The numbers in these rows, with NaN in the gaps."""
    roles = list(cells)
    chosen = [c if len(rows) == len(c) else [c[i] for i in rows] for c in cells.values()]
    parsed = parse_with_gaps(
        chosen, lambda j, i: places[roles[j]](rows[i]), grid.decimal, grid.expects_points
    )
    table = dict(zip(roles, parsed, strict=True))
    for (role, values), column in zip(table.items(), chosen, strict=True):
        wrong = (values < 0) | ((values > np.floor(values)) & (role == "quantity"))
        if role not in ("rate", "profit", "cost") and role[0] != "=" and wrong.any():
            row = int(np.argmax(wrong))
            kind = "an integer of " * (role == "quantity")
            raise ValueError(
                f"{places[role](rows[row])}: {role} must be {kind}at least 0, not {column[row]}"
            )
    return table


def _require_probabilities(presence: np.ndarray, place: Callable[[int], str]) -> None:
    if (presence > 1).any():
        row = int(np.argmax(presence > 1))
        found = presence[row]
        hint = f" (for {found:g}%, write {found:g}% or {found / 100:g})" * bool(found <= 100)
        raise ValueError(f"{place(row)}: presence must be between 0 and 1, not {found:g}{hint}")


def _booleans_as_numbers(cells: list[Any]) -> list[Any]:
    """The cells of a limit's column, with true or yes as 1, and false or no as 0."""
    return [
        _TRUTHS.get(str(cell).strip().casefold(), cell) if isinstance(cell, str | bool) else cell
        for cell in cells
    ]


def _below_units(
    grid: Grid, start: int, columns: dict[str, int], name: int | None
) -> tuple[Iterator[Row], dict[str, str]]:
    """The rows of the items, and each column's unit: from its heading, or from a row of units."""
    header = grid.head[start][1]
    units = {role: headers.heading_of(header[i], suffixes=True).unit for role, i in columns.items()}
    for number, cells in grid.head[start + 1 : start + 2]:
        # In a table aligned by spaces, the empty cell under the names' heading is lost.
        shift = max(len(header) - len(cells), 0) if grid.delimiter == SPACES else 0
        padded = [""] * shift + cells + [""] * len(header)
        others = [cell for i, cell in enumerate(padded[: len(header)]) if i not in columns.values()]
        called = None if name is None else padded[name] or ""
        if stated := row_of_units([padded[i] for i in columns.values()], others, called):
            warn(f"{grid.name}, row {number} was skipped as a row of units.")
            pairs = zip(units.items(), stated, strict=True)
            return grid.rows_from(start + 2), {role: new or unit for (role, unit), new in pairs}
    return grid.rows_from(start + 1), units


def _body(grid: Grid, rows: Iterator[Row], width: int, columns: Columns) -> tuple:
    """Each row's number and label, and the cells of each column by its position."""
    numbers = array("q")
    labels = []
    comments = []
    usual = None
    read = columns.read
    name_column = columns.name
    cells: dict[int, list[Any]] = {i: [] for i in (*read, *columns.others)}
    targets = list(cells.items())
    delimiter = grid.delimiter
    for number, row in rows:
        if len(row) == 1 and width > 1 and label(row[0]).startswith("#"):
            comments.append(number)
            continue
        usual = usual or len(row)
        if len(row) != width:
            _fill_out(grid, number, row, width, usual)
        if not delimiter and not any(map(label, row)) and all(blank(row[i]) for i in read):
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
        for i, column in targets:
            column.append(row[i])
        if len(numbers) > MAX_ITEMS:
            raise ValueError(f"{grid.name} has more rows than the limit of {MAX_ITEMS:,} items")
    if comments:
        warn(f"{grid.name}: skipped {listed(comments)} as comments.")
    if not numbers:
        raise ValueError(f"{grid.name} has a header but no items")
    return numbers, labels, cells


def _fill_out(grid: Grid, number: int, row: list[Any], width: int, usual: int) -> None:
    """Give a short row empty cells, and refuse one whose cells may have shifted."""
    if grid.delimiter == SPACES:
        raise ValueError(
            f"{grid.name}, row {number}: the row has {len(row)} cells and the header {width}; "
            f"fill every cell, and put quotes around a name that holds spaces"
        )
    if grid.spills_over(row, width, usual):
        raise ValueError(
            f"{grid.name}, row {number}, column {width + 1}: the row has {len(row)} cells and "
            f"the header {width}; put quotes around a cell that holds {grid.delimiter!r}"
        )
    row += [None] * (width - len(row))


def _by_pert(table: dict[str, Any], complete: np.ndarray, place: Any) -> tuple[str, ...]:
    """Turn three-point estimates into a mean, and a `std` if none is given. Returns a note."""
    if THREE_POINTS[0] not in table:
        return ()
    low, likely, high = (table.pop(role) for role in THREE_POINTS)
    if (wrong := complete & ((low > likely) | (likely > high))).any():
        raise ValueError(
            f"{place(int(np.argmax(wrong)))}: a weight needs optimistic ≤ most likely ≤ pessimistic"
        )
    table["mean"] = (low + 4 * likely + high) / 6
    if table.keys() & set(ALTERNATIVES[0]):
        return (f"{_PERT_MEAN}.",)
    table["std"] = (high - low) / 6
    return (f"{_PERT_MEAN}, {_PERT_STD}.",)
