"""The table of `series.py` for weights on a lattice, whose transform does not fall along the line.

Loads are whole numbers of a unit u, and the capacity is J + θ of them. With a period of N > J cells
and z = exp(−s·u), the sum over the N points of the line is exact but for the later periods:

    P(G ≤ c) = Σₖ ψ(sₖ)·z⁻ᴶ/(N·(1 − z)),   E[(c − G)⁺] = u·Σₖ ψ(sₖ)·z⁻ᴶ·(z/(1 − z) + θ)/(N·(1 − z)).

The table keeps the first points. The others fall into bands, and in each band every item has a
largest size. Their logarithms add up, and are at most 0. So over the selections with at least some
mean load, a fractional knapsack limits each band's size, and likewise each kept point's.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core import deadline
from ...weights.discrete.kinds import Outcomes
from ...weights.discrete.on_host import fast_length
from .series import Ceilings, Series, Sum

_DAMPING = 13.0
"""Less than for skewed weights, since it magnifies the bands too."""
_ITEM_ROUNDING = 1e-13
"""The error of an item's FFT, as a share of its first entry. No size is taken to be below half."""

# Tuning: the limits hold for any values.
_REACH, _LEAST_TERMS, _MOST_TERMS, _BANDS, _DEVIATIONS = 10.0, 48, 1024, 128, 16
_FEW_KINDS = 1000
"""A table of so many is built whatever the deadline: its lattice suits the time limit."""


class LatticeSeries(Series):
    """The values of the `outcomes` are numbers of cells, and the capacity lies in cell `last`."""

    alias = 1 / math.expm1(_DAMPING)

    def __init__(
        self,
        outcomes: Outcomes,
        kind: np.ndarray,
        unit: float,
        capacity: float,
        last: int,
        deviation: float,
    ) -> None:
        self.kind, self._unit, self._last = kind, unit, last
        kinds, self.moments = outcomes.kinds(), moments_of(outcomes, unit)
        cells = fast_length(last + 3 + int(min(_DEVIATIONS * deviation / unit, 4 * last + 16)))
        self.capacity, self.period = capacity, cells * unit
        turns = (_DAMPING + 2j * math.pi * np.arange(cells // 2 + 1)) / cells
        wanted = _REACH * self.period / (2 * math.pi * max(deviation, unit))
        count = min(int(np.clip(wanted, _LEAST_TERMS, _MOST_TERMS)), len(turns))
        starts = np.unique(np.geomspace(count, len(turns), _BANDS + 1).round().astype(int))[:-1]
        self.points = turns[:count] / unit

        self.logs = np.empty((len(kinds), count), complex)
        self._bands = np.empty((len(kinds), len(starts)))
        for row, (steps, probabilities, _) in enumerate(kinds):
            if len(kinds) > _FEW_KINDS:
                deadline.heed()
            damped = probabilities * np.exp(-_DAMPING / cells * steps)
            transform = np.fft.rfft(np.bincount(steps, damped, cells))
            sizes = np.maximum(np.abs(transform), _ITEM_ROUNDING / 2 * transform[0].real)
            # Any branch of the logarithm gives the same products, and a smooth one the best fit.
            drift = turns[:count].imag * (probabilities @ steps)
            phases = np.unwrap(np.angle(transform[:count]) + drift) - drift
            self.logs[row] = np.log(sizes[:count]) + 1j * phases
            self._bands[row] = np.log(np.maximum.reduceat(sizes, starts)) if len(starts) else 0

        # Each point but those at the ends stands for its mirror image too.
        mirrored = np.where((turns.imag > 0) & (2 * np.arange(len(turns)) < cells), 2, 1)
        fits = mirrored * np.exp(turns * last) / (cells * -np.expm1(-turns))
        room = fits * (unit / np.expm1(turns) + (capacity - last * unit))
        self.room, self.fit_above = (
            Sum(w[:count], np.add.reduceat(np.abs(w), starts) if len(starts) else np.zeros(0))
            for w in (room, fits)
        )
        self.fit_below = self.fit_above

        # For each point and band, the kinds in the order of what a unit of their mean costs it.
        self._largest = np.minimum(np.hstack([self.logs.real, self._bands]).T, 0)
        self._order = np.argsort(-self._largest / np.maximum(self.moments[0], 1e-300), axis=1)

    def ceilings(self, taken: np.ndarray, free: np.ndarray) -> Callable[[float], Ceilings]:
        start, rows = self._largest @ taken, np.arange(len(self._order))
        order = self._order[free[self._order] > 0].reshape(len(rows), -1)
        means, logs = (
            np.cumsum(np.pad(a * free[order], ((0, 0), (1, 0))), axis=1)
            for a in (self.moments[0][order], self._largest[rows[:, None], order])
        )

        def at(least_mean: float) -> Ceilings:
            needed, found = least_mean * (1 - 1e-9) - self.moments[0] @ taken, start
            if needed > 0 and order.size:
                end = np.minimum(np.count_nonzero(means < needed, axis=1), order.shape[1])
                (low, high), (before, after) = (
                    a[rows, np.stack([end - 1, end])] for a in (means, logs)
                )
                share = np.clip((needed - low) / np.maximum(high - low, 1e-300), 0, 1)
                found = start + before + share * (after - before)
            return Ceilings(*np.split(found * (1 - 1e-9) + 1e-9, [len(self.points)]))

        return at

    def most_risk(self, x: np.ndarray, cells: int) -> float:
        """A limit on the chance to overload a capacity that is so many cells smaller."""
        moved = self.fit_below.weights * np.exp(-self.points * self._unit * cells)
        ((fits, error),) = self._totals(x, Sum(moved, self.fit_below.tail))
        return 1 - fits + error + self.alias if cells <= self._last else 1.0

    def sizes(self, real: np.ndarray, ceilings: Ceilings) -> np.ndarray:
        return np.exp(np.minimum(real, ceilings.points))

    def unseen(self, series: Sum, sizes: np.ndarray, count: float, beyond: Any = None) -> float:
        error = 2 * count * _ITEM_ROUNDING * sizes[0]
        return float(error * np.abs(series.weights).sum() + series.tail @ (np.exp(beyond) + error))

    def _beyond(self, counts: np.ndarray) -> np.ndarray:
        return counts @ self._bands


def moments_of(outcomes: Outcomes, unit: float) -> np.ndarray:
    """A row of means and a row of variances, for kinds whose values are numbers of cells."""
    means = outcomes.expected(outcomes.values)
    variances = outcomes.expected((outcomes.values - outcomes.spread(means)) ** 2)
    return np.array([means, variances]) * [[unit], [unit**2]]
