"""The least capacity for a number of bins, by bisection over bin packing problems.

This is the idea of MULTIFIT (Coffman, Garey and Johnson, 1978). A trial asks the packer whether
the bins hold all items at one capacity. A packing lowers the incumbent to the capacity that it
needs, and a proof that there is none raises the bound. A trial may also end undecided.

1. Find a first packing, with as many bins in use as possible. No later one may use fewer.
2. Bisect with the bounds that need no search, and then with greedy packings.
3. With more work in each round: anneal at capacities below the incumbent's, run column generation
   at capacities above the bound, and continue the whole search for a packing at the cutoff.

With a few items, the dynamic program of `partitions.py` decides every trial.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...search.tree import Stop
from .. import misfits, partitions, schedule
from ..bounds.simple import simple_bound
from ..columns.generation import Relaxation
from ..heuristics.packer import Packer
from ..schedule import Schedule
from . import first_packing
from .searches import BalanceSearch, Trial

SHARE_OF_GAP = 0.1
"""Of the gap at which `pack` stops with many items, the share at which this search does."""
_MARGIN = 0.01
"""The last trial lies this fraction of the tolerance above the cutoff, so that its failure closes
the gap in spite of rounding."""
# Tuning.
_FIRST_STEPS = 5
_GRACE_SECONDS = 0.5
"""So long after the time limit, any first bound is good enough."""
_GREEDY_STEPS = 6
_DESCENTS = 18
_DEPTHS = (1 / 2, 1 / 8, 1 / 32)
"""How far below the incumbent annealing tries in turn, as fractions of the gap."""
_RELAXATIONS = 2
_LIMIT_FRACTION = 0.25
"""Of the remaining time, what one trial by column generation may use."""

Method = Callable[[float], None]
"""Tries one capacity."""


class Bisection:
    def __init__(self, search: BalanceSearch) -> None:
        self.search = search
        self._round = 0
        self._rng = np.random.default_rng(0)
        self._known: Relaxation | None = None
        self._closing: tuple[Trial, Schedule] | None = None
        """The search at the cutoff."""
        self._nearest: dict[bool, Trial] = {}
        """The last trial that found a packing, and the last that proved there is none."""

    def run(self) -> None:
        """Raises `Misfits` if there is no packing because an item fits no bin of any capacity."""
        search = self.search
        if partitions.has_at_most(search.task, partitions.MAX_ITEMS):
            try:
                return self._by_subsets()
            except (Stop, KeyboardInterrupt):
                self._begin()
                raise
        self._begin()
        if not search.has_packing:
            return
        self._raise_bound(self._by_simple_bound, math.inf)
        self._lower_value(self._by_first_fit, _GREEDY_STEPS)
        ceiling = math.inf
        while not self._is_over:
            self._descend()
            bound = search.bound
            ceiling = self._raise_bound(self._by_relaxation, _RELAXATIONS, ceiling)
            # After a success, the finer master problem of the next round may reach higher.
            ceiling = ceiling if search.bound == bound else math.inf
            if not self._close():
                return
            self._round += 1

    @property
    def _is_over(self) -> bool:
        return schedule.is_near_enough(self.search, SHARE_OF_GAP)

    # Capacities.

    @property
    def _low(self) -> float:
        return -self.search.bound

    @property
    def _high(self) -> float:
        """The largest capacity that is worth a trial. If that fails, the gap is closed."""
        search = self.search
        return self._on_lattice(-search.cutoff + _MARGIN * (search.cutoff - search.value))

    def _on_lattice(self, capacity: float) -> float:
        step = self.search.capacity.step
        return max(step * math.floor(capacity / step + 1e-6) if step else capacity, 0.0)

    def _between(self, low: float, high: float) -> float | None:
        """The middle, or None if this part of the gap is too small to matter."""
        is_narrow = high - low < 0.01 * (-self.search.value - self._low)
        if self._is_over or (is_narrow and not self.search.capacity.step):
            return None
        return self._on_lattice((low + high) / 2)

    # Trials.

    def _trial(self, capacity: float) -> Trial | None:
        """None if quick tests show that the capacity is too small, which then raises the bound."""
        search = self.search
        try:
            task = search.task_at(capacity)
        except misfits.Misfits:
            self._exclude(capacity)
            return None
        for other in self._nearest.values():
            task.knapsack.learn_from(other.task.knapsack, capacity >= other.capacity)
        return Trial(search, task._replace(min_bins=search.task.min_bins), capacity)

    def _exclude(self, capacity: float) -> None:
        """No packing exists at this capacity, so none at less than the next that a bin can need."""
        self.search.bound_all(-(capacity + self.search.capacity.step / 2))

    def _decide(self, trial: Trial, step: Callable[[], object], fraction: float = 1.0) -> None:
        """Take this step on a trial, and record any result."""
        try:
            trial.take(step, fraction=fraction)
        finally:
            if trial.has_packing:
                self.search.offer_bins(trial.bins)
            elif trial.is_closed:
                self._exclude(trial.capacity)
        if trial.is_closed:
            self._nearest[trial.has_packing] = trial

    def _narrows(self, method: Method, capacity: float) -> bool:
        """Try a capacity. Returns whether that has moved the incumbent or the bound."""
        before = self.search.value, self.search.bound
        method(capacity)
        return (self.search.value, self.search.bound) != before

    def _schedule_for(self, trial: Trial) -> Schedule:
        own = Schedule(trial, seed=self.search.nodes)
        own.packer.draft = self.search.bins
        if self._rng.random() < 0.5:  # half of the runs are cold enough for the last digits
            own.packer.slack = max(1 - self._low / (trial.capacity or 1.0), 1e-8) / 3
        own.known = self._known and self._known._replace(solution=None)
        own.skip_rounds(self._round)
        return own

    def _by_simple_bound(self, capacity: float) -> None:
        if (trial := self._trial(capacity)) and simple_bound(trial.task) == -math.inf:
            self._exclude(capacity)

    def _by_first_fit(self, capacity: float) -> None:
        if trial := self._trial(capacity):
            packings = Packer(trial).first_packings()
            self._decide(trial, lambda: any(trial.has_packing for _ in packings))

    def _by_annealing(self, capacity: float) -> None:
        if trial := self._trial(capacity):
            self._decide(trial, self._schedule_for(trial).anneal)

    def _by_relaxation(self, capacity: float) -> None:
        if trial := self._trial(capacity):
            own = self._schedule_for(trial)
            self._decide(trial, own.relax, _LIMIT_FRACTION)
            self._known = own.known

    def _by_partitions(self, capacity: float) -> None:
        if trial := self._trial(capacity):
            self._decide(trial, partial(partitions.run, trial))

    # The steps.

    def _by_subsets(self) -> None:
        """A trial at the cutoff ends the search if the incumbent is optimal. Bisection in between
        makes sure of progress if it is not."""
        search = self.search
        first_packing.by_subsets(search)
        for is_at_cutoff in itertools.cycle((False, False, True)):
            if search.is_closed or not search.has_packing:
                return
            search.count_node()
            before = search.value
            middle = self._on_lattice((self._low + self._high) / 2)
            self._by_partitions(self._high if is_at_cutoff else middle)
            if is_at_cutoff and search.value == before:
                return

    def _begin(self) -> None:
        """A first packing and a first bound: all calls get these, despite limits."""
        search = self.search
        if not search.has_packing:
            first_packing.by_heuristics(search)
        if not search.has_packing or search.is_closed:
            return
        # The bins' mean loads seldom pass their capacity, so this trial is a good first one.
        mean = search.capacity.total_mean / search.task.bins
        self._by_simple_bound(min(self._on_lattice(mean * (1 - 1e-6)), self._high))
        ceiling = math.inf
        for _ in range(_FIRST_STEPS):
            capacity = self._between(self._low, min(self._high, ceiling))
            if capacity is None or (self._low > 0 and search.is_overdue(_GRACE_SECONDS)):
                return
            ceiling = ceiling if self._narrows(self._by_simple_bound, capacity) else capacity

    def _raise_bound(self, method: Method, steps: float, ceiling: float = math.inf) -> float:
        """Bisect between the bound and the `ceiling`: the least capacity that `method` has left
        undecided. Returns the new ceiling, which is inf once nothing is left below it."""
        while (steps := steps - 1) >= 0:
            capacity = self._between(self._low, min(self._high, ceiling))
            if capacity is None or capacity >= ceiling:
                return math.inf
            self.search.count_node()
            ceiling = ceiling if self._narrows(method, capacity) else capacity
        return ceiling

    def _lower_value(self, method: Method, steps: int) -> None:
        """Bisect between the incumbent and the largest capacity that stayed undecided."""
        floor = -math.inf
        for _ in range(steps):
            capacity = self._between(max(self._low, floor), self._high)
            if capacity is None or capacity <= floor:
                return
            self.search.count_node()
            floor = floor if self._narrows(method, capacity) else capacity

    def _descend(self) -> None:
        """Anneal below the incumbent's capacity, and after a failure at another depth."""
        failures = 0
        while failures < _DESCENTS and not self._is_over:
            self.search.count_node()
            depth = _DEPTHS[failures % len(_DEPTHS)] * (self._high - self._low)
            failures += not self._narrows(self._by_annealing, self._on_lattice(self._high - depth))

    def _close(self) -> bool:
        """One more round of the search at the cutoff. Returns False if none can follow."""
        if self._is_over:
            return False
        self.search.count_node()
        if self._closing is None or self._closing[0].capacity != self._high:
            if not (new := self._trial(self._high)):
                return False
            self._closing = new, self._schedule_for(new)
        trial, own = self._closing
        before = self.search.value
        self._decide(trial, own.take_round)
        return self.search.value > before or not own.is_over
