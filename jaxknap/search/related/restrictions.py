"""A problem with more rows, or with items fixed; and many such at once for independent normals."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...core.backend import in_numpy
from ...core.solution import Status
from ...problems import Limit, Problem
from ...weights import Normal
from .. import independent
from ..gap import status_of
from ..independent import batch as small
from ..linear.side_constraints import FREE, LEFT, TAKEN
from ..normal import handful
from .budget import Budget, Found

_SLOW_ITEMS = 128
"""Tuning: with more free items, each member is worth handing to another core."""
_MOST_ENTRIES = 50_000
"""Tuning: members times items in one call of that kernel, between two looks at the clock."""


def with_rows(problem: Problem, amounts: np.ndarray, at_least: np.ndarray) -> Problem:
    """The problem in which amounts @ x ≥ at_least holds too. All these numbers are whole."""
    if not len(amounts):
        return problem
    sides = {"at_least": np.asarray(at_least, float), "at_most": None, "name": None}
    rows = Limit.unchecked(amounts=1.0 * amounts, axes=("row", "item"), pattern=None, **sides)
    return problem.replace(constraints=(*problem.constraints, rows))


def with_fixings(problem: Problem, fixed: np.ndarray) -> Problem:
    """One row says that all of these fixings hold: x agrees with them in as many places."""
    return with_rows(problem, fixed[None], np.array([np.count_nonzero(fixed == TAKEN)]))


def is_plain(problem: Problem) -> bool:
    """Whether the searches for independent normal items can take fixings for this problem."""
    if type(problem.weights) is not Normal or problem.row_count:
        return False
    return problem.size > handful.MOST_ITEMS and not problem.host_terms().asks_certainty


def chunks(count: int, size: int) -> Iterator[np.ndarray]:
    """The indices of `count` members with `size` items each, a call of the kernel at a time."""
    step = max(min(_MOST_ENTRIES // size, 64), 1)
    return (np.arange(first, min(first + step, count)) for first in range(0, count, step))


def by_kernel(problem: Problem, fixed: np.ndarray, budget: Budget) -> list[Found]:
    """A plain problem, or a batch of them, under each row of fixings.

    A result that is not closed is only a start for another search.
    """
    free = np.count_nonzero(fixed == FREE, axis=1).min()
    if free > small.MOST_ITEMS or not small.suits(budget.share(1.0)):
        return [Found.nothing(problem.size)] * len(fixed)
    with in_numpy():
        batch = small.SmallBatch(problem, (len(fixed),), budget.settings.gap, fixed)
    batch.run(lambda _: None, 1 if free > _SLOW_ITEMS else len(fixed))
    values, bounds = batch.totals()
    statuses = map(Status, status_of(batch.rule, values, bounds, Status.NODE_LIMIT).tolist())
    counts = (batch.results[name].tolist() for name in ("nodes", "bounds"))
    found = list(map(Found, batch.x > 0, values.tolist(), bounds.tolist(), statuses, *counts))
    budget.progress.advance(sum(each.is_closed for each in found))
    return found


def solve_whole(problem: Problem, budget: Budget, share: float, *starts: Found) -> Found:
    """As `solve` would."""
    found = Found.nothing(problem.size)
    if is_plain(problem):
        (found,) = by_kernel(problem, np.full((1, problem.size), FREE, np.int8), budget)
    return found if found.is_closed else budget.solve(problem, share, [found, *starts])


def solve_fixed(
    problem: Problem,
    fixed: np.ndarray,
    budget: Budget,
    share: float,
    starts: list[Found | np.ndarray],
    ceiling: float = math.inf,
    insists: bool = True,
) -> Found:
    """The best selection with these fixings. Unless it `insists`, a plain problem may stay open."""
    run = partial(independent.run_fixed, fixed, insists) if is_plain(problem) else None
    return budget.solve(with_fixings(problem, fixed), share, starts, ceiling, run)


def flipped(x: np.ndarray, items: np.ndarray) -> np.ndarray:
    """A row of fixings for each of these items, which treats it the other way than `x` does."""
    fixed = np.full((len(items), len(x)), FREE, np.int8)
    fixed[np.arange(len(items)), items] = np.where(x[items], LEFT, TAKEN)
    return fixed
