"""Good selections under side constraints, for every kind of weights. Nothing here proves anything.

A greedy pass starts where a linear program would take long. After that, large neighbourhood search:
most items stay as the incumbent has them, and a short branch-and-cut decides the few others.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.solution import Status
from ..compiled import compiled, working_time
from ..tree import Search
from .core_program import Core, Relaxed
from .side_constraints import FREE, LEFT, TAKEN, Csr, Ranges

# Tuning.
_FIRST_TURN, _WORK, _OVERHEAD = 30_000_000, 10_000_000, 1_000_000
"""The main search's work before the first neighbourhood; and the most and least for one."""
_PATIENCE, _LEAST_SHARE = 4, 0.2
"""After this many failures in a row, neighbourhoods get half as much work as the main search; and
never less than this share of it."""
_FIRST_RELEASED, _FEWEST_RELEASED, _MOST_RELEASED = 12.0, 4.0, 60.0
"""How many of the incumbent's items a neighbourhood frees."""
_HOPS, _QUIET_SECONDS, _TURN_SECONDS = 4, 1.0, 0.1


def offer_greedy(core: Core, merit: np.ndarray, search: Search) -> None:
    """Take each free item, by falling `merit`, that keeps the rows; and of those the first few.

    The capacity decides how many, by bisection on their true value.
    """
    matrix, size = core.sides.matrix, len(core.fixed)
    rows = matrix.rows
    base = core.selection(np.zeros(len(core.free)))
    use = np.bincount(rows, matrix.values * base[matrix.columns], len(core.sides.whole))
    order = core.free[np.argsort(-merit[core.free])]
    order, kept = order[merit[order] > 0], np.zeros(size, bool)
    _keep_in_turn(
        Csr.of(matrix.columns, rows, matrix.values, size), core.sides.limits, use, order, kept
    )
    order = order[kept[order]]

    def value_of_first(count: int) -> float:
        x = base.copy()
        x[order[:count]] = 1
        return search.offer(x)

    low, high = 0, len(order)
    while low < high:
        search.tick()
        middle = (low + high + 1) // 2
        pays = value_of_first(middle) > value_of_first(middle - 1)
        low, high = (middle, high) if pays else (low, middle - 1)


@compiled
def _keep_in_turn(
    by_item: Csr, limits: Ranges, use: np.ndarray, order: np.ndarray, kept: np.ndarray
) -> None:
    for item in order:
        kept[item] = True
        for k in range(by_item.starts[item], by_item.starts[item + 1]):
            row, amount = by_item.columns[k], by_item.values[k]
            total = use[row] + amount
            kept[item] &= total <= limits.upper[row] if amount > 0 else total >= limits.lower[row]
        for k in range(by_item.starts[item], by_item.starts[item + 1]):
            use[by_item.columns[k]] += by_item.values[k] * kept[item]


def first_merit(core: Core, profit: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Each item's profit for what it needs, with every row and the capacity as a share of one."""
    matrix, upper = core.sides.matrix, core.sides.limits.upper
    per_unit = np.repeat(np.where(upper > 0, 1 / upper, 0), np.diff(matrix.starts))
    need = np.bincount(matrix.columns, np.maximum(matrix.values, 0) * per_unit, len(profit))
    return profit / (need / (need.mean() or 1.0) + size / (size.mean() or 1.0) + 1e-300)


class Neighbourhoods:
    """Takes turns with a main search. `explore` searches the selections with some fixings."""

    def __init__(
        self, root: Core, explore: Callable[[np.ndarray, Search], Any], search: Search
    ) -> None:
        self._root, self._explore = root, explore
        self.merit: np.ndarray | None = None
        """Ranks the items: those with the most seem surest to be taken."""
        self._next_turn, self._failures, self._turns = float(search.work + _FIRST_TURN), 0, 0
        self._released, self._links, self._priced = _FIRST_RELEASED, None, False

    def learn(self, core: Core, relaxed: Relaxed) -> None:
        """Take the `merit` from the reduced costs of the first program that is solved."""
        if not self._priced:
            self.merit, self._priced = np.where(core.fixed == TAKEN, np.inf, -np.inf), True
            self.merit[core.free] = relaxed.reduced_cost

    def take_turns(self, search: Search) -> None:
        """As many as are due. The longer they fail, the rarer they get."""
        while search.work >= self._next_turn and self._has_start(search):
            work = self._turn(search)
            self._next_turn = max(self._next_turn, search.work - _FIRST_TURN)
            self._next_turn += work / self._share

    def while_waiting(self, search: Search) -> Callable[[], None]:
        """A `tick` for HiGHS, which counts no work. Turns by the clock need a time limit."""
        start = working_time()

        def tick() -> None:
            search.tick()
            now = working_time()
            if math.isfinite(search.settings.seconds) and now - start > _QUIET_SECONDS:
                while (
                    self._has_start(search) and working_time() < now + self._share * _TURN_SECONDS
                ):
                    self._turn(search)

        return tick

    @property
    def _share(self) -> float:
        return max(1 / (1 + self._failures / _PATIENCE), _LEAST_SHARE)

    def _has_start(self, search: Search) -> bool:
        enough = len(self._root.free) > 3 * _FIRST_RELEASED
        return enough and self.merit is not None and search.value > -math.inf

    def _turn(self, search: Search) -> int:
        """Search one neighbourhood, and return the work that it took."""
        self._turns += 1
        before, own = search.value, search.aside(_WORK * min(1 + self._failures / 5, 10))
        if (fixed := self._fixings(search.x, np.random.default_rng(self._turns))) is not None:
            own.guarded(lambda: self._explore(fixed, own))
        self._failures = 0 if search.learn_from(own) > before else self._failures + 1
        factor = 0.9 if own.stopped == Status.NODE_LIMIT else 1.05
        self._released = min(max(factor * self._released, _FEWEST_RELEASED), _MOST_RELEASED)
        return own.work + _OVERHEAD

    def _fixings(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """Free some taken items, and twice as many of those that the rest do not shut out."""
        assert self.merit is not None
        root, count = self._root, round(self._released)
        taken = root.free[x[root.free] > 0]
        doubt = self._nearness(rng)[taken] if self._turns % 2 else -self.merit[taken]
        fixed = root.fixed.copy()
        fixed[taken] = TAKEN
        fixed[_drawn(taken, doubt, count, rng)] = FREE
        if (core := Core.of(root.sides, fixed, root.sides.limits)) is None:
            return None
        fixed, others = core.fixed, core.free[x[core.free] == 0]
        fixed[others] = LEFT
        fixed[_drawn(others, self.merit[others], 2 * count, rng)] = FREE
        return fixed

    def _nearness(self, rng: np.random.Generator) -> np.ndarray:
        """How likely a walk from item to row to item, which starts at random, ends at each."""
        if self._links is None:
            self._links = abs(self._root.sides.matrix.to_scipy(len(self._root.fixed))).sign()
        links: Any = self._links
        chance = 1e-12 * rng.random(links.shape[1])
        chance[rng.choice(self._root.free)] = 1
        for _ in range(_HOPS):
            chance = chance + (links @ chance / np.maximum(np.diff(links.indptr), 1)) @ links
        return chance


def _drawn(
    items: np.ndarray, score: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Some of the items, at random, but mostly those with a high score."""
    rank = np.argsort(np.argsort(-score))
    return items[np.argsort((rank + count) ** 2 * rng.random(len(items)))[:count]]
