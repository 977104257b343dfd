"""The records that pass between the readers: the request, the table, and its readings."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .keys import Key


class Request(NamedTuple):
    needs: tuple[str, ...]
    """The fields that the table must have: "mean", "std" and "rate", or their `ALTERNATIVES`."""
    named: Mapping[str, str]
    """The heading that the user gave for each of some fields."""
    numbers: Sequence[str]
    """The headings of further columns of numbers, for limits."""
    texts: Sequence[str]
    """The headings of further columns of labels, for groups."""
    keys: bool
    """Whether to collect the columns that identify the items, to match other data with them."""
    skip_incomplete: bool
    lognormal: bool
    spelled: Sequence[str] = ()
    """What the user called the fields of `named`."""
    observed: bool = False
    """Whether observations give the weights."""
    resource: str | None = None
    """The heading of the means, if the weights are those of one resource among several."""
    has_plain_std: bool = True
    """Whether a column called just "std" is of these weights, unless one is called "mean"."""
    cost: str | None = None
    """The heading of a column that is taken from the profit."""
    profit: float = 0.0
    """What that is taken from, if the table has no profits."""
    all_resources: Sequence[str] = ()
    """The headings of all resources."""
    random_profit: bool = False
    """Whether the profits' standard deviations are wanted."""
    observed_profit: bool = False
    """Whether observations give the profits."""


class ScenarioLabels(NamedTuple):
    """What pairs the rows of observations with those of another resource."""

    times: list[Any] | None
    positions: list[int]
    """Where each stood among the file's rows, before any was left out."""
    length: int
    """How many rows the file has."""


class Table(NamedTuple):
    """A table of items. It includes the incomplete rows, with 0 in their gaps."""

    fields: dict[str, Any]
    """The fields of a problem, such as `mean` and `names`."""
    further: dict[str, Any]
    """The columns that are not fields of a problem.

    They are `quantity`, `presence`, `requires` and `excludes` if named, the columns for limits
    (keyed by "=" and the heading), and those for groups ("@" and the heading).
    """
    complete: np.ndarray
    """Marks the items that have all their numbers."""
    keys: Sequence[Key] = ()
    origins: tuple[str, ...] = ()
    """Which column gave each field, in words."""
    notes: tuple[str, ...] = ()
    histories: list[np.ndarray] | None = None
    """From a log without times: one for each complete item."""
    scenario_labels: ScenarioLabels | None = None


class Readings(NamedTuple):
    """What a second table says of the items."""

    matrix: Any
    """A matrix with a column for each `present` item, or a list of their histories."""
    present: np.ndarray
    key: Key | None
    """The column of the items' table by which they were found; None if by their order."""
    origin: str
    scenario_labels: ScenarioLabels | None = None
