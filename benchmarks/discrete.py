"""Discrete weights: proofs and gaps within 5 s, and against sampled rows in HiGHS.

Usage: python -m benchmarks.discrete [proofs] [highs] [--data FOLDER]
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxknap as jk

from . import rivals
from .instances import cpu_usage, run_parts
from .limits import PENALTY, PROBABILITY, SECONDS, recipe
from .timing import show, timed_warm

RATES = {"1 to 3": (1, 3), "2 to 2.2": (2, 2.2)}
JOBS = (
    ("chance", 25, 25, 1e-6),
    ("recourse", 25, 25, 1e-6),
    ("chance", 8, 300, 1e-6),
    ("recourse", 8, 300, 1e-6),
    ("recourse", 100, 100, 1e-3),
    ("chance", 200, 200, 1e-6),
    ("recourse", 200, 200, 1e-6),
)
"""The problem, the kinds of item, the items, and the gap."""


def histories(source: str, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    if source == "CPU use":
        usage = cpu_usage()
        return list(usage.T[np.resize(rng.permutation(usage.shape[1]), count)])
    if source == "no-shows":
        return [rng.integers(5, 60) * np.sign(np.arange(rng.integers(4, 13))) for _ in range(count)]
    lengths = rng.integers(3, {"minutes": 201, "short histories": 8}[source], count)
    spread = (rng.lognormal(0, rng.uniform(0.1, 0.5), length) for length in lengths)
    return [np.ceil(rng.uniform(20, 180) * each) for each in spread]


def posed(source: str, rates: str, kind: str, kinds: int, size: int, seed: int = 0) -> Any:
    rng = np.random.default_rng([seed, size])
    rows, rate = histories(source, kinds, rng), rng.uniform(*RATES[rates], kinds)
    row_of = np.sort(np.arange(size) % kinds)
    weights = jk.Discrete.from_histories([rows[k] for k in row_of])
    mean = np.array([row.mean() for row in rows])[row_of]
    pose, asked = (
        (jk.ChanceConstrained, PROBABILITY) if kind == "chance" else (jk.SimpleRecourse, PENALTY)
    )
    return pose(weights, round(0.4 * mean.sum()), asked, profit=rate[row_of] * mean)


def proofs() -> Iterator[tuple]:
    """For each job, the seconds to a proof or the gap; and on 200 items the gain on the recipe."""
    for source, rates in itertools.product(
        ("minutes", "CPU use", "short histories", "no-shows"), RATES
    ):
        cells, gains = [], []
        for *job, gap in JOBS:
            problem = posed(source, rates, *job)
            took, found = timed_warm(jk.solve, problem, gap=gap, time_limit=SECONDS)
            left = 100 * float((found.bound - found.value) / found.value)
            cells.append(f"{took:.2f} s" if found.ok else f"{left:.2g}%")
            if problem.size == 200:
                gains.append(100 * (float(found.value) / recipe(problem) - 1))
        yield source, rates, *cells, f"{min(gains):+.4f}%"


def against_highs() -> Iterator[tuple]:
    """Both answers are judged on the true weights."""
    for source, kind, size in itertools.product(
        ("minutes", "CPU use"), ("chance", "recourse"), (25, 100)
    ):
        problem = posed(source, "1 to 3", kind, size, size)
        rows = jk.Scenarios(problem.weights.sample(jax.random.key(0), 1000))
        took, found = timed_warm(jk.solve, problem, time_limit=SECONDS)
        seconds, x, proven = rivals.highs_on_rows(problem.replace(weights=rows), 10)
        ours, theirs = (jk.evaluate(problem, each) for each in (found.x, x))
        risks = (f"{float(each.overload_probability):.2%}" for each in (ours, theirs))
        change = f"{float(theirs.value / ours.value) - 1:+.2%}"
        yield source, kind, size, took, seconds if proven else "the limit", *risks, change


if __name__ == "__main__":
    jobs = [f"{kind}, {size}" for kind, _, size, _ in JOBS]
    rival = ("weights", "problem", "items", "s", "HiGHS, s", "risk", "its risk", "its value")
    run_parts(
        proofs=lambda: show("Within 5 s", ("weights", "rates", *jobs, "over the recipe"), proofs()),
        highs=lambda: show("Against 1,000 sampled rows in HiGHS", rival, against_highs()),
    )
