"""Rechecks the small search's selections from the problem's numbers, as `Search.offer` would."""

import math

import numpy as np

from ...core.arrays import ORDINARY
from ..compiled import compiled
from ..gap import SUM_ROUNDING
from ..linear.side_constraints import TAKEN
from ..normal.objective import member_of, value_at
from .small_search import Batch

_ROUNDING = 1e-12
"""How much a value may change, relative to its terms, if they are added in another order."""


@compiled
def recheck_each(
    batch: Batch, done: np.ndarray, x: np.ndarray, results: np.ndarray, totals: np.ndarray
) -> None:
    """Write each member's value and bound into `totals`, with the profit of the items fixed to 1.

    The capacities of `batch` include all of their allowance. A member that fails is left unsolved:
    it gets an empty selection, a value of −inf and a bound of inf.
    """
    for k in range(len(x)):
        objective = member_of(batch.objectives, k)
        profit = magnitude = mean = variance = heaviest = forced = forced_magnitude = 0.0
        takes_barred = False
        for i in range(x.shape[1]):
            heaviest = max(heaviest, batch.mean[k, i], batch.std[k, i])
            if x[k, i]:
                profit += batch.profit[k, i]
                magnitude += abs(batch.profit[k, i])
                mean += batch.mean[k, i]
                variance += batch.std[k, i] ** 2
                # An item that probability 1 bars has no profit here, and is never fixed to 1.
                is_worthless = batch.profit[k, i] == 0 and batch.fixed[k, i] != TAKEN
                takes_barred = takes_barred or (is_worthless and batch.std[k, i] > 0)
            if batch.fixed[k, i] == TAKEN:
                forced += batch.profit[k, i]
                forced_magnitude += abs(batch.profit[k, i])
        value = results[k].value
        bound = results[k].bound if done[k] else math.inf
        bound = bound + forced + SUM_ROUNDING * forced_magnitude * (bound > value)
        value = value + forced

        std = math.sqrt(variance)
        error = abs(value_at(objective, profit, mean, std) - value)
        is_right = error <= _ROUNDING * (magnitude + objective.penalty * (mean + std))
        is_right = is_right and not takes_barred
        # The search squares the weights as they are, and only the general search rescales them.
        is_tiny = 0 < heaviest <= 1 / ORDINARY or 0 < objective.capacity <= 1 / ORDINARY
        is_ordinary = heaviest < ORDINARY and not is_tiny
        if not is_ordinary or (done[k] and value > -math.inf and not is_right):
            value = -math.inf
            bound = math.inf
            for i in range(x.shape[1]):
                x[k, i] = 0
        totals[0, k] = value
        totals[1, k] = bound
