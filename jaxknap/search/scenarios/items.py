import math
from typing import NamedTuple

import numpy as np

from ...problems import Problem
from ...weights import Scenarios
from ...weights.scenarios import allowed_overloads

FIT_SLACK = 9e-13


class ScenarioItems(NamedTuple):
    """Equally likely rows of weights, of which `overloads` may pass the capacity."""

    profit: np.ndarray
    rows: np.ndarray
    capacity: float
    penalty: float
    overloads: int

    @classmethod
    def of(cls, problem: Problem) -> "ScenarioItems":
        assert isinstance(problem.weights, Scenarios)
        risk, _, penalty = problem.host_terms()
        rows, profit = np.asarray(problem.weights.samples), np.asarray(problem.expected_profit)
        overloads = int(allowed_overloads(risk, len(rows)))
        return cls(profit, rows, float(problem.capacity), penalty, overloads)

    @property
    def constrained(self) -> bool:
        return self.penalty == math.inf

    def cost(self, loads: np.ndarray) -> np.ndarray:
        """The expected penalty for loads along the last axis; inf where too many overload."""
        if self.constrained:
            over = np.count_nonzero(loads > self.capacity * (1 + FIT_SLACK), axis=-1)
            return np.where(over <= self.overloads, 0.0, math.inf)
        return self.penalty * np.maximum(loads - self.capacity, 0).mean(axis=-1)

    def value_of(self, x: np.ndarray) -> float:
        """The value of a 0/1 selection, or −inf if it does not fit."""
        return float(self.profit @ x - self.cost(self.rows @ x))
