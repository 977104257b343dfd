"""Recourse on observations, by Benders' cuts: the L-shaped method within branch-and-cut.

For any set of rows, the expected overload is at least the sum of their excesses over the number of
all rows. With the rows that x overloads, that is exact at x.
"""

import numpy as np

from ..linear.branch_and_cut import branch_and_cut
from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, LEFT
from ..tree import Search
from .items import ScenarioItems


class BendersCuts:
    """The `Estimates` of recourse on observations. They need no regions.

    Where an item alone fills a row whatever else is taken, all of its weight beyond that is paid
    for. That part moves to its profit, which changes no selection's value. It tightens the cuts,
    and takes a huge observation out of them.
    """

    def __init__(self, items: ScenarioItems) -> None:
        self.capacity, self.price = items.capacity, items.instance.terms.penalty / len(items.rows)
        filling = self.capacity - np.minimum(items.rows, 0).sum(axis=1, keepdims=True)
        self.rows = np.minimum(items.rows, filling)
        self.profit = items.profit - self.price * (items.rows - self.rows).sum(axis=0)
        self.size = np.abs(self.rows).mean(axis=0)
        self.most_cost = self.price * float(np.maximum(self.rows, 0).sum())
        self.traits: np.ndarray | None = None
        self.pool = 20 + min(len(self.profit), 60)

    def fixings(self, region: None, fixed: np.ndarray) -> np.ndarray:
        return fixed

    def within(self, region: None, fixed: np.ndarray, guess: np.ndarray | None) -> "BendersCuts":
        return self

    def _cut(self, chosen: np.ndarray) -> Cut:
        return Cut(
            self.price * (chosen @ self.rows), self.price * self.capacity * chosen.sum(), True
        )

    def first_cuts(self) -> list[Cut]:
        return [self._cut(np.ones(len(self.rows)))]

    def cut_at(self, x: np.ndarray) -> Cut:
        return self._cut(1.0 * (self.rows @ x > self.capacity))

    def split(self, x: np.ndarray, tolerance: float) -> list[None]:
        return []


def search_recourse(items: ScenarioItems, search: Search) -> None:
    """An item that loses more than all others earn is left out at once."""
    cuts = BendersCuts(items)
    most = float(np.maximum(cuts.profit, 0).sum())
    search.known_bound = min(search.known_bound, most)
    order = np.argsort(-cuts.profit / (cuts.size + 1e-300))
    costs = np.maximum(np.cumsum(cuts.rows[:, order], axis=1) - cuts.capacity, 0).sum(axis=0)
    x = np.zeros(len(order))
    x[order[: 1 + np.argmax(np.cumsum(cuts.profit[order]) - cuts.price * costs)]] = 1
    search.offer(x)
    ruinous = search.fixes(most, np.minimum(cuts.profit, 0))
    fixed = np.where(ruinous, LEFT, FREE).astype(np.int8)
    branch_and_cut(cuts, items.instance.sides, None, fixed, search)
