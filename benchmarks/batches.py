"""Batches of exact solves, and the lists on which a plain method could beat the search."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxknap as jk

from .instances import generated, public_file, run_parts
from .timing import medians, show, timed, timed_warm


def against_relaxations() -> Iterator[tuple]:
    solve, relax = (jax.jit(jax.vmap(function)) for function in (jk.solve, jk.relax))
    for kind, size in itertools.product(("chance", "recourse"), (15, 50)):
        batch = generated(kind, 1024, size)
        calls = [partial(function, batch) for function in (jk.solve, solve, relax)]
        assert all(call().ok.all() for call in calls)
        plain, jitted, relaxed = medians(*calls)
        yield kind, size, 1e6 * plain / 1024, plain / relaxed, jitted / relaxed


def or_tools_loop(name: str, profits: list, weight: list, capacity: int) -> list[int]:
    from ortools.algorithms.python import knapsack_solver

    solver = knapsack_solver.KnapsackSolver(getattr(knapsack_solver.SolverType, name), "")
    return [solver.init(profit, [weight], [capacity]) or solver.solve() for profit in profits]


def against_or_tools() -> Iterator[tuple]:
    """OR-Tools takes whole profits, so both get them rounded. It is spared reading out x."""
    data = np.load(public_file("energy.npz"))
    profit, weight = np.rint(1000 * np.maximum(data["profit"], 0)).astype(int), data["weight"]
    kinds = (
        "DYNAMIC_PROGRAMMING",
        "64ITEMS",
        "DIVIDE_AND_CONQUER",
        "MULTIDIMENSION_BRANCH_AND_BOUND",
    )
    for capacity in (60, 120, 180):
        ours = partial(
            jk.solve, jk.ChanceConstrained(jk.Normal(weight, 0), capacity, 1, profit=profit), gap=0
        )
        lists = (profit.tolist(), weight.tolist(), capacity)
        theirs = [partial(or_tools_loop, f"KNAPSACK_{kind}_SOLVER", *lists) for kind in kinds]
        assert ours().value.tolist() == theirs[0]()
        own, *others = medians(ours, *theirs, rounds=3)
        yield capacity, 1e6 * own / len(profit), kinds[np.argmin(others)].lower(), min(others) / own


def halving_groups(size: int, groups: int, share: float, excess: int, seed: int) -> Any:
    """Jooken, Leyman and De Causmaecker's kind.

    Groups near c/2, c/4, …, and a last of tiny items.
    """
    rng, capacity, tiny = np.random.default_rng(seed), 10**6, int(share * size)
    base = (capacity * (0.5 ** (1 + np.arange(size - tiny) % (groups - 1)) + 1e-4)).astype(int)
    weight, profit = np.append(base, np.zeros(tiny, int)) + rng.integers(1, excess + 1, (2, size))
    return jk.ChanceConstrained(jk.Normal(weight, 0), capacity, 1, profit=profit)


def textbook_table(problem: Any) -> int:
    weights, profits = (np.asarray(a, int).tolist() for a in (problem.weights.mean, problem.profit))
    best = np.zeros(int(problem.capacity) + 1, np.int32)
    for weight, profit in zip(weights, profits, strict=True):
        np.maximum(best[weight:], best[:-weight] + np.int32(profit), out=best[weight:])
    return int(best[-1])


def against_the_table() -> Iterator[tuple]:
    for size in (400, 800, 1200):
        ours, ratios = [], []
        for seed, (groups, share, excess) in enumerate(
            itertools.product((6, 10), (0.1, 0.3), (100, 300))
        ):
            problem = halving_groups(size, groups, share, excess, seed)
            (seconds, found), (table, best) = (
                timed_warm(jk.solve, problem, gap=0),
                timed(textbook_table, problem),
            )
            assert found.ok and found.value == best
            ours.append(seconds)
            ratios.append(seconds / table)
        yield size, max(ours), float(np.median(ratios)), max(ratios)


def few_items() -> Iterator[tuple]:
    """25 items of one rate, with deviations from none to large: bounds say least there."""
    for kind, chained in itertools.product(("chance", "recourse"), (0.0, 0.7)):
        times = []
        for seed, variation in enumerate((0, 0, 1e-6, 1e-4, 1e-2, 0.3)):
            problem, index = generated(kind, 25, seed=seed), np.arange(25)
            mean, std = problem.weights.mean, variation * problem.weights.mean
            covariance = chained ** np.abs(index - index[:, None]) * np.outer(std, std)
            weights = jk.MultivariateNormal(mean, covariance) if chained else jk.Normal(mean, std)
            problem = problem.replace(weights=weights, rate=np.ones(25))
            assert jk.solve(problem, gap=0).ok
            times.append(timed(jk.solve, problem, gap=0)[0])
        yield kind, "correlated" if chained else "independent", max(times)


if __name__ == "__main__":
    batch = ("problem", "items", "µs a problem", "÷ relaxation", "jitted")
    run_parts(
        batches=lambda: show("1,024 problems", batch, against_relaxations()),
        certain=lambda: show(
            "789 days of 48 certain items",
            ("capacity", "µs a problem", "OR-Tools' best", "× that"),
            against_or_tools(),
        ),
        table=lambda: show(
            "Eight hard lists of each size",
            ("items", "slowest, s", "÷ table", "at worst"),
            against_the_table(),
        ),
        few=lambda: show("25 items at gap 0", ("problem", "weights", "slowest, s"), few_items()),
    )
