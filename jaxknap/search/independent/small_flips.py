"""The inner part of `small_search.py`: all sets of flips of one best response, depth first.

Flips are tried cheapest first. A set is pruned by the bound of `normal/lagrangian.py` over the
flips still to come, on any of a few tangent planes: that of the best level, and some beside it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiled import subroutine
from ..gap import GapRule, cutoff_above
from ..normal.objective import BOUND_ROUNDING, Objective, multipliers_at, value_at
from ..normal.region import Secant

# Tuning: any values keep the search right.
_SHIFTS = (0.0, -0.6, 0.6, -2.0, 2.0)
"""The planes' levels, about the best one, in units of the change that the gap pays for."""
_PLANES = len(_SHIFTS)

_FLIP_ROUNDING = 1e-13
"""Totals that went through flips may be off by this share of the totals that they started from."""
_TOTALS = [("profit", "f8"), ("mean", "f8"), ("variance", "f8")]
_ITEM = np.dtype(
    [*_TOTALS, ("reduced_cost", "f8"), ("position", "i8"), ("trial", "f8"), ("best", "f8")]
)
"""`position` is the item's place in the problem. `trial` and `best` mark two selections."""
_FLIP = np.dtype([*_TOTALS, ("planes", "f8", _PLANES), ("rest", "f8", _PLANES), ("item", "i8")])
"""What a flip adds to the totals and on each plane, and the most that it and later ones can add."""
_STATE = np.dtype([*_TOTALS, ("planes", "f8", _PLANES), ("flip", "i8")])
"""A selection on the path, its value on each plane, and the flip that leads on from it."""
_INTERVAL = np.dtype([("low", "f8"), ("high", "f8")])
_LOAD = np.dtype([("mean", "f8"), ("variance", "f8")])


class Work(NamedTuple):
    """Scratch arrays, made once for each thread."""

    items: np.ndarray
    profits: np.ndarray
    """The items' profits again, as a plain array."""
    flips: np.ndarray
    path: np.ndarray
    """Its first state is the best response."""
    intervals: np.ndarray
    """A stack of the ranges of the deviation that wait."""
    forced: np.ndarray
    """One entry: the load of the items that must be taken. Their profit is in no total."""
    most_nodes: int
    most_flips: int
    """With the one before: where a search gives up."""

    @classmethod
    def of_size(cls, items: int, intervals: int, most_nodes: int, most_flips: int) -> "Work":
        return cls(
            items=np.zeros(items, _ITEM),
            profits=np.zeros(items),
            flips=np.zeros(items + 1, _FLIP),
            path=np.zeros(items + 1, _STATE),
            intervals=np.zeros(intervals, _INTERVAL),
            forced=np.zeros(1, _LOAD),
            most_nodes=most_nodes,
            most_flips=most_flips,
        )


@subroutine
def plane_at(objective: Objective, secant: Secant, level: float, at: Any) -> float:
    """A tangent plane's value at these totals, raised by what its terms may round."""
    a, b, _ = multipliers_at(objective, level)
    deviation = secant.intercept + secant.slope * at.variance
    size = at.profit + a * (objective.capacity + at.mean) + b * deviation
    return at.profit + a * (objective.capacity - at.mean) - b * deviation + BOUND_ROUNDING * size


@subroutine
def lay_out_flips(
    objective: Objective, secant: Secant, work: Work, size: int, level: float, gap: float
) -> int:
    """Sort the flips that cost less than the gap, and tabulate the planes.

    Returns their number, or −1 if they are too many.
    """
    items, flips, count = work.items, work.flips, 0
    for i in range(size):
        cost = abs(items[i].reduced_cost)
        if cost < gap:
            if count == work.most_flips:
                return -1
            at, count = count, count + 1
            while at and abs(items[flips[at - 1].item].reduced_cost) > cost:
                flips[at].item, at = flips[at - 1].item, at - 1
            flips[at].item = i
    a, b, slope = multipliers_at(objective, level)
    load = 1e-300
    for k in range(count):
        flip, item = flips[k], items[flips[k].item]
        sign = -1.0 if item.reduced_cost > 0 else 1.0
        flip.profit, flip.mean = sign * item.profit, sign * item.mean
        flip.variance = sign * item.variance
        load += abs(flip.mean + slope * secant.slope * flip.variance) / count
    unit = min(gap / load / max(a if objective.is_chance else b, 1e-300), 0.5)
    for plane in range(_PLANES):
        own_level, rest = level + unit * _SHIFTS[plane], 0.0
        a, b, _ = multipliers_at(objective, own_level)
        work.path[0].planes[plane] = plane_at(objective, secant, own_level, work.path[0])
        flips[count].rest[plane] = rest
        for k in range(count - 1, -1, -1):
            flip = flips[k]
            change = flip.profit - a * flip.mean - b * secant.slope * flip.variance
            rest += max(change, 0.0) * (1 + BOUND_ROUNDING)
            flip.planes[plane], flip.rest[plane] = change, rest
    return count


@subroutine
def consider(objective: Objective, work: Work, size: int, depth: int, result: Any) -> bool:
    """Make the selection at this depth the incumbent if it is better.

    Taking an item out of a total leaves a residue, and the root of a variance's residue is enough
    to spoil an exact fit. So the path's totals get the benefit of the doubt, and serve only to pass
    over the hopeless. Any other selection is summed afresh.
    """
    items, start, state = work.items, work.path[0], work.path[depth]
    profit = state.profit + _FLIP_ROUNDING * start.profit
    mean = state.mean - _FLIP_ROUNDING * start.mean
    deviation = math.sqrt(max(state.variance - _FLIP_ROUNDING * start.variance, 0.0))
    if value_at(objective, profit, mean, deviation) <= result.value:
        return False
    for i in range(size):
        items[i].trial = items[i].reduced_cost > 0
    for k in range(depth):
        flipped = items[work.flips[work.path[k].flip].item]
        flipped.trial = 1 - flipped.trial
    profit, mean, variance = 0.0, work.forced[0].mean, work.forced[0].variance
    for i in range(size):
        profit += items[i].trial * items[i].profit
        mean += items[i].trial * items[i].mean
        variance += items[i].trial * items[i].variance
    value = value_at(objective, profit, mean, math.sqrt(variance))
    if value <= result.value:
        return False
    for i in range(size):
        items[i].best = items[i].trial
    result.value = value
    return True


@subroutine
def _same(one: Any, other: Any) -> bool:
    return one.profit == other.profit and one.mean == other.mean and one.variance == other.variance


@subroutine
def depth_first(
    objective: Objective, rule: GapRule, work: Work, size: int, count: int, result: Any
) -> None:
    """Try all sets of flips that can beat the cutoff. What is pruned goes into `result.bound`."""
    flips, path = work.flips, work.path
    cutoff, pruned, nodes = cutoff_above(rule, result.value), result.bound, result.nodes
    depth = k = np.int64(0)
    while nodes < work.most_nodes:
        state, flip = path[depth], flips[k]
        # On the first plane every flip loses, and each later one loses more.
        bound = state.planes[0] + flip.planes[0] if k < count else -math.inf
        if bound <= cutoff:
            pruned = max(pruned, bound)
            if depth == 0:
                break
            depth, k = depth - 1, path[depth - 1].flip + 1
            # Sets that use an identical item in place of the one just tried were covered with it.
            while k < count and _same(flips[k], flips[k - 1]):
                k += 1
            continue
        nodes, own, child = nodes + 1, bound, path[depth + 1]
        child.planes[0] = bound
        for plane in range(1, _PLANES):
            value = child.planes[plane] = state.planes[plane] + flip.planes[plane]
            own, bound = min(own, value), min(bound, value + flips[k + 1].rest[plane])
        if bound <= cutoff:
            pruned, k = max(pruned, bound), k + 1
            continue
        child.profit, child.mean = state.profit + flip.profit, state.mean + flip.mean
        child.variance = state.variance + flip.variance
        state.flip, depth, k = k, depth + 1, k + 1
        if own > result.value and consider(objective, work, size, depth, result):
            cutoff = cutoff_above(rule, result.value)
    result.bound, result.nodes = pruned, nodes
