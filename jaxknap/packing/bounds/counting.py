"""Lower bounds on the number of bins, from how many items each can hold."""

import bisect

import numpy as np

from .measures import Measure

# Tuning.
_MAX_PER_BIN = 30
"""With more items in a bin, counting them adds little to the sum of their sizes."""
_SUBSETS = 32
_MAX_ITEMS_IN_GRAPH = 1500


def by_cardinality(fractions: np.ndarray) -> int:
    """The bound for items with these fractions of a bin, after Dell'Amico and Martello (1995).

    If m bins hold at least k items each, then the k·m smallest fractions sum to at most m. That
    gives the largest such number mₖ, and b bins then hold at most Σₖ min(b, mₖ) items. The same
    holds for the largest items without the others, which is often stronger.
    """
    ordered = np.sort(fractions)
    per_bin = np.arange(1, _MAX_PER_BIN + 2)
    # The subsets start at even steps, and where no more than k items fit together.
    steps = np.arange(_SUBSETS) * len(ordered) // _SUBSETS
    starts = np.union1d(steps, np.searchsorted(ordered, 1 / per_bin[1:6], "right"))
    needed = 0
    for start in starts[starts < len(ordered)].tolist():
        subset = ordered[start:]
        if len(subset) <= needed or subset[: per_bin[-1]].sum() <= 1 < len(subset) / _MAX_PER_BIN:
            continue
        means = np.cumsum(subset) / np.arange(1, len(subset) + 1)
        # The running minimum from the end makes them sorted in spite of rounding.
        means = np.minimum.accumulate(means[::-1])[::-1]
        most = np.searchsorted(means, 1 / per_bin, "right") // per_bin
        held = lambda bins, most=most: np.minimum(most, bins).sum()  # noqa: E731
        needed = max(needed, bisect.bisect_left(range(len(subset)), len(subset), key=held))
    return needed


def by_conflicts(measures: list[Measure], items: np.ndarray) -> int:
    """The size of a set of items of which no two fit one bin: a clique in the conflict graph.

    It is built greedily, each time from the item that fits with the fewest of those that remain.
    """
    largest = np.max([each.size[items] / each.capacity for each in measures], axis=0)
    # Of two items in conflict, one takes more than half of some capacity.
    if not (largest > 0.5).any():
        return 0
    items = items[np.argsort(-largest, kind="stable")[:_MAX_ITEMS_IN_GRAPH]]
    compatible = ~np.eye(len(items), dtype=bool)
    for each in measures:
        compatible &= each.size[items, None] <= each.capacity - each.size[items]
    compatible |= compatible.T
    degree = compatible.sum(axis=1)
    remains = np.ones(len(items), bool)
    count = 0
    while remains.any():
        chosen = np.where(remains, degree, len(items)).argmin()
        gone = remains & compatible[chosen]
        gone[chosen] = True
        remains &= ~gone
        degree -= compatible[gone].sum(axis=0)
        count += 1
    return count
