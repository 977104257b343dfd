"""A bound for many items on observations, where the rows that are lost one by one say little.

Let y be a row's load less the capacity. For any a ≥ 0, the parabola 2·a·y − (a·y)² is at most 1,
and at most 0 unless the row overloads. So its sum over the rows is at most k, the overloads that
are allowed. A 0/1 selection also has xᵢ = xᵢ². With a price μ ≥ 0 on the first and prices d on the
second, every selection whose mean load is m is worth at most

    v·x + μ·(k − Σ parabolas) + Σ dᵢ·(xᵢ − xᵢ²) + λ·(m − w̄·x).

Where d is large enough this is concave in x, and its maximum has a closed form, which is convex
in m. One choice of (a, μ, d) is good only near one m. So the range of m is cut into cells, and each
round chooses anew for the cells whose bound is still high.

The best choice is the dual of a semidefinite program. It is read off a rough solution in Burer and
Monteiro's form, where each item is a short unit vector. Only speed depends on that solution.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core.backend import in_numpy
from ...relaxation.fractional_knapsack import dantzig_bound
from ..linear.core_program import Core
from ..tree import Search
from .items import ScenarioItems

# Tuning. Loads are in units of the incumbent's deviation, and profits in the price of that.
MOST_ITEMS = 2500
_CELLS, _LOWEST, _MOST_ROUNDS = 240, -4.0, 16
_RANK, _PASSES, _STEPS = 10, 3, 22
_SOFTNESS, _LOAD_STIFFNESS, _COUNT_STIFFNESS = 0.05, 2.0, 0.5
_MARGINS = (0.02, 0.3)
"""How far beyond the least that makes it concave d is tried."""


class _Choice(NamedTuple):
    slopes: np.ndarray
    """a."""
    count_price: float
    """μ."""
    square_prices: np.ndarray
    """d."""


class MeanLoadBound:
    """For the selections of a core, each worth at most `profit`·x + `income`.

    `price` is about that of a unit of load. Cells are of the excess, m less the capacity.
    """

    def __init__(
        self,
        items: ScenarioItems,
        core: Core,
        profit: np.ndarray,
        income: float,
        price: float,
        incumbent: np.ndarray,
    ) -> None:
        free, taken = core.free, core.selection(np.zeros(len(core.free)))
        largest = float(np.abs(items.rows).max()) or 1.0  # in other units, squares could vanish
        rows = items.rows / largest
        unit = largest * (float(np.std(rows @ incumbent) or np.std(rows)) or 1.0)
        mean, self._overloads = items.rows.mean(axis=0) / unit, items.overloads
        centred = items.rows / unit - mean
        self._centred, self._base, self._mean = centred[:, free], centred @ taken, mean[free]
        self._room = items.capacity / unit - float(mean @ taken)
        self._unit, self._offset = price * unit or 1.0, float(profit @ taken) + income
        self._profit = profit[free] / self._unit
        self._sizes = np.abs(items.rows) @ core.selection(np.ones(len(free))) / unit
        self._sizes += self._sizes.mean() + items.capacity / unit
        """For each row, more than any sum that leads to its y."""

        # Cantelli's inequality limits the excess, given the most variance of any selection.
        spread = np.column_stack([self._centred, self._base])
        variance = np.maximum(spread.T @ spread, 0).sum() / len(spread)
        top = math.sqrt(variance * items.overloads / max(len(spread) - items.overloads, 1e-9))
        slack = 1e-9 * float(self._sizes.max())
        self._edges = np.linspace(_LOWEST, 1.001 * top + slack, _CELLS + 1)
        with in_numpy():
            weights = np.broadcast_to(self._mean, (_CELLS + 1, len(free)))
            linear = dantzig_bound(self._profit, weights, self._room + self._edges + slack)
        self._below, self._cells = linear[0], linear[1:]
        """The bounds for an excess below the first edge, and for each cell."""

        self._vectors = 0.3 * np.random.default_rng(0).normal(size=(len(free), _RANK))
        self._vectors[:, 0] = 2 * incumbent[free] - 1
        self._rounds, self._reached = 0, -math.inf
        """The best value of a semidefinite solution so far. No round gets far below that."""

    @property
    def bound(self) -> float:
        scaled = self._unit * float(np.maximum(self._below, self._cells.max()))
        bound = scaled + self._offset + 1e-9 * (abs(scaled) + abs(self._offset))
        return math.inf if math.isnan(bound) else bound

    def tighten(self, search: Search) -> bool:
        """One round. False if another is not worth its time."""
        value = (search.value - self._offset) / self._unit
        floor, highest = max(value, self._reached), self._cells.max()
        # Bounds fall steeply with the excess, so the lower end of the open cells is the hard one.
        high = np.flatnonzero(self._cells >= (highest + floor) / 2)
        if not len(high):
            return False
        cell = high[len(high) // 4 if self._rounds % 2 == 0 else len(high) // 2]
        choice, worth = self._chosen(float(self._edges[cell : cell + 2].mean()), search)
        self._cells = np.fmin(self._cells, self.bounds_by(choice, search.tick))
        self._rounds += 1
        self._reached = max(self._reached, min(worth, self._cells[cell]))
        highest = self._cells.max()
        return self._rounds < _MOST_ROUNDS and highest - self._reached > 0.05 * (highest - value)

    def bounds_by(self, choice: _Choice, tick: Callable[[], None] = lambda: None) -> np.ndarray:
        """For each cell, the heading's bound. The `square_prices` are raised as far as need be."""
        from scipy import linalg

        used = choice.slopes > 0
        slopes, centred, base = choice.slopes[used], self._centred[used], self._base[used]
        rise, bend = 2 * choice.count_price * slopes, choice.count_price * slopes**2
        curvature = centred.T @ (bend[:, None] * centred)
        own = np.diagonal(curvature) + 1e-3 * np.diagonal(curvature).mean() + 1e-12
        scaled = (np.diag(choice.square_prices) - curvature) / np.sqrt(np.outer(own, own))
        best = np.full(_CELLS, np.inf)
        if not np.isfinite(scaled).all():
            return best
        lacking = max(-np.linalg.eigvalsh(scaled)[0], 0)
        ends = np.stack([self._edges[:-1], self._edges[1:]])
        constant = choice.count_price * self._overloads + bend @ base**2 - rise @ base
        constant = constant + ends * (2 * bend @ base - rise.sum()) + ends**2 * bend.sum()
        sizes = self._sizes[used] + np.abs(ends).max()
        for margin in _MARGINS:
            tick()
            prices = choice.square_prices + (lacking + margin * (lacking + 0.3)) * own
            try:
                factor = np.linalg.cholesky(np.diag(prices) - curvature)
            except np.linalg.LinAlgError:
                continue
            # In x, the bound is (slope + excess·drift − λ·w̄)·x − ‖factorᵀ·x‖².
            slope = self._profit + prices + (2 * bend * base - rise) @ centred
            columns = np.column_stack([slope, 2 * bend @ centred, self._mean])
            slope, drift, mean = linalg.solve_triangular(factor, columns, lower=True).T
            middle = ends.mean(axis=0)
            price = (slope @ mean + middle * (drift @ mean) - 2 * (self._room + middle)) / (
                mean @ mean or math.inf
            )
            parts = (slope, ends[..., None] * drift, -price[:, None] * mean)
            found = constant + price * (self._room + ends) + np.square(sum(parts)).sum(axis=-1) / 4
            terms = np.sqrt(np.abs(prices) + own).sum() ** 2 + np.abs(self._profit).sum()
            terms += rise @ sizes + bend @ sizes**2 + np.abs(price) * self._sizes.max()
            terms = terms + sum(np.square(part).sum(axis=-1) for part in parts)
            rounding = 1e-15 * (len(slope) + len(self._base) + 8) * terms
            best = np.fmin(best, (found + rounding).max(axis=0))
        return best

    def _chosen(self, excess: float, search: Search) -> tuple[_Choice, float]:
        """By an augmented Lagrangian in the mean load and the count of overloads; and its value.

        An item's share is (1 + its vector's first entry)/2, and the other entries stand for how it
        varies. A row whose y has the mean ȳ > 0 overloads with at least the chance ȳ²/E[y²].
        """
        from scipy import optimize

        halves, shape, allowed = self._centred / 2, self._vectors.shape, max(self._overloads, 0.5)
        middle = self._base + halves.sum(axis=1) + excess
        load_price, count_price = 1.0, 0.5
        last: dict[str, Any] = {}

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            search.tick()
            lengths = np.linalg.norm(flat.reshape(shape), axis=1, keepdims=True)
            vectors = flat.reshape(shape) / lengths
            rows, x = halves @ vectors, (1 + vectors[:, 0]) / 2
            rows[:, 0] += middle
            slopes = np.maximum(rows[:, 0], 0) / (np.square(rows).sum(axis=1) + _SOFTNESS**2)
            too_many = (slopes @ rows[:, 0] - self._overloads) / allowed
            too_heavy = self._mean @ x - self._room - excess
            on_load = load_price + _LOAD_STIFFNESS * too_heavy
            on_count = max(count_price + _COUNT_STIFFNESS * too_many, 0.0)
            worth = self._profit @ x - (on_load**2 - load_price**2) / (2 * _LOAD_STIFFNESS)
            worth -= (on_count**2 - count_price**2) / (2 * _COUNT_STIFFNESS)
            by_row = slopes[:, None] ** 2 * rows
            by_row[:, 0] -= slopes
            gradient = (2 * on_count / allowed) * (halves.T @ by_row)
            gradient[:, 0] += (self._profit - on_load * self._mean) / 2
            radial = (gradient * vectors).sum(axis=1, keepdims=True)
            choice = _Choice(slopes, on_count / allowed, 2 * radial[:, 0])
            last.update(vectors=vectors, prices=(on_load, on_count), choice=(choice, worth))
            return -worth, ((radial * vectors - gradient) / lengths).ravel()

        # A longer vector turns more slowly, as that of a large item should.
        size = self._mean + self._centred.std(axis=0)
        lengths = 0.3 * np.sqrt(np.maximum(size / (size.mean() or 1.0), 1e-3))[:, None]
        # Conjugate gradients, because L-BFGS-B wakes a second pool of BLAS threads at every step.
        options: Any = {"maxiter": _STEPS, "c2": 0.7}
        for _ in range(_PASSES):
            start = lengths * self._vectors / np.linalg.norm(self._vectors, axis=1, keepdims=True)
            loss(optimize.minimize(loss, start.ravel(), (), "CG", True, options=options).x)
            if np.isfinite(last["vectors"]).all():
                self._vectors, (load_price, count_price) = last["vectors"], last["prices"]
        return last["choice"]
