"""Independent weights that are positive and skewed, given by mean and standard deviation.

Their load is known through its Laplace transform, which `laplace.py` inverts. The inversion has an
absolute error, which a large penalty would magnify. Far from the capacity, moment inequalities are
tighter. So each result is clipped to those bounds, and its error is at most the distance between
them.

Gamma and log-normal weights are both generalised gamma convolutions: limits of sums of gammas. So
each transform decreases in modulus along a line Re s = const, and for real s it lies below that of
the gamma with the same mean and standard deviation, by Jensen's inequality.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import deadline
from ..core.arrays import Numbers, epsilon, is_traced, safe_divide
from ..core.backend import Array, lax, uses_numpy, xp
from . import laplace, tail_mean
from .base import PER_ITEM_WEIGHT, Risk, Sampler, Terms, Verdict, Weights
from .normal import Normal

_NARROW = 0.25
"""Items with a smaller σ/μ are centred at their mean, and others at 0, for the least
cancellation."""
_NEARLY_CERTAIN = 1e-3
_CHUNK = 256
"""How many items are transformed at a time, which limits the memory."""
_CACHED = 4096
"""Tuning: how many pairs of an item and a point NumPy takes at a time, to stay in the cache."""
_FEW_BLOCKS = 16
"""Tuning: so many blocks of items take under half a second, so they ignore the deadline."""


class Overload(NamedTuple):
    """E[(G − c)⁺] and P(G > c) for the load G, with their errors."""

    expected: Array
    probability: Array
    expected_error: Array
    probability_error: Array
    resolved: Array
    """Whether both errors are within `laplace.tolerance`, the first relative to the window."""


class Envelope(NamedTuple):
    """A variable Q with G ≤ Q + R, where R ≥ 0 is nearly always 0. Fields may list several.

    Q is sub-gamma: log E[exp(t·(Q − mean))] ≤ variance·t²/(2·(1 − scale·t)).
    """

    mean: Array
    variance: Array
    scale: Array
    rest_mean: Any = 0.0
    """E[R]."""
    rest_probability: Any = 0.0
    """P(R > 0)."""


class Skewed(Weights):
    """Independent positive weights, whose load is known through its Laplace transform."""

    mean: Array
    std: Array

    numbers: ClassVar = {"mean": PER_ITEM_WEIGHT, "std": PER_ITEM_WEIGHT}
    independent: ClassVar[bool] = True
    exact: ClassVar[bool] = False
    has_tail_mean: ClassVar[bool] = True

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean, self.std = self._accept(mean=mean, std=std)
        if not is_traced((self.mean, self.std)):
            self._check_together()

    @property
    def third_cumulant(self) -> Array:
        return self._skewness(safe_divide(self.std, self.mean)) * self.std**3

    def quantiles(self, terms: Terms) -> np.ndarray:
        variation = np.asarray(safe_divide(self.std, self.mean))
        ratio = self._unit_quantile(np.where(variation > 0, variation, 1), terms)
        return np.asarray(self.mean * np.where(variation > 0, ratio, 1))

    def rounded_down(self, cell: float, cells: int) -> tuple[np.ndarray, np.ndarray]:
        mean, variation = np.asarray(self.mean)[:, None], np.asarray(self.variation)[:, None]
        edges = cell * np.arange(cells + 1)
        is_wide = variation > _NEARLY_CERTAIN
        ratios = edges / np.where(is_wide, mean, 1)
        below, mean_below = self._unit_below(np.where(is_wide, variation, 1), ratios)
        # Any other weight is 10 standard deviations below its mean with a probability under 1e-21.
        sure = edges > mean * (1 - 10 * variation)
        below, mean_below = (np.where(is_wide, each, sure) for each in (below, mean_below))
        pmf = np.maximum(np.diff(below, axis=1), 0)
        return pmf, np.maximum(mean[:, 0] * mean_below[:, -1] - pmf @ edges[:-1], 0)

    @abc.abstractmethod
    def _unit_below(self, variation: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(X < at) and E[X; X < at], for a weight X of mean 1."""

    @abc.abstractmethod
    def _unit_quantile(self, variation: np.ndarray, terms: Terms) -> np.ndarray:
        """The quantile at the required probability, for a weight of mean 1."""

    @abc.abstractmethod
    def _skewness(self, variation: Array) -> Array:
        """The skewness for this coefficient of variation."""

    def _check_together(self) -> None:
        impossible = (np.asarray(self.mean) == 0) & (np.asarray(self.std) > 0)
        if impossible.any():
            raise ValueError(
                f"{type(self).__name__} weights are never negative, so std must be 0 where mean "
                f"is 0, but it is not for item {np.argwhere(impossible)[0, -1]}"
            )

    def _valid_together(self) -> Array:
        return xp.all((self.mean > 0) | (self.std == 0))

    def certain_equivalent(self, terms: Terms) -> np.ndarray | None:
        return None if np.square(self.std).any() else self.mean

    def why_unknown(self, like: Array, is_alone: bool) -> str:
        return (
            f"these {type(self).__name__} weights have tails too heavy to evaluate to "
            f"{laplace.tolerance(like):g}: use jk.simulate"
        )

    def normal_fit(self) -> Normal:
        """The normal weights with the same means and standard deviations."""
        return Normal(self.mean, self.std)

    def sampler(self) -> Sampler:
        variation = safe_divide(self.std, jnp.asarray(self.mean))
        random = variation > jnp.finfo(variation.dtype).eps

        def draw(key: Array, count: int) -> Array:
            unit = self._unit_mean(key, jnp.where(random, variation, 1)[None], (count, self.size))
            return self.mean[None] * jnp.where(random[None], unit, 1)

        return draw

    @abc.abstractmethod
    def _unit_mean(self, key: Array, variation: Array, shape: tuple[int, int]) -> Array:
        """Draws with mean 1 and standard deviation `variation`."""

    @property
    def variation(self) -> Array:
        """The coefficient of variation σ/μ."""
        return safe_divide(self.std, self.mean)

    def overload(
        self, x: Array, capacity: Array, allowance: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        """The results are NaN where they cannot be computed to `laplace.tolerance`."""
        found = self.overload_with_errors(x, capacity, allowance)
        figures = (found.expected, 1 - found.probability, found.probability)
        expected, fits, over = (xp.where(found.resolved, figure, xp.nan) for figure in figures)
        return expected, fits, over

    def fits(self, x: Array, terms: Terms) -> Verdict:
        found = self.overload_with_errors(x, xp.asarray(terms.capacity + terms.allowance, x.dtype))
        allowed = ~((terms.risk <= 0) & self.takes_uncertain(x))
        return Verdict(
            allowed & (found.probability + found.probability_error <= terms.risk),
            allowed & (found.probability - found.probability_error <= terms.risk),
        )

    def tail_mean(self, x: Array, risk: Array, sign: int) -> tuple[Array, Any]:
        return tail_mean.by_bisection(self, x, risk, sign)

    def risk_of(self, x: Any, terms: Terms) -> Risk:
        try:
            found = self.overload_with_errors(x, xp.asarray(terms.capacity + terms.allowance))
        except deadline.Overdue:
            return Risk(0.5, 0.5)
        return Risk(float(found.probability), float(found.probability_error))

    def overload_with_errors(
        self,
        x: Array,
        capacity: Array,
        allowance: Any = 0.0,
        effort: laplace.Effort = laplace.USUAL,
    ) -> Overload:
        """A load that is certain still fits if it exceeds the capacity by up to `allowance`."""
        if uses_numpy() and x.any() and not x.all():  # items that are left out need no transform
            taken = self.map(lambda value, _: value[x != 0])
            return taken.overload_with_errors(x[x != 0], capacity, allowance, effort)
        x = x + lax.stop_gradient(xp.maximum(x, 0) - x)  # the transform is undefined for x < 0
        mean, load_std = self.load(x)
        slack = capacity - mean
        # Where the load is certain, or surely too heavy, the sum is unused and must stay finite.
        certain = load_std == 0
        skip = certain | (capacity <= xp.sum(xp.where(self.std > 0, 0, self.mean * x)))
        at = xp.where(skip, lax.stop_gradient(mean) + 1, capacity)

        contour = self.contour(x, at, effort=effort)
        origins, logs = self.log_transforms(x, contour.points)
        psi_errors = laplace.TransformErrors(
            self.log_rounding(x, contour.points, logs), self.transform_error(x)
        )
        fits, underload = laplace.invert(
            contour, at - xp.sum(origins), xp.sum(logs, axis=0), psi_errors
        )
        # The results are clipped to the bounds of Jensen, Scarf and Cantelli.
        lower = xp.where(slack < 0, -slack, 0)
        radius = xp.hypot(xp.where(skip, 1, load_std), slack)
        upper = lower + load_std**2 / (2 * (radius + xp.abs(slack)))
        max_probability = xp.where(slack > 0, (load_std / radius) ** 2, 1)
        far_expected, far_probability = self.tail_bounds(x, capacity)
        upper = xp.where(far_expected < upper, far_expected, upper)
        max_probability = xp.where(
            far_probability < max_probability, far_probability, max_probability
        )

        rounding = 2 * epsilon(x) * (capacity + mean)  # the rounding error of `slack`
        errors = (
            xp.minimum(underload.error + rounding, upper - lower),
            xp.minimum(fits.error, max_probability),
        )
        expected_error, probability_error = (
            lax.stop_gradient(xp.where(skip, 0, e)) for e in errors
        )
        tolerance = laplace.tolerance(x)
        sure = xp.where(certain, -slack > allowance, True)
        return Overload(
            xp.where(skip, lower, xp.clip(underload.value - slack, lower, upper)),
            xp.where(skip, sure.astype(x.dtype), xp.clip(1 - fits.value, 0, max_probability)),
            expected_error,
            probability_error,
            (expected_error <= tolerance * contour.window + rounding)
            & (probability_error <= tolerance),
        )

    def tail_bounds(self, x: Array, capacity: Array) -> tuple[Array, Array]:
        """Upper bounds on E[(G − c)⁺] and P(G > c) by Bernstein's inequality, or else inf.

        They are loose, but fall exponentially beyond the mean load. Not differentiable.
        """
        weights, x, capacity = lax.stop_gradient((self, x, capacity))
        mean, variance, scale, rest_mean, rest_probability = weights.envelope(x)
        slack = capacity - mean * (1 + 4 * epsilon(x))
        root = xp.sqrt(1 + 2 * scale * slack / variance)
        # The best t in Chernoff's bound; and y⁺ ≤ exp(t·y − 1)/t for every y.
        t = 2 * slack / (variance * root * (1 + root))
        tail = xp.exp(-t * slack * root / (1 + root))
        limits = (tail / (np.e * t) + rest_mean, tail + rest_probability)
        expected, probability = (
            xp.min(xp.where((t > 0) & (limit >= 0), limit, xp.inf)) for limit in limits
        )
        return expected, probability

    def contour(
        self, x: Array, capacity: Array, noise: Any = 0.0, effort: laplace.Effort = laplace.USUAL
    ) -> laplace.Contour:
        """The contour for the load of `x` plus normal noise with the standard deviation `noise`."""
        mean, std, capacity, noise = lax.stop_gradient(
            (self.mean * x, xp.abs(self.std * x), capacity, noise)
        )

        def tilted_mean(s: Array) -> Array:
            """A lower bound on −log ψ(s)/s, with a gamma's transform in place of each item's."""
            z = s[None] * safe_divide(std**2, xp.abs(mean))[:, None]
            fraction = xp.where(z < 1e-3, z / 2, 1 - xp.log1p(z) / xp.maximum(z, 1e-3))
            return xp.sum(mean[:, None] * (1 - fraction), axis=0) - s * noise**2 / 2

        load_std = xp.sqrt(xp.sum(std**2) + noise**2)
        scale = xp.maximum(load_std, epsilon(x) * (capacity + xp.sum(mean)) + 1e-15)
        above_certain = capacity - xp.sum(xp.where(std > 0, 0, mean))
        widest = xp.where((noise == 0) & (above_certain > 0), above_certain, xp.inf)
        return laplace.contour_for(tilted_mean, scale, capacity, widest, effort)

    def log_transforms(self, x: Array, points: Array) -> tuple[Array, Array]:
        """For each item's load xᵢχᵢ, an origin oᵢ, and a row of log E[exp(−s·(xᵢχᵢ − oᵢ))]."""
        origins, (logs,) = self._transforms(x, points, tilted=False)
        return origins, logs

    def with_slopes(self, x: Array, points: Array) -> tuple[Array, Array, Array, Array]:
        """`log_transforms`, and two derivatives in xᵢ of each item's uncentred log transform."""
        origins, (logs, mean, variance) = self._transforms(x, points, tilted=True)
        rate = self.mean.astype(points.dtype)[:, None] * points[None]
        return origins, logs, -rate * mean, rate**2 * variance

    def log_rounding(self, x: Array, points: Array, logs: Array) -> Array:
        """At each point, the rounding error of the sum of `log_transforms`, in machine epsilons.

        It excludes the error proportional to the sum itself, and grows with the number of items.
        """
        s, variation, centred, random = lax.stop_gradient(self._with_unit_means(x, points))
        each = self.unit_rounding(s, variation, centred[:, None], lax.stop_gradient(logs))
        return xp.sum(xp.where((random & (x != 0))[:, None], each, 0), axis=0)

    def _with_unit_means(self, x: Array, points: Array) -> tuple[Array, Array, Array, Array]:
        """The arguments of `unit_transform`, and which items are random."""
        variation = self.variation
        random = variation > epsilon(x) ** 2
        centred = variation < _NARROW
        s = (self.mean * x).astype(points.dtype)[:, None] * points[None]
        return s, xp.where(random, variation, 0.1)[:, None], centred, random

    def _transforms(self, x: Array, points: Array, tilted: bool) -> tuple[Array, list[Array]]:
        (s, variation, centred, random) = self._with_unit_means(x, points)
        mean = self.mean * x
        unit = partial(self.unit_transform, tilted=tilted)
        certain = (0, 1, 0)[: 3 if tilted else 1]
        if uses_numpy():
            found = [np.full_like(s, figure) for figure in certain]
            needed = np.flatnonzero(random & (tilted | (mean != 0)))
            step = max(_CACHED // len(points), 1)
            for rows in np.split(needed, range(step, len(needed), step)):
                if len(needed) > _FEW_BLOCKS * step:
                    deadline.heed()
                parts = unit(s[rows], variation[rows], centred[rows, None])
                for result, part in zip(found, parts, strict=True):
                    result[rows] = part
        else:
            parts = _in_chunks(unit, s, variation, centred[:, None])
            found = [xp.where(random[:, None], *pair) for pair in zip(parts, certain, strict=True)]
        return xp.where(centred, mean, 0), found

    @abc.abstractmethod
    def unit_transform(
        self, s: Array, variation: Array, centred: Array, tilted: bool
    ) -> list[Array]:
        """log E[exp(−s·(X − centred))] for X of mean 1, with a row for each item.

        If `tilted`, also the mean and the variance of X when its density is weighted by exp(−s·X).
        """

    @abc.abstractmethod
    def unit_rounding(self, s: Array, variation: Array, centred: Array, logs: Array) -> Array:
        """`log_rounding` for each of the `logs` that `unit_transform` gave."""

    def allows_tilt(self, x: Array, capacity: Array, noise: Array, t: Array) -> Any:
        """Whether E[exp(t·(G + N − c))] ≤ 1, and with a factor χᵢ/μᵢ in it at most 4.

        G is the load of `x`, and N normal with the standard deviation `noise`. A heavy tail allows
        no t > 0.
        """
        return False

    @abc.abstractmethod
    def envelope(self, x: Array) -> Envelope:
        """The sub-gamma `Envelope` of the load of `x`."""

    def transform_error(self, x: Any) -> Array:
        """A bound on the error of ψ other than rounding, wherever Re s ≥ 0."""
        return xp.zeros((), x.dtype)

    def slope_errors(self, x: Array, damping: Array) -> Array:
        """For each item, a bound on the error of E[χ·exp(−s·xχ)]/μ other than rounding.

        It holds wherever Re s ≥ `damping`.
        """
        return xp.zeros_like(x)


def _in_chunks(function: Callable[..., list[Array]], *rows: Array) -> list[Array]:
    if len(rows[0]) <= _CHUNK:
        return function(*rows)
    one = jax.checkpoint(lambda row: [a[0] for a in function(*(part[None] for part in row))])
    return jax.lax.map(one, rows, batch_size=_CHUNK)
