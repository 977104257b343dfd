"""A node's convex relaxation, where the variance is Q = base + linear·x + xᵀKx, and S = α + βQ.

K is positive semidefinite, so at any x₀, xᵀKx ≥ 2x₀ᵀKx − x₀ᵀKx₀. That tangent makes the deviation
linear, and `normal/lagrangian.py` gives a bound. `improve` only seeks the x₀ that makes it least.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import compiled, subroutine
from ..normal.lagrangian import REDUCED_COST, lagrangian_bound
from ..normal.objective import (
    BOUND_ROUNDING,
    COUNTED,
    DEVIATION,
    MEAN,
    PROFIT,
    VARIANCE,
    Objective,
    Totals,
    multipliers_at,
)
from ..normal.region import Counts, Secant

_MOST_ACTIVE, _MOST_WORK = 300, 20_000_000
FACTORS_PER_PASS = 16
"""Tuning: so many factors cost a step as much again as all else does."""


class Quadratic(NamedTuple):
    """The relaxation of one node."""

    objective: Objective
    secant: Secant
    table: np.ndarray
    """The item table. Its VARIANCE row is the linear part."""
    gram: np.ndarray
    """K, or an empty matrix if K = `factors` @ `factors`.T."""
    factors: np.ndarray
    base: Totals
    counts: Counts
    free: np.ndarray
    """Marks the items that may move. The others stay as they are in x."""


class _Springs(NamedTuple):
    """Stiff penalties that stand in for the capacity and the counts while x is sought."""

    least_deviation: float
    load: float
    count: float  # type: ignore[assignment]


class _Costs(NamedTuple):
    """The marginal costs at a point, and how fast they rise."""

    mean_price: float
    deviation_price: float
    slope: float
    load_curvature: float
    count_price: float
    count_curvature: float


@subroutine
def _entry(gram: np.ndarray, factors: np.ndarray, i: int, j: int) -> float:
    if len(gram):
        return gram[i, j]
    total = 0.0
    for k in range(factors.shape[1]):
        total += factors[i, k] * factors[j, k]
    return total


@subroutine
def _multiply(gram: np.ndarray, factors: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out += Kx."""
    for i in range(len(gram)):
        if x[i] != 0:
            for j in range(len(x)):
                out[j] += x[i] * gram[i, j]
    for k in range(0 if len(gram) else factors.shape[1]):
        total = 0.0
        for i in range(len(x)):
            total += x[i] * factors[i, k]
        for i in range(len(x)):
            out[i] += total * factors[i, k]


@subroutine
def _costs(
    objective: Objective,
    springs: _Springs,
    counts: Counts,
    mean: float,
    deviation: float,
    count: float,
) -> _Costs:
    if objective.is_chance:
        slope = objective.safety_factor
        a = springs.load * max(mean + slope * deviation - objective.capacity, 0.0)
        b, curvature = a * slope, springs.load * (a > 0)
    else:
        deviation = max(deviation, springs.least_deviation)
        level = min(max((mean - objective.capacity) / deviation, -30.0), 30.0)
        a, b, slope = multipliers_at(objective, level)
        curvature = b / deviation
    excess = count - min(max(count, counts.fewest), counts.most)
    return _Costs(a, b, slope, curvature, springs.count * excess, springs.count * (excess != 0))


@subroutine
def _solve_in_place(matrix: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Cholesky's method on the lower triangle, with pivots kept above rounding."""
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = (
                total * matrix[j, j] if j < i else 1 / math.sqrt(max(total, 1e-13 * matrix[i, i]))
            )
        for k in range(i):
            vector[i] -= matrix[i, k] * vector[k]
        vector[i] *= matrix[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] *= matrix[i, i]
        for k in range(i):
            vector[k] -= matrix[i, k] * vector[i]


@subroutine
def _step_length(
    node: Quadratic,
    springs: _Springs,
    at: Totals,
    change: Totals,
    curvature: float,
    first_rise: float,
    limit: float,
) -> float:
    """Where the value stops rising along a step, by a bracketed Newton search up to `limit`.

    The totals move from `at` by t·`change`, and the variance by t²·`curvature` more.
    """
    (alpha, beta), low, high, t = node.secant, 0.0, math.inf, min(limit, 1.0)
    for _ in range(60):
        deviation = alpha + beta * (at.variance + t * (change.variance + t * curvature))
        mean, count = at.mean + t * change.mean, at.count + t * change.count
        costs = _costs(node.objective, springs, node.counts, mean, deviation, count)
        d_deviation = beta * (change.variance + 2 * t * curvature)
        rise = change.profit - costs.mean_price * change.mean - costs.deviation_price * d_deviation
        rise -= costs.count_price * change.count
        if abs(rise) <= 1e-3 * first_rise or (rise > 0 and t >= limit):
            break
        low, high = (t, high) if rise > 0 else (low, t)
        bend = costs.load_curvature * (change.mean + costs.slope * d_deviation) ** 2
        bend += 2 * costs.deviation_price * beta * curvature
        t = min(t + rise / (bend + costs.count_curvature * change.count**2 + 1e-300), limit)
        if not low < t < high:
            t = (low + min(high, limit)) / 2
    return t


@compiled
def improve(node: Quadratic, x: np.ndarray, tolerance: float) -> bool:
    """Move x towards the optimum by an active-set Newton method. False if work ran out.

    Nothing rests on its accuracy: `certify` makes a bound from any x.
    """
    table, gram, factors, (alpha, beta) = node.table, node.gram, node.factors, node.secant
    size, most = len(x), min(len(x), _MOST_ACTIVE)
    pull, change, gradient = np.zeros(size), np.zeros(size), np.zeros(size)  # pull is Kx
    matrix, step, load = np.zeros((most, most)), np.zeros(most), np.zeros(most)
    active = np.zeros(most, np.int64)
    _multiply(gram, factors, x, pull)
    gain = weight = 1e-150  # an item's typical profit and size
    for i in range(size):
        own_variance = abs(table[VARIANCE, i] + _entry(gram, factors, i, i))
        gain += abs(table[PROFIT, i]) / size
        weight += (table[MEAN, i] + math.sqrt(own_variance)) / size
    springs = _Springs(1e-6 * weight, 1e6 * gain / weight**2, 1e5 * gain)
    blocked, work, stalls = False, 0, 0

    while work < _MOST_WORK:
        mean, variance, count = node.base.mean, node.base.variance, 0.0
        for i in range(size):
            mean += table[MEAN, i] * x[i]
            variance += (table[VARIANCE, i] + pull[i]) * x[i]
            count += x[i]
        costs = _costs(node.objective, springs, node.counts, mean, alpha + beta * variance, count)
        a, b = costs.mean_price, costs.deviation_price

        # The active items are the fractional ones, and the one at a limit that gains most.
        used, entering, steepest, promise = 0, -1, 0.0, 0.0
        for i in range(size):
            if node.free[i]:
                g = table[PROFIT, i] - a * table[MEAN, i]
                g = g - b * beta * (table[VARIANCE, i] + 2 * pull[i]) - costs.count_price
                gradient[i], room = g, g * (1 - x[i]) if g > 0 else -g * x[i]
                promise += room
                if 0 < x[i] < 1 and used < most - (most < size):
                    active[used], used = i, used + 1
                elif room > steepest:
                    entering, steepest = i, room
        if promise <= tolerance or stalls > 3:
            return True
        if entering >= 0 and (not blocked or used == 0):
            active[used], used = entering, used + 1

        for p in range(used):
            i = active[p]
            load[p] = table[MEAN, i] + costs.slope * beta * (table[VARIANCE, i] + 2 * pull[i])
            step[p] = gradient[i]
            for q in range(p + 1):
                matrix[p, q] = 2 * b * beta * _entry(gram, factors, i, active[q])
                matrix[p, q] += costs.load_curvature * load[p] * load[q] + costs.count_curvature
            matrix[p, p] += 1e-8 * gain
        _solve_in_place(matrix, step, used)
        work += 200 + size * (8 + used) + used**3 // 6
        work += (size + used**2) * (factors.shape[1] // FACTORS_PER_PASS) * 8

        limit, stopper = math.inf, -1
        d_profit = d_mean = d_variance = d_count = curvature = first_rise = 0.0
        for p in range(used):
            i = active[p]
            length = ((step[p] > 0) - x[i]) / step[p] if step[p] != 0 else math.inf
            if length < limit:
                limit, stopper = length, i
            d_profit += step[p] * table[PROFIT, i]
            d_mean += step[p] * table[MEAN, i]
            d_variance += step[p] * (table[VARIANCE, i] + 2 * pull[i])
            d_count += step[p]
            first_rise += step[p] * gradient[i]
            for q in range(used):
                curvature += step[p] * step[q] * _entry(gram, factors, i, active[q])
        if stopper < 0:
            return True
        at = Totals(0.0, mean, variance, count)
        along = Totals(d_profit, d_mean, d_variance, d_count)
        t = _step_length(node, springs, at, along, curvature, first_rise, limit)

        blocked = t >= limit
        stalled = t * first_rise <= 1e-15 * gain and not (blocked and limit > 0)
        stalls = stalls + 1 if stalled else 0
        for p in range(used):
            i = active[p]
            moved = min(max(x[i] + t * step[p], 0.0), 1.0)
            moved = 1.0 * (step[p] > 0) if blocked and i == stopper else moved
            change[i], x[i] = moved - x[i], moved
        _multiply(gram, factors, change, pull)
        for p in range(used):
            change[active[p]] = 0
    return False


@compiled
def certify(
    node: Quadratic, x: np.ndarray, level: float, reduced_cost: np.ndarray
) -> tuple[float, float, float]:
    """The bound from the tangent at x, its level, and Q at x. Fills the free `reduced_cost`s."""
    size, table, free, (alpha, beta) = len(x), node.table, node.free, node.secant
    pull, used = np.zeros(size), 0
    _multiply(node.gram, node.factors, x, pull)
    for i in range(size):
        used += free[i]
    linear, out = np.zeros((4, used)), np.zeros((2, used))
    profit, mean, tangent, _ = node.base
    variance, spread, used, taken = tangent, 0.0, 0, 0
    for i in range(size):
        spread += x[i] * math.sqrt(max(_entry(node.gram, node.factors, i, i), 0.0))
        variance += (table[VARIANCE, i] + pull[i]) * x[i]
        tangent -= pull[i] * x[i]
        if free[i]:
            linear[PROFIT, used], linear[MEAN, used] = table[PROFIT, i], table[MEAN, i]
            linear[DEVIATION, used] = beta * (table[VARIANCE, i] + 2 * pull[i])
            linear[COUNTED, used], used = 1.0, used + 1
        elif x[i]:
            profit, mean, taken = profit + table[PROFIT, i], mean + table[MEAN, i], taken + 1
            tangent += table[VARIANCE, i] + 2 * pull[i]
    counts = Counts(max(node.counts.fewest - taken, 0), min(node.counts.most - taken, used))
    if counts.fewest > counts.most:
        return -math.inf, level, variance
    tangent -= BOUND_ROUNDING * spread**2  # where items hedge each other, Kx is rounding alone
    base = Totals(profit, mean, alpha + beta * tangent, 0.0)
    bound, level, _, _, _ = lagrangian_bound(node.objective, linear, base, counts, level, out)
    used = 0
    for i in range(size):
        reduced_cost[i] = out[REDUCED_COST, used] if free[i] else 0.0
        used += free[i]
    return bound, level, variance
