"""`alternatives`, `explain` and `frontier` against a user's loop over `solve`."""

from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np

import jaxknap as jk

from .instances import generated
from .timing import show, timed_warm

SIZE, COUNT, SEEDS = 200, 100, range(3)


def with_constraint(problem: Any, constraint: Any) -> Any:
    asked = problem.probability if isinstance(problem, jk.ChanceConstrained) else problem.penalty
    options = {"rate": problem.rate, "constraints": [constraint]}
    return type(problem)(problem.weights, problem.capacity, asked, **options)


def best_by_cuts(problem: Any) -> np.ndarray:
    found = [jk.solve(problem)]
    while len(found) < COUNT:
        before = np.array([each.x for each in found])
        cuts = jk.Limit(1 - 2 * before, at_least=1 - before.sum(axis=1))
        found.append(jk.solve(with_constraint(problem, cuts)))
    return np.array([each.value for each in found])


def flips_by_rules(problem: Any) -> np.ndarray:
    rules = (
        jk.Rules(leave=[item]) if taken else jk.Rules(take=[item])
        for item, taken in enumerate(jk.solve(problem).x)
    )
    return np.array([jk.solve(with_constraint(problem, rule)).value for rule in rules])


def steps_by_probabilities(problem: Any) -> np.ndarray:
    probability, values = 0.5, []
    while probability <= 0.999:
        posed = jk.ChanceConstrained(
            problem.weights, problem.capacity, probability, rate=problem.rate
        )
        found = jk.solve(posed, gap=0)
        values.append(found.value)
        probability = 1 - (1 - 1e-9) * float(jk.evaluate(posed, found.x).overload_probability)
    return np.array(values)


def flipped_values(problem: Any) -> np.ndarray:
    found = jk.explain(problem)
    return found.solution.value - found.loss


JOBS = {
    f"the {COUNT} best": (lambda problem: jk.alternatives(problem, COUNT).value, best_by_cuts),
    f"all {SIZE} flips": (flipped_values, flips_by_rules),
    "the frontier": (lambda problem: jk.frontier(problem).value, steps_by_probabilities),
}


def compared(job: str, kind: str) -> tuple:
    problems = [generated(kind, SIZE, seed=seed) for seed in SEEDS]
    runs = [[timed_warm(each, problem) for each in JOBS[job]] for problem in problems]
    for (_, found), (_, expected) in runs:
        np.testing.assert_allclose(found, expected, rtol=2e-6)
    seconds = np.array([[time for time, _ in run] for run in runs])
    ratios, answers = seconds[:, 1] / seconds[:, 0], np.mean([len(run[0][1]) for run in runs])
    means = map(geometric_mean, (*seconds.T, ratios))
    return job, kind, answers, *means, ratios.min()


def rows() -> Iterator[tuple]:
    for job in JOBS:
        yield from map(partial(compared, job), ["chance"] + ["recourse"] * (job != "the frontier"))


if __name__ == "__main__":
    headings = ("job", "problem", "answers", "s", "the loop's s", "ratio", "least")
    show(f"Geometric means over {len(SEEDS)} problems of {SIZE} items", headings, rows())
