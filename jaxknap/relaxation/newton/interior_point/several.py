"""`smooth.py` on several resources with independent items, with the certificate for a mix."""

from functools import partial
from typing import NamedTuple

from jax import Array

from ....core.arrays import choose, safe_divide
from ....core.backend import xp
from ...certificate import Point
from ...program import Program
from ...several import Found, Mix, certify
from .attempts import Sizes, in_attempts, with_interior
from .results import at_limits, either, near_bounds, on_bounds
from .smooth import run_smooth
from .variables import SPARE


class MixOptimum(NamedTuple):
    found: Found
    settled: Point
    """As in `smooth.Optimum`, with a level for each resource."""

    @property
    def bound(self) -> Array:
        return self.found.bound


def solve_several(mix: Mix, disjoint: range, max_steps: int) -> tuple[MixOptimum, Array]:
    """The optimum, and the number of steps taken. No item is in two of the `disjoint` rows."""
    program = mix.program
    x = xp.zeros_like(program.problem.expected_profit)
    zero = x[0]
    row_duals = None if program.rows is None else xp.zeros_like(program.rows.lower)
    nothing = MixOptimum(
        Found(x, zero - xp.inf, zero + xp.inf, zero, zero + 1),
        Point(x, xp.zeros_like(mix.added_std), row_duals),
    )
    return in_attempts(program, partial(_attempt, mix, disjoint), nothing, max_steps)


def _attempt(
    mix: Mix, disjoint: range, program: Program, sizes: Sizes, best: MixOptimum, max_steps: Array
) -> tuple[MixOptimum, Array, Array]:
    mix = mix._replace(program=program)
    perturbed = with_interior(program, sizes)
    run = run_smooth(perturbed, disjoint, sizes, max_steps)
    it = run.iterate
    levels = []
    exact_levels = []
    for k, resource in enumerate(program.resources):
        level, _ = resource.multipliers_at(*it.dual.resources[:, k])
        levels.append(xp.clip(level, -resource.level_range, resource.level_range))
        exact_levels.append(resource.exact_level(levels[-1], run.active.resources[SPARE, k], it.x))
    row_duals = None if program.rows is None else it.row_duals
    on_limits = at_limits(it, run.active, sizes)
    x = on_bounds(it.x, xp.where(sizes.is_second, 0, on_limits.items))
    exposures = [_exposure(resource.weights.std, it.x) for resource in program.resources]
    found = certify(mix, Point(x, xp.stack(levels), row_duals), exposures)

    active = either(run.active._replace(items=near_bounds(it.x, run.active.items)), on_limits)
    if row_duals is not None:
        row_duals = xp.where(active.rows[0] | active.rows[1], row_duals, 0)
    settled = Point(on_bounds(it.x, active.items), xp.stack(exact_levels), row_duals)
    old = best.found
    both = choose(found.value - found.violation_gain > old.value - old.violation_gain, found, old)
    both = both._replace(bound=xp.maximum(xp.minimum(found.bound, old.bound), both.value))
    settled = choose(found.gap <= old.gap, settled, best.settled)
    return MixOptimum(both, settled), run.steps, both.is_solved(mix)


def _exposure(std: Array, x: Array) -> Array:
    """From an iterate, whose vanishing items give a direction even where the load's std is 0."""
    direction = std * x
    direction = direction * safe_divide(1, xp.max(direction))
    return std * direction * safe_divide(1, xp.sqrt(xp.sum(direction**2)))
