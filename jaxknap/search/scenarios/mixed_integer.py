"""The binary problems on scenarios, as mixed-integer linear programs for HiGHS.

Each row gets one more variable: its overload, or a 0/1 permit to overload. HiGHS accepts slight
violations, so each of its selections is rechecked, and one that fails is cut off.
"""

import math

import highspy
import numpy as np
from scipy import sparse

from ...core.solution import Status
from ..tree import Search, Stop
from .items import ScenarioItems
from .local_search import improve_on_rows

_SCALE = 1e4
"""The largest profit, as HiGHS sees it: large beside its absolute tolerances."""


def run_highs(items: ScenarioItems, search: Search) -> None:
    """Solve to the search's gap and limits."""
    size, x = len(items.profit), np.zeros(len(items.profit))
    try:
        improve_on_rows(items, x, search.tick)
    finally:
        search.offer(x)
    unit = (float(np.abs(items.profit).max()) or 1.0) / _SCALE
    highs = _model(items, unit)

    def note_bound(event: highspy.HighsCallbackEvent) -> None:
        if math.isfinite(event.data_out.mip_dual_bound):
            search.known_bound = min(search.known_bound, -event.data_out.mip_dual_bound * unit)

    highs.cbMipInterrupt.subscribe(note_bound)
    highs.HandleUserInterrupt = True
    highs.setOptionValue("mip_rel_gap", search.limits.gap / 2)
    while search.known_bound > search.cutoff:
        if search.nodes >= search.limits.nodes:
            raise Stop(Status.NODE_LIMIT)
        search.tick()
        highs.setOptionValue(
            "mip_max_nodes", int(min(search.limits.nodes - search.nodes, 2**31 - 1))
        )
        highs.setOptionValue("time_limit", max(search.seconds_left, 0.0))
        highs.setSolution(size, np.arange(size, dtype=np.int32), search.x)
        highs.startSolve()
        try:
            while not highs.wait(0.1)[0]:
                search.tick()
        finally:
            if highs.is_solver_running():
                highs.cancelSolve()
                highs.wait()
            count = max(int(highs.getInfo().mip_node_count), 1)
            search.nodes, search.bounds = search.nodes + count, search.bounds + count
            if highs.getSolution().value_valid:
                x = (np.array(highs.getSolution().col_value[:size]) > 0.5).astype(float)
                search.offer(x)

        status, kinds = highs.getModelStatus(), highspy.HighsModelStatus
        if status == kinds.kInfeasible and highs.getNumRow() > highs.getNumCol() - size:
            search.known_bound = search.value  # every other selection was cut off
        elif status == kinds.kOptimal:
            search.known_bound = min(search.known_bound, -highs.getInfo().mip_dual_bound * unit)
            if (
                search.value
                >= -highs.getInfo().objective_function_value * unit - 1e-9 * _SCALE * unit
            ):
                return
            highs.addRow(-math.inf, x.sum() - 1, size, np.arange(size, dtype=np.int32), 2 * x - 1)
        else:
            limits = {kinds.kTimeLimit: Status.TIME_LIMIT, kinds.kSolutionLimit: Status.NODE_LIMIT}
            raise Stop(limits.get(status, Status.NOT_CONVERGED))


def _model(items: ScenarioItems, profit_unit: float) -> highspy.Highs:
    rows, counts = np.unique(items.rows, axis=0, return_counts=True)
    weight_unit = float(np.abs(rows).max()) or 1.0
    rows, capacity, size = rows / weight_unit, items.capacity / weight_unit, rows.shape[1]
    risky = np.maximum(rows, 0).sum(axis=1) > capacity
    rows, counts = rows[risky], counts[risky]
    limits = np.full(len(rows), capacity)
    if items.constrained:
        reach = _most_overload(rows, counts, capacity, items.overloads)
        matrix = sparse.bmat([[rows, sparse.diags(-reach)], [None, counts[None]]], format="csr")
        limits, cost, top = np.append(limits, items.overloads), np.zeros(len(rows)), 1.0
    else:
        matrix = sparse.hstack([sparse.csr_matrix(rows), -sparse.identity(len(rows))], format="csr")
        cost, top = items.penalty * weight_unit * counts / len(items.rows), math.inf

    highs = highspy.Highs()
    options = {
        "output_flag": False,
        "mip_abs_gap": 0.0,
        "mip_feasibility_tolerance": 1e-9,
        "primal_feasibility_tolerance": 1e-9,
        "small_matrix_value": 1e-12,
    }
    for name, value in options.items():
        highs.setOptionValue(name, value)
    width = size + len(rows)
    columns = np.arange(width, dtype=np.int32)
    highs.addVars(width, np.zeros(width), np.append(np.ones(size), np.full(len(rows), top)))
    highs.changeColsCost(width, columns, np.append(-items.profit, cost) / profit_unit)
    whole = width if items.constrained else size
    highs.changeColsIntegrality(whole, columns[:whole], np.ones(whole, np.uint8))
    lower = np.full(len(limits), -math.inf)
    highs.addRows(
        len(limits), lower, limits, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )
    return highs


def _most_overload(
    rows: np.ndarray, counts: np.ndarray, capacity: float, allowed: int
) -> np.ndarray:
    """For each row, a limit on its overload in any feasible selection. Small limits prove faster.

    Of any `allowed` + 1 rows one fits, and while row t fits, row s is at most
    λ·capacity + Σ (s − λt)⁺ for every λ ≥ 0.
    """
    most = np.maximum(rows, 0).sum(axis=1)
    if counts.sum() > allowed and rows.size * len(rows) <= 2e8:
        for s, row in enumerate(rows):
            given = np.full(len(rows), most[s])
            for price in (1.0, 1.2, 1.6):
                given = np.minimum(
                    given, price * capacity + np.maximum(row - price * rows, 0).sum(axis=1)
                )
            most[s] = np.partition(np.repeat(given, counts), allowed)[allowed]
    return np.maximum(most - capacity, 0) + 1e-6
