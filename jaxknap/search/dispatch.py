"""Chooses the search that fits a problem, and runs it over a batch."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.model import leading_axes
from ..core.solution import Solution, Status
from ..problems import Problem
from ..relaxation import Solver
from ..weights import Gaussian
from .correlated import branching as correlated
from .independent import branching as independent
from .normal.items import NormalItems
from .paper_scheme import Relaxer
from .scenarios.items import ScenarioItems
from .skewed.sampled import solve_sampled
from .tree import Limits, Search


class Request(NamedTuple):
    limits: Limits
    samples: int


def stat_types(problem: Problem) -> dict[str, Any]:
    """The names and types of `Solution.stats`."""
    types: dict[str, Any] = {"nodes": np.int32, "bounds": np.int32}
    if not problem.weights.exact:
        names = ("standard_error", "bound_confidence", "feasibility_confidence")
        types |= dict.fromkeys(names, problem.dtype)
    return types


def solve_all(request: Request, problem: Problem, solver: Solver | None, bits: Any) -> Solution:
    """Solve every member of a batch. After Ctrl-C, the rest get only a first selection."""
    problem = problem.on_host()
    shape = np.broadcast_shapes(problem.batch_shape, () if bits is None else bits.shape[:-1])
    if not shape:
        return _solve_one(request, problem, solver, bits)

    def spread(value: np.ndarray, number: Any) -> np.ndarray:
        return np.broadcast_to(value, shape + value.shape[len(leading_axes(value, number)) :])

    problem, solutions, interrupted = problem.map(spread), [], False
    for index in np.ndindex(shape):
        member = jax.tree.map(lambda value, index=index: np.array(value[index]), problem)
        own = None if bits is None else np.broadcast_to(bits, shape + bits.shape[-1:])[index]
        solution = _solve_one(request, member, solver, own)
        if interrupted and solution.status == Status.NODE_LIMIT:
            found = (solution.x, solution.value, solution.bound)
            solution = Solution.on_host(*found, Status.INTERRUPTED, solution.stats)
        if solution.status == Status.INTERRUPTED:
            interrupted, request = True, request._replace(limits=request.limits._replace(nodes=0))
        solutions.append(solution)
    return jax.tree.map(lambda *rows: np.reshape(rows, shape + rows[0].shape), *solutions)


def _solve_one(request: Request, problem: Problem, solver: Solver | None, bits: Any) -> Solution:
    if not problem.weights.exact:

        def on_sample(sample: Problem, limits: Limits, bits: Any) -> Solution:
            return _solve_one(request._replace(limits=limits), sample, solver, bits)

        return solve_sampled(problem, bits, request.samples, request.limits, on_sample)
    items = (
        NormalItems(problem) if isinstance(problem.weights, Gaussian) else ScenarioItems.of(problem)
    )

    def admitted_value(x: np.ndarray) -> float:
        return items.value_of(x) if solver is None or solver.admits(x) else -np.inf

    search = Search(admitted_value, items.profit, request.limits, items.constrained)

    def work() -> None:
        if solver is not None:
            search.explore(Relaxer(problem, items, solver, bits).root(search))
        elif isinstance(items, ScenarioItems):
            from .scenarios.mixed_integer import run_highs  # loads HiGHS

            run_highs(items, search)
        else:
            method = correlated if items.factors.any() else independent
            search.explore(method.root_of(items, search))

    search.guarded(work)
    x, value, bound, status = search.x, search.value, search.bound, search.status
    if value == -np.inf:
        x, value, bound = x * np.nan, np.nan, np.nan
    stats = {"nodes": np.int64(search.nodes), "bounds": np.int64(search.bounds)}
    return Solution.on_host(x, value, bound, status, stats)
