import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxknap as jk
from jaxknap.analysis.data_checks import risks_if_grown
from tests import cases
from tests.cases import approx, both_kinds, pose


def rows_of(seed, count):
    return np.random.default_rng(seed).lognormal(0, 0.8, (count, 14))


@both_kinds
def test_each_block_is_judged_by_a_choice_on_the_others(kind):
    rows, profit = rows_of(0, 90), np.linspace(1, 2, 14)
    problem = cases.with_constraints(
        pose(kind, jk.Scenarios(rows), 12, profit=profit), jk.Rules(leave=[13])
    )
    result = jk.backtest(problem, folds=3, gap=0)
    others, block = np.vstack([rows[:30], rows[60:]]), rows[30:60]
    x = jk.solve(problem.replace(weights=jk.Scenarios(others))).x
    assert x[13] == 0 and result.promised_risk[0, 1] == approx((others @ x > 12).mean())
    assert result.realised_risk[0, 1] == approx((block @ x > 12).mean())
    penalty = 10 * (kind == "recourse") * np.maximum(block @ x - 12, 0).mean()
    assert result.realised_value[0, 1] == approx(profit @ x - penalty)
    x = jk.solve(problem.replace(weights=jk.Normal(others.mean(0), others.std(0)))).x
    assert result.promised_risk[1, 1] == approx(
        stats.norm.sf(12, others.mean(0) @ x, (others.var(0) @ x) ** 0.5)
    )
    assert (result.probability is None) == (kind == "recourse") and "correlated normal" in repr(
        result
    )
    bars = jk.plot_backtest(result, Figure().subplots()).patches
    assert [bar.get_height() for bar in bars[3:]] == approx(100 * result.realised_risk.mean(axis=1))


@pytest.mark.slow
def test_the_stricter_probability_brings_new_rows_to_the_target():
    future, risks = rows_of(99, 50_000), []
    for seed in range(8):
        problem = jk.ChanceConstrained(jk.Scenarios(rows_of(seed, 200)), 13, 0.9, rate=1)
        advised = problem.replace(probability=jk.backtest(problem).probability)
        risks.append([(future @ jk.solve(each).x > 13).mean() for each in (problem, advised)])
    plain, stricter = np.mean(risks, axis=0)
    assert stricter < 0.1 < plain


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="needs past observations"):
        jk.backtest(cases.paper("chance"))
    for folds, message in ((1, "at least 2"), (9, "only 4 rows")):
        with pytest.raises(ValueError, match=message):
            jk.backtest(pose("chance", jk.Scenarios(rows_of(0, 4)), 9, rate=1), folds)


@pytest.mark.parametrize("kind", ["chance", "recourse"])
@pytest.mark.parametrize("first", [-1, -7])
def test_a_block_of_valid_rows_may_have_a_negative_mean(kind, first):
    """With −7, so has the second item on the rows that choose without the last block."""
    rows = np.column_stack([np.full(20, 3), np.repeat([first, 2, 2, 2, 2], 4)])
    result = jk.backtest(cases.pose(kind, jk.Scenarios(rows), 6, profit=[5, 4]))
    assert result.realised_value[0].tolist() == [9] * 5 and not result.realised_risk[0].any()
    assert np.isfinite(result.realised_value).all()


def test_rows_whose_mean_is_negative_only_by_rounding_are_valid():
    weights = jk.Scenarios([[0.3, 1], [-0.1, 1], [-0.2, 1]])
    problem = jk.ChanceConstrained(weights, 1.2, 0.6, profit=[5, 4])
    assert jk.solve(problem).value == 9 and weights.normal_fit().mean[0] == 0
    assert jk.backtest(problem, folds=3).status.max() == jk.Status.OPTIMAL


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weights_that_grow_to_the_capacity_still_fit(dtype):
    for weight in (*range(1, 60), 0.1, 0.7, 1e6):
        rows = jk.Scenarios(np.array([[weight], [1.0001 * weight]], dtype))
        for more in (2, 5, 10):
            capacity = dtype(weight * (100 + more) / 100)
            problem = jk.ChanceConstrained(rows, capacity, 0.5, profit=1)
            assert risks_if_grown(problem, np.ones(1))[f"{more}%"] == 0.5
