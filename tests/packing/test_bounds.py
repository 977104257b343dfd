"""The randomised tests check that these bounds hold. Here each must be of use."""

import itertools
import math

import jax
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.packing.columns import adaptive, enumeration
from jaxknap.packing.covering import Supply, least_cost_bound
from jaxknap.packing.knapsack import Knapsack
from tests.cases import approx
from tests.packing.test_pack import WEIGHTS, jobs


def first_bound(problem, bins=None):
    return jk.pack(problem, bins, node_limit=0).bound


@pytest.mark.parametrize("weights", WEIGHTS)
def test_any_weights_have_a_bound_before_any_search(weights):
    problem = jobs(40, 8, weights=WEIGHTS[weights])
    assert first_bound(problem) >= 0.9 * problem.weights.mean.sum() / problem.capacity
    assert first_bound(problem, 2) < 0.8 * problem.expected_profit.sum()


def test_observations_that_are_heavy_together():
    rows = np.ones((20, 12))
    rows[:5] = 3
    assert first_bound(jk.ChanceConstrained(jk.Scenarios(rows), 6, 0.9, profit=0)) == 6


def test_a_rare_giant_is_no_part_of_the_bound():
    weights = jk.Discrete([[1, 1e6]] * 12, [[0.999, 0.001]] * 12)
    found = jk.pack(jk.ChanceConstrained(weights, 12, 0.95, profit=0), node_limit=0)
    assert found.bound == 1


def test_rows_need_bins_too():
    assert first_bound(jobs(25, 100, constraints=[jk.Limit(1, at_most=4)])) == 7


@pytest.mark.parametrize("seed", range(3))
def test_the_count_on_the_host_is_that_of_bins_needed(seed):
    problem = jobs(150, 3 + seed, seed)
    assert first_bound(problem) == math.ceil(jk.bins_needed(problem))


@pytest.mark.parametrize("weights", [jk.Normal, jk.LogNormal])
@pytest.mark.parametrize("long", [[700], [700, 450]])
def test_a_long_item_pays_its_own_overtime(weights, long):
    mean = np.array(long + [25.0] * 30)
    every = [jk.Rules(take=range(len(mean)))]
    day = jk.SimpleRecourse(weights(mean, 0.2 * mean), 480, 1, profit=0, constraints=every)
    alone = sum(jk.evaluate(day, x).overload for x in np.eye(len(mean))[: len(long)])
    found = jk.pack(day, 7, node_limit=0)
    assert found.ok and found.value == approx(-alone, rel=1e-6)


def test_items_of_like_size_are_counted():
    """Only the 30 smallest go three to a bin, and with 15 of the others at that."""
    mean = np.repeat([0.32, 0.36], [30, 71])
    assert first_bound(jk.ChanceConstrained(jk.Normal(mean, 0), 1, 0.9, profit=0)) == 15 + 28


def test_a_count_bounds_the_value_too():
    problem = jk.ChanceConstrained(jk.Normal(np.linspace(35, 40, 30), 0), 100, 0.9, profit=1)
    assert first_bound(problem, 4) == 8


def test_items_in_conflict_through_different_resources():
    """Each pair overloads one of the three, and no resource alone needs more than two bins."""
    amounts = np.c_[6 * (1 - np.eye(3)), np.zeros((3, 9))]
    assert first_bound(jk.Knapsack(np.zeros(12), [jk.Limit(amounts, at_most=10)])) == 3


@pytest.mark.parametrize("seed", range(40))
def test_the_cover_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    supplies = [Supply(*each) for each in rng.integers(0, 7, (3, 3)).tolist()]
    total, price = int(rng.integers(40)), [math.inf, 1.5][seed % 2]
    counts = np.array(list(itertools.product(*(range(each.count + 1) for each in supplies))))
    capacity, cost, _ = np.transpose(supplies)
    short = np.maximum(total - counts @ capacity, 0)
    best = (counts @ cost + np.where(short > 0, price, 0) * np.maximum(short, 1e-300)).min()
    assert least_cost_bound(supplies, total, price) == approx(best, abs=1e-9)


def test_whole_bins_must_hold_both_resources():
    rng = np.random.default_rng(3)
    cpu = rng.uniform(0.1, 1, 200)
    pairs = zip(("cpu", "memory"), (cpu, cpu * rng.uniform(1, 7, 200)), strict=True)
    limits = [jk.Limit(amounts, at_most=0, name=name) for name, amounts in pairs]
    sizes = [(8, 32, 0.38), (16, 32, 0.62), (16, 128, 1), (32, 128, 1.45)]
    types = [jk.Bin({"cpu": c, "memory": m}, cost) for c, m, cost in sizes]
    counts = np.array(list(itertools.product(range(16), range(9), range(9), range(6))))
    totals = counts @ np.array(sizes)
    least = totals[(totals[:, :2] >= [each.amounts.sum() for each in limits]).all(axis=1), 2].min()
    found = jk.pack(jk.Knapsack(0 * cpu, limits), bin_types=types, node_limit=60)
    assert least - 1e-9 <= found.bound <= found.cost


@pytest.mark.parametrize("kind", ["chance", "recourse"])
@pytest.mark.parametrize("weights", ["gamma", "lognormal", "discrete"])
@pytest.mark.parametrize("cells", [7, 150])
def test_the_adaptive_bound_holds_for_every_bin(kind, weights, cells, monkeypatch):
    monkeypatch.setattr(adaptive, "_MIN_CELLS", cells)
    monkeypatch.setattr(adaptive, "_MAX_CELLS", cells)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        mean = rng.integers(5, 40, 11) * [1, 0.1, 1e9, 1][seed]
        items = WEIGHTS[weights](mean, mean * rng.choice([0, 1e-5, 0.2, 0.5], 11))
        profit = mean * rng.uniform(0.9, 1.3, 11) * rng.choice([1, 1, 1, -1], 11)
        asked = (
            (jk.ChanceConstrained, 0.9) if kind == "chance" else (jk.SimpleRecourse, 3 - seed / 2)
        )
        problem = asked[0](items, np.sort(mean)[::3].sum(), asked[1], profit=profit)
        best = float(jk.solve(problem).value)
        knapsack = Knapsack(jax.tree.map(np.asarray, problem), 1e-6)
        bound = adaptive.AdaptiveBound(knapsack, np.ones(11, bool), lambda: None).bound(
            profit, best
        )
        assert best <= bound <= (1.1 * best if cells > 100 else math.inf)


def test_the_adaptive_bound_narrows_the_gap(monkeypatch):
    problem = jobs(60, 4, weights=jk.LogNormal)
    monkeypatch.setattr(adaptive, "_MAX_CELLS", 200)
    found = jk.pack(problem, node_limit=6)
    assert found.count - 2 <= found.bound <= found.count
    monkeypatch.setattr(adaptive, "suits", lambda *_: False)
    assert jk.pack(problem, node_limit=6).bound <= found.bound - 2


def vectors(size, seed):
    amounts = np.random.default_rng(seed).integers(5, 55, (4, size))
    return jk.Knapsack(np.zeros(size), [jk.Limit(amounts, at_most=100)])


def test_enumeration_proves_vector_packings_in_fewer_nodes(monkeypatch):
    found = jk.pack(vectors(50, 0), node_limit=150)
    assert found.ok and first_bound(vectors(50, 0)) < found.bound
    monkeypatch.setattr(enumeration, "suits", lambda *_: False)
    assert not jk.pack(vectors(50, 0), node_limit=150).ok
