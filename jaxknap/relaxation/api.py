"""`relax`: choose a solver, guard the input, and vectorise over batch axes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import programs
from ..core.arrays import is_traced
from ..core.backend import as_results, in_numpy, uses_numpy, xp
from ..core.model import over_batch
from ..core.solution import Solution, Status, status_if
from ..problems import BaseProblem, Knapsack, Problem, require_problem, specialised
from ..problems.resources import ConvexConstraint
from .conic import ConicLayer
from .cutting_planes import CuttingPlanes
from .newton import Newton
from .solver import Solver
from .stochastic import ArrowHurwicz, StochasticGradient
from .stochastic.loop import defaults_for

SAMPLING_SOLVERS: dict[str, Any] = {
    solver.__name__: solver for solver in (ArrowHurwicz, StochasticGradient)
}
"""The solvers that need nothing of the weights but samples, by `BaseResource.sampling_solver`."""
_MAX_NUMPY_ITEMS = 20_000
"""Up to this many items, NumPy finishes long before XLA would have compiled."""
_MAX_NUMPY_ENTRIES = 1_200_000
"""The same limit for the total number of entries in the problem's arrays."""


def relax(
    problem: Problem | Knapsack, solver: Solver | None = None, *, key: Array | None = None
) -> Solution:
    """Solve the continuous relaxation, over x ∈ [0,1]ⁿ. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: one problem, or a batch along leading axes.
        solver: `Newton` by default. With weights that are not normal, a chance constraint goes to
            `ArrowHurwicz`, and recourse goes to `StochasticGradient` if there is a `key`. A mix of
            resources goes to `ConicLayer` if it has scenarios or correlated weights, and so does a
            `RandomProfit`.
        key: a JAX random key, which the stochastic solvers need. Leading axes make a batch.

    Returns:
        A `Solution` with `x` of shape (..., n). With a `Resource`, `stats["resource_prices"]` has
        the derivative of the bound in the limit of each of `problem.resources`.

    References:
        Kosuch and Lisser, "Problèmes relaxés du sac-à-dos stochastique statique", section III.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20], [1, 4]), 25, 0.9, rate=[6, 5])
    >>> [round(x, 3) for x in jk.relax(problem).x.tolist()]
    [1.0, 0.587]
    """
    solver, key = chosen_solver(problem, solver, key)
    tuned = _as_solved(problem, solver)
    solution = _relaxed(tuned, solver, key)
    if tuned is problem or "capacity_price" not in solution.stats:
        return solution
    stats = dict(solution.stats)
    stats["resource_prices"] = stats.pop("capacity_price")[..., None]
    return dataclasses.replace(solution, stats=stats)


def _as_solved(problem: Any, solver: Solver) -> Any:
    """A `Knapsack` of one resource goes to the algorithms that are tuned for one."""
    return problem if isinstance(solver, ConicLayer) else specialised(problem)


def _relaxed(problem: Problem, solver: Solver, key: Array | None) -> Solution:
    if solver.runs_in_numpy(problem) and is_small(problem, solver):
        problem.check()
        return as_results(relax_in_numpy(problem, solver), problem.dtype)
    solution = _relax(problem.replace(names=None), solver, key)
    if (
        not is_traced(solution.status)
        and (np.asarray(solution.status) == Status.INVALID_INPUT).any()
    ):
        problem.check()
    return solution


def is_small(problem: BaseProblem, *more: Any) -> bool:
    """Whether this is one concrete problem that is not worth a compilation."""
    return not (is_traced((problem, more)) or problem.batch_shape) and has_few_numbers(problem)


def has_few_numbers(problem: BaseProblem) -> bool:
    entries = sum(map(np.size, jax.tree.leaves(problem)))
    return problem.size <= _MAX_NUMPY_ITEMS and entries <= _MAX_NUMPY_ENTRIES


def relax_in_numpy(problem: Problem, solver: Solver) -> Solution:
    """One valid problem, in float64 and with no JAX operation. `solver.runs_in_numpy` must hold."""
    solver = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), solver)
    with in_numpy():
        return _with_true_value(problem, solver.run(problem, None))


def _with_true_value(given: Any, solution: Solution) -> Solution:
    """For a quantile of scenarios, the solvers maximise an upper bound on the objective."""
    if given.random_profit is None or given.random_profit.is_concave:
        return solution
    problem = given.on_host() if uses_numpy() else given.sanitised()[0]
    exists = ~xp.isnan(solution.value)
    x = xp.where(exists, solution.x, 0)
    risk = problem.profit_risk(given)
    excess = xp.sum(risk.as_linear_less_cost()[0] * x) - risk.value(x)
    status = status_if(solution.status != Status.OPTIMAL.value, solution.status, Status.FINISHED)
    value = solution.value - xp.where(excess > 0, excess, 0)
    return Solution(solution.x, value, solution.bound, status, solution.stats)


def default_solver(given: Any, has_key: bool) -> Solver:
    """The solver that fits a problem."""
    problem = specialised(given)
    can_sample = has_key and not (problem.is_general or problem.row_count)
    if given.is_general and not can_sample:
        return Newton() if Newton.takes(problem) else ConicLayer()
    if isinstance(problem.resource, ConvexConstraint):
        return CuttingPlanes()
    if problem.row_count and not Newton.takes(problem):
        raise ValueError(
            f"the relaxation of this problem on {type(problem.weights).__name__} weights is "
            "found by sampling, which keeps no constraints: leave them out, or find the binary "
            "solution with jk.solve or the command solve"
        )
    sampled = has_key and bool(defaults_for(problem.weights))
    if problem.row_count or (Newton.takes(problem) and not sampled):
        return Newton()
    return SAMPLING_SOLVERS[problem.resource.sampling_solver](**defaults_for(problem.weights))


def chosen_solver(
    problem: Any, solver: Solver | None, key: Array | None
) -> tuple[Solver, Array | None]:
    """The given or default solver, checked against the problem, and its typed key or None."""
    require_problem(problem)
    if solver is None:
        solver = default_solver(problem, key is not None)
    if not isinstance(solver, Solver):
        raise ValueError(f"expected a solver such as jk.Newton(), not {solver!r:.60}")
    problem = _as_solved(problem, solver)
    name = type(solver).__name__
    if problem.is_general and not solver.takes_mixes:
        if problem.random_profit is not None:
            raise ValueError(f"{name} takes no jk.RandomProfit: use jk.relax without a solver")
        raise ValueError(
            f"{name} takes one resource, limited by at_most: with a further jk.Resource, use "
            "jk.relax without a solver"
        )
    solver.check(problem)
    if problem.row_count and not solver.keeps_constraints:
        other = "jk.Newton()" if Newton.takes(problem) else "jk.solve, without relaxation="
        raise ValueError(f"{name} does not keep a problem's constraints: use {other}")
    if not solver.random:
        return solver, None
    return solver, typed_key(key, f"{name} on {type(problem.weights).__name__} weights")


def typed_key(key: Array | None, user: str) -> Array:
    """A key of either of JAX's styles as a typed one; `user` is named if there is none."""
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key
        if key.dtype == jnp.uint32 and key.ndim:
            return jax.random.wrap_key_data(key)
    raise ValueError(f"{user} draws samples: pass key=jax.random.key(0), not {key!r:.40}")


@programs.jit
def _relax(problem: Problem, solver: Solver, key: Array | None) -> Solution:
    def member(problem: Problem, key: Array | None, solver: Solver) -> Solution:
        return _with_true_value(problem, solver.guarded(problem, key))

    return over_batch(member, problem, (key, 0), shared=(solver,), on_host=solver.on_host)
