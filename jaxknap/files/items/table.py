"""What is asked of a table of items, and what it gives."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .keys import Key


class Request(NamedTuple):
    needs: tuple[str, ...]
    """The kinds of number that the table must have: "mean", "std" and "rate", or their rivals."""
    named: Mapping[str, str]
    """The heading that the user gave for each of some fields."""
    numbers: Sequence[str]
    """The headings of further columns of numbers, for limits."""
    texts: Sequence[str]
    """Likewise of labels, for groups."""
    keys: bool
    """Whether other data must find its items, by any column that names them."""
    skip_incomplete: bool
    lognormal: bool
    spelled: Sequence[str] = ()
    """What the user called the fields of `named`."""
    observed: bool = False
    """Whether observations give the weights."""


class Table(NamedTuple):
    """Every row of the table is here, also those that are to be left out, with 0 in their gaps."""

    fields: dict[str, Any]
    """Those of a problem."""
    further: dict[str, Any]
    """`quantity`, `presence`, `requires` and `excludes` if named; and by their headings, the
    columns for limits after "=" and those for groups after "@"."""
    complete: np.ndarray
    """Marks the items that have all their numbers."""
    keys: Sequence[Key] = ()
    origins: tuple[str, ...] = ()
    """Which column gave each field, in words."""
    notes: tuple[str, ...] = ()
    histories: list[np.ndarray] | None = None
    """From a log without times: one for each complete item."""


class Readings(NamedTuple):
    """What a second table says of the items."""

    matrix: Any
    """It has a column for each item that is `present`; or it is a list of their histories."""
    present: np.ndarray
    key: Key | None
    """The column of the items' table by which they were found; None if by their order."""
    origin: str
