"""A working-set method for a full covariance, where only about √n items are fractional.

1. Guess a solution by a few Frank-Wolfe steps.
2. Keep the items whose reduced costs are least decisive. Fix the others, and merge those at 1 into
   one item, so that the smooth interior-point method factorises small matrices.
3. Certify the result on the whole problem, and repeat from 2, for up to `_ROUNDS` rounds.
4. If the gap stays open, run the conic interior-point method on all items.
"""

import math
from typing import NamedTuple

from jax import Array

from ...core.arrays import by_precision, choose, safe_divide
from ...core.backend import lax, with_entries, xp
from ...core.fusion import member_loop
from ..certificate import (
    Certified,
    Point,
    accepted_gap,
    best_level,
    certify,
    exposure,
    reduced_costs,
)
from ..program import Program
from .interior_point import solve_correlated, solve_once

_ROUNDS = 4
_WIDTH_PER_ROOT = 2.7
"""Tuning: the working set has so many times √n items."""
_LEAST_REDUCTION = 2.5
"""Tuning: a working set pays only if it is so many times smaller than the problem."""


class _Round(NamedTuple):
    found: Certified
    around: Array
    """The x at which the next round linearises the standard deviation."""
    steps: Array
    number: Array


class _Fallback(NamedTuple):
    found: Certified
    steps: Array
    is_due: Array


def working_set(program: Program, max_steps: int) -> tuple[Certified, Array]:
    """The optimum, and the number of interior-point steps taken."""
    problem = program.problem
    width = math.ceil(_WIDTH_PER_ROOT * math.sqrt(problem.size))
    if not program.weights.dense or _LEAST_REDUCTION * width > problem.size:
        return solve_correlated(program, max_steps)
    assert program.indefinite is not None
    # The lift that makes the covariance semidefinite leaves a gap, which no round can close.
    lifted = 16 * safe_divide(xp.sum(program.indefinite.lift), xp.sum(program.weights.std**2))
    # On the right working set, the last step's second-order error can leave a gap of a few 1e-9.
    # A further round would only repeat that solve.
    target_gap = xp.minimum(by_precision(lifted, 2e-8, 1e-4) + lifted, accepted_gap(program))

    def refine(last: _Round) -> _Round:
        point, steps = _solve_restricted(program, last.found.point, last.around, width, max_steps)
        return _Round(certify(program, point), point.x, last.steps + steps, last.number + 1)

    def is_open(last: _Round) -> Array:
        return (last.found.gap > target_gap) & (last.number < _ROUNDS)

    def solve_all_items(state: _Fallback) -> _Fallback:
        # Tied to the loop's state, or XLA would hoist the work out of the loop, and so always do it
        # (seen with JAX 0.10).
        tied, state = lax.optimization_barrier((program, state))
        other, steps = solve_correlated(tied, max_steps)
        better = choose(other.gap <= state.found.gap, other, state.found)
        return _Fallback(better, state.steps + steps, xp.array(False))

    vertex, average, level = _first_guess(program)
    inf = xp.full_like(level, xp.inf)
    uncertified = Certified(Point(vertex, level), inf, -inf, inf, inf, inf)
    last = member_loop(is_open, refine, _Round(uncertified, average, xp.int32(0), xp.int32(0)))
    # A loop that runs at most once: unlike `lax.cond`, it is skipped under `vmap` too.
    fallback = _Fallback(last.found, last.steps, last.found.gap > target_gap)
    fallback = member_loop(lambda state: state.is_due, solve_all_items, fallback)
    return fallback.found, fallback.steps


def _first_guess(program: Program) -> tuple[Array, Array, Array]:
    """By a few Frank-Wolfe steps: the best 0/1 response, what it responds to, and a level."""
    problem = program.problem
    threshold = program.smoothing_or_0 / 2

    def advance(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vertex, x, _ = state
        x = x + (vertex - x) / xp.maximum(count, 1).astype(x.dtype)
        exposed = exposure(problem, x)
        level = best_level(problem, exposed, halvings=20)
        return (reduced_costs(program, level, exposed) > threshold).astype(x.dtype), x, level

    wanted = (problem.expected_profit > 0).astype(problem.dtype)
    return lax.fori_loop(0, 5, advance, (wanted, wanted, xp.zeros_like(problem.capacity)))


def _solve_restricted(
    program: Program, point: Point, around: Array, width: int, max_steps: int
) -> tuple[Point, Array]:
    """Solve for the `width` items whose reduced costs at `around` are least decisive."""
    problem = program.problem
    weights = program.weights
    x, level, _ = point
    smoothing = program.smoothing_or_0
    multipliers = problem.resource.multipliers(level)
    reduced_cost = reduced_costs(program, level, exposure(problem, around))
    # How far an item's reduced cost can move: by its own fraction, and by an error in the dual.
    leeway = safe_divide(multipliers.std * weights.std**2, weights.load(around)[1])
    dual_error = 0.02 * (multipliers.mean * weights.mean + xp.abs(problem.expected_profit))
    leeway = leeway + dual_error + smoothing
    margin = safe_divide(xp.where(x > 0, reduced_cost - smoothing, -reduced_cost), leeway)
    _, index = lax.top_k(xp.where((x > 0) & (x < 1), xp.inf, -margin).astype(xp.float32), width)

    merged = with_entries(xp.round(x), index, 0)
    gain = xp.sum(problem.expected_profit * merged) - smoothing * (xp.sum(merged) - 1)
    # An empty merged item gets a profit, so that it settles at 1 like any other.
    profit = xp.append(problem.expected_profit[index], xp.where(merged.any(), gain, 1 + smoothing))
    small = problem.replace(weights=weights.condensed(index, merged), profit=profit)
    (x, level, _), steps = solve_once(Program(small, program.smoothing), max_steps)
    return Point(with_entries(merged * x[-1], index, x[:-1]), level), steps
