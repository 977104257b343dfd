"""Bounds that need no search."""

import math
from collections.abc import Iterator

import numpy as np

from ..weights import Gaussian, Normal, Scenarios
from .divisible import shares_of_a_bin, whole_bins_needed
from .task import Task

_ROUNDING = 1e-9
"""Far more than any of these sums loses."""
_RISK_ALLOWANCE = 1e-3
"""Far more than the risk of a bin that counts as a fit passes the one asked for."""


def plain_bound(task: Task) -> float:
    """On the task's value. It is −inf if the items that must be packed need too many bins."""
    needed = _bins_needed(task) if task.must.any() else 0
    if needed > task.bins:
        return -math.inf
    return -needed if task.fewest else _most_value(task)


def most_bins(task: Task) -> int:
    """Each bin that is used takes at least a row's lower limit out of all its positive amounts."""
    matrix, lower = task.knapsack.sides.matrix, task.knapsack.sides.limits.lower
    amounts = np.maximum(matrix.values, 0) * task.may[matrix.columns]
    totals = (1 + _ROUNDING) * np.bincount(matrix.rows, amounts, len(lower))
    return int((totals / lower)[lower > 0].min(initial=task.bins))


def _bins_needed(task: Task) -> int:
    knapsack, instance = task.knapsack, task.knapsack.items.instance
    matrix, upper = knapsack.sides.matrix, knapsack.sides.limits.upper
    # All bins together hold at least this much of a row, and each at most its upper limit.
    present = task.must[matrix.columns] | (task.may[matrix.columns] & (matrix.values < 0))
    amounts = matrix.values * present
    totals = np.bincount(matrix.rows, amounts - _ROUNDING * np.abs(amounts), len(upper))
    needed = float((totals / upper)[upper > 0].max(initial=1))
    if instance.is_chance and type(instance.weights) is Normal:
        order = knapsack.by_dispersion[task.must[knapsack.by_dispersion]]
        needed = max(needed, whole_bins_needed(*(each[order] for each in _in_bins(task))))
    elif (shares := _shares(task)) is not None:
        needed = max(needed, float(shares[task.must].sum()))
    return math.ceil(min(needed, len(task.may) + 1))


def _in_bins(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """Means, and variances times the squared safety factor, at a capacity of 1."""
    knapsack, terms = task.knapsack, task.knapsack.instance.terms
    weights, unit = knapsack.items.instance.weights, _unit(task)
    std = weights.std if type(weights) is Normal else 0 * weights.mean
    return weights.mean / unit, (terms.safety_factor * std / unit) ** 2


def _shares(task: Task) -> np.ndarray | None:
    """Numbers of at least 0 that add up to at most 1 in any bin that fits, if such are known."""
    knapsack, instance = task.knapsack, task.knapsack.items.instance
    if not instance.is_chance:
        return None
    if isinstance(instance.weights, Gaussian):  # if they are correlated, only the means count
        shares = shares_of_a_bin(*_in_bins(task))
    elif knapsack.only_adds:
        choices = _by_rows if isinstance(instance.weights, Scenarios) else _by_moments
        shares = max(map(np.nan_to_num, choices(task)), key=lambda each: each @ task.may)
    else:
        return None
    return (1 - _ROUNDING) * np.clip(shares, 0, 2)


def _unit(task: Task) -> float:
    """At least the largest load that fits, and not 0."""
    terms = task.knapsack.instance.terms
    return terms.capacity + terms.allowance or task.knapsack.unit


def _by_rows(task: Task) -> Iterator[np.ndarray]:
    """Of any observations, a bin overloads in at most k.

    So its mean over the rest fits, and each item brings at least the mean of its own lightest ones.
    The observations with the heaviest totals give the most.
    """
    instance = task.knapsack.items.instance
    samples, allowed = np.asarray(instance.weights.samples), int(instance.terms.overloads)
    heaviest = np.argsort(-(samples @ task.may))
    for count in {min(times * allowed + 1, len(samples)) for times in (2, 4, 8, 16, len(samples))}:
        lightest = np.sort(samples[heaviest[:count]], axis=0)[: count - allowed]
        yield lightest.sum(axis=0) / max(len(lightest), 1) / _unit(task)


def _by_moments(task: Task) -> Iterator[np.ndarray]:
    """Chernoff's bound on independent weights of at least 0: p·exp(−tc) ≤ Π E exp(−t·weight).

    By Bennett's lemma, each factor is largest for the weight of that mean and variance which is
    either 0 or one other value.
    """
    knapsack = task.knapsack
    mean, std = knapsack.mean / _unit(task), knapsack.std / _unit(task)
    present = 1 / (1 + (std / mean) ** 2)
    surprise = -math.log1p(-knapsack.instance.terms.risk) + _RISK_ALLOWANCE
    for t in 2.0 ** np.arange(-1, 7):
        factor = np.log1p(np.maximum(present * np.expm1(-t * mean / present), -1 + 1e-6))
        yield -factor / (t + surprise)


def _most_value(task: Task) -> float:
    """Dantzig's bound on one knapsack as large as all bins.

    Under a penalty the sizes are the means, and by Jensen's inequality any rate up to the penalty
    gives a bound.
    """
    terms, profit = task.knapsack.instance.terms, task.profit
    size, room, top = task.knapsack.mean, terms.capacity, terms.penalty
    if task.knapsack.instance.is_chance:
        shares, room, top = _shares(task), 1.0, math.inf
        size = 0 * size if shares is None else shares
    rate = min(critical_rate(task, size, task.bins * room), top)
    if not math.isfinite(rate):
        return math.inf
    prices = profit - rate * size
    prices = np.where(task.must, prices, np.maximum(prices, 0)) * task.may
    return task.bound_from(prices, rate * room * (1 + _ROUNDING))


def critical_rate(task: Task, size: np.ndarray, room: float) -> float:
    """The profit for each unit of size of the first item that a greedy choice has no room for."""
    profit, room = task.profit, room - size[task.must].sum()
    spare = np.flatnonzero(task.may & ~task.must & (profit > 0) & (size > 0))
    spare = spare[np.argsort(-profit[spare] / size[spare])]
    beyond = spare[np.cumsum(size[spare]) > room]
    if room < 0 and not task.knapsack.instance.is_chance:
        return math.inf
    return float(profit[beyond[0]] / size[beyond[0]]) if len(beyond) else 0.0
