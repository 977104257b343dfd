"""The caller's options, and the status and confidence reported for skewed or discrete weights."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..core.solution import Solution, Status
from ..relaxation import Solver
from ..relaxation.stochastic.sample_bounds import CONFIDENCE
from .tree import Settings

_ESTIMATE_WORK = 1.5e9
"""The work limit of the default search, if the caller accepts an estimate."""
_ESTIMATE_NODES = 20
"""The node limit of the paper's scheme, if the caller accepts an estimate."""


class Request(NamedTuple):
    settings: Settings
    estimating: bool
    """Whether the caller accepts an estimate, by giving a key with skewed or discrete weights."""
    name: str | None = None
    """The function that runs many searches, or None if it is to be silent: see `Budget`."""

    def settings_for(self, solver: Solver | None) -> Settings:
        settings = self.settings
        if not self.estimating or min(settings.nodes, settings.seconds) < math.inf:
            return settings
        return (
            settings._replace(work=_ESTIMATE_WORK)
            if solver is None
            else settings._replace(nodes=_ESTIMATE_NODES)
        )


def with_confidence(
    request: Request, problem: Any, solver: Solver | None, found: Solution, numpy: Any
) -> Solution:
    """For skewed or discrete weights, add the confidence `stats` and the status `ESTIMATED`.

    A result is an estimate if the limits of `Request.settings_for` stopped the search, or if its
    bound is statistical.
    """
    if problem.is_general or problem.weights.exact:
        return found
    sampled_bound = solver is not None and solver.random and problem.resource.has_cost
    confidence = {
        "standard_error": 0.0,
        "bound_confidence": CONFIDENCE if sampled_bound else 1.0,
        "feasibility_confidence": 1.0,
    }
    stats = found.stats | {k: numpy.full_like(found.value, v)[()] for k, v in confidence.items()}
    cut_short = (found.status == Status.NODE_LIMIT.value) & (
        request.settings_for(solver) != request.settings
    )
    estimated = cut_short | ((found.status == Status.OPTIMAL.value) & sampled_bound)
    status = numpy.where(
        estimated & ~numpy.isnan(found.value), np.int32(Status.ESTIMATED), found.status
    )
    return Solution(found.x, found.value, found.bound, status[()], stats)
