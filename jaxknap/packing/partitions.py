"""Optimal packings of a few items, by dynamic programming over subsets.

1. Evaluate every subset S of the items as one bin of a type, with the value v(S) less its cost.
2. Let fₖ(S) be the best value of S in exactly k bins of that type. It is the maximum of
   fₖ₋₁(S − T) + v(T), over the subsets T that contain the first item of S.
3. Add the types one by one: split S in the best way between the new type and those before it.
4. Take the best S that contains all required items, and trace its bins back.

Where a bin's value is known only within an error, the same recursion on the upper values gives the
bound.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .knapsack import NEVER, Members
from .packing_search import PackingSearch
from .task import BinType, PackedBin, Task

MAX_ITEMS = 10
"""Tuning: problems with up to so many items are solved here at once."""
MAX_ITEMS_AFTER_ONE_ROUND = 14
"""Tuning: those with up to so many are solved here if one round of the other methods leaves a
gap."""
_TYPES_PER_ITEM = 8
"""Tuning: each such factor in the number of types counts as a few items more."""


def has_at_most(task: Task, items: int) -> bool:
    """Whether the task takes about as little work as so many items in a few types of bin."""
    more = math.log2(max(len(task.types) / _TYPES_PER_ITEM, 1))
    return int(task.may.sum()) + more <= items


@functools.cache
def _splits(size: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a set and a subset that contains the set's first item, as bit masks."""
    superset = part = np.zeros(0, np.int32)
    for bit in 1 << np.arange(size, dtype=np.int32):
        # The new item is outside the set, in the set alone, or in both; or it is the first.
        superset = np.concatenate([superset, superset | bit, superset | bit, [bit]])
        part = np.concatenate([part, part, part | bit, [bit]])
    return superset, part


class _OfOneType(NamedTuple):
    """The best values of each set of items in bins of one type."""

    one_bin: np.ndarray
    by_count: list[np.ndarray]
    """In exactly 0, 1, 2, … bins."""
    best: np.ndarray
    """In any number of bins that is allowed."""

    @classmethod
    def of(cls, one_bin: np.ndarray, size: int, least: int, most: int) -> "_OfOneType":
        superset, part = _splits(size)
        tables = [np.where(np.arange(len(one_bin)) == 0, 0.0, -math.inf), one_bin][: most + 1]
        while len(tables) <= most:
            tables.append(np.full(len(one_bin), -math.inf))
            np.maximum.at(tables[-1], superset, tables[-2][superset ^ part] + one_bin[part])
        return cls(one_bin, tables, np.max(tables[least:], axis=0, initial=-math.inf))

    def bins(self, items: int, size: int, least: int) -> list[int]:
        """The bins of the best packing of this set. A tie uses no needless bin."""
        superset, part = _splits(size)
        count = least + int(np.argmax([table[items] for table in self.by_count[least:]]))
        found = []
        for table in self.by_count[:count][::-1]:
            parts = part[superset == items]
            found.append(int(parts[np.argmax(table[items ^ parts] + self.one_bin[parts])]))
            items ^= found[-1]
        return found


def _joined(tables: list[_OfOneType], size: int) -> list[np.ndarray]:
    """For each type, the best value of each set in bins of that type and of those before it."""
    superset, part = _splits(size)
    joined = [tables[0].best]
    for table in tables[1:]:
        before = joined[-1]
        rest = superset ^ part
        either = np.maximum(before[part] + table.best[rest], before[rest] + table.best[part])
        joined.append(before.copy())
        np.maximum.at(joined[-1], superset, either)
    return joined


def _appraisals(search: PackingSearch, of_type: BinType, members: list[Members]) -> np.ndarray:
    """Two rows, with each subset's value and its upper value as one bin, less the bin's cost."""
    knapsack = of_type.knapsack
    found = np.tile(NEVER, (len(members), 1))
    for bits in range(1, len(members)):
        search.tick()
        smaller = bits & (bits - 1)  # without its first item: if that is infeasible, so is this
        if not (smaller and knapsack.is_monotone and found[smaller, 1] == -math.inf):
            found[bits] = knapsack.appraise(members[bits])
    return (found - of_type.cost).T


def run(search: PackingSearch) -> None:
    task = search.task
    items = np.flatnonzero(task.may)
    size = len(items)
    subsets = np.arange(2**size)
    marks = subsets[:, None] >> np.arange(size) & 1 > 0
    members = [tuple(items[row].tolist()) for row in marks]
    complete = np.asarray(marks[:, task.must[items]].all(axis=1))
    least = task.min_bins  # only a task with one type has any
    search.count_node()
    appraisals = np.array([_appraisals(search, each, members) for each in task.types])

    def tables_of(values: np.ndarray) -> list[_OfOneType]:
        pairs = zip(values, task.types, strict=True)
        return [_OfOneType.of(own, size, least, min(each.count, size)) for own, each in pairs]

    tables = tables_of(appraisals[:, 0])
    joined = _joined(tables, size)
    left = int(np.argmax(np.where(complete, joined[-1], -math.inf)))
    if complete[left] and joined[-1][left] > -math.inf:
        chosen = []
        for number in reversed(range(len(tables))):
            own = left
            if number:
                parts = subsets[subsets & left == subsets]
                totals = joined[number - 1][left ^ parts] + tables[number].best[parts]
                own = int(parts[np.argmax(totals)])
            chosen += [PackedBin(number, members[a]) for a in tables[number].bins(own, size, least)]
            left ^= own
        search.offer_bins(chosen)
    if (appraisals[:, 0] != appraisals[:, 1]).any():
        joined = _joined(tables_of(appraisals[:, 1]), size)
    search.bound_all(float(joined[-1][complete].max()))
