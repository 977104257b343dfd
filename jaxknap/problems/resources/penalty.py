"""Simple recourse: any load is allowed, and its expected overload costs d·E[(χ·x − c)⁺]."""

from typing import Any, ClassVar

from jax import Array

from ...core import normal
from ...core.arrays import by_precision, epsilon
from ...core.backend import xp
from ...core.model import Number
from ...weights.base import Terms
from .base import BaseResource
from .mean_std import MeanStdResource, Multipliers


class OverloadPenalty(MeanStdResource):
    """A cost on the expected overload, which restricts no selection."""

    penalty: Array
    """d, the cost of one unit of overload."""

    numbers: ClassVar = BaseResource.numbers | {"penalty": Number(weight=-1, profit=1)}
    has_cost: ClassVar[bool] = True
    sampling_solver: ClassVar = "StochasticGradient"

    def terms(self) -> Terms:
        own = self._computable()
        return Terms(own.capacity, 0.0, 1.0, 0.0, 0.0, own.penalty)

    def cost_of(self, overload: Array) -> Array:
        return self.penalty * overload

    def expected_cost(self, x: Array) -> Array:
        overload, _, _ = self.weights.overload(x, self.capacity)
        return self.cost_of(overload)

    @property
    def level_range(self) -> float:
        # Beyond this, the normal tail probability is too near underflow.
        return by_precision(self.capacity, 36.0, 12.0)

    def multipliers(self, level: Array) -> Multipliers:
        """The level is −z: a = d·Φ(−z) and b = d·φ(z)."""
        b = self.penalty * normal.density(level)
        return Multipliers(self.penalty * normal.tail(-level), b, -level, b, -xp.ones_like(level))

    def level_near(self, mean_dual: Array) -> Array:
        risk = xp.clip(xp.nan_to_num(mean_dual / self.penalty, nan=0.5), 1e-30, 0.9)
        # Pólya's approximation to Φ, inverted.
        abs_level = xp.sqrt(-xp.pi / 2 * xp.minimum(xp.log(4 * risk * (1 - risk)), 0))
        return xp.where(risk < 0.5, -abs_level, abs_level)

    def multipliers_at(self, mean_dual: Array, headroom: Array) -> tuple[Array, Multipliers]:
        penalty = mean_dual + headroom
        abs_level = normal.tail_quantile(xp.minimum(mean_dual, headroom) / penalty)
        level = xp.where(mean_dual < headroom, -abs_level, abs_level)
        return level, self.replace(penalty=penalty).multipliers(level)

    def std_dual(self, mean_dual: Array) -> Array:
        headroom = self.penalty - mean_dual
        is_inside = (mean_dual > 0) & (headroom > 0)
        _, found = self.multipliers_at(*(xp.where(is_inside, a, 1) for a in (mean_dual, headroom)))
        return xp.where(is_inside, found.std, 0)

    @property
    def max_dual(self) -> Array:
        return self.penalty

    @property
    def max_z(self) -> float:
        return normal.NO_TAIL

    def scale_to_feasible(self, profit: Array, mean: Array, std: Array) -> tuple[Array, Array]:
        overload, _, _ = normal.overload(self.capacity - mean, std)
        return xp.ones_like(profit), profit - self.cost_of(overload)

    def relative_allowance(self, single: bool) -> float:
        return 0.0

    def surpluses(self, profit: Array, mean: Array) -> list[Array]:
        """What each item earns beyond the penalty on all of its mean weight."""
        return [xp.maximum(profit - self.penalty * mean, 0)]

    def implied_row(
        self, profit: Array, least_load: Array, surplus: Any, value: Any
    ) -> tuple[Array, Array]:
        """By Jensen's inequality, the objective is at most d·c + surplus − (d·μᵢ − vᵢ)·xᵢ."""
        loss = self.penalty * least_load * (1 - 4 * epsilon(least_load)) - profit
        return loss, self.penalty * self.capacity + surplus + xp.maximum(-value, 0)

    def cost_bound(self, multipliers: Multipliers, mean: Array, std: Array) -> Array:
        return multipliers.mean * (mean - self.capacity) + multipliers.std * std

    def exact_level(self, level: Array, is_active: Array, x: Array) -> Array:
        # A load far from the capacity has the dual 0, or the whole penalty. An iterate's small
        # leftover dual would make the derivatives treat the capacity as binding.
        mean, std = self.weights.load(x)
        far = normal.NO_TAIL * std + by_precision(x, 1e-6, 1e-3) * xp.abs(mean)
        is_overloaded = (mean - self.capacity > far) & (level > 0)
        end = self.level_range
        return xp.where(self.capacity - mean > far, -end, xp.where(is_overloaded, end, level))
