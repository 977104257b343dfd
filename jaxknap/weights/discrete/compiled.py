"""A discrete load in pure JAX, with shapes that do not depend on its numbers.

A few items are listed. More are put on a lattice of a fixed number of cells: with the values' own
unit if that has room, and otherwise rounded. A weight is then N cells plus a residual R, and each
item updates, for every cell j,

    S(j) = P(N > j)   and   U(j) = E[(N + R − j)·1{N > j}].

The residuals carry the derivatives in the values. If they add up to at most ρ, a load lies on the
wrong side of the capacity only where N is within ρ of it, which limits the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.arrays import choose, epsilon, with_tangent_of
from ...core.fit import is_whole
from .figures import Figures, by_halves, common_unit

_MOST_LISTED = 2**14
"""Tuning: the loads of half of the items."""
_MOST_SHIFTS = 32
"""Tuning: items with more values are convolved by FFT."""


def are_listed(size: int, outcomes: int) -> bool:
    """Whether so many items with so many values need no lattice."""
    return size <= 28 and outcomes ** -(-size // 2) <= _MOST_LISTED


def figures_of(
    values: Array, probabilities: Array, capacity: Array, allowance: Array, cells: int
) -> Figures:
    """For the sum of all items, each a row."""
    if are_listed(*values.shape):
        items, half = list(zip(values, probabilities, strict=True)), -(-len(values) // 2)
        return by_halves([items[:half], items[half:]], capacity, allowance)
    fixed, possible, rounding = lax.stop_gradient(values), probabilities > 0, 4 * epsilon(values)
    # Whole numbers are not rounded, so they get no leeway.
    exactly = jnp.all(is_whole(fixed) | ~possible) & (capacity < 2 / epsilon(values))
    leeway, limit = jnp.where(exactly, 0, rounding).astype(fixed.dtype), capacity + allowance
    # Values with the probability 0 matter to its derivative, so they count if there is room.
    wide, narrow = (
        _lattice(fixed, counted, lax.stop_gradient(limit), cells)
        for counted in (jnp.ones_like(possible), possible)
    )
    origins, reach, unit, _ = choose(wide.has_own_unit, wide, narrow)
    room, above = capacity - jnp.sum(origins), fixed - origins
    limit = lax.stop_gradient(room + allowance)

    # XLA's float32 division can be off in the last digits. So a quotient only guesses a cell, and
    # the remainder comes from a product, which is exact for whole numbers.
    steps = jnp.clip(jnp.round(above / unit), 0, cells)
    residuals = (values - origins - steps * unit) / unit
    beyond, excess = _convolved(steps.astype(jnp.int32), residuals, probabilities, cells)
    missed = jnp.abs(lax.stop_gradient(residuals))
    counts = possible & (steps < cells) & (missed > leeway * jnp.abs(fixed) / unit)
    doubt = jnp.sum(jnp.max(jnp.where(counts, missed, 0), axis=1))
    slack = leeway / 2 * lax.stop_gradient(capacity)
    doubt = doubt + jnp.where(slack > unit / 4, 2 * slack / unit, 0)

    def cell_of(load: Array) -> Array:
        """The last cell that is not above it; −1 and `cells` stand for all beyond the ends."""
        nearest = jnp.round(load / unit)
        cell = jnp.where(nearest * unit > load, nearest - 1, nearest)
        return jnp.clip(cell, -1, cells).astype(jnp.int32)

    fitting = jnp.minimum(limit + slack, 2 * reach + unit)
    low, at, high = (cell_of(fitting + side * doubt * unit) for side in (-1, 0, 1))
    low, at = jnp.minimum(low, cells - 1), jnp.minimum(at, cells - 1)
    beyond = jnp.append(beyond, jnp.ones(1, beyond.dtype))
    beyond = with_tangent_of(jnp.clip(beyond, 0, 1), beyond)
    most, least = beyond[low], jnp.where(high < cells, beyond[high], 0)
    noise = 0.0 if values.shape[1] <= _MOST_SHIFTS else rounding * len(values)
    expected = unit * excess[at] + (at.astype(unit.dtype) * unit - room) * beyond[at]
    error = jnp.maximum(most - beyond[at], beyond[at] - least) + noise
    found = Figures(expected, beyond[at], (doubt + 1) * unit * (most - least + noise), error)

    # Where the answer is plain, it has no error at all.
    lightest, heaviest = (
        jnp.sum(side(jnp.where(possible, above, fill), axis=1))
        for side, fill in ((jnp.min, jnp.inf), (jnp.max, 0))
    )
    mean_excess, zero = jnp.sum(values * probabilities) - capacity, jnp.zeros_like(room)
    mean_excess = jnp.where(fitting < 0, mean_excess, with_tangent_of(mean_excess, expected))
    none, always = (with_tangent_of(zero + chance, found.probability) for chance in (0, 1))
    for plain, figures in (
        (lightest > fitting, (mean_excess, always, zero, zero)),
        (heaviest <= limit, (with_tangent_of(zero, expected), none, zero, zero)),
    ):
        found = Figures(*(jnp.where(plain, a, b) for a, b in zip(figures, found, strict=True)))
    return found._replace(expected=jnp.where(found.expected < 0, 0, found.expected))


class _Lattice(NamedTuple):
    origins: Array
    reach: Array
    """How far above them a load can lie and still matter."""
    unit: Array
    has_own_unit: Array


def _lattice(values: Array, counted: Array, limit: Array, cells: int) -> _Lattice:
    """For the `counted` values, up to a load of `limit`."""
    origins = jnp.where(counted, values, jnp.inf).min(axis=1, keepdims=True)
    rounding = 4 * epsilon(values)
    above = jnp.where(counted, values - origins, 0)
    reach = jnp.clip(limit - jnp.sum(origins), 0, jnp.sum(above.max(axis=1)))
    near = counted & (above <= reach * (1 + rounding))
    unit = common_unit(values, jnp.broadcast_to(origins, values.shape), near, rounding)
    # Rounding moves a load by up to half a cell for each item, which the lattice must leave free.
    coarse = jnp.where(reach > 0, reach, 1) / max(cells - len(values) / 2 - 2, cells / 2)
    fits = reach < unit * (cells - 2)
    return _Lattice(origins, reach, jnp.where(fits, unit, coarse), fits)


def _convolved(
    steps: Array, residuals: Array, probabilities: Array, cells: int
) -> tuple[Array, Array]:
    """S and U. Below cell 0 they are 1 and the mean less j."""
    below = jnp.arange(cells, 0, -1, dtype=residuals.dtype)

    @jax.checkpoint
    def add(state: tuple[Array, Array, Array], item: tuple[Array, Array, Array]) -> tuple:
        (beyond, excess, mean), (steps, residuals, chances) = state, item
        beyond = jnp.concatenate([jnp.ones_like(below), beyond])
        excess = jnp.concatenate([mean + below, excess])
        excess = _shifted(excess, steps, chances) + _shifted(beyond, steps, chances * residuals)
        mean = mean + jnp.sum(chances * (steps.astype(mean.dtype) + residuals))
        return (_shifted(beyond, steps, chances), excess, mean), None

    start = (0 * below, 0 * below, jnp.zeros((), below.dtype))
    return lax.scan(add, start, (steps, residuals, probabilities))[0][:2]


def _shifted(table: Array, steps: Array, factors: Array) -> Array:
    """Σₖ factorsₖ·table(j − stepsₖ), for the j of the table's second half."""
    cells = len(table) // 2
    if len(steps) <= _MOST_SHIFTS:
        rows = jax.vmap(lambda step: lax.dynamic_slice(table, (cells - step,), (cells,)))(steps)
        return jnp.sum(factors[:, None] * rows, axis=0)
    kernel = jnp.zeros_like(table).at[steps].add(factors)
    return jnp.fft.irfft(jnp.fft.rfft(table) * jnp.fft.rfft(kernel), 2 * cells)[cells:]
