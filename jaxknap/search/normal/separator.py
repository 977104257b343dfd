"""Linear outer approximations for normal weights, which branch-and-cut uses as cuts.

Three steps make the capacity linear, and each is a relaxation:

1. A binary selection has the variance V = d·x + ‖Fᵀx‖², and a tangent lies below the square.
2. Within a `Region`, the secant lies below √V.
3. A chance constraint is M + δ·S ≤ capacity. Under a penalty, each tangent plane of `objective.py`
   underestimates the expected cost of overload.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linear.branch_and_cut import branch_and_cut
from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, LEFT, TAKEN
from ..tree import Search
from .items import NormalItems
from .objective import duals_at
from .region import Region


def search_by_cuts(items: NormalItems, search: Search) -> bool:
    """Run `branch_and_cut` on the items that may fit."""
    fixed = np.where(items.may_fit(), FREE, LEFT).astype(np.int8)
    region = Region(0.0, items.max_variance(), 0, 0)
    return branch_and_cut(NormalSeparator(items), items.instance.sides, region, fixed, search)


class NormalSeparator:
    """The `Separator` for normal weights."""

    def __init__(self, items: NormalItems) -> None:
        self.items = items
        self.profit = items.profit
        self.size = items.mean + np.sqrt(items.variance)
        self.max_cost = items.objective.penalty * float(self.size.sum())
        traits = [items.profit, items.mean, items.variance]
        self.traits = np.stack(traits) if items.independent else None
        self.pool = 8 + min(3 * items.factors.shape[1], 80)

    def fixings(self, region: Region, fixed: np.ndarray) -> np.ndarray:
        """Fix to 0 each independent item that would push the variance above the region."""
        if not self.items.independent:
            return fixed
        variance_slack = region.high * (1 + 1e-12) - self.items.variance @ (fixed == TAKEN)
        return np.where((fixed == FREE) & (self.items.variance > variance_slack), LEFT, fixed)

    def within(
        self, region: Region, fixed: np.ndarray, guess: np.ndarray | None
    ) -> "_LocalCuts | None":
        items = self.items
        narrowed = region.narrowed(items.variance, fixed) if items.independent else region
        return None if narrowed is None else _LocalCuts(items, narrowed, guess)


class _LocalCuts(NamedTuple):
    items: NormalItems
    region: Region
    guess: np.ndarray | None

    def _variance(self, x: np.ndarray) -> float:
        return max(float(self.items.diagonal @ x + np.square(x @ self.items.factors).sum()), 0.0)

    def _level(self, x: np.ndarray) -> float:
        secant = self.region.secant()
        std = secant.intercept + secant.slope * self._variance(x)
        return self.items.objective.level_at(float(self.items.mean @ x), std)

    def _cut(self, x: np.ndarray, level: float) -> Cut:
        items = self.items
        secant = self.region.secant()
        factor_totals = x @ self.items.factors
        std_coefficients = secant.slope * (items.diagonal + 2 * (items.factors @ factor_totals))
        constant = secant.intercept - secant.slope * float(factor_totals @ factor_totals)
        a, b, _ = duals_at(items.objective, level)
        limit = a * items.objective.capacity - b * constant
        return Cut(a * items.mean + b * std_coefficients, limit, not items.objective.has_one_plane)

    def first_cuts(self) -> list[Cut]:
        x = np.zeros_like(self.items.mean) if self.guess is None else self.guess
        near = None if self.guess is None else self._level(x)
        return [self._cut(x, level) for level in self.items.objective.first_levels(near)]

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        exact = self.items.objective.has_one_plane and not self.items.factors.size
        return [] if exact else [self._cut(x, self._level(x))]

    def split(self, x: np.ndarray, tolerance: float) -> list[Region]:
        items = self.items
        region = self.region
        variance = self._variance(x)
        secant = region.secant()
        error = math.sqrt(variance) - secant.intercept - secant.slope * variance
        std_dual = items.objective.std_cost(
            self._level(x),
            float(np.abs(items.profit) @ x),
            float(items.mean @ x),
            math.sqrt(variance),
        )
        return region.split(variance, error, std_dual, tolerance)
