"""Recourse on weights that are not normal: its expected overload, certificate and conditions.

For any random 0 ≤ ξ ≤ 1, the overload ϑ obeys E[ϑ⁺] ≥ E[ξ·ϑ], which is linear in x. With the
penalty d and any prices y of the constraints' rows A, this gives

    optimum ≤ d·c·E[ξ] + y·limits + Σᵢ max(0, vᵢ − d·E[ξ·χᵢ] − (Aᵀy)ᵢ).

On observations, ξ is a share for each, and the problem is a linear program. On skewed weights, ξ
marks the draws in which x overloads, and E[ξ·χ] is the gradient of the expected overload.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from ...core.arrays import by_precision, epsilon
from ...core.backend import lax, matmul, xp
from ...weights import laplace
from ..certificate import padded
from ..derivatives import Conditions, refined_solve
from ..linear_systems import definite_solver
from ..optimality import tight_rows
from ..program import Program


class RecoursePoint(NamedTuple):
    x: Array
    shares: Array
    """ξ for each observation: 1 where it overloads, and 0 where it has room. Empty if skewed."""
    row_prices: Any


class Cut(NamedTuple):
    """E[ξ] and E[ξ·χ]; and for skewed weights, the expected overload's Hessian."""

    probability: Array
    weight: Array
    hessian: Any = None


def observations(program: Program) -> tuple[Array, Array]:
    """The rows of weights, of which skewed weights have none; and the penalty on each."""
    if not program.weights.finite:
        return xp.zeros((0, program.problem.size), program.problem.dtype), program.problem.top_price
    return program.weights.samples, program.problem.top_price / len(program.weights.samples)


def least_noise(like: Array) -> float:
    return by_precision(like, 1e-11, 1e-5)


def cut_at(program: Program, point: RecoursePoint, noise: Any = None) -> Cut:
    """ξ's cut. For skewed weights, ξ sees the load through normal noise, which rounds off kinks."""
    weights, capacity, x = program.weights, program.problem.capacity, point.x
    if weights.finite:
        return Cut(xp.mean(point.shares), matmul(point.shares, weights.samples) / len(point.shares))
    noise = xp.asarray(least_noise(x) if noise is None else noise, x.dtype)
    contour = weights.contour(x, capacity, noise)
    s, ones = contour.points, xp.ones_like(x)

    # Each item's transform depends on its own share alone, so one tangent moves them all.
    def with_slopes(x: Array) -> tuple[Any, Any]:
        return jax.jvp(lambda x: weights.log_transforms(x, s), (x,), (ones,))

    ((origins, logs), (origin_slopes, slopes)), (_, (_, bends)) = jax.jvp(
        with_slopes, (x,), (ones,)
    )
    slopes = slopes - origin_slopes.astype(s.dtype)[:, None] * s[None]
    total = xp.sum(logs, axis=0) + (s * noise.astype(s.dtype)) ** 2 / 2
    terms = laplace.terms_of(contour, capacity - xp.sum(origins), total)[0] / s
    weighted = slopes * (terms / s)[None]
    hessian = matmul(weighted, slopes.T).real + xp.diag(matmul(bends, terms / s).real)
    return Cut(1 - xp.sum(terms).real, weights.mean + xp.sum(weighted, axis=1).real, hessian)


def reduced_costs(program: Program, point: RecoursePoint, cut: Cut) -> Array:
    return program.net_profit(point.row_prices) - program.problem.top_price * cut.weight


def dual_bound(program: Program, point: RecoursePoint, cut: Cut) -> Array:
    """The bound of this module's heading, less any smoothing term."""
    problem = program.problem
    gains = xp.sum(program.gains(reduced_costs(program, point, cut)))
    income = problem.top_price * problem.capacity * cut.probability
    return padded(income + gains, program.row_income(point.row_prices))


def lagrangian(program: Program, point: RecoursePoint) -> Array:
    problem, x = program.problem, point.x
    if program.weights.finite:
        overload = xp.mean(point.shares * (matmul(program.weights.samples, x) - problem.capacity))
    else:
        overload = program.weights.overload_with_errors(x, problem.capacity).expected
    total = xp.sum(program.net_profit(point.row_prices) * x) + program.row_income(point.row_prices)
    smoothing = 0.0 if program.smoothing is None else program.smoothing
    return total - problem.top_price * overload - smoothing / 2 * xp.sum(x * x)


def residuals(program: Program, point: RecoursePoint) -> Array:
    """Each item's reduced cost, the room in each observation, and the slack of each row."""
    x, rows = point.x, program.rows
    smoothing = 0.0 if program.smoothing is None else program.smoothing
    reduced_cost = reduced_costs(program, point, cut_at(program, point)) - smoothing * x
    room = program.problem.capacity - matmul(observations(program)[0], x)
    slack = [] if rows is None else [rows.binding(point.row_prices) - rows.times(x)]
    return xp.concatenate([reduced_cost, room, *slack])


def saddle_solver(
    diagonal: Array, hessian: Array | None, matrix: Array, give: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Solves [[diag(diagonal) + hessian, Mᵀ], [M, −diag(give)]] on the side that is smaller."""
    if hessian is None and len(give) < len(diagonal):
        scaled = matrix / diagonal[None]
        by_rows = definite_solver(xp.diag(give) + matmul(scaled, matrix.T))

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            prices = by_rows((matmul(scaled, top) - bottom)[None])[0]
            return top / diagonal - matmul(prices, scaled), prices

        return solve
    scaled = matrix / give[:, None]
    normal = xp.diag(diagonal) + matmul(matrix.T, scaled)
    by_items = definite_solver(normal if hessian is None else normal + hessian)

    def solve_by_items(top: Array, bottom: Array) -> tuple[Array, Array]:
        step = by_items((top + matmul(bottom, scaled))[None])[0]
        return step, (matmul(matrix, step) - bottom) / give

    return solve_by_items


def newton_step(program: Program, point: RecoursePoint, residual: Array) -> RecoursePoint:
    """Observations whose share is fractional lie at the capacity, and bind x as tight rows do."""
    x, size = point.x, len(point.x)
    free, (samples, penalty) = (x > 0) & (x < 1), observations(program)
    tight = (point.shares > 0) & (point.shares < 1) & (penalty > 0)
    matrix = xp.where(tight[:, None] & free[None], samples, 0)
    tight = xp.any(matrix != 0, axis=1)
    if program.rows is not None:
        rows, binding = tight_rows(program.rows, point.row_prices, free)
        matrix, tight = xp.concatenate([matrix, rows.matrix]), xp.concatenate([tight, binding])
    hessian = None
    if not program.weights.finite:
        hessian = xp.where(free[None] & free[:, None], penalty * cut_at(program, point).hessian, 0)
    diagonal = xp.where(
        free, xp.zeros_like(x) if program.smoothing is None else program.smoothing, 1
    )

    def apply(unknowns: Array) -> Array:
        step, prices = unknowns[:size], unknowns[size:]
        top = diagonal * step + matmul(prices, matrix)
        top = top if hessian is None else top + matmul(hessian, step)
        return xp.concatenate([top, xp.where(tight, matmul(matrix, step), -prices)])

    # Ridges on both sides make the system definite, and refinement takes their effect out again.
    ridge = epsilon(x) ** 0.42
    give = xp.where(tight, ridge, 1).astype(x.dtype)
    blocks = saddle_solver(*lax.stop_gradient((diagonal + ridge, hessian, matrix, give)))
    right = xp.where(xp.concatenate([free, tight]), residual, 0)
    found = refined_solve(apply, lambda r: xp.concatenate(blocks(r[:size], r[size:])), right, 8)
    shares = found[size : size + len(samples)] / xp.where(penalty > 0, penalty, 1)
    prices = None if program.rows is None else found[size + len(samples) :]
    return RecoursePoint(found[:size], shares, prices)


RECOURSE = Conditions(lagrangian, residuals, newton_step)
