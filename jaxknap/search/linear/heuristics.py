"""Primal heuristics under side constraints, for every kind of weights. They give no bounds.

A greedy pass finds a first incumbent where a linear program would take long. After that, large
neighbourhood search (Shaw, 1998) alternates with the main search:

1. Free a few of the incumbent's items: those of low merit, or those that rows link to a random
   item.
2. Free twice as many other items, mostly of high merit. Fix the rest as in the incumbent.
3. Run a short branch-and-cut on the free items, and offer its best selection.
4. Shrink the next neighbourhood if that reached its work limit, and otherwise enlarge it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.solution import Status
from ..compiled import compiled, working_time
from ..tree import Search
from .core_program import Core
from .side_constraints import FREE, LEFT, TAKEN, Csr, Ranges

# Tuning.
_FIRST_TURN = 30_000_000
"""The main search's work before the first neighbourhood."""
_WORK = 10_000_000
"""The work limit for a neighbourhood. Failures raise it, up to tenfold."""
_OVERHEAD = 1_000_000
"""The work that is charged for each neighbourhood on top of its search."""
_PATIENCE = 4
"""After this many failures in a row, neighbourhoods get half as much work as the main search."""
_MIN_WORK_RATIO = 0.2
"""Neighbourhoods never get less than this fraction of the main search's work."""
_FIRST_RELEASED = 12.0
"""How many of the incumbent's items the first neighbourhood frees."""
_MIN_RELEASED = 4.0
"""The lower limit on the incumbent's items that a neighbourhood frees."""
_MAX_RELEASED = 60.0
"""The upper limit on the incumbent's items that a neighbourhood frees."""
_HOPS = 4
"""The steps of the walk in `_nearness`."""
_QUIET_SECONDS = 1.0
"""How long HiGHS runs before neighbourhoods are searched beside it."""
_TURN_SECONDS = 0.1
"""The time for neighbourhoods at each tick of HiGHS, before failures reduce it."""


def offer_greedy(core: Core, merit: np.ndarray, search: Search) -> None:
    """Offer greedy selections, built by decreasing `merit`.

    A free item is listed if it violates no row. Bisection on the true value then decides how long a
    prefix of that list to take, which accounts for the capacity.
    """
    matrix = core.sides.matrix
    size = len(core.fixed)
    rows = matrix.rows
    base = core.selection(np.zeros(len(core.free)))
    activity = np.bincount(rows, matrix.values * base[matrix.columns], len(core.sides.is_integral))
    order = core.free[np.argsort(-merit[core.free])]
    order = order[merit[order] > 0]
    kept = np.zeros(size, bool)
    _keep_in_turn(
        Csr.of(matrix.columns, rows, matrix.values, size), core.sides.limits, activity, order, kept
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
        improves = value_of_first(middle) > value_of_first(middle - 1)
        low, high = (middle, high) if improves else (low, middle - 1)


@compiled
def _keep_in_turn(
    by_item: Csr, limits: Ranges, activity: np.ndarray, order: np.ndarray, kept: np.ndarray
) -> None:
    """Mark in `kept` each item of `order` that violates no row, and add it to `activity`."""
    for item in order:
        kept[item] = True
        for k in range(by_item.starts[item], by_item.starts[item + 1]):
            row = by_item.columns[k]
            amount = by_item.values[k]
            total = activity[row] + amount
            kept[item] &= total <= limits.upper[row] if amount > 0 else total >= limits.lower[row]
        for k in range(by_item.starts[item], by_item.starts[item + 1]):
            activity[by_item.columns[k]] += by_item.values[k] * kept[item]


def first_merit(core: Core, profit: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Each item's profit over its use of resources.

    That is its use of the rows, relative to their limits, plus its size. Both are scaled to mean 1.
    """
    matrix = core.sides.matrix
    upper = core.sides.limits.upper
    per_unit = np.repeat(np.where(upper > 0, 1 / upper, 0), np.diff(matrix.starts))
    row_use = np.bincount(matrix.columns, np.maximum(matrix.values, 0) * per_unit, len(profit))
    return profit / (row_use / (row_use.mean() or 1.0) + size / (size.mean() or 1.0) + 1e-300)


class Neighbourhoods:
    """Large neighbourhood search, which alternates with a main search.

    `explore` searches the selections that agree with some fixings.
    """

    def __init__(
        self, root: Core, explore: Callable[[np.ndarray, Search], Any], search: Search
    ) -> None:
        self._root = root
        self._explore = explore
        self.merit: np.ndarray | None = None
        """A score for each item: the higher, the likelier it is to be in a good selection."""
        self._next_turn = float(search.work + _FIRST_TURN)
        self._failures = 0
        self._turns = 0
        self._released = _FIRST_RELEASED
        self._links = None
        self._has_reduced_costs = False

    def learn(self, core: Core, reduced_cost: np.ndarray) -> None:
        """Take the `merit` from the reduced costs of the first LP that is solved."""
        if not self._has_reduced_costs:
            self.merit = np.where(core.fixed == TAKEN, np.inf, -np.inf)
            self._has_reduced_costs = True
            self.merit[core.free] = reduced_cost

    def take_turns(self, search: Search) -> None:
        """Search the neighbourhoods that are due. The longer they fail, the rarer they get."""
        while search.work >= self._next_turn and self._has_start(search):
            work = self._turn(search)
            self._next_turn = max(self._next_turn, search.work - _FIRST_TURN)
            self._next_turn += work / self._work_ratio

    def while_waiting(self, search: Search) -> Callable[[], None]:
        """A `tick` that searches neighbourhoods while HiGHS runs.

        HiGHS counts no work, so these turns go by the clock, and only under a time limit.
        """
        start = working_time()

        def tick() -> None:
            search.tick()
            now = working_time()
            if math.isfinite(search.settings.seconds) and now - start > _QUIET_SECONDS:
                while (
                    self._has_start(search)
                    and working_time() < now + self._work_ratio * _TURN_SECONDS
                ):
                    self._turn(search)

        return tick

    @property
    def _work_ratio(self) -> float:
        return max(1 / (1 + self._failures / _PATIENCE), _MIN_WORK_RATIO)

    def _has_start(self, search: Search) -> bool:
        enough = len(self._root.free) > 3 * _FIRST_RELEASED
        return enough and self.merit is not None and search.value > -math.inf

    def _turn(self, search: Search) -> int:
        """Search one neighbourhood, and return the work that it took."""
        self._turns += 1
        before = search.value
        local_search = search.heuristic_search(_WORK * min(1 + self._failures / 5, 10))
        if (fixed := self._fixings(search.x, np.random.default_rng(self._turns))) is not None:
            local_search.guarded(lambda: self._explore(fixed, local_search))
        self._failures = (
            0 if search.offer_incumbent_of(local_search) > before else self._failures + 1
        )
        factor = 0.9 if local_search.stopped == Status.NODE_LIMIT else 1.05
        self._released = min(max(factor * self._released, _MIN_RELEASED), _MAX_RELEASED)
        return local_search.work + _OVERHEAD

    def _fixings(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """Free some taken items, and twice as many others that the fixed ones do not exclude."""
        assert self.merit is not None
        root = self._root
        count = round(self._released)
        taken = root.free[x[root.free] > 0]
        score = self._nearness(rng)[taken] if self._turns % 2 else -self.merit[taken]
        fixed = root.fixed.copy()
        fixed[taken] = TAKEN
        fixed[_drawn(taken, score, count, rng)] = FREE
        if (core := Core.of(root.sides, fixed, root.sides.limits)) is None:
            return None
        fixed = core.fixed
        others = core.free[x[core.free] == 0]
        fixed[others] = LEFT
        fixed[_drawn(others, self.merit[others], 2 * count, rng)] = FREE
        return fixed

    def _nearness(self, rng: np.random.Generator) -> np.ndarray:
        """Score each item by how often a random walk from item to row to item reaches it."""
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
    """Draw `count` of the items at random, favouring those with a high score."""
    rank = np.argsort(np.argsort(-score))
    return items[np.argsort((rank + count) ** 2 * rng.random(len(items)))[:count]]
