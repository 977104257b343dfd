"""The pricing problem: find the bin with the best net value, its value less its items' duals.

For each type, this is one stochastic knapsack problem with reduced profits, solved in two ways:

1. `Pricer.guess` runs a local search from each of several bins, over a core of promising items.
2. `Pricer.best` runs the exact search of `solve`, which also gives an upper bound.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ...core.solution import Status
from ...search.related.budget import Budget, Found
from ...search.related.restrictions import solve_unrestricted, with_rows
from ...search.tree import Stop
from ..heuristics.bin_model import bin_model_for
from ..heuristics.loads import BinModel
from ..heuristics.single_bin import Core, improve
from ..knapsack import Knapsack, Members
from ..packing_search import PackingSearch
from ..task import PackedBin, Task
from .stock import Stock

_CORE = 48
"""Tuning: how many items the local search may add to its starting bin."""
_ROUNDS = 10
"""Tuning: roughly how many rounds the local search runs."""
_LIMIT_FRACTION = 0.4
"""Tuning: the fraction of the remaining limits that one exact search may use."""


class Pricer:
    def __init__(self, task: Task, search: PackingSearch) -> None:
        self.task = task
        self.knapsack = task.knapsack
        self._search = search
        self._random = np.array([search.nodes], np.uint64)
        self._stock = Stock(task)
        self.was_cut_short = False
        """Whether a search has used up its part of a limit, and so left a weaker bound."""

    @cached_property
    def _model(self) -> BinModel:
        return bin_model_for(self.task)

    @cached_property
    def _candidates(self) -> np.ndarray:
        """Of each kind, about as many copies as one bin can hold."""
        free = self._stock.free
        return free[(self._stock.ranks() - 1) * self.knapsack.size[free] < 1.2]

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
        self, duals: np.ndarray, starts: Iterable[PackedBin], to_beat: np.ndarray
    ) -> dict[PackedBin, float]:
        """For each start, a nearby bin whose estimated net value beats its type's, if any does.

        Where the estimate is not exact, every bin found is evaluated and kept if it is feasible.
        """
        knapsack = self.knapsack
        model = self._model
        candidates = self._candidates
        profit = self.task.profit - duals
        terms = knapsack.instance.terms
        found = []
        violation_penalty = float(np.abs(profit).sum() + terms.penalty * knapsack.unit) or 1.0
        factor = terms.safety_factor if model.is_chance else 1.0
        rounds = 2 + int(_ROUNDS / math.sqrt(1 + model.features.shape[1] / 40))
        mean = knapsack.mean
        variance = knapsack.std**2
        for of_type, start in starts:
            self._search.tick()
            # An item's size is its coefficient in the load linearised at this bin, as in `solve`.
            own = np.array(start, int)
            slope = factor / (2 * math.sqrt(variance[own].sum() or variance.max() or 1.0))
            items = np.append(own, candidates)
            size = mean[items] + slope * variance[items] + 1e-9 * knapsack.unit
            rate = max(profit[own].sum(), 0) / size[: len(own)].sum() if len(own) else 0.0
            loss = (rate * size - profit[items])[len(own) :]
            near = np.argpartition(loss, min(_CORE, len(loss)) - 1)[:_CORE] + len(own)
            near = np.append(np.arange(len(own)), near[~np.isin(items[near], own)])
            near = near[np.argsort(-profit[items[near]] / size[near], kind="stable")]
            items = items[near]
            marks = np.zeros((2, len(items)), bool)
            marks[1] = near < len(own)
            core = Core(
                of_type,
                items,
                profit[items],
                float(terms.penalty * knapsack.unit),
                violation_penalty,
                marks,
                model.reserved[[of_type, of_type]],
                np.zeros(len(model.lower)),
                np.array([0.0, model.empty_violation[of_type]]),
            )
            net_value = improve(model, core, rounds, self._random)
            if net_value > to_beat[of_type] or not knapsack.has_exact_model:
                found.append(PackedBin(of_type, tuple(sorted(items[marks[1]].tolist()))))
        return self.appraised(found)

    def best(
        self,
        duals: np.ndarray,
        starts: list[Members],
        gap: float,
        fraction: float = _LIMIT_FRACTION,
    ) -> tuple[list[PackedBin], np.ndarray]:
        """For each type, the best bin that an exact search finds, and a bound on any net value.

        The searches begin at these `starts`, and together use this fraction of the limits.
        """
        bins = []
        bounds = np.zeros(len(starts))
        (in_stock,) = np.nonzero(self.task.counts)
        for of_type in in_stock.tolist():
            knapsack = self.task.types[of_type].knapsack
            found = self._search_one(
                knapsack, duals, starts[of_type], gap, fraction / len(in_stock)
            )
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
        if not (self.knapsack.is_monotone or task.may.all()):
            problem = with_rows(problem, -1 * ~task.may[None], np.zeros(1))
        search.count_node()
        budget = Budget(search.settings_left(gap), serves=search)
        first = Found.nothing(len(profit))._replace(x=self.knapsack.indicator(start) > 0)
        found = solve_unrestricted(problem.replace(profit=profit), budget, fraction, first)
        search.count(bounds=1)
        self.was_cut_short |= found.was_cut_short
        search.count(nodes=found.nodes * (search.settings.nodes < math.inf))
        if budget.stopped == Status.INTERRUPTED:
            raise Stop(Status.INTERRUPTED)
        return found
