"""Branch-and-price. A node decides whether an item is packed, or whether two share a bin.

That is the rule of Ryan and Foster: if a mixture is no packing, one of these is true of a part of
it only. Both are rows on a single bin, so the same searches price every node.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...search.tree import Search
from ..task import PackingSearch, Task
from .generation import Generation, Relaxation
from .master import Mixture

_WHOLE = 1e-6


class Pair(NamedTuple):
    first: int
    second: int
    together: bool
    """If so, both are in one bin or both are left out. If not, no bin has both."""


class Branch:
    """The packings that keep these pairs, and the masks of this task."""

    def __init__(
        self, search: PackingSearch, task: Task, pairs: tuple[Pair, ...], known: Relaxation
    ) -> None:
        self._search, self._task, self._pairs, self._known = search, task, pairs, known
        self.bound = known.bound

    @property
    def nbytes(self) -> int:
        return 100 * len(self._known.bins) + 12 * len(self._known.prices)

    def _restricted(self) -> Task:
        rows, at_least = [], []
        for first, second, together in self._pairs:
            for signs in ((1, -1), (-1, 1)) if together else ((-1, -1),):
                rows.append(np.zeros(len(self._task.may), int))
                rows[-1][[first, second]] = signs
                at_least.append(0 if together else -1)
        knapsack = self._task.knapsack.restricted(np.array(rows), np.array(at_least))
        return self._task._replace(knapsack=knapsack)

    def expand(self, _: Search) -> Iterator["Branch"]:
        search, task = self._search, self._restricted()
        if not task.may.any():
            search.offer_bins([])
            return
        generation = Generation(task, search, self._known, len(task.may))
        generation.on_bound = search.narrow
        before = None
        while before != search.value:  # beside a better packing, a bound may be worth proving
            generation.run()
            before = search.value
            if mixture := generation.mixture:
                search.offer_bins(mixture.bins[: np.count_nonzero(mixture.amounts > 0.5)])
        if search.prunes(generation.bound):
            return
        children = list(self._split(generation.mixture))
        if not children and generation.pricer.was_cut_short:  # again, with what the limit leaves
            children = [(self._task, self._pairs)]
        if not children:  # rounding keeps this gap open, and the final bound covers it
            search.pruned_bound = max(search.pruned_bound, generation.bound)
        for child, pairs in children:
            yield Branch(search, child, pairs, generation.known._replace(mixture=None))

    def _split(self, mixture: Mixture | None) -> Iterator[tuple[Task, tuple[Pair, ...]]]:
        """The likelier child comes last, since of equal bounds the newest is expanded first."""
        if mixture is None or not mixture.bins:
            return
        task, size = self._task, self._task.knapsack.size
        bins = np.array([task.knapsack.indicator(members) for members in mixture.bins])
        shared = (bins.T * mixture.amounts) @ bins
        doubt = np.minimum(shared, 1 - shared)
        doubt[doubt < _WHOLE] = 0
        packed = np.diagonal(doubt) * size * ~task.must
        if packed.max() > 0:
            item = np.arange(len(size)) == packed.argmax()
            yield task._replace(may=task.may & ~item), self._pairs
            yield task._replace(must=task.must | item), self._pairs
            return
        merit = np.triu(doubt * np.sqrt(np.outer(size, size)), 1)
        for first, second, _ in self._pairs:
            merit[first, second] = 0
        if merit.max() > 0:
            first, second = map(int, np.unravel_index(merit.argmax(), merit.shape))
            for together in (False, True):
                yield task, (*self._pairs, Pair(first, second, together))
