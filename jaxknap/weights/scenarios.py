"""Weights given by equally likely scenarios, such as past observations."""

import math
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ..core import fit
from ..core.arrays import Numbers, epsilon, is_traced, power_of_two, safe_sqrt
from ..core.backend import matmul, uses_numpy, xp
from ..core.labels import Labels
from ..core.model import Number
from .base import PER_ITEM_WEIGHT, Bins, Sampler, Terms, Verdict, Weights, moment
from .correlated import MultivariateNormal


class Scenarios(Weights):
    """The empirical distribution of observed weights.

    Scenarios are equally likely and are taken as the true distribution, so results are exact.

    Args:
        samples: S scenarios, each one observation of all items, of shape (..., S, n).

    >>> Scenarios([[9, 21], [11, 19]]).mean.tolist()
    [10.0, 20.0]
    """

    samples: Array

    numbers: ClassVar = {"samples": Number(("row", "item"), low=-math.inf, weight=1)}
    finite: ClassVar[bool] = True
    has_tail_mean: ClassVar[bool] = True

    def __init__(self, samples: Numbers) -> None:
        (self.samples,) = self._accept(samples=samples)
        if hasattr(samples, "iloc"):  # a `Joint` pairs scenarios by these
            rows = Labels("samples", samples.index, False, "scenario")  # type: ignore[union-attr]
            self._keep_labels([*self.pandas_labels, rows])

    def check_means(self) -> None:
        if not is_traced(self.samples):
            self._check_together()

    def _check_together(self) -> None:
        PER_ITEM_WEIGHT.check("the mean of samples", _mean_or_zero(np, np.asarray(self.samples)))

    def _valid_together(self) -> Array:
        return xp.all(_mean_or_zero(xp, self.samples) >= 0)

    @moment
    def mean(self) -> Array:
        return self.samples.mean(axis=-2)

    @moment
    def std(self) -> Array:
        unit = power_of_two(xp.max(xp.abs(self.samples), axis=-2))  # so that no square overflows
        return unit * safe_sqrt(xp.var(self.samples / unit[..., None, :], axis=-2))

    @property
    def scenarios(self) -> Array:
        return self.samples

    def is_monotone(self) -> bool:
        return bool(self.samples.min() >= 0)

    def loads_of_bins(self, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
        loads = bins.totals(self.samples.T)
        return loads.mean(axis=1), loads.std(axis=1)

    def overloads_of_bins(self, bins: Bins, capacity: float, limit: float) -> Any:
        loads = bins.totals(self.samples.T)
        return np.maximum(loads - capacity, 0).mean(axis=1), (loads > limit).mean(axis=1)

    def normal_fit(self) -> MultivariateNormal:
        """The normal weights with the scenarios' mean and covariance (divided by their count)."""
        centred = self.samples - self.mean[..., None, :]
        numpy, product = (np, np.matmul) if isinstance(centred, np.ndarray) else (xp, matmul)
        covariance = product(centred.mT, centred) / centred.shape[-2]
        is_rounding = (self.mean < 0) & (_mean_or_zero(numpy, numpy.asarray(self.samples)) >= 0)
        return MultivariateNormal(numpy.where(is_rounding, 0, self.mean), covariance)

    def adjusted(self, shift: Array, stretch: Array) -> "Scenarios":
        centred = self.samples - self.mean[None]
        return self.replace(samples=self.samples + shift[None] + (stretch[None] - 1) * centred)

    def sampler(self) -> Sampler:
        samples = xp.asarray(self.samples)
        return lambda key, count: samples[jax.random.randint(key, (count,), 0, len(samples))]

    def covariance_times(self, x: Array) -> Array:
        centred = self.samples - self.mean[None]
        return matmul(matmul(centred, x), centred) / len(centred)

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        centred = np.asarray(self.samples, np.float64) - self.mean
        return np.zeros(self.size), centred.T / math.sqrt(len(centred))

    def quantiles(self, terms: Terms) -> np.ndarray:
        return np.sort(self.samples, axis=0)[-1 - int(terms.overloads)]

    def is_integral(self) -> Array:
        # The first scenario usually shows that they are not all integers.
        if uses_numpy() and self.samples.ndim == 2 and not fit.is_integer(self.samples[0]).all():
            return xp.asarray(False)
        return xp.all(fit.is_integer(self.samples), axis=(-2, -1))

    def overload(
        self, x: Array, capacity: Array, allowance: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        excess = matmul(self.samples, x) - capacity
        over = excess > allowance
        fits, risk = (xp.mean(marks.astype(excess.dtype)) for marks in (~over, over))
        return xp.mean(xp.where(excess > 0, excess, 0)), fits, risk

    def fits(self, x: Array, terms: Terms) -> Verdict:
        over = matmul(self.samples, x) - terms.capacity > terms.allowance
        fits = over.sum().astype(x.dtype) <= terms.overloads
        return Verdict(fits, fits)

    def _negated(self) -> "Scenarios":
        return self.replace(samples=-self.samples)

    def shortfall(self, x: Array, demand: Array, allowance: Any) -> tuple[Array, Array, Array]:
        return self._negated().overload(x, -demand, allowance)

    def covers(self, x: Array, terms: Terms) -> Verdict:
        return self._negated().fits(x, terms._replace(capacity=-terms.capacity))

    def tail_mean(self, x: Array, risk: Array, sign: int) -> tuple[Array, Any]:
        worst_first = -xp.sort(-sign * matmul(self.samples, x))
        return sign * xp.sum(self.tail_weights(risk) * worst_first), 0.0

    def tail_weights(self, risk: Any) -> Array:
        """Each scenario's part in the CVaR, from the worst on. One may count in part."""
        count = xp.maximum(risk * len(self.samples), 1)
        return xp.clip(count - xp.arange(len(self.samples), dtype=self.dtype), 0, 1) / count


def _mean_or_zero(numpy: Any, samples: Any) -> Any:
    """Each item's mean, but 0 where it is negative only by the rounding of its scenarios."""
    mean = samples.mean(axis=-2)
    rounding = 4 * epsilon(samples) * abs(samples).mean(axis=-2)
    return numpy.where((mean < 0) & (mean >= -rounding), 0, mean)
