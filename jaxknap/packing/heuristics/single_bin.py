"""Heuristic pricing: improve one bin at given profits, by ruin and recreate with local search.

Each round starts from the best bin so far:

1. Ruin: remove up to three random items, except in the first round. In every other round, also
   force a random item in.
2. Recreate: add the items that improve the value, in order, skipping some at random.
3. Make the best addition, removal or exchange of one item until none improves the value.
"""

import math
from typing import NamedTuple

import numpy as np

from ...search.compiled import compiled, inlined
from .loads import BinModel, add_to_rows, exchange, is_violated, overload_of, uniform


class Core(NamedTuple):
    """The items that may take part, in the order in which a bin is refilled."""

    type: int
    """The type of the bin."""
    items: np.ndarray
    profit: np.ndarray
    overload_penalty: float
    violation_penalty: float
    marks: np.ndarray
    """Two rows: the items of the current bin, and of the best one, which is initially the start."""
    sums: np.ndarray
    """Two rows of summed features: for the current bin, and for a trial move."""
    use: np.ndarray
    totals: np.ndarray
    """The current bin's profit, and its total violation of the side constraints."""


@inlined
def _flip(model: BinModel, core: Core, k: int) -> None:
    item = core.items[k]
    taken = core.marks[0, k]
    exchange(model, core.sums[0], -1 if taken else item, item if taken else -1, core.sums[0])
    core.totals[0] += -core.profit[k] if taken else core.profit[k]
    core.totals[1] += add_to_rows(model, core.type, core.use, item, -1.0 if taken else 1.0)
    core.marks[0, k] = not taken


@inlined
def _value_after(model: BinModel, core: Core, add: int, drop: int, to_beat: float) -> float:
    """The current bin's penalised value after one exchange, with −1 for no item.

    If it cannot exceed `to_beat`, the result may be any upper bound that does not either.
    """
    added, dropped = core.items[add] if add >= 0 else -1, core.items[drop] if drop >= 0 else -1
    value = core.totals[0] + core.profit[add] * (add >= 0) - core.profit[drop] * (drop >= 0)
    if value <= to_beat:
        return value
    exchange(model, core.sums[0], added, dropped, core.sums[1])
    own = overload_of(model, core.sums[1])
    value -= (
        core.violation_penalty * (1 + own)
        if is_violated(model, own)
        else core.overload_penalty * own
    )
    if value > to_beat and len(core.use):
        violation = core.totals[1] + add_to_rows(model, core.type, core.use, added, 1.0)
        violation += add_to_rows(model, core.type, core.use, dropped, -1.0)
        add_to_rows(model, core.type, core.use, dropped, 1.0)
        add_to_rows(model, core.type, core.use, added, -1.0)
        value -= core.violation_penalty * (1 + violation) * (violation > 1e-11)
    return value


@inlined
def _descend(model: BinModel, core: Core, value: float) -> float:
    """Make the best exchange until none gains."""
    size = len(core.items)
    for _ in range(size):
        best, best_add, best_drop = value + 1e-12 * abs(value), -1, -1
        for drop in range(-1, size):
            for add in range(-1, size if drop < 0 or core.marks[0, drop] else -1):
                if add < 0 or not core.marks[0, add]:
                    own = _value_after(model, core, add, drop, best)
                    if own > best:
                        best, best_add, best_drop = own, add, drop
        if best_add < 0 and best_drop < 0:
            break
        for k in (best_add, best_drop):
            if k >= 0:
                _flip(model, core, k)
        value = best
    return value


@inlined
def _drop_any(model: BinModel, core: Core, random: np.ndarray) -> bool:
    count = 0
    chosen = -1
    for k in range(len(core.items)):
        if core.marks[0, k]:
            count += 1
            chosen = k if uniform(random) * count < 1 else chosen
    if count:
        _flip(model, core, chosen)
    return count > 0


@compiled
def improve(model: BinModel, core: Core, rounds: int, random: np.ndarray) -> float:
    """Leave the best bin in the second row of `marks`, and return its penalised value."""
    size = len(core.items)
    best = -math.inf
    none = np.int64(-1)
    for turn in range(rounds):
        for k in range(size):
            if core.marks[0, k] != core.marks[1, k]:
                _flip(model, core, k)
        for _ in range(1 + int(3 * uniform(random)) if turn else 0):
            _drop_any(model, core, random)
        newcomer = int(uniform(random) * size)
        if turn % 2 and not core.marks[0, newcomer]:
            exchange(model, core.sums[0], core.items[newcomer], none, core.sums[1])
            while is_violated(model, overload_of(model, core.sums[1])) and _drop_any(
                model, core, random
            ):
                exchange(model, core.sums[0], core.items[newcomer], none, core.sums[1])
            _flip(model, core, newcomer)
        value = _value_after(model, core, none, none, -math.inf)
        skipped = 0.7 * uniform(random)
        for k in range(size):
            if not core.marks[0, k] and uniform(random) >= skipped:
                own = _value_after(model, core, k, none, value)
                if own > value:
                    _flip(model, core, k)
                    value = own
        value = _descend(model, core, value)
        if value >= best:
            best = value
            for k in range(size):
                core.marks[1, k] = core.marks[0, k]
    return best
