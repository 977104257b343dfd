"""Cuts for skewed and discrete weights, which are never negative."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...core.backend import in_numpy
from ...problems.resources import ChanceConstraint, OverloadPenalty, Requirement
from .. import skewed
from ..appraisal import Accuracy, Appraisal
from ..instance import Instance
from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, LEFT
from .handler import Handler


class SeriesCuts(Handler):
    """The cuts of the search for one such resource: for `at_most`, or a penalty on either side.

    The expected shortfall is the expected overload plus c − μ·x, which is linear.
    """

    has_tight_cuts = False

    def __init__(self, asked: Requirement, items: skewed.SkewedItems) -> None:
        super().__init__(asked, items.instance.profit)
        self._items = items
        with in_numpy():
            self._lightest = np.asarray(asked.weights.lightest)
        self.finest_gap = items.finest_gap
        self._per_unit_short = asked.terms.penalty * (asked.sign < 0)
        # Discrete items move the penalty that is sure to be paid into their profits.
        certain_cost = self.profit - items.profit
        self.linear_cost = Cut(
            certain_cost - self._per_unit_short * self.mean,
            -self._per_unit_short * asked.terms.capacity,
            True,
        )
        """What the resource costs beyond the θ of those cuts."""

    @functools.cached_property
    def _separator(self) -> skewed.SkewedSeparator:
        """Its table is built only once the search runs, and so within the time limit."""
        return skewed.SkewedSeparator(self._items)

    def root(self) -> Any:
        return self._separator.root()

    def traits(self) -> np.ndarray | None:
        return self._separator.traits

    def appraise(self, x: np.ndarray, need: Accuracy) -> Appraisal:
        if self.asked.sign < 0 and self._lightest @ x >= self.terms.capacity:
            return Appraisal(0.0, 0.0)  # the terms below would only cancel
        others = float(self.profit @ x)
        others += self._per_unit_short * (self.terms.capacity - float(self.mean @ x))
        found = self._items.appraise(x, Accuracy(gap=need.gap))
        return Appraisal(*(min(each - others, 0.0) for each in found))

    def fixings(self, region: Any, fixed: np.ndarray) -> np.ndarray:
        fixed = np.where(~self._items.possible & (fixed == FREE), LEFT, fixed)
        return self._separator.fixings(region, fixed)

    def within(self, region: Any, fixed: np.ndarray, guess: np.ndarray | None) -> "_Box | None":
        local = self._separator.within(region, fixed, guess)
        return None if local is None else _Box(self, local)


class _Box(NamedTuple):
    """The `LocalCuts` of `SeriesCuts`."""

    cuts: SeriesCuts
    local: Any

    def first_cuts(self) -> list[Cut]:
        cuts = self.local.first_cuts()
        if self.cuts.asked.measure != "penalty":
            return cuts
        extra = self.cuts.linear_cost

        def with_extra(cut: Cut) -> Cut:
            amounts = cut.amounts + extra.amounts
            rounding = 1e-14 * (np.abs(extra.amounts).sum() + abs(extra.limit))
            return Cut(amounts, cut.limit + extra.limit + rounding, True)

        cuts.append(Cut(0 * extra.amounts, 0.0, True))
        return [with_extra(cut) if cut.has_theta else cut for cut in cuts]

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        return []

    def split(self, x: np.ndarray, tolerance: float) -> list[Any]:
        return self.local.split(x, tolerance)


def instance_of(asked: Requirement, instance: Instance) -> Instance:
    """The instance with this resource alone, as an upper limit."""
    kind = OverloadPenalty if asked.measure == "penalty" else ChanceConstraint
    terms = asked.terms._replace(allowance=0.0) if kind.has_cost else asked.terms
    alone = Instance(instance.profit, kind.unchecked(weights=asked.weights), terms, None)
    return alone.with_tables(instance.tables.seconds_left if instance.tables else math.inf)


class CantelliCuts(Handler):
    """Covering a demand with the risk r. By Cantelli's inequality, m + s·√(r/(1 − r)) ≥ c.

    That is far from sufficient, so a selection that falls short is also cut off with its subsets.
    """

    has_tight_cuts = False
    pool = 60

    def first_cuts(self) -> list[Cut]:
        return [self._cantelli(np.ones(len(self.mean)))]

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        cuts = [self._cantelli(x)]
        if ((x == 0) | (x == 1)).all() and self.appraise(x, Accuracy()).upper_bound < 0:
            cuts.append(Cut((x - 1) * (self.size > 0), -1.0, False))
        return cuts

    def _cantelli(self, x: np.ndarray) -> Cut:
        """A tangent lies above the root of the variance."""
        variance = self.std**2
        std = math.sqrt(max(float(variance @ x), 0.0)) or float(self.std.max()) or 1.0
        # A load with two values can meet the inequality exactly, so the moments' rounding counts.
        factor = (1 + 1e-9) * math.sqrt((self.terms.risk + 1e-15) / (1 - self.terms.risk))
        return self.cut(1.0, -self.mean - factor * variance / (2 * std), -factor * std / 2)


class SubadditiveCuts(Handler):
    """A CVaR, of the load negated for `at_least`. The cut at a selection is exact there.

    An independent item that joins adds at least its mean, by Jensen's inequality. The CVaR is
    subadditive, so one that leaves takes away at most its own CVaR. That is at most its worst
    value, and at most its mean plus √((1 − r)/r) standard deviations.
    """

    has_tight_cuts = False
    pool = 60

    def __init__(self, asked: Requirement, profit: np.ndarray) -> None:
        super().__init__(asked, profit)
        with in_numpy():
            worst = asked.weights.heaviest if asked.sign > 0 else -asked.weights.lightest
        self._most = np.minimum(
            asked.sign * self.mean + self.terms.cantelli_factor * self.std, worst
        )
        self._cvar = functools.lru_cache(maxsize=8)(self._computed)

    def _computed(self, marks: bytes) -> tuple[float, float]:
        with in_numpy():
            x = 1.0 * np.frombuffer(marks, bool)
            cvar, error = self.asked.weights.tail_mean(x, self.terms.risk, self.asked.sign)
        return self.asked.sign * float(cvar), float(error)

    def appraise(self, x: np.ndarray, need: Accuracy) -> Appraisal:
        limit = self.asked.sign * self.terms.capacity + self.terms.allowance
        if self.asked.sign * (self.mean @ x) > limit + 1e-12 * self.terms.capacity:
            return Appraisal(-math.inf, -math.inf)
        cvar, error = self._cvar((x > 0).tobytes())
        verdict = (cvar + error <= limit, not cvar - error > limit)
        return Appraisal(*(0.0 if fits else -math.inf for fits in verdict))

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        if not ((x == 0) | (x == 1)).all():
            return []
        cvar, error = self._cvar((x > 0).tobytes())
        amounts = np.where(x > 0, self._most, self.asked.sign * self.mean)
        constant = cvar - error - float(amounts @ x) - 1e-14 * float(np.abs(amounts) @ x)
        return [self.cut(1.0, amounts, constant)] if math.isfinite(constant) else []
