"""The overload of a sum of independent positive weights, by inverting its Laplace transform.

With ψ(s) = E[exp(−s·G)] for the load G, the functions P(G ≤ c) and E[(c − G)⁺] of c have the
transforms ψ(s)/s and ψ(s)/s², and E[(G − c)⁺] = m − c + E[(c − G)⁺]. Only loads below the capacity
enter, so heavy tails do no harm. As in Abate and Whitt's Fourier-series method, Bromwich's integral
becomes a trapezoid sum along a line Re s = const:

- The window T runs from the least load with any chance up to c. The sum has the period 4T, and the
  line's distance from the axis damps each further period by exp(−A).
- A smooth filter ends the sum. It blurs only over a small part of T, so a density that is sharp or
  infinite at the least load does not slow it. A second filter gives the error estimate.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..core.arrays import by_precision, epsilon, safe_divide
from ..core.backend import Array, lax, uses_numpy, xp

if TYPE_CHECKING:
    from .skewed import Skewed

_TERMS, _WINDOWS_IN_PERIOD = 128, 4
_FILTERS = np.array([[math.erfc((k - end) / 8) / 2 for k in range(_TERMS)] for end in (80, 66)])
_FILTERS[:, 0] /= 2  # the trapezoid rule's end
_NARROW = 0.25
"""Items with a smaller σ/μ are measured from their mean, and others from 0: each cancels least."""
_CHUNK = 256
"""How many items are transformed at a time, which limits the memory."""


class Overload(NamedTuple):
    expected: Array
    probability: Array
    error: Array
    """An estimate of the error of the probability, and of `expected` as a share of the window."""


class Contour(NamedTuple):
    """The points s of the sum, and two rows of weights: the filter, and the one that checks it."""

    points: Array
    weights: Array


def tolerance(like: Array) -> float:
    """Figures with a larger estimated error are not given."""
    return by_precision(like, 1e-7, 1e-3)


def contour_for(weights: "Skewed", x: Array, capacity: Array, noise: Any = 0.0) -> Contour:
    """The contour that suits the load of `x`, with normal `noise` of this deviation added."""
    mean, std, capacity, noise = lax.stop_gradient(
        (weights.mean * x, weights.std * x, capacity, noise)
    )
    std = xp.abs(std)
    damping, negligible = by_precision(x, 30.0, 14.0), by_precision(x, 36.0, 18.0)
    deviation = xp.sqrt(xp.sum(std**2) + noise**2)
    scale = xp.maximum(deviation, epsilon(x) * (capacity + xp.sum(mean)) + 1e-15)

    # Chernoff's bound puts the least load at m − (log ψ_centred(s) + negligible)/s for any s > 0.
    # A gamma's transform stands in for each item's, since a lognormal's lies below it.
    s = xp.asarray(3.0 * 2.0 ** np.arange(20), x.dtype) / scale
    z = s[None] * safe_divide(std**2, xp.abs(mean))[:, None]
    share = xp.where(z < 1e-3, z / 2, 1 - xp.log1p(z) / xp.maximum(z, 1e-3))
    least = xp.sum(mean[:, None] * (1 - share), axis=0) - negligible / s - s * noise**2 / 2
    # The line must not lie beyond that s, or the periods below the window would grow.
    window = xp.min(xp.maximum(capacity - least, damping / _WINDOWS_IN_PERIOD / s))
    above_certain = capacity - xp.sum(xp.where(std > 0, 0, mean))
    window = xp.where((noise == 0) & (above_certain > 0), xp.minimum(window, above_certain), window)

    period = (_WINDOWS_IN_PERIOD * window).astype(np.result_type(x.dtype, np.complex64))
    points = xp.asarray(damping + 2j * np.pi * np.arange(_TERMS), period.dtype) / period
    return Contour(points, xp.asarray(2 * _FILTERS, period.dtype) / period)


def log_transforms(weights: "Skewed", x: Array, points: Array) -> tuple[Array, Array]:
    """For each item's load xᵢχᵢ, an origin oᵢ, and a row of log E[exp(−s·(xᵢχᵢ − oᵢ))]."""
    variation, mean = weights.variation, weights.mean * x
    random, centred = variation > epsilon(x) ** 2, variation < _NARROW
    variation = xp.where(random, variation, 0.1)[:, None]
    s = mean.astype(points.dtype)[:, None] * points[None]
    if uses_numpy():
        logs, needed = np.zeros_like(s), np.flatnonzero(random & (mean != 0))
        for rows in np.split(needed, range(_CHUNK, len(needed), _CHUNK)):
            logs[rows] = weights.unit_log_transform(s[rows], variation[rows], centred[rows, None])
    else:
        logs = _in_chunks(weights.unit_log_transform, s, variation, centred[:, None])
    return xp.where(centred, mean, 0), xp.where(random[:, None], logs, 0)


def _in_chunks(function: Callable[..., Array], *rows: Array) -> Array:
    if len(rows[0]) <= _CHUNK:
        return function(*rows)
    one = jax.checkpoint(lambda row: function(*(part[None] for part in row))[0])
    return jax.lax.map(one, rows, batch_size=_CHUNK)


def terms_of(contour: Contour, spare: Array, logs: Array) -> Array:
    """exp(s·c)·ψ(s) times each filter, from c less the origins, and the sum of the items' logs."""
    exponent = contour.points * spare.astype(logs.dtype) + logs
    return contour.weights * xp.exp(exponent)[None]


def overload(weights: "Skewed", x: Array, capacity: Array, allowance: Any = 0.0) -> Overload:
    """E[(G − c)⁺] and P(G > c). A load that is certain fits within the `allowance`."""
    x = x + lax.stop_gradient(xp.maximum(x, 0) - x)  # the transform has no side below 0
    mean, deviation = weights.load(x)
    spare = capacity - mean
    # Where the load is certain, or surely too heavy, the sum is not needed and must stay finite.
    certain = deviation == 0
    hopeless = capacity <= xp.sum(xp.where(weights.std > 0, 0, weights.mean * x))
    skip = certain | hopeless
    at = xp.where(skip, lax.stop_gradient(mean) + 1, capacity)

    contour = contour_for(weights, x, at)
    origins, logs = log_transforms(weights, x, contour.points)
    terms = terms_of(contour, at - xp.sum(origins), xp.sum(logs, axis=0)) / contour.points[None]
    fits, room = (xp.sum(t, axis=1).real for t in (terms, terms / contour.points[None]))
    rate = contour.points[0].real
    error = xp.maximum(xp.abs(fits[0] - fits[1]), xp.abs(room[0] - room[1]) * rate / 8)
    error = error + (weights.transform_error(x) + epsilon(x)) * xp.sum(xp.abs(terms[0]))

    # Rounding must not take the figures past the limits of Jensen, Scarf and Cantelli.
    least, radius = xp.where(spare < 0, -spare, 0), xp.hypot(xp.where(skip, 1, deviation), spare)
    most = least + deviation**2 / (2 * (radius + xp.abs(spare)))
    expected = xp.where(skip, least, xp.clip(room[0] - spare, least, most))
    probability = xp.clip(1 - fits[0], 0, xp.where(spare > 0, (deviation / radius) ** 2, 1))
    sure = xp.where(certain, -spare > allowance, True).astype(x.dtype)
    error = lax.stop_gradient(xp.where(skip, 0, xp.where(xp.isnan(error), xp.inf, error)))
    return Overload(expected, xp.where(skip, sure, probability), error)
