"""All packing problems in one form: maximise the bins' values, less a fixed cost for each bin.

In bin packing no item has a profit, and each type of bin has a cost, which is 1 for the fewest.
In the multiple knapsack problem bins cost nothing.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .covering import Supply, fractional_cover, least_cost_bound
from .knapsack import Knapsack, Members

_ROUNDING = 1e-14


class BinType(NamedTuple):
    knapsack: Knapsack
    cost: float
    count: int  # type: ignore[assignment]
    """The most bins of this type that may be used."""
    least: int = 0
    """The fewest, in a node of branch-and-price."""


class PackedBin(NamedTuple):
    type: int
    """Its position among the task's `types`."""
    members: Members


class Task(NamedTuple):
    knapsack: Knapsack
    """A bin with the largest of each of the types' capacities, which is a relaxation of each."""
    types: tuple[BinType, ...]
    is_bin_packing: bool
    """True if all items are packed at the least cost, and False for the most value."""
    bins: int
    """The largest number of bins that may be used."""
    must: np.ndarray
    """Marks the items that must be packed."""
    may: np.ndarray
    """Marks the items that may be packed, including those that must be."""
    wanted: np.ndarray
    """`must` as the caller gave it, before any bin was fixed."""
    min_bins: int = 0
    """The fewest bins that may be used. Bounds may ignore this."""

    @property
    def profit(self) -> np.ndarray:
        return self.knapsack.instance.profit

    @property
    def kind(self) -> np.ndarray:
        """A label for each item, equal for items that are interchangeable."""
        return 2 * self.knapsack.kind + self.wanted

    @property
    def costs(self) -> np.ndarray:
        return np.array([each.cost for each in self.types], float)

    @property
    def counts(self) -> np.ndarray:
        return np.array([each.count for each in self.types], int)

    @property
    def typical_cost(self) -> float:
        """For tolerances and heuristics: the median of the bins' positive costs, or 1."""
        positive = sorted(each.cost for each in self.types if each.cost > 0)
        return positive[len(positive) // 2] if positive else 1.0

    @property
    def counts_only_bins(self) -> bool:
        """Whether a packing's value depends on nothing but how many bins of each type it has."""
        return self.is_bin_packing and self.knapsack.instance.is_chance

    @property
    def floor(self) -> float:
        """A strict lower bound on the value of every packing."""
        worst = float(np.abs(self.profit) @ self.may) + self.knapsack.max_cost(self.may, self.bins)
        return -1.001 * (worst + max(each.cost for each in self.types) * self.bins) - 1e-300

    def limited_to(self, bins: int) -> "Task":
        """The task with at most so many bins in all."""
        types = tuple(each._replace(count=min(each.count, bins)) for each in self.types)
        return self._replace(types=types, bins=min(bins, sum(each.count for each in types)))

    def without(self, packed: Sequence[PackedBin]) -> "Task":
        """The task that remains once these bins are fixed."""
        free = np.ones_like(self.may)
        for each in packed:
            free[list(each.members)] = False
        left = (self.counts - self.counts_in(packed)).tolist()
        types = tuple(a._replace(count=count) for a, count in zip(self.types, left, strict=True))
        rest = self._replace(types=types, must=self.must & free, may=self.may & free, min_bins=0)
        return rest.limited_to(self.bins - len(packed))

    def split_by_count(self, used: np.ndarray) -> list["Task"]:
        """Two tasks that round one of these numbers of bins down and up; none if all are whole."""
        used = np.clip(used, [each.least for each in self.types], self.counts)
        fractionality = np.abs(used - np.round(used))
        merit = np.where(fractionality > 1e-6, fractionality * self.costs, 0)
        if not merit.any():
            return []
        number = int(merit.argmax())
        before, (own, *after) = self.types[:number], self.types[number:]
        rounded = own._replace(count=int(used[number])), own._replace(least=math.ceil(used[number]))
        return [self._replace(types=(*before, each, *after)) for each in rounded]

    def counts_in(self, packed: Sequence[PackedBin]) -> np.ndarray:
        """How many of these bins are of each type."""
        return np.bincount([each.type for each in packed], minlength=len(self.types))

    def value_of(self, packed: PackedBin) -> float:
        """A bin's value before its cost, or −inf unless it is certainly feasible."""
        return self.types[packed.type].knapsack.appraise(packed.members).value

    def bound_from(self, duals: np.ndarray, best_bins: np.ndarray) -> float:
        """The Lagrangian bound on all packings, for the items' dual values π.

        `best_bins` has for each type an upper bound K on a bin's net value: its value less its
        items' duals. An optional item must have π ≥ 0, and an item that may not be packed, π = 0.
        Then the duals of the packed items sum to at most Σπ, so with y bins of each type,
        value ≤ Σπ + Σ y·(K − cost). In bin packing they sum to exactly Σπ, and a bin's value is
        minus its penalty, so −Σπ ≤ Σ y·K + the penalties. For one type without a penalty, that is
        Farley's bound (1990).
        """
        total = math.fsum(duals.tolist())
        total += _ROUNDING * float((np.abs(duals) + np.abs(self.profit)) @ (duals != 0))
        best_bins = np.maximum(best_bins, 0.0) * (1 + _ROUNDING)
        if self.is_bin_packing:
            bound = -self.cost_to_cover(-total, best_bins, self._price_of_shortfall)
        else:
            bound = total + self._most_of(best_bins)
        return bound if bound >= self.floor else -math.inf

    def estimate_from(self, total: float, best_bins: np.ndarray) -> tuple[float, float]:
        """`bound_from` for fractions of bins and duals with this `total`; and their best factor."""
        if not self.is_bin_packing:
            return total + self._most_of(best_bins), 1.0
        fixed, rest, supplies = self._after_least(-total, best_bins)
        cover = fractional_cover(supplies, rest, self._price_of_shortfall)
        return -(fixed + cover.cost), cover.rate or 1.0

    def cost_to_cover(self, total: float, capacities: np.ndarray, price: float = math.inf) -> float:
        """A lower bound on the cost of bins whose capacities reach `total`: see `covering.py`."""
        fixed, rest, supplies = self._after_least(total, capacities)
        return fixed + least_cost_bound(supplies, rest, price)

    @property
    def _price_of_shortfall(self) -> float:
        return math.inf if self.counts_only_bins else 1.0

    def _most_of(self, best_bins: np.ndarray) -> float:
        counts = self.counts
        return float(best_bins[counts > 0] @ counts[counts > 0])

    def _after_least(self, total: float, capacities: np.ndarray) -> tuple[float, float, list]:
        """The cost of the bins that must be used, the total that they leave, and the other bins."""
        pairs = list(zip(self.types, np.minimum(capacities, 1e300).tolist(), strict=True))
        fixed = sum(each.cost * each.least for each, _ in pairs)
        held = sum(capacity * each.least for each, capacity in pairs) * (1 + _ROUNDING)
        others = [Supply(capacity, a.cost, a.count - a.least) for a, capacity in pairs]
        return fixed, total - held, others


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


def packed_bins(place: np.ndarray, types: np.ndarray) -> list[PackedBin]:
    """The bins that are used, from each item's bin and each bin's type."""
    used = types[np.unique(place[place >= 0])].tolist()
    return list(map(PackedBin, used, bins_of(place)))


def places_in(bins: Iterable[PackedBin], size: int) -> np.ndarray:
    return places_of((each.members for each in bins), size)
