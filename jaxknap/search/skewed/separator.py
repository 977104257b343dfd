"""Cuts for skewed weights, valid within a box of the load's mean M, variance V and shape K.

They linearise the sums of `series.py`, with a bounded remainder, for spatial branch-and-bound:

1. The log-transform L(x) is nearly a function of M and V alone, and most of the rest follows one
   more sum over the items, K. A least-squares fit writes L as a·M + b·V + c·K + Σ xᵢ·eᵢ with small
   residuals eᵢ.
2. So within a box, L stays near a centre L₀: its real part within R, and in modulus within D.
3. Replace each term by its first-order Taylor expansion, which is linear in x, with the error

    |exp(L) − exp(L₀)·(1 + L − L₀)| ≤ |exp(L₀)|·exp(R)·D²/2.

4. Where that bound is larger than the term itself can be, drop the term instead.
5. Relax the cut by the sum of these error bounds, the remainder. It shrinks with the square of the
   box's width, and as items are fixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, LEFT, TAKEN
from .items import SkewedItems
from .series import LogBounds

_ROUNDING = 1e-12
"""Boxes are widened by this relative amount, so that no selection falls between two."""
_SPLIT_RATIO = 0.6
"""Tuning: a box is halved only if a point would have less than this fraction of its remainder."""


class Box(NamedTuple):
    """Lower and upper limits on (M, V, K)."""

    low: np.ndarray
    high: np.ndarray

    def halves(self, axis: int) -> list["Box"]:
        middle = np.where(np.arange(len(self.low)) == axis, (self.low + self.high) / 2, np.nan)
        return [
            Box(self.low, np.fmin(self.high, middle)),
            Box(np.fmax(self.low, middle), self.high),
        ]


class _Fit(NamedTuple):
    """L(x) ≈ constant + slopes·(M, V, K) on the selections with some fixings, for each point."""

    constant: np.ndarray
    slopes: np.ndarray
    real_residual: np.ndarray
    """A bound on the error of the real part."""
    imaginary_residual: np.ndarray
    """A bound on the error of the imaginary part."""
    log_bounds: Callable[[float], LogBounds]
    count: float  # type: ignore[assignment]
    """The largest number of items in a selection."""


def _least_squares(
    moments: np.ndarray, logs: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress `logs` on `moments`. Returns the slopes, and the residuals of kinds with a count."""
    moments = moments[:, counts > 0]
    parts = logs[counts > 0].view(float)
    units = np.maximum(np.abs(moments).max(axis=1, initial=0), 1e-300)[:, None]
    root_counts = np.sqrt(counts[counts > 0])
    slopes = (np.linalg.pinv((root_counts * moments / units).T, 1e-6) * root_counts / units) @ parts
    return slopes.view(complex), (parts - moments.T @ slopes).view(complex)


def _shapes(items: SkewedItems) -> np.ndarray:
    """Each kind's part of K: the first principal component of what M and V leave unexplained.

    Any numbers would keep the cuts valid.
    """
    series = items.series
    counts = items.series.counts(items.ordinary)
    _, residuals = _least_squares(series.moments, series.logs, counts)
    typical = np.exp(series.logs_of(series.counts(items.greedy)).real)
    importance = np.abs(items.risk_sum.weights)
    parts = (residuals * np.sqrt(importance * typical)).view(float)
    shapes = np.zeros(len(counts))
    component = np.abs(parts).sum(axis=1)
    for _ in range(8):  # the power method
        component = parts @ (component @ parts)
        component /= np.linalg.norm(component)
    shapes[counts > 0] = component if np.isfinite(component).all() else 0
    return shapes


class SkewedSeparator:
    """The `Separator` for skewed and discrete weights. Its regions are boxes."""

    pool = 1

    def __init__(self, items: SkewedItems) -> None:
        self.items = items
        self.profit = items.profit
        self.size = items.mean + np.sqrt(items.variance)
        series = items.series
        self._of_kinds = np.vstack([series.moments, _shapes(items)])
        self.moments = np.vstack([items.mean, items.variance, self._of_kinds[2, series.kind]])
        self.pad = np.array([0, 0, _ROUNDING * np.abs(self.moments[2]).sum()])
        """An absolute allowance for K's rounding: its terms have both signs, and may cancel."""
        self.max_cost = items.instance.terms.penalty * float(items.mean.sum())
        self.traits: np.ndarray | None = np.vstack([items.instance.profit, series.kind])
        self._fits: dict[bytes, _Fit] = {}
        self._negative = np.minimum(self.moments, 0)
        self._positive = np.maximum(self.moments, 0)

    def root(self) -> Box:
        low, high = (
            part.sum(axis=1) * (1 + _ROUNDING) for part in (self._negative, self._positive)
        )
        return Box(low, high)

    def _fit(self, fixed: np.ndarray) -> _Fit:
        if (fit := self._fits.get(fixed.tobytes())) is None:
            series = self.items.series
            moments = self._of_kinds
            free = series.counts(fixed == FREE)
            taken = series.counts(fixed == TAKEN)
            slopes, residuals = _least_squares(moments, series.logs, free)
            base = series.logs_of(taken)
            counts = free[free > 0]
            constant = (
                base
                - (moments @ taken) @ slopes
                + (counts @ residuals.view(float)).view(complex) / 2
            )
            real, imaginary = (
                counts @ np.abs(part) / 2 for part in (residuals.real, residuals.imag)
            )
            if len(self._fits) > 256:
                self._fits.clear()
            log_bounds = series.log_bounds(taken, free)
            fit = _Fit(constant, slopes, real, imaginary, log_bounds, taken.sum() + free.sum())
            self._fits[fixed.tobytes()] = fit
        return fit

    def _attainable(self, region: Box, fixed: np.ndarray) -> Box:
        """The part of `region` that feasible selections with these fixings may reach."""
        taken = self.moments @ (fixed == TAKEN)
        free = fixed == FREE
        low, high = taken + self._negative @ free, taken + self._positive @ free
        low = np.maximum(region.low, low - _ROUNDING * np.abs(low) - self.pad)
        high = np.minimum(region.high, high + _ROUNDING * np.abs(high) + self.pad)
        high[0] = min(high[0], self.items.max_mean(high[1]) * (1 + _ROUNDING))
        return Box(low, high)

    def fixings(self, region: Box, fixed: np.ndarray) -> np.ndarray:
        """Fix to 0 each item whose mean or variance exceeds the box's slack: both only add."""
        moments = self.moments[:2]
        high = self._attainable(region, fixed).high[:2]
        slack = high * (1 + _ROUNDING) - moments @ (fixed == TAKEN)
        return np.where((fixed == FREE) & (moments > slack[:, None]).any(axis=0), LEFT, fixed)

    def within(
        self, region: Box, fixed: np.ndarray, guess: np.ndarray | None
    ) -> "_LocalCuts | None":
        box = self._attainable(region, fixed)
        return None if (box.low > box.high).any() else _LocalCuts(self, box, self._fit(fixed))


class _LocalCuts:
    """The cuts for one box and one set of fixings."""

    def __init__(self, separator: SkewedSeparator, box: Box, fit: _Fit) -> None:
        self.items = separator.items
        self.moments = separator.moments
        self.box = box
        self.fit = fit
        self.risk_sum = self.items.risk_sum
        self.centre = fit.constant + (box.low + box.high) / 2 @ fit.slopes
        self.pad = separator.pad
        self.log_bounds = fit.log_bounds(box.low[0])
        self.half = (box.high - box.low) / 2 + _ROUNDING * np.abs(box.high) + self.pad
        self.remainder, self.kept = self._remainder(self.half)

    def _remainder(self, half: np.ndarray) -> tuple[float, np.ndarray]:
        """For a box of these half widths: the remainder, and a mask of the terms that are kept."""
        fit = self.fit
        real = self.centre.real
        real_radius = half @ np.abs(fit.slopes.real) + fit.real_residual
        imaginary_radius = half @ np.abs(fit.slopes.imag) + fit.imaginary_residual
        series = self.items.series
        moduli = series.max_moduli(real + real_radius, self.log_bounds)
        rounding = series.rounding(self.box.high[0])
        linearised = np.exp(np.minimum(real + real_radius, 300)) * (
            (real_radius**2 + imaginary_radius**2) / 2 + rounding
        )
        kept = linearised < moduli
        errors = np.abs(self.risk_sum.weights) @ np.where(kept, linearised, moduli * (1 + rounding))
        return float(errors) + series.error_bound(
            self.risk_sum, moduli, fit.count, self.log_bounds.beyond
        ), kept

    def first_cuts(self) -> list[Cut]:
        low, high = self.box
        series = self.items.series
        kept = self.kept
        cuts = [
            Cut(sign * row, float(sign * limit + _ROUNDING * abs(limit) + pad), False)
            for sign, limits in ((1, high), (-1, low))
            for row, limit, pad in zip(self.moments, limits, self.pad, strict=True)
            if sign * limit < np.maximum(sign * row, 0).sum()
        ]
        terms = np.zeros_like(self.centre)
        terms[kept] = self.risk_sum.weights[kept] * np.exp(self.centre[kept])
        # Re(L·term), as a product of real numbers.
        slopes = (series.logs.view(float) @ terms.conj().view(float))[series.kind]
        constant = float((terms[kept] @ (1 - self.centre[kept])).real)
        return cuts + self.items.cuts(slopes, constant, self.remainder, high[:2])

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        return []

    def split(self, x: np.ndarray, tolerance: float) -> list[Box]:
        """Halve the box along the axis that reduces the remainder most, if that is worthwhile."""
        moments = self.moments[:2] @ x
        if self.items.overestimate(x, moments, self.remainder, self.box.high[1]) <= tolerance:
            return []
        if self._remainder(0 * self.half)[0] >= _SPLIT_RATIO * self.remainder:
            return []
        without = [self._remainder(self.half * others)[0] for others in 1 - np.eye(len(self.half))]
        return self.box.halves(int(np.argmin(without)))
