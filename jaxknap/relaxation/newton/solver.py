"""The default solver for normal weights."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ...core.arrays import Numbers, choose, is_traced, place, to_array, whole_number
from ...core.model import Number
from ...core.solution import Solution, Status, status_if
from ...problems import Problem
from ..certificate import Certified, certify, dual_bound, exposure, shrunk, tolerance
from ..derivatives import optimal_point, optimal_values
from ..optimality import Point, Program
from ..solver import Solver
from .best_response import BestResponse
from .bracketing import bracketing_search
from .two_variable_newton import two_variable_newton
from .working_set import working_set

_SMOOTHING = Number()
_JOINT_PASSES = 32
_MANY = 2**18
"""From this many items, fresh memory for rescaled copies costs more than all the passes."""


class Newton(Solver):
    """Solves the relaxation for normal weights to rounding, in pure JAX, with implicit derivatives.

    `smoothing` ε subtracts (ε/2)·‖x‖² from the objective, so that more items are fractional and
    `x` has useful derivatives. It is in units of profit. The value and the bound are still the
    unsmoothed problem's. `max_steps` limits the passes over the items.

    >>> import jaxknap as jk
    >>> problem = jk.SimpleRecourse(jk.Normal([10, 20], [1, 4]), 25, penalty=10, rate=[6, 5])
    >>> round(float(jk.relax(problem, jk.Newton()).value), 2)
    122.6
    """

    smoothing: Array | None
    max_steps: int = eqx.field(static=True)

    def __init__(self, smoothing: Numbers = 0.0, *, max_steps: int = 10_000) -> None:
        array = to_array("smoothing", smoothing)
        if array.ndim:
            raise ValueError(f"smoothing must be one number, but has shape {array.shape}")
        _SMOOTHING.check("smoothing", array)
        unused = not is_traced(array) and array == 0
        self.smoothing = None if unused else place(array, jnp.dtype("float64"))
        self.max_steps = whole_number("max_steps", max_steps)

    def check(self, problem: Problem) -> None:
        self._require_normal(problem)

    def guarded(self, problem: Problem, key: Array | None) -> Solution:
        kept, valid = problem.sanitised()
        return self._run(kept, problem, valid).voided(valid, Status.INVALID_INPUT)

    def run(self, problem: Problem, key: Array | None) -> Solution:
        return self._run(problem, problem, jnp.array(True))

    def _run(self, kept: Problem, given: Problem, sound: Array) -> Solution:
        """Solve `kept`, which is `given` if that is `sound`, and otherwise all ones."""
        weight_unit, profit_unit = kept.units()
        problem = kept.in_units(weight_unit, profit_unit).canonical()
        smoothing, valid = None, jnp.array(True)
        if self.smoothing is not None:
            valid = _SMOOTHING.admits(self.smoothing)
            smoothing = jnp.where(valid, self.smoothing, 0).astype(problem.dtype) / profit_unit
        program = Program(problem, smoothing)

        fixed = lax.stop_gradient(program)

        def items_at(state: Array, unchecked: bool = False) -> BestResponse:
            """The items for one pass of a loop. Many are rescaled there rather than stored."""
            if problem.size < _MANY:
                return BestResponse(fixed.problem, fixed.smoothing)
            # Tied to the loop's state, or XLA would move the rescaling out of the loop.
            keep, weight, profit, _ = lax.optimization_barrier(
                (sound, weight_unit, profit_unit, state)
            )
            source = lax.stop_gradient(given).as_arrays()
            if not unchecked:
                source = source.map(lambda a, _: jnp.where(keep, a, 1))
            scaled = source.in_units(weight, profit)
            return BestResponse(scaled.canonical(), fixed.smoothing)

        if problem.weights.independent:
            found, passes = _independent(fixed, items_at, self.max_steps)
        else:
            found, passes = working_set(fixed, self.max_steps)

        start = Point(found.x, found.level)
        point = optimal_point(program, start)
        x = shrunk(problem, point.x, found.shrink)
        value, bound = optimal_values(program, start, found.value, found.bound)
        if smoothing is not None:
            value += smoothing / 2 * jnp.sum(x * x)
            # Smoothing takes at most ε/2 from each item, which bounds the optimum a second way.
            direct = dual_bound(problem, point.level, exposure(problem, point.x))
            direct = jnp.minimum(direct, bound + smoothing * (problem.size / 2))
            bound = jnp.where(smoothing > 0, jnp.where(direct < value, value, direct), bound)
        solved = found.gap <= tolerance(x, tight=problem.weights.independent)
        status = status_if(solved, Status.OPTIMAL, Status.NOT_CONVERGED)
        price = problem.prices(point.level).mean * (profit_unit / weight_unit)
        stats = {"steps": passes, "capacity_price": price}
        solution = Solution(x, value * profit_unit, bound * profit_unit, status, stats)
        return solution if smoothing is None else solution.voided(valid, Status.INVALID_INPUT)


def _independent(
    program: Program, items_at: Callable[..., BestResponse], most_passes: int
) -> tuple[Certified, Array]:
    """Try the fast route, then the sure one if need be. Returns the result and the passes taken."""
    problem = program.problem
    items = BestResponse(problem, program.smoothing)
    # The fast route ends on any numbers, and the certificate judges it, so it may read bad ones.
    last = two_variable_newton(
        items, partial(items_at, unchecked=True), min(most_passes, _JOINT_PASSES)
    )
    x = items.selection(last.level, last.log_t, last.level_step, last.log_t_step)
    found = certify(problem, program.smoothing, x, last.level + last.level_step)
    enough = tolerance(x) / 4

    def retry(state: tuple[Certified, Array, Array]) -> tuple[Certified, Array, Array]:
        found, passes, _ = state
        other, more = bracketing_search(
            items_at(passes), found.x, last.level, last.log_t, most_passes - passes
        )
        better = other.gap <= jnp.maximum(found.gap, enough)
        return choose(better, other, found), passes + more, jnp.array(False)

    # A loop that runs at most once: unlike `lax.cond`, it is skipped under `vmap` too.
    doubtful = (last.done == 0) | (found.gap > enough) | (problem.capacity < items.least_capacity)
    passes = last.passes.astype(jnp.int32)
    state = (found, passes, doubtful & (passes < most_passes))
    return lax.while_loop(lambda state: state[-1], retry, state)[:2]
