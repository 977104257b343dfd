"""A handful of normal items: all selections at once, in NumPy, so that nothing is compiled.

Each selection gets a ceiling on its value. They are offered from the highest down, until the
ceiling is not worth finding.
"""

import functools
import math

import numpy as np

from ..tree import HANDFUL, Search
from .items import NormalItems
from .objective import BOUND_ROUNDING, plain_value_at

MOST_ITEMS = HANDFUL


@functools.cache
def _selections(size: int) -> np.ndarray:
    """A row for each, with the shortest first, so that a tie takes no item in vain."""
    rows = np.arange(2**size)[:, None] >> np.arange(size) & 1
    return 1.0 * rows[np.argsort(rows.sum(axis=1), kind="stable")]


def run(items: NormalItems, search: Search) -> None:
    selections = _selections(len(items.profit))
    profit, mean, deviation = _flattering_totals(items, selections)
    is_chance, capacity, safety_factor, penalty = items.objective
    # By Jensen's inequality, a penalty is at least that on the mean load.
    ceilings = profit - penalty * np.maximum(mean - capacity, 0)
    fits = mean + safety_factor * deviation <= capacity if is_chance else True
    ceilings = np.where(fits & _may_hold(items, selections), ceilings, -np.inf)
    order = np.argsort(-ceilings, kind="stable")
    search.offer(selections[order[0]])
    search.nodes += search.nodes_allowed(1)
    search.bounds += 1
    totals = np.stack([profit, mean, deviation], axis=1)
    for k in order[1:]:
        if search.prunes(float(ceilings[k])):
            break
        if not search.prunes(plain_value_at(items.objective, *totals[k].tolist())):
            search.offer(selections[k])
    search.narrow(-math.inf)


def _flattering_totals(items: NormalItems, selections: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each selection's profit, mean and deviation, moved so that their rounding only flatters."""
    profit = selections @ (items.profit + BOUND_ROUNDING * np.abs(items.profit))
    variance = selections @ items.diagonal + np.square(selections @ items.factors).sum(axis=1)
    less = 1 - BOUND_ROUNDING
    return profit, less * (selections @ items.mean), less * np.sqrt(np.maximum(variance, 0))


def _may_hold(items: NormalItems, selections: np.ndarray) -> np.ndarray:
    """Marks the selections that no side constraint and no barred item rules out."""
    possible = selections @ ~items.allowed == 0
    if (sides := items.instance.sides) is not None:
        matrix = np.zeros((len(sides.whole), len(items.profit)))
        np.add.at(matrix, (sides.matrix.rows, sides.matrix.columns), sides.matrix.values)
        use = selections @ matrix.T
        possible &= ((sides.limits.lower <= use) & (use <= sides.limits.upper)).all(axis=1)
    return possible
