"""The bound where the deviation is linear in x, with limits on the number of items.

`table` has the rows profit, mean, deviation, and 1 for the items that are counted. `base` holds the
first three totals for x = 0.
"""

import math

import numpy as np

from .terms import Terms, compiled, prices, worth

Totals = tuple[float, float, float, float]
"""Profit, mean, deviation and the number of items."""


@compiled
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


@compiled
def _best_at(
    a: float, b: float, table: np.ndarray, base: tuple, counts: tuple[int, int], out: np.ndarray
) -> tuple[Totals, float]:
    """The best selection at these prices, and the price of one more item. Margins go to out[0]."""
    size, positive, counted = table.shape[1], 0, 0
    for i in range(size):
        out[0, i] = table[0, i] - a * table[1, i] - b * table[2, i]
        positive += (out[0, i] > 0) & (table[3, i] > 0)
    count, toll = min(max(positive, counts[0]), counts[1]), 0.0
    if count != positive:
        for i in range(size):
            out[1, counted] = out[0, i]
            counted += table[3, i] > 0
        toll = _kth_largest(out[1, :counted], count if count < positive else count - 1)
    profit, mean, deviation, missing = 0.0, 0.0, 0.0, count
    for i in range(size):
        out[0, i] -= toll * table[3, i]
        take = out[0, i] > 0
        profit += take * table[0, i]
        mean += take * table[1, i]
        deviation += take * table[2, i]
        missing -= take & (table[3, i] > 0)
    for i in range(size if missing else 0):
        if out[0, i] == 0 and table[3, i] > 0 and missing:
            profit, mean, deviation = (
                profit + table[0, i],
                mean + table[1, i],
                deviation + table[2, i],
            )
            missing -= 1
    return (base[0] + profit, base[1] + mean, base[2] + deviation, float(count)), toll


@compiled
def _dual(capacity: float, a: float, b: float, at: Totals) -> float:
    return at[0] + a * (capacity - at[1]) - b * at[2]


@compiled
def linear_bound(
    terms: Terms,
    table: np.ndarray,
    base: tuple[float, float, float],
    counts: tuple[int, int],
    level: float,
    out: np.ndarray,
) -> tuple[float, float, float, float, float]:
    """Minimise the bound over the level by cutting planes, starting at `level`.

    Returns the bound, its level, the price of an item, and the fractional optimum's deviation and
    number of items. `out` has two rows, and the first receives each item's margin.
    """
    capacity, top = terms[0], 150.0 if terms[2] == math.inf else 37.0
    heavy = light = (-math.inf, 0.0, 0.0, 0.0)
    low, high, reach, promised = -math.inf, math.inf, 0.03, -math.inf
    bound = toll = slope = 0.0
    for attempt in range(200):
        a, b, slope = prices(terms, level)
        at, toll = _best_at(a, b, table, base, counts, out)
        bound = _dual(capacity, a, b, at)
        if at[1] + slope * at[2] > capacity:
            low, heavy = level, at
        else:
            high, light = level, at
        if bound - promised <= 2e-15 * (abs(at[0]) + a * capacity) or attempt == 199:
            break
        if low >= top or high <= -top or high - low < 1e-15 * max(abs(level), 1.0):
            break
        left = low if low > -math.inf else max(high - reach, -top)
        right = high if high < math.inf else min(low + reach, top)
        start, end, reach = left, right, 5 * reach
        for _ in range(54):
            level = (left + right) / 2
            a, b, slope = prices(terms, level)
            one, other = _dual(capacity, a, b, heavy), _dual(capacity, a, b, light)
            at, promised = heavy if one > other else light, max(one, other)
            if at[1] + slope * at[2] > capacity:
                left = level
            else:
                right = level
        if high == math.inf and right >= end - 1e-9:
            level, promised = end, -math.inf
        elif low == -math.inf and left <= start + 1e-9:
            level, promised = start, -math.inf

    over, under = heavy[1] + slope * heavy[2] - capacity, capacity - light[1] - slope * light[2]
    share = 1.0 if high == math.inf else 0.0
    if high - low < math.inf and over + under > 0:
        share = min(max(under / (over + under), 0.0), 1.0)
    deviation = light[2] + share * (heavy[2] - light[2])
    return bound, level, toll, deviation, light[3] + share * (heavy[3] - light[3])


@compiled
def greedy(terms: Terms, table: np.ndarray, order: np.ndarray, x: np.ndarray) -> None:
    """Take each item in turn if that pays. Here the third row of `table` is the variance."""
    profit = mean = variance = value = 0.0
    for i in order:
        trial = worth(
            terms, profit + table[0, i], mean + table[1, i], math.sqrt(variance + table[2, i])
        )
        if trial > value:
            profit, mean, variance = (
                profit + table[0, i],
                mean + table[1, i],
                variance + table[2, i],
            )
            value, x[i] = trial, 1.0
