"""A bound on the pricing problem for skewed and discrete weights, by dynamic programming.

The search for such weights is slow where a bin holds only a few of many items. This bound relaxes
the problem to an adaptive one (Dean, Goemans and Vondrák, 2008), in which an item may be chosen
after the weights of those before it are seen. Every fixed selection is such a policy. Two rules
leave a policy little to gain: it must commit to a total of integer units beforehand, and it meets
the items by increasing variance-to-mean ratio, so that it sees little while it still has a choice.

1. Round the weights down to a lattice, which is a relaxation too.
2. Keep a table with a row for each total of units that is still to be taken, and a column for each
   room that is left. Taking an item shifts the rows by its units, and convolves each with its
   weight.
3. Under a chance constraint the units are profits, and the table holds the highest probability of a
   fit. Under a penalty they are mean weights, and it holds the highest expected value.

The bound holds for any duals. So `adjusted` first moves them to where the rounding costs least.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...core.backend import in_numpy
from ..knapsack import Knapsack

_MARGIN = 1e-9
"""Far above the rounding errors of the tables, and the tolerance on a risk."""
_SINGLE_MARGIN = 1e-5
"""Above the relative tolerance on a risk in float32."""
# Tuning.
_MIN_ITEMS = 20
_MAX_PER_BIN = 12
_PRODUCTS = 4e9
"""The items times the cube of the cells, within these limits on the cells."""
_MIN_CELLS = 96
_MAX_CELLS = 400
_ITEMS_AT_ONCE = 64
_MAX_LOAD = 1.8
"""Under a penalty, the rows reach this multiple of the capacity."""


def suits(types: list[Knapsack], may: np.ndarray) -> bool:
    """Whether this bound takes these bins of one resource, and the search may be too slow."""
    if np.count_nonzero(may) < _MIN_ITEMS or any(each.has_exact_model for each in types):
        return False
    per_bin = [each.instance.terms.capacity / each.mean[may].mean() for each in types]
    return 0 < min(per_bin) < _MAX_PER_BIN


class AdaptiveBound:
    """That of one bin's resource. It ignores any other resources and constraints."""

    def __init__(self, knapsack: Knapsack, may: np.ndarray, tick: Callable[[], None]) -> None:
        self._knapsack = knapsack
        self._terms = terms = knapsack.instance.terms
        self._tick = tick
        self._order = knapsack.by_dispersion[may[knapsack.by_dispersion]]
        """The last to be decided comes first, as the recursion runs backwards."""
        steps = np.clip((_PRODUCTS / len(self._order)) ** (1 / 3), _MIN_CELLS, _MAX_CELLS)
        self._steps = int(steps)
        """About how many units, and how many cells, a bin has."""
        self._capacity = (terms.capacity + terms.allowance) * (1 + _MARGIN)
        self._cell = self._capacity * (1 + _MARGIN) / self._steps
        with in_numpy():
            if knapsack.instance.weights.has_lattice and knapsack.instance.weights.is_integral():
                self._cell = float(max(round(self._cell), 1))
        self._cells = int(self._capacity / self._cell) + 1

    @cached_property
    def _rounded(self) -> tuple[np.ndarray, np.ndarray]:
        """Each item's probability of each cell, and the mean weight that rounding removes."""
        weights = self._knapsack.instance.weights
        pmf = np.zeros((weights.size, self._cells))
        lost = np.zeros(weights.size)
        for items in np.split(self._order, range(_ITEMS_AT_ONCE, len(self._order), _ITEMS_AT_ONCE)):
            self._tick()
            own = weights.map(lambda value, _, items=items: value[items])
            with in_numpy():
                pmf[items], lost[items] = own.rounded_down(self._cell, self._cells)
        return pmf, lost

    def adjusted(self, profit: np.ndarray, best: float, is_free: np.ndarray) -> np.ndarray:
        """These reduced profits, lowered where `is_free` by what rounding would give an item.

        `best` estimates the best bin's net value. Without this, the bound would gain the most that
        any item does from the rounding, in place of the average.
        """
        _, lost = self._rounded
        mean = self._knapsack.mean
        if not self._knapsack.instance.is_chance:
            rate = np.clip(profit / np.maximum(mean, self._cell), 0, self._terms.penalty)
            return profit - is_free * rate * lost
        unit = self._unit(best)
        lowered = profit - best * lost / self._capacity
        lowered = np.maximum(np.floor(lowered / unit), 0) * unit
        return np.where(is_free & (profit > 0), lowered, profit)

    def bound(self, profit: np.ndarray, best: float) -> float:
        """An upper bound on a bin's net value at these reduced profits. It may be inf."""
        items = self._order[profit[self._order] > 0]  # no other item improves a bin
        if not len(items):
            return 0.0
        if self._knapsack.instance.is_chance:
            return self._under_chance(items, profit[items], self._unit(best))
        return self._under_penalty(items, profit[items])

    def _unit(self, best: float) -> float:
        return best / self._steps

    def _convolution(self, item: int) -> np.ndarray:
        """The matrix that maps a function of the room after an item to its mean before."""
        pmf, _ = self._rounded
        padded = np.append(np.zeros(self._cells - 1), pmf[item])
        windows = np.lib.stride_tricks.sliding_window_view(padded, self._cells)
        return np.ascontiguousarray(windows[::-1])

    def _under_chance(self, items: np.ndarray, profit: np.ndarray, unit: float) -> float:
        """Row j is for a profit of at least j units. Profits are rounded up."""
        rows = int(1.25 * self._steps)
        units = np.clip(np.ceil(profit / unit * (1 - _MARGIN)), 1, rows).astype(int)
        enough = 1 - self._terms.risk * (1 + _SINGLE_MARGIN) - _MARGIN
        table = np.zeros((rows + 1, self._cells))
        table[0] = 1
        for item, own in zip(items.tolist(), units.tolist(), strict=True):
            self._tick()
            taken = table[: rows + 1 - own] @ self._convolution(item)
            np.maximum(table[own:], taken, out=table[own:])
            np.maximum(table[:own], taken[0], out=table[:own])
        most = int(np.flatnonzero(table[:, -1] >= enough)[-1])
        return most * unit * (1 + 2 * _MARGIN) if most < rows else math.inf

    def _under_penalty(self, items: np.ndarray, profit: np.ndarray) -> float:
        """Row j is for exactly j units.

        The overload is the mean load, less the capacity, plus the room that is left at the end.
        """
        penalty = self._terms.penalty
        mean = self._knapsack.mean[items]
        gains = profit - penalty * (mean - self._rounded[1][items])
        rows = self._steps
        unit = _MAX_LOAD * self._capacity / rows
        units = np.clip(np.rint(mean / unit), 1, rows).astype(int)
        room = self._capacity - self._cell * np.arange(self._cells)[::-1]
        scale = penalty * self._capacity + float(np.abs(gains).max() + profit.max())
        # A bin that is overloaded already has no room left at the end, so its best value for j
        # more units is a plain sum of gains: `overloaded[j]`, or −inf if no items have that total.
        # The table holds what a room changes in that value, so a weight beyond the room adds 0.
        overloaded = np.where(np.arange(rows + 1) == 0, 0.0, -math.inf)
        table = np.zeros((rows, self._cells))
        table[0] = -penalty * room
        for item, own, gain in zip(items.tolist(), units.tolist(), gains.tolist(), strict=True):
            self._tick()
            with_item = overloaded[: rows - own] + gain
            without_item = overloaded[own:rows].copy()
            taken = table[: rows - own] @ self._convolution(item) + with_item[:, None]
            left_out = table[own:] + without_item[:, None]
            # The last entry is for all larger totals too, which Jensen's inequality bounds.
            overloaded[rows] = max(overloaded[rows], overloaded[rows - own :].max() + gain)
            overloaded[own:rows] = np.maximum(with_item, without_item)
            (reached,) = np.nonzero(overloaded[own:rows] > -math.inf)
            best = np.maximum(taken, left_out)[reached]
            table[own + reached] = best - overloaded[own + reached, None]
        values = overloaded + np.append(table[:, -1], 0.0) + penalty * self._capacity
        return float(values.max()) + _MARGIN * scale
