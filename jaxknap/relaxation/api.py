"""`relax`: choose a solver, guard the input, and vectorise over batch axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import is_traced
from ..core.model import over_batch
from ..core.solution import Solution, Status
from ..problems import Problem
from ..weights import Gaussian
from .newton import Newton
from .solver import Solver
from .stochastic import ArrowHurwicz, StochasticGradient

SAMPLED_DEFAULTS: dict[str, Any] = {"steps": 2000, "samples": 64}
"""For weights that are not normal, where no closed form picks the best iterate."""


def relax(problem: Problem, solver: Solver | None = None, *, key: Array | None = None) -> Solution:
    """Solve the problem over x ∈ [0,1]ⁿ. Works under `jit`, `vmap` and differentiation.

    The default solver is `Newton` for normal weights. For others it is `StochasticGradient` or
    `ArrowHurwicz`, which need a `key`. Leading axes on the fields or the key make a batch.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20], [1, 4]), 25, 0.9, rate=[6, 5])
    >>> [round(share, 3) for share in jk.relax(problem).x.tolist()]
    [1.0, 0.587]
    """
    require_problem(problem)
    if solver is None:
        solver = default_solver(problem)
    key = checked_key(solver, problem, key)
    solution = _relax(problem.replace(names=None), solver, key)
    if (
        not is_traced(solution.status)
        and (np.asarray(solution.status) == Status.INVALID_INPUT).any()
    ):
        problem.check()
    return solution


def require_problem(problem: object) -> None:
    """Raise a ValueError unless this is a problem."""
    if not isinstance(problem, Problem):
        raise ValueError(
            f"expected a jk.SimpleRecourse or a jk.ChanceConstrained, not {type(problem).__name__}"
        )


def default_solver(problem: Problem) -> Solver:
    """The solver that fits a problem."""
    if isinstance(problem.weights, Gaussian):
        return Newton()
    return (ArrowHurwicz if problem.constrained else StochasticGradient)(**SAMPLED_DEFAULTS)


def checked_key(solver: Solver, problem: Problem, key: Array | None) -> Array | None:
    """Check that the solver fits the problem, and return the typed key if it takes one."""
    if not isinstance(solver, Solver):
        raise ValueError(f"expected a solver such as jk.Newton(), not {solver!r:.60}")
    solver.check(problem)
    if not solver.random:
        return None
    return typed_key(key, f"{type(solver).__name__} on {type(problem.weights).__name__} weights")


def typed_key(key: Array | None, user: str) -> Array:
    """A key of either of JAX's styles as a typed one; `user` is named if there is none."""
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key
        if key.dtype == jnp.uint32 and key.ndim:
            return jax.random.wrap_key_data(key)
    raise ValueError(f"{user} draws samples: pass key=jax.random.key(0), not {key!r:.40}")


@jax.jit
def _relax(problem: Problem, solver: Solver, key: Array | None) -> Solution:
    return over_batch(lambda problem, key: solver.guarded(problem, key), problem, (key, 0))
