"""The efficient frontier of a random profit's mean and standard deviation (Markowitz, 1952).

1. Find its ends: the best selections at the lowest and the highest probability, for normal profits.
2. Between their standard deviations, maximise the mean under a limit on the standard deviation.

The second is the ε-constraint method of `staircase.py`. So it also finds the efficient selections
that are the best at no probability.
"""

from typing import Any

import numpy as np

from ...core.backend import in_numpy
from ...problems import Limit, Resource, specialised, with_mean_profit
from .budget import Budget, Found
from .safety import Safety
from .staircase import Step, steps_of

_END_FRACTION = 1 / 6
"""Tuning: the fraction of the remaining limits that the search for each end gets."""
_TOLERANCE = 1e-11
"""More than the relative allowance with which a search accepts a limit."""


def mean_variance(problem: Any, budget: Budget, lowest: float, highest: float) -> list[Step]:
    """The steps, from the largest mean to the least risk. Their `fit_probability` means nothing."""
    with in_numpy():
        risk = problem.profit_risk()
        normal = _as_normal(problem.profit.on_host().weights)
        certain = specialised(with_mean_profit(problem.replace(profit=problem.profit.on_host())))
    ends = [Found.nothing(problem.size)] * 2
    with budget:
        for k, probability in enumerate((lowest, highest)):
            profit = problem.profit.asking("probability", np.float64(probability))
            at = problem.replace(profit=profit.replace(weights=normal))
            ends[k] = budget.solve(at, _END_FRACTION, ends[:k])
            if ends[k].was_cut_short and not ends[k].exists:
                ends[k] = budget.solve(at, known_bound=ends[k].bound)
    riskiest, safest = ends
    if not riskiest.exists:
        return [Step(riskiest if riskiest.is_closed else riskiest._replace(bound=np.inf), np.nan)]
    limit = _StdLimit(certain, _as_normal(risk.weights), riskiest.x)
    first = limit.fit_probability(riskiest.x, 0.5)
    last = limit.fit_probability(safest.x, first) if safest.exists else 1.0
    # One spacing of floats lower, so that rounding cannot make the limit exclude that end.
    steps = steps_of(limit, budget, first, last if last == 1 else max(last - 2.0**-52, first))
    for place, end in ((0, riskiest), (-1, safest)):
        if not end.is_closed:  # the frontier may go on beyond it
            steps[place] = steps[place]._replace(
                found=steps[place].found._replace(status=end.status)
            )
    return steps


def _as_normal(weights: Any) -> Any:
    return weights if weights.has_safety_factor else weights.normal_fit().on_host()


class _StdLimit(Safety):
    """A limit on the profit's standard deviation, on the scale that `staircase.py` climbs.

    As that "probability" goes from 0.5 to 1, the limit falls from that of `riskiest` to 0.
    """

    is_exact = True

    def __init__(self, certain: Any, profits: Any, riskiest: np.ndarray) -> None:
        self._certain = certain
        self._spread = profits.replace(mean=np.zeros(certain.size))
        self._largest = self._std(riskiest) or 1.0
        self.problem = self.at(0.5)

    @property
    def allowance(self) -> float:
        return 0.0

    def _std(self, x: np.ndarray) -> float:
        with in_numpy():
            return float(self._spread.load(1.0 * x)[1])

    def _limit(self, probability: Any) -> np.float64:
        return np.float64(2 * (1 - probability) * self._largest)

    def at(self, probability: float | np.ndarray) -> Any:
        limit = self._limit(probability)
        constraint: Any
        if self._spread.independent:  # the variance of a binary selection is linear
            sides = {"at_least": None, "at_most": limit**2, "name": None}
            amounts = self._spread.std**2
            constraint = Limit.unchecked(amounts=amounts, axes=("item",), pattern=None, **sides)
        else:
            fields = {"weights": self._spread, "at_most": limit, "safety_factor": np.float64(1)}
            constraint = Resource.unchecked(**dict.fromkeys((*Resource.numbers, "name")) | fields)
        return self._certain.replace(constraints=(*self._certain.constraints, constraint))

    def fit_probability(self, x: np.ndarray, known: float, extra: float = 0.0) -> float:
        return max(1 - self._std(x) / (2 * self._largest), known)

    def _may_fit(self, x: np.ndarray, probability: float) -> bool:
        return bool(self._std(x) <= self._limit(probability) * (1 + _TOLERANCE))
