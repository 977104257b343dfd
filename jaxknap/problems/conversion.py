"""Which problems a function takes, and a `Knapsack` as a problem that has tuned algorithms."""

from typing import Any

import numpy as np

from .base import Problem
from .chance import ChanceConstrained
from .general import BaseProblem
from .knapsack import Knapsack
from .recourse import SimpleRecourse


def require_problem(problem: object) -> None:
    if not isinstance(problem, BaseProblem):
        raise ValueError(
            "expected a jk.SimpleRecourse or a jk.ChanceConstrained, or a jk.Knapsack, "
            f"not {type(problem).__name__}"
        )


def require_certain_profit(caller: str, problem: Any) -> None:
    require_problem(problem)
    if problem.random_profit is not None:
        raise ValueError(f"{caller} takes no jk.RandomProfit: give it the mean profits")


def with_mean_profit(problem: Any) -> Any:
    """The problem with the means in place of a `RandomProfit`."""
    if problem.random_profit is None:
        return problem
    return problem.replace(profit=problem.expected_profit)


def require_one_resource(caller: str, problem: Any) -> Problem:
    """The `specialised` problem, or a ValueError if it is still general."""
    problem = specialised(problem)
    require_certain_profit(caller, problem)
    if problem.is_general:
        raise ValueError(
            f"{caller} takes one resource, with at_most= and a probability or a penalty, and no "
            "further jk.Resource or jk.Joint"
        )
    return problem


def specialised(problem: Any) -> Any:
    """A `Knapsack` as a `ChanceConstrained` or a `SimpleRecourse` if it is one; else `problem`."""
    require_problem(problem)
    if not isinstance(problem, Knapsack) or len(problem.resources) != 1:
        return problem
    if problem.random_profit is not None:
        return problem
    (own,) = problem.separate_resources
    is_cone_of_moments = own.measure == "safety_factor" and not own.weights.has_safety_factor
    if own.at_most is None or own.measure == "cvar" or is_cone_of_moments:
        return problem
    kind = SimpleRecourse if own.measure == "penalty" else ChanceConstrained
    fields = {name: getattr(own, name, None) for name in kind.numbers}
    fields |= {"weights": own.weights, "capacity": own.at_most, "profit": problem.profit}
    return kind.unchecked(**fields, constraints=problem.linear_constraints, names=problem.names)


def as_knapsack(problem: BaseProblem) -> Knapsack:
    """The same problem with all its resources among the constraints, and no `rate`."""
    own = problem.resources[: int(problem.own_name is not None)]
    return Knapsack.unchecked(
        profit=problem.random_profit or problem.expected_profit,
        constraints=(*own, *problem.constraints),
        names=problem.names,
    )


def load_alone(problem: Any, position: int) -> Problem:
    """One concrete resource's weights and limit as a problem, for the figures of its load.

    A demand becomes a capacity just below it, which a load passes if it covers the demand.
    """
    if not problem.is_general:
        return problem
    own = problem.resources[position]
    alone = ChanceConstrained.unchecked(
        weights=own.weights,
        capacity=own.limit,
        rate=None,
        profit=np.zeros(problem.size, own.weights.dtype),
        constraints=(),
        names=problem.names,
        probability=np.float64(0.5),
        safety_factor=None,
        _risk=None,
    )
    if own.at_least is None:
        return alone
    allowance = alone.resource.largest_fitting_load() - float(own.limit)
    return alone.replace(capacity=np.float64(float(own.limit) - 2 * allowance))
