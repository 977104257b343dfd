"""Losses through binary decisions, and training loops with optax, Equinox and Flax."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxknap as jk
from jaxknap.search import concrete
from tests import cases
from tests.cases import KEY, approx, both_kinds, regular, selections, true_values

XS = selections(7)


def limited(kind, weights=jk.Normal):
    problem = regular(kind, 7, weights=weights)
    problem = problem.replace(rate=None, profit=problem.expected_profit)
    return cases.with_constraints(problem, jk.Limit(1, at_least=1, at_most=3))


def values_of(problem):
    return np.where(
        (XS.sum(axis=1) >= 1) & (XS.sum(axis=1) <= 3), true_values(problem, XS), -np.inf
    )


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("weights", ["normal", "observed", "gamma"])
@pytest.mark.usefixtures("unoptimised")
def test_regret_against_enumeration(kind, weights):
    problem = limited(kind, cases.WEIGHTS[weights])
    values, found = values_of(problem), jax.jit(jk.regret)(problem, XS)
    np.testing.assert_allclose(
        found, values.max() - values, atol=1e-3 if weights == "gamma" else 1e-9
    )
    assert found.min() == 0 and np.isinf(found).any()


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("unoptimised")
def test_spo_plus_against_enumeration(kind, dtype):
    true = limited(kind)
    guesses = np.asarray(true.profit) * np.random.default_rng(0).uniform(-0.5, 2.5, (20, 7))
    target, expected, slopes = np.argmax(values_of(true)), [], []
    for guess in guesses:
        values = values_of(true.replace(profit=2 * guess - true.profit))
        expected.append(values.max() - values[target])
        slopes.append(2 * (XS[np.argmax(values)] - XS[target]))
    true, guesses = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (true, guesses))
    loss = jax.value_and_grad(lambda guess: jk.spo_plus_loss(true.replace(profit=guess), true))
    losses, gradients = jax.jit(jax.vmap(loss))(guesses)
    assert losses.dtype == dtype and (gradients == np.array(slopes)).all()
    for found in (losses, jk.spo_plus_loss(true.replace(profit=guesses), true)):
        np.testing.assert_allclose(found, expected, atol=1e-3 if dtype is np.float32 else 1e-9)
    assert (jk.regret(true, jk.solve(true.replace(profit=guesses)).x) <= losses + 1e-3).all()


def test_a_given_optimum_is_not_solved_again(monkeypatch):
    true, calls, search = regular("chance", 7), [], concrete.solve_batch
    optimum = jk.solve(true)
    monkeypatch.setattr(
        concrete, "solve_batch", lambda *arguments: calls.append(1) or search(*arguments)
    )
    assert jk.regret(true, np.zeros(7), optimum=optimum) == approx(optimum.value) and not calls
    assert jk.spo_plus_loss(true, true, optimum=optimum) == 0 and len(calls) == 1


def test_problems_that_differ_in_more_than_profits_are_refused():
    with pytest.raises(ValueError, match="differ in their mean"):
        jk.spo_plus_loss(regular("chance", 7, 1), regular("chance", 7))


@pytest.mark.slow
def test_perturbed_gradients_match_the_closed_forms_of_one_item():
    def taken(profit, log_mean):
        return jk.solve(
            jk.ChanceConstrained(jk.Normal(jnp.exp(log_mean), 0), 1, 0.9, profit=profit)
        ).x[0]

    smooth = optax.perturbations.make_perturbed_fun(
        lambda both: taken(*both), 40_000, 0.5, optax.perturbations.Normal()
    )
    value, slopes = jax.jit(jax.value_and_grad(lambda both: smooth(KEY, both)))(
        (jnp.zeros(1), jnp.zeros(1))
    )
    density = 1 / (0.5 * (2 * np.pi) ** 0.5)
    assert [value, slopes[0][0], slopes[1][0]] == approx(
        [0.25, density / 2, -density / 2], rel=0.05
    )


class Network(nn.Module):
    @nn.compact
    def __call__(self, features):
        return nn.Dense(1)(nn.tanh(nn.Dense(8)(features)))[..., 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "through"),
    [
        ("equinox", "solve"),
        ("flax", "solve"),
        *(pytest.param(name, "relax", marks=pytest.mark.slow) for name in ("equinox", "flax")),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_a_training_loop_lowers_the_regret(library, through):
    with jax.enable_x64(False):
        features = jax.random.normal(KEY, (64, 8, 3))
        profit = 3 + features @ jnp.array([1.0, -1, 0.5])
        true = jk.ChanceConstrained(jk.Normal(jnp.linspace(1, 2, 8), 0.2), 5, 0.9, profit=profit)
        optimum = jk.solve(true)
        if library == "flax":
            start, predict = (
                Network().init(KEY, features),
                lambda model: Network().apply(model, features),
            )
        else:
            start, rest = eqx.partition(eqx.nn.MLP(3, "scalar", 8, 1, key=KEY), eqx.is_array)

            def predict(model):
                return jax.vmap(jax.vmap(eqx.combine(model, rest)))(features)

        def posed(model):
            return true.replace(profit=3 + predict(model))

        def loss(model):
            if through == "solve":
                return jk.spo_plus_loss(posed(model), true, optimum=optimum).mean()
            return -jk.evaluate(
                true, jk.relax(posed(model), jk.Newton(smoothing=1.0)).x
            ).value.mean()

        def step(carry, _):
            update, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
            return (optax.apply_updates(carry[0], update), state), None

        adam = optax.adam(0.03)
        (trained, _), _ = jax.lax.scan(step, (start, adam.init(start)), length=120)
        before, after = (
            jk.regret(true, jk.solve(posed(m)).x, optimum=optimum).mean() for m in (start, trained)
        )
    assert after < 0.1 * before


@pytest.mark.slow
@pytest.mark.parametrize("weights", [jk.Normal, jk.Gamma, jk.LogNormal])
@pytest.mark.parametrize("wrap", [lambda regret: regret, jax.jit])
@pytest.mark.usefixtures("unoptimised")
def test_an_item_that_probability_1_bars_has_infinite_regret(weights, wrap):
    problem = jk.ChanceConstrained(weights([10, 5], [1, 0]), 300, 1, profit=[100, 1])
    found = wrap(jk.regret)(problem, np.array([[1.0, 1], [0, 1], [0, 0]]))
    assert found.tolist() == [np.inf, 0, 1]


@pytest.mark.slow
def test_regret_sees_every_digit_of_a_concrete_problem_in_32_bit_mode():
    with jax.enable_x64(False):
        near = jk.ChanceConstrained(jk.Normal([2e7 + 1, 2e7, 5], 0), 4e7, 0.9, profit=[5, 4, 1])
        found = jk.regret(near, [[1, 1, 0], [0, 1, 1]])
        assert found.dtype == np.float32 and found.tolist() == [np.inf, 1]
        weights = jk.Gamma([10, 10, 8], np.sqrt([10, 10, 8]))  # the first two overload at 1e-5
        risky = jk.ChanceConstrained(weights, 45.04, 0.999999, profit=[3, 3, 20])
        assert jk.regret(risky, [1, 1, 0]) == np.inf


def test_regret_where_a_penalty_keeps_a_gap_of_zero_open():
    problem = jk.SimpleRecourse(
        jk.Gamma([10, 10, 8], np.sqrt([10, 10, 8])), 40, 1e8, rate=[3, 3, 2]
    )
    assert not jk.solve(problem, gap=0).ok and jk.regret(problem, [1, 1, 0]) == approx(
        31359.02, rel=1e-6
    )
