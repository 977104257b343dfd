"""The state of the search for the least capacity, and of its trials of single capacities."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.solution import Status
from ...search.appraisal import Appraisal
from ...search.compiled import working_time
from ...search.tree import Settings, Stop
from ..building import Offer, task_of
from ..knapsack import NEVER, Members
from ..packing_search import PackingSearch, finest_gap
from ..rules import Asked
from ..task import PackedBin, Task
from .capacity import Capacity

_FINEST_SINGLE_GAP = 1e-6
"""In float32, a load that passes a capacity by a quarter of this still fits."""


class BalanceSearch(PackingSearch):
    """Its value is minus the capacity that a packing needs. Its `task` has an ample capacity."""

    def __init__(self, problem: Any, position: int, asked: Asked, settings: Settings) -> None:
        started = working_time()
        self._problem = problem
        self._position = position
        self._asked = asked
        self.settings = settings
        self.capacity = Capacity(problem, position)
        self.critical: Members = ()
        """A bin of the incumbent that needs all of its capacity."""
        task = self.task_at(self.capacity.ample)
        finest = max(finest_gap(task, False), _FINEST_SINGLE_GAP * self.capacity.is_single)
        super().__init__(task, settings, finest, working_time() - started)

    def _steps(self) -> tuple[np.ndarray, bool]:
        step = self.capacity.step
        return np.full(len(self.task.may), step or 1e-12 * self.capacity.ample), step > 0

    def _first_bound(self) -> float:
        return 0.0

    def task_at(self, capacity: float) -> Task:
        """Raises `Misfits` if quick tests show that an item fits no bin of this capacity."""
        problem = self._problem.changing(self._position, at_most=np.float64(capacity))
        bins = min(self._asked.bins or 0, problem.size - len(self._asked.leave))
        return task_of(problem, [Offer(problem, 1.0, bins, [0])], self._asked, self.settings)

    def allows(self, bins: list[PackedBin]) -> bool:
        """Whether these bins are a feasible packing at an ample capacity."""
        return super()._appraise(self._x_of(bins)).value > -math.inf

    def start_from(self, bins: list[PackedBin]) -> None:
        """Offer the first packing. No later one may leave more bins empty."""
        self.task = self.task._replace(min_bins=len(bins))
        self.offer_bins(bins)

    def _appraise(self, x: np.ndarray) -> Appraisal:
        if super()._appraise(x).value == -math.inf:
            return NEVER
        bins = [each.members for each in self._bins_in(x)]
        if not bins:
            return Appraisal(0.0, 0.0)
        needed, critical = self.capacity.needed_by(bins)
        self.critical = bins[critical] if -needed > self.value else self.critical
        return Appraisal(-needed, -needed)

    def _standing(self) -> str:
        found = f"{-self.value:.10g}" if self.has_packing else "none yet"
        return f"capacity {found}  bound {0.0 - self.bound:.10g}"


class Trial(PackingSearch):
    """The search for any packing at one capacity."""

    def __init__(self, owner: BalanceSearch, task: Task, capacity: float) -> None:
        self.capacity = capacity
        self._owner = owner
        super().__init__(task, owner.settings_left(0.0), finest_gap(task, False))
        self.report_to(owner, owner.show_progress)

    def take(self, step: Callable[[], Any], fraction: float = 1.0) -> None:
        """Take this step, within the owner's limits and this fraction of its remaining time."""
        owner = self._owner
        left = owner.settings_left(0.0)
        seconds = working_time() - self.started + fraction * left.seconds
        self.settings = left._replace(seconds=seconds, nodes=self.nodes + left.nodes)
        nodes, bounds = self.nodes, self.bounds
        self.guarded(step)
        owner.count(self.nodes - nodes, self.bounds - bounds)
        if self.stopped == Status.INTERRUPTED:
            raise Stop(Status.INTERRUPTED)

    @property
    def is_closed(self) -> bool:
        return self.has_packing or self.bound == -math.inf

    def _report(self) -> None:
        self._owner.show_progress()
