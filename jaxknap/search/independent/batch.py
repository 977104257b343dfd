"""Small problems with independent items, a whole batch at a time and on all cores."""

import math
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core import fit, interrupts
from ...problems import Problem
from ...weights import Normal
from ..gap import FINEST_GAP, GapRule, gap_rule
from ..tree import Settings
from .bellman import fill_each
from .small_search import MOST_ITEMS, RESULT, Batch, new_work, search_each

_CHUNK = 64
"""How many members a thread takes at a time, and searches between two chances to stop."""


def applies(problem: Problem, settings: Settings) -> bool:
    """The kernel counts other nodes than a limit means, and stops for no clock for a
    millisecond."""
    plain = type(problem.weights) is Normal and not problem.row_count
    return (
        plain
        and problem.size <= MOST_ITEMS
        and settings.nodes == math.inf
        and settings.seconds > 0.005
    )


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class SmallBatch:
    """The members of a problem, flattened from `shape`.

    Those not yet solved have no finite bound.
    """

    def __init__(self, problem: Problem, shape: tuple[int, ...], gap: float) -> None:
        host, terms, size = problem.on_host(), problem.host_terms(), problem.size

        def flat(value: Any, *item: int) -> np.ndarray:
            array = np.empty((*shape, *item))
            array[...] = value
            return array.reshape(-1, *item)

        barred = np.logical_and(terms.risk <= 0, terms.safety_factor == 0)[..., None]
        profit: Any = host.expected_profit
        if barred.any():
            profit = np.where(barred & (host.weights.std > 0), 0, profit)
        self._gap, self._batch = (
            gap,
            Batch(
                problem.is_chance,
                flat(terms.capacity + fit.BOUND_SHARE * terms.allowance),
                flat(terms.safety_factor),
                flat(terms.penalty),
                *(flat(value, size) for value in (profit, host.weights.mean, host.weights.std)),
            ),
        )
        self._certain = not self._batch.std.any()
        self.x = np.zeros((math.prod(shape), size))
        self.results = np.zeros(len(self.x), RESULT)
        self.done = np.zeros(len(self.x), bool)

    @property
    def rule(self) -> GapRule:
        """Each member's rule, but for its profit step, which its bound already reflects."""
        return GapRule(
            gap_rule(self._gap, FINEST_GAP, 0.0, 0.0, 0.0)[0], self.results["absolute_gap"], 0.0
        )

    def run(self, report: Callable[[int], None]) -> None:
        """Solve all members. Each is searched alone, so the threads' number changes no result."""
        count, stop = len(self.x), threading.Event()
        starts = iter(range(0, count, _CHUNK))

        def work(report: Callable[[int], None] = lambda _: None) -> None:
            scratch = new_work(self.x.shape[1])
            for first in starts:
                end = min(first + _CHUNK, count)
                if self._certain:
                    fill_each(self._batch, first, end, self.x, self.results)
                search_each(self._batch, self._gap, first, end, scratch, self.x, self.results)
                self.done[first:end] = True
                if stop.is_set():
                    return
                report(end)
                interrupts.heed()

        helpers = [
            threading.Thread(target=work) for _ in range(min(cores(), count // (2 * _CHUNK)) - 1)
        ]
        for helper in helpers:
            helper.start()
        try:
            work(report)
        finally:
            stop.set()
            for helper in helpers:
                helper.join()
