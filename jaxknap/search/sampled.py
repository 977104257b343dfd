"""For weights that can only be sampled: solve on one sample, and judge on fresh ones."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import is_traced, with_tangent_of
from ..core.model import over_batch
from ..core.solution import Solution, Status, status_if
from ..problems import ChanceConstrained, Problem
from ..relaxation import Solver
from ..relaxation.fractional_knapsack import dantzig_bound
from ..relaxation.stochastic.sample_bounds import CONFIDENCE, Judged, judge_recourse, sure_overloads
from ..weights import Scenarios
from .request import Request
from .traced import solve_traced
from .tree import Settings

_SAMPLES, _WORK, _PAPER_NODES = 8192, 5e8, 20
"""The fewest draws, and the effort on them: their optimum is only an estimate in any case."""


def solve_on_samples(
    problem: Problem, settings: Settings, solver: Solver | None, key: Array, samples: int | None
) -> Solution:
    if problem.row_count and problem.is_chance:
        raise ValueError(
            f"{type(problem.weights).__name__} weights can only be sampled, and a chance "
            "constraint is then met by dropping items, which may break constraints: "
            "use jk.Scenarios of a sample"
        )
    if not is_traced(problem):
        problem.check()
    capped = settings
    if settings.nodes == math.inf:
        capped = (
            settings._replace(work=_WORK)
            if solver is None
            else settings._replace(nodes=_PAPER_NODES)
        )

    def member(problem: Problem, key: Array, solver: Solver | None) -> Solution:
        problem, valid = problem.sanitised()
        draw_key, solver_key, fresh_key = jax.random.split(key, 3)
        rows = problem.weights.sample(draw_key, max(samples or 0, _SAMPLES))
        profit = jnp.where(problem.barred, -1, problem.expected_profit)
        observed = Scenarios.unchecked(samples=rows)
        posed = lax.stop_gradient(problem.replace(weights=observed, rate=None, profit=profit))
        if isinstance(posed, ChanceConstrained):  # leave room, so that fresh draws agree
            share = jnp.maximum(sure_overloads(posed.risk, len(rows)), 0) / len(rows)
            posed = posed.replace(probability=1 - share, _risk=None)
        found = solve_traced(Request(capped, False), posed, solver, solver_key)
        judge: Any = _judge_chance if problem.is_chance else judge_recourse
        x, value, bound, *sureness = judge(problem, jnp.nan_to_num(found.x), fresh_key)
        none = jnp.isnan(found.value)  # a limit may come before any selection, but leaves a bound
        x, value = jnp.where(none, jnp.nan, x), jnp.where(none, jnp.nan, value)
        ended = (found.status == Status.NODE_LIMIT.value) & (capped != settings) & ~none
        status = status_if(
            ended | (found.status == Status.OPTIMAL.value), Status.ESTIMATED, found.status
        )
        figures = zip(Judged._fields[3:], sureness, strict=True)
        stats = found.stats | {name: jnp.asarray(figure, x.dtype) for name, figure in figures}
        solution = Solution(x, value, bound, status, stats)
        return solution.voided(~jnp.isnan(found.bound), Status.FAILED).voided(
            valid, Status.INVALID_INPUT
        )

    return over_batch(member, problem, (key, 0), shared=(solver,), on_host=True)


def _judge_chance(problem: Any, x: Array, key: Array) -> Judged:
    """`x` without as many of its poorest items as it takes to show that it fits.

    The candidates are nested, so one sample tests them all at once.
    """
    fixed = lax.stop_gradient(problem)
    weights, risk, capacity = fixed.weights, fixed.risk, fixed.capacity
    rate = fixed.expected_profit / (weights.mean + weights.std + jnp.finfo(x.dtype).tiny)
    order = jnp.argsort(jnp.where(x > 0, -rate, jnp.inf))
    spare = capacity - jnp.cumsum((x * weights.mean)[order])
    variance = jnp.cumsum((x * weights.std**2)[order])
    passes = (
        (spare >= 0) & (variance * (1 - risk) <= risk * spare**2) & weights.independent
    )  # Cantelli

    def count(rows: Array) -> tuple[Array, Array]:
        loads = jnp.cumsum((rows * x[None])[:, order], axis=1)
        return jnp.sum(loads > capacity, axis=0, dtype=x.dtype), jnp.array(len(rows), x.dtype)

    overloads, counts = weights.over_batches(key, count)
    passes |= overloads.sum(axis=0) <= sure_overloads(risk, counts.sum())
    kept = jnp.arange(len(x)) <= jnp.max(jnp.where(passes, jnp.arange(len(x)), -1))
    x = jnp.where(kept[jnp.argsort(order)], x, 0)
    cut, extra = weights.cantelli_cut(risk, x)
    value, bound = problem.objective(x), dantzig_bound(fixed.expected_profit, cut, capacity + extra)
    return Judged(x, value, with_tangent_of(jnp.maximum(bound, value), value), 0.0, 1.0, CONFIDENCE)
