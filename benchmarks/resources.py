"""Several normal resources against SCIP: the public conic problems, and dense generated ones."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxknap as jk

from . import rivals
from .instances import generated, records, run_parts
from .timing import medians, peak_gigabytes, show, timed_warm

_SECONDS = 10


def public(record: dict) -> Any:
    rows = zip(record["mean"], record["std"], record["capacity"], strict=True)
    resources = [
        jk.Resource(jk.Normal(mean, std), at_most=capacity, safety_factor=record["safety_factor"])
        for mean, std, capacity in rows
    ]
    return jk.Knapsack(record["profit"], resources)


def dense(size: int, count: int, is_covering: bool, seed: int = 0) -> Any:
    """Each resource is drawn as in `generated`. Profits or costs follow the items' mean weights."""
    drawn = [generated("chance", size, seed=10 * seed + k) for k in range(count)]
    side = "at_least" if is_covering else "at_most"
    resources = [jk.Resource(p.weights, probability=0.95, **{side: p.capacity}) for p in drawn]
    profit = drawn[0].rate * np.mean([p.weights.mean for p in drawn], axis=0)
    return jk.Knapsack(-profit if is_covering else profit, resources)


def _beside_scip(problems: list[Any]) -> tuple:
    """SCIP is credited with the faster of two models, and a stop counts as its limit."""
    ours, theirs, closed = [], [], 0
    for problem in problems:
        seconds, found = timed_warm(jk.solve, problem)
        other, value, done = rivals.best_of_scip(problem, 1e-6, _SECONDS)
        assert found.ok and (not done or math.isclose(found.value, value, rel_tol=1e-4))
        ours.append(seconds)
        theirs.append(other)
        closed += done
    return max(ours), sum(ours), f"{closed} of {len(problems)}", sum(theirs) / sum(ours)


def against_scip() -> Iterator[tuple]:
    known = records("conic.jsonl")
    assert all(jk.solve(public(each)).value == each["optimum"] for each in known)
    yield "public, 10 or 20 sparse resources", *_beside_scip([public(each) for each in known])
    for is_covering in (False, True):
        cases = itertools.product((2, 3), range(2))
        problems = [dense(200, count, is_covering, seed) for count, seed in cases]
        name = "200 items, 2 or 3 dense " + ("demands" if is_covering else "capacities")
        yield name, *_beside_scip(problems)
    print(f"\nA peak of {peak_gigabytes():.2f} GB, SCIP's included")


def one_resource() -> Iterator[tuple]:
    for size in (15, 100, 1000):
        own = generated("chance", size)
        resource = jk.Resource(own.weights, at_most=own.capacity, probability=own.probability)
        calls = [partial(jk.solve, p) for p in (jk.Knapsack(own.expected_profit, [resource]), own)]
        assert math.isclose(calls[0]().value, calls[1]().value)
        general, tuned = medians(*calls)
        yield size, 1e3 * general, general / tuned


if __name__ == "__main__":
    columns = ("problems", "slowest, s", "together, s", "SCIP closed", "× SCIP")
    run_parts(
        scip=lambda: show("Several resources", columns, against_scip()),
        one=lambda: show("One resource", ("items", "ms", "÷ ChanceConstrained"), one_resource()),
    )
