"""A diving heuristic, which turns a fractional solution of the master problem into a packing.

1. Fix a few disjoint bins, preferring those with primal values near 1 and with large items.
2. Run a few rounds of column generation on the remaining items, with heuristic pricing only.
3. Repeat until no items or bins are left, or until the rest seems unable to save a bin.
"""

import math

import numpy as np

from ..packing_search import PackingSearch
from ..task import PackedBin, Task
from .generation import Generation, Relaxation
from .master import MasterSolution
from .stock import Stock

_ROUNDS = 8
"""Tuning: the rounds of pricing after each step."""
_STEPS = 30
"""Tuning: roughly how many steps a dive takes."""
_MARGIN = 0.03
"""Tuning: a step gets more rounds unless it beats the target by this fraction of a bin."""


def dive(
    task: Task, search: PackingSearch, known: Relaxation, rows: int, rng: np.random.Generator
) -> list[PackedBin]:
    """The bins that were fixed, until nothing was left or the rest seemed unable to save a bin."""
    fixed = list[PackedBin]()
    value = 0.0
    solution = known.solution
    at_once = math.ceil(solution.amounts.sum() / _STEPS) if solution else 1
    while solution and (more := _bins_to_fix(task, solution, at_once, rng)):
        task = task.without(more)
        if not (task.bins and task.may.any()):
            return fixed + more
        value += sum(task.value_of(each) - task.types[each.type].cost for each in more)
        # The value that the rest needs for a cheaper packing. Other problems have no target.
        target = search.cutoff - 1e-6 * task.typical_cost - value
        target = target if task.counts_only_bins else -math.inf
        generation = Generation(task, search, known._replace(bound=math.inf), rows, proves=False)
        for rounds in (_ROUNDS, 3 * _ROUNDS):
            generation.run(rounds)
            known = generation.known
            solution = generation.solution
            if solution and solution.value >= target + _MARGIN * task.typical_cost:
                break
        if solution and solution.value < target:
            break
        fixed += more
    return fixed


def _bins_to_fix(
    task: Task, solution: MasterSolution, count: int, rng: np.random.Generator
) -> list[PackedBin]:
    """About `count` disjoint bins to fix. Large items go first, as small ones fit in later."""
    size = task.knapsack.size
    stock = Stock(task)
    chosen = list[PackedBin]()
    left = task.counts
    largest = np.array([size[list(each.members)].max() for each in solution.bins], float)
    merit = np.minimum(solution.amounts, 1) * largest * rng.uniform(0.9, 1, len(largest))
    for column in np.argsort(-merit)[: 2 * count].tolist():
        if chosen and solution.amounts[column] < 0.6:
            continue
        of_type, like = solution.bins[column]
        for _ in range(min(max(int(solution.amounts[column] + 1e-6), 1), left[of_type])):
            if len(chosen) == task.bins or not (members := stock.take(like)):
                break
            chosen.append(PackedBin(of_type, members))
            left[of_type] -= 1
        if len(chosen) >= count:
            break
    return chosen
