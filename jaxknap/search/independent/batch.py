"""Runs `small_search.py` on a whole batch of small problems, on all cores."""

import math
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core import interrupts
from ...core.backend import in_numpy
from ...problems import Problem
from ...problems.resources import BaseResource
from ...weights.base import Terms
from ..gap import FINEST_GAP, GapRule, gap_rule
from ..normal.objective import Objective
from ..tree import Settings
from .bellman import fill_each
from .small_recheck import recheck_each
from .small_search import MAX_ITEMS, RESULT, Batch, new_work, search_each

_CHUNK = 64
"""How many members a thread takes at a time. It can stop only between two chunks."""


def applies(size: int, settings: Settings) -> bool:
    """Whether the small search takes so many independent normal items."""
    return size <= MAX_ITEMS and suits(settings)


def suits(settings: Settings) -> bool:
    """Whether the limits allow the small search.

    Its nodes are not those that `node_limit` counts, and it runs for about a millisecond without
    checking the clock.
    """
    return settings.nodes == math.inf and settings.seconds > 0.005


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class SmallBatch:
    """The members of a problem, flattened from `shape`.

    A member that is not yet solved has an infinite bound. `fixed[k]` holds the fixings of member k,
    and must not take an item that probability 1 bars.
    """

    def __init__(
        self,
        profit: Any,
        resource: BaseResource,
        terms: Terms,
        shape: tuple[int, ...],
        gap: float,
        fixed: np.ndarray | None = None,
    ) -> None:
        size = resource.size
        weights = resource.weights
        self.terms = terms

        def flat(value: Any, *item: int) -> np.ndarray:
            array = np.empty((*shape, *item))
            array[...] = value
            return array.reshape(-1, *item)

        barred = np.asarray(terms.asks_certainty)[..., None]
        if barred.any():
            profit = np.where(barred & (weights.std > 0), 0, profit)
        self._gap = gap
        kind, *numbers = Objective.of(resource, terms)
        self._batch = Batch(
            Objective._make((kind, *map(flat, numbers))),
            flat(profit, size),
            flat(weights.mean, size),
            flat(weights.std, size),
            np.zeros((math.prod(shape), size), np.int8) if fixed is None else fixed,
        )
        self._largest_loads: Any = flat(terms.capacity + terms.allowance)
        self._certain = fixed is None and not self._batch.std.any()
        self.x = np.zeros((math.prod(shape), size))
        self.results = np.zeros(len(self.x), RESULT)
        self.done = np.zeros(len(self.x), bool)

    @classmethod
    def of(
        cls, problem: Problem, shape: tuple[int, ...], gap: float, fixed: np.ndarray | None = None
    ) -> "SmallBatch":
        with in_numpy():
            host = problem.on_host()
            terms = problem.resource.host_terms()
            return cls(host.expected_profit, host.resource, terms, shape, gap, fixed)

    @property
    def rule(self) -> GapRule:
        """Each member's gap rule, without the profit step, which its bound already reflects."""
        return GapRule(
            gap_rule(self._gap, FINEST_GAP, 0.0, 0.0, 0.0)[0], self.results["absolute_gap"], 0.0
        )

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each member's value and bound, including the profit of the items fixed as taken.

        A member whose selection fails the recheck is left unsolved, for the general search.
        """
        totals = np.empty((2, len(self.x)))
        objectives = self._batch.objectives._replace(capacity=self._largest_loads)
        batch = self._batch._replace(objectives=objectives)
        recheck_each(batch, self.done, self.x, self.results, totals)
        return totals[0], totals[1]

    def run(self, report: Callable[[int], None], chunk: int = _CHUNK) -> None:
        """Solve all members. Each is searched alone, so no result depends on the thread count."""
        count = len(self.x)
        stop = threading.Event()
        starts = iter(range(0, count, chunk))

        def work(report: Callable[[int], None] = lambda _: None) -> None:
            scratch = new_work(self.x.shape[1])
            for first in starts:
                end = min(first + chunk, count)
                if self._certain:
                    fill_each(self._batch, first, end, self.x, self.results)
                search_each(self._batch, self._gap, first, end, scratch, self.x, self.results)
                self.done[first:end] = True
                if stop.is_set():
                    return
                report(end)
                interrupts.heed()

        helpers = [
            threading.Thread(target=work) for _ in range(min(cores(), count // (2 * chunk)) - 1)
        ]
        for helper in helpers:
            helper.start()
        try:
            work(report)
        finally:
            stop.set()
            for helper in helpers:
                helper.join()
