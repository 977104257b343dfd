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
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...core.solution import Status
from ...search.tree import Stop
from .. import misfits, partitions, schedule
from ..bounds.simple import simple_bound
from ..columns.generation import Relaxation
from ..schedule import Schedule
from ..task import PackedBin
from .searches import BalanceSearch, Trial

SHARE_OF_GAP = 0.1
"""Of the gap at which `pack` stops with many items, the share at which this search does."""
# Tuning.
_FIRST_STEPS = 5
_GREEDY_STEPS = 6
_FAILURES = 3
_DESCENTS = 18
_RELAXATIONS = 2
_LIMIT_FRACTION = 0.25
"""Of the remaining time, what one trial by column generation may use."""


class Bisection:
    def __init__(self, search: BalanceSearch) -> None:
        self.search = search
        self._work = 1.0
        """The factor on the work of annealing."""
        self._rng = np.random.default_rng(0)
        self._known: Relaxation | None = None
        self._closing: Schedule | None = None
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
        self._bisect(self._by_simple_bound, math.inf, rises=True)
        self._bisect(self._by_first_fit, _GREEDY_STEPS, rises=False)
        undecided = math.inf
        while search.has_packing and not self._is_over:
            self._descend()
            bound = search.bound
            undecided = self._bisect(self._by_relaxation, _RELAXATIONS, True, undecided=undecided)
            undecided = undecided if search.bound == bound else math.inf
            if not self._close():
                return
            self._work *= 1.5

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
        return self._on_lattice(-(0.99 * search.cutoff + 0.01 * search.value))

    def _on_lattice(self, capacity: float) -> float:
        step = self.search.capacity.step
        return max(step * math.floor(capacity / step + 1e-6) if step else capacity, 0.0)

    # Trials.

    def _trial(self, capacity: float, fraction: float = 1.0) -> Trial | None:
        """None if quick tests show that the capacity is too small, which then raises the bound."""
        search = self.search
        try:
            task = search.task_at(capacity)
        except misfits.Misfits:
            self._exclude(capacity)
            return None
        for other in self._nearest.values():
            task.knapsack.learn_from(other.task.knapsack, capacity >= other.capacity)
        task = task._replace(min_bins=search.task.min_bins)
        return Trial(search, task, capacity, fraction)

    def _exclude(self, capacity: float) -> None:
        """No packing exists at this capacity, so none at less than the next that a bin can need."""
        self.search.bound_all(-(capacity + self.search.capacity.step / 2))

    def _within(self, trial: Trial, *steps: Callable[[], object]) -> None:
        """Take these steps on a trial, within the limits of the whole search."""
        search = self.search
        nodes, bounds = trial.nodes, trial.bounds

        def work() -> None:
            for step in steps:
                step()

        trial.guarded(work)
        search.count(trial.nodes - nodes, trial.bounds - bounds)
        if trial.stopped == Status.INTERRUPTED:
            raise Stop(Status.INTERRUPTED)

    def _decide(self, trial: Trial, *steps: Callable[[], object]) -> None:
        """Take these steps on a trial, and record any result."""
        try:
            self._within(trial, *steps)
        finally:
            if trial.has_packing:
                self.search.offer_bins(trial.bins)
            elif trial.is_closed:
                self._exclude(trial.capacity)
        if trial.is_closed:
            self._nearest[trial.has_packing] = trial

    def _by_simple_bound(self, capacity: float) -> None:
        if (trial := self._trial(capacity)) and simple_bound(trial.task) == -math.inf:
            self._exclude(capacity)

    def _by_first_fit(self, capacity: float) -> None:
        if trial := self._trial(capacity):
            packings = Schedule(trial).packer.first_packings()
            self._decide(trial, lambda: any(trial.has_packing for _ in packings))

    def _schedule_for(self, trial: Trial) -> Schedule:
        own = Schedule(trial, seed=self.search.nodes)
        own.packer.draft = self.search.bins
        if self._rng.random() < 0.5:  # half of the runs are cold enough for the last digits
            own.packer.slack = max(1 - self._low / (trial.capacity or 1.0), 1e-8) / 3
        own.work *= self._work
        own.known = self._known and self._known._replace(solution=None)
        return own

    def _by_relaxation(self, capacity: float) -> None:
        if trial := self._trial(capacity, _LIMIT_FRACTION):
            own = self._schedule_for(trial)
            own.rows = own.rows_after(math.log(self._work, 1.5))
            self._decide(trial, own.relax)
            self._known = own.known

    # The steps.

    def _by_subsets(self) -> None:
        search = self.search
        for count in range(search.task.bins, -1, -1):
            trial = Trial(search, search.task._replace(min_bins=count), search.capacity.ample, 1.0)
            search.count_node()
            self._within(trial, partial(partitions.run, trial))
            if trial.has_packing:
                search.start_from(trial.bins)
                break
            search.tick()
        else:
            return self._fail(trial)
        # A trial at the cutoff ends the search if the incumbent is optimal, and bisection makes
        # sure of progress if it is not.
        for at_cutoff in itertools.cycle((False, False, True)):
            if search.is_closed:
                return
            search.count_node()
            middle = self._on_lattice((self._low + self._high) / 2)
            before = search.value
            if own := self._trial(self._high if at_cutoff else middle):
                self._decide(own, partial(partitions.run, own))
            if at_cutoff and search.value == before:
                return

    def _fail(self, trial: Trial) -> None:
        """Without a packing at an ample capacity: record any proof, and name any cause."""
        if trial.bound == -math.inf:
            self.search.bound_all(-math.inf)
            misfits.raise_if_proven(self.search)

    def _first_packings(self) -> Iterator[list[PackedBin]]:
        """Packings for all but the capacity, by ever slower methods while bins stay empty."""
        search = self.search
        capacity = search.capacity
        task = search.task._replace(min_bins=search.task.bins)
        try:
            guess = search.task_at(min(capacity.guess(task.bins), capacity.ample))
        except misfits.Misfits:
            guess = task
        packer = Schedule(Trial(search, guess, 0.0, 1.0)).packer
        even = packer.spread(guess, guess.counts, packer.largest_first)
        own = Schedule(trial := Trial(search, task, capacity.ample, 1.0))
        yield own.packer.split(even)
        own.packer.draft = even
        self._within(trial, *[own.anneal] * _FAILURES)
        yield trial.bins

    def _begin(self) -> None:
        """A first packing and a first bound: all calls get these, despite limits."""
        search = self.search
        best: list[PackedBin] | None = None
        try:
            for bins in self._first_packings() if not search.has_packing else ():
                if len(bins) >= len(best or ()) and search.allows(bins):
                    best = bins
                if len(best or ()) == search.task.bins:
                    break
            if best is None and not search.has_packing:
                best = self._any_packing()
        finally:
            if best is not None:
                search.start_from(best)
        if search.has_packing and not search.is_closed:
            # The bins' mean loads seldom pass their capacity, so this trial is a good first one.
            mean = search.capacity.total_mean / search.task.bins * (1 - 1e-8)
            self._by_simple_bound(min(self._on_lattice(mean * (1 - 1e-6)), self._high))
            self._bisect(self._by_simple_bound, _FIRST_STEPS, rises=True, heeds_limits=False)

    def _any_packing(self) -> list[PackedBin] | None:
        """The whole search for a packing at an ample capacity, in any number of the bins."""
        search = self.search
        trial = Trial(search, search.task, search.capacity.ample, 1.0)
        self._within(trial, partial(schedule.run, trial))
        if not trial.has_packing:
            self._fail(trial)
            return None
        task = search.task._replace(min_bins=search.task.bins)
        return Schedule(Trial(search, task, trial.capacity, 1.0)).packer.split(trial.bins)

    def _bisect(
        self,
        method: Callable[[float], None],
        steps: float,
        rises: bool,
        heeds_limits: bool = True,
        undecided: float | None = None,
    ) -> float:
        """Bisect between the bound and the incumbent, for at most so many steps.

        A method that `rises` mostly raises the bound, and any other lowers the incumbent. After an
        undecided trial it continues on its own side. Returns the last such capacity.
        """
        search = self.search
        if undecided is None:
            undecided = math.inf if rises else -math.inf
        while steps > 0 and search.has_packing and not self._is_over:
            if heeds_limits:
                search.count_node()
            low = self._low if rises else max(self._low, undecided)
            high = min(self._high, undecided) if rises else self._high
            capacity = self._on_lattice((low + high) / 2)
            if capacity == undecided or high - low < -1e-9 * search.capacity.step:
                return math.inf if rises else -math.inf
            before = search.value, search.bound
            method(capacity)
            undecided = capacity if (search.value, search.bound) == before else undecided
            # Further steps would narrow the gap by too little.
            is_fine = high - low < 0.01 * (-search.value - self._low) and not search.capacity.step
            steps = 0 if is_fine else steps - 1
        return undecided

    def _descend(self) -> None:
        """Anneal below the incumbent's capacity, and after each failure nearer to it."""
        failures = 0
        while failures < _DESCENTS and not self._is_over:
            self.search.count_node()
            fraction = 0.5 / 4 ** (failures % _FAILURES)
            capacity = self._on_lattice(self._high - fraction * (self._high - self._low))
            before = self.search.value, self.search.bound
            if trial := self._trial(capacity):
                self._decide(trial, self._schedule_for(trial).anneal)
            failures += (self.search.value, self.search.bound) == before

    def _close(self) -> bool:
        """One more round of the search at the cutoff. Returns False if none can follow."""
        if self._is_over:
            return False
        self.search.count_node()
        own = self._closing
        if own is None or own.search.capacity != self._high:  # type: ignore[attr-defined]
            if not (trial := self._trial(self._high)):
                return False
            own = self._closing = self._schedule_for(trial)
            own.rows = own.rows_after(math.log(self._work, 1.5))
        before = self.search.value
        self._decide(own.search, own.take_round)  # type: ignore[arg-type]
        return self.search.value > before or not own.is_over
