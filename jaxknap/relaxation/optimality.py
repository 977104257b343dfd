"""The KKT conditions for normal weights, on a fixed active set.

A `Point` has one level, or for `Program.several` a vector of them. One linear system serves
implicit derivatives, and the polishing of interior-point results.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.arrays import by_precision, epsilon, safe_divide
from ..core.backend import lax, numpy_form, xp
from ..problems.resources import Multipliers
from ..problems.rows import Rows
from .certificate import Point, exposure
from .derivatives import Conditions, refined_solve
from .linear_systems import Solve, definite_solver, with_border, with_rows
from .program import Program


def _with_multipliers(program: Program, point: Point) -> list[tuple[Any, Array, Multipliers]]:
    """Each resource, with its level and its multipliers."""
    levels = [point.level] if program.several is None else list(point.level)
    pairs = zip(program.resources, levels, strict=True)
    return [(resource, level, resource.multipliers(level)) for resource, level in pairs]


def lagrangian(program: Program, point: Point) -> Array:
    x = point.x
    total = xp.sum(program.net_profit(point.row_duals) * x) + program.row_constant(point.row_duals)
    for resource, _, multipliers in _with_multipliers(program, point):
        mean, load_std = resource.weights.load(x)
        total = total + multipliers.mean * (resource.capacity - mean) - multipliers.std * load_std
    return total if program.smoothing is None else total - program.smoothing / 2 * xp.sum(x * x)


def residuals(program: Program, point: Point) -> Array:
    """The reduced costs, the rows' slacks, each capacity's slack, and 0 for each load's std."""
    x = point.x
    rows = program.rows
    reduced_cost = program.net_profit(point.row_duals)
    spare = []
    for resource, _, (a, b, slope, *_) in _with_multipliers(program, point):
        reduced_cost = reduced_cost - a * resource.weights.mean - b * exposure(resource, x)
        mean, load_std = resource.weights.load(x)
        spare.append(resource.capacity - mean - slope * load_std)
    if program.smoothing is not None:
        reduced_cost = reduced_cost - program.smoothing * x
    slack = [] if rows is None else [rows.binding(point.row_duals) - rows.times(x)]
    return xp.concatenate([reduced_cost, *slack, xp.stack(spare + list(map(xp.zeros_like, spare)))])


def tight_rows(rows: Rows, duals: Array, free: Array) -> tuple[Rows, Array]:
    """The active rows that hold fractional items, restricted to those items; and their mask."""
    is_active = (duals != 0) | (rows.lower == rows.upper)
    restricted = rows.masked(is_active.astype(duals.dtype), free.astype(duals.dtype))
    return restricted, lax.stop_gradient(restricted).row_sums(xp.abs) > 0


class _Linearised(NamedTuple):
    """One resource's part of the Newton system, whose unknowns are its multiplier a and its std."""

    beta: Array
    """The factor on its covariance in the Hessian."""
    moving: Array
    """Whether its level can move."""
    rate: Array
    """The derivative of a in the level."""
    cost: Array
    """What its mean charges each item."""
    border: tuple[Array, Array]
    corner: tuple[Array, Array]

    @classmethod
    def of(cls, resource: Any, level: Array, multipliers: Multipliers, x: Array) -> "_Linearised":
        weights = resource.weights
        _, load_std = weights.load(x)
        exposed = exposure(resource, x)
        beta = safe_divide(multipliers.std, load_std)
        moving = (xp.abs(level) < resource.level_range) & (
            multipliers.mean_rate > by_precision(x, 1e-100, 1e-15)
        )
        rate = xp.where(moving, multipliers.mean_rate, 1)
        border = (weights.mean + multipliers.slope * exposed, -beta * exposed)
        corner = (multipliers.slope_rate * load_std / rate, beta)
        return cls(beta, moving, rate, multipliers.mean * xp.abs(weights.mean), border, corner)


def newton_step(program: Program, point: Point, residual: Array) -> Point:
    """Solve for the changes of x, the rows' duals, each multiplier a and each load's std."""
    x = point.x
    size = len(point.x)
    free = (x > 0) & (x < 1)
    smoothing = program.smoothing_or_0
    parts = [_Linearised.of(*each, x) for each in _with_multipliers(program, point)]
    hessian = [
        (part.beta, each.weights) for part, each in zip(parts, program.resources, strict=True)
    ]
    width = 2 * len(parts)

    border = xp.stack([part.border[k] for k in range(2) for part in parts])
    corner = xp.stack([part.corner[k] for k in range(2) for part in parts])
    border = xp.where(free[None], border, 0)
    tight = xp.stack([*(part.moving for part in parts), *(part.beta > 0 for part in parts)])
    tight = tight & ((corner != 0) | xp.any(border != 0, axis=1))
    border = xp.where(tight[:, None], border, 0)
    corner = xp.where(tight, corner, 1)
    rows = None
    binding = xp.zeros(0, bool)
    if program.rows is not None:
        rows, binding = tight_rows(program.rows, point.row_duals, free)

    def apply(unknowns: Array) -> Array:
        step = unknowns[:size]
        dual_step = unknowns[size:-width]
        rest = unknowns[-width:]
        top = smoothing * step + xp.sum(rest[:, None] * border, axis=0)
        for beta, weights in hessian:
            top = top + beta * weights.covariance_times(xp.where(free, step, 0))
        middle = dual_step
        if rows is not None:
            top = top + rows.cost(dual_step)
            middle = xp.where(binding, rows.times(step), -middle)
        bottom = xp.sum(border * step[None], axis=1) + corner * rest
        return xp.concatenate([xp.where(free, top, step), middle, bottom])

    # A fractional item that is deterministic has no curvature. The ridge makes the system
    # invertible, and two rounds of refinement take the ridge's effect out again.
    scale = xp.abs(program.problem.expected_profit) + sum(part.cost for part in parts)
    scale = scale if program.profit_sizes is None else scale + program.profit_sizes
    is_alone = rows is None and len(parts) == 1
    ridge = epsilon(x) ** (0.75 if is_alone else 0.55) * xp.where(scale > 0, scale, 1)
    frozen: Any = lax.stop_gradient
    inner = _shifted_solver(*frozen((hessian, xp.where(free, smoothing + ridge, 1), free)))
    if rows is not None:
        inner = with_rows(
            inner, frozen(rows), xp.where(binding, epsilon(x) ** 0.55, 1).astype(x.dtype)
        )
    padded = frozen(xp.pad(border, ((0, 0), (0, len(binding)))))
    rough = frozen(corner)
    if len(parts) > 1:
        # Their gradients may be dependent, as rows may. A shift just above the Schur complement's
        # rounding, with the sign of its diagonal, keeps that invertible. Refinement removes it.
        is_gradient = xp.arange(width) < len(parts)
        own = xp.sum(padded * inner(padded), axis=1)
        rough = rough - xp.where(is_gradient, epsilon(x) ** 0.55 + 64 * epsilon(x) * own, 0)
    blocks = with_border(inner, padded, rough)

    right = xp.where(xp.concatenate([free, binding, tight]), residual, 0)
    found = refined_solve(apply, lambda r: xp.concatenate(blocks(r[:-width], r[-width:])), right, 3)
    levels = found[-width : -len(parts)] / xp.stack([part.rate for part in parts])
    row_duals = None if rows is None else found[size:-width]
    return Point(found[:size], levels.reshape(xp.shape(point.level)), row_duals)


def _shifted_solver(hessian: list[tuple[Array, Any]], shift: Array, free: Array) -> Solve:
    """For diag(shift) plus the sum of each β·Σ, on the `free` items."""
    if len(hessian) == 1:
        beta, weights = hessian[0]
        return weights.shifted_solver(shift, xp.where(free, xp.sqrt(beta), 0))
    if all(weights.independent for _, weights in hessian):
        inverse = 1 / (shift + free * sum(beta * weights.std**2 for beta, weights in hessian))
        return lambda right: right * inverse[None]
    items = xp.diag(free.astype(shift.dtype))
    matrix = sum(beta * _of_rows(weights.covariance_times, items) for beta, weights in hessian)
    return definite_solver(matrix * free[None] + xp.diag(shift))


@numpy_form(lambda function, rows: lax.map(function, rows))
def _of_rows(function: Any, rows: Array) -> Array:
    return jax.vmap(function)(rows)


NORMAL = Conditions(lagrangian, residuals, newton_step)


def polish(program: Program, point: Point) -> Point:
    """Newton steps on the active set, which refine a nearly optimal point to rounding error."""
    top = np.array([each.level_range for each in program.resources], point.x.dtype)
    top = top.reshape(xp.shape(point.level))
    rows = program.rows

    def advance(_: int, point: Point) -> Point:
        step = newton_step(program, point, residuals(program, point))
        duals = None
        if rows is not None:  # a dual keeps its sign, unless its row is an equation
            duals = point.row_duals + step.row_duals
            keep = (duals * point.row_duals > 0) | (rows.lower == rows.upper)
            duals = xp.where(keep, duals, 0)
        level = xp.clip(point.level + step.level, -top, top)
        return Point(xp.clip(point.x + step.x, 0, 1), level, duals)

    return lax.fori_loop(0, 2, advance, point)
