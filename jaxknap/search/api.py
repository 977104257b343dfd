"""`solve`: check the request, and run the search directly or, if traced, in a host callback."""

import math
import numbers
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from ..core.arrays import checked_integer, is_traced
from ..core.solution import Solution
from ..core.text import has_terminal
from ..problems import Knapsack, Problem, require_certain_profit, require_problem, specialised
from ..problems.resources import MeanStdResource
from ..relaxation import Solver
from ..relaxation.api import chosen_solver, typed_key

if TYPE_CHECKING:
    from .request import Request


def solve(
    problem: Problem | Knapsack,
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
        gap: stop once bound − value ≤ gap·abs(value). 0 asks for the optimum itself.
        time_limit: seconds for each problem, not counting the first compilation.
        node_limit: how many nodes each search may expand.
        relaxation: a solver to give the bounds, as in the paper. The default bounds are far faster.
        key: for a stochastic `relaxation`. With skewed or `Discrete` weights and no limit, a key
            accepts an estimate: a long search ends early, as `ESTIMATED`, with a valid bound.
        samples: for weights of your own that can only be sampled, the fewest draws to search.
        progress: whether long runs show their progress; by default, on a terminal.

    Returns:
        A `Solution` with a binary `x` of shape (..., n).

    References:
        For branch-and-bound and dynamic programming over a core: Kellerer, Pferschy and Pisinger,
        "Knapsack Problems", 2004.

        For `relaxation=`: Kosuch and Lisser, "Problèmes relaxés du sac-à-dos stochastique
        statique", section IV.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> solution = jk.solve(problem)
    >>> solution.x.tolist(), float(solution.value), float(solution.bound)
    ([1.0, 0.0, 1.0], 180.0, 180.0)
    """
    from . import dispatch, sample_average  # these load Numba

    problem = specialised(problem)
    if isinstance(problem, Knapsack) or problem.is_general:
        if relaxation is not None:
            require_certain_profit("relaxation=", problem)
            raise ValueError("relaxation= takes a problem with one resource, limited by at_most")
        request = request_for(
            "solve",
            problem,
            gap=gap,
            time_limit=time_limit,
            node_limit=node_limit,
            key=None,
            progress=progress,
        )
        return _searched(request._replace(name=None), problem.replace(names=None), None, None)
    problem.resource.check_solvable()
    request = checked_request(problem, gap, time_limit, node_limit, key, progress)
    samples = None if samples is None else checked_integer("samples", samples)
    key_needed_by = f"solve on {type(problem.weights).__name__} weights"
    solver_key = None
    if relaxation is not None:
        relaxation, solver_key = chosen_solver(problem, relaxation, key)
        problem, relaxation = relaxation.unloaded(problem)
    problem = problem.replace(names=None)
    if dispatch.method_for(problem.resource) is None:
        return sample_average.solve_on_samples(
            problem, request.settings, relaxation, typed_key(key, key_needed_by), samples
        )

    solver_key = typed_key(key, key_needed_by) if request.estimating else solver_key
    return _searched(request, problem, relaxation, solver_key)


def _searched(
    request: "Request", problem: Any, relaxation: Solver | None, solver_key: Array | None
) -> Solution:
    from . import concrete, traced

    if is_traced((problem, relaxation, solver_key)):
        return traced.solve_traced(request, problem, relaxation, solver_key)
    problem = jax.tree.map(np.asarray, problem)
    problem.check()
    return concrete.solve_concrete(request, problem, relaxation, solver_key)


def require_chance_or_penalty(caller: str, problem: Any) -> None:
    """Raise a ValueError unless this is a problem with one of the two built-in risk measures."""
    require_problem(problem)
    if isinstance(problem, Problem) and not isinstance(problem.resource, MeanStdResource):
        raise ValueError(f"{caller} takes a chance constraint or a penalty, and no other measure")


def request_for(caller: str, problem: Any, **options: Any) -> "Request":
    """Check the options of `caller`, a public function that is built on `solve`.

    Such functions need an exact search, so weights that can only be sampled are refused.
    """
    from .dispatch import method_for  # loads Numba

    require_chance_or_penalty(caller, problem)
    if problem.is_general:
        unknown = [each.weights for each in problem.resources if not each.weights.is_built_in]
    else:
        unknown = [problem.weights] * (method_for(problem.resource) is None)
    if unknown:
        raise ValueError(
            f"{caller} needs weights whose load is known, but {type(unknown[0]).__name__} "
            "weights can only be sampled: give it jk.Scenarios(weights.sample(key, count))"
        )
    is_silent = options["progress"] is not None and not options["progress"]
    return checked_request(problem, **options)._replace(name=None if is_silent else caller)


def checked_request(
    problem: Any,
    gap: float,
    time_limit: float | None,
    node_limit: int | None,
    key: Array | None,
    progress: bool | None,
) -> "Request":
    """Check the options that all searches take."""
    from .request import Request
    from .tree import Settings

    settings = Settings(
        _non_negative("gap", gap, finite=True),
        math.inf if time_limit is None else _non_negative("time_limit", time_limit, finite=False),
        math.inf if node_limit is None else checked_integer("node_limit", node_limit, least=0),
        has_terminal() if progress is None else bool(progress),
    )
    return Request(settings, key is not None and not (problem.is_general or problem.weights.exact))


def _non_negative(name: str, value: Any, finite: bool) -> float:
    scalar = isinstance(value, np.ndarray | Array) and not is_traced(value) and value.ndim == 0
    real = scalar or (isinstance(value, numbers.Real) and not isinstance(value, bool))
    if not (real and value >= 0) or (finite and value == math.inf):
        raise ValueError(
            f"{name} must be a {'finite ' * finite}number of at least 0, not {value!r}"
        )
    return float(value)
