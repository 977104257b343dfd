"""Small concrete calls run the same mathematics in NumPy, or share one compilation."""

import jax
import numpy as np
import optax
import pytest
from scipy import sparse

import jaxknap as jk
from tests import cases
from tests.cases import approx, both_kinds, regular


@pytest.mark.slow
@both_kinds
@pytest.mark.usefixtures("unoptimised")
def test_new_sizes_compile_nothing(kind, compilations):
    def study(size):
        problem = regular(kind, size, seed=size)
        found, slopes = jk.relax(problem), jk.sensitivity(problem)
        curve = jk.sweep(
            problem, capacity=float(problem.capacity) * np.linspace(1, 1.2, 2 + size % 50)
        )
        value = float(jk.evaluate(problem, found.x).value)
        assert [float(found.value), curve.bound[0], float(slopes.solution.bound)] == approx(
            [value] * 3, rel=1e-9
        )
        price = float(found.stats["capacity_price"])
        assert [float(slopes.capacity), curve.slopes["capacity"][0]] == approx(
            [price] * 2, rel=1e-7
        )
        assert slopes.std.shape == (size,)

    study(5)
    compilations.clear()
    for size in (3, 17, 64, 131, 640, 1000):
        study(size)
    for weights in (cases.correlated, cases.factored):
        assert np.asarray(jk.relax(regular(kind, 31, weights=weights)).status) == jk.Status.OPTIMAL
    if kind == "recourse":
        for name in ("gamma", "lognormal"):
            found = jk.relax(regular(kind, 13, weights=cases.WEIGHTS[name]))
            assert np.asarray(found.status) == jk.Status.OPTIMAL
    assert compilations == []


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_new_sizes_and_new_constraints_compile_nothing(compilations):
    def study(size, *more):
        cost = 1.0 + np.arange(size) % 7
        budget = jk.Limit(cost, at_most=0.2 * cost.sum() + 0.1, name="cost")
        problem = cases.with_constraints(regular("chance", size, seed=size), *more, budget)
        found, slopes = jk.relax(problem), jk.sensitivity(problem)
        curve = jk.sweep(problem, cost=float(budget.at_most) + np.arange(2 + size % 20))
        x, prices = np.asarray(found.x), np.asarray(found.stats["constraint_prices"])
        assert prices[-1] > 0 and curve.bound[0] == approx(float(found.value), rel=1e-9)
        assert [float(slopes[f"at_most_{len(more)}"]), curve.slopes["cost"][0]] == approx(
            [prices[-1]] * 2, rel=1e-6
        )
        np.testing.assert_allclose(slopes[f"amounts_{len(more)}"], -prices[-1] * x, atol=1e-5)
        return jax.device_get(slopes.derivatives), x

    study(9)
    compilations.clear()
    study(640)
    groups = jk.Groups(np.arange(21) % 3, at_most={0: 1, 2: 1})
    pairs = jk.Limit(sparse.csr_array(np.eye(2, 21) + np.eye(2, 21, 7)), at_least=[1.4, 1.3])
    found, x = study(21, groups, pairs)
    prices = found["constraint_prices"]  # at this vertex, NumPy's are other valid ones
    assert compilations == [] and prices[0] > 0 > prices[3:5].min()
    np.testing.assert_allclose(found["at_most_0"], prices[:3], rtol=1e-6)
    np.testing.assert_allclose(found["at_least_1"], prices[3:5], rtol=1e-6)
    expected = -np.repeat(prices[3:5], 2) * x[[0, 7, 1, 8]]
    np.testing.assert_allclose(found["amounts_1"], expected, atol=1e-5)


@pytest.mark.slow
@both_kinds
def test_numpy_agrees_with_the_compiled_route_and_changes_no_input(kind):
    batch = cases.awkward(kind, 7, seed=1, batch=600)
    compiled, batch = jax.device_get((jk.relax(batch), batch))
    for index in range(150):
        problem = cases.member(batch, index)
        assert not problem.profit.flags.writeable
        found, allowed = (
            jk.relax(problem),
            1e-9 * max(np.abs(problem.profit).max(), compiled.value[index]),
        )
        assert found.ok and abs(found.value - compiled.value[index]) <= allowed
        assert abs(cases.true_values(problem, found.x) - found.value) <= allowed
    assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, cases.member(compiled, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "weights"),
    [("chance", cases.factored), ("recourse", cases.observed), ("chance", cases.correlated)],
)
def test_results_and_their_derivatives_ask_for_full_precision(kind, weights):
    """By default a GPU multiplies float32 matrices with three digits."""

    def figures(problem):
        found = jk.relax(problem)
        sampled = jk.simulate(problem, found.x, key=cases.KEY, samples=8)
        return (
            found.bound
            + sum(map(jax.numpy.sum, jax.tree.leaves(jk.evaluate(problem, found.x))))
            + sampled.load_std
        )

    limit = jk.Limit(np.arange(6), at_most=3)
    problem = cases.with_constraints(regular(kind, 6, weights=weights), limit)
    text = jax.jit(jax.value_and_grad(figures)).lower(problem).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.polyak_sgd()])
def test_optimisers_that_need_more_than_a_gradient_are_refused_by_name(optimizer):
    with pytest.raises(ValueError, match="optimizer needs more than a gradient.*'value'"):
        jk.StochasticGradient(optimizer=optimizer)
    with pytest.raises(ValueError, match="multiplier_optimizer needs more"):
        jk.ArrowHurwicz(multiplier_optimizer=optimizer)
