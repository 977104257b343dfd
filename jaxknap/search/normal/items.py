"""One problem with normal weights as float64 NumPy arrays, and the exact value of a selection."""

import math
import time
from functools import cached_property

import numpy as np

from ...core import fit
from ...core.backend import in_numpy
from ...core.blas import one_blas_thread
from ...weights.base import Verdict
from ..gap import FINEST_GAP
from ..instance import Instance, Tables
from ..linear import branch_and_cut
from ..tree import Appraisal, Need
from .objective import Objective, plain_value_at

_VARIANCE_ROUNDING, _MOST_TERMS = 4e-16, 400
"""A correlated variance is a sum whose terms cancel. It may be off by this share of the items'
own, times their number."""
_QUICK_SPLIT, _SPLIT_POWER, _GRACE = 1000, 2.8, 0.1
"""Tuning: a full covariance of so many items is split whatever the time limit; how the time grows
with their number; and the seconds by which it may pass the limit."""
_PLAIN_ROOM, _FITS = 1e-10, Verdict(True, True)


class NormalItems:
    """Normal weights, with covariance diag(`diagonal`) + `factors` @ `factors`.T.

    Bounds use that form. It lies below the true covariance by more than they round, because the
    root of a perfect hedge's residue would be far more than a fit allows.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, weights, terms = instance, instance.weights, instance.terms
        self.finest_gap = FINEST_GAP if instance.sides is None else branch_and_cut.FINEST_GAP
        self.profit, self.mean = instance.profit, np.asarray(weights.mean)
        # Only a dense split is slow. Independent weights may also be a stand-in, which carries the
        # tables of the true weights and must not write to them.
        self.tables = (instance.tables if weights.dense else None) or Tables()
        self.allowed = np.ones(len(self.mean), bool)
        """Probability 1 bars every uncertain item."""
        if terms.asks_certainty:
            with in_numpy():
                self.allowed = weights.std == 0
        capacity = terms.capacity + fit.BOUND_SHARE * terms.allowance
        self.objective = Objective(instance.is_chance, capacity, terms.safety_factor, terms.penalty)

    @cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        return self.tables.get("split", (), self.instance.weights.split)

    @property
    def factors(self) -> np.ndarray:
        return self._split[1]

    @cached_property
    def independent(self) -> bool:
        return bool(not self.factors.any() and self._split[0].min() >= 0)

    @cached_property
    def variance(self) -> np.ndarray:
        return np.maximum(self._split[0] + np.sum(self.factors**2, axis=1), 0)

    @cached_property
    def diagonal(self) -> np.ndarray:
        joint = np.sum(self.factors**2, axis=1)
        return self._split[0] - _VARIANCE_ROUNDING * min(len(joint) + 4, _MOST_TERMS) * joint

    def has_time_to_split(self) -> bool:
        """Nothing can stop the eigendecomposition of a full covariance, once it has begun."""
        tables = self.tables
        if not self.instance.weights.dense or tables.seconds == math.inf or tables.has("split"):
            return True
        return self.seconds_to_split() <= max(tables.seconds_left, 0) + _GRACE

    def seconds_to_split(self) -> float:
        """For a full covariance, as foretold from a part of it. Only correlated items count."""

        def foretold() -> float:
            covariance = self.instance.weights.covariance
            (correlated,) = np.nonzero(np.count_nonzero(covariance, axis=1) > 1)
            if len(correlated) <= _QUICK_SPLIT:
                return 0.0
            part = correlated[: _QUICK_SPLIT // 2]
            with one_blas_thread():  # whose own time no other process disturbs
                started = time.thread_time()
                np.linalg.eigh(covariance[np.ix_(part, part)])
            return (time.thread_time() - started) * (len(correlated) / len(part)) ** _SPLIT_POWER

        return float(self.tables.get("seconds to split", (), foretold))

    def appraise(self, x: np.ndarray, need: Need) -> Appraisal:
        if self.instance.is_chance:
            fits = _FITS if self.plainly_fit(x > 0) else self.instance.fits(x)
            return self.instance.profit_if(fits, x)
        with in_numpy():
            deviation = math.sqrt(max(self.instance.weights.load_variance(x), 0.0))
        value = plain_value_at(
            self.objective, float(self.profit @ x), float(self.mean @ x), deviation
        )
        return Appraisal(value, value)

    def plainly_fit(self, chosen: np.ndarray) -> bool:
        """Whether these items leave more room than any rounding, which spares the slower rule."""
        if not self.instance.weights.independent or self.instance.terms.risk <= 0:
            return False
        deviation = math.sqrt(self.variance[chosen].sum())
        load = self.mean[chosen].sum() + self.objective.safety_factor * deviation
        return load < (1 - _PLAIN_ROOM) * self.instance.terms.capacity

    def may_fit(self) -> np.ndarray:
        """Marks the items that a chance constraint does not rule out, whatever else is taken.

        Means only add. So do variances, unless the items are correlated.
        """
        is_chance, capacity, safety_factor, _ = self.objective
        need = self.mean + safety_factor * np.sqrt(self.variance) * self.independent
        return self.allowed & ((need <= capacity * (1 + 1e-15)) | (not is_chance))

    def most_variance(self) -> float:
        """No feasible selection has more. A load's deviation is at most the sum of the items'."""
        by_factor = self.diagonal.clip(0).sum() + np.square(np.abs(self.factors).sum(axis=0)).sum()
        most = min(float(by_factor), float(np.sqrt(self.variance).sum()) ** 2)
        return self.fitting_variance(most * (1 + 1e-12))

    def fitting_variance(self, variance: float) -> float:
        """`variance`, or less where a constraint allows less: M ≥ 0, so δ·S ≤ capacity."""
        _, capacity, safety_factor, _ = self.objective
        too_wide = safety_factor * math.sqrt(variance) > capacity
        return (capacity / safety_factor) ** 2 * (1 + 1e-12) if too_wide else variance

    def first_level(self) -> float:
        """A level near the price at which the mean weights just fit, were all items alike."""
        size = float(self.mean.sum() + np.sqrt(self.variance.sum()))
        ratio = float(np.maximum(self.profit, 0).sum()) / (size or 1.0)
        level = min(max(math.log(ratio or 1.0), -100.0), 100.0)
        return level if self.objective.is_chance else -1.0
