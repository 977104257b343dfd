"""All selections of a few items, at some nanoseconds each: the floor under every other method.

The totals of the smallest items' subsets are tabulated, and each subset of the rest is added to the
whole table. A penalty's exact value is computed only where two of its tangent planes, which bound
it from above, both beat the best so far: the plane of that best, and the one last computed.

The variances here are a little too low (see `items.py`), so a selection can look better than it is.
If a slice's best does, every selection of that slice that looks worth finding is offered in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import compiled
from ..gap import FINEST_GAP
from ..tree import Search
from .items import NormalItems
from .objective import MEAN, PROFIT, VARIANCE, Objective, multipliers_at, value_at

MOST_ITEMS = 25
_TABULATED, _SLICE = 11, 512


class _Subsets(NamedTuple):
    profit: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    table: np.ndarray
    """The totals of each subset of the first items, whose bits are its column's number."""
    tabulated: int
    """How many items those are."""


def enumerate_all(items: NormalItems, index: np.ndarray, taken: np.ndarray, search: Search) -> None:
    """Close the search. Some optimum adds only items at `index` to the weightless `taken`."""
    index = index[np.argsort(items.mean[index] + np.sqrt(items.variance[index]))]
    factors, low = items.factors[index], min(len(index), _TABULATED)
    covariance = np.diag(items.diagonal[index]) + factors @ factors.T
    profit, mean = items.profit[index], items.mean[index]
    bits = 1.0 * (np.arange(2**low)[:, None] >> np.arange(low) & 1)
    variance = ((bits @ covariance[:low, :low]) * bits).sum(axis=1)
    base = float(items.profit @ taken)
    table = np.stack([base + bits @ profit[:low], bits @ mean[:low], variance])
    subsets, count = _Subsets(profit, mean, covariance, table, low), 2 ** len(index)

    def offer(subset: int) -> None:
        x = taken.copy()
        x[index] = subset >> np.arange(len(index)) & 1
        search.offer(x)

    bound = -math.inf
    for first in range(0, count, _SLICE << low):
        search.nodes += search.nodes_allowed(1)
        end = min(first + (_SLICE << low), count)
        best, subset = _best_of(items.objective, subsets, first, end, search.value, False)
        if subset >= 0:
            offer(subset)
        if best <= search.cutoff:
            bound = max(bound, min(best + FINEST_GAP / 2 * abs(best), search.cutoff))
            continue
        while (
            subset := _best_of(items.objective, subsets, first, end, search.cutoff, True)[1]
        ) >= 0:
            offer(subset)
            search.tick()
            first = subset + 1
        bound = search.cutoff
    search.bounds += 1
    search.known_bound = min(search.known_bound, bound)


@compiled
def _best_of(
    objective: Objective, subsets: _Subsets, first: int, end: int, best: float, hasty: bool
) -> tuple[float, int]:
    """From `first` up to `end`: the best value and its subset, or −1 if none beats `best`.

    Gains of a sliver of the value are passed over. A `hasty` call passes over none, and returns the
    first subset that beats `best`.
    """
    table, covariance, size = subsets.table, subsets.covariance, len(subsets.profit)
    cross, found, low = np.zeros(table.shape[1]), -1, subsets.tabulated
    best_a = best_b = last_a = last_b = 0.0
    for high in range(first >> low, end >> low):
        profit = mean = variance = 0.0
        for i in range(low, size):
            if high >> (i - low) & 1:
                profit, mean = profit + subsets.profit[i], mean + subsets.mean[i]
                for j in range(low, size):
                    variance += covariance[i, j] * (high >> (j - low) & 1)
        cross[0] = variance
        for j in range(low):
            pull = 0.0
            for i in range(low, size):
                pull += 2 * covariance[i, j] * (high >> (i - low) & 1)
            for k in range(1 << j):
                cross[(1 << j) + k] = cross[k] + pull
        floor = best if hasty else best + FINEST_GAP / 2 * abs(best)
        for k in range(max(first - (high << low), 0), len(cross)):
            total, spare = profit + table[PROFIT, k], objective.capacity - (mean + table[MEAN, k])
            if total <= floor:
                continue
            deviation = math.sqrt(max(cross[k] + table[VARIANCE, k], 0.0))
            if objective.is_chance:
                value = total if objective.safety_factor * deviation <= spare else -math.inf
            else:
                one = best_a * spare - best_b * deviation
                other = last_a * spare - last_b * deviation
                if total + min(one, other) <= floor:
                    continue
                level = min(max(-spare / max(deviation, 1e-200), -38.0), 38.0)
                last_a, last_b, _ = multipliers_at(objective, level)
                if total + last_a * spare - last_b * deviation <= floor:
                    continue
                value = value_at(objective, total, mean + table[MEAN, k], deviation)
            if value > best and hasty:
                return value, high << low | k
            if value > best:
                best, found, best_a, best_b = value, high << low | k, last_a, last_b
                floor = best + FINEST_GAP / 2 * abs(best)
    return best, found
