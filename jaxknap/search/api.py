"""`solve`: check the request, and run the host search directly or through a callback."""

import math
import numbers
import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arrays import is_traced, whole_number, with_tangent_of
from ..core.model import over_batch
from ..core.solution import Solution, Status
from ..problems import Problem
from ..relaxation import Solver
from ..relaxation.api import checked_key, require_problem, typed_key
from ..weights import Scenarios


def solve(
    problem: Problem,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    relaxation: Solver | None = None,
    key: Array | None = None,
    samples: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve the problem over x ∈ {0,1}ⁿ, with proof. The search runs on the host, in float64.

    At a limit or on Ctrl-C it returns its best selection and a valid bound, and `ok` is false.
    Under `jit`, `vmap` and `grad`, the value has the objective's gradient at the fixed selection.

    Args:
        problem: one problem, or a batch along leading axes.
        gap: stop once bound − value ≤ gap·|value|. 0 asks for the optimum itself.
        time_limit: seconds for each problem, not counting the first compilation.
        node_limit: how many nodes each search may expand.
        relaxation: a solver to give the bounds, as in the paper. The default bounds are far faster.
        key: for a stochastic `relaxation`, and for weights that must be sampled.
        samples: how many draws of `Gamma` or `LogNormal` weights the search works on; by default
            1,000 for recourse, and 250 for a chance constraint, whose search is far harder.
        progress: whether long runs show value, bound and gap; by default, on a terminal.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> solution = jk.solve(problem)
    >>> solution.x.tolist(), float(solution.value), float(solution.bound)
    ([1.0, 0.0, 1.0], 180.0, 180.0)
    """
    from .dispatch import Request, solve_all, stat_types  # loads Numba
    from .tree import Limits

    require_problem(problem)
    limits = Limits(
        _amount("gap", gap, finite=True),
        math.inf if time_limit is None else _amount("time_limit", time_limit, finite=False),
        math.inf if node_limit is None else whole_number("node_limit", node_limit, least=0),
        bool(sys.stderr and sys.stderr.isatty()) if progress is None else bool(progress),
    )
    if samples is None:
        samples = 250 if problem.constrained else 1000
    request = Request(limits, whole_number("samples", samples))
    solver_key = None if relaxation is None else checked_key(relaxation, problem, key)
    if not problem.weights.exact:
        solver_key = typed_key(key, f"solve on {type(problem.weights).__name__} weights")
    problem = problem.replace(names=None)
    bits = None if solver_key is None else jax.random.key_data(solver_key)
    if not is_traced((problem, relaxation, bits)):
        problem.check()
        return solve_all(request, problem, relaxation, bits)

    def member(problem: Problem, bits: Array | None) -> Solution:
        problem, valid = problem.sanitised()
        number = jax.ShapeDtypeStruct((), problem.dtype)
        shapes = Solution(
            jax.ShapeDtypeStruct((problem.size,), problem.dtype),  # type: ignore[arg-type]
            number,  # type: ignore[arg-type]
            number,  # type: ignore[arg-type]
            jax.ShapeDtypeStruct((), np.int32),  # type: ignore[arg-type]
            {name: jax.ShapeDtypeStruct((), kind) for name, kind in stat_types(problem).items()},
        )
        found = jax.pure_callback(
            partial(_narrowed, request, shapes),
            shapes,
            *lax.stop_gradient((problem, relaxation)),
            bits,
            vmap_method="sequential",
        )
        objective = _objective(problem, found.x, bits)
        value, bound = (with_tangent_of(a, objective) for a in (found.value, found.bound))
        solution = Solution(found.x, value, bound, found.status, found.stats)
        return solution.voided(valid, Status.INVALID_INPUT)

    return over_batch(member, problem, (bits, 1))


def _amount(name: str, value: Any, finite: bool) -> float:
    scalar = isinstance(value, np.ndarray | Array) and not is_traced(value) and value.ndim == 0
    real = scalar or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if not (real and value >= 0) or (finite and value == math.inf):
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}")
    return float(value)


def _narrowed(request: Any, shapes: Solution, *arguments: Any) -> Solution:
    """The host's result in the precision of the caller."""
    from .dispatch import solve_all

    solution = solve_all(request, *jax.tree.map(np.asarray, arguments))
    return jax.tree.map(lambda value, shape: np.asarray(value, shape.dtype), solution, shapes)


def _objective(problem: Problem, x: Array, bits: Array | None) -> Array:
    """The objective at `x`, estimated from samples where it has no closed form."""
    if problem.weights.exact or problem.constrained:
        return problem.objective(x)
    assert bits is not None

    def on_rows(rows: Array) -> Array:
        return problem.replace(weights=Scenarios(rows), rate=None, profit=profit).objective(x)

    profit = problem.expected_profit
    return jnp.mean(problem.weights.over_batches(jax.random.wrap_key_data(bits), on_rows))
