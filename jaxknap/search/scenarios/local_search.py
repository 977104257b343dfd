"""Local search on rows of weights: greedy additions, then flips and swaps while they pay."""

from collections.abc import Callable

import numpy as np

from .items import ScenarioItems

_CANDIDATES = 16
"""How many items on either side of the selection a swap considers."""


def improve_on_rows(items: ScenarioItems, x: np.ndarray, tick: Callable[[], None]) -> None:
    """Make `x` fit, if dropping items does, and move it to a local optimum, in place."""
    columns = np.ascontiguousarray(items.rows.T)
    size = np.maximum(columns.mean(axis=1) + 0.5 * columns.std(axis=1), 1e-150)
    order, loads = np.argsort(-items.profit / size), x @ columns
    for item in order[::-1]:
        if x[item] and items.cost(loads) == np.inf:
            x[item], loads = 0, loads - columns[item]
    for item in order:
        if not x[item] and items.profit[item] > items.cost(loads + columns[item]) - items.cost(
            loads
        ):
            x[item], loads = 1, loads + columns[item]

    while True:
        tick()
        inside, outside = order[x[order] > 0][-_CANDIDATES:], order[x[order] == 0][:_CANDIDATES]
        added = np.vstack([columns[outside], np.zeros_like(loads)])
        gains, cost = np.append(items.profit[outside], 0), items.cost(loads)
        best, move = 1e-12 * np.abs(items.profit).max(), None
        for leaving in [[], *inside[:, None].tolist()]:
            change = gains - items.profit[leaving].sum() + cost
            change -= items.cost(loads - columns[leaving].sum(axis=0) + added)
            if change.max() > best:
                best, move = change.max(), (leaving, outside[change.argmax() :][:1])
        if move is None:
            return
        x[move[0]], x[move[1]] = 0, 1
        loads = x @ columns
