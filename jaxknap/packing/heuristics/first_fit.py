"""Greedy packings: first fit under a chance constraint, and best fit under a penalty.

First fit fills one bin at a time:

1. Add each waiting item, in order, if the `BinModel` says that it fits.
2. Optionally make a few exchanges with waiting items that fill the bin further.
3. Check the load exactly, and remove the last items until it fits.
4. Where the model is approximate, add small items that the exact rule still admits.

Best fit puts each item in turn into the bin where it adds the least overload.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...search.compiled import compiled, subroutine
from ..knapsack import Members
from ..task import Task, bins_of
from .bin_model import by_cantelli, without_demands
from .bundles import Bundles
from .loads import NORMAL, SKEWED, BinModel, add_to_rows, exchange, overload_of

Tick = Callable[[], object]

_MAX_TRIALS = 10_000_000
"""Tuning: beyond this many items times bins, best fit tries only some bins for each item."""
_MIN_BINS = 32
"""Tuning: it still tries at least so many."""
_WINDOW = 100
"""Tuning: how many waiting items are candidates to replace an item of a bin."""
_MAX_REFUSALS = 2000
"""Tuning: how many items in succession the side constraints may refuse before a bin is closed."""
_BLOCK = 128
"""Tuning: the length of the blocks of the queue, which one test can skip."""
_MAX_TOP_UP_FAILURES = 3
"""Tuning: how many items in succession may fail the exact check before `_top_up` gives up."""
_MAX_ITEMS_TO_TOP_UP = 2000
"""Tuning: with more items than this, `_top_up` on every bin takes too long."""


class _Queue(NamedTuple):
    items: np.ndarray
    """The items in order, with −1 in place of those that are packed."""
    gain: np.ndarray
    """For each item, its contribution to the total that exchanges maximise."""
    minima: np.ndarray
    """For each block, the minimum of each feature. If that does not fit, none of its items does."""


class _Bin(NamedTuple):
    items: np.ndarray
    places: np.ndarray
    """The positions of `items` in the queue."""
    sums: np.ndarray
    """Two rows of summed features: for the bin, and for a trial move."""
    use: np.ndarray
    """The bin's total in each side constraint."""


@subroutine
def _update_minima(model: BinModel, queue: _Queue, block: int) -> None:
    for k in range(queue.minima.shape[1]):
        least = math.inf
        for place in range(block * _BLOCK, min((block + 1) * _BLOCK, len(queue.items))):
            if queue.items[place] >= 0:
                least = min(least, model.features[queue.items[place], k])
        queue.minima[block, k] = least


@subroutine
def _add_all(model: BinModel, queue: _Queue, bin: _Bin, count: int) -> int:
    """Add every waiting item that fits, in order. Returns how many items the bin then has."""
    totals = bin.sums[0]
    trial = bin.sums[1]
    refusals = 0
    for block in range(len(queue.minima)):
        if queue.minima[block, 0] == math.inf or (count and refusals > _MAX_REFUSALS):
            continue
        if model.form == NORMAL and len(trial) == 2:
            trial[0] = totals[0] + queue.minima[block, 0]
            trial[1] = totals[1] + queue.minima[block, 1]
            if overload_of(model, trial) > 0:
                continue
        before = count
        for place in range(block * _BLOCK, min((block + 1) * _BLOCK, len(queue.items))):
            item = queue.items[place]
            if item < 0:
                continue
            exchange(model, totals, item, -1, trial)
            if overload_of(model, trial) > 0:
                continue
            refusals += 1
            if add_to_rows(model, bin.use, item, 1.0) > 0:
                add_to_rows(model, bin.use, item, -1.0)
                continue
            exchange(model, totals, item, -1, totals)
            bin.places[count] = place
            bin.items[count] = item
            queue.items[place] = -1
            count = count + 1
            refusals = 0
        if count > before or queue.minima[block, 0] == -math.inf:
            _update_minima(model, queue, block)
    return count


@subroutine
def _swap_one(model: BinModel, queue: _Queue, bin: _Bin, count: int) -> bool:
    """Make the exchange with one of the next waiting items that gains most, if any does.

    The bin's first item is never exchanged.
    """
    best_gain = 0.0
    own = 0
    other = 0
    seen = 0
    place = bin.places[0]
    while seen < _WINDOW and place < len(queue.items):
        item = queue.items[place]
        seen += item >= 0
        for k in range(1, count if item >= 0 else 0):
            gain = queue.gain[item] - queue.gain[bin.items[k]]
            if gain > best_gain:
                exchange(model, bin.sums[0], item, bin.items[k], bin.sums[1])
                if overload_of(model, bin.sums[1]) <= 0:
                    more = add_to_rows(model, bin.use, item, 1.0)
                    more += add_to_rows(model, bin.use, bin.items[k], -1.0)
                    add_to_rows(model, bin.use, bin.items[k], 1.0)
                    add_to_rows(model, bin.use, item, -1.0)
                    if more <= 0:
                        best_gain, own, other = gain, k, place
        place += 1
    if own:
        item = queue.items[other]
        dropped = bin.items[own]
        exchange(model, bin.sums[0], item, dropped, bin.sums[0])
        add_to_rows(model, bin.use, item, 1.0)
        add_to_rows(model, bin.use, dropped, -1.0)
        queue.items[other], queue.items[bin.places[own]] = -1, dropped
        _update_minima(model, queue, bin.places[own] // _BLOCK)
        _update_minima(model, queue, other // _BLOCK)
        bin.places[own] = other
        bin.items[own] = item
    return own > 0


@compiled
def _fill(model: BinModel, queue: _Queue, bin: _Bin, swaps: int) -> int:
    """Fill one empty bin. Returns how many items it then has."""
    count = np.int64(0)
    for _ in range(swaps + 1):
        count = _add_all(model, queue, bin, count)
        if not (swaps and count and _swap_one(model, queue, bin, count)):
            break
    return int(count)


def first_fit(
    task: Task,
    model: BinModel,
    bundles: Bundles,
    order: np.ndarray,
    gain: np.ndarray,
    is_late: Callable[[], bool],
) -> list[Members]:
    """Put each item in turn into the first bin that takes it. Bins are filled one by one.

    Their loads fit, but they may miss a lower limit or a demand, and items may be left over.
    Before a bin is closed, a few exchanges raise its total `gain`. `is_late` is called for each
    bin, and may raise. Once it returns True, skewed loads are kept light enough to need no slow
    check.
    """
    model = without_demands(bundles.model(model))
    order = bundles.in_order(order)
    gain = bundles.summed(gain)
    width = model.features.shape[1]
    knapsack = task.knapsack
    swaps = 3 * int(gain.any())
    queue = _Queue(order.copy(), gain, np.full((-(-len(order) // _BLOCK), width), -math.inf))
    bin = _Bin(order.copy(), order.copy(), np.zeros((2, width)), np.zeros(len(model.lower)))
    bins = list[Members]()
    left = len(order)
    cautious = False
    tops_up = not knapsack.has_exact_model and len(order) <= _MAX_ITEMS_TO_TOP_UP
    while left and len(bins) < task.bins:
        if is_late() and model.form == SKEWED and not cautious:
            model = by_cantelli(model, knapsack)
            cautious = True
            tops_up = False
        bin.sums[:] = 0
        bin.use[:] = 0
        places = bin.places[: _fill(model, queue, bin, swaps)].tolist()
        while places and not knapsack.holds_load(bundles.items_of(order[places].tolist())):
            place = places.pop()
            queue.items[place] = order[place]
            queue.minima[place // _BLOCK] = -math.inf
        chosen = order[places].tolist()
        if tops_up or not chosen:
            _top_up(task, bundles, queue, chosen)
        if not chosen:
            break
        bins.append(bundles.items_of(chosen))
        left -= len(chosen)
    return bins


def _top_up(task: Task, bundles: Bundles, queue: _Queue, chosen: list[int]) -> None:
    """Add items that the exact rule admits although the model does not.

    An empty bin tries the waiting items in order, and any other bin tries the smallest.
    """
    places = np.flatnonzero(queue.items >= 0)
    failures = 0
    if chosen and len(places):
        size = task.knapsack.size[queue.items[places]]
        count = min(len(places), _BLOCK)
        smallest = np.argpartition(size, count - 1)[:count]
        places = places[smallest[np.argsort(size[smallest], kind="stable")]]
    for place in places.tolist():
        item = int(queue.items[place])
        if task.knapsack.appraise(bundles.items_of([*chosen, item])).value > -math.inf:
            chosen.append(item)
            queue.items[place] = -1
            failures = 0
        elif (failures := failures + 1) >= (_MAX_TOP_UP_FAILURES if chosen else _BLOCK):
            break


@compiled
def _insert(
    model: BinModel,
    order: np.ndarray,
    gain: np.ndarray,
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
            # Ties go to the lightest bin.
            cost = overload_of(model, trial) - costs[number] + 1e-200 * sums[number, 0]
            cost += 1e3 * max(add_to_rows(model, use[number], item, 1.0), 0.0)
            add_to_rows(model, use[number], item, -1.0)
            if cost < least:
                least, place[item] = cost, number
        own = place[item]
        if own >= 0:
            exchange(model, sums[own], item, -1, sums[own])
            add_to_rows(model, use[own], item, 1.0)
            costs[own] = overload_of(model, sums[own])


def best_fit(
    task: Task, model: BinModel, bundles: Bundles, order: np.ndarray, place: np.ndarray, tick: Tick
) -> list[Members]:
    """Add the items of `order` to the bins of `place`, if they are required or profitable."""
    penalty = task.knapsack.instance.terms.penalty * task.knapsack.unit
    gain = np.where(task.must, math.inf, np.nan_to_num(task.profit / penalty, posinf=1e2))
    model = bundles.model(model)
    order = bundles.in_order(order)
    gain = bundles.summed(gain)
    sums = np.zeros((task.bins + 1, model.features.shape[1]))
    use = np.zeros((task.bins, len(model.lower)))
    costs = np.zeros(task.bins)
    place = place.copy()
    order = np.concatenate([np.flatnonzero(place >= 0), order])
    step = max(_MAX_TRIALS // sums.size, task.bins)
    for first in range(0, len(order), step):
        tick()
        _insert(model, order[first : first + step], gain, sums, use, costs, place)
    return bins_of(place[bundles.first])
