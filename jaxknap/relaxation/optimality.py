"""The optimality conditions on a fixed set of fractional items, and their linearisation.

One linear system serves implicit derivatives, and the polishing of interior-point results.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import by_precision, epsilon, safe_divide
from ..problems import Problem
from ..weights import Gaussian
from .certificate import exposure, reduced_costs


class Program(NamedTuple):
    """A canonical problem with normal weights, and what a solver adds to it."""

    problem: Problem
    smoothing: Array | None = None
    rows: Any = None
    """With `limits`, the extra constraints rows @ x ≤ limits."""
    limits: Any = None

    @property
    def weights(self) -> Gaussian:
        assert isinstance(self.problem.weights, Gaussian)
        return self.problem.weights


class Point(NamedTuple):
    """A selection with its multipliers: the level, and one for each extra constraint."""

    x: Array
    level: Array
    row_prices: Any = None


def lagrangian(program: Program, point: Point) -> Array:
    """Its derivative in the program, at a fixed optimal point, is the optimal value's."""
    problem, x = program.problem, point.x
    prices = problem.prices(point.level)
    mean, deviation = problem.weights.load(x)
    total = jnp.sum(problem.expected_profit * x)
    total += prices.mean * (problem.capacity - mean) - prices.deviation * deviation
    if program.smoothing is not None:
        total -= program.smoothing / 2 * jnp.sum(x * x)
    if program.rows is not None:
        total += jnp.sum(point.row_prices * (program.limits - program.rows @ x))
    return total


def residuals(program: Program, point: Point) -> tuple[Array, Array]:
    """Each item's reduced cost, and the slack of the capacity and of each extra constraint."""
    problem, x = program.problem, point.x
    reduced_cost = reduced_costs(problem, point.level, exposure(problem, x))
    mean, deviation = problem.weights.load(x)
    slack = (problem.capacity - mean - problem.prices(point.level).slope * deviation)[None]
    if program.smoothing is not None:
        reduced_cost -= program.smoothing * x
    if program.rows is not None:
        reduced_cost -= point.row_prices @ program.rows
        slack = jnp.concatenate([slack, program.limits - program.rows @ x])
    return reduced_cost, slack


def newton_step(program: Program, point: Point, reduced_cost: Array, slack: Array) -> Point:
    """The change of `point` that cancels these residuals on fractional items and tight rows."""
    problem, weights, x = program.problem, program.weights, point.x
    free = (x > 0) & (x < 1)
    prices = problem.prices(point.level)
    _, deviation = weights.load(x)
    exposed = exposure(problem, x)
    beta = safe_divide(prices.deviation, deviation)
    smoothing = 0.0 if program.smoothing is None else program.smoothing

    # The unknowns beside x: the changes of the deviation, of the price a, and of the rows' prices.
    moving = (jnp.abs(point.level) < problem.level_range) & (
        prices.mean_rate > by_precision(x, 1e-100, 1e-15)
    )
    rate = jnp.where(moving, prices.mean_rate, 1)
    border = jnp.stack([-beta * exposed, weights.mean + prices.slope * exposed])
    corner = jnp.stack([beta, prices.slope_rate * deviation / rate])
    tight = jnp.stack([beta > 0, moving])
    if program.rows is not None and point.row_prices is not None:
        border = jnp.concatenate([border, program.rows])
        corner = jnp.concatenate([corner, jnp.zeros_like(point.row_prices)])
        tight = jnp.concatenate([tight, point.row_prices > 0])
    border = jnp.where(free, border, 0)
    tight &= (corner != 0) | jnp.any(border != 0, axis=1)
    border, corner = jnp.where(tight[:, None], border, 0), jnp.where(tight, corner, 1)

    # The unknowns are one vector: JAX cannot transpose a solve whose right side has a part that
    # does not depend on the variable, as when only the profits or only the capacity vary.
    def apply(unknowns: Array) -> Array:
        step, rest = unknowns[: len(x)], unknowns[len(x) :]
        curved = beta * weights.covariance_times(jnp.where(free, step, 0)) + smoothing * step
        top = jnp.where(free, curved + jnp.sum(rest[:, None] * border, axis=0), step)
        return jnp.concatenate([top, jnp.sum(border * step[None], axis=1) + corner * rest])

    # A fractional item that is certain has no curvature. The ridge makes it invertible, and two
    # rounds of refinement take the ridge's effect out again.
    size = jnp.abs(problem.expected_profit) + prices.mean * weights.mean
    ridge = epsilon(x) ** 0.75 * jnp.where(size > 0, size, 1)
    shift, mask = jnp.where(free, smoothing + ridge, 1), jnp.where(free, jnp.sqrt(beta), 0)
    frozen = lax.stop_gradient((weights, shift, mask, border, corner))
    rough = bordered_solver(frozen[0].shifted_solver(*frozen[1:3]), *frozen[3:])

    def solve(apply: Callable, right: Array) -> Array:
        def refine(_: int, unknowns: Array) -> Array:
            error = right - apply(unknowns)
            return unknowns + jnp.concatenate(rough(error[: len(x)], error[len(x) :]))

        return lax.fori_loop(0, 3, refine, jnp.zeros_like(right))

    slack = jnp.where(tight, jnp.concatenate([jnp.zeros_like(slack[:1]), slack]), 0)
    right = jnp.concatenate([jnp.where(free, reduced_cost, 0), slack])
    unknowns = lax.custom_linear_solve(apply, right, solve, symmetric=True)
    step, rest = unknowns[: len(x)], unknowns[len(x) :]
    return Point(step, rest[1] / rate, None if program.rows is None else rest[2:])


def polish(program: Program, point: Point) -> Point:
    """Newton steps on the fractional items, which take a nearly optimal point to rounding."""
    top = program.problem.level_range

    def advance(_: int, point: Point) -> Point:
        step = newton_step(program, point, *residuals(program, point))
        row_prices = (
            None if point.row_prices is None else jnp.maximum(point.row_prices + step.row_prices, 0)
        )
        level = jnp.clip(point.level + step.level, -top, top)
        return Point(jnp.clip(point.x + step.x, 0, 1), level, row_prices)

    return lax.fori_loop(0, 2, advance, point)


def bordered_solver(
    inner: Callable[[Array], Array], border: Array, corner: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Solves [[K, Bᵀ], [B, diag(corner)]], given a solver for K and the few rows B."""
    solved = inner(border)
    schur = jnp.diag(corner) - jnp.sum(border[:, None] * solved, axis=-1)
    if len(corner) == 2:
        (a, b), (c, d) = schur
        inverse = safe_divide(jnp.array([[d, -b], [-c, a]]), a * d - b * c)
    else:
        # Constraints may repeat each other, which a pseudo-inverse takes in its stride.
        scale = safe_divide(1, jnp.sqrt(jnp.max(jnp.abs(schur), axis=1)))
        inverse = jnp.linalg.pinv(scale[:, None] * schur * scale, epsilon(corner), hermitian=True)
        inverse = scale[:, None] * inverse * scale

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        rest = jnp.sum(inverse * (bottom - jnp.sum(solved * top, axis=1)), axis=1)
        return inner(top[None])[0] - jnp.sum(rest[:, None] * solved, axis=0), rest

    return solve
