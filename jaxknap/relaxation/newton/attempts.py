"""Where the interior-point methods start, and start again.

They converge from any start in theory. In floating point, one that is far too large leaves forces
whose rounding swamps the optimum, and one that is far too small stalls. An item that dwarfs the
others may be taken in a tiny share, or whole if the rows or its profit ask for that. So a first
attempt expects a tiny share, and if the gap stays open, a second does not. The second also closes
its gap slowly, which lets residuals keep up. Nothing here enters a certificate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jax import Array

from ...core.arrays import by_precision, power_of_two, safe_divide
from ...core.backend import xp
from ...core.fusion import member_loop
from ...problems import Problem
from ..program import Program

Best = TypeVar("Best", bound=Any)
_CAUTION = 0.3
"""Tuning: that of the second attempt."""
_DWARFS = 64
"""Tuning: an item dwarfs the others if it is this many times too large to be taken whole."""


class Sizes(NamedTuple):
    """The orders of magnitude expected at the optimum. All are 1 in an ordinary problem."""

    shares: Array
    profit: Array
    weight: Array
    rows: Any
    caution: Array
    """The least share of its gap that a step keeps."""


def in_attempts(
    program: Program,
    attempt: Callable[[Sizes, Best, Array], tuple[Best, Array, Array]],
    nothing: Best,
    most_steps: Any,
) -> tuple[Best, Array]:
    """`attempt(sizes, best so far, steps left)` gives the best, its steps, and if that will do."""
    likely = _likely_shares(program)

    def advance(state: tuple[Best, Array, Array, Array]) -> tuple[Best, Array, Array, Array]:
        best, steps, first, _ = state
        caution = xp.where(first, 0, _CAUTION).astype(likely.dtype)
        sizes = _sizes(program, xp.where(first, likely, 1), caution)
        best, more, solved = attempt(sizes, best, most_steps - steps)
        settled = solved | hopeless(program, best.bound) | (steps + more >= most_steps)
        return best, steps + more, xp.array(False), first & ~settled

    start = (nothing, xp.int32(0), xp.array(True), xp.array(True))
    return member_loop(lambda state: state[-1], advance, start)[:2]


def hopeless(program: Program, bound: Array) -> Any:
    """Whether a bound lies below every selection's value, which proves the rows infeasible."""
    return False if program.rows is None else bound < below_all_values(program)


def below_all_values(program: Program) -> Array:
    problem, weights = program.problem, program.weights
    penalty = 0.0 if problem.is_chance else problem.top_price
    smoothing = program.smoothing_or_0
    worst = xp.abs(problem.expected_profit) + penalty * (weights.mean + weights.std) + smoothing
    return -2 * xp.sum(worst) - 1


def room_for_load(problem: Problem) -> Array:
    """The capacity; but if that is 0, the lightest item's size."""
    sizes = problem.weights.mean + problem.weights.std
    return xp.where(problem.capacity > 0, problem.capacity, xp.min(xp.where(sizes > 0, sizes, 1)))


def _likely_shares(program: Program) -> Array:
    problem, weights, rows = program.problem, program.weights, program.rows
    profit, size = problem.expected_profit, weights.mean + weights.std
    # How many times over each item would fill the capacity and the rows.
    worth_its_penalty = profit >= problem.top_price * xp.maximum(weights.mean, weights.std / 2)
    fills = xp.where(worth_its_penalty, 0, size / room_for_load(problem))
    if rows is not None:
        for sign, limit in ((1, rows.upper), (-1, rows.lower)):
            adds = rows.with_entries(lambda a, sign=sign: xp.maximum(sign * a, 0))
            room = sign * limit + rows.row_sums(lambda a, sign=sign: xp.maximum(-sign * a, 0))
            fills = fills + adds.cost(safe_divide(1, xp.maximum(room, 0)))
    least = by_precision(profit, 1e-15, 1e-9)
    shares = xp.where(fills > _DWARFS, xp.maximum(1 / fills, least), 1)
    costs = -profit * safe_divide(1, xp.max(profit * shares, initial=0))
    return xp.where(costs * shares > _DWARFS, xp.maximum(1 / costs, least), shares)


def _sizes(program: Program, shares: Array, caution: Array) -> Sizes:
    weights, rows = program.weights, None
    if program.rows is not None:
        amounts = program.rows.with_entries(xp.abs)
        whole = amounts.times(xp.ones_like(shares))
        rows = xp.where(whole > 0, safe_divide(amounts.times(shares), whole), 1)
    profit = xp.max(xp.abs(program.problem.expected_profit) * shares)
    weight = xp.max(xp.maximum(weights.mean, weights.std) * shares)
    return Sizes(shares, power_of_two(profit), power_of_two(weight), rows, caution)
