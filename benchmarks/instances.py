"""Generated problems, and the public sets in ../shared/data."""

import csv
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxknap as jk

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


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


def public_set(name: str) -> list[Known]:
    """The problems of "recourse", "correlated" or "chance"."""
    if not DATA.is_dir():
        sys.exit("This benchmark needs the public instances in ../shared/data.")
    if name == "chance":
        with open(DATA / "chance_optima.csv") as table:
            return [
                Known(
                    "_".join(row["file"].split("_")[: 2 if row["file"].startswith("RP") else 1]),
                    jk.load(DATA / "chance" / row["file"]),
                    float(row["optimum"]),
                )
                for row in csv.DictReader(table)
            ]
    path = DATA / f"{name}.jsonl"
    records = map(json.loads, path.read_text().splitlines())
    return [
        Known(record["name"].split("-")[0], problem, record["best_known"])
        for record, problem in zip(records, jk.load_all(path), strict=True)
    ]
