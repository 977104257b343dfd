"""The interior-point system for K normal resources (chance or penalty), with k linear rows.

Resource j has the load g(x) = μ·x + z·t, where t = √(xᵀΣx). Under a chance constraint z is the
safety factor. Under a penalty d it is the z-score at which the dual a = d·Φ(−z) is optimal, and so
moves with a. The gradient and the Hessian of a·g are

    a·(μ + z·Σx/t)    and    β·Σ − β·(Σx)(Σx)ᵀ/t²,    with β = b/t, and b the dual of t.

So each resource adds two rows to the KKT system's border: its gradient, and that rank-one term.
With independent items an iteration costs O(n·(k + 2K)²). They cannot hedge each other, so t is
differentiable wherever x > 0, and needs no cone. With correlated items this method may stall near a
perfect hedge, which `conic.py` does not.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ....core.arrays import by_precision, choose, safe_divide
from ....core.backend import xp
from ....core.fusion import sums, together
from ....problems.resources import MeanStdResource
from ....problems.rows import feasibility_tolerance
from ...certificate import Certified, Point, accepted_gap, certify, least_gap_scale
from ...program import Program
from .attempts import MAX_STEPS, Sizes, in_attempts, sizes_of, with_interior
from .kkt import Blocks, KKTSystem, Review, Step
from .kkt_solvers import Matrices, block_solver, diagonal_solver
from .mehrotra import Run, optimise
from .results import at_limits, either, empty_result, merged, near_bounds, point_of, settled_point
from .variables import OVERLOAD, SPARE, Iterate, first_normal_iterate, with_overload

_PROXIMAL = (1e-4, 1.0)
"""Tuning, for float64 and float32: the primal regularisation of a second attempt, as a multiple of
an item's average profit."""
_RESIDUAL_FRACTION = 0.1
"""Tuning: the fraction of a large dual residual below which the gap does not fall."""

_GAP_PER_RESIDUAL, _MAX_HELD_GAP = 30, 0.3
"""Tuning for a second attempt in float32: the relative gap stays above this multiple of the rows'
largest residual, or above that cap."""


class Optimum(NamedTuple):
    certified: Certified
    settled: Point
    """The same point, with every active inequality exactly met, as derivatives need."""

    @property
    def bound(self) -> Array:
        return self.certified.bound


def solve_independent(program: Program, disjoint: range, max_steps: int) -> tuple[Optimum, Array]:
    """The optimum, and the number of steps taken. No item is in two of the `disjoint` rows."""
    program = program.with_capped_capacity()
    nothing = empty_result(program)
    return in_attempts(
        program, partial(_attempt, disjoint), Optimum(nothing, nothing.point), max_steps
    )


def _attempt(
    disjoint: range, program: Program, sizes: Sizes, best: Optimum, max_steps: Array
) -> tuple[Optimum, Array, Array]:
    perturbed = with_interior(program, sizes)
    run = run_smooth(perturbed, disjoint, sizes, max_steps)
    it = run.iterate
    on_limits = at_limits(it, run.active, sizes)
    point = point_of(program, it, xp.where(sizes.is_second, 0, on_limits.items))
    # Where the load's std is 0, only the direction of the vanishing items proves optimality. The
    # certificate shortens it to length 1, so it is stretched as far as its square stays finite.
    found = certify(program, point, it.x * by_precision(it.x, 2.0**400, 2.0**50))
    active = run.active._replace(items=near_bounds(it.x, run.active.items))
    settled = settled_point(program, it, either(active, on_limits))
    both = merged(best.certified, found)
    is_better, solved = together(
        (found.gap <= best.certified.gap, both.gap <= accepted_gap(program))
    )
    return Optimum(both, choose(is_better, settled, best.settled)), run.steps, solved


def solve_once(program: Program, max_steps: Any) -> tuple[Point, Array]:
    """One attempt on any normal weights, for a caller that certifies the point; and its steps."""
    program = program.with_capped_capacity()
    sizes = sizes_of(program, True, least_gap_scale(program))
    perturbed = with_interior(program, sizes)
    run = run_smooth(perturbed, range(0), sizes, max_steps)
    return settled_point(program, run.iterate, run.active), run.steps


def run_smooth(program: Program, disjoint: range, sizes: Sizes, max_steps: Any) -> Run:
    """The iteration itself. The resources have independent items unless there is only one."""
    start = first_normal_iterate(program, sizes)

    def system_at(it: Iterate, _: None) -> KKTSystem:
        return _SmoothSystem(program, disjoint, sizes, it)

    return optimise(system_at, start, None, xp.minimum(max_steps, MAX_STEPS))


class _Load(NamedTuple):
    """One resource's scalars at an iterate."""

    excess: Array
    """g(x) − capacity."""
    beta: Array
    z_per_t: Array
    root: Array
    """√β/t."""
    dual_sensitivity: Array
    """−t·dz/da: by how much g falls as the dual a rises."""
    penalty: Array
    """At most the expected penalty, and equal to it at the optimum."""

    @classmethod
    def of(cls, resource: MeanStdResource, duals: Array, mean: Array, variance: Array) -> "_Load":
        _, multipliers = resource.multipliers_at(duals[SPARE], duals[OVERLOAD])
        t = xp.sqrt(variance)
        per_t = safe_divide(1, t)
        z_rate = multipliers.slope_rate / xp.maximum(multipliers.mean_rate, np.finfo(t.dtype).tiny)
        return cls(
            excess=mean + multipliers.slope * t - resource.capacity,
            beta=multipliers.std * per_t,
            z_per_t=multipliers.slope * per_t,
            root=xp.sqrt(multipliers.std * per_t) * per_t,
            dual_sensitivity=-z_rate * t,
            penalty=resource.cost_bound(multipliers, mean, t),
        )


class _SmoothSystem(KKTSystem):
    equal_lengths = False

    def __init__(self, program: Program, disjoint: range, sizes: Sizes, it: Iterate) -> None:
        self.program = program
        self.resources = resources = program.resources
        is_diagonal = resources[0].weights.independent
        x = it.x
        profit = program.problem.expected_profit
        count = len(resources)
        means = [each.weights.mean for each in resources]
        products = [each.weights.covariance_times(x) for each in resources]
        row_totals, (earned, *moments) = program.row_totals_and_sums(
            x, xp.abs(profit * x), *(vector * x for vector in (*means, *products))
        )
        parts = zip(resources, it.dual.resources.T, moments[:count], moments[count:], strict=True)
        loads = [_Load.of(*part) for part in parts]
        scale = xp.maximum(earned, sum(load.penalty for load in loads) - earned)
        loads, self.scale = together((loads, xp.maximum(scale, sizes.min_gap_scale)))
        """What the gap is measured against: the size of the profit, or of a larger loss."""

        reduced_cost = program.net_profit(it.row_duals) - program.smoothing_or_0 * x
        gradients = []
        rank_ones = []
        for mean_dual, load, mean, product in zip(
            it.resource_duals, loads, means, products, strict=True
        ):
            reduced_cost = reduced_cost - mean_dual * mean - load.beta * product
            gradients.append(mean + load.z_per_t * product)
            rank_ones.append(load.root * product)
        excess = xp.stack([load.excess for load in loads])
        has_penalty = with_overload(resources)
        curvature = 0.0
        if is_diagonal:
            pairs = zip(loads, resources, strict=True)
            curvature = sum(load.beta * each.weights.std**2 for load, each in pairs)
        # At a degenerate vertex the Schur complement loses half of its digits, and steps then miss
        # the rows. A proximal term limits its entries. It shortens steps, but moves no optimum.
        proximal = by_precision(x, *_PROXIMAL) * self.scale / len(x)
        curvature = curvature + xp.where(sizes.is_second, proximal, 0)
        super().__init__(
            program, sizes, it, reduced_cost, row_totals, excess, has_penalty, curvature
        )

        corner = [
            e + load.dual_sensitivity for e, load in zip(self.resource_diagonal, loads, strict=True)
        ]
        corner += [-xp.ones_like(earned)] * count
        matrices = Matrices(program.rows, self.row_diagonal, gradients + rank_ones, corner)
        if is_diagonal:
            self._solve = diagonal_solver(self.inverse, matrices, disjoint)
        else:
            root = xp.full_like(x, xp.sqrt(loads[0].beta))
            inner = program.weights.shifted_solver(1 / self.inverse, root)
            self._solve = block_solver(inner, matrices)

        # The most that the Lagrangian's tangent rises within the box. A choice within a sum would
        # compile to a branch that is hard to predict, so r⁺ is written as (|r| + r)/2.
        size = xp.abs(self.reduced_cost)
        r = self.reduced_cost
        unsmoothed = r + program.smoothing_or_0 * x
        rise, gains = sums(
            (size + r) * it.slack.upper + (size - r) * x, xp.abs(unsmoothed) + unsmoothed
        )
        self.rise = rise / 2
        self.gains = gains / 2

    def dual_error(self, gap: Array) -> Array:
        """What the dual residual adds to the duality gap, beyond the complementarity `gap`."""
        return xp.maximum(self.rise - gap, 0)

    def solve(self, right: Blocks, cone_change: None, is_final: bool) -> tuple[Blocks, None]:
        rows = len(right.rows)
        count = len(right.resources)
        bottom = xp.concatenate([right.rows, right.resources, xp.zeros_like(right.resources)])
        dx, duals = self._solve(right.items, bottom)
        return Blocks(dx, duals[:rows], duals[rows : rows + count]), None

    def damps_rows(self) -> Any:
        """In float32, `with_interior` widens the rows of both attempts."""
        return self.it.x.dtype == np.float64 and self.sizes.is_second

    def min_centring(self, gap: Array) -> Array:
        # A step only approximates t, so the gap waits for a dual residual that falls slowly.
        error = self.dual_error(gap)
        waiting = error / gap * xp.minimum(error / self.scale, _RESIDUAL_FRACTION)
        least = by_precision(gap, 1e-7, 1e-3) + self.sizes.centring_floor
        if gap.dtype == np.float32 and self.program.rows is not None:
            # At a small gap, float32 cannot tell nearly dependent rows apart, and would never meet
            # them. So a second attempt waits for the rows' residuals too.
            unmet = xp.max(xp.abs(self.row_residual), initial=0)
            wanted = xp.minimum(_GAP_PER_RESIDUAL * unmet, _MAX_HELD_GAP) * self.scale
            least = xp.where(self.sizes.is_second, xp.clip(wanted / gap, least, 1), least)
        return xp.maximum(least, xp.minimum(waiting, 0.9))

    def to_boundary(self, gap: Array) -> Array:
        return 1 - xp.clip(gap / self.scale, by_precision(gap, 1e-6, 1e-2), 1e-2)

    def review(self, step: Step) -> Review:
        program = self.program
        sizes = self.sizes
        it = self.it
        gap = step.gap / self.scale
        # Near the penalty, a dual has little left to move, and a load's error costs as little.
        movable = xp.where(self.has_penalty, xp.minimum(*it.dual.resources), it.resource_duals)
        primal_errors = (self.resource_residual * movable, self.row_residual * it.dual.rows)
        error = (self.dual_error(step.gap) + xp.sum(xp.abs(xp.append(*primal_errors)))) / self.scale
        length = xp.minimum(step.primal_length, step.dual_length)
        next_gap = gap * (1 - length * (1 - step.centring))
        # This is far more than the value needs, but derivatives rest on which limits are active.
        # A second attempt is content with less.
        target_gap = xp.full_like(gap, by_precision(gap, 1e-14, 1e-8))
        target_gap = xp.where(sizes.is_second, 1e3 * target_gap, target_gap)
        # Short steps there only resolve the width that `with_interior` gave to a degenerate row.
        is_last = (next_gap < target_gap) | (
            (next_gap < by_precision(gap, 1e-12, 0)) & (length < 0.9)
        )
        converged = (xp.maximum(gap, error) < by_precision(gap, 1e-8, 1e-3)) & is_last

        capacities = zip(it.resource_duals, self.resources, strict=True)
        bound = self.gains + sum(mean_dual * each.capacity for mean_dual, each in capacities)
        bound = bound + program.row_constant(it.row_duals)
        d_totals, (moved,) = program.row_totals_and_sums(step.direction.x, step.direction.x)
        accept = (
            xp.isfinite(next_gap + error + moved)
            & (gap > by_precision(gap, 1e-2, 1e-1) * target_gap)
            & (bound > sizes.below_all_values)
        )
        if program.rows is not None:
            # Sooner or later, rounding makes a step miss the rows. Near the optimum, that ends it.
            miss = step.primal_length * xp.abs(d_totals - step.direction.row_totals)
            allowed = feasibility_tolerance(gap) / 8 * (sizes.row_entries + xp.abs(self.row_totals))
            accept = accept & ~((gap < by_precision(gap, 1e-9, 3e-5)) & xp.any(miss > allowed))
        # Where the load's std vanishes, even a last short step can turn its gradient. So a second
        # attempt ends on the iterate whose residuals it has evaluated.
        accept = accept & ~(converged & sizes.is_second)
        return Review(*together((accept, ~accept | converged)))
