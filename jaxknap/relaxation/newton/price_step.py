"""One predictor-corrector step of `row_prices.py`.

Scalars are computed `together`, and the items' slacks are inverted once, because XLA would give
each division a kernel of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ...core.arrays import by_precision, choose, safe_divide
from ...core.backend import xp
from ...core.fusion import maxima, sums, together
from ...problems.rows import share_tolerance
from ..program import Program
from . import barrier
from .barrier import LOWER, UPPER
from .price_systems import system_for

_PATIENCE = 0.1
"""Tuning: the share of a large lag below which the gap does not fall."""


class Pairs(NamedTuple):
    """One half of the table of `barrier.py`, in the parts that a step treats apart."""

    low: Array
    high: Array
    """With the one before: the items' two limits."""
    sides: Array
    """The columns of the rows and of a."""

    @classmethod
    def of(cls, table: Array, size: int) -> "Pairs":
        return cls(table[LOWER, :size], table[UPPER, :size], table[:, size:])

    def table(self) -> Array:
        return xp.concatenate([xp.stack([self.low, self.high]), self.sides], axis=1)


class Run(NamedTuple):
    slack: Pairs
    force: Pairs
    held_items: Array
    """−1 where an item's lower limit seems to hold at the optimum, and 1 for its upper."""
    held_sides: Array
    steps: Array
    done: Array

    @property
    def held(self) -> Array:
        """As a table of marks."""
        return Pairs(self.held_items < 0, self.held_items > 0, self.held_sides).table()


class Setting(NamedTuple):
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


class _Direction(NamedTuple):
    x: Array
    use: Array
    """The change of the rows' totals."""
    slack: Array
    force: Array
    """With the one before: those of the sides."""


class _Lengths(NamedTuple):
    """How far the shares and how far the prices can go, and the same for each side's pair."""

    primal: Array
    dual: Array
    of_slack: Array
    of_force: Array


class _Linearised:
    """The optimality conditions at an iterate: what they miss by, and their Newton system."""

    def __init__(self, setting: Setting, slack: Pairs, force: Pairs) -> None:
        self.setting, self.slack, self.force = setting, slack, force
        program, x = setting.program, slack.low
        problem, weights, rows = program.problem, program.weights, program.rows
        assert rows is not None
        self.smoothing = program.smoothing_or_0
        variance, profit = weights.std**2, problem.expected_profit
        self.price, self.push = slack.sides[LOWER, -1], force.sides[UPPER] - force.sides[LOWER]
        self.linear = system_for(rows, setting.disjoint, weights.mean)
        self.use, (square, earned, gap) = self.linear.times_and_sums(
            x, variance * x * x, xp.abs(profit * x), x * force.low + slack.high * force.high
        )

        _, prices = problem.prices_at(*slack.sides[:, -1])
        t = xp.sqrt(square)
        per_t = safe_divide(1, t)
        beta, tilt, root, bend, self.spare, self.gap, self.worth = together(
            (
                prices.deviation * per_t,
                prices.slope * per_t,
                xp.sqrt(prices.deviation * per_t) * per_t,
                -prices.slope_rate / xp.maximum(prices.mean_rate, np.finfo(x.dtype).tiny) * t,
                problem.capacity - self.use[-1] - prices.slope * t,
                gap + xp.sum(slack.sides * force.sides),
                xp.maximum(earned, setting.least_worth),
            )
        )
        curvature = beta * variance + self.smoothing
        charges = self.linear.cost(xp.append(self.push[:-1], self.price))
        self.reduced_cost = profit - charges - curvature * x
        slack_error = barrier.row_slack(program, self.use[:-1]) - slack.sides[:, :-1]
        self.slack_error = xp.pad(slack_error, ((0, 0), (0, 1))) * setting.exists

        # t's Hessian is a diagonal less the exposures' square, for which the last row stands.
        pull = variance * x
        self.system = system_for(rows, setting.disjoint, weights.mean + tilt * pull, root * pull)
        self.per_low, self.per_high = 1 / x, 1 / slack.high
        self.give = 1 / (force.low * self.per_low + force.high * self.per_high + curvature)
        self.ratio = force.sides / slack.sides
        self.stiffness = self.ratio[LOWER] + self.ratio[UPPER]
        corner = xp.stack([self.stiffness[-1] + bend, -xp.ones_like(t)])
        self.solve = self.system.solver(
            self.give, xp.concatenate([1 / self.stiffness[:-1], corner])
        )

    def direction(self, pull: Array, sides: Any) -> _Direction:
        """For these changes of the pairs' products, each divided by its slack."""
        box = sides - self.force.sides - self.ratio * self.slack_error
        pushed = box[LOWER] - box[UPPER]
        offset, last = pushed[:-1] / self.stiffness[:-1], self.spare + self.push[-1] - pushed[-1]
        bottom = xp.concatenate([offset, xp.stack([last, xp.zeros_like(last)])])
        step = self.solve(self.system.times(self.give * pull) - bottom)
        use = step[:-2] / self.stiffness[:-1] + offset
        signs = np.array([[1], [-1]], use.dtype)
        moved = signs * xp.append(use, step[-2])[None] * self.setting.exists
        dx = self.give * (pull - self.system.cost(step))
        return _Direction(dx, use, moved + self.slack_error, box - self.ratio * moved)

    def lengths(self, primal: Array, dual: Array, step: _Direction, keep: Any) -> _Lengths:
        """`primal` and `dual` are the shares of the items' slacks and forces that `step` takes."""
        exists = self.setting.exists
        is_price = np.arange(exists.shape[1]) == exists.shape[1] - 1
        own = -step.slack / self.slack.sides
        other = xp.where(exists > 0, -step.force / self.force.sides, 0)
        sides = maxima(*(xp.where(is_price, a, b).ravel() for a, b in ((other, own), (own, other))))
        pairs = zip(maxima(primal, dual), sides, strict=True)
        primal, dual = together(
            [1 / xp.maximum(xp.maximum(*pair) / (1 - keep), 1) for pair in pairs]
        )
        of_sides = (xp.where(is_price, a, b)[None] for a, b in ((dual, primal), (primal, dual)))
        return _Lengths(primal, dual, *of_sides)


def price_step(setting: Setting, run: Run) -> Run:
    slack, force, x = run.slack, run.force, run.slack.low
    at = _Linearised(setting, slack, force)

    # The predictor aims at a gap of 0. A force then falls by the share by which its slack rises.
    guess = at.direction(at.reduced_cost, 0.0)
    rise, fall = guess.x * at.per_low, guess.x * at.per_high
    to = at.lengths(xp.maximum(-rise, fall), 1 + xp.maximum(rise, -fall), guess, 0.0)
    # A choice within a sum would compile to a branch that is hard to predict.
    size, unsmoothed = xp.abs(at.reduced_cost), at.reduced_cost + at.smoothing * x
    rises = (at.reduced_cost + size) / (2 * size + np.finfo(x.dtype).tiny)
    left, lag, gains = sums(
        (x + to.primal * guess.x) * force.low * (1 - to.dual * (1 + rise))
        + (slack.high - to.primal * guess.x) * force.high * (1 - to.dual * (1 - fall)),
        xp.abs(at.reduced_cost + force.low - force.high) * (rises * slack.high + (1 - rises) * x),
        (unsmoothed + xp.abs(unsmoothed)) / 2,
    )
    sides = (slack.sides + to.of_slack * guess.slack) * (force.sides + to.of_force * guess.force)
    kept, target, keep = _aims(at, left + xp.sum(sides), lag)

    # The corrector aims at the target, and makes up for the predictor's products.
    low = target * at.per_low + force.low * rise * (1 + rise)
    high = target * at.per_high - force.high * fall * (1 - fall)
    sides = setting.exists * (target - guess.slack * guess.force) / slack.sides
    step = at.direction(at.reduced_cost + low - high, sides)
    up, down = step.x * at.per_low, step.x * at.per_high
    low, high = low - force.low * (1 + up), high - force.high * (1 - down)
    falls = xp.maximum(-low / force.low, -high / force.high)
    to = at.lengths(xp.maximum(-up, down), falls, step, keep)

    sound, done = _verdict(at, step, to, kept, lag, gains)
    moved = Run(
        Pairs(
            x + to.primal * step.x,
            slack.high - to.primal * step.x,
            slack.sides + to.of_slack * step.slack,
        ),
        Pairs(
            force.low + to.dual * low,
            force.high + to.dual * high,
            force.sides + to.of_force * step.force,
        ),
        # The predictor takes either a slack or its force towards 0, and that shows in any units.
        xp.where(rise < -0.5, -1, xp.where(fall > 0.5, 1, 0)).astype(run.held_items.dtype),
        guess.slack < -slack.sides / 2,
        *run[4:],
    )
    return choose(sound, moved, run)._replace(steps=run.steps + 1, done=done)


def _aims(at: _Linearised, left: Array, lag: Array) -> tuple[Array, Array, Array]:
    """The share of the gap to keep, each pair's product, and the share of a slack to keep."""
    x, gap, setting = at.slack.low, at.gap, at.setting
    kept = xp.maximum(xp.clip(left / gap, 0, 1) ** 3, by_precision(x, 1e-7, 1e-3) + setting.caution)
    # A step only approximates t, so the barrier waits for the shares that lag behind.
    kept = xp.maximum(kept, xp.minimum(lag / gap * xp.minimum(lag / at.worth, _PATIENCE), 0.9))
    target = kept * gap / (2 * len(x) + xp.sum(setting.exists))
    return together((kept, target, xp.clip(gap / at.worth, by_precision(x, 1e-6, 1e-2), 1e-2)))


def _verdict(
    at: _Linearised, step: _Direction, to: _Lengths, kept: Array, lag: Array, gains: Array
) -> tuple[Array, Array]:
    """Whether the step may be taken, and whether it is the last."""
    setting, x, gap, worth, sides = at.setting, at.slack.low, at.gap, at.worth, at.slack.sides
    program = setting.program
    # Near the penalty, the price has little left to move, and an error in the load costs as little.
    movable = xp.where(setting.exists[UPPER, -1] > 0, xp.minimum(*sides[:, -1]), at.price)
    error = lag + xp.abs(at.spare + at.push[-1]) * movable
    error = error + xp.sum(xp.abs(at.slack_error) * at.force.sides)
    left = (gap - xp.minimum(to.primal, to.dual) * (1 - kept) * gap) / worth
    near = xp.maximum(gap, error) < by_precision(x, 1e-8, 1e-3) * worth
    # This is far more than the value needs, but derivatives rest on which limits are held.
    # A second attempt is content with less.
    enough = by_precision(x, 1e-14, 1e-8) * xp.where(setting.caution > 0, 1e3, 1).astype(x.dtype)
    bound = gains + at.price * program.problem.capacity + program.row_income(at.push[:-1])
    moved = at.linear.times(step.x)
    sound = (
        xp.isfinite(left + error + moved[-1])
        & (gap > by_precision(x, 1e-2, 1e-1) * enough * worth)
        & (bound > setting.hopeless)
    )
    # Sooner or later, rounding makes a step miss the rows. Near the optimum that is the end.
    miss = to.primal * xp.abs(moved[:-1] - step.use)
    allowed = share_tolerance(x) / 8 * (setting.row_sizes + xp.abs(at.use[:-1]))
    sound = sound & ~((gap < by_precision(x, 1e-9, 3e-5) * worth) & xp.any(miss > allowed))
    return together((sound, ~sound | (near & (left < enough))))
