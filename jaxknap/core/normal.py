"""The standard normal distribution, accurate far into its tails."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri


def density(z: Array) -> Array:
    """φ(z)."""
    return jnp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def tail(z: Array) -> Array:
    """Φ(−z), computed without subtracting from 1."""
    return 0.5 * lax.erfc(z * math.sqrt(0.5))


@jax.custom_jvp
def tail_quantile(risk: Array) -> Array:
    """The z with Φ(−z) = `risk`."""
    return -ndtri(risk)


@tail_quantile.defjvp
def _tail_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = tail_quantile(*primals)
    return z, -tangents[0] / density(z)


def overload(spare: Array, deviation: Array) -> tuple[Array, Array, Array]:
    """E[ϑ⁺], P(ϑ ≤ 0) and P(ϑ > 0) for ϑ ~ N(−spare, deviation²). The deviation may be 0."""
    near = jnp.abs(spare) < 39 * deviation
    z = jnp.where(near, spare, 0) / jnp.where(near, deviation, 1)
    over = jnp.where(near, tail(z), spare < 0)
    fit = jnp.where(near, tail(-z), spare >= 0)
    expected = jnp.where(near, deviation * density(z), 0) - spare * over
    return jnp.where(expected < 0, 0, expected), fit, over
