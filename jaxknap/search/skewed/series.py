"""The overload of every selection from one table, with limits on its error.

On a fixed line Re s = const, the logarithm of the load's Laplace transform is linear in a 0/1
selection: L(x) = Σ xᵢ·Lᵢ. As in `weights/laplace.py`, a trapezoid sum over points sₖ of that line
gives

    E[(c − G)⁺] ≈ Re Σₖ wₖ·exp(Lₖ(x)),    wₖ = 2·exp(sₖ·c) / (period·sₖ²).

Here the sum has no filter, so that each of its errors has a limit:

- The period exceeds c, so only later periods add to it. The j-th adds exp(−j·A) times the room at
  c + j·period, which is c + j·period − M, plus an overload of at most S/2 + (M − c − period)⁺.
- The size of each item's transform falls along the line (see `weights/skewed.py`). So the terms
  that are left out are at most the last size times their weights.
- A log-normal transform comes from a quadrature. Its error does not shrink with the transform, and
  the weights, which reach exp(A), magnify it. The same goes for its rounding, which is a share of
  the transform at the first point.
- Each phase is rounded by a share of |s|·(c + M).

For a constraint, E[(c + h − G)⁺] − E[(c − G)⁺] ≥ h·P(G ≤ c), and the reverse holds with −h.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core.backend import in_numpy
from ...weights import Skewed

_DAMPING = 22.0
"""A."""
_ITEM_ROUNDING, _PHASE_ROUNDING = 2e-15, 1e-15

# Tuning: the limits hold for any values.
_REACH, _LEAST_TERMS, _MOST_TERMS, _MOST_ENTRIES = 13.0, 96, 2048, 2_000_000
"""The sum runs to this many times the inverse of a typical deviation, within these counts."""
_NUDGE = 1e-3
"""h, in typical deviations."""


class Sum(NamedTuple):
    """Re Σₖ weightsₖ·exp(Lₖ(x)), with at most `tail`·|exp(L(x))| at the last point left out."""

    weights: np.ndarray
    tail: Any


class Ceilings(NamedTuple):
    """Limits on the real part of L for a set of selections."""

    points: np.ndarray
    beyond: Any = None
    """For the points that the table leaves out, where the last one does not tell."""


class Series:
    """`logs` has a row for each kind of weight, and `kind` has each item's row."""

    alias = 1 / math.expm1(_DAMPING)
    """The damping of all later periods together."""

    def __init__(self, weights: Skewed, capacity: float, deviation: float) -> None:
        moments, self.kind = np.unique([weights.mean, weights.std], axis=1, return_inverse=True)
        weights = weights.replace(mean=moments[0], std=moments[1])
        self.moments = np.stack([moments[0], moments[1] ** 2])
        """Each kind's mean and variance."""
        self.capacity, self.period = capacity, capacity + 16 * deviation
        spacing = 2 * math.pi / self.period
        count = min(_REACH / deviation / spacing, _MOST_TERMS, _MOST_ENTRIES / weights.size)
        self.points = _DAMPING / self.period + 1j * spacing * np.arange(
            max(int(count), _LEAST_TERMS)
        )
        with in_numpy():
            ones = np.ones(weights.size)
            origins, logs = weights.log_transforms(ones, self.points)
            self._quadrature_error = float(weights.transform_error(ones))
        logs = np.where(np.isfinite(logs), logs, -1e300)  # a transform that came out as 0
        # Any branch of the logarithm gives the same products, and a smooth one the best estimates.
        logs = logs.real + 1j * np.unwrap(logs.imag, axis=1) - np.outer(origins, self.points)
        self.logs = np.ascontiguousarray(logs)
        factors = 2 * np.exp(self.points * capacity) / self.period / self.points**2
        factors[0] /= 2
        # Σ 1/k² from the first point left out is below 1/(its number − 1).
        tail = (
            2
            * math.exp(self.points[0].real * capacity)
            / self.period
            / spacing**2
            / (len(factors) - 1)
        )
        self.room = Sum(factors, tail)
        """For E[(c − G)⁺]."""
        nudge = _NUDGE * deviation
        self.fit_above, self.fit_below = (
            Sum(factors * np.expm1(self.points * h) / h, 2.1 * tail / nudge)
            for h in (nudge, -nudge)
        )
        """For limits on P(G ≤ c)."""

    def counts(self, x: np.ndarray) -> np.ndarray:
        """How many items of each kind a selection has."""
        return np.bincount(self.kind, x, len(self.logs))

    def logs_of(self, counts: np.ndarray) -> np.ndarray:
        """L for these counts, by a real product: a complex one would wake BLAS's threads."""
        return (counts @ self.logs.view(float)).view(complex)

    def rounding(self, mean: float) -> np.ndarray:
        """The share of each term that its phase may cost, for a load up to this mean."""
        return _PHASE_ROUNDING * (1 + np.abs(self.points) * (self.capacity + mean))

    def ceilings(self, taken: np.ndarray, free: np.ndarray) -> Callable[[float], Ceilings]:
        """For these counts of each kind, as a function of the least mean. No item adds to Re L."""
        found = Ceilings(self.logs_of(taken).real)
        return lambda _: found

    def sizes(self, real: np.ndarray, ceilings: Ceilings) -> np.ndarray:
        """Limits on |exp(L)|. Sizes fall along the line, so each holds at all later points."""
        return np.exp(np.minimum.accumulate(np.minimum(real, ceilings.points)))

    def unseen(self, series: Sum, sizes: np.ndarray, count: float, beyond: Any = None) -> float:
        """The most that the table's errors and the terms left out change a sum.

        The load has up to `count` items, and its tabulated transform is at most `sizes`.
        """
        error = count * (_ITEM_ROUNDING * sizes[0] + self._quadrature_error)
        return float(error * np.abs(series.weights).sum() + series.tail * (sizes[-1] + error))

    def _beyond(self, counts: np.ndarray) -> Any:
        """`Ceilings.beyond` for one selection."""

    def _totals(self, x: np.ndarray, *sums: Sum) -> Iterator[tuple[float, float]]:
        """Each sum for one selection, and a limit on its error."""
        counts = self.counts(x)
        terms, rounding = np.exp(self.logs_of(counts)), self.rounding(self.moments[0] @ counts)
        sizes, beyond = np.abs(terms), self._beyond(counts)
        for series in sums:
            error = np.abs(series.weights) @ (sizes * rounding)
            error += self.unseen(series, sizes, x.sum(), beyond)
            yield float((series.weights @ terms).real), float(error)

    def overload(self, x: np.ndarray) -> tuple[float, float]:
        """E[(G − c)⁺], and a limit on its error."""
        (mean, variance), (slope, offset) = self.moments @ self.counts(x), self.overload_offset()
        ((room, error),) = self._totals(x, self.room)
        return float(slope * mean + offset + room), error + self.later_overloads(mean, variance)

    def overload_offset(self) -> tuple[float, float]:
        """u and v, with E[(G − c)⁺] = u·M + v + the `room` sum − the later periods' overloads."""
        later = self.alias * self.capacity + self.alias * (1 + self.alias) * self.period
        return 1 + self.alias, -self.capacity - later

    def later_overloads(self, mean: float, variance: float) -> float:
        """The most that those can be, for a load with at most this mean and variance."""
        return self.alias * (math.sqrt(variance) / 2 + max(mean - self.capacity - self.period, 0))

    def risk_limits(self, x: np.ndarray) -> tuple[float, float]:
        """P(G > c) lies between these. The later periods add at most `alias` to a fit."""
        (most, high_error), (least, low_error) = self._totals(x, self.fit_above, self.fit_below)
        return 1 - most - high_error, 1 - least + low_error + self.alias
