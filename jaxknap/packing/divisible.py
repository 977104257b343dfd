"""The fewest bins if items could be divided, which is a lower bound on the true count.

A share t of an item brings t times its mean and t times its variance. The greedy packing takes the
items by falling variance per mean, and fills one bin after another to M + δ·√V = c.

No packing needs fewer bins. A bin of variance V holds a mean of at most g(V) = c − δ·√V, which is
convex and falls. Let F(W) be the least mean that comes with the variance W, and u₁ ≥ u₂ ≥ … the
greedy bins' variances, so that F(u₁ + … + uⱼ) = g(u₁) + … + g(uⱼ) while any variance is left. Take
any packing, with the variances V₁ ≥ V₂ ≥ …

1. Its first j bins hold no more variance than the greedy ones. If they did, for the first time at
   j, then u would majorise V₁, …, Vⱼ with Vⱼ lowered to make the sums equal. Karamata's inequality
   would give Σg(V) < Σg(u): less room for mean, beside more variance, than F allows.
2. So if k bins hold all variance, k greedy ones do too, and u majorises V. By the same inequality,
   the greedy bins then have at least as much room for the mean.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arrays import epsilon, is_traced, power_of_two, safe_divide, safe_sqrt
from ..core.backend import in_numpy
from ..core.model import over_batch
from ..core.programs import FrugalJit
from ..problems import Problem, Rules
from ..relaxation.api import require_problem
from ..weights import Normal

_ROOMY = 1 + 1e-9
"""A bin of 1 with more room than all rounding takes, so that an exact fit opens no other."""


class _Load(NamedTuple):
    mean: Array
    variance: Array


def bins_needed(problem: Problem) -> Array:
    """How many bins all items need if they can be divided: a lower bound on any packing.

    The probability holds for each bin, and the last counts by the fraction that it is full. Works
    under `jit`, and with any derivatives.

    Args:
        problem: a chance problem with independent `Normal` weights, or a batch. Profits have no
            say, and of the constraints only `leave` has.

    Returns:
        The fractional number of bins, for each member of a batch.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([8] * 10, 1), 36, safety_factor=2, profit=0)
    >>> round(float(jk.bins_needed(problem)), 3)
    2.5
    """
    require_problem(problem)
    if not (problem.is_chance and type(problem.weights) is Normal):
        raise ValueError(
            "bins_needed takes a jk.ChanceConstrained with independent jk.Normal weights, not a "
            f"{type(problem).__name__} with {type(problem.weights).__name__} weights"
        )
    count = _bins_needed(problem.replace(names=None))
    if not is_traced(count) and np.isnan(count).any():
        problem.check()
    return count


@FrugalJit
def _bins_needed(problem: Problem) -> Array:
    wanted = np.ones(problem.size, bool)
    for each in problem.constraints:
        wanted[list(each.leave) if isinstance(each, Rules) else []] = False

    def member(given: Problem) -> Array:
        own, valid = given.sanitised()
        mean, std = (jnp.where(wanted, a, 0) for a in (own.weights.mean, own.weights.std))
        capacity = own.capacity + own.allowance(given.single)
        # Probability 1 leaves no room for any variance, and a capacity of 0 for any need.
        never = jnp.any(own.barred & wanted) | (
            (capacity == 0) & jnp.any(mean + own.delta * std > 0)
        )
        unit = power_of_two(lax.stop_gradient(capacity))
        items = _Load(mean / unit, (own.delta * std / unit) ** 2)
        count = _filled(items, jnp.where(capacity > 0, capacity / unit, 1))
        return jnp.where(valid, jnp.where(never, jnp.inf, count), jnp.nan)

    return over_batch(member, problem)


def _filled(items: _Load, capacity: Array) -> Array:
    """The greedy packing's count. Variances have δ² in them, so a load needs M + √V."""
    mean, variance = lax.stop_gradient(items)
    order = jnp.argsort(-jnp.where(mean > 0, safe_divide(variance, mean), jnp.inf))

    def pour(state: tuple[Array, _Load, _Load], item: _Load) -> tuple[tuple, None]:
        # Kahan's summation: a bin of many items would round by more than an exact fit allows.
        full, last, surplus = state
        added = jax.tree.map(jnp.subtract, item, surplus)
        together = jax.tree.map(jnp.add, last, added)
        fits = _bins_for(together, capacity) <= 1
        surplus = jax.tree.map(lambda a, b, c: jnp.where(fits, a - b - c, 0), together, last, added)
        # What does not fit fills bins of its own, and the rest of that starts the next.
        own = _bins_for(item, capacity)
        rest = (1 - _share_that_fits(last, item, capacity)) * own
        more = jnp.floor(jnp.maximum(lax.stop_gradient(rest), 0))
        share = safe_divide(jnp.where(rest < 0, 0, rest) - more, own)
        last = jax.tree.map(lambda a, b: jnp.where(fits, a, share * b), together, item)
        return (full + jnp.where(fits, 0, 1 + more), last, lax.stop_gradient(surplus)), None

    zero = 0 * (capacity + jnp.sum(mean + variance))  # of the type that the loop carries
    sorted_items, empty = jax.tree.map(lambda a: a[order], items), _Load(zero, zero)
    (full, last, _), _ = lax.scan(pour, (zero, empty, empty), sorted_items)
    return (full + _bins_for(last, capacity)) * (1 - 4 * epsilon(zero))


def shares_of_a_bin(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """On the host, `_bins_for` each item at a capacity of 1.

    That function is concave and homogeneous, so the shares of items that fit add up to at most 1.
    """
    with in_numpy():
        return np.asarray(_bins_for(_Load(mean, variance), 1.0))  # type: ignore[arg-type]


def whole_bins_needed(mean: np.ndarray, variance: np.ndarray) -> int:
    """On the host, the bins of capacity 1 that the greedy packing opens, or fewer by rounding.

    The items come by falling variance per mean. Each fits alone, so it opens at most one bin.
    """
    count, load, spread = 1, 0.0, 0.0
    for own, more in zip(mean.tolist(), variance.tolist(), strict=True):
        share, room = 1.0, _ROOMY - load
        if own + math.sqrt(spread + more) > room:
            root = math.sqrt(more * (more + 4 * max(room, 0) * own) + 4 * own * own * spread)
            share -= 2 * max(room * room - spread, 0) / (2 * room * own + more + root or 1.0)
            count, load, spread, share = count + 1, 0.0, 0.0, max(share, 0.0)
        load, spread = load + share * own, spread + share * more
    return count


def _bins_for(load: _Load, capacity: Array) -> Array:
    """The k with M/k + √(V/k) = c: over so many bins the load spreads evenly."""
    mean, variance = load.mean / capacity, load.variance / capacity**2
    return mean + (variance + safe_sqrt(variance * (variance + 4 * mean))) / 2


def _share_that_fits(last: _Load, item: _Load, capacity: Array) -> Array:
    """The smaller root t of (c − M − t·μ)² = V + t·σ², in the form that does not cancel."""
    room, (mean, variance) = capacity - last.mean, item
    root = safe_sqrt(variance * (variance + 4 * room * mean) + 4 * mean**2 * last.variance)
    return safe_divide(2 * (room**2 - last.variance), 2 * room * mean + variance + root)
