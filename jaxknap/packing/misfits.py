"""Items that fit no bin, alone or in any company."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ..core.solution import Status
from ..search.linear.side_constraints import TAKEN
from ..search.related.budget import Budget
from ..search.related.restrictions import with_fixings, with_rows
from ..search.tree import Stop
from ..weights import Gaussian
from .knapsack import Knapsack, Members
from .task import PackingSearch, Task

_MOST_NAMED = 10
_TOO_HEAVY = "the capacity is too small for this probability"
_BY_ROWS = "the constraints rule it out"


class Misfits(Exception):
    """Items that must be packed and cannot be. The arguments are they, and the reason."""

    def naming(self, names: Sequence[str]) -> str:
        items, reason = self.args
        distinct = list(dict.fromkeys(names[item] for item in items))
        shown = ", ".join(map(repr, distinct[:_MOST_NAMED]))
        shown += f" and {len(distinct) - _MOST_NAMED:,} more" * (len(distinct) > _MOST_NAMED)
        subject = f"item {shown} fits" if len(distinct) == 1 else f"items {shown} fit"
        return f"{subject} no bin: {reason}"


def without_misfits(task: Task) -> Task:
    """Leaves out those that plainly fit no bin, or raises `Misfits`. Others may remain."""
    knapsack, may = task.knapsack, task.may
    plain = {
        "it is both to take and to leave": task.must & ~may,
        _BY_ROWS: _beyond_a_row(knapsack),
        _TOO_HEAVY: _too_heavy(knapsack, may),
    }
    for reason, misfits in plain.items():
        if (misfits & task.must).any():
            raise Misfits(np.flatnonzero(misfits & task.must), reason)
        may = may & ~misfits
    return task._replace(may=may)


def _beyond_a_row(knapsack: Knapsack) -> np.ndarray:
    """Marks the items that pass an upper limit even beside all the row's negative amounts."""
    matrix, upper = knapsack.sides.matrix, knapsack.sides.limits.upper
    rows, found = matrix.rows, np.zeros(len(knapsack.mean), bool)
    relief = (1 + 1e-9) * np.bincount(rows, np.minimum(matrix.values, 0), len(upper))
    found[matrix.columns[np.maximum(matrix.values, 0) + relief[rows] > upper[rows]]] = True
    return found


def _too_heavy(knapsack: Knapsack, among: np.ndarray) -> np.ndarray:
    """Marks items that overload alone, if company cannot help. Only large ones are tried."""
    weights, found = knapsack.instance.weights, np.zeros(len(among), bool)
    if knapsack.instance.is_chance and knapsack.only_adds:
        barred = (knapsack.instance.terms.risk <= 0) & (knapsack.std > 0)
        large = knapsack.size > (0.999 if isinstance(weights, Gaussian) else 0.5)
        for item in np.flatnonzero(among & (large | barred)).tolist():
            found[item] = knapsack.appraise_load((item,)).most == -math.inf
    return found


def look_closer(search: PackingSearch, sketch: Iterable[Members] = ()) -> None:
    """While no packing is known: raise `Misfits` for all that a search shows to be such.

    An item in a feasible bin of the `sketch` needs no search.
    """
    task, knapsack = search.task, search.task.knapsack
    doubtful, found = task.must.copy(), []
    for members in sketch:
        doubtful[list(members)] &= knapsack.appraise(members).most == -math.inf
    for item in np.flatnonzero(doubtful).tolist():
        if doubtful[item] and knapsack.appraise((item,)).most == -math.inf:
            company = None if knapsack.is_monotone else _company(search, item)
            if company is None:
                found.append(item)
            else:
                doubtful &= ~company
    if found:
        heavy = knapsack.only_adds and not any(knapsack.holds_load((item,)) for item in found)
        either = "no selection with it meets the probability and the constraints"
        raise Misfits(
            found, _TOO_HEAVY if heavy else either if knapsack.instance.is_chance else _BY_ROWS
        )


def _company(search: PackingSearch, item: int) -> np.ndarray | None:
    """Marks the items of some bin with this one, as far as is known. None if there is no such."""
    task, size = search.task, len(search.task.may)
    search.tick()
    problem = with_rows(task.knapsack.problem, -1 * ~task.may[None], np.zeros(1))
    problem = with_fixings(
        problem.replace(profit=np.zeros(size)), TAKEN * (np.arange(size) == item)
    )
    problem = problem if problem.is_chance else problem.replace(penalty=np.zeros(()))
    budget = Budget(search.settings_left(1.0), serves=search)
    found = budget.solve(problem, 0.1)
    if budget.stopped == Status.INTERRUPTED:
        raise Stop(Status.INTERRUPTED)
    return None if found.status == Status.FAILED else found.x & found.exists
