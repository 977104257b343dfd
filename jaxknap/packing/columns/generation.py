"""Column generation for the linear relaxation of a packing (Gilmore and Gomory, 1961).

It is stabilised by the boxstep method (Marsten, Hogan and Blankenship, 1975). Each round:

1. Solve the master problem with its duals confined to a box.
2. Price heuristically, which supplies most columns, and estimate the Lagrangian bound.
3. Price exactly, by a search, only if that would improve the proven bound enough, and to no finer a
   gap than that needs.
4. Move the box's centre to these duals if the estimate has improved enough. Widen the box if
   pricing has converged at its boundary, and stop if it has converged inside.
"""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..knapsack import Members
from ..packing_search import PackingSearch
from ..task import PackedBin, Task
from .master import Master, MasterSolution, groups_of
from .pricing import Pricer

# Tuning.
_FIRST_WIDTH = 0.01
_MAX_WIDTH = 1e9
_STARTS = 40
_MAX_PRICING_GAP = 0.1
LIMIT_FRACTION = 0.4
"""The fraction of the remaining limits that the exact searches of one round may use."""
_GAP_FRACTION = 0.1
"""Duals are good enough once their gap is this fraction of the master's distance to the cutoff."""


class Relaxation(NamedTuple):
    """The state of column generation on a task, from which another run can start."""

    bound: float
    duals: np.ndarray
    bins: list[PackedBin]
    """Columns worth keeping."""
    solution: MasterSolution | None = None


class Generation:
    """One run of column generation. Its `bound` is valid at all times.

    With `proves=False` it never prices exactly, and only seeks a good primal solution. With a
    limit on the `work` of each exact search, it makes no more once one has been cut short.
    """

    def __init__(
        self,
        task: Task,
        search: PackingSearch,
        known: Relaxation,
        rows: int,
        proves: bool = True,
        work: float = math.inf,
    ) -> None:
        self.task = task
        self.search = search
        self.proves = proves
        self.bound = known.bound
        self.solution: MasterSolution | None = None
        self.duals = np.where(task.must, known.duals, np.maximum(known.duals, 0)) * task.may
        self._is_limited = work < math.inf
        self.pricer = Pricer(task, search, len(np.unique(task.kind[task.may])) > rows, work)
        self.master = Master(task, self.duals, groups_of(task, self.duals, rows))
        self.master.add(self.pricer.appraised(known.bins))
        self._rng = np.random.default_rng(search.nodes)
        self._width = _FIRST_WIDTH
        self._estimate = math.inf
        """The bound at the box's centre, as estimated from the best bin found."""
        self._wait = self._patience = 4.0
        """`_wait` counts down the rounds until exact pricing may run before the heuristic has
        converged. After a search that misses its target it restarts from `_patience`, doubled."""
        self.on_bound: Callable[[float], None] = lambda _: None
        """Called with each new bound, so that it counts even if a limit then stops the run."""

    @property
    def known(self) -> Relaxation:
        return Relaxation(self.bound, self.duals, self.master.bins, self.solution)

    def run(self, rounds: float = math.inf) -> bool:
        """Run at most so many rounds. Returns False if they were too few to finish."""
        search = self.search
        done = 0
        while self.bound > search.cutoff and (done := done + 1) <= rounds:
            search.count_node()
            self.master.confine(self.duals, self._width)
            if self._width > _MAX_WIDTH:
                return True
            if (solution := self.master.solve(search.tick)) is None:
                self._width *= 4
                continue
            self.solution = solution
            if not solution.is_boxed and self._cannot_improve(solution.value):
                return True
            if self._round(solution):
                return True
        return done <= rounds

    def _cannot_improve(self, value: float) -> bool:
        """Whether the bound cannot improve usefully, as it never falls below the master's value."""
        task = self.task
        if task.counts_only_bins:
            value = -task.cost_to_cover(-value - 1e-7 * task.typical_cost, task.costs)
        return self.proves and value > -math.inf and self.bound - value <= self._tolerance(value)

    def _tolerance(self, value: float) -> float:
        """The absolute tolerance within which a bound counts as equal to the master's value."""
        above = value - self.search.cutoff if self.search.has_packing else 1e-3 * abs(value)
        if self.task.counts_only_bins:
            most = 0.02 * self.task.typical_cost
            above = min(abs(above), most) if self.proves else most
        return max(_GAP_FRACTION * abs(above), 1e-10 * abs(value))

    def _round(self, solution: MasterSolution) -> bool:
        """Price at one solution of the master. Returns True if that was the last round."""
        duals = solution.duals
        total = float(duals.sum())
        task = self.task
        found, bounds = self.pricer.guess(duals, self._starts(solution), solution.thresholds)
        best, net_values, added = self._add_columns(found, solution)
        if self.proves and np.isfinite(bounds).all():
            self._prove(task.bound_from(duals, bounds))
        estimate, scale = task.estimate_from(total, net_values)
        converged = not added or estimate - solution.value <= self._tolerance(solution.value)
        last = converged and not solution.is_boxed
        self._wait = self._wait - 1
        may_prove = self.proves and (last or self._wait <= 0) and np.isinf(bounds).any()
        if may_prove and (target := self._target(duals, net_values, last)) is not None:
            found = self._price_exactly(duals, best, net_values, target, last)
            _, found_values, more = self._add_columns(found, solution)
            if self.bound > target:  # the estimate was too optimistic, or the search is slow
                is_hopeful = more or self.pricer.has_adaptive_bound
                self._wait = self._patience = 2 * self._patience if is_hopeful else math.inf
            estimate, scale = task.estimate_from(total, np.maximum(net_values, found_values))
            is_enough = self.bound <= target and not task.counts_only_bins
            converged = converged and (not more or is_enough)
        if converged or self._estimate - estimate >= 0.3 * (self._estimate - solution.value):
            # Farley's bound scales the duals until no bin's net value exceeds its cost.
            self.duals = scale * duals
            self._estimate = estimate
            self._width *= 2 if converged and solution.is_boxed else 1
        return converged and not solution.is_boxed

    def _price_exactly(
        self,
        duals: np.ndarray,
        starts: list[Members],
        net_values: np.ndarray,
        target: float,
        last: bool,
    ) -> dict[PackedBin, float]:
        """Try to prove the target, by the quicker methods first. Returns the bins that turn up."""
        pricer = self.pricer
        gap = self._gap_for(target, duals, net_values)
        found: dict[PackedBin, float] = {}
        is_approximate = self._is_limited and pricer.has_adaptive_bound
        if is_approximate:
            self._prove(pricer.adaptive_bound(duals, net_values))
        if pricer.enumerates:
            found, bounds = pricer.guess(duals, [], net_values * (1 + gap), is_thorough=True)
            self._prove(self.task.bound_from(duals, bounds))
            if found or np.isfinite(bounds).all():
                return found
        is_slow = pricer.was_cut_short or (not last and (is_approximate or pricer.enumerates))
        if self.bound > target and not (self._is_limited and is_slow):
            bins, bounds = pricer.best(duals, starts, gap, LIMIT_FRACTION)
            self._prove(self.task.bound_from(duals, bounds))
            found = pricer.appraised(bins)
        return found

    def _prove(self, bound: float) -> None:
        self.bound = min(self.bound, bound)
        self.on_bound(self.bound)

    def _starts(self, solution: MasterSolution) -> list[PackedBin]:
        """For heuristic pricing: some bins of the solution, and a few single items in each type."""
        rng = self._rng
        starts = [solution.bins[k] for k in rng.permutation(len(solution.bins))[:_STARTS].tolist()]
        types = rng.permutation(np.tile(np.flatnonzero(self.task.counts), 3))[:_STARTS].tolist()
        items = rng.choice(np.flatnonzero(self.task.may), len(types)).tolist()
        return starts + [PackedBin(a, (item,)) for a, item in zip(types, items, strict=True)]

    def _add_columns(
        self, found: dict[PackedBin, float], solution: MasterSolution
    ) -> tuple[list[Members], np.ndarray, int]:
        """Add the bins with a positive reduced cost as columns.

        Returns for each type the best bin and its net value, and how many columns were added.
        """
        best: list[Members] = [()] * len(self.task.types)
        for of_type, members in solution.bins[::-1]:
            best[of_type] = members
        net_values = solution.thresholds.copy()
        useful = {}
        for each, value in found.items():
            net_value = value - solution.duals[list(each.members)].sum()
            if net_value > solution.thresholds[each.type] * (1 + 1e-11):
                useful[each] = value
                if net_value > net_values[each.type]:
                    best[each.type] = each.members
                    net_values[each.type] = net_value
        return best, net_values, self.master.add(useful)

    def _target(self, duals: np.ndarray, net_values: np.ndarray, last: bool) -> float | None:
        """The bound to prove if these net values are the best, or None if it gains too little."""
        task = self.task
        cutoff = max(self.search.cutoff, task.floor)
        hoped = task.bound_from(duals, net_values * (1 + 1e-9 * task.counts_only_bins))
        if hoped <= cutoff:
            return cutoff
        estimate, _ = task.estimate_from(float(duals.sum()), net_values)
        target = estimate + self._tolerance(estimate)
        if task.counts_only_bins:  # with one type, the next bound is a whole bin worse
            target = hoped if len(task.types) == 1 else max(hoped, target)
        halves = target - cutoff <= (self.bound - cutoff) / 2
        if task.counts_only_bins:
            return target if target < self.bound and (last or halves) else None
        return target if last or (halves and self.search.has_packing) else None

    def _gap_for(self, target: float, duals: np.ndarray, net_values: np.ndarray) -> float:
        """Nearly the widest relative gap on these net values that still proves the target."""
        if not net_values.any():
            return 0.0
        gaps = _MAX_PRICING_GAP * 0.8 ** np.arange(100)

        def proves(gap: float) -> bool:
            return self.task.bound_from(duals, net_values * (1 + gap)) <= target

        return 0.9 * float(np.append(gaps, 0.0)[bisect.bisect(gaps, False, key=proves)])
