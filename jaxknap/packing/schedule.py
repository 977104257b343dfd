"""The algorithm for one packing problem: cheap methods first, then heuristics and bounds in turn.

A few items go straight to the dynamic program of `partitions.py`. Otherwise, until the gap closes:

1. Compute the bounds that need no search, and greedy packings.
2. Improve the packing by simulated annealing.
3. Bound it by column generation (Gilmore and Gomory, 1961), with items aggregated into few rows.
4. Dive from the master problem's solution, and anneal again. With at most
   `MAX_ITEMS_AFTER_ONE_ROUND` items, finish with the dynamic program.
5. Go back to step 3 with more work and twice as many rows. Once the rows can be refined no further,
   branch-and-price takes the place of step 3, unless there are too many items.
"""

import math
from functools import partial

import numpy as np

from ..search.tree import Stop
from . import misfits, partitions
from .columns.branching import Branch
from .columns.diving import dive
from .columns.generation import Generation, Relaxation, first_duals
from .columns.pricing import Pricer
from .heuristics.packer import Packer
from .simple_bounds import simple_bound
from .task import PackingSearch, bins_of

MANY_ITEMS = 10_000
"""With more items than this, the search stops at the gap `GAP_FOR_MANY`."""
GAP_FOR_MANY = 0.01
"""A relative tolerance on the bound."""
# Tuning.
_MIN_ROWS = 60
_MAX_ROWS = 2000
_MAX_ITEMS_TO_BRANCH = 500
_FIRST_WORK = 2e5
_WORK_PER_KIND = 3e3
_WORK_PER_NODE = 2e4
_MAX_WORK = 1e9
_FIRST_RUNS = 4
_FIRST_GAP = 0.02
_FIRST_LIMIT_FRACTION = 0.1


def run(search: PackingSearch) -> None:
    """Raises `Misfits` if there is no packing because a required item fits no bin."""
    if np.count_nonzero(search.task.may) > partitions.MAX_ITEMS:
        packer = _begin(search)
        if not _is_over(search):
            _improve(packer)
    else:
        try:
            partitions.run(search)
        except (Stop, KeyboardInterrupt):
            _begin(search)
            raise
    if search.bound == -math.inf:
        misfits.raise_if_proven(search)


def _improve(packer: Packer) -> None:
    """Each round has a finer master problem, and more work for annealing and branching."""
    search = packer.search
    task = packer.task
    size = np.count_nonzero(task.may)
    kinds = len(np.unique(task.kind[task.may]))
    work = _FIRST_WORK + _WORK_PER_KIND * min(kinds, _MAX_ROWS)
    is_plain = task.knapsack.is_plain
    for _ in range(1 if is_plain else _FIRST_RUNS):
        _anneal(packer, work)
    if not search.has_packing:
        misfits.raise_if_proven(search, packer.draft)
    if _is_over(search):
        return
    if not (task.fewest or task.knapsack.is_monotone or bins_of(search.place)):
        # Where bins must cover demands, the heuristics may find none. The best bin is a start.
        best = Pricer(task, search).best(np.zeros_like(task.profit), (), _FIRST_GAP)[0]
        search.offer_bins([best])
    known = Relaxation(math.inf, first_duals(task, bins_of(search.place)), [])
    if not (task.fewest and is_plain):
        bin_bound = Pricer(task, search).best(known.duals, (), _FIRST_GAP, _FIRST_LIMIT_FRACTION)[1]
        search.bound_all(task.bound_from(known.duals, bin_bound))

    rows = _MIN_ROWS if kinds > 2 * _MIN_ROWS else kinds
    branching = False
    while not _is_over(search):
        if not branching:
            known = known._replace(bound=search.bound, bins=known.bins + bins_of(search.place))
            generation = Generation(task, search, known, rows)
            generation.on_bound = search.bound_all
            generation.run()
            known = generation.known
        _dive(packer, known, rows, work)
        _anneal(packer, work)
        if size <= partitions.MAX_ITEMS_AFTER_ONE_ROUND and not _is_over(search):
            return partitions.run(search)
        if rows < min(kinds, _MAX_ROWS):
            rows = min(2 * rows, kinds)
        elif size <= _MAX_ITEMS_TO_BRANCH and not _is_over(search):
            until = partial(_has_passed, search, search.nodes + work / _WORK_PER_NODE)
            root = Branch(search, task, (), known._replace(bound=search.bound))
            if search.resume(until) if branching else search.explore(root, until):
                return
            branching = True
        work = min(1.5 * work, _MAX_WORK)


def _has_passed(search: PackingSearch, nodes: float) -> bool:
    return search.nodes >= nodes


def _dive(packer: Packer, known: Relaxation, rows: int, work: float) -> None:
    """Dive, pack the remaining items greedily, and anneal from that packing."""
    search = packer.search
    task = packer.task
    if not _is_over(search):
        closed = dive(task, search, known, max(rows, _MIN_ROWS), packer.rng)
        start = closed + packer.completed(task.without(closed))
        search.offer_bins(start)
        if not _is_over(search):
            packer.anneal(work, start)


def _is_over(search: PackingSearch) -> bool:
    if search.is_closed:
        return True
    many = int(search.task.may.sum()) > MANY_ITEMS and search.has_packing
    return many and search.bound - search.value <= GAP_FOR_MANY * abs(search.bound)


def _anneal(packer: Packer, work: float) -> None:
    """Anneal once. In bin packing each success saves a bin, so repeat until a run fails."""
    while not _is_over(packer.search) and packer.anneal(work) and packer.task.fewest:
        pass


def _begin(search: PackingSearch) -> Packer:
    """Bounds that need no search, and greedy packings: every call gets these, despite limits."""
    search.bound_all(simple_bound(search.task))
    packer = Packer(search)
    for _ in packer.first_packings():
        if _is_over(search):
            break
    return packer
