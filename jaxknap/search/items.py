"""One problem as float64 NumPy arrays, and the exact value of a selection."""

import math
from typing import NamedTuple

import numpy as np

from ..problems import Problem
from ..weights import Gaussian, Scenarios
from ..weights.scenarios import allowed_overloads
from .kernels.terms import BOUND_SLACK, FIT_SLACK, Terms, worth


def grain_of(profit: np.ndarray) -> float:
    """The largest decimal number of which every profit is a multiple, or 0 if there is none."""
    size = np.abs(profit)
    for digits in range(7):
        scaled = size * 10.0**digits
        if scaled.sum() > 1e15:
            break
        whole = np.rint(scaled)
        if (np.abs(scaled - whole) <= 1e-15 * scaled).all():
            return float(np.gcd.reduce(whole.astype(np.int64))) / 10.0**digits
    return 0.0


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
        self.terms: Terms = (capacity * (1 + BOUND_SLACK * self.constrained), delta, penalty)
        self._judging: Terms = (capacity * (1 + FIT_SLACK * self.constrained), delta, penalty)

    def value_of(self, x: np.ndarray) -> float:
        """The value of a 0/1 selection, or −inf if it does not fit."""
        if x @ ~self.allowed:
            return -math.inf
        deviation = math.sqrt(max(self.variance_of(x), 0.0))
        return worth(self._judging, float(self.profit @ x), float(self.mean @ x), deviation)

    def first_level(self) -> float:
        """A level near the price at which the mean weights just fit, were all items alike."""
        size = float(self.mean.sum() + np.sqrt(self.variance.sum()))
        ratio = float(np.maximum(self.profit, 0).sum()) / (size or 1.0)
        return min(max(math.log(ratio or 1.0), -100.0), 100.0) if self.constrained else -1.0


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
