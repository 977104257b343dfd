"""One problem with normal weights as float64 NumPy arrays, and the exact value of a selection."""

import math

import numpy as np

from ...problems import Problem
from ...weights import Gaussian
from .objective import Objective, value_at


class NormalItems:
    """Normal weights, with covariance diag(`diagonal`) + `factors` @ `factors`.T."""

    def __init__(self, problem: Problem) -> None:
        weights = problem.weights
        assert isinstance(weights, Gaussian)
        self.profit, self.mean = np.asarray(problem.expected_profit), np.asarray(weights.mean)
        self.diagonal, self.factors = weights.split()
        self.variance_of = weights.host_variance
        self.variance = self.diagonal + np.sum(self.factors**2, axis=1)
        _, delta, penalty = problem.host_terms()
        self.allowed = (self.variance == 0) | math.isfinite(delta)
        delta = delta if math.isfinite(delta) else 0.0
        self.constrained = problem.constrained
        capacity = float(problem.capacity)
        self.objective = Objective(
            self.constrained, capacity * (1 + 5e-13 * self.constrained), delta, penalty
        )
        self._judging = Objective(
            self.constrained, capacity * (1 + 9e-13 * self.constrained), delta, penalty
        )

    def value_of(self, x: np.ndarray) -> float:
        """The value of a 0/1 selection, or −inf if it does not fit."""
        if x @ ~self.allowed:
            return -math.inf
        deviation = math.sqrt(max(self.variance_of(x), 0.0))
        return value_at(self._judging, float(self.profit @ x), float(self.mean @ x), deviation)

    def fitting_variance(self, variance: float) -> float:
        """`variance`, or less where a constraint allows less: M ≥ 0, so δ·S ≤ capacity."""
        _, capacity, safety_factor, _ = self.objective
        too_wide = safety_factor * math.sqrt(variance) > capacity
        return (capacity / safety_factor) ** 2 if too_wide else variance

    def first_level(self) -> float:
        """A level near the price at which the mean weights just fit, were all items alike."""
        size = float(self.mean.sum() + np.sqrt(self.variance.sum()))
        ratio = float(np.maximum(self.profit, 0).sum()) / (size or 1.0)
        return min(max(math.log(ratio or 1.0), -100.0), 100.0) if self.constrained else -1.0
