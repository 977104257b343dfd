"""The best bound that needs no search.

1. Bound the number of bins that the required items need, if all had the largest capacities: by each
   side constraint's total, by the relaxation of `divisible.py` for independent normal weights, and
   by `counting.py`.
2. In bin packing, bound the cost of bins that cover that number, or each surrogate's total.
3. For the multiple knapsack problem, merge all bins into one knapsack by each surrogate, and take
   Dantzig's bound (1957) on that.
"""

import math

import numpy as np

from ..divisible import greedy_bin_count
from ..task import BinType, Task
from . import counting
from .measures import ROUNDING, Measure, measures_of, scaled_moments, sure_penalties
from .surrogates import Surrogate, surrogates_of


def simple_bound(task: Task) -> float:
    """An upper bound on the task's value, or −inf if the required items need too many bins."""
    measures = measures_of(task)
    needed = 0
    if task.must.any():
        largest = task._replace(types=(BinType(task.knapsack, 0.0, task.bins),))
        needed = _bins_needed(task, measures_of(largest)[0] if len(measures) > 1 else measures[0])
    if needed > task.bins:
        return -math.inf
    surrogates = surrogates_of(task, measures)
    sure = sure_penalties(task)
    if not task.is_bin_packing:
        nothing = Surrogate(np.zeros(len(sure)), np.zeros(len(measures)))
        return min(_value_bound(task, each, sure) for each in [*surrogates, nothing])
    costs = [task.cost_to_cover(a.size @ task.must, a.capacities, a.price) for a in surrogates]
    cost = max([task.cost_to_cover(needed, np.ones(len(measures))), *costs])
    return -(cost + float(sure @ task.must))


def max_bins(task: Task) -> int:
    """An upper bound on the number of bins that can be used.

    Each bin in use takes at least a row's lower limit from the sum of its positive coefficients.
    """
    matrix = task.knapsack.sides.matrix
    lower = task.knapsack.sides.limits.lower
    amounts = np.maximum(matrix.values, 0) * task.may[matrix.columns]
    totals = (1 + ROUNDING) * np.bincount(matrix.rows, amounts, len(lower))
    return int((totals / lower)[lower > 0].min(initial=task.bins))


def _bins_needed(task: Task, measures: list[Measure]) -> int:
    knapsack = task.knapsack
    matrix = knapsack.sides.matrix
    upper = knapsack.sides.limits.upper
    # A row's total over all bins is at least `totals`, and each bin holds at most its upper limit.
    present = task.must[matrix.columns] | (task.may[matrix.columns] & (matrix.values < 0))
    amounts = matrix.values * present
    totals = np.bincount(matrix.rows, amounts - ROUNDING * np.abs(amounts), len(upper))
    needed = [float((totals / upper)[upper > 0].max(initial=1))]
    for part in knapsack.parts:
        instance = part.items.instance
        if instance.is_chance and part.has_normal_load and instance.weights.independent:
            order = part.by_dispersion[task.must[part.by_dispersion]]
            needed.append(greedy_bin_count(*(each[order] for each in scaled_moments(part))))
    if hard := [each for each in measures if each.price == math.inf and each.capacity > 0]:
        fractions = [each.size[task.must] / each.capacity for each in hard]
        needed += [*map(np.sum, fractions), *map(counting.by_cardinality, fractions)]
        if len(hard) > 1:  # for one measure, counting finds the largest clique
            needed.append(counting.by_conflicts(hard, np.flatnonzero(task.must)))
    return math.ceil(min(max(needed) * (1 - 1e-12), len(task.may) + 1))


def _value_bound(task: Task, surrogate: Surrogate, sure: np.ndarray) -> float:
    """Dantzig's bound on one knapsack as large as all bins.

    Any multiplier of its capacity gives a bound, up to the surrogate's price.
    """
    size, capacities, price = surrogate
    profit = task.profit - sure
    room = float(capacities @ task.counts)
    if size @ task.must > room * (1 + ROUNDING) and price == math.inf:
        return -math.inf
    multiplier = min(critical_rate(task, profit, size, room), price)
    if not math.isfinite(multiplier):
        return math.inf
    duals = profit - multiplier * size
    duals = np.where(task.must, duals, np.maximum(duals, 0)) * task.may
    return task.bound_from(duals, multiplier * capacities * (1 + ROUNDING))


def critical_rate(task: Task, profit: np.ndarray, size: np.ndarray, capacity: float) -> float:
    """The profit-to-size ratio of the critical item: the first that the greedy order cannot fit."""
    capacity = capacity - size[task.must].sum()
    optional = np.flatnonzero(task.may & ~task.must & (profit > 0) & (size > 0))
    optional = optional[np.argsort(-profit[optional] / size[optional])]
    beyond = optional[np.cumsum(size[optional]) > capacity]
    if capacity < 0 and not task.knapsack.instance.is_chance:
        return math.inf
    return float(profit[beyond[0]] / size[beyond[0]]) if len(beyond) else 0.0
