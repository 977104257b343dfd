"""What the two interior-point methods for normal weights share: their limits, start and result.

Each limit is a pair of a slack and a force, whose product goes to 0. The pairs form a table with
the rows LOWER and UPPER, and a column for each item, then for each row of the constraints, and last
for the price a of mean load. The force on a is the spare capacity. A limit that is absent has the
slack 1 and the force 0.
"""

from jax import Array

from ...core.arrays import by_precision, choose
from ...core.backend import xp
from ..certificate import Certified, Point, certify, gap_scale
from ..optimality import polish
from ..program import Program
from .attempts import Sizes

LOWER, UPPER = range(2)
MOST_STEPS = 80


def limits_that_exist(program: Program) -> Array:
    ones, top = xp.ones_like(program.weights.mean), xp.asarray(program.problem.top_price)
    sides = [xp.stack([ones, ones]), xp.stack([xp.zeros_like(top), top])[:, None]]
    if program.rows is not None:
        sides.insert(1, xp.stack([program.rows.lower, program.rows.upper]))
    return xp.isfinite(xp.concatenate(sides, axis=1)).astype(ones.dtype)


def with_room(program: Program, double: float, single: float) -> Program:
    """A capacity of 0 has no interior. The prices of a tiny one, by precision, serve it too."""
    problem = program.problem
    least = by_precision(problem.capacity, double, single) * problem.is_chance
    return program.with_capacity(xp.where(problem.capacity > 0, problem.capacity, least))


def row_slack(program: Program, use: Array) -> Array:
    """The rows' true distances to their limits, which an iterate's slacks only approach."""
    assert program.rows is not None
    slack = xp.stack([use - program.rows.lower, program.rows.upper - use])
    return xp.where(xp.isfinite(slack), slack, 1)


def first_pairs(program: Program, exists: Array, sizes: Sizes) -> tuple[Array, Array]:
    """The slacks and the forces. Each product is about the profit that is expected."""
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
        distance = xp.abs(row_slack(program, program.rows.times(x)))
        slack.insert(1, xp.maximum(distance, sizes.rows[None]))
        force.insert(1, gain / slack[1])
    return xp.concatenate(slack, axis=1), xp.concatenate(force, axis=1) * exists


def nothing_proven(program: Program) -> Certified:
    """The empty selection, without a bound."""
    zero = xp.zeros_like(program.problem.capacity)
    nothing = Point(xp.zeros_like(program.weights.mean), zero)
    if program.rows is not None:
        nothing = nothing._replace(row_prices=xp.zeros_like(program.rows.lower))
    scale = gap_scale(program.problem, nothing.x)
    return Certified(nothing, zero + 1, _worth_of_nothing(program), zero + xp.inf, zero, scale)


def _worth_of_nothing(program: Program) -> Array:
    nothing, zero = xp.zeros_like(program.weights.mean), xp.zeros_like(program.problem.capacity)
    return zero if program.rows is None else xp.where(program.rows_hold(nothing), zero, -xp.inf)


def point_of(program: Program, slack: Array, force: Array, held: Array) -> Point:
    """These pairs, with items put on the limits that are marked as `held`."""
    problem, n = program.problem, program.problem.size
    level, _ = problem.prices_at(*slack[:, -1])
    x = xp.where(held[LOWER, :n], 0, xp.where(held[UPPER, :n], 1, xp.clip(slack[LOWER, :n], 0, 1)))
    prices = None if program.rows is None else (force[UPPER] - force[LOWER])[n:-1]
    return Point(x, xp.clip(level, -problem.level_range, problem.level_range), prices)


def settled_point(program: Program, slack: Array, force: Array, held: Array) -> Point:
    """The same, and without a price on any limit that is not held."""
    problem = program.problem
    x, level, prices = point_of(program, slack, force, held)
    idle = held[LOWER, -1] & problem.is_chance
    if prices is not None:
        prices = xp.where(xp.any(held[:, problem.size : -1], axis=0), prices, 0)
    return Point(x, xp.where(idle, -problem.level_range, level), prices)


def polished(program: Program, best: Certified, settled: Point) -> Certified:
    """What Newton steps make of a `settled_point`, unless the `best` so far is better."""
    exact = certify(program, polish(program, settled))
    take = exact.gap <= xp.maximum(best.gap, by_precision(exact.value, 1e-10, 2e-5))
    return choose(take & (exact.value >= _worth_of_nothing(program)), exact, merged(best, exact))


def merged(old: Certified, new: Certified) -> Certified:
    """The better selection of the two, with the better bound."""
    primal = choose(new.value - new.doubt > old.value - old.doubt, new, old)
    dual = choose(new.bound < old.bound, new, old)
    point = dual.point._replace(x=primal.point.x)
    return primal._replace(point=point, bound=xp.maximum(dual.bound, primal.value))
