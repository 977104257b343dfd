"""Depth-first search over the counts of a few kinds of discrete items, with their exact load.

It serves where loads are lumpy, so that the transform's table says little. A node holds
S(j) = P(T > j) for the load T of the items that are taken, in cells, of which the capacity has c.
The free items will add an independent load F.

- Under a penalty d, Jensen's inequality replaces F by its mean m. For any price 0 ≤ a ≤ d, the free
  items earn at most a·m + Σ max(0, vᵢ − a·μᵢ), and a·m − d·E[(T + m − c)⁺] is largest where the
  room c − m is the first j with d·S(j) ≤ a.
- Under a constraint, let Y = exp(−λ·F), and g(F) = S(c − F) the chance to overload. For any β ≥ 0,
  E[g(F)] ≤ risk gives E[Y] ≥ the least of Y + β·(g − risk) over all F. And −log E[Y] is a sum over
  the items, so a fractional knapsack bounds their profit.
"""

import math
from typing import NamedTuple

import numpy as np

from ...weights.discrete.kinds import Kind
from ..compiled import CANDIDATE, EXHAUSTED, PAUSED, compiled, subroutine, summing
from ..linear.core_program import Core
from ..linear.side_constraints import fill_dense
from ..tree import Search
from .discrete import DiscreteItems

_ROUNDING = 1e-12

# Tuning.
_MOST_CELLS, _MOST_BITS, _MOST_ENTRIES, _SLICE = 4096, 64, 2e7, 50_000_000

CLASS = np.dtype(
    [(name, "f8") for name in ("profit", "mean", "size")]
    + [(name, "i8") for name in ("copies", "first_value", "end_value")]
)
"""Interchangeable items. `size` is the mean under a penalty, and otherwise a part of −log E[Y]."""
LEVEL = np.dtype([("profit", "f8"), ("mean", "f8"), ("items", "i8"), ("count", "i8")])
"""A node on the path: its sums, and the count of its class that was tried last; −1 before any."""


class Tables(NamedTuple):
    """Classes are in the order of branching, and loads in cells."""

    classes: np.ndarray
    steps: np.ndarray
    chances: np.ndarray
    by_rate: np.ndarray
    """The profitable classes, by falling profit for their size."""
    capacity: float
    is_chance: bool
    risk_or_penalty: float
    discounts: np.ndarray
    """Y where F leaves the room j."""
    amounts: np.ndarray
    """Class by side constraint."""
    lower: np.ndarray
    upper: np.ndarray
    """With `lower`, depth by side constraint: the totals that later classes can still mend."""


class Path(NamedTuple):
    levels: np.ndarray
    beyond: np.ndarray
    """S, for each number of items."""
    totals: np.ndarray
    depth: np.ndarray
    """One number."""


@subroutine
def _add(t: Tables, depth: int, old: np.ndarray, new: np.ndarray) -> None:
    new[:] = 0.0
    for k in range(t.classes[depth].first_value, t.classes[depth].end_value):
        step, chance = min(t.steps[k], len(new)), t.chances[k]
        for j in range(step):
            new[j] += chance
        moved = new[step:]
        for j in range(len(moved)):
            moved[j] += chance * old[j]


@subroutine
def _first_at_most(beyond: np.ndarray, chance: float) -> int:
    low, high = 0, len(beyond)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if beyond[middle] <= chance else (middle + 1, high)
    return low


@summing
def _sum_of_first(beyond: np.ndarray, count: int) -> float:
    total = 0.0
    for j in range(count):
        total += beyond[j]
    return total


@subroutine
def _gain_under_penalty(t: Tables, depth: int, beyond: np.ndarray, mean: float) -> float:
    """The most that the classes from `depth` on add to the profit, less the whole penalty."""
    penalty, low, high, price, room, gains = t.risk_or_penalty, 0.0, 1.0, 0.0, 0.0, 0.0
    for _ in range(14 if depth < len(t.classes) else 1):
        share = (low + high) / 2 if depth < len(t.classes) else 0.0
        share = math.sqrt(low * high) if 0 < 8 * low < high else share
        price, room = share * penalty, min(_first_at_most(beyond, share), t.capacity)
        gains = load = 0.0
        for k in t.by_rate:
            each = t.classes[k]
            if k >= depth and each.profit > price * each.size:
                gains += each.copies * (each.profit - price * each.size)
                load += each.copies * each.size
        low, high = (share, high) if load > t.capacity - room else (low, share)
    cell = int(room)
    overload = mean - _sum_of_first(beyond, cell) - (room - cell) * beyond[cell]
    rounding = _ROUNDING * (gains + penalty * (mean + t.capacity))
    return gains + price * (t.capacity - room) - penalty * max(overload, 0.0) + rounding


@subroutine
def _gain_that_fits(t: Tables, depth: int, beyond: np.ndarray) -> float:
    """The most that the classes from `depth` on add to the profit."""
    risk, discounts, last = t.risk_or_penalty, t.discounts, len(beyond) - 1
    # β only tunes: it is the slope where g passes the risk, or that towards a sure overload.
    edge = min(_first_at_most(beyond, risk), last)
    safe, bold = min(_first_at_most(beyond, risk / 2), last), _first_at_most(beyond, 2 * risk) - 1
    slope = discounts[edge] / (1 - risk)
    if 0 <= bold < safe:
        slope = max(slope, (discounts[safe] - discounts[bold]) / (beyond[bold] - beyond[safe]))
    least = slope * (1 - risk)
    for j in range(last + 1):
        least = min(least, discounts[j] + slope * (beyond[j] - risk))
    least -= _ROUNDING * (discounts[edge] + slope)
    room, gains = -math.log(least) + _ROUNDING if least > 0 else math.inf, 0.0
    for k in t.by_rate:
        each = t.classes[k]
        if k >= depth and room > 0:
            count = each.copies if each.copies * each.size <= room else room / each.size
            gains, room = gains + count * each.profit, room - count * each.size
    return gains * (1 + _ROUNDING)


@compiled
def descend(t: Tables, path: Path, cutoff: float, most_nodes: int) -> tuple[int, int]:
    """Go on until the tree is `EXHAUSTED`, its counts are a `CANDIDATE`, or it has `PAUSED`.

    Returns which, and the number of nodes. Counts are tried from the largest down.
    """
    levels, beyond, depth, nodes = path.levels, path.beyond, path.depth[0], 0
    while depth >= 0 and nodes < most_nodes:
        level, each, child = levels[depth], t.classes[depth], levels[depth + 1]
        if level.count == 0:
            depth -= 1
            continue
        if level.count < 0:  # more weight never helps to fit
            for count in range(each.copies):
                _add(t, depth, beyond[level.items + count], beyond[level.items + count + 1])
                level.count = count + 2
                if t.is_chance and beyond[level.items + count + 1, -1] > t.risk_or_penalty:
                    level.count = count + 1
                    break
        level.count, nodes, possible = level.count - 1, nodes + 1, True
        child.profit = level.profit + level.count * each.profit
        child.mean, child.items = level.mean + level.count * each.mean, level.items + level.count
        for r in range(t.amounts.shape[1]):
            total = path.totals[depth, r] + level.count * t.amounts[depth, r]
            path.totals[depth + 1, r] = total
            possible &= t.lower[depth, r] <= total <= t.upper[depth, r]
        if not possible:
            continue
        if t.is_chance:
            gain = _gain_that_fits(t, depth + 1, beyond[child.items])
        else:
            gain = _gain_under_penalty(t, depth + 1, beyond[child.items], child.mean)
        if child.profit + gain <= cutoff:
            continue
        if depth + 1 == len(t.classes):
            path.depth[0] = depth
            return CANDIDATE, nodes
        depth, child.count = depth + 1, -1
    path.depth[0] = depth
    return EXHAUSTED if depth < 0 else PAUSED, nodes


def classes_of(items: DiscreteItems, core: Core) -> list[np.ndarray] | None:
    """The core's free items, as sets of interchangeable ones; None if they are too many."""
    twins = core.sides.twins(np.vstack([items.instance.profit, items.series.kind]))
    labels = core.free if twins is None else twins[core.free]
    distinct, copies = np.unique(labels, return_counts=True)
    entries = max(len(core.free) * _MOST_CELLS, len(distinct) * len(core.rows))
    if not 0 < np.log2(copies + 1).sum() <= _MOST_BITS or entries > _MOST_ENTRIES:
        return None
    return [core.free[labels == label] for label in distinct]


class Counting:
    """The search of one core, on the items' lighter weights. It can be paused."""

    def __init__(self, items: DiscreteItems, core: Core, classes: list[np.ndarray]) -> None:
        terms, self._taken = items.instance.terms, core.selection(np.zeros(len(core.free)))
        kinds, unit, last = items.on_at_most(_MOST_CELLS)
        # Large items, and those far from the critical rate, are decided first.
        rates = items.profit / (items.mean + 1e-300)
        price = np.min(rates[items.greedy > 0], initial=np.inf)
        stakes = (
            np.abs(items.profit - min(price, rates.max()) * items.mean) + np.abs(items.profit) / 5
        )
        self._classes = sorted(classes, key=lambda members: -stakes[members[0]])
        first = np.array([members[0] for members in self._classes])
        own = [kinds[k] for k in items.series.kind[first]]

        risk = terms.risk * (1 + 1e-9) + 1e-15
        decay = min(
            math.sqrt(2 * risk) * unit / max(items.typical_deviation, unit), 200 / (last + 1)
        )
        records, ends = np.zeros(len(own), CLASS), np.cumsum([0, *(len(k.values) for k in own)])
        records["profit"] = items.profit[first] + 1e-15 * np.abs(items.profit[first])
        records["mean"] = records["size"] = [k.probabilities @ k.values for k in own]
        if items.instance.is_chance:
            logs = np.log([k.probabilities @ np.exp(-decay * k.values) for k in own])
            records["size"] = np.maximum(-logs * (1 - _ROUNDING) - 1e-15, 0)
        records["copies"] = [len(members) for members in self._classes]
        records["first_value"], records["end_value"] = ends[:-1], ends[1:]
        by_rate = np.argsort(-records["profit"] / (records["size"] + 1e-300))
        self._tables = Tables(
            records,
            np.concatenate([k.values for k in own]),
            np.concatenate([k.probabilities for k in own]),
            by_rate[records["profit"][by_rate] > 0],
            min(max(items.capacity / unit, last), np.nextafter(last + 1.0, 0)),
            items.instance.is_chance,
            risk if items.instance.is_chance else terms.penalty * unit,
            np.exp(-decay * np.arange(last, -1, -1)),
            *_side_tables(core, first, records["copies"]),
        )
        levels, beyond = np.zeros(len(own) + 1, LEVEL), np.empty((len(core.free) + 1, last + 1))
        sure = [kinds[k] for k in items.series.kind[self._taken > 0]]
        beyond[0] = _beyond(sure, last)
        profit = items.profit @ self._taken + 1e-15 * np.abs(items.profit) @ self._taken
        levels[0] = (profit, sum(k.probabilities @ k.values for k in sure), 0, -1)
        totals = np.zeros((len(own) + 1, len(core.rows)))
        self._path = Path(levels, beyond, totals, np.zeros(1, int))
        self._cost = 200 + (last + 1) * (2 + int(ends[-1]) // (4 * len(own)))
        """Of a node, in steps of a kernel."""
        if items.instance.is_chance and beyond[0, -1] > risk:
            self._path.depth[0] = -1

    def advance(self, search: Search, work: float) -> bool:
        """Search for this much work. True once nothing is left."""
        end = search.work + work
        while search.work < end:
            allowed = search.nodes_allowed(1 + int(min(work, _SLICE)) // self._cost)
            event, nodes = descend(self._tables, self._path, search.cutoff, allowed)
            search.nodes, search.bounds = search.nodes + nodes, search.bounds + nodes
            search.work += nodes * self._cost + 100_000
            if event == EXHAUSTED:
                return True
            if event == CANDIDATE:
                x = self._taken.copy()
                for members, count in zip(self._classes, self._path.levels["count"], strict=False):
                    x[members[:count]] = 1
                search.offer(x)
        return False


def _beyond(kinds: list[Kind], last: int) -> np.ndarray:
    """S for these items."""
    beyond: np.ndarray = np.zeros(last + 1)
    for steps, probabilities, _ in kinds:
        chances = np.bincount(steps, probabilities)
        beyond = np.convolve(np.append(np.ones(len(chances) - 1), beyond), chances, "valid")
    return beyond


def _side_tables(core: Core, first: np.ndarray, copies: np.ndarray) -> list[np.ndarray]:
    """The last three fields of `Tables`."""
    position, amounts = np.full(len(core.fixed), -1), np.zeros((len(core.rows), len(first)))
    position[first] = np.arange(len(first))
    fill_dense(core.sides.matrix, core.rows, position, amounts)
    least, most = (side(amounts * copies, 0).T for side in (np.minimum, np.maximum))
    later = [np.cumsum(np.pad(a[:0:-1], ((1, 0), (0, 0))), axis=0)[::-1] for a in (most, least)]
    rounding = 4e-16 * (most - least).sum(axis=0)
    tables = (
        amounts.T,
        core.limits.lower - later[0] - rounding,
        core.limits.upper - later[1] + rounding,
    )
    return [np.ascontiguousarray(table) for table in tables]
