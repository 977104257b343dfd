"""`solve` and `evaluate` on any mix of resources, against enumeration."""

import jax
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.search.several import counting, separator
from tests.cases import selections
from tests.net.mixes import PAIRS, mix, stated
from tests.net.witness import Witness, watching


def place_of(each, x):
    return int(np.flatnonzero((each.selections == x).all(axis=1))[0])


def assert_solved(each):
    best = each.values.max()
    found = jk.solve(each.problem, gap=0)
    if best == -np.inf:
        assert found.status == jk.Status.FAILED
        return
    tolerance = 1e-7 * max(abs(best), 1)
    assert each.values[place_of(each, found.x)] >= best - tolerance
    assert abs(found.value - best) <= tolerance and found.bound >= best - 1e-10 * max(abs(best), 1)
    assert found.ok and jk.evaluate(each.problem, found.x).feasible
    stopped = jk.solve(each.problem, node_limit=1)
    assert stopped.bound >= best - 1e-10 * max(abs(best), 1)
    assert np.isnan(stopped.value) or each.values[place_of(each, stopped.x)] > -np.inf


def assert_carried_to_a_leaf(each, pressed):
    """No cut, fixing or bound may lose the optimum, even where the search does not yet have it."""
    best = each.values.max()
    if best > -np.inf and len(each.resources) > 1:
        x = each.selections[each.values.argmax()]
        with watching(Witness(x, best - 1e-9 * max(abs(best), 1), pressed)):
            jk.solve(each.problem, gap=0)


def check(seeds, **options):
    for seed in seeds:
        each = mix(seed, **options)
        try:
            assert_solved(each)
            assert_carried_to_a_leaf(each, pressed=seed % 2)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {each.problem}") from error


NORMAL = [pair for pair in PAIRS if pair[0] in ("normal", "certain")]
net = [pytest.mark.slow, pytest.mark.net]


@pytest.mark.parametrize(
    "seeds",
    [
        range(50),
        pytest.param(range(50, 150), marks=pytest.mark.slow),
        pytest.param(range(150, 2500), marks=net),
    ],
    ids=str,
)
def test_any_mix(seeds):
    check(seeds)


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 300), marks=net)], ids=str)
@pytest.mark.parametrize("many", [0, 2])
def test_each_kind_of_cuts_for_independent_items(seeds, many, monkeypatch):
    """With sixteen items, regions are split."""
    monkeypatch.setattr(separator, "_MANY_COPIES", many)
    check(seeds, size=16, pairs=NORMAL, joints=0)


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 500), marks=net)], ids=str)
@pytest.mark.parametrize("setting", ["usual", "handing over", "few scenarios", "by cuts"])
def test_probabilities_on_scenarios(seeds, setting, monkeypatch):
    changes = {
        "usual": {},
        "handing over": {"_NODES": 7, "_NODES_WHEN_STALE": 2},
        "few scenarios": {"_NODES": 30, "_SOLVED": 1, "_SEARCHED": 1, "_MAX_REJECTED": 1},
        "by cuts": {"_MAX_ENTRIES": 0},
    }
    for name, value in changes[setting].items():
        monkeypatch.setattr(counting, name, value)
    check(seeds, size=11, pairs=[("scenarios", "probability")], joints=0.8)


def assert_figures(found, truth, at, tolerance):
    law = truth.law
    expected = [law.mean[at], law.std[at], truth.overload[at], truth.risk[at], 1 - truth.risk[at]]
    figures = [found.load, found.load_std, found.overload, found.overload_probability]
    np.testing.assert_allclose([*figures, found.fit_probability], expected, atol=tolerance)
    np.testing.assert_array_equal(found.holds, truth.holds[at])
    if truth.cvar is not None:
        np.testing.assert_allclose(found.cvar, truth.cvar[at], atol=tolerance)


@pytest.mark.parametrize(("family", "measure"), PAIRS)
def test_the_figures_of_each_resource(family, measure):
    xs, rng = np.asarray(selections(5), float), np.random.default_rng(0)
    for sign in (1, -1) * 3:
        truth = stated(rng, xs, family, measure, sign)
        for at in rng.choice(len(xs), 4):
            found = jk.evaluate(jk.Knapsack(1, [truth.resource]), xs[at])
            assert_figures(found.resources[0], truth, at, 1e-7)
            assert found.value == pytest.approx(xs[at].sum() - truth.cost[at], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", ["normal", "scenarios", "discrete", "gamma"])
def test_the_same_figures_compiled(family, dtype):
    xs, rng = np.asarray(selections(5), float), np.random.default_rng(1)
    measures = [measure for own, measure in PAIRS if own == family and measure != "safety_factor"]
    truths = [stated(rng, xs, family, measure, -1) for measure in measures]
    truths.append(stated(rng, xs, family, "probability", 1))
    problem = jk.Knapsack(1, [each.resource for each in truths])
    found = jk.evaluate(jax.tree.map(lambda leaf: leaf.astype(dtype), problem), xs)
    for figures, truth in zip(found.resources, truths, strict=True):
        assert_figures(figures, truth, slice(None), 1e-7 if dtype == np.float64 else 1e-3)
