"""A whole search in one kernel, for batches of small problems.

It bisects the range of the deviation until the secant is nearly exact, as `branching.py` does. In
each interval that survives, it goes depth first over flips of the best response, cheapest first.
The bounds are those of `normal/lagrangian.py`, at the best level and at a few beside it. A search
that runs out of nodes reports so, and the general search takes that problem.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiled import compiled, subroutine
from ..gap import FINEST_GAP, GapRule, cutoff_above, final_bound, gap_rule, profit_step_of
from ..normal.objective import MEAN, PROFIT, VARIANCE, Objective, multipliers_at, value_at
from ..normal.region import Secant

MOST_ITEMS = 128
RESULT = np.dtype(
    [("value", "f8"), ("bound", "f8"), ("absolute_gap", "f8"), ("nodes", "i8"), ("bounds", "i8")]
)
"""The bound is infinite if the search ran out of nodes."""

# Tuning: any values keep the search right.
_MOST_NODES, _MOST_INTERVALS, _HALVINGS = 150_000, 200, 12
_SPLIT_ABOVE = 0.2
_SHIFTS = (0.0, -0.6, 0.6, -2.0, 2.0)
"""The levels of the bounds, about the best one, in units of the change that the gap pays for."""
_PLANES = len(_SHIFTS)
_INTERVAL = np.dtype([("low", "f8"), ("high", "f8")])
"""Of the deviation."""


class _Work(NamedTuple):
    """Scratch arrays, made once for each thread.

    Columns are free items, or flips in their order.
    """

    table: np.ndarray
    item: np.ndarray
    """The item that each column of the table stands for."""
    reduced_cost: np.ndarray
    order: np.ndarray
    """The columns of the table that may flip, cheapest first."""
    flips: np.ndarray
    """Rows of changes to the profit, mean and variance, and then to the value of each plane."""
    rest: np.ndarray
    """For each plane, the most that the flips from here on can add."""
    states: np.ndarray
    """At each depth, the totals and the planes' values, laid out as `flips` are."""
    path: np.ndarray
    best: np.ndarray
    """The incumbent, by column of the table."""
    trial: np.ndarray
    intervals: np.ndarray
    """A stack of those that wait."""


_FIRST_PLANE = VARIANCE + 1


@subroutine
def _fill_reduced_costs(work: _Work, size: int, a: float, b: float) -> tuple[float, float, float]:
    """At these prices of mean and variance. Returns the best response's totals."""
    table, profit, mean, variance = work.table, 0.0, 0.0, 0.0
    for i in range(size):
        cost = table[PROFIT, i] - a * table[MEAN, i] - b * table[VARIANCE, i]
        work.reduced_cost[i], take = cost, 1.0 * (cost > 0)
        profit += take * table[PROFIT, i]
        mean += take * table[MEAN, i]
        variance += take * table[VARIANCE, i]
    return profit, mean, variance


@subroutine
def _best_level(
    objective: Objective, secant: Secant, work: _Work, size: int, level: float
) -> float:
    """Nearly the level of the least bound: widen a bracket from `level`, and then halve it."""
    low, high, stride, halvings = -math.inf, math.inf, 0.06, 0
    top = 150.0 if objective.is_chance else 37.0
    while high - low > 0.004 and halvings < _HALVINGS and abs(level) < top:
        a, b, slope = multipliers_at(objective, level)
        _, mean, variance = _fill_reduced_costs(work, size, a, b * secant.slope)
        if mean + slope * (secant.intercept + secant.slope * variance) > objective.capacity:
            low = level
        else:
            high = level
        if high - low < math.inf:
            level, halvings = (low + high) / 2, halvings + 1
        else:
            level, stride = level + (stride if high == math.inf else -stride), 3 * stride
    return min(max(level, -top), top)


@subroutine
def _lay_out_flips(
    objective: Objective, secant: Secant, work: _Work, size: int, level: float, gap: float
) -> int:
    """Sort the flips that cost less than the gap, and tabulate the planes. Returns their number."""
    table, cost, order, flips, count = work.table, work.reduced_cost, work.order, work.flips, 0
    for i in range(size):
        if abs(cost[i]) < gap:
            at, count = count, count + 1
            while at and abs(cost[order[at - 1]]) > abs(cost[i]):
                order[at], at = order[at - 1], at - 1
            order[at] = i
    a, b, slope = multipliers_at(objective, level)
    load = 1e-300
    for k in range(count):
        for row in range(_FIRST_PLANE):
            flips[k, row] = -table[row, order[k]] if cost[order[k]] > 0 else table[row, order[k]]
        load += abs(flips[k, MEAN] + slope * secant.slope * flips[k, VARIANCE]) / count
    unit = min(gap / load / max(a if objective.is_chance else b, 1e-300), 0.5)
    start = work.states[0]
    for plane in range(_PLANES):
        a, b, _ = multipliers_at(objective, level + unit * _SHIFTS[plane])
        deviation = secant.intercept + secant.slope * start[VARIANCE]
        room = a * (objective.capacity - start[MEAN]) - b * deviation
        start[_FIRST_PLANE + plane] = start[PROFIT] + room + 2e-15 * a * objective.capacity
        work.rest[count, plane] = 0.0
        for k in range(count - 1, -1, -1):
            change = flips[k, PROFIT] - a * flips[k, MEAN] - b * secant.slope * flips[k, VARIANCE]
            flips[k, _FIRST_PLANE + plane] = change
            work.rest[k, plane] = work.rest[k + 1, plane] + max(change, 0.0)
    return count


@subroutine
def _consider(objective: Objective, work: _Work, size: int, depth: int, result: Any) -> bool:
    """Make the selection at this depth the incumbent if it is better."""
    state = work.states[depth]
    deviation = math.sqrt(max(state[VARIANCE], 0.0))
    if value_at(objective, state[PROFIT], state[MEAN], deviation) <= result.value:
        return False
    # Totals that went through flips have rounded, so the selection is summed afresh.
    trial, profit, mean, variance = work.trial, 0.0, 0.0, 0.0
    for i in range(size):
        trial[i] = work.reduced_cost[i] > 0
    for k in range(depth):
        trial[work.order[work.path[k]]] = 1 - trial[work.order[work.path[k]]]
    for i in range(size):
        profit += trial[i] * work.table[PROFIT, i]
        mean += trial[i] * work.table[MEAN, i]
        variance += trial[i] * work.table[VARIANCE, i]
    value = value_at(objective, profit, mean, math.sqrt(variance))
    if value <= result.value:
        return False
    for i in range(size):
        work.best[i] = trial[i]
    result.value = value
    return True


@subroutine
def _depth_first(
    objective: Objective, rule: GapRule, work: _Work, size: int, count: int, result: Any
) -> None:
    """Try all sets of flips that can beat the cutoff. What is pruned goes into `result.bound`."""
    flips, rest, states, path = work.flips, work.rest, work.states, work.path
    cutoff, pruned, nodes = cutoff_above(rule, result.value), result.bound, result.nodes
    depth = flip = np.int64(0)
    while nodes < _MOST_NODES:
        # On the first plane every flip loses, and each later one loses more.
        bound = (
            states[depth, _FIRST_PLANE] + flips[flip, _FIRST_PLANE] if flip < count else -math.inf
        )
        if bound <= cutoff:
            pruned = max(pruned, bound)
            if depth == 0:
                break
            depth, flip = depth - 1, path[depth - 1] + 1
            # Sets that use an identical item in place of the one just tried were covered with it.
            while flip < count and _same(flips, flip, flip - 1):
                flip += 1
            continue
        nodes, own = nodes + 1, bound
        for plane in range(1, _PLANES):
            value = states[depth, _FIRST_PLANE + plane] + flips[flip, _FIRST_PLANE + plane]
            own, bound = min(own, value), min(bound, value + rest[flip + 1, plane])
        if bound <= cutoff:
            pruned, flip = max(pruned, bound), flip + 1
            continue
        for row in range(_FIRST_PLANE + _PLANES):
            states[depth + 1, row] = states[depth, row] + flips[flip, row]
        path[depth], depth, flip = flip, depth + 1, flip + 1
        if own > result.value and _consider(objective, work, size, depth, result):
            cutoff = cutoff_above(rule, result.value)
    result.bound, result.nodes = pruned, nodes


@subroutine
def _same(flips: np.ndarray, one: int, other: int) -> bool:
    return (
        flips[one, PROFIT] == flips[other, PROFIT]
        and flips[one, MEAN] == flips[other, MEAN]
        and flips[one, VARIANCE] == flips[other, VARIANCE]
    )


@subroutine
def _search(objective: Objective, rule: GapRule, work: _Work, size: int, result: Any) -> None:
    """Search the first `size` columns of the table, and leave the best in `work.best`."""
    profit, mean, variance = _fill_reduced_costs(work, size, 0.0, 0.0)
    widest = math.sqrt(variance) * (1 + 1e-12)
    if objective.safety_factor * widest > objective.capacity:
        widest = objective.capacity / objective.safety_factor
    level = math.log(profit / (mean + widest + 1e-300)) if objective.is_chance else -1.0
    level, intervals, waiting = min(max(level, -100.0), 100.0), work.intervals, 1
    intervals[0].low, intervals[0].high = 0.0, widest
    for i in range(size):
        work.best[i] = 0.0
    result.value = value_at(objective, 0.0, 0.0, 0.0)

    while waiting and result.nodes < _MOST_NODES and result.bounds < _MOST_INTERVALS:
        waiting, result.bounds = waiting - 1, result.bounds + 1
        low, high = intervals[waiting].low, intervals[waiting].high
        secant = Secant(low * high / (low + high), 1 / (low + high)) if high else Secant(0.0, 0.0)
        level = _best_level(objective, secant, work, size, level)
        a, b, _ = multipliers_at(objective, level)
        start = work.states[0]
        start[PROFIT], start[MEAN], start[VARIANCE] = _fill_reduced_costs(
            work, size, a, b * secant.slope
        )
        deviation = secant.intercept + secant.slope * start[VARIANCE]
        bound = start[PROFIT] + a * (objective.capacity - start[MEAN]) - b * deviation
        bound += 2e-15 * a * objective.capacity
        _consider(objective, work, size, np.int64(0), result)
        cutoff = cutoff_above(rule, result.value)
        if bound <= cutoff:
            result.bound = max(result.bound, bound)
            continue
        # Before there is a good incumbent, the gap will be a small part of an item's profit.
        gap = min(bound - result.value, profit / size * (4 / size))
        if high and b * (high - low) ** 2 / (4 * (low + high)) > _SPLIT_ABOVE * gap:
            middle, upper_first = (low + high) / 2, math.sqrt(start[VARIANCE]) > (low + high) / 2
            intervals[waiting + upper_first].low, intervals[waiting + upper_first].high = (
                middle,
                high,
            )
            intervals[waiting + 1 - upper_first].low, intervals[waiting + 1 - upper_first].high = (
                low,
                middle,
            )
            waiting += 2
            continue
        # A first pass over the cheapest flips finds an incumbent that spares most of the second.
        for reach in (gap, math.inf):
            limit = bound - cutoff_above(rule, result.value)
            if reach < limit or (reach == math.inf and limit > 0):
                count = _lay_out_flips(objective, secant, work, size, level, min(reach, limit))
                pruned = result.bound
                _depth_first(
                    objective, rule, work, size, min(count, 8) if reach < limit else count, result
                )
                result.bound = pruned if reach < limit else result.bound
        for i in range(size):  # what the flips that were left out can reach
            if abs(work.reduced_cost[i]) >= limit:
                result.bound = max(result.bound, bound - abs(work.reduced_cost[i]))
        result.bound = max(result.bound, bound if limit <= 0 else -math.inf)
    if waiting or result.nodes >= _MOST_NODES:
        result.bound = math.inf


class Batch(NamedTuple):
    """A row for each problem. An item that is barred has no profit."""

    is_chance: bool
    capacity: np.ndarray
    safety_factor: np.ndarray
    penalty: np.ndarray
    profit: np.ndarray
    mean: np.ndarray
    std: np.ndarray


def new_work(items: int) -> _Work:
    width = _FIRST_PLANE + _PLANES
    return _Work(
        table=np.zeros((_FIRST_PLANE, items)),
        item=np.zeros(items, np.int64),
        reduced_cost=np.zeros(items),
        order=np.zeros(items, np.int64),
        flips=np.zeros((items + 1, width)),
        rest=np.zeros((items + 1, _PLANES)),
        states=np.zeros((items + 1, width)),
        path=np.zeros(items, np.int64),
        best=np.zeros(items),
        trial=np.zeros(items),
        intervals=np.zeros(_MOST_INTERVALS + 2, _INTERVAL),
    )


@compiled
def search_each(
    batch: Batch, gap: float, first: int, end: int, work: _Work, x: np.ndarray, results: np.ndarray
) -> None:
    """Solve these members, but for those that a table has closed.

    Items are left out as in `root_of`.
    """
    items = batch.profit.shape[1]
    for k in range(first, end):
        if results[k].bounds:
            continue
        results[k].bound = 0.0
        objective = Objective(
            batch.is_chance, batch.capacity[k], batch.safety_factor[k], batch.penalty[k]
        )
        size, largest, result = np.int64(0), 0.0, results[k]
        for i in range(items):
            profit, mean, std = batch.profit[k, i], batch.mean[k, i], batch.std[k, i]
            x[k, i] = 0.0
            fits = mean + objective.safety_factor * std <= objective.capacity
            if profit > 0 and (fits or not batch.is_chance):
                work.table[PROFIT, size], work.table[MEAN, size] = profit, mean
                work.table[VARIANCE, size], work.item[size] = std * std, i
                size, largest = size + 1, max(largest, profit)
        step = profit_step_of(work.table[PROFIT, :size]) if batch.is_chance else 0.0
        rule = GapRule(*gap_rule(gap, FINEST_GAP, largest, step))
        if size:
            _search(objective, rule, work, size, result)
        result.bound, result.absolute_gap = (
            final_bound(rule, result.value, result.bound),
            rule.absolute,
        )
        for i in range(size):
            x[k, work.item[i]] = work.best[i]
