"""The route for correlated weights or sparse rows: Mehrotra's interior-point method, and a polish.

The unknowns are x, a bound t on the load's deviation, the price a of mean load, and the slacks of
the rows. Each step solves one system in Σ plus a diagonal: see `linear_systems.py`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...core.arrays import by_precision, choose
from ...core.backend import xp
from ...core.fusion import member_loop
from ..certificate import Certified, accepted_gap, certify, gap_scale
from ..linear_systems import with_border, with_rows
from ..program import Program
from . import barrier
from .attempts import Sizes, hopeless, in_attempts
from .barrier import LOWER, UPPER
from .second_order_cone import Scaling, Vector


class _Iterate(NamedTuple):
    slack: Array
    force: Array
    """With the slack: the table of `barrier.py`."""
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
    nothing = barrier.nothing_proven(program)
    return in_attempts(program, partial(_attempt, program), nothing, most_steps)


def _attempt(
    program: Program, sizes: Sizes, best: Certified, most_steps: Array
) -> tuple[Certified, Array, Array]:
    problem, accepted = program.problem, accepted_gap(program)
    exists, roomy = barrier.limits_that_exist(program), barrier.with_room(program, 1e-9, 1e-5)
    enough = by_precision(problem.capacity, 1e-10, 3e-6)

    def advance(run: _Run) -> _Run:
        it, held, error = _step(roomy, run.it, exists, sizes)
        sound = (it.gap() > 0) & (it.primal.determinant() > 0) & (it.dual.determinant() > 0)
        # Near a perfect hedge, rounding spoils late iterates, so each one is certified.
        best = barrier.merged(run.best, _certified(program, it, held))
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
    run = member_loop(
        lambda run: ~run.done & (run.steps < xp.minimum(most_steps, barrier.MOST_STEPS)),
        advance,
        _Run(start, first, best, xp.int32(0), xp.array(False)),
    )
    it, held, _ = run.nearest
    settled = barrier.settled_point(program, it.slack, it.force, held)
    best = barrier.polished(program, run.best, settled)
    return best, run.steps, best.gap <= accepted


def _start(program: Program, exists: Array, sizes: Sizes) -> _Iterate:
    weights, x = program.weights, sizes.shares / 2
    primal = Vector(1.5 * weights.load(x)[1] + sizes.weight, x, weights.covariance_times(x))
    dual = Vector(sizes.profit / sizes.weight, 0 * x, 0 * x)
    return _Iterate(*barrier.first_pairs(program, exists, sizes), primal, dual)


def _step(
    program: Program, it: _Iterate, exists: Array, sizes: Sizes
) -> tuple[_Iterate, Array, Array]:
    """One predictor-corrector step, the limits that it heads for, and the residuals' size."""
    problem, weights, rows = program.problem, program.weights, program.rows
    smoothing = program.smoothing_or_0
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
        slack_error = barrier.row_slack(program, rows.times(x)) - it.of_rows(it.slack)
        slack_error = xp.pad(slack_error, ((0, 0), (n, 1))) * exists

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


def _certified(program: Program, it: _Iterate, held: Array) -> Certified:
    """Where the deviation is 0, only the method's own dual vector proves optimality."""
    within = by_precision(it.slack, 1e-9, 1e-5) if program.rows is None else 0.0
    point = barrier.point_of(program, it.slack, it.force, held & (it.slack < within))
    return certify(program, point, -it.dual.body / it.dual.head)
