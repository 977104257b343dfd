"""Bellman's table over the load, for certain weights that are multiples of one unit.

best[w] is the most profit with a load of at most w units. Under a penalty d, an item that earns d
or more a unit is always worth taking. Any other is worth dropping while the load passes the capacity
by its own weight, so the table ends one largest weight past the capacity.
"""

import math

import numpy as np

from ..compiled import compiled
from ..gap import profit_step_of
from ..normal.items import NormalItems
from ..normal.objective import Objective
from ..tree import Search

MOST_CELLS, _MOST_WIDTH = 8e9, 5e7
"""A cell takes one bit, and a unit of load 16 bytes."""
_SLICE = 50_000_000


@compiled
def plan(
    objective: Objective, profit: np.ndarray, mean: np.ndarray, units: np.ndarray, x: np.ndarray
) -> tuple[float, float, int]:
    """The unit, the capacity left, and the table's width; or a width of 0 if there is no table.

    `x` receives the items that are surely taken, and `units` the weights of the undecided; others 0.
    """
    unit, room = profit_step_of(mean), objective.capacity
    if unit == 0 or mean.max() > 1e15 * unit:
        return 0.0, 0.0, 0
    total = largest = 0.0
    for i in range(len(mean)):
        sure = mean[i] == 0 if objective.constrained else profit[i] >= objective.penalty * mean[i]
        fits = mean[i] <= objective.capacity or not objective.constrained
        x[i], units[i] = profit[i] > 0 and sure, 0
        room -= x[i] * mean[i]
        if profit[i] > 0 and fits and not sure:
            units[i] = np.rint(mean[i] / unit)
            total, largest = total + units[i], max(largest, units[i])
    last = min(np.floor(max(room, 0.0) / unit) + largest * (not objective.constrained), total)
    return unit, room, int(last) + 1 if last < _MOST_WIDTH else 0


@compiled
def fill(
    profit: np.ndarray,
    units: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Add these items. The rows of `best` take turns, and bit i % 8 of chosen[i // 8] marks a gain."""
    width = best.shape[1]
    for i in range(first, end):
        old, new, marks = best[i % 2], best[1 - i % 2], chosen[i // 8]
        weight, gain, bit = (
            min(units[i], width) if units[i] else width,
            profit[i],
            np.uint8(1 << i % 8),
        )
        for w in range(weight):
            new[w] = old[w]
        without, out, marks = old[weight:], new[weight:], marks[weight:]
        for w in range(width - weight):
            with_item = old[w] + gain
            better = with_item > without[w]
            out[w] = with_item if better else without[w]
            marks[w] |= bit if better else np.uint8(0)


@compiled
def trace_back(
    objective: Objective,
    unit: float,
    room: float,
    units: np.ndarray,
    best: np.ndarray,
    chosen: np.ndarray,
    x: np.ndarray,
) -> float:
    """Add the best selection of a full table to `x`. Returns what it adds to the sure profit."""
    last, load, value = best[len(units) % 2], 0, -math.inf
    for w in range(len(last)):
        trial = last[w] - objective.penalty * max(w * unit - room, 0.0)
        if trial > value:
            load, value = w, trial
    for i in range(len(units) - 1, -1, -1):
        if chosen[i // 8, load] >> i % 8 & 1:
            x[i], load = 1.0, load - units[i]
    return value


class Table:
    """The table of one problem. `cells` is infinite if there is none that fits in memory."""

    def __init__(self, items: NormalItems) -> None:
        self._items, size = items, len(items.profit)
        self._units, self._x, self.cells = np.zeros(size, np.int64), np.zeros(size), math.inf
        safety_counts = items.objective.safety_factor > 0 or not items.objective.constrained
        if not (safety_counts and items.variance.any()):
            profit = np.where(items.allowed, items.profit, 0)
            arrays = (profit, np.array(items.mean), self._units, self._x)
            self._unit, self._room, self._width = plan(items.objective, *arrays)
            cells = self._width * np.count_nonzero(self._units)
            self.cells = cells if 0 < cells <= MOST_CELLS else math.inf

    def close(self, search: Search) -> None:
        """Fill the table, and end the search with its optimum."""
        items, index = self._items, np.flatnonzero(self._units)
        profit, units, step = items.profit[index], self._units[index], 1 + _SLICE // self._width
        best, chosen = (
            np.zeros((2, self._width)),
            np.zeros((len(index) // 8 + 1, self._width), np.uint8),
        )
        search.nodes += search.nodes_allowed(1)
        for first in range(0, len(index), step):
            search.tick()
            fill(profit, units, best, chosen, first, min(first + step, len(index)))
        more, x = np.zeros(len(index)), self._x.copy()
        value = trace_back(items.objective, self._unit, self._room, units, best, chosen, more)
        x[index] = more
        search.offer(x)
        search.bounds += 1
        search.known_bound = min(search.known_bound, float(items.profit @ self._x) + value)
