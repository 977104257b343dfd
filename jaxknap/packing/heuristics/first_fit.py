"""A first packing: first fit under a chance constraint, and best fit under a penalty."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...search.compiled import compiled, subroutine
from ..knapsack import Members
from ..task import Task, bins_of
from .bundles import Bundles
from .guide import by_cantelli
from .loads import NORMAL, SKEWED, Guide, count_in, exchange, strain

Tick = Callable[[], object]

_MOST_TRIALS, _FEWEST_BINS = 10_000_000, 32
"""Tuning: items times bins, beyond which best fit tries only some of the bins for each item."""
_WINDOW, _MOST_REFUSALS = 100, 2000
"""Tuning: the waiting items that may replace one in a bin; and how many in a row the side
constraints may refuse before a bin is closed."""
_BLOCK, _SECOND_LOOKS = 128, 3
"""Tuning: how many items are passed over at once; and how many in a row may fail to join a bin that
the guide takes to be full, where it can be wrong."""
_MOST_TO_TOP_UP = 2000
"""Tuning: among more items, such second looks take too long."""


class _Queue(NamedTuple):
    items: np.ndarray
    """In their order, with −1 for those that are packed."""
    gain: np.ndarray
    """For each item, what it counts in filling a bin to the brim."""
    corners: np.ndarray
    """For each block, the least of each trait. Where that does not fit, none of its items does."""


class _Bin(NamedTuple):
    items: np.ndarray
    places: np.ndarray
    """Of those items, in the queue."""
    sums: np.ndarray
    """Two rows, for the bin and for a trial."""
    use: np.ndarray


@subroutine
def _survey(guide: Guide, queue: _Queue, block: int) -> None:
    for k in range(queue.corners.shape[1]):
        least = math.inf
        for place in range(block * _BLOCK, min((block + 1) * _BLOCK, len(queue.items))):
            if queue.items[place] >= 0:
                least = min(least, guide.traits[queue.items[place], k])
        queue.corners[block, k] = least


@subroutine
def _add_all(guide: Guide, queue: _Queue, bin: _Bin, count: int) -> int:
    """Whatever fits, in its order. Returns how many items the bin then has."""
    totals, trial, refusals = bin.sums[0], bin.sums[1], 0
    for block in range(len(queue.corners)):
        if queue.corners[block, 0] == math.inf or (count and refusals > _MOST_REFUSALS):
            continue
        if guide.form == NORMAL and len(trial) == 2:
            trial[0] = totals[0] + queue.corners[block, 0]
            trial[1] = totals[1] + queue.corners[block, 1]
            if strain(guide, trial) > 0:
                continue
        before = count
        for place in range(block * _BLOCK, min((block + 1) * _BLOCK, len(queue.items))):
            item = queue.items[place]
            if item < 0:
                continue
            exchange(guide, totals, item, -1, trial)
            if strain(guide, trial) > 0:
                continue
            refusals += 1
            if count_in(guide, bin.use, item, 1.0) > 0:
                count_in(guide, bin.use, item, -1.0)
                continue
            exchange(guide, totals, item, -1, totals)
            bin.places[count], bin.items[count] = place, item
            queue.items[place], count, refusals = -1, count + 1, 0
        if count > before or queue.corners[block, 0] == -math.inf:
            _survey(guide, queue, block)
    return count


@subroutine
def _swap_one(guide: Guide, queue: _Queue, bin: _Bin, count: int) -> bool:
    """Make the exchange with one of the next items that gains most. The first item stays."""
    most, own, other, seen, place = 0.0, 0, 0, 0, bin.places[0]
    while seen < _WINDOW and place < len(queue.items):
        item = queue.items[place]
        seen += item >= 0
        for k in range(1, count if item >= 0 else 0):
            gain = queue.gain[item] - queue.gain[bin.items[k]]
            if gain > most:
                exchange(guide, bin.sums[0], item, bin.items[k], bin.sums[1])
                if strain(guide, bin.sums[1]) <= 0:
                    more = count_in(guide, bin.use, item, 1.0)
                    more += count_in(guide, bin.use, bin.items[k], -1.0)
                    count_in(guide, bin.use, bin.items[k], 1.0)
                    count_in(guide, bin.use, item, -1.0)
                    if more <= 0:
                        most, own, other = gain, k, place
        place += 1
    if own:
        item, dropped = queue.items[other], bin.items[own]
        exchange(guide, bin.sums[0], item, dropped, bin.sums[0])
        count_in(guide, bin.use, item, 1.0)
        count_in(guide, bin.use, dropped, -1.0)
        queue.items[other], queue.items[bin.places[own]] = -1, dropped
        _survey(guide, queue, bin.places[own] // _BLOCK)
        _survey(guide, queue, other // _BLOCK)
        bin.places[own], bin.items[own] = other, item
    return own > 0


@compiled
def _fill(guide: Guide, queue: _Queue, bin: _Bin, swaps: int) -> int:
    """One empty bin. Returns how many items it then has."""
    count = np.int64(0)
    for _ in range(swaps + 1):
        count = _add_all(guide, queue, bin, count)
        if not (swaps and count and _swap_one(guide, queue, bin, count)):
            break
    return int(count)


def first_fit(
    task: Task,
    guide: Guide,
    bundles: Bundles,
    order: np.ndarray,
    gain: np.ndarray,
    is_late: Callable[[], bool],
) -> list[Members]:
    """Each item in turn goes to the first bin that takes it. Bins are filled one by one.

    Their loads fit, but they may lack what a side constraint asks for, and items may be left over.
    Before a bin is closed, a few exchanges raise its `gain`. `is_late` is asked for each bin, and
    may raise. Once it holds, skewed loads are kept so light that they need no slow check.
    """
    guide, order, gain = bundles.guide(guide), bundles.in_order(order), bundles.summed(gain)
    width, knapsack, swaps = guide.traits.shape[1], task.knapsack, 3 * int(gain.any())
    queue = _Queue(order.copy(), gain, np.full((-(-len(order) // _BLOCK), width), -math.inf))
    bin = _Bin(order.copy(), order.copy(), np.zeros((2, width)), np.zeros(len(guide.lower)))
    bins, left, cautious = list[Members](), len(order), False
    looks_again = not knapsack.is_judged_exactly and len(order) <= _MOST_TO_TOP_UP
    while left and len(bins) < task.bins:
        if is_late() and guide.form == SKEWED and not cautious:
            guide, cautious, looks_again = by_cantelli(guide, knapsack), True, False
        bin.sums[:], bin.use[:] = 0, 0
        places = bin.places[: _fill(guide, queue, bin, swaps)].tolist()
        while places and not knapsack.holds_load(bundles.items_of(order[places].tolist())):
            place = places.pop()
            queue.items[place], queue.corners[place // _BLOCK] = order[place], -math.inf
        chosen = order[places].tolist()
        if looks_again or not chosen:
            _top_up(task, bundles, queue, chosen)
        if not chosen:
            break
        bins.append(bundles.items_of(chosen))
        left -= len(chosen)
    return bins


def _top_up(task: Task, bundles: Bundles, queue: _Queue, chosen: list[int]) -> None:
    """Add what the exact rule admits after all: to start a bin any item, and then the smallest."""
    places, failures = np.flatnonzero(queue.items >= 0), 0
    if chosen and len(places):
        size, most = task.knapsack.size[queue.items[places]], min(len(places), _BLOCK)
        smallest = np.argpartition(size, most - 1)[:most]
        places = places[smallest[np.argsort(size[smallest], kind="stable")]]
    for place in places.tolist():
        item = int(queue.items[place])
        if task.knapsack.appraise(bundles.items_of([*chosen, item])).value > -math.inf:
            chosen.append(item)
            queue.items[place], failures = -1, 0
        elif (failures := failures + 1) >= (_SECOND_LOOKS if chosen else _BLOCK):
            break


@compiled
def _insert(
    guide: Guide,
    order: np.ndarray,
    gain: np.ndarray,
    sums: np.ndarray,
    use: np.ndarray,
    costs: np.ndarray,
    place: np.ndarray,
) -> None:
    """Put each item where it adds the least strain, if that is less than its `gain`.

    An item that has a place already is only counted there.
    """
    trial, number = sums[len(costs)], 0
    tried = min(len(costs), max(_MOST_TRIALS // len(place), _FEWEST_BINS))
    for item in order:
        least = gain[item]
        for _ in range(tried if place[item] < 0 else 0):
            number = (number + 1) % len(costs)
            exchange(guide, sums[number], item, -1, trial)
            # Of equal strains, that on the lightest bin is taken.
            cost = strain(guide, trial) - costs[number] + 1e-200 * sums[number, 0]
            cost += 1e3 * max(count_in(guide, use[number], item, 1.0), 0.0)
            count_in(guide, use[number], item, -1.0)
            if cost < least:
                least, place[item] = cost, number
        own = place[item]
        if own >= 0:
            exchange(guide, sums[own], item, -1, sums[own])
            count_in(guide, use[own], item, 1.0)
            costs[own] = strain(guide, sums[own])


def best_fit(
    task: Task, guide: Guide, bundles: Bundles, order: np.ndarray, place: np.ndarray, tick: Tick
) -> list[Members]:
    """The bins of `place`, with these further items wherever they must or do best to go."""
    price = task.knapsack.instance.terms.penalty * task.knapsack.unit
    gain = np.where(task.must, math.inf, np.nan_to_num(task.profit / price, posinf=1e2))
    guide, order, gain = bundles.guide(guide), bundles.in_order(order), bundles.summed(gain)
    sums = np.zeros((task.bins + 1, guide.traits.shape[1]))
    use, costs, place = np.zeros((task.bins, len(guide.lower))), np.zeros(task.bins), place.copy()
    order = np.concatenate([np.flatnonzero(place >= 0), order])
    step = max(_MOST_TRIALS // sums.size, task.bins)
    for first in range(0, len(order), step):
        tick()
        _insert(guide, order[first : first + step], gain, sums, use, costs, place)
    return bins_of(place[bundles.first])
