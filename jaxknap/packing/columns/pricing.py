"""The best bin once items pay their prices: guessed by a kernel, or bounded by a search."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ...core.solution import Status
from ...search.related.budget import Budget, Found
from ...search.related.restrictions import solve_whole, with_rows
from ...search.tree import Stop
from ..heuristics.guide import guide_for
from ..heuristics.loads import Guide
from ..heuristics.single_bin import Core, improve
from ..knapsack import Members
from ..task import PackingSearch, Task
from .stock import Stock

_CORE, _ROUNDS, _TIME_SHARE = 48, 10, 0.4
"""Tuning: the items that a guess may add, and its rounds; a search's share of the limits."""


class Pricer:
    def __init__(self, task: Task, search: PackingSearch) -> None:
        self.task, self.knapsack, self._search = task, task.knapsack, search
        self._random = np.array([search.nodes], np.uint64)
        self._stock = Stock(task)
        self.was_cut_short = False
        """Whether a search has run out of its share of a limit, and so left a weaker bound."""

    @cached_property
    def _guide(self) -> Guide:
        return guide_for(self.knapsack)

    @cached_property
    def _candidates(self) -> np.ndarray:
        """Of each kind, about as many as one bin can hold."""
        free = self._stock.free
        return free[(self._stock.ranks() - 1) * self.knapsack.size[free] < 1.2]

    def appraised(self, bins: Iterable[Members]) -> dict[Members, float]:
        """Those of these bins that surely fit, with their values."""
        values = {}
        for members in map(self._stock.like, bins):
            if members and members not in values:
                self._search.tick()
                values[members] = self.knapsack.appraise(members).value
        return {members: value for members, value in values.items() if value > -math.inf}

    def guess(
        self, prices: np.ndarray, starts: Iterable[Members], to_beat: float
    ) -> dict[Members, float]:
        """For each start, a bin near it that seems to be worth more than `to_beat`, if any does."""
        knapsack, guide, candidates = self.knapsack, self._guide, self._candidates
        profit, terms, found = self.task.profit - prices, knapsack.instance.terms, []
        broken_price = float(np.abs(profit).sum() + terms.penalty * knapsack.unit) or 1.0
        factor = terms.safety_factor if guide.is_chance else 1.0
        rounds = 2 + int(_ROUNDS / math.sqrt(1 + guide.traits.shape[1] / 40))
        mean, variance = knapsack.mean, knapsack.std**2
        for start in starts:
            self._search.tick()
            # An item's size in this bin is the tangent of the load, which ranks it as `solve` does.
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
                items,
                profit[items],
                float(terms.penalty * knapsack.unit),
                broken_price,
                marks,
                np.zeros((2, guide.traits.shape[1])),
                np.zeros(len(guide.lower)),
                np.array([0.0, guide.broken_when_empty]),
            )
            worth = improve(guide, core, rounds, self._random)
            if worth > to_beat or not knapsack.is_judged_exactly:
                found.append(tuple(sorted(items[marks[1]].tolist())))
        return self.appraised(found)

    def best(
        self, prices: np.ndarray, start: Members, gap: float, share: float = _TIME_SHARE
    ) -> tuple[Members, float]:
        """The best bin that a search finds, and a bound on the worth of all."""
        task, search, problem = self.task, self._search, self.knapsack.problem
        profit = (task.profit - prices) * task.may
        if not (self.knapsack.is_monotone or task.may.all()):
            problem = with_rows(problem, -1 * ~task.may[None], np.zeros(1))
        search.step()
        budget = Budget(search.settings_left(gap), serves=search)
        first = Found.nothing(len(profit))._replace(x=self.knapsack.indicator(start) > 0)
        found = solve_whole(problem.replace(profit=profit), budget, share, first)
        search.bounds += 1
        self.was_cut_short |= found.was_cut_short
        search.nodes += found.nodes * (search.settings.nodes < math.inf)
        if budget.stopped == Status.INTERRUPTED:
            raise Stop(Status.INTERRUPTED)
        return tuple(np.flatnonzero(found.x).tolist()), found.bound
