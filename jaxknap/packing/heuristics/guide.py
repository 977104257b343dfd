"""The `Guide` for a knapsack."""

import numpy as np

from ...core import fit
from ...core.backend import in_numpy
from ...search.normal.items import NormalItems
from ...weights import Scenarios
from ..knapsack import Knapsack
from .loads import NORMAL, OBSERVED, SKEWED, Guide

_LARGEST = 1e6
"""Traits are cut here, so that the rounding of a giant does not stay in a bin that it has left."""


def _traits(knapsack: Knapsack) -> tuple[int, np.ndarray]:
    items, unit = knapsack.items, knapsack.unit
    weights = items.instance.weights
    if isinstance(items, NormalItems):
        barred = _LARGEST * ~items.allowed
        if items.has_time_to_split():
            spread = [items.diagonal / unit / unit, items.factors / unit]
        else:
            # Each item's covariance with a bin's worth of others, drawn at random.
            own, share = np.diagonal(weights.covariance), unit / max(items.mean.sum(), unit)
            variance = own + share * (weights.covariance.sum(axis=1) - own)
            spread = [np.maximum(variance, 0) / unit / unit]
        return NORMAL, np.column_stack([items.mean / unit + barred, *spread])
    if isinstance(weights, Scenarios):
        return OBSERVED, np.asarray(weights.samples).T / unit
    with in_numpy():
        own = weights.in_units(unit, 1.0)
        return SKEWED, np.column_stack([own.mean, own.std**2, own.third_cumulant, own.heaviest])


def guide_for(knapsack: Knapsack) -> Guide:
    (form, traits), terms, sides = _traits(knapsack), knapsack.instance.terms, knapsack.sides
    traits = np.clip(np.nan_to_num(traits), -_LARGEST, _LARGEST)
    starts, rows, amounts = knapsack.entries
    count = len(sides.whole)
    typical = np.bincount(rows, np.abs(amounts), count) / np.bincount(rows, None, count).clip(1)
    typical = np.where(typical > 0, typical, 1.0)
    lower, upper = sides.limits.lower / typical - 1e-13, sides.limits.upper / typical + 1e-13
    return Guide(
        form,
        np.ascontiguousarray(np.vstack([traits, 0 * traits[:1]])),
        knapsack.instance.is_chance,
        float((terms.capacity + fit.BOUND_SHARE * terms.allowance) / knapsack.unit),
        float(terms.safety_factor),
        float(terms.overloads),
        starts,
        rows,
        amounts / typical[rows],
        lower,
        upper,
        float(np.maximum(np.maximum(lower, -upper), 0).sum()),
    )


def by_cantelli(guide: Guide, knapsack: Knapsack) -> Guide:
    """For skewed loads: one that admits only what `Knapsack` can accept from two moments."""
    traits = guide.traits.copy()
    traits[:, 2] = 0
    return guide._replace(traits=traits, safety_factor=1.001 * knapsack.instance.terms.sure_factor)
