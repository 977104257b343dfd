"""Generated problems, and the public sets from the folder that `--data` names."""

import argparse
import csv
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxknap as jk

_parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
_parser.add_argument("parts", nargs="*", help="the parts to run; by default, all")
_parser.add_argument(
    "--data",
    type=Path,
    default=Path(__file__).resolve().parents[2] / "shared" / "data",
    help="the folder of the public files that docs/benchmarks.md lists",
)
FAMILIES = ("count and budget", "at most one", "exactly one", "exclusions", "requirements")


def arguments() -> argparse.Namespace:
    return _parser.parse_known_args()[0]


def run_parts(**parts: Any) -> None:
    """Call the functions that the command line names, or all of them."""
    chosen = arguments().parts or list(parts)
    if unknown := set(chosen) - parts.keys():
        sys.exit(f"There is no part {min(unknown)!r}, only {', '.join(parts)}.")
    for name in chosen:
        parts[name]()


def public_file(name: str) -> Path:
    path = arguments().data / name
    if not path.exists():
        sys.exit(f"This needs {path}: give its folder with --data. See docs/benchmarks.md.")
    return path


def records(name: str) -> list[dict]:
    return [json.loads(line) for line in public_file(name).read_text().splitlines()]


def cpu_usage() -> np.ndarray:
    """A row every five minutes, and a column for each job."""
    return np.loadtxt(public_file("cpu_usage.csv"), delimiter=",", skiprows=1)


def memory_usage() -> np.ndarray:
    """Of the same jobs, at the same times. It drifts."""
    return np.loadtxt(public_file("memory_usage.csv"), delimiter=",", skiprows=1)


class Known(NamedTuple):
    family: str
    problem: Any
    best: float
    """The published optimum, or the best value known."""


def generated(kind: str, *shape: int, seed: int = 0, weights: Any = jk.Normal) -> Any:
    """μ ~ U(1,100), σ/μ ~ U(0.05,0.3), r ~ U(1,3), c = 0.4·Σμ, and p = 0.95 or d = 10."""
    rng = np.random.default_rng(seed)
    mean = rng.uniform(1, 100, shape)
    items = weights(mean, mean * rng.uniform(0.05, 0.3, shape))
    capacity, rate = 0.4 * mean.sum(axis=-1), rng.uniform(1, 3, shape)
    if kind == "chance":
        return jk.ChanceConstrained(items, capacity, np.full(shape[:-1], 0.95), rate=rate)
    return jk.SimpleRecourse(items, capacity, np.full(shape[:-1], 10.0), rate=rate)


def dense_resources(*shape: int, count: int, is_covering: bool = False, seed: int = 0) -> Any:
    """Each resource is drawn as in `generated`. Profits or costs follow the items' mean weights."""
    drawn = [generated("chance", *shape, seed=10 * seed + k) for k in range(count)]
    side = "at_least" if is_covering else "at_most"
    asked = {"probability": np.full(shape[:-1], 0.95)}
    resources = [jk.Resource(p.weights, **asked, **{side: p.capacity}) for p in drawn]
    profit = drawn[0].rate * np.mean([p.weights.mean for p in drawn], axis=0)
    return jk.Knapsack(-profit if is_covering else profit, resources)


def with_limits(rows: int, count: int = 256) -> Any:
    """Chance problems of 100 items, each with rows of its own that allow 0.3 of their sums."""
    amounts = np.random.default_rng(1).uniform(1, 100, (count, rows, 100))
    limits = jax.vmap(lambda own: jk.Limit(own, at_most=0.3 * own.sum(axis=1)))(amounts)
    return generated("chance", count, 100).replace(constraints=(limits,))


def with_groups(count: int = 256) -> Any:
    """Chance problems of 100 items in groups of five, of which one may be taken."""
    problem = generated("chance", count, 100)
    groups = jax.vmap(lambda most: jk.Groups(np.arange(100) // 5, at_most=most))(np.ones(count))
    return problem.replace(constraints=(groups,), capacity=problem.capacity / 2)


def with_constraints(kind: str, size: int, family: str, seed: int = 0) -> Any:
    """A generated problem with one of the `FAMILIES`.

    Groups have five items, and pairs are random.
    """
    problem, rng = generated(kind, size, seed=seed), np.random.default_rng(1000 + seed)
    cost, groups = rng.uniform(1, 100, size), np.arange(size) // 5
    pairs = [rng.choice(size, 2, replace=False) for _ in range(size)]
    constraints = {
        "count and budget": [
            jk.Limit(1, at_most=size // 4),
            jk.Limit(cost, at_most=0.2 * cost.sum()),
        ],
        "at most one": [jk.Groups(groups)],
        "exactly one": [jk.Groups(groups, at_least=1, at_most=1)],
        "exclusions": [jk.Rules(excludes=pairs)],
        "requirements": [jk.Rules(requires=pairs[: size // 2])],
    }[family]
    # One item in five would never reach the usual capacity, so the groups get half of it.
    capacity = problem.capacity * (0.5 if "one" in family else 1)
    asked = {"probability": 0.95} if kind == "chance" else {"penalty": 10}
    return type(problem)(
        problem.weights, capacity, rate=problem.rate, constraints=constraints, **asked
    )


def public_set(name: str) -> list[Known]:
    """The problems of "recourse", "correlated" or "chance"."""
    if name == "chance":
        with open(public_file("chance_optima.csv")) as table:
            return [
                Known(
                    "_".join(row["file"].split("_")[: 2 if row["file"].startswith("RP") else 1]),
                    jk.load(public_file("chance") / row["file"]),
                    float(row["optimum"]),
                )
                for row in csv.DictReader(table)
            ]
    problems = jk.load_all(public_file(f"{name}.jsonl"))
    return [
        Known(record["name"].split("-")[0], problem, record["best_known"])
        for record, problem in zip(records(f"{name}.jsonl"), problems, strict=True)
    ]
