"""Linear inequalities that every bin of a type satisfies.

- Under a chance constraint each item gets a fraction of a bin, and those in a bin sum to at most 1.
- Under a penalty, by Jensen's inequality, a bin pays at least for its mean load's excess.
- A side constraint without negative coefficients is such an inequality already.
- A bin holds no more items than the smallest that fit together.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..divisible import bin_fractions
from ..knapsack import Knapsack
from ..task import Task

ROUNDING = 1e-9
"""A relative tolerance, far above the rounding error of any sum here."""
_RISK_ALLOWANCE = 1e-3
"""Far more than the amount by which a bin that counts as feasible can exceed the allowed risk."""
# Tuning.
_MAX_ROWS = 12
_LEAST_WEIGHT = 0.3
"""A row counts if it alone fills this fraction of the bins that the heaviest measure fills."""
_MAX_LONG_ITEMS = 200
"""How many items' own overloads are computed."""


class Measure(NamedTuple):
    """Sizes ≥ 0, whose sum in a bin is at most the capacity.

    Or else the bin's penalty is at least its items' `sure_penalties`, plus the price times the
    excess.
    """

    size: np.ndarray
    capacity: float
    price: float = math.inf


def measures_of(task: Task, is_guess: bool = False) -> list[list[Measure]]:
    """For each type, its measures in the same order. With `is_guess`, they are only estimates."""
    sure = [_own_penalties(part, task.may) for part in task.knapsack.parts]
    measures = []
    for each in task.types:
        parts = zip(each.knapsack.parts, sure, strict=True)
        found = (_of_resource(part, task.may, penalties, is_guess) for part, penalties in parts)
        measures.append([measure for measure in found if measure is not None])
    matrix = task.knapsack.sides.matrix
    for row in _heavy_rows(task, measures):
        entries = slice(*matrix.starts[row : row + 2])
        size = np.bincount(matrix.columns[entries], matrix.values[entries], len(task.may))
        for own, each in zip(measures, task.types, strict=True):
            limit = np.clip(each.knapsack.sides.limits.upper[row], 0, size.sum())
            own.append(Measure((1 - ROUNDING) * size, float(limit)))
    counts = [_most_items(own, task.may) for own in measures]
    if any(is_binding for _, is_binding in counts):
        ones = np.ones(len(task.may))
        for own, (count, _) in zip(measures, counts, strict=True):
            own.append(Measure(ones, count))
    return measures


def sure_penalties(task: Task) -> np.ndarray:
    """The penalty that each item brings to any bin."""
    return np.sum([_own_penalties(part, task.may) for part in task.knapsack.parts], axis=0)


def _own_penalties(knapsack: Knapsack, may: np.ndarray) -> np.ndarray:
    """For each item the penalty on an amount o, such that a bin's overload is at least Σo.

    That is the item's expected overload alone, but at most μ − c/2. With one such item the claim
    holds because others do not lower the overload. With several, by Jensen's inequality, the
    overload is at least Σμ − c ≥ Σo.
    """
    terms = knapsack.instance.terms
    if not (terms.penalty and knapsack.has_monotone_load):
        return np.zeros(len(may))
    mean = knapsack.mean
    alone = np.maximum(mean - terms.capacity, 0)
    long = np.flatnonzero(may & (mean > terms.capacity / 2) & (knapsack.std > 0))
    for item in long[np.argsort(-(mean + knapsack.std)[long])[:_MAX_LONG_ITEMS]].tolist():
        profit = knapsack.instance.profit[item]
        penalty = profit - knapsack.appraise_load((item,)).upper_bound - ROUNDING * abs(profit)
        alone[item] = max(alone[item], penalty / terms.penalty)
    return (1 - ROUNDING) * terms.penalty * np.clip(mean - terms.capacity / 2, 0, alone)


def _of_resource(
    knapsack: Knapsack, may: np.ndarray, sure: np.ndarray, is_guess: bool
) -> Measure | None:
    terms = knapsack.instance.terms
    if not knapsack.instance.is_chance:
        size = np.maximum((1 - 1e-14) * terms.penalty * knapsack.mean - sure, 0)
        return Measure(size, (1 + 1e-14) * terms.penalty * terms.capacity, 1.0)
    if is_guess and not knapsack.has_normal_load:
        return Measure(knapsack.size, 1.0)
    if knapsack.has_normal_load:  # if they are correlated, only the means count
        fractions = bin_fractions(*scaled_moments(knapsack))
    elif knapsack.has_monotone_load:
        has_scenarios = knapsack.items.instance.weights.scenarios is not None
        choices = _by_scenarios(knapsack, may) if has_scenarios else _by_moments(knapsack)
        fractions = max(map(np.nan_to_num, choices), key=lambda each: each @ may)
    else:
        return None
    return Measure((1 - ROUNDING) * np.clip(np.nan_to_num(fractions), 0, 2), 1.0)


def scaled_moments(knapsack: Knapsack) -> tuple[np.ndarray, np.ndarray]:
    """The means, and the variances times the squared safety factor, scaled to a capacity of 1."""
    weights = knapsack.items.instance.weights
    unit = _unit(knapsack)
    std = weights.std if weights.independent else 0 * weights.mean
    return weights.mean / unit, (knapsack.instance.terms.safety_factor * std / unit) ** 2


def _unit(knapsack: Knapsack) -> float:
    """A positive upper bound on the largest load that fits."""
    terms = knapsack.instance.terms
    return terms.capacity + terms.allowance or knapsack.unit


def _by_scenarios(knapsack: Knapsack, may: np.ndarray) -> Iterator[np.ndarray]:
    """Candidates for the fractions, from scenarios.

    In any subset of the scenarios, a feasible bin overloads in at most k. So its mean load over the
    others fits, and each item contributes at least its mean over the subset without its own k
    heaviest scenarios. The subsets with the heaviest totals give the largest fractions.
    """
    instance = knapsack.items.instance
    samples = np.asarray(instance.weights.samples)
    allowed = int(instance.terms.overloads)
    heaviest = np.argsort(-(samples @ may))
    for count in {min(times * allowed + 1, len(samples)) for times in (2, 4, 8, 16, len(samples))}:
        lightest = np.sort(samples[heaviest[:count]], axis=0)[: count - allowed]
        yield lightest.sum(axis=0) / max(len(lightest), 1) / _unit(knapsack)


def _by_moments(knapsack: Knapsack) -> Iterator[np.ndarray]:
    """Candidates for the fractions, from the means and variances of independent weights ≥ 0.

    By Chernoff's bound, a feasible bin has p·exp(−tc) ≤ Π E exp(−t·weight). By Bennett's lemma,
    each factor is largest for the two-point distribution with that mean and variance whose lower
    point is 0.
    """
    mean, std = knapsack.mean / _unit(knapsack), knapsack.std / _unit(knapsack)
    present = 1 / (1 + (std / mean) ** 2)
    minus_log_p = -math.log1p(-knapsack.instance.terms.risk) + _RISK_ALLOWANCE
    for t in 2.0 ** np.arange(-1, 7):
        factor = np.log1p(np.maximum(present * np.expm1(-t * mean / present), -1 + 1e-6))
        yield -factor / (t + minus_log_p)


def _heavy_rows(task: Task, measures: list[list[Measure]]) -> list[int]:
    """The side constraints without negative coefficients that fill the most bins of some type."""
    matrix = task.knapsack.sides.matrix
    count = len(matrix.starts) - 1
    if not count:
        return []
    rows = matrix.rows
    totals = np.bincount(rows, matrix.values * task.may[matrix.columns], count)
    totals[rows[matrix.values < 0]] = 0
    weight = np.zeros(count)
    for own, each in zip(measures, task.types, strict=True):
        filled = np.nan_to_num(totals / each.knapsack.sides.limits.upper, posinf=1e300)
        heaviest = max([filled.max(), *(a.size @ task.may for a in own if a.price == math.inf)])
        weight = np.maximum(weight, (filled > 1) * filled / max(heaviest, 1))
    order = np.argsort(-weight, kind="stable")[:_MAX_ROWS]
    return order[weight[order] >= _LEAST_WEIGHT].tolist()


def _most_items(measures: list[Measure], may: np.ndarray) -> tuple[int, bool]:
    """The most items in a bin; and whether so many of average size leave room in every measure."""
    most = int(may.sum())
    of_average_size = math.inf
    for each in measures:
        if each.price == math.inf and (totals := np.cumsum(np.sort(each.size[may]))).any():
            most = min(most, int(np.searchsorted(totals, each.capacity, "right")))
            of_average_size = min(of_average_size, each.capacity * len(totals) / totals[-1])
    return most, most < min(1.5 * of_average_size, may.sum())
