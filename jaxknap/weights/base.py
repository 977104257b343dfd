"""The interface of all weights, which own whatever depends on their distribution."""

import abc
import functools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from ..core import fit
from ..core.arrays import epsilon, is_traced, safe_divide, safe_sqrt
from ..core.backend import as_results, in_numpy, lax, segment_sum, uses_numpy, xp
from ..core.model import Model, Number
from ..core.programs import FrugalJit

PER_ITEM_WEIGHT = Number(("item",), weight=1)
SIGNED_MEAN = PER_ITEM_WEIGHT._replace(signed=True)

Sampler = Callable[[Array, int], Array]
"""Maps a key and a count to that many draws of all items' weights, of shape (count, n)."""

_FIRST_ENTRIES = 16
"""Tuning: how many of each item's parameters `twins` compares first."""


class Terms(NamedTuple):
    """The parameters of a problem that concern its load."""

    capacity: Any
    allowance: Any
    """The feasibility tolerance on the capacity of a chance constraint; 0 under a penalty."""
    risk: Any
    """The probability of overload that is allowed; 1 under a penalty."""
    safety_factor: Any
    overloads: Any
    """For a chance constraint on scenarios, how many of them may overload."""
    penalty: Any
    """0 for a chance constraint."""

    @property
    def asks_certainty(self) -> Any:
        """Whether the probability is 1, as against a safety factor whose risk rounds to 0."""
        return (self.risk <= 0) & (self.safety_factor == 0)

    @property
    def cantelli_factor(self) -> float:
        """On the host, Cantelli's safety factor.

        Any load fits if its mean is so many standard deviations below the capacity.
        """
        return 1.001 * math.sqrt((1 - self.risk) / max(self.risk, 1e-300))


class Verdict(NamedTuple):
    """Whether a selection fits. The fields differ only if its risk's error leaves that open."""

    surely: Any
    possibly: Any


class Risk(NamedTuple):
    """A load's probability of overload, and a bound on the error of that."""

    probability: float
    error: float


class Bins(NamedTuple):
    """Disjoint selections, on the host."""

    of_item: np.ndarray
    """Each item's bin, or −1."""
    count: int  # type: ignore[assignment]

    def totals(self, rows: Any) -> np.ndarray:
        """For each bin, the sum of its items' rows."""
        is_packed = self.of_item >= 0
        with in_numpy():
            return segment_sum(rows[is_packed], self.of_item[is_packed], self.count)


def moment(formula: Callable[[Any], Array]) -> Any:
    """A property that NumPy computes for concrete weights, since JAX compiles for each shape."""

    @functools.wraps(formula)
    def get(weights: "Weights") -> Array:
        leaves = jax.tree.leaves(weights)
        if uses_numpy() or is_traced(leaves) or weights.batch_shape:
            return formula(weights)
        with in_numpy():
            found = formula(weights.on_host())
        return as_results(found, weights.dtype) if isinstance(leaves[0], Array) else found

    return property(get)


class Weights(Model):
    """The joint distribution of the items' weights, with marginal `mean` and `std`.

    A subclass declares its `numbers`, has `mean` and `std` as fields or properties, and writes
    `sampler`. It may add `overload`, and `covariance_times` unless it is `independent`. The other
    methods serve the tuned algorithms.
    """

    independent: ClassVar[bool] = False
    """Whether items are independent of each other."""
    exact: ClassVar[bool] = True
    """Whether `overload` is a closed form or a plain sum, and not a transform or a convolution.

    If not, it may take long, so callers watch the deadline, and with a key `solve` may estimate.
    """
    finite: ClassVar[bool] = False
    """Whether the weights take finitely many values, so that uncertain items can surely fit."""

    has_safety_factor: ClassVar[bool] = False
    """Whether every load is normal, so that its p-quantile is its mean plus Φ⁻¹(p) `std`s."""
    has_tail_mean: ClassVar[bool] = False
    """Whether `tail_mean` is written."""
    has_lattice: ClassVar[bool] = False
    """Whether loads are computed on a lattice of the values' common unit.

    Rescaling would hide that unit, and NumPy can refine a lattice where compiled code cannot.
    """

    if TYPE_CHECKING:  # fields in some subclasses, and properties in others

        @property
        def mean(self) -> Array: ...

        @property
        def std(self) -> Array: ...

    @abc.abstractmethod
    def sampler(self) -> Sampler:
        """A function that draws samples, differentiable in the distribution's parameters."""

    def sample(self, key: Array, count: int) -> Array:
        """`count` draws of all items' weights, of shape (count, n)."""
        if is_traced((self, key)) or not self.is_built_in:
            return _draw(self, key, count)
        return _compiled_draw(self, key, operator.index(count))

    @property
    def is_built_in(self) -> bool:
        """False for a user's subclass, which may run only in JAX, or only outside `jit`."""
        return type(self).__module__.startswith("jaxknap.")

    @property
    def scenarios(self) -> Array | None:
        """Equally likely scenarios, a row each, if they are the whole distribution."""
        return None

    def check_means(self) -> None:
        """Raise a ValueError for a concrete negative mean, which only a profit may have."""
        for name, number, value in self.walk():
            if number.signed:
                number.check(name, value)

    def require_normal(self, user: str, advice: str) -> None:
        """Raise a ValueError for `user`, with this advice, unless the weights are normal."""
        raise ValueError(f"{user} needs normal weights, not {type(self).__name__}: {advice}")

    def is_monotone(self) -> bool:
        """On the host, whether no item can make a load lighter, or lower its variance.

        The default suits independent weights that are normal or never negative.
        """
        return self.independent

    def certain_equivalent(self, terms: Terms) -> np.ndarray | None:
        """On the host, certain weights that give the same problem, where that is quicker."""
        return None

    def repeated(self, items: np.ndarray) -> Self:
        """For independent weights: these items, each as often as it is listed."""
        return self.map(lambda value, number: value[..., items] if number.axes else value)

    def semidefinite_lift(self, weights: Any) -> tuple[Array, Array] | None:
        """None, unless rounding can make the covariance indefinite: see `MultivariateNormal`."""
        return None

    def likelihood_ratios(self, draws: Array) -> Any:
        """1 for each draw, with the score function as its derivative.

        This covers the parameters in which the draws themselves are not differentiable.
        """
        return 1.0

    @property
    def heaviest(self) -> Array:
        """Each item's largest possible weight."""
        return xp.where(self.std > 0, xp.inf, self.mean)

    @property
    def lightest(self) -> Array:
        """Each item's least possible weight. The default suits weights that may be near 0."""
        return xp.where(self.std > 0, 0, self.mean)

    def split(self) -> tuple[np.ndarray, np.ndarray]:
        """On the host, a large d and an n×k matrix F with Σ = diag(d) + FFᵀ up to rounding.

        Any error is subtracted from d, even below 0, so that no selection's variance is overstated.
        Subclasses with dependent items override this.
        """
        return np.asarray(self.std, np.float64) ** 2, np.zeros((self.size, 0))

    def quantiles(self, terms: Terms) -> np.ndarray:
        """On the host, the least capacity at which each item alone meets a chance constraint."""
        raise NotImplementedError(f"{type(self).__name__} weights have no known quantiles")

    def rounded_down(self, cell: float, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """In NumPy, weights that are not `exact`, rounded down to the first so many multiples.

        Returns each item's probabilities, and the mean that it loses. A weight of `cells` multiples
        or more counts in neither.
        """
        raise NotImplementedError(f"{type(self).__name__} weights cannot be rounded")

    def twins(self) -> np.ndarray:
        """On the host, a label for each item, equal for items that are exchangeable.

        Swapping two such items changes no load's distribution.
        """
        rows = [
            np.moveaxis(value, number.axes.index("item"), 0).reshape(self.size, -1)
            for _, number, value in self.walk()
            if number.axes.count("item") == 1
        ]
        # Long rows are slow to sort, and their first entries usually tell them all apart.
        for width in (_FIRST_ENTRIES, None):
            table = np.hstack([row[:, :width] for row in rows]) + 0.0
            distinct, place = np.unique(table, axis=0, return_inverse=True)
            if len(distinct) == self.size or all(row.shape[1] <= _FIRST_ENTRIES for row in rows):
                break
        return place.ravel()

    def over_batches(self, key: Array, function: Callable[[Array], Any]) -> Any:
        """`function` of each of several equal batches of draws; or of all `scenarios`, as one."""
        if self.scenarios is not None:
            return jax.tree.map(lambda result: result[None], function(self.scenarios))
        draw = self.sampler()
        apply = jax.checkpoint(lambda key: function(draw(key, 2048)))
        return jax.lax.map(apply, jax.random.split(key, 16))

    def cantelli_cut(self, risk: Array, x: Array) -> tuple[Array, Array]:
        """w and e, such that w·y ≤ c + e for every y that overloads c with at most this risk.

        This is Cantelli's inequality, with the standard deviation replaced by a tangent near `x`.
        For dependent items, it is replaced by the sum of their standard deviations.
        """
        factor = safe_sqrt(risk / (1 - risk))
        if not self.independent:
            return self.mean - factor * self.std, xp.zeros_like(factor)
        t = safe_sqrt(xp.sum(self.std**2 * x))
        t = lax.stop_gradient(xp.where(t > 0, t, xp.max(self.std)))
        return self.mean - factor * self.std * safe_divide(self.std, 2 * t), factor * t / 2

    def adjusted(self, shift: Array, stretch: Array) -> Self:
        """These weights with each mean plus `shift`, and each `std` times `stretch`."""
        return self.replace(mean=self.mean + shift, std=self.std * stretch)

    def covariance_times(self, x: Array) -> Array:
        """Σx. Subclasses with dependent items override this."""
        return self.std * (self.std * x)

    def load(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the load χ·x."""
        return xp.sum(self.mean * x), safe_sqrt(xp.sum(x * self.covariance_times(x)))

    def std_rounding(self, x: Array) -> Any:
        """How far rounding can move the load's standard deviation, beyond its own last digits."""
        return 0.0

    def loads_of_bins(self, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
        """In NumPy, the mean and the standard deviation of each bin's load."""
        return bins.totals(self.mean), np.sqrt(np.maximum(self._variances_of_bins(bins), 0))

    def _variances_of_bins(self, bins: Bins) -> np.ndarray:
        """Subclasses with dependent items override this."""
        return bins.totals(np.square(self.std))

    def overloads_of_bins(self, bins: Bins, capacity: float, limit: float) -> Any:
        """In NumPy, each bin's expected overload and its risk; or None if each takes its own work.

        A certain load fits up to the `limit`.
        """
        return None

    def is_integral(self) -> Array:
        """Whether the weights that are certain are all integers."""
        return xp.all(fit.is_integer(self.mean) | (self.std > 0), axis=-1)

    def overload(
        self, x: Array, capacity: Array, allowance: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        """The expected overload, and the probabilities of fit and of overload.

        A load that is certain still fits if it exceeds the capacity by up to `allowance`.
        """
        raise ValueError(
            f"{type(self).__name__} weights have no closed form for the load: use jk.simulate"
        )

    def shortfall(self, x: Array, demand: Array, allowance: Any) -> tuple[Array, Array, Array]:
        """The expected shortfall, and the probabilities that the load covers `demand` and does not.

        A load still covers it if it is short by less than `allowance`. The default suits weights
        that are never negative, and uses (c − G)⁺ = (G − c)⁺ − (G − c).
        """
        least = demand - allowance
        overload, short, covers = self.overload(x, least)
        expected = overload - (xp.sum(self.mean * x) - least) + allowance * short
        is_sure = xp.sum(self.lightest * x) >= least
        figures = (xp.maximum(expected, 0), covers, short)
        expected, covers, short = map(functools.partial(xp.where, is_sure), (0, 1, 0), figures)
        return expected, covers, short

    def covers(self, x: Array, terms: Terms) -> Verdict:
        """Whether the load of `x` reaches `terms.capacity` with the probability asked for."""
        least = terms.capacity - terms.allowance
        is_sure = xp.sum(self.lightest * x) >= least
        # It falls short too often if it exceeds `least` with a probability below p. That is near 1,
        # so its rounding is allowed for, but never by a noticeable part of the risk.
        below_p = (1 - terms.risk) * (1 - xp.minimum(4 * epsilon(x), terms.risk / 1000))
        fails = self.fits(x, terms._replace(capacity=least, allowance=0.0, risk=below_p))
        may_fall_short = xp.asarray(terms.risk > 0)
        return Verdict(
            surely=is_sure | (may_fall_short & ~fails.possibly),
            possibly=is_sure | (may_fall_short & ~fails.surely),
        )

    def tail_mean(self, x: Array, risk: Array, sign: int) -> tuple[Array, Any]:
        """The CVaR, and a bound on its error beyond rounding.

        It is the mean of the highest loads, of probability `risk`; or for the sign −1, the lowest.
        """
        raise NotImplementedError(f"{type(self).__name__} weights have no known CVaR")

    def why_unknown(self, like: Array, is_alone: bool) -> str | None:
        """The error message for an `overload` that is NaN in the precision of `like`.

        `is_alone` says that one concrete problem was evaluated.
        """
        return None

    def rough_overload(self, x: np.ndarray, capacity: float, allowance: float) -> Any:
        """In NumPy, a quick estimate of the expected overload and the risk; or None."""
        return None

    def fits(self, x: Array, terms: Terms) -> Verdict:
        """Whether the load of `x` meets a chance constraint."""
        fits = self.overload(x, terms.capacity, terms.allowance)[2] <= terms.risk
        return Verdict(fits, fits)

    def risk_of(self, x: np.ndarray, terms: Terms) -> Risk:
        """In NumPy, for weights that are not `exact`: the risk, as precisely as `fits` has it."""
        raise NotImplementedError(f"{type(self).__name__} weights have no known risk")

    def risk_with_tolerance(self, risk: Array, single: bool) -> Array:
        """`risk` plus a rounding tolerance, for weights whose loads can attain it exactly."""
        return risk

    def takes_uncertain(self, x: Array) -> Array:
        """Whether `x` has a positive fraction of an uncertain item, which probability 1 bars."""
        return ((x > 0) & (self.std > 0)).any(axis=-1)


def _draw(weights: Weights, key: Array, count: int) -> Array:
    return weights.sampler()(key, count)


_compiled_draw = FrugalJit(_draw, static_argnums=(2,))


def with_scores(weights: Weights, draws: Array, figures: Array) -> Array:
    """Add the score-function terms to `figures`, so that their mean has unbiased derivatives.

    The last axis of `figures` runs over the `draws`. The mean of the other draws serves as a
    baseline for each, which reduces the variance without bias.
    """
    ratios = weights.likelihood_ratios(draws)
    count = len(draws)
    if isinstance(ratios, float):
        return figures
    others = (xp.sum(figures, axis=-1, keepdims=True) - figures) / max(count - 1, 1)
    return figures + xp.broadcast_to(ratios - 1, figures.shape) * (
        figures - lax.stop_gradient(others)
    )
