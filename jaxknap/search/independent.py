"""The search for independent normal weights, where the variance is linear in a 0/1 selection.

A node narrows its interval of the variance until the secant is nearly exact, fixes items by their
margins, and hands the rest to dynamic programming. If that grows, it branches on the number of
items, and as a last resort on one item.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .items import NormalItems
from .kernels.linear import greedy, linear_bound
from .kernels.terms import Terms, prices
from .programme import Programme
from .region import Region
from .tree import Search

_QUICK = 20_000
"""The states that a first attempt may visit."""


def start_independent(items: NormalItems, search: Search) -> "Part":
    """Offer a greedy selection, and return the root."""
    capacity, delta, _ = items.terms
    table = np.stack([items.profit, items.mean, items.variance])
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


@dataclass(slots=True)
class Part:
    """The selections in `region` that hold the `taken` items, any `free` ones, and no others."""

    bound: float
    terms: Terms
    table: np.ndarray
    """Profit, mean and variance of all items, shared by all parts."""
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
        region, (alpha, beta) = self.region, self.region.secant()
        scaled, out = table * [[1.0], [1.0], [beta]], np.empty((2, len(self.free)))
        base = (*self.base[:2], alpha + beta * self.base[2])
        bound, self.level, toll, deviation, size = linear_bound(
            self.terms, scaled, base, region[2:], self.level, out
        )
        search.bounds += 1
        self.bound = min(self.bound, bound)
        if search.drops(self.bound):
            return []
        variance = (deviation - alpha) / beta if beta else 0.0
        dual = _Dual(bound, self.level, toll, variance, size, (alpha, beta))

        gap, price = self.bound - search.value, prices(self.terms, self.level)[1]
        if price * region.sag() > 0.25 * gap:
            pieces = region.around(variance, 0.1 * gap / price)
            if len(pieces) > 1:
                return [replace(self, region=piece, depth=0.0) for piece in pieces]
        return self._settle(search, dual, table, out[0])

    def _tighten(self) -> np.ndarray | None:
        """Fit the region and the free items to each other. Returns their table, or None if empty."""
        low, high, fewest, most = self.region
        table = self.table.take(self.free, axis=1)
        room = high * (1 + 1e-12) - self.base[2]
        if room < 0:
            return None
        if table[2].max(initial=0) > room:
            self.free = self.free[table[2] <= room]
            table = self.table.take(self.free, axis=1)
        reach = (self.base[2] + float(table[2].sum())) * (1 + 1e-12)
        fewest, most = max(fewest, 0), min(most, len(self.free))
        if reach < low or fewest > most:
            return None
        high = min(high, reach)
        self.region = Region(min(max(low, self.base[2]), high), high, fewest, most)
        return table

    def _fix(self, inside: np.ndarray, rest: np.ndarray) -> "Part":
        """This part with the free items at `inside` taken, and only those at `rest` left free."""
        taken = self.free[inside]
        profit, mean, variance = self.table.take(taken, axis=1).sum(axis=1).tolist()
        low, high, fewest, most = self.region
        return replace(
            self,
            free=self.free[rest],
            taken=(*self.taken, taken),
            base=(self.base[0] + profit, self.base[1] + mean, self.base[2] + variance),
            region=Region(low, high, fewest - len(taken), most - len(taken)),
        )

    def _settle(self, search: Search, dual: _Dual, table: np.ndarray, margin: np.ndarray) -> list["Part"]:
        """Close the part by dynamic programming, or say how to go on."""
        inside, cost = margin > 0, np.abs(margin)
        aim = max(search.cutoff, dual.bound - self.depth) if self.depth else search.cutoff
        core = np.flatnonzero(cost < dual.bound - aim)
        core = core[np.argsort(cost[core])]
        flips = np.empty((len(core), 5))
        flips[:, 3], flips[:, 4] = 1 - 2.0 * inside[core], cost[core]
        flips[:, :3] = table.take(core, axis=1).T * flips[:, 3:4]
        profit, mean, variance = (table @ inside + self.base).tolist()
        counts = self.region[2:] if self.region[2:] != (0, len(self.free)) else None
        start = (profit, mean, variance, float(np.count_nonzero(inside)))
        centre = (dual.level, dual.toll, dual.bound - aim)
        programme = Programme(self.terms, dual.line, flips, start, counts, centre)
        try:
            budget = math.inf if self.depth else _QUICK
            finished = programme.run(search.rule, search.value, aim, budget, search.tick)
        finally:
            if programme.value > search.value:
                x = np.zeros(self.table.shape[1])
                x[np.concatenate(self.taken)], x[self.free] = 1, inside
                flipped = self.free[core[programme.best_flips()]]
                x[flipped] = 1 - x[flipped]
                search.offer(x)

        if finished:
            beyond = dual.bound - float(cost.min(initial=math.inf, where=cost >= dual.bound - aim))
            self.bound = min(self.bound, max(programme.bound, programme.value, min(beyond, aim)))
        if search.drops(self.bound):
            return []
        loose = cost < dual.bound - search.cutoff
        search.drops(min(dual.bound - float(cost.min(initial=math.inf, where=~loose)), search.cutoff))
        part = self._fix(inside & ~loose, loose)
        model, variance = programme.model_best
        if finished and model <= aim and aim > search.cutoff:
            return [replace(part, depth=2 * self.depth)]
        if finished:
            regions = part.region.cut_at(variance)
        elif self.depth:
            regions = []
        else:
            regions = part.region.by_count(dual.size - np.count_nonzero(inside & ~loose))
            if not regions:
                return [replace(part, depth=(dual.bound - search.cutoff) / 8)]
        if len(regions) > 1:
            return [replace(part, region=region) for region in regions]
        return part._by_item(cost[loose], search)

    def _by_item(self, cost: np.ndarray, search: Search) -> list["Part"]:
        if len(cost) == 0:
            x = np.zeros(self.table.shape[1])
            x[np.concatenate(self.taken)] = 1
            search.offer(x)
            return []
        chosen = np.arange(len(cost)) == np.argmin(cost)
        return [self._fix(np.zeros_like(chosen), ~chosen), self._fix(chosen, ~chosen)]
