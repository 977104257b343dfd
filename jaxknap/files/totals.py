"""Telling a row of totals from an item."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .grid import blank
from .numerals import is_number, readings

_WORDS = (
    "totals?|sums?|totale|totaal|totalt|totaux|summe|summa|suma|soma|somme|gesamt|gesamtsumme|"
    "insgesamt|razem|celkem|toplam|итого|всего|σύνολο|合计|总计|合計|総計|합계|∑|average"
)
_LABEL = re.compile(rf"\W*(?:(?:grand|sub)[\s-]*)?(?:{_WORDS})\W*", re.IGNORECASE)
_MENTION = re.compile(rf"\b(?:sub)?(?:{_WORDS})\b", re.IGNORECASE)

Table = dict[str, Any]


def says_total(text: str) -> bool:
    """Whether the text is nothing but a word for a total."""
    return len(text) < 40 and bool(_LABEL.fullmatch(text))


def without_totals(
    labels: list[str],
    cells: Table,
    parse: Callable[[Sequence[int]], Table],
    place: Callable[[int], str],
) -> tuple[Sequence[int], Table]:
    """The positions of the rows that are items, and `parse` of them.

    A total needs two signs, a label and numbers that add up. One sign alone is an error where a
    mistake either way is plausible.
    """
    count = len(labels)
    suspects = {i for i, text in enumerate(labels) if text and _MENTION.search(text)}
    if count > 2 and not labels[-1] and labels[-2]:
        suspects.add(count - 1)
    rows: Sequence[int] = (
        [i for i in range(count) if i not in suspects] if suspects else range(count)
    )
    table = parse(rows)

    totals, since = set(), 0
    key = next((role for role in ("mean", "profit") if role in cells), None)
    running = np.append(0, np.cumsum(table[key])) if key and suspects else np.zeros(len(rows) + 1)
    for skipped, i in enumerate(sorted(suspects)):
        above = i - skipped
        sums = [running[above], running[above] - running[since], running[above] / max(above, 1)]
        if i == 0:  # a total may also stand on top
            sums = [running[-1]] * says_total(labels[i])
        if key and _matches(cells[key][i], sums[: 2 + says_total(labels[i])], 2e-3):
            totals.add(i)
            since = above
        elif says_total(labels[i]):
            if key and is_number(cells[key][i]):
                raise ValueError(
                    f"{place(i)}: {labels[i]!r} looks like a total, "
                    f"but its {key} is not the sum of "
                    f"the rows above; delete the row, or rename it if it is an item"
                )
            if not key or blank(cells[key][i]) or cells[key][i] == labels[i]:
                totals.add(i)
    if totals != suspects:
        rows = [i for i in range(count) if i not in totals]
        table = parse(rows)
    if len(rows) > 3 and rows[-1] == count - 1 and _last_adds_up(table):
        raise ValueError(
            f"{place(count - 1)}: this row is the sum of the rows above; call it 'Total' or delete "
            f"it if it is a total, or move it up if it is an item"
        )
    return rows, table


def _matches(cell: Any, targets: Sequence[float], within: float) -> bool:
    options = readings(cell).values() if isinstance(cell, str) else [cell] * is_number(cell)
    return any(
        abs(value - target) <= within * abs(target) for value in options for target in targets
    )


def _last_adds_up(table: Table) -> bool:
    """Whether the last row is the sum of the others in every column that can be summed."""
    if not table.get("mean", np.zeros(1))[-1]:
        return False
    for role, values in table.items():
        sums = [values[:-1].sum(), *([np.linalg.norm(values[:-1])] if role == "std" else [])]
        if role != "rate" and not _matches(float(values[-1]), sums, 1e-3):
            return False
    return True
