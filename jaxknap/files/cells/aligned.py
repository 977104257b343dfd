"""Tables whose columns are set apart by spaces.

An empty cell leaves no trace in them, and a name may hold a space. So every row must have exactly
the header's number of cells, and one way of splitting serves the whole table.
"""

import re

_CELL = re.compile(r'"[^"]*"(?!\S)|\S+(?: \S+)*')
"""Cells that are two or more spaces apart."""
_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_RULE = re.compile(r"[-=+\s]*[-=]{3}[-=+\s]*")


def split_rows(lines: list[tuple[int, str]], by_words: bool) -> list[tuple[int, list[str]]]:
    """Each numbered line's cells: its words, or what lies between wider gaps."""
    pattern = _WORD if by_words else _CELL
    return [
        (
            number,
            [line.strip()]
            if line.lstrip()[:2] == "# " and len(_CELL.findall(line)) == 1
            else [cell.strip('"') for cell in pattern.findall(line)],
        )
        for number, line in lines
        if not _RULE.fullmatch(line)
    ]


def words_are_cells(header: str, lines: list[str]) -> bool:
    """Whether the rows under a header with wide gaps are to be split at single spaces too.

    That is so where a long number has narrowed a gap, and every word still stands under its
    heading.
    """
    spans = [match.span() for match in _WORD.finditer(header)]
    if len(spans) != len(_CELL.findall(header)):
        return False
    narrowed = False
    for line in lines:
        if not _RULE.fullmatch(line) and len(_CELL.findall(line)) != len(spans):
            words = [match.span() for match in _WORD.finditer(line)]
            pairs = zip(words, spans, strict=False)
            if len(words) != len(spans) or any(a >= d or c >= b for (a, b), (c, d) in pairs):
                return False
            narrowed = True
    return narrowed
