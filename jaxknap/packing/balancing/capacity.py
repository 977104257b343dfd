"""The least capacity of one resource at which the bins of a packing satisfy it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core import fit
from ...core.backend import in_numpy
from ...problems.resources.requirement import Requirement, fit_together
from ...search.gap import profit_step_of
from ...weights.base import Bins
from ..knapsack import Members
from ..task import places_of

_PRECISION = 1e-10
"""The relative precision of a capacity that has no closed form."""
_NEAR = 1e-6
"""A bin whose closed form is this near the capacity is tested by the rule for a fit."""


class Capacity:
    """That of the resource at `position`, in a problem that holds NumPy arrays."""

    def __init__(self, problem: Any, position: int) -> None:
        weights = problem.resources[position].weights
        self.is_single = weights.dtype == np.float32
        with in_numpy():
            host = weights.on_host()
            self.total_mean = float(host.mean.sum())
            # The limit only sets the unit here.
            scale = np.float64(np.max(host.mean + host.std))
            requirements = problem.changing(position, at_most=scale).requirements().in_floats()
        self._asked = requirements.members[position]
        others = (k for k in requirements.span_of(position) if k != position)
        self._others = tuple(requirements.members[k] for k in others)
        """The other members of its `Joint`."""
        self._unit = float(self._asked.unit)
        self.ample = 2 * self._unit * self._most_needed() or 1.0
        """A capacity at which any set of items fits, if it fits at any."""
        self.step = self._step()
        """Every bin needs a multiple of this; 0 if there is no such number."""

    def guess(self, bins: int) -> float:
        """About what so many bins need: an even share of the load, or the largest item's."""
        weights = self._asked.weights
        factor = min(self._asked.terms.safety_factor, 10.0)
        with in_numpy():
            mean, std = weights.mean, weights.std
        even = mean.sum() / bins + factor * np.linalg.norm(std) / math.sqrt(bins)
        return self._unit * float(max(even, np.max(mean + factor * std)))

    def _most_needed(self) -> float:
        asked = self._asked
        weights = asked.weights
        with in_numpy():
            if asked.is_cone or not weights.finite:
                is_normal = asked.is_cone or asked.terms.risk <= 0
                factor = asked.terms.safety_factor if is_normal else asked.terms.cantelli_factor
                return float(np.sum(weights.mean + min(factor, 1e100) * weights.std))
            rows = weights.heaviest[None] if weights.scenarios is None else weights.scenarios
        return float(np.maximum(rows, 0).sum(axis=1).max())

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
        """The least capacity for these bins, or inf; and the position of a bin that needs it."""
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
                    capacity = self._least_above(load, capacity, float(guesses[number]))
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

    def _least_above(self, load: "_Load", low: float, guess: float) -> float:
        """The least capacity at which the load fits, given that it does not at `low`."""
        ample = self.ample / self._unit
        width = max(0.1 * min(guess, ample), _PRECISION * ample)
        high = min(max(low, guess) + width, ample)
        while not load.fits(high):
            if high >= ample:
                return math.inf
            width *= 4
            low = high
            high = min(high + width, ample)
        if step := self.step / self._unit:
            is_enough = lambda count: load.fits(count * step)  # noqa: E731
            return step * _bisect(is_enough, round(low / step) - 1, math.ceil(high / step), True)
        if load.is_smooth and (found := load.by_secants(low, high)) is not None:
            return found
        return _bisect(load.fits, low, high, False)


def _bisect(is_enough: Callable[[float], bool], low: float, high: float, whole: bool) -> float:
    """The least number that is enough, given that `high` is and `low` is not."""
    least = _PRECISION**2 * high
    while high - low > (1 if whole else max(_PRECISION * high, least)):
        middle = (low + high) // 2 if whole else (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


class _Load:
    """The load of one bin, in NumPy."""

    def __init__(self, asked: Requirement, others: tuple[Requirement, ...], bin: Members) -> None:
        self._others = others
        self._x: np.ndarray
        if asked.weights.independent:  # the other items would only take time
            items = list(bin)
            own = asked.weights.map(lambda value, number: value[items] if number.axes else value)
            asked = asked._replace(weights=own)
            self._x = np.ones(len(bin))
        else:
            self._x = np.bincount(bin, minlength=asked.weights.size) * 1.0
        self._asked = asked
        self.is_smooth = not (asked.is_cone or asked.weights.finite)

    def _at(self, capacity: float) -> Requirement:
        """Its tolerance is within that of any problem with this capacity."""
        asked = self._asked
        allowance = float(fit.allowance(capacity * asked.unit, False, True)) / asked.unit / 2
        return asked._replace(terms=asked.terms._replace(capacity=capacity, allowance=allowance))

    def fits(self, capacity: float) -> bool:
        asked = self._asked
        if not asked.weights.exact and not asked.is_cone and asked.terms.risk > 0:
            mean, std = asked.weights.load(self._x)
            if mean + asked.terms.cantelli_factor * std < 0.9999 * capacity:
                return True
        return bool(fit_together((self._at(capacity), *self._others), self._x).surely)

    def by_secants(self, low: float, high: float) -> float | None:
        """A quicker `_bisect` for a smooth risk, by Brent's method. None if its result fails."""
        from scipy import optimize

        asked = self._asked

        def excess(capacity: float) -> float:
            risk = asked.weights.risk_of(self._x, self._at(capacity).terms)
            return risk.probability + risk.error - asked.terms.risk

        if asked.measure == "cvar":
            found = float(np.sum(asked.weights.tail_mean(self._x, asked.terms.risk, 1)))
        elif excess(low) > 0 >= excess(high):
            found = optimize.brentq(excess, low, high, xtol=_PRECISION * high, disp=False)
        else:
            return None
        found *= 1 + 10 * _PRECISION
        return found if self.fits(found) else None
