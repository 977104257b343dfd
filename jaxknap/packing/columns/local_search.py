"""Heuristic pricing: a local search from each of several bins, over a core of promising items."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ..heuristics.loads import BinModel
from ..heuristics.single_bin import Core, improve
from ..task import PackedBin, Task
from .stock import Stock

_CORE = 48
"""Tuning: how many items the local search may add to its starting bin."""
_ROUNDS = 10
"""Tuning: roughly how many rounds the local search runs."""


class LocalSearch:
    def __init__(self, task: Task, model: BinModel, seed: int, tick: Callable[[], None]) -> None:
        self.task = task
        self._model = model
        self._tick = tick
        self._random = np.array([seed], np.uint64)
        stock = Stock(task)
        self._candidates = stock.free[(stock.ranks() - 1) * task.knapsack.size[stock.free] < 1.2]
        """Of each kind, about as many copies as one bin can hold."""

    def near(
        self, duals: np.ndarray, starts: Iterable[PackedBin], to_beat: np.ndarray
    ) -> list[PackedBin]:
        """For each start, a nearby bin whose estimated net value beats its type's, if any does.

        Where the estimate is not exact, every bin that is found counts.
        """
        knapsack = self.task.knapsack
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
            self._tick()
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
        return found
