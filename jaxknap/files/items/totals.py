"""Telling a row of totals from an item."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core.text import warn
from ..cells.numerals import is_number, readings
from ..cells.values import Uncalculated, blank

_WORDS = (
    "totals?|sums?|totale|totaal|totalt|totaux|summe|summa|suma|soma|somme|gesamt|gesamtsumme|"
    "insgesamt|razem|celkem|toplam|итого|всего|σύνολο|合计|总计|合計|総計|합계|∑|average"
)
_LABEL = re.compile(rf"\W*(?:(?:grand|sub)[\s-]*)?(?:{_WORDS})\W*", re.IGNORECASE)
_MENTION = re.compile(rf"\b(?:sub)?(?:{_WORDS})\b", re.IGNORECASE)

_SUMMARIES = {"mean", "avg", "median", "min", "minimum", "max", "maximum", "std", "stdev", "count"}

ByField = dict[str, Any]
"""A column of cells or of numbers for each field."""


def says_total(text: str) -> bool:
    """Whether the text is nothing but a word for a total."""
    return len(text) < 40 and bool(_LABEL.fullmatch(text))


def says_summary(text: str) -> bool:
    """Whether it is the name of another statistic, which may also be that of a scenario."""
    return text.casefold().rstrip(".:") in _SUMMARIES


def without_totals(
    labels: list[str],
    cells: ByField,
    parse: Callable[[Sequence[int]], ByField],
    place: Callable[[int], str],
) -> tuple[Sequence[int], ByField]:
    """The positions of the rows that are items, and `parse` of them.

    A total needs two signs: a label, and numbers that add up in every column. One sign alone is an
    error where a mistake either way is plausible. Each row that is skipped is reported.
    """
    count = len(labels)
    suspects = {i for i, text in enumerate(labels) if text and _MENTION.search(text)}
    if count > 2 and not labels[-1] and labels[-2]:
        suspects.add(count - 1)
    rows: Sequence[int] = (
        [i for i in range(count) if i not in suspects] if suspects else range(count)
    )
    table = parse(rows)

    totals = set()
    since = 0
    key = next((role for role in ("mean", "likely", "profit") if role in cells), None)
    running = _RunningSums(_gaps_as_zeros(table), cells) if suspects else None
    for skipped, i in enumerate(sorted(suspects)):
        above = i - skipped
        is_total_label = says_total(labels[i])
        # A total may also stand on top, and a subtotal covers the rows since the last one.
        spans = [(0, len(rows))] * is_total_label if i == 0 else [(0, above), (since, above)]
        assert running is not None
        misfits = [running.misfits(i, *span, is_total_label) for span in spans]
        numbered = bool(key and is_number(cells[key][i]))
        if numbered and [] in misfits:
            totals.add(i)
            since = above
        elif is_total_label and numbered:
            raise ValueError(
                f"{place(i)}: {labels[i]!r} looks like a total, but its {min(misfits, key=len)[0]} "
                f"is not the sum of the rows above; delete the row, or rename it if it is an item"
            )
        elif is_total_label and (
            not key
            or blank(cell := cells[key][i])
            or cell == labels[i]
            or isinstance(cell, Uncalculated)
        ):
            totals.add(i)
    for i in sorted(totals)[:20]:
        warn(f"{place(i)} ({labels[i] or 'unnamed'}) was skipped as a total.")
    if len(totals) > 20:
        warn(f"{len(totals) - 20:,} more rows were skipped as totals.")
    if totals != suspects:
        rows = [i for i in range(count) if i not in totals]
        table = parse(rows)
    if len(rows) > 3 and rows[-1] == count - 1 and _last_adds_up(_gaps_as_zeros(table)):
        raise ValueError(
            f"{place(count - 1)}: this row is the sum of the rows above; call it 'Total' or delete "
            f"it if it is a total, or move it up if it is an item"
        )
    return rows, table


def _gaps_as_zeros(table: ByField) -> ByField:
    """The table with 0 for NaN, which is how a spreadsheet's sum counts empty cells."""
    return {role: np.where(np.isnan(values), 0, values) for role, values in table.items()}


_LOOSE = ("std", "variance", "rate", "profit_std", "profit_variance")


class _RunningSums:
    """Running sums of each column: plain, of squares, and times the quantities and the means."""

    def __init__(self, table: ByField, cells: ByField) -> None:
        self._cells = cells
        self._sums = {}
        quantity = table.get("quantity", 1)
        mean = table.get("mean", 1)
        for role in cells:
            values = table[role]
            forms = (values, quantity * values, values**2, quantity * values**2, mean * values)
            self._sums[role] = np.pad(np.cumsum(forms, axis=1), ((0, 0), (1, 0)))

    def misfits(self, row: int, first: int, end: int, is_total_label: bool) -> list[str]:
        """The columns in which this row's number is no total of the items from `first` to `end`."""
        sums = {role: running[:, end] - running[:, first] for role, running in self._sums.items()}
        found = []
        for role, (plain, counted, squares, counted_squares, weighted) in sums.items():
            targets = [plain, counted]
            average = plain / max(end - first, 1)
            if role in ("std", "profit_std"):
                targets += [squares**0.5, counted_squares**0.5]
            elif role == "rate" and "mean" in sums and sums["mean"][0]:
                targets += [weighted / sums["mean"][0], weighted]
            loose = role in _LOOSE  # these have no one true total
            cell = self._cells[role][row]
            targets += [average] * (is_total_label or loose)
            if (
                is_number(cell)
                and not (loose and is_total_label)
                and not _matches(cell, targets, 0.05 if loose else 2e-3)
            ):
                found.append(role)
        return found


def _matches(cell: Any, targets: Sequence[Any], relative_tolerance: float) -> bool:
    options = readings(cell).values() if isinstance(cell, str) else [cell] * is_number(cell)
    return any(
        abs(value - target) <= relative_tolerance * abs(target)
        for value in options
        for target in targets
    )


def _last_adds_up(table: ByField) -> bool:
    """Whether the last row is the sum of the others in every column that can be summed."""
    if not table.get("mean", np.zeros(1))[-1]:
        return False
    for role, values in table.items():
        sums = [values[:-1].sum(), *([np.linalg.norm(values[:-1])] if role == "std" else [])]
        if role in ("mean", "std", "variance", "profit") and not _matches(
            float(values[-1]), sums, 1e-3
        ):
            return False
    return True
