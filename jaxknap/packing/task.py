"""Both packing problems in one form: maximise the bins' values, less a fixed cost for each bin.

In bin packing no item has a profit, and a bin costs 1. In the multiple knapsack problem it costs 0.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..search.appraisal import Appraisal
from ..search.compiled import working_time
from ..search.tree import Search, Settings
from .knapsack import NEVER, Knapsack, Members

_ROUNDING = 1e-14


class Task(NamedTuple):
    knapsack: Knapsack
    fewest: bool
    """True for bin packing, and False for the multiple knapsack problem."""
    bins: int
    """The largest number of bins that may be used."""
    must: np.ndarray
    """Marks the items that must be packed."""
    may: np.ndarray
    """Marks the items that may be packed, including those that must be."""
    wanted: np.ndarray
    """`must` as the caller gave it, before any bin was fixed."""

    @property
    def profit(self) -> np.ndarray:
        return self.knapsack.instance.profit

    @property
    def kind(self) -> np.ndarray:
        """A label for each item, equal for items that are interchangeable."""
        return 2 * self.knapsack.kind + self.wanted

    @property
    def bin_cost(self) -> float:
        return float(self.fewest)

    @property
    def floor(self) -> float:
        """A strict lower bound on the value of every packing."""
        worst = float(np.abs(self.profit) @ self.may) + self.knapsack.max_cost(self.may, self.bins)
        return -1.001 * (worst + self.bin_cost * self.bins) - 1e-300

    def without(self, packed: Iterable[Members]) -> "Task":
        """The task that remains once these bins are fixed."""
        free = np.ones_like(self.may)
        bins = self.bins
        for members in packed:
            free[list(members)] = False
            bins = bins - 1
        return self._replace(bins=bins, must=self.must & free, may=self.may & free)

    def bound_from(self, duals: np.ndarray, best_bin: float) -> float:
        """The Lagrangian bound on all packings, for the items' dual values π.

        `best_bin` is an upper bound on any bin's net value: its value less its items' duals. An
        optional item must have π ≥ 0, and an item that may not be packed, π = 0. Then the duals of
        the packed items sum to at most Σπ, so value ≤ Σπ + bins · max(best_bin, 0). In bin packing
        they sum to exactly Σπ, so −Σπ ≤ count · best_bin, which is Farley's bound (1990).
        """
        total = math.fsum(duals.tolist())
        total += _ROUNDING * float((np.abs(duals) + np.abs(self.profit)) @ (duals != 0))
        best_bin = max(best_bin, 0.0) * (1 + _ROUNDING)
        bound = (
            min(total, 0) / (best_bin or 1e-300) if self.fewest else total + self.bins * best_bin
        )
        return bound if bound >= self.floor else -math.inf

    def best_bin_for(self, duals: np.ndarray, bound: float) -> float:
        """The `best_bin` for which `bound_from` gives this bound, up to rounding."""
        total = float(duals.sum())
        return total / min(bound, -1e-9) if self.fewest else (bound - total) / self.bins


def bins_of(place: np.ndarray) -> list[Members]:
    """Convert each item's bin, or −1 for none, to the members of each bin that is used."""
    order = np.argsort(place, kind="stable")
    order = order[place[order] >= 0]
    ends = (np.flatnonzero(np.diff(place[order])) + 1).tolist()
    listed = order.tolist()
    return [tuple(listed[a:b]) for a, b in zip([0, *ends], [*ends, None], strict=True) if listed]


def places_of(bins: Iterable[Members], size: int) -> np.ndarray:
    """Convert the members of each bin to each item's bin, or −1 for none."""
    place = np.full(size, -1)
    bins = list(bins)
    items = np.fromiter(itertools.chain.from_iterable(bins), int)
    place[items] = np.repeat(np.arange(len(bins)), np.array(list(map(len, bins)), int))
    return place


class PackingSearch(Search):
    """A `Search` whose `x` holds each item's bin, counted from 1, or 0 if the item is left out."""

    def __init__(self, task: Task, settings: Settings, finest: float, spent: float = 0.0) -> None:
        self.task = task
        is_profit_sum = not task.knapsack.instance.resource.has_cost
        steps = np.ones(len(task.may)) if task.fewest else task.profit * task.may

        def appraise(x: np.ndarray, _: object) -> Appraisal:
            return _appraise(task, x.astype(int) - 1)

        super().__init__(appraise, steps, settings, is_profit_sum, finest, spent)
        if task.fewest:
            self.bound_all(-float(task.must.any()))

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

    def settings_left(self, gap: float) -> Settings:
        """The settings for a subproblem's search, with what remains of this search's limits."""
        own = self.settings
        spent = working_time() - self.started
        return Settings(gap, own.seconds - spent, own.nodes - self.nodes, own.progress)

    def _standing(self) -> str:
        if not self.task.fewest:
            return super()._standing()
        count = f"{-self.value:,.0f}" if self.has_packing else "none yet"
        return f"bins {count}  bound {np.ceil(-self.bound):,.0f}"


def _appraise(task: Task, place: np.ndarray) -> Appraisal:
    bins = bins_of(place)
    packed = place >= 0
    if len(bins) > task.bins or (task.must & ~packed).any() or (packed & ~task.may).any():
        return NEVER
    values = [-task.bin_cost * len(bins)]
    uppers = [-task.bin_cost * len(bins)]
    for members in bins:
        value, upper = task.knapsack.appraise(members)
        if upper == -math.inf:
            return NEVER
        values.append(value)
        uppers.append(upper)
    return Appraisal(math.fsum(values), math.fsum(uppers))
