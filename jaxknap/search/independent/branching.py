"""Branch-and-bound for independent normal weights, where the variance is linear in a selection.

A node goes through these steps, and stops at the first that prunes or splits it:

1. Narrow its interval of the variance until the secant is nearly exact.
2. Run a short dynamic programme on the core: the items whose reduced cost is below the gap.
3. Fix the items outside the core, and branch on the number of items.
4. Run full programmes that aim ever further below the bound.
5. Branch on one item.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..compiled import compiled
from ..linear.side_constraints import FREE, TAKEN
from ..normal.items import NormalItems
from ..normal.lagrangian import REDUCED_COST, Lagrangian, lagrangian_bound
from ..normal.objective import (
    COUNTED,
    DEVIATION,
    MEAN,
    PROFIT,
    VARIANCE,
    Objective,
    Totals,
    prices_at,
    value_at,
)
from ..normal.region import Region, Secant
from ..tree import Search
from .dominance import Dominance, dominance_for
from .dynamic_programming import Programme
from .flip_order import alternating, fill_ties, sample_of
from .states import FLIP, Centre, Pruning

_VARIANCE_ROUNDING = 1 + 1e-12
"""Sums of variances are widened by this, so that rounding leaves no selection in no region."""
_FLIP_ROUNDING = 2e-15

# Tuning: any values keep the search right.
_QUICK, _SAMPLED = 20_000, 100_000
"""The states that a first attempt may visit, and one on a sample of the flips."""
_SPLIT_ABOVE, _SPLIT_TO = 0.25, 0.1
"""An interval is split while the secant's error costs this share of the gap, aiming at that."""
_SAMPLE_ATTEMPTS, _SAMPLE_FROM = 6, 60
"""How many samples of the flips seek an incumbent in a core of more items than this."""
_LARGE_SHARES = (0.0, 0.3, 0.6)
"""Branching on a count tries the items of at least these shares of the critical item's size."""


@compiled
def _greedy(
    objective: Objective, table: np.ndarray, base: Totals, order: np.ndarray, x: np.ndarray
) -> None:
    """Take each item in turn if that pays."""
    profit, mean, variance, _ = base
    value = value_at(objective, profit, mean, math.sqrt(variance))
    for i in order:
        deviation = math.sqrt(variance + table[VARIANCE, i])
        trial = value_at(objective, profit + table[PROFIT, i], mean + table[MEAN, i], deviation)
        if trial > value:
            profit += table[PROFIT, i]
            mean += table[MEAN, i]
            variance += table[VARIANCE, i]
            value, x[i] = trial, 1.0


def root_of(items: NormalItems, search: Search, fixed: Any = FREE) -> "Subproblem":
    """Offer a greedy selection, and return the root of those that agree with the `fixed` states.

    An independent item adds to both the mean and the deviation. So one that earns nothing, or does
    not fit alone, is never needed, and one that earns and weighs nothing always is.
    """
    objective = items.objective
    table = np.array([items.profit, items.mean, items.variance, np.ones(len(items.mean))])
    reserve = objective.safety_factor if objective.is_chance else 0.5
    need = items.mean + reserve * np.sqrt(items.variance)
    wanted = np.where(fixed == FREE, items.may_fit() & (items.profit > 0), fixed == TAKEN)
    is_free = wanted & (need > 0) & (fixed == FREE)
    free, taken = np.flatnonzero(is_free), np.flatnonzero(wanted & ~is_free)
    base = Totals(*table[:, taken].sum(axis=1).tolist())._replace(count=0.0)
    x = (wanted & ~is_free).astype(float)
    _greedy(objective, table, base, free[np.argsort(need[free] / items.profit[free])], x)
    search.offer(x)
    high = items.fitting_variance(float(items.variance[wanted].sum()) * _VARIANCE_ROUNDING)
    bound = float(items.profit[wanted].sum())
    region = Region(0.0, high, 0, len(free))
    return Subproblem(bound, objective, table, free, (taken,), base, region, items.first_level())


class _Relaxation(NamedTuple):
    """The Lagrangian bound of a subproblem under a secant, and what comes with it."""

    bound: float
    level: float
    count_price: float
    variance: float
    """That of the fractional optimum."""
    count: float  # type: ignore[assignment]
    secant: Secant
    reduced_cost: np.ndarray


class _FreeItems:
    """The table of a subproblem's free items, and what every region asks of it."""

    def __init__(self, table: np.ndarray, free: np.ndarray) -> None:
        self.source, self.free, self.table = table, free, table.take(free, axis=1)
        self.largest_variance = float(self.table[VARIANCE].max(initial=0))
        _, _, self.variance, self.count = self.table.sum(axis=1).tolist()
        self._linear = self.table.copy()

    def under(self, secant: Secant) -> np.ndarray:
        """The table with deviations that are linear in x. Any node's next call overwrites it."""
        np.multiply(self.table[VARIANCE], secant.slope, self._linear[DEVIATION])
        return self._linear


@dataclass(slots=True)
class Subproblem:
    """The selections in `region` that hold the `taken` items, any `free` ones, and no others."""

    bound: float
    objective: Objective
    table: np.ndarray
    """The item table of all items. The region counts only those that are free."""
    free: np.ndarray
    taken: tuple[np.ndarray, ...]
    base: Totals
    """The totals of the taken items, with a count of 0."""
    region: Region
    level: float
    aspiration: float = 0.0
    """How far below the bound the next full programme looks; 0 before the quick one."""
    last: list[_FreeItems] = field(default_factory=list)
    """Shared by a whole tree: the latest of these, which the next node often needs too."""

    @property
    def nbytes(self) -> int:
        return 1000 + self.free.nbytes

    def expand(self, search: Search) -> list["Subproblem"]:
        if not self._tighten():
            return []
        relaxed = self._relax(self.region, search)
        self.bound, self.level = min(self.bound, relaxed.bound), relaxed.level
        if search.prunes(self.bound):
            return []
        gap, (_, price, _) = relaxed.bound - search.value, prices_at(self.objective, self.level)
        if price * self.region.secant_error() > _SPLIT_ABOVE * gap:
            pieces = self.region.around(relaxed.variance, _SPLIT_TO * gap / price)
            if len(pieces) > 1:
                return [self._within(piece) for piece in pieces]
        return self._settle(search, relaxed, self._items().table)

    def _within(self, region: Region) -> "Subproblem":
        """A copy for a part of the region, which starts with a quick programme again."""
        items = (self.table, self.free, self.taken, self.base)
        return Subproblem(self.bound, self.objective, *items, region, self.level, 0.0, self.last)

    def _items(self) -> _FreeItems:
        last = self.last
        if not (last and last[0].source is self.table and last[0].free is self.free):
            last[:] = [_FreeItems(self.table, self.free)]
        return last[0]

    def _relax(self, region: Region, search: Search) -> _Relaxation:
        secant, out = region.secant(), np.empty((2, len(self.free)))
        linear = self._items().under(secant)
        deviation = secant.intercept + secant.slope * self.base.variance
        base = Totals(self.base.profit, self.base.mean, deviation, 0.0)
        found = Lagrangian(
            *lagrangian_bound(self.objective, linear, base, region.counts, self.level, out)
        )
        search.bounds += 1
        variance = (found.deviation - secant.intercept) / secant.slope if secant.slope else 0.0
        multipliers = (found.level, found.count_price)
        return _Relaxation(
            found.bound, *multipliers, variance, found.count, secant, out[REDUCED_COST]
        )

    def _tighten(self) -> bool:
        """Fit the region and the free items to each other. False if no selection is left.

        Variances only add, so an item with more than the interval has left cannot be taken.
        """
        (low, high, fewest, most), items = self.region, self._items()
        room = high * _VARIANCE_ROUNDING - self.base.variance
        if room < 0:
            return False
        if items.largest_variance > room:
            self.free = self.free[items.table[VARIANCE] <= room]
            items = self._items()
        attainable = (self.base.variance + items.variance) * _VARIANCE_ROUNDING
        fewest, most = max(fewest, 0), min(most, int(items.count))
        if attainable < low or fewest > most:
            return False
        high = min(high, attainable)
        self.region = Region(min(max(low, self.base.variance), high), high, fewest, most)
        return True

    def _fix(self, inside: np.ndarray, rest: np.ndarray) -> "Subproblem":
        """A copy with the free items at `inside` taken, and only those at `rest` left free."""
        taken, base = self.free[inside], self.base
        more = Totals(*self.table.take(taken, axis=1).sum(axis=1).tolist())
        low, high, fewest, most = self.region
        totals = (base.profit + more.profit, base.mean + more.mean, base.variance + more.variance)
        return replace(
            self,
            free=self.free[rest],
            taken=(*self.taken, taken),
            base=Totals(*totals, 0.0),
            region=Region(low, high, fewest - int(more.count), most - int(more.count)),
        )

    def _settle(
        self, search: Search, relaxed: _Relaxation, table: np.ndarray
    ) -> list["Subproblem"]:
        """Close the subproblem by dynamic programming, or say how to go on."""
        aspiring = 0 < self.aspiration < 0.8 * (relaxed.bound - search.cutoff)
        aim = relaxed.bound - self.aspiration if aspiring else search.cutoff
        programme = self._run(search, relaxed, table, aim)
        if search.prunes(self.bound):
            return []

        cost = np.abs(relaxed.reduced_cost)
        in_core = ~search.fixes(relaxed.bound, relaxed.reduced_cost)
        core = self._fix((relaxed.reduced_cost > 0) & ~in_core, in_core)
        if programme and aspiring and programme.secant_value <= aim:
            return [replace(core, aspiration=2 * self.aspiration)]
        # The secant flattered the best selection. At a cut, it is exact.
        if programme and len(regions := core.region.cut_at(programme.secant_variance)) > 1:
            return [replace(core, region=region) for region in regions]
        if programme or self.aspiration:
            return core._by_item(cost[in_core], search)
        children = core._by_count(search, int(self.free[np.argmin(cost)]))
        if children:
            return children
        for attempt in range(_SAMPLE_ATTEMPTS):
            if relaxed.bound > search.cutoff and np.count_nonzero(in_core) > _SAMPLE_FROM:
                self._run(search, relaxed, table, search.cutoff, attempt)
        return [replace(core, aspiration=max(relaxed.bound - search.cutoff, 0) / 8)]

    def _run(
        self,
        search: Search,
        relaxed: _Relaxation,
        table: np.ndarray,
        aim: float,
        sample: int | None = None,
    ) -> Programme | None:
        """Seek selections above `aim`. Returns the programme if it ran to its end.

        With a number in `sample`, it tries only some of the flips, and proves nothing.
        """
        inside, cost = relaxed.reduced_cost > 0, np.abs(relaxed.reduced_cost)
        in_core = cost < relaxed.bound - aim
        (core,) = in_core.nonzero()
        core = core[cost[core].argsort()]
        ties = core[: cost[core].searchsorted(1e-10 * table[PROFIT].max(initial=0))]
        if len(ties) > 4:
            self._balance(relaxed, table, inside, ties)
            ties[:], cost[ties] = alternating(ties, inside), 0
        if sample is not None:
            core = sample_of(core, sample)
        flips = np.empty((len(core), len(table) + 1))
        np.multiply(table.take(core, axis=1), np.where(inside[core], -1.0, 1.0), flips.T[:-1])
        flips[:, -1] = cost[core]
        floor = aim if aim > search.cutoff else search.value
        least_deviation = math.sqrt(self.region.low)
        dominance = Dominance(
            *dominance_for(self.objective, relaxed.level, relaxed.bound - floor, least_deviation)
        )
        objective, start = self._lenient(
            relaxed.secant, Totals(*(table @ (1.0 * inside) + self.base).tolist())
        )
        programme = Programme(
            Pruning(objective, relaxed.secant, search.rule, dominance),
            flips.view(FLIP)[:, 0],
            start,
            self.region.counts if self._counting() else None,
            Centre(relaxed.level, relaxed.count_price, relaxed.bound - aim),
        )
        try:
            budget = _SAMPLED if sample is not None else math.inf if self.aspiration else _QUICK
            finished = programme.run(search, aim, budget)
        finally:
            if programme.value > search.value:
                x = self._selection(self.free[inside])
                flipped = self.free[core[programme.best_flips()]]
                x[flipped] = 1 - x[flipped]
                search.offer(x)
        if finished and sample is None:
            # A selection that flips an item outside the core loses at least that item's cost.
            outside = min(relaxed.bound - float(cost.min(initial=math.inf, where=~in_core)), aim)
            self.bound = min(self.bound, max(programme.bound, programme.value, floor, outside))
        return programme if finished else None

    def _lenient(self, secant: Secant, start: Totals) -> tuple[Objective, Totals]:
        """The objective and the start for a programme, moved so that its rounding only flatters.

        A flip that takes an item out leaves a residue, which is a share of the start's totals.
        """
        _, capacity, safety_factor, _ = self.objective
        deviation = max(safety_factor, 1.0) * secant.slope * start.variance
        residue = _FLIP_ROUNDING * (start.mean + deviation + capacity * self.objective.is_chance)
        start = start._replace(profit=start.profit + _FLIP_ROUNDING * abs(start.profit))
        return self.objective._replace(capacity=float(capacity + residue)), start

    def _balance(
        self, relaxed: _Relaxation, table: np.ndarray, inside: np.ndarray, ties: np.ndarray
    ) -> None:
        """Change `inside` on items with no reduced cost, so that it nearly meets the capacity."""
        (_, _, slope), secant = prices_at(self.objective, relaxed.level), relaxed.secant
        loads, count = table[MEAN] + slope * secant.slope * table[VARIANCE], None
        if relaxed.count_price:
            ties = ties[table[COUNTED, ties] > 0]
        inside[ties] = False
        if relaxed.count_price and len(ties):
            count = round(relaxed.count - table[COUNTED] @ inside)
        reserve = slope * (secant.intercept + secant.slope * self.base.variance)
        room = self.objective.capacity - self.base.mean - reserve - loads @ inside
        inside[ties] = fill_ties(loads[ties], room, count)

    def _selection(self, more: np.ndarray) -> np.ndarray:
        x = np.zeros(self.table.shape[1])
        x[np.concatenate([*self.taken, more])] = 1
        return x

    def _counting(self) -> bool:
        return self.region.fewest > 0 or self.region.most < self._items().count

    def _by_count(self, search: Search, critical: int) -> list["Subproblem"]:
        """Branch on the number of items, or of large ones, whichever lowers the bound most.

        Small items can meet a limit on all items at almost no cost, which makes that limit idle.
        """
        if not self._tighten() or not len(self.free):
            return []
        options = [self]
        if not self._counting():
            size = self.table[MEAN] + np.sqrt(self.table[VARIANCE])
            options = [self._counted(size >= share * size[critical]) for share in _LARGE_SHARES]
        best: list[Subproblem] = []
        for option in options:
            children = []
            for region in option.region.by_count(option._relax(option.region, search).count):
                bound = min(option.bound, option._relax(region, search).bound)
                children.append(replace(option, region=region, bound=bound))
            if children and (not best or _largest_bound(children) < _largest_bound(best)):
                best = children
        return best

    def _counted(self, mask: np.ndarray) -> "Subproblem":
        region = self.region._replace(fewest=0, most=int(np.count_nonzero(mask[self.free])))
        return replace(self, table=np.vstack([self.table[:COUNTED], mask]), region=region)

    def _by_item(self, cost: np.ndarray, search: Search) -> list["Subproblem"]:
        if len(cost) == 0:
            search.offer(self._selection(self.free))
            return []
        chosen = np.arange(len(cost)) == np.argmin(cost)
        return [self._fix(np.zeros_like(chosen), ~chosen), self._fix(chosen, ~chosen)]


def _largest_bound(nodes: list[Subproblem]) -> float:
    return max(node.bound for node in nodes)
