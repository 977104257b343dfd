"""Runs the kernels on whole packings, and offers what they find. Its constants are all tuning."""

import math
from collections.abc import Iterator

import numpy as np

from ...core import interrupts
from ..knapsack import Members
from ..task import PackingSearch, Task, bins_of, places_of
from .annealing import Energy, State, anneal
from .bundles import Bundles, needing_each_other
from .first_fit import best_fit, first_fit
from .guide import guide_for

_MOST_SUMS = 20_000_000
"""Bins times their sums and rows, beyond which only first fit is tried."""
_GRACE_SECONDS = 0.5
_STAGES, _COOLING = 40, 0.01
_STAGE_WORK = 400_000
"""The moves between two looks at the clock, where a bin has few sums."""


class Packer:
    def __init__(self, search: PackingSearch) -> None:
        self.search, self.task, self.knapsack = search, search.task, search.task.knapsack
        self.guide, self.rng = guide_for(self.knapsack), np.random.default_rng(0)
        order = self.knapsack.by_dispersion
        self._order = order[self.task.may[order]]
        self._sets = needing_each_other(self.knapsack)
        self.sketch: list[Members] = []
        """Bins to start from while no packing is known."""
        self._margin = 0.0
        """The share of the capacity that is kept free, where the guide has proved too bold."""

    def _tick(self) -> bool:
        """No limit keeps a call from its first packing. Returns whether that is late."""
        if self.sketch:
            self.search.tick()
        interrupts.heed()
        self.search.show_progress()
        return self.search.is_overdue(_GRACE_SECONDS)

    def first_packings(self) -> Iterator[None]:
        """Offers one at each step.

        Like items go together first, which pools the most variance. Then the same with each bin
        filled to the brim, and then the largest items first.
        """
        size = np.maximum(self.knapsack.size, self.knapsack.row_shares)
        largest_first = self._order[np.argsort(-size[self._order], kind="stable")]
        for order, brim in ((self._order, False), (self._order, True), (largest_first, False)):
            if self.guide.is_chance or not brim:
                self.sketch = self.completed(self.task, order, brim)
                self.search.offer_bins(self.sketch)
                yield

    def completed(
        self, task: Task, order: np.ndarray | None = None, brim: bool = True
    ) -> list[Members]:
        """Greedy bins for a task. They may lack items that must be packed."""
        order = self._order if order is None else order
        order, size = order[task.may[order]], self.knapsack.size
        spare = order[~task.must[order] & (task.profit[order] > 0)]
        spare = spare[np.argsort(-task.profit[spare] / size[spare], kind="stable")]
        setting = (task, self.guide, Bundles.of(self._sets, task.may))
        if not self.knapsack.instance.is_chance:
            everything = np.concatenate([order[task.must[order]], spare])
            return best_fit(*setting, everything, np.full(len(size), -1), self._tick)
        # Those that seem to fit go in the given order, and the others fill what room they leave.
        fitting = np.cumsum(size[spare]) + size @ task.must <= 0.98 * task.bins
        early = task.must.copy()
        early[spare[fitting]] = True
        queue = np.concatenate([order[early[order]], spare[~fitting]])
        bins = first_fit(*setting, queue, brim * early * size, self._tick)
        if fitting.any() and (task.must & (places_of(bins, len(size)) < 0)).any():
            queue = np.concatenate([order[task.must[order]], spare])
            return first_fit(*setting, queue, brim * task.must * size, self._tick)
        return bins

    def anneal(self, work: float, start: list[Members] | None = None) -> bool:
        """One run from these bins, or else from the best. True if it found a better packing."""
        search, task, before = self.search, self.task, self.search.value
        if start is None:
            start = bins_of(search.place) if search.has_packing else self.sketch
        bins = task.bins
        if task.fewest:
            roomier = math.ceil(max(len(start), -search.bound) * self.rng.uniform(1, 1.3)) + 1
            bins = int(-search.value) - 1 if search.has_packing else min(roomier, bins)
        width = self.guide.traits.shape[1]
        if not (bins and len(self._order)) or bins * (width + len(self.guide.lower)) > _MOST_SUMS:
            return False
        state = State.of(self.guide, self._order, task.must, self._squeezed(start, bins), bins)
        state.random[0] = self.rng.integers(2**62)
        energy, heat = self._energy(bins)
        guide = self.guide._replace(capacity=self.guide.capacity * (1 - self._margin))
        best, enough = math.inf, math.inf if task.fewest else -math.inf
        slowness = math.sqrt(1 + width / 40)
        stages = max(_STAGES, math.ceil(work * slowness / _STAGE_WORK))
        search.step()
        try:
            for cooled in np.geomspace(1, _COOLING, stages):
                search.tick()
                moves = int(work / stages / slowness) + 1
                best = anneal(guide, energy, state, moves, heat * cooled, best, enough)
                if best < math.inf and task.fewest:
                    break
        finally:
            if best < math.inf:
                packed = np.where(state.best < bins, state.best + 1.0, 0)
                fits = search.offer(packed) > -math.inf
                bold = not (fits or self.knapsack.is_judged_exactly)
                self._margin = min(2 * self._margin + 1e-3, 0.3) if bold else 0.8 * self._margin
        return search.value > before

    def _squeezed(self, start: list[Members], bins: int) -> np.ndarray:
        """Places in so many bins, feasible or not: the emptiest bins are shared out."""
        task, size = self.task, self.knapsack.size
        kept = sorted(start, key=lambda members: -size[list(members)].sum())[:bins]
        place = places_of(kept, len(size))
        homeless = np.flatnonzero(task.must & (place < 0))
        homeless = homeless[np.argsort(-size[homeless], kind="stable")]
        task, bundles = task._replace(bins=bins), Bundles.of(self._sets, task.may & (place < 0))
        fuller = best_fit(task, self.guide, bundles, homeless, place, self._tick)
        return places_of(fuller, len(size))

    def _energy(self, bins: int) -> tuple[Energy, float]:
        """And the first temperature. Each run draws its own prices and heat."""
        task, knapsack, rng = self.task, self.knapsack, self.rng
        size, profit = knapsack.size[self._order], task.profit[self._order]
        typical = float(np.median(size))
        rates = np.abs(profit) / size
        falling = np.argsort(-rates)
        last = min(int(np.searchsorted(np.cumsum(size[falling]), bins)), len(size) - 1)
        rate = float(rates[falling[last]] or rates.max())
        price = knapsack.instance.terms.penalty * knapsack.unit
        if knapsack.instance.is_chance:
            rate = rate or 1.0
            price = rate * rng.uniform(1.2, 4)
        elif task.must[self._order].all() or not rate:
            # Only overload counts, so the scale is that of the overload which there is.
            overload = float(task.profit @ (self.search.place >= 0)) - self.search.value
            rate = min(price, 10 * overload / bins / typical) or 1.0
        heat = min(rate, price or rate) * typical * 10 ** rng.uniform(-2.2, -0.7)
        return Energy(task.profit, float(price), rate * typical * rng.uniform(0.5, 3)), heat
