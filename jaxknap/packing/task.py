"""What is asked of a packing, as one maximum: the bins' values, less a fee for each.

For the fewest bins, no item has a profit and the fee is 1. Otherwise there is no fee.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..search.compiled import working_time
from ..search.tree import Appraisal, Search, Settings
from .knapsack import NEVER, Knapsack, Members

_ROUNDING = 1e-14


class Task(NamedTuple):
    knapsack: Knapsack
    fewest: bool
    bins: int
    """The most that may be used."""
    must: np.ndarray
    """Marks the items that must be packed."""
    may: np.ndarray
    """Marks those that may, these included."""
    wanted: np.ndarray
    """`must` as it was asked, before any bin was closed."""

    @property
    def profit(self) -> np.ndarray:
        return self.knapsack.instance.profit

    @property
    def kind(self) -> np.ndarray:
        """A number for each item, equal for those that can stand in for each other."""
        return 2 * self.knapsack.kind + self.wanted

    @property
    def fee(self) -> float:
        return float(self.fewest)

    @property
    def floor(self) -> float:
        """Less than any packing is worth. No load overloads by more than its items' sizes."""
        knapsack, penalty = self.knapsack, self.knapsack.instance.terms.penalty
        worst = np.abs(self.profit) + penalty * (knapsack.mean + knapsack.std)
        return -1.001 * (float(worst @ self.may) + self.fee * self.bins) - 1e-300

    def without(self, packed: Iterable[Members]) -> "Task":
        """What remains once these bins are closed."""
        free, bins = np.ones_like(self.may), self.bins
        for members in packed:
            free[list(members)], bins = False, bins - 1
        return self._replace(bins=bins, must=self.must & free, may=self.may & free)

    def bound_from(self, prices: np.ndarray, best_bin: float) -> float:
        """On any packing, if no bin is worth more than `best_bin` once its items pay these prices.

        An item that need not be packed must have a price of at least 0, and one that may not, 0.
        Then a packing pays at most Σπ in all, so value ≤ Σπ + bins · max(best_bin, 0). For the
        fewest bins it pays just that, and so −Σπ ≤ count · best_bin, which is Farley's bound.
        """
        total = math.fsum(prices.tolist())
        total += _ROUNDING * float((np.abs(prices) + np.abs(self.profit)) @ (prices != 0))
        best_bin = max(best_bin, 0.0) * (1 + _ROUNDING)
        bound = (
            min(total, 0) / (best_bin or 1e-300) if self.fewest else total + self.bins * best_bin
        )
        return bound if bound >= self.floor else -math.inf

    def best_bin_for(self, prices: np.ndarray, bound: float) -> float:
        """The inverse of `bound_from`, but for rounding."""
        total = float(prices.sum())
        return total / min(bound, -1e-9) if self.fewest else (bound - total) / self.bins


def bins_of(place: np.ndarray) -> list[Members]:
    """From each item's bin, which is −1 for none, to the members of each bin that is used."""
    order = np.argsort(place, kind="stable")
    order = order[place[order] >= 0]
    ends, listed = (np.flatnonzero(np.diff(place[order])) + 1).tolist(), order.tolist()
    return [tuple(listed[a:b]) for a, b in zip([0, *ends], [*ends, None], strict=True) if listed]


def places_of(bins: Iterable[Members], size: int) -> np.ndarray:
    """The other way."""
    place, bins = np.full(size, -1), list(bins)
    items = np.fromiter(itertools.chain.from_iterable(bins), int)
    place[items] = np.repeat(np.arange(len(bins)), np.array(list(map(len, bins)), int))
    return place


class PackingSearch(Search):
    """Its `x` has each item's bin, counted from 1, and 0 for an item that is left out."""

    def __init__(self, task: Task, settings: Settings, finest: float, spent: float = 0.0) -> None:
        self.task, is_chance = task, task.knapsack.instance.is_chance
        steps = np.ones(len(task.may)) if task.fewest else task.profit * task.may

        def appraise(x: np.ndarray, _: object) -> Appraisal:
            return _appraise(task, x.astype(int) - 1)

        super().__init__(appraise, steps, settings, is_chance, finest, spent)
        if task.fewest:
            self.known_bound = -float(task.must.any())

    @property
    def place(self) -> np.ndarray:
        """Each item's bin in the incumbent, or −1."""
        return self.x.astype(int) - 1

    @property
    def has_packing(self) -> bool:
        return self.value > -math.inf

    @property
    def is_closed(self) -> bool:
        return self.bound <= self.cutoff

    def offer_bins(self, bins: Iterable[Members]) -> float:
        return self.offer(places_of(bins, len(self.x)) + 1.0)

    def limit(self, bound: float) -> None:
        """No packing is worth more than this."""
        self.known_bound = min(self.known_bound, bound)

    def step(self) -> None:
        """Count one round of work as a node, or stop at a limit."""
        self.nodes += self.nodes_allowed(1)

    def settings_left(self, gap: float) -> Settings:
        """For one search that serves this one."""
        own, spent = self.settings, working_time() - self.started
        return Settings(gap, own.seconds - spent, own.nodes - self.nodes, own.progress)

    def _standing(self) -> str:
        if not self.task.fewest:
            return super()._standing()
        count = f"{-self.value:,.0f}" if self.has_packing else "none yet"
        return f"bins {count}  bound {np.ceil(-self.bound):,.0f}"


def _appraise(task: Task, place: np.ndarray) -> Appraisal:
    bins, packed = bins_of(place), place >= 0
    if len(bins) > task.bins or (task.must & ~packed).any() or (packed & ~task.may).any():
        return NEVER
    values, mosts = [-task.fee * len(bins)], [-task.fee * len(bins)]
    for members in bins:
        value, most = task.knapsack.appraise(members)
        if most == -math.inf:
            return NEVER
        values.append(value)
        mosts.append(most)
    return Appraisal(math.fsum(values), math.fsum(mosts))
