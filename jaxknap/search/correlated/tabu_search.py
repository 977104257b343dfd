"""Tabu search over single flips and swaps, for good selections of correlated items."""

import math

import numpy as np

from ..compiled import compiled, subroutine
from ..normal.objective import MEAN, PROFIT, VARIANCE, Objective, Totals, multipliers_at, value_at


@subroutine
def _score(
    objective: Objective, profit: float, mean: float, variance: float, spring: float
) -> float:
    """The value, with a steep slope in place of a constraint."""
    deviation = math.sqrt(max(variance, 0.0))
    if objective.is_chance:
        return profit - spring * max(
            mean + objective.safety_factor * deviation - objective.capacity, 0.0
        )
    return value_at(objective, profit, mean, deviation)


@compiled
def tabu_search(
    objective: Objective,
    table: np.ndarray,
    gram: np.ndarray,
    base: Totals,
    level: float,
    moves: int,
    x: np.ndarray,
) -> float:
    """Walk from the 0/1 selection `x`, and leave in it the best one met. Returns its value.

    `sign` is what a flip does to each item, `pull` is Kx, `added` is the variance that each flip
    adds, and a flipped item is `barred` from flipping back for a few moves.
    """
    size, (profit, mean, variance, _) = len(x), base
    sign, pull, barred = np.zeros(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        sign[i] = 1 - 2 * x[i]
        for j in range(size):
            pull[j] += x[i] * gram[i, j]
    for i in range(size):
        profit, mean = profit + x[i] * table[PROFIT, i], mean + x[i] * table[MEAN, i]
        variance += x[i] * (table[VARIANCE, i] + pull[i])
    a, b, _ = multipliers_at(objective, level)
    best, added = value_at(objective, profit, mean, math.sqrt(max(variance, 0.0))), np.zeros(size)

    for move in range(moves):
        for i in range(size):
            added[i] = sign[i] * (table[VARIANCE, i] + 2 * pull[i]) + gram[i, i]
        top, first, second, totals = -math.inf, -1, -1, (profit, mean, variance)
        for i in range(size):
            if barred[i] > move:
                continue
            for j in range(size if sign[i] < 0 else 0, -1, -1):
                p, m = profit + sign[i] * table[PROFIT, i], mean + sign[i] * table[MEAN, i]
                v = variance + added[i]
                if j:  # swap item i for item j − 1
                    if sign[j - 1] < 0 or barred[j - 1] > move:
                        continue
                    p, m = p + table[PROFIT, j - 1], m + table[MEAN, j - 1]
                    v += added[j - 1] - 2 * gram[i, j - 1]
                if p + a * (objective.capacity - m) - b * math.sqrt(max(v, 0.0)) > top:
                    score = _score(objective, p, m, v, 3 * a)
                    if score > top:
                        top, first, second, totals = score, i, j - 1, (p, m, v)
        if first < 0:
            break
        for i in (first, second):
            if i >= 0:
                for j in range(size):
                    pull[j] += sign[i] * gram[i, j]
                sign[i], barred[i] = -sign[i], move + 3 + (7 * move + i) % 5
        profit, mean, variance = totals
        value = value_at(objective, profit, mean, math.sqrt(max(variance, 0.0)))
        if value > best:
            best = value
            for i in range(size):
                x[i] = sign[i] < 0
    return best
