"""What the solvers of a relaxation with any mix of resources share.

| file | holds |
|---|---|
| `program.py` | the rescaled problem |
| `scenario_risk.py` | the resources on scenarios, which are piecewise linear |
| `certificate.py` | a feasible value and a bound, from any point |
"""

from .certificate import Found, certify, dual_bound
from .program import Mix, MixUnits, is_independent, require_convex, rescaled_mix
from .scenario_risk import Face, ScenarioRisk

__all__ = [
    "Face",
    "Found",
    "Mix",
    "MixUnits",
    "ScenarioRisk",
    "certify",
    "dual_bound",
    "is_independent",
    "require_convex",
    "rescaled_mix",
]
