"""The k best answers, each of which differs from all earlier ones in at least `distance` items.

1. Solve the problem.
2. For independent normal items at distance 1, use Lawler's partition (1972). Split a set's answers,
   other than its best, by the first kind in which they differ from the best. Each part only fixes
   items, so it is a smaller problem of the same form, and the best of all parts is the next answer.
3. For any other problem, or if step 2 gives up, solve again for each answer, with a row for each
   earlier one that enforces the Hamming distance from it (a no-good cut).
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.backend import in_numpy
from ...core.solution import Status
from ...problems import Problem
from .budget import Answers, Budget, Found
from .copies import Copies
from .restrictions import by_kernel, chunks, is_plain, solve_fixed, solve_unrestricted, with_rows

_KINDS_PER_ANSWER = 20
"""Tuning: the partition starts with a search for each kind, so it allows this many per answer."""


def k_best(problem: Problem, budget: Budget, count: int, distance: int, padded: bool) -> Answers:
    """The `count` best answers. If `padded`, the last entry is repeated to fill that count."""
    ranking = _Ranking(distance)
    with budget:
        copies = Copies.of(problem)
        best = solve_unrestricted(problem, budget, 0.5 if count > 1 else 1)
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
    """Answers, best first. Each bound covers all selections far enough from the earlier answers.

    The last entry may be a search that found none.
    """

    def __init__(self, distance: int) -> None:
        self.distance = distance
        self.found: list[Found] = []

    def put(self, place: int, new: Found) -> None:
        """Record the result of a search that kept its distance from the answers before `place`."""
        found = self.found
        if place < len(found) and new.value <= found[place].value:
            found[place] = new._replace(x=found[place].x, value=found[place].value)
            return
        cut_short = found[place].status if place < len(found) else new.status
        # Within the gap, or after a limit, it can beat earlier answers. It then gets the bound of
        # the place that it takes. Their bounds still hold, unless an answer before them is dropped.
        while place and found[place - 1].value < new.value:
            place -= 1
            new = new._replace(bound=max(found[place].bound, new.value), status=found[place].status)
        later = [each for each in found[place:] if each.exists]
        kept = [each for each in later if np.count_nonzero(each.x != new.x) >= self.distance]
        if len(kept) < len(later):
            kept = [each._replace(bound=new.bound, status=cut_short) for each in kept]
        found[place:] = [new, *kept]

    def next_place(self, count: int, retries: bool) -> int | None:
        """The first empty place; or with `retries`, the first whose search a limit cut short."""
        found = self.found[:count]
        if len(found) < count and found[-1].exists:
            return len(found)
        return next((k for k, each in enumerate(found) if retries and each.was_cut_short), None)


def _by_rows(
    problem: Problem, copies: Copies, ranking: _Ranking, budget: Budget, count: int
) -> None:
    """Fill the remaining places by searches with distance rows."""
    found = ranking.found
    distance = ranking.distance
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
        known_bound = min(each.bound for each in found[: place + 1])
        fraction = 1.0 if again or place == count - 1 else 0.5
        new = budget.solve(
            with_rows(problem, amounts, limits), fraction, [*again, *thinned], known_bound
        )
        ranking.put(place, new._replace(x=copies.in_order(new.x)))


def _thinned(problem: Problem, x: np.ndarray, count: int) -> np.ndarray:
    """`x` without its `count` least profitable items: a warm start, in case a limit comes early."""
    with in_numpy():
        profit = problem.on_host().expected_profit
    thinned = x.copy()
    thinned[np.argsort(np.where(x, profit, np.inf), kind="stable")[:count]] = False
    return thinned


class _Part(NamedTuple):
    """The answers whose counts lie in these ranges, and the best of them."""

    best: Found
    min_counts: np.ndarray
    max_counts: np.ndarray


def _by_partition(
    problem: Problem, copies: Copies, ranking: _Ranking, budget: Budget, count: int
) -> None:
    """Lawler's partition. Returns early if a part is hard or a limit is reached."""
    part = _Part(ranking.found[0], 0 * copies.quantity, copies.quantity)
    order = _by_reduced_cost(problem, part.best.x, copies)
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


def _by_reduced_cost(problem: Problem, x: np.ndarray, copies: Copies) -> np.ndarray:
    """The kinds, by decreasing absolute reduced cost at an estimate of the critical ratio.

    Any order is correct. In this one, the parts that hold the next answers have few free items.
    """
    host = problem.on_host()
    profit = host.expected_profit
    size = host.weights.mean + host.weights.std / 2
    with np.errstate(all="ignore"):
        critical_ratio = np.sort(profit / size)[::-1][min(x.sum(), len(x) - 1)]
        return np.argsort(-np.abs(profit - critical_ratio * size)[copies.first], kind="stable")


def _split(
    problem: Problem, copies: Copies, part: _Part, order: np.ndarray, budget: Budget
) -> list[_Part] | None:
    """Partition all answers of `part` but its best. Omits empty parts. None if it gives up."""
    counts = copies.counts(part.best.x)
    place_of = np.argsort(order)
    below, above = (
        order[(part.min_counts < counts)[order]],
        order[(counts < part.max_counts)[order]],
    )
    kinds = np.append(below, above)
    fewer = np.arange(len(below) + len(above)) < len(below)
    by_place = np.argsort(place_of[kinds], kind="stable")
    parts = []
    for chunk in chunks(len(kinds), problem.size):
        kind = kinds[by_place[chunk], None]
        less = fewer[by_place[chunk], None]
        is_earlier = place_of < place_of[kind]
        is_kind = place_of == place_of[kind]
        min_counts = np.where(
            is_earlier, counts, np.where(is_kind & ~less, counts + 1, part.min_counts)
        )
        max_counts = np.where(
            is_earlier, counts, np.where(is_kind & less, counts - 1, part.max_counts)
        )
        if budget.is_spent():
            return None
        fixed = copies.fixings(min_counts, max_counts)
        for k, found in enumerate(by_kernel(problem, fixed, budget)):
            if not found.is_closed:
                found = solve_fixed(problem, fixed[k], budget, 0.5, [found], must_close=False)
            if not found.is_closed:
                return None
            if found.exists:
                parts.append(
                    _Part(found._replace(x=copies.in_order(found.x)), min_counts[k], max_counts[k])
                )
    return parts
