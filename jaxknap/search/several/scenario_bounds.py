"""A Lagrangian bound for each scenario, and the table of slacks that a depth-first search needs.

For any duals λ ≥ 0 of one scenario's rows W, a selection that satisfies that scenario is worth at
most λ·room + Σ max(0, rᵢ), with the reduced costs r = v − Wᵀλ. Each item that is fixed against the
sign of rᵢ lowers that bound by |rᵢ|. Likewise, each item that is fixed against the sign of its
weight lowers the most room that a row can be left with. All of this is over the free items.
"""

from typing import NamedTuple

import numpy as np

from ..linear.dual_simplex import Tableau
from .counting_kernels import objective_duals, scenario_duals

ROUNDING = 1e-14
"""A bound on the rounding error of a float64 sum, relative to the sizes of its terms."""
_FACTORS = np.array([1.0, 0.8, 1.25])
"""Tuning: the multiples of each scenario's duals. The others serve once items are fixed."""
_LANES = 32
"""Tuning: many scenarios are padded to a multiple of this, so that no scalar loop remains."""


class Inequalities(NamedTuple):
    """matrix·x ≤ limits, which all selections of a node satisfy."""

    matrix: np.ndarray
    limits: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Inequalities":
        return cls(np.zeros((0, size)), np.zeros(0))


class Slacks(NamedTuple):
    """One constraint's part of a `counting_kernels.Tree`. A negative slack loses a scenario."""

    start: np.ndarray
    """By test and scenario, before any item is fixed."""
    changes: np.ndarray
    """By test, scenario and item."""
    spare: int
    """How many of these scenarios may be lost."""


class ScenarioBounds(NamedTuple):
    """Some scenarios of one constraint, of which `spare` may be violated."""

    rows: np.ndarray
    """By resource, scenario and item."""
    room: np.ndarray
    spare: int
    bound: np.ndarray
    """By multiple of the duals and scenario; −inf where no selection satisfies the scenario."""
    reduced_cost: np.ndarray
    """By multiple, scenario and item."""

    @classmethod
    def of(
        cls, profit: np.ndarray, rows: np.ndarray, room: np.ndarray, spare: int, known: Inequalities
    ) -> "ScenarioBounds":
        """With the duals of each scenario's LP, which also has the `known` inequalities."""
        duals = _duals(profit, rows, room, known)
        is_infeasible = np.isinf(duals).any(axis=1)
        duals[is_infeasible] = 0
        shared, own = duals[:, : len(known.limits)], duals[:, len(known.limits) :].T
        cost = shared @ known.matrix + np.einsum("rt,rti->ti", own, rows)
        income = shared @ known.limits + (own * room).sum(axis=0)
        sizes = shared @ (np.abs(known.limits) + np.abs(known.matrix).sum(axis=1))
        sizes += (own * (np.abs(room) + np.abs(rows).sum(axis=2))).sum(axis=0)
        bound, reduced_cost = _lagrangian(profit, cost, income, sizes)
        return cls(rows, room, spare, np.where(is_infeasible, -np.inf, bound), reduced_cost)

    @classmethod
    def of_profits(
        cls, profits: np.ndarray, earned: np.ndarray, known: Inequalities
    ) -> "ScenarioBounds":
        """For scenarios that have no rows, but profits of their own and a constant `earned`."""
        count, size = profits.shape
        duals = np.zeros((count, len(known.limits)))
        if duals.size:
            tableau, units = _tableau(np.zeros(size), known, np.zeros(0))
            profit_unit = np.abs(profits).max(axis=1, keepdims=True) + 1e-300
            objective_duals(tableau, np.ascontiguousarray(profits / profit_unit), duals)
            duals = _unscaled(duals, profit_unit / units)
        is_infeasible = np.isinf(duals).any(axis=1)
        duals[is_infeasible] = 0
        sizes = duals @ (np.abs(known.limits) + np.abs(known.matrix).sum(axis=1)) + np.abs(earned)
        bound, reduced_cost = _lagrangian(
            profits, duals @ known.matrix, duals @ known.limits, sizes
        )
        bound = np.where(is_infeasible, -np.inf, bound + earned)
        return cls(np.zeros((0, count, size)), np.zeros((0, count)), 0, bound, reduced_cost)

    @classmethod
    def joined(cls, parts: list["ScenarioBounds"], spare: int) -> "ScenarioBounds":
        """The scenarios of all parts, of which `spare` may be violated."""
        tables = zip(*((a.rows, a.room, a.bound, a.reduced_cost) for a in parts), strict=True)
        rows, room, bound, reduced_cost = (np.concatenate(each, axis=1) for each in tables)
        return cls(rows, room, spare, bound, reduced_cost)

    @property
    def quantile(self) -> float:
        """Of the `spare` + 1 scenarios of least bound, a feasible selection satisfies one."""
        return float(np.partition(self.bound.min(axis=0), self.spare)[self.spare])

    def critical_costs(self) -> np.ndarray:
        """The reduced costs in the scenarios with the least bounds, a row for each."""
        return self.reduced_cost[0, np.argsort(self.bound[0])[: 2 * self.spare + 8]]

    def _tests(self, needed: float) -> tuple[np.ndarray, np.ndarray]:
        """Each bound less `needed`, and each row's most room; and how items change those.

        Each is divided by the sum of its changes, so that it is in the range of float32.
        """
        relief = np.minimum(self.rows, 0).sum(axis=2)
        is_feasible = self.bound > -np.inf
        start = np.vstack([np.where(is_feasible, self.bound - needed, -np.inf), self.room - relief])
        changes = np.concatenate([-self.reduced_cost, self.rows])
        unit = np.abs(changes).sum(axis=2) + 1e-300
        # Each change is rounded to float32, and so is each of n differences. While a slack is not
        # negative, none of these exceeds its start. A slack beyond 1 can never be used up.
        margin = 1 + 2e-7 * (changes.shape[2] + 2)
        start = np.fmin(start / unit, 2) * margin + 100 * ROUNDING
        return start, np.nan_to_num(changes / unit[..., None])

    def slacks(self, needed: float, most: int) -> Slacks:
        """For at most so many scenarios, where the free items must earn more than `needed`."""
        start, changes = self._tests(needed)
        (kept,) = np.nonzero((start >= 0).all(axis=0))
        spare = self.spare - (start.shape[1] - len(kept))
        kept = kept[np.argsort(self.bound[0, kept])[:most]]
        padding = (0, -len(kept) % _LANES if len(kept) > _LANES // 4 else 0)
        return Slacks(
            np.pad(start[:, kept], ((0, 0), padding)),
            np.pad(changes[:, kept], ((0, 0), padding, (0, 0))),
            spare,
        )


def _lagrangian(
    profit: np.ndarray, cost: np.ndarray, income: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds and the reduced costs, from what each scenario's duals charge and earn."""
    reduced_cost = profit - _FACTORS[:, None, None] * cost
    bound = _FACTORS[:, None] * income + np.maximum(reduced_cost, 0).sum(axis=2)
    bound += ROUNDING * (sizes + np.abs(profit).sum(axis=-1))
    return np.where(np.isnan(bound), np.inf, bound), reduced_cost


def _duals(
    profit: np.ndarray, rows: np.ndarray, room: np.ndarray, known: Inequalities
) -> np.ndarray:
    """By scenario, for the `known` inequalities and then its own rows; inf if infeasible."""
    profit_unit = float(np.abs(profit).max()) or 1.0
    tableau, units = _tableau(profit / profit_unit, known, np.abs(rows).max(axis=(1, 2)))
    duals = np.empty((room.shape[1], len(units)))
    own = units[len(known.limits) :, None]
    scaled = np.ascontiguousarray(rows / own[..., None])
    limits = np.ascontiguousarray(np.minimum(room / own, len(profit) + 1))
    scenario_duals(tableau, scaled, limits, duals)
    return _unscaled(duals, profit_unit / units)


def _tableau(
    objective: np.ndarray, known: Inequalities, largest: np.ndarray
) -> tuple[Tableau, np.ndarray]:
    """An LP on the `known` rows and empty ones for entries up to `largest`; and each row's unit."""
    size = len(objective)
    first = len(known.limits)
    units = np.ldexp(1.0, np.frexp(np.append(np.abs(known.matrix).max(axis=1), largest))[1])
    matrix = np.zeros((len(units), size))
    matrix[:first] = known.matrix / units[:first, None]
    lower, upper = np.zeros((2, size + len(units)))
    upper[:size] = 1
    upper[size : size + first] = np.minimum(known.limits / units[:first], size + 1)
    lower[size:] = np.minimum(upper[size:], -size) - 1
    return Tableau.of(matrix, objective, lower, upper, len(units)), units


def _unscaled(duals: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(duals), np.inf, np.nan_to_num(duals * factor, posinf=0))
