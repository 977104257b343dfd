"""Rows of cells, from delimited text or from a workbook."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from .source import MOST_BYTES, MOST_ITEMS, Source

Row = tuple[int, list[Any]]
"""A row's number in the file, from 1, and its cells."""

HEAD = 100
"""How many rows are searched for the start of a table."""
_MOST_ROWS = 2 * MOST_ITEMS + HEAD


class Grid(NamedTuple):
    """One way to see a file as rows, without the empty ones."""

    name: str
    head: list[Row]
    rest: Iterator[Row]
    delimiter: str | None

    def rows_from(self, position: int) -> Iterator[Row]:
        return itertools.chain(self.head[position:], self.rest)


def blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def label(cell: Any) -> str:
    """A cell as a name."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return "" if cell is None else str(cell).strip()


def best_grid(source: Source, text: str | None, score: Callable[[Grid], int], enough: int) -> Grid:
    """The delimiter or the sheet with the highest score. Two sheets with `enough` are an error."""
    grids = list(_sheets(source) if text is None else _delimited(source.name, text))
    scores = [score(grid) for grid in grids]
    rivals = [grid.name for grid, points in zip(grids, scores, strict=True) if points >= enough]
    if text is None and len(rivals) > 1:
        raise ValueError(
            f"{rivals[0]} and {rivals[1]} both hold a table: choose with --sheet or sheet="
        )
    return grids[scores.index(max(scores))]


def _grid(name: str, rows: Iterable[Row], delimiter: str | None) -> Grid:
    filled = (row for row in rows if row[1] and not (blank(row[1][0]) and all(map(blank, row[1]))))
    head: list[Row] = []
    try:
        head.extend(itertools.islice(filled, HEAD))
    except ValueError as error:  # it counts only if this grid is the one chosen
        return Grid(name, head, _raising(error), delimiter)
    return Grid(name, head, filled, delimiter)


def _raising(error: Exception) -> Iterator[Row]:
    yield from ()
    raise error


def _delimited(name: str, text: str) -> Iterator[Grid]:
    if max(text.count("\n"), text.count("\r")) > _MOST_ROWS:
        raise ValueError(f"{name} has more rows than the limit of {MOST_ITEMS:,} items")

    def rows(delimiter: str) -> Iterator[Row]:
        lines = (match.group() for match in re.finditer(r"[^\r\n]+(?:\r*\n|\r|$)|\r*\n|\r", text))
        reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
        try:
            for cells in reader:
                if reader.line_num > number and _swallows_rows(cells, delimiter):
                    raise csv.Error("a quotation mark opens here and takes in the rows below")
                yield number, cells
                number = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{name}, row {number}: {error}") from None

    return (_grid(name, rows(delimiter), delimiter) for delimiter in ",;\t")


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like a row of numbers."""
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(
        sum(part.strip()[-1:].isdigit() for part in line.split(delimiter)) >= 3 for line in lines
    )


def _sheets(source: Source) -> Iterator[Grid]:
    import openpyxl

    def unreadable(error: Exception) -> ValueError:
        return ValueError(f"{source.name} is not a readable xlsx workbook: {error}")

    # A damaged archive can fail in the zip, XML or workbook layer, with almost any exception.
    try:
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MOST_BYTES // 10**6} MB")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
    except Exception as error:
        raise unreadable(error) from None

    def rows(sheet: Any) -> Iterator[Row]:
        try:
            sheet.reset_dimensions()  # some writers state them wrongly
            for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
                if number > 2**20:
                    raise ValueError("it has more rows than a sheet can hold")
                yield number, list(cells)
        except Exception as error:
            raise unreadable(error) from None

    sheets = [
        s
        for s in book.worksheets
        if s.title == source.sheet or (source.sheet is None and s.sheet_state == "visible")
    ]
    if not sheets:
        raise ValueError(f"{source.name} has no sheet {source.sheet!r}, only {book.sheetnames}")
    return (_grid(f"{source.name}, sheet {sheet.title!r}", rows(sheet), None) for sheet in sheets)
