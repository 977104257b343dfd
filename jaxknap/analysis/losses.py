"""Losses for decision-focused learning: the regret, and SPO+ (Elmachtoub and Grigas, 2022)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import programs
from ..core.arrays import Numbers, is_traced, with_tangent_of
from ..core.labels import require_same_order
from ..core.model import over_batch
from ..core.solution import Solution, Status
from ..problems import Knapsack, Problem, require_certain_profit
from ..search import solve
from .evaluation import checked_selection, evaluate


def regret(
    problem: Problem | Knapsack, x: Numbers, *, optimum: Solution | None = None, **options: Any
) -> Array:
    """The binary optimum less the objective of `x`.

    Args:
        problem: one problem, or a batch along leading axes.
        x: the selection, from 0 to 1, of shape (..., n).
        optimum: `solve(problem)`, which then need not run again.
        **options: for `solve`, with `gap=0` by default.

    Returns:
        The regret of each member: inf if `x` is infeasible, and NaN where the search did not close.

    References:
        As the SPO loss: Elmachtoub and Grigas, "Smart 'Predict, then Optimize'", 2022.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> jk.regret(problem, [[1, 0, 1], [1, 1, 0], [1, 1, 1]]).tolist()
    [0.0, 20.0, inf]
    """
    x = checked_selection(problem, x)
    best = _optimum(problem, optimum, options)
    if is_traced((problem, x, best)):
        return _regret_against(problem, x, best)
    dtype = problem.dtype
    # Pass copies: JAX remembers the precision in which it last converted a NumPy array (JAX 0.10
    # to 0.12).
    given = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, (problem, x, best))
    with jax.enable_x64(True):  # `solve` worked in float64, so the evaluation must too
        return _regret_against(*given).astype(dtype)


def _regret_against(problem: Problem | Knapsack, x: Array, best: Solution) -> Array:
    found = evaluate(problem, x)
    optimum = evaluate(problem, _selection(best))
    figures = (best.x, best.value, best.bound, best.status)
    return _regret(problem.replace(names=None), x, found, optimum.value, Solution(*figures, {}))


@programs.jit
def _regret(
    problem: Problem | Knapsack, x: Array, found: Any, optimal_value: Array, best: Solution
) -> Array:
    # The optimum's own regret is exactly 0, however the two values were rounded.
    loss = optimal_value - found.value
    same = jnp.equal(*jnp.broadcast_arrays(x, best.x.astype(x.dtype))).all(axis=-1)
    loss = with_tangent_of(jnp.where(same, 0, loss), loss)
    feasible = jnp.asarray(found.feasible if problem.is_general else found.constraints_hold)
    if not (problem.is_general or problem.has_cost):
        feasible &= over_batch(_fits, problem, (x, 1), (found.overload_probability, 0))
    loss = jnp.where(feasible | same, loss, jnp.inf)
    # A penalty can magnify the numerical error of a skewed load, so that a gap of 0 is never
    # reached. The regret is still accurate if the remaining gap is small.
    gap, value = (a.astype(loss.dtype) for a in (best.bound - best.value, best.value))
    is_accurate = gap <= 1e-6 * jnp.maximum(jnp.abs(value), loss)
    closed = best.ok | ((best.status == Status.NOT_CONVERGED.value) & is_accurate)
    return jnp.where(closed & ~jnp.isnan(found.value), loss, jnp.nan)


def _fits(problem: Problem, x: Array, risk: Array) -> Array:
    """Whether `x` satisfies the resource. Where `fits` is undecided, its `risk` decides."""
    surely, possibly = problem.resource.fits(x)
    return surely | (possibly & (risk <= jnp.asarray(problem.resource.terms().risk, risk.dtype)))


def spo_plus_loss(
    predicted: Problem | Knapsack,
    true: Problem | Knapsack,
    *,
    optimum: Solution | None = None,
    **options: Any,
) -> Array:
    """The SPO+ loss, for two problems that differ in their profits.

    With f(v, x) the objective and x*(v) the optimal selection, it is

        f(2v̂ − v, x*(2v̂ − v)) − f(2v̂ − v, x*(v)).

    It is convex in the predicted profits v̂, at least the regret, and has the subgradient 2·(x*(2v̂
    − v) − x*(v)).

    Args:
        predicted: a problem or a batch, of which only the profits v̂ are read.
        true: the problem with the true profits v.
        optimum: `solve(true)`, which then need not run at every step.
        **options: for `solve`, with `gap=0` by default.

    Returns:
        The loss of each member.

    References:
        Elmachtoub and Grigas, "Smart 'Predict, then Optimize'", 2022.

    >>> import jaxknap as jk
    >>> def pose(profit):
    ...     return jk.ChanceConstrained(jk.Normal([3, 3], 0), 4, 0.9, profit=profit)
    >>> float(jk.spo_plus_loss(pose([1, 2]), pose([5, 4])))
    3.0
    """
    for problem in (predicted, true):
        require_certain_profit("spo_plus_loss", problem)
    _require_alike(predicted, true)
    best = _optimum(true, optimum, options)
    numpy = jnp if is_traced((predicted, true)) else np
    prediction, profit = (numpy.asarray(problem.expected_profit) for problem in (predicted, true))
    prediction, profit = numpy.broadcast_arrays(prediction, profit.astype(prediction.dtype))
    surrogate = true.replace(rate=None, profit=2 * prediction - profit, names=None)
    found = _solved(surrogate, options)
    x = _selection(found)
    target = _selection(best)
    if not true.has_cost:  # the objective is the profit alone
        loss = ((2 * prediction - profit) * (x - target).astype(prediction.dtype)).sum(axis=-1)
    else:
        loss = evaluate(surrogate, x).value - evaluate(surrogate, target).value
    return jnp.where(found.ok & best.ok, loss, jnp.nan)


def _solved(problem: Problem | Knapsack, options: dict[str, Any]) -> Solution:
    options = {"gap": 0} | options
    return solve(lax.stop_gradient(problem) if is_traced(problem) else problem, **options)


def _optimum(
    problem: Problem | Knapsack, optimum: Solution | None, options: dict[str, Any]
) -> Solution:
    if optimum is None:
        return _solved(problem, options)
    if not isinstance(optimum, Solution):
        raise ValueError(f"optimum must be what jk.solve returned, not {type(optimum).__name__}")
    return optimum


def _selection(solution: Solution) -> Any:
    """Its `x`, with zeros where the search found none."""
    return (jnp if is_traced(solution.x) else np).nan_to_num(solution.x)


def _require_alike(predicted: Problem | Knapsack, true: Problem | Knapsack) -> None:
    """Raise if the problems visibly differ in more than profits, which the loss would ignore."""
    if type(predicted) is not type(true) or predicted.size != true.size:
        raise ValueError("predicted and true must be problems of one kind, with the same items")
    require_same_order(predicted.pandas_labels + true.pandas_labels, true.names)
    names = predicted.names, true.names
    if names[0] and names[1] and names[0] != names[1] and set(names[0]) == set(names[1]):
        raise ValueError("predicted and true name the same items in different orders")
    others = {name: value for name, _, value in true.walk_all()}
    for name, _, value in predicted.walk_all():
        other = others.get(name)
        if name in ("rate", "profit") or name.startswith("_risk") or value is other:
            continue
        if other is None or not (
            is_traced((value, other)) or np.allclose(value, other, rtol=1e-6, atol=0)
        ):
            raise ValueError(
                f"predicted and true differ in their {name}, but SPO+ is for predicted profits "
                f"alone: for predicted weights, see docs/learning.md"
            )
