"""A first packing at an ample capacity, with as many bins in use as possible.

Only the other resources and the constraints stand in its way. If they allow none, that is recorded
as the search's bound, and `Misfits` is raised if an item is the cause.
"""

import math
from functools import partial

from .. import misfits, partitions, schedule
from ..heuristics.packer import Packer
from ..task import PackedBin
from .searches import BalanceSearch, Trial

_RUNS = 3
"""Tuning: how often annealing tries to use all bins."""


def _trial(search: BalanceSearch, min_bins: int) -> Trial:
    return Trial(search, search.task._replace(min_bins=min_bins), search.capacity.ample)


def _fail(search: BalanceSearch, trial: Trial) -> None:
    if trial.bound == -math.inf:
        search.bound_all(trial.bound)
        misfits.raise_if_proven(search)


def by_subsets(search: BalanceSearch) -> None:
    """For a few items: try each number of bins, from the most on."""
    for count in range(search.task.bins, -1, -1):
        trial = _trial(search, count)
        search.count_node()
        trial.take(partial(partitions.run, trial))
        if trial.has_packing:
            return search.start_from(trial.bins)
        search.tick()
    _fail(search, trial)


def by_heuristics(search: BalanceSearch) -> None:
    """Take the longest items first. Slower methods follow only while bins stay empty."""
    trial = _trial(search, search.task.bins)
    packer = Packer(trial)
    packer.draft = _longest_first(search)
    best = split if search.allows(split := packer.split(packer.draft)) else None
    try:
        for _ in range(_RUNS * (best is None or len(best) < search.task.bins)):
            trial.take(partial(packer.anneal, schedule.first_work(len(trial.x))))
            if trial.has_packing:
                best = trial.bins
                break
        if best is None:  # the whole search, for a packing in any number of the bins
            trial = _trial(search, 0)
            trial.take(partial(schedule.run, trial))
            best = packer.split(trial.bins) if trial.has_packing else None
    finally:  # Ctrl-C must not lose it
        if best is not None:
            search.start_from(best)
    if best is None:
        _fail(search, trial)


def _longest_first(search: BalanceSearch) -> list[PackedBin]:
    """Best fit at about the capacity that will be needed, which makes the loads even."""
    capacity = min(search.capacity.guess(max(search.task.bins, 1)), search.capacity.ample)
    try:
        task = search.task_at(capacity)
    except misfits.Misfits:
        task = search.task
    packer = Packer(Trial(search, task, capacity))
    return packer.spread(task, task.counts, packer.largest_first)
