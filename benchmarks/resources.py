"""Several resources: normal ones against SCIP, and joint chance constraints on public data."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxknap as jk

from . import rivals
from .instances import (
    cpu_usage,
    dense_resources,
    generated,
    memory_usage,
    public_file,
    records,
    run_parts,
)
from .timing import medians, peak_gigabytes, show, timed, timed_warm

_SECONDS = 10


def public(record: dict) -> Any:
    rows = zip(record["mean"], record["std"], record["capacity"], strict=True)
    resources = [
        jk.Resource(jk.Normal(mean, std), at_most=capacity, safety_factor=record["safety_factor"])
        for mean, std, capacity in rows
    ]
    return jk.Knapsack(record["profit"], resources)


def _beside_scip(problems: list[Any], optima: list[float] | None = None) -> tuple:
    """SCIP is credited with the faster of two models, and a stop counts as its limit."""
    ours, theirs, closed = [], [], 0
    for k, problem in enumerate(problems):
        seconds, found = timed_warm(jk.solve, problem)
        other, value, done = rivals.best_of_scip(problem, 1e-6, _SECONDS)
        assert optima is None or found.value == optima[k]
        assert found.ok and (not done or math.isclose(found.value, value, rel_tol=1e-4))
        ours.append(seconds)
        theirs.append(other)
        closed += done
    return max(ours), sum(ours), f"{closed} of {len(problems)}", sum(theirs) / sum(ours)


def against_scip() -> Iterator[tuple]:
    known = records("conic.jsonl")
    optima = [each["optimum"] for each in known]
    yield "public, 10 or 20 sparse resources", *_beside_scip(list(map(public, known)), optima)
    for is_covering in (False, True):
        cases = itertools.product((2, 3), range(2))
        problems = [
            dense_resources(200, count=count, is_covering=is_covering, seed=seed)
            for count, seed in cases
        ]
        name = "200 items, 2 or 3 dense " + ("demands" if is_covering else "capacities")
        yield name, *_beside_scip(problems)
    print(f"\nA peak of {peak_gigabytes():.2f} GB, SCIP's included")


def _joint(profit: Any, tables: Any, capacities: Any, probability: float) -> Any:
    pairs = zip(tables, capacities, strict=True)
    members = [jk.Resource(jk.Scenarios(rows), at_most=limit) for rows, limit in pairs]
    return jk.Knapsack(profit, [jk.Joint(members, probability)])


def _at_the_limit(cases: list[tuple[Any, dict]]) -> tuple:
    seconds, proven, matched, gaps = [], 0, 0, []
    for problem, record in cases:
        taken, found = timed(jk.solve, problem, time_limit=_SECONDS)
        assert found.bound >= record["best_known"] and jk.evaluate(problem, found.x).feasible
        seconds.append(taken)
        proven += found.ok
        matched += found.value >= record["best_known"]
        gaps.append(100 * (found.bound / found.value - 1))
    return f"{proven} of {len(cases)}", matched, np.median(seconds), max(seconds), max(gaps)


def joint_constraints() -> Iterator[tuple]:
    usage = cpu_usage(), memory_usage()
    cluster = []
    for each in records("cluster.jsonl"):
        tables = [rows[: each["rows"], each["columns"]] for rows in usage]
        cluster.append(
            (_joint(each["profit"], tables, each["capacity"], each["probability"]), each)
        )
    jk.solve(cluster[0][0])  # compiles
    yield "cluster: 20 to 60 items, CPU and memory", *_at_the_limit(cluster)
    arrays = np.load(public_file("joint.npz"))
    for name, same in itertools.groupby(records("joint.jsonl"), lambda each: each["name"]):
        profit, weight, capacity = (arrays[f"{name}/{k}"] for k in ("profit", "weight", "capacity"))
        tables = weight.transpose(1, 0, 2)
        cases = [(_joint(profit, tables, capacity, each["probability"]), each) for each in same]
        yield (
            f"{len(profit)} items, {len(tables)} resources, {len(weight)} scenarios",
            *_at_the_limit(cases),
        )
    print(f"\nA peak of {peak_gigabytes():.2f} GB")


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
    at_limit = ("problems", "proven", "best known", "median, s", "slowest, s", "largest gap, %")
    run_parts(
        scip=lambda: show("Several resources", columns, against_scip()),
        joint=lambda: show("Joint constraints", at_limit, joint_constraints()),
        one=lambda: show("One resource", ("items", "ms", "÷ ChanceConstrained"), one_resource()),
    )
