"""Independent log-normal weights, whose Laplace transform is computed by quadrature.

With z standard normal, a weight of mean 1 is X = exp(w·z − w²/2). Its width w is the standard
deviation of log X. The transform is the integral of exp(−s·X) over z:

1. Move the path off the real axis. Shifting z by −i·κ rotates s·X by w·κ towards the real axis,
   which damps the oscillation. The normal density grows by exp(κ²/2) there, so κ is arg(s)·d/(π/2),
   with d = min(π/(2w), 2). That growth also magnifies the rounding, so float32 caps d at 1.
2. Apply the trapezoid rule with the step h on [−R, R]. Within d of the path s·X keeps a positive
   real part, and the density's integral is at most exp(2d²). So the discretisation error is at most
   2·exp(2d²)/(exp(2πd/h) − 1), and the truncation error at most exp(d²/2 − R²/2).

Each item's sum has a rounding error relative to its terms, however small a part of the load the
item is. Over hundreds of items that is too much for float32, which near s = 0 sums exp(−s·X) − 1
instead.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import normal
from ..core.arrays import by_precision
from ..core.backend import lax, uses_numpy, xp
from .base import Terms
from .skewed import Envelope, Skewed

_MAX_SHIFT = 2.0
_MAX_SINGLE_SHIFT = 1.0


class _Rule(NamedTuple):
    step: float
    """The step h of the trapezoid rule."""
    range: float
    """The point R at which it is truncated."""


_COMPILED_RULE = _Rule(0.2, 8.6)
_ERROR_EXPONENT = 58.0
"""In NumPy the rule aims at an error of exp(−this), because the search's table magnifies it."""
_MIN_STEP = 0.05
_NEAR = 0.5
"""While the typical exponent is below this, a transform counts as near 1."""
_ALL_CANCELLED = 37.0
"""A sum that is exp(−this) times its terms is all rounding error."""
_OUTLIERS = np.array([6.0, 8.0, 12.0])
"""Tuning: the z-scores beyond which an `Envelope` counts a draw in its remainder R."""


class LogNormal(Skewed):
    """Independent log-normal weights. Their load is found by inverting its Laplace transform.

    Args:
        mean: each item's mean weight, not that of its logarithm, of shape (..., n).
        std: the weights' standard deviations, of shape (..., n); or one for all items.

    References:
        Abate and Whitt, "The Fourier-series method for inverting transforms of probability
        distributions", 1992.

    >>> LogNormal([10, 20], [5, 5]).sample(jax.random.key(0), 3).shape
    (3, 2)
    """

    def _unit_quantile(self, variation: np.ndarray, terms: Terms) -> np.ndarray:
        log_variance = np.log1p(variation**2)
        return np.exp(terms.safety_factor * np.sqrt(log_variance) - log_variance / 2)

    def _unit_below(self, variation: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy import special

        width = np.sqrt(np.log1p(variation**2))
        with np.errstate(divide="ignore"):
            z = np.log(at) / width + width / 2
        return special.ndtr(z), special.ndtr(z - width)

    def _skewness(self, variation: Array) -> Array:
        return variation * (3 + variation**2)

    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        log_variance = jnp.log1p(variation**2)
        noise = jax.random.normal(key, shape, variation.dtype)
        return jnp.exp(jnp.sqrt(log_variance) * noise - log_variance / 2)

    @property
    def _width(self) -> Array:
        return xp.sqrt(xp.log1p(self.variation**2))

    def _rule(self) -> _Rule:
        """In NumPy the widths are known, so the step is fitted to the widest item."""
        if not uses_numpy():
            return _COMPILED_RULE
        strip = float(np.min(_strip(self._width)))
        step = max(2 * np.pi * strip / (_ERROR_EXPONENT + 2 * strip**2), _MIN_STEP)
        return _Rule(step, (2 * _ERROR_EXPONENT + _MAX_SHIFT**2) ** 0.5 + step)

    def unit_transform(
        self, s: Array, variation: Array, centred: Array, tilted: bool
    ) -> list[Array]:
        step, end = self._rule()
        nodes = xp.asarray(np.arange(-int(end / step), int(end / step) + 1) * step, variation.dtype)
        width = xp.sqrt(xp.log1p(variation**2))
        shift = lax.stop_gradient(xp.angle(s) * _strip(width) / (np.pi / 2))

        def of_complex(real: Array) -> Array:
            return real.astype(s.dtype)

        # X is a real magnitude for each node, times a rotation for each point.
        logarithm = width * nodes[None] - width**2 / 2
        rotation = -1j * of_complex(width * shift)
        size = of_complex(xp.where(centred, xp.expm1(logarithm), xp.exp(logarithm)))
        exponent = (-s * xp.exp(rotation))[..., None] * size[:, None]
        density = (1j * of_complex(shift))[..., None] * of_complex(nodes)[None, None]
        density = density - of_complex(nodes**2 / 2)[None, None]
        top = of_complex(lax.stop_gradient(xp.max((exponent + density).real, axis=-1)))
        factor = xp.exp(of_complex(shift**2 / 2)) * (step / (2 * np.pi) ** 0.5)
        if variation.dtype == np.float32:
            near = _typical_exponent(s, width, centred) < _NEAR
            base = xp.exp(density + xp.where(near[..., None], 0, exponent - top[..., None]))
            changes = base * xp.expm1(xp.where(near[..., None], exponent, 0))
            terms = base + changes
            total = xp.sum(terms, axis=-1)
            change = xp.sum(changes, axis=-1)
            logs = xp.where(near, xp.log1p(factor * change), top + xp.log(factor * total))
        else:
            terms = xp.exp(exponent + density - top[..., None])
            total = xp.sum(terms, axis=-1)
            logs = top + xp.log(factor * total)
        logs = logs - xp.where(centred, s * xp.expm1(rotation), 0)
        if not tilted:
            return [logs]
        first, second = (xp.sum(terms * a[:, None], axis=-1) / total for a in (size, size * size))
        mean = xp.exp(rotation) * xp.where(centred, first + 1, first)
        return [logs, mean, xp.exp(2 * rotation) * (second - first * first)]

    def unit_rounding(self, s: Array, variation: Array, centred: Array, logs: Array) -> Array:
        """The terms are as large as at the first point, and their sum may be far smaller."""
        width = xp.sqrt(xp.log1p(variation**2))
        growth = xp.exp(_strip(width) ** 2 / 2)
        cancelled = xp.exp(xp.clip((logs[:, :1] - logs).real, 0, _ALL_CANCELLED))
        relative_exponent = (
            _typical_exponent(s, width, centred) / _NEAR if variation.dtype == np.float32 else 1
        )
        return growth * cancelled * xp.minimum(relative_exponent, 1)

    def transform_error(self, x: Any) -> Array:
        """No item's transform exceeds 1, so their errors add up."""
        (step, end) = self._rule()
        strip = _strip(self._width)
        error = 2 * xp.exp(2 * strip**2) / xp.expm1(2 * np.pi * strip / step)
        error = error + xp.exp(strip**2 / 2 - (end - step) ** 2 / 2)
        return lax.stop_gradient(xp.sum(xp.where((x != 0) & (self.std > 0), error, 0)))

    def slope_errors(self, x: Array, damping: Array) -> Array:
        """The factor X shifts the density by w, towards the end where exp(−s·X) is small."""
        (step, end) = self._rule()
        width = self._width
        strip = _strip(self._width)
        last = end - step
        decay = damping * self.mean * x * xp.exp(width * last - width**2 / 2)
        ends = xp.exp(-(xp.maximum(last - width, 0) ** 2) / 2 - decay) + math.exp(-(last**2) / 2)
        error = 2 * xp.exp(2 * strip**2) / xp.expm1(2 * np.pi * strip / step)
        error = error + xp.exp(strip**2 / 2) * ends / 2
        return lax.stop_gradient(xp.where(self.std > 0, error, 0))

    def envelope(self, x: Array) -> Envelope:
        """Up to an outlier's z, exp(w·z) ≤ 1 + w·z + q·(w·z)², with the q that is exact there.

        A sum of such quadratics in independent normals is sub-gamma.
        """
        width = self._width[:, None]
        mean = (self.mean * x)[:, None]
        outliers = xp.asarray(_OUTLIERS, x.dtype)
        top = xp.maximum(width * (outliers[None] + width), 0.1)
        median = mean * xp.exp(-(width**2) / 2)
        linear = median * width
        square = median * width**2 * (xp.expm1(top) - top) / top**2
        tail_bound = normal.density(outliers) / outliers  # at least the normal tail
        return Envelope(
            xp.sum(median + square, axis=0),
            xp.sum(linear**2 + 2 * square**2, axis=0),
            2 * xp.max(square, axis=0),
            tail_bound * xp.sum(mean),
            tail_bound * len(x),
        )


def _strip(width: Array) -> Array:
    """The half-width d of the strip around the path of integration."""
    max_shift = by_precision(width, _MAX_SHIFT, _MAX_SINGLE_SHIFT)
    return np.pi / 2 / xp.maximum(width, np.pi / 2 / max_shift)


def _typical_exponent(s: Array, width: Array, centred: Array) -> Array:
    """The magnitude of a typical exponent."""
    return xp.abs(s) * xp.where(centred, width, 1)
