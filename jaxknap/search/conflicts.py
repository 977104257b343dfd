"""Finds a small infeasible subset of an infeasible problem's constraints.

This is the deletion filter of Chinneck and Dravnieks (1991), applied to blocks of rows:

1. Find out whether the linear rows are infeasible alone, or only together with the capacity.
2. Drop each block of rows in turn, if the remaining rows are still infeasible.
3. Halve the block size and repeat, down to single rows.
4. With several resources, drop each of those in turn too.
"""

import contextlib
from typing import Any

import jax
import numpy as np

from ..core.solution import Status
from ..core.text import has_terminal
from ..problems import with_mean_profit
from .compiled import announcing, working_time
from .dispatch import solve_one
from .instance import Instance
from .linear.feasibility import any_selection
from .linear.side_constraints import SideConstraints
from .tree import Settings, Stop

_SECONDS = 5.0
"""The longest that the filter runs. If it is stopped, the subset may not be irreducible."""


def conflicting(problem: Any, seconds: float = _SECONDS) -> list[str]:
    """The names of rows, and perhaps of resources, that no selection satisfies together.

    The list is empty unless infeasibility was proven.
    """
    deadline = working_time() + min(seconds, _SECONDS)
    problem = with_mean_profit(problem)
    instance = Instance.of(jax.tree.map(np.asarray, problem))
    if instance.sides is None and not problem.is_general:
        return []
    sides = instance.sides or SideConstraints.none()
    spans = instance.resource.spans() if problem.is_general else []

    def tick() -> None:
        if working_time() >= deadline:
            raise Stop(Status.TIME_LIMIT)

    def infeasible(keep: np.ndarray, with_capacity: bool, spans: list[range] = spans) -> bool:
        tick()
        rows = sides.only(keep) if len(keep) else None
        if not with_capacity:
            return rows is not None and any_selection(rows, problem.size, tick) is None
        feasibility = instance._replace(profit=np.zeros(problem.size), sides=rows)
        if problem.is_general:
            feasibility = feasibility._replace(resource=instance.resource.only(spans))
        status = solve_one(
            feasibility, Settings(1.0, deadline - working_time(), np.inf, False)
        ).status
        if status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return bool(status == Status.FAILED)

    keep = np.ones(problem.row_count, bool)
    proven = False
    with_capacity = False
    with contextlib.suppress(Stop), announcing(has_terminal()):
        with_capacity = not infeasible(keep, False)
        proven = not with_capacity or infeasible(keep, True)
        block = len(keep)
        while proven and block > 1:
            block = (block + 1) // 2
            kept = np.flatnonzero(keep)
            for rows in np.split(kept, range(block, len(kept), block)):
                trial = keep.copy()
                trial[rows] = False
                keep = trial if infeasible(trial, with_capacity) else keep
        if (
            problem.is_general
            and proven
            and keep.sum() == 1
            and infeasible(keep & False, with_capacity)
        ):
            keep = keep & False
        for span in spans if proven and with_capacity else ():
            others = [each for each in spans if each != span]
            spans = others if infeasible(keep, True, others) else spans
    resources = ["the capacity"]
    if problem.is_general:
        resources = [problem.resource_names[k] for span in spans for k in span]
    names = [name for name, kept in zip(problem.row_names(), keep, strict=True) if kept]
    return names + resources * with_capacity if proven else []
