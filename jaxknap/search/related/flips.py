"""The best selection, and for each item the best that treats it the other way.

Each flip is a search with one item fixed. A selection that one of them finds starts the searches of
all the items that it flips, and copies on the same side share one search.
"""

import numpy as np

from ...core.solution import Status
from ...problems import Problem
from ..gap import FINEST_GAP
from .budget import Budget, Found
from .copies import Copies
from .restrictions import by_kernel, chunks, flipped, is_plain, solve_fixed, solve_whole

_FAIR_SHARES = 2
"""Tuning: a flip gets this many equal shares of a limit. Those left open come round again."""


def best_and_flips(problem: Problem, budget: Budget) -> list[Found]:
    """The best selection first, and then an entry for each item."""
    flips = _Flips(Found.nothing(problem.size))
    with budget:
        best = solve_whole(problem, budget, 0.5)
        if not best.exists and best.was_cut_short and not budget.is_spent():
            best = budget.solve(problem, ceiling=best.bound)
        flips = _Flips(best)
        if best.exists:
            flips.search_all(problem, budget)
    return flips.results(budget.stopped or flips.best.status)


class _Flips:
    def __init__(self, best: Found) -> None:
        self.best, size = best, len(best.x)
        self.others = [best.emptied(Status.NODE_LIMIT)] * size
        self.searched = np.zeros(size, bool)
        self.stands_for = np.arange(size)
        """For each item, the copy whose search it shares."""

    def search_all(self, problem: Problem, budget: Budget) -> None:
        items = self._without_copies(Copies.of(problem))
        budget.progress.expect(1 + len(items))
        for chunk in chunks(len(items), problem.size) if is_plain(problem) else ():
            if budget.is_spent():
                return
            found = by_kernel(problem, flipped(self.best.x, items[chunk]), budget)
            for item, each in zip(items[chunk].tolist(), found, strict=True):
                if each.is_closed:
                    self._keep(item, each)
                else:
                    self._share(each)
        waiting = items[~self.searched[items]].tolist()
        while waiting:
            for done, item in enumerate(waiting):
                if budget.is_spent():
                    return
                self._search(problem, item, budget, min(_FAIR_SHARES / (len(waiting) - done), 1))
            waiting = [k for k in waiting if budget.is_limited and self.others[k].was_cut_short]

    def _without_copies(self, copies: Copies) -> np.ndarray:
        """The items that need a search. Of a kind that is partly taken, a swap loses nothing."""
        x = self.best.x
        counts = copies.counts(x)
        split = ((counts > 0) & (counts < copies.quantity))[copies.kind]
        self.stands_for = np.where(split, self.stands_for, copies.first[copies.kind])
        for item in np.flatnonzero(split).tolist():
            other = int(np.argmax((copies.kind == copies.kind[item]) & (x != x[item])))
            swap = _swapped(x, item, other)
            self.others[item] = self.best._replace(x=swap, nodes=0, bounds=0)
        self.searched |= split
        return np.flatnonzero(~split & (copies.rank == 0))

    def _search(self, problem: Problem, item: int, budget: Budget, share: float) -> None:
        known, (fixed,) = self.others[item], flipped(self.best.x, np.array([item]))
        starts = [self.best.x ^ (fixed != 0), known]
        self._keep(item, solve_fixed(problem, fixed, budget, share, starts, known.bound))

    def _keep(self, item: int, found: Found) -> None:
        self.others[item], self.searched[item] = found, True
        self._share(found)

    def _share(self, found: Found) -> None:
        """A selection serves every item that it flips."""
        for other in np.flatnonzero((found.x != self.best.x) & found.exists).tolist():
            known = self.others[other]
            if found.value > known.value and known.status != Status.FAILED:
                bound = max(known.bound, found.value)
                self.others[other] = known._replace(x=found.x, value=found.value, bound=bound)

    def results(self, stopped: Status) -> list[Found]:
        best, others = self.best, []
        for item, copy in enumerate(self.stands_for.tolist()):
            found = self.others[copy]
            found = found._replace(status=found.status if self.searched[copy] else stopped)
            if copy != item:
                found = found._replace(x=_swapped(found.x, item, copy), nodes=0, bounds=0)
            others.append(found)
        # Within the gap, or after a limit, a flip can beat the first selection. The two then trade
        # places: for the items that they treat differently, the first is the other way.
        top = max(others, key=lambda found: found.value)
        if top.value > best.value + FINEST_GAP * abs(best.value):
            differ = (top.x != best.x).tolist()
            others = [best if own else found for own, found in zip(differ, others, strict=True)]
            best = best._replace(x=top.x, value=top.value, bound=max(best.bound, top.value))
        return [best, *others]


def _swapped(x: np.ndarray, one: int, other: int) -> np.ndarray:
    swapped = x.copy()
    swapped[[one, other]] = x[[other, one]]
    return swapped
