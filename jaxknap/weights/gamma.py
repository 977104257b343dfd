"""Independent gamma weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import by_precision
from ..core.backend import lax, xp
from ..core.custom_rules import with_jvp
from ..core.fusion import stored
from .base import Terms
from .skewed import Envelope, Skewed

_SMALL = 0.4
"""Below this |z|, a series gives the transform."""


class Gamma(Skewed):
    """Independent gamma weights. Their load is found by inverting its Laplace transform.

    Args:
        mean: each item's mean weight, at least 0, of shape (..., n). Leading axes make a batch.
        std: the standard deviations, at least 0, of shape (..., n); or one for all items.

    References:
        Abate and Whitt, "The Fourier-series method for inverting transforms of probability
        distributions", 1992.

    >>> Gamma([10, 20], [5, 5]).sample(jax.random.key(0), 3).shape
    (3, 2)
    """

    def _unit_quantile(self, variation: np.ndarray, terms: Terms) -> np.ndarray:
        from scipy import special

        return special.gammainccinv(variation**-2, terms.risk) * variation**2

    def _unit_below(self, variation: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy import special

        shape = variation**-2
        return special.gammainc(shape, shape * at), special.gammainc(shape + 1, shape * at)

    def _skewness(self, variation: Array) -> Array:
        return 2 * variation

    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        return _unit_gamma(key, jnp.broadcast_to(variation, shape))

    def unit_transform(
        self, s: Array, variation: Array, centred: Array, tilted: bool
    ) -> list[Array]:
        scale = (variation**2).astype(s.dtype)
        z = s * scale
        # Near 0, z − log(1 + z) would cancel. With t = z/(2 + z) it is z·t − 2·(t³/3 + t⁵/5 + …).
        small = xp.abs(z) < _SMALL
        near = xp.where(small, z, 0)
        series = xp.zeros_like(z)
        t = near / (2 + near)
        for power in range(int(by_precision(variation, 27, 13)), 1, -2):
            series = 1 / power + t * t * series
        series = s * t * (1 - 2 * t * series / (2 + near))
        direct = -xp.log(1 + z) / scale + xp.where(centred, s, 0)
        logs = stored(xp.where(small, series - xp.where(centred, 0, s), direct))
        return [logs, 1 / (1 + z), scale / (1 + z) ** 2] if tilted else [logs]

    def unit_rounding(self, s: Array, variation: Array, centred: Array, logs: Array) -> Array:
        """Outside the series' range, 1 + z is rounded, and a centred logarithm cancels."""
        direct = 1 / variation**2 + xp.where(centred, xp.abs(s), 0)
        return xp.where(xp.abs(s) * variation**2 < _SMALL, 0, direct)

    def allows_tilt(self, x: Array, capacity: Array, noise: Array, t: Array) -> Array:
        """Exponential tilting by t divides the mean of a gamma with the scale θ by 1 − t·θ."""
        mean, variance, scale, *_ = self.envelope(x)
        divisor = 1 - t * scale
        return (divisor >= 1 / 4) & (t * (variance + noise**2) <= 2 * divisor * (capacity - mean))

    def envelope(self, x: Array) -> Envelope:
        """A sum of gammas is sub-gamma, with the largest of their scales."""
        std = self.std * x
        return Envelope(xp.sum(self.mean * x), xp.sum(std**2), xp.max(std * self.variation))


def _unit_gamma_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    key, variation = primals
    draw = _unit_gamma(key, variation)
    # The exact derivative of the quantile is a series that lengthens with the shape α. Past
    # α = 100, that of the Wilson–Hilferty approximation is within 1e-3 of it.
    wide = variation > 0.1
    alpha = jnp.where(wide, variation, 1) ** -2
    point = jnp.maximum(alpha * draw, jnp.finfo(draw.dtype).tiny)
    exact = -2 / variation * (_quantile_slope(alpha, point) - draw)
    root = jnp.cbrt(draw)
    cube = 3 * root**2 * ((root - 1) / variation - variation / 9)
    return draw, jnp.where(wide, exact, cube) * tangents[1]


@with_jvp(_unit_gamma_jvp)
def _unit_gamma(key: Array, variation: Array) -> Array:
    """Gamma draws of mean 1, by Marsaglia and Tsang's rejection method on whole arrays.

    `jax.random.gamma` loops over the entries one at a time on a CPU, which is many times slower
    (seen with JAX 0.10).
    """
    shape = variation.shape
    dtype = variation.dtype
    alpha = variation**-2
    small = alpha < 1
    d = jnp.where(small, alpha + 1, alpha) - 1 / 3
    key, boost_key = jax.random.split(key)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, normal_key, uniform_key = jax.random.split(state[0], 3)
        z = jax.random.normal(normal_key, shape, dtype)
        w = z * lax.rsqrt(9 * d)
        # The usual test, z²/2 + d(1 − v + log v) with v = (1 + w)³, less the terms that cancel.
        threshold = 3 * d * (jnp.log1p(w) - w + w**2 / 2 - w**3 / 3)
        threshold = jnp.where(jnp.abs(w) < 0.01, -0.75 * d * w**4, threshold)
        reject = (w <= -1) | (jnp.log(jax.random.uniform(uniform_key, shape, dtype)) > threshold)
        return key, jnp.where((state[1] < 0) & ~reject, (1 + w) ** 3, state[1])

    start = (key, jnp.full(shape, -1, dtype))
    _, cube = lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, start)
    boost = jax.random.uniform(boost_key, shape, dtype) ** (1 / alpha)
    return d / alpha * cube * jnp.where(small, boost, 1)


def _quantile_slope_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    """The slope is −(∂F/∂α)/f, which gives its derivative in the point in closed form.

    Its derivative in α is a central difference.
    """
    (alpha, point) = primals
    slope = _quantile_slope(*primals)
    step = float(jnp.finfo(alpha.dtype).eps) ** (1 / 3) * alpha
    rise = _quantile_slope(alpha + step, point) - _quantile_slope(alpha - step, point)
    in_point = lax.digamma(alpha) - jnp.log(point) - (alpha - 1 - point) * (slope / point)
    return slope, rise / (2 * step) * tangents[0] + in_point * tangents[1]


@with_jvp(_quantile_slope_jvp)
def _quantile_slope(alpha: Array, point: Array) -> Array:
    """The derivative in the shape α of the gamma quantile at `point`.

    JAX cannot differentiate `random_gamma_grad` in reverse mode (JAX 0.10 to 0.12), so this has its
    own rule.
    """
    return lax.random_gamma_grad(alpha, point)
