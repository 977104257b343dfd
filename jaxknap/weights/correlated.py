"""Correlated normal weights, from a full covariance or from a diagonal plus factors."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ..core.arrays import Numbers, by_precision, epsilon, is_traced, place, safe_divide, safe_sqrt
from ..core.backend import lax, matmul, uses_numpy, xp
from ..core.fusion import member_loop
from ..core.model import Number
from ..core.text import warn
from ..core.triangular import cholesky, is_definite, solver_for
from .base import SIGNED_MEAN, Bins, Sampler, moment
from .gaussian import Gaussian

_MAX_LIFT = 0.01
"""The largest relative increase of the variances that may repair an indefinite covariance."""


class MultivariateNormal(Gaussian):
    """Weights χ ~ N(mean, covariance). Negative correlations and singular matrices are valid.

    A matrix that is indefinite only because it was rounded gets a slightly larger diagonal.

    Args:
        mean: each item's mean, of shape (..., n). Leading axes make a batch. Only those of a
            `RandomProfit` may be negative.
        covariance: symmetric and positive semidefinite, of shape (..., n, n).

    >>> MultivariateNormal([10, 20], [[4, -3], [-3, 9]]).std.tolist()
    [2.0, 3.0]
    """

    mean: Array
    covariance: Array

    numbers: ClassVar = {
        "mean": SIGNED_MEAN,
        "covariance": Number(("item", "item"), low=-math.inf, weight=2),
    }
    dense: ClassVar[bool] = True

    def __init__(self, mean: Numbers, covariance: Numbers) -> None:
        self.mean, self.covariance = self._accept(mean=mean, covariance=covariance)
        if not is_traced(self.covariance):
            try:
                self._check_together()
            except ValueError:
                self.covariance = place(_lifted_if_rounded(self.covariance), self.covariance.dtype)
                self._check_together()
            _warn_of_impossible_correlations(np.asarray(self.covariance, np.float64))

    @staticmethod
    def from_factors(mean: Numbers, diagonal: Numbers, factors: Numbers) -> "FactorNormal":
        """Weights with covariance diag(`diagonal`) + `factors` @ `factors`.T, which is never built.

        Args:
            mean: each item's mean weight, of shape (..., n).
            diagonal: each item's own variance, of shape (..., n).
            factors: the loadings on r common factors, of shape (..., n, r).

        Returns:
            Correlated normal weights.

        >>> MultivariateNormal.from_factors([10, 20], [9, 0], [[4], [2]]).std.tolist()
        [5.0, 2.0]
        """
        return FactorNormal(mean, diagonal, factors)

    @moment
    def std(self) -> Array:
        return safe_sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))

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
                    f"{values[0]:.3g}, mostly along item "
                    f"{np.abs(vectors[:, 0]).argmax()}. If it was "
                    "rounded, give it with more digits, or add "
                    f"{-1.1 * values[0]:.2g} to its diagonal"
                ) from None

    def _valid_together(self) -> Array:
        rounding = _rounding(self.covariance)
        scaled = _normalised(xp, self.covariance, rounding)
        lifted = (scaled + scaled.T) / 2 + rounding * xp.eye(self.size, dtype=scaled.dtype)
        return xp.all(xp.abs(scaled - scaled.T) <= rounding) & is_definite(lifted)

    def in_units(self, weight: Any, profit: Any) -> "MultivariateNormal":
        symmetric = (self.covariance + self.covariance.T) * (0.5 / weight) / weight
        return self.replace(mean=self.mean / weight, covariance=symmetric)

    def covariance_times(self, x: Array) -> Array:
        return matmul(self.covariance, x)

    def std_rounding(self, x: Array) -> Any:
        """The terms of a variance can cancel."""
        return epsilon(x) ** 0.5 * xp.sum(self.std * x)

    def sampler(self) -> Sampler:
        factors = self._root()

        def draw(key: Array, count: int) -> Array:
            noise = jax.random.normal(key, (count, self.size), self.dtype)
            return self.mean[None] + matmul(noise, factors.T)

        return draw

    def shifted_solver(self, shift: Array, mask: Array) -> Callable[[Array], Array]:
        matrix = mask[:, None] * self.covariance * mask[None]
        # The relative term keeps the factorisation going where Σ is singular.
        ridge = shift + self.size * epsilon(shift) * xp.diagonal(matrix)
        return solver_for(matrix + xp.diag(ridge))

    def twins(self) -> np.ndarray:
        """Exchangeable items have equal means, variances, and covariances with every other item."""
        covariance = np.asarray(self.covariance)
        twins = np.arange(self.size)
        leaders: dict[tuple, list[int]] = {}
        for item, (mean, row) in enumerate(zip(self.mean.tolist(), covariance, strict=True)):
            alike = leaders.setdefault((mean, row[item], np.sort(row + 0.0).tobytes()), [])
            for other in alike:
                if set(np.flatnonzero(row != covariance[other]).tolist()) <= {item, other}:
                    twins[item] = other
                    break
            else:
                alike.append(item)
        return twins

    def condensed(self, index: Array, merged: Array) -> "MultivariateNormal":
        cross = self.covariance_times(merged)
        block = xp.column_stack([self.covariance[index][:, index], cross[index]])
        covariance = xp.vstack([block, xp.append(cross[index], xp.sum(merged * cross))])
        mean = xp.append(self.mean[index], xp.sum(merged * self.mean))
        return self.replace(mean=mean, covariance=covariance)

    def roots(self) -> tuple[Array, Array]:
        return xp.zeros_like(self.mean), self._root()

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.asarray(self.covariance, np.float64)
        std = np.sqrt(np.maximum(np.diagonal(covariance), 0))
        unit = np.where(std > 0, std, 1)
        correlation = (covariance + covariance.T) / 2 / unit / unit[:, None]
        np.fill_diagonal(correlation, 1)
        alone = np.count_nonzero(correlation, axis=1) == 1
        diagonal = np.maximum(np.diagonal(covariance), 0)
        factors = np.zeros((self.size, 0))
        if alone.all():
            return diagonal, factors
        values, vectors = np.linalg.eigh(correlation[np.ix_(~alone, ~alone)])
        fraction = max(values[0], 0.0)
        keep = values - fraction > self.size * np.finfo(float).eps * values[-1]
        factors = np.zeros((self.size, keep.sum()))
        factors[~alone] = vectors[:, keep] * np.sqrt(values[keep] - fraction)
        diagonal = np.where(alone, diagonal, fraction * diagonal)
        factors = std[:, None] * factors
        # The factors' error comes from rounding, or from a matrix that is slightly indefinite.
        # For any sizes u, 2·xᵢxⱼ ≤ xᵢ²·uᵢ/uⱼ + xⱼ²·uⱼ/uᵢ moves it to the diagonal.
        missed = np.abs((covariance + covariance.T) / 2 - np.diag(diagonal) - factors @ factors.T)
        sizes = np.where(std > 0, std, unit.min())
        return diagonal - sizes * (missed @ (1 / sizes)), factors

    @property
    def rank(self) -> int:
        return self.size

    def adjusted(self, shift: Array, stretch: Array) -> "MultivariateNormal":
        return self.replace(
            mean=self.mean + shift, covariance=self.covariance * xp.outer(stretch, stretch)
        )

    def is_monotone(self) -> bool:
        return bool(self.covariance.min() >= 0)

    def _variances_of_bins(self, bins: Bins) -> np.ndarray:
        same_bin = bins.of_item[:, None] == bins.of_item
        return bins.totals(np.sum(self.covariance, axis=1, where=same_bin))

    def semidefinite_lift(self, weights: Any) -> tuple[Array, Array]:
        """A diagonal that makes Σ semidefinite, and the part of it that a bound must allow for.

        `weights` are these as the caller gave them, whose precision sets the tolerance.
        """
        given = weights.covariance
        (correlation, tolerance) = self._correlation()
        rounding = _rounding(given)
        eye = xp.eye(self.size, dtype=correlation.dtype)
        definite = is_definite(correlation + tolerance * eye)

        def compute_lift(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # The barrier ties this work to the loop's state. Otherwise XLA hoists it out of the
            # loop and always does it (seen with JAX 0.10).
            covariance, _ = lax.optimization_barrier((self.covariance, state))
            certain = xp.all((self.std > 0)[:, None] | (covariance == 0))
            scaled = _normalised(xp, covariance, rounding)
            if uses_numpy():
                fraction = tolerance + max(-np.linalg.eigvalsh(scaled)[0], 0.0)
            else:
                fraction = xp.where(is_definite(scaled + tolerance * eye), tolerance, rounding)
            fraction = xp.where(certain & definite, 0, fraction).astype(scaled.dtype)
            return fraction * _units(xp, covariance, rounding) ** 2, fraction, xp.array(False)

        none = xp.zeros_like(self.std)
        start = (none, none[0], ~(definite & xp.all(self.std > 0)))
        lift, fraction, _ = member_loop(lambda state: state[2], compute_lift, start)
        # Rounding explains only a fraction of an item's own variance, however large the others are.
        rounded = 8 * self.size * epsilon(given if uses_numpy() else correlation)
        return lift, xp.where(
            fraction <= rounded, xp.maximum(lift - rounded * self.std**2, 0), lift
        )

    def _correlation(self) -> tuple[Array, float]:
        """The matrix of correlations, and how indefinite rounding alone can make it."""
        inverse = safe_divide(1, self.std)
        return inverse[:, None] * self.covariance * inverse[None], 4 * self.size * epsilon(inverse)

    def _root(self) -> Array:
        """A matrix F with FFᵀ = Σ, up to rounding."""
        std = self.std
        (correlation, tolerance) = self._correlation()
        eye = xp.eye(self.size, dtype=std.dtype)
        ridge = xp.where(is_definite(correlation + tolerance * eye), tolerance, 2 * _rounding(std))
        return std[:, None] * cholesky(correlation + ridge * eye)[0]


class FactorNormal(Gaussian):
    """Normal weights with covariance diag(diagonal) + factors @ factors.T."""

    mean: Array
    diagonal: Array
    factors: Array

    numbers: ClassVar = {
        "mean": SIGNED_MEAN,
        "diagonal": Number(("item",), weight=2),
        "factors": Number(("item", "factor"), low=-math.inf, weight=1),
    }

    def __init__(self, mean: Numbers, diagonal: Numbers, factors: Numbers) -> None:
        self.mean, self.diagonal, self.factors = self._accept(
            mean=mean, diagonal=diagonal, factors=factors
        )

    @moment
    def std(self) -> Array:
        return safe_sqrt(self.diagonal + xp.sum(self.factors**2, axis=-1))

    def covariance_times(self, x: Array) -> Array:
        return self.diagonal * x + matmul(self.factors, matmul(x, self.factors))

    def sampler(self) -> Sampler:
        own = safe_sqrt(xp.asarray(self.diagonal))
        factors = self.factors

        def draw(key: Array, count: int) -> Array:
            noise = jax.random.normal(key, (count, sum(factors.shape)), self.dtype)
            joint = matmul(noise[:, self.size :], factors.T)
            return self.mean[None] + own[None] * noise[:, : self.size] + joint

        return draw

    def shifted_solver(self, shift: Array, mask: Array) -> Callable[[Array], Array]:
        factors = mask[:, None] * self.factors
        # Woodbury's identity cancels badly where the diagonal is tiny beside the factors.
        floor = epsilon(shift) ** 0.75 * xp.sum(factors**2, axis=1)
        inverse = 1 / (shift + mask**2 * self.diagonal + floor)
        scaled = inverse[:, None] * factors
        core = xp.eye(factors.shape[1], dtype=shift.dtype) + matmul(factors.T, scaled)
        solve = solver_for(core)
        return lambda rows: rows * inverse[None] - matmul(solve(matmul(rows, scaled)), scaled.T)

    def roots(self) -> tuple[Array, Array]:
        return safe_sqrt(self.diagonal), self.factors

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(self.diagonal, np.float64), np.asarray(self.factors, np.float64)

    def load_variance(self, x: Array) -> Array:
        return (self.diagonal * x * x).sum() + (matmul(x, self.factors) ** 2).sum()

    @property
    def rank(self) -> int:
        return self.factors.shape[-1]

    def is_monotone(self) -> bool:
        return bool(self.factors.min() >= 0)

    def _variances_of_bins(self, bins: Bins) -> np.ndarray:
        return bins.totals(self.diagonal) + np.square(bins.totals(self.factors)).sum(axis=1)

    def adjusted(self, shift: Array, stretch: Array) -> "FactorNormal":
        diagonal = self.diagonal * stretch**2
        factors = self.factors * stretch[:, None]
        return self.replace(mean=self.mean + shift, diagonal=diagonal, factors=factors)


def _rounding(like: Any) -> float:
    """How far a correlation matrix may be from symmetric and semidefinite."""
    return by_precision(like, 1e-10, 1e-4)


def _units(numpy: Any, matrix: Any, rounding: float) -> Any:
    """The standard deviations, raised where a variance is negligible beside the largest entry."""
    size = abs(numpy.diagonal(matrix))
    largest = abs(matrix).max()
    return numpy.sqrt(numpy.maximum(size, rounding**0.5 * numpy.where(largest > 0, largest, 1)))


def _normalised(numpy: Any, matrix: Any, rounding: float) -> Any:
    unit = _units(numpy, matrix, rounding)
    return matrix / unit[None] / unit[:, None]


def _warn_of_impossible_correlations(covariance: np.ndarray) -> None:
    """Warn of invalid correlations that validation accepts as rounding of a far larger variance."""
    for matrix in (covariance / 2 + covariance.mT / 2).reshape(-1, *covariance.shape[-2:]):
        own = np.abs(np.diagonal(matrix))
        try:
            np.linalg.cholesky(matrix + np.diag(_MAX_LIFT * own + np.finfo(float).tiny))
        except np.linalg.LinAlgError:
            unit = np.sqrt(np.where(own > 0, own, own.min(initial=1, where=own > 0)))
            _, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
            return warn(
                f"The variance and the correlations of item {np.abs(vectors[:, 0]).argmax()} are "
                "impossible. That is taken for rounding, because they are tiny beside the largest "
                "variance."
            )


def _lifted_if_rounded(covariance: Any) -> np.ndarray:
    """The matrices, with the least increase of the diagonal that repairs rounding to few digits.

    An error E in the entries moves an eigenvalue by at most ‖E‖. A matrix that is further from
    semidefinite than that, or than `_MAX_LIFT` times its variances, is left as it is.
    """
    lifted = np.array(covariance, np.float64)
    for matrix in lifted.reshape(-1, *lifted.shape[-2:]):
        unit = np.sqrt(np.abs(np.diagonal(matrix)))
        scale = np.outer(*[np.where(unit > 0, unit, 1)] * 2)
        lift = -np.linalg.eigvalsh(matrix / scale)[0]
        error = _half_of_last_digit(matrix, 4 * epsilon(covariance))
        if 0 < lift <= min(np.linalg.norm(error / scale), _MAX_LIFT):
            matrix += np.diag(lift * unit**2)
            warn(
                "The covariance is indefinite by its rounding: its variances were raised by "
                f"{lift:.1g} of themselves."
            )
    return lifted


def _half_of_last_digit(matrix: np.ndarray, noise: float) -> np.ndarray:
    """How far printing may have moved each entry, with fixed decimals or significant digits."""
    leading = 10.0 ** np.floor(np.log10(np.abs(np.where(matrix == 0, 1e-290, matrix))))
    error = np.zeros_like(matrix)
    for first in (np.full_like(matrix, leading.max()), leading):
        for digits in range(13):
            units = matrix / (first * 10.0**-digits)
            if (np.abs(units - np.rint(units)) <= noise * np.abs(units)).all():
                error = np.maximum(error, first * 10.0**-digits / 2)
                break
    return error
