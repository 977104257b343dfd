"""A better bin near a given one, at given profits: ruin, refill, and then exchange single items."""

import math
from typing import NamedTuple

import numpy as np

from ...search.compiled import compiled, inlined
from .loads import Guide, count_in, exchange, strain, uniform


class Core(NamedTuple):
    """The items that may take part, in the order in which a bin is refilled."""

    items: np.ndarray
    profit: np.ndarray
    strain_price: float
    broken_price: float
    marks: np.ndarray
    """Two rows, for the bin in hand and for the best one. That is the start at first."""
    sums: np.ndarray
    """Two rows, for the bin in hand and for a trial."""
    use: np.ndarray
    totals: np.ndarray
    """The profit of the bin in hand, and by how much it breaks rows."""


@inlined
def _flip(guide: Guide, core: Core, k: int) -> None:
    item, taken = core.items[k], core.marks[0, k]
    exchange(guide, core.sums[0], -1 if taken else item, item if taken else -1, core.sums[0])
    core.totals[0] += -core.profit[k] if taken else core.profit[k]
    core.totals[1] += count_in(guide, core.use, item, -1.0 if taken else 1.0)
    core.marks[0, k] = not taken


@inlined
def _worth(guide: Guide, core: Core, add: int, drop: int, to_beat: float) -> float:
    """Of the bin in hand after one exchange, with −1 for no item. Or less, if not `to_beat`."""
    added, dropped = core.items[add] if add >= 0 else -1, core.items[drop] if drop >= 0 else -1
    worth = core.totals[0] + core.profit[add] * (add >= 0) - core.profit[drop] * (drop >= 0)
    if worth <= to_beat:
        return worth
    exchange(guide, core.sums[0], added, dropped, core.sums[1])
    own = strain(guide, core.sums[1])
    worth -= (
        core.broken_price * (1 + own) if guide.is_chance and own > 0 else core.strain_price * own
    )
    if worth > to_beat and len(core.use):
        broken = core.totals[1] + count_in(guide, core.use, added, 1.0)
        broken += count_in(guide, core.use, dropped, -1.0)
        count_in(guide, core.use, dropped, 1.0)
        count_in(guide, core.use, added, -1.0)
        worth -= core.broken_price * (1 + broken) * (broken > 1e-11)
    return worth


@inlined
def _descend(guide: Guide, core: Core, worth: float) -> float:
    """Make the best exchange until none gains."""
    size = len(core.items)
    for _ in range(size):
        best, best_add, best_drop = worth + 1e-12 * abs(worth), -1, -1
        for drop in range(-1, size):
            for add in range(-1, size if drop < 0 or core.marks[0, drop] else -1):
                if add < 0 or not core.marks[0, add]:
                    own = _worth(guide, core, add, drop, best)
                    if own > best:
                        best, best_add, best_drop = own, add, drop
        if best_add < 0 and best_drop < 0:
            break
        for k in (best_add, best_drop):
            if k >= 0:
                _flip(guide, core, k)
        worth = best
    return worth


@inlined
def _drop_any(guide: Guide, core: Core, random: np.ndarray) -> bool:
    count, chosen = 0, -1
    for k in range(len(core.items)):
        if core.marks[0, k]:
            count += 1
            chosen = k if uniform(random) * count < 1 else chosen
    if count:
        _flip(guide, core, chosen)
    return count > 0


@compiled
def improve(guide: Guide, core: Core, rounds: int, random: np.ndarray) -> float:
    """Leaves the best bin in the second row of marks, and returns its worth."""
    size, best, none = len(core.items), -math.inf, np.int64(-1)
    for turn in range(rounds):
        for k in range(size):
            if core.marks[0, k] != core.marks[1, k]:
                _flip(guide, core, k)
        for _ in range(1 + int(3 * uniform(random)) if turn else 0):
            _drop_any(guide, core, random)
        newcomer = int(uniform(random) * size)
        if turn % 2 and not core.marks[0, newcomer]:
            exchange(guide, core.sums[0], core.items[newcomer], none, core.sums[1])
            while (
                guide.is_chance
                and strain(guide, core.sums[1]) > 0
                and _drop_any(guide, core, random)
            ):
                exchange(guide, core.sums[0], core.items[newcomer], none, core.sums[1])
            _flip(guide, core, newcomer)
        worth, skipped = _worth(guide, core, none, none, -math.inf), 0.7 * uniform(random)
        for k in range(size):
            if not core.marks[0, k] and uniform(random) >= skipped:
                own = _worth(guide, core, k, none, worth)
                if own > worth:
                    _flip(guide, core, k)
                    worth = own
        worth = _descend(guide, core, worth)
        if worth >= best:
            best = worth
            for k in range(size):
                core.marks[1, k] = core.marks[0, k]
    return best
