"""The class `Discrete`: its parameters, and its implementation of `Weights`."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core import deadline, fit
from ...core.arrays import (
    Numbers,
    checked_integer,
    is_traced,
    power_of_two,
    safe_divide,
    safe_sqrt,
    to_array,
)
from ...core.backend import Array, in_numpy, lax, uses_numpy, xp
from ...core.custom_rules import with_jvp
from ...core.labels import labels_of
from ...core.model import Number
from .. import tail_mean
from ..base import Risk, Sampler, Terms, Verdict, Weights, moment
from ..normal import Normal
from . import compiled, on_host
from .figures import TOLERANCE, Overload, common_unit
from .histories import MAX_ENTRIES, Readings, Table, histories_in, listed_histories, table_of
from .kinds import SINGLE_ROUNDING, Kind, kinds_of, taken

_CELLS = (2**12, 2**14, 2**16, 2**18)
_TRACED_CELLS = 2**14
_GOOD_ENOUGH = 1e-12
"""In NumPy, results are refined while their errors exceed this. For the expected overload it is
relative to the load's standard deviation."""


class Discrete(Weights):
    """Independent items with a few possible weights each. Their load is found by convolution.

    Args:
        values: the weights, at least 0, of shape (..., n, m); or one row that all items share.
        probabilities: of shape (..., n, m), or one shared row. Each row adds up to 1, and is padded
            with probabilities of 0.
        cells: the size of the lattice on which compiled code finds the load. By default it suits
            the values, or is 16,384 if they are traced.

    References:
        For convolution on a lattice: Embrechts and Frei, "Panjer recursion versus FFT for compound
        distributions", 2009.

    >>> Discrete([0, 1], [[0.1, 0.9], [0.25, 0.75]]).mean.tolist()
    [0.9, 0.75]
    """

    values: Array
    probabilities: Array
    cells: int = eqx.field(static=True)
    readings: Readings | None = eqx.field(static=True, default=None)

    numbers: ClassVar = {
        "values": Number(("item", "outcome"), weight=1),
        "probabilities": Number(("item", "outcome"), high=1.0),
    }
    independent: ClassVar[bool] = True
    exact: ClassVar[bool] = False
    has_tail_mean: ClassVar[bool] = True
    has_lattice: ClassVar[bool] = True
    finite: ClassVar[bool] = True

    def __init__(
        self, values: Numbers, probabilities: Numbers, *, cells: int | None = None
    ) -> None:
        given = _with_rows(values=values, probabilities=probabilities)
        self.values, self.probabilities = self._accept(**given)
        self.readings = None
        if not is_traced(self.probabilities):
            self._check_together()
        # Inside `jit` the fields are traced even for constants, so size the lattice from the input.
        self.cells = (
            _cells_for(**given) if cells is None else checked_integer("cells", cells, least=4)
        )

    @classmethod
    def from_histories(cls, histories: Iterable[Numbers] | Mapping[Any, Numbers]) -> "Discrete":
        """Weights in which each of an item's past weights is equally likely.

        Args:
            histories: a list or a mapping with each item's past weights, of any lengths. Their
                order matters to `backtest`.

        Returns:
            `Discrete` weights.

        >>> Discrete.from_histories([[30, 45, 60], [20, 30]]).mean.tolist()
        [45.0, 25.0]
        """
        weights = cls.of_histories(listed_histories(histories))
        weights._remember_labels(labels_of("histories", histories, ("item",)))
        return weights

    @classmethod
    def of_histories(cls, rows: list[Any], presence: Any = None) -> "Discrete":
        """Weights from validated histories, and each item's probability of being present."""
        table = table_of(rows, presence)
        return cls(table.values, table.probabilities).replace(readings=table.readings)

    def repeated(self, items: np.ndarray) -> "Discrete":
        """These items, each as often as it is listed, on a lattice that suits them."""
        if len(items) * self.values.shape[-1] > MAX_ENTRIES:
            raise ValueError(
                f"{len(items):,} copies with up to {self.values.shape[-1]:,} values each pass the "
                f"limit of {MAX_ENTRIES:,} entries"
            )
        weights = Discrete(*(np.asarray(a)[items] for a in (self.values, self.probabilities)))
        if self.readings is None:
            return weights
        return weights.replace(readings=Readings(self.readings.columns[item] for item in items))

    def histories(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The input of `of_histories`: each item's equally likely values, and its presence."""
        pmf = np.asarray(self.probabilities, np.float64)
        return histories_in(Table(np.asarray(self.values), pmf, self.readings))

    def _check_together(self) -> None:
        totals = np.asarray(self.probabilities, np.float64).sum(axis=-1)
        if (wrong := np.abs(totals - 1) > self._sum_tolerance).any():
            *member, item = np.argwhere(wrong)[0].tolist()
            where = "".join(f"batch member {index}, " for index in member)
            raise ValueError(
                f"probabilities must add up to 1, but those of {where}item {item} add up to "
                f"{totals[wrong][0]:.9g}"
            )

    def _valid_together(self) -> Array:
        return xp.all(xp.abs(xp.sum(self.probabilities, axis=-1) - 1) <= 2 * self._sum_tolerance)

    @property
    def _sum_tolerance(self) -> float:
        return 1e-5 if fit.is_single(self.probabilities) else 1e-6

    @property
    def _pmf(self) -> Array:
        """The probabilities, normalised to sum to 1."""
        return self.probabilities / self.probabilities.sum(axis=-1, keepdims=True)

    @moment
    def mean(self) -> Array:
        return (self._pmf * self.values).sum(axis=-1)

    @moment
    def std(self) -> Array:
        # Offsets from one of the item's own values give a certain item a `std` of exactly 0.
        heaviest = lax.stop_gradient(self.heaviest)
        unit = power_of_two(heaviest)  # so that no square overflows
        offsets = (self.values - heaviest[..., None]) / unit[..., None]
        offsets = offsets - xp.sum(self._pmf * offsets, axis=-1, keepdims=True)
        return unit * safe_sqrt(xp.sum(self._pmf * offsets * offsets, axis=-1))

    def load(self, x: Array) -> tuple[Array, Array]:
        """These weights are never rescaled, so the squares are scaled here against overflow."""
        parts = self.std * x
        unit = power_of_two(xp.max(xp.abs(parts)))
        return xp.sum(self.mean * x), unit * safe_sqrt(xp.sum((parts / unit) ** 2))

    @property
    def third_cumulant(self) -> Array:
        return xp.sum(self._pmf * (self.values - self.mean[..., None]) ** 3, axis=-1)

    @property
    def heaviest(self) -> Array:
        return xp.max(xp.where(self.probabilities > 0, self.values, 0), axis=-1)

    @property
    def lightest(self) -> Array:
        return xp.min(xp.where(self.probabilities > 0, self.values, xp.inf), axis=-1)

    def quantiles(self, terms: Terms) -> np.ndarray:
        order = np.argsort(-self.values, axis=1)
        values, pmf = (np.take_along_axis(a, order, 1) for a in (self.values, self._pmf))
        beyond = np.cumsum(pmf, axis=1) > terms.risk
        return np.asarray(values[np.arange(self.size), beyond.argmax(axis=1)])

    def rounded_down(self, cell: float, cells: int) -> tuple[np.ndarray, np.ndarray]:
        steps = np.minimum(np.asarray(self.values) // cell, cells).astype(int)
        pmf = np.zeros((self.size, cells + 1))
        np.add.at(pmf, (np.arange(self.size)[:, None], steps), self._pmf)
        lost = np.where(steps < cells, self.values - steps * cell, 0)
        return pmf[:, :cells], np.sum(lost * self._pmf, axis=1)

    def certain_equivalent(self, terms: Terms) -> np.ndarray | None:
        """At probability 1, a selection must fit with every item at its heaviest."""
        with in_numpy():
            heaviest = np.asarray(self.heaviest)
        varies = (self.values < heaviest[:, None]) & (self.probabilities > 0)
        return heaviest if terms.risk <= 0 or not varies.any() else None

    def why_unknown(self, like: Array, is_alone: bool) -> str:
        advice = "round them" if is_alone else "evaluate one at a time, give Discrete more cells"
        return (
            f"these values, times x, have no common unit that is coarse enough to "
            f"evaluate them to {TOLERANCE:g}: {advice}, or use jk.simulate"
        )

    def rough_overload(self, x: np.ndarray, capacity: float, allowance: float) -> Any:
        """On the coarsest lattice."""
        return next(on_host.figures_of(self.kinds(x), capacity, allowance))[:2]

    def normal_fit(self) -> Normal:
        """The normal weights with the same means and standard deviations."""
        return Normal(self.mean, self.std)

    def adjusted(self, shift: Array, stretch: Array) -> "Discrete":
        change = shift[:, None] + (stretch[:, None] - 1) * (self.values - self.mean[:, None])
        return self.replace(values=self.values + xp.where(self.probabilities > 0, change, 0))

    def is_integral(self) -> Array:
        return xp.all(fit.is_integer(self.values) | (self.probabilities == 0), axis=(-2, -1))

    def sampler(self) -> Sampler:
        values = jnp.asarray(self.values)
        pmf = lax.stop_gradient(jnp.asarray(self._pmf))
        ends = jnp.cumsum(pmf, axis=1)
        last = pmf.shape[1] - 1 - jnp.argmax(pmf[:, ::-1] > 0, axis=1).astype(np.int32)

        def draw(key: Array, count: int) -> Array:
            uniform = jax.random.uniform(key, (self.size, count), pmf.dtype)
            drawn = jnp.minimum(_places(ends, uniform, "right"), last[:, None])
            return jnp.take_along_axis(values, drawn, axis=1).T

        return draw

    def likelihood_ratios(self, draws: Array) -> Array:
        return _ones_with_scores(*lax.stop_gradient((draws, self.values)), self._pmf)

    def twins(self) -> np.ndarray:
        """Exchangeable items have the same distribution, in whatever order it is written."""
        return kinds_of(self.values, self.probabilities)[1]

    def kinds(self, x: np.ndarray) -> list[Kind]:
        """In NumPy, the distributions in the load of `x`."""
        (chosen,) = np.nonzero(x)
        if not len(chosen):
            return []
        scaled = self.values[chosen] * x[chosen, None]
        kinds, place_of = kinds_of(scaled, self.probabilities[chosen])
        return taken(kinds, np.bincount(place_of))

    def _figures(self, x: Array, capacity: Any, allowance: Any, enough: Callable) -> Overload:
        """The load's `Overload`. NumPy refines them until they are good `enough`, if it can."""
        if uses_numpy():
            return first_that(enough, on_host.figures_of(self.kinds(x), capacity, allowance))
        capacity, allowance = (jnp.asarray(a, x.dtype) for a in (capacity, allowance))
        loads = self.values * x[:, None]
        return compiled.figures_of(loads, self._pmf, capacity, allowance, self.cells)

    def overload(
        self, x: Array, capacity: Array, allowance: Any = 0.0
    ) -> tuple[Array, Array, Array]:
        """A result and its derivatives are NaN where its error may exceed `TOLERANCE`."""
        load_std = lax.stop_gradient(self.load(x)[1])
        expected, over, *errors = self.overload_with_errors(x, capacity, allowance)
        known = (
            xp.where(error <= TOLERANCE * size, 1, xp.nan).astype(x.dtype)
            for error, size in zip(errors, (load_std, 1), strict=True)
        )
        expected, over = (
            figure * mark for figure, mark in zip((expected, over), known, strict=True)
        )
        return expected, 1 - over, over

    def overload_with_errors(self, x: Array, capacity: Array, allowance: Any = 0.0) -> Overload:
        def enough(found: Overload) -> bool:
            is_small = found.expected_error <= _GOOD_ENOUGH * self.load(x)[1]
            return is_small and _has_exact_risk(found)

        return self._figures(x, capacity, allowance, enough)

    def fits(self, x: Array, terms: Terms) -> Verdict:
        found = self._figures(x, terms.capacity, terms.allowance, partial(decides, terms.risk))
        # The probability of the heaviest load may be too small for a float, but it is not 0.
        sure = xp.sum(self.heaviest * x) <= terms.capacity + terms.allowance
        return Verdict(*(xp.where(terms.risk > 0, a, sure) for a in verdict_on(found, terms.risk)))

    def tail_mean(self, x: Array, risk: Array, sign: int) -> tuple[Array, Any]:
        return tail_mean.by_bisection(self, x, risk, sign)

    def risk_of(self, x: np.ndarray, terms: Terms) -> Risk:
        figures = on_host.figures_of(self.kinds(x), terms.capacity, terms.allowance, risk_only=True)
        try:
            found = first_that(_has_exact_risk, figures)
        except deadline.Overdue:
            return Risk(0.5, 0.5)  # anything from 0 to 1
        return Risk(found.probability, found.probability_error)

    def risk_with_tolerance(self, risk: Array, single: bool) -> Array:
        return risk * (1 + (2e-6 if single else 1e-12)) + xp.where(risk > 0, 2e-16, 0)


def _has_exact_risk(found: Overload) -> bool:
    """Whether the risk's error is small, both absolutely and relative to the risk."""
    return found.probability_error <= min(_GOOD_ENOUGH, 1e-3 * found.probability)


def decides(risk: float, found: Overload) -> bool:
    """Whether these figures tell if a load fits."""
    surely, possibly = verdict_on(found, risk)
    return surely == possibly


def verdict_on(found: Overload, risk: Any) -> Verdict:
    """Whether a load with these figures overloads with at most this risk."""
    return Verdict(*(found.probability + e * found.probability_error <= risk for e in (1, -1)))


def first_that(enough: Callable[[Overload], bool], figures: Iterator[Overload]) -> Overload:
    """The first of the `figures` that is good `enough`, or else the last."""
    for found in figures:
        if enough(found):
            break
    return found


def _places(rows: Array, wanted: Array, side: str) -> Array:
    method = "compare_all" if rows.shape[1] <= 16 else "scan"
    return jax.vmap(lambda row, own: jnp.searchsorted(row, own, side, method=method))(rows, wanted)


def _ones_with_scores_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A likelihood ratio's derivative is that of the logarithm of its draw's probability."""
    (draws, values, pmf) = primals
    ones = _ones_with_scores(*primals)
    order = jnp.argsort(values, axis=1)
    ordered = jnp.take_along_axis(values, order, axis=1)
    items = jnp.arange(len(values))[:, None]
    # Equal values count as one outcome, at the place of the first.
    first = _places(ordered, values, "left")
    drawn = _places(ordered, draws.T, "left")
    own, change = (jnp.zeros_like(a).at[items, first].add(a) for a in (pmf, tangents[2]))
    return ones, ones * jnp.sum(
        jnp.take_along_axis(safe_divide(change, own), drawn, axis=1), axis=0
    )


@with_jvp(_ones_with_scores_jvp)
def _ones_with_scores(draws: Array, values: Array, pmf: Array) -> Array:
    # Under `vmap`, a result and its tangent must both have the batch axis of any input.
    inputs = draws[:, 0] + values[0, 0] + pmf[0, 0]
    return jnp.where(jnp.isnan(inputs), jnp.nan, 1).astype(draws.dtype)


def _with_rows(**given: Numbers) -> dict[str, Any]:
    """Both arrays with a row for each item. One that has them is unchanged, with any labels."""
    for name, value in given.items():
        if isinstance(value, list | tuple) and len({np.shape(row)[:1] for row in value}) > 1:
            raise ValueError(
                f"the rows of {name} have different lengths: pad them with a probability of 0, "
                f"or use Discrete.from_histories"
            )
    arrays = {name: to_array(name, value) for name, value in given.items()}
    shapes = [array.shape for array in arrays.values()]
    rows = {shape[-2] for shape in shapes if len(shape) > 1}
    if not all(shapes) or len(rows) != 1 or shapes[0][-1] != shapes[1][-1]:
        raise ValueError(
            f"values and probabilities need a row for each item, of one length, but have the "
            f"shapes {shapes[0]} and {shapes[1]}"
        )
    for name, array in arrays.items():
        if array.ndim == 1:
            numpy = jnp if isinstance(array, jax.Array) else np
            shared = numpy.broadcast_to(array, (*rows, len(array)))
            # A list does not determine the precision, so it must stay a list.
            given[name] = shared if hasattr(given[name], "dtype") else [given[name]] * len(shared)
    return given


def _cells_for(values: Numbers, probabilities: Numbers) -> int:
    """The lattice's size: one of a few, so that similar problems can be stacked in a batch."""
    values = to_array("values", values)
    if compiled.are_listed(*values.shape[-2:]):
        return _CELLS[0]
    if is_traced(values):
        return _TRACED_CELLS
    values = np.asarray(values, np.float64)
    pmf = to_array("probabilities", probabilities)
    possible = True if is_traced(pmf) else np.asarray(pmf) > 0
    values, possible = np.broadcast_arrays(values, possible)
    least = np.min(values, axis=-1, where=possible, initial=values.max())
    span = (np.max(values, axis=-1, where=possible, initial=0) - least).clip(0).sum(axis=-1).max()
    listed = values[possible]
    origins = np.broadcast_to(least[..., None], values.shape)[possible]
    with in_numpy():  # without the padding, which can be most of a table
        unit = common_unit(listed, origins, np.ones(len(listed), bool), SINGLE_ROUNDING)
    return next((cells for cells in _CELLS if span <= unit * (cells - 3)), _CELLS[-1])
