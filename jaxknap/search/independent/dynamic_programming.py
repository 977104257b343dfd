"""Runs the dynamic programme in slices, so that limits and Ctrl-C are heard, in bounded memory."""

import math

import numpy as np

from ..gap import cutoff_above
from ..normal.objective import Totals, value_at
from ..normal.region import Counts
from ..tree import Search
from .states import LINK, PLANE, PROGRESS, STATE, Centre, Pruning, advance, fill_planes

_MOST_STATES, _MOST_LINKS, _SLICE = 2**21, 2**24, 2_000_000
_LEVELS, _COUNT_PRICES = 21, 11
"""The size of the grid of multipliers."""


class Programme:
    """The best `flips` of the selection with the totals `start`. `counts` may be None."""

    def __init__(
        self,
        pruning: Pruning,
        flips: np.ndarray,
        start: Totals,
        counts: Counts | None,
        centre: Centre,
    ) -> None:
        self._pruning, self._flips, self._start = pruning, flips, start
        self._planes = np.empty((_LEVELS, _COUNT_PRICES if counts else 1), PLANE)
        fill_planes(pruning, flips, counts or Counts(0, 0), centre, self._planes)
        self._states = np.empty((2, 1024), STATE)
        self._states[0, 0] = (*start, -1)
        self._links = np.empty(8192, LINK)
        self._record = np.zeros(1, PROGRESS)
        self._progress = self._record[0]

    def run(self, search: Search, cutoff: float, budget: float) -> bool:
        """Look for selections above `cutoff`, among `budget` states. True if it finished."""
        pruning, start, progress = self._pruning, self._start, self._progress
        deviation = pruning.secant.intercept + pruning.secant.slope * start.variance
        secant_value = value_at(pruning.objective, start.profit, start.mean, deviation)
        value = value_at(pruning.objective, start.profit, start.mean, math.sqrt(start.variance))
        value = max(value, search.value)
        progress["states"], progress["best_link"], progress["best_value"] = 1, -1, value
        progress["best_secant_value"] = secant_value
        progress["best_secant_variance"] = start.variance
        progress["cutoff"] = max(cutoff, cutoff_above(pruning.gap, max(secant_value, value)))
        progress["pruned_bound"] = -math.inf
        budget = min(budget, search.most_work - search.work)
        while True:
            arrays = (self._flips, self._planes, self._states, self._links, self._record)
            work = advance(pruning, *arrays, int(min(budget, _SLICE)))
            budget, search.work = budget - work, search.work + work
            if progress["states"] == 0 or progress["flips_done"] == len(self._flips):
                return True
            if budget <= 0 or not self._make_room():
                return False
            search.tick()

    def _make_room(self) -> bool:
        size, used = int(self._progress["states"]), int(self._progress["links"])
        if 2 * size > _MOST_STATES or used + size > _MOST_LINKS:
            return False
        if 2 * size > self._states.shape[1]:
            states = np.empty((2, min(16 * size, _MOST_STATES)), STATE)
            states[:, :size] = self._states[:, :size]
            self._states = states
        if used + size > len(self._links):
            links = np.empty(min(8 * (used + size), _MOST_LINKS), LINK)
            links[:used] = self._links[:used]
            self._links = links
        return True

    @property
    def value(self) -> float:
        """The true value of the best selection seen."""
        return float(self._progress["best_value"])

    def best_flips(self) -> list[int]:
        """The flips that lead to that selection."""
        link, flips = int(self._progress["best_link"]), []
        while link >= 0:
            flip, link = self._links.item(link)
            flips.append(flip)
        return flips

    @property
    def secant_value(self) -> float:
        """The best value under the secant."""
        return float(self._progress["best_secant_value"])

    @property
    def secant_variance(self) -> float:
        """The variance of the selection that has it."""
        return float(self._progress["best_secant_variance"])

    @property
    def bound(self) -> float:
        """After a run to the end: under the secant, nothing beats both this and `value`."""
        return max(self.secant_value, float(self._progress["pruned_bound"]))
