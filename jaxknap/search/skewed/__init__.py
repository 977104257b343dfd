"""The search for skewed and discrete weights: branch-and-cut over boxes of the load's moments.

1. Fix to 0 the items that are never needed or never fit.
2. Offer a greedy selection.
3. Run branch-and-cut with the cuts of `separator.py`.
4. For a few kinds of discrete weights, alternate that with the search of `counting.py`.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..linear.branch_and_cut import branch_and_cut
from ..linear.core_program import Core
from ..linear.side_constraints import FREE, LEFT, SideConstraints
from ..tree import Search
from . import counting
from .chance import ChanceItems
from .discrete import DiscreteChanceItems, DiscreteItems, DiscreteRecourseItems
from .items import SkewedItems
from .recourse import RecourseItems
from .separator import SkewedSeparator

__all__ = [
    "ChanceItems",
    "DiscreteChanceItems",
    "DiscreteRecourseItems",
    "RecourseItems",
    "SkewedItems",
    "SkewedSeparator",
    "run",
]

_TOP_UPS = 100
"""Tuning: how many items beyond the greedy selection are tried one by one."""
_FEW_COUNTS = 20_000
"""Tuning: `counting.py` searches this many count vectors quickly, whatever the weights."""
_FIRST_TURN = 3_000_000
"""Tuning: the work of branch-and-cut's first turn."""
_COUNTING_WORK_RATIO = 100
"""Tuning: `counting.py` gets this multiple of branch-and-cut's work.

A unit of branch-and-cut's work takes far longer, since it is mostly in Python.
"""


def run(items: SkewedItems, search: Search) -> None:
    """Run the search.

    Weights are never negative, so without side constraints an item without profit is never needed.
    """
    sides = items.instance.sides
    unwanted = (items.profit <= 0) & (sides is None)
    fixed = np.where(unwanted | ~items.possible, LEFT, FREE).astype(np.int8)
    _offer_greedy(items, items.order[fixed[items.order] == FREE], search)
    separator = SkewedSeparator(items)
    make_counting = _counting_for(items, fixed, search)
    with search.work_limit(math.inf if make_counting is None else _FIRST_TURN):
        is_closed = branch_and_cut(separator, sides, separator.root(), fixed, search)
    if not is_closed and make_counting is not None:
        _by_turns(make_counting(), search)


def _counting_for(
    items: SkewedItems, fixed: np.ndarray, search: Search
) -> Callable[[], counting.Counting] | None:
    """A constructor for the counting search, or None if that does not suit the problem.

    It suits a few kinds of discrete weights, if their lattice is coarse or the items are very few.
    """
    if not isinstance(items, DiscreteItems):
        return None
    sides = items.instance.sides or SideConstraints.none()
    core = Core.of(sides, fixed, sides.limits)
    if core is None or (classes := counting.classes_of(items, core)) is None:
        return None
    few = math.prod(len(members) + 1 for members in classes) <= _FEW_COUNTS
    wanted = few or items.is_coarse_lattice(search.value, search.settings.gap)
    return partial(counting.Counting, items, core, classes) if wanted else None


def _by_turns(counting_search: counting.Counting, search: Search) -> None:
    """Alternate the two searches until one of them finishes.

    The turns grow, because branch-and-cut starts a leaf anew after each pause.
    """
    budget = float(_FIRST_TURN)
    while not counting_search.advance(search, _COUNTING_WORK_RATIO * budget):
        with search.work_limit(budget):
            if search.resume(search.is_out_of_work):
                return
        budget *= 1.5
    # An offered selection whose appraisal was inconclusive may still have a higher value.
    search.bound_all(max(search.cutoff, search.pruned_bound))


def _offer_greedy(items: SkewedItems, order: np.ndarray, search: Search) -> None:
    """Take the best prefix of `order` by bisection, and then any later item that adds value."""
    sides = items.instance.sides
    chosen_value = search.value
    chosen = None

    def value_of(x: np.ndarray) -> float:
        """The value without side constraints. Remembers the best `x` that satisfies them."""
        nonlocal chosen_value, chosen
        value = items.rough_value(x)
        if value > chosen_value and (sides is None or sides.satisfied_by(x)):
            chosen_value, chosen = value, x.copy()
        return value

    def value_of_first(count: int) -> float:
        x = np.zeros(len(items.profit))
        x[order[:count]] = 1
        return value_of(x)

    low, high = 0, len(order)
    while low < high:
        middle = (low + high + 1) // 2
        improves = items.is_gain(value_of_first(middle), partial(value_of_first, middle - 1))
        low, high = (middle, high) if improves else (low, middle - 1)

    x = np.isin(np.arange(len(items.profit)), order[:low]) * 1.0
    best = value_of_first(low)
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
