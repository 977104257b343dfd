"""The chance constraint on observations: sets up the search of `lost_rows.py`, and drives it.

That search proves best when it decides the large and the volatile items first, but then it finds
good selections late. So between its slices, short searches look around the incumbent, with all but
a few doubtful items fixed. Its bound says nothing until it ends, so `mean_load.py` takes turns too.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...core import fit
from ...core.backend import in_numpy
from ...relaxation.fractional_knapsack import bound_on_rows
from ..linear.core_program import Core, CoreProgram, Cut
from ..linear.feasibility import offer_any_selection
from ..linear.highs import SparseProgram
from ..linear.side_constraints import FREE, LEFT, TAKEN, SideConstraints
from ..tree import Search
from . import lost_rows, mean_load
from .items import ScenarioItems

# Tuning: any values keep the search right.
_SLICE = 60_000_000
"""How many rows, summed over nodes, are visited between two looks at the clock."""
_BLOCK = 1_000_000
"""And how many entries of a table are filled."""
_NEIGHBOURS, _NEIGHBOUR_NODES = 28, 20_000
"""The free items of a search around the incumbent, and its nodes."""
_BOUND_FROM, _BOUND_ENTRIES = 4, 500_000
"""The turn of the first round of `mean_load.py`; and the rows times items that one turn allows."""
_VOLATILITY = 3.0
"""How much an item's deviation counts in the order of branching, beside its reduced cost."""


class _Guide(NamedTuple):
    """Prices from a knapsack on one typical heavy row. Only speed depends on their values."""

    price: float
    net_profit: np.ndarray
    income: float
    """The side constraints' prices times their limits."""
    reduced_cost: np.ndarray
    volatility: np.ndarray
    """What a deviation of each item's weight costs."""


def search_chance(items: ScenarioItems, search: Search) -> None:
    """Without side constraints, an item that earns nothing and lightens no row is never needed."""
    sides = items.instance.sides
    useless = (items.profit <= 0) & (items.rows >= 0).all(axis=0) & (sides is None)
    if sides is not None and search.value == -math.inf and not offer_any_selection(sides, search):
        return
    sides = sides or SideConstraints.none()
    # An item that overloads too many rows, even beside all negative weights, never fits.
    lightest = np.maximum(items.rows, 0) + np.minimum(items.rows, 0).sum(axis=1, keepdims=True)
    too_heavy = np.count_nonzero(lightest > items.capacity, axis=0) > items.overloads
    core = Core.of(sides, np.where(useless | too_heavy, LEFT, FREE).astype(np.int8), sides.limits)
    if core is not None:
        _search_core(items, core, search)
    search.known_bound = min(search.known_bound, search.cutoff)


def _search_core(items: ScenarioItems, core: Core, search: Search) -> None:
    guide = _guide(items, core, search)
    _offer_greedy(items, core, guide, search)
    tree, nodes = _Tree(items, core, guide, search.tick), 1 + _SLICE // len(items.rows)
    bounds = _mean_load_bounds(items, core, guide, search)
    for turn in itertools.count():
        search.known_bound = min(search.known_bound, next(bounds, math.inf))
        # Early on, most of the time goes to the incumbent; later, little.
        for attempt in range(4 if turn < 12 else turn % 4 == 0) if turn else ():
            _look_around(items, core, guide, search, seed=4 * turn + attempt)
        if tree.advance(search, nodes) or search.known_bound <= search.cutoff:
            return
        if turn in (0, 12):
            with in_numpy():
                numbers = (items.profit, items.rows, items.capacity, items.overloads, search.x)
                search.known_bound = min(search.known_bound, float(bound_on_rows(*numbers)))


def _mean_load_bounds(
    items: ScenarioItems, core: Core, guide: _Guide, search: Search
) -> Iterator[float]:
    """A bound for each turn, for as long as they improve. Most small searches end before."""
    yield from [math.inf] * _BOUND_FROM
    if 0 < len(core.free) <= mean_load.MOST_ITEMS:
        numbers = (guide.net_profit, guide.income, guide.price, search.x)
        rounds, worthwhile = mean_load.MeanLoadBound(items, core, *numbers), True
        while worthwhile:
            worthwhile = rounds.tighten(search)
            yield from [rounds.bound] * (1 + len(items.rows) * len(core.free) // _BOUND_ENTRIES)


def _guide(items: ScenarioItems, core: Core, search: Search) -> _Guide:
    """The typical row is the mean of those near the quantile, for the selection it leads to."""
    rows, k, profit = np.minimum(items.rows, 2 * items.capacity), items.overloads, items.profit
    x, typical, net, income = np.ones(len(profit)), 0.0, profit, 0.0
    for turn in range(5):
        heavy = np.argsort(-(rows @ x))[: 4 * k + 8]
        typical += (rows[heavy[k // 2 : 2 * k + 4]].mean(axis=0) - typical) / min(turn + 1, 2.5)
        if len(core.rows) and turn in (0, 4):
            net, income = _net_of_sides(items, core, np.asarray(typical), search)
        weight = np.maximum(typical, 1e-12 * items.capacity + 1e-300)
        rate = np.where(core.fixed == FREE, net / weight, 0)
        order, room = np.argsort(-rate), items.capacity - weight @ (core.fixed == TAKEN)
        critical = np.searchsorted(np.cumsum(weight[order]), room)
        price = max(float(rate[order[min(critical, len(order) - 1)]]), 0.0)
        x = np.where(core.fixed == FREE, rate > price, core.fixed == TAKEN).astype(float)
    return _Guide(price, net, income, net - price * typical, price * rows[heavy].std(axis=0))


def _net_of_sides(
    items: ScenarioItems, core: Core, typical: np.ndarray, search: Search
) -> tuple[np.ndarray, float]:
    """Profits less the rows' charges, and the rows' income, at a linear program's prices."""
    profit, sides = items.profit, core.sides
    program = (
        SparseProgram(core, profit, 0.0, search.tick)
        if core.is_large
        else CoreProgram(core, profit, 0.0, 1)
    )
    program.add(Cut(typical, items.capacity, False))
    relaxed, prices = program.relax(), np.zeros(len(sides.whole))
    prices[core.rows] = relaxed.row_prices if math.isfinite(relaxed.bound) else 0
    limits = np.where(prices > 0, sides.limits.upper, sides.limits.lower)
    prices, limits = (np.where(np.isfinite(limits), a, 0) for a in (prices, limits))
    charges = np.repeat(prices, np.diff(sides.matrix.starts)) * sides.matrix.values
    rounding = 4e-15 * (np.abs(charges).sum() + np.abs(prices) @ np.abs(limits))
    income = float(prices @ limits + rounding)
    return profit - np.bincount(sides.matrix.columns, charges, len(profit)), income


def _offer_greedy(items: ScenarioItems, core: Core, guide: _Guide, search: Search) -> None:
    """Add each profitable item that still fits, by falling profit for each unit of weight."""
    x = core.selection(np.zeros(len(core.free)))
    loads, cost = items.rows @ x, np.maximum(guide.net_profit - guide.reduced_cost, 1e-300)
    for item in core.free[np.argsort(-(guide.net_profit / cost)[core.free])]:
        if search.value > 0 and search.is_overdue():
            break
        trial = loads + items.rows[:, item]
        if (
            guide.net_profit[item] > 0
            and np.count_nonzero(trial > items.capacity) <= items.overloads
        ):
            x[item], loads = 1, trial
    search.offer(x)


def _look_around(
    items: ScenarioItems, core: Core, guide: _Guide, search: Search, seed: int
) -> None:
    """Search the selections that differ from the incumbent in a few, partly random, items."""
    if len(core.free) > _NEIGHBOURS and search.value > -math.inf:
        sureness = (2 * search.x - 1) * guide.reduced_cost / (np.abs(guide.net_profit) + 1e-300)
        noise = np.random.default_rng(seed).random(len(core.free))
        rank = np.argsort(np.argsort(sureness[core.free]))
        fixed = np.where(search.x > 0, TAKEN, LEFT).astype(np.int8)
        fixed[core.free[np.argsort((rank + 10) * noise)[:_NEIGHBOURS]]] = FREE
        if (near := Core.of(core.sides, fixed, core.sides.limits)) is not None:
            _Tree(items, near, guide, search.tick).advance(search, _NEIGHBOUR_NODES)


def _later_sums(values: np.ndarray) -> np.ndarray:
    """Along the first axis, the sums from each position on, and a last 0."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1])
    return sums


def _later_gains(
    profit: np.ndarray, prices: np.ndarray, weights: np.ndarray, tick: Callable[[], None]
) -> np.ndarray:
    """`_later_sums` of each item's positive reduced cost, for each price and observation."""
    sums = np.zeros((len(profit) + 1, len(prices), weights.shape[1]))
    step = 1 + _BLOCK // sums[0].size
    for end in range(len(profit), 0, -step):
        tick()
        own = slice(max(end - step, 0), end)
        sums[own] = np.maximum(profit[own, None, None] - prices[:, None] * weights[own, None], 0)
        backwards = sums[own.start : end + 1][::-1]
        np.cumsum(backwards, axis=0, out=backwards)
    return sums


class _Tree:
    """The depth-first search of one core, which can be paused."""

    def __init__(
        self, items: ScenarioItems, core: Core, guide: _Guide, tick: Callable[[], None]
    ) -> None:
        stake = np.abs(guide.reduced_cost) + _VOLATILITY * guide.volatility
        self._order = order = core.free[np.argsort(-stake[core.free], kind="stable")]
        self._taken = taken = core.selection(np.zeros(len(order)))
        tick()
        weights, net = np.ascontiguousarray(items.rows.T[order]), guide.net_profit[order]
        prices = guide.price * lost_rows.PRICE_FACTORS
        later_gains = _later_gains(net, prices, weights, tick)
        negative = np.minimum(weights, 0)
        least_room = _later_sums(negative if negative.any() else negative[:0])
        entries, first_entries = _side_entries(core, order)

        records = np.zeros(len(order) + 1, lost_rows.ITEM)
        records["profit"][:-1], records["net_profit"][:-1] = items.profit[order], net
        records["later_profit"] = _later_sums(np.maximum(items.profit[order], 0))
        records["later_net_profit"] = _later_sums(np.maximum(net, 0))
        records["first_choice"][:-1] = guide.reduced_cost[order] > 0
        records["first_entry"] = first_entries
        self._tables = lost_rows.Tables(
            records, weights, prices, later_gains, least_room, entries, items.overloads
        )
        levels = np.zeros(len(order) + 1, lost_rows.LEVEL)
        room = np.empty((len(order) + 1, len(items.rows)))
        levels[0] = (items.profit @ taken, guide.net_profit @ taken + guide.income, 0, 0)
        terms = items.instance.terms
        room[0] = terms.capacity + fit.BOUND_SHARE * terms.allowance - items.rows @ taken
        self._path = lost_rows.Path(
            levels, room, np.zeros(len(entries) + 1), np.zeros(len(order)), np.zeros(1, int)
        )

    def advance(self, search: Search, nodes: int) -> bool:
        """Search this many nodes. True once none is left."""
        if not len(self._order):
            search.offer(self._taken)
            return True
        while nodes > 0:
            event, count = lost_rows.descend(
                self._tables, self._path, search.cutoff, search.nodes_allowed(nodes)
            )
            nodes -= count
            search.nodes, search.bounds = search.nodes + count, search.bounds + count
            search.work += count * self._path.room.shape[1] // 4
            if event == lost_rows.EXHAUSTED:
                return True
            if event == lost_rows.CANDIDATE:
                x = self._taken.copy()
                x[self._order] = self._path.x
                search.offer(x)
        return False


def _side_entries(core: Core, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries of the core's rows, by item in this order; and where each item's begin."""
    matrix, depth_of = core.sides.matrix, np.full(len(core.fixed), -1)
    depth_of[order] = np.arange(len(order))
    found: list[tuple] = []  # the depth, and then the fields of an entry
    for row, lower, upper in zip(core.rows, *core.limits, strict=True):
        span = slice(matrix.starts[row], matrix.starts[row + 1])
        depths, amounts = depth_of[matrix.columns[span]], matrix.values[span]
        ranks = np.argsort(depths)[np.count_nonzero(depths < 0) :]
        least, most = (
            _later_sums(side(amounts[ranks], 0))[1:] for side in (np.minimum, np.maximum)
        )
        before = [-1, *range(len(found), len(found) + len(ranks) - 1)]
        found += zip(
            depths[ranks], amounts[ranks], lower - most, upper - least, before, strict=False
        )
    ranks = np.argsort([entry[0] for entry in found], kind="stable").astype(int)
    entries = np.array([found[rank][1:] for rank in ranks], lost_rows.ENTRY)
    entries["previous"] = np.append(np.argsort(ranks), -1)[entries["previous"]]
    return entries, np.searchsorted([found[rank][0] for rank in ranks], np.arange(len(order) + 1))
