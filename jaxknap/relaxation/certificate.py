"""Feasible values and certified bounds for normal weights, from any point.

For every level of the problem's price curve and every u with ‖u‖ ≤ 1, where RᵀR = Σ,

    optimum ≤ a·c + Σᵢ max(0, vᵢ − a·μᵢ − b·(Rᵀu)ᵢ).

All functions here take a problem in canonical form, and in the units of `Problem.units`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import by_precision, epsilon, safe_divide, safe_sqrt
from ..core.fusion import totals
from ..problems import Problem


class Certified(NamedTuple):
    """A candidate optimum and what is proven about it."""

    x: Array
    level: Array
    shrink: Array
    """The factor on uncertain or heavy items that makes `x` feasible: 1, but for rounding."""
    value: Array
    bound: Array
    gap: Array
    """bound − value, relative to the larger of the value and the unit of profit; never NaN."""


def tolerance(like: Array, tight: bool = True) -> float:
    """The relative gap within which a relaxation counts as solved.

    It cannot be tight with correlated weights: √(xᵀΣx) is known only to the root of the rounding.
    """
    return by_precision(like, 1e-9, 1e-4) if tight else by_precision(like, 1e-7, 1e-3)


def shrunk(problem: Problem, x: Array, factor: Array) -> Array:
    """`x` scaled by `factor`, but for items that weigh nothing."""
    return jnp.where(problem.weights.mean + problem.weights.std > 0, factor * x, x)


def repair(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The factor for `shrunk` that makes `x` feasible, and the value of the result."""
    profit = problem.expected_profit
    weightless = jnp.sum(profit * shrunk(problem, x, jnp.zeros((), x.dtype)))
    factor, value = problem.settle(jnp.sum(profit * x) - weightless, *problem.weights.load(x))
    return factor, value + weightless


def exposure(problem: Problem, x: Array) -> Array:
    """Rᵀu for u = Rx/‖Rx‖: how each item adds to the load's deviation at `x`."""
    pull = problem.weights.covariance_times(x)
    return pull * safe_divide(1, _length(problem, x, pull))


def _length(problem: Problem, y: Array, pull: Array) -> Array:
    """‖Ry‖ from `pull` = Σy, raised by what rounding may hide where correlated terms cancel."""
    square = jnp.sum(y * pull)
    if not problem.weights.independent:
        hidden = 2 * epsilon(y) * jnp.sum((problem.weights.std * y) ** 2)
        square = jnp.maximum(square, 0) + lax.stop_gradient(hidden)
    return safe_sqrt(square)


def reduced_costs(problem: Problem, level: Array, exposed: Array) -> Array:
    """Each item's profit, less what its mean and its exposure cost at a level."""
    prices = problem.prices(level)
    return problem.expected_profit - prices.mean * problem.weights.mean - prices.deviation * exposed


def dual_bound(problem: Problem, level: Array, exposed: Array) -> Array:
    """The bound at one level; differentiable."""
    reduced_cost = reduced_costs(problem, level, exposed)
    gain = jnp.sum(jnp.where(reduced_cost > 0, reduced_cost, 0))
    return padded(problem.prices(level).mean * problem.capacity + gain)


def padded(bound: Array) -> Array:
    """A bound raised by more than its sums are likely to have rounded."""
    return bound + 8 * epsilon(bound) * jnp.abs(bound)


def best_level(problem: Problem, exposed: Array, halvings: int | None = None) -> Array:
    """The level with the least `dual_bound`, by bisection on the sign of its slope."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        load = problem.weights.mean + problem.prices(middle).slope * exposed
        over = (
            jnp.sum(jnp.where(reduced_costs(problem, middle, exposed) > 0, load, 0))
            > problem.capacity
        )
        return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

    top = jnp.full((), problem.level_range, exposed.dtype)
    low, high = lax.fori_loop(0, halvings or int(by_precision(top, 60, 30)), halve, (-top, top))
    return jnp.where(low == -top, low, high)


def certify(
    problem: Problem, smoothing: Array | None, x: Array, level: Array, dual: Array | None = None
) -> Certified:
    """The value of `x` and the bound at `level`, both less the smoothing term. Not differentiable.

    The bound takes u = R·`dual`, shortened to length 1 if need be; by default u = Rx/‖Rx‖.
    """
    weights, profit = problem.weights, problem.expected_profit

    def column_for(y: Array) -> Array:
        """Σy; but for independent items y, from which each pass forms Σy without storing it."""
        return y if weights.independent else weights.covariance_times(y)

    def pull_from(column: Array, std: Array, factor: Array | float = 1.0) -> Array:
        return (factor * std) * std * column if weights.independent else factor * column

    def primal_terms(v: Array, mean: Array, std: Array, x: Array, column: Array) -> list[Array]:
        heavy, pull = (mean > 0) | (std > 0), pull_from(column, std)
        return [jnp.where(heavy, v * x, 0), jnp.where(heavy, 0, v * x), mean * x, x * pull]

    column = column_for(x)
    gain, free_gain, mean, variance = totals(
        primal_terms, profit, weights.mean, weights.std, x, column
    )
    deviation = safe_sqrt(variance)
    shrink, value = problem.settle(gain, mean, deviation)
    if dual is None:
        length = deviation if weights.independent else _length(problem, x, column)
    else:
        column = column_for(dual)
        length = jnp.maximum(_length(problem, dual, pull_from(column, weights.std)), 1)
    prices = problem.prices(level)
    cost = safe_divide(prices.deviation, length)

    def dual_terms(v: Array, mean: Array, std: Array, column: Array) -> list[Array]:
        reduced_cost = jnp.maximum(v - prices.mean * mean - pull_from(column, std, cost), 0)
        if smoothing is not None:
            best = jnp.where(reduced_cost < smoothing, reduced_cost / smoothing, 1)
            reduced_cost = best * (reduced_cost - smoothing / 2 * best)
        return [reduced_cost, jnp.maximum(v, 0)]

    bound, ceiling = totals(dual_terms, profit, weights.mean, weights.std, column)
    value += free_gain
    if smoothing is not None:
        value -= smoothing / 2 * jnp.sum(shrunk(problem, x, shrink) ** 2)
    bound = jnp.maximum(padded(jnp.minimum(bound + prices.mean * problem.capacity, ceiling)), value)
    gap = (bound - value) / jnp.maximum(jnp.abs(value), 1)
    return Certified(x, level, shrink, value, bound, jnp.where(jnp.isnan(gap), jnp.inf, gap))
