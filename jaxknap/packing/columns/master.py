"""The linear program over the known bins, in HiGHS.

A row stands for a group of items whose prices move together, in proportion to their sizes. With a
row for each kind of item it is the usual program. With fewer it converges far sooner, and small
items differ too little to need more. Two slack columns keep each row's price within a box.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..knapsack import Members
from ..task import Task

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,  # primal, because new columns and new boxes keep the basis feasible
    "simplex_iteration_limit": 2000,
    "dual_feasibility_tolerance": 1e-9,
}
_MOST_RUNS, _COLUMNS_PER_ROW, _LARGEST = 200, 6, 1e12


class Mixture(NamedTuple):
    """A solution of the program."""

    value: float
    prices: np.ndarray
    """For each item."""
    bin_price: float
    """A bin is a useful column if it is worth more than this after paying for its items."""
    bins: list[Members]
    amounts: np.ndarray
    """Of those bins, falling and above 0."""
    is_boxed: bool
    """Whether the box holds a price back. If not, no prices of these groups give a lower bound."""


def groups_of(task: Task, prices: np.ndarray, most: int) -> np.ndarray:
    """Each item's row, or −1. Of about `most` rows, the largest kinds get half, one each."""
    knapsack, group = task.knapsack, np.full(len(prices), -1)
    order = knapsack.by_dispersion[task.may[knapsack.by_dispersion]]
    _, first, kind = np.unique(task.kind[order], True, True)
    row = np.arange(len(first))
    if len(first) > most:
        leaders = order[first]
        # An item without a price cannot go lower, and would hold its whole group up.
        idle = ~task.must[leaders] & (prices[leaders] <= 0)
        size = knapsack.size[leaders] * np.where(idle, 0.1, 1)
        rest = np.argsort(-size, kind="stable")[most // 2 :]
        rest = rest[np.lexsort((first[rest], idle[rest]))]
        reach = np.cumsum(size[rest]) / size[rest].sum()
        row[rest] = len(first) + (reach * (most // 2)).astype(int) + idle[rest]
    group[order] = np.unique(row, return_inverse=True)[1][kind]
    return group


class Master:
    """Prices are those that it starts from, plus each item's `weight` times its row's."""

    def __init__(self, task: Task, prices: np.ndarray, group: np.ndarray) -> None:
        import highspy

        self.task, self.group, self._start = task, group, prices
        self._items = items = np.flatnonzero(task.may)
        size, self.rows = task.knapsack.size, int(group.max()) + 1
        self._demand = np.bincount(group[items]).astype(float)
        self._size = np.bincount(group[items], size[items]) / self._demand
        self._weight = size / self._size[group] * task.may
        totals = (float(np.abs(a[items]).sum()) for a in (task.profit - prices, task.profit, size))
        self._worth = next(total for total in totals if total) / size[items].sum()
        """About what the contents of a bin are worth."""
        self._unit = self._worth / 100
        self._least = np.full(self.rows, -np.inf)
        spare = np.flatnonzero(task.may & ~task.must)
        np.maximum.at(self._least, group[spare], -prices[spare] / self._weight[spare])

        self._highs: Any = highspy.Highs()
        self._done, self._paused, self._unbounded = (
            getattr(highspy.HighsModelStatus, name)
            for name in ("kOptimal", "kIterationLimit", "kUnbounded")
        )
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        lower, upper = np.append(self._demand, -np.inf), np.append(self._demand, task.bins)
        upper[-1] = np.inf if task.fewest else task.bins
        self._highs.addRows(self.rows + 1, lower, upper, 0, [], [], [])
        each = np.arange(2 * self.rows)
        self._add(0.0 * each, each, each % self.rows, np.repeat([1.0, -1.0], self.rows))
        self.bins: list[Members] = []
        self._known: set[Members] = set()

    def _add(self, cost: Any, starts: Any, rows: Any, entries: Any) -> None:
        zeros, index = np.zeros(len(cost)), (np.asarray(a, np.int32) for a in (starts, rows))
        self._highs.addCols(len(cost), cost, zeros, zeros + np.inf, len(entries), *index, entries)

    def add(self, found: dict[Members, float]) -> int:
        """Bins with their values. Returns how many of them are new."""
        new = [members for members in found if members not in self._known]
        if not new:
            return 0
        items = np.concatenate(new)
        column = np.repeat(np.arange(len(new)), list(map(len, new)))
        cost = np.array([found[members] for members in new]) - self.task.fee
        cost -= np.bincount(column, self._start[items])
        # Each column also counts 1 in the last row.
        height, each = self.rows + 1, np.arange(len(new))
        cells = np.concatenate([column * height + self.group[items], each * height + self.rows])
        cells, place = np.unique(cells, return_inverse=True)
        entries = np.bincount(place, np.append(self._weight[items], np.ones(len(new))))
        cost = np.clip(cost / self._unit, -_LARGEST, _LARGEST)
        self._add(cost, np.searchsorted(cells, each * height), cells % height, entries)
        self.bins += new
        self._known.update(new)
        return len(new)

    def confine(self, centre: np.ndarray, width: float) -> None:
        """Keep the prices near these, within this share of what an item of its size is worth."""
        items = self._items
        middle = np.bincount(self.group[items], (centre - self._start)[items]) / self._demand
        reach = width * self._worth * self._size
        self._low = np.maximum(middle - reach, self._least)
        cost = np.append(self._low, -np.maximum(middle, self._least) - reach) / self._unit
        cost = np.clip(cost, -_LARGEST, _LARGEST)
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def solve(self, tick: Callable[[], None]) -> Mixture | None:
        """None if some known bin is too good for all prices in the box, or if HiGHS fails."""
        highs, slacks, task = self._highs, 2 * self.rows, self.task
        for _ in range(_MOST_RUNS):
            tick()
            highs.run()
            if (status := highs.getModelStatus()) != self._paused:
                break
        if status != self._done:
            if status != self._unbounded:
                highs.clearSolver()
            return None
        solution = highs.getSolution()
        amounts, duals = np.array(solution.col_value), np.array(solution.row_dual) * self._unit
        prices = (self._start + self._weight * duals[self.group]) * task.may
        used = amounts[:slacks] > 1e-7
        used[: self.rows] &= self._low > self._least  # otherwise it is an item that is left out
        taken = np.flatnonzero(amounts[slacks:] > 1e-7)
        taken = taken[np.argsort(-amounts[slacks:][taken], kind="stable")]
        mixture = Mixture(
            highs.getObjectiveValue() * self._unit + float(self._start @ task.may),
            np.where(task.must, prices, np.maximum(prices, 0)),
            max(float(duals[-1]), 0.0) + task.fee,
            [self.bins[column] for column in taken.tolist()],
            amounts[slacks:][taken],
            bool(used.any()),
        )
        if len(self.bins) > _COLUMNS_PER_ROW * self.rows + 300:
            self._forget(np.array(solution.col_dual)[slacks:])
        return mixture

    def _forget(self, reduced_cost: np.ndarray) -> None:
        """The worse half of the bins, since each slows every pivot."""
        gone = reduced_cost < min(np.median(reduced_cost), -1e-6)
        columns = (2 * self.rows + np.flatnonzero(gone)).astype(np.int32)
        self._highs.deleteCols(len(columns), columns)
        self.bins = [members for members, out in zip(self.bins, gone, strict=True) if not out]
        self._known = set(self.bins)
