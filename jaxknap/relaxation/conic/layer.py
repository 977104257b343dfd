"""`ConicLayer`: the paper's SOCP as a solver, with optional extra linear constraints.

1. Solve the rescaled SOCP on the host: see `cone_program.py`.
2. Polish the point by Newton steps, certify both points, and keep the polished one unless it is
   worse.
3. Attach implicit derivatives.
"""

import dataclasses
import math
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arrays import Numbers, choose, place, to_array, with_tangent_of
from ...core.backend import uses_numpy
from ...core.bridge import call_for_each, shaped
from ...core.model import Number
from ...core.solution import Solution, Status, status_if
from ...problems import Limit, Problem
from ...problems.sides import in_row_order
from ..certificate import Point, accepted_gap, certify, dual_bound, relative_gap, shrunk, tolerance
from ..derivatives import optimal_point, optimal_values
from ..optimality import NORMAL, polish
from ..program import Program, rescaled
from ..several import require_convex
from ..solver import Solver
from .cone_program import Answer, ConeData, layer_for, solve_cone
from .several import solve_several

_ROWS = Number(("row", "item"), low=-math.inf)
_LIMITS = Number(("row",), low=-math.inf)


class ConicLayer(Solver):
    """Solves `ChanceConstrained` as a second-order cone program (SOCP), on the host.

    cvxpy states the program, and Clarabel solves it. cvxpylayers only compiles it to matrices, once
    for each shape; where that would be too large, or its private parts have changed, cvxpy does so
    at each call. Derivatives are jaxknap's own, as `Newton`'s are. For a real `CvxpyLayer`, see
    `cvxpy_layer`.

    It also takes any mix of resources on normal weights and on scenarios. A probability on
    scenarios, joint or not, then has the LP relaxation of its big-M model.

    It is far slower than `Newton`. If no selection is feasible, the status is `FAILED`.

    Args:
        A: of shape (k, n); none by default. `A @ x ≤ b` adds to the problem's constraints.
        b: of shape (k,). Results are differentiable in `A` and `b` too.

    References:
        Lobo, Vandenberghe, Boyd and Lebret, "Applications of second-order cone programming", 1998.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20], [1, 4]), 25, 0.9, rate=[6, 5])
    >>> at_most_one = jk.ConicLayer(A=[[1, 1]], b=[1])
    >>> round(float(jk.relax(problem, at_most_one).value), 1)
    99.7
    """

    A: Array | None
    b: Array | None

    keeps_constraints: ClassVar[bool] = True
    takes_mixes: ClassVar[bool] = True
    on_host: ClassVar[bool] = True

    def __init__(self, A: Numbers = None, b: Numbers = None) -> None:
        if (A is None) != (b is None):
            raise ValueError("give both A= and b=, for the constraints A @ x ≤ b, or neither")
        self.A = self.b = None
        if A is not None:
            (b,) = in_row_order(A, at_most=b)
            A, b = to_array("A", A), to_array("b", b)
            if A.ndim != 2 or b.shape != A.shape[:1]:
                raise ValueError(
                    f"A needs a row for each constraint and b an entry for each, "
                    f"but their shapes are {A.shape} and {b.shape}"
                )
            _ROWS.check("A", A)
            _LIMITS.check("b", b)
            if len(b):
                self.A, self.b = place(A, np.dtype(np.float64)), place(b, np.dtype(np.float64))

    def check(self, problem: Problem) -> None:
        if problem.is_general:
            require_convex(problem)
        elif not problem.resource.has_cone:
            self._require_normal(problem)
            raise ValueError(
                f"ConicLayer solves ChanceConstrained: for {type(problem).__name__} use jk.Newton()"
            )
        if self.A is not None and self.A.shape[-1] != problem.size:
            raise ValueError(
                f"A has {self.A.shape[-1]} columns, but there are {problem.size} items"
            )

    def unloaded(self, problem: Problem) -> tuple[Problem, Solver | None]:
        if self.A is None:
            return problem, self
        # Built from zeros, so that numbers that are not finite give a status rather than an error.
        limit = Limit(np.zeros(self.A.shape), at_most=0).replace(amounts=self.A, at_most=self.b)
        return problem.replace(constraints=(*problem.constraints, limit)), None

    def guarded(self, problem: Problem, key: Array | None) -> Solution:
        given, _ = self.unloaded(problem)
        sanitised: Any
        valid: Any
        sanitised, valid = (given.on_host(), True) if uses_numpy() else given.sanitised()
        solution = (solve_several if given.is_general else _solve)(sanitised, given)
        stats = dict(solution.stats)
        if (duals := stats.pop("constraint_prices", None)) is not None and problem.row_count:
            stats["constraint_prices"] = duals[: problem.row_count]  # without those of A
        return dataclasses.replace(solution, stats=stats).voided(valid, Status.INVALID_INPUT)

    def runs_in_numpy(self, problem: Problem) -> bool:
        return problem.is_general and all(each.weights.is_built_in for each in problem.resources)

    def run(self, problem: Problem, key: Array | None) -> Solution:
        return self.guarded(problem, key)


def _solve(problem: Problem, given: Problem) -> Solution:
    """Solve a valid form of `given`."""
    program, units = rescaled(problem, False, given)
    fixed = lax.stop_gradient(program).with_capped_capacity()
    answer = _ask_host(fixed, problem.barred)
    duals = None if program.rows is None else answer.row_duals
    rough = Point(answer.settled, fixed.problem.resource.level_near(answer.mean_dual), duals)
    first = certify(fixed, rough._replace(x=answer.x))
    exact = certify(fixed, polish(fixed, rough))
    bound = jnp.fmin(dual_bound(fixed, rough.level, answer.exposed, duals), exact.bound)
    take = exact.value >= first.value - tolerance(bound) / 2 * jnp.maximum(
        jnp.abs(bound), first.scale
    )
    best, point = choose(take, (exact, exact.point), (first, rough))

    # If the cone solver gave up, its zeros may still be feasible, and their bound holds.
    found = best.value > -jnp.inf
    value, bound = (jnp.where(found, a, 0) for a in (best.value, jnp.maximum(bound, best.value)))
    closed = relative_gap(value - best.violation_gain, bound, best.scale) <= accepted_gap(fixed)
    moving = optimal_point(NORMAL, program, point)
    value, bound = optimal_values(NORMAL, program, point, value, bound)
    stats = units.stats(
        answer.steps, program.resource.multipliers(moving.level).mean, moving.row_duals
    )
    x = with_tangent_of(shrunk(fixed.problem, best.point.x, best.shrink), moving.x)
    status = status_if(closed, Status.OPTIMAL, Status.NOT_CONVERGED)
    solution = Solution(x, value * units.profit, bound * units.profit, status, stats)
    return solution.voided(found, Status.FAILED)


def _ask_host(program: Program, barred: Array) -> Answer:
    problem = program.problem
    dtype = program.problem.dtype
    count = 0 if program.rows is None else len(program.rows.lower)
    layer: Any = layer_for(problem.size, program.weights.rank, count)
    items = shaped((problem.size,), dtype)
    rows = shaped((count,), dtype)
    results = Answer(
        shaped((), bool), shaped((), np.int32), items, items, shaped((), dtype), rows, items
    )
    numbers = (problem.expected_profit, problem.capacity, problem.delta, 1 - barred.astype(dtype))
    data = ConeData(program.weights, *numbers, program.rows)
    return call_for_each(partial(solve_cone, layer), results, data)
