"""The route for independent normal items with constraints: Newton's method on the prices.

At given prices each share has a best value, so k rows leave k + 2 unknowns: their prices, the price
a of mean load, and the load's deviation t. A step costs O(n·k²). Where fewer items are fractional
than rows are tight, the plain Newton matrix is singular. So a barrier softens the limits, and
sharpens as in Mehrotra's interior-point method. Independent items cannot hedge each other, so t is
smooth in positive shares, and needs no cone.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from ...core.arrays import by_precision, choose, safe_divide
from ...core.backend import uses_numpy, xp
from ...core.fusion import member_loop
from ..certificate import Certified, Point, accepted_gap, certify
from ..program import Program
from . import barrier
from .attempts import Sizes, below_all_values, hopeless, in_attempts
from .interior_point import interior_point
from .price_step import Pairs, Run, Setting, price_step


class Found(NamedTuple):
    certified: Certified
    settled: Point
    """The same point, with all that is held on its limit exactly there, as derivatives need."""

    @property
    def bound(self) -> Array:
        return self.certified.bound


def row_prices(program: Program, disjoint: range, most_steps: int) -> tuple[Found, Array]:
    """The optimum, and the number of steps taken. No item is in two of the `disjoint` rows."""
    program = program.without_idle_capacity()
    nothing = barrier.nothing_proven(program)
    attempt = partial(_attempt, program, disjoint, nothing.scale)
    found, steps = in_attempts(program, attempt, Found(nothing, nothing.point), most_steps)
    if not uses_numpy():
        return found, steps
    # In NumPy nothing is compiled, so the last digits and a second method cost only where needed.
    best = barrier.polished(program, *found)
    if (
        best.gap > accepted_gap(program)
        and not hopeless(program, best.bound)
        and steps < most_steps
    ):
        other, more = interior_point(program, most_steps - steps)
        best, steps = other if other.gap < best.gap else best, steps + more
    return Found(best, best.point), steps


def _attempt(
    program: Program, disjoint: range, least_worth: Array, sizes: Sizes, best: Found, most: Array
) -> tuple[Found, Array, Array]:
    size, exists = program.problem.size, barrier.limits_that_exist(program)
    start = barrier.first_pairs(program, exists, sizes)
    assert program.rows is not None
    row_sizes = xp.minimum(sizes.rows, program.rows.small_amounts())
    setting = Setting(
        _aimed_at(program, row_sizes),
        disjoint,
        exists[:, size:],
        row_sizes,
        sizes.caution,
        least_worth,
        below_all_values(program),
    )
    slacks, forces = (Pairs.of(table, size) for table in start)
    nothing_held = xp.zeros(size, np.int8), setting.exists < 0
    run = member_loop(
        lambda run: ~run.done & (run.steps < xp.minimum(most, barrier.MOST_STEPS)),
        partial(price_step, setting),
        Run(slacks, forces, *nothing_held, xp.int32(0), xp.array(False)),
    )
    slack, force, held, steps = run.slack.table(), run.force.table(), run.held, run.steps
    # The last predictor need not shrink a slack that only fills what the rows gave way, as both
    # slacks of an equality do. Such an item or row is on its limit too.
    is_item_or_row = np.arange(exists.shape[1]) < exists.shape[1] - 1  # the last is the price a
    within = by_precision(slack, 1e-10, 3e-5)
    there = slack < within * xp.where(held, 1, start[0])
    held = held | (there & is_item_or_row[None])
    point = barrier.point_of(program, slack, force, there & (sizes.caution == 0))
    # Where the deviation is 0, only the direction of the shares that vanish proves optimality.
    found = certify(
        program, point, safe_divide(run.slack.low, program.weights.load(run.slack.low)[1])
    )
    settled = barrier.settled_point(program, slack, force, held)
    settled = choose(found.gap <= best.certified.gap, settled, best.settled)
    found = barrier.merged(best.certified, found)
    return Found(found, settled), steps, found.gap <= accepted_gap(program)


def _aimed_at(program: Program, row_sizes: Array) -> Program:
    """Rows that give way by a little more than their rounding, and far less than their tolerance.

    An equation, or a rule that pins an item, would leave no interior, and its forces would grow
    until their rounding swamps the rest. In float32 the capacity is a little smaller instead, since
    a load that is rounded past it would scale down every share.
    """
    rows, share = program.rows, by_precision(row_sizes, 3e-14, 1e-6)
    assert rows is not None
    lower, upper = (
        limit + sign * share * (row_sizes + xp.abs(limit))
        for sign, limit in ((-1, rows.lower), (1, rows.upper))
    )
    margin = by_precision(row_sizes, 0.0, 4e-7) * program.problem.is_chance
    program = program.with_capacity(program.problem.capacity * (1 - margin))
    roomy = barrier.with_room(program, 1e-13, 1e-7)
    return roomy._replace(rows=rows._replace(lower=lower, upper=upper))
