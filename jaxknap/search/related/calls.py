"""Runs such a question for each member of a batch, directly or across the bridge to the host."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...core import interrupts
from ...core.arrays import is_traced
from ...core.bridge import call_for_batch, shapes_of, stacked
from ...core.model import over_batch
from ...core.solution import Solution, Status
from ...problems import Problem
from ..batch import member_of
from ..request import Request, with_sureness
from ..traced import for_host, with_derivatives
from .budget import Budget, Found

Question = Callable[..., list[Found]]
"""Takes one problem, its budget and any further arguments, and gives a fixed number of entries."""


def ask(
    question: Question, length: int, request: Request, problem: Problem, *arguments: Any
) -> Solution:
    """The entries, along an axis after the batch's. `x` is boolean, and false without a value."""
    if is_traced(problem):
        return _traced(question, length, request, problem, arguments)
    problem.check()
    asking = (question, length, request, arguments)
    return _on_host(*asking, problem.batch_shape, jax.tree.map(np.asarray, problem))


def as_solution(entries: list[Found], request: Request, problem: Problem) -> Solution:
    """With NaN where `solve` has it."""
    x, value, bound, status, nodes, bounds = map(np.array, zip(*entries, strict=True))
    x &= (value > -math.inf)[:, None]
    value, bound = (np.where(a > -math.inf, a, np.nan) for a in (value, bound))
    found = Solution.unchecked(
        x, value, bound, status.astype(np.int32), {"nodes": nodes, "bounds": bounds}
    )
    # Differences are taken here, in float64: the values may yet be rounded to float32.
    found.stats.update(loss=value[0] - value, least_loss=value[0] - bound)
    return with_sureness(request, problem, None, found, np)


def _on_host(
    question: Question,
    length: int,
    request: Request,
    arguments: tuple,
    shape: tuple[int, ...],
    problem: Problem,
) -> Solution:
    """After Ctrl-C, the other members get only a first selection."""
    members, interrupted = [], False
    with interrupts.listening():
        for index in np.ndindex(shape):
            budget = Budget(request.settings_for(None), interrupted)
            entries = question(member_of(problem, shape, index), budget, *arguments)
            members.append(as_solution(entries, request, problem))
            interrupted = budget.stopped == Status.INTERRUPTED
    return stacked(members, shape, _one_member(length, request, problem))


def _one_member(length: int, request: Request, problem: Problem) -> Solution:
    """Arrays of the shapes that a member's result has."""
    nothing = Found(np.zeros(problem.size, bool), 0.0, 0.0, Status.FAILED)
    one = as_solution([nothing], request, problem)
    return jax.tree.map(lambda a: np.broadcast_to(a, (length, *a.shape[1:])), one)


@partial(jax.jit, static_argnums=(0, 1, 2, 4))
def _traced(
    question: Question, length: int, request: Request, problem: Problem, arguments: tuple
) -> Solution:
    interrupts.prepare()

    def member(given: Problem) -> Solution:
        problem, narrow, valid = for_host(given)
        shapes = shapes_of(_one_member(length, request, problem), problem.dtype)
        found = call_for_batch(
            partial(_on_host, question, length, request, arguments), shapes, narrow
        )

        def attached(one: Solution) -> Solution:
            shares = Solution(one.x.astype(problem.dtype), one.value, one.bound, one.status, {})
            return with_derivatives(problem, shares).voided(valid, Status.INVALID_INPUT)

        each = jax.vmap(attached)(found)
        return Solution(
            found.x & jnp.asarray(valid), each.value, each.bound, each.status, found.stats
        )

    return over_batch(member, problem, on_host=True)
