"""Builds the `Task` of one problem on the host, with its types of bin."""

from typing import Any, NamedTuple

import numpy as np

from ..core.backend import in_numpy
from ..search.related.copies import SHORT_ROW
from ..search.tree import Settings
from . import misfits
from .bounds.simple import max_bins
from .catalogue import Catalogue
from .knapsack import Knapsack
from .rules import Asked
from .several import SeveralKnapsack
from .task import BinType, Task

_VAST = 1e3
"""Tuning: if a capacity is so many times another, all are cut to what the items could use."""


class Offer(NamedTuple):
    """A type of bin that stands for all equal ones in the caller's list."""

    problem: Any
    cost: float
    count: int  # type: ignore[assignment]
    positions: list[int]


def offers_of(problem: Any, catalogue: Catalogue) -> tuple[Any, list[Offer]]:
    """The problem with the largest capacities, and the types that a best packing may need."""
    with in_numpy():
        limits = catalogue.limits(problem)
    if any(np.max(each) > _VAST * np.min(each, initial=np.inf, where=each > 0) for each in limits):
        # Beside a capacity that stands for no limit, the heuristics would round the others away.
        limits = list(map(np.minimum, limits, catalogue.ample_limits(problem)))
    are_single = catalogue.are_single(problem)

    def problem_for(types: Any) -> Any:
        """With the largest limits among these types."""
        pairs = zip(limits, are_single, strict=True)
        own = [np.asarray(a[types].max(axis=0), "f" if b[types].any() else "d") for a, b in pairs]
        return catalogue.with_limits(problem, own)

    counts = np.array(
        [problem.size if a is None else min(a, problem.size) for a in catalogue.counts]
    )
    costs = np.zeros(len(counts)) if catalogue.cost is None else np.asarray(catalogue.cost, float)
    table = np.column_stack([*limits, *are_single, -costs])
    equal: dict[tuple, list[int]] = {}
    for position in np.flatnonzero(counts).tolist():
        equal.setdefault(tuple(table[position]), []).append(position)
    unlimited = table[[own[0] for own in equal.values() if counts[own].sum() >= problem.size]]
    offers = []
    for row, own in equal.items():
        # An unlimited type that is as large and as cheap can take the place of this one.
        if not ((unlimited >= row).all(axis=1) & (unlimited > row).any(axis=1)).any():
            offers.append(
                Offer(problem_for(own), float(costs[own[0]]), int(counts[own].sum()), own)
            )
    return offers[0].problem if len(offers) == 1 else problem_for(counts > 0), offers


def task_of(largest: Any, offers: list[Offer], asked: Asked, settings: Settings) -> Task:
    """Raises `Misfits` if quick tests show that a required item fits no bin."""
    size = largest.size
    may = np.ones(size, bool)
    must = np.zeros(size, bool)
    may[list(asked.leave)] = False
    must[list(asked.take)] = True
    must |= may & asked.packs_all
    with in_numpy():
        profit = np.array(largest.on_host().expected_profit)
    profit = np.zeros(size) if asked.packs_all else profit

    def knapsack_of(problem: Any) -> Knapsack:
        own = problem.replace(rate=None, profit=profit, names=None)
        kind = SeveralKnapsack if own.is_general else Knapsack
        return kind(own, settings.gap, settings.seconds)

    knapsack = knapsack_of(largest)
    types = tuple(
        BinType(knapsack if a.problem is largest else knapsack_of(a.problem), a.cost, a.count)
        for a in offers
    )
    # Copies may be matched by short rows of their own, whose limits a type could make unequal.
    is_short = np.diff(knapsack.sides.matrix.starts) <= SHORT_ROW
    limits = (each.knapsack.sides.limits.upper[is_short] for each in types)
    knapsack.has_no_copies = any((a != knapsack.sides.limits.upper[is_short]).any() for a in limits)
    task = Task(knapsack, types, asked.packs_all, size, must, may, must).limited_to(size)
    task = misfits.without_misfits(task)
    task = task.limited_to(max_bins(task))
    # Without any bin, all items together fall short of a row's lower limit.
    return task if task.bins else task._replace(may=task.must)
