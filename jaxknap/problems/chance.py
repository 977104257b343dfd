"""The chance-constrained problem: the load must fit with a given probability."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from jax import Array

from ..core.arrays import (
    Numbers,
)
from ..weights import Weights
from ..weights.base import Verdict
from .base import Problem
from .constraints import Constraint
from .resources import Joint, Resource
from .resources.chance import ChanceConstraint, as_counted, stored_risk


class ChanceConstrained(Problem):
    """The chance-constrained knapsack problem: maximise v·x subject to P(χ·x ≤ c) ≥ p.

    Args:
        weights: the items' distribution, such as `Normal`.
        capacity: c, at least 0. An array is a batch.
        probability: p, from 0.5 to 1. An array is a batch.
        safety_factor: for normal weights, Φ⁻¹(p) in place of `probability`.
        rate: the reward per unit of weight, so that v = rate · mean, of shape (..., n); or one for
            all items.
        profit: v itself, or a `RandomProfit`, in place of `rate`.
        names: a name for each item; none by default.
        constraints: a list of `Limit`, `Groups`, `Rules`, `Resource` and `Joint`; none by default.

    References:
        Kosuch and Lisser, "Problèmes relaxés du sac-à-dos stochastique statique", equations 2 and
        3.

    >>> import jaxknap as jk
    >>> weights = jk.Normal([10, 20, 30], [1, 4, 3])
    >>> problem = jk.ChanceConstrained(weights, capacity=40, probability=0.95, rate=[6, 5, 4])
    >>> jk.solve(problem).x.tolist()
    [1.0, 1.0, 0.0]
    """

    probability: Array | None
    safety_factor: Array | None
    _risk: Array | None

    numbers: ClassVar = Problem.numbers | ChanceConstraint.numbers
    resource_type: ClassVar = ChanceConstraint

    def __init__(
        self,
        weights: Weights,
        capacity: Numbers,
        probability: Numbers = None,
        *,
        safety_factor: Numbers = None,
        rate: Numbers = None,
        profit: Numbers = None,
        names: Sequence[str] | None = None,
        constraints: Sequence[Constraint | Resource | Joint] | None = None,
    ) -> None:
        if (probability is None) == (safety_factor is None):
            raise ValueError("give exactly one of probability= and safety_factor=")
        self.probability = self.safety_factor = self._risk = None
        items = (weights, rate, profit, names, constraints)
        if probability is None:
            (self.safety_factor,) = self._set_items(
                *items, capacity=capacity, safety_factor=safety_factor
            )
            if not weights.has_safety_factor:
                raise ValueError(
                    f"safety_factor has a meaning for normal weights only: "
                    f"give probability= with {type(weights).__name__}"
                )
        else:
            probability = as_counted(probability, weights)
            (self.probability,) = self._set_items(
                *items, capacity=capacity, probability=probability
            )
            self._risk = stored_risk(probability, self.dtype)

    if TYPE_CHECKING:

        @property
        def resource(self) -> ChanceConstraint: ...

    @property
    def risk(self) -> Array:
        """The probability of overload that is allowed."""
        return self.resource.risk

    def fits(self, x: Array) -> Verdict:
        """Whether the load of `x` fits with the probability asked for. Not differentiable."""
        if self.listed_resources:
            raise ValueError("with a further jk.Resource, use jk.evaluate(problem, x).feasible")
        return self.resource.fits(x)
