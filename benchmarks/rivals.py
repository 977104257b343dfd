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

from jaxknap.core.backend import in_numpy
from jaxknap.problems.rows import Rows


def cvxpylayers_value_and_gradient(
    size: int, dense: bool = False, rows: int = 0
) -> Callable[[Any], Any]:
    """For a batch of chance problems: one DPP layer, data rescaled to order 1, and Clarabel.

    With `rows`, each problem has one `Limit` with that many rows and an upper limit.
    """
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, profit, mean = cp.Variable(size), cp.Parameter(size), cp.Parameter(size)
    spread = cp.Parameter((size, size) if dense else size)
    tail = spread @ x if dense else cp.multiply(spread, x)
    capacity = cp.Parameter()
    constraints = [mean @ x + cp.norm(tail) <= capacity, x >= 0, x <= 1]
    extra = [cp.Parameter((rows, size)), cp.Parameter(rows)] if rows else []
    constraints += [extra[0] @ x <= extra[1]] if rows else []
    program = cp.Problem(cp.Maximize(profit @ x), constraints)
    layer = CvxpyLayer(program, [profit, mean, spread, capacity, *extra], [x])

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
        for limit in problem.constraints:
            row_unit = jax.lax.stop_gradient(limit.amounts.max(axis=2))
            numbers += (limit.amounts / row_unit[..., None], limit.at_most / row_unit)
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


def _scip_knapsack(model: Any, problem: Any, cone: bool) -> tuple[list[Any], Any]:
    """Add one knapsack to a model. Returns its variables for the items, and its value.

    The deviation S is tied to the selection either by the cone Σσᵢ²xᵢ² ≤ S², or by Σσᵢ²xᵢ ≤ S²,
    the same for binary x. The penalty is the largest of 256 tangent planes in the mean load
    and S. They lie just below it, so SCIP's problem is slightly the easier.
    """
    import pyscipopt

    host = problem.on_host()
    x = [model.addVar(vtype="B") for _ in range(problem.size)]

    def total(values: np.ndarray) -> Any:
        return pyscipopt.quicksum(
            float(value) * item for value, item in zip(values, x, strict=True)
        )

    if host.row_count:
        rows = Rows.of(host.linear_constraints, host.size, float, sparse=True)
        matrix = rows.matrix.to_scipy()
        for index, (lower, upper) in enumerate(np.stack([rows.lower, rows.upper], 1).tolist()):
            span = slice(*matrix.indptr[index : index + 2])
            pairs = zip(matrix.data[span].tolist(), matrix.indices[span], strict=True)
            use = pyscipopt.quicksum(amount * x[item] for amount, item in pairs)
            sides = (side if math.isfinite(side) else None for side in (lower, upper))
            model.addCons(pyscipopt.ExprCons(use, *sides))
    value = total(host.expected_profit)
    for resource in host.resources:
        with in_numpy():
            asked = resource.requirement()
        weights, limit = resource.weights, float(resource.limit)
        mean, deviation = model.addVar(), model.addVar()
        model.addCons(mean == total(weights.mean))
        terms = [(v, item) for v, item in zip((weights.std**2).tolist(), x, strict=True) if v]
        variance = pyscipopt.quicksum(v * item * item if cone else v * item for v, item in terms)
        model.addCons(variance <= deviation * deviation)
        excess = asked.sign * (mean - limit)
        if resource.penalty is None:
            model.addCons(excess + float(asked.terms.safety_factor) * deviation <= 0)
            continue
        cost, penalty = model.addVar(), float(resource.penalty)
        for z in np.linspace(-4, 4, 256):
            a, b = penalty * math.erfc(z / math.sqrt(2)) / 2, penalty * NormalDist().pdf(z)
            model.addCons(cost >= a * excess + b * deviation)
        model.addCons(cost >= penalty * excess)
        value -= cost
    return x, value


def _scip_risk(model: Any, profit: Any, x: list[Any], cone: bool) -> Any:
    """What a normal quantile or the CVaR of scenarios takes from the mean profit.

    The variance is the quadratic form itself, or with `cone` the norm of its Cholesky factor.
    """
    from pyscipopt import quicksum

    def total(values: np.ndarray) -> Any:
        return quicksum(float(a) * item for a, item in zip(values, x, strict=True) if a)

    weights = profit.weights
    if weights.scenarios is not None:  # the model of Rockafellar and Uryasev
        level = model.addVar(lb=None)
        beyond = [model.addVar() for _ in weights.scenarios]
        for row, excess in zip(weights.scenarios, beyond, strict=True):
            model.addCons(excess >= level - total(row))
        tail = (1 - float(profit.cvar)) * len(beyond)
        return total(weights.mean) - level + quicksum(beyond) / tail
    std = model.addVar()
    if cone:
        parts = [model.addVar(lb=None) for _ in x]
        for part, column in zip(parts, np.linalg.cholesky(weights.covariance).T, strict=True):
            model.addCons(part == total(column))
        variance = quicksum(part * part for part in parts)
    else:
        variance = quicksum(
            item * total(row) for item, row in zip(x, weights.covariance, strict=True)
        )
    model.addCons(variance <= std * std)
    return NormalDist().inv_cdf(float(profit.probability)) * std


def _scip_model(gap: float, seconds: float) -> Any:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": gap})
    return model


def scip(problem: Any, gap: float, seconds: float, cone: bool) -> tuple[float, float, bool]:
    """SCIP's solving time (model building left out), its value, and whether it closed the gap."""
    model = _scip_model(gap, seconds)
    x, value = _scip_knapsack(model, problem, cone)
    if problem.random_profit is not None:
        value -= _scip_risk(model, problem.profit.on_host(), x, cone)
    model.setObjective(value, "maximize")
    model.optimize()
    value = model.getObjVal() if model.getNSols() else math.nan
    return model.getSolvingTime(), value, model.getStatus() in ("optimal", "gaplimit")


def scip_packing(problem: Any, bins: int, seconds: float, cone: bool) -> tuple[float, float]:
    """SCIP's value and bound for the most value in some bins. It finds their symmetry itself."""
    model = _scip_model(1e-6, seconds)
    xs, values = zip(*(_scip_knapsack(model, problem, cone) for _ in range(bins)), strict=True)
    for places in zip(*xs, strict=True):
        model.addCons(sum(places) <= 1)
    model.setObjective(sum(values), "maximize")
    model.optimize()
    return model.getPrimalbound(), model.getDualbound()


def scip_bin_types(problem: Any, types: list[Any], bins: int, seconds: float, cone: bool) -> float:
    """SCIP's least cost, or inf, where each of so many bins may take one of the types."""
    from pyscipopt import quicksum

    model = _scip_model(1e-6, seconds)
    xs = [[model.addVar(vtype="B") for _ in range(problem.size)] for _ in range(bins)]
    choices = [[(each, model.addVar(vtype="B")) for each in types] for _ in range(bins)]
    for places in zip(*xs, strict=True):
        model.addCons(quicksum(places) == 1)
    for x, choice in zip(xs, choices, strict=True):
        model.addCons(quicksum(z for _, z in choice) <= 1)
        for resource in problem.on_host().resources:
            mean, variance = resource.weights.mean.tolist(), (resource.weights.std**2).tolist()
            std = model.addVar()
            terms = (v * a * a if cone else v * a for v, a in zip(variance, x, strict=True))
            model.addCons(quicksum(terms) <= std * std)
            load = quicksum(m * a for m, a in zip(mean, x, strict=True))
            capacity = quicksum(float(each.capacity[resource.name]) * z for each, z in choice)
            model.addCons(
                load + NormalDist().inv_cdf(float(resource.probability)) * std <= capacity
            )
    model.setObjective(quicksum(float(each.cost) * z for own in choices for each, z in own))
    model.optimize()
    return model.getObjVal() if model.getNSols() else math.inf


def best_of_scip(problem: Any, gap: float, seconds: float) -> tuple[float, float, bool]:
    """`scip` with the faster of its two models, and with the limit as its time where both stop."""
    first = scip(problem, gap, seconds, cone=False)
    second = scip(problem, gap, first[0], cone=True)
    taken, value, done = second if second[2] else first
    return min(taken, seconds), value, done


def best_for_random_profit(problem: Any, seconds: float) -> tuple[float, float, bool]:
    """`best_of_scip`; or HiGHS, if the model is linear and that is faster."""
    import time

    from scipy import optimize

    found = best_of_scip(problem, 1e-6, seconds)
    host = problem.on_host()
    if host.resources or (rows := host.profit.weights.scenarios) is None:
        return found
    count, size = rows.shape
    (limit,) = host.constraints
    # The variables are the items, the level, and each scenario's excess below it.
    matrix = sparse.bmat(
        [[-rows, np.ones((count, 1)), -sparse.eye(count)], [limit.amounts[None], None, None]]
    )
    tail = np.full(count, 1 / ((1 - float(host.profit.cvar)) * count))
    is_item = np.arange(size + 1 + count) < size
    lower = np.where(np.arange(len(is_item)) == size, -np.inf, 0)
    start = time.perf_counter()
    highs = optimize.milp(
        np.concatenate([np.zeros(size), [-1], tail]),
        integrality=is_item,
        bounds=(lower, np.where(is_item, 1, np.inf)),
        constraints=optimize.LinearConstraint(matrix, ub=np.append(np.zeros(count), limit.at_most)),
        options={"time_limit": found[0], "mip_rel_gap": 1e-6},
    )
    taken = time.perf_counter() - start
    return (taken, -highs.fun, True) if highs.status == 0 and taken < found[0] else found


def highs_on_rows(problem: Any, seconds: float) -> tuple[float, np.ndarray, bool]:
    """For weights on rows: HiGHS's solving time, its selection, and whether it is proven.

    Under a penalty, each row has a variable for its overload. Under a constraint it has a 0/1
    permit to overload. Of any k + 1 rows one fits, which gives each permit a small big-M.
    """
    import time

    from scipy import optimize

    host = problem.on_host()
    rows, capacity, profit = host.weights.samples, float(host.capacity), host.expected_profit
    count, limits = len(rows), np.full(len(rows), capacity)
    if problem.is_chance:
        allowed, most = int(count * (1 - float(host.probability)) + 1e-9), np.empty(count)
        for index, row in enumerate(rows):
            given = [
                p * capacity + np.maximum(row - p * rows, 0).sum(axis=1) for p in (1, 1.2, 1.6)
            ]
            most[index] = min(np.partition(np.min(given, axis=0), allowed)[allowed], row.sum())
        permits = sparse.diags(-np.maximum(most - capacity, 1e-6))
        matrix = sparse.bmat([[rows, permits], [None, np.ones((1, count))]])
        limits, price = np.append(limits, allowed), 0.0
    else:
        matrix, price = sparse.hstack([rows, -sparse.eye(count)]), float(host.penalty) / count
    whole = np.append(np.ones(len(profit)), np.full(count, problem.is_chance))
    start = time.perf_counter()
    found = optimize.milp(
        np.append(-profit, np.full(count, price)),
        integrality=whole,
        bounds=(0, np.where(whole, 1, np.inf)),
        constraints=optimize.LinearConstraint(matrix, ub=limits),
        options={"time_limit": seconds, "mip_rel_gap": 1e-6},
    )
    x = np.zeros(len(profit)) if found.x is None else np.round(found.x[: len(profit)]).clip(0)
    return min(time.perf_counter() - start, seconds), x, found.status == 0
