"""One bin with any mix of resources.

The search for that mix judges each bin. The rest of the packer is written for one resource, and
sees two kinds of those:

- Each of the `parts` keeps one upper limit, or a weaker form of it, and drops the other resources.
  So it is a relaxation, and its bounds and its misfits hold for the mix.
- The `instance` only guides heuristics. An item's weight there is the largest fraction of any limit
  that it takes.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..core.backend import in_numpy
from ..problems import BaseProblem, Knapsack, Resource, specialised
from ..problems.resources import Requirement
from ..search.appraisal import Appraisal
from ..search.instance import Instance
from ..search.several import SeveralItems
from ..weights import Normal
from .knapsack import Knapsack as OneKnapsack
from .knapsack import Members

# Tuning: these only guide the heuristics and the stabilisation of the duals.
_LEAST_SIZE = 1e-4
"""Where no resource has an upper limit, all items together fill this fraction of a bin."""
_LEAST_SHARE = 1e-2
"""No item's size is below this fraction of the mean size."""
_LEAST_PENALTY = 1e-3
"""Overloading the guide by a whole bin costs at least this fraction of all profits."""


class SeveralKnapsack(OneKnapsack):
    items: Any

    def __init__(self, problem: BaseProblem, gap: float, seconds: float = math.inf) -> None:
        items = SeveralItems(Instance.of(problem).with_tables(seconds))
        self.requirements = items.instance.resource

        def with_only(resource: Resource) -> Any:
            constraints = (resource, *problem.linear_constraints)
            return specialised(
                Knapsack.unchecked(profit=items.profit, constraints=constraints, names=None)
            )

        pairs = zip(problem.separate_resources, self.requirements.members, strict=True)
        implied = [_implied(each, asked) for each, asked in pairs if asked.sign > 0]
        implied = implied or [_certain(np.full(problem.size, _LEAST_SIZE / problem.size), 1.0)]
        self._parts = [OneKnapsack(with_only(each), gap, seconds) for each in implied]
        size = np.max([np.maximum(part.size, part.row_fractions) for part in self._parts], axis=0)
        # The box round an item's dual value grows with its size, so none may be negligible.
        size = np.maximum(size, _LEAST_SHARE * size.mean())
        guide = _certain(size, 1.0)
        if problem.has_cost:
            penalty = sum(a.terms.penalty * unit_of(a) for a in self.requirements.members)
            penalty = max(penalty, _LEAST_PENALTY * np.abs(items.profit).sum()) or 1.0
            guide = guide.asking("penalty", np.float64(penalty))
        super().__init__(with_only(guide), gap, seconds)
        self.problem = problem
        self.items = items

    @property
    def parts(self) -> list[OneKnapsack]:
        return self._parts

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def has_exact_model(self) -> bool:
        return all(asked.weights.exact or asked.is_cone for asked in self.requirements.members)

    @cached_property
    def has_monotone_load(self) -> bool:
        with in_numpy():
            return all(asked.is_monotone() for asked in self.requirements.members)

    @cached_property
    def by_dispersion(self) -> np.ndarray:
        return max(self._parts, key=lambda part: part.size.sum()).by_dispersion

    def max_cost(self, may: np.ndarray, bins: int) -> float:
        """As for one resource; and each bin's shortfall is at most its demand."""
        return sum(
            each.terms.penalty
            * (float(each.size @ may) + bins * each.terms.capacity * (each.asked.sign < 0))
            for each in self.items.handlers
        )

    def holds_load(self, members: Members) -> bool:
        """Demands are ignored too, since further items may cover them."""
        x = self.indicator(members)
        limits = (each for each in self.items.handlers if all(a.sign > 0 for a in each.group))
        return all(each.appraise(x, self._need).value > -math.inf for each in limits)

    def _appraise_uncached(self, members: Members) -> Appraisal:
        return self.items.appraise(self.indicator(members), self._need)


def unit_of(asked: Requirement) -> float:
    """The unit of a resource in the heuristics' model: its limit, unless that is 0."""
    with in_numpy():
        return asked.terms.capacity or float(np.max(asked.weights.mean + asked.weights.std)) or 1.0


def _certain(amounts: np.ndarray, limit: float) -> Resource:
    return _by_moments(amounts, 0 * amounts, limit, 0.0)


def _by_moments(mean: Any, std: Any, limit: float, factor: float) -> Resource:
    fields: Any = dict.fromkeys((*Resource.numbers, "name"))
    fields |= {"at_most": np.float64(limit), "safety_factor": np.float64(factor)}
    return Resource.unchecked(weights=Normal.unchecked(mean=mean, std=std), **fields)


def _implied(resource: Resource, asked: Requirement) -> Resource:
    """A resource that the tuned algorithms take, and that every feasible bin satisfies.

    Neither a CVaR nor a safety factor lets the mean load pass the limit.
    """
    if asked.measure in ("probability", "penalty"):
        return resource
    weights = asked.weights
    with in_numpy():
        mean, std = np.maximum(weights.mean, 0), np.asarray(weights.std)
    has_factor = asked.is_cone and weights.independent
    limit = asked.terms.capacity + asked.terms.allowance
    return _by_moments(mean, std * has_factor, limit, asked.terms.safety_factor * has_factor)
