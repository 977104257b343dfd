"""Detects misfits: items that belong to no feasible bin, alone or with other items."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..core.solution import Status
from ..search.linear.side_constraints import TAKEN
from ..search.related.budget import Budget
from ..search.related.restrictions import with_fixings, with_rows
from ..search.tree import Stop
from .knapsack import Knapsack
from .packing_search import PackingSearch
from .task import PackedBin, Task

_MAX_NAMED = 10
_TOO_HEAVY = "the capacity is too small for this probability"
_UNBOUNDED = "at probability 1, no capacity is enough for a weight without an upper limit"
_IN_A_MIX = "no selection with it meets all resources and constraints"
_BY_ROWS = "the constraints rule it out"


class Misfits(Exception):
    """Some items must be packed and cannot be. The arguments are those items and the reason."""

    def at_any_capacity(self) -> "Misfits":
        """The same error, where the capacity was ample."""
        items, reason = self.args
        return Misfits(items, _UNBOUNDED if reason == _TOO_HEAVY else reason)

    def naming(self, names: Sequence[str]) -> str:
        items, reason = self.args
        distinct = list(dict.fromkeys(names[item] for item in items))
        shown = ", ".join(map(repr, distinct[:_MAX_NAMED]))
        shown += f" and {len(distinct) - _MAX_NAMED:,} more" * (len(distinct) > _MAX_NAMED)
        subject = f"item {shown} fits" if len(distinct) == 1 else f"items {shown} fit"
        return f"{subject} no bin: {reason}"


def without_misfits(task: Task) -> Task:
    """Remove the items that quick tests show to fit no bin. Other misfits may remain.

    Raises `Misfits` if such an item must be packed.
    """
    may = task.may
    knapsacks = [each.knapsack for each in task.types if each.count]
    by_rows = np.all([_exceeds_a_row(each) for each in knapsacks], axis=0)
    nowhere = may & ~by_rows
    for knapsack in sorted(knapsacks, key=lambda each: each.size.sum()):
        if nowhere.any():
            heavy = np.any([_too_heavy(part, nowhere) for part in knapsack.parts], axis=0)
            nowhere &= heavy | _exceeds_a_row(knapsack)
    is_mix = task.knapsack.problem.is_general or (
        len(knapsacks) > 1 and task.knapsack.problem.row_count
    )
    by_reason = {
        "it is both to take and to leave": task.must & ~may,
        _BY_ROWS: by_rows,
        _IN_A_MIX if is_mix else _TOO_HEAVY: nowhere,
    }
    for reason, misfits in by_reason.items():
        if (misfits & task.must).any():
            raise Misfits(np.flatnonzero(misfits & task.must), reason)
        may = may & ~misfits
    return task._replace(may=may)


def _exceeds_a_row(knapsack: Knapsack) -> np.ndarray:
    """Mark the items that exceed a row's upper limit even with all its negative coefficients."""
    matrix = knapsack.sides.matrix
    upper = knapsack.sides.limits.upper
    rows = matrix.rows
    found = np.zeros(len(knapsack.mean), bool)
    negative_total = (1 + 1e-9) * np.bincount(rows, np.minimum(matrix.values, 0), len(upper))
    found[matrix.columns[np.maximum(matrix.values, 0) + negative_total[rows] > upper[rows]]] = True
    return found


def _too_heavy(knapsack: Knapsack, among: np.ndarray) -> np.ndarray:
    """Mark the items that overload a bin alone, provided that other items cannot reduce a load.

    Only large items are tested, and under probability 1 the uncertain ones.
    """
    found = np.zeros(len(among), bool)
    if knapsack.instance.is_chance and knapsack.has_monotone_load:
        barred = (knapsack.instance.terms.risk <= 0) & (knapsack.std > 0)
        large = knapsack.size > (0.999 if knapsack.instance.weights.has_safety_factor else 0.5)
        for item in np.flatnonzero(among & (large | barred)).tolist():
            found[item] = knapsack.appraise_load((item,)).upper_bound == -math.inf
    return found


def raise_if_proven(search: PackingSearch, draft: Iterable[PackedBin] = ()) -> None:
    """While no packing is known: raise `Misfits` for the required items that provably fit no bin.

    This may take a search for each item. An item in a feasible bin of `draft` needs none.
    """
    task = search.task
    knapsack = task.knapsack
    knapsacks = [each.knapsack for each in task.types if each.count] or [knapsack]
    undecided = task.must.copy()
    found = []
    for of_type, members in draft:
        is_infeasible = task.types[of_type].knapsack.appraise(members).upper_bound == -math.inf
        undecided[list(members)] &= is_infeasible
    for item in np.flatnonzero(undecided).tolist():
        if undecided[item] and all(a.appraise((item,)).upper_bound == -math.inf for a in knapsacks):
            bins = (_bin_containing(search, a, item) for a in knapsacks if not a.is_monotone)
            containing = next((each for each in bins if each is not None), None)
            if containing is None:
                found.append(item)
            else:
                undecided &= ~containing
    if found:
        heavy = knapsack.has_monotone_load and not any(
            each.holds_load((item,)) for item in found for each in knapsacks
        )
        either = "no selection with it meets the probability and the constraints"
        reason = _TOO_HEAVY if heavy else either if knapsack.instance.is_chance else _BY_ROWS
        raise Misfits(found, _IN_A_MIX if knapsack.problem.is_general else reason)


def _bin_containing(search: PackingSearch, knapsack: Knapsack, item: int) -> np.ndarray | None:
    """Mark the items of a feasible bin that contains `item`, or return None if there is none.

    Nothing is marked if the search ends without an answer.
    """
    task = search.task
    size = len(search.task.may)
    search.tick()
    problem = with_rows(knapsack.problem, -1 * ~task.may[None], np.zeros(1))
    problem = with_fixings(
        problem.replace(profit=np.zeros(size)), TAKEN * (np.arange(size) == item)
    )
    budget = Budget(search.settings_left(1.0), serves=search)
    found = budget.solve(problem.without_cost(), 0.1)
    if budget.stopped == Status.INTERRUPTED:
        raise Stop(Status.INTERRUPTED)
    return None if found.status == Status.FAILED else found.x & found.exists
