"""Runs the greedy and annealing kernels, and offers their packings. All constants are tuning."""

import math
from collections.abc import Iterator

import numpy as np

from ...core import interrupts
from ..bounds.measures import measures_of
from ..bounds.surrogates import Surrogate, surrogates_of
from ..packing_search import PackingSearch
from ..task import PackedBin, Task, packed_bins, places_in
from . import fleets
from .annealing import Energy, State, anneal
from .best_fit import best_fit
from .bin_model import bin_model_for
from .bundles import Bundles, needing_each_other
from .first_fit import first_fit

_MAX_SUMS = 20_000_000
"""Bins times (features + side constraints), beyond which annealing is skipped."""
_GRACE_SECONDS = 0.5
_STAGES = 40
_COOLING = 0.01
_COOLING_TO_FIT = 0.1
_STAGE_WORK = 400_000
"""The moves between two checks of the limits, for a model with few features."""
_MAX_LEARNT = 100
_MAX_SAVING = 0.3
"""The largest share of the gap that one run tries to save, with several types."""
_FILLINGS = (1.0, 0.85, 0.7, 1.2)
"""Under a penalty, how full the bins of the first packings are."""


class Packer:
    def __init__(self, search: PackingSearch, seed: int = 0) -> None:
        self.search = search
        self.task = task = search.task
        self.knapsack = task.knapsack
        self.model = bin_model_for(task)
        self.rng = np.random.default_rng(seed)
        order = self.knapsack.by_dispersion
        self._order = order[task.may[order]]
        self._sets = needing_each_other(self.knapsack)
        self.draft: list[PackedBin] = []
        """Bins to start from while no feasible packing is known."""
        self.slack = math.inf
        """The fraction of each bin that a packing is known to leave free at most."""
        self._margin = 0.0
        """The fraction of the capacity kept free, where the model has proved too optimistic."""
        self.guides = [Surrogate(self.knapsack.size, np.ones(len(task.types)))]
        """Estimates of what each type holds. The last is the best."""
        self._learnt: list[Surrogate] = []
        if len(task.types) > 1 or (task.is_bin_packing and not task.counts_only_bins):
            guessed = surrogates_of(task, measures_of(task, is_guess=True))
            self.guides = [each for each in guessed if each.capacities.any()] or self.guides

    def learn(self, guide: Surrogate) -> None:
        """Choose fleets by this estimate too."""
        if guide.size @ self.task.must > 0:
            self._learnt = [*self._learnt[1 - _MAX_LEARNT :], guide]

    def room(self, counts: np.ndarray) -> float:
        """About how many of the largest bins hold as much as so many of each type."""
        capacities = self.guides[-1].capacities
        return float(counts @ capacities / capacities.max())

    def _tick(self) -> bool:
        """Check the limits, but only after the first greedy pass. Returns whether time is up."""
        if self.draft:
            self.search.tick()
        interrupts.heed()
        self.search.show_progress()
        return self.search.is_overdue(_GRACE_SECONDS)

    @property
    def largest_first(self) -> np.ndarray:
        size = np.maximum(self.knapsack.size, self.knapsack.row_fractions)
        return self._order[np.argsort(-size[self._order], kind="stable")]

    def first_packings(self) -> Iterator[None]:
        """Offer one greedy packing at each step."""
        for bins in self._greedy_packings():
            self.draft = bins
            self.offer(bins)
            yield

    def _greedy_packings(self) -> Iterator[list[PackedBin]]:
        """The first groups items of similar variance-to-mean ratio, which pools the most variance.

        The second also fills each bin by exchanges, and the third takes the largest items first.
        """
        task = self.task
        if self.model.is_chance or not task.is_bin_packing:
            yield self.completed(task, self._order, False)
            if self.model.is_chance:
                yield self.completed(task, self._order, True)
            yield self.completed(task, self.largest_first, False)
        else:
            for filling in _FILLINGS:
                yield self.spread(task, self._fleet_for(task, filling), self.largest_first)

    def offer(self, bins: list[PackedBin]) -> float:
        return self.search.offer_bins(self.split(bins))

    def split(self, bins: list[PackedBin]) -> list[PackedBin]:
        """Move single items into any further bins that must be used, where that is feasible."""
        bins = list(bins)
        for number, (of_type, members) in enumerate(bins[: self.task.min_bins]):
            for item in members:
                rest = PackedBin(of_type, tuple(a for a in bins[number].members if a != item))
                if len(bins) >= self.task.min_bins or not rest.members:
                    break
                alone = PackedBin(of_type, (item,))
                if (
                    self.knapsack.is_monotone
                    or min(map(self.task.value_of, (alone, rest))) > -np.inf
                ):
                    bins[number] = rest
                    bins.append(alone)
        return bins

    def completed(
        self, task: Task, order: np.ndarray | None = None, exchanges: bool = True
    ) -> list[PackedBin]:
        """Greedy bins for a task. They may lack items that must be packed."""
        order = self._order if order is None else order
        order = order[task.may[order]]
        size = self.knapsack.size
        optional = order[~task.must[order] & (task.profit[order] > 0)]
        optional = optional[np.argsort(-task.profit[optional] / size[optional], kind="stable")]
        if not self.knapsack.instance.is_chance:
            counts = self._fleet_for(task, _FILLINGS[0]) if task.is_bin_packing else task.counts
            return self.spread(task, counts, np.concatenate([order[task.must[order]], optional]))
        setting = (task, self.model, Bundles.of(self._sets, task.may), self.guides[-1])
        # The items expected to fit go in the given order, and the others fill the capacity left.
        fitting = np.cumsum(size[optional]) + size @ task.must <= 0.98 * self.room(task.counts)
        early = task.must.copy()
        early[optional[fitting]] = True
        queue = np.concatenate([order[early[order]], optional[~fitting]])
        bins = first_fit(*setting, queue, exchanges * early * size, self._tick)
        if fitting.any() and (task.must & (places_in(bins, len(size)) < 0)).any():
            queue = np.concatenate([order[task.must[order]], optional])
            return first_fit(*setting, queue, exchanges * task.must * size, self._tick)
        return bins

    def spread(self, task: Task, counts: np.ndarray, order: np.ndarray) -> list[PackedBin]:
        """Best fit into so many bins of each type. They may overload."""
        if not counts.any():
            return []
        types = np.repeat(np.arange(len(counts)), counts)
        nowhere = np.full(len(task.may), -1)
        bundles = Bundles.of(self._sets, task.may)
        place = best_fit(task, self.model, bundles, types, order, nowhere, self._tick)
        return packed_bins(place, types)

    def _fleet_for(self, task: Task, filling: float) -> np.ndarray:
        """Bins that the required items fill to about this fraction."""
        each = (fleets.covering(task, a, a.size @ task.must / filling) for a in self.guides[::-1])
        counts = max(each, key=self.room)
        return counts if counts.any() else fleets.enlarged(task, counts, 1, self.rng)

    def _next_fleet(self, start: list[PackedBin]) -> np.ndarray | None:
        """How many bins of each type to anneal in. None if no fleet seems worth it."""
        task = self.task
        search = self.search
        counts = task.counts_in(start)
        if not task.is_bin_packing:
            return task.counts
        if task.min_bins:
            return np.array([task.min_bins])
        if not search.has_packing:
            needed = max(len(start), -search.bound / task.costs.max(initial=1e-300))
            generous = math.ceil(min(needed, task.bins) * self.rng.uniform(1, 1.3)) + 1
            return fleets.enlarged(task, counts, generous - len(start), self.rng)
        if task.counts_only_bins and len(counts) > 1 and search.value < 0:
            # A wide gap on many bins would take too many runs if each saved just one.
            saving = (1 - search.bound / search.value) * self.rng.uniform(0, _MAX_SAVING)
            counts = counts - (counts * saving).astype(int)
        if task.counts_only_bins:
            return fleets.cheaper(task, counts, -search.value, self.guides + self._learnt, self.rng)
        return fleets.similar(task, counts, self.rng)

    def anneal(self, work: float, start: list[PackedBin] | None = None) -> bool:
        """Anneal once from `start`, or else from the incumbent. True if the incumbent improved."""
        search = self.search
        task = self.task
        before = self.search.value
        if start is None:
            start = search.bins if search.has_packing else self.draft
        counts = self._next_fleet(start)
        width = self.model.features.shape[1]
        if counts is None or not (counts.any() and len(self._order)):
            return False
        bins = int(counts.sum())
        if bins * (width + len(self.model.lower)) > _MAX_SUMS:
            return False
        place, types = self._squeezed(start, counts)
        state = State.of(self.model, self._order, task.must, place, types)
        state.random[0] = self.rng.integers(2**62)
        energy, temperature = self._energy(counts)
        model = self.model._replace(capacity=self.model.capacity * (1 - self._margin))
        best = math.inf
        enough = math.inf if task.counts_only_bins else -math.inf
        slowness = math.sqrt(1 + width / 40)
        stages = max(_STAGES, math.ceil(work * slowness / _STAGE_WORK))
        coldest = _COOLING_TO_FIT if task.counts_only_bins else _COOLING
        search.count_node()
        try:
            for cooling in np.geomspace(1, coldest, stages):
                search.tick()
                moves = int(work / stages / slowness) + 1
                best = anneal(model, energy, state, moves, temperature * cooling, best, enough)
                if best < math.inf and task.counts_only_bins:
                    break
        finally:
            if best < math.inf:
                found = packed_bins(np.where(state.best < bins, state.best, -1), types)
                fits = self.offer(found) > -math.inf
                too_optimistic = not (fits or self.knapsack.has_exact_model)
                self._margin = (
                    min(2 * self._margin + 1e-3, 0.3) if too_optimistic else 0.8 * self._margin
                )
        return search.value > before

    def _squeezed(
        self, start: list[PackedBin], counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each item's place in so many bins of each type, and each bin's type. They may overload.

        The fullest bins are kept, and the required items of the others are added by best fit.
        """
        task = self.task
        size = self.knapsack.size
        unused = counts.copy()
        kept = []
        for each in sorted(start, key=lambda each: -size[list(each.members)].sum()):
            if unused[each.type]:
                unused[each.type] -= 1
                kept.append(each)
        types = np.array([each.type for each in kept], int)
        types = np.append(types, np.repeat(np.arange(len(counts)), unused))
        place = places_in(kept, len(size))
        unplaced = np.flatnonzero(task.must & (place < 0))
        unplaced = unplaced[np.argsort(-size[unplaced], kind="stable")]
        bundles = Bundles.of(self._sets, task.may & (place < 0))
        return best_fit(task, self.model, bundles, types, unplaced, place, self._tick), types

    def _energy(self, counts: np.ndarray) -> tuple[Energy, float]:
        """The energy function and the initial temperature, which each run draws at random."""
        task = self.task
        search = self.search
        knapsack = self.knapsack
        rng = self.rng
        size = knapsack.size[self._order]
        profit = task.profit[self._order]
        typical = float(np.median(size))
        rates = np.abs(profit) / size
        decreasing = np.argsort(-rates)
        filled = np.cumsum(size[decreasing])
        last = min(int(np.searchsorted(filled, self.room(counts))), len(size) - 1)
        rate = float(rates[decreasing[last]] or rates.max())
        penalty = knapsack.instance.terms.penalty * knapsack.unit
        if knapsack.instance.is_chance:
            rate = rate or 1.0
            penalty = rate * rng.uniform(1.2, 4)
        elif task.must[self._order].all() or not rate:
            # Only overload counts, so the incumbent's overload sets the scale.
            cost = float(task.costs @ task.counts_in(search.bins))
            overload = float(task.profit @ (search.x > 0)) - cost - search.value
            rate = min(penalty, 10 * max(overload, 0) / counts.sum() / typical) or 1.0
        temperature = min(rate, penalty or rate) * typical * 10 ** rng.uniform(-2.2, -0.7)
        if task.counts_only_bins:  # any feasible packing will do, and heat only destroys the start
            least = math.log10(min(6e-4 * typical, self.slack))
            temperature = penalty * 10 ** rng.uniform(least, least + 1.5)
        violation_penalty = rate * typical * rng.uniform(0.5, 3)
        energy = Energy(task.profit, float(penalty), violation_penalty, float(task.min_bins > 0))
        return energy, temperature
