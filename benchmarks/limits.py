"""`solve` at a time limit, on every kind of weights, against the plain recipe."""

import itertools
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np

import jaxknap as jk

from . import rivals
from .instances import run_parts, with_constraints
from .timing import show, timed_warm

WEIGHTS = ("normal", "factors", "covariance", "observed", "gamma", "lognormal")
KINDS, SIZES = ("chance", "recourse"), (50, 200, 1000)
SECONDS, PROBABILITY, PENALTY, OBSERVATIONS = 5.0, 0.95, 10.0, 1000


def posed(name: str, kind: str, size: int, constrained: bool, seed: int = 0) -> Any:
    """σ/μ ~ U(0.1, 0.6), with a budget and at most two from each group of four, or with neither."""
    rng = np.random.default_rng([seed, size])
    mean = rng.uniform(1, 100, size)
    std, profit = mean * rng.uniform(0.1, 0.6, size), mean * rng.uniform(1, 3, size)
    cost, loadings = rng.uniform(1, 100, size), rng.normal(size=(size, 5))
    loadings *= (0.5**0.5 * std / np.linalg.norm(loadings, axis=1))[:, None]
    weights = {
        "normal": lambda: jk.Normal(mean, std),
        "factors": lambda: jk.MultivariateNormal.from_factors(mean, std**2 / 2, loadings),
        "covariance": lambda: jk.MultivariateNormal(
            mean, 0.5 ** np.abs(np.subtract.outer(*[np.arange(size)] * 2)) * np.outer(std, std)
        ),
        "observed": lambda: jk.Scenarios(
            rng.gamma((mean / std) ** 2, std**2 / mean, (OBSERVATIONS, size))
        ),
        "gamma": lambda: jk.Gamma(mean, std),
        "lognormal": lambda: jk.LogNormal(mean, std),
    }[name]()
    rows = [jk.Limit(cost, at_most=0.3 * cost.sum()), jk.Groups(np.arange(size) // 4, at_most=2)]
    pose, asked = (
        (jk.ChanceConstrained, PROBABILITY) if kind == "chance" else (jk.SimpleRecourse, PENALTY)
    )
    return pose(weights, 0.35 * mean.sum(), asked, profit=profit, constraints=rows * constrained)


def recipe(problem: Any) -> float:
    """Solve for independent normals, and raise their safety factor until the choice truly fits."""
    fit = jk.Normal(problem.weights.mean, problem.weights.std)
    items = {"profit": problem.profit, "constraints": problem.constraints}
    if not problem.is_chance:
        x = jk.solve(jk.SimpleRecourse(fit, problem.capacity, PENALTY, **items), time_limit=1).x
        return float(jk.evaluate(problem, x).value)
    for step in itertools.count():
        factor = NormalDist().inv_cdf(PROBABILITY) + 0.02 * step
        normal = jk.ChanceConstrained(fit, problem.capacity, safety_factor=factor, **items)
        found = jk.evaluate(problem, jk.solve(normal, time_limit=1).x)
        if found.fit_probability >= PROBABILITY:
            return float(found.value)
    raise AssertionError


def grid() -> Iterator[tuple]:
    """For each size: the gap in %, or the seconds to a proof; and the least gain on the recipe."""
    for name, kind, constrained in itertools.product(WEIGHTS, KINDS, (False, True)):
        cells, gains = [], []
        for size in SIZES:
            problem = posed(name, kind, size, constrained)
            jk.solve(problem, node_limit=2)  # loads its kernels
            took, found = timed_warm(jk.solve, problem, time_limit=SECONDS)
            gap = 100 * float((found.bound - found.value) / found.value)
            cells.append(f"{took:.2f} s" if found.ok else f"{gap:.2g}%")
            gains.append(100 * (float(found.value) / recipe(problem) - 1))
        yield name, kind, "yes" if constrained else "no", *cells, f"{min(gains):+.4f}%"


def dense_rows() -> Iterator[tuple]:
    """Chu and Beasley's recipe: 100 certain items in 30 rows, with profits that follow them."""
    for seed, share in enumerate((0.25, 0.5, 0.25, 0.75)):
        rng = np.random.default_rng(seed)
        rows = rng.integers(1, 1001, (30, 100))
        profit, limits = np.round(rows.mean(axis=0) + 500 * rng.random(100)), share * rows.sum(1)
        rest = [jk.Limit(rows[1:], at_most=limits[1:])]
        problem = jk.ChanceConstrained(
            jk.Normal(rows[0], 0), limits[0], 0.5, profit=profit, constraints=rest
        )
        ours = float(jk.solve(problem, time_limit=10).value)
        theirs = rivals.scip(problem, 1e-6, 10, cone=False)[1]
        yield share, ours, theirs, f"{ours / theirs - 1:+.2%}"


def many_groups() -> Iterator[tuple]:
    for size in (10_000, 100_000):
        took, found = timed_warm(
            jk.solve, with_constraints("chance", size, "at most one"), time_limit=30
        )
        yield size, took, jk.Status(found.status).name


if __name__ == "__main__":
    headings = ("weights", "problem", "constraints", *map(str, SIZES), "over the recipe")
    run_parts(
        grid=lambda: show("The time to a proof, or the gap at the limit", headings, grid()),
        rows=lambda: show("After 10 s", ("share", "jaxknap", "SCIP", "gain"), dense_rows()),
        groups=lambda: show(
            "At most one from groups of five", ("items", "s", "status"), many_groups()
        ),
    )
