"""The continuous relaxation of bin packing with independent normal weights: a lower bound.

Items may be divided: a fraction t of an item has t times its mean and t times its variance. A
greedy algorithm solves this relaxation:

1. Sort the items by decreasing variance-to-mean ratio.
2. Fill one bin after another, until its mean M and variance V satisfy M + δ·√V = c.
3. Divide the item that overflows, and start the next bin with the remainder.

Proof that no packing needs fewer bins. A bin of variance V holds a mean of at most g(V) = c − δ·√V,
which is convex and decreasing. Let F(W) be the least mean of any fractions of items with the total
variance W, and u₁ ≥ u₂ ≥ … the greedy bins' variances, so that F(u₁ + … + uⱼ) = g(u₁) + … + g(uⱼ)
while any variance is left. Take any packing, with the variances V₁ ≥ V₂ ≥ …

- Its first j bins hold no more variance than the greedy ones. If they did, for the first time at j,
  then u would majorise V₁, …, Vⱼ with Vⱼ lowered to make the sums equal. Karamata's inequality
  would give Σg(V) < Σg(u): those bins would hold more variance but less mean, which contradicts F.
- So if k bins hold all the variance, k greedy ones do too, and u majorises V. By the same
  inequality, the greedy bins then have at least as much capacity left for the mean.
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
from ..problems import Problem, Rules, require_one_resource

_PADDED_CAPACITY = 1 + 1e-9
"""A capacity of 1 plus more than any rounding error, so that an exact fit opens no further bin."""


class _Load(NamedTuple):
    mean: Array
    variance: Array


def bins_needed(problem: Problem) -> Array:
    """How many bins all items need if they can be divided: a lower bound on any packing.

    The probability holds for each bin, and the last counts by the fraction that it is full. Works
    under `jit`, and with any derivatives.

    Args:
        problem: a chance problem with independent `Normal` weights, or a batch. Profits are
            ignored, and so are all constraints but `leave`.

    Returns:
        The fractional number of bins, for each member of a batch.

    References:
        For the model: Cohen, Keller, Mirrokni and Zadimoghaddam, "Overcommitment in cloud services:
        bin packing with chance constraints", 2019.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([8] * 10, 1), 36, safety_factor=2, profit=0)
    >>> round(float(jk.bins_needed(problem)), 3)
    2.5
    """
    problem = require_one_resource("bins_needed", problem)
    if not (problem.resource.has_cone and problem.weights.independent):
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
        capacity = own.capacity + own.resource.allowance(given.resource.single)
        # Probability 1 admits no uncertain item, and a capacity of 0 no item with μ + δ·σ > 0.
        infeasible = jnp.any(own.barred & wanted) | (
            (capacity == 0) & jnp.any(mean + own.delta * std > 0)
        )
        unit = power_of_two(lax.stop_gradient(capacity))
        items = _Load(mean / unit, (own.delta * std / unit) ** 2)
        count = _greedy_count(items, jnp.where(capacity > 0, capacity / unit, 1))
        return jnp.where(valid, jnp.where(infeasible, jnp.inf, count), jnp.nan)

    return over_batch(member, problem)


def _greedy_count(items: _Load, capacity: Array) -> Array:
    """The greedy packing's fractional number of bins.

    The variances include the factor δ², so a load needs the capacity M + √V.
    """
    mean, variance = lax.stop_gradient(items)
    order = jnp.argsort(-jnp.where(mean > 0, safe_divide(variance, mean), jnp.inf))

    def add_item(state: tuple[Array, _Load, _Load], item: _Load) -> tuple[tuple, None]:
        # Kahan's summation: a bin of many items would round by more than an exact fit allows.
        full, last, compensation = state
        added = jax.tree.map(jnp.subtract, item, compensation)
        together = jax.tree.map(jnp.add, last, added)
        fits = _bins_for(together, capacity) <= 1
        compensation = jax.tree.map(
            lambda a, b, c: jnp.where(fits, a - b - c, 0), together, last, added
        )
        # The part that does not fit fills bins by itself, and its remainder starts the next bin.
        own = _bins_for(item, capacity)
        rest = (1 - _fraction_that_fits(last, item, capacity)) * own
        more = jnp.floor(jnp.maximum(lax.stop_gradient(rest), 0))
        fraction = safe_divide(jnp.where(rest < 0, 0, rest) - more, own)
        last = jax.tree.map(lambda a, b: jnp.where(fits, a, fraction * b), together, item)
        return (full + jnp.where(fits, 0, 1 + more), last, lax.stop_gradient(compensation)), None

    zero = 0 * (capacity + jnp.sum(mean + variance))  # of the type that the loop carries
    sorted_items = jax.tree.map(lambda a: a[order], items)
    empty = _Load(zero, zero)
    (full, last, _), _ = lax.scan(add_item, (zero, empty, empty), sorted_items)
    return (full + _bins_for(last, capacity)) * (1 - 4 * epsilon(zero))


def bin_fractions(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """On the host, the fraction of a bin that each item needs: `_bins_for` at a capacity of 1.

    That function is concave and homogeneous, so the fractions in a feasible bin sum to at most 1.
    """
    with in_numpy():
        return np.asarray(_bins_for(_Load(mean, variance), 1.0))  # type: ignore[arg-type]


def greedy_bin_count(mean: np.ndarray, variance: np.ndarray) -> int:
    """On the host, how many bins of capacity 1 the greedy packing opens. Rounding errs downward.

    The items must be sorted by decreasing variance-to-mean ratio. Each fits a bin by itself, so it
    opens at most one.
    """
    count = 1
    load = 0.0
    load_var = 0.0
    for mu, var in zip(mean.tolist(), variance.tolist(), strict=True):
        fraction = 1.0
        slack = _PADDED_CAPACITY - load
        if mu + math.sqrt(load_var + var) > slack:
            root = math.sqrt(var * (var + 4 * max(slack, 0) * mu) + 4 * mu * mu * load_var)
            fraction -= 2 * max(slack * slack - load_var, 0) / (2 * slack * mu + var + root or 1.0)
            count = count + 1
            load = 0.0
            load_var = 0.0
            fraction = max(fraction, 0.0)
        load, load_var = load + fraction * mu, load_var + fraction * var
    return count


def _bins_for(load: _Load, capacity: Array) -> Array:
    """The k with M/k + √(V/k) = c: the number of bins that the load fills if it is split evenly."""
    mean, variance = load.mean / capacity, load.variance / capacity**2
    return mean + (variance + safe_sqrt(variance * (variance + 4 * mean))) / 2


def _fraction_that_fits(last: _Load, item: _Load, capacity: Array) -> Array:
    """The smaller root t of (c − M − t·μ)² = V + t·σ², in the form without cancellation."""
    slack = capacity - last.mean
    (mean, variance) = item
    root = safe_sqrt(variance * (variance + 4 * slack * mean) + 4 * mean**2 * last.variance)
    return safe_divide(2 * (slack**2 - last.variance), 2 * slack * mean + variance + root)
