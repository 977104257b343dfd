"""The route for recourse on observed or skewed weights: Mehrotra's interior-point method.

Every inequality is a pair of a slack and a force whose product goes to 0:

| pair | slack | force |
|---|---|---|
| `low`, `high` | xᵢ and 1 − xᵢ | the multipliers of the box |
| `room` | what an observation or a side of a constraint leaves unused | its price |
| `over` | an observation's overload | its penalty less its price |
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from ...core.arrays import by_precision, choose
from ...core.backend import lax, matmul, xp
from ..certificate import padded, relative_gap
from ..program import Program
from .recourse_program import (
    Cut,
    RecoursePoint,
    cut_at,
    dual_bound,
    least_noise,
    observations,
    saddle_solver,
)

_MOST_STEPS = 120
_FIRST_NOISE, _NOISE, _PATIENCE = 0.3, 0.05, 0.05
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


class Found(NamedTuple):
    """The best feasible shares and their value, and the least bound with its multipliers."""

    x: Array
    value: Array
    point: RecoursePoint
    """With items and observations put on the limits that hold them, as derivatives need."""
    bound: Array


class _Run(NamedTuple):
    it: _Iterate
    best: Found
    noise: Array
    """For skewed weights: see `cut_at`."""
    steps: Array
    done: Array


def recourse_interior_point(program: Program, most_steps: int) -> tuple[Found, Array]:
    """The optimum, and the number of steps taken. Value and bound include any smoothing term."""
    problem = program.problem
    matrix, limits = _inequalities(program)
    enough = by_precision(limits, 1e-11, 2e-6)

    def advance(run: _Run) -> _Run:
        it, best, point = run.it, run.best, _point(program, run.it)
        cut = cut_at(program, point, run.noise)
        value, bound = _value(program, point.x, cut), dual_bound(program, point, cut)
        # A smooth overload is only approximated by a step, so the barrier waits for the true gap.
        lag = (
            0.0
            if program.weights.finite
            else xp.clip(xp.nan_to_num(bound - value), 0, 10 * it.gap())
        )
        moved = _step(program, it, matrix, limits, cut, run.noise, _PATIENCE * lag)
        # The noise falls with the gap, and so hides no more than that; but at most by half a step.
        noise = xp.clip(_NOISE * xp.maximum(moved.gap(), lag), run.noise / 2, run.noise)
        value = value - _noise_cost(program, point.x, cut, run.noise)
        x, value = choose(value > best.value, (point.x, value), (best.x, best.value))
        point, bound = choose(bound < best.bound, (_held(program, it), bound), best[2:])
        sound = moved.gap() > 1e-3 * enough
        done = ~sound | (relative_gap(value, bound) < enough)
        noise = xp.maximum(noise, least_noise(noise))
        return _Run(
            choose(sound, moved, it), Found(x, value, point, bound), noise, run.steps + 1, done
        )

    start, far = _start(program, matrix, limits), xp.full_like(problem.capacity, xp.inf)
    nothing = Found(start.slack.low, -far, _point(program, start), far)
    run = lax.while_loop(
        lambda run: ~run.done & (run.steps < min(most_steps, _MOST_STEPS)),
        advance,
        _Run(start, nothing, xp.full_like(far, _FIRST_NOISE), xp.int32(0), xp.array(False)),
    )
    # Shares of exactly 0 and 1 are preferred, unless they cost more than rounding.
    best, options = run.best, xp.stack([run.best.point.x, run.best.x, xp.zeros_like(run.best.x)])
    values = lax.map(lambda x: _value(program, x), options)
    rounding = 100 * enough * xp.maximum(xp.abs(values[1]), 1)
    index = xp.where(values[0] >= values[1] - rounding, 0, 1)
    index = xp.where(values[index] < values[2], 2, index)
    ceiling = padded(xp.sum(program.gains(problem.expected_profit)))
    bound = xp.maximum(xp.minimum(best.bound, ceiling), values[index])
    return Found(options[index], values[index], best.point, bound), run.steps


def _noise_cost(program: Program, x: Array, cut: Cut, noise: Array) -> Any:
    """About how far the true value of `x` can lie below its value under the cut."""
    if program.weights.finite:
        return 0.0
    _, deviation = program.weights.load(x)
    tail = xp.clip(xp.minimum(cut.probability, 1 - cut.probability), 0, 1)
    return 4 * program.problem.top_price * tail * noise**2 / xp.hypot(deviation, noise)


def _inequalities(program: Program) -> tuple[Array, Array]:
    """matrix·x ≤ limits: the observations, then the rows' upper sides, then their lower ones."""
    samples, _ = observations(program)
    matrix, limits = [samples], [xp.full(len(samples), program.problem.capacity, samples.dtype)]
    if (rows := program.rows) is not None:
        for sign, side in ((1, rows.upper), (-1, rows.lower)):
            matrix.append(xp.where(xp.isfinite(side)[:, None], sign * rows.matrix, 0))
            limits.append(xp.where(xp.isfinite(side), sign * side, 1))
    return xp.concatenate(matrix), xp.concatenate(limits)


def _penalty(program: Program) -> Array:
    """On each observation: never quite 0, which would leave its price no interior."""
    _, penalty = observations(program)
    return xp.maximum(penalty, by_precision(penalty, 1e-18, 1e-10))


def _start(program: Program, matrix: Array, limits: Array) -> _Iterate:
    count, profit = len(observations(program)[0]), program.problem.expected_profit
    x, penalty = xp.full_like(profit, 0.5), _penalty(program)
    spare = limits - matmul(matrix, x)
    price = xp.minimum(penalty / 2, 1 / max(count, 1))
    pad = xp.maximum(xp.mean(xp.abs(xp.append(spare[:count], xp.zeros_like(price)))), 1)
    room = xp.concatenate([xp.maximum(spare[:count], 0) + pad, xp.abs(spare[count:]) + 1])
    slack = _Pairs(x, x, room, xp.maximum(-spare[:count], 0) + pad)
    prices = xp.concatenate([xp.full(count, price, x.dtype), 1 / room[count:]])
    reduced_cost = profit - matmul(prices, matrix)
    low, high = (xp.maximum(sign * reduced_cost, 0) + 1 for sign in (-1, 1))
    return _Iterate(slack, _Pairs(low, high, prices, xp.full(count, penalty - price, x.dtype)))


def _point(program: Program, it: _Iterate) -> RecoursePoint:
    count, prices = len(it.slack.over), None
    if (rows := program.rows) is not None:
        upper, lower = xp.split(it.force.room[count:], 2)
        prices = xp.where(xp.isfinite(rows.upper), upper, 0)
        prices = prices - xp.where(xp.isfinite(rows.lower), lower, 0)
    shares = it.force.room[:count] / (it.force.room[:count] + it.force.over)
    return RecoursePoint(xp.clip(it.slack.low, 0, 1), shares, prices)


def _held(program: Program, it: _Iterate) -> RecoursePoint:
    """In each pair, the smaller member is taken to be 0."""
    x, shares, prices = _point(program, it)
    count = len(shares)
    x = xp.where(it.slack.low < it.force.low, 0, xp.where(it.slack.high < it.force.high, 1, x))
    loose, over = it.slack.room[:count] > shares, it.slack.over > 1 - shares
    if prices is not None:
        binds = (it.slack.room < it.force.room)[count:].reshape(2, -1)
        prices = xp.where(xp.any(binds, axis=0), prices, 0)
    return RecoursePoint(x, xp.where(loose, 0, xp.where(over, 1, shares)), prices)


def _value(program: Program, x: Array, cut: Cut | None = None) -> Array:
    """The smoothed objective, or −inf if a row fails. Skewed weights can reuse their cut at x."""
    problem = program.problem
    if cut is None or program.weights.finite:
        value = problem.objective(x)
    else:
        overload = xp.sum(cut.weight * x) - problem.capacity * cut.probability
        value = xp.sum(problem.expected_profit * x) - problem.top_price * overload
    if program.smoothing is not None:
        value = value - program.smoothing / 2 * xp.sum(x * x)
    holds = True if program.rows is None else program.rows.nearly_hold(x)
    return xp.where(holds & ~xp.isnan(value), value, -xp.inf)


def _step(
    program: Program,
    it: _Iterate,
    matrix: Array,
    limits: Array,
    cut: Cut,
    noise: Any,
    least_gap: Any,
) -> _Iterate:
    """One predictor-corrector step, which aims at a gap of at least `least_gap`."""
    problem, (slack, force), x = program.problem, it, it.slack.low
    count, smoothing = len(slack.over), 0.0 if program.smoothing is None else program.smoothing

    def widened(observed: Array) -> Array:
        return xp.pad(observed, (0, len(limits) - count))

    x_error = problem.expected_profit - smoothing * x - matmul(force.room, matrix)
    x_error, hessian = x_error + force.low - force.high, None
    if cut.hessian is not None:
        x_error = x_error - problem.top_price * cut.weight
        hessian = problem.top_price * _definite(program, x, cut.hessian, noise)
    room_error = limits - matmul(matrix, x) + widened(slack.over) - slack.room
    stiffness = force.low / slack.low + force.high / slack.high + smoothing
    give = slack.room / force.room + widened(slack.over / force.over)
    solve = saddle_solver(stiffness, hessian, matrix, give)

    def direction(change: _Pairs) -> _Iterate:
        """The step that changes each pair's product by this much, to first order."""
        dx, d_price = solve(
            x_error + change.low / slack.low - change.high / slack.high,
            room_error + widened(change.over / force.over) - change.room / force.room,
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
    guess = direction(jax.tree.map(lambda product: -product, products))
    shrink = xp.clip(it.moved(1 / xp.maximum(haste(guess), 1), guess).gap() / it.gap(), 0, 1)
    least = 1e-3 if hessian is None else 0.05
    target = xp.maximum(xp.maximum(shrink**3, least) * it.gap(), least_gap) / sum(map(len, slack))
    step = direction(jax.tree.map(lambda p, s, f: target - p - s * f, products, *guess))
    length = 1 / xp.maximum(haste(step) / (0.99 if hessian is None else 0.9), 1)
    if hessian is not None:
        length = xp.minimum(length, _trusted_length(program, x, step.slack.low, noise))
    return it.moved(length, step)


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
