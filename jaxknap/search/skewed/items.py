"""One problem with gamma or lognormal weights on the host, and the exact value of a selection."""

import functools
import math

import numpy as np

from ...core.backend import in_numpy
from ...weights.skewed import Overload
from ..instance import Instance
from .series import Series

_EXACT = 2e-10
"""A value counts as exact if its error is below this share of the profits in it."""


class SkewedItems:
    finest_gap = 1e-8

    def __init__(self, instance: Instance) -> None:
        self.instance, self.profit, weights = instance, instance.profit, instance.weights
        self.mean, self.variance = np.asarray(weights.mean), np.square(weights.std)
        self.capacity = instance.terms.capacity + instance.terms.allowance
        share = min(self.capacity / (self.mean.sum() + 1e-150), 1.0)
        reserve = self.variance / (math.sqrt(share * self.variance.sum()) + 1e-150)
        self.order = np.argsort(-self.profit / (self.mean + reserve + 1e-150))
        """By falling profit for each unit of weight, with what each adds to a typical deviation."""
        self._known: dict[bytes, Overload] = {}
        self.undecided = -math.inf
        """The most that a selection is worth whose risk or value could not be told."""

    @functools.cached_property
    def series(self) -> Series:
        """The table, for loads as wide as that of the greedy selection."""
        filled = np.cumsum(self.mean[self.order]) <= self.capacity
        variance = float(self.variance[self.order][filled].sum())
        deviation = math.sqrt(variance or float(self.variance[self.variance > 0].min()))
        return Series(self.instance.weights, self.capacity, max(deviation, 1e-9 * self.capacity))

    def _inverted(self, x: np.ndarray) -> Overload:
        """On a contour of the selection's own, which takes far longer than the table."""
        key, (capacity, allowance, *_) = np.packbits(x > 0).tobytes(), self.instance.terms
        if key not in self._known:
            with in_numpy():
                self._known[key] = self.instance.weights.overload_with_errors(
                    x, np.float64(capacity), allowance
                )
        return self._known[key]

    def _fits(self, x: np.ndarray, spare: float, variance: float) -> bool:
        risk = self.instance.terms.risk
        if spare >= 0 and variance * (1 - risk) <= risk * spare**2:  # by Cantelli's inequality
            return True
        if risk == 0 or (spare < 0 and variance * risk < (1 - risk) * spare**2):  # likewise
            return False
        least, most = self.series.risk_limits(self.series.counts(x) @ self.series.logs)
        if not least <= risk < most:
            return most <= risk
        _, probability, _, error, _ = self._inverted(x)
        if abs(probability - risk) <= error + 1e-12:
            self.undecided = max(self.undecided, float(self.profit @ x))
        return bool(probability + error + 1e-12 < risk)

    def value_of(self, x: np.ndarray) -> float:
        profit, mean, variance = (float(a @ x) for a in (self.profit, self.mean, self.variance))
        if self.instance.is_chance:
            return profit if self._fits(x, self.capacity - mean, variance) else -math.inf
        penalty = self.instance.terms.penalty
        if variance == 0 or penalty == 0:
            return profit - penalty * max(mean - self.capacity, 0)
        series, (slope, offset) = self.series, self.series.overload_offset()
        room, error = series.total(series.room, series.counts(x) @ series.logs)
        if penalty * (error + series.later_overloads(mean, variance)) <= _EXACT * abs(profit):
            return profit - penalty * max(slope * mean + offset + room, 0)
        found = self._inverted(x)
        value = profit - penalty * float(found.expected)
        if found.resolved:
            return value
        self.undecided = max(self.undecided, profit - penalty * max(mean - self.capacity, 0))
        return -math.inf
