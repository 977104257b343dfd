"""The best few answers, each of which differs from all before it in so many items.

Any problem: search again after each answer, with a row that keeps its distance from it.

Independent normal items, if one item is distance enough: Lawler's partition. The answers of a set
but its best are split by the first kind in which they differ from that. Each part only fixes items,
so it is a smaller problem of the same form, and the best of all parts is the next answer.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.solution import Status
from ...problems import Problem
from .budget import Answers, Budget, Found
from .copies import Copies
from .restrictions import by_kernel, chunks, is_plain, solve_fixed, solve_whole, with_rows

_KINDS_PER_ANSWER = 20
"""Tuning: the partition starts with a search for each kind, which pays up to this many."""


def best_few(problem: Problem, budget: Budget, count: int, distance: int, padded: bool) -> Answers:
    ranking = _Ranking(distance)
    with budget:
        copies, best = Copies.of(problem), solve_whole(problem, budget, 0.5 if count > 1 else 1)
        ranking.put(0, best._replace(x=copies.in_order(best.x)))
        few_kinds = len(copies.first) <= _KINDS_PER_ANSWER * count
        if distance == 1 and few_kinds and best.status == Status.OPTIMAL and is_plain(problem):
            _by_partition(problem, copies, ranking, budget, count)
        _by_rows(problem, copies, ranking, budget, count)
    last = ranking.found[-1] if ranking.found else Found.nothing(problem.size)
    ended = last.status == Status.FAILED or budget.stopped is None
    rest = last.emptied(last.status if ended else budget.stopped or last.status)
    found = [*ranking.found, rest][:count]
    return Answers.of(found, count if padded else None)


class _Ranking:
    """Answers, best first. Each one's bound holds for all that differ enough from those before it.

    The last entry may be a search that found none.
    """

    def __init__(self, distance: int) -> None:
        self.distance = distance
        self.found: list[Found] = []

    def put(self, place: int, new: Found) -> None:
        """Take the result of a search that kept its distance from the answers before this place."""
        found = self.found
        if place < len(found) and new.value <= found[place].value:
            found[place] = new._replace(x=found[place].x, value=found[place].value)
            return
        cut_short = found[place].status if place < len(found) else new.status
        # Within the gap, or after a limit, it can beat earlier answers. It then gets the bound of
        # the place that it takes, and theirs still hold, unless one before them has to go.
        while place and found[place - 1].value < new.value:
            place -= 1
            new = new._replace(bound=max(found[place].bound, new.value), status=found[place].status)
        later = [each for each in found[place:] if each.exists]
        kept = [each for each in later if np.count_nonzero(each.x != new.x) >= self.distance]
        if len(kept) < len(later):
            kept = [each._replace(bound=new.bound, status=cut_short) for each in kept]
        found[place:] = [new, *kept]

    def next_place(self, count: int, retries: bool) -> int | None:
        """The first that is empty; or else one whose search ran out of its share of a limit."""
        found = self.found[:count]
        if len(found) < count and found[-1].exists:
            return len(found)
        return next((k for k, each in enumerate(found) if retries and each.was_cut_short), None)


def _by_rows(
    problem: Problem, copies: Copies, ranking: _Ranking, budget: Budget, count: int
) -> None:
    found, distance = ranking.found, ranking.distance
    while (place := ranking.next_place(count, budget.is_limited)) is not None:
        if budget.is_spent():
            return
        before = np.array([each.x for each in found[:place]], bool).reshape(-1, problem.size)
        ordering = copies.ordering_rows(before)
        # x differs from an answer y in (1 − 2y)·x + Σy items.
        amounts = np.vstack([1 - 2 * before, ordering])
        limits = np.append(distance - before.sum(axis=1), np.zeros(len(ordering)))
        again = found[place : place + 1]
        thinned = [copies.in_order(_thinned(problem, x, distance)) for x in before[-1:]]
        ceiling = min(each.bound for each in found[: place + 1])
        share = 1.0 if again or place == count - 1 else 0.5
        new = budget.solve(with_rows(problem, amounts, limits), share, [*again, *thinned], ceiling)
        ranking.put(place, new._replace(x=copies.in_order(new.x)))


def _thinned(problem: Problem, x: np.ndarray, count: int) -> np.ndarray:
    """`x` without its least profitable items: a first selection, should a limit come early."""
    profit, thinned = problem.on_host().expected_profit, x.copy()
    thinned[np.argsort(np.where(x, profit, np.inf), kind="stable")[:count]] = False
    return thinned


class _Part(NamedTuple):
    """The answers whose counts lie in these ranges, and the best of them."""

    best: Found
    fewest: np.ndarray
    most: np.ndarray


def _by_partition(
    problem: Problem, copies: Copies, ranking: _Ranking, budget: Budget, count: int
) -> None:
    """Returns early, with the answers so far, if a part is hard or a limit comes."""
    part = _Part(ranking.found[0], 0 * copies.quantity, copies.quantity)
    order = _surest_first(problem, part.best.x, copies)
    waiting: list[_Part] = []
    dropped = -math.inf  # the bound on parts that enough others beat
    while (wanted := count - len(ranking.found)) > 0:
        if (parts := _split(problem, copies, part, order, budget)) is None:
            return
        waiting = sorted(waiting + parts, key=lambda each: -each.best.value)
        dropped = max([dropped, *(each.best.bound for each in waiting[wanted:])])
        waiting = waiting[:wanted]
        bound = max([dropped, *(each.best.bound for each in waiting)])
        if not waiting:
            none = part.best.emptied(Status.FAILED)._replace(bound=bound)
            return ranking.put(len(ranking.found), none)
        part = waiting.pop(0)
        ranking.put(len(ranking.found), part.best._replace(bound=bound))


def _surest_first(problem: Problem, x: np.ndarray, copies: Copies) -> np.ndarray:
    """The kinds, by how far their profit lies from what their size would earn at the margin.

    Any order is right. In this one, the parts that hold the next answers have few free items.
    """
    host = problem.on_host()
    profit, size = host.expected_profit, host.weights.mean + host.weights.std / 2
    with np.errstate(all="ignore"):
        margin = np.sort(profit / size)[::-1][min(x.sum(), len(x) - 1)]
        return np.argsort(-np.abs(profit - margin * size)[copies.first], kind="stable")


def _split(
    problem: Problem, copies: Copies, part: _Part, order: np.ndarray, budget: Budget
) -> list[_Part] | None:
    """Parts that hold all of its answers but the best, without the empty ones. None to give up."""
    counts, place_of = copies.counts(part.best.x), np.argsort(order)
    below, above = order[(part.fewest < counts)[order]], order[(counts < part.most)[order]]
    kinds, fewer = np.append(below, above), np.arange(len(below) + len(above)) < len(below)
    by_place, parts = np.argsort(place_of[kinds], kind="stable"), []
    for chunk in chunks(len(kinds), problem.size):
        kind, less = kinds[by_place[chunk], None], fewer[by_place[chunk], None]
        same, own = place_of < place_of[kind], place_of == place_of[kind]
        fewest = np.where(same, counts, np.where(own & ~less, counts + 1, part.fewest))
        most = np.where(same, counts, np.where(own & less, counts - 1, part.most))
        if budget.is_spent():
            return None
        fixed = copies.fixings(fewest, most)
        for k, found in enumerate(by_kernel(problem, fixed, budget)):
            if not found.is_closed:
                found = solve_fixed(problem, fixed[k], budget, 0.5, [found], insists=False)
            if not found.is_closed:
                return None
            if found.exists:
                parts.append(_Part(found._replace(x=copies.in_order(found.x)), fewest[k], most[k]))
    return parts
