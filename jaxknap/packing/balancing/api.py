"""`balance`: check the request, then solve it directly or, if it is traced, in a host callback."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core import interrupts
from ...core.arrays import by_precision, checked_integer, is_traced, with_tangent_of
from ...core.bridge import call_for_batch, shapes_of
from ...core.model import over_batch
from ...core.solution import Status
from ...problems import Knapsack, Problem, require_problem, specialised, with_mean_profit
from ..api import call_for
from ..result import Packing
from ..rules import for_one_bin

if TYPE_CHECKING:
    from ..batches import Call


def balance(
    problem: Problem | Knapsack,
    bins: int,
    *,
    resource: str | int | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> Packing:
    """Spread every item over so many bins, with the least capacity at which all are feasible.

    For certain weights that capacity is the makespan. No bin stays empty, unless there are fewer
    items than bins or the constraints keep them together. The problem's own capacity and its
    profits have no say. Other resources, constraints, limits, batches, `jit` and `vmap` are as for
    `pack`. The derivatives of `value` are those of the capacity that bin 0 needs.

    Args:
        problem: one bin's problem, without any penalty; or a batch along leading axes.
        bins: how many bins there are.
        resource: the name or the index of the resource whose capacity is sought; the first by
            default.
        gap: the relative tolerance, as for `solve`; 1e-6 by default.
        time_limit: seconds for each problem. Without any limit it is 30, which `math.inf` lifts.
        node_limit: nodes for each problem; none by default.
        key: as for `solve`.
        progress: whether long runs show their progress; by default, on a terminal.

    Returns:
        A `Packing`, whose `value` is the capacity. Its bin 0 needs all of that.

    References:
        Coffman, Garey and Johnson, "An application of bin-packing to multiprocessor scheduling",
        1978.

    >>> import jaxknap as jk
    >>> tests = jk.Normal([30, 30, 20, 20, 20], 0)
    >>> shards = jk.balance(jk.ChanceConstrained(tests, 0, 0.9, profit=0), bins=2)
    >>> shards.bin.tolist(), float(shards.value), float(shards.bound)
    ([0, 0, 1, 1, 1], 60.0, 60.0)
    """
    from .on_host import balance_each  # loads Numba

    require_problem(problem)
    position = _position_in(problem, resource)
    count = checked_integer("bins", bins)
    problem, asked = for_one_bin(specialised(with_mean_profit(problem)), True, count)
    call = call_for("balance", problem, asked, gap, time_limit, node_limit, key, progress)
    if is_traced(problem):
        return _traced(call, position, problem)
    problem.check()
    shape = problem.batch_shape
    return balance_each(call, position, shape, jax.tree.map(np.asarray, problem), raises=not shape)


def _position_in(problem: Any, resource: str | int | None) -> int:
    if not problem.resources:
        raise ValueError(
            "balance needs a resource, but the problem has only limits: for certain weights, give "
            "it jk.ChanceConstrained(jk.Normal(weights, 0), 0, 1, profit=0)"
        )
    if problem.has_cost:
        raise ValueError(
            "under a penalty any capacity will do: give balance a probability, or for the least "
            "overtime, take every item in pack(problem, bins)"
        )
    position = problem.position_of(resource)
    if problem.resources[position].at_most is None:
        name = problem.resource_names[position]
        raise ValueError(f"balance seeks a capacity, but {name!r} is a demand: choose another")
    return position


@partial(jax.jit, static_argnums=(0, 1))
def _traced(call: "Call", position: int, problem: Problem) -> Packing:
    from ...search.traced import for_host
    from .on_host import balance_each, nothing

    interrupts.prepare()

    def member(given: Problem) -> Packing:
        problem, narrow, valid = for_host(given)
        shapes = shapes_of(nothing(problem, Status.FAILED), problem.dtype)
        found = call_for_batch(partial(balance_each, call, position), shapes, narrow, valid)
        is_positive = found.value > 0
        x = (found.bin == 0).astype(problem.dtype)
        needed = _needed(problem, given, position, x, jnp.where(is_positive, found.value, 1))
        needed = jnp.where(is_positive & jnp.isfinite(needed), needed, 0)
        value, bound = (with_tangent_of(each, needed) for each in (found.value, found.bound))
        return dataclasses.replace(found, value=value, bound=bound)

    return over_batch(member, problem, on_host=True)


def _needed(problem: Problem, given: Problem, position: int, x: Array, capacity: Array) -> Array:
    """A function with the derivatives of the capacity that `x` needs, which is `capacity`."""
    at_capacity = (each.changing(position, at_most=capacity) for each in (problem, given))
    requirements = Problem.requirements(*at_capacity)
    asked = requirements.members[position]
    weights = asked.weights
    limit = lax.stop_gradient(asked.terms.capacity)
    mean, std = weights.load(x)
    if asked.is_cone:
        return asked.unit * (mean + asked.terms.safety_factor * std)
    if asked.measure == "cvar":
        return asked.unit * asked.cvar(x)
    if weights.scenarios is not None:  # the quantile is the load in one scenario
        loads = jnp.sum(weights.scenarios * x[None], axis=1)
        distance = jnp.abs(loads - limit)
        for k in requirements.span_of(position):
            if k != position:
                distance += jnp.where(requirements.members[k].violated_scenarios(x), jnp.inf, 0)
        return asked.unit * loads[jnp.argmin(distance)]
    if weights.finite:
        # The expected overloads just below and above the quantile differ by its outcomes' loads.
        below, above = (
            weights.overload(x, limit * (1 + sign * by_precision(x, 1e-9, 1e-5)))
            for sign in (-1, 1)
        )
        return asked.unit * (below[0] - above[0]) / lax.stop_gradient(below[2] - above[2])
    # By the implicit function theorem, the capacity keeps the risk at what is allowed.
    risk, slope = jax.jvp(lambda c: weights.overload(x, c)[2], (limit,), (jnp.ones_like(limit),))
    allowed = problem.separate_resources[position].risk
    moved = (allowed - risk) / lax.stop_gradient(jnp.where(std > 0, slope, 1))
    return asked.unit * jnp.where(std > 0, moved, mean)
