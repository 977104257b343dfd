"""What the search asks of one resource, after SCIP's constraint handlers."""

import math
from typing import Any

import numpy as np

from ...core.backend import in_numpy
from ...problems.resources import Requirement
from ...problems.resources.requirement import fit_together
from ..appraisal import Accuracy, Appraisal
from ..linear.core_program import Cut

_ROUNDING = 1e-14
"""A bound on the relative rounding error of a cut's coefficients, and of a load."""


class Handler:
    """One resource's part of a `Separator`. A θ in its cuts is this resource's cost alone.

    By default it has no regions, and is its own `LocalCuts`.
    """

    pool = 8
    has_tight_cuts = True
    """Whether its cuts exclude any selection that violates it."""
    finest_gap = 0.0

    def __init__(self, asked: Requirement, profit: np.ndarray) -> None:
        self.asked = asked
        self.group: tuple[Requirement, ...] = (asked,)
        """It, or all members of its `Joint`."""
        self.profit = profit
        self.terms = terms = asked.terms
        with in_numpy():
            self.mean, self.std = np.asarray(asked.weights.mean), np.asarray(asked.weights.std)
        self.size = self.mean + self.std
        # E[(±(G − c))⁺] ≤ E|G| + c, and E|χ| ≤ mean + std.
        self.max_cost = terms.penalty * float(self.size.sum() + terms.capacity * (asked.sign < 0))

    def appraise(self, x: np.ndarray, need: Accuracy) -> Appraisal:
        """What the resource adds to the value of `x`: −cost, or −inf if it is violated."""
        with in_numpy():
            if self.asked.is_cost:
                return Appraisal(value := -float(self.asked.cost(x)), value)
            verdict = fit_together(self.group, x)
        return Appraisal(*(0.0 if fits else -math.inf for fits in verdict))

    def root(self) -> Any:
        """The region of all selections."""
        return None

    def traits(self) -> np.ndarray | None:
        """As in a `Separator`. Items with equal columns get equal coefficients in every cut."""
        return None

    def fixings(self, region: Any, fixed: np.ndarray) -> np.ndarray:
        return fixed

    def within(self, region: Any, fixed: np.ndarray, guess: np.ndarray | None) -> Any:
        return self

    def first_cuts(self) -> list[Cut]:
        """The mean load must be within the limit, and by Jensen's inequality bounds a penalty."""
        return [self.cut(1.0, self.asked.sign * self.mean, 0.0)]

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        return []

    def split(self, x: np.ndarray, tolerance: float) -> list[Any]:
        return []

    def cut(self, share: float, amounts: np.ndarray, constant: float) -> Cut:
        """The cut for this lower bound on the risk: amounts·x + constant − share·sign·limit.

        `share` is the factor on the load in that bound: 1 for a constraint, and for a penalty the
        probability of the outcomes that it counts. A constraint holds only if its risk is at most
        0, and a penalty is charged on its risk.
        """
        terms = self.terms
        limit = share * self.asked.sign * terms.capacity - constant
        limit += _ROUNDING * (share * terms.capacity + abs(constant))
        amounts = amounts - _ROUNDING * np.maximum(np.abs(amounts), share * self.mean)
        if self.asked.is_cost:
            return Cut(terms.penalty * amounts, terms.penalty * limit, True)
        return Cut(amounts, limit + terms.allowance, False)
