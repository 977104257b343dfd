"""Derivatives where the optimum or its duals are not unique, or the load is certain."""

import jax
import numpy as np
import pytest

import jaxknap as jk
from tests.cases import approx

pytestmark = pytest.mark.slow


def gradient_in_the_profits(pose, profit, *others):
    """With each member's solution. By the envelope theorem, it is an optimal x."""

    def value(*numbers):
        solution = jk.relax(pose(*numbers))
        return solution.value, solution

    return jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(profit, *others)


def test_tied_items_in_groups():
    def pose(profit, mean, capacity):
        groups = [jk.Groups([0, 0, 1, 1, 2, 2])]
        weights = jk.Normal(mean, 0.0)
        return jk.ChanceConstrained(weights, capacity, 0.9, profit=profit, constraints=groups)

    rng, count = np.random.default_rng(5), 10_000
    profit, mean = (rng.integers(1, most, (count, 6)) * 1.0 for most in (7, 5))
    gradient, found = gradient_in_the_profits(pose, profit, mean, rng.integers(1, 12, count) * 1.0)
    assert found.ok.all()
    np.testing.assert_allclose(gradient, found.x, atol=1e-4)


def test_scenarios_whose_first_iterate_already_has_the_least_bound():
    def pose(profit, samples, capacity, penalty):
        return jk.SimpleRecourse(jk.Scenarios(samples), capacity, penalty, profit=profit)

    rng, count = np.random.default_rng(0), 2000
    samples, profit = rng.integers(1, 6, (count, 3, 3)) * 1.0, rng.uniform(1, 12, (count, 3))
    samples[::2] = samples[::2, :1]
    capacity, penalty = rng.integers(0, 16, count) * 1.0, rng.choice([0.5, 1, 2, 5, 20], count)
    gradient, found = gradient_in_the_profits(pose, profit, samples, capacity, penalty)
    assert found.ok.all()
    np.testing.assert_allclose(gradient, found.x, atol=1e-4)


@pytest.mark.parametrize(
    "weights",
    [
        lambda: jk.Normal([2.0, 3.0], 0.0),
        lambda: jk.MultivariateNormal.from_factors([2.0, 3.0], [0.0, 0.0], [[0.0], [0.0]]),
    ],
    ids=["independent", "factors"],
)
def test_a_certain_load_moves_with_the_capacity_only_if_it_fills_it(weights):
    """x = (v − a·μ)/10. The shadow price a is 0 from a capacity of 2.3, and 1 up to one of 1."""

    def x(capacity):
        idle = [jk.Limit([1.0, 0.0], at_most=5.0)]
        problem = jk.SimpleRecourse(weights(), capacity, 1.0, profit=[4.0, 5.0], constraints=idle)
        return jk.relax(problem, jk.Newton(10.0)).x

    slopes = jax.jit(jax.vmap(jax.jacfwd(x)))(np.array([0.5, 1.5, 4.0, 20.0]))
    assert slopes[1] == approx([2 / 13, 3 / 13], rel=1e-6)
    np.testing.assert_allclose(slopes[np.array([0, 2, 3])], 0, atol=1e-9)
