"""Any convex risk measure on scenarios, by outer approximation within branch-and-cut.

1. Start from the resource's cut at the selection of all profitable items.
2. Run branch-and-cut, adding the resource's cut at each solution that violates it.

A tangent of a convex function lies below it, so no cut excludes a feasible selection.
"""

import numpy as np

from ...core.backend import in_numpy
from ..appraisal import Accuracy, Appraisal
from ..instance import Instance
from ..linear import branch_and_cut
from ..linear.core_program import Cut
from ..linear.side_constraints import FREE
from ..tree import Search


class ConvexItems:
    """Both the `Items` and the `Separator` of a `ConvexConstraint`. They need no regions."""

    finest_gap = branch_and_cut.FINEST_GAP
    max_cost = 0.0
    traits: np.ndarray | None = None

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.profit = instance.profit
        self.size = np.abs(instance.weights.scenarios).mean(axis=0)
        self.pool = 20 + min(len(self.profit), 60)

    def appraise(self, x: np.ndarray, need: Accuracy) -> Appraisal:
        instance = self.instance
        with in_numpy():
            return instance.profit_if(instance.resource.fits_within(x, instance.terms), x)

    def fixings(self, region: None, fixed: np.ndarray) -> np.ndarray:
        return fixed

    def within(self, region: None, fixed: np.ndarray, guess: np.ndarray | None) -> "ConvexItems":
        return self

    def first_cuts(self) -> list[Cut]:
        return self.cuts_at(1.0 * (self.profit > 0))

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        with in_numpy():
            amounts, limit = self.instance.resource.cut(x)
        rounding = 1e-14 * float(np.abs(amounts) @ x)
        return [Cut(amounts, float(limit) + self.instance.terms.allowance + rounding, False)]

    def split(self, x: np.ndarray, tolerance: float) -> list[None]:
        return []


def search_convex(items: ConvexItems, search: Search) -> None:
    fixed = np.full(len(items.profit), FREE, np.int8)
    branch_and_cut.branch_and_cut(items, items.instance.sides, None, fixed, search)
