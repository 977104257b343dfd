"""The chance-constrained problem: the load must fit with a given probability."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import normal
from ..core.arrays import Numbers, by_precision, epsilon, place, to_array, with_tangent_of
from ..core.model import Number
from ..weights import Gaussian, Weights
from .base import Prices, Problem


class ChanceConstrained(Problem):
    """Maximise v·x subject to P(χ·x ≤ capacity) ≥ probability.

    Give the reward as `rate` or as `profit`, and the requirement as `probability`, from 0.5 to 1,
    or, with normal weights, as `safety_factor` = Φ⁻¹(probability).

    >>> import jaxknap as jk
    >>> weights = jk.Normal([10, 20, 30], [1, 4, 3])
    >>> problem = jk.ChanceConstrained(weights, capacity=40, probability=0.95, rate=[6, 5, 4])
    >>> jk.solve(problem).x.tolist()
    [1.0, 1.0, 0.0]
    """

    probability: Array | None
    safety_factor: Array | None
    _risk: Array | None
    """1 − probability, kept in float32 only, where a probability near 1 would round to 1."""

    numbers: ClassVar = Problem.numbers | {
        "probability": Number(low=0.5, high=1.0),
        "safety_factor": Number(),
        "_risk": Number(low=-np.inf),
    }
    constrained: ClassVar[bool] = True

    def __init__(
        self,
        weights: Weights,
        capacity: Numbers,
        probability: Numbers = None,
        *,
        safety_factor: Numbers = None,
        rate: Numbers = None,
        profit: Numbers = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if (probability is None) == (safety_factor is None):
            raise ValueError("give exactly one of probability= and safety_factor=")
        self.probability = self.safety_factor = self._risk = None
        items = (weights, rate, profit, names)
        if probability is None:
            (self.safety_factor,) = self._set_items(
                *items, capacity=capacity, safety_factor=safety_factor
            )
            if not isinstance(weights, Gaussian):
                raise ValueError(
                    f"safety_factor has a meaning for normal weights only: "
                    f"give probability= with {type(weights).__name__}"
                )
        else:
            (self.probability,) = self._set_items(
                *items, capacity=capacity, probability=probability
            )
            if self.dtype == np.float32:
                risk = to_array("probability", 1 - to_array("probability", probability))
                self._risk = place(risk, self.dtype)

    @property
    def risk(self) -> Array:
        """The probability of overload that is allowed."""
        if self.probability is None:
            return normal.tail(jnp.asarray(self.safety_factor))
        risk = 1 - jnp.asarray(self.probability)
        if self._risk is None or jnp.shape(self._risk) != risk.shape:
            return risk
        # A probability that was changed after construction no longer matches the stored digits.
        matches = jnp.abs(risk - self._risk) <= epsilon(risk) / 2
        return with_tangent_of(jnp.where(matches, self._risk, risk), risk)

    @property
    def delta(self) -> Array:
        """The safety factor, but 0 for probability 1, where `canonical` bars uncertain items."""
        if self.safety_factor is not None:
            return self.safety_factor
        risk = self.risk
        return normal.tail_quantile(jnp.where(risk > 0, risk, 0.5))

    @property
    def barred(self) -> Array:
        """The items that probability 1 rules out."""
        applies = self.probability is not None and not self.weights.finite
        return (applies and self.risk <= 0) & (self.weights.std > 0)

    def canonical(self) -> Self:
        profit = self.expected_profit
        if self.probability is not None:
            profit = jnp.where(self.barred, -1, profit)
        return self.replace(
            rate=None, profit=profit, probability=None, _risk=None, safety_factor=self.delta
        )

    def host_terms(self) -> tuple[float, float, float]:
        if self.probability is None:
            assert self.safety_factor is not None
            delta = float(self.safety_factor)
            return math.erfc(delta / math.sqrt(2)) / 2, delta, math.inf
        probability = float(self.probability)
        risk = 1 - probability
        rounded = self._risk is not None and probability == float(np.float32(probability))
        if rounded and abs(risk - (digits := float(np.asarray(self._risk)))) <= 2.0**-24:
            risk = digits
        return risk, abs(NormalDist().inv_cdf(risk)) if risk > 0 else math.inf, math.inf

    def objective(self, x: Array) -> Array:
        return jnp.sum(self.expected_profit * x)

    @property
    def level_range(self) -> float:
        return by_precision(self.capacity, 150.0, 36.0)

    def prices(self, level: Array) -> Prices:
        """The level is log λ: a = λ and b = λδ."""
        a = jnp.where(level > -self.level_range, jnp.exp(level), 0)
        return Prices(a, a * self.delta, self.delta, a, jnp.zeros_like(level))

    def level_near(self, price: Array) -> Array:
        return jnp.clip(jnp.log(price), -self.level_range, self.level_range)

    def prices_at(self, price: Array, headroom: Array) -> tuple[Array, Prices]:
        level = self.level_near(price)
        return level, self.prices(level)

    @property
    def top_price(self) -> Array:
        return jnp.full_like(self.capacity, jnp.inf)

    def settle(self, profit: Array, mean: Array, deviation: Array) -> tuple[Array, Array]:
        need = lax.stop_gradient(mean + self.delta * deviation)
        fits = need <= self.capacity * by_precision(need, 1 + 1e-13, 1.0)
        shrink = lax.stop_gradient(self.capacity) / jnp.where(fits, 1, need)
        factor = jnp.where(fits, 1, shrink * (1 - 2 * epsilon(need)))
        return factor, factor * profit
