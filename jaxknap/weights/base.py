"""What solvers may ask of any weights, and what more of jointly normal ones."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import normal
from ..core.arrays import by_precision, safe_divide, safe_sqrt
from ..core.model import Model, Number

PER_ITEM_WEIGHT = Number(("item",), weight=1)

Sampler = Callable[[Array, int], Array]
"""Maps a key and a count to that many draws of all items' weights, one a row."""


class Weights(Model):
    """The joint distribution of the items' weights, with marginal `mean` and `std`."""

    independent: ClassVar[bool] = False
    """Whether items are independent of each other."""
    exact: ClassVar[bool] = True
    """Whether `overload` can be computed without sampling."""
    finite: ClassVar[bool] = False
    """Whether the weights take finitely many values, so that uncertain items can surely fit."""

    if TYPE_CHECKING:  # fields of some kinds, properties of others

        @property
        def mean(self) -> Array: ...

        @property
        def std(self) -> Array: ...

    @abc.abstractmethod
    def sampler(self) -> Sampler:
        """A function that draws samples, differentiable in the distribution's parameters."""

    def sample(self, key: Array, count: int) -> Array:
        """`count` draws of all items' weights, one a row."""
        return self.sampler()(key, count)

    def over_batches(self, key: Array, function: Callable[[Array], Any]) -> Any:
        """`function` of each of several equal batches of rows that stand for the distribution."""
        draw = self.sampler()
        apply = jax.checkpoint(lambda key: function(draw(key, 2048)))
        return jax.lax.map(apply, jax.random.split(key, 16))

    def fit_cut(self, risk: Array, x: Array) -> tuple[Array, Array]:
        """w and e, such that w·y ≤ c + e for every y that overloads c with at most this risk.

        This is Cantelli's inequality, with a tangent near `x` in place of the deviation. It holds
        for independent items.
        """
        reach = safe_sqrt(risk / (1 - risk))
        t = safe_sqrt(jnp.sum(self.std**2 * x))
        t = jax.lax.stop_gradient(jnp.where(t > 0, t, jnp.max(self.std)))
        return self.mean - reach * self.std * safe_divide(self.std, 2 * t), reach * t / 2

    def adjusted(self, shift: Array, stretch: Array) -> Self:
        """These weights with `shift` added to each mean, and each deviation times `stretch`."""
        return self.replace(mean=self.mean + shift, std=self.std * stretch)

    def covariance_times(self, x: Array) -> Array:
        """Σx. Kinds that are not independent override this."""
        return self.std * (self.std * x)

    def load(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the load χ·x."""
        return jnp.sum(self.mean * x), safe_sqrt(jnp.sum(x * self.covariance_times(x)))

    def overload(self, x: Array, capacity: Array) -> tuple[Array, Array, Array]:
        """The expected overload, and the probabilities of fit and of overload."""
        raise ValueError(
            f"{type(self).__name__} weights have no closed form for the load: use jk.simulate"
        )


class Gaussian(Weights):
    """Jointly normal weights: a load is known from its mean and deviation."""

    dense: ClassVar[bool] = False
    """Whether `shifted_solver` takes cubic time, so that solvers should use `condensed`."""

    def condensed(self, index: Array, merged: Array) -> "Gaussian":
        """The items at `index`, and one more that is the sum of those marked in `merged`."""
        raise NotImplementedError("only dense weights condense")

    def overload(self, x: Array, capacity: Array) -> tuple[Array, Array, Array]:
        mean, deviation = self.load(x)
        expected, fit, over = normal.overload(capacity - mean, deviation)
        rounding = by_precision(mean, 1e-12, 2.5e-7)
        sure = (deviation == 0) & (mean <= capacity * (1 + rounding))
        return expected, jnp.where(sure, 1, fit), jnp.where(sure, 0, over)

    @abc.abstractmethod
    def shifted_solver(self, shift: Array, mask: Array) -> Callable[[Array], Array]:
        """Solves (diag(shift) + diag(mask) Σ diag(mask)) y = r for the rows r of a matrix."""

    @abc.abstractmethod
    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """On the host, a large d ≥ 0 and an n×k matrix F with Σ = diag(d) + FFᵀ."""

    @abc.abstractmethod
    def host_variance(self, x: np.ndarray) -> float:
        """xᵀΣx, for weights that hold NumPy arrays, without JAX."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The most columns that F from `split` can have."""
