"""One-sided derivatives, for a parameter at the lower end of its range.

The optimal value often has a kink there. For example, if all standard deviations are 0, that of the
load is a norm at 0, and tied items make the solution non-unique. Automatic differentiation then
gives a subgradient, which need not be the right-hand derivative.

`right_slope` checks it by forward differences:

1. Take differences over a step and over twice that step.
2. Keep the subgradient if the short difference agrees with it.
3. If the two differences agree with each other, return their Richardson extrapolation.
4. Otherwise try a smaller step.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.backend import in_numpy
from ..core.solution import Solution, Status
from ..problems import BaseProblem, Problem
from ..problems.resources import OverloadPenalty
from ..weights import Gaussian, Weights
from .sweep_limits import SCALES

LOW_ENDS = dict.fromkeys(("probability", "profit_probability"), 0.5) | dict.fromkeys(
    ("capacity", "penalty", "safety_factor", "cvar", "profit_cvar", "profit_std_scale", *SCALES),
    0.0,
)
_STEPS = (1e-4, 3e-6, 1e-7)
"""The step sizes that are tried in turn, as fractions of the parameter's unit."""
_AGREEMENT = 1e-3
"""The relative tolerance within which two slopes agree."""


def unit_of(weights: Weights | None, profit: Array, name: str) -> float:
    """The scale of a parameter: a change that may alter the solution. On the host."""
    if weights is None:
        return 1.0
    with in_numpy():
        sizes = np.asarray(weights.mean + weights.std)
        rates = np.abs(profit) / sizes
    usual = {"capacity": sizes, "penalty": rates}.get(name, np.ones(1))
    usual = usual[np.isfinite(usual) & (usual > 0)]
    return float(usual.min()) if len(usual) else 1.0


def right_slope(solved_at: Callable[[float], Solution], unit: float, subgradient: float) -> float:
    """The right-hand derivative: `subgradient`, unless differences agree on another slope.

    `solved_at` solves at an offset of the parameter. The short and the long difference disagree if
    another kink lies within the step.
    """
    start = solved_at(0.0)
    for step in (fraction * unit for fraction in _STEPS):
        found = [start, solved_at(step), solved_at(2 * step)]
        at, near, far = (float(each.bound) for each in found)
        short, long = (near - at) / step, (far - at) / (2 * step)
        # The gap of a `FINISHED` relaxation is real, and no error of its bound.
        gaps = (float(a.bound - a.value) * bool(a.status != Status.FINISHED) for a in found)
        noise = (sum(gaps) + 3e-13 * abs(at)) / step
        tolerance = _AGREEMENT * abs(short) + 2 * noise
        if abs(short - subgradient) <= tolerance:
            break
        if abs(short - long) <= tolerance:
            return 2 * short - long  # Richardson's extrapolation
    return subgradient


def std_slopes(problem: Problem, solution: Solution, slopes: Array) -> Array:
    """The derivatives in each item's standard deviation, also where the load's is 0.

    There, giving item i the standard deviation σ gives the load σ·xᵢ, whose multiplier is b. So the
    derivative is −b·xᵢ. Where the solution or its multiplier is not unique, this is the slope at
    the one that was found.
    """
    if not isinstance(problem.weights, Gaussian) or "capacity_price" not in solution.stats:
        return slopes
    std_dual = problem.resource.std_dual(solution.stats["capacity_price"])
    return _at_kink(problem.weights, solution.x, std_dual, slopes)


def std_slopes_of_one(
    problem: BaseProblem, position: int, solution: Solution, slopes: Array
) -> Array:
    """`std_slopes` for one of several resources."""
    resource = problem.separate_resources[position]
    is_by_moments = resource.weights.has_safety_factor or resource.measure == "safety_factor"
    if not is_by_moments or "resource_prices" not in solution.stats:
        return slopes
    price = jnp.abs(solution.stats["resource_prices"][position])
    if resource.penalty is None:
        std_dual = price * resource.requirement().terms.safety_factor
    else:
        std_dual = OverloadPenalty.unchecked(penalty=resource.penalty).std_dual(price)
    return _at_kink(resource.weights, solution.x, std_dual, slopes)


def std_slopes_of_profit(problem: BaseProblem, solution: Solution, slopes: Array) -> Array:
    """`std_slopes` for a random profit."""
    risk: Any = problem.profit_risk()
    if not risk.weights.has_safety_factor:
        return slopes
    return _at_kink(risk.weights, solution.x, risk.terms.safety_factor, slopes)


def _at_kink(weights: Weights, x: Array, std_dual: Array, slopes: Array) -> Array:
    is_kink = (weights.load(x)[1] == 0) & (weights.std == 0)
    return jnp.where(is_kink, 0 - std_dual * x, slopes)
