"""The standard normal distribution, accurate far into its tails."""

import math
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from .backend import numpy_form, xp
from .fusion import together

NO_TAIL = 40
"""Beyond this many standard deviations, the tail is less than the smallest float."""


def _numpy_tail(z: Any) -> Any:
    if np.ndim(z) == 0:
        return np.float64(0.5 * math.erfc(z * math.sqrt(0.5)))
    from scipy import special  # slow to import, and a first `relax` has only scalars here

    return 0.5 * special.erfc(z * math.sqrt(0.5))


def _numpy_tail_quantile(risk: Any) -> Any:
    if np.ndim(risk) == 0 and 0 < risk < 1:
        return -np.float64(NormalDist().inv_cdf(float(risk)))
    from scipy import special

    return -special.ndtri(risk)


def density(z: Array) -> Array:
    """φ(z)."""
    return xp.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


@numpy_form(_numpy_tail)
def tail(z: Array) -> Array:
    """Φ(−z), computed without subtracting from 1."""
    return 0.5 * lax.erfc(z * math.sqrt(0.5))


@numpy_form(_numpy_tail_quantile)
def tail_quantile(risk: Array) -> Array:
    """The z with Φ(−z) = `risk`."""
    return _tail_quantile(risk)


@jax.custom_jvp
def _tail_quantile(risk: Array) -> Array:
    z, _ = together((-ndtri(risk), risk))
    return z


@_tail_quantile.defjvp
def _tail_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = tail_quantile(*primals)
    return z, -tangents[0] / density(z)


def tail_factor(risk: Array) -> Array:
    """The mean of the highest values, of probability `risk`: φ(z)/risk. It is 0 for a risk of 0."""
    is_inside = (risk > 0) & (risk < 1)
    risk = xp.where(is_inside, risk, 0.5)
    return xp.where(is_inside, density(tail_quantile(risk)) / risk, 0)


def overload(slack: Array, std: Array) -> tuple[Array, Array, Array]:
    """E[ϑ⁺], P(ϑ ≤ 0) and P(ϑ > 0) for ϑ ~ N(−slack, std²). `std` may be 0."""
    near = xp.abs(slack) < 39 * std
    z = xp.where(near, slack, 0) / xp.where(near, std, 1)
    over = xp.where(near, tail(z), (slack < 0).astype(z.dtype))
    fit = xp.where(near, tail(-z), (slack >= 0).astype(z.dtype))
    expected = xp.where(near, std * density(z), 0) - slack * over
    return xp.where(expected < 0, 0, expected), fit, over
