"""A penalty, a CVaR or a probability on scenarios, as one family of linear programs.

Resource r has the excess eᵣₜ = rows·x − limit in scenario t. With uₜ ≥ 0 and uₜ ≥ eᵣₜ − τ:

| measure | asks | where |
|---|---|---|
| penalty | a cost of w·Σu | τ = 0, and w is the penalty over the number of scenarios |
| CVaR | τ + w·Σu ≤ 0 | τ is free, and 1/w scenarios make the tail (Rockafellar and Uryasev) |
| CVaR of profits | a cost of τ + w·Σu | the same, with the excesses in units of profit |
| probability | Σu ≤ k | τ = 0, and each excess is divided by its largest value M |

The last is the LP relaxation of the big-M model, in which k scenarios may be violated: its binary
uₜ becomes a fraction.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ...core.arrays import safe_divide
from ...core.backend import lax, matmul, segment_sum, xp
from ...problems.resources import Requirement

_TIE = 1e-7
"""Excesses within this fraction of their terms count as equal."""
_FULL = 1e-6
"""A dual within this fraction of its cap counts as equal to it."""


class Face(NamedTuple):
    """The linear piece of a `ScenarioRisk` on which an optimum lies, with its duals."""

    dual: Any
    """That of the constraint; 1 for a cost."""
    threshold: Any
    """The scenario whose excess is τ, for a CVaR."""
    leading: Any
    """By resource and scenario, 1 where uₜ is positive and equal to that excess."""
    tie_duals: Any
    """By resource and scenario, the duals of the other inequalities that hold as equations."""
    ties: Any
    """The flat indices of some of those, which span all of them; then −1."""


class ScenarioRisk(eqx.Module):
    rows: Array
    """By resource, scenario and item."""
    limits: Array
    """By resource and scenario."""
    per_limit: Array
    """By resource and scenario, the factor on a resource's limit: 1/M, or 1."""
    weight: Array
    """w; 1 for a probability."""
    allowed: Array
    """k; 0 for the other measures."""
    measure: str = eqx.field(static=True)

    @classmethod
    def of(cls, group: list[tuple[Requirement, Array]], profit_unit: Array) -> "ScenarioRisk":
        """From the members of a `Joint`, or from one resource, each with its signed unit."""
        rows = xp.stack([asked.weights.scenarios / unit for asked, unit in group])
        limits = xp.stack([asked.terms.capacity / unit for asked, unit in group])[:, None]
        sizes = lax.stop_gradient(xp.sum(xp.abs(rows), axis=2))
        limits = xp.minimum(limits, 2 * xp.max(sizes, axis=1, keepdims=True) + 1)
        (asked, unit), count = group[0], rows.shape[1]
        ones = xp.ones_like(sizes)
        zero = xp.zeros((), rows.dtype)
        if asked.measure != "probability":
            if asked.measure == "penalty":
                weight = asked.terms.penalty * (xp.abs(unit) / profit_unit) / count
            else:
                weight = 1 / xp.maximum(asked.terms.risk * count, 1)
            return cls(rows, limits * ones, ones, weight + zero, zero, asked.measure)
        most = xp.sum(xp.where(rows > 0, rows, 0), axis=2) - limits
        # A scenario that can hardly be violated is dropped, which only relaxes the problem.
        per_limit = safe_divide(1, xp.where(most > 1e-6 * sizes, most, 0))
        limits = xp.where(per_limit > 0, limits * per_limit, 1)
        allowed = xp.asarray(asked.terms.overloads, rows.dtype)
        return cls(rows * per_limit[..., None], limits, per_limit, zero + 1, allowed, asked.measure)

    @property
    def is_cost(self) -> bool:
        return self.measure in ("penalty", "cvar_cost")

    @property
    def has_threshold(self) -> bool:
        """Whether τ is free."""
        return self.measure in ("cvar", "cvar_cost")

    @property
    def tie_count(self) -> int:
        """The length of `Face.ties`."""
        return min(self.rows.shape[2], math.prod(self.limits.shape))

    def excess(self, x: Any) -> Array:
        return matmul(self.rows, x) - self.limits

    # On the host.

    def _threshold(self, excess: np.ndarray) -> int:
        """The scenario at the edge of a CVaR's tail."""
        place = math.ceil((1 - 1e-6) / float(self.weight)) - 1 if self.has_threshold else 0
        return int(np.argsort(-excess[0], kind="stable")[min(place, excess.shape[1] - 1)])

    def risk(self, x: np.ndarray) -> float:
        """A cost; or otherwise by how much the constraint is violated, if positive."""
        excess = np.asarray(self.excess(x))
        level = excess[0, self._threshold(excess)] * self.has_threshold
        above = np.maximum(excess.max(axis=0) - level, 0).sum()
        return float(level + self.weight * above - self.allowed)

    def size(self, x: np.ndarray) -> float:
        """What a violation is measured against."""
        each = np.abs(self.rows).mean(axis=(0, 1))
        typical = max(each @ x + np.abs(self.limits).mean(), each.min(initial=1, where=each > 0))
        return float((self.allowed + 1) * typical)

    def feasible_duals(self, duals: np.ndarray) -> tuple[np.ndarray, float]:
        """Duals of the excesses near these that give a valid bound, and the constraint's dual."""
        duals = np.maximum(duals, 0)
        if self.measure == "penalty":
            return np.minimum(duals, self.weight), 1.0
        if self.measure == "probability":
            return duals, float(duals.sum(axis=0).max())
        total = float(duals.sum())
        shares = np.minimum(duals / (total or 1.0), self.weight)
        room = self.weight - shares
        total = 1.0 if self.is_cost else total
        return total * (shares + room * (1 - shares.sum()) / (room.sum() or 1.0)), total

    def face(self, x: np.ndarray, free: np.ndarray, duals: np.ndarray, is_active: bool) -> Face:
        """At an optimum with these `free` items, and duals of the excesses."""
        from scipy import linalg

        duals, dual = self.feasible_duals(duals * is_active)
        excess = np.asarray(self.excess(x))
        threshold = self._threshold(excess)
        near = _TIE * (np.abs(self.rows) @ x + np.abs(self.limits))
        # A tied scenario whose dual is at its cap counts in full, and need not stay tied.
        is_full = (duals > (1 - _FULL) * dual * self.weight) & (self.measure != "probability")
        if self.has_threshold:
            excess = excess - excess[0, threshold]
            in_part = (np.abs(excess) <= near) & ~is_full & (duals > _FULL * dual * self.weight)
            threshold = int(in_part[0].argmax()) if in_part.any() else threshold
        is_largest = np.arange(len(excess))[:, None] == excess.argmax(axis=0)
        leading = is_largest & (excess > np.where(is_full, -near, near))
        is_tied = ~leading & (np.abs(excess - (excess * leading).sum(axis=0)) <= near)
        face = Face(dual, threshold, 1.0 * leading, duals * is_tied, np.full(self.tie_count, -1))
        (tied,) = np.nonzero(face.tie_duals.ravel() > _TIE * face.tie_duals.max())
        equations = self._on_face(face, self.rows[..., free])[1].reshape(duals.size, -1)[tied]
        if equations.size:
            triangle, order = linalg.qr(equations.T, mode="r", pivoting=True)
            rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > 1e-9 * abs(triangle[0, 0]))
            face.ties[:rank] = tied[order[:rank]]
        return face

    # For derivatives.

    def _on_face(self, face: Face, excesses: Array) -> tuple[Array, Array]:
        """τ + w·Σu, and each inequality's residual, for each column of linear `excesses`."""
        level = excesses[0, face.threshold] * self.has_threshold
        above = excesses - level[None, None]
        u = xp.sum(face.leading[..., None] * above, axis=0)
        return level + self.weight * xp.sum(u, axis=0), above - u[None]

    def linearised(self, face: Face) -> tuple[Array, Array]:
        """Near an optimum this resource is a linear cost, and some equations.

        Each is a row of coefficients for x, and last a constant. The first equation is the
        constraint itself, whose dual is `face.dual`. The others have duals of 0, since the cost
        includes theirs.
        """
        excesses = xp.concatenate([self.rows, -self.limits[..., None]], axis=2)
        risk, residuals = self._on_face(face, excesses)
        risk = risk - xp.where(xp.arange(len(risk)) == len(risk) - 1, self.allowed, 0)
        cost = xp.sum(face.tie_duals[..., None] * residuals, axis=(0, 1))
        ties = residuals.reshape(-1, len(risk))[face.ties] * (face.ties >= 0)[:, None]
        if self.is_cost:
            return cost + risk, xp.concatenate([0 * risk[None], ties])
        return cost, xp.concatenate([xp.where(face.dual > 0, risk, 0)[None], ties])

    def duals_of_excesses(self, face: Face, of_equations: Array) -> Array:
        """By resource and scenario, from the duals of the equations of `linearised`."""
        dual = face.dual if self.is_cost else of_equations[0]
        changes = segment_sum(of_equations[1:], xp.maximum(face.ties, 0), self.limits.size)
        ties = face.tie_duals + changes.reshape(self.limits.shape)
        duals = ties + face.leading * (dual * self.weight - xp.sum(ties, axis=0))[None]
        is_threshold = (xp.arange(duals.shape[1]) == face.threshold) & self.has_threshold
        return duals + xp.where(is_threshold, dual - xp.sum(duals), 0)[None]

    def prices(self, x: Array, duals: Array) -> Array:
        """The derivative of the optimum in each resource's limit, on which M depends too."""
        through_most = self.excess(x) if self.measure == "probability" else 0.0
        return xp.sum(duals * (1 - through_most) * self.per_limit, axis=1)
