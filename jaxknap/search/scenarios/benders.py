"""Simple recourse on scenarios, by Benders cuts within branch-and-cut.

This is the L-shaped method (Van Slyke and Wets, 1969). For any set of scenarios, the expected
overload is at least the sum of their loads less the capacity, divided by the number of all
scenarios. With the scenarios that x overloads, this optimality cut is tight at x.

1. Tighten the coefficients, as `BendersCuts` describes.
2. Offer the best prefix of the items, by decreasing ratio of profit to weight.
3. Fix to 0 the items whose loss rules them out.
4. Run branch-and-cut from the cut of all scenarios, adding the tight cut at each solution.
"""

import numpy as np

from ..linear.branch_and_cut import branch_and_cut
from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, LEFT
from ..tree import Search
from .items import ScenarioItems


class BendersCuts:
    """The `Separator` for recourse on scenarios. They need no regions.

    If an item alone fills the capacity in a scenario whatever else is taken, all of its weight
    beyond that is penalised. The penalty on that part is deducted from its profit instead, which
    changes no selection's value. This tightens the cuts, and keeps huge weights out of them.
    """

    def __init__(self, items: ScenarioItems) -> None:
        self.capacity = items.capacity
        self.unit_cost = items.instance.terms.penalty / len(items.scenarios)
        """The cost of a unit of overload in one scenario."""
        max_weight = self.capacity - np.minimum(items.scenarios, 0).sum(axis=1, keepdims=True)
        self.scenarios = np.minimum(items.scenarios, max_weight)
        self.profit = items.profit - self.unit_cost * (items.scenarios - self.scenarios).sum(axis=0)
        self.size = np.abs(self.scenarios).mean(axis=0)
        self.max_cost = self.unit_cost * float(np.maximum(self.scenarios, 0).sum())
        self.traits: np.ndarray | None = None
        self.pool = 20 + min(len(self.profit), 60)

    def fixings(self, region: None, fixed: np.ndarray) -> np.ndarray:
        return fixed

    def within(self, region: None, fixed: np.ndarray, guess: np.ndarray | None) -> "BendersCuts":
        return self

    def _cut(self, chosen: np.ndarray) -> Cut:
        """The cut of the scenarios that `chosen` marks with 1."""
        return Cut(
            self.unit_cost * (chosen @ self.scenarios),
            self.unit_cost * self.capacity * chosen.sum(),
            True,
        )

    def first_cuts(self) -> list[Cut]:
        return [self._cut(np.ones(len(self.scenarios)))]

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        return [self._cut(1.0 * (self.scenarios @ x > self.capacity))]

    def split(self, x: np.ndarray, tolerance: float) -> list[None]:
        return []


def search_recourse(items: ScenarioItems, search: Search) -> None:
    """Run the method. An item that loses more than all others earn is fixed to 0 at once."""
    cuts = BendersCuts(items)
    upper_bound = float(np.maximum(cuts.profit, 0).sum())
    search.bound_all(upper_bound)
    order = np.argsort(-cuts.profit / (cuts.size + 1e-300))
    costs = np.maximum(np.cumsum(cuts.scenarios[:, order], axis=1) - cuts.capacity, 0).sum(axis=0)
    x = np.zeros(len(order))
    x[order[: 1 + np.argmax(np.cumsum(cuts.profit[order]) - cuts.unit_cost * costs)]] = 1
    search.offer(x)
    excluded = search.fixes(upper_bound, np.minimum(cuts.profit, 0))
    fixed = np.where(excluded, LEFT, FREE).astype(np.int8)
    branch_and_cut(cuts, items.instance.sides, None, fixed, search)
