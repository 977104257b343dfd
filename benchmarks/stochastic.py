"""The stochastic solvers: their cost beside that of their samples, and how close they come."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxknap as jk

from .instances import public_set
from .paper import ESTIMATORS, KEYS, Zeros
from .timing import medians, show, timed

PROBABILITIES = (0.9, 0.95, 0.99, 0.999)


def cost() -> Iterator[tuple]:
    problem = jk.cohn_barnhart(penalty=5)
    draw = jax.jit(jax.vmap(lambda key: jax.random.normal(key, (500, problem.size))))
    draw(KEYS)
    for name, estimator in ESTIMATORS.items():
        run = partial(jk.relax, problem, jk.StochasticGradient(estimator), key=KEYS)
        first, _ = timed(run)
        ours, samples = medians(run, partial(draw, KEYS))
        memory = [
            jax.jit(jk.relax)
            .lower(problem, jk.StochasticGradient(estimator, steps=steps), key=KEYS)
            .compile()
            .memory_analysis()
            for steps in (500, 500_000)
        ]
        yield (
            name,
            1e3 * ours,
            ours / samples,
            first - ours,
            *(m.temp_size_in_bytes / 1e6 for m in memory),
        )


def closeness() -> Iterator[tuple]:
    """Every 23rd recourse problem, and some chance problems at each of three probabilities."""
    recourse = [known.problem for known in public_set("recourse")[::23]]
    chance = [
        jk.ChanceConstrained(p.weights, p.capacity, probability, profit=p.profit)
        for p in (known.problem for known in public_set("chance")[::7])
        for probability in (0.6, 0.9, 0.95)
        if p.size <= 300
    ]
    for solver, problems in ((jk.StochasticGradient, recourse), (jk.ArrowHurwicz, chance)):
        optima = np.array([jk.relax(problem).value for problem in problems])
        for name, estimator in ESTIMATORS.items():
            worst = []
            for start in (0.0, 1.0):
                method = solver(estimator, steps=5000, samples=32, start=start)
                values = np.array(
                    [jk.relax(problem, method, key=KEYS[0]).value for problem in problems]
                )
                worst.append(f"{np.max(1 - values / optima):.3%}")
            yield solver.__name__, name, len(problems), *worst


def steering() -> Iterator[tuple]:
    """Five problems of 30 items, whose σ/μ runs from 0.01 to 1.6, and whose rates rise with it."""
    rng = np.random.default_rng(0)
    mean, variation = rng.uniform(10, 50, (5, 30)), 10 ** rng.uniform(-2, 0.2, (5, 30))
    weights, rate = (
        jk.Normal(mean, variation * mean),
        1 + 0.3 * variation + rng.uniform(0, 0.2, (5, 30)),
    )
    problems = jk.ChanceConstrained(
        weights, 0.4 * mean.sum(axis=1), np.array(PROBABILITIES)[:, None], rate=rate
    )
    optima = jk.relax(problems).bound
    for name, estimator in (ESTIMATORS | {"zeros": Zeros()}).items():
        lost = (
            1
            - jk.relax(problems, jk.ArrowHurwicz(estimator, samples=32), key=KEYS[:5]).value
            / optima
        )
        yield name, *(f"{row.min():.2%} to {row.max():.2%}" for row in lost)


if __name__ == "__main__":
    show(
        "Arrow-Hurwicz's shortfall", ("estimator", *(f"p = {p}" for p in PROBABILITIES)), steering()
    )
    headings = (
        "estimator",
        "ms",
        "× drawing the samples",
        "compile s",
        "MB",
        "MB at 500,000 steps",
    )
    show("1,000 runs of 500 steps", headings, cost())
    headings = ("solver", "estimator", "problems", "from 0", "from 1")
    show("The worst shortfall after 5,000 steps of 32 samples", headings, closeness())
