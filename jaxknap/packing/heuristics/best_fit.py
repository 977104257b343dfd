"""Best fit: each item in turn goes into the bin where it adds the least overload.

Ties go to the lightest bin. So with the largest items first, and where nothing overloads, this is
Graham's rule of the longest processing time (1969).
"""

import math
from collections.abc import Callable

import numpy as np

from ...search.compiled import compiled
from ..task import Task
from .bundles import Bundles
from .loads import BinModel, add_to_rows, exchange, overload_of

_MAX_TRIALS = 10_000_000
"""Tuning: beyond this many items times bins, only some bins are tried for each item."""
_MIN_BINS = 32
"""Tuning: it still tries at least so many."""


@compiled
def _insert(
    model: BinModel,
    order: np.ndarray,
    gain: np.ndarray,
    types: np.ndarray,
    sums: np.ndarray,
    use: np.ndarray,
    costs: np.ndarray,
    place: np.ndarray,
) -> None:
    """Put each item where it adds the least overload, if that is less than its `gain`.

    An item that already has a bin is only added to that bin's sums.
    """
    trial = sums[len(costs)]
    number = 0
    tried = min(len(costs), max(_MAX_TRIALS // len(place), _MIN_BINS))
    for item in order:
        least = gain[item]
        for _ in range(tried if place[item] < 0 else 0):
            number = (number + 1) % len(costs)
            exchange(model, sums[number], item, -1, trial)
            cost = overload_of(model, trial) - costs[number] + 1e-200 * sums[number, 0]
            cost += 1e3 * max(add_to_rows(model, types[number], use[number], item, 1.0), 0.0)
            add_to_rows(model, types[number], use[number], item, -1.0)
            if cost < least:
                least, place[item] = cost, number
        own = place[item]
        if own >= 0:
            exchange(model, sums[own], item, -1, sums[own])
            add_to_rows(model, types[own], use[own], item, 1.0)
            costs[own] = overload_of(model, sums[own])


def best_fit(
    task: Task,
    model: BinModel,
    bundles: Bundles,
    types: np.ndarray,
    order: np.ndarray,
    place: np.ndarray,
    tick: Callable[[], object],
) -> np.ndarray:
    """Add the items of `order`, if they are required or profitable, to bins of these `types`.

    `place` and the result have each item's bin, or −1.
    """
    penalty = task.knapsack.instance.terms.penalty * task.knapsack.unit
    gain = np.where(task.must, math.inf, np.nan_to_num(task.profit / penalty, posinf=1e2))
    model = bundles.model(model)
    order = bundles.in_order(order)
    gain = bundles.summed(gain)
    sums = model.reserved[np.append(types, 0)]
    use = np.zeros((len(types), len(model.lower)))
    costs = np.zeros(len(types))
    place = place.copy()
    order = np.concatenate([np.flatnonzero(place >= 0), order])
    step = max(_MAX_TRIALS // sums.size, len(types))
    for first in range(0, len(order), step):
        tick()
        _insert(model, order[first : first + step], gain, types, sums, use, costs, place)
    return place[bundles.first]
