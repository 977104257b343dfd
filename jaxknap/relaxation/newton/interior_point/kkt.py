"""The KKT system of one iteration, with the slacks and the box's duals eliminated.

    maximise    v·x − (ε/2)·‖x‖² − Σⱼ dⱼ·overloadⱼ          over 0 ≤ x ≤ 1
    subject to  lower ≤ A·x ≤ upper                          k linear rows, with duals y
                gⱼ(x) + spareⱼ − overloadⱼ = capacityⱼ       K resources, with duals 0 ≤ aⱼ ≤ dⱼ

A chance constraint has no overload, and a scenario is a resource with a linear g. With J the
Jacobian of g, and H = ε·I + Σⱼ aⱼ·∇²gⱼ, Newton's method solves

    ⎡ H + D   Aᵀ   Jᵀ ⎤ ⎡ Δx ⎤   ⎡ items     ⎤     D = Σ dual/slack over an item's two bounds
    ⎢   A    −C    0  ⎥ ⎢ Δy ⎥ = ⎢ rows      ⎥     C = 1 / Σ dual/slack over a row's two limits
    ⎣   J     0   −E  ⎦ ⎣ Δa ⎦   ⎣ resources ⎦     E = Σ slack/dual over spare and overload

See Nocedal and Wright, Numerical Optimization, section 19.3. Directions are relative changes, so
the linearised complementarity of a pair reads Δslack/slack + Δdual/dual = aim − 1, where the aim is
the wanted product as a fraction of the present one.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ....core.backend import xp
from ....core.fusion import together
from ...program import Program
from .attempts import Sizes
from .variables import (
    OVERLOAD,
    SPARE,
    Active,
    Inequalities,
    Iterate,
    row_limits,
    row_slacks,
    signs,
)


class Blocks(NamedTuple):
    """A vector in the three blocks of the system."""

    items: Array
    rows: Array
    resources: Array


class Direction(NamedTuple):
    slack: Inequalities
    """The slacks' changes, relative to their present values."""
    dual: Inequalities
    """The duals' changes, relative to their present values."""
    cone: Any
    """The change of the `ConePair`, if there is one."""
    x: Array
    row_totals: Array
    """The change of A·x that the rows' slacks assume."""


class Step(NamedTuple):
    """One iteration's result."""

    iterate: Iterate
    active: Active
    direction: Direction
    primal_length: Array
    dual_length: Array
    gap: Array
    """The complementarity gap before the step."""
    centring: Array
    """The fraction of the gap that the step aimed to keep."""


class Review(NamedTuple):
    """A system's decision on a step: whether to take it, and whether to stop."""

    accept: Array
    done: Array
    memory: Any = None
    """For the next iteration's system."""


class _Inverses(NamedTuple):
    """1 over the slacks of the box and the rows, and over the resources' duals."""

    lower: Array
    upper: Array
    rows: Array
    resource_duals: Array


class KKTSystem(abc.ABC):
    """The system at one iterate. A subclass evaluates its resources, and solves it."""

    equal_lengths = True
    """Whether the slacks and the duals take steps of the same length."""

    def __init__(
        self,
        program: Program,
        sizes: Sizes,
        it: Iterate,
        reduced_cost: Array,
        row_totals: Array,
        excess: Array,
        has_penalty: np.ndarray,
        curvature: Any = 0.0,
    ) -> None:
        """At x: the Lagrangian's gradient without the box, A·x, g(x) − capacity, and any diagonal
        part of H beyond ε. `has_penalty` marks the resources that allow an overload."""
        self.sizes = sizes
        self.it = it
        self.row_totals = row_totals
        self.excess = excess
        slack, dual, _ = it
        limits = row_limits(program.rows, it.x)
        self.has_limit = xp.isfinite(limits)
        self.has_penalty = has_penalty
        self.row_residual = xp.where(self.has_limit, row_slacks(limits, row_totals) - slack.rows, 0)
        self.resource_residual = excess + slack.resources[SPARE] - slack.resources[OVERLOAD]
        count = 2 * len(it.x) + len(excess) + int(has_penalty.sum()) + (it.cone is not None)
        self.pair_count = count + xp.sum(_both(self.has_limit.astype(it.x.dtype)))

        # Inverted once, because XLA would give each division a kernel (seen with JAX 0.10).
        reciprocal = _Inverses(1 / slack.lower, 1 / slack.upper, 1 / slack.rows, 1 / dual.resources)
        box = dual.lower * reciprocal.lower + dual.upper * reciprocal.upper
        inverse = 1 / (box + program.smoothing_or_0 + curvature)
        self.reciprocal, self.inverse, self.reduced_cost, self.row_residual = together(
            (reciprocal, inverse, reduced_cost, self.row_residual)
        )
        """`inverse` is 1 over the diagonal of the first block."""
        self.row_diagonal = 1 / _both(dual.rows * self.reciprocal.rows)
        """C."""
        self.resource_diagonal = _both(slack.resources * self.reciprocal.resource_duals)
        """E."""

    @abc.abstractmethod
    def solve(self, right: Blocks, cone_change: Any, is_final: bool) -> tuple[Blocks, Any]:
        """(Δx, Δy, Δa), and the change of any cone. Only the `is_final` direction is taken."""

    @abc.abstractmethod
    def min_centring(self, gap: Array) -> Any:
        """The least centring parameter: the fraction of the gap that a step aims to keep."""

    @abc.abstractmethod
    def to_boundary(self, gap: Array) -> Any:
        """The fraction of its distance to the boundary that a step may go."""

    def cone_corrector(self, predictor: Any, target: Array) -> Any:
        """The corrector's `cone_change` for `solve`, if there is a cone."""
        return None

    def damps_rows(self) -> Any:
        """Whether the rows' residuals fall only with the gap. Widened rows need not wait."""
        return self.sizes.is_second

    def longest_step(self, dx: Array) -> Any:
        """The length up to which the linearisation is trusted."""
        return 1.0

    @abc.abstractmethod
    def review(self, step: Step) -> Review:
        """Whether to take the step, and whether to stop."""

    def predictor(self) -> Direction:
        """The affine-scaling direction, toward complementarity products of 0."""
        aim: Any = Inequalities(0.0, 0.0, 0.0, 0.0)  # type: ignore[arg-type]
        cone_change = self.it.cone and self.it.cone.dual.times(-1)
        step = self._direction(
            aim, self.reduced_cost, self.row_residual, -self.excess, cone_change, False
        )
        slack_change = together(step.slack)
        return step._replace(slack=slack_change, dual=Inequalities(*(-1 - a for a in slack_change)))

    def corrector(self, predictor: Direction, target: Array, centring: Array) -> Direction:
        """Toward products of `target`, less the `predictor`'s second-order terms."""
        slack, dual, _ = self.it
        pairs = zip(predictor.slack, predictor.dual, strict=True)
        second_order = Inequalities(*(one * other for one, other in pairs))
        aim = Inequalities(
            target * self.reciprocal.lower / dual.lower - second_order.lower,
            target * self.reciprocal.upper / dual.upper - second_order.upper,
            _aim_if_present(target, slack.rows * dual.rows, second_order.rows),
            _aim_if_present(target, slack.resources * dual.resources, second_order.resources),
        )
        aim, items = together(
            (aim, self.reduced_cost + dual.lower * aim.lower - dual.upper * aim.upper)
        )
        resources = -self.excess - _both(signs(items) * slack.resources * aim.resources)
        cone_change = self.cone_corrector(predictor.cone, target)
        # An equality has slack only as long as it is not met. If that slack closed faster than the
        # gap, its two duals would grow without limit.
        rows = self.row_residual * xp.where(self.damps_rows(), 1 - centring, 1)
        step = self._direction(aim, items, rows, resources, cone_change, True)
        slack_change, dual_change, dx = together((step.slack, step.dual, step.x))
        return step._replace(slack=slack_change, dual=dual_change, x=dx)

    def _direction(
        self,
        aim: Inequalities,
        items: Array,
        row_residual: Array,
        resources: Array,
        cone_change: Any,
        is_final: bool,
    ) -> Direction:
        dual = self.it.dual
        reciprocal = self.reciprocal
        sign = signs(items)
        # What Δy would be if A·x stayed as it is.
        dy_at_fixed_totals = -_both(
            sign * dual.rows * (aim.rows - 1 - row_residual * reciprocal.rows)
        )
        right = Blocks(items, -self.row_diagonal * dy_at_fixed_totals, resources)
        (dx, dy, da), cone = self.solve(right, cone_change, is_final)

        d_totals = self.row_diagonal * (dy - dy_at_fixed_totals)
        lower, upper = dx * reciprocal.lower, -dx * reciprocal.upper
        rows = xp.where(self.has_limit, row_residual + sign * d_totals[None], 0) * reciprocal.rows
        is_present = np.stack([np.ones_like(self.has_penalty), self.has_penalty])
        d_duals = xp.where(is_present, sign * da[None], 0) * reciprocal.resource_duals
        return Direction(
            Inequalities(lower, upper, rows, aim.resources - 1 - d_duals),
            Inequalities(
                aim.lower - 1 - lower, aim.upper - 1 - upper, aim.rows - 1 - rows, d_duals
            ),
            cone,
            dx,
            d_totals,
        )


def _aim_if_present(target: Array, product: Array, second_order: Array) -> Array:
    """An absent inequality stays as it is."""
    return xp.where(product > 0, target / product - second_order, 1)


def _both(table: Array) -> Array:
    """The sum of a table's two rows."""
    return table[0] + table[1]
