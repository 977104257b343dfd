"""All selections of a few items, at some nanoseconds each: the floor under every other method.

The totals of the smallest items' subsets are tabulated, and each subset of the rest is added to the
whole table. A penalty's exact value is computed only where two of its tangent planes, which bound
it from above, both beat the best so far: the plane of that best, and the one last computed.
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


def enumerate_all(items: NormalItems, index: np.ndarray, taken: np.ndarray, search: Search) -> None:
    """Close the search, given that some optimum adds only items at `index` to the
    weightless `taken`."""
    index = index[np.argsort(items.mean[index] + np.sqrt(items.variance[index]))]
    factors, low = items.factors[index], min(len(index), _TABULATED)
    covariance = np.diag(items.diagonal[index]) + factors @ factors.T
    profit, mean = items.profit[index], items.mean[index]
    bits = 1.0 * (np.arange(2**low)[:, None] >> np.arange(low) & 1)
    variance = ((bits @ covariance[:low, :low]) * bits).sum(axis=1)
    base = float(items.profit @ taken)
    table = np.stack([base + bits @ profit[:low], bits @ mean[:low], variance])
    subsets, best, count = (
        _Subsets(profit, mean, covariance, table),
        search.value,
        2 ** (len(index) - low),
    )
    for first in range(0, count, _SLICE):
        search.nodes += search.nodes_allowed(1)
        best, subset = _best_of(
            items.objective, subsets, low, first, min(first + _SLICE, count), best
        )
        if subset >= 0:
            x = taken.copy()
            x[index] = subset >> np.arange(len(index)) & 1
            search.offer(x)
    search.bounds += 1
    search.known_bound = min(search.known_bound, best + FINEST_GAP / 2 * abs(best))


@compiled
def _best_of(
    objective: Objective, subsets: _Subsets, low: int, first: int, end: int, best: float
) -> tuple[float, int]:
    """The best value and its subset, or −1 if none beats `best`, for these subsets of the rest."""
    table, covariance, size = subsets.table, subsets.covariance, len(subsets.profit)
    cross, found = np.zeros(table.shape[1]), -1
    best_a = best_b = last_a = last_b = 0.0
    for high in range(first, end):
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
        floor = best + FINEST_GAP / 2 * abs(best)
        for k in range(len(cross)):
            total, spare = profit + table[PROFIT, k], objective.capacity - (mean + table[MEAN, k])
            if total <= floor:
                continue
            deviation = math.sqrt(max(cross[k] + table[VARIANCE, k], 0.0))
            if objective.is_chance:
                value = total if objective.safety_factor * deviation <= spare else -math.inf
            else:
                one, other = (
                    best_a * spare - best_b * deviation,
                    last_a * spare - last_b * deviation,
                )
                if total + min(one, other) <= floor:
                    continue
                level = min(max(-spare / max(deviation, 1e-200), -38.0), 38.0)
                last_a, last_b, _ = multipliers_at(objective, level)
                if total + last_a * spare - last_b * deviation <= floor:
                    continue
                value = value_at(objective, total, mean + table[MEAN, k], deviation)
            if value > best:
                best, found, best_a, best_b = value, high << low | k, last_a, last_b
                floor = best + FINEST_GAP / 2 * abs(best)
    return best, found
