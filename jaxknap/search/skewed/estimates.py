"""Linear estimates for skewed weights, within a box of the load's mean M and variance V.

The logarithm L(x) of the transform is nearly a function of M and V alone. A least-squares fit
writes it as a·M + b·V + Σ xᵢ·eᵢ with small residuals eᵢ, so within a box it stays near a centre L₀:
its real part within R, and the whole within D. Then for each term of `series.py`,

    |exp(L) − exp(L₀)·(1 + L − L₀)| ≤ |exp(L₀)|·exp(R)·D²/2,

and the left side's second part is linear in x. Where that limit is larger than the term itself can
be, the term is dropped instead. The sum of these limits, the remainder, is taken off the estimate.
It shrinks with the square of the box, and as items are fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, LEFT, TAKEN
from .items import SkewedItems
from .series import Sum

_ROUNDING = 1e-12
"""Boxes are widened by this share, so that rounding leaves no selection in no box."""
_WORTH_SPLITTING = 0.6
"""Tuning: a box is halved only if the remainder of a point would be below this share of its own."""


class Box(NamedTuple):
    """Limits on (M, V)."""

    low: np.ndarray
    high: np.ndarray

    def halves(self, axis: int) -> list["Box"]:
        middle = np.where(np.arange(2) == axis, (self.low + self.high) / 2, np.nan)
        return [
            Box(self.low, np.fmin(self.high, middle)),
            Box(np.fmax(self.low, middle), self.high),
        ]


class _Fit(NamedTuple):
    """L(x) ≈ constant + slopes·(M, V) on the selections with some fixings, for each point."""

    constant: np.ndarray
    slopes: np.ndarray
    real_residual: np.ndarray
    imaginary_residual: np.ndarray
    """With the one before: the most by which the two parts can be off."""
    taken: np.ndarray
    """The real part of the taken items' logs. No further item adds to it."""
    count: float  # type: ignore[assignment]
    """The most items that a selection has."""


class SkewedEstimates:
    pool = 1

    def __init__(self, items: SkewedItems) -> None:
        self.items, self.profit = items, items.profit
        self.size, self.moments = (
            items.mean + np.sqrt(items.variance),
            np.stack([items.mean, items.variance]),
        )
        self.most_cost = items.instance.terms.penalty * float(items.mean.sum())
        self.traits: np.ndarray | None = np.vstack([items.profit, self.moments])
        self._fits: dict[bytes, _Fit] = {}

    def root(self) -> Box:
        return Box(np.zeros(2), self.moments.sum(axis=1) * (1 + _ROUNDING))

    def _fit(self, fixed: np.ndarray) -> _Fit:
        if (fit := self._fits.get(fixed.tobytes())) is None:
            series = self.items.series
            free, taken = series.counts(fixed == FREE), series.counts(fixed == TAKEN)
            moments, logs, free = series.moments[:, free > 0], series.logs[free > 0], free[free > 0]
            units, emphasis = (
                np.maximum(moments.max(axis=1, initial=0), 1e-300)[:, None],
                np.sqrt(free),
            )
            slopes = (
                np.linalg.pinv((emphasis * moments / units).T, 1e-6) * emphasis / units
            ) @ logs
            residuals, base = logs - moments.T @ slopes, taken @ series.logs
            constant = base - (series.moments @ taken) @ slopes + free @ residuals / 2
            real, imaginary = (free @ np.abs(part) / 2 for part in (residuals.real, residuals.imag))
            if len(self._fits) > 256:
                self._fits.clear()
            fit = _Fit(constant, slopes, real, imaginary, base.real, taken.sum() + free.sum())
            self._fits[fixed.tobytes()] = fit
        return fit

    def _attainable(self, region: Box, fixed: np.ndarray) -> Box:
        taken = self.moments @ (fixed == TAKEN)
        low = np.maximum(region.low, taken * (1 - _ROUNDING))
        high = np.minimum(region.high, (taken + self.moments @ (fixed == FREE)) * (1 + _ROUNDING))
        if self.items.instance.is_chance:  # Cantelli: a heavier mean fits too seldom
            risk = self.items.instance.terms.risk
            reserve = math.sqrt(high[1] * risk / (1 - risk))
            high[0] = min(high[0], (self.items.capacity + reserve) * (1 + _ROUNDING))
        return Box(low, high)

    def fixings(self, region: Box, fixed: np.ndarray) -> np.ndarray:
        """Both moments only add, so an item with more of either than the box has left stays out."""
        high = self._attainable(region, fixed).high
        room = high * (1 + _ROUNDING) - self.moments @ (fixed == TAKEN)
        return np.where((fixed == FREE) & (self.moments > room[:, None]).any(axis=0), LEFT, fixed)

    def within(
        self, region: Box, fixed: np.ndarray, guess: np.ndarray | None
    ) -> "_Estimate | None":
        box = self._attainable(region, fixed)
        return None if (box.low > box.high).any() else _Estimate(self, box, self._fit(fixed))


class _Estimate:
    def __init__(self, estimates: SkewedEstimates, box: Box, fit: _Fit) -> None:
        self.items, self.moments, self.box, self.fit = estimates.items, estimates.moments, box, fit
        series = self.items.series
        self.sum: Sum = series.fit_above if self.items.instance.is_chance else series.room
        self.centre = fit.constant + (box.low + box.high) / 2 @ fit.slopes
        self.half = (box.high - box.low) / 2 + _ROUNDING * box.high
        self.remainder, self.kept = self._remainder(self.half)

    def _remainder(self, half: np.ndarray) -> tuple[float, np.ndarray]:
        """For a box of these half widths: the remainder, and a mask of the terms that are kept."""
        fit, real = self.fit, self.centre.real
        rise = half @ np.abs(fit.slopes.real) + fit.real_residual
        turn = half @ np.abs(fit.slopes.imag) + fit.imaginary_residual
        # Sizes fall along the line, so a limit at one point holds at all later ones.
        size = np.exp(np.minimum.accumulate(np.minimum(real + rise, fit.taken)))
        series = self.items.series
        rounding = series.rounding(self.box.high[0])
        linearised = np.exp(np.minimum(real + rise, 300)) * ((rise**2 + turn**2) / 2 + rounding)
        kept = linearised < size
        errors = np.abs(self.sum.weights) @ np.where(kept, linearised, size * (1 + rounding))
        return float(errors) + series.unseen(self.sum, size, fit.count), kept

    def first_cuts(self) -> list[Cut]:
        items, (low, high), series, kept = self.items, self.box, self.items.series, self.kept
        cuts = [
            Cut(row, float(limit) * (1 + _ROUNDING), False)
            for row, limit in zip(self.moments, high, strict=True)
        ]
        cuts += [
            Cut(-row, -float(limit) * (1 - _ROUNDING), False)
            for row, limit in zip(self.moments, low, strict=True)
            if limit > 0
        ]
        terms = self.sum.weights[kept] * np.exp(self.centre[kept])
        slopes, constant = (
            (series.logs[:, kept] @ terms).real[series.kind],
            float((terms @ (1 - self.centre[kept])).real),
        )
        if items.instance.is_chance:  # the chance to fit is at most slopes·x + constant + remainder
            return [
                *cuts,
                Cut(-slopes, constant + self.remainder - (1 - items.instance.terms.risk), False),
            ]
        penalty, (per_mean, offset) = items.instance.terms.penalty, series.overload_offset()
        limit = self.remainder + series.later_overloads(*high) - constant - offset
        jensen = Cut(penalty * items.mean, penalty * items.capacity, True)
        return [
            *cuts,
            jensen,
            Cut(penalty * (slopes + per_mean * items.mean), penalty * limit, True),
        ]

    def cut_at(self, x: np.ndarray) -> None:
        return None

    def split(self, x: np.ndarray, tolerance: float) -> list[Box]:
        items, terms, (mean, variance) = self.items, self.items.instance.terms, self.moments @ x
        spare = items.capacity - mean
        if items.instance.is_chance:
            if not terms.risk or items.surely_fits(mean, variance):
                return []
            # A change in the risk moves the load by about that over its density at the capacity.
            rate = float(np.abs(items.profit) @ x) / max(mean, 1e-300)
            flattery = (
                rate * math.sqrt(self.box.high[1]) * min(self.remainder / (2 * terms.risk), 9)
            )
        else:  # by Scarf's bound, Jensen's cut is never further off than this
            scarf = (math.sqrt(variance + spare**2) - abs(spare)) / 2
            flattery = terms.penalty * min(self.remainder, scarf)
        if flattery <= tolerance:
            return []
        if self._remainder(0 * self.half)[0] >= _WORTH_SPLITTING * self.remainder:
            return []
        without = [self._remainder(self.half * (np.arange(2) != axis))[0] for axis in range(2)]
        return self.box.halves(int(np.argmin(without)))
