"""Batches of small problems, and the plain methods that no search may lose to."""

import itertools

import jax
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.search import concrete, independent
from jaxknap.search.independent import batch, bellman
from tests import cases
from tests.cases import approx, both_kinds, enumerated, member, pose, regular


@both_kinds
def test_a_batch_agrees_with_the_general_search_on_any_number_of_cores(kind, monkeypatch):
    problems = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(regular(kind, 40, seed) for seed in range(256))
    )
    results = []
    for cores in (1, 4):
        monkeypatch.setattr(batch, "cores", lambda cores=cores: cores)
        results.append(jk.solve(problems, gap=0))
    jax.tree.map(np.testing.assert_array_equal, *results)
    general = jk.solve(problems, gap=0, node_limit=10**9)
    assert results[0].ok.all() and (general.stats["nodes"] != results[0].stats["nodes"]).any()
    np.testing.assert_allclose(results[0].value, general.value, rtol=1e-12)


@both_kinds
def test_awkward_members_agree_with_enumeration(kind):
    problems = cases.awkward(kind, 9, seed=5, batch=500).on_host()
    found, optima = jk.solve(problems, gap=0), [enumerated(member(problems, i)) for i in range(500)]
    allowed = 1e-9 * np.abs(problems.profit).max(axis=1)
    assert found.ok.all() and (np.abs(found.value - optima) <= allowed).all()
    assert (found.bound >= optima - 1e-3 * allowed).all()


def test_nested_vmaps_cross_to_the_host_once(monkeypatch):
    shapes, search = [], concrete.solve_batch
    monkeypatch.setattr(
        concrete,
        "solve_batch",
        lambda p, shape, *rest: shapes.append(shape) or search(p, shape, *rest),
    )
    problem = regular("recourse", 6)

    def value(capacity, penalty):
        return jk.solve(problem.replace(capacity=capacity, penalty=penalty)).value

    capacities, penalties = np.linspace(50, 200, 4), np.array([2.0, 5, 9])
    table = jax.jit(jax.vmap(jax.vmap(value, (None, 0)), (0, None)))(capacities, penalties)
    assert table.block_until_ready().shape == (4, 3) and shapes == [(4, 3)]
    np.testing.assert_allclose(table, value(capacities[:, None], penalties))


@both_kinds
@pytest.mark.parametrize("unit", [1, 0.25, 1000])
def test_bellmans_table_agrees_with_enumeration(kind, unit, monkeypatch):
    closed, close = [], bellman.Table.close
    monkeypatch.setattr(batch, "MAX_ITEMS", 0)
    monkeypatch.setattr(bellman.Table, "close", lambda *both: closed.append(close(*both)))
    for seed in range(30):
        rng = np.random.default_rng(seed)
        mean = unit * rng.integers(0, 30, 13)
        problem = pose(
            kind,
            jk.Normal(mean, 0),
            rng.uniform(0, 0.9) * mean.sum(),
            2.2,
            rate=rng.uniform(-0.3, 3, 13),
        )
        found = jk.solve(problem, gap=0)
        assert found.ok and [found.value, found.bound] == approx(
            [enumerated(problem)] * 2, rel=1e-12
        )
    assert len(closed) > 10


def test_groups_of_halving_sizes_are_closed():
    rng, capacity = np.random.default_rng(0), 100_000
    sizes = np.repeat([capacity // 2**k + 10 for k in range(1, 6)] + [0], 50)
    weight, profit = sizes + rng.integers(1, 100, (2, 300))
    best = np.zeros(capacity + 1)
    for w, v in zip(weight, profit, strict=True):
        best[w:] = np.maximum(best[w:], best[:-w] + v)
    found = jk.solve(pose("chance", jk.Normal(weight, 0), capacity, profit=profit), gap=0)
    assert found.ok and found.value == found.bound == best[-1] and found.stats["nodes"] < 50


@both_kinds
@pytest.mark.parametrize("weights", [jk.Normal, cases.correlated])
def test_equal_rates_on_25_items_need_few_nodes(kind, weights):
    problem = regular(kind, 25, weights=lambda mean, std: weights(mean, 1e-4 * mean)).replace(
        rate=np.ones(25)
    )
    found = jk.solve(problem, gap=0)
    assert found.status == jk.Status.OPTIMAL and found.stats["nodes"] < 500
    assert cases.true_values(problem, found.x) == approx(found.value, rel=1e-12)


@pytest.mark.parametrize("capacity", [10**12, 12 * 10**11, 10**15, 2**53 - 2])
@pytest.mark.parametrize(
    "weights", [lambda w: jk.Normal(w, 0), lambda w: jk.Scenarios([w, w]), lambda w: jk.Gamma(w, 0)]
)
def test_whole_numbers_are_judged_exactly(capacity, weights):
    for more, best in ((1, 5), (0, 9)):
        problem = jk.ChanceConstrained(
            weights([capacity // 2 + more, capacity // 2]), capacity, 0.95, profit=[5, 4]
        )
        found = jk.solve(problem, gap=0)
        assert found.status == jk.Status.OPTIMAL and found.value == best
        assert jk.evaluate(problem, [1, 1]).overload_probability == more


@pytest.mark.parametrize(
    "weights", [lambda w: jk.Normal(w, 0), lambda w: jk.Scenarios(np.stack([w, w]))]
)
def test_float32_is_judged_to_its_own_rounding(weights):
    with jax.enable_x64(False):
        for mean, capacity, best in (
            ([0.3, 0.4, 0.6], 0.7, 10),
            ([0.3, 0.40001, 0.6], 0.7, 6),
            ([5e6 + 1, 5e6, 6e6], 1e7, 6),
        ):
            for given in (mean, np.float32(mean)):
                problem = jk.ChanceConstrained(weights(given), capacity, 0.95, profit=[5, 5, 6])
                assert jk.solve(problem).value == jax.jit(jk.solve)(problem).value == best
                for evaluate in (jk.evaluate, jax.jit(jk.evaluate)):
                    assert evaluate(problem, np.float32([1, 1, 0])).fit_probability == (best == 10)


@both_kinds
def test_copies_agree_with_enumeration_of_their_counts(kind, monkeypatch):
    cases.only_branching(monkeypatch)
    monkeypatch.setattr(independent, "_FIRST_TURN", 50)
    counts = np.array(list(itertools.product(range(21), repeat=3)))
    xs = (np.arange(20) < counts[..., None]).reshape(-1, 60)
    for seed in range(15):
        mean, rate = np.repeat(
            np.random.default_rng(seed).uniform([1, 1], [50, 1.05], (3, 2)), 20, axis=0
        ).T
        problem = pose(kind, jk.Normal(mean, mean / 10), 0.4 * mean.sum(), rate=rate)
        found = jk.solve(problem, gap=0)
        assert found.ok and [found.value, found.bound] == approx(
            [cases.true_values(problem, xs).max()] * 2, rel=1e-9
        )


@both_kinds
def test_the_small_search_on_hundreds_of_items(kind, monkeypatch):
    """With whole profits near their weights it gives up, and the general search takes over."""
    rng = np.random.default_rng(0)
    mean = rng.integers(1, 100, (8, 300)) * 1.0
    profit = np.round(
        mean * (2 + np.repeat([1e-3, 1.9], 4)[:, None] * rng.uniform(-1, 1, (8, 300)))
    )
    weights = jk.Normal(mean, np.ceil(mean * rng.uniform(0, 0.3, 300)))
    problems = cases.pose(kind, weights, 5000, profit=profit)
    expected, handed_over, solve_one = jk.solve(problems, gap=1e-5), [], concrete.solve_one
    monkeypatch.setattr(batch, "MAX_ITEMS", 1024)
    monkeypatch.setattr(concrete, "solve_one", lambda *a: handed_over.append(1) or solve_one(*a))
    found = jk.solve(problems, gap=1e-5)
    assert found.ok.all() and 0 < len(handed_over) < 8
    assert (found.value <= expected.bound).all() and (expected.value <= found.bound).all()


@pytest.mark.parametrize("kind", ["chance", "recourse"])
@pytest.mark.parametrize("fault", ["selection", "value"])
def test_the_small_search_is_rechecked(kind, fault, monkeypatch):
    from jaxknap.search.independent import batch
    from tests import cases

    search_each = batch.search_each

    def faulty(members, gap, first, end, work, x, results):
        search_each(members, gap, first, end, work, x, results)
        x[first] = 1 if fault == "selection" else x[first]
        claimed = members.profit[first].sum() if fault == "selection" else 1e6
        results["value"][first] = results["bound"][first] = claimed

    monkeypatch.setattr(batch, "search_each", faulty)
    problems = [cases.regular(kind, 10, seed) for seed in range(3)]
    best = [cases.enumerated(problem) for problem in problems]
    found = jk.solve(cases.stacked(problems))
    assert found.ok.all() and found.value == cases.approx(best)
    assert jk.explain(problems[0]).solution.value == cases.approx(best[0])


def test_the_recheck_refuses_an_item_that_probability_1_bars():
    from jaxknap.search.independent.batch import SmallBatch

    problem = jk.ChanceConstrained(jk.Normal([1, 1], [0, 1]), 9, 1, profit=1)
    batch = SmallBatch.of(problem.on_host(), (), 0.0)
    batch.run(lambda _: None)
    assert batch.totals()[0] == 1
    batch.x[0, 1] = 1
    assert batch.totals()[0] == -np.inf
