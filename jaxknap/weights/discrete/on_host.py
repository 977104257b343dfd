"""A discrete load in NumPy, by ever slower and more precise means.

Each weight becomes N cells of a lattice plus a residual R, which is 0 where the values share the
lattice's unit. The items' distributions are convolved in pairs, and all that lies above the
capacity is merged, since more weight never comes back. If the residuals add up to at most ρ, a load
lies on the wrong side of the capacity only where N is within ρ of it, which limits the error.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core import deadline, interrupts
from ...core.backend import in_numpy
from ...core.blas import one_blas_thread
from .figures import Figures, by_halves
from .kinds import SINGLE_ROUNDING, Kind, Outcomes, unit_of

_FFT_ROUNDING, _UNLIKELY = 4e-15, 1e-13

# Tuning.
_QUICK_BITS, _MOST_BITS = 22, 40
"""Loads are listed by halves, first or later, if there are up to 2 to these powers."""
_MOST_CELLS, _GRIDS = 2**22, (2**14, 2**17, 2**20)
_QUICK_PRODUCTS, _MOST_PRODUCTS = 1e6, 2e9
"""A convolution with more products than these goes by FFT."""
_THREADED_PRODUCTS, _FAR_COARSER = 1e7, 4
_FEW_KINDS = 500
"""So many take a fraction of a second on the first lattice, and get it whatever the deadline."""


def figures_of(
    kinds: Sequence[Kind], capacity: float, allowance: float, risk_only: bool = False
) -> Iterator[Figures]:
    """For the sum of all these items. The last is the best that can be had by the deadline.

    With `risk_only`, the expected overload may be rough. For very many kinds, the deadline can
    raise `Overdue` before the first.
    """
    least, most = (math.fsum(kind.copies * kind.values[end] for kind in kinds) for end in (0, -1))
    if most <= capacity or least > capacity + allowance or most == least:
        above = math.fsum(k.copies * (k.probabilities @ (k.values - k.values[0])) for k in kinds)
        expected = max(least - capacity + above, 0.0) * (most > capacity)
        yield Figures(expected, float(least > capacity + allowance))
        return
    kinds, room = [kind for kind in kinds if len(kind.values) > 1], capacity - least
    bits = sum(kind.copies * math.log2(len(kind.values)) for kind in kinds)
    if bits <= _QUICK_BITS:
        yield _listed(kinds, room, allowance)
        return
    heed = interrupts.heed if len(kinds) <= _FEW_KINDS else deadline.heed
    heed()
    outcomes, copies = Outcomes.of(kinds), np.array([kind.copies for kind in kinds])
    on_lattice = partial(_on_lattice, outcomes, copies, capacity, room, allowance, risk_only)
    reach = min(room + allowance, most - least)
    first, *finer = _lattices(outcomes, reach, bits, risk_only or deadline.exists())
    yield on_lattice(*first, heed)
    with contextlib.suppress(deadline.Overdue):
        for lattice in finer:
            deadline.heed()
            yield on_lattice(*lattice, deadline.heed)
        if bits <= _MOST_BITS:
            deadline.heed()
            yield _listed(kinds, room, allowance)


def _lattices(
    outcomes: Outcomes, reach: float, bits: float, coarse_first: bool
) -> list[tuple[float, float]]:
    """For each attempt, its unit, and the most products of a convolution without FFT."""
    unit = unit_of(outcomes, reach * (1 + SINGLE_ROUNDING))
    grids = [(max(reach, 1e-200) / cells, _QUICK_PRODUCTS) for cells in _GRIDS]
    if reach >= unit * _MOST_CELLS:
        return grids[: 1 if bits <= _MOST_BITS else None]
    quicker = [grid for grid in grids if coarse_first and grid[0] > _FAR_COARSER * unit]
    return [*quicker, (unit, _QUICK_PRODUCTS), (unit, _MOST_PRODUCTS)]


def _listed(kinds: Sequence[Kind], room: float, allowance: float) -> Figures:
    halves: tuple[list, list] = ([], [])
    loads = [1, 1]
    for values, probabilities, copies in sorted(kinds, key=lambda kind: -len(kind.values)):
        for _ in range(copies):
            smaller = int(loads[1] < loads[0])
            halves[smaller].append((values - values[0], probabilities))
            loads[smaller] *= len(values)
    with in_numpy():
        return Figures(*map(float, by_halves(halves, room, allowance)))


class _Part(NamedTuple):
    """The load of some items, in cells, up to a last cell."""

    chances: np.ndarray
    """P(N = j)."""
    residuals: np.ndarray | None
    """E[R·1{N = j}]; None where it does not matter."""
    over: float
    """The chance that N lies beyond the last cell."""
    excess: float
    """E[(N + R − the first cell beyond)·1{N lies beyond}]."""
    mean: float
    noise: float = 0.0
    """The most by which FFTs have changed all `chances` together."""


def _on_lattice(
    outcomes: Outcomes,
    copies: np.ndarray,
    capacity: float,
    room: float,
    allowance: float,
    risk_only: bool,
    unit: float,
    products: float,
    tick: Callable[[], None],
) -> Figures:
    """For the loads above each kind's least value, which have this `room`. `tick` may stop it."""
    # No rounding takes a load back from so far beyond the capacity.
    end = math.floor((room + allowance) / unit + copies.sum() / 2) + 2
    end = int(min(end, copies @ np.rint((outcomes.most - outcomes.least) / unit) + 1))
    above_least = outcomes.values - outcomes.spread(outcomes.least)
    steps = np.minimum(np.rint(above_least / unit), end).astype(np.int64)
    residuals = (above_least - steps * unit) / unit
    missed = np.where(steps < end, residuals, 0)
    low, high = (side.reduceat(missed, outcomes.starts) for side in (np.minimum, np.maximum))
    worst, squares = copies @ np.maximum(high, -low), copies @ (high - low) ** 2
    centre = copies @ outcomes.expected(missed)
    share = (np.abs(missed) * unit / (np.abs(outcomes.values) + 1e-300)).max()
    # Residuals that are a tiny share of each value are that share of a load. Many others mostly
    # cancel, by Hoeffding's inequality.
    if share < 1e-3 and outcomes.least.min() >= 0:
        worst = min(worst, 1.01 * share * (capacity + allowance) / unit)
    likely = abs(centre) + math.sqrt(squares * math.log(2 / _UNLIKELY) / 2)
    doubt, unlikely = (worst, 0.0) if worst <= likely else (likely, _UNLIKELY)

    tracked = not risk_only and worst * unit > 1e-14 * capacity
    add = partial(_sum, end=end, products=products, tick=tick)

    def part_at(place: int) -> _Part:
        own = outcomes.span(place)
        part = _part_of(steps[own], residuals[own], outcomes.probabilities[own], end, tracked)
        return _times(part, int(copies[place]), add)

    load = _total(part_at, range(len(copies)), add)
    loads = np.arange(len(load.chances)) * unit

    def above(limit: float) -> float:
        return load.over + float(load.chances[loads > limit].sum())

    over, wide = loads > room, doubt * unit
    expected = (load.chances[over] * (loads[over] - room)).sum() + load.over * (end * unit - room)
    expected += unit * (
        load.excess + (0.0 if load.residuals is None else load.residuals[over].sum())
    )
    unsure = above(room - wide) - (above(room + wide) if tracked else 0.0)
    expected_error = wide * unsure + unit * (unlikely * worst + load.noise * (2 * end + load.mean))
    most, probability, least = (above(room + allowance + shift) for shift in (-wide, 0, wide))
    error = max(most - probability, probability - least) + unlikely + load.noise
    return Figures(max(float(expected), 0.0), min(probability, 1.0), float(expected_error), error)


def _part_of(
    steps: np.ndarray, residuals: np.ndarray, probabilities: np.ndarray, end: int, tracked: bool
) -> _Part:
    inside = steps < end
    chances = np.bincount(steps[inside], probabilities[inside])
    own = np.bincount(steps[inside], (probabilities * residuals)[inside]) if tracked else None
    beyond = probabilities[~inside]
    mean = probabilities @ (steps + residuals)
    return _Part(chances, own, beyond.sum(), beyond @ residuals[~inside], mean)


_Add = Callable[[_Part, _Part], _Part]


def _times(part: _Part, copies: int, add: _Add) -> _Part:
    if copies == 1:
        return part
    half = _times(part, copies // 2, add)
    twice = add(half, half)
    return add(twice, part) if copies % 2 else twice


def _total(part_at: Callable[[int], _Part], places: range, add: _Add) -> _Part:
    """In pairs. Each part is made when it is needed, so that few are in memory."""
    if len(places) == 1:
        return part_at(places[0])
    return add(_total(part_at, places[::2], add), _total(part_at, places[1::2], add))


def _sum(one: _Part, other: _Part, end: int, products: float, tick: Callable[[], None]) -> _Part:
    """But for the residuals, all terms are at least 0. So a tiny risk keeps its digits."""
    length = len(one.chances) + len(other.chances) - 1
    residuals = None
    noise = one.noise + other.noise
    if len(one.chances) * len(other.chances) <= products:
        chances = _convolved(one.chances, other.chances, tick)
        if one.residuals is not None and other.residuals is not None:
            residuals = _convolved(one.residuals, other.chances, tick)
            residuals += _convolved(one.chances, other.residuals, tick)
    else:
        size = fast_length(length)

        def forth(table: np.ndarray) -> np.ndarray:
            tick()
            return np.fft.rfft(table, size)

        def back(transform: np.ndarray) -> np.ndarray:
            tick()
            return np.fft.irfft(transform, size)[:length]

        first, second = forth(one.chances), forth(other.chances)
        chances = np.maximum(back(first * second), 0)
        if one.residuals is not None and other.residuals is not None:
            residuals = back(forth(one.residuals) * second + first * forth(other.residuals))
        noise += _FFT_ROUNDING * math.sqrt(size * max(one.chances.max(), other.chances.max()))

    spilled = chances[end:]
    excess = (spilled * np.arange(len(spilled))).sum()
    inside, inside_load = one.chances.sum(), (one.chances * np.arange(len(one.chances))).sum()
    if residuals is not None and one.residuals is not None:
        excess, inside_load = excess + residuals[end:].sum(), inside_load + one.residuals.sum()
    excess += one.excess + one.over * other.mean + inside * other.excess + inside_load * other.over
    over = spilled.sum() + one.over + inside * other.over
    kept = None if residuals is None else residuals[:end]
    return _Part(chances[:end], kept, float(over), float(excess), one.mean + other.mean, noise)


def _convolved(one: np.ndarray, other: np.ndarray, tick: Callable[[], None]) -> np.ndarray:
    """By direct sums, each of which NumPy hands to BLAS."""
    tick()
    is_large = len(one) * len(other) > _THREADED_PRODUCTS
    with one_blas_thread() if is_large else contextlib.nullcontext():
        return np.convolve(one, other)


def fast_length(least: int) -> int:
    """A length for an FFT: up to 8, times a power of two."""
    power = 1 << max(least.bit_length() - 3, 0)
    return -(-least // power) * power


def distribution_of(kinds: Sequence[Kind], cells: int) -> tuple[np.ndarray, np.ndarray, float]:
    """For a picture: evenly spaced loads, the chance of each, and their distance."""
    least, most = (sum(kind.copies * kind.values[end] for kind in kinds) for end in (0, -1))
    if most == least:
        return np.array([float(least)]), np.ones(1), 0.0
    unit, parts = max(unit_of(Outcomes.of(kinds)), (most - least) / cells), []
    add = partial(_sum, end=2**62, products=_QUICK_PRODUCTS, tick=interrupts.heed)
    for values, probabilities, copies in kinds:
        # Each value is shared between its two neighbours, which keeps the mean.
        place = np.round((values - values[0]) / unit, 6)
        steps, share = np.floor(place).astype(np.int64), place % 1
        both = np.append(steps, steps + 1), np.append(1 - share, share) * np.tile(probabilities, 2)
        parts.append(_times(_Part(np.bincount(*both), None, 0, 0, 0), copies, add))
    chances = _total(parts.__getitem__, range(len(parts)), add).chances
    return least + unit * np.arange(len(chances)), chances, unit
