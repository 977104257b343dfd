"""The problems, their random resources, and linear constraints."""

from .base import Problem
from .chance import ChanceConstrained
from .constraints import Groups, Limit
from .conversion import with_own_resource
from .knapsack import BaseProblem, Knapsack
from .recourse import SimpleRecourse
from .resources import Resource
from .rules import Rules

__all__ = [
    "BaseProblem",
    "ChanceConstrained",
    "Groups",
    "Knapsack",
    "Limit",
    "Problem",
    "Resource",
    "Rules",
    "SimpleRecourse",
    "with_own_resource",
]
