"""Branch-and-price for packings, with the branching rule of Ryan and Foster (1981).

At each node:

1. Run column generation, offer the rounded solution of the master, and prune by the bound.
2. If the number of bins of one of several types is fractional, branch on that number.
3. If an optional item is packed fractionally, branch on whether it is packed.
4. Otherwise find two items that share a bin fractionally, and branch on whether they share one.

Without any of these, the sets of items that share a bin are decided. Giving them types is then a
transportation problem, whose basic solutions are integral. Steps 2 and 3 change the task, and step
4 adds linear constraints on a single bin, so the same searches price all nodes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...search.tree import Search
from ..packing_search import PackingSearch
from ..task import Task
from .generation import Generation, Relaxation
from .master import MasterSolution

_INTEGRALITY_TOLERANCE = 1e-6


class Pair(NamedTuple):
    first: int
    second: int
    together: bool
    """If True, both are in one bin or both are left out. If False, no bin has both."""


class Branch:
    """A node: the packings that respect these pairs, and this task's `must` and `may`."""

    def __init__(
        self, search: PackingSearch, task: Task, pairs: tuple[Pair, ...], known: Relaxation
    ) -> None:
        self._search = search
        self._task = task
        self._pairs = pairs
        self._known = known
        self.bound = known.bound

    @property
    def nbytes(self) -> int:
        return 100 * len(self._known.bins) + 12 * len(self._known.duals)

    def _restricted(self) -> Task:
        rows = []
        at_least = []
        for first, second, together in self._pairs:
            for signs in ((1, -1), (-1, 1)) if together else ((-1, -1),):
                rows.append(np.zeros(len(self._task.may), int))
                rows[-1][[first, second]] = signs
                at_least.append(0 if together else -1)
        task = self._task
        knapsacks = dict.fromkeys([task.knapsack, *(each.knapsack for each in task.types)])
        restricted = {a: a.restricted(np.array(rows), np.array(at_least)) for a in knapsacks}
        types = tuple(each._replace(knapsack=restricted[each.knapsack]) for each in task.types)
        return task._replace(knapsack=restricted[task.knapsack], types=types)

    def expand(self, _: Search) -> Iterator["Branch"]:
        search = self._search
        task = self._restricted()
        if not task.may.any():
            search.offer_bins([])
            return
        generation = Generation(task, search, self._known, len(task.may))
        generation.on_bound = search.bound_node
        before = None
        while before != search.value:  # a better incumbent may make a bound worth proving
            generation.run()
            before = search.value
            if solution := generation.solution:
                search.offer_bins(solution.bins[: np.count_nonzero(solution.amounts > 0.5)])
        if search.prunes(generation.bound):
            return
        children = list(self._split(generation.solution))
        if not children and generation.pricer.was_cut_short:  # retry with the remaining budget
            children = [(self._task, self._pairs)]
        if not children:  # rounding keeps this gap open, and the final bound covers it
            search.set_aside(generation.bound)
        for child, pairs in children:
            yield Branch(search, child, pairs, generation.known._replace(solution=None))

    def _by_count(self, solution: MasterSolution) -> list[Task]:
        """The children that round the most fractional number of bins of a type, if there is any."""
        task = self._task
        if not task.is_bin_packing or (len(task.types) == 1 and task.counts_only_bins):
            return []  # bins are free, or the bound is rounded already
        used = np.bincount([a.type for a in solution.bins], solution.amounts, len(task.types))
        return task.split_by_count(used)

    def _split(self, solution: MasterSolution | None) -> Iterator[tuple[Task, tuple[Pair, ...]]]:
        """The children. The likelier comes last, as ties in the bound go to the newest node."""
        if solution is None or not solution.bins:
            return
        task = self._task
        if children := self._by_count(solution):
            yield from ((child, self._pairs) for child in children)
            return
        size = self._task.knapsack.size
        bins = np.array([task.knapsack.indicator(each.members) for each in solution.bins])
        shared = (bins.T * solution.amounts) @ bins
        fractionality = np.minimum(shared, 1 - shared)
        fractionality[fractionality < _INTEGRALITY_TOLERANCE] = 0
        packed = np.diagonal(fractionality) * size * ~task.must
        if packed.max() > 0:
            item = np.arange(len(size)) == packed.argmax()
            yield task._replace(may=task.may & ~item), self._pairs
            yield task._replace(must=task.must | item), self._pairs
            return
        merit = np.triu(fractionality * np.sqrt(np.outer(size, size)), 1)
        for first, second, _ in self._pairs:
            merit[first, second] = 0
        if merit.max() > 0:
            first, second = map(int, np.unravel_index(merit.argmax(), merit.shape))
            for together in (False, True):
                yield task, (*self._pairs, Pair(first, second, together))
