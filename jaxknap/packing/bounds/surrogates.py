"""Surrogate constraints (Glover, 1975): one size for each item, and a capacity for each type.

Take weights λ ≥ 0 for each type's measures. An item's size is its least weighted sum in any type
that it fits, and a type's capacity is the weighted sum of its capacities. Any weights are valid.
The best are the dual values of the linear program that assigns fractions of items to types, which
is solved for a sample of the items.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..task import Task
from .measures import Measure

# Tuning.
_MAX_VARIABLES = 2000
_MAX_TYPES = 300
_MIN_SAMPLE = 20
_MAX_SAMPLE = 300
_UNPACKED = 1e3
"""The linear program may leave a required item out, at this multiple of the largest cost."""


class Surrogate(NamedTuple):
    """A `Measure` whose sizes are the same in all types."""

    size: np.ndarray
    capacities: np.ndarray
    price: float = math.inf


class Assignment(NamedTuple):
    """The solution of the linear program."""

    surrogate: Surrogate
    counts: np.ndarray
    """The fractional number of bins of each type."""


def surrogates_of(task: Task, measures: list[list[Measure]]) -> list[Surrogate]:
    """One for each measure alone, and last one for all of them together if that can be better."""
    count = len(measures[0])
    totals = np.array([[each.size @ task.may for each in own] for own in measures])
    weights = 1 / np.maximum(totals, 1e-300)
    found = [_weighted([[own[k]] for own in measures], weights[:, [k]]) for k in range(count)]
    # With one type, bin packing needs as many bins as its heaviest measure does.
    is_alone = len(task.types) == 1 and (count == 1 or task.counts_only_bins)
    if count and not is_alone and (assignment := assignment_for(task, measures)):
        found.append(assignment.surrogate)
    return found


def _fits(measures: list[Measure], items: Any = slice(None)) -> np.ndarray:
    marks = [(a.size[items] <= a.capacity) | (a.price < math.inf) for a in measures]
    return np.all(marks, axis=0)


def _weighted(measures: list[list[Measure]], weights: np.ndarray) -> Surrogate:
    size = np.full(len(measures[0][0].size), math.inf)
    capacities = np.zeros(len(measures))
    price = math.inf
    for number, own in enumerate(measures):
        pairs = [(w, each) for w, each in zip(weights[number].tolist(), own, strict=True) if w > 0]
        total = sum(weight * each.size for weight, each in pairs)
        size = np.minimum(size, np.where(_fits(own), total, math.inf))
        capacities[number] = sum(weight * each.capacity for weight, each in pairs)
        price = min([price, *(each.price / weight for weight, each in pairs)])
    # An item that fits no type is in no bin, so any size is valid for it.
    size[size == math.inf] = 2 * capacities.max()
    if not np.isfinite(size.sum() + capacities.sum()):
        return Surrogate(np.zeros(len(size)), np.zeros(len(capacities)))
    return Surrogate(size * (1 - 1e-14), capacities * (1 + 1e-14), price)


def _sample(task: Task, measures: list[Measure]) -> np.ndarray:
    """Items at even steps from the smallest to the largest."""
    items = np.flatnonzero(task.may)
    size = np.sum([each.size[items] / (each.size[items].sum() or 1.0) for each in measures], axis=0)
    count = min(np.clip(_MAX_VARIABLES // len(task.types), _MIN_SAMPLE, _MAX_SAMPLE), len(items))
    ranks = np.linspace(0, len(items) - 1, count).round().astype(int)
    return items[np.lexsort((size, task.must[items]))[ranks]]


def assignment_for(task: Task, measures: list[list[Measure]]) -> Assignment | None:
    """None if there are too many types, or if HiGHS finds no solution."""
    import highspy

    items = _sample(task, measures[0])
    if not len(items) or len(task.types) > _MAX_TYPES:
        return None
    share = len(items) / task.may.sum()
    size = np.array([[each.size[items] for each in own] for own in measures])
    types, count, _ = size.shape
    scale = np.maximum(size.mean(axis=2), 1e-300)
    capacity, price = np.array([[(a.capacity, a.price) for a in own] for own in measures]).T
    capacity = np.minimum(capacity.T / scale, 1e9)
    unit = float(max(np.abs(task.profit[items]).max(), task.costs.max())) or 1.0
    rows = len(items) + np.arange(types * count).reshape(types, count)

    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    upper = np.append(np.ones(len(items)), np.zeros(rows.size))
    lower = np.append(np.ones(len(items)), np.full(rows.size, -np.inf))
    highs.addRows(len(upper), lower, upper, 0, [], [], [])

    def add(cost: Any, index: np.ndarray, entries: Any, least: Any = 0, most: Any = np.inf) -> None:
        """Add a column for each row of `index` and `entries`."""
        starts = np.arange(len(cost), dtype=np.int32) * index.shape[1]
        sparse = (index.astype(np.int32).ravel(), np.broadcast_to(entries, index.shape).ravel())
        limits = (np.broadcast_to(each, len(cost)).astype(float) for each in (least, most))
        highs.addCols(len(cost), np.clip(cost, -1e9, 1e9), *limits, index.size, starts, *sparse)

    # The columns: an item in a type, an item left out, the bins of a type, and an excess.
    of_type, item = np.nonzero([_fits(own, items) for own in measures])
    entries = np.column_stack([np.ones(len(item)), size[of_type, :, item] / scale[of_type]])
    add(-task.profit[items[item]] / unit, np.column_stack([item, rows[of_type]]), entries)
    add(_UNPACKED * task.must[items], np.arange(len(items))[:, None], 1.0)
    first = highs.getNumCol()
    least = np.array([each.least for each in task.types])
    add(task.costs / unit, rows, -capacity, share * least, share * task.counts)
    is_priced = math.inf > price.T
    add((price.T * scale / unit)[is_priced], rows[is_priced][:, None], -1.0)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    weights = np.maximum(-np.array(solution.row_dual)[rows], 0) * unit / scale
    counts = np.array(solution.col_value[first : first + types]) / share
    return Assignment(_weighted(measures, weights), counts)
