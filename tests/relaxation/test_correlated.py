import itertools

import jax
import numpy as np
import pytest

import jaxknap as jk
from tests import cases
from tests.cases import approx, both_kinds, by_clarabel, correlated, member, pose, regular


def chained(rho):
    def weights(mean, std):
        index = np.arange(len(mean))
        return jk.MultivariateNormal(
            mean, rho ** np.abs(index - index[:, None]) * np.outer(std, std)
        )

    return weights


def singular(mean, std):
    factors = std[:, None] * np.random.default_rng(0).normal(0.3, 1, (len(mean), 2))
    return jk.MultivariateNormal(mean, factors @ factors.T)


@pytest.mark.slow
def test_agrees_with_clarabel_on_and_off_the_working_set():
    problems = [
        regular("chance", 60, seed, w)
        for seed in (0, 1)
        for w in (correlated, chained(0.9), chained(-0.9), singular)
    ]
    problems.append(
        problems[0].replace(rate=np.ones(60))
    )  # equal rates leave most items fractional
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    solution = jk.relax(batch)
    assert solution.ok.all() and ((solution.x[-1] > 0) & (solution.x[-1] < 1)).sum() > 25
    np.testing.assert_allclose(solution.value, [by_clarabel(p) for p in problems], rtol=1e-7)
    np.testing.assert_allclose(solution.bound, solution.value, rtol=1e-7)


@both_kinds
@pytest.mark.slow
def test_a_diagonal_covariance_agrees_with_normal(kind):
    batch = cases.awkward(kind, 7, seed=1, batch=600)
    matrices = np.eye(7) * np.asarray(batch.weights.std)[:, None] ** 2
    found = jk.relax(batch.replace(weights=jk.MultivariateNormal(batch.weights.mean, matrices)))
    expected = jk.relax(batch)
    allowed = 1e-7 * np.maximum(np.abs(expected.value), np.abs(batch.profit).max(axis=1))
    assert (found.value <= expected.bound + 1e-4 * allowed).all()
    assert (found.bound >= expected.value - 1e-4 * allowed).all()
    # With no capacity at all there is no interior, and the method may stop short and say so.
    assert (found.ok | (batch.capacity == 0)).all()
    assert (np.abs(found.value - expected.value) <= allowed)[found.ok].all()


def test_factors_agree_with_the_matrix_that_they_stand_for():
    def factored(mean, std):
        factors = std[:, None] * np.random.default_rng(0).normal(size=(len(mean), 3))
        return jk.MultivariateNormal.from_factors(
            mean, std**2 * (np.arange(len(mean)) % 2), factors
        )

    problem = regular("chance", 40, weights=factored)
    assert jk.relax(problem).value == approx(by_clarabel(problem), rel=1e-7)
    large = jax.make_jaxpr(jax.grad(lambda p: jk.relax(p).x.sum()))(
        regular("chance", 5001, weights=factored)
    )
    assert "5001,5001" not in str(large)


@both_kinds
def test_an_unprofitable_hedge_is_taken(kind):
    weights = jk.MultivariateNormal([10, 1], [[25, -25], [-25, 25]])
    problem = pose(kind, weights, 11.5, profit=[100, -1])
    for solution in (jk.relax(problem), jk.solve(problem)):
        assert solution.ok and solution.x[1] > 0.9 and solution.value > 99 - 1e-5


@pytest.mark.slow
def test_float32_and_a_traced_matrix_that_is_not_a_covariance():
    problem = jax.tree.map(np.float32, regular("recourse", 8, weights=correlated))
    matrices = np.stack([problem.weights.covariance, -problem.weights.covariance])
    solution = jax.jit(jk.relax)(
        problem.replace(weights=problem.weights.replace(covariance=matrices))
    )
    assert solution.status.tolist() == [jk.Status.OPTIMAL, jk.Status.INVALID_INPUT]
    good = member(solution, 0)
    assert good.value.dtype == np.float32 and good.bound - good.value <= 1e-4 * good.value
    assert cases.true_values(problem, good.x) == approx(good.value, rel=1e-5)


@pytest.mark.slow
def test_the_bound_covers_an_indefinite_hedge_beside_a_vast_variance(caplog):
    mean, profit = np.array([[3, 3, 3, 2], [9, 10, 4, 6]], np.float32)
    compiled, grid = jax.jit(jk.relax), ([1e7, 1e10], [1.0001, 1.005, 2], [0, 0.25])
    for vast, hedge, third in itertools.product(*grid):
        covariance = np.diag([1, 1, third, vast]).astype(np.float32)
        covariance[0, 1] = covariance[1, 0] = -hedge
        caplog.clear()
        weights = jk.MultivariateNormal(mean, covariance)
        assert ("are impossible" in caplog.text) == (hedge == 2)
        problem = jk.ChanceConstrained(weights, 6, safety_factor=2, profit=profit)
        assert min(jk.relax(problem).bound, compiled(problem).bound) >= 19


def test_what_passes_only_beside_a_vast_variance_is_named(caplog):
    hedges = 2 * np.eye(3) - 1
    for small in (np.diag([1, -50, 1]), np.array([[1, 0, 0], [0, 0, -9], [0, -9, 1]]), hedges):
        covariance = np.pad(small, (0, 1)) + np.diag([0, 0, 0, 1e8])
        jk.MultivariateNormal(np.ones(4, np.float32), covariance.astype(np.float32))
    assert caplog.text.count("are impossible") == 3 and "of item 1 " in caplog.text
    caplog.clear()
    jk.MultivariateNormal([1, 1, 1], [[1, -1, 0], [-1, 1, 0], [0, 0, 0]])
    jk.MultivariateNormal(np.zeros((0, 3)), np.zeros((0, 3, 3)))
    assert not caplog.text


def test_a_gap_that_no_further_round_would_close_ends_the_working_set():
    """Its first round leaves a gap just above 1e-9. All rounds and the cone take 56 steps."""
    problem = regular("chance", 100, 529, correlated)
    found = jk.relax(problem)
    assert found.ok and found.stats["steps"] < 20
    assert found.value == approx(by_clarabel(problem), rel=1e-7)
