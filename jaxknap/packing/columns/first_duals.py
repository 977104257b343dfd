"""Where column generation starts: duals that are near optimal if the items are small."""

import math

import numpy as np

from ..bounds.measures import sure_penalties
from ..bounds.simple import critical_rate
from ..bounds.surrogates import Surrogate
from ..task import PackedBin, Task


def first_duals(task: Task, bins: list[PackedBin], guide: Surrogate) -> np.ndarray:
    """Each item's profit, less the cost of the capacity that it uses. `bins` are a good packing."""
    knapsack = task.knapsack
    size, capacities, _ = guide
    if len(task.types) == 1 and knapsack.instance.is_chance:
        size = max(knapsack.size, knapsack.row_fractions, key=lambda each: each @ task.may)
    if task.is_bin_packing:
        cost = size * task.estimate_from(-float(size @ task.may), capacities)[1]
        if not knapsack.instance.is_chance:
            cost = np.maximum(cost, _marginal_penalties(task, bins))
    elif knapsack.instance.is_chance:
        cost = size * critical_rate(task, task.profit, size, float(capacities @ task.counts))
    else:
        cost = _marginal_penalties(task, bins)
    return np.where(task.must, task.profit - cost, np.maximum(task.profit - cost, 0)) * task.may


def _marginal_penalties(task: Task, bins: list[PackedBin]) -> np.ndarray:
    """The least that any bin's penalty grows, to first order, if the item joins it.

    An item that overloads a bin alone costs that too, and for no more room than one bin's.
    """
    knapsack = task.knapsack
    terms = knapsack.instance.terms
    sure = sure_penalties(task)
    mean = np.maximum(knapsack.mean - sure / (terms.penalty or 1.0), 0)
    variance = knapsack.std**2
    inside = variance * (sure < terms.penalty * knapsack.std / 4)
    slope = mean + knapsack.std
    for of_type, members in bins[:: 1 + len(bins) // 50]:
        capacity = terms.capacity * task.types[of_type].knapsack.unit / knapsack.unit
        std = math.sqrt(variance[list(members)].sum()) + 1e-3 * knapsack.unit
        z = (knapsack.mean[list(members)].sum() - capacity) / std
        own = math.erfc(-z / math.sqrt(2)) / 2 * mean
        own += math.exp(-z * z / 2) / math.sqrt(8 * math.pi) / std * inside
        slope = np.minimum(slope, own)
    return sure + terms.penalty * slope
