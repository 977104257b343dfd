"""How many bins of each type the heuristics try to fill: the fleet, as in vehicle routing."""

import math

import numpy as np

from ..bounds.surrogates import Surrogate
from ..task import Task

# Tuning.
_TRIALS = 3000
_MAX_ENTRIES = 200_000
"""The limit on trials times types."""
_MAX_CHANGES = 4
_CHOICE = 0.35
"""The chance of the roomiest fleet, and of each further one if those before are passed over."""


def covering(task: Task, guide: Surrogate, total: float) -> np.ndarray:
    """Bins for this total size, of the cheapest types for their capacity, as far as stock lasts."""
    counts = np.zeros(len(task.types), int)
    stock = task.counts
    for number in np.argsort(task.costs / guide.capacities, kind="stable").tolist():
        if total > 0 and (capacity := guide.capacities[number]) > 0:
            counts[number] = math.ceil(
                min(total / capacity, stock[number], task.bins - sum(counts))
            )
            total -= capacity * counts[number]
    return counts


def enlarged(task: Task, counts: np.ndarray, more: int, rng: np.random.Generator) -> np.ndarray:
    """The fleet with up to so many further bins, of random types that are in stock."""
    left = np.repeat(np.arange(len(counts)), np.clip(task.counts - counts, 0, more))
    added = rng.permutation(left)[: min(more, task.bins - counts.sum())]
    return counts + np.bincount(added, minlength=len(counts))


def _neighbours(task: Task, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Distinct fleets, a row each, that have a few bins less and a few others more."""
    trials = max(min(_TRIALS, _MAX_ENTRIES // len(counts)), 1)
    found = np.tile(counts, (trials, 1))
    for sign, among in ((-1, counts > 0), (1, task.counts > 0)):
        changes = rng.integers(0, _MAX_CHANGES + 1, trials)
        for step in range(_MAX_CHANGES if among.any() else 0):
            chosen = rng.choice(np.flatnonzero(among), trials)
            found[np.arange(trials), chosen] += sign * (step < changes)
    in_stock = ((found >= 0) & (found <= task.counts)).all(axis=1)
    return np.unique(found[in_stock & (found.sum(axis=1) <= task.bins)], axis=0)


def cheaper(
    task: Task, counts: np.ndarray, cost: float, guides: list[Surrogate], rng: np.random.Generator
) -> np.ndarray | None:
    """A fleet like this one that costs less than `cost`, likelier the more room it has; or None."""
    if len(counts) == 1:
        count = min(math.ceil(cost / (task.types[0].cost or math.inf) - 1e-9) - 1, task.bins)
        return np.array([count]) if count > 0 else None
    fleets = _neighbours(task, counts, rng)
    fleets = fleets[(fleets @ task.costs < cost * (1 - 1e-9)) & fleets.any(axis=1)]
    if not len(fleets):
        return None
    rooms = [fleets @ each.capacities / (each.size @ task.must or 1e-300) for each in guides]
    order = np.argsort(-np.min(rooms, axis=0), kind="stable")
    return fleets[order[min(rng.geometric(_CHOICE), len(order)) - 1]]


def similar(task: Task, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """This fleet, or one with a bin more, a bin less, or both."""
    fleets = _neighbours(task, counts, rng)
    near = (np.abs(fleets - counts).sum(axis=1) <= 2) & (abs(fleets.sum(axis=1) - sum(counts)) <= 1)
    return rng.choice(np.vstack([counts, fleets[near & fleets.any(axis=1)]]))
