"""Bounds on a packing that need no search.

1. Bound the number of bins that the required items need, by each side constraint's total and by the
   loads. Independent normal weights use the relaxation of `divisible.py`. Other weights give each
   item a fraction of a bin, such that the fractions in a feasible bin sum to at most 1.
2. For the multiple knapsack problem, bound the value by the surrogate relaxation, which merges all
   bins into one knapsack, and Dantzig's bound (1957) on that.

With several resources, the best of their bounds counts.
"""

import math
from collections.abc import Iterator

import numpy as np

from .divisible import bin_fractions, greedy_bin_count
from .task import Task

_ROUNDING = 1e-9
"""A relative tolerance, far above the rounding error of any sum here."""
_RISK_ALLOWANCE = 1e-3
"""Far more than the amount by which a bin that counts as feasible can exceed the allowed risk."""


def simple_bound(task: Task) -> float:
    """An upper bound on the task's value, or −inf if the required items need too many bins."""
    return min(_for_one_resource(task._replace(knapsack=part)) for part in task.knapsack.parts)


def _for_one_resource(task: Task) -> float:
    needed = _bins_needed(task) if task.must.any() else 0
    if needed > task.bins:
        return -math.inf
    return -needed if task.fewest else _value_bound(task)


def max_bins(task: Task) -> int:
    """An upper bound on the number of bins that can be used.

    Each bin in use takes at least a row's lower limit from the sum of its positive coefficients.
    """
    matrix = task.knapsack.sides.matrix
    lower = task.knapsack.sides.limits.lower
    amounts = np.maximum(matrix.values, 0) * task.may[matrix.columns]
    totals = (1 + _ROUNDING) * np.bincount(matrix.rows, amounts, len(lower))
    return int((totals / lower)[lower > 0].min(initial=task.bins))


def _bins_needed(task: Task) -> int:
    knapsack = task.knapsack
    instance = task.knapsack.items.instance
    matrix = knapsack.sides.matrix
    upper = knapsack.sides.limits.upper
    # A row's total over all bins is at least `totals`, and each bin holds at most its upper limit.
    present = task.must[matrix.columns] | (task.may[matrix.columns] & (matrix.values < 0))
    amounts = matrix.values * present
    totals = np.bincount(matrix.rows, amounts - _ROUNDING * np.abs(amounts), len(upper))
    needed = float((totals / upper)[upper > 0].max(initial=1))
    if instance.is_chance and knapsack.has_normal_load and instance.weights.independent:
        order = knapsack.by_dispersion[task.must[knapsack.by_dispersion]]
        needed = max(needed, greedy_bin_count(*(each[order] for each in _scaled_moments(task))))
    elif (fractions := _fractions(task)) is not None:
        needed = max(needed, float(fractions[task.must].sum()))
    return math.ceil(min(needed, len(task.may) + 1))


def _scaled_moments(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The means, and the variances times the squared safety factor, scaled to a capacity of 1."""
    knapsack = task.knapsack
    terms = task.knapsack.instance.terms
    weights = knapsack.items.instance.weights
    unit = _unit(task)
    std = weights.std if weights.independent else 0 * weights.mean
    return weights.mean / unit, (terms.safety_factor * std / unit) ** 2


def _fractions(task: Task) -> np.ndarray | None:
    """A fraction ≥ 0 for each item, with a sum ≤ 1 in every feasible bin. None if unknown."""
    knapsack = task.knapsack
    instance = task.knapsack.items.instance
    if not instance.is_chance:
        return None
    if knapsack.has_normal_load:  # if they are correlated, only the means count
        fractions = bin_fractions(*_scaled_moments(task))
    elif knapsack.has_monotone_load:
        choices = _by_moments if instance.weights.scenarios is None else _by_scenarios
        fractions = max(map(np.nan_to_num, choices(task)), key=lambda each: each @ task.may)
    else:
        return None
    return (1 - _ROUNDING) * np.clip(fractions, 0, 2)


def _unit(task: Task) -> float:
    """A positive upper bound on the largest load that fits."""
    terms = task.knapsack.instance.terms
    return terms.capacity + terms.allowance or task.knapsack.unit


def _by_scenarios(task: Task) -> Iterator[np.ndarray]:
    """Candidates for `_fractions` from scenarios.

    In any subset of the scenarios, a feasible bin overloads in at most k. So its mean load over the
    others fits, and each item contributes at least its mean over the subset without its own k
    heaviest scenarios. The subsets with the heaviest totals give the largest fractions.
    """
    instance = task.knapsack.items.instance
    samples = np.asarray(instance.weights.samples)
    allowed = int(instance.terms.overloads)
    heaviest = np.argsort(-(samples @ task.may))
    for count in {min(times * allowed + 1, len(samples)) for times in (2, 4, 8, 16, len(samples))}:
        lightest = np.sort(samples[heaviest[:count]], axis=0)[: count - allowed]
        yield lightest.sum(axis=0) / max(len(lightest), 1) / _unit(task)


def _by_moments(task: Task) -> Iterator[np.ndarray]:
    """Candidates for `_fractions` from the means and variances of independent weights ≥ 0.

    By Chernoff's bound, a feasible bin has p·exp(−tc) ≤ Π E exp(−t·weight). By Bennett's lemma,
    each factor is largest for the two-point distribution with that mean and variance whose lower
    point is 0.
    """
    knapsack = task.knapsack
    mean, std = knapsack.mean / _unit(task), knapsack.std / _unit(task)
    present = 1 / (1 + (std / mean) ** 2)
    minus_log_p = -math.log1p(-knapsack.instance.terms.risk) + _RISK_ALLOWANCE
    for t in 2.0 ** np.arange(-1, 7):
        factor = np.log1p(np.maximum(present * np.expm1(-t * mean / present), -1 + 1e-6))
        yield -factor / (t + minus_log_p)


def _value_bound(task: Task) -> float:
    """Dantzig's bound on one knapsack as large as all bins.

    Under a penalty the sizes are the means, and by Jensen's inequality any multiplier of the
    capacity up to the penalty gives a bound.
    """
    terms = task.knapsack.instance.terms
    profit = task.profit
    size = task.knapsack.mean
    capacity = terms.capacity
    max_multiplier = terms.penalty
    if task.knapsack.instance.is_chance:
        fractions = _fractions(task)
        capacity = 1.0
        max_multiplier = math.inf
        size = 0 * size if fractions is None else fractions
    multiplier = min(critical_rate(task, size, task.bins * capacity), max_multiplier)
    if not math.isfinite(multiplier):
        return math.inf
    duals = profit - multiplier * size
    duals = np.where(task.must, duals, np.maximum(duals, 0)) * task.may
    return task.bound_from(duals, multiplier * capacity * (1 + _ROUNDING))


def critical_rate(task: Task, size: np.ndarray, capacity: float) -> float:
    """The profit-to-size ratio of the critical item: the first that the greedy order cannot fit."""
    profit = task.profit
    capacity = capacity - size[task.must].sum()
    optional = np.flatnonzero(task.may & ~task.must & (profit > 0) & (size > 0))
    optional = optional[np.argsort(-profit[optional] / size[optional])]
    beyond = optional[np.cumsum(size[optional]) > capacity]
    if capacity < 0 and not task.knapsack.instance.is_chance:
        return math.inf
    return float(profit[beyond[0]] / size[beyond[0]]) if len(beyond) else 0.0
