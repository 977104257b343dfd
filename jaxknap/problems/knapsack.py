"""`Knapsack`: a problem without a resource of its own."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
from jax import Array

from ..core.arrays import Numbers, precision_of
from ..core.model import Number
from .constraints import Constraint
from .general import BaseProblem, as_list, resources_in
from .random_profit import RandomProfit, refuse_distribution
from .resources import Joint, Resource


class Knapsack(BaseProblem):
    """Maximise profit·x less any penalties, subject to any mix of resources and constraints.

    Profits may be negative, so the least cost of covering a demand is such a problem too.

    Args:
        profit: each item's profit, of shape (..., n); or with a resource, one for all items.
            Leading axes make a batch. Or a `RandomProfit`.
        constraints: a list of `Resource`, `Joint`, `Limit`, `Groups` and `Rules`; none by default.
        names: a name for each item; none by default.

    References:
        Kellerer, Pferschy and Pisinger, "Knapsack Problems", 2004, on several dimensions.

    >>> import jaxknap as jk
    >>> output = jk.Resource(jk.Normal([40, 50, 30], [2, 20, 3]), at_least=60, probability=0.95)
    >>> solution = jk.solve(jk.Knapsack([-5, -4, -3], constraints=[output]))
    >>> solution.x.tolist(), float(solution.value)
    ([1.0, 0.0, 1.0], -8.0)
    """

    profit: Any
    """An array, or a `RandomProfit`."""
    constraints: tuple[Any, ...]
    names: tuple[str, ...] | None = eqx.field(static=True)

    numbers: ClassVar = {"profit": Number(("item",), low=-math.inf, profit=1)}

    def __init__(
        self,
        profit: Numbers,
        constraints: Sequence[Constraint | Resource | Joint] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        weights = [member.weights for each in as_list(constraints) for member in resources_in(each)]
        widest = max(weights, key=lambda each: precision_of(*jax.tree.leaves(each)), default=None)
        if isinstance(profit, RandomProfit):
            self.profit = profit
        else:
            refuse_distribution(profit)
            (self.profit,) = self._accept(widest, profit=profit)
        self._set_constraints(constraints, names, self.size)

    @property
    def expected_profit(self) -> Array:
        return self.profit if self.random_profit is None else self.profit.weights.mean
