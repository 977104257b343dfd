"""One problem with normal weights as float64 NumPy arrays, and the exact value of a selection."""

import math

import numpy as np

from ...core import fit
from ..gap import FINEST_GAP
from ..instance import Instance
from ..linear import branch_and_cut
from .objective import Objective, value_at


class NormalItems:
    """Normal weights, with covariance diag(`diagonal`) + `factors` @ `factors`.T."""

    def __init__(self, instance: Instance) -> None:
        self.instance, weights, terms = instance, instance.weights, instance.terms
        self.finest_gap = FINEST_GAP if instance.sides is None else branch_and_cut.FINEST_GAP
        self.profit, self.mean = instance.profit, np.asarray(weights.mean)
        self.diagonal, self.factors = weights.split()
        self.variance = self.diagonal + np.sum(self.factors**2, axis=1)
        self.allowed = (self.variance == 0) | (terms.risk > 0 or terms.safety_factor > 0)
        """Probability 1 bars every uncertain item."""
        capacities = (terms.capacity + share * terms.allowance for share in (fit.BOUND_SHARE, 1))
        self.objective, self._judge = (
            Objective(instance.is_chance, capacity, terms.safety_factor, terms.penalty)
            for capacity in capacities
        )

    def value_of(self, x: np.ndarray) -> float:
        if x @ ~self.allowed:
            return -math.inf
        deviation = math.sqrt(max(self.instance.weights.host_variance(x), 0.0))
        return value_at(self._judge, float(self.profit @ x), float(self.mean @ x), deviation)

    def most_variance(self) -> float:
        """No feasible selection has more. A load's deviation is at most the sum of the items'."""
        by_factor = self.diagonal.sum() + np.square(np.abs(self.factors).sum(axis=0)).sum()
        most = min(float(by_factor), float(np.sqrt(self.variance).sum()) ** 2)
        return self.fitting_variance(most * (1 + 1e-12))

    def fitting_variance(self, variance: float) -> float:
        """`variance`, or less where a constraint allows less: M ≥ 0, so δ·S ≤ capacity."""
        _, capacity, safety_factor, _ = self.objective
        too_wide = safety_factor * math.sqrt(variance) > capacity
        return (capacity / safety_factor) ** 2 if too_wide else variance

    def first_level(self) -> float:
        """A level near the price at which the mean weights just fit, were all items alike."""
        size = float(self.mean.sum() + np.sqrt(self.variance.sum()))
        ratio = float(np.maximum(self.profit, 0).sum()) / (size or 1.0)
        level = min(max(math.log(ratio or 1.0), -100.0), 100.0)
        return level if self.objective.is_chance else -1.0
