"""`pack`: the public set, many items, skewed weights, CPU use, and a few bins against SCIP."""

import math
from collections.abc import Iterator
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

import jaxknap as jk

from .instances import cpu_usage, generated, records, run_parts
from .rivals import scip_packing
from .timing import show, timed_warm

DAY, RISK = 288, 0.05


def with_room(problem: Any, per_bin: float) -> Any:
    """With a capacity of so many average items."""
    return problem.replace(capacity=per_bin * problem.weights.mean.mean())


def public() -> None:
    rows = []
    for known in records("packing.jsonl"):
        weights, factor = jk.Normal(known["mean"], known["std"]), known["safety_factor"]
        problem = jk.ChanceConstrained(weights, known["capacity"], safety_factor=factor, profit=0)
        seconds, found = timed_warm(jk.pack, problem, time_limit=20)
        assert found.count <= min(known["trial_bins"], known["published_bins"]), known["name"]
        assert found.bound >= known["trial_bound"], known["name"]
        published = known["published_bins"] <= math.ceil(known["published_bound"] - 1e-6)
        counts = (1, found.ok, published, found.count, found.bound, known["published_bins"])
        rows.append((problem.size, seconds, *counts))
    table = np.array(rows, float)

    def summary(size: float) -> tuple:
        own = table[table[:, 0] == size]
        return int(size), *own[:, 2:].sum(axis=0).astype(int), np.median(own[:, 1])

    headings = ("items", "problems", "proven", "as published", "bins", "bounds", "published bins")
    show("With 20 s each", (*headings, "median s"), map(summary, np.unique(table[:, 0])))


def without_oversized(problem: Any) -> Any:
    """The chance problem of the items that fit a bin alone."""
    mean, std = problem.weights.mean, problem.weights.std
    fits = mean + problem.delta * std <= problem.capacity
    return problem.replace(weights=jk.Normal(mean[fits], std[fits]), rate=problem.rate[fits])


def many() -> None:
    def row(per_bin: float) -> tuple:
        problem = without_oversized(with_room(generated("chance", 100_000), per_bin))
        seconds, found = timed_warm(jk.pack, problem, time_limit=10)
        gap = f"{found.count / found.bound - 1:.2%}"
        return per_bin, problem.size, int(found.count), int(found.bound), gap, seconds

    headings = ("capacity in average items", "items", "bins", "bound", "gap", "s")
    show("100,000 items, with 10 s", headings, map(row, (2, 2.5, 3, 4, 6, 10, 100)))


def alike() -> None:
    """Bins that hold two or three items of like size leave the widest gaps."""

    def row(least: float, most: float) -> tuple:
        rng = np.random.default_rng(0)
        mean = rng.uniform(least, most, 100_000)
        weights = jk.Normal(mean, mean * rng.uniform(0.02, 0.2, len(mean)))
        found = jk.pack(jk.ChanceConstrained(weights, 1, 0.95, profit=0), time_limit=10)
        return f"{least:.0%} to {most:.0%}", f"{found.count / found.bound - 1:.1%}"

    rows = (row(0.2, 0.45), row(0.28, 0.36))
    show("100,000 items of like size, with 10 s", ("means, of the capacity", "gap"), rows)


def durations(family: str, size: int, seed: int) -> Any:
    """μ ~ U(30, 200) and σ/μ ~ U(0.15, 0.5). A history has 10 to 39 log-normal whole minutes."""
    rng = np.random.default_rng(seed)
    mean = rng.uniform(30, 200, size)
    variation = rng.uniform(0.15, 0.5, size)
    if family != "histories":
        return {"gamma": jk.Gamma, "log-normal": jk.LogNormal}[family](mean, mean * variation)
    width = np.sqrt(np.log1p(variation**2))
    pairs = zip(np.log(mean) - width**2 / 2, width, strict=True)
    return jk.Discrete.from_histories(
        [rng.lognormal(*each, rng.integers(10, 40)).round() for each in pairs]
    )


def skewed() -> None:
    def gaps(family: str, size: int, seed: int) -> Iterator[float]:
        weights = durations(family, size, seed)
        profit = weights.mean * np.random.default_rng(100 + seed).uniform(1, 3, size)
        chance = jk.ChanceConstrained(weights, 600, 0.9, profit=profit)
        fewest = timed_warm(jk.pack, chance, time_limit=5)[1]
        yield 1 - fewest.bound / fewest.count
        for problem in (chance, jk.SimpleRecourse(weights, 600, 5, profit=profit)):
            most = timed_warm(jk.pack, problem, size // 10, time_limit=5)[1]
            yield most.bound / most.value - 1

    def row(family: str, size: int) -> tuple:
        found = np.mean([list(gaps(family, size, seed)) for seed in range(2)], axis=0)
        return family, size, *(f"{gap:.1%}" for gap in found)

    rows = (row(a, size) for a in ("gamma", "log-normal", "histories") for size in (60, 200))
    headings = ("weights", "items", "fewest bins", "most value", "the same, with a penalty")
    show("Mean gaps on durations, in bins of 600, with 5 s", headings, rows)


def first_fit_decreasing(sizes: np.ndarray, fits: Any) -> np.ndarray:
    place = np.full(len(sizes), -1)
    for item in np.argsort(-sizes):
        for number in range(len(sizes)):
            if fits(np.append(np.flatnonzero(place == number), item)):
                place[item] = number
                break
    assert (place >= 0).all()
    return place


def cpu_rows(capacity: float) -> Iterator[tuple]:
    past, future = np.split(cpu_usage(), [5 * DAY])
    mean, std, factor = past.mean(axis=0), past.std(axis=0), NormalDist().inv_cdf(1 - RISK)
    reserve = np.quantile(past, 1 - RISK, axis=0, method="higher")
    rules = {
        "the rows": lambda own: (past[:, own].sum(axis=1) > capacity).mean() <= RISK,
        "normals": lambda own: mean[own].sum() + factor * np.linalg.norm(std[own]) <= capacity,
        "a reserve each": lambda own: reserve[own].sum() <= capacity,
    }
    models = {"the rows": jk.Scenarios(past), "normals": jk.Normal(mean, std)}

    def judged(place: np.ndarray) -> tuple:
        loads = future @ (place[:, None] == np.arange(place.max() + 1))
        risks = (loads > capacity).mean(axis=0)
        return len(risks), f"{risks.mean():.1%}", f"{risks.max():.1%}"

    for name, fits in rules.items():
        ours: tuple = ("",) * 4
        if name in models:
            problem = jk.ChanceConstrained(models[name], capacity, 1 - RISK, profit=0)
            found = jk.pack(problem, time_limit=20)
            ours = (int(found.bound), *judged(found.bin))
        yield capacity, name, *ours, *judged(first_fit_decreasing(reserve, fits))


def cpu() -> None:
    figures = ("bins", "mean risk", "worst")
    headings = ("capacity", "packed on", "bound", *figures, *(f"first fit: {h}" for h in figures))
    rows = (row for capacity in (100, 200, 400) for row in cpu_rows(capacity))
    show("97 jobs, packed on five days and judged on the next five", headings, rows)


def against_scip(kind: str, seed: int) -> tuple:
    problem = generated(kind, 60, seed=seed)
    problem = problem.replace(capacity=problem.capacity / 5)
    seconds, found = timed_warm(jk.pack, problem, 5, time_limit=10)
    runs = list(map(partial(scip_packing, problem, 5, 10), (False, True)))
    value, bound = max(run[0] for run in runs), min(run[1] for run in runs)
    gaps = (found.bound / found.value - 1, bound / value - 1, value / found.value - 1)
    return kind, seed, seconds, *(f"{gap:.2%}" for gap in gaps)


def few() -> None:
    rows = (against_scip(kind, seed) for kind in ("chance", "recourse") for seed in range(3))
    headings = ("problem", "seed", "s", "gap", "SCIP's gap", "its value")
    show("60 items in 5 bins, with 10 s", headings, rows)


if __name__ == "__main__":
    run_parts(public=public, many=many, alike=alike, skewed=skewed, cpu=cpu, few=few)
