"""Readers of the options' values. Each raises an `ArgumentTypeError` that says what to write."""

import argparse
import math
import re
from collections.abc import Callable

import numpy as np

from ..files.cells.numerals import as_list, one_number
from ..files.items.logs import FIELDS as LOG_FIELDS
from ..files.items.resource_options import ratio_in
from ..files.reader import field_named

_MAX_POINTS = 10_000
_MAX_BINS = 10_000


def number(text: str, read: Callable[[str], float] = one_number) -> float:
    try:
        return read(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def bin_capacity(text: str) -> float:
    """A bin's capacity. Refuses what looks like a list of similar sizes, such as 100,120,150."""
    if len(sizes := as_list(text)) > 2 and max(sizes) <= 10 * min(sizes):
        raise argparse.ArgumentTypeError(
            f"{text!r} looks like a list, but this is one capacity: give each size a --bin, or "
            f"if it is {text.replace(',', '')}, write it so"
        )
    return number(text)


def sized_bins(text: str) -> list[float | dict[str, float]]:
    """SIZE or SIZExCOUNT, where the size is a number or NAME=NUMBER,NAME=NUMBER."""
    counted = re.fullmatch(r"(.*[\d\s.])[xX×*]([^=]+)", text)
    size, copies = (counted[1], count(counted[2])) if counted else (text, 1)
    if copies > _MAX_BINS:
        raise argparse.ArgumentTypeError(f"{copies:,} bins are more than {_MAX_BINS:,}")
    if "=" not in size:
        return [bin_capacity(size)] * copies
    pairs = [each.partition("=") for each in re.split(r",(?=[^,=]*=)", size)]
    capacities = {name.strip(): number(value) for name, _, value in pairs}
    if len(capacities) < len(pairs) or "" in capacities:
        raise argparse.ArgumentTypeError(f"write each name once, as in cpu=8,memory=32x3: {text!r}")
    return [capacities] * copies


def seconds(text: str) -> float:
    return math.inf if text.strip().lower() == "inf" else number(text)


def std_text(text: str) -> str:
    """A standard deviation as a number or a percentage, checked and kept as text."""
    if ratio(text) < 0:
        raise argparse.ArgumentTypeError(f"it must be at least 0, not {text}")
    return text.strip()


def column(text: str) -> tuple[str, str]:
    """FIELD=HEADER."""
    field, _, heading = text.partition("=")
    try:
        if not heading.strip():
            raise ValueError(f"write FIELD=HEADER, such as mean=Hours, not {text!r}")
        field_named(field)  # refuses an unknown one; the reader wants it as it was spelled
        return field, heading
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def log_column(text: str) -> tuple[str, str]:
    """FIELD=HEADER, for a log."""
    field, _, heading = text.partition("=")
    if not heading.strip() or field.strip().casefold() not in LOG_FIELDS:
        raise argparse.ArgumentTypeError(
            f"write item=HEADER, weight=HEADER or time=HEADER, not {text!r}"
        )
    return field.strip().casefold(), heading


def ratio(text: str) -> float:
    """A number, or a percentage."""
    return number(text, ratio_in)


def probability(text: str) -> float:
    value = ratio(text)
    if not 0.5 <= value <= 1:
        hint = (
            f"; for {value:g}%, write {value:g}% or {value / 100:g}" if 50 <= value <= 100 else ""
        )
        raise argparse.ArgumentTypeError(f"it must be between 0.5 and 1, not {text}{hint}")
    return value


def count(text: str) -> int:
    if not (text.strip().isdecimal() and int(text) >= 1):
        raise argparse.ArgumentTypeError(f"it must be an integer of at least 1, not {text}")
    return int(text)


def parameter(text: str) -> str:
    """A name for `sweep`: with underscores for hyphens, except in a label between brackets."""
    name, bracket, label = text.strip().partition("[")
    return name.replace("-", "_") + bracket + label


def axis(text: str) -> tuple[str, list[float]]:
    """NAME=START:STOP:COUNT, or NAME=A,B,C."""
    name, _, values = text.rpartition("=")
    parts = values.split(":")
    if len(parts) == 3 and parts[2].isdecimal() and 1 <= int(parts[2]) <= _MAX_POINTS:
        points = np.linspace(ratio(parts[0]), ratio(parts[1]), int(parts[2]))
        return parameter(name), [float(f"{point:.15g}") for point in points]
    if len(parts) > 1 or not values or not name:
        raise argparse.ArgumentTypeError(
            f"write NAME=START:STOP:COUNT, with at most {_MAX_POINTS:,} points, "
            f"or NAME=A,B,C; not {text!r}"
        )
    return parameter(name), [ratio(value) for value in values.split(",")]
