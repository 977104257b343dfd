"""A resource: random weights, a capacity, and the risk measure that compares the two.

| file | holds |
|---|---|
| `base.py` | `BaseResource`: what every algorithm may ask |
| `mean_std.py` | `MeanStdResource`: the dual variables that the algorithms for normal weights use |
| `chance.py` | `ChanceConstraint` |
| `penalty.py` | `OverloadPenalty` |
| `convex.py` | `ConvexConstraint`: any other convex risk measure, for the general algorithms |
"""

from .base import BaseResource
from .chance import ChanceConstraint
from .convex import ConvexConstraint
from .mean_std import MeanStdResource, Multipliers
from .penalty import OverloadPenalty

__all__ = [
    "ChanceConstraint",
    "ConvexConstraint",
    "MeanStdResource",
    "Multipliers",
    "OverloadPenalty",
    "BaseResource",
]
