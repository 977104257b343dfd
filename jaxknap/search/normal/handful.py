"""A handful of normal items: all selections at once, in NumPy, so that nothing is compiled.

Each selection gets a ceiling on its value. They are offered from the highest down, until the
ceiling is not worth finding.
"""

import functools

import numpy as np

from ..tree import HANDFUL, Search
from .items import NormalItems
from .objective import BOUND_ROUNDING

MOST_ITEMS = HANDFUL


@functools.cache
def _selections(size: int) -> np.ndarray:
    """A row for each, with the shortest first, so that a tie takes no item in vain."""
    rows = np.arange(2**size)[:, None] >> np.arange(size) & 1
    return 1.0 * rows[np.argsort(rows.sum(axis=1), kind="stable")]


def run(items: NormalItems, search: Search) -> None:
    search.nodes += search.nodes_allowed(1)
    search.bounds += 1
    selections = _selections(len(items.profit))
    ceilings = _ceilings(items, selections)
    for k in np.argsort(-ceilings, kind="stable"):
        if search.prunes(float(ceilings[k])):
            break
        search.offer(selections[k])
    search.close()


def _ceilings(items: NormalItems, selections: np.ndarray) -> np.ndarray:
    """−inf for what cannot be feasible. By Jensen, a penalty is at least that on the mean load."""
    is_chance, capacity, safety_factor, penalty = items.objective
    profit, mean = selections @ items.profit, selections @ items.mean
    possible = selections @ ~items.allowed == 0
    if is_chance:
        variance = selections @ items.diagonal + np.square(selections @ items.factors).sum(axis=1)
        possible &= mean + safety_factor * np.sqrt(np.maximum(variance, 0)) <= capacity
    if (sides := items.instance.sides) is not None:
        matrix = np.zeros((len(sides.whole), len(items.profit)))
        rows = np.repeat(np.arange(len(matrix)), np.diff(sides.matrix.starts))
        np.add.at(matrix, (rows, sides.matrix.columns), sides.matrix.values)
        use = selections @ matrix.T
        possible &= ((sides.limits.lower <= use) & (use <= sides.limits.upper)).all(axis=1)
    cost = penalty * np.maximum(mean * (1 - BOUND_ROUNDING) - capacity, 0)
    rounding = BOUND_ROUNDING * (selections @ np.abs(items.profit))
    return np.where(possible, profit + rounding - cost, -np.inf)
