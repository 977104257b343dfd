"""Cuts for a risk that depends on the load's mean m and standard deviation s alone.

A constraint is ±(m − c) + δ·s ≤ 0. A penalty is at least d·(Φ(−z)·±(m − c) + φ(z)·s) for every z.
So each cut needs a linear function below s. For binary x, s² = d·x + ‖Fᵀx‖², and:

1. √(d·x) is submodular. Take the items in blocks, in any order, and share out what each block adds
   to the root in proportion to d. The sum of those shares is below the root for every selection.
   With single items in falling order of x, this is the most violated extended polymatroid
   inequality (Atamtürk and Narayanan, 2008).
2. s is the length of the vector (√(d·x), Fᵀx), and so at least its product with any unit vector.

The bound of 1 gives equal items different coefficients, so the search would try each way to choose
among them. For lists with many copies, `SecantCuts` branches on the variance instead, as the search
for one resource does, and equal items share one integer variable.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core import normal
from ...core.backend import in_numpy
from ...problems.resources import Requirement
from ..appraisal import Accuracy, Appraisal
from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, LEFT, TAKEN
from ..normal.region import VARIANCE_ROUNDING, Region
from .handler import Handler

_INTEGRAL = 1e-9
"""An entry of an LP's solution this near to 1 counts as 1. It only affects the order."""


class _Linear(NamedTuple):
    """slopes·x + constant, which is at most the load's standard deviation."""

    slopes: np.ndarray
    constant: float


class NormalCuts(Handler):
    """What both kinds of cuts share."""

    def __init__(self, asked: Requirement, profit: np.ndarray) -> None:
        super().__init__(asked, profit)
        with in_numpy():
            diagonal, self.factors = asked.weights.split()
        self.variance = np.maximum(diagonal, 0)
        # √(A − e) ≥ √A − √e. With factors, e also covers the rounding of a variance that cancels.
        lost = -np.minimum(diagonal, 0).sum() + 1e-15 * self.std.sum() ** 2 * bool(
            self.factors.size
        )
        self._std_error = math.sqrt(lost)
        self._barred = bool(asked.terms.asks_certainty) & (self.std > 0)

    def fixings(self, region: Region | None, fixed: np.ndarray) -> np.ndarray:
        """Probability 1 bars the uncertain items, on either side."""
        return np.where(self._barred & (fixed == FREE), LEFT, fixed)

    def appraise(self, x: np.ndarray, need: Accuracy) -> Appraisal:
        """A penalty is the plane that touches it, which is quicker than the general formula."""
        if not self.asked.is_cost:
            return super().appraise(x, need)
        with in_numpy():
            std = math.sqrt(max(self.asked.weights.load_variance(x), 0.0))
        a, b = self.multipliers(x, std)
        excess = self.asked.sign * (float(self.mean @ x) - self.terms.capacity)
        return Appraisal(value := -self.terms.penalty * max(a * excess + b * std, 0.0), value)

    def multipliers(self, x: np.ndarray, std: float) -> tuple[float, float]:
        """The factors on ±(m − c) and on s in the plane that touches the risk at this load."""
        if self.asked.measure != "penalty":
            return 1.0, self.terms.safety_factor
        slack = self.asked.sign * (self.terms.capacity - float(self.mean @ x))
        z = (
            slack / std
            if abs(slack) < normal.NO_TAIL * std
            else math.copysign(normal.NO_TAIL, slack)
        )
        return math.erfc(z * math.sqrt(0.5)) / 2, math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    def cut_below(self, x: np.ndarray, below: _Linear) -> Cut:
        """The cut at `x`, with `below` in place of the standard deviation."""
        a, b = self.multipliers(x, max(float(below.slopes @ x) + below.constant, 0.0))
        amounts = a * self.asked.sign * self.mean + b * below.slopes
        return self.cut(a, amounts, b * (below.constant - self._std_error))


class PolymatroidCuts(NormalCuts):
    """Cuts that are valid everywhere, and exact at the selection that they are made for."""

    def __init__(self, asked: Requirement, profit: np.ndarray) -> None:
        super().__init__(asked, profit)
        self.pool = (8 if asked.measure == "penalty" else 3) + min(3 * self.factors.shape[1], 60)
        (uncertain,) = np.nonzero(self.variance)
        self._order = uncertain[np.argsort(-profit[uncertain] / self.size[uncertain])]
        """The items with a variance of their own, those likeliest to be taken first."""

    def within(self, region: None, fixed: np.ndarray, guess: np.ndarray | None) -> "_Fixed":
        return _Fixed(self, fixed, guess)

    def below_std(self, x: np.ndarray, fixed: np.ndarray) -> _Linear:
        """The blocks are the items fixed to 1, the other items at 1, and then each item alone."""
        key = np.where(x > 1 - _INTEGRAL, 1.0, x) + fixed
        order = self._order[np.argsort(-key[self._order], kind="stable")]
        key = key[order]
        is_first = key < 1
        is_first[:1] = True
        is_first[1:] |= key[1:] < key[:-1]
        block = is_first.cumsum()  # counted from 1, so that the roots begin with 0
        variance = self.variance[order]
        roots = np.sqrt(np.bincount(block, variance).cumsum())
        slopes = np.zeros(len(x))
        slopes[order] = variance / (roots[:-1] + roots[1:])[block - 1]
        if not self.factors.size:
            return _Linear(slopes, 0.0)
        own, common = max(float(slopes @ x), 0.0), x @ self.factors
        length = math.hypot(own, float(np.linalg.norm(common))) or math.inf
        return _Linear(own / length * slopes + self.factors @ (common / length), 0.0)


class _Fixed(NamedTuple):
    """The `LocalCuts` of `PolymatroidCuts`. The fixings only choose among valid cuts."""

    cuts: PolymatroidCuts
    fixed: np.ndarray
    guess: np.ndarray | None

    def first_cuts(self) -> list[Cut]:
        if self.guess is None:
            return self.cuts_at(1.0 * (self.fixed != LEFT))
        return self.cuts_at(np.where(self.fixed == FREE, self.guess, self.fixed == TAKEN))

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        return [self.cuts.cut_below(x, self.cuts.below_std(x, self.fixed))]

    def split(self, x: np.ndarray, tolerance: float) -> list[None]:
        return []


class SecantCuts(NormalCuts):
    """For independent items: within an interval of the variance, its secant is below the root."""

    def __init__(self, asked: Requirement, profit: np.ndarray) -> None:
        super().__init__(asked, profit)
        self.pool = 8 if asked.measure == "penalty" else 1

    def root(self) -> Region:
        return Region(0.0, float(self.variance.sum()) * (1 + VARIANCE_ROUNDING), 0, 0)

    def traits(self) -> np.ndarray:
        return np.stack([self.mean, self.variance])

    def within(
        self, region: Region, fixed: np.ndarray, guess: np.ndarray | None
    ) -> "_Interval | None":
        narrowed = region.narrowed(self.variance, fixed)
        return None if narrowed is None else _Interval(self, narrowed, guess)


class _Interval(NamedTuple):
    """The `LocalCuts` of `SecantCuts`."""

    cuts: SecantCuts
    region: Region
    guess: np.ndarray | None

    def _cut(self, x: np.ndarray) -> Cut:
        intercept, slope = self.region.secant()
        return self.cuts.cut_below(x, _Linear(slope * self.cuts.variance, intercept))

    def first_cuts(self) -> list[Cut]:
        return [self._cut(np.ones_like(self.cuts.mean) if self.guess is None else self.guess)]

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        return [self._cut(x)] if self.cuts.asked.measure == "penalty" else []

    def split(self, x: np.ndarray, tolerance: float) -> list[Region]:
        cuts = self.cuts
        variance = max(float(cuts.variance @ x), 0.0)
        std = math.sqrt(variance)
        intercept, slope = self.region.secant()
        error = std - intercept - slope * variance
        _, per_std = cuts.multipliers(x, std)
        if cuts.asked.measure == "penalty":
            price = cuts.terms.penalty
        else:  # only the part of the error that hides a violation counts, at the average rate
            mean = float(cuts.mean @ x)
            excess = cuts.asked.sign * (mean - cuts.terms.capacity) + per_std * std
            error = min(error, excess / per_std) if per_std else 0.0
            price = float(np.abs(cuts.profit) @ x) / (mean + per_std * std or math.inf)
        return self.region.split(variance, error, price * per_std, tolerance)
