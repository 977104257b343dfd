"""A few items: every bin is appraised, and dynamic programming over subsets combines them."""

import functools
import math

import numpy as np

from .knapsack import NEVER, Members
from .task import PackingSearch

MOST_ITEMS, MOST_AT_LAST = 10, 14
"""Tuning: so many go here at once; and so many if one turn of the other methods leaves a gap."""


@functools.cache
def _splits(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each set of items, as bits, with each subset that holds its first item."""
    whole = part = np.zeros(0, np.int32)
    for bit in 1 << np.arange(size, dtype=np.int32):
        # The new item is outside the set, in the set alone, or in both; or it is the first.
        whole = np.concatenate([whole, whole | bit, whole | bit, [bit]])
        part = np.concatenate([part, part, part | bit, [bit]])
    return whole, part


def _best_values(worth: np.ndarray, size: int, bins: int) -> list[np.ndarray]:
    """For each number of bins from 0 on, the most that each set of items is worth in so many."""
    whole, part = _splits(size)
    tables = [np.where(np.arange(len(worth)) == 0, 0.0, -math.inf)]
    for _ in range(bins):
        tables.append(tables[-1].copy())
        np.maximum.at(tables[-1], whole, tables[-2][whole ^ part] + worth[part])
    return tables


def run(search: PackingSearch) -> None:
    task = search.task
    items, knapsack = np.flatnonzero(task.may), task.knapsack
    size, bins = len(items), min(task.bins, len(items))
    marks = np.arange(2**size)[:, None] >> np.arange(size) & 1 > 0
    members = [tuple(items[row].tolist()) for row in marks]
    search.step()
    worth = np.tile(NEVER, (len(members), 1))
    for bits in range(1, len(members)):
        search.tick()
        less = bits & (bits - 1)  # without its first item: if that cannot fit, nor can this
        if not (less and knapsack.is_monotone and worth[less, 1] == -math.inf):
            worth[bits] = knapsack.appraise(members[bits])
    value, most = (worth - task.fee).T
    complete = marks[:, task.must[items]].all(axis=1)

    tables, (whole, part), chosen = _best_values(value, size, bins), _splits(size), list[Members]()
    left = int(np.argmax(np.where(complete, tables[-1], -math.inf)))
    # Going down, so that a tie takes no bin in vain.
    for count in range(bins, 0, -1):
        if tables[count][left] > tables[count - 1][left]:
            parts = part[whole == left]
            bits = parts[np.argmax(tables[count - 1][left ^ parts] + value[parts])]
            left, chosen = left ^ bits, [*chosen, members[bits]]
    search.offer_bins(chosen)
    ceilings = tables if (value == most).all() else _best_values(most, size, bins)
    search.limit(float(ceilings[-1][complete].max()))
