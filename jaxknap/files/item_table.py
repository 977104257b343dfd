"""A table with a row for each item."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from .grid import Grid, best_grid, blank, label
from .headers import RIVALS, columns_of, roles_in
from .numerals import parse_columns
from .source import MOST_ITEMS, Source
from .totals import says_total, without_totals

_WANTED = {
    "mean": "mean",
    "std": "std (the standard deviation) or variance",
    "rate": "rate (profit per unit of weight) or profit (per item)",
}


def read_items(source: Source, text: str | None, needs: tuple[str, ...]) -> dict[str, Any]:
    """The columns by their roles, and `names` if there are any. `needs` are keys of `_WANTED`."""
    grid = best_grid(source, text, lambda grid: _header(grid)[0], enough=len(needs))
    found, start = _header(grid)
    if not found:
        next(grid.rest, None)  # a fault of the file itself comes first
        first = ", ".join(map(label, grid.head[0][1][:8])) if grid.head else ""
        raise ValueError(
            f"{grid.name} has no header row that names its columns. It needs: "
            f"{'; '.join(_WANTED[need] for need in needs)}. Its first row is {first!r:.100}"
        )
    number, header = grid.head[start]
    columns = columns_of(header, f"{grid.name}, row {number}")
    for need in needs:
        if not columns.keys() & next((set(pair) for pair in RIVALS if need in pair), {need}):
            raise ValueError(
                f"{grid.name}, row {number}: no column is called {_WANTED[need]}. "
                f"The columns are {[label(cell) for cell in header[:20]]}"
            )
    if "mean" not in needs:  # observations give the weights
        columns = {role: i for role, i in columns.items() if role in ("name", "rate", "profit")}

    name_column = columns.pop("name", None)
    numbers, labels, cells = _body(grid, start, list(columns.values()), name_column)
    roles = list(columns)

    def parse(rows: Sequence[int]) -> dict[str, Any]:
        def place(column: int, row: int) -> str:
            heading = label(header[columns[roles[column]]])
            return f"{grid.name}, row {numbers[rows[row]]}, column {heading!r}"

        chosen = (
            cells if len(rows) == len(numbers) else [[column[i] for i in rows] for column in cells]
        )
        parsed = parse_columns(chosen, place, source.decimal, points=grid.delimiter in (",", None))
        for j, (role, values) in enumerate(zip(roles, parsed, strict=True)):
            if role not in ("rate", "profit") and (values < 0).any():
                row = int(np.argmax(values < 0))
                raise ValueError(
                    f"{place(j, row)}: {role} must be at least 0, not {chosen[j][row]}"
                )
        return dict(zip(roles, parsed, strict=True))

    rows, table = without_totals(
        labels,
        dict(zip(roles, cells, strict=True)),
        parse,
        lambda row: f"{grid.name}, row {numbers[row]}",
    )
    if name_column is not None:
        table["names"] = [labels[i] or f"row {numbers[i]}" for i in rows]
    return table


def _header(grid: Grid) -> tuple[int, int]:
    """The most kinds of number that a row names, and the first row that does."""
    counts = [len(roles_in(cells)) for _, cells in grid.head] or [0]
    return max(counts), counts.index(max(counts))


def _body(grid: Grid, start: int, positions: list[int], name_column: int | None) -> tuple:
    """Below the header: each row's number and label, and the columns at `positions`."""
    width, numbers, labels, usual = len(grid.head[start][1]), array("q"), [], None
    cells: list[list[Any]] = [[] for _ in positions]
    for number, row in grid.rows_from(start + 1):
        if len(row) == 1 and width > 1 and label(row[0]).startswith("#"):
            continue
        usual = usual or len(row)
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
        for column, i in zip(cells, positions, strict=True):
            column.append(row[i])
        if len(numbers) > MOST_ITEMS:
            raise ValueError(f"{grid.name} has more rows than the limit of {MOST_ITEMS:,} items")
    if not numbers:
        raise ValueError(f"{grid.name} has a header but no items")
    return numbers, labels, cells
