"""Which constraints of an infeasible problem cannot hold together."""

import contextlib

import jax
import numpy as np

from ..core.solution import Status
from ..core.text import has_terminal
from ..problems import Problem
from .compiled import announcing, working_time
from .dispatch import solve_one
from .instance import Instance
from .linear.feasibility import any_selection
from .tree import Settings, Stop

_SECONDS = 5.0
"""After this long at most, the conflict is given as it stands, which may be with rows to spare."""


def conflicting(problem: Problem, seconds: float = _SECONDS) -> list[str]:
    """The names of rows, and perhaps the capacity, that no selection meets; none if unsure.

    Ever smaller blocks of rows are dropped for as long as the rest stays infeasible.
    """
    deadline = working_time() + min(seconds, _SECONDS)
    instance = Instance.of(jax.tree.map(np.asarray, problem))
    if (sides := instance.sides) is None:
        return []

    def tick() -> None:
        if working_time() >= deadline:
            raise Stop(Status.TIME_LIMIT)

    def infeasible(keep: np.ndarray, with_capacity: bool) -> bool:
        tick()
        if not with_capacity:
            return any_selection(sides.only(keep), problem.size, tick) is None
        posed = instance._replace(profit=np.zeros(problem.size), sides=sides.only(keep))
        status = solve_one(posed, Settings(1.0, deadline - working_time(), np.inf, False)).status
        if status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return bool(status == Status.FAILED)

    keep, proven, with_capacity = np.ones(problem.row_count, bool), False, False
    with contextlib.suppress(Stop), announcing(has_terminal()):
        with_capacity = not infeasible(keep, False)
        proven, block = not with_capacity or infeasible(keep, True), len(keep)
        while proven and block > 1:
            block, kept = (block + 1) // 2, np.flatnonzero(keep)
            for rows in np.split(kept, range(block, len(kept), block)):
                trial = keep.copy()
                trial[rows] = False
                keep = trial if infeasible(trial, with_capacity) else keep
    names = [name for name, kept in zip(problem.row_names(), keep, strict=True) if kept]
    return names + ["the capacity"] * with_capacity if proven else []
