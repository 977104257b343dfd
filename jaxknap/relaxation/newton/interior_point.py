"""The route for correlated weights: Mehrotra's primal-dual interior-point method, then a polish.

The unknowns are x, a bound t on the load's deviation, and the price a of mean load. Each step
solves one system in Σ plus a diagonal, which the weights factorise as suits them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.arrays import by_precision, choose
from ..certificate import Certified, certify
from ..optimality import Point, Program, bordered_solver, polish
from .second_order_cone import Scaling, Vector

_MOST_STEPS = 80


class _Iterate(NamedTuple):
    """Rows of `slack` are the distances to the lower and upper limits of (x, a), a last."""

    slack: Array
    force: Array
    """The multipliers of those limits."""
    primal: Vector
    dual: Vector

    def moved(self, length: Array, step: "_Iterate") -> "_Iterate":
        return jax.tree.map(lambda a, b: a + length * b, self, step)

    def gap(self) -> Array:
        return jnp.sum(self.slack * self.force) + self.primal.dot(self.dual)


class _Run(NamedTuple):
    it: _Iterate
    best: Certified
    steps: Array
    done: Array


def interior_point(program: Program, most_steps: int) -> tuple[Certified, Array]:
    """The optimum, and the number of steps taken."""
    with jax.default_matmul_precision("highest"):
        problem = program.problem
        # A capacity of 0 leaves no interior. The multipliers of a tiny one serve it too.
        least = by_precision(problem.capacity, 1e-9, 1e-5) * problem.constrained
        capacity = jnp.where(problem.capacity > 0, problem.capacity, least)
        roomy = program._replace(problem=problem.replace(capacity=capacity))
        enough = by_precision(problem.capacity, 1e-10, 3e-6)

        def advance(run: _Run) -> _Run:
            it, error = _step(roomy, run.it)
            sound = (it.gap() > 0) & (it.primal.determinant() > 0) & (it.dual.determinant() > 0)
            worth = jnp.maximum(jnp.sum(problem.expected_profit * it.slack[0, :-1]), 1)
            done = ~sound | (jnp.maximum(it.gap(), error) < enough * worth)
            # Near a perfect hedge, rounding spoils late iterates, so each one is certified.
            best = _merged(run.best, _certified(program, it))
            return _Run(choose(sound, it, run.it), best, run.steps + 1, done)

        start = _start(program)
        zero, far = jnp.zeros_like(capacity), jnp.full_like(capacity, jnp.inf)
        empty = Certified(jnp.zeros_like(program.weights.mean), zero, zero + 1, zero, far, far)
        run = lax.while_loop(
            lambda run: ~run.done & (run.steps < min(most_steps, _MOST_STEPS)),
            advance,
            _Run(start, empty, jnp.int32(0), jnp.array(False)),
        )
        exact, best = _polished(program, run.it), run.best
        take = exact.gap <= jnp.maximum(best.gap, by_precision(zero, 1e-10, 2e-5))
        return choose(take & (exact.value >= 0), exact, _merged(best, exact)), run.steps


def _start(program: Program) -> _Iterate:
    problem, weights = program.problem, program.weights
    x = jnp.full_like(weights.mean, 0.5)
    top = jnp.maximum(problem.top_price, by_precision(x, 1e-14, 1e-7))
    price = jnp.minimum(1, top / 2)
    headroom = jnp.where(jnp.isfinite(top), top - price, 1)
    reduced_cost = problem.expected_profit - price * weights.mean
    slack = jnp.stack([jnp.append(x, price), jnp.append(x, headroom)])
    force = jnp.stack(
        [
            jnp.append(jnp.maximum(-reduced_cost, 0) + 1, 1 / price),
            jnp.append(jnp.maximum(reduced_cost, 0) + 1, jnp.isfinite(top) / headroom),
        ]
    )
    primal = Vector(1.5 * weights.load(x)[1] + 1, x, weights.covariance_times(x))
    return _Iterate(slack, force, primal, Vector(jnp.ones_like(price), 0 * x, 0 * x))


def _step(program: Program, it: _Iterate) -> tuple[_Iterate, Array]:
    """One predictor-corrector step, and the size of the linear residuals that it leaves."""
    problem, weights = program.problem, program.weights
    smoothing = 0.0 if program.smoothing is None else program.smoothing
    x, t = it.slack[0, :-1], it.primal.head
    _, prices = problem.prices_at(it.slack[0, -1], it.slack[1, -1])
    k = prices.slope
    exists = jnp.ones_like(it.slack).at[1, -1].set(jnp.isfinite(problem.top_price))
    sides = jnp.array([[1.0], [-1.0]], x.dtype)

    push = it.force[0] - it.force[1]
    x_error = problem.expected_profit - smoothing * x - it.slack[0, -1] * weights.mean
    x_error += it.dual.image + push[:-1]
    t_error = prices.deviation - it.dual.head
    a_error = problem.capacity - jnp.sum(weights.mean * x) - k * t - push[-1]

    scaling = Scaling.between(it.primal, it.dual)
    inverse, size = scaling.inverse(), scaling.size**2
    head, image = scaling.point.head, scaling.point.image
    stretch = 2 * head**2 - 1
    stiffness = jnp.sum(it.force / it.slack, axis=0)
    bend = prices.slope_rate / jnp.maximum(prices.mean_rate, jnp.finfo(x.dtype).tiny) * t
    solve = bordered_solver(
        weights.shifted_solver(stiffness[:-1] + smoothing, jnp.full_like(x, 1 / scaling.size)),
        jnp.stack([image, weights.mean + 2 * head * k / stretch * image]),
        jnp.stack([stretch * size / 2, bend - k * k * size / stretch - stiffness[-1]]),
    )

    def direction(box: Array, cone: Vector) -> _Iterate:
        """The step whose multipliers would change by `box` and `cone` if nothing else moved."""
        pushed, rest = box[0] - box[1], (cone.head - t_error) / stretch
        dx, border = solve(
            x_error + pushed[:-1] + cone.image + 2 * head * rest * image,
            jnp.stack([jnp.zeros_like(t), a_error - pushed[-1] - k * size * rest]),
        )
        da = border[1]
        dt = size * (rest - k * da / stretch - head * border[0])
        slack = sides * jnp.append(dx, da) * exists
        # W⁻² applied to the primal step, with the terms that would cancel taken out.
        along = head * (rest - k * da / stretch) - border[0] / 2
        primal = Vector(dt, dx, weights.covariance_times(dx))
        dual = cone.plus(2 * along, scaling.point).plus(-1 / size, primal)
        dual = dual._replace(head=t_error + k * da)
        return _Iterate(slack, box - it.force / it.slack * slack, primal, dual)

    def haste(step: _Iterate) -> Array:
        force = jnp.where(exists > 0, -step.force / it.force, 0)
        box = jnp.max(jnp.maximum(-step.slack / it.slack, force))
        return jnp.maximum(box, jnp.maximum(it.primal.haste(step.primal), it.dual.haste(step.dual)))

    guess = direction(-it.force, it.dual.times(-1))
    shrink = jnp.clip(it.moved(1 / jnp.maximum(haste(guess), 1), guess).gap() / it.gap(), 0, 1)
    target = jnp.maximum(shrink**3, 1e-3) * it.gap() / (it.slack.size + 1)
    second = inverse.apply(guess.primal).product(scaling.apply(guess.dual))
    wanted = second.times(-1)._replace(head=target - second.head)
    step = direction(
        exists * (target - guess.slack * guess.force) / it.slack - it.force,
        inverse.apply(scaling.apply(it.dual).under(wanted)).plus(-1, it.dual),
    )
    length = 1 / jnp.maximum(haste(step) / 0.98, 1)
    error = (1 - length) * (jnp.sum(jnp.abs(x_error)) + jnp.abs(a_error) * it.slack[0, -1])
    return it.moved(length, step), error + jnp.abs(t_error) * t


def _point(program: Program, it: _Iterate, within: float) -> Point:
    """The iterate, with items put on the limits that hold them from `within` that distance."""
    problem = program.problem
    level, _ = problem.prices_at(it.slack[0, -1], it.slack[1, -1])
    held = ((it.slack < it.force) & (it.slack < within))[:, :-1]
    x = jnp.where(held[0], 0, jnp.where(held[1], 1, jnp.clip(it.slack[0, :-1], 0, 1)))
    return Point(x, jnp.clip(level, -problem.level_range, problem.level_range))


def _certified(program: Program, it: _Iterate) -> Certified:
    """Where the deviation is 0, only the method's own dual vector proves optimality."""
    x, level, _ = _point(program, it, by_precision(it.slack, 1e-9, 1e-5))
    return certify(program.problem, program.smoothing, x, level, -it.dual.body / it.dual.head)


def _polished(program: Program, it: _Iterate) -> Certified:
    problem = program.problem
    x, level, _ = _point(program, it, 1.0)
    idle = (it.slack[0, -1] < it.force[0, -1]) & problem.constrained
    point = polish(program, Point(x, jnp.where(idle, -problem.level_range, level)))
    return certify(problem, program.smoothing, point.x, point.level)


def _merged(old: Certified, new: Certified) -> Certified:
    """The better selection of the two, with the better bound."""
    x, shrink, value = choose(
        new.value > old.value, (new.x, new.shrink, new.value), (old.x, old.shrink, old.value)
    )
    level, bound = choose(new.bound < old.bound, (new.level, new.bound), (old.level, old.bound))
    bound = jnp.maximum(bound, value)
    return Certified(x, level, shrink, value, bound, (bound - value) / jnp.maximum(value, 1))
