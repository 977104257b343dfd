"""The restricted master problem: the linear program over the known bins, solved by HiGHS.

A row aggregates a group of items, whose duals change in proportion to their sizes. With a row for
each kind of item, this is the formulation of Gilmore and Gomory (1961). With fewer rows column
generation converges far sooner, and small items differ too little to need more. A further row for
each type limits its number of bins. Two slack columns for each group keep its dual within a box.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..task import PackedBin, Task

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 4,  # primal, because new columns and new boxes keep the basis feasible
    "simplex_iteration_limit": 400,
    "dual_feasibility_tolerance": 1e-9,
}
_MAX_RUNS = 1000
"""HiGHS pauses at its iteration limit to let the search check its limits, at most so often."""
_COLUMNS_PER_ROW = 6
_MAX_COST = 1e12


class MasterSolution(NamedTuple):
    """A primal and dual solution of the master problem."""

    value: float
    duals: np.ndarray
    """The dual value of each item."""
    thresholds: np.ndarray
    """A bin has a positive reduced cost if its value less its items' duals exceeds its type's."""
    bins: list[PackedBin]
    amounts: np.ndarray
    """The primal values of `bins`: positive, and in decreasing order."""
    is_boxed: bool
    """Whether a limit of the box is active. If not, no duals of these groups give a bound below
    `value`."""


def groups_of(task: Task, duals: np.ndarray, max_rows: int) -> np.ndarray:
    """Each item's row, or −1 if it may not be packed.

    There are about `max_rows` rows. If there are more kinds, the largest get half of the rows, one
    each, and the others are grouped in order of their variance-to-mean ratio.
    """
    knapsack = task.knapsack
    group = np.full(len(duals), -1)
    order = knapsack.by_dispersion[task.may[knapsack.by_dispersion]]
    _, first, kind = np.unique(task.kind[order], True, True)
    row = np.arange(len(first))
    if len(first) > max_rows:
        leaders = order[first]
        # An optional item's dual cannot fall below 0, so at 0 it would block its whole group's.
        at_zero = ~task.must[leaders] & (duals[leaders] <= 0)
        size = knapsack.size[leaders] * np.where(at_zero, 0.1, 1)
        rest = np.argsort(-size, kind="stable")[max_rows // 2 :]
        rest = rest[np.lexsort((first[rest], at_zero[rest]))]
        cumulative = np.cumsum(size[rest]) / size[rest].sum()
        row[rest] = len(first) + (cumulative * (max_rows // 2)).astype(int) + at_zero[rest]
    group[order] = np.unique(row, return_inverse=True)[1][kind]
    return group


class Master:
    """An item's dual is its initial value, plus its `_weight` times the dual of its row."""

    def __init__(self, task: Task, duals: np.ndarray, group: np.ndarray) -> None:
        import highspy

        self.task = task
        self.group = group
        self._start = duals
        self._items = items = np.flatnonzero(task.may)
        size = task.knapsack.size
        self.rows = int(group.max()) + 1
        self._demand = np.bincount(group[items]).astype(float)
        self._size = np.bincount(group[items], size[items]) / self._demand
        self._weight = size / self._size[group] * task.may
        scales = (task.profit - duals, task.profit, task.typical_cost * size)
        totals = (float(np.abs(a[items]).sum()) for a in scales)
        self._typical_value = next(total for total in totals if total) / size[items].sum()
        """Roughly the value of one bin's contents."""
        if task.is_bin_packing:  # penalties may be negligible, but the duals must reach the costs
            self._typical_value = max(self._typical_value, 0.01 * task.typical_cost)
        self._unit = self._typical_value / 100
        self._min_dual = np.full(self.rows, -np.inf)
        optional = np.flatnonzero(task.may & ~task.must)
        np.maximum.at(self._min_dual, group[optional], -duals[optional] / self._weight[optional])

        self._highs: Any = highspy.Highs()
        self._done, self._paused, self._unbounded = (
            getattr(highspy.HighsModelStatus, name)
            for name in ("kOptimal", "kIterationLimit", "kUnbounded")
        )
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        least = np.array([each.least for each in task.types])
        # Where only bins count, the program may take more than there are: that shows a bound.
        is_unlimited = task.counts_only_bins & (task.counts >= task.bins)
        lower = np.append(self._demand, np.where(least > 0, least, -np.inf))
        upper = np.append(self._demand, np.where(is_unlimited, np.inf, task.counts))
        self._highs.addRows(len(lower), lower, upper, 0, [], [], [])
        each = np.arange(2 * self.rows)
        self._add(0.0 * each, each, each % self.rows, np.repeat([1.0, -1.0], self.rows))
        # Empty bins keep the program feasible where some bins must be used.
        (forced,) = np.nonzero(least)
        ones = np.ones(len(forced))
        self._add(
            -task.costs[forced] / self._unit, np.arange(len(forced)), self.rows + forced, ones
        )
        self._slacks = 2 * self.rows + len(forced)
        self.bins: list[PackedBin] = []
        self._known: set[PackedBin] = set()

    def _add(self, cost: Any, starts: Any, rows: Any, entries: Any) -> None:
        zeros = np.zeros(len(cost))
        index = (np.asarray(a, np.int32) for a in (starts, rows))
        self._highs.addCols(len(cost), cost, zeros, zeros + np.inf, len(entries), *index, entries)

    def add(self, found: dict[PackedBin, float]) -> int:
        """Add bins with their values as columns. Returns how many of them are new."""
        new = [each for each in found if each not in self._known]
        if not new:
            return 0
        types = np.array([each.type for each in new])
        items = np.concatenate([each.members for each in new])
        column = np.repeat(np.arange(len(new)), [len(each.members) for each in new])
        cost = np.array([found[each] for each in new]) - self.task.costs[types]
        cost -= np.bincount(column, self._start[items])
        # Each column also counts 1 in its type's row.
        height = self.rows + len(self.task.types)
        each = np.arange(len(new))
        cells = np.append(column * height + self.group[items], each * height + self.rows + types)
        cells, place = np.unique(cells, return_inverse=True)
        entries = np.bincount(place, np.append(self._weight[items], np.ones(len(new))))
        cost = np.clip(cost / self._unit, -_MAX_COST, _MAX_COST)
        self._add(cost, np.searchsorted(cells, each * height), cells % height, entries)
        self.bins += new
        self._known.update(new)
        return len(new)

    def confine(self, centre: np.ndarray, width: float) -> None:
        """Keep the duals in a box around `centre`.

        Its half-width is the fraction `width` of the typical value of an item of that size.
        """
        items = self._items
        middle = np.bincount(self.group[items], (centre - self._start)[items]) / self._demand
        radius = width * self._typical_value * self._size
        self._low = np.maximum(middle - radius, self._min_dual)
        cost = np.append(self._low, -np.maximum(middle, self._min_dual) - radius) / self._unit
        cost = np.clip(cost, -_MAX_COST, _MAX_COST)
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def solve(self, tick: Callable[[], None]) -> MasterSolution | None:
        """The optimum, or None if no duals in the box are feasible, or if HiGHS fails."""
        highs = self._highs
        slacks = self._slacks
        task = self.task
        for _ in range(_MAX_RUNS):
            tick()
            highs.run()
            if (status := highs.getModelStatus()) != self._paused:
                break
        if status != self._done:
            if status != self._unbounded:
                highs.clearSolver()
            return None
        raw = highs.getSolution()
        amounts = np.array(raw.col_value)
        row_duals = np.array(raw.row_dual) * self._unit
        duals = (self._start + self._weight * row_duals[self.group]) * task.may
        used = amounts[: 2 * self.rows] > 1e-7
        used[: self.rows] &= self._low > self._min_dual  # otherwise it is an item that is left out
        taken = np.flatnonzero(amounts[slacks:] > 1e-7)
        taken = taken[np.argsort(-amounts[slacks:][taken], kind="stable")]
        solution = MasterSolution(
            highs.getObjectiveValue() * self._unit + float(self._start @ task.may),
            np.where(task.must, duals, np.maximum(duals, 0)),
            np.maximum(row_duals[self.rows :] + task.costs, 0.0),
            [self.bins[column] for column in taken.tolist()],
            amounts[slacks:][taken],
            bool(used.any()),
        )
        if len(self.bins) > _COLUMNS_PER_ROW * (self.rows + len(task.types)) + 300:
            self._delete_columns(np.array(raw.col_dual)[slacks:])
        return solution

    def _delete_columns(self, reduced_cost: np.ndarray) -> None:
        """Delete the half of the columns with the worst reduced costs: each slows every pivot."""
        gone = reduced_cost < min(np.median(reduced_cost), -1e-6)
        columns = (self._slacks + np.flatnonzero(gone)).astype(np.int32)
        self._highs.deleteCols(len(columns), columns)
        self.bins = [each for each, out in zip(self.bins, gone, strict=True) if not out]
        self._known = set(self.bins)
