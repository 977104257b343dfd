"""How kernels evaluate a bin: from sums of its items' features and constraint coefficients."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...search.compiled import inlined, subroutine, summing

NORMAL, SKEWED, SCENARIOS, TAIL_MEAN, SEVERAL = range(5)
"""The forms of a `BinModel`, which say what an item's features are.

- `NORMAL`: its mean, its variance and any factor loadings.
- `SKEWED`: its mean, variance, third cumulant and largest weight.
- `SCENARIOS`: its weight in each scenario.
- `SEVERAL`: the features of each `SEGMENT` in turn, and last a 1, which counts the items."""
SEGMENT = np.dtype(
    [(name, "i8") for name in ("form", "start", "length", "members", "sign")]
    + [(name, "f8") for name in ("safety_factor", "overloads", "penalty")]
)
"""One resource of several, or a `Joint` with so many `members`, each of this `length`.

A demand has the `sign` −1, and negated features. A constraint has the `penalty` −1. The form
`TAIL_MEAN` is a CVaR on scenarios, of which `overloads` make the tail."""
BARRIER = 1e4
"""Beside penalties, a violated constraint counts as this much overload, and more."""
_MAX_SKEWNESS = 2.5
_HALVINGS = 10


class BinModel(NamedTuple):
    """The heuristics' model of a bin, which is approximate for skewed loads.

    Weights are in units of `Knapsack.unit`, and each row in units of its mean absolute coefficient.
    """

    form: int
    features: np.ndarray
    """A row for each item, and a last one of zeros, so that item −1 stands for none."""
    dense: int
    """How many of the features, at the end, are an item's fractions of the upper limits of dense
    side constraints. Those are quicker to test here than among the `rows`."""
    reserved: np.ndarray
    """For each type, the sums of an empty bin: what it lacks of the largest capacities."""
    is_increasing: bool
    """Whether a larger feature never lowers `overload_of`."""
    is_chance: bool
    capacity: float
    safety_factor: float
    overloads: float
    """How many scenarios may overload."""
    starts: np.ndarray
    """Where each item's entries begin in `rows` and `amounts`."""
    rows: np.ndarray
    """The side constraint of each entry."""
    amounts: np.ndarray
    """The coefficient of each entry."""
    lower: np.ndarray
    upper: np.ndarray
    """A row for each type."""
    empty_violation: np.ndarray
    """For each type, the total violation of the side constraints by an empty bin."""
    max_overload: float
    """A bin with more `overload_of` is infeasible."""
    segments: np.ndarray
    limits: np.ndarray
    """With `segments`, the limit on each feature. `capacity` is then 1 less a margin."""


@inlined
def _lacking(over: float, count: float, overloads: float) -> float:
    """To first order, the weight that must go if the tail is exponential."""
    return over * max(count - overloads, 0.0) / (max(count, 1.0) * (overloads + 1))


@summing
def _scenario_overload(model: BinModel, totals: np.ndarray) -> float:
    over = count = 0.0
    for k in range(len(totals)):
        over += max(totals[k] - model.capacity, 0.0)
        count += totals[k] > model.capacity
    return _lacking(over, count, model.overloads) if model.is_chance else over / len(totals)


@inlined
def _by_moments(
    form: int, is_chance: bool, capacity: float, factor: float, totals: np.ndarray
) -> float:
    """For skewed loads, by the Wilson–Hilferty and the Edgeworth approximation."""
    excess = totals[0] - capacity
    variance = totals[1]
    skewness = 0.0
    if form == NORMAL:
        for k in range(2, len(totals)):
            variance += totals[k] * totals[k]
    elif totals[3] <= capacity:
        return 0.0
    if variance <= 1e-30:
        return max(excess, 0.0)
    std = math.sqrt(variance)
    if form == SKEWED:
        skewness = min(max(totals[2] / (variance * std), -_MAX_SKEWNESS), _MAX_SKEWNESS)
        base = skewness * (factor - skewness / 6) / 6
        factor = (factor - skewness / 6) * (1 + base + base * base / 3)
    if is_chance:
        return max(excess + factor * std, 0.0)
    z = excess / std
    density = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    tail = excess * 0.5 * math.erfc(-z * math.sqrt(0.5))
    return max(tail + std * density * (1 - skewness * z / 6), excess, 0.0)


@summing
def _beyond(
    totals: np.ndarray, limits: np.ndarray, length: int, level: float
) -> tuple[float, float]:
    """Over the scenarios, the sum and the count of the worst member's excesses above `level`."""
    over = count = 0.0
    if length == len(totals):
        for t in range(length):
            over += max(totals[t] - limits[t] - level, 0.0)
            count += totals[t] - limits[t] > level
        return over, count
    for t in range(length):
        excess = totals[t] - limits[t]
        for k in range(t + length, len(totals), length):
            excess = max(excess, totals[k] - limits[k])
        over += max(excess - level, 0.0)
        count += excess > level
    return over, count


@subroutine
def _segment_overload(segment: Any, totals: np.ndarray, limits: np.ndarray, margin: float) -> float:
    if segment.form == NORMAL or segment.form == SKEWED:
        capacity = limits[0] - margin * (segment.form == SKEWED)
        return _by_moments(
            segment.form, segment.penalty < 0, capacity, segment.safety_factor, totals
        )
    over, count = _beyond(totals, limits, segment.length, 0.0)
    if segment.form == SCENARIOS:
        return (
            _lacking(over, count, segment.overloads) if segment.penalty < 0 else over / len(totals)
        )
    # Every level gives an upper bound on the CVaR's excess. Bisect toward the least.
    least = over / segment.overloads
    level = 0.0
    step = 0.5
    for _ in range(_HALVINGS):
        if least <= 0:
            return 0.0
        level += step if count > segment.overloads else -step
        step /= 2
        over, count = _beyond(totals, limits, segment.length, level)
        least = min(least, level + over / segment.overloads)
    return max(least, 0.0)


@subroutine
def _several_overloads(
    segments: np.ndarray, limits: np.ndarray, margin: float, barrier: float, totals: np.ndarray
) -> float:
    if totals[len(totals) - 1] < 0.5:  # an unused bin need not cover a demand
        return 0.0
    cost = violation = 0.0
    for segment in segments:
        start = segment.start
        end = start + segment.length * segment.members
        own = _segment_overload(segment, totals[start:end], limits[start:end], margin)
        if segment.penalty < 0:
            violation += own
        else:
            cost += segment.penalty * own
    return min(cost, barrier) + (barrier + violation) * (violation > 0)


@inlined
def overload_of(model: BinModel, totals: np.ndarray) -> float:
    """The capacity that a bin lacks under a chance constraint, or else its expected overload."""
    own = totals[: len(totals) - model.dense]
    excess = 0.0
    for k in range(len(own), len(totals)):
        excess += max(totals[k] - 1.0, 0.0)
    if model.form == SEVERAL:
        margin = 1 - model.capacity
        barrier = model.max_overload
        return excess + _several_overloads(model.segments, model.limits, margin, barrier, own)
    if model.form == SCENARIOS:
        return excess + _scenario_overload(model, own)
    factor = model.safety_factor
    return excess + _by_moments(model.form, model.is_chance, model.capacity, factor, own)


@inlined
def is_violated(model: BinModel, overload: float) -> bool:
    """Whether a bin with this `overload_of` is infeasible."""
    return overload > model.max_overload


@inlined
def exchange(
    model: BinModel, totals: np.ndarray, added: int, dropped: int, out: np.ndarray
) -> None:
    for k in range(len(out)):
        out[k] = totals[k] + (model.features[added, k] - model.features[dropped, k])


@inlined
def add_to_rows(model: BinModel, of_type: int, use: np.ndarray, item: int, sign: float) -> float:
    """Add an item's coefficients to `use`, with a sign. Returns the change in total violation."""
    change = 0.0
    if item >= 0:
        for k in range(model.starts[item], model.starts[item + 1]):
            row = model.rows[k]
            upper = model.upper[of_type, row]
            change -= max(use[row] - upper, model.lower[row] - use[row], 0.0)
            use[row] += sign * model.amounts[k]
            change += max(use[row] - upper, model.lower[row] - use[row], 0.0)
    return change


@inlined
def uniform(state: np.ndarray) -> float:
    """The next number in [0, 1) of a linear congruential generator, whose state is one uint64."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(11)) * 2.0**-53
