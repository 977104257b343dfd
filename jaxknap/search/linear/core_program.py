"""The linear program (LP) of one node, over its free items and the recourse cost θ."""

import math
from typing import Any, NamedTuple

import numpy as np

from . import depth_first, dual_simplex
from .side_constraints import FREE, LEFT, TAKEN, Ranges, SideConstraints, fill_dense, propagate

MAX_ENTRIES = 4_000_000
"""LPs with more entries are too slow as dense tableaus."""


class Cut(NamedTuple):
    """amounts·x ≤ limit + θ if it `has_theta`, and otherwise amounts·x ≤ limit."""

    amounts: np.ndarray
    limit: float
    has_theta: bool

    def violation(self, x: np.ndarray, cost: float) -> float:
        """By how much `x` and θ = `cost` violate it, or 0 if that may be rounding."""
        excess = float(self.amounts @ x) - self.limit - cost * self.has_theta
        return (
            excess if excess > 1e-11 * (float(np.abs(self.amounts) @ x) + abs(self.limit)) else 0.0
        )


class Core(NamedTuple):
    """The free items and the side constraints that remain after propagation."""

    sides: SideConstraints
    fixed: np.ndarray
    """Each item's state: `LEFT`, `FREE` or `TAKEN`."""
    free: np.ndarray
    """The indices of the free items."""
    rows: np.ndarray
    """The indices of the rows that can still be violated."""
    limits: Ranges
    """The limits of those rows, less what the taken items use."""

    @classmethod
    def of(cls, sides: SideConstraints, fixed: np.ndarray, limits: Ranges) -> "Core | None":
        """Propagate the fixings. None if they contradict the limits."""
        fixed = fixed.copy()
        taken = np.empty(len(sides.is_integral))
        needed = sides.is_integral.copy()
        if not propagate(sides.matrix, limits, fixed, taken, needed):
            return None
        rows = np.flatnonzero(needed)
        residual = Ranges(limits.lower[rows] - taken[rows], limits.upper[rows] - taken[rows])
        return cls(sides, fixed, np.flatnonzero(fixed == FREE), rows, residual)

    @property
    def is_large(self) -> bool:
        return len(self.rows) > 50 and len(self.rows) * len(self.free) > MAX_ENTRIES

    def selection(self, fractions: np.ndarray) -> np.ndarray:
        """A vector over all items, from these values of the free ones."""
        x = (self.fixed == TAKEN).astype(float)
        x[self.free] = fractions
        return x

    def most_fractional(self, x: np.ndarray) -> int:
        """The free item whose value in `x` is nearest to a half."""
        return int(self.free[np.argmin(np.abs(x[self.free] - 0.5))])

    def branches(self, item: int) -> list[np.ndarray]:
        """The fixings with this item left out, and with it taken."""
        left, taken = self.fixed.copy(), self.fixed.copy()
        left[item], taken[item] = LEFT, TAKEN
        return [left, taken]

    def restricted(self, cut: Cut) -> Cut:
        """The cut over the free items alone. Its limit is raised by a bound on the rounding."""
        taken = cut.amounts[self.fixed == TAKEN]
        limit = cut.limit - taken.sum() + 4e-15 * (abs(cut.limit) + np.abs(taken).sum())
        return Cut(cut.amounts[self.free], limit, cut.has_theta)


class Relaxed(NamedTuple):
    """A solution of a node's LP."""

    bound: float
    x: np.ndarray
    cost: float
    """The recourse cost θ."""
    reduced_cost: np.ndarray
    """The reduced cost of each free item."""
    row_duals: np.ndarray
    """The dual variable of each of the core's rows."""


class _Columns(NamedTuple):
    """How the free items map to variables."""

    item: np.ndarray
    """For each variable, one of its items."""
    first: np.ndarray
    """For each variable, that item's position among the free ones."""
    copies: np.ndarray
    """For each variable, the number of its items."""
    of_item: np.ndarray
    """For each free item, its variable."""
    rank: np.ndarray
    """For each free item, its position among its variable's items."""

    @classmethod
    def of(cls, free: np.ndarray, twins: np.ndarray | None) -> "_Columns":
        places = np.arange(len(free))
        if twins is None:
            return cls(free, places, np.ones(len(free)), places, 0 * places)
        _, first, of_item, copies = np.unique(twins[free], True, True, True)
        order = np.argsort(of_item, kind="stable")
        rank = np.empty_like(places)
        rank[order] = places - (np.cumsum(copies) - copies)[of_item[order]]
        return cls(free[first], first, copies, of_item, rank)


class CoreProgram:
    """Maximise profit·x − θ with 0 ≤ θ ≤ `max_cost`, on a dense tableau of up to `pool` cuts.

    Free items with the same number in `twins` are interchangeable, and share one integer variable.
    The first row counts the items. It constrains nothing, but can be branched on.
    """

    def __init__(
        self,
        core: Core,
        profit: np.ndarray,
        max_cost: float,
        pool: int,
        twins: np.ndarray | None = None,
    ) -> None:
        self.core = core
        count = 1 + len(core.rows)
        self._columns = columns = _Columns.of(core.free, twins)
        self._size = size = len(columns.item)
        self._offset = float(profit[core.fixed == TAKEN].sum())
        column_profit = profit[columns.item]
        self._unit = (
            float(column_profit.max(initial=0))
            or float(np.abs(column_profit).max(initial=0))
            or 1.0
        )
        self._first_cut = count
        self._added = 0
        self._pool = pool
        self._age = np.zeros(pool)

        matrix = np.zeros((count + pool, size + 1))
        position = np.full(len(profit), -1)
        matrix[0, :size] = 1
        position[columns.item] = np.arange(size)
        fill_dense(core.sides.matrix, core.rows, position, matrix[1:])
        largest = np.abs(matrix[:count]).max(axis=1)
        integer_rows = np.append(True, core.sides.is_integral[core.rows]) & (largest <= 4)
        self._row_units = np.where(
            integer_rows | (largest == 0), 1, np.ldexp(1.0, np.frexp(largest)[1])
        )
        matrix[:count] /= self._row_units[:, None]
        lower, upper = np.zeros((2, size + 1 + count + pool))
        upper[:size] = columns.copies
        upper[size] = max_cost / self._unit
        self._most = upper[: size + 1].copy()
        rows = slice(size + 1, size + 1 + count)
        min_activity, max_activity = (
            side(matrix[:count], 0) @ self._most for side in (np.minimum, np.maximum)
        )
        pad = 1e-9 * ~integer_rows  # so that a sum in another order stays inside
        lower[rows] = np.maximum(
            np.append(0, core.limits.lower) / self._row_units, min_activity - pad
        )
        upper[rows] = np.minimum(
            np.append(len(core.free), core.limits.upper) / self._row_units, max_activity + pad
        )
        self._is_integer = np.concatenate(
            [np.ones(size, bool), [False], integer_rows, np.zeros(pool, bool)]
        )
        objective = np.append(column_profit / self._unit, -1.0)
        self._tableau = dual_simplex.Tableau.of(matrix, objective, lower, upper, count)
        self._tree: depth_first.Tree | None = None
        dual_simplex.reset(self._tableau)

    def add(self, cut: Cut) -> None:
        """Add a cut. In a full pool it replaces the oldest inactive cut, or else the oldest."""
        t = self._tableau
        size = self._size
        amounts, limit, has_theta = self.core.restricted(cut)
        row = np.append(amounts[self._columns.first], -self._unit * has_theta)
        unit = float(np.abs(row).max()) or abs(limit) or 1.0
        slot: Any = self._added
        if slot >= self._pool:
            inactive = t.basic[t.basic > size + self._first_cut] - (size + 1 + self._first_cut)
            if not len(inactive):
                dual_simplex.reset(t)
            slot = (
                inactive[np.argmin(self._age[inactive])] if len(inactive) else np.argmin(self._age)
            )
        at = self._first_cut + int(slot)
        self._age[slot] = self._added
        self._added += 1
        t.matrix[at] = row / unit
        # The row needs a lower limit that never binds, in this branch or in any that comes later.
        min_activity = np.minimum(t.matrix[at], 0) @ self._most
        t.lower[size + 1 + at], t.upper[size + 1 + at] = (
            min(min_activity, limit / unit) - 1,
            limit / unit,
        )
        dual_simplex.replace_row(t, at)

    def _selection(self, counts: np.ndarray) -> np.ndarray:
        """The selection that takes the first `counts[j]` items of each variable j."""
        columns = self._columns
        return self.core.selection(np.clip(counts[columns.of_item] - columns.rank, 0, 1))

    def _value(self, scaled: float) -> float:
        return scaled * self._unit + self._offset

    @property
    def cost(self) -> float:
        """θ in the last solution."""
        return float(self._tableau.value[self._size]) * self._unit

    @property
    def work(self) -> int:
        return int(self._tableau.counters["work"][0])

    def relax(self) -> Relaxed:
        t = self._tableau
        size = self._size
        bound = self._value(dual_simplex.solve(t))
        x = self._selection(t.value[:size])
        cost = t.cost * self._unit
        duals = cost[size + 1 : size + 1 + self._first_cut] / self._row_units
        return Relaxed(
            math.inf if math.isnan(bound) else bound,
            x,
            self.cost,
            cost[self._columns.of_item],
            duals[1:],
        )

    def explore(self, cutoff: float, nodes: int, work: int) -> tuple[int, int]:
        """Resume the depth-first search. Returns why it stopped, and the nodes that it took."""
        if self._tree is None:
            depth = 3 * len(self._is_integer) + len(self.core.free) + 2
            self._tree = depth_first.Tree(
                self._is_integer,
                np.empty(depth, depth_first.CHANGE),
                np.empty(depth, depth_first.BRANCH),
                np.full(self._size, -1.0),
                np.array([(0, 0, 0, -math.inf)], depth_first.POSITION),
            )
        before = int(self._tree.position["nodes"][0])
        cutoff = (cutoff - self._offset) / self._unit
        event = depth_first.explore(
            self._tableau, self._tree, cutoff, before + nodes, self.work + work
        )
        return event, int(self._tree.position["nodes"][0]) - before

    @property
    def candidate(self) -> np.ndarray:
        assert self._tree is not None
        return self._selection(self._tree.candidate)

    @property
    def pruned_bound(self) -> float:
        assert self._tree is not None
        return self._value(float(self._tree.position["pruned_bound"][0]))
