"""Independent weights that are positive and skewed, given by their mean and deviation."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import Numbers, is_traced, safe_divide
from ..core.backend import lax, uses_numpy, xp
from . import laplace
from .base import PER_ITEM_WEIGHT, Sampler, Weights
from .normal import Normal

# The quadrature of the lognormal transform.
_RANGE, _MOST_SHIFT = 8.6, 2.0
_STEP, _LEAST_STEP, _MOST_STEP, _STEP_BY_WIDTH = 0.2, 0.07, 0.3, 0.26


class Skewed(Weights):
    """Independent positive weights, whose load is known through its Laplace transform."""

    mean: Array
    std: Array

    numbers: ClassVar = {"mean": PER_ITEM_WEIGHT, "std": PER_ITEM_WEIGHT}
    independent: ClassVar[bool] = True
    exact: ClassVar[bool] = False

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean, self.std = self._accept(mean=mean, std=std)
        if not is_traced((self.mean, self.std)):
            self._check_together()

    def _check_together(self) -> None:
        impossible = (np.asarray(self.mean) == 0) & (np.asarray(self.std) > 0)
        if impossible.any():
            raise ValueError(
                f"{type(self).__name__} weights are never negative, so std must be 0 where mean "
                f"is 0, but it is not for item {np.argwhere(impossible)[0, -1]}"
            )

    def _valid_together(self) -> Array:
        return xp.all((self.mean > 0) | (self.std == 0))

    def normal_fit(self) -> Normal:
        """The normal weights with the same means and deviations."""
        return Normal(self.mean, self.std)

    def sampler(self) -> Sampler:
        variation = safe_divide(self.std, jnp.asarray(self.mean))
        random = variation > jnp.finfo(variation.dtype).eps

        def draw(key: Array, count: int) -> Array:
            unit = self._unit_mean(key, jnp.where(random, variation, 1)[None], (count, self.size))
            return self.mean[None] * jnp.where(random[None], unit, 1)

        return draw

    @abc.abstractmethod
    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        """Draws with mean 1 and deviation `variation`."""

    @property
    def variation(self) -> Array:
        """σ/μ."""
        return safe_divide(self.std, self.mean)

    def overload(
        self, x: Array, capacity: Array, allowance: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        """NaN where the figures cannot be computed to `laplace.tolerance`."""
        found = laplace.overload(self, x, capacity, allowance)
        sure = found.error <= laplace.tolerance(found.error)
        figures = (found.expected, 1 - found.probability, found.probability)
        expected, fits, over = (xp.where(sure, figure, xp.nan) for figure in figures)
        return expected, fits, over

    @abc.abstractmethod
    def unit_log_transform(self, s: Array, variation: Array, centred: Array) -> Array:
        """log E[exp(−s·(X − centred))] for X of mean 1. Items are rows, and Re s ≥ 0."""

    def transform_error(self, x: Any) -> Array:
        """About how far off the transform of the load can be, beyond rounding."""
        return xp.zeros((), x.dtype)


class LogNormal(Skewed):
    """Independent log-normal weights. `mean` and `std` are the weight's, not its logarithm's.

    >>> LogNormal([10, 20], [5, 5]).sample(jax.random.key(0), 3).shape
    (3, 2)
    """

    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        log_variance = jnp.log1p(variation**2)
        noise = jax.random.normal(key, shape, variation.dtype)
        return jnp.exp(jnp.sqrt(log_variance) * noise - log_variance / 2)

    def _step(self) -> float:
        """The quadrature's step. NumPy, which has the numbers at hand, suits it to the widest."""
        if not uses_numpy():
            return _STEP
        widest = float(np.sqrt(np.log1p(np.max(self.variation) ** 2)))
        return min(max(_STEP_BY_WIDTH / max(widest, 1e-9), _LEAST_STEP), _MOST_STEP)

    def unit_log_transform(self, s: Array, variation: Array, centred: Array) -> Array:
        """By the trapezoid rule over z, where log X = w·z − w²/2, on a line off the real axis.

        Moving z by −i·κ turns s·X by w·κ towards the real axis, which stills its oscillation. The
        normal density grows by exp(κ²/2) there, so κ stays below `_MOST_SHIFT`.
        """
        step = self._step()
        width = xp.sqrt(xp.log1p(variation**2))[..., None]
        turn = lax.stop_gradient(xp.minimum(1 / width, _MOST_SHIFT / (np.pi / 2)))
        shift = lax.stop_gradient(xp.angle(s))[..., None] * turn
        nodes = np.arange(-int(_RANGE / step), int(_RANGE / step) + 1) * step
        z = xp.asarray(nodes[None, None], s.dtype) - 1j * shift.astype(s.dtype)
        width, centred = width.astype(s.dtype), centred[..., None]
        logarithm = width * z - width**2 / 2
        weight = xp.where(centred, xp.expm1(logarithm), xp.exp(logarithm))
        exponent = -s[..., None] * weight - z * z / 2
        top = lax.stop_gradient(xp.max(exponent.real, axis=-1)).astype(s.dtype)
        total = xp.sum(xp.exp(exponent - top[..., None]), axis=-1)
        return top + xp.log(total * (step / (2 * np.pi) ** 0.5))

    def transform_error(self, x: Any) -> Array:
        """The integrand is analytic within π/(2w) of the line, which sets the rule's error."""
        width = xp.sqrt(xp.log1p(self.variation**2))
        error = xp.exp(-(np.pi**2) / (self._step() * xp.maximum(width, 0.1)))
        return lax.stop_gradient(xp.sum(xp.where(x != 0, error, 0)))


class Gamma(Skewed):
    """Independent gamma weights with the given `mean` and `std`.

    >>> Gamma([10, 20], [5, 5]).sample(jax.random.key(0), 3).shape
    (3, 2)
    """

    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        return _unit_gamma(key, jnp.broadcast_to(variation, shape))

    def unit_log_transform(self, s: Array, variation: Array, centred: Array) -> Array:
        scale = (variation**2).astype(s.dtype)
        z = s * scale
        # Near 0, z − log(1 + z) would cancel, so its series stands in.
        small = xp.abs(z) < 0.05
        near, series = xp.where(small, z, 0), xp.zeros_like(z)
        for power in range(13, 1, -1):
            series = 1 / power - near * series
        direct = -xp.log(1 + z) / scale + xp.where(centred, s, 0)
        return xp.where(small, s * near * series - xp.where(centred, 0, s), direct)


@jax.custom_jvp
def _unit_gamma(key: Array, variation: Array) -> Array:
    """Gamma draws of mean 1, by Marsaglia and Tsang's rejection method on whole arrays.

    `jax.random.gamma` loops over the entries one at a time on a CPU, which is many times slower.
    """
    shape, dtype = variation.shape, variation.dtype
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


@_unit_gamma.defjvp
def _unit_gamma_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    key, variation = primals
    draw = _unit_gamma(key, variation)
    # The exact slope of the quantile is a series that lengthens with the shape α. Past α = 100,
    # Wilson and Hilferty's cube of a normal is within 1e-3 of it.
    wide = variation > 0.1
    alpha = jnp.where(wide, variation, 1) ** -2
    point = jnp.maximum(alpha * draw, jnp.finfo(draw.dtype).tiny)
    exact = -2 / variation * (_quantile_slope(alpha, point) - draw)
    root = jnp.cbrt(draw)
    cube = 3 * root**2 * ((root - 1) / variation - variation / 9)
    return draw, jnp.where(wide, exact, cube) * tangents[1]


@jax.custom_jvp
def _quantile_slope(alpha: Array, point: Array) -> Array:
    """How a gamma quantile at `point` moves with the shape α. JAX cannot differentiate it again."""
    return lax.random_gamma_grad(alpha, point)


@_quantile_slope.defjvp
def _quantile_slope_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    """The slope is −(∂F/∂α)/f, which gives the derivative in the point. α's is a difference."""
    (alpha, point), slope = primals, _quantile_slope(*primals)
    step = float(jnp.finfo(alpha.dtype).eps) ** (1 / 3) * alpha
    rise = _quantile_slope(alpha + step, point) - _quantile_slope(alpha - step, point)
    in_point = lax.digamma(alpha) - jnp.log(point) - (alpha - 1 - point) * (slope / point)
    return slope, rise / (2 * step) * tangents[0] + in_point * tangents[1]
