"""A `Knapsack` as one of the two problems that have tuned algorithms."""

from .base import Problem
from .chance import ChanceConstrained
from .knapsack import Knapsack
from .recourse import SimpleRecourse


def with_own_resource(problem: Knapsack) -> Problem | None:
    """The same problem as a `ChanceConstrained` or a `SimpleRecourse`; None if it is neither."""
    if len(problem.resources) != 1:
        return None
    (own,) = problem.resources
    is_cone_of_moments = own.measure == "safety_factor" and not own.weights.has_safety_factor
    if own.at_most is None or own.measure == "cvar" or is_cone_of_moments:
        return None
    kind = SimpleRecourse if own.measure == "penalty" else ChanceConstrained
    fields = {name: getattr(own, name, None) for name in kind.numbers}
    fields |= {"weights": own.weights, "capacity": own.at_most, "profit": problem.profit}
    return kind.unchecked(**fields, constraints=problem.linear_constraints, names=problem.names)
