"""Linear estimates for skewed weights, within a box of the load's mean M, variance V and shape K.

The logarithm L(x) of the transform is nearly a function of M and V alone, and most of the rest
follows one more total, K. A least-squares fit writes L as a·M + b·V + c·K + Σ xᵢ·eᵢ with small
residuals eᵢ, so within a box it stays near a centre L₀: its real part within R, and the whole
within D. Then for each term of `series.py`,

    |exp(L) − exp(L₀)·(1 + L − L₀)| ≤ |exp(L₀)|·exp(R)·D²/2,

and the left side's second part is linear in x. Where that limit is larger than the term itself can
be, the term is dropped instead. The sum of these limits, the remainder, is taken off the estimate.
It shrinks with the square of the box, and as items are fixed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, LEFT, TAKEN
from .items import SkewedItems
from .series import Ceilings, Sum

_ROUNDING = 1e-12
"""Boxes are widened by this share, so that rounding leaves no selection in no box."""
_WORTH_SPLITTING = 0.6
"""Tuning: a box is halved only if the remainder of a point would be below this share of its own."""


class Box(NamedTuple):
    """Limits on (M, V, K)."""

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
    imaginary_residual: np.ndarray
    """With the one before: the most by which the two parts can be off."""
    ceilings: Callable[[float], Ceilings]
    count: float  # type: ignore[assignment]
    """The most items that a selection has."""


def _least_squares(
    moments: np.ndarray, logs: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the logs in the moments, and the residuals of the kinds that have a count."""
    moments, parts = moments[:, counts > 0], logs[counts > 0].view(float)
    units = np.maximum(np.abs(moments).max(axis=1, initial=0), 1e-300)[:, None]
    emphasis = np.sqrt(counts[counts > 0])
    slopes = (np.linalg.pinv((emphasis * moments / units).T, 1e-6) * emphasis / units) @ parts
    return slopes.view(complex), (parts - moments.T @ slopes).view(complex)


def _shapes(items: SkewedItems) -> np.ndarray:
    """Each kind's part of K: the first principal component of what M and V leave unexplained.

    Any numbers would keep the estimates valid.
    """
    series, counts = items.series, items.series.counts(items.ordinary)
    _, residuals = _least_squares(series.moments, series.logs, counts)
    typical = np.exp(series.logs_of(series.counts(items.greedy)).real)
    importance = np.abs((series.fit_above if items.instance.is_chance else series.room).weights)
    parts = (residuals * np.sqrt(importance * typical)).view(float)
    shapes, component = np.zeros(len(counts)), np.abs(parts).sum(axis=1)
    for _ in range(8):  # the power method
        component = parts @ (component @ parts)
        component /= np.linalg.norm(component)
    shapes[counts > 0] = component if np.isfinite(component).all() else 0
    return shapes


class SkewedEstimates:
    pool = 1

    def __init__(self, items: SkewedItems) -> None:
        self.items, self.profit = items, items.profit
        self.size, series = items.mean + np.sqrt(items.variance), items.series
        self._of_kinds = np.vstack([series.moments, _shapes(items)])
        self.moments = np.vstack([items.mean, items.variance, self._of_kinds[2, series.kind]])
        self.pad = np.array([0, 0, _ROUNDING * np.abs(self.moments[2]).sum()])
        """K's terms have both signs, so its rounding is no share of itself."""
        self.most_cost = items.instance.terms.penalty * float(items.mean.sum())
        self.traits: np.ndarray | None = np.vstack([items.instance.profit, series.kind])
        self._fits: dict[bytes, _Fit] = {}
        self._negative, self._positive = np.minimum(self.moments, 0), np.maximum(self.moments, 0)

    def root(self) -> Box:
        low, high = (
            part.sum(axis=1) * (1 + _ROUNDING) for part in (self._negative, self._positive)
        )
        return Box(low, high)

    def _fit(self, fixed: np.ndarray) -> _Fit:
        if (fit := self._fits.get(fixed.tobytes())) is None:
            series, moments = self.items.series, self._of_kinds
            free, taken = series.counts(fixed == FREE), series.counts(fixed == TAKEN)
            slopes, residuals = _least_squares(moments, series.logs, free)
            base, counts = series.logs_of(taken), free[free > 0]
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
            ceilings = series.ceilings(taken, free)
            fit = _Fit(constant, slopes, real, imaginary, ceilings, taken.sum() + free.sum())
            self._fits[fixed.tobytes()] = fit
        return fit

    def _attainable(self, region: Box, fixed: np.ndarray) -> Box:
        taken, free = self.moments @ (fixed == TAKEN), fixed == FREE
        low, high = taken + self._negative @ free, taken + self._positive @ free
        low = np.maximum(region.low, low - _ROUNDING * np.abs(low) - self.pad)
        high = np.minimum(region.high, high + _ROUNDING * np.abs(high) + self.pad)
        if self.items.instance.is_chance:  # Cantelli: a heavier mean fits too seldom
            risk = self.items.instance.terms.risk
            reserve = math.sqrt(high[1] * risk / (1 - risk))
            high[0] = min(high[0], (self.items.capacity + reserve) * (1 + _ROUNDING))
        return Box(low, high)

    def fixings(self, region: Box, fixed: np.ndarray) -> np.ndarray:
        """M and V only add, so an item with more of either than the box has left stays out."""
        moments, high = self.moments[:2], self._attainable(region, fixed).high[:2]
        room = high * (1 + _ROUNDING) - moments @ (fixed == TAKEN)
        return np.where((fixed == FREE) & (moments > room[:, None]).any(axis=0), LEFT, fixed)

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
        self.pad, self.ceilings = estimates.pad, fit.ceilings(box.low[0])
        self.half = (box.high - box.low) / 2 + _ROUNDING * np.abs(box.high) + self.pad
        self.remainder, self.kept = self._remainder(self.half)

    def _remainder(self, half: np.ndarray) -> tuple[float, np.ndarray]:
        """For a box of these half widths: the remainder, and a mask of the terms that are kept."""
        fit, real = self.fit, self.centre.real
        rise = half @ np.abs(fit.slopes.real) + fit.real_residual
        turn = half @ np.abs(fit.slopes.imag) + fit.imaginary_residual
        series = self.items.series
        size, rounding = series.sizes(real + rise, self.ceilings), series.rounding(self.box.high[0])
        linearised = np.exp(np.minimum(real + rise, 300)) * ((rise**2 + turn**2) / 2 + rounding)
        kept = linearised < size
        errors = np.abs(self.sum.weights) @ np.where(kept, linearised, size * (1 + rounding))
        return float(errors) + series.unseen(self.sum, size, fit.count, self.ceilings.beyond), kept

    def first_cuts(self) -> list[Cut]:
        items, (low, high), series, kept = self.items, self.box, self.items.series, self.kept
        cuts = [
            Cut(sign * row, float(sign * limit + _ROUNDING * abs(limit) + pad), False)
            for sign, limits in ((1, high), (-1, low))
            for row, limit, pad in zip(self.moments, limits, self.pad, strict=True)
            if sign * limit < np.maximum(sign * row, 0).sum()
        ]
        terms = np.zeros_like(self.centre)
        terms[kept] = self.sum.weights[kept] * np.exp(self.centre[kept])
        # Re(L·term), as a product of real numbers.
        slopes = (series.logs.view(float) @ terms.conj().view(float))[series.kind]
        constant = float((terms[kept] @ (1 - self.centre[kept])).real)
        if items.instance.is_chance:  # the chance to fit is at most slopes·x + constant + remainder
            return [
                *cuts,
                Cut(-slopes, constant + self.remainder - (1 - items.instance.terms.risk), False),
            ]
        penalty, (per_mean, offset) = items.instance.terms.penalty, series.overload_offset()
        limit = self.remainder + series.later_overloads(*high[:2]) - constant - offset
        jensen = Cut(penalty * items.mean, penalty * items.capacity, True)
        return [
            *cuts,
            jensen,
            Cut(penalty * (slopes + per_mean * items.mean), penalty * limit, True),
        ]

    def cut_at(self, x: np.ndarray) -> None:
        return None

    def split(self, x: np.ndarray, tolerance: float) -> list[Box]:
        items, terms, (mean, variance) = self.items, self.items.instance.terms, self.moments[:2] @ x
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
        without = [self._remainder(self.half * others)[0] for others in 1 - np.eye(len(self.half))]
        return self.box.halves(int(np.argmin(without)))
