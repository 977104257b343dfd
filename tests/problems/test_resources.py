"""`Resource` and `Knapsack` as users meet them. `tests/net/test_mixes.py` checks the optima."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxknap as jk
from jaxknap.search.several import separator
from tests import cases
from tests.cases import approx, regular

CPU, MEMORY = jk.Normal([10, 20, 30], [1, 4, 3]), jk.Normal([8, 30, 40], 2)
PROFIT = np.array([60.0, 100, 120])
LIMITED = jk.Resource(MEMORY, at_most=64, probability=0.99, name="memory")


def both():
    return jk.ChanceConstrained(CPU, 70, 0.9, profit=PROFIT, constraints=[LIMITED])


def knapsack():
    return jk.Knapsack(PROFIT, [jk.Resource(CPU, at_most=70, probability=0.9), LIMITED])


def observed(count, size=3, **measure):
    return jk.Resource(jk.Scenarios(np.ones((count, size))), at_most=2, **measure)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jk.Resource([1, 2], at_most=1, cvar=0.9), "for certain amounts, use jk.Limit"),
        (lambda: jk.Resource(CPU, probability=0.9), "exactly one of at_most= and at_least="),
        (lambda: jk.Resource(CPU, at_most=9, at_least=1, penalty=1), "state two resources"),
        (lambda: jk.Knapsack(1, [jk.Resource(CPU, at_most=9)]), "exactly one of probability="),
        (lambda: jk.Resource(CPU, at_most=9, cvar=0.9, penalty=1), "exactly one of probability="),
        (lambda: jk.Resource(CPU, at_most=9, cvar=95), "for 95%, write 0.95"),
        (lambda: jk.Resource(CPU, at_least=-1, penalty=1), "at_least must be finite and at least"),
        (lambda: jk.Joint([jk.Resource(CPU, at_most=9)], 0.9), "sample them, as jk.Scenarios"),
        (
            lambda: jk.Joint([observed(4), observed(5)], 0.9),
            "resource 0 has 4, and resource 1 has 5",
        ),
        (
            lambda: jk.Joint([observed(4), observed(4, 2)], 0.9),
            "weights for 2 items, but resource 0",
        ),
        (lambda: jk.Joint([observed(4, cvar=0.9)], 0.9), "has its own cvar="),
        (lambda: jk.Joint([], 0.9), "needs a list of jk.Resource"),
        (lambda: jk.Joint([observed(4)], 95), "for 95%, write 0.95"),
        (
            lambda: jk.Knapsack(1, [jk.Joint([observed(4)], 1, name="memory"), LIMITED]),
            "two resources",
        ),
        (lambda: jk.frontier(both(), resource="disk"), "names 'capacity', 'memory', not 'disk'"),
        (lambda: jk.Limit(CPU, at_most=9), "use jk.Resource"),
        (lambda: jk.Knapsack([1, 2], [LIMITED]), "but there are 3 items"),
        (lambda: jk.Knapsack(1, [LIMITED, LIMITED]), "two resources have the name 'memory'"),
        (
            lambda: jk.SimpleRecourse(jk.Normal([1], 1), 1, 1, rate=1, constraints=[LIMITED]),
            "constraint 0: memory has weights for 3 items, but there are 1",
        ),
        (lambda: both().fits(X), "use jk.evaluate"),
        (lambda: jk.solve(both(), relaxation=jk.Newton()), "relaxation= takes a problem with one"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_labels_that_pair_items_differently_are_refused():
    weights = jk.Normal(pd.Series([1.0, 2], ["b", "a"]), 1)
    resource = jk.Resource(weights, at_most=2, probability=0.9)
    with pytest.raises(ValueError, match="different pandas indexes"):
        jk.Knapsack(pd.Series([1.0, 2], ["a", "b"]), [resource])


def test_a_problems_own_capacity_is_its_first_resource():
    own, memory = both().resources
    assert (own.name, own.at_most, own.probability, memory.name) == ("capacity", 70, 0.9, "memory")
    for problem in (both(), knapsack()):
        assert jk.solve(problem).x.tolist() == [1, 0, 1]
        found = jk.evaluate(problem, [1, 1, 1])
        assert [bool(each.holds) for each in found.resources] == [True, False]
        assert (
            found.load == 60 and not found.feasible and "resources[1]=Load(load=78" in repr(found)
        )


@pytest.mark.parametrize("weights", cases.WEIGHTS)
def test_one_resource_is_feasible_as_solve_says(weights):
    problem = regular("chance", 5, weights=cases.WEIGHTS[weights])
    x = jk.solve(problem).x
    assert jk.evaluate(problem, x).feasible and not jk.evaluate(problem, np.ones(5)).feasible
    assert jk.evaluate(regular("recourse", 5, weights=cases.WEIGHTS[weights]), np.ones(5)).feasible


@cases.both_kinds
def test_a_knapsack_of_one_resource_gets_the_tuned_search(kind):
    own = regular(kind, 60)
    found, expected = jk.solve(jk.Knapsack(own.expected_profit, own.resources)), jk.solve(own)
    assert found.value == approx(expected.value) and found.stats == expected.stats


def test_leaves_keep_their_released_order():
    problem = cases.with_constraints(regular("recourse", 3), jk.Limit([7, 8, 9], at_most=5))
    paths = [path[0].name for path, _ in jax.tree.leaves_with_path(problem)]
    assert list(dict.fromkeys(paths)) == ["weights", "capacity", "rate", "constraints", "penalty"]
    assert all(np.ndim(v) == 0 for v in vars(jk.evaluate(regular("chance", 3), X)).values())


def test_profits_keep_the_widest_precision_of_any_resource():
    narrow = jk.Resource(jk.Normal(np.float32([1, 1, 1]), 0), at_most=1, probability=0.9)
    for resources in ([narrow, LIMITED], [LIMITED, narrow]):
        assert jk.solve(jk.Knapsack([1e8, 1e8 + 1, 1e8 + 2], resources), gap=0).value == 1e8 + 2


@pytest.mark.slow
def test_float32_tells_small_risks_of_falling_short_apart():
    risks = np.array([0.6e-6, 1.4e-6])[:, None, None]
    weights = jk.Discrete(np.float32([[0, 5]]), np.float32(np.dstack([risks, 1 - risks])))
    problem = jk.Knapsack(-1, [jk.Resource(weights, at_least=5, probability=0.999999)])
    assert jk.evaluate(problem, [1]).feasible.tolist() == [True, False]


@pytest.mark.parametrize("sign", [1, -1])
def test_cvar_of_nearly_normal_log_normal_weights(sign):
    for s, level in itertools.product([0.003, 0.01, 0.03], [0.5, 0.9, 0.95, 0.99, 0.999]):
        mean = np.exp(s * s / 2)
        weights = jk.LogNormal([mean], [mean * np.sqrt(np.expm1(s * s))])
        side = {"at_most" if sign > 0 else "at_least": 1.0}
        problem = jk.Knapsack([1.0], [jk.Resource(weights, cvar=level, **side)])
        exact = mean * stats.norm.cdf(sign * s - stats.norm.ppf(level)) / (1 - level)
        assert jk.evaluate(problem, [1.0]).resources[0].cvar == pytest.approx(exact, rel=1e-7)


def test_a_demand_that_is_surely_met_costs_nothing():
    weights = jk.Discrete([[3, 8], [2, 7]], [[0.3, 0.7]] * 2)
    found = jk.solve(jk.Knapsack([-1, -2], [jk.Resource(weights, at_least=3, penalty=1e9)]))
    assert found.ok and found.value == -1


def test_without_a_resource_the_value_has_derivatives():
    slopes = jax.jacrev(lambda x: jk.evaluate(jk.Knapsack(PROFIT), x))(X)
    assert slopes.value.tolist() == PROFIT.tolist()


def test_copies_share_a_variable(monkeypatch):
    """Thirty each of three kinds of jobs."""
    cpu, memory, profit = np.repeat([[3, 5, 8], [9, 4, 7], [5.1, 4.3, 7.9]], 30, axis=1)
    resources = [
        jk.Resource(jk.Normal(mean, mean / 4), at_most=limit, probability=0.99)
        for mean, limit in ((cpu, 201), (memory, 263))
    ]
    counts = np.stack(np.meshgrid(*[np.arange(31)] * 3), -1).reshape(-1, 3)
    needs = [
        counts @ mean[::30] + stats.norm.ppf(0.99) * np.sqrt(counts @ mean[::30] ** 2) / 4
        for mean in (cpu, memory)
    ]
    best = (counts @ profit[::30])[(needs[0] <= 201) & (needs[1] <= 263)].max()
    found = jk.solve(jk.Knapsack(profit, resources), node_limit=2000)
    assert found.ok and found.value == approx(best)
    monkeypatch.setattr(separator, "_MANY_COPIES", 2)
    assert not jk.solve(jk.Knapsack(profit, resources), node_limit=2000).ok


@cases.needs_data
@pytest.mark.parametrize("index", range(3))
def test_public_conic_problems(index):
    record = cases.records("conic.jsonl")[index]
    rows = zip(record["mean"], record["std"], record["capacity"], strict=True)
    resources = [
        jk.Resource(jk.Normal(mean, std), at_most=limit, safety_factor=record["safety_factor"])
        for mean, std, limit in rows
    ]
    found = jk.solve(jk.Knapsack(record["profit"], resources))
    assert found.ok and found.value == record["optimum"]


def supplied(demand, penalty=4.0):
    shortfall = jk.Resource(CPU, at_least=demand, penalty=penalty)
    return jk.Knapsack(-PROFIT / 4, [shortfall, LIMITED, jk.Limit(1, at_least=1)])


def test_a_batch_and_its_members_agree():
    demands = np.array([5.0, 25, 45])
    batch = jk.solve(supplied(demands))
    assert batch.x.tolist() == [jk.solve(supplied(each)).x.tolist() for each in demands]
    assert len(np.unique(batch.x, axis=0)) == 3


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_under_jit_vmap_and_grad(dtype):
    def value(demand):
        problem = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), supplied(demand))
        found = jk.solve(problem)
        return found.value, found.status

    demands = np.array([25, 45, -1], dtype)
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(demands)
    assert status.tolist() == [0, 0, jk.Status.INVALID_INPUT] and values.dtype == dtype
    for demand, found, slope in zip((25, 45), values, slopes, strict=False):
        below, above = (jk.solve(supplied(demand + step)).value for step in (-1e-4, 1e-4))
        assert [found, slope] == approx([(below + above) / 2, (above - below) / 2e-4], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("weights", [jk.Normal, cases.observed])
def test_the_figures_have_derivatives_in_every_number(weights):
    supply = weights(np.array([10.0, 20, 30]), np.array([1.0, 4, 3]))
    resources = [
        jk.Resource(supply, at_least=38.3, penalty=3),
        jk.Resource(supply, at_least=20, cvar=0.83),
    ]
    problem = jk.Knapsack(PROFIT, resources)

    @jax.jit
    def figures(problem):
        found = jk.evaluate(problem, np.array([0.9, 0.2, 0.8]))
        return jnp.stack([found.value, found.overload, found.resources[1].cvar])

    direction = cases.direction_for(problem)
    slopes = jax.jvp(figures, (problem,), (direction,))[1]
    np.testing.assert_allclose(slopes, cases.slope(figures, problem, direction), rtol=1e-6)


X = np.ones(3)


def test_scenarios_are_paired_by_their_labels():
    days = pd.date_range("2026-01-01", periods=4)
    cpu = pd.DataFrame([[9.0], [1], [1], [1]], days)
    memory = pd.DataFrame([[9.0], [1], [1], [1]], days)

    def jointly(*frames):
        members = [jk.Resource(jk.Scenarios(each), at_most=5) for each in frames]
        found = jk.evaluate(jk.Knapsack(1, [jk.Joint(members, 0.75)]), [1])
        assert found.feasible == (found.resources[0].joint_probability >= 0.75)
        return found.resources[1].joint_probability

    assert jointly(cpu, memory[::-1]) == jointly(cpu, memory.to_numpy()) == 0.75
    assert jointly(cpu, memory[::-1].to_numpy()) == 0.5
    assert jointly(cpu, memory[::-1].reset_index(drop=True)) == 0.5
    assert jointly(cpu.reset_index(drop=True), memory.reset_index(drop=True)[::-1]) == 0.75
    with pytest.raises(ValueError, match="only the first has the label Timestamp.'2026-01-01"):
        jointly(cpu, memory.shift(1, "D"))
    with pytest.raises(ValueError, match="only the first has the label 0"):
        jointly(cpu.reset_index(drop=True)[:-1], memory.reset_index(drop=True)[1:])
    with pytest.raises(ValueError, match="labels repeat"):
        jointly(cpu.set_axis(list("aabb")), memory.set_axis(list("abab")))


def cluster(record):
    usage = (
        np.loadtxt(cases.DATA / f"{name}_usage.csv", delimiter=",", skiprows=1)
        for name in ("cpu", "memory")
    )
    members = [
        jk.Resource(jk.Scenarios(rows[: record["rows"], record["columns"]]), at_most=limit)
        for rows, limit in zip(usage, record["capacity"], strict=True)
    ]
    return jk.Knapsack(record["profit"], [jk.Joint(members, record["probability"])])


@cases.needs_data
@pytest.mark.parametrize("index", [1, 6, 11])
def test_public_joint_problems(index):
    record = cases.records("cluster.jsonl")[index]
    found = jk.solve(cluster(record))
    assert found.ok and found.value == record["best_known"]
