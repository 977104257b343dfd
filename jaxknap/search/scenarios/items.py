"""One problem with observed weights as float64 NumPy arrays, and the exact value of a selection."""

import math

import numpy as np

from ..gap import FINEST_GAP
from ..instance import Instance
from ..linear import branch_and_cut


class ScenarioItems:
    """Equally likely rows of weights.

    Under a constraint, `overloads` of them may pass `capacity`.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, self.profit, self.overloads = instance, instance.profit, instance.overloads
        self.rows = np.asarray(instance.weights.samples)
        self.capacity = instance.terms.capacity + instance.terms.allowance
        self.finest_gap = 100 * FINEST_GAP if instance.is_chance else branch_and_cut.FINEST_GAP

    def value_of(self, x: np.ndarray) -> float:
        excess, profit = self.rows @ x - self.capacity, float(self.profit @ x)
        if self.instance.is_chance:
            return profit if np.count_nonzero(excess > 0) <= self.overloads else -math.inf
        return profit - self.instance.terms.penalty * float(np.maximum(excess, 0).mean())
