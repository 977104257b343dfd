"""Independent items with constraints, by the route that compiled code has alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.relaxation.newton import attempts, price_step, row_prices
from tests import cases
from tests.cases import approx, both_kinds, by_clarabel, regular, with_constraints
from tests.net.generator import case
from tests.net.relaxed import assert_relaxed
from tests.net.truth import truth_of


@pytest.fixture
def alone(monkeypatch):
    """In NumPy, but without the polish and the second method that only NumPy has."""
    monkeypatch.setattr(row_prices, "uses_numpy", lambda: False)


@pytest.mark.slow
def test_the_net(alone):
    left_open = 0
    for seed in range(200):
        each = case(seed, family=("normal", "certain")[seed % 4 == 3], constraints=True)
        found = jax.device_get(jk.relax(each.problem))
        assert_relaxed(each, truth_of(each), found)
        left_open += found.status == jk.Status.NOT_CONVERGED
    assert left_open <= 1


def test_a_cautious_second_attempt_solves_what_the_first_leaves_open(alone, monkeypatch):
    problems = [case(seed, family="normal", constraints=True).problem for seed in (225, 318, 401)]
    assert all(jk.relax(problem).ok for problem in problems)
    monkeypatch.setattr(attempts, "_CAUTION", 1e-300)
    assert not any(jk.relax(problem).ok for problem in problems)


def test_the_barrier_waits_where_the_deviation_vanishes(alone, monkeypatch):
    problems = [case(seed, family="normal", constraints=True).problem for seed in (180, 230)]
    assert all(jk.relax(problem).ok for problem in problems)
    monkeypatch.setattr(price_step, "_PATIENCE", 0)
    assert not all(jk.relax(problem).ok for problem in problems)


COST = np.random.default_rng(0).integers(1, 9, 24)
SYSTEMS = {
    "few rows": lambda budget: [jk.Limit(COST, at_most=budget), jk.Limit(1, at_least=7, at_most=7)],
    "groups between others": lambda budget: [
        jk.Limit(COST, at_most=budget),
        jk.Groups(np.arange(24) // 3),
        jk.Rules(requires=[(0, 5)], excludes=[(1, 7)]),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_compiled_batch_agrees_with_clarabel_and_with_differences(system):
    base, budgets = regular("chance", 24), np.append(np.arange(18.0, 49, 2) + 0.3, [-1, np.nan])

    def figures(budget):
        found = jk.relax(with_constraints(base, *SYSTEMS[system](budget)))
        return jnp.stack([found.value, jnp.sum(found.x**2)]), found

    slopes, found = jax.jit(jax.vmap(jax.jacfwd(figures, has_aux=True)))(budgets)
    assert found.status.tolist() == [0] * 16 + [jk.Status.FAILED, jk.Status.INVALID_INPUT]
    assert np.isfinite(slopes[:, 0]).all()
    for index in range(0, 16, 3):
        problem = with_constraints(base, *SYSTEMS[system](budgets[index]))
        matrix = np.vstack([each.dense(24) for each in problem.constraints])
        lower, upper = np.hstack([each.sides() for each in problem.constraints])
        limits = np.append(upper, -lower)
        rows, limits = (
            np.vstack([matrix, -matrix])[np.isfinite(limits)],
            limits[np.isfinite(limits)],
        )
        assert found.value[index] == approx(by_clarabel(problem, rows, limits), rel=1e-7)
        expected = cases.slope(lambda budget: figures(budget)[0], budgets[index], 1.0)
        np.testing.assert_allclose(slopes[index], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@both_kinds
def test_a_batch_shares_its_rows(kind):
    """No array has an entry for each member, row and item."""
    rows = [jk.Limit(np.ones((5, 24)), at_most=9), jk.Groups(np.arange(24) // 2)]
    problem = with_constraints(regular(kind, 24), *rows).replace(capacity=np.arange(1.0, 32))
    text = str(jax.make_jaxpr(jk.relax)(problem))
    assert "[17,24]" in text and "[31,17,24]" not in text


@pytest.mark.slow
def test_float32_finds_the_fractional_items_and_their_slopes():
    """It has no polish, so the steps themselves must tell a share of 0.003 from one of 0."""
    rng = np.random.default_rng(0)
    mean, cost = rng.uniform(5, 50, (24, 100)), rng.uniform(1, 10, 100)
    items = np.float32(
        [mean, mean * rng.uniform(0.05, 0.4, mean.shape), mean * rng.uniform(1, 3, mean.shape)]
    )

    def shares(budget, mean, std, profit):
        limit = [jk.Limit(cost.astype(mean.dtype), at_most=budget)]
        weights = jk.Normal(mean, std)
        return jk.relax(
            jk.ChanceConstrained(weights, mean.sum() / 2, 0.95, profit=profit, constraints=limit)
        ).x

    def with_slopes(*items):
        return jax.jvp(lambda budget: shares(budget, *items), (np.float32(190),), (np.float32(1),))

    xs, slopes = jax.device_get(jax.jit(jax.vmap(with_slopes))(*items))
    errors = []
    for x, slope, *own in zip(xs, slopes, *items.astype(float), strict=True):
        below, above = (np.asarray(shares(190 + step, *own)) for step in (-1e-4, 1e-4))
        errors.append([np.abs(x - below).max(), np.abs(slope - (above - below) / 2e-4).max()])
    assert (np.median(errors, axis=0) < 1e-4).all() and (np.max(errors, axis=0) < 5e-3).all()
    assert np.median(((xs > 0) & (xs < 1)).sum(axis=1)) < 12


@pytest.mark.slow
def test_float32_with_a_huge_amount_that_switches_a_row_off():
    def value(big, least):
        rows = [
            jk.Limit(jnp.append(-big, jnp.ones(3, big.dtype)), at_most=0),
            jk.Limit(1, at_least=least),
        ]
        weights = jk.Normal(np.float32([27, 11, 13, 27]), np.float32([2, 1, 4, 1]))
        profit = np.float32([-430, 64, 37, 36])
        return jk.relax(jk.ChanceConstrained(weights, 58, 0.9, profit=profit, constraints=rows))

    big, least = np.float32(np.meshgrid([1e4, 1e5, 1e6, 1e7], [0, 1])).reshape(2, -1)
    found = jax.jit(jax.vmap(value))(big, least)
    assert found.ok.all()
    np.testing.assert_allclose(found.value, 137 - 430 * 3 / big, rtol=1e-4)
