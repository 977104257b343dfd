"""One packing problem from start to end: cheap things first, then heuristics and proof in turns."""

import math
from functools import partial

import numpy as np

from ..search.tree import Stop
from ..weights import Normal
from . import misfits, partitions
from .columns.branching import Branch
from .columns.diving import dive
from .columns.generation import Generation, Relaxation, first_prices
from .columns.pricing import Pricer
from .heuristics.packer import Packer
from .plain_bounds import plain_bound
from .task import PackingSearch, bins_of

MANY_ITEMS, CLOSE_FOR_MANY = 10_000, 0.01
"""With more items than these, a search ends within this share of its bound."""
# Tuning.
_FEWEST_ROWS, _MOST_ROWS, _MOST_TO_BRANCH = 60, 2000, 500
_FIRST_WORK, _WORK_PER_KIND, _WORK_PER_NODE, _MOST_WORK = 2e5, 3e3, 2e4, 1e9
_FIRST_RUNS, _FIRST_GAP, _FIRST_SHARE = 4, 0.02, 0.1


def run(search: PackingSearch) -> None:
    """Raises `Misfits` if there is no packing for such a reason."""
    if np.count_nonzero(search.task.may) > partitions.MOST_ITEMS:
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
        misfits.look_closer(search)


def _improve(packer: Packer) -> None:
    """Each turn has a finer program than the last, and more work for annealing and branching."""
    search, task = packer.search, packer.task
    size = np.count_nonzero(task.may)
    kinds = len(np.unique(task.kind[task.may]))
    work = _FIRST_WORK + _WORK_PER_KIND * min(kinds, _MOST_ROWS)
    for _ in range(1 if type(task.knapsack.instance.weights) is Normal else _FIRST_RUNS):
        _anneal(packer, work)
    if not search.has_packing:
        misfits.look_closer(search, packer.sketch)
    if _is_over(search):
        return
    known = Relaxation(math.inf, first_prices(task, bins_of(search.place)), [])
    if not (task.fewest and type(task.knapsack.instance.weights) is Normal):
        most = Pricer(task, search).best(known.prices, (), _FIRST_GAP, _FIRST_SHARE)[1]
        search.limit(task.bound_from(known.prices, most))

    rows, branching = _FEWEST_ROWS if kinds > 2 * _FEWEST_ROWS else kinds, False
    while not _is_over(search):
        if not branching:
            known = known._replace(bound=search.bound, bins=known.bins + bins_of(search.place))
            generation = Generation(task, search, known, rows)
            generation.on_bound = search.limit
            generation.run()
            known = generation.known
        _dive(packer, known, rows, work)
        _anneal(packer, work)
        if size <= partitions.MOST_AT_LAST and not _is_over(search):
            return partitions.run(search)
        if rows < min(kinds, _MOST_ROWS):
            rows = min(2 * rows, kinds)
        elif size <= _MOST_TO_BRANCH and not _is_over(search):
            until = partial(_has_passed, search, search.nodes + work / _WORK_PER_NODE)
            root = Branch(search, task, (), known._replace(bound=search.bound))
            if search.resume(until) if branching else search.explore(root, until):
                return
            branching = True
        work = min(1.5 * work, _MOST_WORK)


def _has_passed(search: PackingSearch, nodes: float) -> bool:
    return search.nodes >= nodes


def _dive(packer: Packer, known: Relaxation, rows: int, work: float) -> None:
    """What a dive leaves is packed greedily, and annealing starts from there."""
    search, task = packer.search, packer.task
    if not _is_over(search):
        closed = dive(task, search, known, max(rows, _FEWEST_ROWS), packer.rng)
        start = closed + packer.completed(task.without(closed))
        search.offer_bins(start)
        if not _is_over(search):
            packer.anneal(work, start)


def _is_over(search: PackingSearch) -> bool:
    if search.is_closed:
        return True
    many = int(search.task.may.sum()) > MANY_ITEMS and search.has_packing
    return many and search.bound - search.value <= CLOSE_FOR_MANY * abs(search.bound)


def _anneal(packer: Packer, work: float) -> None:
    """For the fewest bins, each success is one bin less."""
    while not _is_over(packer.search) and packer.anneal(work) and packer.task.fewest:
        pass


def _begin(search: PackingSearch) -> Packer:
    """What every call gets, whatever its limits: bounds that need no search, and first packings."""
    search.limit(plain_bound(search.task))
    packer = Packer(search)
    for _ in packer.first_packings():
        if _is_over(search):
            break
    return packer
