"""Runs a search for each member of a concrete batch, and reports what went wrong."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core import interrupts
from ..core.bridge import stacked
from ..core.solution import Status
from ..core.text import warn
from ..search.compiled import announcing
from ..search.tree import Search, Settings
from .rules import Asked


class Call(NamedTuple):
    """What is static in one call of `pack` or `balance`."""

    name: str
    settings: Settings
    asked: Asked
    has_default_limit: bool
    """Whether the caller gave no limit, so that reaching the default one causes a warning."""


class NoPacking(Exception):
    """There is no packing, for a cause that the message names."""


def for_each_member(
    call: Call,
    shape: tuple[int, ...],
    valid: np.ndarray | bool,
    solve: Callable[[tuple[int, ...], bool], Any],
    nothing: Callable[[Status], Any],
    raises: bool,
) -> Any:
    """The stacked results of `solve(index, interrupted)`, or `nothing(status)` where it fails.

    After Ctrl-C, the remaining members get only an initial packing. `NoPacking` becomes a
    ValueError if `raises` is set, and otherwise a warning.
    """
    members = []
    interrupted = False
    with interrupts.listening(), announcing(call.settings.progress), np.errstate(all="ignore"):
        for index in np.ndindex(shape):
            found = None if np.broadcast_to(valid, shape)[index] else nothing(Status.INVALID_INPUT)
            while found is None:
                try:
                    found = solve(index, interrupted)
                except KeyboardInterrupt:  # it came outside a search, which would have caught it
                    if interrupted:
                        raise
                    interrupted = True
                except NoPacking as error:
                    if raises:
                        raise ValueError(str(error)) from None
                    warn(f"batch member {', '.join(map(str, index))}: " * bool(index) + str(error))
                    found = nothing(Status.FAILED)
            members.append(found)
            interrupted |= int(found.status) == Status.INTERRUPTED
    if call.has_default_limit and any(found.status == Status.TIME_LIMIT for found in members):
        warn(
            f"{call.name} stopped after {call.settings.seconds:g} seconds without proof. For "
            "longer, give time_limit= (--time-limit), which may be inf."
        )
    return stacked(members, shape, nothing(Status.FAILED))


def status_and_bound(search: Search, interrupted: bool) -> tuple[Status, float]:
    """Those of a search that has ended. The bound is NaN if there is no packing."""
    status = search.status
    if status == Status.FAILED and search.bound > -math.inf:
        status = Status.NOT_CONVERGED
    if interrupted and status in (Status.NODE_LIMIT, Status.TIME_LIMIT):
        status = Status.INTERRUPTED
    return status, search.bound if search.bound > -math.inf else math.nan
