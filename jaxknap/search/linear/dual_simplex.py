"""The dual simplex method on a dense tableau, and a bound that does not rest on its accuracy.

The program is: maximise objective·z, where z and the row activities r = matrix·z all lie between
finite limits. Variables are numbered with z first. As each has two limits, any basis becomes dual
feasible once every non-basic variable sits at the limit that its reduced cost favours.

1. Move each non-basic variable to that limit.
2. Choose the basic variable that violates its limits most to leave the basis. Stop if none does.
3. Choose the entering variable by the long-step (bound-flipping) ratio test, pivot, and go to 2. If
   there is none, check the row as a proof of infeasibility.

For any row duals y, objective·z = (objective − matrixᵀy)·z + y·r. Taking each term at its better
limit gives the safe bound of Neumaier and Shcherbina (2004). It is computed from the original
matrix, so the tableau's rounding can weaken it but not make it wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import compiled, subroutine

FEASIBLE = 1e-9
"""The primal feasibility tolerance. Rows are scaled to entries near 1."""
_MIN_PIVOT = 1e-9
_TINY = 1e-14
_REFRESH = 500
"""After this many pivots beyond those of a fresh solve, the tableau is rebuilt."""
COUNTERS = np.dtype([("rows", "i8"), ("pivots", "i8"), ("work", "i8")])


class Tableau(NamedTuple):
    """An LP and its basis. The arrays have space for more rows than `counters` says are in use."""

    matrix: np.ndarray
    objective: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    body: np.ndarray
    """Basic variable i equals body[i] times the non-basic ones."""
    reduced: np.ndarray
    """The objective in terms of the non-basic variables."""
    basic: np.ndarray
    nonbasic: np.ndarray
    value: np.ndarray
    cost: np.ndarray
    """Each variable's reduced cost in the last bound; for a row, its dual variable."""
    ratio: np.ndarray
    """Scratch space, with an entry for each non-basic variable."""
    candidates: np.ndarray
    """Scratch space for the columns in the ratio test."""
    counters: np.ndarray

    @classmethod
    def of(
        cls,
        matrix: np.ndarray,
        objective: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        rows: int,
    ) -> "Tableau":
        """With the first `rows` of the matrix in use. `reset` then gives it a basis."""
        size = len(objective)
        return cls(
            matrix=matrix,
            objective=objective,
            lower=lower,
            upper=upper,
            body=np.empty_like(matrix),
            reduced=np.empty(size),
            basic=np.empty(len(matrix), np.int64),
            nonbasic=np.empty(size, np.int64),
            value=np.zeros_like(lower),
            cost=np.zeros_like(lower),
            ratio=np.empty(size),
            candidates=np.empty(size, np.int64),
            counters=np.array([(rows, 0, 0)], COUNTERS),
        )


@compiled
def reset(t: Tableau) -> None:
    """Start again from the slack basis, in which all rows are basic."""
    size = len(t.objective)
    for j in range(size):
        t.nonbasic[j] = j
        t.reduced[j] = t.objective[j]
        t.value[j] = t.upper[j] if t.objective[j] > 0 else t.lower[j]
    for i in range(t.counters[0].rows):
        total = 0.0
        for j in range(size):
            t.body[i, j] = t.matrix[i, j]
            total += t.matrix[i, j] * t.value[j]
        t.basic[i] = size + i
        t.value[size + i] = total
    t.counters[0].pivots = 0


@compiled
def replace_row(t: Tableau, row: int) -> None:
    """Take in a new `matrix[row]`. The old row's activity must be basic, unless the row is new."""
    size = len(t.objective)
    rows = t.counters[0].rows
    at = row
    for i in range(rows):
        at = i if t.basic[i] == size + row else at
    for j in range(size):
        t.body[at, j] = t.matrix[row, t.nonbasic[j]] if t.nonbasic[j] < size else 0.0
    for i in range(rows):
        if t.basic[i] < size and t.matrix[row, t.basic[i]] != 0:
            factor = t.matrix[row, t.basic[i]]
            for j in range(size):
                t.body[at, j] += factor * t.body[i, j]
    total = 0.0
    for j in range(size):
        total += t.matrix[row, j] * t.value[j]
    t.basic[at] = size + row
    t.value[size + row] = total
    t.counters[0].rows = max(rows, row + 1)


@subroutine
def _move(
    body: np.ndarray, basic: np.ndarray, value: np.ndarray, rows: int, column: int, change: float
) -> None:
    """Update the basic variables for a `change` of the non-basic one in this column."""
    for i in range(rows):
        value[basic[i]] += body[i, column] * change


@subroutine
def _entering(t: Tableau, row: int, shortfall: float) -> int:
    """The long-step ratio test: the column to enter, or −1 if the row cannot reach its limit.

    The cheapest columns move to their other limit for as long as the row still falls short. They
    are found by quickselect on the ratios, weighted by how far each moves the row.
    """
    body = t.body
    value = t.value
    lower = t.lower
    upper = t.upper
    order = t.candidates
    ratio = t.ratio
    count = 0
    remaining = abs(shortfall)
    for j in range(len(t.objective)):
        v = t.nonbasic[j]
        rate = body[row, j] if shortfall > 0 else -body[row, j]
        if abs(rate) > _MIN_PIVOT and (value[v] < upper[v] if rate > 0 else value[v] > lower[v]):
            order[count] = j
            ratio[j] = abs(t.reduced[j] / rate)
            count = count + 1
    first = 0
    end = count
    chosen = -1
    while first < end and chosen < 0:
        middle = (first + end) // 2
        split = first
        moved = 0.0
        pivot = order[middle]
        order[middle] = order[end - 1]
        for k in range(first, end - 1):
            j = order[k]
            # Among equal ratios, the smaller pivots pass first.
            if ratio[j] < ratio[pivot] or (
                ratio[j] == ratio[pivot] and (abs(body[row, j]), j) < (abs(body[row, pivot]), pivot)
            ):
                order[k], order[split] = order[split], j
                split += 1
                moved += abs(body[row, j]) * (upper[t.nonbasic[j]] - lower[t.nonbasic[j]])
        order[end - 1], order[split] = order[split], pivot
        pivot_range = abs(body[row, pivot]) * (upper[t.nonbasic[pivot]] - lower[t.nonbasic[pivot]])
        if moved >= remaining - FEASIBLE / 2 and split > first:
            end = split
        elif moved + pivot_range >= remaining - FEASIBLE / 2:
            first = split
            chosen = pivot
        else:
            first = split + 1
            remaining = remaining - moved - pivot_range
    for k in range(first if chosen >= 0 else 0):
        v = t.nonbasic[order[k]]
        other = lower[v] if value[v] == upper[v] else upper[v]
        _move(body, t.basic, value, t.counters[0].rows, order[k], other - value[v])
        value[v] = other
    return chosen


@subroutine
def _pivot(t: Tableau, row: int, column: int, target: float) -> None:
    """Exchange the variables of this row and column. The one that leaves goes to `target`."""
    body = t.body
    reduced = t.reduced
    counters = t.counters[0]
    size = len(t.objective)
    leaving = t.basic[row]
    entering = t.nonbasic[column]
    inverse = 1 / body[row, column]
    change = (target - t.value[leaving]) * inverse
    _move(body, t.basic, t.value, counters.rows, column, change)
    t.value[entering] += change
    t.value[leaving] = target
    t.basic[row] = entering
    t.nonbasic[column] = leaving
    new = t.ratio
    for j in range(size):
        new[j] = -body[row, j] * inverse
    new[column] = inverse
    for i in range(counters.rows):
        factor = body[i, column]
        line = body[i]
        line[column] = 0.0
        if abs(factor) > _TINY and i != row:
            for j in range(size):
                line[j] += factor * new[j]
            counters.work += size // 8
    factor = reduced[column]
    reduced[column] = 0.0
    for j in range(size):
        body[row, j] = new[j]
        reduced[j] += factor * new[j]
    counters.pivots += 1
    counters.work += 4 * size + 4 * counters.rows


@subroutine
def _safe_bound(
    t: Tableau, duals: np.ndarray, weight: float, basic_row: int, basic_dual: float
) -> float:
    """The safe bound on weight·objective·z, as in the module's docstring.

    A non-basic row takes its dual from `duals`, which has an entry for each non-basic variable.
    Basic rows have the dual 0, except that `basic_row` has `basic_dual`.
    """
    size = len(t.objective)
    rows = t.counters[0].rows
    cost = t.cost
    for j in range(size):
        cost[j] = weight * t.objective[j]
    for i in range(rows):
        cost[size + i] = basic_dual if i == basic_row else 0.0
    for j in range(size):
        if t.nonbasic[j] >= size:
            cost[t.nonbasic[j]] = duals[j]
    for i in range(rows):
        dual = cost[size + i]
        line = t.matrix[i]
        if dual != 0:
            for j in range(size):
                cost[j] -= dual * line[j]
    bound = magnitude = 0.0
    for v in range(size + rows):
        term = cost[v] * (t.upper[v] if cost[v] > 0 else t.lower[v])
        bound = bound + term
        magnitude = magnitude + abs(term) + (abs(cost[v]) if v >= size else 0.0)
    return bound + 4e-15 * magnitude


@subroutine
def _proves_infeasible(t: Tableau, row: int, sign: float) -> bool:
    """Farkas' lemma: with this tableau row as duals, the bound on 0·z is negative."""
    size = len(t.objective)
    for j in range(size):
        t.ratio[j] = sign * t.body[row, j]
    return _safe_bound(t, t.ratio, 0.0, t.basic[row] - size, -sign) < 0


@compiled
def solve(t: Tableau) -> float:
    """Optimise from the present basis. Returns a bound, which is −inf if nothing is feasible."""
    size = len(t.objective)
    counters = t.counters[0]
    value = t.value
    rows = counters.rows
    fresh = False
    if counters.pivots > _REFRESH + 4 * rows:
        reset(t)
    for j in range(size):
        v = t.nonbasic[j]
        up = t.reduced[j] > 0 if abs(t.reduced[j]) > _TINY else value[v] >= t.upper[v]
        wanted = t.upper[v] if up else t.lower[v]
        if wanted != value[v]:
            _move(t.body, t.basic, value, rows, j, wanted - value[v])
            value[v] = wanted
    counters.work += 4 * size + 4 * rows
    for _ in range(100 + 10 * rows):  # where it cycles, the bound is weak but still holds
        row, worst = -1, FEASIBLE
        for i in range(rows):
            v = t.basic[i]
            violation = max(t.lower[v] - value[v], value[v] - t.upper[v])
            if violation > worst:
                row, worst = i, violation
        if row < 0:
            break
        v = t.basic[row]
        target = t.lower[v] if value[v] < t.lower[v] else t.upper[v]
        column = _entering(t, row, target - value[v])
        if column >= 0:
            _pivot(t, row, column, target)
        elif _proves_infeasible(t, row, 1.0 if target > value[v] else -1.0):
            return -math.inf
        elif fresh:
            break
        else:
            reset(t)
            fresh = True
    return _safe_bound(t, t.reduced, 1.0, -1, 0.0)
