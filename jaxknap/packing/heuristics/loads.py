"""How a kernel judges a bin: from sums of its items' traits, and of their amounts in each row."""

import math
from typing import NamedTuple

import numpy as np

from ...search.compiled import inlined, summing

NORMAL, SKEWED, OBSERVED = range(3)
"""The traits are a mean, a variance and any factors; or a mean, a variance, a third cumulant and
the heaviest weight; or the weight in each observation."""
_MOST_SKEWNESS = 2.5


class Guide(NamedTuple):
    """Weights are in units of `Knapsack.unit`, and each row in units of its typical amount."""

    form: int
    traits: np.ndarray
    """A row for each item, and a last one of zeros, so that item −1 stands for none."""
    is_chance: bool
    capacity: float
    safety_factor: float
    overloads: float
    starts: np.ndarray
    rows: np.ndarray
    amounts: np.ndarray
    """With the two before: each item's entries in the side constraints."""
    lower: np.ndarray
    upper: np.ndarray
    broken_when_empty: float


@summing
def _observed(guide: Guide, totals: np.ndarray) -> float:
    over = count = 0.0
    for k in range(len(totals)):
        over += max(totals[k] - guide.capacity, 0.0)
        count += totals[k] > guide.capacity
    if not guide.is_chance:
        return over / len(totals)
    # To first order, the weight that must go if the tail is exponential.
    return over * max(count - guide.overloads, 0.0) / (max(count, 1.0) * (guide.overloads + 1))


@inlined
def strain(guide: Guide, totals: np.ndarray) -> float:
    """Under a chance constraint, by how much the capacity falls short; or the expected overload.

    Skewed loads get the approximations of Wilson and Hilferty, and of Edgeworth.
    """
    if guide.form == OBSERVED:
        return _observed(guide, totals)
    excess, variance, skewness = totals[0] - guide.capacity, totals[1], 0.0
    if guide.form == NORMAL:
        for k in range(2, len(totals)):
            variance += totals[k] * totals[k]
    elif totals[3] <= guide.capacity:
        return 0.0
    if variance <= 1e-30:
        return max(excess, 0.0)
    deviation, factor = math.sqrt(variance), guide.safety_factor
    if guide.form == SKEWED:
        skewness = min(max(totals[2] / (variance * deviation), -_MOST_SKEWNESS), _MOST_SKEWNESS)
        base = skewness * (factor - skewness / 6) / 6
        factor = (factor - skewness / 6) * (1 + base + base * base / 3)
    if guide.is_chance:
        return max(excess + factor * deviation, 0.0)
    z = excess / deviation
    density = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
    tail = excess * 0.5 * math.erfc(-z * math.sqrt(0.5))
    return max(tail + deviation * density * (1 - skewness * z / 6), excess, 0.0)


@inlined
def exchange(guide: Guide, totals: np.ndarray, added: int, dropped: int, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = totals[k] + (guide.traits[added, k] - guide.traits[dropped, k])


@inlined
def count_in(guide: Guide, use: np.ndarray, item: int, sign: float) -> float:
    """Add an item's amounts to `use`, or take them off. Returns how much more is then broken."""
    change = 0.0
    if item >= 0:
        for k in range(guide.starts[item], guide.starts[item + 1]):
            row = guide.rows[k]
            change -= max(use[row] - guide.upper[row], guide.lower[row] - use[row], 0.0)
            use[row] += sign * guide.amounts[k]
            change += max(use[row] - guide.upper[row], guide.lower[row] - use[row], 0.0)
    return change


@inlined
def uniform(state: np.ndarray) -> float:
    """The next number in [0, 1) of a linear congruential generator, whose state is one uint64."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(11)) * 2.0**-53
