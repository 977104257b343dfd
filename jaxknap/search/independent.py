"""The search for independent normal weights, where the variance is linear in a 0/1 selection.

A node narrows its interval of the variance until the secant is nearly exact, fixes items by their
margins, and hands the rest to dynamic programming. If that grows, it branches on the number of
items, and as a last resort on one item.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .flips import alternating, fill_ties, spread_sample
from .items import NormalItems
from .kernels.dominance import dominance_for
from .kernels.linear import greedy, linear_bound
from .kernels.terms import Terms, prices
from .programme import Programme
from .region import Region
from .tree import Search

_QUICK, _SAMPLED = 20_000, 100_000
"""The states that a first attempt may visit, and one on a sample of the flips."""


def start_independent(items: NormalItems, search: Search) -> "Part":
    """Offer a greedy selection, and return the root."""
    capacity, delta, _ = items.terms
    table = np.stack([items.profit, items.mean, items.variance, np.ones_like(items.mean)])
    need = items.mean + (delta if items.constrained else 0.5) * np.sqrt(items.variance)
    wanted = items.allowed & (items.profit > 0) & ((need <= capacity) | (not items.constrained))
    free = np.flatnonzero(wanted & (need > 0))
    x = (wanted & (need == 0)).astype(float)
    taken = np.flatnonzero(x)
    greedy(items.terms, table, free[np.argsort(need[free] / items.profit[free])], x)
    search.offer(x)
    high = float(items.variance[free].sum()) * (1 + 1e-12)
    if delta * math.sqrt(high) > capacity:
        high = (capacity / delta) ** 2
    base = (float(items.profit[taken].sum()), 0.0, 0.0)
    bound = float(items.profit[wanted].sum())
    region = Region(0.0, high, 0, len(free))
    return Part(bound, items.terms, table, free, (taken,), base, region, items.first_level())


class _Dual(NamedTuple):
    """The linear bound of a part, and what comes with it."""

    bound: float
    level: float
    toll: float
    variance: float
    size: float
    line: tuple[float, float]
    margin: np.ndarray


@dataclass(slots=True)
class Part:
    """The selections in `region` that hold the `taken` items, any `free` ones, and no others."""

    bound: float
    terms: Terms
    table: np.ndarray
    """For all items: profit, mean, variance, and 1 where the region counts them while free."""
    free: np.ndarray
    taken: tuple[np.ndarray, ...]
    base: tuple[float, float, float]
    """The totals of the taken items."""
    region: Region
    level: float
    depth: float = 0.0
    """How far below the linear bound the next full attempt looks; 0 before the quick attempt."""

    @property
    def nbytes(self) -> int:
        return 1000 + self.free.nbytes

    def expand(self, search: Search) -> list["Part"]:
        table = self._tighten()
        if table is None:
            return []
        dual = self._dual(table, self.region, search)
        self.bound, self.level = min(self.bound, dual.bound), dual.level
        if search.drops(self.bound):
            return []
        gap, price = dual.bound - search.value, prices(self.terms, self.level)[1]
        if price * self.region.sag() > 0.25 * gap:
            pieces = self.region.around(dual.variance, 0.1 * gap / price)
            if len(pieces) > 1:
                return [replace(self, region=piece, depth=0.0) for piece in pieces]
        return self._settle(search, dual, table)

    def _dual(self, table: np.ndarray, region: Region, search: Search) -> _Dual:
        alpha, beta = line = region.secant()
        scaled, out = table.copy(), np.empty((2, table.shape[1]))
        scaled[2] *= beta
        base = (*self.base[:2], alpha + beta * self.base[2])
        bound, level, toll, deviation, size = linear_bound(
            self.terms, scaled, base, region[2:], self.level, out
        )
        search.bounds += 1
        variance = (deviation - alpha) / beta if beta else 0.0
        return _Dual(bound, level, toll, variance, size, line, out[0])

    def _tighten(self) -> np.ndarray | None:
        """Fit the region and the free items to each other. Returns their table; None if empty."""
        low, high, fewest, most = self.region
        table = self.table.take(self.free, axis=1)
        room = high * (1 + 1e-12) - self.base[2]
        if room < 0:
            return None
        if table[2].max(initial=0) > room:
            self.free = self.free[table[2] <= room]
            table = self.table.take(self.free, axis=1)
        reach = (self.base[2] + float(table[2].sum())) * (1 + 1e-12)
        fewest, most = max(fewest, 0), min(most, int(table[3].sum()))
        if reach < low or fewest > most:
            return None
        high = min(high, reach)
        self.region = Region(min(max(low, self.base[2]), high), high, fewest, most)
        return table

    def _fix(self, inside: np.ndarray, rest: np.ndarray) -> "Part":
        """This part with the free items at `inside` taken, and only those at `rest` left free."""
        taken = self.free[inside]
        profit, mean, variance, count = self.table.take(taken, axis=1).sum(axis=1).tolist()
        low, high, fewest, most = self.region
        return replace(
            self,
            free=self.free[rest],
            taken=(*self.taken, taken),
            base=(self.base[0] + profit, self.base[1] + mean, self.base[2] + variance),
            region=Region(low, high, fewest - int(count), most - int(count)),
        )

    def _settle(self, search: Search, dual: _Dual, table: np.ndarray) -> list["Part"]:
        """Close the part by dynamic programming, or say how to go on."""
        ambitious = 0 < self.depth < 0.8 * (dual.bound - search.cutoff)
        aim = dual.bound - self.depth if ambitious else search.cutoff
        finished, model, variance = self._run(search, dual, table, aim)
        if search.drops(self.bound):
            return []

        cost, loose = np.abs(dual.margin), ~search.settles(dual.bound, dual.margin)
        part = self._fix((dual.margin > 0) & ~loose, loose)
        if finished and ambitious and model <= aim:
            return [replace(part, depth=2 * self.depth)]
        if finished and len(regions := part.region.cut_at(variance)) > 1:
            return [replace(part, region=region) for region in regions]
        if finished or self.depth:
            return part._by_item(cost[loose], search)
        children = part._by_count(search, int(self.free[np.argmin(cost)]))
        if children:
            return children
        for attempt in range(6):
            if dual.bound > search.cutoff and np.count_nonzero(loose) > 60:
                self._run(search, dual, table, search.cutoff, attempt)
        return [replace(part, depth=max(dual.bound - search.cutoff, 0) / 8)]

    def _run(
        self, search: Search, dual: _Dual, table: np.ndarray, aim: float, sample: int | None = None
    ) -> tuple[bool, float, float]:
        """Seek selections above `aim`. Returns whether that ended, and `Programme.model_best`.

        With a number in `sample`, it tries only some of the flips, and proves nothing.
        """
        inside, cost = dual.margin > 0, np.abs(dual.margin)
        reached = cost < dual.bound - aim
        core = np.flatnonzero(reached)
        core = core[np.argsort(cost[core])]
        ties = core[: np.searchsorted(cost[core], 1e-10 * table[0].max(initial=0))]
        if len(ties) > 4:
            self._balance(dual, table, inside, ties)
            ties[:], cost[ties] = alternating(ties, inside), 0
        if sample is not None:
            core = spread_sample(core, sample)
        flips = np.empty((len(core), 5))
        flips[:, :4] = table.take(core, axis=1).T * (1 - 2.0 * inside[core, None])
        flips[:, 4] = cost[core]
        profit, mean, variance, count = (table @ inside + (*self.base, 0)).tolist()
        counts = self.region[2:] if self._counting(table) else None
        floor = aim if aim > search.cutoff else search.value
        dominance = dominance_for(
            self.terms, dual.level, dual.bound - floor, math.sqrt(self.region.low)
        )
        centre = (dual.level, dual.toll, dual.bound - aim)
        start = (profit, mean, variance, count)
        programme = Programme(self.terms, dual.line, flips, start, counts, centre, dominance)
        try:
            budget = _SAMPLED if sample is not None else math.inf if self.depth else _QUICK
            finished = programme.run(search.rule, search.value, aim, budget, search.tick)
        finally:
            if programme.value > search.value:
                x = self._selection(self.free[inside])
                flipped = self.free[core[programme.best_flips()]]
                x[flipped] = 1 - x[flipped]
                search.offer(x)
        if finished and sample is None:
            beyond = min(dual.bound - float(cost.min(initial=math.inf, where=~reached)), aim)
            self.bound = min(self.bound, max(programme.bound, programme.value, floor, beyond))
        return finished, *programme.model_best

    def _balance(
        self, dual: _Dual, table: np.ndarray, inside: np.ndarray, ties: np.ndarray
    ) -> None:
        """Change `inside` on items with no margin, so that it nearly meets the capacity."""
        slope, (alpha, beta) = prices(self.terms, dual.level)[2], dual.line
        loads, count = table[1] + slope * beta * table[2], None
        if dual.toll:
            ties = ties[table[3, ties] > 0]
        inside[ties] = False
        if dual.toll and len(ties):
            count = round(dual.size - table[3] @ inside)
        room = self.terms[0] - self.base[1] - slope * (alpha + beta * self.base[2]) - loads @ inside
        inside[ties] = fill_ties(loads[ties], room, count)

    def _selection(self, more: np.ndarray) -> np.ndarray:
        x = np.zeros(self.table.shape[1])
        x[np.concatenate([*self.taken, more])] = 1
        return x

    def _counting(self, table: np.ndarray) -> bool:
        return self.region.fewest > 0 or self.region.most < table[3].sum()

    def _by_count(self, search: Search, marginal: int) -> list["Part"]:
        """Branch on the number of items, or of large ones, whichever lowers the bound most.

        Small items can meet a limit on all items at almost no cost, which makes that limit idle.
        """
        table = self._tighten()
        if table is None or not len(self.free):
            return []
        options = [self]
        if not self._counting(table):
            size = self.table[1] + np.sqrt(self.table[2])
            options = [self._counted(size >= share * size[marginal]) for share in (0.0, 0.3, 0.6)]
        best: list[Part] = []
        for part in options:
            table = part.table.take(part.free, axis=1)
            children = [
                replace(
                    part,
                    region=region,
                    bound=min(part.bound, part._dual(table, region, search).bound),
                )
                for region in part.region.by_count(part._dual(table, part.region, search).size)
            ]
            if children and (not best or _worst(children) < _worst(best)):
                best = children
        return best

    def _counted(self, mask: np.ndarray) -> "Part":
        region = self.region._replace(fewest=0, most=int(np.count_nonzero(mask[self.free])))
        return replace(self, table=np.vstack([self.table[:3], mask]), region=region)

    def _by_item(self, cost: np.ndarray, search: Search) -> list["Part"]:
        if len(cost) == 0:
            search.offer(self._selection(self.free))
            return []
        chosen = np.arange(len(cost)) == np.argmin(cost)
        return [self._fix(np.zeros_like(chosen), ~chosen), self._fix(chosen, ~chosen)]


def _worst(parts: list[Part]) -> float:
    return max(part.bound for part in parts)
