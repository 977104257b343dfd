import jax
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.relaxation.conic.cone_program import layer_for
from tests import cases
from tests.cases import all_finite, approx, by_clarabel, correlated, regular

A = np.stack([np.ones(15), -np.eye(15)[3], np.arange(15.0)])
B = np.array([5.5, -0.4, 30.0])


@jax.jit
def solved(problem, solver):
    def value(problem, solver):
        solution = jk.relax(problem, solver)
        return solution.value, solution

    return jax.grad(value, (0, 1), has_aux=True)(problem, solver)[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("size", [15, 3000])
@pytest.mark.usefixtures("unoptimised")
def test_value_and_gradients_agree_with_newton_on_unscaled_data(size):
    problem = regular("chance", size)
    (found, gradient), (expected, envelope) = (
        solved(problem, jk.ConicLayer()),
        solved(problem, jk.Newton()),
    )
    assert found.ok and found.value == approx(expected.value, rel=1e-9)
    for one, other in zip(jax.tree.leaves(gradient), jax.tree.leaves(envelope), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-7 * np.abs(other).max())
    assert (layer_for(size, 0, 0) is None) == (size == 3000)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_extra_constraints_and_their_gradients():
    problem, layer = regular("chance", 15, weights=correlated), jk.ConicLayer(A, B)
    solution, gradient = solved(problem, layer)
    assert solution.ok and (A @ solution.x <= B + 1e-9).all()
    np.testing.assert_allclose(
        [solution.value, solution.bound], by_clarabel(problem, A, B), rtol=1e-8
    )
    direction = cases.direction_for((problem, layer))
    expected = cases.slope(lambda at: solved(*at)[0].value, (problem, layer), direction)
    assert cases.inner(gradient, direction) == approx(expected, rel=1e-6)
    assert np.abs(gradient[1].b).max() > 0.1


@pytest.mark.slow
def test_a_failed_member_has_a_status_and_precision_is_kept():
    problem = jax.tree.map(np.float32, regular("chance", 15))
    limits = np.float32([B, [-1, 0, 0], [np.nan, 0, 0]])
    built = layer_for.cache_info().misses
    solution, gradient = jax.vmap(lambda b: solved(problem, jk.ConicLayer(A, b)))(limits)
    assert solution.status.tolist() == [
        jk.Status.OPTIMAL,
        jk.Status.FAILED,
        jk.Status.INVALID_INPUT,
    ]
    assert solution.value.dtype == np.float32 and np.isnan(solution.value[1:]).all()
    assert solution.value[0] == approx(by_clarabel(problem, A, B), rel=1e-5)
    assert all_finite(gradient) and layer_for.cache_info().misses <= built + 1


@pytest.mark.slow
def test_awkward_problems():
    batch = cases.awkward("chance", 7, seed=1, batch=600)
    found, expected = jk.relax(batch, jk.ConicLayer()), jk.relax(batch)
    allowed = 1e-7 * np.maximum(expected.value, np.abs(batch.profit).max(axis=1))
    assert (np.abs(found.value - expected.value) <= allowed).all()
    assert (found.bound >= expected.value - 1e-5 * allowed).all()
    assert (found.ok | (batch.capacity == 0)).all()


def test_bad_constraints_are_refused():
    with pytest.raises(ValueError, match="both A= and b="):
        jk.ConicLayer(A)
    with pytest.raises(ValueError, match="b must be finite, but row 1"):
        jk.ConicLayer(A, [1, np.inf, 1])
    with pytest.raises(ValueError, match="15 columns, but there are 4 items"):
        jk.relax(regular("chance", 4), jk.ConicLayer(A, B))


def test_the_real_layer_refuses_an_infeasible_member():
    import cvxpy as cp

    def posed(capacity, *constraints):
        weights = jk.Normal([10, 20], [1, 4])
        return jk.ChanceConstrained(weights, capacity, 0.9, rate=[6, 5], constraints=constraints)

    nearly_both = jk.Limit([1, 1], at_least=1.8)
    layer = jk.cvxpy_layer(posed(40.0, nearly_both))
    np.testing.assert_allclose(layer(posed(40.0, nearly_both)), 1, atol=1e-6)
    with pytest.raises(ValueError, match="batch member 1 is infeasible"):
        layer(posed([40.0, 25.0], nearly_both))
    with pytest.raises(ValueError, match="the problem is infeasible"):
        jax.grad(lambda capacity: layer(posed(capacity, nearly_both)).sum())(25.0)

    least = cp.Variable()
    layer = jk.cvxpy_layer(posed(25.0), lambda x: [x >= least, least >= 0.9])
    with pytest.raises(ValueError, match="the problem is infeasible"):
        layer(posed(25.0))
    # Rounding breaks this one by more than the check allows, but it has a solution.
    steep = jk.cvxpy_layer(posed(25.0), lambda x: [3e4 * x[0] <= 1e4])
    x = steep(jax.tree.map(np.float32, posed(25.0)))
    np.testing.assert_allclose(x[0], 1 / 3, 1e-5)
    with pytest.raises(ValueError, match="the problem is infeasible"):
        jk.cvxpy_layer(posed(25.0), lambda x: [1e-7 * cp.sum(x) >= 1.9e-7])(posed(25.0))
    diagonal = cp.Variable((2, 2), diag=True)
    layer = jk.cvxpy_layer(posed(25.0), lambda x: [cp.diag(diagonal) == x, cp.trace(diagonal) <= 1])
    assert layer(posed(25.0)).sum() == pytest.approx(1, abs=1e-5)
