"""Builds the `BinModel` of a task."""

import math
from typing import NamedTuple

import numpy as np

from ...core import fit
from ...core.backend import in_numpy
from ...problems.resources import Requirement
from ...search.linear.side_constraints import Csr
from ...search.normal.items import NormalItems
from ..knapsack import Knapsack
from ..several import SeveralKnapsack, unit_of
from ..task import Task
from .loads import BARRIER, NORMAL, SCENARIOS, SEGMENT, SEVERAL, SKEWED, TAIL_MEAN, BinModel

_MAX_FEATURE = 1e6
"""Features are clipped to this, so that a huge item leaves little rounding error in a bin's sums
after it is removed."""
_CERTAINTY = 10.0
"""The safety factor that stands for probability 1 on one of several skewed loads."""
_ROW_ROUNDING = 1e-13
_DENSE = 0.5
"""Tuning: a side constraint is dense if this fraction of the items is in it."""
_MAX_DENSE = 32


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


class _Loads(NamedTuple):
    """The fields of a `BinModel` that concern the resources."""

    form: int
    features: np.ndarray
    reserved: np.ndarray
    segments: np.ndarray = np.zeros(0, SEGMENT)
    limits: np.ndarray = np.zeros(0)


def _reserved(task: Task, position: int, form: int, limit: float, width: int) -> np.ndarray:
    """`BinModel.reserved` for one resource: the sums of a certain weight, for each type."""
    largest = float(task.knapsack.problem.resources[position].limit)
    own = np.array([float(each.knapsack.problem.resources[position].limit) for each in task.types])
    weights = {NORMAL: [0], SKEWED: [0, 3]}.get(form, range(width))
    lacking = limit * (1 - own / largest) if largest else 0 * own
    return np.outer(lacking, np.isin(np.arange(width), weights))


def _several_loads(task: Task, knapsack: SeveralKnapsack) -> _Loads:
    columns: list[np.ndarray] = []
    reserved = []
    segments = []
    limits: list[float] = []
    for group in knapsack.requirements.groups():
        start = len(limits)
        for asked in group:
            with in_numpy():
                form, features = _features_of(asked)
            terms = asked.terms
            limit = asked.sign * terms.capacity + fit.BOUND_FRACTION * terms.allowance
            limit /= unit_of(asked)
            reserved.append(_reserved(task, len(columns), form, limit, features.shape[1]))
            columns.append(features)
            limits += [limit] * features.shape[1]
        length = features.shape[1]
        overloads = max(terms.risk * length, 1) if form == TAIL_MEAN else terms.overloads
        penalty = -1.0
        if asked.measure == "penalty":
            penalty = terms.penalty * unit_of(asked) / knapsack.instance.terms.penalty
        factor = terms.safety_factor if terms.risk > 0 or form == NORMAL else _CERTAINTY
        sign = min(each.sign for each in group)
        segments.append((form, start, length, len(group), sign, factor, overloads, penalty))
    return _Loads(
        SEVERAL,
        np.column_stack([*columns, np.ones(len(knapsack.mean))]),
        np.column_stack([*reserved, np.zeros(len(task.types))]),
        np.array(segments, SEGMENT),
        np.array(limits, float),
    )


def _dense_rows(knapsack: Knapsack) -> np.ndarray:
    """The side constraints that become features: upper limits that most items count towards."""
    matrix = knapsack.sides.matrix
    lower, upper = knapsack.sides.limits
    is_dense = np.diff(matrix.starts) >= _DENSE * len(knapsack.mean)
    is_dense &= (lower <= 0) & (upper > 0) & (upper < math.inf) & knapsack.instance.is_chance
    is_dense[matrix.rows[matrix.values < 0]] = False
    return np.flatnonzero(is_dense)[:_MAX_DENSE]


def _is_increasing(loads: _Loads) -> bool:
    """`BinModel.is_increasing`. It is claimed only for independent normal weights."""
    if loads.form != SEVERAL:
        return loads.form == NORMAL and loads.features.shape[1] == 2
    return bool(((loads.segments["form"] == NORMAL) & (loads.segments["length"] == 2)).all())


def bin_model_for(task: Task) -> BinModel:
    knapsack = task.knapsack
    size = len(knapsack.mean)
    terms = knapsack.instance.terms
    capacity = float((terms.capacity + fit.BOUND_FRACTION * terms.allowance) / knapsack.unit)
    max_overload = 0.0 if knapsack.instance.is_chance else math.inf
    if isinstance(knapsack, SeveralKnapsack):
        loads = _several_loads(task, knapsack)
        max_overload = min(max_overload, BARRIER)
    else:
        form, features = _features(knapsack)
        loads = _Loads(form, features, _reserved(task, 0, form, capacity, features.shape[1]))

    matrix = knapsack.sides.matrix
    lower, largest = knapsack.sides.limits
    upper = np.array([each.knapsack.sides.limits.upper for each in task.types])
    dense = _dense_rows(knapsack)
    fractions = np.zeros((size, len(dense)))
    for column, row in enumerate(dense):
        entries = slice(*matrix.starts[row : row + 2])
        fractions[matrix.columns[entries], column] = matrix.values[entries] / largest[row]
    features = np.column_stack([loads.features, fractions])
    features = np.clip(np.nan_to_num(features), -_MAX_FEATURE, _MAX_FEATURE)
    lacking = 1 - upper[:, dense] / largest[dense] - _ROW_ROUNDING

    is_sparse = ~np.isin(matrix.rows, dense)
    starts, rows, amounts = Csr.of(matrix.columns, matrix.rows, matrix.values * is_sparse, size)
    count = len(lower)
    typical = np.bincount(rows, np.abs(amounts), count) / np.bincount(rows, None, count).clip(1)
    typical = np.where(typical > 0, typical, 1.0)
    lower = lower / typical - _ROW_ROUNDING
    upper = upper / typical + _ROW_ROUNDING
    kept = slice(0 if len(dense) == count else None)  # kernels skip the rows if there are none
    return BinModel(
        form=loads.form,
        features=np.ascontiguousarray(np.vstack([features, 0 * features[:1]])),
        dense=len(dense),
        reserved=np.ascontiguousarray(np.column_stack([loads.reserved, lacking])),
        is_increasing=_is_increasing(loads),
        is_chance=knapsack.instance.is_chance,
        capacity=capacity,
        safety_factor=float(terms.safety_factor),
        overloads=float(terms.overloads),
        starts=starts,
        rows=rows,
        amounts=amounts / typical[rows],
        lower=lower[kept],
        upper=np.ascontiguousarray(upper[:, kept]),
        empty_violation=np.maximum(np.maximum(lower, -upper), 0).sum(axis=1),
        max_overload=max_overload,
        segments=loads.segments,
        limits=loads.limits,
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
