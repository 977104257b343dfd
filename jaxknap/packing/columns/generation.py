"""Rounds of the linear program and of pricing, until the bound is as good as it will get.

Prices move in a box, which follows them while that pays. Guesses supply most columns. A search runs
only where its bound would be news, and to no finer a gap than that needs.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..knapsack import Members
from ..plain_bounds import critical_rate
from ..task import PackingSearch, Task
from .master import Master, Mixture, groups_of
from .pricing import Pricer

# Tuning.
_FIRST_WIDTH, _MOST_WIDTH, _STARTS = 0.01, 1e9, 40
_SETTLED = 0.1
"""Prices are good enough once they leave open only this share of the way to the cutoff."""


class Relaxation(NamedTuple):
    """What is known of a task."""

    bound: float
    prices: np.ndarray
    bins: list[Members]
    """Columns worth keeping."""
    mixture: Mixture | None = None


class Generation:
    """Its `bound` holds at any time. If it `proves` nothing, it only seeks a good mixture."""

    def __init__(
        self, task: Task, search: PackingSearch, known: Relaxation, rows: int, proves: bool = True
    ) -> None:
        self.task, self.search, self.proves = task, search, proves
        self.bound = known.bound
        self.mixture: Mixture | None = None
        self.prices = np.where(task.must, known.prices, np.maximum(known.prices, 0)) * task.may
        self.pricer = Pricer(task, search)
        self.master = Master(task, self.prices, groups_of(task, self.prices, rows))
        self.master.add(self.pricer.appraised(known.bins))
        self._rng = np.random.default_rng(search.nodes)
        self._width, self._promise = _FIRST_WIDTH, math.inf
        """The bound that the box's centre seems to give."""
        self._wait = self._patience = 4.0
        """The rounds until a search may run again before the guesses are spent; and after that."""
        self.on_bound: Callable[[float], None] = lambda _: None
        """Hears each new bound, which counts even if a limit then stops the run."""

    @property
    def known(self) -> Relaxation:
        return Relaxation(self.bound, self.prices, self.master.bins, self.mixture)

    def run(self, rounds: float = math.inf) -> bool:
        """False if these rounds were too few."""
        search, done = self.search, 0
        while self.bound > search.cutoff and (done := done + 1) <= rounds:
            search.step()
            self.master.confine(self.prices, self._width)
            if self._width > _MOST_WIDTH:
                return True
            if (mixture := self.master.solve(search.tick)) is None:
                self._width *= 4
                continue
            self.mixture = mixture
            if not mixture.is_boxed and self._is_hopeless(mixture.value):
                return True
            if self._round(mixture):
                return True
        return done <= rounds

    def _is_hopeless(self, value: float) -> bool:
        """No bound lies below a mixture's value. Whether that shows there is nothing to gain."""
        if self.task.fewest:
            return self.proves and math.floor(value + 1e-7) >= math.floor(self.bound + 1e-7)
        return self.proves and self.bound - value <= self._precision(value)

    def _precision(self, value: float) -> float:
        """A bound within this distance of a mixture's value is as good as that."""
        above = value - self.search.cutoff if self.search.has_packing else 1e-3 * abs(value)
        if self.task.fewest:
            above = min(above, 0.02) if self.proves else 0.02
        return max(_SETTLED * abs(above), 1e-10 * abs(value))

    def _round(self, mixture: Mixture) -> bool:
        """Price one mixture. True if that was the last."""
        prices, task = mixture.prices, self.task
        chosen = self._rng.permutation(len(mixture.bins))[:_STARTS]
        starts = [mixture.bins[k] for k in chosen.tolist()]
        starts += [(item,) for item in self._rng.choice(np.flatnonzero(task.may), 3).tolist()]
        found = self.pricer.guess(prices, starts, mixture.bin_price)
        best, worth, added = self._take(found, mixture, mixture.bins[0] if mixture.bins else ())
        promise = task.bound_from(prices, worth)
        settled = not added or promise - mixture.value <= self._precision(mixture.value)
        last, self._wait = settled and not mixture.is_boxed, self._wait - 1
        aim = self._aim(promise, last)
        if self.proves and aim is not None and (last or self._wait <= 0):
            wanted = task.best_bin_for(prices, aim)
            gap = min(max(0.9 * (wanted / worth - 1), 0.0), 0.1) if worth > 0 else 0.0
            best, most = self.pricer.best(prices, best, gap)
            self.bound = min(self.bound, task.bound_from(prices, most))
            self.on_bound(self.bound)
            _, found_worth, more = self._take(self.pricer.appraised([best]), mixture, best)
            if self.bound > aim:  # the guesses flatter these prices, or else the search is slow
                self._wait = self._patience = 2 * self._patience if more else math.inf
            promise = task.bound_from(prices, worth := max(worth, found_worth))
            settled = settled and (not more or (self.bound <= aim and not task.fewest))
        if settled or self._promise - promise >= 0.3 * (self._promise - mixture.value):
            # Farley's bound scales the prices until no bin is worth more than its fee.
            self.prices, self._promise = prices / worth if task.fewest else prices, promise
            self._width *= 2 if settled and mixture.is_boxed else 1
        return settled and not mixture.is_boxed

    def _take(
        self, found: dict[Members, float], mixture: Mixture, best: Members
    ) -> tuple[Members, float, int]:
        """Add the useful ones. Returns the best bin, its worth, and how many were added."""
        worth = {bin: value - mixture.prices[list(bin)].sum() for bin, value in found.items()}
        least = mixture.bin_price * (1 + 1e-11)
        useful = {members: found[members] for members in found if worth[members] > least}
        best = max(useful, key=worth.__getitem__, default=best)
        return best, max(worth.get(best, 0.0), mixture.bin_price), self.master.add(useful)

    def _aim(self, promise: float, last: bool) -> float | None:
        """The bound to prove at prices that seem to give this one, or None if it is no news."""
        cutoff = max(self.search.cutoff, self.task.floor)
        if promise <= cutoff:
            return cutoff
        if self.task.fewest:
            above = math.floor(promise + 1e-7) + 1 - 1e-7
            halves = above - cutoff <= (self.bound - cutoff) / 2
            return above if above < self.bound and (last or halves) else None
        aim = promise + self._precision(promise)
        halves = self.search.has_packing and aim - cutoff <= (self.bound - cutoff) / 2
        return aim if last or halves else None


def first_prices(task: Task, bins: Iterable[Members]) -> np.ndarray:
    """Near the best ones if items were small: each item pays its profit less the room it takes."""
    knapsack, terms, profit = task.knapsack, task.knapsack.instance.terms, task.profit
    size = max(knapsack.size, knapsack.row_shares, key=lambda each: each @ task.may)
    if task.fewest:
        return -size * task.may
    if knapsack.instance.is_chance:
        cost = size * critical_rate(task, size, task.bins)
    else:
        # The least that any bin's expected overload grows, to first order, if the item joins it.
        cost, variance = terms.penalty * (knapsack.mean + knapsack.std), knapsack.std**2
        for members in list(bins)[:: 1 + task.bins // 50]:
            deviation = math.sqrt(variance[list(members)].sum()) + 1e-3 * knapsack.unit
            z = (knapsack.mean[list(members)].sum() - terms.capacity) / deviation
            slope = math.erfc(-z / math.sqrt(2)) / 2 * knapsack.mean
            slope += math.exp(-z * z / 2) / math.sqrt(8 * math.pi) / deviation * variance
            cost = np.minimum(cost, terms.penalty * slope)
    return np.where(task.must, profit - cost, np.maximum(profit - cost, 0)) * task.may
