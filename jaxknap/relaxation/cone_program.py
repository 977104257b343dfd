"""The paper's cone program on the host: stated in cvxpy, laid out by cvxpylayers, run by Clarabel.

The layer's own call runs JAX operations, which may deadlock inside a callback, and it raises for
a whole batch if one member fails. So its matrices are filled and solved here, in NumPy.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..weights import Gaussian


class Answer(NamedTuple):
    """The cone solver's point and multipliers; zeros unless `solved`."""

    solved: Any
    steps: Any
    x: Any
    settled: Any
    """`x`, with the items that a limit holds put on that limit."""
    price: Any
    shadow: Any
    exposed: Any
    """Rᵀu for the cone's dual vector u, with ‖u‖ ≤ 1."""


@functools.lru_cache(maxsize=32)
def layer_for(size: int, rank: int, rows: int) -> Any:
    """The compiled program for this many items, factors and extra constraints."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, reserve = cp.Variable(size), cp.Variable()
    profit, mean, spread, upper = (cp.Parameter(size) for _ in range(4))
    capacity = cp.Parameter()
    parameters, tail = [profit, mean, spread, upper, capacity], [cp.multiply(spread, x)]
    if rank:
        parameters.append(cp.Parameter((rank, size)))
        tail.append(parameters[-1] @ x)
    constraints = [x >= 0, x <= upper, mean @ x + reserve <= capacity, cp.SOC(reserve, cp.hstack(tail))]
    if rows:
        parameters += [cp.Parameter((rows, size)), cp.Parameter(rows)]
        constraints.append(parameters[-2] @ x <= parameters[-1])
    problem = cp.Problem(cp.Maximize(profit @ x), constraints)
    with jax.ensure_compile_time_eval():
        return CvxpyLayer(problem, parameters, [x], canon_backend="COO").ctx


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
    low, high, price, shadow, head, dual, joint = np.split(np.array(result.z), cuts)
    _, _, spare, slack, *_ = np.split(np.array(result.s), cuts)
    x = np.clip(np.array(result.x)[layer.var_recover[0].primal], 0, upper)
    settled = np.where((x < low) | (upper == 0), 0, np.where(1 - x < high, 1, x))
    length = max(head[0], np.sqrt(dual @ dual + joint @ joint), 1e-300)
    exposed = -(own * dual + factors @ joint) / length
    idle = price[0] * max(capacity, 1) < spare[0] / max(capacity, 1e-300) * max(profit @ x, 1)
    idle &= spare[0] > 1e-6 * capacity > 0
    shadow = np.where(shadow > slack, shadow / units, 0)
    return Answer(True, result.iterations, x, settled, 0.0 if idle else price[0], shadow, exposed)


def _run(layer: Any, values: list) -> Any:
    """Clarabel's result for these parameter values, or None if it has no usable point."""
    import clarabel
    from scipy import sparse

    ordered = sorted(zip(layer.user_order_to_col_order, values, strict=True), key=lambda pair: pair[0])
    stacked = np.concatenate([*(np.ravel(value, order="F") for _, value in ordered), [1.0]])
    if not np.isfinite(stacked).all():
        return None
    context = layer.solver_ctx
    entries = layer.reduced_A.reduced_mat @ stacked
    matrix = sparse.csc_matrix((entries, *context.A_structure), context.A_shape, copy=True)
    matrix.eliminate_zeros()
    cost = (layer.q @ stacked)[:-1]
    cones = [clarabel.NonnegativeConeT(context.dims.nonneg), *map(clarabel.SecondOrderConeT, context.dims.soc)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    empty = sparse.csc_matrix((len(cost), len(cost)))
    limits = matrix[:, -1].toarray().ravel()
    result = clarabel.DefaultSolver(empty, cost, -matrix[:, :-1], limits, cones, settings).solve()
    usable = "Infeasible" not in str(result.status) and np.isfinite([*result.x, *result.z]).all()
    return result if usable else None
