"""The pricing problem: find the bin with the best net value, its value less its items' duals.

For each type, this is one stochastic knapsack problem with reduced profits.

| method | finds bins | bounds them | by |
|---|---|---|---|
| `guess` | many | if it enumerates all | `local_search.py`, or `enumeration.py` where that suits |
| `best` | the best | exactly | the search of `solve` |
| `adaptive_bound` | none | within a few percent | `adaptive.py`, where that search is slow |
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ...core.solution import Status
from ...search.related.budget import Budget, Found
from ...search.related.restrictions import solve_unrestricted, with_rows
from ...search.tree import Stop
from ..bounds.measures import Measure, measures_of
from ..heuristics.bin_model import bin_model_for
from ..heuristics.loads import BinModel
from ..knapsack import Knapsack, Members
from ..packing_search import PackingSearch
from ..task import PackedBin, Task
from . import adaptive, enumeration
from .local_search import LocalSearch
from .stock import Stock

_ENUMERATION_WORK = 2e6
"""Tuning: how many items the enumeration may test in one round."""
_THOROUGH = 25
"""Tuning: the factor on that, for a proof."""


class Pricer:
    """With `is_aggregated`, the duals are those of groups of items, and too rough to enumerate.

    `work` limits each exact search.
    """

    def __init__(
        self, task: Task, search: PackingSearch, is_aggregated: bool = False, work: float = math.inf
    ) -> None:
        self.task = task
        self._is_aggregated = is_aggregated
        self._work = work
        self._search = search
        self._stock = Stock(task)
        self._in_stock: list[int] = np.flatnonzero(task.counts).tolist()
        self.was_cut_short = False
        """Whether a search has used up its part of a limit, and so left a weaker bound."""

    @cached_property
    def _model(self) -> BinModel:
        return bin_model_for(self.task)

    @cached_property
    def _local_search(self) -> LocalSearch:
        return LocalSearch(self.task, self._model, self._search.nodes, self._search.tick)

    @cached_property
    def enumerates(self) -> bool:
        return not self._is_aggregated and enumeration.suits(self.task, self._model)

    @cached_property
    def _measures(self) -> list[list[Measure]]:
        return measures_of(self.task)

    def appraised(self, bins: Iterable[PackedBin]) -> dict[PackedBin, float]:
        """Those of these bins that are certainly feasible, with their values."""
        values = {}
        for of_type, members in bins:
            own = PackedBin(of_type, self._stock.like(members))
            if own.members and self.task.types[of_type].count and own not in values:
                self._search.tick()
                values[own] = self.task.value_of(own)
        return {own: value for own, value in values.items() if value > -math.inf}

    def guess(
        self,
        duals: np.ndarray,
        starts: list[PackedBin],
        to_beat: np.ndarray,
        is_thorough: bool = False,
    ) -> tuple[dict[PackedBin, float], np.ndarray]:
        """Feasible bins whose net values seem to beat their type's `to_beat`, with their values.

        Also a bound on each type's net values, which is inf unless an enumeration was complete.
        """
        task = self.task
        bounds = np.where(task.counts > 0, math.inf, 0.0)
        if not self.enumerates:
            return self.appraised(self._local_search.near(duals, starts, to_beat)), bounds
        found = []
        profit = (task.profit - duals) * task.may
        work = _ENUMERATION_WORK * (_THOROUGH if is_thorough else 1) / max(len(self._in_stock), 1)
        for of_type in self._in_stock:
            self._search.tick()
            bin = (self._model, of_type, self._measures[of_type], task.kind)
            limits = (to_beat[of_type], work, not is_thorough)
            bins, bounds[of_type] = enumeration.best_bins(*bin, profit, *limits)
            found += [PackedBin(of_type, members) for members in bins]
        return self.appraised(found), bounds

    def best(
        self,
        duals: np.ndarray,
        starts: list[Members],
        gap: float,
        fraction: float,
    ) -> tuple[list[PackedBin], np.ndarray]:
        """For each type, the best bin that an exact search finds, and a bound on any net value.

        The searches begin at these `starts`, and together use this fraction of the limits.
        """
        bins = []
        bounds = np.zeros(len(starts))
        fraction /= max(len(self._in_stock), 1)
        for of_type in self._in_stock:
            knapsack = self.task.types[of_type].knapsack
            found = self._search_one(knapsack, duals, starts[of_type], gap, fraction)
            bins.append(PackedBin(of_type, tuple(np.flatnonzero(found.x).tolist())))
            bounds[of_type] = found.bound
        return bins, bounds

    def _search_one(
        self, knapsack: Knapsack, duals: np.ndarray, start: Members, gap: float, fraction: float
    ) -> Found:
        task = self.task
        search = self._search
        problem = knapsack.problem
        profit = (task.profit - duals) * task.may
        if not (knapsack.is_monotone or task.may.all()):
            problem = with_rows(problem, -1 * ~task.may[None], np.zeros(1))
        search.count_node()
        budget = Budget(search.settings_left(gap)._replace(work=self._work), serves=search)
        first = Found.nothing(len(profit))._replace(x=knapsack.indicator(start) > 0)
        found = solve_unrestricted(problem.replace(profit=profit), budget, fraction, first)
        search.count(bounds=1)
        self.was_cut_short |= found.was_cut_short
        search.count(nodes=found.nodes * (search.settings.nodes < math.inf))
        if budget.stopped == Status.INTERRUPTED:
            raise Stop(Status.INTERRUPTED)
        return found

    @cached_property
    def _adaptive(self) -> list[adaptive.AdaptiveBound]:
        """For each type, that of the heaviest resource; or none if that does not suit."""
        task = self.task
        heaviest = int(np.argmax([part.size @ task.may for part in task.knapsack.parts]))
        parts = [each.knapsack.parts[heaviest] for each in task.types]
        if not adaptive.suits(parts, task.may):
            return []
        return [adaptive.AdaptiveBound(part, task.may, self._search.tick) for part in parts]

    @property
    def has_adaptive_bound(self) -> bool:
        return bool(self._adaptive)

    def adaptive_bound(self, duals: np.ndarray, net_values: np.ndarray) -> float:
        """A bound on the task near these duals, whose best bins have about these net values."""
        task = self.task
        if not (self._adaptive and net_values.max() > 0):
            return math.inf
        estimates = np.maximum(net_values, 0.01 * net_values.max())
        main = int(np.argmax(estimates * task.counts))
        is_free = task.must | (duals > 0)
        profit = self._adaptive[main].adjusted(task.profit - duals, estimates[main], is_free)
        duals = task.profit - profit
        duals = np.where(task.must, duals, np.maximum(duals, 0)) * task.may
        bounds = np.zeros(len(estimates))
        for of_type in self._in_stock:
            bounds[of_type] = self._adaptive[of_type].bound(task.profit - duals, estimates[of_type])
        self._search.count(bounds=1)
        return task.bound_from(duals, bounds)
