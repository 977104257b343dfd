"""`relax`: choose a solver, guard the input, and vectorise over batch axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import programs
from ..core.arrays import is_traced
from ..core.backend import as_results, in_numpy
from ..core.model import over_batch
from ..core.solution import Solution, Status
from ..problems import BaseProblem, Knapsack, Problem
from ..problems.resources import ConvexConstraint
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


def relax(problem: Problem, solver: Solver | None = None, *, key: Array | None = None) -> Solution:
    """Solve the continuous relaxation, over x ∈ [0,1]ⁿ. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: one problem, or a batch along leading axes.
        solver: `Newton` by default. With weights that are not normal, a chance constraint goes to
            `ArrowHurwicz`, and recourse goes to `StochasticGradient` if there is a `key`.
        key: a JAX random key, which the stochastic solvers need. Leading axes make a batch.

    Returns:
        A `Solution` with `x` of shape (..., n).

    References:
        Kosuch and Lisser, "Problèmes relaxés du sac-à-dos stochastique statique", section III.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20], [1, 4]), 25, 0.9, rate=[6, 5])
    >>> [round(x, 3) for x in jk.relax(problem).x.tolist()]
    [1.0, 0.587]
    """
    solver, key = chosen_solver(problem, solver, key)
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
    if is_traced((problem, more)) or problem.batch_shape or problem.size > _MAX_NUMPY_ITEMS:
        return False
    return sum(np.size(leaf) for leaf in jax.tree.leaves(problem)) <= _MAX_NUMPY_ENTRIES


def relax_in_numpy(problem: Problem, solver: Solver) -> Solution:
    """One valid problem, in float64 and with no JAX operation. `solver.runs_in_numpy` must hold."""
    solver = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), solver)
    with in_numpy():
        return solver.run(problem, None)


def is_general(problem: object) -> bool:
    """Whether this is a `Knapsack`, or has further resources among its constraints."""
    if isinstance(problem, Problem):
        return bool(problem.listed_resources)
    return isinstance(problem, Knapsack)


def require_problem(problem: object) -> None:
    """Raise a ValueError unless this is a problem with just its own resource."""
    if is_general(problem):
        raise ValueError(
            "only jk.solve and jk.evaluate take a jk.Knapsack, or a jk.Resource among the "
            "constraints: this needs a jk.SimpleRecourse or a jk.ChanceConstrained without one"
        )
    if not isinstance(problem, Problem):
        raise ValueError(
            f"expected a jk.SimpleRecourse or a jk.ChanceConstrained, not {type(problem).__name__}"
        )


def default_solver(problem: Problem, has_key: bool) -> Solver:
    """The solver that fits a problem."""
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
    problem: Problem, solver: Solver | None, key: Array | None
) -> tuple[Solver, Array | None]:
    """The given or default solver, checked against the problem, and its typed key or None."""
    require_problem(problem)
    if solver is None:
        solver = default_solver(problem, key is not None)
    if not isinstance(solver, Solver):
        raise ValueError(f"expected a solver such as jk.Newton(), not {solver!r:.60}")
    solver.check(problem)
    name = type(solver).__name__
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
        return solver.guarded(problem, key)

    return over_batch(member, problem, (key, 0), shared=(solver,), on_host=solver.on_host)
