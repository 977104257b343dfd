"""The route for independent normal items with constraints: Newton's method on the prices.

At given prices each share has a best value, so k rows leave k + 2 unknowns: their prices, the price
a of mean load, and the load's deviation t. A step costs O(n·k²). Where fewer items are fractional
than rows are tight, the plain Newton matrix is singular. So a barrier softens the limits, and
sharpens as in Mehrotra's interior-point method. Independent items cannot hedge each other, so t is
smooth in positive shares, and needs no cone.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...core.arrays import by_precision, choose, safe_divide
from ...core.backend import lax, uses_numpy, xp
from ...core.fusion import maxima, sums
from ...problems.rows import share_tolerance
from ..certificate import Certified, Point, accepted_gap, certify
from ..program import Program
from . import barrier
from .attempts import Sizes, below_all_values, hopeless, in_attempts
from .barrier import LOWER, UPPER
from .interior_point import interior_point
from .price_systems import system_for

_PATIENCE = 0.1
"""Tuning: the share of a large lag below which the gap does not fall."""


class _Pairs(NamedTuple):
    """One half of the table of `barrier.py`, in the parts that a step treats apart."""

    low: Array
    high: Array
    """With the one before: the items' two limits."""
    sides: Array
    """The columns of the rows and of a."""

    @classmethod
    def of(cls, table: Array, size: int) -> "_Pairs":
        return cls(table[LOWER, :size], table[UPPER, :size], table[:, size:])

    def table(self) -> Array:
        return xp.concatenate([xp.stack([self.low, self.high]), self.sides], axis=1)


class _Iterate(NamedTuple):
    slack: _Pairs
    force: _Pairs


class _Run(NamedTuple):
    it: _Iterate
    held: _Pairs
    """Marks the limits that seem to hold at the optimum."""
    steps: Array
    done: Array


class _Setting(NamedTuple):
    """What stays the same during an attempt."""

    program: Program
    disjoint: range
    exists: Array
    """Marks the `sides` that are limits."""
    row_sizes: Array
    caution: Array
    least_worth: Array
    hopeless: Array
    """A bound below this proves the rows infeasible."""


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
    start = _Iterate(*(_Pairs.of(a, size) for a in barrier.first_pairs(program, exists, sizes)))
    assert program.rows is not None
    row_sizes = xp.minimum(sizes.rows, program.rows.small_amounts())
    setting = _Setting(
        _aimed_at(program, row_sizes),
        disjoint,
        exists[:, size:],
        row_sizes,
        sizes.caution,
        least_worth,
        below_all_values(program),
    )
    run = lax.while_loop(
        lambda run: ~run.done & (run.steps < xp.minimum(most, barrier.MOST_STEPS)),
        partial(_step, setting),
        _Run(start, _Pairs.of(exists < 0, size), xp.int32(0), xp.array(False)),
    )
    it, held, steps = run.it, run.held.table(), run.steps
    slack, force = it.slack.table(), it.force.table()
    # A share that only fills what the rows gave way is on its limit too.
    within = by_precision(slack, 1e-10, 3e-5)
    there = slack < within * xp.where(held, 1, start.slack.table())
    held = held | (there & (np.arange(exists.shape[1]) < size)[None])
    point = barrier.point_of(program, slack, force, there & (sizes.caution == 0))
    # Where the deviation is 0, only the direction of the shares that vanish proves optimality.
    found = certify(
        program, point, safe_divide(it.slack.low, program.weights.load(it.slack.low)[1])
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


def _step(setting: _Setting, run: _Run) -> _Run:
    """One predictor-corrector step."""
    program, exists, (slack, force) = setting.program, setting.exists, run.it
    problem, weights, rows = program.problem, program.weights, program.rows
    assert rows is not None
    smoothing = 0.0 if program.smoothing is None else program.smoothing
    x, variance, profit = slack.low, weights.std**2, problem.expected_profit
    price, push = slack.sides[LOWER, -1], force.sides[UPPER] - force.sides[LOWER]
    _, prices = problem.prices_at(*slack.sides[:, -1])

    square, earned, gap = sums(
        variance * x * x, xp.abs(profit * x), x * force.low + slack.high * force.high
    )
    gap, worth = gap + xp.sum(slack.sides * force.sides), xp.maximum(earned, setting.least_worth)
    t = xp.sqrt(square)
    per_t = safe_divide(1, t)
    beta, exposed = prices.deviation * per_t, (variance * per_t) * x
    linear = system_for(rows, setting.disjoint, weights.mean)
    use = linear.times(x)
    reduced_cost = profit - linear.cost(xp.append(push[:-1], price))
    reduced_cost = reduced_cost - (beta * variance + smoothing) * x
    spare = problem.capacity - use[-1] - prices.slope * t
    slack_error = barrier.row_slack(program, use[:-1]) - slack.sides[:, :-1]
    slack_error = xp.pad(slack_error, ((0, 0), (0, 1))) * exists

    # t's Hessian is a diagonal less the exposures' square, for which the last row stands.
    system = system_for(
        rows, setting.disjoint, weights.mean + prices.slope * exposed, xp.sqrt(beta) * exposed
    )
    give = 1 / (force.low / x + force.high / slack.high + beta * variance + smoothing)
    ratio = force.sides / slack.sides
    stiffness = ratio[LOWER] + ratio[UPPER]
    bend = -prices.slope_rate / xp.maximum(prices.mean_rate, np.finfo(x.dtype).tiny) * t
    corner = xp.stack([stiffness[-1] + bend, -xp.ones_like(t)])
    solve = system.solver(give, xp.concatenate([1 / stiffness[:-1], corner]))
    signs = np.array([[1], [-1]], x.dtype)

    def direction(pull: Array, sides: Any) -> tuple[Array, Array, Array, Array]:
        """The changes of x, of the rows' totals, and of the sides' slacks and forces."""
        box = sides - force.sides - ratio * slack_error
        pushed = box[LOWER] - box[UPPER]
        offset = pushed[:-1] / stiffness[:-1]
        bottom = xp.concatenate([offset, xp.stack([spare + push[-1] - pushed[-1], 0 * t])])
        step = solve(system.times(give * pull) - bottom)
        d_use = step[:-2] / stiffness[:-1] + offset
        moved = signs * xp.append(d_use, step[-2])[None] * exists
        return give * (pull - system.cost(step)), d_use, moved + slack_error, box - ratio * moved

    is_price = np.arange(exists.shape[1]) == exists.shape[1] - 1

    def lengths(primal: Array, dual: Array, d_slack: Array, d_force: Array, keep: Any) -> tuple:
        """How far the shares and how far the prices can go, and the same for each side's pair."""
        own, other = -d_slack / slack.sides, xp.where(exists > 0, -d_force / force.sides, 0)
        hastes = maxima(primal, dual)
        sides = maxima(*(xp.where(is_price, a, b).ravel() for a, b in ((other, own), (own, other))))
        primal, dual = (
            1 / xp.maximum(xp.maximum(a, b) / (1 - keep), 1)
            for a, b in zip(hastes, sides, strict=True)
        )
        sides = (xp.where(is_price, a, b)[None] for a, b in ((dual, primal), (primal, dual)))
        return primal, dual, *sides

    # The predictor aims at a gap of 0. A force then falls by the share by which its slack rises.
    dx, _, d_slack, d_force = direction(reduced_cost, 0.0)
    rise, fall = dx / x, dx / slack.high
    primal, dual, of_slack, of_force = lengths(
        xp.maximum(-rise, fall), 1 + xp.maximum(rise, -fall), d_slack, d_force, 0.0
    )
    # It takes either a slack or its force towards 0, and that shows in any units.
    held = _Pairs(rise < -0.5, fall > 0.5, d_slack < -slack.sides / 2)
    left, lag, gains = sums(
        (x + primal * dx) * force.low * (1 - dual * (1 + rise))
        + (slack.high - primal * dx) * force.high * (1 - dual * (1 - fall)),
        xp.abs(reduced_cost + force.low - force.high) * xp.where(reduced_cost > 0, slack.high, x),
        program.gains(reduced_cost + smoothing * x),
    )
    left = left + xp.sum((slack.sides + of_slack * d_slack) * (force.sides + of_force * d_force))
    kept = xp.maximum(xp.clip(left / gap, 0, 1) ** 3, by_precision(x, 1e-7, 1e-3) + setting.caution)
    # A step only approximates t, so the barrier waits for the shares that lag behind.
    kept = xp.maximum(kept, xp.minimum(lag / gap * xp.minimum(lag / worth, _PATIENCE), 0.9))
    target = kept * gap / (2 * len(x) + xp.sum(exists))

    # The corrector aims at the target, and makes up for the predictor's products.
    low = target / x + force.low * rise * (1 + rise)
    high = target / slack.high - force.high * fall * (1 - fall)
    sides = exists * (target - d_slack * d_force) / slack.sides
    dx, d_use, d_slack, d_force = direction(reduced_cost + low - high, sides)
    low, high = low / force.low - dx / x - 1, high / force.high + dx / slack.high - 1
    keep = xp.clip(gap / worth, by_precision(x, 1e-6, 1e-2), 1e-2)
    primal, dual, of_slack, of_force = lengths(
        xp.maximum(-dx / x, dx / slack.high), xp.maximum(-low, -high), d_slack, d_force, keep
    )
    moved = _Iterate(
        _Pairs(x + primal * dx, slack.high - primal * dx, slack.sides + of_slack * d_slack),
        _Pairs(
            force.low * (1 + dual * low),
            force.high * (1 + dual * high),
            force.sides + of_force * d_force,
        ),
    )

    # Near the penalty, the price has little left to move, and an error in the load costs as little.
    movable = xp.where(exists[UPPER, -1] > 0, xp.min(slack.sides[:, -1]), price)
    error = lag + xp.abs(spare + push[-1]) * movable + xp.sum(xp.abs(slack_error) * force.sides)
    left = (gap - xp.minimum(primal, dual) * (1 - kept) * gap) / worth
    near = xp.maximum(gap, error) < by_precision(x, 1e-8, 1e-3) * worth
    # This is far more than the value needs, but derivatives rest on which limits are held.
    # A second attempt is content with less.
    enough = by_precision(x, 1e-14, 1e-8) * xp.where(setting.caution > 0, 1e3, 1).astype(x.dtype)
    bound = gains + price * problem.capacity + program.row_income(push[:-1])
    sound = (
        xp.isfinite(left + error)
        & (gap > by_precision(x, 1e-2, 1e-1) * enough * worth)
        & (bound > setting.hopeless)
    )
    # Sooner or later, rounding makes a step miss the rows. Near the optimum that is the end.
    miss = primal * xp.abs(linear.times(dx)[:-1] - d_use)
    allowed = share_tolerance(x) / 8 * (setting.row_sizes + xp.abs(use[:-1]))
    sound = sound & ~((gap < by_precision(x, 1e-9, 3e-5) * worth) & xp.any(miss > allowed))
    it, held = jax.tree.map(partial(xp.where, sound), (moved, held), run[:2])
    return _Run(it, held, run.steps + 1, ~sound | (near & (left < enough)))
