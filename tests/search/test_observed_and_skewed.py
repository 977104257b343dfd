import numpy as np
import pytest

import jaxknap as jk
from jaxknap.search.scenarios import chance
from tests import cases
from tests.cases import (
    DATA,
    KEY,
    approx,
    both_kinds,
    enumerated,
    needs_data,
    pose,
    regular,
    true_values,
)

skewed_kinds = pytest.mark.parametrize("weights", [jk.Gamma, jk.LogNormal])


@both_kinds
@pytest.mark.parametrize("placeholder", [1e6, 1e10, 1e15])
def test_huge_observations_do_no_harm(kind, placeholder):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = np.round(rng.gamma(4, 1, (12, 9)) * rng.uniform(0.3, 3, 9), 1)
        profit, capacity = rows.mean(0) * rng.uniform(0.8, 1.2, 9), 0.45 * rows.mean(0).sum()
        rows[: (1, 12)[seed % 2], seed % 9] = placeholder
        problem = pose(kind, jk.Scenarios(rows), capacity, penalty=5, profit=profit)
        found = jk.solve(problem, gap=0)
        assert found.status == jk.Status.OPTIMAL
        assert [found.value, found.bound] == approx([enumerated(problem)] * 2, rel=1e-9)


@both_kinds
def test_negative_observations(kind):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rows = rng.normal(0, 4, (25, 10))
        rows += rng.uniform(0, 3, 10) - rows.mean(axis=0)
        problem = pose(kind, jk.Scenarios(rows), 12, profit=rng.uniform(-1, 5, 10))
        assert jk.solve(problem, gap=0).value == approx(enumerated(problem), rel=1e-9)


def test_searches_around_the_incumbent_change_no_answer(monkeypatch):
    monkeypatch.setattr(chance, "_SLICE", 200)
    monkeypatch.setattr(chance, "_NEIGHBOURS", 5)
    for seed in range(10):
        problem = regular("chance", 13, seed, cases.observed).replace(rate=np.ones(13))
        found = jk.solve(problem, gap=0)
        assert found.ok and found.value == approx(enumerated(problem), rel=1e-9)


@pytest.mark.parametrize(
    ("count", "probability", "allowed"), [(100, 0.99, 1), (10, 0.9, 1), (1000, 0.999, 1)]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_share_that_is_the_risk_but_for_rounding_may_overload(count, probability, allowed, dtype):
    rows = np.ones((count, 2), dtype)
    rows[:allowed, 0] = rows[: allowed + 1, 1] = 9
    for asked in (probability, np.float32(probability)):
        problem = jk.ChanceConstrained(jk.Scenarios(rows), 5, asked, profit=[1, 2])
        assert jk.solve(problem).x.tolist() == [1, 0]


def test_a_risk_with_few_binary_digits_is_not_taken_for_float32():
    rows = np.where(np.arange(2**10)[:, None] < 256, 9.0, 1.0)
    problem = jk.ChanceConstrained(jk.Scenarios(rows), 5, 0.75 + 2.0**-25, profit=[1])
    assert jk.solve(problem).value == 0


@needs_data
def test_the_observed_set_is_proven():
    usage = np.loadtxt(DATA / "cpu_usage.csv", delimiter=",", skiprows=1)
    for record in cases.records("observed.jsonl")[:36]:
        weights = jk.Scenarios(usage[: record["rows"], record["columns"]])
        found = jk.solve(
            pose(
                "chance",
                weights,
                record["capacity"],
                0,
                record["probability"],
                profit=record["profit"],
            )
        )
        assert found.status == jk.Status.OPTIMAL and found.value == record["best_known"]


@both_kinds
@skewed_kinds
@pytest.mark.parametrize("variation", [0.1, 0.6, 2.0])
def test_skewed_weights_agree_with_enumeration(kind, weights, variation):
    for seed, size in enumerate((1, 3, 6, 11)):
        rng = np.random.default_rng(seed)
        mean = rng.uniform(1, 100, size)
        std = (
            variation * mean * rng.choice([0, 0.5, 1, 1, 1], size) if size > 1 else variation * mean
        )
        rate = rng.uniform(1, (1.05, 3)[seed % 2], size)
        problem = pose(kind, weights(mean, std), 0.6 * mean.sum() * (1 + variation), 4, rate=rate)
        found, optimum = jk.solve(problem, gap=0), enumerated(problem)
        assert found.status == jk.Status.OPTIMAL
        assert [found.value, found.bound] == approx([optimum] * 2, rel=1e-5)
        assert found.value == approx(jk.evaluate(problem, found.x).value, rel=1e-9)


@pytest.mark.slow
@both_kinds
@skewed_kinds
def test_awkward_skewed_problems_agree_with_evaluating_every_selection(kind, weights):
    for seed in range(40):
        problem = cases.awkward(kind, 1 + seed % 4, seed).on_host()
        mean = problem.weights.mean
        problem = problem.replace(weights=weights(mean, np.minimum(problem.weights.std, 2 * mean)))
        figures = [jk.evaluate(problem, x) for x in cases.selections(problem.size)]
        risk = 1 if kind == "recourse" else 1 - problem.probability
        sure = (
            each
            for each in figures
            if each.overload_probability <= risk and (risk or not each.load_std)
        )
        optimum, found = max(each.value for each in sure), jk.solve(problem, gap=0)
        allowed = 1e-7 * np.abs(problem.profit).max()
        assert (
            found.ok and abs(found.value - optimum) <= allowed and found.bound >= optimum - allowed
        )


def test_the_normal_optimum_is_worse_on_skewed_weights():
    problem = regular("recourse", 10, 1, lambda mean, std: jk.LogNormal(mean, 6 * std))
    assumed = jk.solve(problem.replace(weights=problem.weights.normal_fit())).x
    assert true_values(problem, assumed) < 0.999 * jk.solve(problem).value


@both_kinds
def test_a_key_keeps_its_stats_and_accepts_an_estimate(kind, monkeypatch):
    from jaxknap.search import request

    problem = regular(kind, 20, weights=jk.Gamma)
    exact, keyed = jk.solve(problem), jk.solve(problem, key=KEY, samples=50)
    assert keyed.status == jk.Status.OPTIMAL and keyed.value == exact.value
    sureness = {"standard_error": 0, "bound_confidence": 1, "feasibility_confidence": 1}
    assert keyed.stats == exact.stats and keyed.stats.keys() == {"nodes", "bounds", *sureness}
    assert sureness.items() <= keyed.stats.items()
    monkeypatch.setattr(request, "_ESTIMATE_WORK", 1)
    early = jk.solve(problem, key=KEY)
    assert early.status == jk.Status.ESTIMATED and 0 < early.value <= exact.value <= early.bound


@needs_data
@pytest.mark.slow
def test_the_skewed_set_is_closed():
    for record in cases.records("skewed.jsonl")[::5]:
        kind = jk.Gamma if record["distribution"] == "gamma" else jk.LogNormal
        found = jk.solve(
            cases.from_record(record).replace(weights=kind(record["mean"], record["std"])), gap=1e-3
        )
        assert found.status == jk.Status.OPTIMAL and found.value >= record["best_known"] * (
            1 - 1e-3
        )
        assert found.bound >= record["best_known"] * (1 - 1e-9)
