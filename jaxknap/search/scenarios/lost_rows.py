"""Depth-first search for the chance constraint on observations, of which k may overload.

At a node with profit P, let sₜ be the room left in row t. For every λ ≥ 0, a completion that fits
row t is worth at most

    P + λ·sₜ + Σ over free i of max(0, vᵢ − λ·wₜᵢ).

A row is lost if this cannot beat the cutoff, or if it overloads whatever follows. Every selection
worth finding overloads in each lost row, so a node with more than k of them is pruned. The order of
the items is fixed, which makes the sums tables, and a node one pass over the rows.

With side constraints, P and v are net of the rows' prices, and P starts at their income.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import CANDIDATE, EXHAUSTED, PAUSED, compiled, subroutine

PRICE_FACTORS = np.array([1 / 1.2, 1.0, 1.2])
"""Tuning: the three values of λ, about the price of a typical heavy row."""

ITEM = np.dtype(
    [(name, "f8") for name in ("profit", "net_profit", "later_profit", "later_net_profit")]
    + [("first_choice", "i8"), ("first_entry", "i8")]
)
"""`later_…` sums the positive values from this item on. A last record ends the list."""
ENTRY = np.dtype([(name, "f8") for name in ("amount", "lower", "upper")] + [("previous", "i8")])
"""An item's entry in a side constraint. The row's total up to here must lie within the limits, or
the later items cannot bring it within the row's own. `previous` is the row's entry before, or
−1."""
LEVEL = np.dtype([("profit", "f8"), ("net_profit", "f8"), ("room", "i8"), ("tried", "i8")])
"""A node on the path: its sums, the row of `Path.room` that is its own, and its children so far."""


class Tables(NamedTuple):
    """Items are in the order of branching."""

    items: np.ndarray
    weights: np.ndarray
    """Item by row."""
    prices: np.ndarray
    gains: np.ndarray
    """Depth by price by row: the sum of the heading."""
    least_room: np.ndarray
    """Depth by row: the sum of the later negative weights. One row of zeros if there are none."""
    entries: np.ndarray
    overloads: int


class Path(NamedTuple):
    levels: np.ndarray
    room: np.ndarray
    totals: np.ndarray
    """For each entry, its row's total so far. A last 0 serves as the total before any entry."""
    x: np.ndarray
    depth: np.ndarray
    """One number."""


@subroutine
def _lost(
    room: np.ndarray, least: np.ndarray, gains: np.ndarray, prices: np.ndarray, need: float
) -> int:
    low, middle, high, count = prices[0], prices[1], prices[2], 0
    for t in range(len(room)):
        bound = min(low * room[t] + gains[0, t], middle * room[t] + gains[1, t])
        count += (min(bound, high * room[t] + gains[2, t]) <= need) | (room[t] < least[t])
    return count


@compiled
def descend(tables: Tables, path: Path, cutoff: float, most_nodes: int) -> tuple[int, int]:
    """Go on until the tree is `EXHAUSTED`, `path.x` is a `CANDIDATE`, or the count has `PAUSED` it.

    Returns which, and the number of nodes.
    """
    items, levels, room, depth, nodes = tables.items, path.levels, path.room, path.depth[0], 0
    while depth >= 0 and nodes < most_nodes:
        level, item, later = levels[depth], items[depth], items[depth + 1]
        if level.tried == 2:
            depth -= 1
            continue
        take = item.first_choice ^ level.tried
        path.x[depth], level.tried, nodes = take, level.tried + 1, nodes + 1
        profit, net = level.profit + take * item.profit, level.net_profit + take * item.net_profit
        possible = min(profit + later.later_profit, net + later.later_net_profit) > cutoff
        for e in range(item.first_entry, later.first_entry):
            entry = tables.entries[e]
            path.totals[e] = path.totals[entry.previous] + take * entry.amount
            possible &= entry.lower <= path.totals[e] <= entry.upper
        if not possible:
            continue
        own = depth + 1 if take else level.room
        if take:
            before, after, weights = room[level.room], room[own], tables.weights[depth]
            for t in range(len(after)):
                after[t] = before[t] - weights[t]
        least = tables.least_room[min(depth + 1, len(tables.least_room) - 1)]
        if (
            _lost(room[own], least, tables.gains[depth + 1], tables.prices, cutoff - net)
            > tables.overloads
        ):
            continue
        if depth + 1 == len(path.x):
            path.depth[0] = depth
            return CANDIDATE, nodes
        depth += 1
        child = levels[depth]
        child.profit, child.net_profit, child.room, child.tried = profit, net, own, 0
    path.depth[0] = depth
    return EXHAUSTED if depth < 0 else PAUSED, nodes
