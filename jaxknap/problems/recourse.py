"""The simple recourse problem: overload is allowed, and paid for."""

from collections.abc import Sequence
from typing import ClassVar

from jax import Array

from ..core.arrays import Numbers
from ..weights import Weights
from .base import Problem
from .constraints import Constraint
from .resources import Joint, OverloadPenalty, Resource


class SimpleRecourse(Problem):
    """The knapsack problem with simple recourse: maximise v·x − d·E[(χ·x − c)⁺].

    Args:
        weights: the items' distribution, such as `Normal`.
        capacity: c, at least 0. An array is a batch.
        penalty: d, the cost of a unit of overload, at least 0. An array is a batch.
        rate: the reward per unit of weight, so that v = rate · mean, of shape (..., n); or one for
            all items.
        profit: v itself, or a `RandomProfit`, in place of `rate`.
        names: a name for each item; none by default.
        constraints: a list of `Limit`, `Groups`, `Rules`, `Resource` and `Joint`; none by default.

    References:
        Kosuch and Lisser, "Problèmes relaxés du sac-à-dos stochastique statique", equation 1.

    >>> import jaxknap as jk
    >>> weights = jk.Normal([10, 20, 30], [1, 4, 3])
    >>> problem = jk.SimpleRecourse(weights, capacity=40, penalty=10, rate=[6, 5, 4])
    >>> jk.solve(problem).x.tolist()
    [1.0, 0.0, 1.0]
    """

    penalty: Array

    numbers: ClassVar = Problem.numbers | OverloadPenalty.numbers
    resource_type: ClassVar = OverloadPenalty

    def __init__(
        self,
        weights: Weights,
        capacity: Numbers,
        penalty: Numbers,
        *,
        rate: Numbers = None,
        profit: Numbers = None,
        names: Sequence[str] | None = None,
        constraints: Sequence[Constraint | Resource | Joint] | None = None,
    ) -> None:
        (self.penalty,) = self._set_items(
            weights, rate, profit, names, constraints, capacity=capacity, penalty=penalty
        )
