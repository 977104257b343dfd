"""The paper's second-order cone program as a layer, with room for extra linear constraints."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.arrays import Numbers, by_precision, choose, place, to_array, with_tangent_of
from ...core.model import Number
from ...core.solution import Solution, Status, status_if
from ...problems import Problem
from ..certificate import dual_bound, exposure, repair, shrunk, tolerance
from ..derivatives import optimal_point, optimal_values
from ..optimality import Point, Program, polish
from ..solver import Solver
from .program import Answer, layer_for, solve_cone

_ROWS, _LIMITS = Number(("row", "item"), low=-math.inf), Number(("row",), low=-math.inf)


class ConicLayer(Solver):
    """Solves `ChanceConstrained` through cvxpy, cvxpylayers and Clarabel, on the host.

    It is far slower than `Newton`, but takes extra constraints `A @ x ≤ b`, and is differentiable
    in `A` and `b` too. If they leave no feasible selection, the status is `FAILED`.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20], [1, 4]), 25, 0.9, rate=[6, 5])
    >>> at_most_one = jk.ConicLayer(A=[[1, 1]], b=[1])
    >>> round(float(jk.relax(problem, at_most_one).value), 1)
    99.7
    """

    A: Array | None
    b: Array | None

    def __init__(self, A: Numbers = None, b: Numbers = None) -> None:
        if (A is None) != (b is None):
            raise ValueError("give both A= and b=, for the constraints A @ x ≤ b, or neither")
        self.A = self.b = None
        if A is not None:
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
        self._require_normal(problem)
        if not problem.constrained:
            raise ValueError(
                f"ConicLayer solves ChanceConstrained: for {type(problem).__name__} use jk.Newton()"
            )
        if self.A is not None and self.A.shape[-1] != problem.size:
            raise ValueError(
                f"A has {self.A.shape[-1]} columns, but there are {problem.size} items"
            )

    @property
    def adds_constraints(self) -> bool:
        return self.A is not None

    def admits(self, x: np.ndarray) -> bool:
        if self.A is None:
            return True
        rows, limits = np.asarray(self.A, np.float64), np.asarray(self.b, np.float64)
        return bool((rows @ x - limits <= 1e-12 * (np.abs(rows) @ x)).all())

    def run(self, problem: Problem, key: Array | None) -> Solution:
        barred, (weight_unit, profit_unit) = problem.barred, problem.units()
        program, valid = (
            Program(problem.in_units(weight_unit, profit_unit).canonical()),
            jnp.array(True),
        )
        if self.A is not None and self.b is not None:
            valid = jnp.isfinite(self.A).all() & jnp.isfinite(self.b).all()
            rows, limits = (jnp.where(valid, a, 1).astype(problem.dtype) for a in (self.A, self.b))
            program = program._replace(rows=rows, limits=limits)

        fixed = lax.stop_gradient(program)
        answer = _ask_host(fixed, barred)
        level = fixed.problem.level_near(answer.price)
        rough = Point(answer.settled, level, answer.row_prices if self.adds_constraints else None)
        exact = polish(fixed, rough)
        bound = jnp.fmin(
            _bound(fixed, barred, rough, answer.exposed),
            _bound(fixed, barred, exact, exposure(fixed.problem, exact.x)),
        )
        first, second = _feasible(fixed, answer.x), _feasible(fixed, exact.x)
        take = second[1] >= first[1] - tolerance(level) / 2 * jnp.maximum(jnp.abs(bound), 1)
        (x, value), point = choose(take, (second, exact), (first, rough))

        found = answer.solved & (value > -jnp.inf)
        value, bound = jnp.where(found, value, 0), jnp.where(found, jnp.maximum(bound, value), 0)
        closed = bound - value <= tolerance(x, tight=False) * jnp.maximum(jnp.abs(value), 1)
        moving = optimal_point(program, point)
        value, bound = optimal_values(program, point, value, bound)
        price = program.problem.prices(moving.level).mean * (profit_unit / weight_unit)
        solution = Solution(
            with_tangent_of(x, moving.x),
            value * profit_unit,
            bound * profit_unit,
            status_if(closed, Status.OPTIMAL, Status.NOT_CONVERGED),
            {"steps": answer.steps, "capacity_price": price},
        )
        return solution.voided(found, Status.FAILED).voided(valid, Status.INVALID_INPUT)


def _ask_host(program: Program, barred: Array) -> Answer:
    problem, dtype = program.problem, program.problem.dtype
    extra = () if program.rows is None else (program.rows, program.limits)
    count = 0 if program.rows is None else len(program.rows)
    layer = layer_for(problem.size, program.weights.rank, count)
    items, shape = jax.ShapeDtypeStruct((problem.size,), dtype), jax.ShapeDtypeStruct
    shapes = Answer(
        shape((), bool),
        shape((), np.int32),
        items,
        items,
        shape((), dtype),
        shape((count,), dtype),
        items,
    )
    numbers = (problem.expected_profit, problem.capacity, problem.delta, 1 - barred.astype(dtype))
    return jax.pure_callback(
        partial(_on_host, layer, shapes),
        shapes,
        program.weights,
        *numbers,
        extra,
        vmap_method="sequential",
    )


def _on_host(layer: object, shapes: Answer, *arguments: object) -> Answer:
    answer = solve_cone(
        layer, *jax.tree.map(lambda value: np.asarray(value, np.float64), arguments)
    )
    return Answer(
        *(np.asarray(value, shape.dtype) for value, shape in zip(answer, shapes, strict=True))
    )


def _bound(program: Program, barred: Array, point: Point, exposed: Array) -> Array:
    """The certificate, with the extra constraints priced into the profits."""
    problem = program.problem
    if program.rows is None or point.row_prices is None:
        return dual_bound(problem, point.level, exposed)
    profit = jnp.where(barred, -1, problem.expected_profit - point.row_prices @ program.rows)
    bound = dual_bound(problem.replace(profit=profit), point.level, exposed)
    return bound + jnp.sum(point.row_prices * program.limits)


def _feasible(program: Program, x: Array) -> tuple[Array, Array]:
    """`x` shrunk to fit the capacity, and its value: −inf if an extra constraint then fails."""
    factor, value = repair(program.problem, x)
    x = shrunk(program.problem, x, factor)
    if program.rows is not None:
        size = jnp.maximum(jnp.abs(program.rows) @ x, jnp.max(jnp.abs(program.rows), axis=1))
        holds = program.rows @ x - program.limits <= by_precision(x, 1e-9, 1e-5) * size
        value = jnp.where(holds.all(), value, -jnp.inf)
    return x, jnp.where(jnp.isnan(value), -jnp.inf, value)
