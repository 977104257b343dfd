import jax
import numpy as np
import optax
import pytest

import jaxknap as jk
from jaxknap.estimators.base import Estimator
from tests import cases
from tests.cases import (
    KEY,
    RELAXED,
    approx,
    both_kinds,
    paper,
    regular,
    sampling_solver,
    true_values,
)

KEYS = jax.random.split(KEY, 1000)


@pytest.mark.parametrize(
    ("kind", "estimator", "published"),
    [
        ("recourse", jk.Convolution(), 4676.434),
        ("recourse", jk.IntegrationByParts(), 4658.748),
        ("chance", jk.Convolution(), 4696.097),
        ("chance", jk.IntegrationByParts(), 4693.871),
    ],
)
@pytest.mark.slow
def test_the_papers_means_are_reached(kind, estimator, published):
    runs = jk.relax(paper(kind), sampling_solver(kind)(estimator), key=KEYS)
    assert runs.ok.all() and runs.value.mean() >= published
    np.testing.assert_allclose(true_values(paper(kind), runs.x), runs.value, rtol=1e-12)
    assert (runs.bound >= RELAXED[kind] - 1e-6).all() and runs.value.std() > 0


@pytest.mark.slow
@both_kinds
def test_any_point_is_certified(kind):
    batch = cases.awkward(kind, 7, seed=1, batch=600)
    found, exact = (
        jk.relax(batch, sampling_solver(kind)(steps=3, start=1.0), key=KEY),
        jk.relax(batch),
    )
    allowed = 1e-10 * np.maximum(exact.value, np.abs(batch.profit).max(axis=1))
    assert (found.bound >= exact.value - allowed).all() and np.isfinite(found.bound).all()
    batch, found = jax.device_get((batch, found))
    true = [true_values(cases.member(batch, i), x) for i, x in enumerate(found.x)]
    np.testing.assert_array_less(
        np.abs(true - found.value), allowed + 1e-10 * np.abs(true) + 1e-300
    )


@both_kinds
@pytest.mark.parametrize("weights", [jk.Normal, cases.correlated])
@pytest.mark.slow
def test_defaults_work_in_any_units_and_from_either_corner(kind, weights):
    problem = regular(kind, 30, weights=weights)
    optimum = jk.relax(problem).value
    for start, weight, profit in ((0.0, 1e-6, 1e3), (1.0, 1e5, 1e-4)):
        solver = sampling_solver(kind)(steps=5000, samples=32, start=start)
        assert (
            profit * jk.relax(problem.in_units(weight, profit), solver, key=KEY).value
            >= 0.995 * optimum
        )


@both_kinds
@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_is_near_the_exact_envelope(kind):
    def gradient(solver):
        return jax.grad(lambda p: jk.relax(p, solver, key=KEY).value)(regular(kind, 15))

    found, exact = gradient(sampling_solver(kind)(steps=5000, samples=32)), gradient(jk.Newton())
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(one, other, atol=0.06 * np.abs(other).max())


@pytest.mark.slow
def test_history_and_stopping_at_a_gap():
    solver = jk.StochasticGradient(steps=5000, gap=2e-3, history=True)
    solution = jk.relax(paper("recourse"), solver, key=KEY)
    steps, values = int(solution.stats["steps"]), solution.stats["history"]["value"]
    assert solution.status == jk.Status.OPTIMAL and 0 < steps < 5000
    assert solution.bound - solution.value <= 2e-3 * solution.value
    assert np.isnan(values[steps:]).all() and values[steps - 1] == approx(
        solution.stats["last_value"]
    )
    strict = jk.StochasticGradient(steps=5000, gap=1e-12, history=True)
    assert jk.relax(paper("recourse"), strict, key=KEY).status == jk.Status.NOT_CONVERGED


def test_a_plain_step_is_the_papers_formula():
    problem, x = paper("chance"), np.full(15, 0.57)
    solver = jk.ArrowHurwicz(
        jk.Convolution(100.0),
        start=x,
        plain=True,
        optimizer=optax.sgd(1e-4),
        multiplier_optimizer=optax.sgd(2.0),
    )
    state = solver.init(problem)
    new, row = solver.step(problem, state, KEY)
    draw = problem.weights.sample(KEY, 1)[0]
    kernel = 0.75 * (1 - ((draw @ x - 2000) / 100) ** 2) / 100
    expected = np.clip(x + 1e-4 * (problem.rate * draw - state.multiplier * kernel * draw), 0, 1)
    np.testing.assert_allclose(row["x"], expected)
    assert kernel > 0 and new.multiplier == approx(
        state.multiplier - 2 * (float(draw @ expected <= 2000) - 0.6)
    )


@pytest.mark.slow
@pytest.mark.parametrize("iterate", ["last", "averaged"])
def test_a_users_own_loop_with_adam(iterate):
    problem = paper("recourse")
    solver = jk.StochasticGradient(
        jk.Pathwise(),
        optimizer=optax.adam(optax.cosine_decay_schedule(0.05, 1000)),
        iterate=iterate,
    )
    state, _ = jax.lax.scan(
        lambda state, key: solver.step(problem, state, key), solver.init(problem), KEYS
    )
    solution = jax.jit(jk.StochasticGradient.finish)(solver, problem, state)
    np.testing.assert_allclose(solution.x, state.x if iterate == "last" else state.average)
    assert solution.value > 0.99 * RELAXED["recourse"]


def test_memory_does_not_grow_with_the_steps():
    def largest(steps):
        text = (
            jax.jit(jk.relax)
            .lower(paper("recourse"), jk.StochasticGradient(steps=steps), key=KEY)
            .as_text()
        )
        return f"tensor<{steps}x" in text

    assert not largest(123_457)


@pytest.mark.parametrize(
    "options",
    [{"steps": -1}, {"samples": 0}, {"start": 2}, {"iterate": "first"}, {"optimizer": 0.1}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jk.StochasticGradient(**options)


class Zeros(Estimator):
    def _fit(self, problem, x, sample, step):
        return 0 * sample


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_estimator_steers_arrow_hurwicz_at_every_probability(seed):
    rng = np.random.default_rng(seed)
    mean, variation = rng.uniform(10, 50, 30), 10 ** rng.uniform(-2, 0.2, 30)
    weights, rate = jk.Normal(mean, variation * mean), 1 + 0.3 * variation + rng.uniform(0, 0.2, 30)
    problem = jk.ChanceConstrained(weights, 0.4 * mean.sum(), [0.9, 0.95, 0.99, 0.999], rate=rate)
    optima = np.array([jk.relax(problem.replace(probability=p)).bound for p in problem.probability])
    *real, zeros = (
        1 - jk.relax(problem, jk.ArrowHurwicz(estimator, samples=32), key=KEY).value / optima
        for estimator in (jk.Convolution(), jk.IntegrationByParts(), Zeros())
    )
    assert (np.max(real, axis=0) < 0.005).all() and (zeros > 5 * np.max(real, axis=0) + 0.01).all()


@pytest.mark.slow
def test_the_estimator_steers_on_skewed_weights_too():
    rng, risky = np.random.default_rng(1), np.arange(20) % 2
    mean = rng.uniform(10, 50, 20)
    weights = jk.Gamma(mean, mean * np.where(risky, 1, 0.05))
    problem = jk.ChanceConstrained(weights, 0.35 * mean.sum(), [0.9, 0.99], rate=1 + 0.25 * risky)
    real, zeros = (
        jk.relax(problem, jk.ArrowHurwicz(estimator, steps=2000, samples=64), key=KEY).value
        for estimator in (jk.Convolution(), Zeros())
    )
    assert (zeros < 0.95 * real).all()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("kind", ["recourse", "chance"])
def test_a_schedule_that_is_infinite_at_first(kind):
    """1/k at optax's step 0 meets the gradient 0 of an item that weighs and earns nothing."""
    from tests.cases import pose

    problem = pose(kind, jk.Normal([10, 20, 30, 0], [1, 4, 3, 0]), 40, profit=[60, 100, 120, 0])
    optimizer = optax.sgd(lambda k: 0.1 / k)
    solver = jk.StochasticGradient(optimizer=optimizer)
    if kind == "chance":
        solver = jk.ArrowHurwicz(optimizer=optimizer, multiplier_optimizer=optimizer)
    found, best = jk.relax(problem, solver, key=jax.random.key(0)), jk.relax(problem).value
    assert found.ok and 0.9 * best < found.value <= best <= found.bound
    state = solver.init(problem)
    spoiled = state._replace(best=state.best * np.nan, average=state.average * np.nan)
    assert solver.finish(problem, spoiled).status == jk.Status.FAILED
