"""The best selection, and for each item the best that treats it the other way.

Each flip is a search with one item fixed. A selection that one of them finds starts the searches of
all the items that it flips, and copies on the same side share one search.
"""

import numpy as np

from ...core.selections import Selections
from ...core.solution import Status
from ...problems import Problem
from ..gap import FINEST_GAP
from .budget import Answers, Budget, Found
from .copies import Copies
from .restrictions import by_kernel, chunks, flipped, is_plain, solve_fixed, solve_whole

_FAIR_SHARES = 2
"""Tuning: a flip gets this many equal shares of a limit. Those left open come round again."""
_NOT_SEARCHED = -1


def best_and_flips(problem: Problem, budget: Budget) -> Answers:
    """The best selection first, and then an answer for each item."""
    flips = _Flips(Found.nothing(problem.size))
    with budget:
        best = solve_whole(problem, budget, 0.5)
        flips = _Flips(best)
        if not best.exists and best.was_cut_short and not budget.is_spent():
            flips = _Flips(budget.solve(problem, ceiling=best.bound))
        if flips.best.exists:
            flips.search_all(problem, budget)
    return budget.finish(lambda: flips.answers(budget.stopped or flips.best.status))


class _Flips:
    """What is known of each item's flip. Only the first copy of a kind is kept up to date."""

    def __init__(self, best: Found) -> None:
        self.best, size = best, len(best.x)
        self.selections = [best.x]
        self.source = np.zeros(size, int)
        """Each flip's place in `selections`."""
        self.value, self.bound = np.full(size, -np.inf), np.full(size, best.bound)
        self.status = np.full(size, _NOT_SEARCHED)
        self.stands_for = np.arange(size)
        """For each item, the copy whose search it shares: the first of its kind, or itself."""
        self.partner = np.arange(size)
        """For each item, the copy that it swaps with in that search's selection: the same one.

        But in a kind that is partly taken, it is a copy on the other side in the best selection.
        """

    def search_all(self, problem: Problem, budget: Budget) -> None:
        self._copies = Copies.of(problem)
        items = self._without_copies(self._copies)
        budget.progress.expect(1 + len(items))
        for chunk in chunks(len(items), problem.size) if is_plain(problem) else ():
            if budget.is_spent():
                return
            found = by_kernel(problem, flipped(self.best.x, items[chunk]), budget)
            for item, each in zip(items[chunk].tolist(), found, strict=True):
                self._take(each, item if each.is_closed else None)
        waiting = items[self.status[items] == _NOT_SEARCHED]
        while len(waiting):
            for done, item in enumerate(waiting.tolist()):
                if budget.is_spent():
                    return
                self._search(problem, item, budget, min(_FAIR_SHARES / (len(waiting) - done), 1))
            was_cut_short = np.isin(self.status[waiting], (Status.TIME_LIMIT, Status.NODE_LIMIT))
            waiting = waiting[was_cut_short & budget.is_limited]

    def _without_copies(self, copies: Copies) -> np.ndarray:
        """The items that need a search. Of a kind that is partly taken, a swap loses nothing."""
        x, items = self.best.x, np.arange(len(self.best.x))
        counts = copies.counts(x)
        split = ((counts > 0) & (counts < copies.quantity))[copies.kind]
        first_on_side = np.full((2, len(counts)), len(x))
        np.minimum.at(first_on_side, (1 * x, copies.kind), items)
        first = copies.first[copies.kind]
        self.partner = np.where(split, first_on_side[1 * ~x, copies.kind], first)
        self.stands_for = np.where(split, items, first)
        self.value[split], self.status[split] = self.best.value, self.best.status
        return np.flatnonzero(~split & (copies.rank == 0))

    def _search(self, problem: Problem, item: int, budget: Budget, share: float) -> None:
        (fixed,) = flipped(self.best.x, np.array([item]))
        starts: list = [self.best.x ^ (fixed != 0)]
        starts += [self.selections[self.source[item]]] * bool(self.value[item] > -np.inf)
        self._take(solve_fixed(problem, fixed, budget, share, starts, self.bound[item]), item)

    def _take(self, found: Found, searched: int | None) -> None:
        """A selection serves every item that it flips, and not only the one that was `searched`."""
        x = self._copies.nearest(found.x, self.best.x)
        serves = (x != self.best.x) & (found.value > self.value)
        serves &= (self.status != Status.FAILED) & (self.partner == np.arange(len(serves)))
        if serves.any():
            self.selections.append(x)
            self.source[serves], self.value[serves] = len(self.selections) - 1, found.value
        if searched is not None:
            # A selection that needs all of the allowance may be found once, and missed later.
            is_missed = found.status == Status.FAILED and self.value[searched] > -np.inf
            self.status[searched] = Status.OPTIMAL if is_missed else found.status
            self.bound[searched] = found.bound
        np.maximum(self.bound, self.value, out=self.bound)

    def answers(self, stopped: Status) -> Answers:
        best, items = self.best, np.arange(len(self.source))
        source, value, bound, status = (
            column[self.stands_for] for column in (self.source, self.value, self.bound, self.status)
        )
        status[status == _NOT_SEARCHED] = stopped
        swaps = np.stack([items, self.partner], axis=1)
        best_source, top = 0, int(value.argmax())  # the first of its kind, which swaps nothing
        # Within the gap, or after a limit, a flip can beat the first selection. The two then trade
        # places: for the items that they treat differently, the first is the other way.
        if value[top] > best.value + FINEST_GAP * abs(best.value):
            best_source, most = source[top], value[top]
            differ = self.selections[best_source] != best.x
            source[differ], swaps[differ], status[differ] = 0, 0, best.status
            value[differ], bound[differ] = best.value, best.bound
            best = best._replace(value=most, bound=max(best.bound, most))
        used, source = np.unique(np.append(best_source, source), return_inverse=True)
        distinct = np.array([self.selections[place] for place in used])
        return Answers(
            Selections(distinct, source, np.vstack([(0, 0), swaps])),
            np.append(best.value, value),
            np.append(best.bound, bound),
            np.append(best.status, status),
            nodes=np.append(best.nodes, 0 * items),
            bounds=np.append(best.bounds, 0 * items),
        )
