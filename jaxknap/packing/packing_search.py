"""The incumbent, the bound and the limits of the search for a packing."""

import math
from collections.abc import Sequence

import numpy as np

from ..search.appraisal import Appraisal
from ..search.compiled import interpreted, working_time
from ..search.gap import profit_step_of
from ..search.tree import Search, Settings
from .knapsack import NEVER
from .task import PackedBin, Task, bins_of, places_in

_step_of = interpreted(profit_step_of)
_FINEST_GAP = 1e-8
"""The smallest relative gap that a linear program's dual values can resolve."""


def finest_gap(task: Task, is_enumerated: bool) -> float:
    """The smallest relative gap that the bounds on this task can resolve."""
    return max(task.knapsack.items.finest_gap, 0.0 if is_enumerated else _FINEST_GAP)


class PackingSearch(Search):
    """A `Search` whose `x` says which bin each item is in.

    It is 0 for an item that is left out, and else 1 + the bin's type + its number times the number
    of types.
    """

    def __init__(self, task: Task, settings: Settings, finest: float, spent: float = 0.0) -> None:
        self.task = task
        steps, is_sum = self._steps()
        super().__init__(lambda x, _: self._appraise(x), steps, settings, is_sum, finest, spent)
        self.bound_all(self._first_bound())

    def _steps(self) -> tuple[np.ndarray, bool]:
        """What `Search` takes as the profits, and whether each packing's value is a sum of them."""
        task = self.task
        is_sum = not task.knapsack.instance.resource.has_cost
        if not task.is_bin_packing:
            return task.profit * task.may, is_sum
        step = _step_of(task.costs.tolist())
        smallest = task.costs.min(initial=task.typical_cost, where=task.costs > 0)
        return np.full(len(task.may), step or smallest), is_sum and step > 0

    def _first_bound(self) -> float:
        task = self.task
        if not task.is_bin_packing:
            return math.inf
        return -float(task.costs.min()) * max(int(task.must.any()), task.min_bins)

    @property
    def bins(self) -> list[PackedBin]:
        """The bins of the incumbent."""
        return self._bins_in(self.x)

    @property
    def has_packing(self) -> bool:
        return self.value > -math.inf

    @property
    def is_closed(self) -> bool:
        return self.bound <= self.cutoff

    def offer_bins(self, bins: Sequence[PackedBin]) -> float:
        return self.offer(self._x_of(bins))

    def _x_of(self, bins: Sequence[PackedBin]) -> np.ndarray:
        place = places_in(bins, len(self.x))
        types = np.array([*(each.type for each in bins), 0])
        return (1.0 + types[place] + place * len(self.task.types)) * (place >= 0)

    def settings_left(self, gap: float) -> Settings:
        """The settings for a subproblem's search, with what remains of this search's limits."""
        own = self.settings
        spent = working_time() - self.started
        return Settings(gap, own.seconds - spent, own.nodes - self.nodes, own.progress)

    def _bins_in(self, x: np.ndarray) -> list[PackedBin]:
        label = x.astype(int) - 1
        types = np.unique(label[label >= 0]) % len(self.task.types)
        return list(map(PackedBin, types.tolist(), bins_of(label)))

    def _appraise(self, x: np.ndarray) -> Appraisal:
        task = self.task
        bins = self._bins_in(x)
        if (
            not task.min_bins <= len(bins) <= task.bins
            or (task.counts_in(bins) > task.counts).any()
        ):
            return NEVER
        if (task.must & (x == 0)).any() or ((x > 0) & ~task.may).any():
            return NEVER
        values = [-task.types[each.type].cost for each in bins]
        uppers = values.copy()
        for each in bins:
            value, upper = task.types[each.type].knapsack.appraise(each.members)
            if upper == -math.inf:
                return NEVER
            values.append(value)
            uppers.append(upper)
        return Appraisal(math.fsum(values), math.fsum(uppers))

    def _standing(self) -> str:
        task = self.task
        if not task.is_bin_packing:
            return super()._standing()
        is_count = task.counts_only_bins and (task.costs == 1).all()
        found = f"{-self.value:,.10g}" if self.has_packing else "none yet"
        return f"{'bins' if is_count else 'cost'} {found}  bound {-self.bound:,.10g}"
