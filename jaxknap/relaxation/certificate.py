"""Feasible values and certified bounds for normal weights, from any point.

The level is the place on a problem's curve of multipliers (a, b): see `problems.Prices`. For every
level, every u with ‖u‖ ≤ 1 where RᵀR = Σ, and any prices y of the constraints' rows A,

    optimum ≤ a·c + y·limits + Σᵢ max(0, vᵢ − a·μᵢ − b·(Rᵀu)ᵢ − (Aᵀy)ᵢ).

The deviation is at least (Rᵀu)·x by Cauchy and Schwarz, and the rest is weak duality. (Rᵀu)ᵢ is
item i's exposure, and the term under the sum its reduced cost. All functions here take a rescaled
problem in canonical form.
"""

from typing import Any, NamedTuple

from jax import Array

from ..core.arrays import by_precision, epsilon, safe_divide, safe_sqrt
from ..core.backend import lax, xp
from ..core.fusion import totals
from ..problems import Problem
from .program import Program


class Point(NamedTuple):
    """A selection with its multipliers: the level, and a price for each row if there are any."""

    x: Array
    level: Array
    row_prices: Any = None


class Certified(NamedTuple):
    """A candidate optimum and what is proven about it."""

    point: Point
    shrink: Array
    """The factor on uncertain or heavy items that makes x feasible: 1, but for rounding."""
    value: Array
    """−inf if a row fails."""
    bound: Array
    gap: Array


def tolerance(like: Array, tight: bool = True) -> float:
    """The relative gap within which a relaxation counts as solved.

    It cannot be tight with correlated weights: √(xᵀΣx) is known only to the root of the rounding.
    """
    return by_precision(like, 1e-9, 1e-4) if tight else by_precision(like, 1e-7, 1e-3)


def relative_gap(value: Array, bound: Array) -> Array:
    """bound − value, relative to the larger of the value and the unit of profit; never NaN."""
    gap = (bound - value) / xp.maximum(xp.abs(value), 1)
    return xp.where(xp.isnan(gap), xp.inf, gap)


def shrunk(problem: Problem, x: Array, factor: Array) -> Array:
    """`x` scaled by `factor`, but for items that weigh nothing."""
    return xp.where(problem.weights.mean + problem.weights.std > 0, factor * x, x)


def repair(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The factor for `shrunk` that makes `x` fit the capacity, and the value of the result."""
    profit = problem.expected_profit
    weightless = xp.sum(profit * shrunk(problem, x, xp.zeros((), x.dtype)))
    factor, value = problem.settle(xp.sum(profit * x) - weightless, *problem.weights.load(x))
    return factor, value + weightless


def exposure(problem: Problem, x: Array) -> Array:
    """Rᵀu for u = Rx/‖Rx‖: how each item adds to the load's deviation at `x`."""
    pull = problem.weights.covariance_times(x)
    return pull * safe_divide(1, _length(problem, x, pull))


def _length(problem: Problem, y: Array, pull: Array) -> Array:
    """‖Ry‖ from `pull` = Σy, raised by what rounding may hide where correlated terms cancel."""
    square = xp.sum(y * pull)
    if not problem.weights.independent:
        hidden = 2 * epsilon(y) * xp.sum((problem.weights.std * y) ** 2)
        square = xp.maximum(square, 0) + lax.stop_gradient(hidden)
    return safe_sqrt(square)


def reduced_costs(program: Program, level: Array, exposed: Array, row_prices: Any = None) -> Array:
    """Each item's profit, less what its mean, its exposure and its rows cost."""
    prices, profit = program.problem.prices(level), program.net_profit(row_prices)
    return profit - prices.mean * program.weights.mean - prices.deviation * exposed


def dual_bound(program: Program, level: Array, exposed: Array, row_prices: Any = None) -> Array:
    """The bound on the unsmoothed problem at these multipliers; differentiable."""
    problem, reduced_cost = program.problem, reduced_costs(program, level, exposed, row_prices)
    gain = xp.sum(xp.where(reduced_cost > 0, reduced_cost, 0))
    income = problem.prices(level).mean * problem.capacity
    return padded(income + gain, program.row_income(row_prices))


def padded(bound: Array, more: Any = 0.0) -> Array:
    """`bound` + `more`, raised by more than their sums are likely to have rounded."""
    return bound + more + 8 * epsilon(bound) * (xp.abs(bound) + abs(more))


def best_level(problem: Problem, exposed: Array, halvings: int | None = None) -> Array:
    """The level with the least `dual_bound`, by bisection on the sign of its slope."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        load = problem.weights.mean + problem.prices(middle).slope * exposed
        taken = reduced_costs(Program(problem), middle, exposed) > 0
        over = xp.sum(xp.where(taken, load, 0)) > problem.capacity
        return xp.where(over, middle, ends[0]), xp.where(over, ends[1], middle)

    top = xp.full((), problem.level_range, exposed.dtype)
    low, high = lax.fori_loop(0, halvings or int(by_precision(top, 60, 30)), halve, (-top, top))
    return xp.where(low == -top, low, high)


def certify(program: Program, point: Point, dual: Array | None = None) -> Certified:
    """The value of a point and its bound, both less the smoothing term. Not differentiable.

    The bound takes u = R·`dual`, shortened to length 1 if need be; by default u = Rx/‖Rx‖.
    """
    problem, weights, x = program.problem, program.weights, point.x
    profit = problem.expected_profit

    def column_for(y: Array) -> Array:
        """Σy; but for independent items y, from which each pass forms Σy without storing it."""
        return y if weights.independent else weights.covariance_times(y)

    def pull_from(column: Array, std: Array, factor: Array | float = 1.0) -> Array:
        return (factor * std) * std * column if weights.independent else factor * column

    def primal_terms(v: Array, mean: Array, std: Array, x: Array, column: Array) -> list[Array]:
        heavy, pull = (mean > 0) | (std > 0), pull_from(column, std)
        return [xp.where(heavy, v * x, 0), xp.where(heavy, 0, v * x), mean * x, x * pull]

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
        length = xp.maximum(_length(problem, dual, pull_from(column, weights.std)), 1)
    prices = problem.prices(point.level)
    cost = safe_divide(prices.deviation, length)

    def dual_terms(v: Array, net: Array, mean: Array, std: Array, column: Array) -> list[Array]:
        # A second bound takes every profitable item. With no capacity at all, a constraint admits
        # only items that need none, and no finite price would show it.
        need = mean + problem.delta * std if weights.independent else mean
        shut_out = (problem.capacity == 0) & (need > 0) & problem.is_chance
        reduced_cost = net - prices.mean * mean - pull_from(column, std, cost)
        return [program.gains(reduced_cost), xp.where(shut_out, 0, program.gains(v))]

    net = program.net_profit(point.row_prices)
    bound, ceiling = totals(dual_terms, profit, net, weights.mean, weights.std, column)
    bound = padded(bound + prices.mean * problem.capacity, program.row_income(point.row_prices))
    bound, value = xp.fmin(bound, padded(ceiling)), value + free_gain
    if program.smoothing is not None:
        value = value - program.smoothing / 2 * xp.sum(shrunk(problem, x, shrink) ** 2)
    if program.rows is not None:
        value = xp.where(program.rows.nearly_hold(shrunk(problem, x, shrink)), value, -xp.inf)
    bound = xp.maximum(bound, value)
    return Certified(point, shrink, value, bound, relative_gap(value, bound))
