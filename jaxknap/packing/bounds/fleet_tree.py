"""A bound on the cost with several types, by branching on how many bins of each there are.

One surrogate cannot tell that whole bins must hold each resource's total. So this solves the linear
program of `surrogates.py` at each node, bounds the node by its surrogate, and branches on a
fractional number of bins. The node with the least bound comes first.
"""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..task import Task
from .measures import measures_of, sure_penalties
from .surrogates import Surrogate, assignment_for


class Step(NamedTuple):
    bound: float
    """On the value of every packing."""
    surrogate: Surrogate | None
    """That of the last node, which holds for all."""


def fleet_tree(task: Task) -> Iterator[Step]:
    """Yield after each node, until the numbers of bins at the least bound are whole."""
    measures = measures_of(task)
    sure = float(sure_penalties(task) @ task.must)
    serial = itertools.count()
    heap: list[tuple[float, int, Task | None]] = [(0.0, next(serial), task)]
    while measures[0] and (node := heap[0][2]) is not None:
        cost = heapq.heappop(heap)[0]
        assignment = assignment_for(node, measures)
        children = node.split_by_count(assignment.counts) if assignment else []
        outcomes: list[Task | None] = [*children] or [None]
        for child in outcomes:
            own = cost
            if assignment:
                size, capacities, price = assignment.surrogate
                own = max(cost, (child or node).cost_to_cover(size @ task.must, capacities, price))
            heapq.heappush(heap, (own, next(serial), child if own < np.inf else None))
        yield Step(-(heap[0][0] + sure), assignment.surrogate if assignment else None)
