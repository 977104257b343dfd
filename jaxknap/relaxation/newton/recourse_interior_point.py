"""The route for recourse on observed or skewed weights: Mehrotra's interior-point method.

Every inequality is a pair of a slack and a force whose product goes to 0:

| pair | slack | force |
|---|---|---|
| `low`, `high` | xᵢ and 1 − xᵢ | the multipliers of the box |
| `room` | what an observation or a side of a constraint leaves unused | its price |
| `over` | an observation's overload | its penalty less its price |
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...core.arrays import by_precision, choose, epsilon, safe_divide
from ...core.backend import lax, matmul, xp
from ...core.fusion import member_loop
from ..certificate import accepted_gap, gap_scale, padded, relative_gap
from ..optimality import tight_rows
from ..program import Program
from .attempts import Sizes, hopeless, in_attempts
from .cuts import Cut, constant_cut, least_noise, load_size
from .recourse_program import (
    RecoursePoint,
    certain_share,
    cut_at,
    dual_bound,
    observations,
    reduced_costs,
    saddle_solver,
)

_MOST_STEPS = 120
_MOST_OVER = 10
"""Tuning: how many times the expected profit an observation's first overload may cost."""
_SLIGHT = 0.002
"""Tuning: the share of the capacity up to which `_eased` removes an overload."""
_FIRST_NOISE, _NOISE, _PATIENCE = 0.05, 0.05, 0.05
"""Tuning for skewed weights: the first noise; and the shares of the gap below which the noise and
the barrier do not fall."""


class _Pairs(NamedTuple):
    low: Array
    high: Array
    room: Array
    over: Array


class _Iterate(NamedTuple):
    slack: _Pairs
    force: _Pairs

    def moved(self, length: Array, step: "_Iterate") -> "_Iterate":
        return jax.tree.map(lambda a, b: a + length * b, self, step)

    def gap(self) -> Array:
        return xp.sum(xp.concatenate(self.slack) * xp.concatenate(self.force))


class Shares(NamedTuple):
    """A selection, and what it is worth."""

    x: Array
    value: Array
    """−inf if a row fails."""
    error: Array
    """How far off the inversion may have put the value."""
    doubt: Array
    """How much of the value may be owed to rows that only nearly hold."""

    @property
    def sure(self) -> Array:
        return self.value - self.error - self.doubt


class Found(NamedTuple):
    """The best feasible shares, and the least bound with its multipliers."""

    shares: Shares
    point: RecoursePoint
    """With items and observations put on the limits that hold them, as derivatives need."""
    bound: Array

    def gap(self, program: Program) -> Array:
        return relative_gap(self.shares.sure, self.bound, gap_scale(program.problem, self.shares.x))


class _Run(NamedTuple):
    it: _Iterate
    best: Found
    noise: Array
    """For skewed weights: see `skewed_cut`. It is a share of `load_size`."""
    steps: Array
    done: Array


def recourse_interior_point(program: Program, most_steps: int) -> tuple[Found, Array]:
    """The optimum, and the number of steps taken. Value and bound include any smoothing term."""
    if program.weights.finite:
        program = program.without_idle_capacity()
    x, zero = xp.zeros_like(program.weights.mean), xp.zeros_like(program.problem.capacity)
    prices = None if program.rows is None else xp.zeros_like(program.rows.lower)
    point = RecoursePoint(x, xp.zeros(len(observations(program)[0]), x.dtype), prices)
    nothing = Found(Shares(x, zero - xp.inf, zero, zero), point, zero + xp.inf)
    return in_attempts(program, partial(_attempt, program), nothing, most_steps)


def _attempt(
    program: Program, sizes: Sizes, best: Found, most_steps: Array
) -> tuple[Found, Array, Array]:
    problem = program.problem
    matrix, limits = _inequalities(program)
    enough = by_precision(limits, 1e-11, 2e-6)

    def advance(run: _Run) -> _Run:
        it, best, point = run.it, run.best, _point(program, run.it)
        noise = xp.maximum(run.noise * load_size(problem, point.x), least_noise(problem, point.x))
        cut = cut_at(program, point, noise)
        shares, bound = _judged(program, point, cut), _bound(program, point, cut, best.shares.sure)
        if program.weights.finite and point.x.dtype == np.float32:
            eased = _judged(program, point._replace(x=_eased(program, point.x)), cut)
            shares = choose(eased.sure > shares.sure, eased, shares)
        overload = xp.sum(cut.weight * point.x) - cut.room
        earned = xp.sum(problem.expected_profit * point.x) - problem.top_price * overload
        worth = xp.maximum(xp.abs(earned), gap_scale(problem, point.x))
        lag = _lag(program, it, point, cut)
        least_gap = xp.maximum(_PATIENCE * lag, sizes.caution * it.gap())
        moved, held = _step(program, it, matrix, limits, cut, noise, least_gap)
        # The noise falls with the gap, and so hides no more than that; but while it is felt, each
        # fall moves the optimum, so the next waits for the shares to catch up.
        left = xp.maximum(moved.gap(), lag) / worth
        felt = 8 * noise > program.weights.load(point.x)[1]
        fall = xp.where(felt, xp.where(lag > 2 * it.gap(), 1, 3), 8)
        noise = xp.clip(_NOISE * left, run.noise / fall, run.noise)
        best = Found(
            choose(shares.sure > best.shares.sure, shares, best.shares),
            *choose(bound < best.bound, (_held(program, point, held), bound), best[1:]),
        )
        sound = (moved.gap() > 1e-3 * enough * worth) & (moved.gap() < start.gap() / enough**2)
        # What is left of a gap that the inversion's errors hold open, no step can close.
        spent = (left < enough) & (best.gap(program) < accepted_gap(program) / 4)
        done = ~sound | (best.gap(program) < enough) | spent | hopeless(program, best.bound)
        return _Run(choose(sound, moved, it), best, noise, run.steps + 1, done)

    start, noise = _start(program, matrix, limits, sizes), xp.full_like(best.bound, _FIRST_NOISE)
    run = member_loop(
        lambda run: ~run.done & (run.steps < xp.minimum(most_steps, _MOST_STEPS)),
        advance,
        _Run(start, best, noise, xp.int32(0), xp.array(False)),
    )
    best = _finished(program, run.best, 100 * enough)
    return best, run.steps, best.gap(program) <= accepted_gap(program)


def _bound(program: Program, point: RecoursePoint, cut: Cut, value: Array) -> Array:
    """Where overloads are rare, a skewed cut's error can exceed its worth, so ξ = 0 does better."""
    bound = dual_bound(program, point, cut, value)
    if program.weights.finite:
        return bound
    return xp.fmin(bound, dual_bound(program, point, jax.tree.map(xp.zeros_like, cut), value))


def _finished(program: Program, best: Found, rounding: float) -> Found:
    """Shares of exactly 0 and 1 are preferred, unless they cost more than this `rounding`."""
    problem = program.problem
    options = [best.point.x, best.shares.x, 0 * best.point.x]
    options += [] if program.weights.finite else [_certain_fill(program, best.point)]
    options = [program.admitted(x) for x in options]

    def figures_of(x: Array) -> Array:
        point = best.point._replace(x=x)
        cut = cut_at(program, point, final=True)
        bound = dual_bound(program, point, cut, best.shares.sure)
        return xp.stack([bound, *_judged(program, point, cut)[1:]])

    figures = lax.map(figures_of, xp.stack(options))
    whole, near, *others = (Shares(x, *figures[i, 1:]) for i, x in enumerate(options))
    if not program.weights.finite and near.x.dtype == np.float32:
        # The final cut's errors are usually the smaller, but both cuts' hold.
        earlier = xp.all(near.x == best.shares.x) & (best.shares.sure > near.sure)
        near = choose(earlier, best.shares, near)
    allowed = rounding * xp.maximum(xp.abs(near.value), gap_scale(problem, near.x))
    shares = choose((whole.sure >= near.sure - allowed) & (whole.value > -xp.inf), whole, near)
    for other in others:
        shares = choose(shares.sure < other.sure, other, shares)
    ceiling = padded(xp.sum(program.gains(problem.expected_profit)))
    point, bound = best.point, xp.fmin(xp.minimum(best.bound, ceiling), xp.min(figures[:, 0]))
    if not program.weights.finite:
        filled = point._replace(x=others[-1].x)
        cut = constant_cut(problem, certain_share(program, filled)[0])
        bound = xp.fmin(bound, dual_bound(program, filled, cut, shares.sure))
        point = choose(others[-1].sure >= shares.sure, filled, point)  # for the derivatives
    return Found(shares, point, xp.maximum(bound, shares.value))


def _certain_fill(program: Program, point: RecoursePoint) -> Array:
    """Only the certain items, with the fractional ones moved onto the capacity and the tight rows.

    There the overload has a kink, at which the steps can stall beside a heavy tail.
    """
    weights, rows = program.weights, program.rows
    x = xp.where(weights.std > 0, 0, point.x)
    free = (x > 0) & (x < 1)
    matrix = xp.where(free, weights.mean, 0)[None]
    missing = xp.where(xp.any(free), program.problem.capacity - xp.sum(weights.mean * x), 0)[None]
    if rows is not None:
        tight, binds = tight_rows(rows, point.row_prices, free)
        slack = xp.where(binds, rows.binding(point.row_prices) - rows.times(x), 0)
        matrix, missing = xp.concatenate([matrix, tight.dense]), xp.concatenate([missing, slack])
    give = epsilon(x) ** 0.6 * (
        xp.sum(matrix**2, axis=1) + xp.all(matrix == 0, axis=1).astype(x.dtype)
    )
    step, _ = saddle_solver(xp.ones_like(x), None, matrix, give)(0 * x, missing)
    return xp.where(free, xp.clip(x + step, 0, 1), x)


def _eased(program: Program, x: Array) -> Array:
    """A little less of everything, so that no observation overloads only slightly.

    Where they are nearly alike, float32 meets them only roughly, which a penalty magnifies.
    """
    loads, capacity = matmul(observations(program)[0], x), program.problem.capacity
    slight = (loads > capacity) & (loads < (1 + _SLIGHT) * capacity)
    return x * xp.min(xp.where(slight, safe_divide(capacity, loads) * (1 - 2 * epsilon(x)), 1))


def _lag(program: Program, it: _Iterate, point: RecoursePoint, cut: Cut) -> Any:
    """A step only approximates a smooth overload, which leaves this gap beyond the barrier's."""
    if program.weights.finite:
        return 0.0
    smoothing = program.smoothing_or_0
    reduced_cost, x = reduced_costs(program, point, cut), point.x
    lag = xp.sum(program.gains(reduced_cost) - (reduced_cost - smoothing / 2 * x) * x)
    barrier = xp.sum(it.slack.low * it.force.low + it.slack.high * it.force.high)
    errors = program.problem.top_price * xp.sum(cut.weight_error)
    return xp.clip(xp.nan_to_num(lag - barrier - errors), 0, 0.9 / _PATIENCE * it.gap())


def _inequalities(program: Program) -> tuple[Array, Array]:
    """matrix·x ≤ limits: the observations, then the rows' upper sides, then their lower ones."""
    samples, _ = observations(program)
    matrix, limits = [samples], [xp.full(len(samples), program.problem.capacity, samples.dtype)]
    if (rows := program.rows) is not None:
        for sign, side in ((1, rows.upper), (-1, rows.lower)):
            matrix.append(xp.where(xp.isfinite(side)[:, None], sign * rows.dense, 0))
            limits.append(xp.where(xp.isfinite(side), sign * side, 1))
    return xp.concatenate(matrix), xp.concatenate(limits)


def _penalty(program: Program) -> Array:
    """On each observation: never quite 0, which would leave its price no interior."""
    _, penalty = observations(program)
    return xp.maximum(penalty, by_precision(penalty, 1e-18, 1e-10))


def _start(program: Program, matrix: Array, limits: Array, sizes: Sizes) -> _Iterate:
    """Each slack times its force is at most about the profit that is expected."""
    count, profit = len(observations(program)[0]), program.problem.expected_profit
    x, gain, penalty = sizes.shares / 2, sizes.profit, _penalty(program)
    spare = limits - matmul(matrix, x)
    price = xp.minimum(penalty / 2, gain / sizes.weight / max(count, 1))
    pad = xp.maximum(xp.mean(xp.abs(xp.append(spare[:count], xp.zeros_like(price)))), sizes.weight)
    sides = limits[count:] if sizes.rows is None else xp.tile(sizes.rows, 2)
    room = xp.concatenate([xp.maximum(spare[:count], 0) + pad, xp.abs(spare[count:]) + sides])
    over = xp.minimum(xp.maximum(-spare[:count], 0) + pad, _MOST_OVER * gain / penalty)
    prices = xp.concatenate([xp.full(count, price, x.dtype), gain / room[count:]])
    reduced_cost = profit - matmul(prices, matrix)
    low, high = (
        xp.clip(sign * reduced_cost, 0, 2 * gain / slack) + gain / (2 * slack)
        for sign, slack in ((-1, x), (1, 1 - x))
    )
    force = _Pairs(low, high, prices, xp.full(count, penalty - price, x.dtype))
    return _Iterate(_Pairs(x, 1 - x, room, over), force)


def _point(program: Program, it: _Iterate) -> RecoursePoint:
    count, prices = len(it.slack.over), None
    if (rows := program.rows) is not None:
        upper, lower = xp.split(it.force.room[count:], 2)
        prices = xp.where(xp.isfinite(rows.upper), upper, 0)
        prices = prices - xp.where(xp.isfinite(rows.lower), lower, 0)
    shares = it.force.room[:count] / (it.force.room[:count] + it.force.over)
    return RecoursePoint(xp.clip(it.slack.low, 0, 1), shares, prices)


def _held(program: Program, point: RecoursePoint, held: _Pairs) -> RecoursePoint:
    """The point with the slacks that are `held` at 0, and the forces of the others."""
    (x, shares, prices), count = point, len(point.shares)
    x = xp.where(held.low, 0, xp.where(held.high, 1, x))
    if prices is not None:
        prices = xp.where(xp.any(held.room[count:].reshape(2, -1), axis=0), prices, 0)
    return RecoursePoint(x, xp.where(held.room[:count], xp.where(held.over, shares, 1), 0), prices)


def _judged(program: Program, point: RecoursePoint, cut: Cut) -> Shares:
    """The smoothed objective at the point's shares. The `cut` is the one at this point."""
    problem, x = program.problem, point.x
    overload, error = cut.overload or (program.weights.overload(x, problem.capacity)[0], 0.0)
    value = xp.sum(problem.expected_profit * x) - problem.top_price * overload
    if program.smoothing is not None:
        value = value - program.smoothing / 2 * xp.sum(x * x)
    error, doubt = problem.top_price * error, program.excess_worth(x, point.row_prices)
    holds = xp.isfinite(value - error - doubt) & (program.rows is None or program.rows_hold(x))
    doubts = (xp.where(holds, each, 0).astype(x.dtype) for each in (error, doubt))
    return Shares(x, xp.where(holds, value, -xp.inf), *doubts)


def _step(
    program: Program,
    it: _Iterate,
    matrix: Array,
    limits: Array,
    cut: Cut,
    noise: Any,
    least_gap: Any,
) -> tuple[_Iterate, _Pairs]:
    """One predictor-corrector step, to a gap of at least `least_gap`; and the vanishing slacks."""
    problem, (slack, force), x = program.problem, it, it.slack.low
    count, smoothing = len(slack.over), program.smoothing_or_0

    def widened(observed: Array) -> Array:
        return xp.pad(observed, (0, len(limits) - count))

    x_error = problem.expected_profit - smoothing * x - matmul(force.room, matrix)
    x_error, hessian = x_error + force.low - force.high, None
    if cut.hessian is not None:
        # The bound charges a slope's error for each way that a share could move. This leaning
        # makes both charges equal, which is their least.
        x_error = x_error - problem.top_price * (cut.weight - cut.weight_error * (1 - 2 * x))
        hessian = problem.top_price * _definite(program, x, cut.hessian, noise)
        hessian = xp.where(cut.probability == 0, 0, hessian)  # ξ = 0 has nothing to round
    room_error = limits - matmul(matrix, x) + widened(slack.over) - slack.room
    stiffness = force.low / slack.low + force.high / slack.high + smoothing
    give = slack.room / force.room + widened(slack.over / force.over)
    solve = saddle_solver(stiffness, hessian, matrix, give)

    def refined(top: Array, bottom: Array) -> tuple[Array, Array]:
        """The solver's ridge would leave rows that are nearly parallel unmet for good."""
        dx, d_price = solve(top, bottom)
        more_x, more_price = solve(0 * top, bottom - matmul(matrix, dx) + give * d_price)
        return dx + more_x, d_price + more_price

    def direction(change: _Pairs, mended: Any, solve: Callable[..., Any]) -> _Iterate:
        """The step that changes each pair's product by this much, and mends a share of the room."""
        dx, d_price = solve(
            x_error + change.low / slack.low - change.high / slack.high,
            mended * room_error + widened(change.over / force.over) - change.room / force.room,
        )
        d_low, d_high = change.low - force.low * dx, change.high + force.high * dx
        d_room = (change.room - slack.room * d_price) / force.room
        d_over = (change.over + slack.over * d_price[:count]) / force.over
        d_force = _Pairs(d_low / slack.low, d_high / slack.high, d_price, -d_price[:count])
        return _Iterate(_Pairs(dx, -dx, d_room, d_over), d_force)

    def haste(step: _Iterate) -> Array:
        """1/α for the longest step α that keeps every slack and force positive."""
        return xp.max(-xp.concatenate(jax.tree.leaves(step)) / xp.concatenate(jax.tree.leaves(it)))

    products = jax.tree.map(lambda s, f: s * f, slack, force)
    guess = direction(jax.tree.map(lambda product: -product, products), 1.0, solve)
    shrink = xp.clip(it.moved(1 / xp.maximum(haste(guess), 1), guess).gap() / it.gap(), 0, 1)
    least = 1e-3 if hessian is None else 0.05
    kept = xp.maximum(xp.maximum(shrink**3, least), least_gap / it.gap())
    target = kept * it.gap() / sum(map(len, slack))
    # An equation, or a rule that pins an item, has room only as long as it is not met. If that room
    # closed faster than the gap, the forces on its two sides would grow until rounding swamps them.
    change = jax.tree.map(lambda p, s, f: target - p - s * f, products, *guess)
    step = direction(change, 1 - kept, refined)
    length = 1 / xp.maximum(haste(step) / (0.99 if hessian is None else 0.9), 1)
    if hessian is not None:
        length = xp.minimum(length, _trusted_length(program, x, step.slack.low, noise))
    # The predictor takes either a slack or its force towards 0, and that shows in any units.
    held = jax.tree.map(lambda change, slack: change < -slack / 2, guess.slack, slack)
    return it.moved(length, step), held


def _definite(program: Program, x: Array, hessian: Array, noise: Array) -> Array:
    """Far from the capacity the Hessian is rounding alone. The ridge is a little more than that."""
    _, deviation = program.weights.load(x)
    size = program.weights.mean**2 + program.weights.std**2
    return hessian + xp.diag(by_precision(x, 1e-8, 1e-4) * size / xp.hypot(deviation, noise))


def _trusted_length(program: Program, x: Array, dx: Array, noise: Array) -> Array:
    """The overload bends only near the capacity, so a step enters or crosses that zone slowly."""
    mean, deviation = program.weights.load(x)
    deviation, change = xp.hypot(deviation, noise), xp.sum(program.weights.mean * dx)
    distance = xp.sign(change) * (program.problem.capacity - mean)
    allowed = xp.where(
        distance < -3 * deviation, xp.inf, xp.maximum(distance - deviation, deviation)
    )
    return allowed / xp.abs(change)
