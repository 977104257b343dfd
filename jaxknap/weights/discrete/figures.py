"""What all ways to a discrete load share: their result, a common unit, and listing by halves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import by_precision
from ...core.backend import Array, lax, xp

TOLERANCE = 1e-3
"""The most error of a probability that is given; and of an overload, in the load's deviations."""
_POWERS = 10.0 ** np.arange(31)


class Figures(NamedTuple):
    """E[(G − c)⁺] and P(G > c + allowance), and certain limits on how far off each is."""

    expected: Any
    probability: Any
    expected_error: Any = 0.0
    probability_error: Any = 0.0


def common_unit(values: Array, origins: Array, counted: Array, rounding: float) -> Array:
    """The largest step between the `counted` values and their `origins`; 0 if there is none.

    Up to a share `rounding`, the values must be decimals of a few digits, or thirds of such, as
    minutes are in hours. The unit is only a hint: whoever uses it accounts for what it misses.
    """
    both = xp.where(counted[None], xp.stack([values, origins]), 0)
    largest = xp.max(xp.abs(both))
    leading = xp.floor(xp.log10(xp.where(largest > 0, largest, 1))).astype(np.int32)
    digits = np.arange(int(by_precision(values, 8, 6)), dtype=np.int32)
    # From the coarsest to the finest: 1, 1/3, 1/10, 1/30, … of the leading digit's unit.
    places, thirds = xp.repeat(digits - leading, 2), np.tile([1, 3], len(digits))
    powers = xp.asarray(_POWERS, values.dtype)
    up = powers[xp.clip(places, 0, 30)] * xp.asarray(thirds, values.dtype)
    down = powers[xp.clip(-places, 0, 30)]

    def in_steps(index: Array) -> Array:
        return both * up[index] / down[index]

    def misses(index: Array) -> Array:
        steps = in_steps(index)
        missed = xp.any(xp.abs(steps - xp.round(steps)) > rounding * xp.abs(steps))
        return missed & (index < len(thirds) - 1)

    index = lax.while_loop(misses, lambda index: index + 1, xp.int32(0))
    own, origin = xp.clip(xp.round(in_steps(index)), -1e9, 1e9).astype(np.int32)
    steps, none = xp.abs(own - origin), np.int32(2**31 - 1)

    def least_rest(divisor: Array) -> Array:
        return xp.min(xp.where(steps % divisor > 0, steps % divisor, none))

    # Euclid's method, on all of them at once.
    divisor = lax.while_loop(lambda d: least_rest(d) < none, least_rest, xp.int32(none))
    unit = divisor.astype(values.dtype) * down[index] / up[index]
    return xp.where((index < len(thirds) - 1) & (divisor < none), unit, 0)


def by_halves(
    halves: Sequence[Sequence[tuple[Array, Array]]], room: Any, allowance: Any
) -> Figures:
    """Exact for any values, by listing the loads of each half of the items.

    An item is its values and their probabilities. All sums are of terms that are at least 0, so
    a tiny risk keeps its digits.
    """
    (first, chance), (second, other) = (_listed(half, halves[0][0][0].dtype) for half in halves)
    order = xp.argsort(second)
    second, other = second[order], other[order]
    # For each load of the second half: the chance of it or more, and the expected excess over it.
    tail = xp.cumsum(other[::-1])[::-1]
    beyond = xp.cumsum((tail[1:] * xp.diff(second))[::-1])[::-1]
    tail, beyond, left = xp.pad(tail, (0, 1)), xp.pad(beyond, (0, 2)), room - first
    at, over = (xp.searchsorted(second, left + more, side="right") for more in (0, allowance))
    excess = beyond[at] + tail[at] * (xp.pad(second, (0, 1))[at] - left)
    return Figures(xp.sum(chance * excess), xp.sum(chance * tail[over]))


def _listed(items: Sequence[tuple[Array, Array]], dtype: Any) -> tuple[Array, Array]:
    loads, chances = xp.zeros(1, dtype), xp.ones(1, dtype)
    for values, probabilities in items:
        loads = (loads[:, None] + values[None]).ravel()
        chances = (chances[:, None] * probabilities[None]).ravel()
    return loads, chances
