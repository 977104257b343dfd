"""Derivatives where a parameter is at the low end of its range, so that only one side exists.

The optimum often has a kink there. Without any standard deviation, for one, the load's is a norm at
0, and items that tie have no unique solution. Differentiation then gives a subgradient, which need
not be the slope of that side.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.backend import in_numpy
from ..core.solution import Solution
from ..problems import Problem
from ..weights import Gaussian

LOW_ENDS = {"probability": 0.5} | dict.fromkeys(
    ("capacity", "penalty", "safety_factor", "mean_scale", "std_scale", "reward_scale"), 0.0
)
_STEP = 1e-4
"""Of a difference, as a share of the parameter's usual size."""


def step_for(problem: Problem, name: str) -> float:
    """For a difference in this parameter of a problem on the host."""
    with in_numpy():
        sizes = np.asarray(problem.weights.mean + problem.weights.std)
        rates = np.abs(problem.expected_profit) / sizes
    usual = {"capacity": sizes, "penalty": rates}.get(name, np.ones(1))
    usual = usual[np.isfinite(usual) & (usual > 0)]
    return _STEP * (float(np.median(usual)) if len(usual) else 1.0)


def right_slope(solved_at: Callable[[float], Solution], step: float, subgradient: float) -> float:
    """The `subgradient`, unless differences of the optimum at these offsets show a kink."""
    found = [solved_at(count * step) for count in range(3)]
    start, near, far = (float(each.bound) for each in found)
    short, long = (near - start) / step, (far - start) / (2 * step)
    slope = 2 * short - long  # Richardson's extrapolation
    noise = sum(float(each.bound - each.value) + 1e-13 * abs(start) for each in found) / step
    return slope if abs(slope - subgradient) > 4 * abs(short - long) + 2 * noise else subgradient


def std_slopes(problem: Problem, solution: Solution, slopes: Array) -> Array:
    """The derivatives in each item's standard deviation, also where the load has none.

    A certain item's own then becomes the load's, times its share, and that has the price b.
    """
    if not isinstance(problem.weights, Gaussian) or "capacity_price" not in solution.stats:
        return slopes
    price: Any = solution.stats["capacity_price"]
    if problem.is_chance:
        std_price = price * problem.delta
    else:
        headroom = problem.top_price - price
        is_inside = (price > 0) & (headroom > 0)
        _, prices = problem.prices_at(*(jnp.where(is_inside, a, 1) for a in (price, headroom)))
        std_price = jnp.where(is_inside, prices.deviation, 0)
    is_kink = (problem.weights.load(solution.x)[1] == 0) & (problem.weights.std == 0)
    return jnp.where(is_kink, 0 - std_price * solution.x, slopes)
