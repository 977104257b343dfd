"""The search for independent normal weights.

Small problems go whole to `small_search.py`. The others, and any that it leaves open, go to
`branching.py`. Where a plain method has a known cost, the search gets only a part of that, and the
plain method ends what is still open: Bellman's table, or enumeration.
"""

import math
from collections.abc import Callable

import numpy as np

from ..linear import branch_and_cut
from ..linear.side_constraints import TAKEN
from ..normal import enumeration
from ..normal.estimates import search_by_cuts
from ..normal.items import NormalItems
from ..normal.objective import plain_value_at
from ..tree import Search
from .bellman import Table
from .branching import Subproblem, root_of

_CELLS_PER_STATE, _CELLS_PER_NODE, _CELLS_PER_SELECTION = 1500, 1.5e7, 20
"""Tuning: the cells of Bellman's table that stand against each of these. The search, which is
charged several times its cost, thus gets a fifth or so of the plain method's time."""
_FIRST_TURN, _MANY_COPIES, _CUT_WORK_PER_STATE = 1_000_000, 4, 100
"""Tuning for `_by_turns`."""
_FIXED_WORK, _FIXED_NODES = 20_000_000, 2000
"""Tuning for `run_fixed`."""


def run(items: NormalItems, search: Search) -> None:
    if items.instance.sides is not None:
        search_by_cuts(items, search)
        return None
    root, table = root_of(items, search), Table(items)
    few = len(root.free) <= enumeration.MOST_ITEMS
    listing = _CELLS_PER_SELECTION * 2.0 ** len(root.free) if few else math.inf
    cells = min(table.cells, listing)
    search.most_work = cells / _CELLS_PER_STATE

    def spent() -> bool:
        return search.work * _CELLS_PER_STATE + (search.nodes + 1) * _CELLS_PER_NODE >= cells

    if _by_turns(items, root, search, spent):
        return None
    if table.cells <= listing:
        if not table.close(search):
            search.most_work = math.inf
            search.explore(root_of(items, search))
        return None
    taken = np.zeros(len(items.profit))
    taken[np.concatenate(root.taken)] = 1
    return enumeration.enumerate_all(items, root.free, taken, search)


def run_fixed(fixed: np.ndarray, insists: bool, items: NormalItems, search: Search) -> None:
    """For items whose only side constraints are these fixings, of which none takes a barred item.

    Branching gets a limited effort. If the search `insists`, branch-and-cut ends what is left.
    """
    taken = fixed == TAKEN
    load = (float(items.mean @ taken), math.sqrt(items.variance @ taken))
    if plain_value_at(items.objective, 0.0, *load) == -math.inf:  # means and variances only add
        return search.narrow(-math.inf)
    search.most_work = _FIXED_WORK

    def spent() -> bool:
        return search.work >= _FIXED_WORK or search.nodes >= _FIXED_NODES

    if not search.explore(root_of(items, search, fixed), spent) and insists:
        search.most_work = math.inf
        search_by_cuts(items, search)
    return None


def _by_turns(
    items: NormalItems, root: Subproblem, search: Search, spent: Callable[[], bool]
) -> bool:
    """Branch until the search is closed, which gives True, or its time is `spent`.

    The dynamic programme flips copies of an item one by one, where branch-and-cut counts them. So
    with many copies the two take turns, with growing budgets.
    """
    fingerprints = np.array([math.e, math.pi, 1.0, 0.0]) @ root.table[:, root.free]
    fingerprints.sort()
    kinds = np.count_nonzero(fingerprints[1:] != fingerprints[:-1]) + bool(len(root.free))
    if _MANY_COPIES * kinds > len(root.free):
        return search.explore(root, spent)
    most_work, budget = search.most_work, _FIRST_TURN

    def turn_is_over() -> bool:
        return spent() or search.work >= search.most_work

    while not spent():
        search.most_work = min(most_work, search.work + budget)
        if search.explore(root_of(items, search), turn_is_over):
            return True
        if spent():
            break
        search.coarsen(branch_and_cut.FINEST_GAP)
        search.most_work = (before := search.work) + _CUT_WORK_PER_STATE * budget
        if search_by_cuts(items, search):
            return True
        budget, search.work = 4 * budget, before + budget
    return False
