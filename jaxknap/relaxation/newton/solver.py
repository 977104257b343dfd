"""`Newton`: the exact solver of the convex relaxations.

1. Rescale the problem to a `Program`.
2. Solve it without derivatives, by the algorithm that suits its weights and rows.
3. Attach implicit derivatives, and undo the smoothing and the scaling.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ...core.arrays import (
    Numbers,
    checked_integer,
    choose,
    is_traced,
    place,
    to_array,
    with_tangent_of,
)
from ...core.backend import lax, uses_numpy, xp
from ...core.fusion import member_loop
from ...core.model import Number
from ...core.solution import Solution, Status, status_if
from ...problems import BaseProblem, Problem
from ...problems.resources import ChanceConstraint, OverloadPenalty
from ...problems.rows import disjoint_rows
from ...weights import (
    FactorNormal,
    Gamma,
    Gaussian,
    LogNormal,
    MultivariateNormal,
    Normal,
    Scenarios,
    Skewed,
)
from .. import several
from ..certificate import (
    Certified,
    Point,
    accepted_gap,
    certify,
    dual_bound,
    exposure,
    shrunk,
    tolerance,
)
from ..derivatives import optimal_point, optimal_values
from ..hedges import on_hedges
from ..optimality import NORMAL
from ..program import Program, Units, rescaled
from ..solver import Solver
from . import recourse_program
from .best_response import BestResponse
from .bracketing import bracketing_search
from .interior_point import solve_correlated, solve_independent, solve_recourse, solve_several
from .two_variable_newton import two_variable_newton
from .working_set import working_set

_SMOOTHING = Number()
_FAST_PASSES = 32
_MANY_ITEMS = 2**18
"""From this many items, fresh memory for rescaled copies costs more than all the passes."""
_SUPPORTED_WEIGHTS: dict[type, Any] = {
    ChanceConstraint: Gaussian,
    OverloadPenalty: Gaussian | Scenarios | Skewed,
}
"""For each risk measure, the weights on which it is convex and has the closed forms needed."""
_MAX_IN_NUMPY: dict[type, float] = {Gamma: 1000, LogNormal: 200} | dict.fromkeys(
    (Normal, MultivariateNormal, FactorNormal, Scenarios), np.inf
)
"""Tuning: for more items of these kinds, compiling pays even for one call."""


class _Optimum(NamedTuple):
    """What an algorithm found for the smoothed program, with derivatives attached."""

    x: Array
    value: Array
    bound: Array
    unsmoothed_bound: Callable[[], Array]
    capacity_dual: Array
    """For a mix of resources, a vector."""
    row_duals: Any
    solved: Array
    steps: Array


class Newton(Solver):
    """Solves the relaxation to rounding, with implicit derivatives.

    It takes both problems with normal weights, and recourse with scenarios, gamma or log-normal
    ones. It takes any mix of resources whose weights are independent, and either normal or under a
    safety factor. Independent normal items without constraints take Newton's method on two
    unknowns, and the rest a primal-dual interior-point method. It is pure JAX, but for independent
    normal items with over 200 constraint rows, whose sparse systems are factorised on the host.

    Args:
        smoothing: ε, in units of profit; 0 by default. It subtracts (ε/2)·‖x‖² from the objective,
            so that more items are fractional and `x` has useful derivatives. The value and the
            bound are still the unsmoothed problem's.
        max_steps: the most iterations; 10,000 by default.

    References:
        Mehrotra, "On the implementation of a primal-dual interior point method", 1992.

    >>> import jaxknap as jk
    >>> problem = jk.SimpleRecourse(jk.Normal([10, 20], [1, 4]), 25, penalty=10, rate=[6, 5])
    >>> round(float(jk.relax(problem, jk.Newton()).value), 2)
    122.6
    """

    smoothing: Array | None
    max_steps: int = eqx.field(static=True)

    keeps_constraints: ClassVar[bool] = True
    takes_mixes: ClassVar[bool] = True

    def __init__(self, smoothing: Numbers = 0.0, *, max_steps: int = 10_000) -> None:
        array = to_array("smoothing", smoothing)
        if array.ndim:
            raise ValueError(f"smoothing must be one number, but has shape {array.shape}")
        _SMOOTHING.check("smoothing", array)
        unused = not is_traced(array) and np.asarray(array) == 0
        self.smoothing = None if unused else place(array, np.dtype(np.float64))
        self.max_steps = checked_integer("max_steps", max_steps)

    @staticmethod
    def takes(problem: Any) -> bool:
        """Whether the relaxation is convex, and its weights have the closed forms that it needs."""
        if problem.is_general:
            return several.is_independent(problem)
        return isinstance(problem.weights, _SUPPORTED_WEIGHTS.get(problem.resource_type, ()))

    def check(self, problem: Problem) -> None:
        if self.takes(problem):
            return
        if not problem.is_general:
            return self._require_normal(problem)
        several.require_convex(problem)
        raise ValueError(
            "with a jk.Resource or a jk.RandomProfit, Newton needs independent items: for "
            "scenarios or correlated ones, use jk.ConicLayer()"
        )

    def runs_in_numpy(self, problem: Problem) -> bool:
        if problem.is_general:
            return all(each.weights.is_built_in for each in problem.resources)
        return problem.size <= _MAX_IN_NUMPY.get(type(problem.weights), 0)

    def ignores_padding(self, problem: Problem) -> bool:
        return type(self) is Newton and not problem.is_general and type(problem.weights) is Normal

    def guarded(self, problem: Problem, key: Array | None) -> Solution:
        sanitised, valid = problem.sanitised()
        return self._run(sanitised, problem, valid).voided(valid, Status.INVALID_INPUT)

    def run(self, problem: Problem, key: Array | None) -> Solution:
        return self._run(problem.on_host() if uses_numpy() else problem, problem, xp.array(True))

    def _run(self, sanitised: Problem, given: Problem, is_valid: Array) -> Solution:
        """Solve `sanitised`: the input `given`, or a dummy problem if the input is invalid."""
        if sanitised.is_general:
            return self._run_several(sanitised, given)
        normal = isinstance(sanitised.weights, Gaussian)
        # Sparse rows are factorised together with a diagonal, so only independent items have them.
        sparse = None if normal and sanitised.weights.independent else False
        program, units = rescaled(sanitised, sparse, given)
        program = self._smoothed(program, units.profit)
        if normal:
            items_at = partial(_items_at, given, is_valid, units)
            found = _normal(program, items_at, disjoint_rows(sanitised.constraints), self.max_steps)
        else:
            found = _recourse(program, self.max_steps)
        if normal and not (sanitised.weights.independent and program.rows is None):
            # An interior point only approaches 0 in a barred item, whose profit is −1 here.
            value = found.value + lax.stop_gradient(xp.sum(xp.where(sanitised.barred, found.x, 0)))
            bound = xp.where(found.bound < value, value, found.bound)
            found = found._replace(
                x=xp.where(sanitised.barred, 0, found.x), value=value, bound=bound
            )
        return self._solution(found, program, units, program.rows is not None or not normal)

    def _run_several(self, sanitised: BaseProblem, given: BaseProblem) -> Solution:
        mix, units = several.rescaled_mix(sanitised, given, None)
        mix = mix._replace(program=self._smoothed(mix.program, units.profit))
        found = _several(mix, disjoint_rows(sanitised.linear_constraints), self.max_steps)
        return self._solution(found, mix.program, units, may_fail=True)

    def _smoothed(self, program: Program, profit_unit: Array) -> Program:
        if self.smoothing is None:
            return program
        smoothing = xp.where(_SMOOTHING.admits(self.smoothing), self.smoothing, 0)
        return program._replace(smoothing=smoothing.astype(profit_unit.dtype) / profit_unit)

    def _solution(self, found: _Optimum, program: Program, units: Any, may_fail: bool) -> Solution:
        """Undo the smoothing and the scaling."""
        x = found.x
        value = found.value
        bound = found.bound
        if (smoothing := program.smoothing) is not None:
            value = value + smoothing / 2 * xp.sum(x * x)
            # Smoothing takes at most ε/2 from each item, which bounds the optimum a second way.
            direct = xp.minimum(found.unsmoothed_bound(), bound + smoothing * (len(x) / 2))
            bound = xp.where(smoothing > 0, xp.where(direct < value, value, direct), bound)
        status = status_if(found.solved, Status.OPTIMAL, Status.NOT_CONVERGED)
        stats = units.stats(found.steps, found.capacity_dual, found.row_duals)
        solution = Solution(x, value * units.profit, bound * units.profit, status, stats)
        if may_fail:
            solution = solution.voided(value > -xp.inf, Status.FAILED)
        if smoothing is None:
            return solution
        return solution.voided(_SMOOTHING.admits(self.smoothing), Status.INVALID_INPUT)


def _several(mix: several.Mix, disjoint: range, max_steps: int) -> _Optimum:
    program = mix.program
    fixed = lax.stop_gradient(mix)
    (found, settled), steps = solve_several(fixed, disjoint, max_steps)
    point = optimal_point(NORMAL, program, settled)
    value, bound = optimal_values(NORMAL, program, settled, found.value, found.bound)

    def unsmoothed_bound() -> Array:
        exposures = [exposure(each, point.x) for each in program.resources]
        unsmoothed = mix._replace(program=program._replace(smoothing=None))
        return several.dual_bound(unsmoothed, point, exposures)

    pairs = zip(program.resources, point.level, strict=True)
    duals = xp.stack([resource.multipliers(level).mean for resource, level in pairs])
    x = with_tangent_of(found.x, point.x)
    solved = found.is_solved(fixed)
    return _Optimum(x, value, bound, unsmoothed_bound, duals, point.row_duals, solved, steps)


def _normal(
    program: Program, items_at: Callable[..., BestResponse], disjoint: range, max_steps: int
) -> _Optimum:
    problem = program.problem
    fixed = lax.stop_gradient(program)
    simple = problem.weights.independent and program.rows is None
    settled = None
    if simple:
        found, steps = _independent(fixed, partial(items_at, fixed), max_steps)
    elif program.rows is None:
        found, steps = working_set(fixed, max_steps)
    elif problem.weights.independent:
        (found, settled), steps = solve_independent(fixed, disjoint, max_steps)
    else:
        found, steps = solve_correlated(fixed, max_steps)
    at = found.point if settled is None else settled
    point = optimal_point(NORMAL, program, at)
    smooth, on_it = on_hedges(program, at)
    value, bound = optimal_values(NORMAL, smooth, on_it, found.value, found.bound)
    if settled is not None:
        point = point._replace(x=with_tangent_of(found.point.x, point.x))

    def unsmoothed_bound() -> Array:
        exposed = exposure(problem, point.x, program.indefinite)
        return dual_bound(program, point.level, exposed, point.row_duals)

    return _Optimum(
        shrunk(problem, point.x, found.shrink),
        value,
        bound,
        unsmoothed_bound,
        problem.resource.multipliers(point.level).mean,
        point.row_duals,
        found.gap <= accepted_gap(fixed, tight=simple),
        steps,
    )


def _recourse(program: Program, max_steps: int) -> _Optimum:
    fixed = lax.stop_gradient(program)
    found, steps = solve_recourse(fixed, max_steps)
    conditions = recourse_program.RECOURSE
    point = optimal_point(conditions, program, found.point)
    solved = found.gap(fixed) <= accepted_gap(fixed)
    # Unless its error is within the tolerance, report the value's lower bound.
    value = xp.where(solved, found.candidate.value, found.candidate.value - found.candidate.error)
    value, bound = optimal_values(conditions, program, found.point, value, found.bound)
    cut = recourse_program.cut_at(program, point)
    return _Optimum(
        with_tangent_of(found.candidate.x, point.x),
        value,
        bound,
        lambda: recourse_program.dual_bound(program._replace(smoothing=None), point, cut),
        program.resource.max_dual * recourse_program.overload_probability(program, point, cut),
        point.row_duals,
        solved,
        steps,
    )


def _items_at(
    given: Problem,
    is_valid: Array,
    units: Units,
    fixed: Program,
    state: Array,
    unchecked: bool = False,
) -> BestResponse:
    """The items for one pass of a loop. Many are rescaled there rather than stored."""
    if given.size < _MANY_ITEMS:
        return BestResponse(fixed.problem, fixed.smoothing)
    # Tied to the loop's state, or XLA would hoist the rescaling (seen with JAX 0.10).
    keep, weight, profit, _ = lax.optimization_barrier(
        (is_valid, units.weight, units.profit, state)
    )
    source = lax.stop_gradient(given).as_arrays()
    if not unchecked:
        source = source.map(lambda a, _: xp.where(keep, a, 1))
    return BestResponse(source.in_units(weight, profit).canonical(), fixed.smoothing)


def _independent(
    program: Program, items_at: Callable[..., BestResponse], max_passes: int
) -> tuple[Certified, Array]:
    """Try Newton's method, then bracketing if need be. Returns the result and the passes taken."""
    items = BestResponse(program.problem, program.smoothing)
    # Newton's method ends on any numbers and its result is certified, so it may read invalid ones.
    unchecked = partial(items_at, unchecked=True)
    last = two_variable_newton(items, unchecked, min(max_passes, _FAST_PASSES))
    x = items.selection(last.level, last.log_t, last.level_step, last.log_t_step)
    found = certify(program, Point(x, last.level + last.level_step))
    target_gap = tolerance(x) / 4

    def retry(state: tuple[Certified, Array, Array]) -> tuple[Certified, Array, Array]:
        found, passes, _ = state
        other, more = bracketing_search(
            items_at(passes), found.point.x, last.level, last.log_t, max_passes - passes
        )
        better = other.gap <= xp.maximum(found.gap, target_gap)
        return choose(better, other, found), passes + more, xp.array(False)

    # A loop that runs at most once: unlike `lax.cond`, it is skipped under `vmap` too.
    needs_retry = ~last.done | (found.gap > target_gap)
    needs_retry = needs_retry | (program.problem.capacity < items.min_capacity)
    state = (found, last.passes, needs_retry & (last.passes < max_passes))
    return member_loop(lambda state: state[-1], retry, state)[:2]
