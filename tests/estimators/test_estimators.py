import jax
import numpy as np
import optax
import pytest

import jaxknap as jk
from tests.cases import KEY, approx, correlated, regular

X = np.array([0.9, 0.3, 0.6, 1.0, 0.0])
UNBIASED = [
    jk.Pathwise(),
    jk.IntegrationByParts(),
    jk.IntegrationByParts("best"),
    jk.IntegrationByParts(0),
    jk.IntegrationByParts(mirror=False),
]


def at_score(z, weights=jk.Normal):
    """A problem whose capacity lies z deviations above the load of X."""
    problem = regular("recourse", 5, weights=weights)
    mean, deviation = problem.weights.load(X)
    return problem.replace(capacity=mean + z * deviation), float(deviation)


@jax.jit
def exact(problem):
    figures = jax.jacfwd(lambda x: jk.evaluate(problem, x))(X)
    return {"overload_gradient": figures.overload, "fit_gradient": figures.fit_probability}


@jax.jit(static_argnums=2)
def estimate(estimator, problem, name):
    rows = getattr(estimator, name)(problem, X, problem.weights.sample(KEY, 200_000))
    return rows.mean(axis=0), rows.std(axis=0) / len(rows) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [*UNBIASED, jk.Convolution(bandwidth=0.3)])
@pytest.mark.parametrize("weights", [jk.Normal, correlated])
def test_means_agree_with_the_closed_forms(estimator, weights):
    for z in (-1.2, 0.0, 1.2):
        problem, _ = at_score(z, weights)
        for name, truth in exact(problem).items():
            if name == "overload_gradient" or not isinstance(estimator, jk.Pathwise):
                mean, error = estimate(estimator, problem, name)
                assert (np.abs(mean - truth) <= 4 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["epanechnikov", "triangular", "cosine", "uniform", "gaussian"])
def test_convolution_bias_falls_as_the_square_of_the_bandwidth(kernel):
    # One item makes the expectation an integral that a fine grid settles.
    problem = jk.SimpleRecourse(jk.Normal([10.0], [2.0]), 11.0, 1.0, rate=[1.0])
    z = (np.arange(-400_000, 400_000) + 0.5) / 50_000
    mass = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    truth = jax.jacfwd(lambda x: jk.evaluate(problem, x))(np.ones(1))
    for name, target in (
        ("overload_gradient", truth.overload),
        ("fit_gradient", truth.fit_probability),
    ):
        biases = [
            mass @ getattr(jk.Convolution(t, kernel), name)(problem, [1], 10 + 2 * z[:, None])
            - target
            for t in (0.4, 0.2)
        ]
        assert biases[0] / biases[1] == approx(4, rel=0.05)


def test_all_items_and_mirroring_lower_the_variance():
    def error(index, z):
        return np.linalg.norm(estimate(UNBIASED[index], at_score(z)[0], "overload_gradient")[1])

    assert error(1, 0.0) < error(2, 0.0) and error(1, -2.0) < error(4, -2.0) / 3


def test_a_bandwidth_schedule_follows_the_step():
    problem, deviation = at_score(0.1)
    scheduled = jk.Convolution(optax.linear_schedule(3 * deviation, deviation, 10))
    found = scheduled.fit_gradient(problem, X, problem.weights.mean, step=5)
    np.testing.assert_allclose(
        found,
        jk.Convolution(2 * deviation).fit_gradient(problem, X, problem.weights.mean),
        rtol=1e-6,
    )


@pytest.mark.parametrize("estimator", [*UNBIASED[1:4], jk.Convolution()])
def test_an_empty_selection_gives_finite_estimates(estimator):
    problem, _ = at_score(0.0)
    for gradient in (estimator.overload_gradient, estimator.fit_gradient):
        assert (gradient(problem, np.zeros(5), problem.weights.mean) == 0).all()


def test_estimators_say_what_they_cannot_serve():
    with pytest.raises(ValueError, match="use jk.Convolution"):
        jk.Pathwise().fit_gradient(regular("chance", 5), X, X)
    with pytest.raises(ValueError, match="needs normal weights, not Gamma"):
        jk.IntegrationByParts().overload_gradient(regular("recourse", 5, weights=jk.Gamma), X, X)
    with pytest.raises(ValueError, match="kernel must be"):
        jk.Convolution(kernel="box")
