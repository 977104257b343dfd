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
_STEPS = (1e-4, 3e-6, 1e-7)
"""Of the differences that are tried in turn, as shares of the parameter's unit."""
_AGREEMENT = 1e-3


def unit_of(problem: Problem, name: str) -> float:
    """For a problem on the host, a change of this parameter that may alter the solution."""
    with in_numpy():
        sizes = np.asarray(problem.weights.mean + problem.weights.std)
        rates = np.abs(problem.expected_profit) / sizes
    usual = {"capacity": sizes, "penalty": rates}.get(name, np.ones(1))
    usual = usual[np.isfinite(usual) & (usual > 0)]
    return float(usual.min()) if len(usual) else 1.0


def right_slope(solved_at: Callable[[float], Solution], unit: float, subgradient: float) -> float:
    """The `subgradient`, unless differences of the optimum at these offsets agree on another slope.

    A short and a long difference disagree if a further kink lies within them.
    """
    start = solved_at(0.0)
    for step in (share * unit for share in _STEPS):
        found = [start, solved_at(step), solved_at(2 * step)]
        at, near, far = (float(each.bound) for each in found)
        short, long = (near - at) / step, (far - at) / (2 * step)
        noise = sum(float(each.bound - each.value) + 1e-13 * abs(at) for each in found) / step
        doubt = _AGREEMENT * abs(short) + 2 * noise
        if abs(short - subgradient) <= doubt:
            break
        if abs(short - long) <= doubt:
            return 2 * short - long  # Richardson's extrapolation
    return subgradient


def std_slopes(problem: Problem, solution: Solution, slopes: Array) -> Array:
    """The derivatives in each item's standard deviation, also where the load has none.

    A certain item's own then becomes the load's, times its share, and that has the price b.
    Where the solution or its price is not unique, this is the slope at the one that was found.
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
