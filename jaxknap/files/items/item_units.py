"""Percentages and units in the cells of a table of items."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...core.text import warn
from ..cells.numerals import is_number, without_percent
from ..cells.units import SharedUnit, unit_in, usual_spelling
from ..cells.values import Percent
from . import headers
from .totals import says_total

Places = Mapping[str, Callable[[int], str]]
"""For each field, a function that describes its cell in a given row, for messages."""

_WEIGHTS = ("mean", "std", *headers.THREE_POINTS)


def take_percentages(
    cells: dict[str, Any], all_percent: bool, places: Places, of_profit: bool = False
) -> np.ndarray:
    """For each row, the factor that turns its `std` into a fraction of the mean; 0 if absolute.

    The typed percent signs are taken out of the cells. With `of_profit`, this is for `profit_std`.
    """
    mean, std, variance = (
        ("profit", "profit_std", "profit_variance") if of_profit else ("mean", "std", "variance")
    )
    for row, cell in _maybe_percentages(cells.get(variance, ())):
        if isinstance(cell, Percent) or _is_typed_percentage(cell):
            raise ValueError(
                f"{places[variance](row)}: a variance cannot be a percentage, but a std can"
            )
    column = cells.get(std, [])
    factors = np.full(len(column), 0.01 * all_percent)
    for row, cell in _maybe_percentages(column):
        if isinstance(cell, Percent):
            factors[row] = 1.0
        elif _is_typed_percentage(cell):
            factors[row] = 0.01
            column[row] = without_percent(cell)
    if factors.any() and any(isinstance(cell, Percent) for cell in cells.get(mean, ())):
        warn(
            f"{places[std](int(np.argmax(factors)))}: "
            "a percentage here is a fraction of the mean, not points."
        )
    return factors


def take_presence(cells: dict[str, Any], all_percent: bool) -> np.ndarray:
    """For each row, what its presence must be divided by. The typed percent signs are taken out."""
    column = cells.get("presence", [])
    divisors = np.full(len(column), 100.0 if all_percent else 1.0)
    for row, cell in _maybe_percentages(column):
        if isinstance(cell, Percent):
            divisors[row] = 1
        elif _is_typed_percentage(cell):
            divisors[row] = 100
            column[row] = without_percent(cell)
    return divisors


def _maybe_percentages(column: Sequence[Any]) -> Iterable[tuple[int, Any]]:
    """The rows and cells that may be percentages; none if a scan of the column finds no sign."""
    kinds = set(map(type, column))
    plain = kinds <= {int, float} or (kinds == {str} and not re.search("[%％]", "".join(column)))
    return () if plain else enumerate(column)


def _is_typed_percentage(cell: Any) -> bool:
    return (
        isinstance(cell, str) and ("%" in cell or "％" in cell) and is_number(without_percent(cell))
    )


def take_units(
    cells: dict[str, Any],
    stated: Mapping[str, str],
    headings: Mapping[str, str],
    factors: Mapping[str, np.ndarray],
    names: list[str],
    places: Places,
    where: str,
) -> None:
    """Take each column's one unit out of its cells. It must agree with what the header `stated`.

    A standard deviation that is a fraction of the mean (its `factors` > 0) has no unit. A row of
    totals, recognised by `names`, needs none.
    """

    def exempt(role: str, row: int) -> bool:
        return says_total(names[row]) or (role in factors and factors[role][row] > 0)

    found = {}
    currencies = {}
    for role in cells:
        shared = SharedUnit()
        cells[role] = shared.taken_from(cells[role], places[role], partial(exempt, role))
        currencies[role] = shared.currency
        if not shared.unit:
            continue
        found[role] = shared
        above = unit_in(stated.get(role) or headers.heading_of(headings[role], True).unit)
        if above and usual_spelling(above) != usual_spelling(shared.unit.casefold()):
            raise ValueError(
                f"{where}: the header has {headings[role]!r} in {above}, but its cells are in "
                f"{shared.unit}"
            )
    headers.check_units_of_profit(currencies, where)
    units = {role: shared.unit for role, shared in found.items()}
    means = {
        "std": units.get("mean", ""),
        "profit_std": units.get("profit") or stated.get("profit", ""),
    }
    if any(factors[role].any() and headers.is_percent(unit) for role, unit in means.items()):
        raise ValueError(
            f"{where}: the mean and the standard deviation are both in %, so the latter could be "
            "in points or a fraction of the mean. Take the % off the standard deviations if they "
            "are points, and otherwise off the means"
        )
    if len({usual_spelling(units[role]) for role in _WEIGHTS if role in units}) > 1:
        kinds = sorted({units[role] for role in _WEIGHTS if role in units})
        raise ValueError(f"{where}: the weights are in different units, {kinds}")
    merged = dict(stated) | {
        role: unit.casefold() for role, unit in units.items() if role in stated
    }
    headers.check_units(merged, headings, named=headings, where=where)
    for role, shared in found.items():
        companion = "its limits" if role[0] == "=" else "the capacity"
        if role[0] == "=" or role in ("mean", "likely"):
            shared.report(f"{where}: the cells of {headings[role]!r}", companion)
        elif role in ("profit", "rate", "cost"):
            shared.report(f"{where}: the cells of {headings[role]!r}", "any penalty")
