"""A selection's probability of fit, and the threshold at which a chance constraint rejects it."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ...core import deadline
from ...core.backend import in_numpy
from ...problems import BaseProblem, ChanceConstrained, Problem, as_knapsack
from ...problems.resources.requirement import fit_together, violated_together
from ...weights import Gaussian
from ...weights.base import Risk

BELOW_ONE = 1 - 2.0**-53
_RESOLUTION = 1e-9
"""Risks within this relative tolerance count as equal."""
_ABSOLUTE_TOLERANCE = 1e-6
"""The absolute tolerance on a risk. With a larger error, the frontier may miss steps near it."""
_RELATIVE_TOLERANCE = 1e-5
"""The relative tolerance on a risk, which is added to the absolute one."""


class Threshold(NamedTuple):
    """The required probability at which a selection stops being feasible."""

    fails_at: float
    """A probability just above its own, at which it is infeasible. inf if there is none."""
    is_precise: bool = True
    """Whether it is known to be feasible nearly up to `fails_at`."""


class Safety:
    """One problem's items, capacity and constraints, at any probability."""

    def __init__(self, problem: Problem) -> None:
        problem = problem.in_ordinary_units()
        shared = {each.name: getattr(problem, each.name) for each in dataclasses.fields(Problem)}
        asked = {"probability": np.float64(0.5), "safety_factor": None, "_risk": None}
        self.problem: Any = ChanceConstrained.unchecked(**shared, **asked)
        self._weights: Any = problem.weights.on_host()
        self._terms = self.problem.resource.host_terms()
        self.is_exact = problem.weights.exact
        """Whether a selection's risk has a closed form."""
        self._is_normal = isinstance(problem.weights, Gaussian)
        self._risks: dict[bytes, Risk] = {}

    @property
    def allowance(self) -> float:
        return self._terms.allowance

    def _risk_of(self, x: np.ndarray) -> Risk:
        """The risk of `x`, cached: without a closed form it takes a convolution or an inversion."""
        if (key := np.packbits(x > 0).tobytes()) not in self._risks:
            with in_numpy():
                self._risks[key] = self._weights.risk_of(1.0 * x, self._terms)
        return self._risks[key]

    def at(self, probability: float | np.ndarray) -> Any:
        return self.problem.replace(probability=np.asarray(probability, np.float64))

    def fit_probability(self, x: np.ndarray, known: float, extra: float = 0.0) -> float:
        """The probability that `x` fits, and at least `known`, which it is known to meet.

        A normal load gets `extra` capacity. Any other load has the allowance in any case.
        """
        if not self._weights.exact:
            found = self._risk_of(x)
            error = found.error * (found.error > _ABSOLUTE_TOLERANCE)
            return max(1 - found.probability - error, known)
        weights = self._weights
        capacity = self._terms.capacity + extra
        x_float = 1.0 * x
        with in_numpy():
            if self._is_normal and (variance := weights.load_variance(x_float)) > 0:
                # Ten times as fast as the general case, which matters for thousands of steps.
                fits = NormalDist().cdf((capacity - weights.mean @ x_float) / math.sqrt(variance))
            else:
                allowance = self._terms.allowance - extra
                _, fits, _ = weights.overload(x_float, np.float64(capacity), allowance)
        return float(np.fmax(fits, known))

    def threshold(self, x: np.ndarray, known: float, end: float) -> Threshold:
        """Raise the probability in growing strides until the rule for a fit rejects `x`.

        That rule decides, rather than the computed probability. A stride that would pass the `end`
        of the range tries `end` first.
        """
        fit_probability = self.fit_probability(x, known, self.allowance)
        stride = _RESOLUTION * (1 - fit_probability) + 2.0**-53
        probability = 0.0
        while probability < 1:
            passes_end = max(fit_probability, probability) < end < fit_probability + stride
            probability = end if passes_end else min(fit_probability + stride, 1.0)
            if not self._may_fit(1.0 * x, probability):
                return Threshold(
                    probability,
                    probability - fit_probability
                    <= _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * (1 - fit_probability),
                )
            stride *= 1 if passes_end else 4
        return Threshold(math.inf)

    def _may_fit(self, x: np.ndarray, probability: float) -> bool:
        if self._is_normal and probability < 1:
            factor = NormalDist().inv_cdf(probability)
            terms = self._terms._replace(risk=1 - probability, safety_factor=factor)
        else:
            terms = self.at(probability).resource.host_terms()
        if not self._weights.exact and terms.risk <= 0:
            with in_numpy():
                return self._weights.heaviest[x > 0].sum() <= terms.capacity + terms.allowance
        if not self._weights.exact:
            return self._risk_of(x).probability - self._risk_of(x).error <= terms.risk
        with in_numpy():
            return bool(self._weights.fits(x, terms).possibly)


class SafetyOfOne(Safety):
    """A mix of resources, at any probability for one of them or for its `Joint`."""

    def __init__(self, problem: BaseProblem, position: int) -> None:
        with in_numpy():
            profit = problem.random_profit or problem.on_host().expected_profit
            self.problem = as_knapsack(problem).replace(profit=profit)
        self._position = position
        self._group = self._group_at(0.5)
        self._terms = self._group[0].terms
        self.is_exact = self._group[0].weights.exact

    def at(self, probability: float | np.ndarray) -> Any:
        return self.problem.asking(self._position, "probability", np.float64(probability))

    def _group_at(self, probability: float) -> tuple[Any, ...]:
        with in_numpy():
            return self.at(probability).requirements().group_of(self._position)

    def fit_probability(self, x: np.ndarray, known: float, extra: float = 0.0) -> float:
        asked = self._group[0]
        terms = asked.terms._replace(
            capacity=self._terms.capacity + asked.sign * extra,
            allowance=self._terms.allowance - extra,
        )
        try:
            with in_numpy():
                if asked.weights.scenarios is not None:
                    return max(float(np.mean(~violated_together(self._group, 1.0 * x))), known)
                return float(np.fmax(asked._replace(terms=terms).overload(1.0 * x)[1], known))
        except deadline.Overdue:
            return known

    def _may_fit(self, x: np.ndarray, probability: float) -> bool:
        group = self._group_at(probability)
        try:
            with in_numpy():
                return bool(fit_together(group, x).possibly)
        except deadline.Overdue:  # the threshold is then 1, and not precise
            return probability < 1
