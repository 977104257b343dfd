"""From a mixture to a packing: close its surest bins, solve again for the rest, and repeat."""

import math

import numpy as np

from ..knapsack import Members
from ..task import PackingSearch, Task
from .generation import Generation, Relaxation
from .master import Mixture
from .stock import Stock

_ROUNDS, _STEPS, _SPARE = 8, 30, 0.03
"""Tuning: of pricing after each step; about how many steps a dive takes; and the share of a bin
that must be to spare, or a step gets more rounds."""


def dive(
    task: Task, search: PackingSearch, known: Relaxation, rows: int, rng: np.random.Generator
) -> list[Members]:
    """The bins that were closed, before nothing was left or the rest became hopeless."""
    closed, value, mixture = list[Members](), 0.0, known.mixture
    at_once = math.ceil(mixture.amounts.sum() / _STEPS) if mixture else 1
    while mixture and (more := _surest(task, mixture, at_once, rng)):
        task = task.without(more)
        if not (task.bins and task.may.any()):
            return closed + more
        value += sum(task.knapsack.appraise(members).value - task.fee for members in more)
        # What the rest must be worth to save a bin. Other packings may improve in any case.
        wanted = search.value + 1 - 1e-6 - value if task.fewest else -math.inf
        generation = Generation(task, search, known._replace(bound=math.inf), rows, proves=False)
        for rounds in (_ROUNDS, 3 * _ROUNDS):
            generation.run(rounds)
            known, mixture = generation.known, generation.mixture
            if mixture and mixture.value >= wanted + _SPARE:
                break
        if mixture and mixture.value < wanted:
            break
        closed += more
    return closed


def _surest(task: Task, mixture: Mixture, count: int, rng: np.random.Generator) -> list[Members]:
    """Up to so many bins that share no item. Large items go first, since small ones can wait."""
    size, stock, chosen = task.knapsack.size, Stock(task), list[Members]()
    largest = np.array([size[list(members)].max() for members in mixture.bins], float)
    merit = np.minimum(mixture.amounts, 1) * largest * rng.uniform(0.9, 1, len(largest))
    for column in np.argsort(-merit)[: 2 * count].tolist():
        if chosen and mixture.amounts[column] < 0.6:
            continue
        for _ in range(max(int(mixture.amounts[column] + 1e-6), 1)):
            if len(chosen) == task.bins or not (members := stock.take(mixture.bins[column])):
                break
            chosen.append(members)
        if len(chosen) >= count:
            break
    return chosen
