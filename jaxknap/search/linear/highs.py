"""HiGHS, where a general engine is best: large sparse programs, and hard side constraints.

It is given a relaxation that its absolute tolerances cannot harm: rows and variables are scaled to
about 1, and entries that it would drop are dropped here, with the limits widened to match. For a
linear program, its prices or its proof of infeasibility are checked as in `dual_simplex.py`. With
whole items, its bound is trusted, with room for its tolerances; but no node is pruned on its word
that a program is infeasible.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .core_program import Core, Cut, Relaxed
from .side_constraints import TAKEN

_SCALE, _MOST_COST = 1e4, 1e9
"""As HiGHS sees them: the largest profit, and the most that a unit of θ's variable costs."""
_LEAST_ENTRY = 1e-7
_TOLERANCE = 1e-7
"""How far off HiGHS allows each reduced cost to be."""
_MOST_FOR_SIMPLEX = 10_000
"""Tuning, in items and rows: the simplex method's time grows with their square."""
_OPTIONS = {"output_flag": False, "mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-8}


class Whole(NamedTuple):
    """What HiGHS found with whole items."""

    bound: float
    """Infinite if it has none, or holds the program to be infeasible."""
    x: np.ndarray | None
    cost: float
    """θ at `x`."""
    nodes: int
    allowance: float = 0.0
    """The part of the bound that stands for HiGHS's tolerance."""
    infeasible: bool = False
    """Whether HiGHS says so."""


class SparseProgram:
    """The program of `CoreProgram`, in HiGHS. `tick` is called while it runs, and may raise."""

    def __init__(
        self, core: Core, profit: np.ndarray, most_cost: float, tick: Callable[[], None]
    ) -> None:
        import highspy
        from scipy import sparse

        self.core, self._tick, size = core, tick, len(core.free)
        self._offset, own = float(profit[core.fixed == TAKEN].sum()), profit[core.free]
        # θ's variable has the range of all items together, so its entries are like theirs.
        self._cost_unit = most_cost / max(size, 1)
        largest = float(np.abs(own).max(initial=0))
        self._unit = max(largest / _SCALE, self._cost_unit / _MOST_COST) or 1.0
        self._objective = np.append(own, -self._cost_unit) / self._unit
        self._top = np.append(np.ones(size), size)
        self._highs: Any = highspy.Highs()
        self._kinds = highspy.HighsModelStatus
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(size + 1, np.zeros(size + 1), self._top)
        self._highs.changeColsCost(size + 1, np.arange(size + 1, dtype=np.int32), -self._objective)
        self._blocks: list[Any] = []
        self._has_basis = False
        self._lower, self._upper = np.zeros(0), np.zeros(0)
        matrix = core.sides.matrix.to_scipy(len(profit))[core.rows][:, core.free]
        self._row_units = self._add_rows(
            sparse.hstack([matrix, sparse.csr_array((len(core.rows), 1))]), *core.limits
        )

    def _add_rows(self, matrix: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Returns the power of two by which each row was divided."""
        from scipy import sparse

        rows = sparse.csr_array(matrix)
        row = np.repeat(np.arange(len(lower)), np.diff(rows.indptr))
        largest = np.zeros(len(lower))
        np.maximum.at(largest, row, np.abs(rows.data))
        units = np.ldexp(0.5, np.frexp(largest)[1])
        entries = rows.data / units[row]
        reach, tiny = entries * self._top[rows.indices], np.abs(entries) < _LEAST_ENTRY

        def summed(where: np.ndarray) -> np.ndarray:
            return np.bincount(row, reach * where, len(lower))

        lower = lower / units - summed(tiny & (reach > 0))
        upper = upper / units - summed(tiny & (reach < 0))
        # A limit far out of reach would count as infinite.
        lower = np.minimum(lower, summed(reach > 0) + 1)
        upper = np.maximum(upper, summed(reach < 0) - 1)
        rows = sparse.csr_array(
            (entries * ~tiny, rows.indices.copy(), rows.indptr.copy()), rows.shape
        )
        rows.eliminate_zeros()
        self._highs.addRows(
            len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        self._blocks.append(rows)
        self._lower, self._upper = np.append(self._lower, lower), np.append(self._upper, upper)
        return units

    def add(self, cut: Cut) -> None:
        amounts, limit, priced = self.core.restricted(cut)
        row = np.append(amounts, -self._cost_unit * priced)[None]
        self._add_rows(row, np.array([-math.inf]), np.array([limit]))

    def _run(self) -> Any:
        """Solve on a thread of its own, so that this one hears limits and Ctrl-C.

        highspy's `startSolve` does that with locks that all of its solvers share.
        """
        cancelled, done = threading.Event(), threading.Event()

        def heed(event: Any) -> None:
            if cancelled.is_set():
                event.interrupt()

        def work() -> None:
            try:
                self._highs.run()
            finally:
                done.set()

        highs = self._highs
        hooks = (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt)
        for hook in hooks:
            hook.subscribe(heed)
        threading.Thread(target=work).start()
        try:
            while not done.wait(0.05):
                self._tick()
        finally:
            cancelled.set()
            done.wait()
            for hook in hooks:
                hook.clear()
        return highs.getModelStatus()

    def _priced(self, objective: np.ndarray, prices: np.ndarray) -> tuple[float, Any, Any]:
        """The bound on objective·z from any row prices; the reduced costs; and the prices used."""
        from scipy import sparse

        limits = np.where(prices > 0, self._upper, self._lower)
        usable = np.isfinite(limits) & np.isfinite(prices)
        prices, limits = np.where(usable, prices, 0), np.where(usable, limits, 0)
        cost = objective - sparse.vstack(self._blocks).T @ prices
        terms = np.concatenate([prices * limits, np.maximum(cost, 0) * self._top])
        return terms.sum() + 4e-15 * (np.abs(terms).sum() + np.abs(prices).sum()), cost, prices

    def _proves_infeasible(self) -> bool:
        """Farkas' lemma: with HiGHS's ray as prices, the bound on 0·z is negative."""
        _, found, ray = self._highs.getDualRay()
        return found and self._priced(0 * self._objective, -np.asarray(ray))[0] < 0

    def relax(self) -> Relaxed:
        size = len(self.core.free)
        if not self._has_basis and size + len(self._lower) > _MOST_FOR_SIMPLEX:
            self._highs.setOptionValue("solver", "ipm")
        status, self._has_basis = self._run(), True
        self._highs.setOptionValue("solver", "simplex")  # later solves start from this basis
        self._highs.setOptionValue("presolve", "off")
        if status != self._kinds.kOptimal:  # presolve leaves no ray, and can be wrong
            status = self._run()
        solution, prices = self._highs.getSolution(), np.zeros(len(self._lower))
        z = np.clip(solution.col_value, 0, self._top) if solution.value_valid else self._top / 2
        if status == self._kinds.kOptimal:
            prices = -np.array(solution.row_dual)
        bound, cost, prices = self._priced(self._objective, prices)
        infeasible = status == self._kinds.kInfeasible and self._proves_infeasible()
        return Relaxed(
            -math.inf if infeasible else bound * self._unit + self._offset,
            self.core.selection(z[:size]),
            z[size] * self._cost_unit,
            cost[:size] * self._unit,
            prices[: len(self._row_units)] * self._unit / self._row_units,
        )

    def solve_whole(self, gap: float, nodes: int) -> Whole:
        size, highs = len(self.core.free), self._highs
        highs.changeColsIntegrality(size, np.arange(size, dtype=np.int32), np.ones(size, np.uint8))
        highs.changeObjectiveOffset(-self._offset / self._unit)
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("mip_max_nodes", min(nodes, 2**31 - 1))
        status, info, solution = self._run(), highs.getInfo(), highs.getSolution()
        count, bound = max(int(info.mip_node_count), 1), math.inf
        allowance = _TOLERANCE * size * self._unit
        if status in (self._kinds.kOptimal, self._kinds.kSolutionLimit):
            bound = allowance - info.mip_dual_bound * self._unit
        if status == self._kinds.kInfeasible or not solution.value_valid:
            return Whole(bound, None, 0.0, count, allowance, status == self._kinds.kInfeasible)
        z = np.array(solution.col_value)
        x = self.core.selection(np.rint(z[:size]) + 0.0)
        return Whole(bound, x, z[size] * self._cost_unit, count, allowance)
