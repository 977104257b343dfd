"""The binary problems for weights without closed forms: solve on a sample, judge on fresh ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.solution import Solution, Status
from ...problems import Problem
from ...relaxation import relax
from ...relaxation.fractional_knapsack import linear_bound
from ...relaxation.stochastic.sample_bounds import CONFIDENCE, judge_recourse, sure_overloads
from ...weights import Scenarios, Weights
from ..compiled import working_time
from ..scenarios.items import FIT_SLACK, ScenarioItems
from ..scenarios.local_search import improve_on_rows
from ..tree import Limits, Search

_NODES = 20
"""The default node limit on the sample, whose optimum is only an estimate in any case."""
_POLISH_ENTRIES, _POLISH_ROWS, _FRESH_BATCHES = 8_000_000, 32_768, 8


def solve_sampled(
    problem: Problem, bits: Any, samples: int, limits: Limits, solve: Callable[..., Solution]
) -> Solution:
    """`solve(problem, limits, bits)` handles the sample. Its selection is then improved on more."""
    started = working_time()
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.wrap_key_data(bits), 5)
        profit, (risk, _, _) = np.asarray(problem.expected_profit), problem.host_terms()
        profit = np.where((risk == 0) & (problem.weights.std > 0), -1.0, profit)

        def on_sample(key: Array, count: int) -> Problem:
            rows = np.asarray(_draw(problem.weights, key, count))
            return problem.replace(weights=Scenarios(rows), rate=None, profit=profit).on_host()

        capped = limits._replace(nodes=_NODES) if limits.nodes == np.inf else limits
        first = solve(on_sample(keys[0], samples), capped, np.asarray(jax.random.key_data(keys[1])))
        status, x = Status(int(first.status)), np.nan_to_num(first.x)
        if status == Status.OPTIMAL or (status == Status.NODE_LIMIT and capped is not limits):
            status = Status.ESTIMATED

        count = max(min(_POLISH_ROWS, _POLISH_ENTRIES // problem.size), samples)
        items = ScenarioItems.of(on_sample(keys[2], count))
        if problem.constrained:  # leave room, so that the fresh samples are likely to agree
            items = items._replace(overloads=max(int(sure_overloads(risk, count)), 0))
        search = Search(items.value_of, profit, limits, False)
        search.started = started
        if status == Status.ESTIMATED:
            other = np.zeros_like(x)
            search.guarded(lambda: improve_on_rows(items, x, search.tick))
            if search.stopped == Status.NOT_CONVERGED:
                search.guarded(lambda: improve_on_rows(items, other, search.tick))
            x = max(x, other, key=items.value_of)
            status = status if search.stopped == Status.NOT_CONVERGED else search.stopped

        if problem.constrained:
            x = _passing(problem, x, keys[3], risk)
            value, error, sure = profit @ x, 0.0, (1.0, CONFIDENCE)
            bound = max(float(_cantelli_bound(problem, profit, x)), value)
        else:
            _, value, bound, error, *sure = jax.jit(judge_recourse)(problem, x, keys[3])
            if status == Status.ESTIMATED:  # the relaxed optimum gives a far closer bound
                bound = max(float(relax(problem, key=keys[4]).bound), float(value))
    figures = {
        "standard_error": error,
        "bound_confidence": sure[0],
        "feasibility_confidence": sure[1],
    }
    stats = first.stats | {name: np.float64(figure) for name, figure in figures.items()}
    return Solution.on_host(x, value, bound, status, stats)


_draw = jax.jit(Weights.sample, static_argnums=2)


@jax.jit
def _cantelli_bound(problem: Any, profit: Array, x: Array) -> Array:
    cut, extra = problem.weights.fit_cut(problem.risk, x)
    return linear_bound(profit, cut, problem.capacity + extra)


def _passing(problem: Problem, x: np.ndarray, key: Array, risk: float) -> np.ndarray:
    """`x` without as many of its poorest items as it takes to show that it fits.

    Weights are not negative and the candidates are nested, so one sample tests them all at once.
    """
    mean, std = np.asarray(problem.weights.mean), np.asarray(problem.weights.std)
    chosen = np.flatnonzero(x)
    chosen = chosen[np.argsort(-problem.expected_profit[chosen] / (mean + std + 1e-150)[chosen])]
    capacity = float(problem.capacity) * (1 + FIT_SLACK)
    spare, variance = capacity - np.cumsum(mean[chosen]), np.cumsum(std[chosen] ** 2)
    passes = (spare >= 0) & (variance * (1 - risk) <= risk * spare**2)  # by Cantelli's inequality

    order = np.concatenate([chosen, np.flatnonzero(x == 0)])
    overloads, count = _overloads_of_prefixes(problem.weights, order, capacity, key)
    passes |= np.asarray(overloads)[: len(chosen)] <= sure_overloads(risk, int(count))
    kept = np.zeros_like(x)
    kept[chosen[: np.max(np.flatnonzero(passes), initial=-1) + 1]] = 1
    return kept


@jax.jit
def _overloads_of_prefixes(weights: Weights, order: Array, capacity: Array, key: Array) -> tuple:
    def count(rows: Array) -> tuple[Array, Array]:
        return jnp.sum(jnp.cumsum(rows[:, order], axis=1) > capacity, axis=0), jnp.array(len(rows))

    keys = jax.random.split(key, _FRESH_BATCHES)
    overloads, counts = jax.lax.map(lambda key: weights.over_batches(key, count), keys)
    return overloads.sum(axis=(0, 1)), counts.sum()
