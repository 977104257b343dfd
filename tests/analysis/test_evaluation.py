import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxknap as jk
from tests.cases import KEY, all_finite, approx, both_kinds, correlated, pose, regular

X = np.array([1, 0.5, 0, 0.3, 0.4])
FIELDS = [field.name for field in dataclasses.fields(jk.Evaluation) if not field.kw_only]


def test_closed_forms_agree_with_quadrature():
    problem = regular("recourse", 5)
    law = stats.norm(problem.weights.mean @ X, np.linalg.norm(problem.weights.std * X))
    figures = jk.evaluate(problem, X)
    overload, _ = integrate.quad(law.sf, problem.capacity, np.inf)
    assert figures.overload == approx(overload, rel=1e-7)
    assert figures.value == approx(problem.expected_profit @ X - 10 * overload)
    assert figures.fit_probability == approx(law.cdf(problem.capacity))


def test_tiny_risks_certain_loads_and_empty_selections():
    assert jk.evaluate(
        pose("chance", jk.Normal([1], [1]), 21, rate=[1]), [1]
    ).overload_probability == approx(stats.norm.sf(20), rel=1e-10, abs=0)
    assert (
        jk.evaluate(
            pose("chance", jk.Normal([0.1, 0.2], [0, 0]), 0.3, rate=1), [1, 1]
        ).fit_probability
        == 1
    )
    assert all_finite(jax.jacrev(jk.evaluate, (0, 1))(regular("recourse", 5), np.zeros(5)))


@both_kinds
@pytest.mark.parametrize("weights", [jk.Normal, correlated])
@pytest.mark.slow
def test_simulation_is_unbiased_and_its_errors_are_calibrated(kind, weights):
    problem = regular(kind, 5, weights=weights)
    problem = problem.replace(capacity=1.05 * problem.weights.mean @ X)
    runs = jk.simulate(problem, X, key=jax.random.split(KEY, 100), samples=60_001)
    for name in FIELDS:
        scores = (getattr(runs, name) - getattr(jk.evaluate(problem, X), name)) / getattr(
            runs.standard_error, name
        )
        assert abs(scores.mean()) < 0.4 and 0.75 < scores.std() < 1.25


@pytest.mark.slow
def test_simulation_memory_does_not_grow_with_the_samples():
    def memory(samples):
        run = jax.jit(lambda p: jk.simulate(p, X, key=KEY, samples=samples))
        return run.lower(regular("recourse", 5)).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**9) < 2 * memory(10**5)


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="use jk.simulate"):
        heavy = regular("chance", 5, weights=lambda mean, std: jk.LogNormal(mean, 1e30 * std))
        jk.evaluate(heavy, X)
    with pytest.raises(ValueError, match="x must be between 0 and 1, but item 0"):
        jk.evaluate(regular("chance", 5), 2 * X)
    with pytest.raises(ValueError, match="5 items"):
        jk.evaluate(regular("chance", 5), [1, 0])
