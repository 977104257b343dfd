"""Units: their spellings, and those that stand in cells, as in "7%" and "512 MiB"."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

from ...core.text import warn
from .gaps import is_missing
from .numerals import is_number
from .values import label

UNITS = {
    spelling: spellings.split()[0]
    for spellings in [
        "kg kgs kilo kilos kilogram kilograms",
        "g gram grams",
        "mg",
        "t ton tons tonne tonnes",
        "lb lbs pound pounds",
        "oz ounce ounces",
        "l litre litres liter liters",
        "ml",
        "m3",
        "m2",
        "m",
        "cm",
        "mm",
        "km",
        "h hr hrs hour hours",
        "minutes mins",
        "s sec secs seconds",
        "ms",
        "d day days",
        "week weeks",
        "kb",
        "mb",
        "gb",
        "tb",
        "mib",
        "gib",
        "kw",
        "mw",
        "kwh",
        "mwh",
        "cores",
        "points pts",
        "% pct percent",
        "eur € euro euros",
        "usd $ dollars",
        "gbp £",
        "chf",
        "jpy ¥",
        "inr ₹",
    ]
    for spelling in spellings.split()
}
_MEASURE = re.compile(
    r"([\W\d]*\d(?:[eE][-+]?\d+)?\.?)\s*"
    r"(?![eE]\d*\s*$)([%％‰]|°?[^\W\d_]+[23]?(?:/[^\W\d_]+)?)\s*"
)
_WRITTEN_OUT = re.compile(
    r"(?i)[kmgt]?i?b|(?:kilo|mega|giga|tera|milli|micro|nano)?(?:byte|bit|second|core|watt)s?(?:/\w+)?"
)
_ONLY_NUMBERS = re.compile(r"[-+0-9.,eE\s]*")
_CURRENCY = re.compile("[$€£¥₹]")
_DASHES = re.compile(r"[-–—−]*")


def usual_spelling(unit: str) -> str:
    """One spelling for "hour" and "Hours". In a symbol the case counts: Mb is not MB."""
    unit = unicodedata.normalize("NFKC", unit)
    word = unit.casefold() if len(unit) > 3 else unit
    return UNITS.get(word) or (len(word) > 2 and UNITS.get(word + "s")) or word


def is_measure(cell: Any) -> bool:
    """Whether a cell is a number with a unit."""
    return isinstance(cell, str) and len(cell) < 100 and bool(_MEASURE.fullmatch(cell))


def unit_in(cell: Any) -> str | None:
    """The known unit that a cell states: empty for a blank or a dash, and None if it is no unit."""
    unit = unicodedata.normalize("NFKC", label(cell)[:200]).casefold().strip("()[] ")
    parts = [re.sub(r"\^?2$", "", part.strip()) for part in unit.split("/")]
    if _DASHES.fullmatch(unit):
        return ""
    return unit if unit in UNITS or unit == "min" or all(part in UNITS for part in parts) else None


def is_known_unit(text: str) -> bool:
    """Whether `unit_in` knows the text, or it is a spelled-out unit such as "Kilobytes"."""
    return bool(unit_in(text) or _WRITTEN_OUT.fullmatch(text))


def row_of_units(cells: Sequence[Any], others: Sequence[Any], name: Any) -> list[str] | None:
    """The unit in each of these cells, if they and the `others` of their row make a row of units.

    Known units are enough. Unknown ones, or dashes alone, could be an item or a time that has no
    numbers yet, so they count only if the row has no `name`, and no number anywhere.
    """
    known = [unit_in(cell) for cell in cells]
    if any(known) and None not in known:
        return [unit or "" for unit in known]
    units = [
        label(cell).casefold().strip("()[] ") if unit is None else unit
        for cell, unit in zip(cells, known, strict=True)
    ]
    if any(is_number(cell) or is_measure(cell) for cell in (*cells, *others)):
        return None
    if any(unit and (is_missing(unit) or unit[0].isdigit()) for unit in units):
        return None
    nameless = unit_in(name) == "" or label(name).casefold() in ("unit", "units")
    if any(units):  # without a cell to say so, they could be words in place of numbers
        return units if nameless and name is not None else None
    stated = [unit_in(cell) is not None or cell is name for cell in others]
    return units if nameless and all(stated) and any(map(label, (*cells, *others))) else None


class SharedUnit:
    """Finds the common unit of some cells, which may be passed to it in parts."""

    def __init__(self) -> None:
        self.unit = ""
        """The unit, as the first cell spells it."""
        self._spellings: set[str] = set()
        self._first: tuple[Any, str] | None = None
        self._currency: tuple[str, str] | None = None

    @property
    def currency(self) -> str:
        """The sign that stands in the cells, if any."""
        return self._currency[0] if self._currency else ""

    def taken_from(
        self,
        cells: Sequence[Any],
        place: Callable[[int], str],
        exempt: Callable[[int], bool] = lambda _: False,
    ) -> Sequence[Any]:
        """The cells without their unit. A 0, and the `exempt` cells, need not state it."""
        kinds = set(map(type, cells))
        text = "\n".join(cells if kinds == {str} else [c for c in cells if isinstance(c, str)])
        if not (only_numbers := _ONLY_NUMBERS.fullmatch(text)):
            self._check_currency(cells, text, place)
        elif self._first and not self.unit:
            return cells
        bare = list(cells)
        for i, cell in enumerate(cells):
            measure = isinstance(cell, str) and len(cell) < 100 and _MEASURE.fullmatch(cell)
            if measure:
                bare[i] = measure[1]
                if measure[2] not in self._spellings:
                    self._record_unit(measure[2], cell, place(i))
            elif "" not in self._spellings and not exempt(i) and _needs_unit(cell):
                self._record_unit("", cell, place(i))
                if only_numbers:
                    break
        return bare

    def report(self, subject: str, companion: str) -> None:
        """Warn that the `companion` must be given in this unit too, since no unit is converted."""
        if self.unit:
            warn(f"{subject} are in {self.unit}, so give {companion} in {self.unit} too.")

    def _record_unit(self, unit: str, cell: Any, place: str) -> None:
        if self._first is None:
            self.unit = unit
            self._first = (cell, place)
        elif usual_spelling(unit) != usual_spelling(self.unit):
            (one, here), (other, there) = (
                ((cell, place), self._first) if unit else (self._first, (cell, place))
            )
            raise ValueError(
                f"{here}: the units are mixed: this is {one!r}, but {there} is {other!r}. "
                f"Convert them to one unit"
            )
        self._spellings.add(unit)

    def _check_currency(self, cells: Sequence[Any], text: str, place: Callable[[int], str]) -> None:
        for sign in dict.fromkeys(_CURRENCY.findall(text)):
            where = place(next(i for i, cell in enumerate(cells) if sign in label(cell)))
            self._currency = self._currency or (sign, where)
            if sign != self._currency[0]:
                raise ValueError(
                    f"{where}: the units are mixed: this is in {sign}, but {self._currency[1]} is "
                    f"in {self._currency[0]}. Convert them to one unit"
                )


def _needs_unit(cell: Any) -> bool:
    """Whether the cell is a nonzero number. 0 is the same in every unit, so it needs none."""
    return is_number(cell) and bool(re.search("[1-9１-９]", str(cell)))
