"""A node's relaxation where the variance is Q = base + linear·x + xᵀKx, and S = α + βQ.

`table` has the rows profit, mean and `linear`. K is `gram`, or `factors` @ `factors`.T if `gram` is
empty. `free` marks the items that may move; the others stay as they are in x.
"""

import math

import numpy as np

from .linear import linear_bound
from .terms import Terms, compiled, prices

_MOST_ACTIVE = 300


@compiled
def _entry(gram: np.ndarray, factors: np.ndarray, i: int, j: int) -> float:
    if len(gram):
        return gram[i, j]
    total = 0.0
    for k in range(factors.shape[1]):
        total += factors[i, k] * factors[j, k]
    return total


@compiled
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


@compiled
def _costs(
    terms: Terms, soft: tuple, counts: tuple, mean: float, deviation: float, count: float
) -> tuple:
    """a, b, db/da and da/dM, then an item's price and its slope. Limits are stiff springs."""
    least, load_spring, count_spring = soft
    capacity, delta, penalty = terms
    if penalty == math.inf:
        a = load_spring * max(mean + delta * deviation - capacity, 0.0)
        b, slope, curve = a * delta, delta, load_spring * (a > 0)
    else:
        deviation = max(deviation, least)
        a, b, slope = prices(terms, min(max((mean - capacity) / deviation, -30.0), 30.0))
        curve = b / deviation
    excess = count - min(max(count, counts[0]), counts[1])
    return a, b, slope, curve, count_spring * excess, count_spring * (excess != 0)


@compiled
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


@compiled
def improve(
    terms: Terms,
    line: tuple[float, float],
    table: np.ndarray,
    gram: np.ndarray,
    factors: np.ndarray,
    base: tuple[float, float, float],
    counts: tuple[int, int],
    free: np.ndarray,
    x: np.ndarray,
    tolerance: float,
) -> bool:
    """Move x towards the optimum by Newton steps on its fractional items. False if work ran out.

    Nothing rests on its accuracy: `certify` makes a bound from any x.
    """
    size, (alpha, beta) = len(x), line
    most = min(size, _MOST_ACTIVE)
    pull, change, gradient = np.zeros(size), np.zeros(size), np.zeros(size)
    matrix, step, heft = np.zeros((most, most)), np.zeros(most), np.zeros(most)
    active = np.zeros(most, np.int64)
    _multiply(gram, factors, x, pull)
    gain = weight = 1e-150
    for i in range(size):
        gain += abs(table[0, i]) / size
        weight += (table[1, i] + math.sqrt(abs(table[2, i] + _entry(gram, factors, i, i)))) / size
    soft = (1e-6 * weight, 1e6 * gain / weight**2, 1e5 * gain)
    blocked, work, stalls = False, 0, 0

    while work < 20_000_000:
        mean, variance, count = base[1], base[2], 0.0
        for i in range(size):
            mean += table[1, i] * x[i]
            variance += (table[2, i] + pull[i]) * x[i]
            count += x[i]
        a, b, slope, curve, toll, spring = _costs(
            terms, soft, counts, mean, alpha + beta * variance, count
        )
        used, entering, steepest, promise = 0, -1, 0.0, 0.0
        for i in range(size):
            if free[i]:
                g = table[0, i] - a * table[1, i] - b * beta * (table[2, i] + 2 * pull[i]) - toll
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
            heft[p], step[p] = table[1, i] + slope * beta * (table[2, i] + 2 * pull[i]), gradient[i]
            for q in range(p + 1):
                matrix[p, q] = 2 * b * beta * _entry(gram, factors, i, active[q])
                matrix[p, q] += curve * heft[p] * heft[q] + spring
            matrix[p, p] += 1e-8 * gain
        _solve_in_place(matrix, step, used)
        work += 200 + size * (8 + used) + used**3 // 6

        limit, stopper = math.inf, -1
        for p in range(used):
            reach = ((step[p] > 0) - x[active[p]]) / step[p] if step[p] != 0 else math.inf
            if reach < limit:
                limit, stopper = reach, active[p]
        if stopper < 0:
            return True
        d_profit = d_mean = d_variance = dd_variance = d_count = 0.0
        for p in range(used):
            i = active[p]
            d_profit, d_mean = d_profit + step[p] * table[0, i], d_mean + step[p] * table[1, i]
            d_variance, d_count = (
                d_variance + step[p] * (table[2, i] + 2 * pull[i]),
                d_count + step[p],
            )
            for q in range(used):
                dd_variance += step[p] * step[q] * _entry(gram, factors, i, active[q])

        # The slope along the step falls, so a bracketed Newton search finds where it ends.
        low, high, t, first = 0.0, math.inf, min(limit, 1.0), 0.0
        for p in range(used):
            first += step[p] * gradient[active[p]]
        for _ in range(60):
            at = alpha + beta * (variance + t * (d_variance + t * dd_variance))
            a, b, slope, curve, toll, spring = _costs(
                terms, soft, counts, mean + t * d_mean, at, count + t * d_count
            )
            d_deviation = beta * (d_variance + 2 * t * dd_variance)
            rise = d_profit - a * d_mean - b * d_deviation - toll * d_count
            if abs(rise) <= 1e-3 * first or (rise > 0 and t >= limit):
                break
            low, high = (t, high) if rise > 0 else (low, t)
            bend = curve * (d_mean + slope * d_deviation) ** 2 + 2 * b * beta * dd_variance
            t = min(t + rise / (bend + spring * d_count**2 + 1e-300), limit)
            if not low < t < high:
                t = (low + min(high, limit)) / 2
        blocked = t >= limit
        stalls = stalls + 1 if t * first <= 1e-15 * gain and not (blocked and limit > 0) else 0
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
    terms: Terms,
    line: tuple[float, float],
    table: np.ndarray,
    gram: np.ndarray,
    factors: np.ndarray,
    base: tuple[float, float, float],
    counts: tuple[int, int],
    free: np.ndarray,
    x: np.ndarray,
    level: float,
    margin: np.ndarray,
) -> tuple[float, float, float]:
    """The bound from the tangent to xᵀKx at x, its level, and Q at x. Fills the free `margin`s."""
    size, (alpha, beta) = len(x), line
    pull, used = np.zeros(size), 0
    _multiply(gram, factors, x, pull)
    for i in range(size):
        used += free[i]
    linear, out = np.zeros((4, used)), np.zeros((2, used))
    (profit, mean, tangent), variance, used, taken = base, base[2], 0, 0
    for i in range(size):
        variance += (table[2, i] + pull[i]) * x[i]
        tangent -= pull[i] * x[i]
        if free[i]:
            linear[0, used], linear[1, used], linear[3, used] = table[0, i], table[1, i], 1.0
            linear[2, used], used = beta * (table[2, i] + 2 * pull[i]), used + 1
        elif x[i]:
            profit, mean, taken = profit + table[0, i], mean + table[1, i], taken + 1
            tangent += table[2, i] + 2 * pull[i]
    fewest, most = max(counts[0] - taken, 0), min(counts[1] - taken, used)
    if fewest > most:
        return -math.inf, level, variance
    start = (profit, mean, alpha + beta * tangent)
    bound, level, _, _, _ = linear_bound(terms, linear, start, (fewest, most), level, out)
    used = 0
    for i in range(size):
        margin[i] = out[0, used] if free[i] else 0.0
        used += free[i]
    return bound, level, variance
