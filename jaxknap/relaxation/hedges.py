"""The optimality conditions where correlated items hedge each other perfectly.

The standard deviation is not differentiable at 0, but the optimum can stay there as the data
move. It is then held by the linear equations Σx = 0, or Fᵀx = 0 for factors F. So for derivatives:

1. Take the standard deviation of each such load out of the program.
2. Add those equations, with the duals that make the fractional items' reduced costs 0.

Where no load is hedged, the new rows are all 0 and the program is as it was.
"""

from typing import Any

from jax import Array

from ..core.arrays import by_precision, epsilon, safe_divide
from ..core.backend import lax, matmul, numpy_form, xp
from ..core.fusion import member_loop
from ..problems.rows import Rows
from .certificate import Point
from .linear_systems import definite_solver
from .optimality import residuals
from .program import Program


@numpy_form(lambda program, point: (program, point))
def on_hedges(program: Program, point: Point) -> tuple[Program, Point]:
    """The program and its optimum, with the new rows and their duals last."""
    resources = list(program.resources)
    levels = [point.level] if program.several is None else list(point.level)
    blocks = []
    for k, (resource, level) in enumerate(zip(resources, levels, strict=True)):
        if (weights := resource.weights).independent:
            continue
        is_hedged = _is_hedged(lax.stop_gradient(resource), level, point.x)
        blocks.append(
            xp.where(is_hedged, weights.covariance if weights.dense else weights.factors.T, 0)
        )
        stretch = xp.where(is_hedged, 0, xp.ones_like(point.x))
        resources[k] = resource.replace(weights=weights.adjusted(0 * stretch, stretch))
    if not blocks:
        return program, point
    program = program.with_resources(resources)
    matrix = xp.concatenate(blocks)
    duals = _duals(*lax.stop_gradient((program, point, matrix)))
    rows: Any = Rows(matrix, xp.zeros_like(duals), xp.zeros_like(duals))
    if program.rows is not None:
        own = program.rows._replace(matrix=program.rows.dense)
        rows = Rows(*(xp.concatenate([own[k], rows[k]]) for k in range(3)))
        duals = xp.concatenate([point.row_duals, duals])
    return program._replace(rows=rows), point._replace(row_duals=duals)


def _is_hedged(resource: Any, level: Array, x: Array) -> Array:
    """Whether the standard deviation has a price, and has cancelled to the solvers' accuracy."""
    weights = resource.weights
    has_cancelled = weights.load(x)[1] < by_precision(x, 1e-6, 2e-3) * xp.sum(weights.std * x)
    return has_cancelled & (resource.multipliers(level).std > by_precision(x, 1e-12, 1e-6))


def _duals(program: Program, point: Point, matrix: Array) -> Array:
    """By least squares, with a ridge for the rows that depend on others."""
    free = (point.x > 0) & (point.x < 1)

    def solve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Tied to the loop's state, or XLA would hoist the work out of the loop, and always do it.
        rows, _ = lax.optimization_barrier((matrix, state))
        rows = xp.where(free[None], rows, 0)
        unit = safe_divide(1, xp.sqrt(xp.sum(rows**2, axis=1)))
        rows = rows * unit[:, None]
        ridge = epsilon(rows) ** 0.75 * len(rows) * xp.eye(len(rows), dtype=rows.dtype)
        inverse = definite_solver(matmul(rows, rows.T) + ridge)
        costs = xp.where(free, residuals(program, point)[: len(free)], 0)
        duals = inverse(matmul(rows, costs)[None])[0]
        duals = duals + inverse(matmul(rows, costs - matmul(duals, rows))[None])[0]  # refinement
        return unit * duals, xp.array(False)

    # A loop that runs at most once: unlike `lax.cond`, it is skipped under `vmap` too.
    start = (xp.zeros_like(matrix[:, 0]), xp.any(matrix != 0))
    return member_loop(lambda state: state[1], solve, start)[0]
