"""The search for skewed and discrete weights: branch-and-cut over boxes of the load's moments."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..linear.branch_and_cut import branch_and_cut
from ..linear.core_program import Core
from ..linear.side_constraints import FREE, LEFT, SideConstraints
from ..tree import Search
from . import counting
from .discrete import DiscreteItems
from .estimates import SkewedEstimates
from .items import SkewedItems

__all__ = ["DiscreteItems", "SkewedItems", "run"]

_TOP_UPS = 100
"""Tuning: how many items beyond the greedy selection are tried one by one."""
_FEW_COUNTS = 20_000
"""Tuning: so many ways to choose are searched quickly by counting, whatever the weights."""
_FIRST_TURN, _COUNTING_SHARE = 3_000_000, 100
"""Tuning for `_by_turns`. Branch-and-cut's work is mostly in Python, and far slower."""


def run(items: SkewedItems, search: Search) -> None:
    """Weights are never negative, so without side constraints what earns nothing is left."""
    sides = items.instance.sides
    unwanted = (items.profit <= 0) & (sides is None)
    fixed = np.where(unwanted | ~items.possible, LEFT, FREE).astype(np.int8)
    _offer_greedy(items, items.order[fixed[items.order] == FREE], search)
    estimates, second = SkewedEstimates(items), _counting_for(items, fixed, search)
    if second is not None:
        search.most_work = search.work + _FIRST_TURN
    if not branch_and_cut(estimates, sides, estimates.root(), fixed, search) and second is not None:
        _by_turns(second(), search)


def _counting_for(
    items: SkewedItems, fixed: np.ndarray, search: Search
) -> Callable[[], counting.Counting] | None:
    """A second search, for a few kinds of discrete weights if they are lumpy or very few."""
    if not isinstance(items, DiscreteItems):
        return None
    sides = items.instance.sides or SideConstraints.none()
    core = Core.of(sides, fixed, sides.limits)
    if core is None or (classes := counting.classes_of(items, core)) is None:
        return None
    few = math.prod(len(members) + 1 for members in classes) <= _FEW_COUNTS
    wanted = few or items.is_lumpy(search.value, search.settings.gap)
    return partial(counting.Counting, items, core, classes) if wanted else None


def _by_turns(second: counting.Counting, search: Search) -> None:
    """Branch-and-cut starts a leaf anew after each pause, so the turns grow."""
    budget = float(_FIRST_TURN)
    while not second.advance(search, _COUNTING_SHARE * budget):
        search.most_work = search.work + budget
        if search.resume(lambda: search.work >= search.most_work):
            return
        budget *= 1.5
    # A selection that was offered, but could not be judged, may still be worth more.
    search.known_bound = min(search.known_bound, max(search.cutoff, search.pruned_bound))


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
        if search.is_overdue():
            break
        x[item] = 1
        if (value := value_of(x)) > best:
            best = value
        else:
            x[item] = 0
    if chosen is not None:
        search.offer(chosen)
