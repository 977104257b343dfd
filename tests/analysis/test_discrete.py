"""The other verbs on discrete weights."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxknap as jk
from jaxknap.analysis.folds import HistoryFolds
from tests.cases import KEY, approx

SHOWS = np.linspace(0.6, 0.95, 8)
PARTIES = jk.Discrete(np.outer([1, 2, 3, 4] * 2, [0, 1]), np.column_stack([1 - SHOWS, SHOWS]))
PROFIT = np.asarray(PARTIES.mean) * np.linspace(3, 1.5, 8)


@pytest.mark.slow
def test_relaxed_recourse_is_near_its_linear_program():
    """All 256 outcomes of equally likely no-shows are rows, on which `Newton` is exact."""
    rows = ((np.arange(256)[:, None] >> np.arange(8)) & 1) * np.array([1, 2, 3, 4] * 2)
    exact = jk.SimpleRecourse(jk.Scenarios(rows), 5, 6, profit=PROFIT)
    problem = exact.replace(weights=jk.Discrete(PARTIES.values, [0.5, 0.5]))
    found, best = jk.sensitivity(problem, key=KEY), jk.relax(exact)
    assert found.solution.status == jk.Status.ESTIMATED and found.solution.bound >= best.value
    assert jk.evaluate(exact, found.solution.x).value == approx(best.value, rel=5e-3)
    slopes = jax.grad(lambda at: jk.evaluate(at, found.solution.x).value)(problem).weights
    np.testing.assert_allclose(found["probabilities"], slopes.probabilities, rtol=0.1, atol=0.5)
    with pytest.raises(ValueError, match="Discrete weights draws samples: pass key="):
        jk.relax(problem)
    with pytest.raises(ValueError, match="Discrete weights is found by sampling"):
        jk.relax(problem.replace(constraints=(jk.Limit(1, at_most=2),)), key=KEY)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_sweep_of_the_probability_up_to_certainty():
    problem = jk.ChanceConstrained(PARTIES, 9, 0.9, profit=PROFIT)
    found = jk.sweep(problem, key=KEY, probability=[0.6, 0.9, 1], binary=True)
    assert (found.binary_value <= found.bound).all() and (
        found.value > 0.85 * found.binary_value
    ).all()
    assert (np.diff(found.binary_value) <= 0).all() and found.binary_value[0] > found.binary_value[
        2
    ]
    sure = jk.relax(problem.replace(probability=np.float64(1)), key=KEY)
    assert PARTIES.values[:, 1] @ sure.x <= 9


def test_the_picture_shows_each_loads_chance():
    problem = jk.ChanceConstrained(jk.Discrete([0, 2], [[0.5, 0.5]] * 3), 4, 0.8, profit=1)
    ax = jk.plot_load(problem, np.ones(3), Figure().subplots())
    bars = {round(bar.get_center()[0], 9): bar.get_height() for bar in ax.patches}
    assert bars == approx({0: 1 / 8, 2: 3 / 8, 4: 3 / 8, 6: 1 / 8})
    assert "12.5%" in ax.get_legend().get_texts()[0].get_text()
    assert len(jk.plot_load(problem, np.zeros(3), Figure().subplots()).patches) == 1


def test_each_fold_holds_out_a_block_of_every_history():
    rows = [np.arange(1.0, 7), np.array([8.0, 9]), np.array([5.0])]
    weights = jk.Discrete.of_histories(rows, np.array([6 / 7, 1, 0.5]))
    known, held_out = (part.histories() for part in list(HistoryFolds(weights, 3).parts)[2])
    assert [row.tolist() for row in known[0]] == [[1, 2, 3, 4], [8], [5]]
    assert [row.tolist() for row in held_out[0]] == [[5, 6], [9], [5]]
    assert known[1].tolist() == held_out[1].tolist() == approx([6 / 7, 1, 0.5])


def test_a_backtest_finds_that_short_histories_flatter():
    rng = np.random.default_rng(0)
    rows = [
        np.rint(30 * rng.lognormal(0, 0.6, length)) for length in [40, *rng.integers(24, 40, 7)]
    ]
    problem = jk.ChanceConstrained(jk.Discrete.from_histories(rows), 210, 0.9, rate=1)
    found = jk.backtest(problem, folds=3)
    assert found.models == ("histories", "independent normal")
    assert found.promised_risk[0].max() <= 0.1 and found.probability > 0.9
    assert found.realised_risk[0].mean() > found.promised_risk[0].mean()
    with pytest.raises(ValueError, match="past weights.* item 0 are not equally likely"):
        jk.backtest(jk.ChanceConstrained(PARTIES, 9, 0.9, profit=PROFIT))
    with pytest.raises(ValueError, match="no history has more weights than 40"):
        jk.backtest(problem, folds=41)


def test_a_backtest_warns_of_copies_and_advises_a_valid_probability(caplog):
    weights = jk.Discrete.from_histories([np.arange(1.0, 11)] * 2)
    found = jk.backtest(jk.ChanceConstrained(weights, 100, 0.5, profit=1), folds=2)
    assert found.probability == found.target_risk == 0.5
    assert "2 copies share one history of 10 weights" in caplog.text
