"""A feasible value and a Lagrangian bound for any mix of resources, from any point.

The bound is that of `../certificate.py`, with a term for each resource. Under covering, no scaling
of x repairs a violation. So a resource must hold within the tolerance of a linear row, and what its
violation may have gained counts toward the gap.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ...core.arrays import epsilon
from ...core.backend import lax, xp
from ...problems.rows import feasibility_tolerance
from ..certificate import Point, least_gap_scale, padded, relative_gap, tolerance
from .program import Mix


class Found(NamedTuple):
    """A candidate optimum and what is proven about it, as in `Certified`."""

    x: Array
    value: Array
    """Less the smoothing term; −inf if anything is violated."""
    bound: Array
    violation_gain: Array
    scale: Array

    @property
    def gap(self) -> Array:
        return relative_gap(self.value - self.violation_gain, self.bound, self.scale)

    def is_solved(self, mix: Mix) -> Array:
        is_coarse = (mix.program.allowance.single > 0) | xp.any(mix.added_std > 0)
        gaps = (tolerance(like, tight=False) for like in (np.float32(0), self.x))
        return self.gap <= xp.where(is_coarse, *gaps)


def certify(
    mix: Mix,
    point: Point,
    exposures: Sequence[Array],
    scenario_duals: Sequence[np.ndarray] = (),
) -> Found:
    """`point.level` and `exposures` have an entry for each of `program.several`.

    The exposures are Rᵀu, for any u with ‖u‖ ≤ 1. With scenarios, this runs only on the host.
    """
    program = mix.program
    profit = program.problem.expected_profit
    x = xp.where(mix.usable, program.admitted(point.x), 0)
    allowed = feasibility_tolerance(x) + 2 * program.allowance.capacity
    value = xp.sum(profit * x) - program.smoothing_or_0 / 2 * xp.sum(x * x)
    holds, gain = program.check_rows(x, point.row_duals)
    for resource, level in zip(program.resources, point.level, strict=True):
        if resource.has_cost:
            value = value - resource.expected_cost(x)
            continue
        weights = resource.weights
        mean, std = weights.load(x)
        excess = xp.maximum(mean + resource.delta * std - resource.capacity, 0)
        sizes = xp.abs(weights.mean) + weights.std
        size = xp.maximum(xp.abs(mean) + std, xp.min(xp.where(sizes > 0, sizes, 1)))
        hidden = resource.delta * weights.std_rounding(x)
        holds = holds & (excess <= allowed * (size + xp.abs(resource.capacity)) + hidden)
        gain = gain + resource.multipliers(level).mean * excess

    cuts = []
    for each, given in zip(mix.on_scenarios, scenario_duals, strict=True):
        duals, dual = each.feasible_duals(given)
        cuts.append((each, duals, dual))
        if each.is_cost:
            value = value - each.risk(x)
        else:
            excess = max(each.risk(x), 0.0)
            holds = holds & (excess <= allowed * each.size(x))
            gain = gain + dual * excess
    value = xp.where(holds, value, -xp.inf)
    bound = xp.maximum(dual_bound(mix, point, exposures, cuts), value)
    scale = xp.maximum(xp.minimum(xp.sum(xp.abs(profit * x)), 1), least_gap_scale(program))
    return Found(
        x, value, xp.where(xp.isnan(bound), xp.inf, bound), xp.asarray(gain, x.dtype), scale
    )


def dual_bound(mix: Mix, point: Point, exposures: Sequence[Array], cuts: Sequence = ()) -> Array:
    """The bound at these duals. It is differentiable without `cuts`, those of the scenarios."""
    program = mix.program
    profit = program.problem.expected_profit
    reduced_cost = program.net_profit(point.row_duals) + program.allowance_profit(point.row_duals)
    constant = program.row_constant(point.row_duals)
    sizes = xp.abs(profit)
    limits: Any = 0.0
    reach = mix.usable.astype(profit.dtype)
    parts = zip(program.resources, point.level, exposures, mix.added_std, strict=True)
    for resource, level, exposed, added_std in parts:
        a, b, *_ = resource.multipliers(level)
        weights = resource.weights
        reduced_cost = reduced_cost - a * weights.mean - b * exposed
        constant = constant + a * resource.capacity + lax.stop_gradient(b * added_std)
        sizes = sizes + a * xp.abs(weights.mean) + b * xp.abs(exposed)
        limits = limits + a * xp.abs(resource.capacity)
        if weights.independent and not resource.has_cost:
            reach = xp.minimum(reach, _reach(lax.stop_gradient(resource)))
    for each, duals, dual in cuts:
        reduced_cost = reduced_cost - np.tensordot(duals, each.rows)
        constant = constant + np.sum(duals * each.limits) + dual * each.allowed
        sizes = sizes + np.tensordot(duals, np.abs(each.rows))
        limits = limits + np.sum(duals * np.abs(each.limits))
    if program.rows is not None:
        rows = xp.sum(xp.abs(point.row_duals * program.rows.binding(point.row_duals)))
        constant = constant + lax.stop_gradient(2 * epsilon(profit) * rows)
    # Terms of both signs cancel, so the rounding goes by their sizes.
    rounding = 2 * epsilon(profit)
    gains = program.gains(reduced_cost + lax.stop_gradient(rounding * sizes), reach)
    allowance = lax.stop_gradient((program.allowance.capacity + rounding) * limits)
    return padded(xp.sum(gains), constant) + allowance


def _reach(resource: Any) -> Array:
    """Twice the most of each item that fits, which keeps a huge item's rounding out of a bound.

    It holds only if no item has a negative mean, which would make room.
    """
    weights = resource.weights
    need = weights.mean + resource.delta * weights.std
    is_limited = xp.all(weights.mean >= 0) & (need > 2 * resource.capacity)
    return xp.where(is_limited, 2 * xp.maximum(resource.capacity, 0) / need, 1)
