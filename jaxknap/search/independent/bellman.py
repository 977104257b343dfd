"""Bellman's table over the load, for certain weights that are multiples of one unit.

best[w] is the most profit with a load of at most w units. Under a penalty d, an item that earns d
or more a unit is always worth taking. Any other is worth dropping while the load passes the
capacity by its own weight, so the table ends one largest weight past the capacity.
"""

import math

import numpy as np

from ..compiled import compiled
from ..gap import profit_step_of
from ..normal.items import NormalItems
from ..normal.objective import BOUND_ROUNDING, Objective, value_at
from ..tree import Search
from .small_search import Batch

MOST_CELLS, _MOST_WIDTH = 8e9, 5e7
"""A cell takes one bit, and a unit of load up to 8 bytes."""
_SLICE, _BLOCK = 200_000_000, 2048
SMALL_CELLS = 40_000
"""A batch whose tables are at most this large is quicker by them than by any search."""


@compiled
def plan(
    objective: Objective, profit: np.ndarray, mean: np.ndarray, units: np.ndarray, x: np.ndarray
) -> tuple[float, float, int]:
    """The unit, the capacity left, and the table's width; or a width of 0 if there is no table.

    `x` receives the items that are surely taken, and `units` the weights of the undecided.
    """
    unit, room = profit_step_of(mean), objective.capacity
    if unit == 0 or mean.max() > 1e15 * unit:
        return 0.0, 0.0, 0
    total = largest = 0.0
    for i in range(len(mean)):
        sure = mean[i] == 0 if objective.is_chance else profit[i] >= objective.penalty * mean[i]
        fits = mean[i] <= objective.capacity or not objective.is_chance
        x[i], units[i] = profit[i] > 0 and sure, 0
        room -= x[i] * mean[i]
        if profit[i] > 0 and fits and not sure:
            units[i] = np.rint(mean[i] / unit)
            total, largest = total + units[i], max(largest, units[i])
    last = min(np.floor(max(room, 0.0) / unit) + largest * (not objective.is_chance), total)
    return unit, room, int(last) + 1 if last < _MOST_WIDTH else 0


@compiled
def fill(
    profit: np.ndarray,
    units: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
    block: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Add these items. Bit i % 8 of chosen[i // 8, w] marks that item i raised best[w].

    The table changes in place from the top down, by way of a `block` that lets it use vector units.
    """
    for i in range(first, end):
        weight, gain, bit, top = units[i], profit[i], np.uint8(1 << i % 8), len(best)
        while weight and top > weight:
            bottom = max(top - len(block), weight)
            lighter, part, marks = best[bottom - weight :], best[bottom:], chosen[i // 8, bottom:]
            raises = False
            for w in range(top - bottom):
                block[w] = lighter[w] + gain
                raises |= block[w] > part[w]
            for w in range(top - bottom if raises else 0):
                marks[w] |= bit if block[w] > part[w] else np.uint8(0)
                part[w] = max(block[w], part[w])
            top = bottom


@compiled
def trace_back(
    objective: Objective,
    unit: float,
    room: float,
    units: np.ndarray,
    best: np.ndarray,
    scale: float,
    chosen: np.ndarray,
    x: np.ndarray,
) -> None:
    """Add the best selection of a full table to `x`. An entry times `scale` is a profit."""
    load, value = 0, -math.inf
    for w in range(len(best)):
        trial = best[w] * scale - objective.penalty * max(w * unit - room, 0.0)
        if trial > value:
            load, value = w, trial
    for i in range(len(units) - 1, -1, -1):
        if chosen[i // 8, load] >> i % 8 & 1:
            x[i], load = 1.0, load - units[i]


@compiled
def _bound(objective: Objective, value: float, profit: float) -> float:
    """From the table's best. A penalty that cancels its profit leaves that profit's rounding."""
    return value if objective.is_chance else value + BOUND_ROUNDING * profit


@compiled
def fill_each(batch: Batch, first: int, end: int, x: np.ndarray, results: np.ndarray) -> None:
    """As `small_search.search_each`, for the members with a small table. Others get no bound."""
    size = batch.profit.shape[1]
    units, width_limit = np.zeros(size, np.int64), SMALL_CELLS // size
    best, block = np.zeros(width_limit), np.zeros(width_limit)
    chosen = np.zeros((size // 8 + 1, width_limit), np.uint8)
    for k in range(first, end):
        objective = Objective(batch.is_chance, batch.capacity[k], 0.0, batch.penalty[k])
        profit, result = batch.profit[k], results[k]
        unit, room, width = plan(objective, profit, batch.mean[k], units, x[k])
        result.bound = math.inf
        if 0 < width <= width_limit:
            for w in range(width):
                best[w] = 0.0
            for row in range(len(chosen)):
                for w in range(width):
                    chosen[row, w] = 0
            fill(profit, units, best[:width], chosen, block, np.int64(0), size)
            trace_back(objective, unit, room, units, best[:width], 1.0, chosen, x[k])
            total = load = 0.0
            for i in range(size):
                total, load = total + x[k, i] * profit[i], load + x[k, i] * batch.mean[k, i]
            # Rounding can make the table's best miss the capacity. Then it has proven nothing.
            value = value_at(objective, total, load, 0.0)
            if value > -math.inf:
                result.value, result.bound = value, _bound(objective, value, total)
                result.nodes = result.bounds = 1


class Table:
    """The table of one problem. `cells` is infinite if there is none that fits in memory."""

    def __init__(self, items: NormalItems) -> None:
        self._items, size = items, len(items.profit)
        self._units, self._x, self.cells = np.zeros(size, np.int64), np.zeros(size), math.inf
        safety_counts = items.objective.safety_factor > 0 or not items.objective.is_chance
        if not (safety_counts and items.variance.any()):
            profit = np.where(items.allowed, items.profit, 0)
            arrays = (profit, np.array(items.mean), self._units, self._x)
            self._unit, self._room, self._width = plan(items.objective, *arrays)
            cells = self._width * np.count_nonzero(self._units)
            self.cells = cells if 0 < cells <= MOST_CELLS else math.inf

    def close(self, search: Search) -> bool:
        """Fill the table, and end the search with its optimum. False if rounding leaves it open."""
        items, index = self._items, np.flatnonzero(self._units)
        profit, units, scale = items.profit[index], self._units[index], 1.0
        step = profit_step_of(profit)
        if step and profit.sum() < 2e9 * step:  # half the memory traffic
            profit, scale = np.rint(profit / step).astype(np.int32), step
        best, block = (np.zeros(length, profit.dtype) for length in (self._width, _BLOCK))
        chosen = np.zeros((len(index) // 8 + 1, self._width), np.uint8)
        count = 1 + _SLICE // self._width
        search.nodes += search.nodes_allowed(1)
        for first in range(0, len(index), count):
            search.tick()
            fill(profit, units, best, chosen, block, first, min(first + count, len(index)))
        more, x = np.zeros(len(index)), self._x.copy()
        trace_back(items.objective, self._unit, self._room, units, best, scale, chosen, more)
        x[index], search.bounds = more, search.bounds + 1
        # Rounding can make the table's best miss the capacity. Then it has proven nothing.
        if (value := search.offer(x)) > -math.inf:
            bound = _bound(items.objective, value, float(items.profit @ x))
            search.known_bound = min(search.known_bound, bound)
        return search.known_bound <= search.cutoff and value > -math.inf
