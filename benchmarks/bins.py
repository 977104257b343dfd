"""`balance`, vector packing, types of bin against SCIP, and the first answer for many items."""

from typing import Any

import numpy as np

import jaxknap as jk

from .instances import generated, records, run_parts
from .rivals import scip_bin_types
from .timing import in_new_process, peak_gigabytes, show, timed_warm

MACHINES = [
    jk.Bin({"cpu": cpu, "memory": memory}, cost)
    for cpu, memory, cost in ((8, 32, 0.38), (16, 32, 0.62), (16, 128, 1.0), (32, 128, 1.45))
]


def machines(size: int, scale: float, seed: int) -> Any:
    """CPU ~ U(0.5, 4)·scale, 1 to 7 times as much memory, σ/μ ~ U(0.05, 0.3), and p = 0.99."""
    rng = np.random.default_rng(seed)
    cpu = rng.uniform(0.5, 4, size) * scale
    means = {"cpu": cpu, "memory": cpu * rng.uniform(1, 7, size)}
    weights = {name: jk.Normal(a, a * rng.uniform(0.05, 0.3, size)) for name, a in means.items()}
    resources = [jk.Resource(a, at_most=0, probability=0.99, name=k) for k, a in weights.items()]
    return jk.Knapsack(0, resources)


def longest_first(durations: list[float], bins: int) -> float:
    loads = np.zeros(bins)
    for duration in sorted(durations, reverse=True):
        loads[loads.argmin()] += duration
    return float(loads.max())


def makespan() -> None:
    rows = []
    for known in records("makespan.jsonl"):
        problem = jk.ChanceConstrained(jk.Normal(known["duration"], 0), 0, 0.9, profit=0)
        seconds, found = timed_warm(jk.balance, problem, known["bins"], time_limit=5)
        assert found.bound <= known["optimum"] <= found.value, known["name"]
        values = np.array([found.value, longest_first(known["duration"], known["bins"])])
        rows.append((problem.size, found.ok, *(values / known["optimum"] - 1), seconds))
    table = np.array(rows, float)

    def summary(least: int, most: int) -> tuple:
        own = table[(least <= table[:, 0]) & (table[:, 0] <= most)]
        worst = (f"{each:.2%}" for each in own[:, 2:4].max(axis=0))
        return f"{least:,} to {most:,}", len(own), int(own[:, 1].sum()), *worst, own[:, 4].max()

    headings = ("items", "problems", "proven", "worst excess", "longest first", "longest s")
    show("With 5 s each", headings, (summary(*a) for a in ((10, 99), (100, 999), (1000, 14_000))))


def vectors() -> None:
    rows = []
    for known in records("vector_packing.jsonl"):
        limit = jk.Limit(known["weight"], at_most=known["capacity"])
        problem = jk.Knapsack(np.zeros(len(known["weight"][0])), [limit])
        _, found = timed_warm(jk.pack, problem, time_limit=5)
        assert known["optimum"] < 0 or found.bound <= known["optimum"] <= found.count, known["name"]
        more = found.count - known["published_bins"]
        stronger = found.bound - known["published_bound"]
        optimal = found.count == known["optimum"]
        rows.append((1, found.ok, optimal, more < 0, more > 0, stronger > 0, stronger < 0))
    headings = ("problems", "proven", "known optima", "fewer bins", "more", "stronger", "weaker")
    show("With 5 s each, against the published heuristics", headings, [np.sum(rows, axis=0)])


def types() -> None:
    def row(scale: float, seed: int) -> tuple:
        problem = machines(200, scale, seed)
        seconds, found = timed_warm(jk.pack, problem, bin_types=MACHINES, time_limit=10)
        slots = round(1.5 * int(found.count))
        cost = min(scip_bin_types(problem, MACHINES, slots, 10, cone) for cone in (False, True))
        dearer = f"{cost / found.cost - 1:.1%}" if cost < np.inf else "no packing"
        return scale, seed, int(found.count), f"{found.cost / found.bound - 1:.2%}", seconds, dearer

    rows = (row(scale, seed) for scale in (0.5, 1, 2, 3) for seed in range(3))
    headings = ("scale", "seed", "bins", "gap", "s", "SCIP is dearer by")
    show("200 items, two resources and four types, with 10 s", headings, rows)


def first_answer(question: str) -> None:
    problem = generated("chance", 10_000)
    calls = {
        "list": (jk.pack, problem, [570] * 200 + [270] * 200 + [900] * 50, {}),
        "types": (jk.pack, machines(10_000, 1, 0), None, {"bin_types": MACHINES}),
        "balance": (jk.balance, problem, 500, {}),
    }
    function, own, bins, options = calls[question]
    for limit in (0, 5):
        seconds, found = timed_warm(function, own, bins, time_limit=limit, **options)
        gap = abs((found.value if found.cost is None else found.cost) / found.bound - 1)
        print(f"{question}: {seconds:.2f} s, gap {gap:.2%}, {peak_gigabytes():.2f} GB")


def many() -> None:
    print("\n10,000 items, each question in a process of its own\n")
    for question in ("list", "types", "balance"):
        in_new_process("-c", f"from benchmarks import bins; bins.first_answer({question!r})")


if __name__ == "__main__":
    run_parts(makespan=makespan, vectors=vectors, types=types, many=many)
