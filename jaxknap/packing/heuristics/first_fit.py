"""First fit, the greedy packing under a chance constraint. It fills one bin at a time:

1. Add each waiting item, in order, if the `BinModel` says that it fits.
2. Optionally make a few exchanges with waiting items that fill the bin further.
3. Check the load exactly, and remove the last items until it fits.
4. Where the model is approximate, add small items that the exact rule still admits.

Of several types, bin packing takes the one that steps 1 and 2 fill at the least cost for its
contents. The multiple knapsack problem fills the smallest bins first.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...search.compiled import compiled, subroutine
from ..bounds.surrogates import Surrogate
from ..knapsack import Knapsack
from ..task import PackedBin, Task
from .bin_model import by_cantelli, without_demands
from .bundles import Bundles
from .loads import SKEWED, BinModel, add_to_rows, exchange, overload_of

_WINDOW = 100
"""Tuning: how many waiting items are candidates to replace an item of a bin."""
_MAX_REFUSALS = 2000
"""Tuning: how many items in succession may fail to fit before a bin is closed."""
_MAX_CHOICES = 200
"""Tuning: about how often first fit chooses a type. In between, it keeps the last."""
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
    type: int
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
        if model.is_increasing and queue.minima[block, 0] > -math.inf:
            for k in range(len(trial)):
                trial[k] = totals[k] + queue.minima[block, k]
            if overload_of(model, trial) > 0:
                continue
        before = count
        for place in range(block * _BLOCK, min((block + 1) * _BLOCK, len(queue.items))):
            item = queue.items[place]
            if item < 0:
                continue
            exchange(model, totals, item, -1, trial)
            refusals += 1
            if overload_of(model, trial) > 0:
                continue
            if add_to_rows(model, bin.type, bin.use, item, 1.0) > 0:
                add_to_rows(model, bin.type, bin.use, item, -1.0)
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
                    more = add_to_rows(model, bin.type, bin.use, item, 1.0)
                    more += add_to_rows(model, bin.type, bin.use, bin.items[k], -1.0)
                    add_to_rows(model, bin.type, bin.use, bin.items[k], 1.0)
                    add_to_rows(model, bin.type, bin.use, item, -1.0)
                    if more <= 0:
                        best_gain, own, other = gain, k, place
        place += 1
    if own:
        item = queue.items[other]
        dropped = bin.items[own]
        exchange(model, bin.sums[0], item, dropped, bin.sums[0])
        add_to_rows(model, bin.type, bin.use, item, 1.0)
        add_to_rows(model, bin.type, bin.use, dropped, -1.0)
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


def _filled(model: BinModel, queue: _Queue, bin: _Bin, swaps: int) -> list[int]:
    """Fill an empty bin. Returns the positions of its items, which have left the queue."""
    bin.sums[0] = model.reserved[bin.type]
    bin.use[:] = 0
    return bin.places[: _fill(model, queue, bin, swaps)].tolist()


def _put_back(queue: _Queue, order: np.ndarray, places: list[int]) -> None:
    for place in places:
        queue.items[place] = order[place]
        queue.minima[place // _BLOCK] = -math.inf


def first_fit(
    task: Task,
    model: BinModel,
    bundles: Bundles,
    guide: Surrogate,
    order: np.ndarray,
    gain: np.ndarray,
    is_late: Callable[[], bool],
) -> list[PackedBin]:
    """Put each item in turn into the first bin that takes it. Bins are filled one by one.

    Their loads fit, but they may miss a lower limit or a demand, and items may be left over.
    Before a bin is closed, a few exchanges raise its total `gain`. `is_late` is called for each
    bin, and may raise. Once it returns True, skewed loads are kept light enough to need no slow
    check.
    """
    model = without_demands(bundles.model(model))
    order = bundles.in_order(order)
    gain = bundles.summed(gain)
    size = bundles.summed(guide.size)[order]
    width = model.features.shape[1]
    swaps = 3 * int(gain.any())
    queue = _Queue(order.copy(), gain, np.full((-(-len(order) // _BLOCK), width), -math.inf))
    bin = _Bin(0, order.copy(), order.copy(), np.zeros((2, width)), np.zeros(len(model.lower)))
    bins = list[PackedBin]()
    stock = task.counts
    left = len(order)
    left_at_next_choice = left
    cautious = False
    tops_up = not task.knapsack.has_exact_model and len(order) <= _MAX_ITEMS_TO_TOP_UP

    def merit(of_type: int) -> tuple[int, float]:
        """Lower is better. The next item comes first, so that none is left for want of a type."""
        places = _filled(model, queue, bin._replace(type=of_type), swaps)
        _put_back(queue, order, places)
        cost = task.types[of_type].cost / size[places].sum()
        return min(places, default=len(order)), np.nan_to_num(cost, nan=math.inf)

    while left and len(bins) < task.bins and stock.any():
        if is_late() and model.form == SKEWED and not cautious:
            model = by_cantelli(model, task.knapsack)
            cautious = True
            tops_up = False
        if left <= left_at_next_choice or not stock[bin.type]:
            first, *others = np.flatnonzero(stock).tolist()
            rank = merit if task.is_bin_packing else guide.capacities.__getitem__
            bin = bin._replace(type=min(first, *others, key=rank) if others else first)
            left_at_next_choice = left - min(len(order) // _MAX_CHOICES, left // 4)
        knapsack = task.types[bin.type].knapsack
        places = _filled(model, queue, bin, swaps)
        while places and not knapsack.holds_load(bundles.items_of(order[places].tolist())):
            _put_back(queue, order, [places.pop()])
        chosen = order[places].tolist()
        if tops_up or not chosen:
            _top_up(knapsack, bundles, queue, chosen)
        if not chosen:  # nothing that is left fits this type
            stock[bin.type] = 0
            continue
        bins.append(PackedBin(bin.type, bundles.items_of(chosen)))
        stock[bin.type] -= 1
        left -= len(chosen)
    return bins


def _top_up(knapsack: Knapsack, bundles: Bundles, queue: _Queue, chosen: list[int]) -> None:
    """Add items that the exact rule admits although the model does not.

    An empty bin tries the waiting items in order, and any other bin tries the smallest.
    """
    places = np.flatnonzero(queue.items >= 0)
    failures = 0
    if chosen and len(places):
        size = knapsack.size[queue.items[places]]
        count = min(len(places), _BLOCK)
        smallest = np.argpartition(size, count - 1)[:count]
        places = places[smallest[np.argsort(size[smallest], kind="stable")]]
    for place in places.tolist():
        item = int(queue.items[place])
        if knapsack.appraise(bundles.items_of([*chosen, item])).value > -math.inf:
            chosen.append(item)
            queue.items[place] = -1
            failures = 0
        elif (failures := failures + 1) >= (_MAX_TOP_UP_FAILURES if chosen else _BLOCK):
            break
