"""HiGHS, where a general engine is best: large sparse programs, and hard side constraints."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .core_program import Core, Cut, Relaxed
from .side_constraints import TAKEN, SideConstraints

_SCALE = 1e4
"""The largest profit, as HiGHS sees it: large beside its absolute tolerances."""
_OPTIONS = {"output_flag": False, "mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-8}


class SparseProgram:
    """The program of `CoreProgram`, in HiGHS. `tick` is called while it runs, and may raise."""

    def __init__(
        self, core: Core, profit: np.ndarray, most_cost: float, tick: Callable[[], None]
    ) -> None:
        import highspy
        from scipy import sparse

        self.core, self._tick, size = core, tick, len(core.free)
        self._offset, own = float(profit[core.fixed == TAKEN].sum()), profit[core.free]
        self._unit = (float(np.abs(own).max(initial=0)) or _SCALE) / _SCALE
        self._objective = np.append(own / self._unit, -1.0)
        self._top = np.append(np.ones(size), most_cost / self._unit)
        self._highs, self._kinds = highspy.Highs(), highspy.HighsModelStatus
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.addVars(size + 1, np.zeros(size + 1), self._top)
        self._highs.changeColsCost(size + 1, np.arange(size + 1, dtype=np.int32), -self._objective)
        self._blocks: list[Any] = []
        self._lower, self._upper = np.zeros(0), np.zeros(0)
        matrix = core.sides.matrix.to_scipy(len(profit))[core.rows][:, core.free]
        self._row_units = self._add_rows(
            sparse.hstack([matrix, sparse.csr_array((len(core.rows), 1))]), *core.limits
        )

    def _add_rows(self, matrix: Any, lower: Any, upper: Any) -> np.ndarray:
        from scipy import sparse

        largest = (
            abs(sparse.csr_array(matrix)).max(axis=1).toarray().ravel() if len(lower) else lower
        )
        units = np.ldexp(0.5, np.frexp(largest)[1])
        rows = sparse.csr_array(sparse.diags_array(1 / units) @ matrix)
        lower, upper = lower / units, upper / units
        self._highs.addRows(
            len(lower), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )
        self._blocks.append(rows)
        self._lower, self._upper = np.append(self._lower, lower), np.append(self._upper, upper)
        return units

    def add(self, cut: Cut) -> None:
        amounts, limit, priced = self.core.restricted(cut)
        row = np.append(amounts, -self._unit * priced)[None]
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

    def relax(self) -> Relaxed:
        """The bound is recomputed from HiGHS's prices, as in `dual_simplex.py`."""
        from scipy import sparse

        size, status = len(self.core.free), self._run()
        self._highs.setOptionValue("presolve", "off")  # later solves start from this basis
        solution, prices = self._highs.getSolution(), np.zeros(len(self._lower))
        z = np.clip(solution.col_value, 0, self._top) if solution.value_valid else self._top / 2
        if status == self._kinds.kOptimal:
            prices = -np.array(solution.row_dual)
        limits = np.where(prices > 0, self._upper, self._lower)
        prices, limits = (np.where(np.isfinite(limits), a, 0) for a in (prices, limits))
        cost = self._objective - sparse.vstack(self._blocks).T @ prices
        terms = np.concatenate([prices * limits, np.maximum(cost, 0) * self._top])
        bound = (terms.sum() + 4e-15 * np.abs(terms).sum()) * self._unit + self._offset
        return Relaxed(
            -math.inf if status == self._kinds.kInfeasible else bound,
            self.core.selection(z[:size]),
            z[size] * self._unit,
            cost[:size] * self._unit,
            prices[: len(self._row_units)] * self._unit / self._row_units,
        )

    def solve_whole(self, gap: float, nodes: int) -> tuple[float, np.ndarray | None, float, int]:
        """With whole items: HiGHS's bound, its selection if it has one, θ there, and its nodes."""
        size, highs = len(self.core.free), self._highs
        highs.changeColsIntegrality(size, np.arange(size, dtype=np.int32), np.ones(size, np.uint8))
        highs.changeObjectiveOffset(-self._offset / self._unit)
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("mip_max_nodes", min(nodes, 2**31 - 1))
        status, info, solution = self._run(), highs.getInfo(), highs.getSolution()
        count = max(int(info.mip_node_count), 1)
        if status == self._kinds.kInfeasible:
            return -math.inf, None, 0.0, count
        trusted = status in (self._kinds.kOptimal, self._kinds.kSolutionLimit)
        bound = -info.mip_dual_bound * self._unit if trusted else math.inf
        if not solution.value_valid:
            return bound, None, 0.0, count
        z = np.array(solution.col_value)
        return bound, self.core.selection(np.rint(z[:size]) + 0.0), z[size] * self._unit, count


def any_selection(sides: SideConstraints, size: int, tick: Callable[[], None]) -> np.ndarray | None:
    """A selection that meets the side constraints within their slack, or None if there is none."""
    core = Core.of(sides, np.zeros(size, np.int8), sides.limits)
    if core is None or ((core.limits.lower <= 0) & (core.limits.upper >= 0)).all():
        return None if core is None else core.selection(np.zeros(len(core.free)))
    bound, x, _, _ = SparseProgram(core, np.zeros(size), 0.0, tick).solve_whole(0.0, 2**31)
    return np.zeros(size) if x is None and bound > -math.inf else x
