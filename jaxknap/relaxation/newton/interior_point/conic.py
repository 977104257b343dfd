"""The interior-point system for correlated normal weights, as an SOCP with k linear rows.

At a perfect hedge the standard deviation is 0, and not differentiable. So it gets a bound t of its
own, with ‖Rx‖ ≤ t and RᵀR = Σ, and the load is μ·x + z·t as in `smooth.py`. With the Nesterov-Todd
scaling W, the cone adds W⁻² to the Hessian: a multiple of Σ, and a rank-one term. Eliminating t
leaves a border of two rows. The cone's arithmetic keeps about ten digits, and Newton steps on the
active set then polish the result.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ....core.arrays import by_precision, choose
from ....core.backend import xp
from ...certificate import Certified, accepted_gap, certify, gap_scale
from ...program import Program
from .attempts import MAX_STEPS, Sizes, in_attempts
from .kkt import Blocks, KKTSystem, Review, Step
from .kkt_solvers import Matrices, block_solver
from .mehrotra import optimise
from .results import empty_result, merged, point_of, polished, settled_point
from .second_order_cone import ConePair, Vector
from .variables import Active, Iterate, first_normal_iterate, with_overload


class _Memory(NamedTuple):
    best: Certified
    nearest: Iterate
    """The iterate to polish."""
    active: Active
    distance: Array
    """The larger of its gap and its residuals, relative to the profit."""


def solve_correlated(program: Program, max_steps: Any) -> tuple[Certified, Array]:
    """The optimum, and the number of steps taken."""
    program = program.with_capped_capacity()
    return in_attempts(program, _attempt, empty_result(program), max_steps)


def _attempt(
    program: Program, sizes: Sizes, best: Certified, max_steps: Array
) -> tuple[Certified, Array, Array]:
    problem = program.problem
    weights = program.weights
    # A capacity of 0 has no interior. The duals of a tiny one are valid for it too.
    least = by_precision(problem.capacity, 1e-9, 1e-5)
    perturbed = program.with_resources([program.resource.with_interior(0.0, least)])
    start = first_normal_iterate(program, sizes)
    x = start.x
    primal = Vector(1.5 * weights.load(x)[1] + sizes.weight, x, weights.covariance_times(x))
    cone = ConePair(primal, Vector(sizes.profit / sizes.weight, 0 * x, 0 * x))

    def system_at(it: Iterate, memory: _Memory) -> KKTSystem:
        return _ConicSystem(program, perturbed, sizes, it, memory)

    memory = _Memory(best, start, Active.none(start), xp.full_like(problem.capacity, xp.inf))
    run = optimise(system_at, start._replace(cone=cone), memory, xp.minimum(max_steps, MAX_STEPS))
    settled = settled_point(program, run.memory.nearest, run.memory.active)
    best = polished(program, run.memory.best, settled)
    return best, run.steps, best.gap <= accepted_gap(program)


class _ConicSystem(KKTSystem):
    def __init__(
        self, program: Program, perturbed: Program, sizes: Sizes, it: Iterate, memory: _Memory
    ) -> None:
        self.program = program
        self.memory = memory
        problem = perturbed.problem
        mean = perturbed.weights.mean
        x = it.x
        t = it.cone.primal.head
        _, multipliers = problem.resource.multipliers_at(*it.dual.resources[:, 0])
        self.z = z = multipliers.slope
        self.t_residual = multipliers.std - it.cone.dual.head
        reduced_cost = perturbed.net_profit(it.row_duals) - perturbed.smoothing_or_0 * x
        reduced_cost = reduced_cost - it.resource_duals[0] * mean + it.cone.dual.image
        row_totals, (load,) = perturbed.row_totals_and_sums(x, mean * x)
        excess = (load + z * t - problem.capacity)[None]
        super().__init__(
            perturbed,
            sizes,
            it,
            reduced_cost,
            row_totals,
            excess,
            with_overload([perturbed.resource]),
        )

        self.scaling = it.cone.scaling()
        (head, _, image), size = self.scaling
        self.stretch = stretch = 2 * head**2 - 1
        dual_sensitivity = (
            -t * multipliers.slope_rate / xp.maximum(multipliers.mean_rate, np.finfo(x.dtype).tiny)
        )
        border = [image, mean + 2 * head * z / stretch * image]
        corner = [
            -stretch * size**2 / 2,
            self.resource_diagonal[0] + dual_sensitivity + (z * size) ** 2 / stretch,
        ]
        inner = perturbed.weights.shifted_solver(1 / self.inverse, xp.full_like(x, 1 / size))
        self._solve = block_solver(
            inner, Matrices(perturbed.rows, self.row_diagonal, border, corner)
        )

    def solve(self, right: Blocks, cone_change: Vector, is_final: bool) -> tuple[Blocks, ConePair]:
        """The cone's dual would change by `cone_change` if its primal stayed."""
        point = self.scaling.point
        square = self.scaling.size**2
        rest = (cone_change.head - self.t_residual) / self.stretch
        top = right.items + cone_change.image + 2 * point.head * rest * point.image
        last = xp.stack([xp.zeros_like(rest), right.resources[0] - self.z * square * rest])
        dx, duals = self._solve(top, xp.concatenate([right.rows, last]))
        along = duals[-2]
        da = duals[-1]
        rest = rest - self.z * da / self.stretch
        primal = Vector(
            square * (rest - point.head * along), dx, self.program.weights.covariance_times(dx)
        )
        # Less W⁻² times the primal step, with the terms that would cancel taken out.
        dual = cone_change.plus(2 * point.head * rest - along, point).plus(-1 / square, primal)
        dual = dual._replace(head=self.t_residual + self.z * da)
        return Blocks(dx, duals[:-2], duals[-1:]), ConePair(primal, dual)

    def cone_corrector(self, predictor: ConePair, target: Array) -> Vector:
        return self.it.cone.corrector(self.scaling, predictor, target)

    def min_centring(self, gap: Array) -> Array:
        return 1e-3 + self.sizes.centring_floor

    def to_boundary(self, gap: Array) -> float:
        return 0.98

    def review(self, step: Step) -> Review:
        program = self.program
        it = step.iterate
        memory = self.memory
        problem = program.problem
        gap = it.gap()
        target_gap = by_precision(it.x, 1e-10, 3e-6)
        is_interior = (
            (gap > 0) & (it.cone.primal.determinant() > 0) & (it.cone.dual.determinant() > 0)
        )
        # Near a perfect hedge, rounding spoils late iterates, so each one is certified.
        best = merged(memory.best, self._certified(step))
        scale = xp.maximum(xp.abs(xp.sum(problem.expected_profit * it.x)), gap_scale(problem, it.x))
        distance = xp.maximum(gap, self._residuals_after(step)) / scale
        closer = is_interior & (distance < memory.distance)
        # Rounding ends the progress sooner or later, in float32 first. The polish takes over.
        stalled = ~closer & (memory.distance < by_precision(scale, 1e-7, 1e-4))
        ended = (gap < target_gap * scale) | stalled
        # The method's own measures may miss an oversized item. The certificate cannot.
        proven = best.gap < xp.where(
            stalled | (distance < target_gap), accepted_gap(program), target_gap
        )
        lost = (gap < target_gap**2 * scale) | (stalled & (gap > scale))
        done = ~is_interior | (ended & proven) | lost | (best.bound < self.sizes.below_all_values)
        nearest = choose(closer, (it._replace(cone=None), step.active, distance), memory[1:])
        return Review(xp.array(True), done, _Memory(best, *nearest))

    def _residuals_after(self, step: Step) -> Array:
        """An estimate of what the residuals left by the step add to the duality gap."""
        it = self.it
        items = xp.abs(self.reduced_cost + it.dual.lower - it.dual.upper) * self.sizes.x
        others = xp.append(
            self.resource_residual * it.resource_duals, self.row_residual * it.dual.rows
        )
        linear = xp.sum(items) + xp.sum(xp.abs(others))
        return (1 - step.primal_length) * linear + xp.abs(self.t_residual) * it.cone.primal.head

    def _certified(self, step: Step) -> Certified:
        """Where the load's std is 0, only the cone's own dual vector proves optimality."""
        it = step.iterate
        within = by_precision(it.x, 1e-9, 1e-5) if self.program.rows is None else 0.0
        is_near = xp.minimum(it.slack.lower, it.slack.upper) < within
        point = point_of(self.program, it, xp.where(is_near, step.active.items, 0))
        return certify(self.program, point, -it.cone.dual.body / it.cone.dual.head)
