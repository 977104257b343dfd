"""The search for skewed and discrete weights: branch-and-cut over boxes of the load's moments."""

import math

import numpy as np

from ..linear.branch_and_cut import branch_and_cut
from ..linear.side_constraints import FREE, LEFT
from ..tree import Search
from .discrete import DiscreteItems
from .estimates import SkewedEstimates
from .items import SkewedItems

__all__ = ["DiscreteItems", "SkewedItems", "run"]

_TOP_UPS = 100
"""Tuning: how many items beyond the greedy selection are tried one by one."""


def run(items: SkewedItems, search: Search) -> None:
    """Weights are never negative, so without side constraints an item that earns
    nothing is left."""
    instance = items.instance
    unwanted = (items.profit <= 0) & (instance.sides is None)
    fixed = np.where(unwanted | ~items.possible, LEFT, FREE).astype(np.int8)
    _offer_greedy(items, items.order[fixed[items.order] == FREE], search)
    estimates = SkewedEstimates(items)
    branch_and_cut(estimates, instance.sides, estimates.root(), fixed, search)


def _offer_greedy(items: SkewedItems, order: np.ndarray, search: Search) -> None:
    """The first items of the order, as many as pay, and then any later one that adds value."""
    sides, top, chosen = items.instance.sides, search.value, None

    def value_of(x: np.ndarray) -> float:
        """Apart from the side constraints. The best selection that keeps them is remembered."""
        nonlocal top, chosen
        value = items.rough_value(x)
        if value > top and (sides is None or sides.hold(x)):
            top, chosen = value, x.copy()
        return value

    def value_of_first(count: int) -> float:
        x = np.zeros(len(items.profit))
        x[order[:count]] = 1
        return value_of(x)

    low, high = 0, len(order)
    while low < high:
        middle = (low + high + 1) // 2
        value = value_of_first(middle)
        pays = value > (-math.inf if items.instance.is_chance else value_of_first(middle - 1))
        low, high = (middle, high) if pays else (low, middle - 1)

    x, best = np.isin(np.arange(len(items.profit)), order[:low]) * 1.0, value_of_first(low)
    for item in order[low + 1 : low + 1 + _TOP_UPS]:
        x[item] = 1
        if (value := value_of(x)) > best:
            best = value
        else:
            x[item] = 0
    if chosen is not None:
        search.offer(chosen)
