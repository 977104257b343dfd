"""The iterate of the interior-point method, and where it starts.

Each inequality has a slack and a dual variable. Both stay positive, and their product goes to 0.
An inequality that is absent keeps the product 0: a row's missing limit has the slack 1 and the dual
0, and a resource that allows no overload has the overload 0 and its dual 1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ....core.arrays import by_precision
from ....core.backend import xp
from ....core.fusion import together
from ....problems.resources import MeanStdResource, OverloadPenalty
from ....problems.rows import Rows
from ...program import Program
from .attempts import Sizes

LOWER, UPPER = range(2)
SPARE, OVERLOAD = range(2)
_FIRST_PRODUCT = 0.25
"""Tuning for normal weights: the first complementarity products, relative to `Sizes.profit`."""


class Inequalities(NamedTuple):
    """A number for each inequality: its slack, its dual, or a change of these."""

    lower: Array
    """x ≥ 0, of shape (n,). The slack is x itself."""
    upper: Array
    """x ≤ 1."""
    rows: Array
    """The `LOWER` and `UPPER` limits of the linear rows, of shape (2, k)."""
    resources: Array
    """Of shape (2, K). The slacks are the `SPARE` capacity and the `OVERLOAD`. Their duals are the
    shadow price of the capacity, and the penalty less that price."""


class Iterate(NamedTuple):
    slack: Inequalities
    dual: Inequalities
    cone: Any = None
    """The `ConePair` of a correlated resource."""

    @property
    def x(self) -> Array:
        return self.slack.lower

    @property
    def row_duals(self) -> Array:
        """Positive where the upper limit binds."""
        return self.dual.rows[UPPER] - self.dual.rows[LOWER]

    @property
    def resource_duals(self) -> Array:
        """The shadow price of each resource."""
        return self.dual.resources[SPARE]

    def gap(self) -> Array:
        """The sum of all complementarity products."""
        lower, upper, rows, resources = map(xp.multiply, self.slack, self.dual)
        gap = xp.sum(lower + upper) + xp.sum(xp.append(rows, resources))
        return gap if self.cone is None else gap + self.cone.gap()


class Active(NamedTuple):
    """The inequalities whose slack seems to vanish at the optimum."""

    items: Array
    """−1 for x = 0, 1 for x = 1, and 0 for a fractional item."""
    rows: Array
    resources: Array

    @classmethod
    def none(cls, like: Iterate) -> "Active":
        rows, resources = (xp.zeros(table.shape, bool) for table in like.slack[2:])
        return cls(xp.zeros(len(like.x), np.int8), rows, resources)


def table(first: Array, second: Array) -> Array:
    """Two rows. Under `vmap`, stacking them would cost a transposition."""
    return xp.where(np.array([[True], [False]]), first[None], second[None])


def row_limits(rows: Rows | None, like: Array) -> Array:
    """Of shape (2, k), with infinite entries for those that are absent."""
    return xp.zeros((2, 0), like.dtype) if rows is None else table(rows.lower, rows.upper)


def signs(like: Array) -> np.ndarray:
    """How a row's total enters its `LOWER` and its `UPPER` slack."""
    return np.array([[1], [-1]], like.dtype)


def row_slacks(limits: Array, totals: Array) -> Array:
    """The true distances to the limits, which an iterate's slacks only approach."""
    return xp.where(xp.isfinite(limits), signs(limits) * (totals[None] - limits), 1)


def first_iterate(
    program: Program, sizes: Sizes, product: Array, reduced_cost: Array, slack: Array, dual: Array
) -> Iterate:
    """With this `slack` and `dual` for the resources. The other pairs have about this `product`."""
    x = sizes.x / 2
    limits = row_slack = row_dual = row_limits(program.rows, x)
    if program.rows is not None:
        distance = xp.abs(row_slacks(limits, sizes.row_totals / 2))
        row_slack = xp.maximum(distance, sizes.rows[None])
        row_dual = xp.where(xp.isfinite(limits), product / row_slack, 0)

    def box_dual(wanted: Array, own_slack: Array) -> Array:
        return (xp.clip(wanted * own_slack, 0, 2 * product) + product / 2) / own_slack

    lower, upper = box_dual(-reduced_cost, x), box_dual(reduced_cost, 1 - x)
    slacks = Inequalities(x, 1 - x, row_slack, slack)
    return together(Iterate(slacks, Inequalities(lower, upper, row_dual, dual)))


def with_overload(resources: Sequence[MeanStdResource]) -> np.ndarray:
    """Marks the resources that have an `OVERLOAD` variable."""
    return np.array([isinstance(each, OverloadPenalty) for each in resources])


def first_normal_iterate(program: Program, sizes: Sizes) -> Iterate:
    """The starting point for resources with normal weights."""
    columns = []
    reduced_cost = program.problem.expected_profit
    product = _FIRST_PRODUCT * sizes.profit
    resources = program.resources
    for each, has_overload, weight in zip(
        resources, with_overload(resources), sizes.weights, strict=True
    ):
        rate = sizes.profit / weight
        penalty = xp.maximum(each.max_dual, by_precision(rate, 1e-14, 1e-7) * rate)
        # Much spare capacity asks for a small dual.
        spare = each.capacity - xp.sum(xp.maximum(each.weights.mean, 0) + each.weights.std)
        mean_dual = xp.minimum(sizes.profit / xp.maximum(weight, spare), penalty / 2)
        mean_dual = mean_dual / len(resources)
        headroom = penalty - mean_dual if has_overload else xp.ones_like(mean_dual)
        overload = product / headroom if has_overload else xp.zeros_like(mean_dual)
        columns.append(together((product / mean_dual, overload, mean_dual, headroom)))
        reduced_cost = reduced_cost - columns[-1][2] * each.weights.mean
    spare, overload, mean_dual, headroom = map(xp.stack, zip(*columns, strict=True))
    return first_iterate(
        program, sizes, product, reduced_cost, table(spare, overload), table(mean_dual, headroom)
    )
