"""Risk measures that, on normal weights, are convex in the load's mean m and standard deviation s.

Their tangent planes are the resource's cuts: for every feasible selection with the profit P,

    value ≤ P + a·(capacity − m) − b·s.

The multipliers (a, b) lie on a curve, whose one parameter is called the level. So a relaxation has
one dual variable for such a resource, and `search/normal/objective.py` compiles the same curve.
"""

import abc
from typing import Any, NamedTuple, Self

from jax import Array

from .base import BaseResource


class Multipliers(NamedTuple):
    """The multipliers (a, b) at one level.

    At the optimal level m + `slope`·s = capacity, unless that level is the lowest or the highest.
    """

    mean: Array
    """a, the multiplier of the load's mean. It rises with the level."""
    std: Array
    """b, the multiplier of the load's standard deviation."""
    slope: Array
    """db/da: the safety factor, or the capacity's z-score."""
    mean_rate: Array
    """The derivative of `mean` in the level."""
    slope_rate: Array
    """The derivative of `slope` in the level."""


class MeanStdResource(BaseResource):
    """A resource with such a curve. Its methods expect the `canonical` form."""

    def canonical(self) -> Self:
        """The same resource, with whatever the curve needs computed once."""
        return self

    # The curve.

    @property
    @abc.abstractmethod
    def level_range(self) -> float:
        """The largest level. The smallest is its negative."""

    @abc.abstractmethod
    def multipliers(self, level: Array) -> Multipliers:
        """The multipliers at a level. Every level gives a valid Lagrangian bound."""

    @abc.abstractmethod
    def level_near(self, mean_dual: Array) -> Array:
        """A level at which the multiplier a is approximately `mean_dual`."""

    @abc.abstractmethod
    def multipliers_at(self, mean_dual: Array, headroom: Array) -> tuple[Array, Multipliers]:
        """The level and the multipliers at a = `mean_dual`. `headroom` is `max_dual` − a."""

    @abc.abstractmethod
    def std_dual(self, mean_dual: Array) -> Array:
        """The multiplier b that goes with a = `mean_dual`, also at the curve's ends."""

    @property
    @abc.abstractmethod
    def max_dual(self) -> Array:
        """The upper limit of the multiplier a: the penalty, or inf for a constraint."""

    @property
    @abc.abstractmethod
    def max_z(self) -> Any:
        """A load whose mean is so many standard deviations below the capacity has the dual 0."""

    # For certificates.

    @abc.abstractmethod
    def scale_to_feasible(self, profit: Array, mean: Array, std: Array) -> tuple[Array, Array]:
        """For a normal load, the factor ≤ 1 on x that makes it feasible, and the scaled value."""

    @abc.abstractmethod
    def relative_allowance(self, single: bool) -> Any:
        """The fraction of the capacity by which a feasible load may exceed it."""

    def surpluses(self, profit: Array, mean: Array) -> list[Array]:
        """The vectors whose total `implied_row` needs."""
        return []

    @abc.abstractmethod
    def implied_row(
        self, profit: Array, least_load: Array, surplus: Any, value: Any
    ) -> tuple[Array, Array]:
        """w and u, with wᵢ·xᵢ ≤ u for each item, in every x that has at least this `value`.

        A load is at least xᵢ times `least_load`. `surplus` is the total of the `surpluses`.
        """

    # For the interior-point method.

    def with_interior(self, margin: float, least: float) -> Self:
        """The same with a strictly feasible point: a hard capacity loses this relative `margin`,
        and one of 0 becomes `least`. A negative one, which is a demand, is eased."""
        return self

    @abc.abstractmethod
    def cost_bound(self, multipliers: Multipliers, mean: Array, std: Array) -> Array:
        """At most the expected cost of this normal load, and equal to it at the optimum."""

    @abc.abstractmethod
    def exact_level(self, level: Array, is_active: Array, x: Array) -> Array:
        """`level`, or the end of the curve that iterates only approach, if the optimum is there.

        `is_active` says whether the slack of the capacity seems to vanish at `x`.
        """
