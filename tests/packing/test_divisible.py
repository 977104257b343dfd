import jax
import numpy as np
import pytest

import jaxknap as jk
from tests import cases
from tests.cases import approx


def pose(mean, std, capacity, factor=2.0, **options):
    weights = jk.Normal(mean, std)
    return jk.ChanceConstrained(weights, capacity, safety_factor=factor, profit=0, **options)


def fewest_bins(mean, std, capacity, factor):
    """Over all partitions: each set's best count, from those of its subsets."""
    size = len(mean)
    xs = np.arange(2**size)[:, None] >> np.arange(size) & 1
    (fitting,) = np.nonzero(xs @ mean + factor * np.sqrt(xs @ std**2) <= capacity)
    counts = np.append(0, np.full(2**size - 1, np.inf))
    for items in range(1, 2**size):
        counts[items] = 1 + counts[items ^ fitting[fitting & ~items == 0]].min()
    return counts[-1]


def test_it_never_passes_the_best_partition_and_mostly_meets_it():
    rng = np.random.default_rng(0)
    mean = rng.integers(0, 9, (300, 7)) * 1.0
    std = rng.integers(0, 4, (300, 7)) * rng.choice([0, 0.5, 1], (300, 1))
    factor = rng.choice([0.0, 1, 3], 300)
    capacity = np.ceil((mean + factor[:, None] * std).max(axis=1)) + rng.integers(0, 12, 300)
    found = np.ceil(jk.bins_needed(pose(mean, std, capacity, factor)))
    best = np.array(list(map(fewest_bins, mean, std, capacity, factor)))
    assert (found <= best).all() and (found == best).mean() > 0.85


def test_sorting_keeps_the_variance_together():
    """One bin takes all that is uncertain, and two the rest. Mixed, they would need 3.5."""
    problem = pose([1, 10, 1, 10, 1, 1], [1.5, 0, 1.5, 0, 1.5, 1.5], 10)
    assert jk.bins_needed(problem) == approx(3, rel=1e-11) and jk.bins_needed(problem) <= 3


def test_copies_and_items_that_fill_many_bins():
    """Four items of 8 ± 1 fill a bin of 36, in any units."""
    for unit in (1e-100, 1.0, 1e100):
        assert jk.bins_needed(pose([8 * unit] * 10, unit, 36 * unit)) == approx(2.5, rel=1e-11)
    assert jk.bins_needed(pose([8e6, 8], [1e3, 1], 36)) == approx(250_000.25, rel=1e-11)


def test_where_nothing_or_no_number_of_bins_will_do():
    assert jk.bins_needed(pose([0, 0], 0, 0)) == 0 and jk.bins_needed(pose([1, 0], 0, 0)) == np.inf
    weights, leave = jk.Normal([4, 4, 1], [0, 0, 1]), jk.Rules(leave=[2])
    assert jk.bins_needed(jk.ChanceConstrained(weights, 4, 1, profit=0)) == np.inf
    assert jk.bins_needed(
        jk.ChanceConstrained(weights, 4, 1, profit=0, constraints=[leave])
    ) == approx(2)


def test_derivatives_agree_with_differences():
    problem = cases.regular("chance", 30)
    problem = problem.replace(capacity=problem.capacity / 5)
    gradient, direction = jax.grad(jk.bins_needed)(problem), cases.direction_for(problem)
    expected = cases.slope(jk.bins_needed, problem, direction)
    assert cases.inner(gradient, direction) == approx(expected, rel=1e-6)
    assert gradient.capacity < 0 < gradient.probability and (gradient.weights.std > 0).all()
    assert cases.all_finite(jax.grad(jk.bins_needed)(pose([0.0, 4, 4, 0], [0.0, 0, 0, 1], 4.0)))


def test_float32_and_a_bad_member_under_jit():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(lambda c: jk.bins_needed(pose([8] * 10, 1, c)))(np.float32([36, -1]))
    assert found.dtype == np.float32 and found[0] == approx(2.5, rel=1e-5) and np.isnan(found[1])


def test_other_problems_are_refused():
    with pytest.raises(ValueError, match="not a SimpleRecourse with Normal"):
        jk.bins_needed(cases.regular("recourse", 3))
    with pytest.raises(ValueError, match="not a ChanceConstrained with Gamma"):
        jk.bins_needed(jk.ChanceConstrained(jk.Gamma([1], [1]), 1, 0.9, profit=0))


def test_exact_fits_of_many_items_in_float32():
    sizes, per_bin = np.meshgrid([0.1, 0.3, 0.7, 1.1], [2, 10, 100, 1000, 3000])
    with jax.enable_x64(False):
        found = jk.bins_needed(pose(sizes[..., None] * np.ones(6000), 0, sizes * per_bin))
    assert (np.ceil(found) == 6000 // per_bin).all()
