"""The same problems for other solvers, each set up with care."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import sparse


def cvxpylayers_value_and_gradient(size: int, dense: bool = False) -> Callable[[Any], Any]:
    """For a batch of chance problems: one DPP layer, data rescaled to order 1, and Clarabel."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, profit, mean = cp.Variable(size), cp.Parameter(size), cp.Parameter(size)
    spread = cp.Parameter((size, size) if dense else size)
    tail = spread @ x if dense else cp.multiply(spread, x)
    capacity = cp.Parameter()
    program = cp.Problem(
        cp.Maximize(profit @ x), [mean @ x + cp.norm(tail) <= capacity, x >= 0, x <= 1]
    )
    layer = CvxpyLayer(program, [profit, mean, spread, capacity], [x])

    def total(problem: Any) -> Any:
        weights, gain = problem.weights, problem.expected_profit
        unit = jax.lax.stop_gradient(weights.mean.max(axis=1))
        factor = ndtri(problem.probability) / unit
        if dense:
            root = factor[:, None, None] * jnp.linalg.cholesky(weights.covariance).mT
        else:
            root = factor[:, None] * weights.std
        scaled = gain / jax.lax.stop_gradient(gain.max(axis=1, keepdims=True))
        numbers = (scaled, weights.mean / unit[:, None], root, problem.capacity / unit)
        (shares,) = layer(*numbers, solver_args={"solve_method": "Clarabel"})
        return jnp.sum(gain * shares)

    return jax.value_and_grad(total)


def clarabel_value(problem: Any) -> Callable[[], float]:
    """The total over a batch of chance problems. The matrices are built beforehand, untimed."""
    import clarabel

    host, size = problem.on_host(), problem.size
    eye, none = sparse.identity(size), sparse.csc_matrix((size, size))
    cones = [clarabel.NonnegativeConeT(2 * size), clarabel.SecondOrderConeT(size + 1)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    members = []
    columns = (
        host.expected_profit,
        host.weights.mean,
        host.weights.std,
        host.capacity,
        host.probability,
    )
    for gain, mean, std, capacity, probability in zip(*columns, strict=True):
        unit, spread = mean.max(), NormalDist().inv_cdf(probability) * std
        matrix = sparse.vstack(
            [-eye, eye, mean[None] / unit, sparse.diags(-spread / unit)], format="csc"
        )
        limits = np.concatenate([np.zeros(size), np.ones(size), [capacity / unit], np.zeros(size)])
        members.append((gain.max(), -gain / gain.max(), matrix, limits))

    def total() -> float:
        return sum(
            -unit * clarabel.DefaultSolver(none, *data, cones, settings).solve().obj_val
            for unit, *data in members
        )

    return total


def scip(problem: Any, gap: float, seconds: float, cone: bool) -> tuple[float, float, bool]:
    """SCIP's solving time (model building left out), its value, and whether it closed the gap.

    The deviation S is tied to the selection either by the cone Σσᵢ²xᵢ² ≤ S², or by Σσᵢ²xᵢ ≤ S²,
    the same for binary x. The penalty is the largest of 256 tangent planes in the mean load
    and S. They lie just below it, so SCIP's problem is slightly the easier.
    """
    import pyscipopt

    host, model = problem.on_host(), pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": gap})
    x = [model.addVar(vtype="B") for _ in range(problem.size)]

    def total(values: np.ndarray) -> Any:
        return pyscipopt.quicksum(
            float(value) * item for value, item in zip(values, x, strict=True)
        )

    capacity, (_, delta, penalty) = float(host.capacity), host.host_terms()
    mean, deviation, cost = model.addVar(), model.addVar(), model.addVar()
    model.addCons(mean == total(host.weights.mean))
    terms = zip((host.weights.std**2).tolist(), x, strict=True)
    variance = pyscipopt.quicksum(v * item * item if cone else v * item for v, item in terms)
    model.addCons(variance <= deviation * deviation)
    if problem.constrained:
        model.addCons(mean + delta * deviation <= capacity)
    else:
        for z in np.linspace(-4, 4, 256):
            a, b = penalty * math.erfc(z / math.sqrt(2)) / 2, penalty * NormalDist().pdf(z)
            model.addCons(cost >= a * (mean - capacity) + b * deviation)
        model.addCons(cost >= penalty * (mean - capacity))
    model.setObjective(total(host.expected_profit) - cost, "maximize")
    model.optimize()
    value = model.getObjVal() if model.getNSols() else math.nan
    return model.getSolvingTime(), value, model.getStatus() in ("optimal", "gaplimit")
