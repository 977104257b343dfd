"""Each item's past weights as a table of values and probabilities, and back.

A row usually lists an item's readings in their order, padded to the length of the longest. Where
that would be mostly padding, it lists only the distinct values, and the readings are kept apart.
With a chance of presence, a last 0 stands for absence. A column of padding before it tells it from
a weight of 0.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...core import fit
from ...core.arrays import is_traced, to_array
from ...core.model import Number

MOST_ENTRIES = 50_000_000
"""Of a table."""
_FEW_ENTRIES, _ENTRIES_PER_READING = 1_000_000, 4
"""Equal values are merged in a table that would have more entries than both of these allow."""


class Table(NamedTuple):
    values: Any
    probabilities: np.ndarray
    is_merged: bool


def table_of(rows: list[Any], presence: Any = None, merges: bool = False) -> Table:
    """From checked arrays. With `merges`, equal values are merged whatever the table's size."""
    lengths = np.array([len(row) for row in rows])
    counts: list[Any] = [1] * len(rows)
    is_wasteful = lengths.max() * len(rows) > max(
        _FEW_ENTRIES, _ENTRIES_PER_READING * lengths.sum()
    )
    is_merged = False
    is_wasteful |= lengths.max() * len(rows) > MOST_ENTRIES
    if (merges or is_wasteful) and not is_traced(rows):
        merged = [np.unique(row, return_counts=True) for row in rows]
        if is_merged := merges or max(len(values) for values, _ in merged) < lengths.max():
            rows = [values for values, _ in merged]
            counts = [own for _, own in merged]
    longest = max(map(len, rows))
    if longest * len(rows) > MOST_ENTRIES:
        raise ValueError(
            f"{len(rows):,} histories of up to {longest:,} {'distinct ' * is_merged}weights pass "
            f"the limit of {MOST_ENTRIES:,} entries: shorten the longest"
        )
    numpy: Any = jnp if is_traced(rows) else np
    values = numpy.stack([numpy.pad(row, (0, longest - len(row)), "edge") for row in rows])
    chances = np.zeros(values.shape)
    for item, (row, own) in enumerate(zip(rows, counts, strict=True)):
        chances[item, : len(row)] = own / lengths[item]
    if presence is not None:
        values = np.pad(values, ((0, 0), (0, 2)))
        chances = np.column_stack([chances * presence[:, None], 0 * presence, 1 - presence])
    return Table(
        values, chances.astype(np.float32) if fit.is_single(values) else chances, is_merged
    )


def split_presence(values: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the entries that are readings, and each item's chance to be present."""
    readings, presence = chances > 0, np.ones(len(values))
    if values.shape[1] > 1:
        may_be_absent = readings[:, -1] & (values[:, -1] == 0) & ~readings[:, -2]
        may_be_absent &= readings.sum(axis=1) > 1
        readings[may_be_absent, -1] = False
        presence[may_be_absent] = 1 - chances[may_be_absent, -1]
    return readings, presence


def equally_likely(
    values: np.ndarray, chances: np.ndarray, readings: np.ndarray
) -> list[np.ndarray]:
    """Each item's `readings`, which must have one probability."""
    for item, (own, used) in enumerate(zip(chances, readings, strict=True)):
        if not np.allclose(own[used], own[used][0], rtol=1e-6, atol=0):
            raise ValueError(f"the values of item {item} are not equally likely")
    return [own[used] for own, used in zip(values, readings, strict=True)]


def is_same_but_for_presence(table: Table, weights: Any) -> bool:
    """Whether discrete weights on the host have this table wherever an item can be present."""
    width = table.values.shape[1]
    values, chances = weights.values[:, :width], weights.probabilities[:, :width]
    expected = table.probabilities * chances.sum(axis=1, keepdims=True)
    return np.array_equal(values, table.values) and np.allclose(chances, expected, 1e-5, 0)


def listed_histories(histories: Any) -> list[Any]:
    """Each history as a checked array."""
    if hasattr(histories, "columns"):
        raise ValueError(
            "histories must be a list with one for each item, not a data frame: "
            "give [frame[item].dropna() for item in frame], or load a log with jk.load"
        )
    if not isinstance(histories, Iterable) or isinstance(histories, str):
        raise ValueError(f"histories must be a list with one for each item, not {histories!r:.40}")
    named = histories.items() if isinstance(histories, Mapping) else enumerate(histories)
    rows = []
    for item, history in named:
        row = to_array(name := f"the history of item {item!r}", history)
        if row.ndim != 1 or not len(row):
            raise ValueError(f"{name} must be a list of one or more weights, not {history!r:.40}")
        Number(("weight",)).check(name, row)
        rows.append(row)
    if not rows:
        raise ValueError("histories is empty: it needs at least one item")
    return rows
