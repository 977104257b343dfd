"""The least capacity of one resource at which the bins of a packing satisfy it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ...core import deadline, fit
from ...core.backend import in_numpy
from ...problems.resources.requirement import Requirement, fit_together
from ...search.gap import profit_step_of
from ...weights.base import Bins
from ..ample import ample_capacity, requirements_at_any_limit
from ..knapsack import Members
from ..task import places_of

_PRECISION = 1e-10
"""The relative precision of a capacity that has no closed form."""
_MANY_ITEMS = 200
"""Tuning: the load of more items is slow to compute. A bin of so many gets the precision below,
and a packing of so many heeds the deadline."""
_ROUGH_PRECISION = 1e-5
_NEAR = 1e-6
"""A bin whose closed form is this near the capacity is tested by the rule for a fit."""


class Capacity:
    """That of the resource at `position`, in a problem that holds NumPy arrays."""

    def __init__(self, problem: Any, position: int) -> None:
        self.is_single = fit.is_single(*jax.tree.leaves(problem.resources[position].weights))
        requirements = requirements_at_any_limit(problem, position)
        self._asked = requirements.members[position]
        others = (k for k in requirements.span_of(position) if k != position)
        self._others = tuple(requirements.members[k] for k in others)
        """The other members of its `Joint`."""
        self._unit = float(self._asked.unit)
        self.ample = ample_capacity(self._asked)
        """A capacity at which any set of items fits, if it fits at any."""
        self.step = self._step()
        """Every bin needs a multiple of this; 0 if there is no such number."""

    @property
    def total_mean(self) -> float:
        with in_numpy():
            return self._unit * float(self._asked.weights.mean.sum())

    def guess(self, bins: int) -> float:
        """About what so many bins need: an even share of the load, or the largest item's."""
        weights = self._asked.weights
        factor = min(self._asked.terms.safety_factor, 10.0)
        with in_numpy():
            mean, std = weights.mean, weights.std
        even = mean.sum() / bins + factor * np.linalg.norm(std) / math.sqrt(bins)
        return self._unit * float(max(even, np.max(mean + factor * std)))

    def _step(self) -> float:
        """A quantile of a load that has finitely many values is one of them."""
        asked = self._asked
        weights = asked.weights
        with in_numpy():
            if not weights.std.any():
                values = weights.mean
            elif weights.finite and asked.measure == "probability":
                values = weights.values if weights.scenarios is None else weights.scenarios
            else:
                return 0.0
        values = np.unique(values) * self._unit
        is_exact = not self.is_single or (self.ample < 2**24 and fit.is_integer(values).all())
        return profit_step_of(values) if is_exact else 0.0

    def needed_by(self, bins: list[Members]) -> tuple[float, int]:
        """The least capacity for these bins, or inf; and the position of a bin that needs it.

        After the deadline, it may be more than the least.
        """
        with in_numpy():
            guesses, is_exact = self._closed_forms(bins)
            order = np.argsort(-guesses, kind="stable").tolist()
            critical = order[0]
            capacity = max(float(guesses[critical]), 0.0) * is_exact
            for number in order:
                if capacity == math.inf or (is_exact and guesses[number] < capacity * (1 - _NEAR)):
                    break
                load = _Load(self._asked, self._others, bins[number])
                if not load.fits(capacity):
                    capacity = self._least_above(load, capacity)
                    critical = number
        return self._rounded_up(capacity * self._unit), critical

    def _rounded_up(self, capacity: float) -> float:
        """So that the bins still fit if the capacity is stored as the weights are."""
        if not self.is_single:
            return capacity
        single = np.float32(capacity)
        return float(single if float(single) >= capacity else np.nextafter(single, np.inf))

    def _closed_forms(self, members: list[Members]) -> tuple[np.ndarray, bool]:
        """What each bin needs, and True; or a normal approximation of that, and False."""
        asked = self._asked
        weights = asked.weights
        bins = Bins(places_of(members, weights.size), len(members))
        if weights.finite and weights.independent and asked.terms.risk <= 0 and not asked.is_cone:
            return bins.totals(weights.heaviest), True
        if asked.is_cone or weights.scenarios is None:
            mean, std = weights.loads_of_bins(bins)
            spread = np.where(std > 0, asked.terms.safety_factor * std, 0)
            return mean + spread, asked.is_cone or not std.any()
        loads = bins.totals(weights.scenarios.T)
        for other in self._others:  # a scenario in which they fail is lost at any capacity
            excess = other.sign * (bins.totals(other.weights.scenarios.T) - other.terms.capacity)
            loads = np.where(excess > other.terms.allowance, math.inf, loads)
        worst_first = -np.sort(-loads, axis=1)
        if asked.measure == "cvar":
            return worst_first @ weights.tail_weights(asked.terms.risk), True
        return worst_first[:, int(asked.terms.overloads)], True

    def _least_above(self, load: "_Load", low: float) -> float:
        """The least capacity at which the load fits, given that it does not at `low`."""
        ample = self.ample / self._unit
        guess = load.mean + min(self._asked.terms.safety_factor, 10.0) * load.std
        width = max(load.std / 4, _PRECISION * (guess or ample))
        if low < guess - width and not load.fits(guess - width):
            low = guess - width
        high = min(max(low, guess) + width, ample)
        while not load.fits(high):
            if high >= ample:
                return math.inf
            width *= 4
            low = high
            high = min(high + width, ample)
        if step := self.step / self._unit:
            is_enough = lambda count: load.fits(count * step)  # noqa: E731
            return step * _bisect(is_enough, round(low / step) - 1, math.ceil(high / step), None)
        if load.is_smooth and (found := load.by_secants(low, high)) is not None:
            return found
        return _bisect(load.fits, low, high, load.precision)


def _bisect(
    is_enough: Callable[[float], bool], low: float, high: float, precision: float | None
) -> float:
    """The least number that is enough, given that `high` is and `low` is not.

    `precision` is relative. Without it, the numbers are integers.
    """
    finest = _PRECISION**2 * high
    while high - low > (1 if precision is None else max(precision * high, finest)):
        middle = (low + high) // 2 if precision is None else (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


class _Load:
    """The load of one bin, in NumPy."""

    def __init__(self, asked: Requirement, others: tuple[Requirement, ...], bin: Members) -> None:
        self._others = others
        self._is_slow = not (asked.weights.exact or asked.is_cone)
        self._heeds_deadline = asked.weights.size > _MANY_ITEMS
        self._x: np.ndarray
        if asked.weights.independent:  # the other items would only take time
            items = list(bin)
            own = asked.weights.map(lambda value, number: value[items] if number.axes else value)
            asked = asked._replace(weights=own)
            self._x = np.ones(len(bin))
        else:
            self._x = np.bincount(bin, minlength=asked.weights.size) * 1.0
        self._asked = asked
        self.mean, self.std = map(float, asked.weights.load(self._x))
        self.is_smooth = not (asked.is_cone or asked.weights.finite)
        self.precision = (
            _ROUGH_PRECISION if self._is_slow and len(bin) > _MANY_ITEMS else _PRECISION
        )

    def _at(self, capacity: float) -> Requirement:
        """Its tolerance is within that of any problem with this capacity."""
        asked = self._asked
        allowance = float(fit.allowance(capacity * asked.unit, False, True)) / asked.unit / 2
        return asked._replace(terms=asked.terms._replace(capacity=capacity, allowance=allowance))

    def fits(self, capacity: float) -> bool:
        """Whether it surely does. Where time is up, only the quick tests can tell."""
        terms = self._asked.terms
        if self._is_slow:
            heaviest = np.sum(self._asked.weights.heaviest)
            by_cantelli = 1.0001 * (self.mean + terms.cantelli_factor * self.std)
            if heaviest <= capacity or (terms.risk > 0 and by_cantelli < capacity):
                return True
            if self._heeds_deadline and deadline.has_passed():
                return False
        try:
            return bool(fit_together((self._at(capacity), *self._others), self._x).surely)
        except deadline.Overdue:
            return False

    def by_secants(self, low: float, high: float) -> float | None:
        """A quicker `_bisect` for a smooth risk, by Brent's method. None if its result fails."""
        from scipy import optimize

        asked = self._asked

        @functools.cache  # the deadline must not change a sign that was tested
        def excess(capacity: float) -> float:
            if self._heeds_deadline:
                deadline.heed()
            risk = asked.weights.risk_of(self._x, self._at(capacity).terms)
            return risk.probability + risk.error - asked.terms.risk

        try:
            if asked.measure == "cvar":
                found = float(np.sum(asked.weights.tail_mean(self._x, asked.terms.risk, 1)))
            elif excess(low) > 0 >= excess(high):
                found = optimize.brentq(excess, low, high, xtol=_PRECISION * high, disp=False)
            else:
                return None
        except deadline.Overdue:
            return None
        found *= 1 + 10 * _PRECISION
        return found if self.fits(found) else None
