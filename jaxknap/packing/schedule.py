"""The algorithm for one packing problem: cheap methods first, then heuristics and bounds in turn.

A few items go straight to the dynamic program of `partitions.py`. Otherwise, until the gap closes:

1. Compute the bounds that need no search, and greedy packings.
2. Improve the packing by simulated annealing. With several types, bound it by `fleet_tree.py`.
3. Bound it by column generation (Gilmore and Gomory, 1961), with items aggregated into few rows.
4. Dive from the master problem's solution, and anneal again. With at most
   `MAX_ITEMS_AFTER_ONE_ROUND` items, finish with the dynamic program.
5. Go back to step 3 with more work and twice as many rows. Once the rows can be refined no further,
   branch-and-price takes the place of step 3, unless there are too many items.
"""

import itertools
import math
from functools import cached_property, partial

import numpy as np

from ..search.tree import Stop
from . import misfits, partitions
from .bounds.fleet_tree import fleet_tree
from .bounds.simple import simple_bound
from .bounds.surrogates import Surrogate
from .columns import enumeration
from .columns.branching import Branch
from .columns.diving import dive
from .columns.first_duals import first_duals
from .columns.generation import LIMIT_FRACTION, Generation, Relaxation
from .columns.pricing import Pricer
from .heuristics.packer import Packer
from .knapsack import Members
from .packing_search import PackingSearch
from .task import PackedBin, Task

MANY_ITEMS = 10_000
"""With more items than this, the search stops at the gap `GAP_FOR_MANY`."""
GAP_FOR_MANY = 0.01
"""A relative tolerance on the bound."""
# Tuning.
_MIN_ROWS = 60
_MAX_ROWS = 2000
_MAX_VECTORS = 300
_MAX_ITEMS_TO_BRANCH = 500
_FIRST_WORK = 2e5
_WORK_PER_KIND = 3e3
_WORK_PER_NODE = 2e4
_MAX_WORK = 1e9
_FIRST_RUNS = 4
_FIRST_GAP = 0.02
_FIRST_LIMIT_FRACTION = 0.1
_SEARCH_WORK = 100.0
"""The work of the exact searches of one round of pricing, for each move of annealing."""
_WORK_PER_ROUND = 1e4
"""The moves of annealing for each round of column generation."""
_WORK_PER_ROW_AND_ROUND = 500
_MAX_ROUNDS = 500
_WORK_PER_FLEET = 2e4
"""The moves of annealing for each node of `fleet_tree`."""
_FLEETS = 3
"""Of several types, annealing gives up once so many fleets in succession have failed."""


def run(search: PackingSearch) -> None:
    """Raises `Misfits` if there is no packing because a required item fits no bin."""
    if partitions.has_at_most(search.task, partitions.MAX_ITEMS):
        try:
            partitions.run(search)
        except (Stop, KeyboardInterrupt):
            Schedule(search).begin()
            raise
    else:
        schedule = Schedule(search)
        schedule.begin()
        schedule.improve()
    if search.bound == -math.inf:
        misfits.raise_if_proven(search)


def first_work(kinds: int) -> float:
    """The moves of the first runs of annealing, for so many kinds of items."""
    return _FIRST_WORK + _WORK_PER_KIND * min(kinds, _MAX_ROWS)


def is_near_enough(search: PackingSearch, share: float = 1.0) -> bool:
    """Whether the gap is closed, or with many items within this share of `GAP_FOR_MANY`."""
    if search.is_closed:
        return True
    many = int(search.task.may.sum()) > MANY_ITEMS and search.has_packing
    return many and search.bound - search.value <= share * GAP_FOR_MANY * abs(search.bound)


class Schedule:
    """The steps of the algorithm, and what they hand on to each other."""

    def __init__(self, search: PackingSearch, seed: int = 0) -> None:
        self.search = search
        self.task = search.task
        self.packer = Packer(search, seed)
        self.known: Relaxation | None = None
        has_choice = self.task.is_bin_packing and len(self.task.types) > 1
        self._fleets = fleet_tree(self.task) if has_choice else iter(())
        self._is_relaxed = False
        """Whether the last run of column generation came to its end."""
        self._is_branching = False
        self._is_finished = False

    @cached_property
    def _kinds(self) -> int:
        return len(np.unique(self.task.kind[self.task.may]))

    @cached_property
    def _has_vectors(self) -> bool:
        """Whether a bin has a few items that differ in several resources. They aggregate badly."""
        return enumeration.suits(self.task, self.packer.model)

    @cached_property
    def work(self) -> float:
        """The moves of one run of annealing."""
        return first_work(self._kinds)

    @cached_property
    def rows(self) -> int:
        """The rows of the master problem."""
        most = _MAX_VECTORS if self._has_vectors else 2 * _MIN_ROWS
        return self._kinds if self._kinds <= most else _MIN_ROWS

    @property
    def is_over(self) -> bool:
        return self._is_finished or is_near_enough(self.search)

    def skip_rounds(self, rounds: int) -> None:
        """Take the work and the rows of so many rounds later."""
        self.work = min(self.work * 1.5 ** min(rounds, 50), _MAX_WORK)
        if rounds and self._kinds <= 2 * _MAX_VECTORS and self._has_vectors:
            self.rows = self._kinds
        self.rows = min(self.rows * 2**rounds, self._kinds, _MAX_ROWS)

    def begin(self) -> None:
        """Bounds that need no search, and greedy packings: all calls get these, despite limits."""
        self.search.bound_all(simple_bound(self.task))
        for _ in self.packer.first_packings():
            if self.is_over:
                break

    def improve(self) -> None:
        search = self.search
        self.anneal()
        self._bound_fleets()
        for _ in range(0 if self.task.knapsack.is_plain else _FIRST_RUNS - 1):
            self.anneal()
        if not (search.has_packing or self.is_over):
            misfits.raise_if_proven(search, self.packer.draft)
        while not self.is_over:
            self.take_round()

    def take_round(self) -> None:
        """Each round has a finer master problem, and more work for annealing and branching."""
        search = self.search
        size = np.count_nonzero(self.task.may)
        nodes = search.nodes
        self._bound_fleets()
        if not self._is_branching:
            self.relax()
        self.dive()
        # Where column generation is slow, annealing gets about as much time as that took.
        rounds = min(search.nodes - nodes, _MAX_ROUNDS) * (self._search_work < math.inf)
        self.anneal(rounds * _WORK_PER_ROW_AND_ROUND * max(self.rows, _MIN_ROWS) / self.work)
        if self.is_over:
            return
        if partitions.has_at_most(self.task, partitions.MAX_ITEMS_AFTER_ONE_ROUND):
            partitions.run(search)
            self._is_finished = True
        elif self._is_relaxed and self.rows == self._kinds and size <= _MAX_ITEMS_TO_BRANCH:
            self._branch()
        self.skip_rounds(1)

    def anneal(self, runs: float = 1) -> None:
        """Anneal so often. In bin packing each success saves a cost, and starts the count anew."""
        task = self.task
        is_one_fleet = len(task.types) == 1 and task.counts_only_bins
        patience = max(_FLEETS if task.is_bin_packing and not is_one_fleet else 1, runs)
        failures = 0
        while failures < patience and not self.is_over:
            improves = self.packer.anneal(self.work)
            failures = 0 if improves and task.is_bin_packing else failures + 1

    def _bound_fleets(self) -> None:
        for step in itertools.islice(self._fleets, math.ceil(self.work / _WORK_PER_FLEET)):
            self.search.bound_all(step.bound)
            if step.surrogate:
                self.packer.learn(step.surrogate)
            if self.is_over:
                return
            self.search.count_node()

    @property
    def _search_work(self) -> float:
        """The limit on an exact search, where that may be slow and must leave the others time."""
        knapsack = self.task.knapsack
        problem = knapsack.problem
        if knapsack.has_exact_model and not (problem.is_general or problem.row_count):
            return math.inf
        return _SEARCH_WORK * self.work / len(self.task.types)

    def _first_relaxation(self) -> Relaxation:
        """The first duals, and the bound that they give."""
        search = self.search
        task = self.task
        pricer = Pricer(task, search, work=self._search_work)
        nothing: list[Members] = [()] * len(task.types)
        if not (task.is_bin_packing or task.knapsack.is_monotone or search.bins):
            # Where bins must cover demands, the heuristics may find none. The best bin is a start.
            bins, _ = pricer.best(np.zeros_like(task.profit), nothing, _FIRST_GAP, LIMIT_FRACTION)
            for best in bins:
                search.offer_bins([best])
        duals = first_duals(task, search.bins, self.packer.guides[-1])
        if pricer.has_adaptive_bound:
            bins = search.bins or self.packer.draft
            search.bound_all(pricer.adaptive_bound(duals, _net_values(task, bins, duals)))
        elif not (pricer.enumerates or (task.counts_only_bins and task.knapsack.is_plain)):
            _, bounds = pricer.best(duals, nothing, _FIRST_GAP, _FIRST_LIMIT_FRACTION)
            search.bound_all(task.bound_from(duals, bounds))
        return Relaxation(math.inf, duals, [])

    def relax(self) -> None:
        """Run column generation."""
        search = self.search
        known = self.known = self.known or self._first_relaxation()
        if self.is_over:
            return
        known = known._replace(bound=search.bound, bins=known.bins + search.bins)
        generation = Generation(self.task, search, known, self.rows, work=self._search_work)
        generation.on_bound = search.bound_all
        is_limited = self._search_work < math.inf
        is_done = generation.run(self.work / _WORK_PER_ROUND if is_limited else math.inf)
        self._is_relaxed = is_done and not generation.pricer.was_cut_short
        self.known = generation.known
        if self.task.counts_only_bins and len(self.task.types) > 1 and generation.solution:
            solution = generation.solution
            self.packer.learn(Surrogate(-solution.duals, solution.thresholds))

    def dive(self) -> None:
        """Dive, pack the remaining items greedily, and anneal from that packing."""
        packer = self.packer
        if self.known and not self.is_over:
            fixed = dive(self.task, self.search, self.known, max(self.rows, _MIN_ROWS), packer.rng)
            start = fixed + packer.completed(self.task.without(fixed))
            packer.offer(start)
            if not self.is_over:
                packer.anneal(self.work, start)

    def _branch(self) -> None:
        search = self.search
        assert self.known is not None
        until = partial(_has_passed, search, search.nodes + self.work / _WORK_PER_NODE)
        root = Branch(search, self.task, (), self.known._replace(bound=search.bound))
        self._is_finished = (
            search.resume(until) if self._is_branching else search.explore(root, until)
        )
        self._is_branching = True


def _net_values(task: Task, bins: list[PackedBin], duals: np.ndarray) -> np.ndarray:
    """For each type, the best net value among these bins; or the best of all, if it has none."""
    best = np.zeros(len(task.types))
    for each in bins:
        net_value = task.value_of(each) - duals[list(each.members)].sum()
        best[each.type] = max(best[each.type], net_value)
    return np.where(best > 0, best, best.max())


def _has_passed(search: PackingSearch, nodes: float) -> bool:
    return search.nodes >= nodes
