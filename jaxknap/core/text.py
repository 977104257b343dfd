"""Text for people: names that cannot act as markup, and aligned tables."""

import contextlib
import contextvars
import html
import logging
import math
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

Columns = Mapping[str, Sequence[Any] | Any]
"""A table as heading → values, the form that `pandas.DataFrame` takes."""

SHOWN_ROWS = 60
_SAID: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("said", default=None)
_DIRECTION_CODES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """`text` with control codes written out, so that a terminal shows them and obeys none."""
    if text.isprintable():
        return text
    return "".join(
        c.encode("unicode_escape").decode()
        if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") or c in _DIRECTION_CODES
        else c
        for c in text
    )


def warn(message: str) -> None:
    """Through `logging`, which prints it on standard error unless the program says otherwise."""
    if (said := _SAID.get()) is not None:
        if message in said:
            return
        said.add(message)
    logging.getLogger("jaxknap").warning("%s", printable(message))


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """For a block that reads the same input several times."""
    token = _SAID.set(set())
    try:
        yield
    finally:
        _SAID.reset(token)


def percentage(risk: float) -> str:
    return "?" if math.isnan(risk) else f"{100 * risk:.4g}%"


def has_terminal() -> bool:
    """Whether somebody may be watching standard error."""
    return bool(sys.stderr and sys.stderr.isatty())


def first_few(values: Sequence[Any], limit: int, show: Callable[[Any], str] = repr) -> str:
    """The first `limit` values for a message, with an ellipsis if there are more."""
    return ", ".join(map(show, values[:limit])) + ", …" * (len(values) > limit)


def item_names(names: Sequence[str] | None, size: int) -> list[str]:
    """The items' names, or their indices where they have none."""
    return list(map(str, range(size)) if names is None else names)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _cells(
    columns: Columns, max_rows: int, total: int | None
) -> tuple[list[list[str]], list[bool], int]:
    """Rows of text with the headings first, which columns hold text, and the rows left out."""
    count = len(next(iter(columns.values())))
    shown = [
        [
            heading,
            *(printable(v) if isinstance(v, str) else f"{v + 0:.7g}" for v in values[:max_rows]),
        ]
        for heading, values in columns.items()
    ]
    textual = [
        any(isinstance(value, str) and value for value in values[:max_rows])
        for values in columns.values()
    ]
    return (
        [list(row) for row in zip(*shown, strict=True)],
        textual,
        (count if total is None else total) - min(count, max_rows),
    )


def text_table(columns: Columns, max_rows: int = SHOWN_ROWS, total: int | None = None) -> str:
    """At most `max_rows` rows, aligned for a terminal.

    If the columns were cut, `total` was their length.
    """
    rows, textual, hidden = _cells(columns, max_rows, total)
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        pads = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        parts = (c + p if left else p + c for c, p, left in zip(row, pads, textual, strict=True))
        lines.append("  ".join(parts).rstrip())
    return "\n".join(lines + [f"… and {hidden:,} more"] * bool(hidden))


def html_table(columns: Columns, max_rows: int = SHOWN_ROWS, total: int | None = None) -> str:
    """At most `max_rows` rows, as HTML for a notebook. `total` is as for `text_table`."""
    rows, _, hidden = _cells(columns, max_rows, total)
    lines = [
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(rows, ["th"] + ["td"] * len(rows), strict=False)
    ]
    note = f"<p>… and {hidden:,} more</p>" if hidden else ""
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>{note}'
