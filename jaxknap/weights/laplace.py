"""The distribution of a load at one capacity, by inverting its Laplace transform.

With ψ(s) = E[exp(−s·G)] for the load G, the functions P(G ≤ c) and E[(c − G)⁺] of c have the
transforms ψ(s)/s and ψ(s)/s². Only loads below the capacity enter, so heavy tails do no harm. As in
Abate and Whitt's Fourier-series method, Bromwich's integral becomes a trapezoid sum along a line
Re s = const:

- The window T runs from the least load with any chance up to c. The sum has the period 4T, and the
  line's distance from the axis damps each further period by exp(−A).
- A smooth filter ends the sum. It blurs only over a small part of T, so a density that is sharp or
  infinite at the least load does not slow it. What a coarser filter changes is taken as the error,
  which is an estimate: the rest of the error has limits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import by_precision, epsilon
from ..core.backend import Array, lax, xp

_TERMS, _WINDOWS_IN_PERIOD = 128, 4
_FILTERS = np.array([[math.erfc((k - end) / 8) / 2 for k in range(_TERMS)] for end in (80, 66)])
_FILTERS[:, 0] /= 2  # the trapezoid rule's end


class Contour(NamedTuple):
    """The points s of the sum, and two rows of weights: the filter, and the one that checks it."""

    points: Array
    weights: Array

    @property
    def window(self) -> Array:
        """T."""
        return 2 * np.pi / _WINDOWS_IN_PERIOD / self.points[1].imag


class Inverted(NamedTuple):
    value: Array
    error: Array


def tolerance(like: Array) -> float:
    """Figures with a larger estimated error are not given."""
    return by_precision(like, 1e-7, 1e-3)


def contour_for(
    tilted_mean: Callable[[Array], Array], scale: Array, capacity: Array, widest: Array
) -> Contour:
    """The contour for a load whose deviation is about `scale`, with a window of at most `widest`.

    For real s > 0, `tilted_mean(s)` is at most −log ψ(s)/s.
    """
    negligible = by_precision(scale, 36.0, 18.0)
    # Chernoff's bound puts the least load at tilted_mean(s) − negligible/s for any s.
    s = xp.asarray(3.0 * 2.0 ** np.arange(20), scale.dtype) / scale
    least = tilted_mean(s) - negligible / s
    # The line must not lie beyond that s, or the periods below the window would grow.
    window = xp.min(xp.maximum(capacity - least, _damping(scale) / _WINDOWS_IN_PERIOD / s))
    period = _WINDOWS_IN_PERIOD * xp.minimum(window, widest)
    period = period.astype(np.result_type(scale.dtype, np.complex64))
    points = xp.asarray(_damping(scale) + 2j * np.pi * np.arange(_TERMS), period.dtype) / period
    return Contour(points, xp.asarray(2 * _FILTERS, period.dtype) / period)


def _damping(like: Array) -> float:
    """A."""
    return by_precision(like, 30.0, 14.0)


def terms_of(contour: Contour, spare: Array, logs: Array) -> Array:
    """exp(s·c)·ψ(s) times each filter. `logs` is log ψ for the load less c − `spare`."""
    exponent = contour.points * spare.astype(logs.dtype) + logs
    return contour.weights * xp.exp(exponent)[None]


def invert(
    contour: Contour, spare: Array, logs: Array, noise: Any, periodic: bool = False
) -> tuple[Inverted, Inverted]:
    """P(G ≤ c) and E[(c − G)⁺]. Beyond rounding, ψ is known to `noise` times its first value.

    With `periodic`, each is meant as its damped sum over all periods, so the later are no error.
    """
    points, terms = contour.points, terms_of(contour, spare, logs)
    # An exponent is rounded by a share of its parts, and its term by that share of itself.
    sizes = xp.abs(terms[0])
    rounding = epsilon(spare) * (4 + xp.abs(points) * xp.abs(spare) + xp.abs(logs))
    doubts = lax.stop_gradient(sizes * rounding + 2 * noise * sizes[0])
    alias = 0.0 if periodic else 1.01 * math.exp(-_damping(spare))

    def total(divisor: Array, one_period_later: Any) -> Inverted:
        fine, coarse = xp.sum(terms / divisor[None], axis=1).real
        error = xp.abs(fine - coarse) + xp.sum(doubts / xp.abs(divisor))
        error = lax.stop_gradient(error + alias * one_period_later)
        return Inverted(fine, xp.where(xp.isnan(error), xp.inf, error))

    return total(points, 1), total(points**2, (_WINDOWS_IN_PERIOD + 1) * contour.window)
