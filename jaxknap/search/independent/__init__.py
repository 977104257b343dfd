"""The search for independent normal weights.

Small problems go whole to `small_search.py`. The others, and any that it leaves open, go to
`branching.py`. Where a plain method has a known cost, the search gets only a part of that, and the
plain method ends what is still open: Bellman's table, or enumeration.
"""

import math

import numpy as np

from ..normal import enumeration
from ..normal.estimates import search_with_sides
from ..normal.items import NormalItems
from ..tree import Search
from .bellman import Table
from .branching import root_of

_CELLS_PER_STATE, _CELLS_PER_NODE, _CELLS_PER_SELECTION = 1500, 1.5e7, 20
"""Tuning: the cells of Bellman's table that stand against each of these. The search, which is
charged several times its cost, thus gets a fifth or so of the plain method's time."""


def run(items: NormalItems, search: Search) -> None:
    if items.instance.sides is not None:
        return search_with_sides(items, search)
    root, table = root_of(items, search), Table(items)
    few = len(root.free) <= enumeration.MOST_ITEMS
    listing = _CELLS_PER_SELECTION * 2.0 ** len(root.free) if few else math.inf
    cells = min(table.cells, listing)
    search.most_work = cells / _CELLS_PER_STATE

    def spent() -> bool:
        return search.work * _CELLS_PER_STATE + (search.nodes + 1) * _CELLS_PER_NODE >= cells

    if search.explore(root, spent):
        return None
    if table.cells <= listing:
        return table.close(search)
    taken = np.zeros(len(items.profit))
    taken[np.concatenate(root.taken)] = 1
    return enumeration.enumerate_all(items, root.free, taken, search)
