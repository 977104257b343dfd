"""How safe a selection is: its probability of fit, and the first probability that rejects it."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ...core.backend import in_numpy
from ...problems import ChanceConstrained, Problem
from ...weights import Gaussian
from ...weights.base import Risk

BELOW_ONE = 1 - 2.0**-53
_RESOLUTION = 1e-9
"""Risks that differ by less than this share count as equal."""
_MOST_DOUBT, _DOUBT_SHARE = 1e-6, 1e-5
"""If a risk is not known to this amount and this share, steps may hide beside it."""


class Reach(NamedTuple):
    """How far up a selection serves."""

    beyond: float
    """Just above its own probability: one at which it does not fit. inf if there is none."""
    sharp: bool = True
    """Whether it is known to fit nearly up to there."""


class Safety:
    """One problem's items, capacity and constraints, at any probability."""

    def __init__(self, problem: Problem) -> None:
        problem = problem.in_ordinary_units()
        shared = {each.name: getattr(problem, each.name) for each in dataclasses.fields(Problem)}
        asked = {"probability": np.float64(0.5), "safety_factor": None, "_risk": None}
        self.problem = ChanceConstrained.unchecked(**shared, **asked)
        self._weights: Any = problem.weights.on_host()
        self._terms = self.problem.host_terms()
        self._is_normal = isinstance(problem.weights, Gaussian)
        self._risks: dict[bytes, Risk] = {}

    def _risk_of(self, x: np.ndarray) -> Risk:
        """Without a closed form, one convolution or inversion serves every question about `x`."""
        if (key := np.packbits(x > 0).tobytes()) not in self._risks:
            with in_numpy():
                self._risks[key] = self._weights.risk_of(1.0 * x, self._terms)
        return self._risks[key]

    def at(self, probability: float | np.ndarray) -> ChanceConstrained:
        return self.problem.replace(probability=np.asarray(probability, np.float64))

    def fit_probability(self, x: np.ndarray, least: float, more: float = 0.0) -> float:
        """It is at least what the selection is known to meet.

        A normal load gets `more` capacity. Any other has the allowance in any case.
        """
        if not self._weights.exact:
            found = self._risk_of(x)
            doubt = found.error * (found.error > _MOST_DOUBT)
            return max(1 - found.probability - doubt, least)
        weights, capacity, shares = self._weights, self._terms.capacity + more, 1.0 * x
        with in_numpy():
            if self._is_normal and (variance := weights.load_variance(shares)) > 0:
                # The same figure as below, in a tenth of the time, which thousands of steps feel.
                fits = NormalDist().cdf((capacity - weights.mean @ shares) / math.sqrt(variance))
            else:
                allowance = self._terms.allowance - more
                _, fits, _ = weights.overload(shares, np.float64(capacity), allowance)
        return float(np.fmax(fits, least))

    def reach(self, x: np.ndarray, least: float, end: float) -> Reach:
        """The rule for a fit has the last word, so a stride grows until that rejects `x`.

        It does not pass the `end` of the range without trying that.
        """
        own = self.fit_probability(x, least, self._terms.allowance)
        stride, probability = _RESOLUTION * (1 - own) + 2.0**-53, 0.0
        while probability < 1:
            passes_end = max(own, probability) < end < own + stride
            probability = end if passes_end else min(own + stride, 1.0)
            if not self._may_fit(1.0 * x, probability):
                return Reach(
                    probability, probability - own <= _MOST_DOUBT + _DOUBT_SHARE * (1 - own)
                )
            stride *= 1 if passes_end else 4
        return Reach(math.inf)

    def _may_fit(self, x: np.ndarray, probability: float) -> bool:
        if self._is_normal and probability < 1:
            factor = NormalDist().inv_cdf(probability)
            terms = self._terms._replace(risk=1 - probability, safety_factor=factor)
        else:
            terms = self.at(probability).host_terms()
        if not self._weights.exact and terms.risk <= 0:
            with in_numpy():
                return self._weights.heaviest[x > 0].sum() <= terms.capacity + terms.allowance
        if not self._weights.exact:
            return self._risk_of(x).probability - self._risk_of(x).error <= terms.risk
        with in_numpy():
            return bool(self._weights.fits(x, terms).possibly)
