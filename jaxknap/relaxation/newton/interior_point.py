"""The route for correlated weights or constraints: Mehrotra's interior-point method, and a polish.

The unknowns are x, a bound t on the load's deviation, the price a of mean load, and the slacks of
the rows. Each step solves one system in Σ plus a diagonal: see `linear_systems.py`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...core.arrays import by_precision, choose
from ...core.backend import lax, xp
from ..certificate import Certified, Point, accepted_gap, certify, gap_scale
from ..linear_systems import with_border, with_rows
from ..optimality import polish
from ..program import Program
from .attempts import Sizes, hopeless, in_attempts
from .second_order_cone import Scaling, Vector

_MOST_STEPS = 80
LOWER, UPPER = range(2)


class _Iterate(NamedTuple):
    slack: Array
    """The distances to the LOWER and UPPER limits. The columns are the items, the rows, then a."""
    force: Array
    """The multipliers of those limits. A limit that is absent has slack 1 and force 0."""
    primal: Vector
    dual: Vector

    @property
    def x(self) -> Array:
        return self.slack[LOWER, : len(self.primal.body)]

    @property
    def price(self) -> Array:
        return self.slack[LOWER, -1]

    @property
    def headroom(self) -> Array:
        return self.slack[UPPER, -1]

    def of_rows(self, array: Array) -> Array:
        return array[..., len(self.primal.body) : -1]

    def moved(self, length: Array, step: "_Iterate") -> "_Iterate":
        return jax.tree.map(lambda a, b: a + length * b, self, step)

    def gap(self) -> Array:
        return xp.sum(self.slack * self.force) + self.primal.dot(self.dual)


class _Near(NamedTuple):
    """An iterate that may be polished."""

    it: _Iterate
    held: Array
    """Which limits seem to hold at the optimum, in the shape of `it.slack`."""
    distance: Array
    """From optimal: the larger of the gap and the residuals, relative to the profit."""


class _Run(NamedTuple):
    it: _Iterate
    nearest: _Near
    best: Certified
    steps: Array
    done: Array


def interior_point(program: Program, most_steps: Any) -> tuple[Certified, Array]:
    """The optimum, and the number of steps taken."""
    program = program.without_idle_capacity()
    zero = xp.zeros_like(program.problem.capacity)
    nothing = Point(xp.zeros_like(program.weights.mean), zero)
    if program.rows is not None:
        nothing = nothing._replace(row_prices=xp.zeros_like(program.rows.lower))
    scale = gap_scale(program.problem, nothing.x)
    empty = Certified(nothing, zero + 1, _worth_of_nothing(program), zero + xp.inf, zero, scale)
    return in_attempts(program, partial(_attempt, program), empty, most_steps)


def _attempt(
    program: Program, sizes: Sizes, best: Certified, most_steps: Array
) -> tuple[Certified, Array, Array]:
    problem, exists, accepted = program.problem, _limits_that_exist(program), accepted_gap(program)
    # A capacity of 0 leaves no interior. The multipliers of a tiny one serve it too.
    least = by_precision(problem.capacity, 1e-9, 1e-5) * problem.is_chance
    roomy = program.with_capacity(xp.where(problem.capacity > 0, problem.capacity, least))
    enough = by_precision(problem.capacity, 1e-10, 3e-6)

    def advance(run: _Run) -> _Run:
        it, held, error = _step(roomy, run.it, exists, sizes)
        sound = (it.gap() > 0) & (it.primal.determinant() > 0) & (it.dual.determinant() > 0)
        # Near a perfect hedge, rounding spoils late iterates, so each one is certified.
        best = _merged(run.best, _certified(program, it, held))
        worth = xp.maximum(xp.abs(xp.sum(problem.expected_profit * it.x)), gap_scale(problem, it.x))
        near = _Near(it, held, xp.maximum(it.gap(), error) / worth)
        closer = sound & (near.distance < run.nearest.distance)
        # Rounding ends the progress sooner or later, in float32 first. The polish takes over.
        stalled = ~closer & (run.nearest.distance < by_precision(worth, 1e-7, 1e-4))
        ended = (it.gap() < enough * worth) | stalled
        # The method's own measures may miss an item that dwarfs the rest. The certificate cannot.
        proven = best.gap < xp.where(stalled | (near.distance < enough), accepted, enough)
        lost = (it.gap() < enough**2 * worth) | (stalled & (it.gap() > worth))
        done = ~sound | (ended & proven) | lost | hopeless(program, best.bound)
        return _Run(it, choose(closer, near, run.nearest), best, run.steps + 1, done)

    start = _start(program, exists, sizes)
    first = _Near(start, exists < 0, xp.full_like(problem.capacity, xp.inf))
    run = lax.while_loop(
        lambda run: ~run.done & (run.steps < xp.minimum(most_steps, _MOST_STEPS)),
        advance,
        _Run(start, first, best, xp.int32(0), xp.array(False)),
    )
    exact = _polished(program, run.nearest.it, run.nearest.held)
    take = exact.gap <= xp.maximum(run.best.gap, by_precision(exact.value, 1e-10, 2e-5))
    best = choose(
        take & (exact.value >= _worth_of_nothing(program)), exact, _merged(run.best, exact)
    )
    return best, run.steps, best.gap <= accepted


def _worth_of_nothing(program: Program) -> Array:
    nothing, zero = xp.zeros_like(program.weights.mean), xp.zeros_like(program.problem.capacity)
    return zero if program.rows is None else xp.where(program.rows_hold(nothing), zero, -xp.inf)


def _limits_that_exist(program: Program) -> Array:
    ones, top = xp.ones_like(program.weights.mean), xp.asarray(program.problem.top_price)
    sides = [xp.stack([ones, ones]), xp.stack([xp.zeros_like(top), top])[:, None]]
    if program.rows is not None:
        sides.insert(1, xp.stack([program.rows.lower, program.rows.upper]))
    return xp.isfinite(xp.concatenate(sides, axis=1)).astype(ones.dtype)


def _row_slack(program: Program, x: Array) -> Array:
    """The rows' true distances to their limits, which an iterate's slacks only approach."""
    assert program.rows is not None
    use = program.rows.times(x)
    slack = xp.stack([use - program.rows.lower, program.rows.upper - use])
    return xp.where(xp.isfinite(slack), slack, 1)


def _start(program: Program, exists: Array, sizes: Sizes) -> _Iterate:
    """Each slack times its force is about the profit that is expected."""
    problem, weights, gain = program.problem, program.weights, sizes.profit
    x, rate = sizes.shares / 2, sizes.profit / sizes.weight
    top = xp.maximum(problem.top_price, by_precision(x, 1e-14, 1e-7) * rate)
    # The force on the price is the spare capacity, so much of that asks for a low price.
    spare = problem.capacity - xp.sum(weights.mean + weights.std)
    price = xp.minimum(gain / xp.maximum(sizes.weight, spare), top / 2)
    headroom = xp.where(xp.isfinite(top), top - price, 1)
    reduced_cost = problem.expected_profit - price * weights.mean
    slack = [xp.stack([x, 1 - x]), xp.stack([price, headroom])[:, None]]
    pushed = xp.clip(xp.stack([-reduced_cost, reduced_cost]), 0, 2 * gain / slack[0])
    force = [pushed + gain / (2 * slack[0]), gain / slack[-1]]
    if program.rows is not None:
        slack.insert(1, xp.maximum(xp.abs(_row_slack(program, x)), sizes.rows[None]))
        force.insert(1, gain / slack[1])
    primal = Vector(1.5 * weights.load(x)[1] + sizes.weight, x, weights.covariance_times(x))
    dual = Vector(rate, 0 * x, 0 * x)
    slacks, forces = xp.concatenate(slack, axis=1), xp.concatenate(force, axis=1)
    return _Iterate(slacks, forces * exists, primal, dual)


def _step(
    program: Program, it: _Iterate, exists: Array, sizes: Sizes
) -> tuple[_Iterate, Array, Array]:
    """One predictor-corrector step, the limits that it heads for, and the residuals' size."""
    problem, weights, rows = program.problem, program.weights, program.rows
    smoothing = 0.0 if program.smoothing is None else program.smoothing
    x, t, n = it.x, it.primal.head, problem.size
    _, prices = problem.prices_at(it.price, it.headroom)
    k = prices.slope
    sides = xp.asarray([[1.0], [-1.0]], x.dtype)

    push = it.force[LOWER] - it.force[UPPER]
    x_error = program.net_profit(-it.of_rows(push)) - smoothing * x - it.price * weights.mean
    x_error = x_error + it.dual.image + push[:n]
    t_error = prices.deviation - it.dual.head
    a_error = problem.capacity - xp.sum(weights.mean * x) - k * t - push[-1]
    slack_error = xp.zeros_like(t)
    if rows is not None:
        slack_error = xp.pad(_row_slack(program, x) - it.of_rows(it.slack), ((0, 0), (n, 1)))
        slack_error = slack_error * exists

    scaling = Scaling.between(it.primal, it.dual)
    inverse, size = scaling.inverse(), scaling.size**2
    head, image = scaling.point.head, scaling.point.image
    stretch = 2 * head**2 - 1
    ratio = it.force / it.slack
    stiffness = ratio[LOWER] + ratio[UPPER]
    bend = prices.slope_rate / xp.maximum(prices.mean_rate, np.finfo(x.dtype).tiny) * t
    inner = weights.shifted_solver(stiffness[:n] + smoothing, xp.full_like(x, 1 / scaling.size))
    give = 1 / it.of_rows(stiffness)
    if rows is not None:
        inner = with_rows(inner, rows, give)
    border = xp.stack([image, weights.mean + 2 * head * k / stretch * image])
    solve = with_border(
        inner,
        xp.pad(border, ((0, 0), (0, len(give)))),
        xp.stack([stretch * size / 2, bend - k * k * size / stretch - stiffness[-1]]),
    )

    def direction(box: Array, cone: Vector) -> _Iterate:
        """The step whose multipliers would change by `box` and `cone` if nothing else moved."""
        box = box - ratio * slack_error
        pushed, rest = box[LOWER] - box[UPPER], (cone.head - t_error) / stretch
        top = x_error + pushed[:n] + cone.image + 2 * head * rest * image
        found, (d_cone, da) = solve(
            xp.concatenate([top, it.of_rows(pushed) * give]),
            xp.stack([xp.zeros_like(t), a_error - pushed[-1] - k * size * rest]),
        )
        dx, d_use = found[:n], (found[n:] + it.of_rows(pushed)) * give
        dt = size * (rest - k * da / stretch - head * d_cone)
        moved = sides * xp.concatenate([dx, d_use, da[None]])[None] * exists
        # W⁻² applied to the primal step, with the terms that would cancel taken out.
        along = head * (rest - k * da / stretch) - d_cone / 2
        primal = Vector(dt, dx, weights.covariance_times(dx))
        dual = cone.plus(2 * along, scaling.point).plus(-1 / size, primal)
        dual = dual._replace(head=t_error + k * da)
        return _Iterate(moved + slack_error, box - ratio * moved, primal, dual)

    def haste(step: _Iterate) -> Array:
        """1/α for the longest step α that keeps the iterate inside its cones."""
        force = xp.where(exists > 0, -step.force / it.force, 0)
        box = xp.max(xp.maximum(-step.slack / it.slack, force))
        return xp.maximum(box, xp.maximum(it.primal.haste(step.primal), it.dual.haste(step.dual)))

    guess = direction(-it.force, it.dual.times(-1))
    shrink = xp.clip(it.moved(1 / xp.maximum(haste(guess), 1), guess).gap() / it.gap(), 0, 1)
    target = xp.maximum(shrink**3, 1e-3 + sizes.caution) * it.gap() / (it.slack.size + 1)
    second = inverse.apply(guess.primal).product(scaling.apply(guess.dual))
    wanted = second.times(-1)._replace(head=target - second.head)
    step = direction(
        exists * (target - guess.slack * guess.force) / it.slack - it.force,
        inverse.apply(scaling.apply(it.dual).under(wanted)).plus(-1, it.dual),
    )
    length = 1 / xp.maximum(haste(step) / 0.98, 1)
    error = xp.sum(xp.abs(x_error) * sizes.shares) + xp.abs(a_error) * it.price
    error = error + xp.sum(xp.abs(slack_error) * it.force)
    # The predictor takes either a slack or its force towards 0, and that shows in any units.
    held = guess.slack < -it.slack / 2
    return it.moved(length, step), held, (1 - length) * error + xp.abs(t_error) * t


def _point(program: Program, it: _Iterate, held: Array) -> Point:
    """The iterate, with items put on the limits that are marked as `held`."""
    problem, n = program.problem, program.problem.size
    level, _ = problem.prices_at(it.price, it.headroom)
    x = xp.where(held[LOWER, :n], 0, xp.where(held[UPPER, :n], 1, xp.clip(it.x, 0, 1)))
    prices = None if program.rows is None else it.of_rows(it.force[UPPER] - it.force[LOWER])
    return Point(x, xp.clip(level, -problem.level_range, problem.level_range), prices)


def _certified(program: Program, it: _Iterate, held: Array) -> Certified:
    """Where the deviation is 0, only the method's own dual vector proves optimality."""
    within = by_precision(it.slack, 1e-9, 1e-5) if program.rows is None else 0.0
    point = _point(program, it, held & (it.slack < within))
    return certify(program, point, -it.dual.body / it.dual.head)


def _polished(program: Program, it: _Iterate, held: Array) -> Certified:
    problem = program.problem
    x, level, prices = _point(program, it, held)
    idle = held[LOWER, -1] & problem.is_chance
    if prices is not None:
        prices = xp.where(xp.any(it.of_rows(held), axis=0), prices, 0)
    start = Point(x, xp.where(idle, -problem.level_range, level), prices)
    return certify(program, polish(program, start))


def _merged(old: Certified, new: Certified) -> Certified:
    """The better selection of the two, with the better bound."""
    primal = choose(new.value - new.doubt > old.value - old.doubt, new, old)
    dual = choose(new.bound < old.bound, new, old)
    point = dual.point._replace(x=primal.point.x)
    return primal._replace(point=point, bound=xp.maximum(dual.bound, primal.value))
