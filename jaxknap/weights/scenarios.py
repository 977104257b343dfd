"""Weights known only from past observations."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import Numbers, by_precision, is_traced, safe_sqrt
from ..core.model import Number
from .base import PER_ITEM_WEIGHT, Sampler, Weights
from .correlated import MultivariateNormal


def allowed_overloads(risk: Any, count: int) -> Any:
    """How many of `count` rows may overload. A share that is the risk but for rounding may."""
    narrow = (
        risk.astype(np.float32) if isinstance(risk, Array) else float(np.float32(risk))
    ) == risk
    return (count * (risk + 1e-15 + 6e-8 * narrow)) // 1


class Scenarios(Weights):
    """The empirical distribution of `samples`: each row is one observation of all items.

    Rows are equally likely and are taken to be the whole truth, so results on them are exact.

    >>> Scenarios([[9, 21], [11, 19]]).mean.tolist()
    [10.0, 20.0]
    """

    samples: Array

    numbers: ClassVar = {"samples": Number(("row", "item"), low=-math.inf, weight=1)}
    finite: ClassVar[bool] = True

    def __init__(self, samples: Numbers) -> None:
        (self.samples,) = self._accept(samples=samples)
        if not is_traced(self.samples):
            self._check_together()

    def _check_together(self) -> None:
        PER_ITEM_WEIGHT.check("the mean of samples", np.asarray(self.samples).mean(axis=-2))

    def _valid_together(self) -> Array:
        return jnp.all(self.mean >= 0)

    @property
    def mean(self) -> Array:
        return self.samples.mean(axis=-2)

    @property
    def std(self) -> Array:
        return safe_sqrt(jnp.var(self.samples, axis=-2))

    def normal_fit(self) -> MultivariateNormal:
        """The normal weights with the rows' mean and covariance (divided by their count)."""
        centred = self.samples - self.mean[..., None, :]
        return MultivariateNormal(self.mean, centred.mT @ centred / centred.shape[-2])

    def adjusted(self, shift: Array, stretch: Array) -> "Scenarios":
        return self.replace(
            samples=self.samples + shift + (stretch - 1) * (self.samples - self.mean)
        )

    def sampler(self) -> Sampler:
        rows = jnp.asarray(self.samples)
        return lambda key, count: rows[jax.random.randint(key, (count,), 0, len(rows))]

    def over_batches(self, key: Array, function: Callable[[Array], Any]) -> Any:
        return jax.tree.map(lambda result: result[None], function(self.samples))

    def fit_cut(self, risk: Array, x: Array) -> tuple[Array, Array]:
        """The rows that fit have a mean no less than that of each item's lightest rows."""
        count = len(self.samples)
        fitting = count - allowed_overloads(risk, count)
        lightest = jnp.arange(count)[:, None] < fitting
        total = jnp.sum(jnp.where(lightest, jnp.sort(self.samples, axis=0), 0), axis=0)
        return total / fitting, jnp.zeros_like(risk)

    def covariance_times(self, x: Array) -> Array:
        centred = self.samples - self.mean
        return (centred @ x) @ centred / len(centred)

    def overload(self, x: Array, capacity: Array) -> tuple[Array, Array, Array]:
        excess = jnp.matmul(self.samples, x, precision="highest") - capacity
        over = excess > by_precision(excess, 1e-12, 0.0) * capacity
        share = jnp.mean(over, dtype=excess.dtype)
        return (
            jnp.mean(jnp.where(excess > 0, excess, 0)),
            jnp.mean(~over, dtype=excess.dtype),
            share,
        )
