"""Correlated normal weights, from a full covariance or from a diagonal plus factors."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import Numbers, by_precision, epsilon, is_traced, safe_divide, safe_sqrt
from ..core.model import Number
from ..core.triangular import cholesky, is_definite, solver_for
from .base import PER_ITEM_WEIGHT, Gaussian, Sampler


class MultivariateNormal(Gaussian):
    """Weights χ ~ N(mean, covariance). Negative correlations and singular matrices are valid.

    >>> MultivariateNormal([10, 20], [[4, -3], [-3, 9]]).std.tolist()
    [2.0, 3.0]
    """

    mean: Array
    covariance: Array

    numbers: ClassVar = {
        "mean": PER_ITEM_WEIGHT,
        "covariance": Number(("item", "item"), low=-math.inf, weight=2),
    }
    dense: ClassVar[bool] = True

    def __init__(self, mean: Numbers, covariance: Numbers) -> None:
        self.mean, self.covariance = self._accept(mean=mean, covariance=covariance)
        if not is_traced(self.covariance):
            self._check_together()

    @staticmethod
    def from_factors(mean: Numbers, diagonal: Numbers, factors: Numbers) -> "FactorNormal":
        """Weights with covariance diag(`diagonal`) + `factors` @ `factors`.T, which is never built.

        `diagonal` holds each item's own variance, and `factors` has a row for each item.
        """
        return FactorNormal(mean, diagonal, factors)

    @property
    def std(self) -> Array:
        return safe_sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def _check_together(self) -> None:
        rounding = _rounding(self.covariance)
        for matrix in np.asarray(self.covariance, np.float64).reshape(-1, self.size, self.size):
            scaled = _normalised(np, matrix, rounding)
            skew = np.abs(scaled - scaled.T)
            if skew.max() > rounding:
                i, j = np.unravel_index(skew.argmax(), skew.shape)
                raise ValueError(
                    f"covariance is not symmetric: it has {float(matrix[i, j])} for items {i} "
                    f"and {j}, but {float(matrix[j, i])} for items {j} and {i}"
                )
            try:
                np.linalg.cholesky((scaled + scaled.T) / 2 + rounding * np.eye(self.size))
            except np.linalg.LinAlgError:
                values, vectors = np.linalg.eigh(matrix)
                raise ValueError(
                    f"covariance is not positive semidefinite: it has the eigenvalue "
                    f"{values[0]:.3g}, mostly along item {np.abs(vectors[:, 0]).argmax()}"
                ) from None

    def _valid_together(self) -> Array:
        rounding = _rounding(self.covariance)
        scaled = _normalised(jnp, self.covariance, rounding)
        lifted = (scaled + scaled.T) / 2 + rounding * jnp.eye(self.size, dtype=scaled.dtype)
        return jnp.all(jnp.abs(scaled - scaled.T) <= rounding) & is_definite(lifted)

    def in_units(self, weight: Any, profit: Any) -> "MultivariateNormal":
        symmetric = (self.covariance + self.covariance.T) * (0.5 / weight) / weight
        return self.replace(mean=self.mean / weight, covariance=symmetric)

    def covariance_times(self, x: Array) -> Array:
        return jnp.matmul(self.covariance, x, precision="highest")

    def sampler(self) -> Sampler:
        factors = self._root()

        def draw(key: Array, count: int) -> Array:
            return self.mean + jax.random.normal(key, (count, self.size), self.dtype) @ factors.T

        return draw

    def shifted_solver(self, shift: Array, mask: Array) -> Callable[[Array], Array]:
        matrix = mask[:, None] * self.covariance * mask
        # The relative term keeps the factorisation going where Σ is singular.
        ridge = shift + self.size * epsilon(shift) * jnp.diagonal(matrix)
        return solver_for(matrix + jnp.diag(ridge))

    def condensed(self, index: Array, merged: Array) -> "MultivariateNormal":
        pull = self.covariance_times(merged)
        block = jnp.column_stack([self.covariance[index][:, index], pull[index]])
        covariance = jnp.vstack([block, jnp.append(pull[index], jnp.sum(merged * pull))])
        mean = jnp.append(self.mean[index], jnp.sum(merged * self.mean))
        return self.replace(mean=mean, covariance=covariance)

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.asarray(self.covariance, np.float64)
        std = np.sqrt(np.maximum(np.diagonal(covariance), 0))
        unit = np.where(std > 0, std, 1)
        correlation = (covariance + covariance.T) / 2 / unit / unit[:, None]
        np.fill_diagonal(correlation, 1)
        alone = np.count_nonzero(correlation, axis=1) == 1
        diagonal, factors = std**2, np.zeros((self.size, 0))
        if not alone.all():
            values, vectors = np.linalg.eigh(correlation[np.ix_(~alone, ~alone)])
            share = max(values[0], 0.0)
            keep = values - share > self.size * np.finfo(float).eps * values[-1]
            factors = np.zeros((self.size, keep.sum()))
            factors[~alone] = vectors[:, keep] * np.sqrt(values[keep] - share)
            diagonal[~alone] *= share
        return diagonal, std[:, None] * factors

    def host_variance(self, x: np.ndarray) -> float:
        return float(x @ self.covariance @ x)

    @property
    def rank(self) -> int:
        return self.size

    def adjusted(self, shift: Array, stretch: Array) -> "MultivariateNormal":
        return self.replace(
            mean=self.mean + shift, covariance=self.covariance * jnp.outer(stretch, stretch)
        )

    def _root(self) -> Array:
        """A matrix F with FFᵀ = Σ, up to rounding."""
        std = self.std
        inverse = safe_divide(1, std)
        correlation = inverse[:, None] * self.covariance * inverse
        eye = jnp.eye(self.size, dtype=std.dtype)
        slight = 4 * self.size * epsilon(std)
        ridge = jnp.where(is_definite(correlation + slight * eye), slight, 2 * _rounding(std))
        return std[:, None] * cholesky(correlation + ridge * eye)[0]


class FactorNormal(Gaussian):
    """Normal weights with covariance diag(diagonal) + factors @ factors.T."""

    mean: Array
    diagonal: Array
    factors: Array

    numbers: ClassVar = {
        "mean": PER_ITEM_WEIGHT,
        "diagonal": Number(("item",), weight=2),
        "factors": Number(("item", "factor"), low=-math.inf, weight=1),
    }

    def __init__(self, mean: Numbers, diagonal: Numbers, factors: Numbers) -> None:
        self.mean, self.diagonal, self.factors = self._accept(
            mean=mean, diagonal=diagonal, factors=factors
        )

    @property
    def std(self) -> Array:
        return safe_sqrt(self.diagonal + jnp.sum(self.factors**2, axis=-1))

    def covariance_times(self, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.diagonal * x + self.factors @ (x @ self.factors)

    def sampler(self) -> Sampler:
        own, factors = safe_sqrt(jnp.asarray(self.diagonal)), self.factors

        def draw(key: Array, count: int) -> Array:
            noise = jax.random.normal(key, (count, sum(factors.shape)), self.dtype)
            return self.mean + own * noise[:, : self.size] + noise[:, self.size :] @ factors.T

        return draw

    def shifted_solver(self, shift: Array, mask: Array) -> Callable[[Array], Array]:
        factors = mask[:, None] * self.factors
        # Woodbury's identity cancels badly where the diagonal is tiny beside the factors.
        floor = epsilon(shift) ** 0.75 * jnp.sum(factors**2, axis=1)
        inverse = 1 / (shift + mask**2 * self.diagonal + floor)
        scaled = inverse[:, None] * factors
        core = jnp.eye(factors.shape[1], dtype=shift.dtype) + factors.T @ scaled
        solve = solver_for(core)
        return lambda rows: rows * inverse - solve(rows @ scaled) @ scaled.T

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.diagonal, np.float64), np.asarray(self.factors, np.float64)

    def host_variance(self, x: np.ndarray) -> float:
        return float(self.diagonal @ np.square(x) + np.square(x @ self.factors).sum())

    @property
    def rank(self) -> int:
        return self.factors.shape[-1]

    def adjusted(self, shift: Array, stretch: Array) -> "FactorNormal":
        diagonal, factors = self.diagonal * stretch**2, self.factors * stretch[:, None]
        return self.replace(mean=self.mean + shift, diagonal=diagonal, factors=factors)


def _rounding(like: Any) -> float:
    """How far a correlation matrix may be from symmetric and semidefinite."""
    return by_precision(like, 1e-10, 1e-4)


def _normalised(xp: Any, matrix: Any, rounding: float) -> Any:
    """The matrix with a diagonal of 1, but for variances that are rounding beside the largest."""
    size = xp.abs(xp.diagonal(matrix))
    largest = xp.max(xp.abs(matrix))
    unit = xp.sqrt(xp.maximum(size, rounding**0.5 * xp.where(largest > 0, largest, 1)))
    return matrix / unit / unit[:, None]
