"""A whole search in one kernel, for batches of small problems.

It bisects the range of the deviation until the secant is nearly exact, as `branching.py` does, and
gives each interval that survives to `small_flips.py`. It shares that search's planes, secants and
rule for the gap, but makes no array and no call from Python, which is what its speed rests on. A
search that runs out of nodes reports so, and the general search takes that problem.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiled import compiled, subroutine
from ..gap import (
    FINEST_GAP,
    SUM_ROUNDING,
    GapRule,
    cutoff_above,
    final_bound,
    gap_rule,
    profit_step_of,
)
from ..linear.side_constraints import FREE, TAKEN
from ..normal.objective import Objective, multipliers_at, value_at
from ..normal.region import Secant, secant_between, secant_error_between
from .small_flips import Work, consider, depth_first, lay_out_flips, plane_at

MOST_ITEMS = 1024
RESULT = np.dtype(
    [("value", "f8"), ("bound", "f8"), ("absolute_gap", "f8"), ("nodes", "i8"), ("bounds", "i8")]
)
"""The bound is infinite if the search ran out of nodes."""

# Tuning: any values keep the search right.
_MOST_INTERVALS, _HALVINGS, _FIRST_FLIPS = 200, 12, 8
_SPLIT_ABOVE = 0.2
_MOST_NODES, _MANY_ITEMS, _NODES_FOR_MANY, _FLIPS_FOR_MANY = 150_000, 256, 20_000, 96
"""With many items, a search that does not close early seldom closes at all."""

_secant, _secant_error = subroutine(secant_between), subroutine(secant_error_between)


class Batch(NamedTuple):
    """A row for each problem. An item that is barred has no profit."""

    is_chance: bool
    capacity: np.ndarray
    safety_factor: np.ndarray
    penalty: np.ndarray
    profit: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    fixed: np.ndarray
    """Each item's state: `LEFT`, `FREE` or `TAKEN`."""


def new_work(items: int) -> Work:
    few = items <= _MANY_ITEMS
    nodes, flips = (_MOST_NODES, items) if few else (_NODES_FOR_MANY, _FLIPS_FOR_MANY)
    return Work.of_size(items, _MOST_INTERVALS + 2, nodes, flips)


@subroutine
def _respond(work: Work, size: int, mean_price: float, variance_price: float) -> Any:
    """Price the items, and make their best response the path's first state, which is returned."""
    start, profit, mean, variance = work.path[0], 0.0, work.forced[0].mean, work.forced[0].variance
    for i in range(size):
        item = work.items[i]
        item.reduced_cost = item.profit - mean_price * item.mean - variance_price * item.variance
        take = 1.0 * (item.reduced_cost > 0)
        profit += take * item.profit
        mean += take * item.mean
        variance += take * item.variance
    start.profit, start.mean, start.variance = profit, mean, variance
    return start


@subroutine
def _best_level(objective: Objective, secant: Secant, work: Work, size: int, level: float) -> float:
    """Nearly the level of the least bound: widen a bracket from `level`, and then halve it."""
    low, high, stride, halvings = -math.inf, math.inf, 0.06, 0
    top = 150.0 if objective.is_chance else 37.0
    while high - low > 0.004 and halvings < _HALVINGS and abs(level) < top:
        a, b, slope = multipliers_at(objective, level)
        at = _respond(work, size, a, b * secant.slope)
        if at.mean + slope * (secant.intercept + secant.slope * at.variance) > objective.capacity:
            low = level
        else:
            high = level
        if high - low < math.inf:
            level, halvings = (low + high) / 2, halvings + 1
        else:
            level, stride = level + (stride if high == math.inf else -stride), 3 * stride
    return min(max(level, -top), top)


@subroutine
def _search(objective: Objective, rule: GapRule, work: Work, size: int, result: Any) -> None:
    """Search the first `size` items, and mark the best selection in them."""
    start, forced = _respond(work, size, 0.0, 0.0), work.forced[0]
    profit, widest = start.profit, math.sqrt(start.variance)
    if objective.safety_factor * widest > objective.capacity:
        widest = objective.capacity / objective.safety_factor
    load = start.mean - forced.mean + widest + 1e-300
    level = math.log(profit / load) if objective.is_chance else -1.0
    level, intervals, waiting = min(max(level, -100.0), 100.0), work.intervals, 1
    intervals[0].low = math.sqrt(forced.variance) * (1 - 1e-12)
    intervals[0].high = widest * (1 + 1e-12)

    while waiting and result.nodes < work.most_nodes and result.bounds < _MOST_INTERVALS:
        waiting, result.bounds = waiting - 1, result.bounds + 1
        low, high = intervals[waiting].low, intervals[waiting].high
        secant = _secant(low, high)
        level = _best_level(objective, secant, work, size, level)
        a, b, _ = multipliers_at(objective, level)
        bound = plane_at(objective, secant, level, _respond(work, size, a, b * secant.slope))
        consider(objective, work, size, np.int64(0), result)
        if bound <= cutoff_above(rule, result.value):
            result.bound = max(result.bound, bound)
            continue
        # Before there is a good incumbent, the gap will be a small part of an item's profit.
        gap = min(bound - result.value, profit / size * (4 / size))
        if b * _secant_error(low, high) > _SPLIT_ABOVE * gap:
            middle, upper_first = (low + high) / 2, math.sqrt(start.variance) > (low + high) / 2
            upper, lower = intervals[waiting + upper_first], intervals[waiting + 1 - upper_first]
            lower.low, lower.high, upper.low, upper.high = low, middle, middle, high
            waiting += 2
            continue
        # A first pass over the cheapest flips finds an incumbent that spares most of the second.
        for reach in (gap, math.inf):
            limit = bound - cutoff_above(rule, result.value)
            if reach < limit or (reach == math.inf and limit > 0):
                count = lay_out_flips(objective, secant, work, size, level, min(reach, limit))
                if count < 0:
                    result.bound = math.inf
                    return
                count, pruned = min(count, _FIRST_FLIPS) if reach < limit else count, result.bound
                depth_first(objective, rule, work, size, count, result)
                result.bound = pruned if reach < limit else result.bound
        for i in range(size):  # what the flips that were left out can reach
            if abs(work.items[i].reduced_cost) >= limit:
                result.bound = max(result.bound, bound - abs(work.items[i].reduced_cost))
        result.bound = max(result.bound, bound if limit <= 0 else -math.inf)
    if waiting or result.nodes >= work.most_nodes:
        result.bound = math.inf


@compiled
def search_each(
    batch: Batch, gap: float, first: int, end: int, work: Work, x: np.ndarray, results: np.ndarray
) -> None:
    """Solve these members, but for those that a table has closed.

    Items are left out as in `root_of`, and the gap is that of `Search`. Values and bounds lack the
    profit of the items that are fixed as taken, and are −inf if those alone do not fit.
    """
    for k in range(first, end):
        result, size, smallest, lossless = results[k], np.int64(0), math.inf, 0.0
        if result.bounds:
            continue
        objective = Objective(
            batch.is_chance, batch.capacity[k], batch.safety_factor[k], batch.penalty[k]
        )
        forced = work.forced[0]
        forced.mean = forced.variance = 0.0
        for i in range(batch.profit.shape[1]):
            profit, mean, std = batch.profit[k, i], batch.mean[k, i], batch.std[k, i]
            x[k, i] = batch.fixed[k, i] == TAKEN
            if batch.fixed[k, i] == TAKEN:
                forced.mean += mean
                forced.variance += std * std
            if batch.fixed[k, i] != FREE and profit:
                smallest = min(smallest, abs(profit))
            fits = mean + objective.safety_factor * std <= objective.capacity
            if batch.fixed[k, i] == FREE and profit > 0 and (fits or not batch.is_chance):
                item = work.items[size]
                item.profit, item.mean, item.variance = profit, mean, std * std
                item.position, item.best = i, 0.0
                work.profits[size], size, smallest = profit, size + 1, min(smallest, profit)
                if (
                    profit > lossless
                    and value_at(objective, profit, mean, std) >= -SUM_ROUNDING * profit
                ):
                    lossless = profit
        step = profit_step_of(work.profits[:size]) if batch.is_chance else 0.0
        rule = GapRule(*gap_rule(gap, FINEST_GAP, smallest if size else 0.0, lossless, step))
        result.value = value_at(objective, 0.0, forced.mean, math.sqrt(forced.variance))
        result.bound = result.value
        if size and result.value > -math.inf:
            _search(objective, rule, work, size, result)
        result.bound = final_bound(rule, result.value, result.bound)
        result.absolute_gap = rule.absolute
        for i in range(size):
            x[k, work.items[i].position] = work.items[i].best
