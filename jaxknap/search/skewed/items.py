"""One problem with gamma or lognormal weights on the host, and what a selection is worth."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core import deadline
from ...core.backend import in_numpy
from ...weights import laplace
from ...weights.base import Verdict
from ..instance import Instance, Tables
from ..tree import Appraisal, Need
from .series import Series

_EXACT, _NEARLY_EXACT = 2e-10, 5e-9
"""A value is given as it is if its error is below a share of it, which lies between these and grows
with the gap. Any other is given less its error."""
_MOST_KNOWN = 10_000
_MOMENT_ROUNDING = 1e-12
"""More than the share by which a load's mean or variance is rounded."""


class SkewedItems:
    finest_gap = 1e-8
    most_error = 0.0
    """Beyond the table, an error of this share of a value may stay, if the gap hardly feels it."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.capacity = instance, instance.terms.capacity + instance.terms.allowance
        self._tables = instance.tables or Tables()
        self.profit, self.mean, self.variance = self._moments()
        self.possible = ~self._surely_overloads(self.mean, self.variance)
        """Weights only add, so an item that does not fit alone never does."""
        self.ordinary = self.possible & (self.mean <= self.capacity)
        share = min(self.capacity / (self.mean @ self.ordinary + 1e-150), 1.0)
        reserve = self.variance / (math.sqrt(share * (self.variance @ self.ordinary)) + 1e-150)
        with np.errstate(over="ignore"):
            self.order = np.argsort(-self.profit / (self.mean + reserve + 1e-150))
        """By falling profit for each unit of weight, with what each adds to a typical deviation."""
        self._known: dict[bytes, Appraisal] = {}
        """Each serves every later `Need` too, since a search's floor only rises."""

    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The profits, means and variances that the estimates work with."""
        weights = self.instance.weights
        return self.instance.profit, np.asarray(weights.mean), np.square(weights.std)

    @functools.cached_property
    def greedy(self) -> np.ndarray:
        """The first `ordinary` items whose means fit: a typical selection."""
        order, x = self.order[self.ordinary[self.order]], np.zeros(len(self.mean))
        x[order] = np.cumsum(self.mean[order]) <= self.capacity
        return x

    @property
    def typical_deviation(self) -> float:
        """That of the greedy selection, or else of the least uncertain item."""
        variance = self.variance @ self.greedy or self.variance[self.variance > 0].min(
            initial=np.inf
        )
        return max(math.sqrt(variance if variance < np.inf else 0), 1e-9 * self.capacity)

    @functools.cached_property
    def series(self) -> Series:
        sizes = (self.capacity, self.typical_deviation)
        return self._tables.get("series", sizes, lambda: Series(self.instance.weights, *sizes))

    def _surely_overloads(self, mean: Any, variance: Any) -> Any:
        """Whether Cantelli's inequality, or probability 1, rules out loads with these moments.

        A load with two values can meet the inequality exactly, so the moments' rounding counts.
        """
        risk, spare = self.instance.terms.risk, self.capacity - mean * (1 - _MOMENT_ROUNDING)
        too_heavy = (spare < 0) & (variance * (1 + _MOMENT_ROUNDING) * risk < (1 - risk) * spare**2)
        return too_heavy | ((risk <= 0) & (variance > 0))

    def surely_fits(self, mean: float, variance: float) -> bool:
        """Whether loads with these moments fit, by the other side of Cantelli's inequality."""
        rounding = 1 + _MOMENT_ROUNDING * (variance > 0)
        risk, spare = self.instance.terms.risk, self.capacity - mean * rounding
        return spare >= 0 and variance * rounding * (1 - risk) <= risk * spare**2

    def appraise(self, x: np.ndarray, need: Need) -> Appraisal:
        """From the table where its limits suffice, and otherwise by inverting this load alone.

        If the deadline leaves time for neither, only the mean and the variance count.
        """
        try:
            return self._appraise_fully(x, need)
        except deadline.Overdue:
            with in_numpy():
                mean, std = map(float, self.instance.weights.load(x))
            return self.by_moments(float(self.instance.profit @ x), mean, std)

    def by_moments(self, profit: float, mean: float, std: float) -> Appraisal:
        """A selection with these totals, by Cantelli's inequality, or those of Scarf and Jensen."""
        if self.instance.is_chance:
            return Appraisal(profit if self.surely_fits(mean, std**2) else -math.inf, profit)
        excess, terms = mean - self.instance.terms.capacity, self.instance.terms
        overloads = (math.hypot(std, excess) + excess) / 2, max(excess, 0.0)
        return Appraisal(*(profit - terms.penalty * overload for overload in overloads))

    def _appraise_fully(self, x: np.ndarray, need: Need) -> Appraisal:
        is_chance = self.instance.is_chance
        if is_chance and (fits := self._fits_by_limits(x)) is not None:
            return self.instance.profit_if(Verdict(fits, fits), x)
        if (key := np.packbits(x > 0).tobytes()) in self._known:
            return self._known[key]
        found = self.instance.profit_if(self._fits(x), x) if is_chance else self._charged(x, need)
        if len(self._known) > _MOST_KNOWN:
            self._known.clear()
        if not deadline.has_passed():  # a search with more time may know it better
            self._known[key] = found
        return found

    def _fits(self, x: np.ndarray) -> Verdict:
        return self.instance.fits(x)

    def _fits_by_limits(self, x: np.ndarray) -> bool | None:
        mean, variance = float(self.mean @ x), float(self.variance @ x)
        if self._surely_overloads(mean, variance):
            return False
        if self.surely_fits(mean, variance):
            return True
        risk, (least, most) = self.instance.terms.risk, self.series.risk_limits(x)
        return True if most <= risk else False if least > risk else None

    def rough_value(self, x: np.ndarray) -> float:
        """For heuristics: under a penalty, the table's value whatever its error."""
        if self.instance.is_chance:
            return self.appraise(x, Need()).value
        overload, _ = next(self._overloads(x))
        return float(self.instance.profit @ x) - self.instance.terms.penalty * max(overload, 0)

    def _overloads(self, x: np.ndarray) -> Iterator[tuple[float, float]]:
        """The expected overload and its error, by ever slower and more precise means."""
        if self.variance @ x == 0 or self.instance.terms.penalty == 0:
            yield max(float(self.mean @ x) - self.capacity, 0), 0.0
            return
        yield self.series.overload(x)
        for effort in (laplace.USUAL, laplace.GREATEST):
            with in_numpy():
                load = self.instance.weights.overload_with_errors(
                    x, np.float64(self.capacity), 0, effort
                )
            yield float(load.expected), float(load.expected_error)

    def _charged(self, x: np.ndarray, need: Need) -> Appraisal:
        """The penalty multiplies the error of the expected overload too."""
        profit, penalty = float(self.instance.profit @ x), self.instance.terms.penalty
        share = min(max(need.gap / 50, _EXACT), _NEARLY_EXACT)
        for step, (overload, error) in enumerate(self._overloads(x)):
            value = profit - penalty * max(overload, 0)
            most = profit - penalty * max(overload - error, 0)
            if penalty * error <= share * abs(value):
                return Appraisal(value, most)
            slight = penalty * error <= min(self.most_error, need.gap / 10) * abs(value)
            if most <= need.floor or (step and slight):
                break
        return Appraisal(value - penalty * error, most)
