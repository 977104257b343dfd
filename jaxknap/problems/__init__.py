"""The problems, their random resources, and linear constraints."""

from .base import Problem
from .chance import ChanceConstrained
from .constraints import Groups, Limit
from .conversion import (
    as_knapsack,
    load_alone,
    require_certain_profit,
    require_one_resource,
    require_problem,
    specialised,
    with_mean_profit,
)
from .general import BaseProblem
from .knapsack import Knapsack
from .random_profit import ProfitRisk, RandomProfit
from .recourse import SimpleRecourse
from .resources import Joint, Resource
from .rules import Rules

__all__ = [
    "BaseProblem",
    "ChanceConstrained",
    "Groups",
    "Joint",
    "Knapsack",
    "Limit",
    "Problem",
    "ProfitRisk",
    "RandomProfit",
    "Resource",
    "Rules",
    "SimpleRecourse",
    "as_knapsack",
    "load_alone",
    "require_certain_profit",
    "require_one_resource",
    "require_problem",
    "specialised",
    "with_mean_profit",
]
