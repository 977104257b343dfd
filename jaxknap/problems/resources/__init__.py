"""A resource: random weights, a capacity, and the risk measure that compares the two.

| file | holds |
|---|---|
| `base.py` | `BaseResource`: what every algorithm may ask |
| `mean_std.py` | `MeanStdResource`: the dual variables that the algorithms for normal weights use |
| `chance.py` | `ChanceConstraint` |
| `penalty.py` | `OverloadPenalty` |
| `convex.py` | `ConvexConstraint`: any other convex risk measure, for the general algorithms |
| `resource.py` | `Resource`: the public statement of one of several resources, on either side |
| `joint.py` | `Joint`: one probability for several of those |
| `requirement.py` | `Requirement` and `Requirements`: what a selection meets, and its cost |
"""

from .base import BaseResource
from .chance import ChanceConstraint
from .convex import ConvexConstraint
from .joint import Joint
from .mean_std import MeanStdResource, Multipliers
from .penalty import OverloadPenalty
from .requirement import Requirement, Requirements
from .resource import Resource

__all__ = [
    "ChanceConstraint",
    "ConvexConstraint",
    "Joint",
    "MeanStdResource",
    "Multipliers",
    "OverloadPenalty",
    "Requirement",
    "Requirements",
    "Resource",
    "BaseResource",
]
