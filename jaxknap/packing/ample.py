"""A capacity beyond which a larger one changes nothing."""

import math
from typing import Any

import numpy as np

from ..core.backend import in_numpy
from ..problems.resources.requirement import Requirement, Requirements

_NO_TAIL = 40.0
"""So many standard deviations above its mean, a normal load's overload underflows to 0."""


def requirements_at_any_limit(problem: Any, position: int) -> Requirements:
    """On the host, with the resource at `position` in the unit of its weights."""
    with in_numpy():
        weights = problem.resources[position].weights.on_host()
        scale = np.float64(np.max(weights.mean + weights.std))
        return problem.changing(position, at_most=scale).requirements().in_floats()


def ample_capacity(asked: Requirement) -> float:
    """One at which any set of items fits if it fits at any, and pays no penalty. It may be inf.

    A load's standard deviation is at most the sum of its items'. By Cantelli's inequality, a
    multiple of that bounds both a quantile and a CVaR.
    """
    weights = asked.weights
    terms = asked.terms
    with in_numpy():
        if weights.finite and not asked.is_cone:
            rows = weights.heaviest[None] if weights.scenarios is None else weights.scenarios
            needed = np.maximum(rows, 0).sum(axis=1).max()
        elif asked.is_cost and not weights.has_safety_factor:
            return math.inf
        else:
            factor = (
                terms.safety_factor if asked.is_cone or terms.risk <= 0 else terms.cantelli_factor
            )
            factor = _NO_TAIL if asked.is_cost else min(factor, 1e100)
            needed = np.sum(weights.mean + factor * weights.std)
    return 2 * float(asked.unit * needed) or 1.0
