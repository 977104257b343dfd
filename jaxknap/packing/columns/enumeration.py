"""Pricing by depth-first enumeration, for bins of a few items under several limits.

There the linear relaxation is weak, and most of what can be pruned simply does not fit. It takes
independent normal weights and rows without negative coefficients, so that an item that does not fit
a bin fits none that contains it.

1. Sort the items by decreasing profit per unit of a size whose sum in a bin is at most 1.
2. At each node, keep only the later items that still fit, and whose addition is not pruned.
3. Prune by Dantzig's bound on those items and sizes.

For each first item it keeps the best bin, so one run supplies many columns.
"""

import math
from typing import NamedTuple

import numpy as np

from ...search.compiled import compiled, inlined
from ..bounds.measures import Measure
from ..heuristics.loads import BinModel, add_to_rows, exchange, overload_of
from ..knapsack import Members
from ..task import Task

_TOLERANCE = 1e-9
"""A bin counts as feasible with this overload, which is far above the model's rounding."""
_MAX_DEPTH = 40
# Tuning.
_MAX_PER_BIN = 8
_FITTING_STEPS = 30
_SHARE = 0.5
"""A bin is kept only if it gains this share of what the best so far gains."""


def suits(task: Task, model: BinModel) -> bool:
    """Whether the model admits every feasible bin, and enumeration may beat the usual search."""
    knapsack = task.knapsack
    resources = knapsack.problem.resources
    is_exact = all(each.weights.independent for each in resources) and knapsack.has_exact_model
    if not (is_exact and model.is_chance and model.is_increasing and knapsack.is_monotone):
        return False
    size = np.maximum(knapsack.size, knapsack.row_fractions)
    has_several_limits = len(resources) + knapsack.problem.row_count > 1
    return has_several_limits and bool(size[task.may].mean() * _MAX_PER_BIN > 1)


class _Items(NamedTuple):
    """By decreasing rate, with copies adjacent."""

    item: np.ndarray
    kind: np.ndarray
    profit: np.ndarray
    size: np.ndarray
    rate: np.ndarray


class _Path(NamedTuple):
    """A row or an entry for each depth."""

    candidates: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    next: np.ndarray
    """The position among the `candidates` of the one after that on the path."""
    sums: np.ndarray
    profit: np.ndarray
    room: np.ndarray
    use: np.ndarray
    """The totals in the side constraints, of the whole path."""


@inlined
def _filter(
    model: BinModel, of_type: int, items: _Items, path: _Path, depth: int, to_beat: float
) -> None:
    """List the candidates at this depth, from the later ones of the depth before.

    Beside a candidate, the rest of a bin earns at most the `best_rate` of the items that are kept:
    that of the first, as they are sorted. A candidate is dropped if even that cannot beat the best
    bin. If the whole room at its rate cannot either, no later item needs a look.
    """
    count = 0
    best_rate = 0.0
    trial = path.sums[depth + 1]
    for k in range(path.next[depth - 1], path.count[depth - 1]):
        own = path.candidates[depth - 1, k]
        room = path.room[depth] - items.size[own]
        best_rate = best_rate if count else items.rate[own]
        if room < 0 or path.profit[depth] + items.profit[own] + best_rate * room <= to_beat:
            if not count and path.profit[depth] + best_rate * path.room[depth] <= to_beat:
                break
            continue
        item = items.item[own]
        exchange(model, path.sums[depth], item, -1, trial)
        if overload_of(model, trial) > _TOLERANCE:
            continue
        if len(path.use):
            violation = add_to_rows(model, of_type, path.use, item, 1.0)
            add_to_rows(model, of_type, path.use, item, -1.0)
            if violation > _TOLERANCE:
                continue
        path.candidates[depth, count] = own
        count += 1
    path.count[depth] = count
    path.next[depth] = 0


@inlined
def _dantzig(items: _Items, path: _Path, depth: int) -> float:
    """A bound on the bins that add any of the remaining candidates at this depth."""
    profit = path.profit[depth]
    room = path.room[depth]
    for k in range(path.next[depth], path.count[depth]):
        own = path.candidates[depth, k]
        if items.size[own] >= room:
            return profit + items.rate[own] * room
        profit += items.profit[own]
        room -= items.size[own]
    return profit


@compiled
def _search(
    model: BinModel,
    of_type: int,
    items: _Items,
    path: _Path,
    threshold: float,
    work: float,
    is_even: bool,
    found: np.ndarray,
) -> float:
    """Write each first item's best bin to its row of `found`, if it beats the `threshold`.

    Returns a bound on all bins' profits, which is inf if the `work` ran out for some first item.
    With `is_even`, each may use only a part of the work, so that all get some.
    """
    best = threshold
    is_complete = True
    to_beat = threshold
    own_work = 0.0
    # Depth 0 lists all items, and depth 1 those that fit an empty bin.
    _filter(model, of_type, items, path, 1, threshold)
    depth = 1
    while True:
        k = path.next[depth]
        if depth == 1:
            to_beat = threshold + _SHARE * (best - threshold)
            own_work = work * min(4 / max(path.count[1] - k, 1), 1.0) if is_even else work
        is_open = k < path.count[depth]
        if is_open and (own_work <= 0 or depth == _MAX_DEPTH):
            is_open = is_complete = False
        if not is_open or _dantzig(items, path, depth) <= to_beat:
            depth -= 1
            if depth == 0:
                return best if is_complete else math.inf
            last = path.candidates[depth, path.next[depth] - 1]
            add_to_rows(model, of_type, path.use, items.item[last], -1.0)
            continue
        own = path.candidates[depth, k]
        path.next[depth] += 1
        if k and items.kind[own] == items.kind[path.candidates[depth, k - 1]]:
            continue  # the copy before it gave the same bins
        exchange(model, path.sums[depth], items.item[own], -1, path.sums[depth + 1])
        add_to_rows(model, of_type, path.use, items.item[own], 1.0)
        path.profit[depth + 1] = path.profit[depth] + items.profit[own]
        path.room[depth + 1] = path.room[depth] - items.size[own]
        if path.profit[depth + 1] > to_beat:
            to_beat = path.profit[depth + 1]
            best = max(best, to_beat)
            row = found[path.next[1] - 1]
            for level in range(1, _MAX_DEPTH + 1):
                chosen = path.candidates[level, path.next[level] - 1] if level <= depth else -1
                row[level - 1] = items.item[chosen] if level <= depth else -1
        spent = path.count[depth] - k
        work -= spent
        own_work -= spent
        depth += 1
        _filter(model, of_type, items, path, depth, to_beat)


def _surrogate_sizes(measures: list[Measure], profit: np.ndarray, items: np.ndarray) -> np.ndarray:
    """A mix of the measures that is nearly proportional to the profits, by least squares."""
    sizes = np.array([a.size[items] / a.capacity for a in measures if a.capacity > 0] + [0 * items])
    gram = sizes @ sizes.T
    moments = sizes @ (profit[items] / profit[items].max())
    weights = np.ones(len(sizes))
    for _ in range(_FITTING_STEPS):  # Lee and Seung's updates, which keep them positive
        weights *= moments / (gram @ weights + 1e-300)
    return np.maximum(weights @ sizes / (weights.sum() or 1.0), 1e-15)


def best_bins(
    model: BinModel,
    of_type: int,
    measures: list[Measure],
    kind: np.ndarray,
    profit: np.ndarray,
    threshold: float,
    work: float,
    is_even: bool,
) -> tuple[list[Members], float]:
    """Bins whose profits beat the threshold, and a bound on all: see `_search`."""
    index = np.flatnonzero(profit > 0)
    if not len(index):
        return [], max(threshold, 0.0)
    size = _surrogate_sizes(measures, profit, index)
    order = np.lexsort((kind[index], -profit[index] / size))
    index = index[order]
    size = size[order]
    own = profit[index]
    # Copies may differ in their duals, and are then not interchangeable.
    is_new = (np.diff(kind[index], prepend=-1) != 0) | (np.diff(own, prepend=0) != 0)
    items = _Items(index, np.cumsum(is_new), own, size, own / size)
    levels = _MAX_DEPTH + 2
    path = _Path(
        candidates=np.tile(np.arange(len(index)), (levels, 1)),
        count=np.full(levels, len(index)),
        next=np.zeros(levels, np.int64),
        sums=np.tile(model.reserved[of_type], (levels, 1)),
        profit=np.zeros(levels),
        room=np.full(levels, 1 + _TOLERANCE),
        use=np.zeros(len(model.lower)),
    )
    found = np.full((len(index), _MAX_DEPTH), -1)
    bound = _search(model, of_type, items, path, max(threshold, 0.0), work, is_even, found)
    bins = [tuple(sorted(row[row >= 0].tolist())) for row in found[found[:, 0] >= 0]]
    return bins, bound * (1 + 1e-13)
