"""One problem with gamma or lognormal weights on the host, and what a selection is worth."""

import functools
import math
from typing import Any

import numpy as np

from ...core.backend import in_numpy
from ...weights import laplace
from ...weights.base import Verdict
from ..instance import Instance
from ..tree import Appraisal
from .series import Series

_EXACT = 2e-10
"""A value whose error is below this share of it is given as it is. Any other is given less that."""


def _is_exact(found: Appraisal) -> bool:
    return found.most - found.value <= _EXACT * abs(found.value)


class SkewedItems:
    finest_gap = 1e-8

    def __init__(self, instance: Instance) -> None:
        self.instance, self.profit, weights = instance, instance.profit, instance.weights
        self.mean, self.variance = np.asarray(weights.mean), np.square(weights.std)
        self.capacity = instance.terms.capacity + instance.terms.allowance
        self.possible = ~self._surely_overloads(self.mean, self.variance)
        """Weights only add, so an item that does not fit alone never does."""
        self._ordinary = self.possible & (self.mean <= self.capacity)
        share = min(self.capacity / (self.mean @ self._ordinary + 1e-150), 1.0)
        reserve = self.variance / (math.sqrt(share * (self.variance @ self._ordinary)) + 1e-150)
        with np.errstate(over="ignore"):
            self.order = np.argsort(-self.profit / (self.mean + reserve + 1e-150))
        """By falling profit for each unit of weight, with what each adds to a typical deviation."""
        self._known: dict[bytes, Appraisal] = {}

    @functools.cached_property
    def series(self) -> Series:
        """The table, for loads as wide as that of the greedy selection."""
        order = self.order[self._ordinary[self.order]]
        variance = float(self.variance[order] @ (np.cumsum(self.mean[order]) <= self.capacity))
        deviation = math.sqrt(variance or float(self.variance[self.variance > 0].min()))
        return Series(self.instance.weights, self.capacity, max(deviation, 1e-9 * self.capacity))

    def _surely_overloads(self, mean: Any, variance: Any) -> Any:
        """Whether Cantelli's inequality, or probability 1, rules out loads with these moments."""
        risk, spare = self.instance.terms.risk, self.capacity - mean
        too_heavy = (spare < 0) & (variance * risk < (1 - risk) * spare**2)
        return too_heavy | ((risk <= 0) & (variance > 0))

    def appraise(self, x: np.ndarray) -> Appraisal:
        """From the table where its limits suffice, and otherwise by inverting this load alone."""
        mean, variance = float(self.mean @ x), float(self.variance @ x)
        if self.instance.is_chance:
            fits = self._fits_by_limits(x, mean, variance)
            if fits is not None:
                return self.instance.profit_if(Verdict(fits, fits), x)
        elif (found := self._value_by_limits(x, mean, variance)) is not None:
            return found
        if (key := np.packbits(x > 0).tobytes()) not in self._known:
            self._known[key] = self._by_inversion(x)
        return self._known[key]

    def _fits_by_limits(self, x: np.ndarray, mean: float, variance: float) -> bool | None:
        risk, spare = self.instance.terms.risk, self.capacity - mean
        if self._surely_overloads(mean, variance):
            return False
        if spare >= 0 and variance * (1 - risk) <= risk * spare**2:  # Cantelli's other side
            return True
        least, most = self.series.risk_limits(x)
        return True if most <= risk else False if least > risk else None

    def _value_by_limits(self, x: np.ndarray, mean: float, variance: float) -> Appraisal | None:
        if variance == 0 or self.instance.terms.penalty == 0:
            return self._charged(x, max(mean - self.capacity, 0), 0.0)
        found = self._charged(x, *self.series.overload(x))
        return found if _is_exact(found) else None

    def _by_inversion(self, x: np.ndarray) -> Appraisal:
        instance = self.instance
        if instance.is_chance:
            return instance.profit_if(instance.fits(x), x)
        for effort in (laplace.USUAL, laplace.GREATEST):
            with in_numpy():
                load = instance.weights.overload_with_errors(
                    x, np.float64(self.capacity), 0, effort
                )
            found = self._charged(x, float(load.expected), float(load.expected_error))
            if _is_exact(found):
                break
        return found

    def _charged(self, x: np.ndarray, overload: float, error: float) -> Appraisal:
        """The penalty multiplies the error of the expected overload too."""
        profit, penalty = float(self.profit @ x), self.instance.terms.penalty
        value = profit - penalty * max(overload, 0)
        most = profit - penalty * max(overload - error, 0)
        exact = penalty * error <= _EXACT * abs(value)
        return Appraisal(value if exact else value - penalty * error, most)
