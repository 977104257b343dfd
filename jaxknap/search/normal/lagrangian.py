"""The Lagrangian bound where the deviation is linear in x, with limits on the number of items.

For multipliers (a, b) at any level, and any price τ of a counted item, let item i have the reduced
cost rᵢ = vᵢ − a·μᵢ − b·sᵢ − τ·countedᵢ. Then every selection with allowed counts is worth at most

    P₀ + a·(capacity − M₀) − b·S₀ + τ·(most if τ > 0, else fewest) + Σ max(0, rᵢ),

where P₀, M₀ and S₀ are the `base` totals at x = 0. This is the tangent plane of `objective.py`,
maximised item by item. Its least value over the multipliers is Dantzig's fractional bound.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import compiled, subroutine, summing
from .objective import (
    BOUND_ROUNDING,
    COUNTED,
    DEVIATION,
    MEAN,
    PROFIT,
    Objective,
    Totals,
    multipliers_at,
)
from .region import Counts

_MOST_TRIALS = 200
REDUCED_COST, _SCRATCH = range(2)
"""The rows of the array that `lagrangian_bound` works in."""


class Lagrangian(NamedTuple):
    """What `lagrangian_bound` returns."""

    bound: float
    level: float
    count_price: float
    deviation: float
    """That of the fractional optimum."""
    count: float  # type: ignore[assignment]
    """Likewise."""


@subroutine
def _kth_largest(values: np.ndarray, k: int) -> float:
    """Hoare's selection, counting from 0. Reorders `values`."""
    left, right = 0, len(values) - 1
    while left < right:
        pivot, i, j = values[(left + right) // 2], left, right
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if k <= j:
            right = j
        elif k >= i:
            left = i
        else:
            break
    return values[k]


@summing
def _totals_taken(table: np.ndarray, reduced_cost: np.ndarray) -> Totals:
    """Of the items whose reduced cost is positive."""
    profit = mean = deviation = count = 0.0
    for i in range(len(reduced_cost)):
        take = 1.0 if reduced_cost[i] > 0 else 0.0
        profit += take * table[PROFIT, i]
        mean += take * table[MEAN, i]
        deviation += take * table[DEVIATION, i]
        count += take * table[COUNTED, i]
    return Totals(profit, mean, deviation, count)


@compiled
def best_response(
    a: float, b: float, table: np.ndarray, base: Totals, counts: Counts, out: np.ndarray
) -> tuple[Totals, float]:
    """The totals of the best selection at these multipliers, and the price of a counted item."""
    size, counted = table.shape[1], 0
    for i in range(size):
        out[REDUCED_COST, i] = table[PROFIT, i] - a * table[MEAN, i] - b * table[DEVIATION, i]
    profit, mean, deviation, positive = _totals_taken(table, out[REDUCED_COST])
    count, count_price = min(max(int(positive), counts.fewest), counts.most), 0.0
    if count != positive:
        for i in range(size):
            out[_SCRATCH, counted] = out[REDUCED_COST, i]
            counted += table[COUNTED, i] > 0
        rank = count if count < positive else count - 1
        count_price = _kth_largest(out[_SCRATCH, :counted], rank)
        for i in range(size):
            out[REDUCED_COST, i] -= count_price * table[COUNTED, i]
        profit, mean, deviation, positive = _totals_taken(table, out[REDUCED_COST])
    missing = count - int(positive)
    for i in range(size if missing else 0):  # ties make up the count
        if out[REDUCED_COST, i] == 0 and table[COUNTED, i] > 0 and missing:
            profit += table[PROFIT, i]
            mean += table[MEAN, i]
            deviation += table[DEVIATION, i]
            missing -= 1
    totals = Totals(base.profit + profit, base.mean + mean, base.variance + deviation, float(count))
    return totals, count_price


@subroutine
def _tangent(capacity: float, a: float, b: float, at: Totals) -> float:
    return at.profit + a * (capacity - at.mean) - b * at.variance


@summing
def _rounding(
    objective: Objective, level: float, table: np.ndarray, base: Totals, out: np.ndarray
) -> float:
    """What the bound at this level may have lost, as the terms of its best response cancelled."""
    a, b, _ = multipliers_at(objective, level)
    size = abs(base.profit) + a * (objective.capacity + base.mean) + b * abs(base.variance)
    for i in range(table.shape[1]):
        own = abs(table[PROFIT, i]) + a * table[MEAN, i] + b * abs(table[DEVIATION, i])
        size += own * (out[REDUCED_COST, i] >= 0)
    return BOUND_ROUNDING * size


@compiled
def lagrangian_bound(
    objective: Objective,
    table: np.ndarray,
    base: Totals,
    counts: Counts,
    level: float,
    out: np.ndarray,
) -> tuple[float, float, float, float, float]:
    """Minimise the bound over the level by Kelley's cutting planes, starting at `level`.

    Returns the fields of a `Lagrangian`. `out` has two rows, and receives the reduced costs. The
    bound is that of the last level tried, so it holds however the minimisation goes.
    """
    capacity, top = objective.capacity, 150.0 if objective.is_chance else 37.0
    # The best responses at the bracket's ends: one overloads, and one does not.
    heavy = light = Totals(-math.inf, 0.0, 0.0, 0.0)
    low, high, stride, promised = -math.inf, math.inf, 0.03, -math.inf
    bound = count_price = slope = 0.0
    for trial in range(_MOST_TRIALS):
        a, b, slope = multipliers_at(objective, level)
        at, count_price = best_response(a, b, table, base, counts, out)
        bound = _tangent(capacity, a, b, at)
        if at.mean + slope * at.variance > capacity:
            low, heavy = level, at
        else:
            high, light = level, at
        if bound - promised <= 2e-15 * (abs(at.profit) + a * capacity) or trial == _MOST_TRIALS - 1:
            break
        if low >= top or high <= -top or high - low < 1e-15 * max(abs(level), 1.0):
            break
        # The next level is the best for those two selections alone, found by bisection.
        left = low if low > -math.inf else max(high - stride, -top)
        right = high if high < math.inf else min(low + stride, top)
        start, end, stride = left, right, 5 * stride
        for _ in range(54):
            level = (left + right) / 2
            a, b, slope = multipliers_at(objective, level)
            one, other = _tangent(capacity, a, b, heavy), _tangent(capacity, a, b, light)
            at, promised = heavy if one > other else light, max(one, other)
            if at.mean + slope * at.variance > capacity:
                left = level
            else:
                right = level
        if high == math.inf and right >= end - 1e-9:
            level, promised = end, -math.inf
        elif low == -math.inf and left <= start + 1e-9:
            level, promised = start, -math.inf

    bound += _rounding(objective, level, table, base, out)

    # The fractional optimum is the mix of the two that meets the capacity.
    over = heavy.mean + slope * heavy.variance - capacity
    under = capacity - light.mean - slope * light.variance
    share = 1.0 if high == math.inf else 0.0
    if high - low < math.inf and over + under > 0:
        share = min(max(under / (over + under), 0.0), 1.0)
    deviation = light.variance + share * (heavy.variance - light.variance)
    return bound, level, count_price, deviation, light.count + share * (heavy.count - light.count)
