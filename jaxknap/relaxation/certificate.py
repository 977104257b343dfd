"""Feasible values and certified Lagrangian bounds for normal weights, from any point.

The level is the parameter of a resource's curve of multipliers (a, b): see `MeanStdResource`. For
every level, every u with ‖u‖ ≤ 1 where RᵀR = Σ, and any duals y of the linear rows A,

    optimum ≤ a·c + y·limits + Σᵢ max(0, vᵢ − a·μᵢ − b·(Rᵀu)ᵢ − (Aᵀy)ᵢ).

The load's standard deviation is at least (Rᵀu)·x by the Cauchy-Schwarz inequality, and the rest is
weak duality. (Rᵀu)ᵢ is item i's exposure, and the term under the sum its reduced cost. All
functions here take a rescaled problem in canonical form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.arrays import by_precision, epsilon, safe_divide, safe_sqrt
from ..core.backend import lax, xp
from ..core.fusion import sums, together, totals
from ..problems import Problem
from ..problems.resources import Multipliers
from .program import Indefinite, Program


class Point(NamedTuple):
    """A relaxed solution with its dual variables: the level, and one for each row, if any."""

    x: Array
    level: Array
    row_duals: Any = None


class Certified(NamedTuple):
    """A candidate optimum and what is proven about it."""

    point: Point
    shrink: Array
    """The factor on uncertain or heavy items that makes x feasible: 1, but for rounding."""
    value: Array
    """The objective value, or −inf if a row is violated."""
    bound: Array
    violation_gain: Array
    """How much of the value may come from violating rows within their tolerance."""
    scale: Array
    """See `gap_scale`."""

    @property
    def gap(self) -> Array:
        return relative_gap(self.value - self.violation_gain, self.bound, self.scale)


def tolerance(like: Any, tight: bool = True) -> float:
    """The relative gap within which a relaxation counts as solved.

    It cannot be tight with correlated weights: √(xᵀΣx) is known only to the root of the rounding.
    """
    return by_precision(like, 1e-9, 1e-4) if tight else by_precision(like, 1e-7, 1e-3)


def accepted_gap(program: Program, tight: bool = False) -> Any:
    """The `tolerance`; float32's if the data is float32 with rows, or Σ needed a `lift`."""
    own, single = (tolerance(like, tight) for like in (program.problem.capacity, np.float32(0)))
    if program.indefinite is not None:
        own = xp.where(xp.any(program.indefinite.lift > 0), single, own)
    return own if program.rows is None else xp.where(program.allowance.single > 0, single, own)


def relative_gap(value: Array, bound: Array, scale: Array) -> Array:
    """bound − value, relative to the larger of the value and a `gap_scale`; never NaN."""
    gap = (bound - value) / xp.maximum(xp.abs(value), scale)
    return xp.where(xp.isnan(gap), xp.inf, gap)


def gap_scale(problem: Problem, x: Array) -> Array:
    """The least denominator of a relative gap, for values that are small or cancel.

    It is the sum of the absolute profits in `x`; or, if `x` is nearly 0, less than any one item
    could earn. The profit of an item that cannot be taken therefore has no effect.
    """
    weights = problem.weights
    terms = _scale_terms(problem, problem.expected_profit, weights.mean, weights.std, x)
    return _scale_from(*sums(*terms))


def least_gap_scale(program: Program) -> Array:
    """The `gap_scale` at x = 0, for any number of resources."""
    profit = program.problem.expected_profit
    knapsacks: Any = 1
    for each in program.resources:
        size = xp.abs(each.weights.mean) + each.weights.std
        knapsacks = xp.maximum(size * safe_divide(1, xp.abs(each.capacity)), knapsacks)
    (inverses,) = sums(safe_divide(knapsacks, xp.abs(profit)))
    return _scale_from(xp.zeros_like(inverses), inverses)


def _scale_terms(problem: Problem, v: Array, mean: Array, std: Array, x: Array) -> list[Array]:
    """For each item: its absolute profit in x, and 1 over that of the fraction that would fit."""
    knapsacks = xp.maximum((mean + std) * safe_divide(1, problem.capacity), 1)
    return [xp.abs(v * x), safe_divide(knapsacks, xp.abs(v))]


def _scale_from(taken: Array, inverses: Array) -> Array:
    return xp.clip(xp.maximum(taken, 1 / inverses), np.finfo(taken.dtype).tiny, 1)


def shrunk(problem: Problem, x: Array, factor: Array) -> Array:
    """`x` scaled by `factor`, but for items that need no capacity."""
    return xp.where(_is_heavy(problem, problem.weights.mean, problem.weights.std), factor * x, x)


def _is_heavy(problem: Problem, mean: Array, std: Array) -> Array:
    """Marks the items that use capacity. At the safety factor 0, only the mean counts."""
    std_counts = problem.delta > 0 if problem.weights.has_safety_factor else True
    return (mean > 0) | ((std > 0) & std_counts)


def repair(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The factor for `shrunk` that makes `x` fit the capacity, and the value of the result."""
    profit = problem.expected_profit
    weightless = xp.sum(profit * shrunk(problem, x, xp.zeros((), x.dtype)))
    factor, value = problem.resource.scale_to_feasible(
        xp.sum(profit * x) - weightless, *problem.weights.load(x)
    )
    return factor, value + weightless


def exposure(problem: Any, x: Array, indefinite: Indefinite | None = None) -> Array:
    """Rᵀu for u = Rx/‖Rx‖: how each item adds to the load's standard deviation at `x`.

    `problem` may be a resource too.
    """
    sigma_y = _lifted(indefinite, x, problem.weights.covariance_times(x))
    return sigma_y * safe_divide(1, _length(problem, x, sigma_y, indefinite))


def _lifted(indefinite: Indefinite | None, y: Array, sigma_y: Array) -> Array:
    """(Σ + lift)·y from `sigma_y` = Σy, where the diagonal lift makes Σ semidefinite."""
    return sigma_y if indefinite is None else sigma_y + indefinite.lift * y


def _length(problem: Problem, y: Array, sigma_y: Array, indefinite: Indefinite | None) -> Array:
    """‖Ry‖ from the lifted Σy, plus a bound on the rounding where correlated terms cancel."""
    weights: Any = problem.weights
    if not (weights.independent or weights.dense):
        # With factors, `sigma_y` is formed from Ry as it was rounded, whose squares cannot cancel.
        return safe_sqrt(weights.load_variance(y))
    square = xp.sum(y * sigma_y)
    if weights.dense:
        lift = 0.0 if indefinite is None else indefinite.lift
        hidden = xp.sum((2 * epsilon(y) * problem.weights.std**2 + lift) * y**2)
        square = xp.maximum(square, 0) + lax.stop_gradient(hidden)
    return safe_sqrt(square)


def reduced_costs(program: Program, level: Array, exposed: Array, row_duals: Any = None) -> Array:
    """Each item's profit, less what its mean, its exposure and its rows cost."""
    multipliers = program.resource.multipliers(level)
    profit = program.net_profit(row_duals)
    return profit - multipliers.mean * program.weights.mean - multipliers.std * exposed


def dual_bound(program: Program, level: Array, exposed: Array, row_duals: Any = None) -> Array:
    """The bound on the unsmoothed problem at these multipliers; differentiable."""
    problem = program.problem
    reduced_cost = reduced_costs(program, level, exposed, row_duals)
    reduced_cost = reduced_cost + program.allowance_profit(row_duals)
    gain = xp.sum(xp.where(reduced_cost > 0, reduced_cost, 0))
    multipliers = problem.resource.multipliers(level)
    if program.indefinite is not None:
        gain = gain + lax.stop_gradient(multipliers.std * program.indefinite.added_std)
    return _bound_from(program, multipliers, row_duals, gain)


def _without_lift(
    gain: Array,
    gain_less: Callable[[Array], Array],
    b: Array,
    added: Array,
    exposed: Array,
    x: Array,
) -> Array:
    """The `gain` for Σ itself, from that for the lifted Σ.

    `gain_less` recomputes the gain with an extra cost on each item. The lift raises a standard
    deviation by at most q = `added`, and one of t or more by at most q²/t. So the cut exposed·x
    overestimates little where it is above t, an eighth of its value at `x`. For solutions below t,
    the constraint exposed·x ≤ t is dualised, which usually outweighs their q.
    """
    t = xp.maximum(xp.sum(exposed * x) / 8, added)
    fraction = safe_divide(added, t)
    cut_dual = b * xp.minimum(fraction, 1)
    above = gain + b * added * fraction
    below = gain_less(cut_dual * exposed) + cut_dual * t + b * added
    return xp.fmin(gain + b * added, xp.maximum(above, below))


def _bound_from(program: Program, multipliers: Multipliers, row_duals: Any, gain: Array) -> Array:
    """The items' `gain` at these multipliers, plus the Lagrangian's constant terms."""
    bound = padded(
        gain + multipliers.mean * program.problem.capacity, program.row_constant(row_duals)
    )
    return bound + program.allowance_constant(multipliers.mean, row_duals)


def padded(bound: Array, more: Any = 0.0) -> Array:
    """`bound` + `more`, plus a margin above the likely rounding error of their sums."""
    return bound + more + 8 * epsilon(bound) * (xp.abs(bound) + abs(more))


def best_level(problem: Problem, exposed: Array, halvings: int | None = None) -> Array:
    """The level with the least `dual_bound`, by bisection on the sign of its slope."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        load = problem.weights.mean + problem.resource.multipliers(middle).slope * exposed
        taken = reduced_costs(Program(problem), middle, exposed) > 0
        over = xp.sum(xp.where(taken, load, 0)) > problem.capacity
        return xp.where(over, middle, ends[0]), xp.where(over, ends[1], middle)

    top = xp.full((), problem.resource.level_range, exposed.dtype)
    low, high = lax.fori_loop(0, halvings or int(by_precision(top, 60, 30)), halve, (-top, top))
    return xp.where(low == -top, low, high)


def certify(program: Program, point: Point, dual: Array | None = None) -> Certified:
    """The value of a point and its bound, both less the smoothing term. Not differentiable.

    The bound takes u = R·`dual`, shortened to length 1 if need be; by default u = Rx/‖Rx‖.
    """
    point = point._replace(x=program.admitted(point.x))
    problem = program.problem
    weights = program.weights
    x = point.x
    profit = problem.expected_profit

    def column_for(y: Array) -> Array:
        """Σy; but for independent items y, from which each pass forms Σy without storing it."""
        return y if weights.independent else weights.covariance_times(y)

    def sigma_times(column: Array, std: Array, factor: Array | float = 1.0) -> Array:
        return (factor * std) * std * column if weights.independent else factor * column

    def length_of(y: Array, sigma_y: Array) -> Array:
        return _length(problem, y, sigma_y, program.indefinite)

    def primal_terms(v: Array, mean: Array, std: Array, x: Array, column: Array) -> list[Array]:
        heavy = _is_heavy(problem, mean, std)
        sigma_y = sigma_times(column, std)
        earned = [xp.where(heavy, v * x, 0), xp.where(heavy, 0, v * x)]
        surplus = problem.resource.surpluses(v, mean)
        return [*earned, mean * x, x * sigma_y, *_scale_terms(problem, v, mean, std, x), *surplus]

    column = column_for(x)
    gain, free_gain, mean, variance, taken, inverses, *surplus = totals(
        primal_terms, profit, weights.mean, weights.std, x, column
    )
    load_std = safe_sqrt(variance)
    shrink, value = problem.resource.scale_to_feasible(gain, mean, load_std)
    multipliers = problem.resource.multipliers(point.level)
    scale = _scale_from(shrink * taken, inverses)
    shrink, value, multipliers, scale, load_std, cost = together(
        (
            shrink,
            value + free_gain,
            multipliers,
            scale,
            load_std,
            safe_divide(multipliers.std, load_std),
        )
    )
    violation_gain = xp.zeros_like(value)
    if program.smoothing is not None:
        value = value - program.smoothing / 2 * xp.sum(shrunk(problem, x, shrink) ** 2)
    if program.rows is not None:
        holds, violation_gain = program.check_rows(shrunk(problem, x, shrink), point.row_duals)
        value = xp.where(holds, value, -xp.inf)
    if dual is None:
        column = _lifted(program.indefinite, x, column)
        length = load_std if weights.independent else length_of(x, column)
    else:
        column = _lifted(program.indefinite, dual, column_for(dual))
        length = xp.maximum(length_of(dual, sigma_times(column, weights.std)), 1)
    if length is not load_std:
        cost = safe_divide(multipliers.std, length)

    def dual_terms(v: Array, net: Array, mean: Array, std: Array, column: Array) -> list[Array]:
        need = mean + problem.delta * std if weights.independent else mean
        reach = program.reach(v, need, sum(surplus), value)
        reduced_cost = net - multipliers.mean * mean - sigma_times(column, std, cost)
        # A second bound takes every profitable item. With a capacity of 0, only items that need
        # none are feasible, and no finite multiplier would prove it.
        return [program.gains(each, reach) for each in (reduced_cost, v)]

    net = program.net_profit(point.row_duals) + program.allowance_profit(point.row_duals)

    def gains_less(charge: Any) -> tuple[Array, ...]:
        return totals(dual_terms, profit, net - charge, weights.mean, weights.std, column)

    gain, ceiling = gains_less(0)
    if program.indefinite is not None:
        added = program.indefinite.added_std
        exposed = safe_divide(column, length)
        gain = _without_lift(gain, lambda c: gains_less(c)[0], multipliers.std, added, exposed, x)
    bound = _bound_from(program, multipliers, point.row_duals, gain)
    bound = xp.maximum(xp.fmin(bound, padded(ceiling)), value)
    value, bound, violation_gain = together((value, bound, violation_gain))
    return Certified(point, shrink, value, bound, violation_gain, scale)
