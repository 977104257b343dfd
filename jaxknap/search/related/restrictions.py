"""Restrict a problem by rows or fixings, and solve it; many at once for independent normals."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...core.solution import Status
from ...problems import Limit, Problem
from .. import independent
from ..dispatch import is_plain_normal
from ..gap import status_of
from ..independent import batch as small
from ..linear.side_constraints import FREE, LEFT, TAKEN
from ..normal import handful
from .budget import Budget, Found

_SLOW_ITEMS = 128
"""Tuning: with more free items, each member takes long enough to go to another CPU core."""
_MAX_ENTRIES = 50_000
"""Tuning: members times items in one call of the small search, between checks of the limits."""


def with_rows(problem: Problem, amounts: np.ndarray, at_least: np.ndarray) -> Problem:
    """The problem with the further rows amounts @ x ≥ at_least. All these numbers are integers."""
    if not len(amounts):
        return problem
    sides = {"at_least": np.asarray(at_least, float), "at_most": None, "name": None}
    rows = Limit.unchecked(amounts=1.0 * amounts, axes=("row", "item"), pattern=None, **sides)
    return problem.replace(constraints=(*problem.constraints, rows))


def with_fixings(problem: Problem, fixed: np.ndarray) -> Problem:
    """The problem with these fixings, as one row: Σ taken xᵢ − Σ left xᵢ ≥ the number taken."""
    return with_rows(problem, fixed[None], np.array([np.count_nonzero(fixed == TAKEN)]))


def is_plain(problem: Problem) -> bool:
    """Whether the searches for independent normal items can take fixings for this problem."""
    if not is_plain_normal(problem):
        return False
    return problem.size > handful.MAX_ITEMS and not problem.resource.host_terms().asks_certainty


def chunks(count: int, size: int) -> Iterator[np.ndarray]:
    """The indices of `count` members of `size` items each, in a chunk for each kernel call."""
    step = max(min(_MAX_ENTRIES // size, 64), 1)
    return (np.arange(first, min(first + step, count)) for first in range(0, count, step))


def by_kernel(problem: Problem, fixed: np.ndarray, budget: Budget) -> list[Found]:
    """Run the small search on a plain problem, or a batch of them, under each row of `fixed`.

    A result that is not closed is only a warm start for another search.
    """
    free = np.count_nonzero(fixed == FREE, axis=1).min()
    if free > small.MAX_ITEMS or not small.suits(budget.search_settings(1.0)):
        return [Found.nothing(problem.size)] * len(fixed)
    batch = small.SmallBatch.of(problem, (len(fixed),), budget.settings.gap, fixed)
    batch.run(lambda _: None, 1 if free > _SLOW_ITEMS else len(fixed))
    values, bounds = batch.totals()
    statuses = map(Status, status_of(batch.rule, values, bounds, Status.NODE_LIMIT).tolist())
    counts = (batch.results[name].tolist() for name in ("nodes", "bounds"))
    found = list(map(Found, batch.x > 0, values.tolist(), bounds.tolist(), statuses, *counts))
    budget.progress.advance(sum(each.is_closed for each in found))
    return found


def solve_unrestricted(problem: Problem, budget: Budget, fraction: float, *starts: Found) -> Found:
    """Solve the unrestricted problem as `solve` would, within this fraction of the budget."""
    found = Found.nothing(problem.size)
    if is_plain(problem):
        (found,) = by_kernel(problem, np.full((1, problem.size), FREE, np.int8), budget)
    return found if found.is_closed else budget.solve(problem, fraction, [found, *starts])


def solve_fixed(
    problem: Problem,
    fixed: np.ndarray,
    budget: Budget,
    fraction: float,
    starts: list[Found | np.ndarray],
    known_bound: float = math.inf,
    must_close: bool = True,
) -> Found:
    """The best selection with these fixings. Unless `must_close`, a plain problem may stay open."""
    run = partial(independent.run_fixed, fixed, must_close) if is_plain(problem) else None
    return budget.solve(with_fixings(problem, fixed), fraction, starts, known_bound, run)


def flipped(x: np.ndarray, items: np.ndarray) -> np.ndarray:
    """For each of these items, a row that fixes it to the opposite of its value in `x`."""
    fixed = np.full((len(items), len(x)), FREE, np.int8)
    fixed[np.arange(len(items)), items] = np.where(x[items], LEFT, TAKEN)
    return fixed
