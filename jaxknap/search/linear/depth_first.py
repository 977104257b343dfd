"""Depth-first branch-and-bound on a tableau, which pauses at each whole solution.

The program only estimates the capacity's cost. So the caller judges each candidate, and may add a
cut before the search goes on. A candidate that comes again is branched on until it stands alone.
Rows with whole totals, such as the number of items, are branched on as items are.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiled import CANDIDATE, EXHAUSTED, PAUSED, compiled, subroutine
from .dual_simplex import Tableau, solve

CHANGE = np.dtype([("variable", "i8"), ("lower", "f8"), ("upper", "f8")])
"""A variable's limits before they were narrowed."""
BRANCH = np.dtype([*CHANGE.descr, ("bound", "f8"), ("changes", "i8")])
"""The limits of a branch that waits, its parent's bound, and how many changes precede it."""
POSITION = np.dtype(
    [("nodes", "i8"), ("changes", "i8"), ("branches", "i8"), ("pruned_bound", "f8")]
)
_WHOLE = 1e-7
_STAKE = 0.03
"""Tuning: the share of the profit at stake that each branch is taken to lose at least."""


class Tree(NamedTuple):
    whole: np.ndarray
    """Marks the variables that must be whole. The items come first."""
    changes: np.ndarray
    branches: np.ndarray
    candidate: np.ndarray
    """The last whole solution."""
    position: np.ndarray


@subroutine
def _narrow(t: Tableau, tree: Tree, variable: int, lower: float, upper: float) -> None:
    position = tree.position[0]
    old = tree.changes[position.changes]
    old.variable, old.lower, old.upper = variable, t.lower[variable], t.upper[variable]
    t.lower[variable], t.upper[variable] = lower, upper
    position.changes += 1


@subroutine
def _backtrack(t: Tableau, tree: Tree, position: Any, cutoff: float) -> bool:
    """Go to the last waiting branch that can beat the cutoff. False if there is none."""
    while position.branches:
        position.branches -= 1
        branch = tree.branches[position.branches]
        if branch.bound <= cutoff:
            position.pruned_bound = max(position.pruned_bound, branch.bound)
            continue
        while position.changes > branch.changes:
            position.changes -= 1
            old = tree.changes[position.changes]
            t.lower[old.variable], t.upper[old.variable] = old.lower, old.upper
        _narrow(t, tree, branch.variable, branch.lower, branch.upper)
        return True
    return False


@subroutine
def _branching_variable(t: Tableau, whole: np.ndarray, rows_too: bool) -> tuple[int, bool]:
    """The fractional variable whose two branches lose most in one pivot, and whether up loses less.

    These are Driebeck's penalties. They only choose, so they need not be right. One pivot sees no
    loss where a like item can stand in, so a large item's profit counts too.
    """
    size, best, chosen, up_first = len(t.objective), -1.0, -1, False
    value, lower, upper = t.value, t.lower, t.upper
    for i in range(t.counters[0].rows):
        v = t.basic[i]
        part = value[v] - math.floor(value[v])
        if not (whole[v] and _WHOLE < part < 1 - _WHOLE and lower[v] < value[v] < upper[v]):
            continue
        if v >= size and not rows_too:
            continue
        down = up = 1e6
        for j in range(size):
            other = t.nonbasic[j]
            if lower[other] < upper[other] and abs(t.body[i, j]) > 1e-9:
                loss = abs(t.reduced[j] / t.body[i, j])
                if (t.body[i, j] > 0) == (value[other] == lower[other]):
                    up = min(up, loss)
                else:
                    down = min(down, loss)
        t.counters[0].work += 2 * size
        least = 1e-9 + (_STAKE * abs(t.objective[v]) * min(part, 1 - part) if v < size else 0.0)
        score = (down * part + least) * (up * (1 - part) + least)
        if score > best:
            best, chosen, up_first = score, v, up * (1 - part) < down * part
    return chosen, up_first


@compiled
def explore(t: Tableau, tree: Tree, cutoff: float, most_nodes: int, most_work: int) -> int:
    """Go on until the tree is `EXHAUSTED`, there is a `CANDIDATE`, or a count has `PAUSED` it."""
    position, items, lower, upper = tree.position[0], len(tree.candidate), t.lower, t.upper
    while position.nodes < most_nodes and t.counters[0].work < most_work:
        position.nodes += 1
        bound, variable, up_first = solve(t), -1, False
        if bound <= cutoff:
            position.pruned_bound = max(position.pruned_bound, bound)
        else:
            # A whole variable that leaves its better limit loses at least its reduced cost.
            for v in range(len(t.objective) + t.counters[0].rows):
                if bound - abs(t.cost[v]) <= cutoff and tree.whole[v] and lower[v] < upper[v]:
                    position.pruned_bound = max(position.pruned_bound, bound - abs(t.cost[v]))
                    limit = upper[v] if t.cost[v] > 0 else lower[v]
                    _narrow(t, tree, v, limit, limit)
            variable, up_first = _branching_variable(t, tree.whole, position.branches < len(lower))
            if variable < 0:
                is_new = False
                for j in range(items):
                    share = min(max(np.rint(t.value[j]), lower[j]), upper[j])
                    is_new, tree.candidate[j] = is_new or share != tree.candidate[j], share
                    if lower[j] < upper[j] and (
                        variable < 0 or abs(t.cost[j]) < abs(t.cost[variable])
                    ):
                        variable, up_first = j, share == 0
                if is_new:
                    return CANDIDATE
        if variable < 0:  # pruned, or a single selection that the caller has judged
            if not _backtrack(t, tree, position, cutoff):
                return EXHAUSTED
            continue
        low, high = lower[variable], upper[variable]
        split = min(max(np.floor(t.value[variable]), low), high - 1)
        waiting = tree.branches[position.branches]
        waiting.variable, waiting.bound, waiting.changes = variable, bound, position.changes
        waiting.lower, waiting.upper = (low, split) if up_first else (split + 1, high)
        position.branches += 1
        _narrow(t, tree, variable, split + 1 if up_first else low, high if up_first else split)
    return PAUSED
