"""A first incumbent where cuts are weak: solve with safety factors in place of probabilities.

As in `normal_approximation.py`, but each resource has a factor of its own:

1. Solve the approximation, and test its solution on the true resources.
2. Raise the factor of each resource that is violated. If none is, lower all of them.
3. Move a factor by a doubling step until it is bracketed, and then bisect.

It proves nothing: each selection is checked by `Search.offer`.
"""

import math
from functools import partial
from statistics import NormalDist

import numpy as np

from ...problems.resources import Requirement, Requirements
from ...weights import Normal
from ..appraisal import Accuracy
from ..instance import new_search
from ..tree import Search
from .handler import Handler
from .separator import SeveralItems

# Tuning.
_ROUNDS = 8
_FIRST_STEP = 0.2
_WORK = 30_000_000
"""The work limit of one round."""
_TIME_FRACTION = 1 / 3
"""The fraction of the time limit that all rounds together may take."""
_GAP = 1e-4


def offer_approximations(items: SeveralItems, search: Search) -> None:
    handlers = items.handlers
    varied = np.array([not h.has_tight_cuts and h.asked.measure != "penalty" for h in handlers])
    risks = np.clip([handler.terms.risk for handler in handlers], 1e-3, 0.5)
    factors = -np.array([NormalDist().inv_cdf(risk) for risk in risks])
    unsafe, safe = np.full((2, len(handlers)), [[-math.inf], [math.inf]])
    for turn in range(_ROUNDS if varied.any() else 1):
        groups = map(_approximated, handlers, factors.tolist())
        members = Requirements(tuple(asked for group in groups for asked in group))
        simpler = SeveralItems(items.instance._replace(resource=members, risk=None))
        found = new_search(simpler, search.heuristic_settings(_GAP, _WORK, _TIME_FRACTION))
        found.guarded(partial(simpler.run, found))
        search.offer_incumbent_of(found)
        # An approximation without a solution was too cautious.
        violated = varied & [h.appraise(found.x, Accuracy()).value < 0 for h in handlers]
        step = _FIRST_STEP * 2**turn
        if violated.any() and found.value > -math.inf:
            unsafe = np.where(violated, factors, unsafe)
            safe = np.where(safe > unsafe, safe, math.inf)
            factors = np.where(violated, np.fmin((unsafe + safe) / 2, factors + step), factors)
        else:
            safe = factors
            factors = np.maximum(np.fmax((unsafe + safe) / 2, factors - step), 0)


def _approximated(handler: Handler, factor: float) -> tuple[Requirement, ...]:
    if handler.has_tight_cuts:
        return handler.group
    if handler.asked.measure == "penalty":
        normal = Normal.unchecked(mean=handler.mean, std=handler.std)
        return (handler.asked._replace(weights=normal),)
    cone = {"risk": 0.5, "safety_factor": factor}
    return tuple(
        asked._replace(measure="safety_factor", terms=asked.terms._replace(**cone))
        for asked in handler.group
    )
