"""The paper's method for the chance constraint, written as an expectation."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...core import normal
from ...core.arrays import Numbers, safe_divide
from ...estimators import Estimator
from ...problems import ChanceConstrained, Problem
from ...weights import Gaussian
from .loop import State, Stochastic, ascend, checked_optimizer
from .sample_bounds import Judged, judge_chance
from .scales import Scales

_SIGHT = 2.5
"""How many deviations from the mean load a capacity may lie for samples still to meet it."""
_DAMPING = 0.25
_MULTIPLIER_PACE = 0.2
"""The multiplier's step size, as a share of x's."""


class ArrowHurwicz(Stochastic):
    """x ← clip(x + εₖ·(r∘χ + λ·∇̂P), 0, 1) and λ ← max(0, λ − ρₖ·(1{χ·x ≤ c} − p)).

    For `ChanceConstrained`. It takes the options of `StochasticGradient`, and
    `multiplier_optimizer`, an optax optimiser for λ. Unless `plain` is set, the multiplier is the
    price of a unit of load, and steps act on its logarithm.

    >>> import jax, jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20], [1, 4]), 25, 0.9, rate=[6, 5])
    >>> round(float(jk.relax(problem, jk.ArrowHurwicz(), key=jax.random.key(0)).value))
    119
    """

    multiplier_optimizer: Any = eqx.field(static=True)

    def __init__(
        self,
        estimator: Estimator | None = None,
        *,
        steps: int = 5000,
        samples: int = 1,
        optimizer: Any = None,
        multiplier_optimizer: Any = None,
        start: Numbers = None,
        iterate: str = "best",
        history: bool = False,
        gap: Numbers = None,
        plain: bool = False,
    ) -> None:
        self._configure(estimator, steps, samples, optimizer, start, iterate, history, gap, plain)
        self.multiplier_optimizer = checked_optimizer("multiplier_optimizer", multiplier_optimizer)

    def check(self, problem: Problem) -> None:
        if not isinstance(problem, ChanceConstrained):
            raise ValueError(
                f"ArrowHurwicz solves ChanceConstrained: for {type(problem).__name__} "
                f"use jk.StochasticGradient()"
            )
        super().check(problem)

    def _first_multiplier(self, problem: Problem, scales: Scales) -> tuple[Array, Any]:
        multiplier = _paper_multiplier(scales) if self.plain else scales.price
        optimizer = self.multiplier_optimizer
        return multiplier, None if optimizer is None else optimizer.init(multiplier)

    def _cost(self, problem: Any, state: State, draws: Array) -> Array:
        gradient = jnp.mean(
            self.estimator.fit_gradient(problem, state.x, draws, state.steps), axis=0
        )
        if self.plain:
            return -state.multiplier * gradient
        z, deviation, seen, violation = _reading(problem, state, draws)
        # Divided by the load's density, −∇P is a weight for each item, whatever the probability.
        weight = -gradient * deviation / normal.density(jnp.clip(z, -_SIGHT, _SIGHT))
        if not isinstance(problem.weights, Gaussian):
            # That density is unknown, but the right weights make a load of just the capacity.
            seen = gradient @ state.x < 0
            weight = gradient * safe_divide(problem.capacity, gradient @ state.x)
        # Out of sight ∇P vanishes. The draws themselves pull back, tilted to the heavy side.
        centred = draws - problem.weights.mean
        tilt = state.scales.safety * safe_divide(centred @ state.x, deviation)
        pull = jnp.mean(draws + tilt[:, None] * centred, axis=0)
        # A term in the violation itself damps the swing between x and its multiplier.
        damping = _DAMPING * violation * jnp.mean(draws, axis=0)
        return state.multiplier * (jnp.where(seen, weight, pull) + damping)

    def _move_multiplier(self, problem: Any, state: State, draws: Array) -> State:
        scales, optimizer = state.scales, self.multiplier_optimizer
        if self.plain:
            violation = _overloads(problem, state.x, draws) - problem.risk
            rate = _paper_multiplier(scales) / (state.steps + 1)
            moved, inner = ascend(
                optimizer, rate, violation, state.multiplier_optimizer, state.multiplier
            )
            return state._replace(multiplier=jnp.maximum(moved, 0), multiplier_optimizer=inner)
        at = jnp.log(jnp.maximum(safe_divide(state.multiplier, scales.price), 1e-6))
        rate = _MULTIPLIER_PACE * self._rate(problem, state)[0]
        violation = _reading(problem, state, draws)[-1]
        moved, inner = ascend(optimizer, rate, violation, state.multiplier_optimizer, at)
        multiplier = scales.price * jnp.exp(jnp.clip(moved, -12, 6))
        return state._replace(multiplier=multiplier, multiplier_optimizer=inner)

    def _rate(self, problem: Problem, state: State) -> tuple[Array, Array]:
        scales = state.scales
        noise = jnp.sqrt(
            1 + 1 / (normal.density(jnp.minimum(scales.safety, _SIGHT)) * self.samples)
        )
        if self.plain:
            return safe_divide(0.1, scales.price * scales.size) / (state.steps + 1), noise
        return self._decay(state, 0.5 / noise, 0.05 * scales.sharpness / noise), noise

    def _judge(self, problem: Any, x: Array, key: Array) -> Judged:
        return judge_chance(problem, x, key)


def _paper_multiplier(scales: Scales) -> Array:
    """The size of λ where the constraint is a probability."""
    return scales.price * scales.deviation / normal.density(jnp.minimum(scales.safety, _SIGHT))


def _overloads(problem: Problem, x: Array, draws: Array) -> Array:
    return jnp.mean(draws @ x > problem.capacity, dtype=x.dtype)


def _reading(problem: Any, state: State, draws: Array) -> tuple[Array, Array, Array, Array]:
    """The capacity's z-score, the deviation, whether samples see it, and the violation in z."""
    mean, deviation = problem.weights.load(state.x)
    safety, spare = state.scales.safety, problem.capacity - mean
    z = jnp.where(deviation > 0, safe_divide(spare, deviation), jnp.where(spare >= 0, 1e3, -1e3))
    seen = jnp.abs(z) < _SIGHT
    sampled = _overloads(problem, state.x, draws) - problem.risk
    sampled /= normal.density(jnp.minimum(safety, _SIGHT))
    trusted = seen
    if not isinstance(problem.weights, Gaussian):
        # A skewed load's quantile can lie as far out as Cantelli's inequality allows.
        trusted = (z > -_SIGHT) & (z * z * problem.risk < 1 + _SIGHT**2 * problem.risk)
        trusted &= deviation > 0
    return z, deviation, seen, jnp.where(trusted, sampled, jnp.clip(safety - z, -2, 2))
