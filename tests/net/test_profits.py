"""Random profits beside any mix of resources, against enumeration."""

import numpy as np
import pytest

import jaxknap as jk
from tests.net.profits import KINDS, drawn
from tests.net.test_mixes import NORMAL, assert_solved, net, place_of


def check(assertion, seeds, **options):
    for seed in seeds:
        each = drawn(seed, **options)
        try:
            assertion(each)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}: {each.problem}") from error


def assert_figures(each):
    for at in (0, each.values.argmax(), -1):
        found = jk.evaluate(each.problem, each.selections[at])
        is_cvar = each.problem.profit.measure == "cvar"
        tail, other = (found.profit_quantile, found.profit_cvar)[:: -1 if is_cvar else 1]
        expected = [each.law.mean[at], each.law.std[at], each.tail[at]]
        np.testing.assert_allclose([found.profit_mean, found.profit_std, tail], expected, atol=1e-7)
        assert other is None
        if each.cost[at] < np.inf:
            assert found.value == pytest.approx(each.values[at], abs=1e-6)


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 2000), marks=net)], ids=str)
def test_any_mix(seeds):
    check(lambda each: (assert_solved(each), assert_figures(each)), seeds)


@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 50), marks=net)], ids=str)
@pytest.mark.parametrize("kind", KINDS, ids="-".join)
def test_more_items(seeds, kind):
    """These reach the compiled searches, and a first incumbent is seldom the optimum."""
    check(assert_solved, seeds, size=14, kinds=[kind], pairs=NORMAL, joints=0)


def assert_decisions(each):
    values, xs = each.values, each.selections
    if values.max() == -np.inf:
        return
    found = jk.alternatives(each.problem, 4, gap=0)
    listed = np.asarray(found.value)[np.asarray(found.ok)]
    assert found.ok[0] and (found.ok | (found.status == jk.Status.FAILED)).all()
    # Swaps of copies are one answer, so ties may be listed fewer times than they occur.
    assert listed == pytest.approx(
        [values[place_of(each, x)] for x in found.x[: len(listed)]], abs=1e-6
    )
    better = values[values > (listed[-1] + 1e-6 if len(listed) == 4 else -np.inf)]
    assert all(np.abs(listed - value).min() < 1e-6 for value in better)
    why = jk.explain(each.problem, gap=0)
    flipped = [values[xs[:, i] != why.solution.x[i]].max() for i in range(xs.shape[1])]
    assert why.loss == pytest.approx(values.max() - np.array(flipped), abs=1e-6)
    assert (why.status == jk.Status.OPTIMAL).all()


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 300), marks=net)], ids=str)
def test_the_best_few_and_the_flips(seeds):
    check(assert_decisions, seeds)


def assert_frontier(each):
    mean, std = each.law.mean - each.cost, each.law.std
    found = jk.frontier(each.problem, highest=0.99, resource="profit")
    if mean.max() == -np.inf:
        assert found.status.tolist() == [jk.Status.FAILED]
        return
    assert (found.status == jk.Status.OPTIMAL).all()
    at = [place_of(each, x) for x in found.x]
    assert found.value == pytest.approx(mean[at], abs=1e-6)
    assert found.profit_std == pytest.approx(std[at], abs=1e-6)
    assert found.objective == pytest.approx(each.values[at], abs=1e-6)
    assert (np.diff(found.value) < 0).all() and (np.diff(found.profit_std) < 0).all()
    # Each selection in the range is matched by a step, and none beats one.
    matches = (found.value[:, None] >= mean - 1e-6) & (found.profit_std[:, None] <= std + 1e-6)
    assert matches.any(axis=0)[std >= found.profit_std[-1]].all()
    assert not (
        (found.value[:, None] < mean + 1e-12) & (found.profit_std[:, None] > std + 1e-6)
    ).any()
    factor = 2.3263478740408408
    assert (mean - factor * std)[at[-1]] == pytest.approx((mean - factor * std).max(), abs=1e-6)


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 300), marks=net)], ids=str)
def test_the_frontier(seeds):
    check(assert_frontier, seeds)
