"""The chance constraint P(χ·x ≤ c) ≥ p. On normal weights it is the cone m + Φ⁻¹(p)·s ≤ c."""

from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from ...core import fit, normal
from ...core.arrays import (
    Numbers,
    by_precision,
    epsilon,
    is_traced,
    place,
    to_array,
    with_tangent_of,
)
from ...core.backend import lax, uses_numpy, xp
from ...core.model import Number
from ...weights import Weights
from ...weights.base import Terms, Verdict
from .base import BaseResource, Cone
from .mean_std import MeanStdResource, Multipliers

_SINGLE_SPACING = 2.0**-24
"""The distance between float32 probabilities."""


def as_counted(probability: Numbers, weights: Any) -> Numbers:
    """Where overloads are counted exactly, float32's 0.99 must not become 0.99000001."""
    is_rounded = fit.is_single(probability) and not is_traced(probability)
    if is_rounded and isinstance(weights, Weights) and weights.finite:
        return np.asarray(probability).astype(str).astype(float)
    return probability


def stored_risk(probability: Numbers, dtype: np.dtype) -> Array | None:
    """The field `_risk` that goes with this probability."""
    if dtype != np.float32:
        return None
    return place(to_array("probability", 1 - to_array("probability", probability)), dtype)


class ChanceConstraint(MeanStdResource):
    """Exactly one of `probability` and `safety_factor` is set."""

    probability: Array | None
    safety_factor: Array | None
    _risk: Array | None
    """1 − probability, kept in float32 only, where a probability near 1 would round to 1."""

    numbers: ClassVar = BaseResource.numbers | {
        "probability": Number(low=0.5, high=1.0),
        "safety_factor": Number(),
        "_risk": Number(low=-np.inf),
    }
    sampling_solver: ClassVar = "ArrowHurwicz"

    @property
    def risk(self) -> Array:
        """The probability of overload that is allowed."""
        if self.probability is None:
            return normal.tail(xp.asarray(self.safety_factor))
        risk = 1 - xp.asarray(self.probability)
        if self._risk is None or xp.shape(self._risk) != risk.shape:
            return risk
        # A probability that was changed after construction no longer matches the stored digits.
        probability = xp.asarray(self.probability)
        digits = xp.asarray(self._risk, risk.dtype)
        rounded = probability.astype(np.float32).astype(risk.dtype) == probability
        matches = rounded & (xp.abs(risk - digits) <= _SINGLE_SPACING)
        return with_tangent_of(xp.where(matches, digits, risk), risk)

    @property
    def delta(self) -> Array:
        """The safety factor, but 0 for probability 1, which bars the uncertain items instead."""
        if self.safety_factor is not None:
            return self.safety_factor
        risk = self.risk
        return normal.tail_quantile(xp.where(risk > 0, risk, 0.5))

    @property
    def barred(self) -> Array:
        """The items that probability 1 rules out."""
        if self.probability is None or self.weights.finite:
            return super().barred
        return xp.asarray(self.risk <= 0) & (self.weights.std > 0)

    @property
    def has_cone(self) -> bool:
        return self.weights.has_safety_factor

    def cone(self) -> Cone:
        weights: Any = self.weights
        diagonal, factors = weights.roots()
        delta = self.delta
        factors = delta * factors.T if weights.rank else None
        return Cone(weights.mean, delta * diagonal, factors, self.capacity)

    def canonical(self) -> Self:
        return self.replace(probability=None, _risk=None, safety_factor=self.delta)

    def allowed_overloads(self, count: int) -> Any:
        """How many of `count` scenarios may overload: ⌊count · risk⌋, allowing for rounding."""
        rounding = _SINGLE_SPACING if fit.is_single(self.probability) else 1e-15
        risk = self.on_host().risk if uses_numpy() else lax.stop_gradient(self.risk)
        return xp.floor(count * (risk + rounding))

    def terms(self) -> Terms:
        own = self._computable()
        scenarios = self.weights.scenarios
        overloads = 0.0 if scenarios is None else self.allowed_overloads(scenarios.shape[-2])
        allowance = own.allowance(self.single)
        risk = self.weights.risk_with_tolerance(own.risk, self.single)
        return Terms(own.capacity, allowance, risk, xp.abs(own.delta), overloads, 0.0)

    def fits(self, x: Array) -> Verdict:
        own = self._computable()
        return own.weights.fits(lax.stop_gradient(x).astype(own.dtype), self.terms())

    @property
    def level_range(self) -> float:
        return by_precision(self.capacity, 150.0, 36.0)

    def multipliers(self, level: Array) -> Multipliers:
        """The level is log λ: a = λ and b = λδ."""
        a = xp.where(level > -self.level_range, xp.exp(level), 0)
        return Multipliers(a, a * self.delta, self.delta, a, xp.zeros_like(level))

    def level_near(self, mean_dual: Array) -> Array:
        return xp.clip(xp.log(mean_dual), -self.level_range, self.level_range)

    def multipliers_at(self, mean_dual: Array, headroom: Array) -> tuple[Array, Multipliers]:
        level = self.level_near(mean_dual)
        return level, self.multipliers(level)

    def std_dual(self, mean_dual: Array) -> Array:
        return mean_dual * self.delta

    @property
    def max_dual(self) -> Array:
        return xp.full_like(self.capacity, xp.inf)

    @property
    def max_z(self) -> Array:
        return 2 * self.delta

    def scale_to_feasible(self, profit: Array, mean: Array, std: Array) -> tuple[Array, Array]:
        required_capacity = lax.stop_gradient(mean + self.delta * std)
        fits = required_capacity <= self.capacity * by_precision(required_capacity, 1 + 1e-13, 1.0)
        shrink = lax.stop_gradient(self.capacity) / xp.where(fits, 1, required_capacity)
        factor = xp.where(fits, 1, shrink * (1 - 2 * epsilon(required_capacity)))
        return factor, factor * profit

    def relative_allowance(self, single: bool) -> Any:
        return fit.allowance(1.0, single, False)

    def implied_row(
        self, profit: Array, least_load: Array, surplus: Any, value: Any
    ) -> tuple[Array, Array]:
        return least_load, self.capacity

    def with_interior(self, margin: float, least: float) -> Self:
        capacity = self.capacity * (1 - margin)
        demand = self.capacity * (1 - 3 * margin - least)
        widened = xp.where(capacity < 0, demand, least)
        return self.replace(capacity=xp.where(capacity > 0, capacity, widened))

    def cost_bound(self, multipliers: Multipliers, mean: Array, std: Array) -> Array:
        return xp.zeros_like(std)

    def exact_level(self, level: Array, is_active: Array, x: Array) -> Array:
        return xp.where(is_active, level, -self.level_range)
