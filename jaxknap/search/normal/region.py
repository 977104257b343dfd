"""Branching on totals: an interval of the load's variance, and a range of the number of items."""

import math
from typing import NamedTuple

import numpy as np

from ..linear.side_constraints import LEFT, TAKEN

VARIANCE_ROUNDING = 1e-12
"""Intervals of the variance are widened by this relative amount, so that no selection is lost."""


class Secant(NamedTuple):
    """The line S = intercept + slope·V through two points of √V."""

    intercept: float
    slope: float


def secant_between(left: float, right: float) -> Secant:
    """The secant of √V between these two standard deviations."""
    if right == 0:
        return Secant(0.0, 0.0)
    return Secant(left * right / (left + right), 1 / (left + right))


def secant_error_between(left: float, right: float) -> float:
    """The most by which `secant_between` underestimates the standard deviation."""
    return (right - left) ** 2 / (4 * (left + right)) if right else 0.0


class Counts(NamedTuple):
    """A cardinality constraint: how many of the counted items a selection may take."""

    min_count: int
    max_count: int


class Region(NamedTuple):
    """The selections with low ≤ variance ≤ high that take `fewest` to `most` counted items.

    √V is concave, so inside the interval its secant lies below it. The value never rises with the
    standard deviation, so the value under the secant is an upper bound. Outside the interval the
    secant lies above √V, and a selection's true value is at least its value under the secant. So
    the interval need not be enforced.
    """

    low: float
    high: float
    min_count: int
    max_count: int

    @property
    def counts(self) -> Counts:
        return Counts(self.min_count, self.max_count)

    def secant(self) -> Secant:
        return secant_between(math.sqrt(self.low), math.sqrt(self.high))

    def secant_error(self) -> float:
        return secant_error_between(math.sqrt(self.low), math.sqrt(self.high))

    def cut_at(self, *variances: float) -> list["Region"]:
        """Split at those of these variances that lie inside the interval. The pieces ascend."""
        ends = [self.low, *(cut for cut in variances if self.low < cut < self.high), self.high]
        return [
            Region(a, b, self.min_count, self.max_count)
            for a, b in zip(ends, ends[1:], strict=False)
        ]

    def around(self, variance: float, error: float) -> list["Region"]:
        """Split into a narrow piece about `variance`, aiming at this secant error, and the rest."""
        left, right = math.sqrt(self.low), math.sqrt(self.high)
        centre = math.sqrt(min(max(variance, self.low), self.high))
        half = min(max(math.sqrt(2 * centre * error), (right - left) / 64), (right - left) / 4)
        centre = min(max(centre, left + half), right - half)
        cuts = [cut for cut in (centre - half, centre + half) if left + half < cut < right - half]
        return self.cut_at(*(cut * cut for cut in cuts))

    def narrowed(self, variance: np.ndarray, fixed: np.ndarray) -> "Region | None":
        """For independent items, whose variances only add: the part that these fixings allow."""
        low = max(self.low, float(variance @ (fixed == TAKEN)) * (1 - VARIANCE_ROUNDING))
        high = min(self.high, float(variance @ (fixed != LEFT)) * (1 + VARIANCE_ROUNDING))
        return None if low > high else self._replace(low=low, high=high)

    def split(self, variance: float, error: float, cost: float, tolerance: float) -> list["Region"]:
        """Pieces that lessen the secant's `error` at this variance; none if that is not worth it.

        Each unit of the error overestimates the value by `cost`.
        """
        if error <= 1e-13 * math.sqrt(variance) or not cost * error > tolerance:
            return []
        pieces = (
            self.around(variance, 0.4 * tolerance / cost) if tolerance else self.cut_at(variance)
        )
        return pieces if len(pieces) > 1 else []

    def by_count(self, count: float) -> list["Region"]:
        """Branch on a fractional number of items. Returns no region if it is an integer."""
        floor = math.floor(count)
        if not (1e-6 < count - floor < 1 - 1e-6 and self.min_count <= floor < self.max_count):
            return []
        return [self._replace(max_count=floor), self._replace(min_count=floor + 1)]
