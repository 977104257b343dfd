"""`relax` with a random profit: against cvxpy's own models, and against finite differences."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import jaxknap as jk
from tests.net import profits
from tests.net.test_mix_relax import (
    CONVEX,
    INDEPENDENT,
    _root,
    _sizes,
    assert_derivatives_in_every_number,
    net,
    reference,
    smooth_mix,
)
from tests.net.test_profits import check


def _objective(profit, x):
    """The quantile or the CVaR, and any constraints that it needs."""
    weights, level = profit.weights, float(getattr(profit, profit.measure))
    if isinstance(weights, jk.Scenarios):
        loss = -np.asarray(weights.samples) @ x
        return -(cp.max(loss) if level == 1 else cp.cvar(loss, level)), []
    mean = np.asarray(weights.mean) @ x
    if level == 1:
        return mean, [cp.multiply(1.0 * (np.asarray(weights.std) > 0), x) == 0]
    z = stats.norm.ppf(level)
    factor = stats.norm.pdf(z) / (1 - level) if profit.measure == "cvar" else z
    return mean - factor * cp.norm(_root(weights) @ x), []


def assert_as_cvxpy(each):
    problem = each.problem
    found = jk.relax(problem)
    try:
        best, x = reference(problem, lambda x: _objective(problem.profit, x))
    except cp.SolverError:  # Clarabel fails on a few. The binary optimum is still a witness.
        assert each.values.max() == -np.inf or (found.ok and found.bound >= each.values.max())
        return
    if x is None:
        assert found.status == jk.Status.FAILED
        return
    has_interior = np.abs(found.stats["resource_prices"] * _sizes(problem)).max(initial=0) < 1e5
    assert found.ok or not has_interior
    assert found.bound >= each.values.max() - 1e-12 * abs(each.values.max())
    tolerance = 2e-6 * max(abs(best), 1)
    assert abs(jk.evaluate(problem, found.x).value - found.value) <= 0.1 * tolerance
    if found.ok:
        assert float(jk.evaluate(problem, x.clip(0, 1)).value) - tolerance <= found.value
        assert found.value <= found.bound <= best + tolerance


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 600), marks=net)], ids=str)
@pytest.mark.parametrize("is_independent", [True, False])
def test_against_cvxpy(seeds, is_independent):
    if is_independent:
        check(assert_as_cvxpy, seeds, kinds=profits.KINDS[:2], pairs=INDEPENDENT, joints=0)
    else:
        check(assert_as_cvxpy, seeds, kinds=profits.CONVEX, pairs=CONVEX)


def assert_bounded(each):
    found = jk.relax(each.problem)
    if each.values.max() > -np.inf:
        assert found.status in (jk.Status.FINISHED, jk.Status.NOT_CONVERGED)
        assert found.bound >= each.values.max() - 1e-12 * abs(each.values.max())
        assert found.value == pytest.approx(
            float(jk.evaluate(each.problem, found.x).value), abs=1e-7
        )


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 200), marks=net)], ids=str)
def test_a_quantile_of_scenarios_has_a_valid_bound(seeds):
    check(assert_bounded, seeds, kinds=[("scenarios", "probability")], pairs=CONVEX)


def smooth_profit(family, seed):
    problem = smooth_mix("independent", seed)
    rng = np.random.default_rng([seed, 2])
    mean = np.asarray(problem.profit)
    std, factors = rng.uniform(1, 6, 12), rng.normal(size=(12, 2))
    weights = {
        "normal": lambda: jk.Normal(mean, std),
        "factors": lambda: jk.MultivariateNormal.from_factors(mean, std**2, factors),
        "covariance": lambda: jk.MultivariateNormal(mean, np.diag(std**2) + factors @ factors.T),
        "scenarios": lambda: jk.Scenarios(mean + std * rng.normal(size=(23, 12))),
    }[family]()
    measure = "probability" if family in ("normal", "covariance") else "cvar"
    return problem.replace(profit=jk.RandomProfit(weights, **{measure: 0.85}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["normal", "covariance", "scenarios", pytest.param("factors", marks=net)]
)
def test_derivatives_in_every_number(family):
    assert_derivatives_in_every_number(smooth_profit(family, seed) for seed in range(4))
