"""Runs the dynamic programme in slices, so that limits and Ctrl-C are heard, in bounded memory."""

import math
from collections.abc import Callable

import numpy as np

from .kernels import states as kernel
from .kernels.dominance import Dominance
from .kernels.terms import Rule, Terms, cutoff_above, worth

_MOST_STATES, _MOST_LINKS, _SLICE = 2**21, 2**24, 2_000_000


class Programme:
    """The best flips of the selection with totals `start`, where S = α + βV as `line` says.

    `counts` limits the number of items, if anything does. `centre` holds the level and the price of
    an item at which the flips' costs were taken, and the gap that is left to close.
    """

    def __init__(
        self,
        terms: Terms,
        line: tuple[float, float],
        flips: np.ndarray,
        start: tuple[float, float, float, float],
        counts: tuple[int, int] | None,
        centre: tuple[float, float, float],
        dominance: Dominance,
    ) -> None:
        self._fixed, self._flips, self._start = (terms, line), flips, start
        self._dominance = dominance
        self._cells = np.empty((21, 11 if counts else 1, 4))
        kernel.fill_cells(terms, line, flips, counts or (0, 0), centre, self._cells)
        self._states = np.empty((2, 1024, 5))
        self._states[0, 0] = (*start, -1)
        self._links = np.empty((8192, 2), np.int32)
        self._marks = np.zeros(9)

    def run(
        self, rule: Rule, value: float, cutoff: float, budget: float, tick: Callable[[], None]
    ) -> bool:
        """Look for selections above `cutoff`, given one worth `value`. True if it finished."""
        (terms, line), marks = self._fixed, self._marks
        profit, mean, variance, _ = self._start
        model = worth(terms, profit, mean, line[0] + line[1] * variance)
        true = max(worth(terms, profit, mean, math.sqrt(variance)), value)
        cutoff = max(cutoff, cutoff_above(rule, max(model, true)))
        marks[:] = 0, 1, 0, cutoff, -math.inf, model, variance, true, -1
        while True:
            arrays = (self._flips, self._cells, self._states, self._links, marks)
            budget -= kernel.advance(
                terms, line, rule, self._dominance, *arrays, int(min(budget, _SLICE))
            )
            if marks[kernel.SIZE] == 0 or marks[kernel.STEP] == len(self._flips):
                return True
            if budget <= 0 or not self._make_room():
                return False
            tick()

    def _make_room(self) -> bool:
        size, used = int(self._marks[kernel.SIZE]), int(self._marks[kernel.LINKS])
        if 2 * size > _MOST_STATES or used + size > _MOST_LINKS:
            return False
        if 2 * size > self._states.shape[1]:
            states = np.empty((2, min(16 * size, _MOST_STATES), 5))
            states[:, :size] = self._states[:, :size]
            self._states = states
        if used + size > len(self._links):
            links = np.empty((min(8 * (used + size), _MOST_LINKS), 2), np.int32)
            links[:used] = self._links[:used]
            self._links = links
        return True

    @property
    def value(self) -> float:
        """The true value of the best selection seen."""
        return float(self._marks[kernel.TRUE])

    def best_flips(self) -> list[int]:
        """The flips that lead to that selection."""
        link, flips = int(self._marks[kernel.TRUE_LINK]), []
        while link >= 0:
            flip, link = self._links[link].tolist()
            flips.append(flip)
        return flips

    @property
    def model_best(self) -> tuple[float, float]:
        """The best value under the secant, and the variance of the selection that has it."""
        return float(self._marks[kernel.MODEL]), float(self._marks[kernel.MODEL_VARIANCE])

    @property
    def bound(self) -> float:
        """After a run to the end: under the secant, nothing beats both this and `value`."""
        return float(max(self._marks[kernel.MODEL], self._marks[kernel.CEILING]))
