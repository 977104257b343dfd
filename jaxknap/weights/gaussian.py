"""The interface of jointly normal weights."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ..core import normal
from ..core.backend import xp
from .base import Bins, Terms, Verdict, Weights


class Gaussian(Weights):
    """Jointly normal weights: a load is determined by its mean and standard deviation."""

    dense: ClassVar[bool] = False
    """Whether `shifted_solver` takes cubic time, so that solvers should use `condensed`."""
    has_safety_factor: ClassVar[bool] = True
    has_tail_mean: ClassVar[bool] = True

    def require_normal(self, user: str, advice: str) -> None:
        pass

    def overloads_of_bins(self, bins: Bins, capacity: float, limit: float) -> Any:
        loads: Any = self.loads_of_bins(bins)
        mean, std = loads
        overload, _, risk = map(np.asarray, normal.overload(capacity - mean, std))
        return overload, np.where(std > 0, risk, mean > limit)

    def condensed(self, index: Array, merged: Array) -> "Gaussian":
        """The items at `index`, and one more that is the sum of those marked in `merged`."""
        raise NotImplementedError("only dense weights condense")

    def overload(
        self, x: Array, capacity: Array, allowance: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        return self._beyond(x, capacity, allowance, 1)

    def shortfall(self, x: Array, demand: Array, allowance: Any) -> tuple[Array, Array, Array]:
        return self._beyond(x, demand, allowance, -1)

    def _beyond(
        self, x: Array, limit: Array, allowance: Any, sign: int
    ) -> tuple[Array, Array, Array]:
        mean, std = self.load(x)
        slack = limit - mean if sign > 0 else mean - limit
        expected, holds, fails = normal.overload(slack, std)
        sure = (std == 0) & (-slack <= allowance)
        return expected, xp.where(sure, 1, holds), xp.where(sure, 0, fails)

    def tail_mean(self, x: Array, risk: Array, sign: int) -> tuple[Array, Any]:
        mean, std = self.load(x)
        finite = mean + sign * normal.tail_factor(risk) * std
        return xp.where((risk <= 0) & self.takes_uncertain(x), sign * xp.inf, finite), 0.0

    def fits(self, x: Array, terms: Terms) -> Verdict:
        std = xp.sqrt(xp.maximum(self.load_variance(x), 0))
        slack = terms.capacity - (self.mean * x).sum(axis=-1) - terms.safety_factor * std
        fits = slack >= -terms.allowance
        certainty = terms.asks_certainty
        if certainty is not False:
            fits = fits & ~(certainty & self.takes_uncertain(x))
        return Verdict(fits, fits)

    def quantiles(self, terms: Terms) -> np.ndarray:
        return np.asarray(self.mean + terms.safety_factor * self.std)

    def load_variance(self, x: Array) -> Array:
        """xᵀΣx, which rounding can take below 0."""
        return (x * self.covariance_times(x)).sum(axis=-1)

    @abc.abstractmethod
    def shifted_solver(self, shift: Array, mask: Array) -> Callable[[Array], Array]:
        """Solves (diag(shift) + diag(mask) Σ diag(mask)) y = r for the rows r of a matrix."""

    @abc.abstractmethod
    def roots(self) -> tuple[Array, Array]:
        """Differentiably, r and an n×`rank` matrix F with Σ = diag(r²) + FFᵀ."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The largest number of columns that F from `split` can have."""
