"""Random profits: independent ones against a plain solve, and the others against SCIP and HiGHS."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxknap as jk

from . import rivals
from .instances import generated, run_parts
from .timing import medians, peak_gigabytes, show, timed, timed_warm

_SECONDS = 30
_SEEDS = range(3)
_SCENARIOS = 1000


def returns(mean: Any, family: str, seed: int) -> Any:
    """σ/mean ~ U(0.1,0.8). Scenarios are drawn from the factors."""
    rng = np.random.default_rng(1000 + seed)
    mean = np.asarray(mean)
    size = len(mean)
    std = mean * rng.uniform(0.1, 0.8, size)
    if family == "independent":
        return jk.Normal(mean, std)
    if family == "volatile":  # independent scenarios, with σ = mean
        return jk.Scenarios(mean * (1 + rng.normal(size=(_SCENARIOS, size))))
    if family == "neighbours":
        lags = np.abs(np.arange(size) - np.arange(size)[:, None])
        return jk.MultivariateNormal(mean, 0.75**lags * np.outer(std, std))
    # Five factors explain half of each variance. The first is a market, on which all load.
    loadings = rng.normal(size=(size, 5))
    loadings[:, 0] = 1 + np.abs(loadings[:, 0])
    loadings *= (std / np.linalg.norm(loadings, axis=1) / 2**0.5)[:, None]
    if family == "factors":
        return jk.MultivariateNormal(mean, np.diag(std**2 / 2) + loadings @ loadings.T)
    own = std / 2**0.5 * rng.normal(size=(_SCENARIOS, size))
    return jk.Scenarios(mean + own + rng.normal(size=(_SCENARIOS, 5)) @ loadings.T)


def budget(size: int, family: str, seed: int, are_costs_random: bool, **measure: float) -> Any:
    plain = generated("chance", size, seed=seed)
    profit = jk.RandomProfit(returns(plain.expected_profit, family, seed), **measure)
    if are_costs_random:
        return plain.replace(rate=None, profit=profit)
    return jk.Knapsack(profit, [jk.Limit(plain.weights.mean, at_most=plain.capacity)])


def independent() -> Iterator[tuple]:
    for size in (15, 50, 200, 1000, 3000, 10_000):
        pairs = []
        for kind in ("chance", "recourse"):
            for seed in range(5):
                plain = generated(kind, size, seed=seed)
                profit = returns(plain.expected_profit, "independent", seed)
                random = plain.replace(rate=None, profit=jk.RandomProfit(profit, probability=0.95))
                assert jk.solve(random).ok
                pairs.append(medians(partial(jk.solve, random), partial(jk.solve, plain)))
        ours, theirs = np.transpose(pairs)
        yield size, 1e3 * np.median(ours), np.median(ours / theirs), max(ours / theirs)


def subset_sums() -> Iterator[tuple]:
    """Mean profits equal to integer weights, so a plain solve only has to fill the capacity."""
    for size in (300, 1000, 3000):
        rng = np.random.default_rng(0)
        mean = 1.0 * rng.integers(10, 100, size)
        weights = jk.Normal(mean, mean * rng.uniform(0, 0.2, size))
        plain = jk.ChanceConstrained(weights, mean.sum() / 2, 0.95, profit=mean)
        random = plain.replace(profit=jk.RandomProfit(jk.Normal(mean, 20), probability=0.95))
        ours, theirs = (timed_warm(jk.solve, problem)[0] for problem in (random, plain))
        yield size, 1e3 * ours, ours / theirs


def against_rivals() -> Iterator[tuple]:
    cases = [
        ("5 factors", "factors", {"probability": 0.95}),
        ("correlated neighbours", "neighbours", {"probability": 0.95}),
        ("CVaR of 1,000 scenarios", "scenarios", {"cvar": 0.95}),
    ]
    for name, family, measure in cases:
        for are_costs_random in (False, True):
            ours, theirs, closed = [], [], 0
            for seed in _SEEDS:
                problem = budget(100, family, seed, are_costs_random, **measure)
                seconds, found = timed_warm(jk.solve, problem)
                other, value, done = rivals.best_for_random_profit(problem, _SECONDS)
                assert found.ok and (not done or math.isclose(found.value, value, rel_tol=1e-4))
                ours.append(seconds)
                theirs.append(other)
                closed += done
            costs = "normal" if are_costs_random else "certain"
            ratios = (sum(theirs) / sum(ours), min(np.divide(theirs, ours)))
            yield name, costs, 1e3 * np.mean(ours), f"{closed} of {len(ours)}", *ratios


def quantiles() -> Iterator[tuple]:
    jk.solve(budget(12, "scenarios", 0, True, probability=0.95))  # compiles
    cases = [("scenarios", 40), ("scenarios", 100), ("volatile", 20), ("volatile", 40)]
    for family, size in cases:
        problems = [budget(size, family, seed, True, probability=0.95) for seed in _SEEDS]
        seconds, found = zip(*(timed(jk.solve, p, time_limit=10) for p in problems), strict=True)
        gaps = [100 * (each.bound / each.value - 1) for each in found]
        yield (
            family,
            size,
            f"{sum(each.ok for each in found)} of {len(found)}",
            max(seconds),
            max(gaps),
        )
    print(f"\nA peak of {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    alone = ("items", "median, ms", "÷ a plain solve", "at most")
    beside = ("profits", "costs", "ms", "rival closed", "× rival, together", "at least")
    at_limit = ("family", "items", "proven", "slowest, s", "largest gap, %")
    run_parts(
        independent=lambda: show("Independent normal profits", alone, independent()),
        sums=lambda: show("Subset sums", ("items", "ms", "÷ a plain solve"), subset_sums()),
        rivals=lambda: show("100 items", beside, against_rivals()),
        quantile=lambda: show("A quantile of 1,000 scenarios", at_limit, quantiles()),
    )
