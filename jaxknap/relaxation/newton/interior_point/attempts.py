"""The starting scale of the interior-point method, and its restart.

In theory the method converges from any start. In floating point, a start that is far too large
leaves duals whose rounding swamps the optimum, and one that is far too small stalls. An item far
larger than the others may be taken in a tiny fraction, or fully if the rows or its profit ask for
that.

1. The first attempt expects a tiny fraction of such items.
2. If the gap stays open, a second attempt does not. It also centres more, so that the residuals
   fall as fast as the gap.

Nothing here enters a certificate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from ....core.arrays import by_precision, power_of_two, safe_divide
from ....core.backend import lax, xp
from ....core.fusion import maxima_and_sums, member_loop, together
from ...certificate import least_gap_scale
from ...program import Program, reference_load

Best = TypeVar("Best", bound=Any)
MAX_STEPS = 80
"""The iteration limit of one attempt."""
_SECOND_CENTRING = 0.3
"""Tuning: the least centring parameter of the second attempt."""
_OVERSIZE = 64
"""Tuning: an item is oversized if it is this many times too large to be taken fully."""


class Sizes(NamedTuple):
    """The orders of magnitude expected at the optimum. Ordinarily, the first four are 1."""

    x: Array
    profit: Array
    weights: tuple[Array, ...]
    """For each resource."""
    rows: Any
    row_entries: Any
    """At most `rows`, and about each row's small entries."""
    row_totals: Any
    """A·x."""
    min_gap_scale: Array
    """What a gap is measured against where the profit is smaller."""
    below_all_values: Array
    """A bound below this proves the rows infeasible."""
    centring_floor: Array
    """The least centring parameter: the fraction of its gap that a step aims to keep."""

    @property
    def weight(self) -> Array:
        """That of a lone resource."""
        return self.weights[0]

    @property
    def is_second(self) -> Array:
        """Whether these are the sizes of a second attempt."""
        return self.centring_floor > 0


def in_attempts(
    program: Program,
    attempt: Callable[[Program, Sizes, Best, Array], tuple[Best, Array, Array]],
    nothing: Best,
    max_steps: Any,
) -> tuple[Best, Array]:
    """The best result, and the steps taken.

    `attempt(program, sizes, best so far, steps left)` gives both, and whether its result will do.
    """

    min_gap_scale = least_gap_scale(program)

    def advance(state: tuple[Best, Array, Array, Array]) -> tuple[Best, Array, Array, Array]:
        best, steps, is_first, _ = state
        # Tied to the loop's state, or XLA would hoist parts out of the loop, each into a kernel of
        # its own (seen with JAX 0.10).
        own, is_first = lax.optimization_barrier((program, is_first))
        sizes = sizes_of(own, is_first, min_gap_scale)
        best, more, solved = attempt(own, sizes, best, max_steps - steps)
        settled = solved | (best.bound < sizes.below_all_values) | (steps + more >= max_steps)
        return best, steps + more, xp.array(False), is_first & ~settled

    start = (nothing, xp.int32(0), xp.array(True), xp.array(True))
    return member_loop(lambda state: state[-1], advance, start)[:2]


def sizes_of(program: Program, is_first: Any, min_gap_scale: Array) -> Sizes:
    """The `Sizes` of the first attempt, or of the second."""
    x = xp.where(is_first, _likely_fractions(program), 1)
    size = xp.abs(program.problem.expected_profit)
    heaviest = []
    loss = size + program.smoothing_or_0
    for each in program.resources:
        mean, std = xp.abs(each.weights.mean), each.weights.std
        heaviest.append(xp.maximum(mean, std) * x)
        loss = loss + each.cost_of(mean + std + xp.maximum(-each.capacity, 0))
    profit, *weights, worst = maxima_and_sums([size * x, *heaviest], [loss])
    profit, weight, below_all_values, centring_floor = together(
        (
            power_of_two(profit),
            tuple(map(power_of_two, weights)),
            -2 * worst - 1,
            xp.where(is_first, 0, _SECOND_CENTRING).astype(x.dtype),
        )
    )
    rows = entries = totals = None
    if program.rows is not None:
        totals, expected = program.rows.totals_and_sizes(x)
        activity_range = program.entries.max_activity - program.entries.min_activity
        rows = xp.where(activity_range > 0, safe_divide(expected, activity_range), 1)
        rows, entries = together((rows, xp.minimum(rows, program.entries.harmonic_mean)))
    return Sizes(
        x, profit, weight, rows, entries, totals, min_gap_scale, below_all_values, centring_floor
    )


def _likely_fractions(program: Program) -> Array:
    rows = program.rows
    profit = program.problem.expected_profit
    # How many times over each item would fill the capacities and the rows.
    fills: Any = 0
    for each in program.resources:
        mean, std = each.weights.mean, each.weights.std
        pays_its_penalty = profit >= each.max_dual * xp.maximum(mean, std / 2)
        is_demand = (mean < 0) | (each.capacity < 0)
        fills = fills + xp.where(
            pays_its_penalty | is_demand, 0, (mean + std) / reference_load(each)
        )
    if rows is not None:
        slacks = (
            rows.upper - program.entries.min_activity,
            program.entries.max_activity - rows.lower,
        )
        inverse_slacks = together([safe_divide(1, xp.maximum(slack, 0)) for slack in slacks])
        for sign, inverse in zip((1, -1), inverse_slacks, strict=True):
            fills = fills + rows.with_entries(lambda a, s=sign: xp.maximum(s * a, 0)).cost(inverse)
    least = by_precision(profit, 1e-15, 1e-9)
    x = xp.where(fills > _OVERSIZE, xp.maximum(1 / fills, least), 1)
    (max_profit,) = maxima_and_sums([profit * x], [])
    has_huge_loss = (-profit * x > _OVERSIZE * max_profit) & (max_profit > 0)
    return xp.where(has_huge_loss, xp.maximum(-max_profit / profit, least), x)


def with_interior(program: Program, sizes: Sizes) -> Program:
    """Widen the rows by a little more than their rounding, and far less than their tolerance.

    An equality, or a row that fixes an item, would leave no interior, and its duals would grow
    until their rounding swamps the rest. So would a capacity of 0, which becomes a tiny one with
    the same duals. In float32 a capacity is a little smaller, since a load rounded past it would
    scale down x.
    """
    rows = program.rows
    like = sizes.x
    margin = by_precision(like, 0.0, 4e-7)
    least = by_precision(like, 1e-13, 1e-7)
    program = program.with_resources(
        [each.with_interior(margin, least) for each in program.resources]
    )
    if rows is None:
        return program
    widening: Any = 1e-6
    if like.dtype == np.float64:
        # Beside an oversized item, even a slightly wider row changes the optimum. So a
        # second attempt widens rows only if the data is float32.
        allowed = program.allowance.single * (program.allowance.rows + program.allowance.capacity)
        widening = xp.where(sizes.is_second, allowed, 3e-14)
    lower = rows.lower - widening * (sizes.row_entries + xp.abs(rows.lower))
    upper = rows.upper + widening * (sizes.row_entries + xp.abs(rows.upper))
    return program._replace(rows=rows._replace(**together({"lower": lower, "upper": upper})))
