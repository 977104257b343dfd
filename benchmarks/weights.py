"""Observed and skewed weights: the public sets, bounds at a limit, and the risk on later days."""

from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any

import numpy as np

import jaxknap as jk

from . import rivals
from .instances import cpu_usage, generated, memory_usage, records, run_parts
from .timing import show, timed_warm


def observed_set() -> list[tuple[dict, Any]]:
    usage = cpu_usage()

    def pose(record: dict) -> Any:
        weights = jk.Scenarios(usage[: record["rows"], record["columns"]])
        return jk.ChanceConstrained(
            weights, record["capacity"], record["probability"], profit=record["profit"]
        )

    return [(record, pose(record)) for record in records("observed.jsonl")]


def observed() -> Iterator[tuple]:
    results = [
        (record, problem.size, *timed_warm(jk.solve, problem, time_limit=60))
        for record, problem in observed_set()
    ]
    for name, part in (("up to 60", results[:36]), ("97", results[36:])):
        assert all(
            found.value >= record["best_known"] and (size <= 60) == (name != "97")
            for record, size, _, found in part
        )
        times = [seconds for _, _, seconds, _ in part]
        better = sum(found.value > record["best_known"] for record, _, _, found in part)
        yield (
            name,
            f"{sum(found.ok for *_, found in part)} of {len(part)}",
            better,
            float(np.median(times)),
            max(times),
        )


def against_highs() -> Iterator[tuple]:
    """It takes a quarter of an hour."""
    ours, theirs, proven = [], [], 0
    for _, problem in observed_set():
        (seconds, found), (other, x, done) = (
            timed_warm(jk.solve, problem, time_limit=30),
            rivals.highs_on_rows(problem, 30),
        )
        assert problem.expected_profit @ x <= found.bound + 1e-3
        ours.append(seconds)
        theirs.append(other)
        proven += done
    yield (
        proven,
        geometric_mean(theirs),
        1e3 * geometric_mean(ours),
        geometric_mean(theirs) / geometric_mean(ours),
    )


def at_a_limit() -> Iterator[tuple]:
    """200 items on 2,000 rows, at p = 0.95, with rates from 1 to 3."""
    rng, usage, base = np.random.default_rng(0), cpu_usage(), generated("chance", 200).on_host()
    mean, std = base.weights.mean, base.weights.std
    tables = {
        "CPU use, from three spans of days": np.hstack(
            [usage[:2000], usage[880:], usage[440:2440, :6]]
        ),
        "independent gamma, σ/μ from 0.05 to 0.3": rng.gamma(
            (mean / std) ** 2, std**2 / mean, (2000, 200)
        ),
        "independent gamma, σ/μ = 0.7": rng.gamma(2, mean / 2, (2000, 200)),
        "the same at σ/μ = 2, on 200 rows": rng.gamma(1 / 4, 4 * mean, (200, 200)),
    }
    for name, rows in tables.items():
        problem = jk.ChanceConstrained(
            jk.Scenarios(rows), 0.4 * rows.mean(axis=0).sum(), 0.95, rate=base.rate
        )
        found = jk.solve(problem, time_limit=10)
        yield name, f"{found.bound / found.value - 1:.1%}"


def skewed() -> Iterator[tuple]:
    cases = [
        ("recourse", (25, 50), 1e-3),
        ("recourse", (25, 50), 1e-4),
        ("chance", (25,), 1e-6),
        ("chance", (50,), 1e-6),
    ]
    for kind, sizes, gap in cases:
        times, gaps = [], []
        for record in (each for each in records("skewed.jsonl") if len(each["mean"]) in sizes):
            weights = {"gamma": jk.Gamma, "lognormal": jk.LogNormal}[record["distribution"]](
                record["mean"], record["std"]
            )
            pose, asked = (
                (jk.SimpleRecourse, record["penalty"])
                if kind == "recourse"
                else (jk.ChanceConstrained, 0.95)
            )
            problem = pose(weights, record["capacity"], asked, profit=record["profit"])
            seconds, found = timed_warm(jk.solve, problem, gap=gap, time_limit=5)
            assert kind == "chance" or record["best_known"] * (1 - 1e-3) <= found.value
            times.append(seconds)
            gaps.append(0.0 if found.ok else found.bound / found.value - 1)
        closed = f"{gaps.count(0)} of {len(gaps)}"
        yield (
            kind,
            " and ".join(map(str, sizes)),
            f"{gap:g}",
            closed,
            float(np.median(times)),
            max(times),
            f"{max(gaps):.1e}",
        )


def on_later_days(usage: np.ndarray, count: int = 60) -> Iterator[tuple]:
    """Choose among 30 jobs on five days, for a risk of 5%, and measure on the next five.

    Half of the problems pay a job its peak use, and half a random rate for its mean.
    """
    results = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        past, later = np.split(usage[:, rng.choice(97, 30, replace=False)], 2)
        profit = past.max(axis=0) if seed % 2 else past.mean(axis=0) * rng.uniform(1, 3, 30)
        capacity = rng.uniform(0.3, 0.6) * past.mean(axis=0).sum()
        problem = jk.ChanceConstrained(jk.Scenarios(past), capacity, 0.95, profit=profit)
        choices = (
            problem.replace(weights=jk.Normal(past.mean(axis=0), past.std(axis=0))),
            problem,
            problem.replace(probability=np.nan_to_num(jk.backtest(problem).probability, nan=1.0)),
        )
        xs = np.array([jk.solve(choice).x for choice in choices])
        results.append([(later @ xs.T > capacity).mean(axis=0), xs @ profit / (xs[1] @ profit)])
    risks, profits = np.transpose(results, (1, 2, 0))
    for name, risk, profit in zip(
        ("independent normals", "the scenarios", "the scenarios, as `backtest` advises"),
        risks,
        profits,
        strict=True,
    ):
        yield (
            name,
            f"{risk.mean():.1%}",
            f"{risk.max():.1%}",
            f"{(risk > 0.05).sum()} of {count}",
            f"{profit.mean():.1%}",
        )


if __name__ == "__main__":
    run_parts(
        observed=lambda: show(
            "The observed set",
            ("items", "proven", "beat the best known", "median, s", "slowest, s"),
            observed(),
        ),
        limit=lambda: show("After 10 s", ("rows", "bound above the value"), at_a_limit()),
        later=lambda: show(
            "The next five days of CPU use",
            ("chosen on", "mean risk", "worst", "above 5%", "profit"),
            on_later_days(cpu_usage()),
        ),
        drift=lambda: show(
            "The next five days of memory use",
            ("chosen on", "mean risk", "worst", "above 5%", "profit"),
            on_later_days(memory_usage()),
        ),
        skewed=lambda: show(
            "The skewed set, with 5 s each",
            ("problem", "items", "gap", "closed", "median, s", "slowest, s", "widest open gap"),
            skewed(),
        ),
        highs=lambda: show(
            "Geometric means", ("HiGHS proved", "HiGHS, s", "jaxknap, ms", "ratio"), against_highs()
        ),
    )
