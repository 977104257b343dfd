"""Packs each member of a concrete batch."""

import math
from functools import partial

import numpy as np

from ..core import interrupts
from ..core.backend import in_numpy
from ..core.blas import one_blas_thread
from ..core.bridge import stacked
from ..core.solution import Status
from ..core.text import item_names, warn
from ..problems import Problem
from ..search.batch import member_of
from ..search.compiled import announcing, working_time
from ..search.tree import Settings
from . import misfits, partitions, schedule
from .knapsack import Knapsack
from .result import Packing
from .rules import Asked
from .several import SeveralKnapsack
from .simple_bounds import max_bins
from .task import PackingSearch, Task, bins_of, places_of

_FINEST_GAP = 1e-8
"""The smallest relative gap that a linear program's dual values can resolve."""


def pack_each(
    settings: Settings,
    asked: Asked,
    unlimited: bool,
    shape: tuple[int, ...],
    problem: Problem,
    valid: np.ndarray | bool = True,
    raises: bool = False,
) -> Packing:
    """Solve each member of `problem`, which holds NumPy arrays.

    After Ctrl-C, the remaining members get only an initial packing. An item that fits no bin is
    named in a ValueError if `raises` is set, and otherwise in a warning. `unlimited` means that the
    caller gave no limit, so reaching the default time limit causes a warning too.
    """
    members = []
    interrupted = False
    with interrupts.listening(), announcing(settings.progress), np.errstate(all="ignore"):
        for index in np.ndindex(shape):
            member = member_of(problem, shape, index)
            found = None
            if not np.broadcast_to(valid, shape)[index]:
                found = Packing.none(problem.size, Status.INVALID_INPUT)
            while found is None:
                try:
                    found = _pack_one(member, asked, settings, interrupted)
                except KeyboardInterrupt:  # it came outside a search, which would have caught it
                    if interrupted:
                        raise
                    interrupted = True
                except misfits.Misfits as error:
                    message = error.naming(item_names(problem.names, problem.size))
                    if raises:
                        raise ValueError(message) from None
                    warn(f"batch member {', '.join(map(str, index))}: " * bool(index) + message)
                    found = Packing.none(problem.size, Status.FAILED)
            members.append(found)
            interrupted |= int(found.status) == Status.INTERRUPTED
    if unlimited and any(found.status == Status.TIME_LIMIT for found in members):
        warn(
            f"pack stopped after {settings.seconds:g} seconds without proof. For longer, give "
            "time_limit= (--time-limit), which may be inf."
        )
    return stacked(members, shape, Packing.none(problem.size, Status.FAILED))


def _pack_one(problem: Problem, asked: Asked, settings: Settings, interrupted: bool) -> Packing:
    started = working_time()
    with in_numpy():
        profit = np.array(problem.on_host().expected_profit)
    fewest = asked.bins is None
    size = problem.size
    may = np.ones(size, bool)
    must = np.zeros(size, bool)
    may[list(asked.leave)] = False
    must[list(asked.take)] = True
    own = problem.replace(rate=None, profit=0 * profit if fewest else profit, names=None)
    knapsack = (SeveralKnapsack if own.is_general else Knapsack)(
        own, settings.gap, settings.seconds
    )
    must |= may & fewest
    task = Task(knapsack, fewest, min(asked.bins or size, size), must, may, must)
    task = misfits.without_misfits(task)
    task = task._replace(bins=max_bins(task))
    if not task.bins:  # all items together fall short of a row's lower limit
        task = task._replace(may=task.must)

    few = np.count_nonzero(task.may) <= partitions.MAX_ITEMS
    finest = max(knapsack.items.finest_gap, 0.0 if few else _FINEST_GAP)
    settings = settings._replace(nodes=0) if interrupted else settings
    search = PackingSearch(task, settings, finest, working_time() - started)
    with one_blas_thread():
        search.guarded(partial(schedule.run, search))
    return _outcome(search, profit, interrupted)


def _outcome(search: PackingSearch, profit: np.ndarray, interrupted: bool) -> Packing:
    status = search.status
    bound = search.bound
    fewest = search.task.fewest
    if status == Status.FAILED and bound > -math.inf:
        status = Status.NOT_CONVERGED
    if interrupted and status in (Status.NODE_LIMIT, Status.TIME_LIMIT):
        status = Status.INTERRUPTED
    bound = bound if bound > -math.inf else math.nan
    bound = np.ceil(-bound - 1e-9) + 0.0 if fewest else bound
    if not search.has_packing:
        return Packing.none(len(profit), status, bound, search.nodes, search.bounds)
    bins = sorted(bins_of(search.place))
    place = places_of(bins, len(profit))
    value = profit @ (place >= 0) if fewest else search.value
    return Packing.on_host(place, len(bins), value, bound, status, search.nodes, search.bounds)
