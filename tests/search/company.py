"""A test's program: every host solve gives its serial value from threads and on two devices."""

import faulthandler
import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxknap as jk
from tests import cases


def host_solves():
    for kind, weights in itertools.product(cases.KINDS, cases.WEIGHTS.values()):
        yield cases.regular(kind, 8, weights=weights), jk.solve
    chance, recourse = cases.regular("chance", 7), cases.regular("recourse", 7)
    needing_highs = cases.with_constraints(
        cases.regular("chance", 9, weights=cases.observed), jk.Limit(1, at_least=2)
    )
    yield needing_highs, jk.solve
    yield cases.regular("chance", 60_000), lambda problem: jk.solve(problem, gap=1e-3)
    yield chance, lambda problem: jk.relax(problem, jk.ConicLayer())
    for problem, solver in (
        (chance, jk.Newton()),
        (chance, jk.ConicLayer()),
        (recourse, jk.StochasticGradient(steps=20)),
        (cases.regular("recourse", 4, weights=jk.Gamma), jk.StochasticGradient(steps=20)),
    ):
        yield (
            problem,
            lambda problem, solver=solver: jk.solve(
                problem, relaxation=solver, key=jax.random.key(0)
            ),
        )


if __name__ == "__main__":
    faulthandler.dump_traceback_later(400, exit=True)
    jax.config.update("jax_enable_x64", True)
    for problem, solve in host_solves():
        capacities = float(problem.capacity) * np.array([1, 1.1, 1.2, 1.3])

        def value(capacity, problem=problem, solve=solve):
            return solve(problem.replace(capacity=capacity)).value

        serial = [value(np.asarray(capacity)) for capacity in capacities]
        with ThreadPoolExecutor(4) as pool:
            for run in (value, jax.jit(value)):
                np.testing.assert_allclose(
                    list(pool.map(run, map(np.asarray, capacities))), serial, rtol=1e-9
                )
        assert jax.device_count() == 2 and np.min(serial) > 0
        np.testing.assert_allclose(jk.map_chunks(value, capacities), serial, rtol=1e-9)
    print("done")
