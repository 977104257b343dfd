"""Both problems as one function of a selection's profit P, mean load M and standard deviation S.

The value is concave in (P, M, S), and never rises with M or S. Its tangent planes are

    value ≤ P + a·(capacity − M) − b·S,

where the multipliers (a, b) lie on a curve. The curve's parameter is called the level. It is log a
for a chance constraint. For a penalty it is the z-score (M − capacity)/S at which the plane
touches. This is the compiled form of `problems/resources/mean_std.py`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...core import fit
from ...problems.resources import BaseResource, ChanceConstraint
from ...weights.base import Terms
from ..compiled import compiled, interpreted, subroutine

PROFIT, MEAN, VARIANCE, COUNTED = range(4)
"""The rows of an item table. COUNTED is 1 for the items in a cardinality constraint."""
STD = VARIANCE
"""The name of the VARIANCE row once a secant has made the standard deviation linear in x."""
BOUND_ROUNDING = 1e-15
"""Bounds are raised by this fraction of their terms, which can be far larger than the bound."""
_FIRST_LEVELS = (-2.0, -1.0, 0.0, 1.5)
"""Tuning: the levels of a penalty's first tangent planes, if there is no guess of the solution."""
_NEAR_LEVELS = (-0.3, -0.1, 0.0, 0.1, 0.3)
"""Tuning: their offsets from the level of the guess, if there is one."""


class Objective(NamedTuple):
    is_chance: bool
    """Whether M + safety_factor·S ≤ capacity must hold. If not, overload costs the penalty."""
    capacity: float
    safety_factor: float
    penalty: float
    """0 under a chance constraint."""

    @classmethod
    def of(cls, resource: BaseResource, terms: Terms) -> "Objective":
        """For a batch, the three numbers are arrays: see `member_of`."""
        capacity = terms.capacity + fit.BOUND_FRACTION * terms.allowance
        is_chance = isinstance(resource, ChanceConstraint)
        return cls(is_chance, capacity, terms.safety_factor, terms.penalty)

    @property
    def typical_slope(self) -> float:
        """For heuristics: how much mean load costs as much as one standard deviation."""
        return self.safety_factor if self.is_chance else 0.5

    def with_margin(self, error: float, relative: float) -> "Objective":
        """Relaxed by an `error` in the load, and by a `relative` one in a hard capacity."""
        margin = error + relative * self.capacity * self.is_chance
        return self._replace(capacity=float(self.capacity + margin))

    @property
    def has_one_plane(self) -> bool:
        """Whether all tangent planes are multiples of one, which is then a hard constraint."""
        return self.is_chance

    def level_at(self, mean: float, std: float) -> float:
        """The level of the tangent plane at this load."""
        if self.is_chance:
            return 0.0
        return min(max((mean - self.capacity) / max(std, 1e-200), -37.0), 37.0)

    def first_levels(self, guess: float | None) -> Sequence[float]:
        """The levels of the planes to start from, near that of a `guess` if there is one."""
        if self.is_chance:
            return (0.0,)
        if guess is None:
            return _FIRST_LEVELS
        return [min(max(guess, -3.0), 3.0) + shift for shift in _NEAR_LEVELS]

    def std_cost(self, level: float, abs_profit: float, mean: float, std: float) -> float:
        """About what a unit of standard deviation costs a solution of the plane at this level."""
        if not self.is_chance:
            return duals_at(self, level)[1]
        # Estimate the capacity's dual by the profit per unit of load.
        load = mean + self.safety_factor * std
        return self.safety_factor * abs_profit / (load or 1.0) * (load > self.capacity)


class Multipliers(NamedTuple):
    mean_dual: float
    """a, the multiplier of the mean load."""
    std_dual: float
    """b, the multiplier of the standard deviation."""
    slope: float
    """db/da: how many standard deviations the mean is below the capacity at tangency."""


class Totals(NamedTuple):
    """Sums over a selection, or their change by one flip."""

    profit: float
    mean: float
    variance: float
    """Holds the standard deviation instead, once a secant has made that linear."""
    count: float  # type: ignore[assignment]


@subroutine
def member_of(batch: Any, k: int) -> Objective:
    """Member k of an `Objective` whose numbers are arrays."""
    return Objective(batch.is_chance, batch.capacity[k], batch.safety_factor[k], batch.penalty[k])


@subroutine
def max_load(objective: Objective) -> float:
    """The largest M + safety_factor·S that is feasible."""
    return objective.capacity if objective.is_chance else math.inf


@subroutine
def max_cost(objective: Objective, weight: float) -> float:
    """The most value that a selection can lose by this much more certain weight."""
    return math.inf if objective.is_chance and weight > 0 else objective.penalty * weight


@subroutine
def max_level(objective: Objective) -> float:
    """Beyond this level, the multipliers overflow or no longer change."""
    return 150.0 if objective.is_chance else 37.0


@subroutine
def first_level(objective: Objective, rate: float) -> float:
    """A level to start from, if the items earn about this `rate` per unit of load."""
    return min(max(math.log(rate), -100.0), 100.0) if objective.is_chance else -1.0


@subroutine
def level_rate(objective: Objective, a: float, b: float) -> float:
    """The derivative of the multiplier a in the level, at (a, b)."""
    return a if objective.is_chance else b


@subroutine
def multipliers_at(objective: Objective, level: float) -> Multipliers:
    if objective.is_chance:
        a = math.exp(level)
        return Multipliers(a, a * objective.safety_factor, objective.safety_factor)
    a = objective.penalty * 0.5 * math.erfc(-level * math.sqrt(0.5))
    b = objective.penalty * math.exp(-0.5 * level * level) / math.sqrt(2 * math.pi)
    return Multipliers(a, b, -level)


@compiled
def duals_at(objective: Objective, level: float) -> tuple[float, float, float]:
    """`multipliers_at` as a plain tuple, which a kernel may return to Python."""
    a, b, slope = multipliers_at(objective, level)
    return a, b, slope


@compiled
def value_at(objective: Objective, profit: float, mean: float, std: float) -> float:
    """The value of a selection with these totals, or −inf if it does not fit."""
    if objective.is_chance:
        fits = mean + objective.safety_factor * std <= objective.capacity
        return profit if fits else -math.inf
    excess = mean - objective.capacity
    if abs(excess) >= 38 * std:  # the normal tail is 0 in float64
        return profit - objective.penalty * max(excess, 0.0)
    a, b, _ = multipliers_at(objective, excess / std)
    return profit - max(a * excess + b * std, 0.0)


plain_value_at = interpreted(value_at)
plain_max_load = interpreted(max_load)
plain_first_level = interpreted(first_level)
