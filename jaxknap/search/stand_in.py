"""A first selection for any weights, from the far quicker search on independent normal ones.

The stand-in has the same means, deviations and side constraints. Under a chance constraint its
safety factor moves, by bisection, to where its optimum only just fits the true weights. It proves
nothing: each selection goes through `Search.offer`.
"""

import math
from functools import partial
from statistics import NormalDist

import numpy as np

from ..core import deadline
from ..core.backend import in_numpy
from ..core.solution import Status
from ..weights import Discrete, FactorNormal, MultivariateNormal, Normal, Scenarios, Skewed
from . import independent
from .instance import Instance, appraise_with_sides
from .linear.core_program import Core
from .linear.side_constraints import FREE
from .normal.items import NormalItems
from .tree import Search

# Tuning.
_MOST_WITHOUT = {
    Skewed: 20,
    Discrete: 20,
    Scenarios: 100,
    FactorNormal: 400,
    MultivariateNormal: 400,
}
"""With more items than these, the true search gains more time from a good start than it costs."""
_STATES, _WORK, _TIME_SHARE = 6_000_000, 500_000_000, 1 / 3
"""For all rounds together: the work without side constraints and with them, and the time."""
_MANY_ITEMS = 1000
_ROUNDS, _FIRST_STRIDE, _CLOSE, _GAP = 10, 0.1, 2e-3, 1e-4


def offer_first(instance: Instance, search: Search) -> None:
    """Does nothing where the true search is quick too, or where the rows alone are slow."""
    weights, sides = instance.weights, instance.sides
    wanted = any(isinstance(weights, k) and weights.size > n for k, n in _MOST_WITHOUT.items())
    if not wanted or not search.settings.nodes:
        return
    if sides is not None:
        core = Core.of(sides, np.full(weights.size, FREE, np.int8), sides.limits)
        if core is None or core.is_large:
            return
    _offer(instance, search, _STATES if sides is None else _WORK, _TIME_SHARE)


def offer_instead(instance: Instance, search: Search) -> None:
    """Where the true search cannot run: with all the time that is left, whatever the rows."""
    search.tick()
    _offer(instance, search, _WORK, 1.0)


def _offer(instance: Instance, search: Search, work: float, time_share: float) -> None:
    weights, risk = instance.weights, instance.terms.risk
    searched = partial(_searched, search, time_share)
    with in_numpy():
        normal = Normal.unchecked(mean=np.maximum(weights.mean, 0), std=np.asarray(weights.std))
    stand_in = instance._replace(weights=normal)
    if instance.is_chance and (risk > 0 or weights.finite):
        if not weights.exact and weights.size > _MANY_ITEMS and deadline.exists():
            # The time may not suffice to judge any load but one that Cantelli's inequality admits.
            cautious = instance.terms._replace(risk=0.5, safety_factor=instance.terms.sure_factor)
            search.learn_from(searched(stand_in._replace(terms=cautious), 1e-2, work / 3))
        _bisect(stand_in, search, work, time_share)
    else:
        search.learn_from(searched(stand_in, 1e-6, work / 2))


def _bisect(stand_in: Instance, search: Search, work: float, time_share: float) -> None:
    given, normal = stand_in.terms, stand_in.weights
    factor = given.safety_factor or -NormalDist().inv_cdf(max(given.risk, 1e-3))
    too_bold, safe, stride, deviation = -math.inf, math.inf, _FIRST_STRIDE, 0.0
    for _ in range(_ROUNDS):
        # A skewed load can fit with its mean above the capacity, which no safety factor allows.
        capacity = given.capacity - min(factor, 0) * deviation
        terms = given._replace(capacity=capacity, risk=0.5, safety_factor=max(factor, 0.0))
        found = _searched(search, time_share, stand_in._replace(terms=terms), _GAP, work / 3)
        fits = search.learn_from(found) > -math.inf
        work, deviation = work - found.work, math.sqrt(normal.std**2 @ found.x)
        if found.value == -math.inf or not deviation or found.stopped == Status.TIME_LIMIT:
            return
        own = float(given.capacity - normal.mean @ found.x) / deviation
        # Every factor up to its own would give this selection again.
        safe, too_bold = (factor, too_bold) if fits else (safe, max(factor, own))
        slack, beaten = fits and own > factor + 1, not fits and found.value <= search.cutoff
        if slack or beaten or safe - too_bold < _CLOSE:
            return
        factor = safe - stride if fits else too_bold + stride
        if math.isfinite(safe - too_bold):
            factor = (safe + too_bold) / 2
        stride *= 2


def _searched(
    search: Search, time_share: float, instance: Instance, gap: float, work: float
) -> Search:
    items, settings = NormalItems(instance), search.settings_aside(gap, work, time_share)
    settings = settings._replace(proves=time_share == 1)  # with all the time, HiGHS may help too
    appraise = partial(appraise_with_sides, items)
    own = Search(appraise, instance.profit, settings, instance.is_chance, items.finest_gap)
    own.guarded(partial(independent.run, items, own))
    return own
