"""How long a user waits: for the first answer of a process, on a new size, and under `jit`."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

import jaxknap as jk

from .instances import generated, run_parts
from .timing import show, timed

_FIRST = """
import os, sys, time
os.environ["NUMBA_CACHE_DIR"] = sys.argv[2]
start = time.perf_counter()
import jax
importing = time.perf_counter() - start
import jaxknap as jk
start, size = time.perf_counter(), int(sys.argv[3])
weights, budget = jk.Normal(list(range(10, 10 + size)), 3), jk.Limit(1, at_most=2)
problem = jk.ChanceConstrained(weights, 50, 0.9, rate=5, constraints=[budget] * int(sys.argv[4]))
jax.block_until_ready(getattr(jk, sys.argv[1])(problem))
print(time.perf_counter() - start, importing)
"""


def first_calls() -> Iterator[tuple]:
    with tempfile.TemporaryDirectory() as cache:

        def run(verb: str, count: int, size: int, limits: int = 0) -> tuple[float, float]:
            command = [sys.executable, "-c", _FIRST, verb, cache, str(size), str(limits)]
            pairs = [subprocess.check_output(command).split() for _ in range(count)]
            call, importing = np.median(np.array(pairs, float), axis=0)
            return call, call / importing

        yield "`relax`", *run("relax", 5, 3)
        yield "`solve` of 3 items, after installation", *run("solve", 3, 3)
        yield "the same with a `Limit`", *run("solve", 3, 3, 1)
        yield "`solve` of 15 items, after installation", *run("solve", 1, 15)
        yield "the same in later processes", *run("solve", 3, 15)


def by_cvxpy(problem: Any) -> float:
    import cvxpy as cp

    host, x = problem.on_host(), cp.Variable(problem.size)
    reserve = NormalDist().inv_cdf(0.95) * cp.norm(cp.multiply(host.weights.std, x))
    constraints = [host.weights.mean @ x + reserve <= host.capacity, x >= 0, x <= 1]
    return cp.Problem(cp.Maximize(host.expected_profit @ x), constraints).solve(solver="CLARABEL")


def new_sizes() -> Iterator[tuple]:
    calls = {
        "cvxpy, to state and solve": by_cvxpy,
        "`relax`": jk.relax,
        "`evaluate`": lambda problem: jk.evaluate(problem, np.ones(problem.size)),
        "`sensitivity`": jk.sensitivity,
        "`sweep`, of 5 to 25 points": lambda problem: jk.sweep(
            problem, std_scale=np.linspace(0.5, 2, 5 + problem.size % 21)
        ),
    }
    first = {name: timed(call, generated("chance", 9))[0] for name, call in calls.items()}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for size in np.unique(np.geomspace(10, 1000, 40).astype(int)):
        problem = generated("chance", size)
        for name, call in calls.items():
            times[name].append(timed(call, problem)[0])
    theirs = np.array(next(iter(times.values())))
    for name, own in times.items():
        yield name, first[name], 1e3 * statistics.median(own), float(np.median(own / theirs))


def under_jit() -> Iterator[tuple]:
    def covariance(mean: np.ndarray, std: np.ndarray) -> Any:
        return jk.MultivariateNormal(mean, (0.7 * np.eye(len(mean)) + 0.3) * np.outer(std, std))

    for name, weights in (("independent", jk.Normal), ("full covariance", covariance)):
        problem, start = generated("chance", 100, weights=weights), time.perf_counter()
        jax.jit(jax.value_and_grad(lambda p: jk.relax(p).value)).lower(problem).compile()
        yield name, time.perf_counter() - start


if __name__ == "__main__":
    run_parts(
        process=lambda: show("The first call", ("call", "s", "÷ `import jax`"), first_calls()),
        jit=lambda: show("Compiling value and gradient, 100 items", ("weights", "s"), under_jit()),
        sizes=lambda: show("New sizes", ("call", "first, s", "later, ms", "÷ cvxpy"), new_sizes()),
    )
