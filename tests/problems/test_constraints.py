"""Stating constraints, and what the verbs other than the solvers do with them."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxknap as jk
from tests import cases
from tests.cases import KEY, approx


def pose(*constraints):
    weights, names = jk.Normal([10, 20, 30, 15], [1, 4, 3, 2]), ["tent", "stove", "rope", "rope"]
    return jk.ChanceConstrained(
        weights, 60, 0.9, profit=[60, 100, 120, 45], names=names, constraints=constraints
    )


EVERY = [
    jk.Limit([3, 5, 4, 1], at_most=8, name="cost"),
    jk.Limit(1, at_least=1, at_most=np.float32(3)),
    jk.Limit([[1, 0, 0, 1], [0, 1, 1, 0]], at_most=[2, 1.5]),
    jk.Limit(sparse.csr_array([[0, 0.5, 0, 2]]), at_least=0),
    jk.Groups(["a", None, "b", "b"], name="kind"),
    jk.Rules(take=["tent"], leave=[3], requires=[("stove", 0)], excludes=[(1, 2)]),
]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jk.Limit(1), "at_most=, at_least= or both"),
        (lambda: jk.Limit(1, at_least=3, at_most=2), "at_least is 3, which is above at_most, 2"),
        (lambda: jk.Groups("abcd"), "labels must be a list"),
        (lambda: jk.Groups(list("aabb"), at_least=2), "at_least is 2, which is above at_most, 1"),
        (lambda: jk.Limit([1, np.nan], at_most=2), "amounts must be finite, but item 1"),
        (lambda: jk.Limit(np.ones((2, 4)), at_most=[1, 2, 3]), "amounts has 2 rows"),
        (
            lambda: pose(jk.Limit([1, 2], at_most=2)),
            r"constraint 0: amounts has shape \(2,\), but there are 4",
        ),
        (lambda: pose(jk.Groups([1, 2])), "2 entries for 4 items"),
        (
            lambda: pose(jk.Rules(take=["tnet"])),
            "'tnet', but no items have that name: is it 'tent'",
        ),
        (lambda: pose(jk.Rules(leave=["rope"])), "2 items have that name"),
        (lambda: pose(jk.Rules(take=[4])), "item 4, but there are 4 items"),
        (lambda: pose(jk.Rules(excludes=[(0, "tent")])), "'tent' with itself"),
        (lambda: jk.Rules(requires=(1, 2)), "list of pairs"),
        (lambda: jk.Rules(take=[True, False]), "indices or names"),
        (lambda: pose("cost<=5"), "must be a jk.Limit"),
    ],
)
def test_bad_constraints_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_evaluate_and_simulate_say_whether_they_hold():
    problem, xs = pose(*EVERY), np.array([[1, 0, 1, 0], [1, 1, 1, 0], [0, 0, 1, 0]])
    for found in (jk.evaluate(problem, xs), jk.simulate(problem, xs, key=KEY, samples=10)):
        assert found.constraints_hold.tolist() == [True, False, False]
        assert found.constraint_use[1].tolist() == [12, 3, 1, 2, 0.5, 1, 1, 1, 0, 0, 2]
        assert found.constraint_excess[1].tolist() == [4, 0, 0, 0.5, 0, 0, 0, 0, 0, 0, 1]
    assert (
        jk.evaluate(pose(), xs[1]).constraints_hold
        and not jk.evaluate(problem, xs[1]).constraints_hold
    )


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_sensitivity_gives_prices_and_sweep_varies_a_limit():
    def posed(budget):
        return pose(jk.Limit([3, 5, 4, 1], at_most=budget, name="cost"), jk.Rules(take=[1]))

    result, slope = (
        jk.sensitivity(posed(7.0)),
        cases.slope(lambda b: jk.relax(posed(b)).value, 7.0, 1.0),
    )
    assert [result.constraint_prices[0], result.at_most_0] == approx([slope] * 2, rel=1e-6)
    assert (
        result.constraint_prices[1] < 0
        and result.row_names == ("cost", "take stove")
        and "cost: 30" in repr(result)
    )
    for name in ("cost", "limit", "at_most_0"):
        curve = jk.sweep(posed(1.0), binary=True, **{name: [4, 7, 9]})
        assert curve.status[0] == curve.binary_status[0] == jk.Status.FAILED
        assert np.isnan([curve.bound[0], curve.slopes[name][0]]).all()
        assert curve.binary_value[1:].tolist() == [145, 220] and curve.slopes[name][1] == approx(
            slope, rel=1e-6
        )


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_matching_penalty_keeps_the_constraints():
    limit = jk.Limit(1, at_most=2.5)
    penalty = jk.matching_penalty(chance := pose(limit))
    priced = jk.SimpleRecourse(
        chance.weights, 60, penalty, profit=chance.profit, constraints=[limit]
    )
    assert jk.evaluate(priced, jk.relax(priced).x).fit_probability == approx(0.9, rel=1e-5)
    assert abs(penalty / jk.matching_penalty(pose()) - 1) > 0.05


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_saving_keeps_them_and_only_they_need_version_2(tmp_path):
    path, batch = (
        tmp_path / "p.json",
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), pose(*EVERY)),
    )
    for problem, version in ((pose(), 1), (pose(*EVERY), 2), (batch, 2)):
        jk.save(problem, path)
        assert json.loads(path.read_text())["version"] == version
        assert_same(jk.load(path), problem)
    assert jk.solve(batch).value.tolist() == [180, 180]
    assert_same(jk.load(Path(__file__).parents[1] / "files" / "version_2.json"), pose(*EVERY))


@pytest.mark.parametrize(
    "damage",
    [
        ('"column": [1, 3]', '"column": [1, 9]'),
        ('"kind": "rules"', '"kind": "laws"'),
        ("[2.0, 1.5]", "[2.0]"),
        ('"constraints"', '"c"'),
    ],
)
def test_damaged_constraints_are_refused(damage, tmp_path):
    jk.save(pose(*EVERY), path := tmp_path / "p.json")
    path.write_text(path.read_text().replace(*damage))
    with pytest.raises(ValueError, match="damaged"):
        jk.load(path)


def test_pandas_labels_must_agree():
    table = pd.DataFrame(
        {"m": [10, 20, 30], "s": [1, 4, 3], "v": [60, 100, 120]}, index=list("abc")
    )
    weights, turned = jk.Normal(table.m, table.s), table.v[::-1]
    problem = jk.ChanceConstrained(weights, 52, 0.95, profit=table.v)
    assert jk.solve(problem).value == 180 and jax.tree.structure(weights) == jax.tree.structure(
        jk.Normal([1], [1])
    )
    for make in (
        lambda: jk.Normal(table.m, turned),
        lambda: jk.ChanceConstrained(weights, 52, 0.95, profit=turned),
        lambda: jk.SimpleRecourse(
            weights, 52, 9, rate=1, constraints=[jk.Limit(turned, at_most=1)]
        ),
        lambda: jk.SimpleRecourse(jk.Scenarios(table.T), 52, 9, profit=turned),
        lambda: jk.MultivariateNormal(turned, pd.DataFrame(np.eye(3), table.index, table.index)),
        lambda: jk.evaluate(problem, 0 * turned),
    ):
        with pytest.raises(ValueError, match="different pandas indexes: item 0"):
            make()
    assert (
        jk.SimpleRecourse(jk.Scenarios(table.T), 52, 9, profit=turned.reset_index(drop=True)).size
        == 3
    )


def test_masks_and_columns_are_not_taken_silently():
    masked = np.ma.masked_equal([[1, 2], [9999, 2]], 9999)
    for given in (masked, list(masked)):
        with pytest.raises(ValueError, match="samples is a masked array"):
            jk.Scenarios(given)
    assert jk.Scenarios(np.ma.array([[1, 2]])).size == 2
    with pytest.warns(UserWarning, match=r"\(3, 1\), which is a batch of 3 problems"):
        assert jk.Normal(np.ones((3, 1)), 0).batch_shape == (3,)


@pytest.mark.parametrize("printed", ["{:.6f}", "{:.5g}"])
def test_a_covariance_that_is_indefinite_by_its_printed_digits_is_accepted(printed, caplog):
    exact = np.cov(np.random.default_rng(0).normal(size=(6, 12)).T)
    rounded = np.vectorize(lambda entry: float(printed.format(entry)))(exact)
    one, other = (
        jk.relax(
            jk.ChanceConstrained(
                jk.MultivariateNormal(np.full(12, 5.0), matrix), 32, 0.9, profit=np.arange(12)
            )
        )
        for matrix in (exact, rounded)
    )
    assert other.value == approx(one.value, rel=1e-4) and "rounding" in caplog.text
    with pytest.raises(ValueError, match="add .* to its diagonal"):
        jk.MultivariateNormal([1, 1], [[1, 1.1], [1.1, 1]])
