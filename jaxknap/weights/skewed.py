"""Independent weights that are positive and skewed, given by their mean and deviation."""

import abc
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arrays import Numbers, is_traced, safe_divide
from .base import PER_ITEM_WEIGHT, Sampler, Weights
from .normal import Normal


class _Skewed(Weights):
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
        return jnp.all((self.mean > 0) | (self.std == 0))

    def normal_fit(self) -> Normal:
        """The normal weights with the same means and deviations."""
        return Normal(self.mean, self.std)

    def sampler(self) -> Sampler:
        variation = safe_divide(self.std, jnp.asarray(self.mean))
        random = variation > jnp.finfo(variation.dtype).eps

        def draw(key: Array, count: int) -> Array:
            unit = self._unit_mean(key, jnp.where(random, variation, 1), (count, self.size))
            return self.mean * jnp.where(random, unit, 1)

        return draw

    @abc.abstractmethod
    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        """Draws with mean 1 and deviation `variation`."""


class LogNormal(_Skewed):
    """Independent log-normal weights. `mean` and `std` are the weight's, not its logarithm's.

    >>> LogNormal([10, 20], [5, 5]).sample(jax.random.key(0), 3).shape
    (3, 2)
    """

    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        spread = jnp.log1p(variation**2)
        noise = jax.random.normal(key, shape, variation.dtype)
        return jnp.exp(jnp.sqrt(spread) * noise - spread / 2)


class Gamma(_Skewed):
    """Independent gamma weights with the given `mean` and `std`.

    >>> Gamma([10, 20], [5, 5]).sample(jax.random.key(0), 3).shape
    (3, 2)
    """

    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        return _unit_gamma(key, jnp.broadcast_to(variation, shape))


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
    exact = -2 / variation * (lax.random_gamma_grad(alpha, point) - draw)
    root = jnp.cbrt(draw)
    cube = 3 * root**2 * ((root - 1) / variation - variation / 9)
    return draw, jnp.where(wide, exact, cube) * tangents[1]
