"""A first selection for any weights, from the far quicker search on independent normal ones.

The stand-in has the same means, deviations and side constraints. Under a chance constraint its
safety factor moves, by bisection, to where its optimum only just fits the true weights. It proves
nothing: each selection goes through `Search.offer`.
"""

import math
from functools import partial
from statistics import NormalDist

import numpy as np

from ..core.backend import in_numpy
from ..weights import FactorNormal, MultivariateNormal, Normal, Scenarios, Skewed
from . import independent
from .instance import Instance, appraise_with_sides
from .normal.items import NormalItems
from .tree import Search

# Tuning.
_MOST_WITHOUT = {Skewed: 20, Scenarios: 100, FactorNormal: 400, MultivariateNormal: 400}
"""With more items than these, the true search gains more time from a good start than it costs."""
_STATES, _WORK = 2_000_000, 200_000_000
"""For one stand-in, without side constraints and with them."""
_ROUNDS, _FIRST_STRIDE, _CLOSE, _GAP = 10, 0.1, 2e-3, 1e-4


def offer_first(instance: Instance, search: Search) -> None:
    """Does nothing for few items, or where the true weights are their own stand-in."""
    weights, risk = instance.weights, instance.terms.risk
    wanted = any(isinstance(weights, k) and weights.size > n for k, n in _MOST_WITHOUT.items())
    if not wanted or not search.settings.nodes:
        return
    with in_numpy():
        normal = Normal.unchecked(mean=np.maximum(weights.mean, 0), std=np.asarray(weights.std))
    stand_in = instance._replace(weights=normal)
    if not instance.is_chance or (risk <= 0 and not weights.finite):
        search.learn_from(_searched(stand_in, search, 1e-6))
        return

    factor = instance.terms.safety_factor or -NormalDist().inv_cdf(max(risk, 1e-3))
    too_bold, safe, stride, deviation = -math.inf, math.inf, _FIRST_STRIDE, 0.0
    for _ in range(_ROUNDS):
        # A skewed load can fit with its mean above the capacity, which no safety factor allows.
        capacity = instance.terms.capacity - min(factor, 0) * deviation
        terms = instance.terms._replace(capacity=capacity, risk=0.5, safety_factor=max(factor, 0.0))
        found = _searched(stand_in._replace(terms=terms), search, _GAP)
        fits = search.learn_from(found) > -math.inf
        deviation = math.sqrt(normal.std**2 @ found.x)
        if found.value == -math.inf or not deviation:
            return
        if fits:
            safe = factor
        else:  # every factor up to its own would give this selection again
            too_bold = max(
                factor, float(instance.terms.capacity - normal.mean @ found.x) / deviation
            )
        if safe - too_bold < _CLOSE or found.value <= search.cutoff and not fits:
            return
        factor = safe - stride if fits else too_bold + stride
        if math.isfinite(safe - too_bold):
            factor = (safe + too_bold) / 2
        stride *= 2


def _searched(instance: Instance, search: Search, gap: float) -> Search:
    items = NormalItems(instance)
    settings = search.settings_aside(gap, _STATES if instance.sides is None else _WORK)
    appraise = partial(appraise_with_sides, items)
    own = Search(appraise, instance.profit, settings, instance.is_chance, items.finest_gap)
    own.guarded(partial(independent.run, items, own))
    return own
