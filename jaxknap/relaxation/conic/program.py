"""The paper's cone program on the host: stated in cvxpy, laid out by cvxpylayers, run by Clarabel.

The layer's own call runs JAX operations, which may deadlock inside a callback, and it raises for
a whole batch if one member fails. So its matrices are filled and solved here, in NumPy.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ...weights import Gaussian

_MOST_PAIRS = 2e7


class Answer(NamedTuple):
    """The cone solver's point and multipliers; zeros unless `solved`."""

    solved: Any
    steps: Any
    x: Any
    settled: Any
    """`x`, with the items that a limit holds put on that limit."""
    price: Any
    row_prices: Any
    exposed: Any
    """Rᵀu for the cone's dual vector u, with ‖u‖ ≤ 1."""


def _state(profit: Any, mean: Any, scaled_std: Any, upper: Any, capacity: Any, *rest: Any) -> Any:
    """The program, from parameters or constants. `rest` is any δFᵀ, then any A and b."""
    import cvxpy as cp

    x, reserve = cp.Variable(profit.shape), cp.Variable()
    tail = [cp.multiply(scaled_std, x)] + [factors @ x for factors in rest[: len(rest) % 2]]
    constraints = [
        x >= 0,
        x <= upper,
        mean @ x + reserve <= capacity,
        cp.SOC(reserve, cp.hstack(tail)),
    ]
    if len(rest) >= 2:
        constraints.append(rest[-2] @ x <= rest[-1])
    return cp.Problem(cp.Maximize(profit @ x), constraints)


@functools.lru_cache(maxsize=32)
def layer_for(size: int, rank: int, rows: int) -> Any:
    """The compiled program for this many items, factors and extra constraints.

    None where compiling would take too much memory: cvxpy needs some for every pair of a variable
    and a parameter. Such programs are stated afresh, from constants, at each call.
    """
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    if size * size * (4 + rank + rows) > _MOST_PAIRS:
        return None
    shapes = (
        [(size,)] * 4 + [()] + [(rank, size)] * bool(rank) + [(rows, size), (rows,)] * bool(rows)
    )
    parameters = [cp.Parameter(shape) for shape in shapes]
    problem = _state(*parameters)
    with jax.ensure_compile_time_eval():
        return CvxpyLayer(problem, parameters, problem.variables()[:1], canon_backend="COO").ctx


def solve_cone(
    layer: Any, weights: Gaussian, profit: Any, capacity: Any, delta: Any, upper: Any, extra: tuple
) -> Answer:
    """Solve one problem, given in units near 1. `extra` is (A, b), or empty."""
    weights, size = weights.on_host(), weights.size
    diagonal, some = weights.split()
    own, factors = np.sqrt(diagonal), np.zeros((size, weights.rank))
    factors[:, : some.shape[1]] = some
    values = [profit, weights.mean, delta * own, upper, capacity]
    values += [delta * factors.T] if weights.rank else []
    units = np.ones(0)
    if extra:
        units = np.maximum(np.abs(extra[0]).max(axis=1), 1e-12 * np.abs(extra[1])).astype(float)
        units[units == 0] = 1
        values += [extra[0] / units[:, None], extra[1] / units]

    result = _run(layer, values)
    if result is None:
        zeros = np.zeros(size)
        return Answer(False, 0, zeros, zeros, 0.0, 0 * units, zeros)
    # Rows come in the order of the constraints, the linear ones before the cone.
    cuts = np.cumsum([size, size, 1, len(units), 1, size])
    low, high, price, row_prices, head, dual, joint = np.split(np.array(result.z), cuts)
    _, _, spare, slack, *_ = np.split(np.array(result.s), cuts)
    x = np.clip(np.array(result.x)[:size], 0, upper)
    settled = np.where((x < low) | (upper == 0), 0, np.where(1 - x < high, 1, x))
    length = max(head[0], np.sqrt(dual @ dual + joint @ joint), 1e-300)
    exposed = -(own * dual + factors @ joint) / length
    idle = price[0] * max(capacity, 1) < spare[0] / max(capacity, 1e-300) * max(profit @ x, 1)
    idle &= spare[0] > 1e-6 * capacity > 0
    row_prices = np.where(row_prices > slack, row_prices / units, 0)
    return Answer(
        True, result.iterations, x, settled, 0.0 if idle else price[0], row_prices, exposed
    )


def _standard_form(layer: Any, values: list) -> tuple:
    """c, A, b and the cones' sizes for: minimise c·y with b − Ay in the cones. y starts with x."""
    from scipy import sparse

    if layer is None:
        data = _state(*values).get_problem_data("CLARABEL")[0]
        return data["c"], data["A"], data["b"], data["dims"]
    ordered = sorted(
        zip(layer.user_order_to_col_order, values, strict=True), key=lambda pair: pair[0]
    )
    stacked = np.concatenate([*(np.ravel(value, order="F") for _, value in ordered), [1.0]])
    context, entries = layer.solver_ctx, layer.reduced_A.reduced_mat @ stacked
    matrix = sparse.csc_matrix((entries, *context.A_structure), context.A_shape, copy=True)
    matrix.eliminate_zeros()
    return (layer.q @ stacked)[:-1], -matrix[:, :-1], matrix[:, -1].toarray().ravel(), context.dims


def _run(layer: Any, values: list) -> Any:
    """Clarabel's result for these parameter values, or None if it has no usable point."""
    import clarabel
    from scipy import sparse

    if not all(np.isfinite(value).all() for value in values):
        return None
    cost, matrix, limits, sizes = _standard_form(layer, values)
    cones = [clarabel.NonnegativeConeT(sizes.nonneg), *map(clarabel.SecondOrderConeT, sizes.soc)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    empty = sparse.csc_matrix((len(cost), len(cost)))
    result = clarabel.DefaultSolver(empty, cost, matrix, limits, cones, settings).solve()
    usable = "Infeasible" not in str(result.status) and np.isfinite([*result.x, *result.z]).all()
    return result if usable else None
