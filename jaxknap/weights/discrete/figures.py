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
    """The largest step between the `counted` values and their `origins`: tiny or 0 if none is.

    Up to a share `rounding`, it finds decimals of a few digits, and thirds of such, as minutes are
    in hours. The unit is only a hint: whoever uses it accounts for what it misses.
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
    own, origin = xp.round(in_steps(index))
    decimal = _divisor(xp.abs(own - origin)) * down[index] / up[index]
    decimal = xp.where(index < len(thirds) - 1, decimal, 0)
    # Other units show where the values are their exact multiples, or those of the least step.
    steps = xp.abs(both[0] - both[1])
    exact, least = _divisor(steps), xp.min(xp.where(steps > 0, steps, xp.inf))
    least = xp.where(least < xp.inf, least, 1)
    near = xp.all(xp.abs(steps - xp.round(steps / least) * least) <= rounding * steps)
    unit = xp.where(exact >= 0.99 * decimal, exact, decimal)
    return xp.where(near & (least > 2 * unit) & (exact > 0), least, unit)


def _divisor(steps: Array) -> Array:
    """The greatest common one, by Euclid's method on all at once; 0 if all are 0."""

    def least_rest(divisor: Array) -> Array:
        rests = xp.fmod(steps, divisor)
        return xp.min(xp.where(rests > 0, rests, xp.inf))

    first = xp.min(xp.where(steps > 0, steps, xp.inf))
    divisor = lax.while_loop(lambda divisor: least_rest(divisor) < divisor, least_rest, first)
    return xp.where(divisor < xp.inf, divisor, 0)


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
