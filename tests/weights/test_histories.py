"""Histories of very different lengths, and discrete loads under a deadline."""

import copy
import json
import pickle
import tracemalloc

import jax
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.core import deadline
from jaxknap.weights.discrete import histories, on_host
from tests.cases import KEY, approx


def uneven(count, longest):
    rng = np.random.default_rng(0)
    return [rng.integers(10, 30, longest if item == 0 else 10) for item in range(count)]


def test_one_long_history_takes_memory_by_its_distinct_values():
    rows = uneven(1000, 20_000)
    tracemalloc.start()
    weights = jk.Discrete.from_histories(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 and weights.values.shape == (1000, 20)
    assert weights.mean == approx([row.mean() for row in rows])
    assert weights.std == approx([row.std() for row in rows])


@pytest.mark.parametrize("presence", [None, np.linspace(1, 0, 8)])
def test_merged_histories_keep_their_order_for_a_backtest(presence, monkeypatch, tmp_path):
    def posed():
        weights = jk.Discrete.of_histories(uneven(8, 400), presence).repeated(np.arange(8)[::-1])
        return jk.ChanceConstrained(weights, 90, 0.9, rate=np.arange(8.0, 16))

    def realised(problem):
        return jk.backtest(problem, 2, time_limit=None).realised_risk

    expected = realised(posed())
    monkeypatch.setattr(histories, "_FEW_ENTRIES", 0)
    problem, path = posed(), tmp_path / "problem.json"
    assert problem.weights.values.shape[1] <= 22
    jk.save(problem, path)
    for same in (
        problem,
        jk.load(path),
        pickle.loads(pickle.dumps(problem)),
        copy.deepcopy(problem),
        jax.device_put(problem),
    ):
        np.testing.assert_allclose(realised(same), expected, atol=1e-12)
    record = json.loads(path.read_text())
    record["readings"][0][0] = 99
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match="damaged"):
        jk.load(path)


def test_a_deadline_leaves_rough_figures_whose_errors_hold():
    rng = np.random.default_rng(0)
    weights = jk.Discrete.from_histories(np.round(rng.gamma(10, 3, (12, 30)), 3)).on_host()
    kinds = weights.kinds(np.ones(12))
    exact = next(on_host.figures_of(kinds, 500.0, 1e-10))
    with deadline.until(lambda: True):
        (rough,) = on_host.figures_of(kinds, 500.0, 1e-10)
    assert exact.probability_error < 1e-10 < rough.probability_error
    assert abs(rough.probability - exact.probability) <= rough.probability_error
    assert abs(rough.expected - exact.expected) <= rough.expected_error


def test_a_time_limit_reaches_every_exact_load_of_a_frontier(monkeypatch):
    """With no time at all, only the coarsest lattice is ever used."""
    rng, sum_of, ends = np.random.default_rng(0), on_host._sum, set()
    weights = jk.Discrete.from_histories(np.round(rng.gamma(10, 5, (30, 20)), 3))
    monkeypatch.setattr("jaxknap.search.related.budget._GRACE_SECONDS", 0)
    monkeypatch.setattr("jaxknap.search.tree._APPRAISAL_SECONDS", 0)
    monkeypatch.setattr(on_host, "_sum", lambda *a, **k: ends.add(k["end"]) or sum_of(*a, **k))
    found = jk.frontier(jk.SimpleRecourse(weights, 900, 5, rate=2), time_limit=0)
    assert 0 < max(ends) < 2**15 and (found.status == jk.Status.TIME_LIMIT).all()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_gradient_in_the_probabilities_through_a_batch_of_simulations():
    def value(probabilities, capacity):
        weights = jk.Discrete([[1, 5], [2, 7], [3, 4]], probabilities)
        problem = jk.SimpleRecourse(weights, capacity, penalty=5, profit=[3, 4, 5])
        return jk.simulate(problem, [1, 1, 1], key=KEY, samples=1000).value.sum()

    halves, capacities = np.full((3, 2), 0.5), np.array([10.0, 11.0])
    each = sum(jax.grad(value)(halves, capacity) for capacity in capacities)
    assert np.abs(each).min() > 0.1
    np.testing.assert_allclose(jax.grad(value)(halves, capacities), each)
