"""The cheapest bins whose capacities add up to a total: the bounded min-knapsack problem.

Every bound on the cost of a packing ends here. If no bin of type t holds more than Kₜ of some
measure, of which the items have D in all, then the numbers y of bins satisfy Σ Kₜ·yₜ ≥ D. Under a
penalty they may fall short, at a price for each unit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

_MAX_NODES = 400
"""Tuning: after so many nodes, the linear relaxation bounds what the search has not seen."""
_ROUNDING = 1e-12
"""A bound on the rounding error of what remains of the total, relative to the total."""


class Supply(NamedTuple):
    """One type of bin."""

    capacity: float
    cost: float
    count: int  # type: ignore[assignment]


class Cover(NamedTuple):
    cost: float
    rate: float
    """The cost of the last unit that is covered: the dual value of the total."""


def _worthwhile(supplies: Sequence[Supply], price: float) -> list[Supply]:
    """Those that cost less than falling short, by increasing cost per unit."""
    useful = (a for a in supplies if a.capacity > 0 and a.count and a.cost / a.capacity < price)
    return sorted(useful, key=lambda each: each.cost / each.capacity)


def _greedy(supplies: Sequence[Supply], total: float, price: float) -> Cover:
    cost = 0.0
    rate = 0.0
    for each in supplies:
        if total <= 0:
            break
        rate = each.cost / each.capacity
        covered = min(total, each.capacity * each.count)
        cost += rate * covered
        total -= covered
    return Cover(cost + price * total, price) if total > 0 else Cover(cost, rate)


def fractional_cover(supplies: Sequence[Supply], total: float, price: float) -> Cover:
    """The linear relaxation, by Dantzig's rule. It only guides a search, and is always finite.

    What the stock cannot cover is charged at twice the dearest type's rate, if there is no `price`.
    """
    useful = _worthwhile(supplies, price)
    if price == math.inf:
        price = 2 * useful[-1].cost / useful[-1].capacity if useful else 0.0
    return _greedy(useful, total, price)


def least_cost_bound(supplies: Sequence[Supply], total: float, price: float) -> float:
    """A lower bound on the least cost with whole bins, by branch-and-bound. It is inf for none."""
    useful = _worthwhile(supplies, price)
    least = math.inf
    nodes = 0
    stack = [(0, total * (1 - _ROUNDING), 0.0, math.inf)]
    while stack:
        # The node takes at most `most` bins of the type at `level`, and any of the later types.
        level, left, cost, most = stack.pop()
        if left <= 0 or level == len(useful):
            least = min(least, cost + (price * left if left > 0 else 0.0))
            continue
        each = useful[level]
        count = math.ceil(min(max(left / each.capacity, 1), each.count, most))
        relaxed = cost + _greedy([each._replace(count=count), *useful[level + 1 :]], left, price)[0]
        nodes += 1
        if relaxed >= least or nodes > _MAX_NODES:
            least = min(least, relaxed)
            continue
        if count:
            stack.append((level, left, cost, count - 1))
        stack.append((level + 1, left - count * each.capacity, cost + count * each.cost, math.inf))
    return least
