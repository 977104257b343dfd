"""Builds the `BinModel` of a knapsack."""

import math

import numpy as np

from ...core import fit
from ...core.backend import in_numpy
from ...problems.resources import Requirement
from ...search.normal.items import NormalItems
from ..knapsack import Knapsack
from ..several import SeveralKnapsack, unit_of
from .loads import BARRIER, NORMAL, SCENARIOS, SEGMENT, SEVERAL, SKEWED, TAIL_MEAN, BinModel

_MAX_FEATURE = 1e6
"""Features are clipped to this, so that a huge item leaves little rounding error in a bin's sums
after it is removed."""
_CERTAINTY = 10.0
"""The safety factor that stands for probability 1 on one of several skewed loads."""


def _features(knapsack: Knapsack) -> tuple[int, np.ndarray]:
    items = knapsack.items
    unit = knapsack.unit
    weights = items.instance.weights
    if isinstance(items, NormalItems):
        barred = _MAX_FEATURE * ~items.allowed
        if items.has_time_to_split():
            spread = [items.diagonal / unit / unit, items.factors / unit]
        else:
            # Each item's covariance with a random set of others that fills a bin.
            own = np.diagonal(weights.covariance)
            fraction = unit / max(items.mean.sum(), unit)
            variance = own + fraction * (weights.covariance.sum(axis=1) - own)
            spread = [np.maximum(variance, 0) / unit / unit]
        return NORMAL, np.column_stack([items.mean / unit + barred, *spread])
    if weights.scenarios is not None:
        return SCENARIOS, np.asarray(weights.scenarios).T / unit
    with in_numpy():
        own = weights.in_units(unit, 1.0)
        return SKEWED, np.column_stack([own.mean, own.std**2, own.third_cumulant, own.heaviest])


def _features_of(asked: Requirement) -> tuple[int, np.ndarray]:
    """The form and the features of one resource among several."""
    weights = asked.weights.in_units(unit_of(asked), 1.0)
    sign = asked.sign
    if asked.is_cone or weights.has_safety_factor:
        barred = _MAX_FEATURE * (asked.terms.asks_certainty & (weights.std > 0))
        return NORMAL, np.column_stack([sign * weights.mean + barred, *weights.split()])
    if weights.scenarios is not None:
        return TAIL_MEAN if asked.measure == "cvar" else SCENARIOS, sign * weights.scenarios.T
    worst = weights.heaviest if sign > 0 else -weights.lightest
    moments = [sign * weights.mean, weights.std**2, sign * weights.third_cumulant]
    return SKEWED, np.column_stack([*moments, worst])


def _segments(knapsack: SeveralKnapsack) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features of all resources, their `SEGMENT`s, and the limit of each feature."""
    columns = []
    segments = []
    limits: list[float] = []
    for group in knapsack.requirements.groups():
        start = len(limits)
        for asked in group:
            with in_numpy():
                form, features = _features_of(asked)
            terms = asked.terms
            limit = asked.sign * terms.capacity + fit.BOUND_FRACTION * terms.allowance
            columns.append(features)
            limits += [limit / unit_of(asked)] * features.shape[1]
        length = features.shape[1]
        overloads = max(terms.risk * length, 1) if form == TAIL_MEAN else terms.overloads
        penalty = -1.0
        if asked.measure == "penalty":
            penalty = terms.penalty * unit_of(asked) / knapsack.instance.terms.penalty
        factor = terms.safety_factor if terms.risk > 0 or form == NORMAL else _CERTAINTY
        sign = min(each.sign for each in group)
        segments.append((form, start, length, len(group), sign, factor, overloads, penalty))
    features = np.column_stack([*columns, np.ones(len(knapsack.mean))])
    return features, np.array(segments, SEGMENT), np.array(limits, float)


def bin_model_for(knapsack: Knapsack) -> BinModel:
    terms = knapsack.instance.terms
    max_overload = 0.0 if knapsack.instance.is_chance else math.inf
    if isinstance(knapsack, SeveralKnapsack):
        form = SEVERAL
        features, segments, limits = _segments(knapsack)
        max_overload = min(max_overload, BARRIER)
    else:
        form, features = _features(knapsack)
        segments, limits = np.zeros(0, SEGMENT), np.zeros(0)
    sides = knapsack.sides
    features = np.clip(np.nan_to_num(features), -_MAX_FEATURE, _MAX_FEATURE)
    starts, rows, amounts = knapsack.entries
    count = len(sides.is_integral)
    typical = np.bincount(rows, np.abs(amounts), count) / np.bincount(rows, None, count).clip(1)
    typical = np.where(typical > 0, typical, 1.0)
    lower, upper = sides.limits.lower / typical - 1e-13, sides.limits.upper / typical + 1e-13
    return BinModel(
        form,
        np.ascontiguousarray(np.vstack([features, 0 * features[:1]])),
        knapsack.instance.is_chance,
        float((terms.capacity + fit.BOUND_FRACTION * terms.allowance) / knapsack.unit),
        float(terms.safety_factor),
        float(terms.overloads),
        starts,
        rows,
        amounts / typical[rows],
        lower,
        upper,
        float(np.maximum(np.maximum(lower, -upper), 0).sum()),
        max_overload,
        segments,
        limits,
    )


def without_demands(model: BinModel) -> BinModel:
    """For first fit, whose bins cannot cover a demand with their first item."""
    return model._replace(segments=model.segments[model.segments["sign"] > 0])


def by_cantelli(model: BinModel, knapsack: Knapsack) -> BinModel:
    """For skewed loads: a model that admits only what Cantelli's inequality proves to fit.

    `Knapsack` accepts such a bin from its mean and variance alone.
    """
    features = model.features.copy()
    features[:, 2] = 0
    return model._replace(
        features=features, safety_factor=1.001 * knapsack.instance.terms.cantelli_factor
    )
