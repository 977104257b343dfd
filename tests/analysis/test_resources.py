"""Every function of a problem, on each kind of mix of resources: it is served, or refused by name.

`tests/net/test_mix_*.py` check the searches and the relaxations on random mixes.
"""

import inspect

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxknap as jk
from tests import cases
from tests.cases import KEY, approx

_RNG = np.random.default_rng(3)
MEAN = _RNG.uniform(2, 9, (2, 6))
STD = MEAN * _RNG.uniform(0.1, 0.4, MEAN.shape)
ROWS = MEAN[:, None] + STD[:, None] * _RNG.normal(size=(2, 40, 6))
PROFIT = MEAN.sum(axis=0) * _RNG.uniform(0.8, 1.2, 6)
LIMITS = 0.55 * MEAN.sum(axis=1)
XS = np.asarray(cases.selections(6), float)


def cpu(weights=None, **measure):
    weights = jk.Normal(MEAN[0], STD[0]) if weights is None else weights
    return jk.Resource(weights, at_most=LIMITS[0], **measure, name="cpu")


def memory(weights=None, **measure):
    weights = jk.Normal(MEAN[1], STD[1]) if weights is None else weights
    return jk.Resource(weights, at_most=LIMITS[1], **measure, name="memory")


def observed(k):
    return jk.Scenarios(ROWS[k])


PROBLEMS = {
    "further": lambda: jk.ChanceConstrained(
        jk.Normal(MEAN[0], STD[0]), LIMITS[0], 0.9, rate=2, constraints=[memory(cvar=0.8)]
    ),
    "covering": lambda: jk.Knapsack(
        -PROFIT,
        [
            jk.Limit(1, at_most=5),
            cpu(penalty=3),
            jk.Resource(observed(1), at_least=9, cvar=0.83, name="memory"),
        ],
    ),
    "joint": lambda: jk.Knapsack(PROFIT, [jk.Joint([cpu(observed(0)), memory(observed(1))], 0.9)]),
    "skewed": lambda: jk.Knapsack(
        PROFIT, [cpu(observed(0), cvar=0.7), memory(jk.Gamma(MEAN[1], STD[1]), probability=0.9)]
    ),
    "one": lambda: jk.Knapsack(PROFIT, [memory(probability=0.9)]),
}


def values_of(problem):
    found = [jk.evaluate(problem, x) for x in XS]
    return np.array([each.value if each.feasible else -np.inf for each in found])


def limit_moved(problem, step):
    position = problem.position_of("memory")
    own = problem.resources[position]
    return problem.changing(position, **{own.side: own.limit + step})


def check_solve(problem):
    assert jk.solve(problem).value == approx(values_of(problem).max())


def check_evaluate(problem):
    assert len(jk.evaluate(problem, np.ones(6)).resources) == len(problem.resources)


def check_relax(problem):
    found = jk.relax(problem)
    assert found.ok and found.bound >= jk.solve(problem).value
    assert found.stats["resource_prices"].shape == (len(problem.resources),)


def check_simulate(problem):
    x = np.array([1.0, 1, 0, 1, 0, 0])
    found, exact = jk.simulate(problem, x, key=KEY, samples=40_000), jk.evaluate(problem, x)
    assert abs(found.value - exact.value) <= 5 * found.standard_error.value + 1e-9
    for own, error, truth in zip(
        found.resources, found.standard_error.resources, exact.resources, strict=True
    ):
        for name in (
            "load",
            "load_std",
            "overload",
            "fit_probability",
            "cvar",
            "joint_probability",
        ):
            if (expected := getattr(truth, name)) is None:
                assert getattr(own, name) is None
            else:
                assert abs(getattr(own, name) - expected) <= 5 * getattr(error, name) + 1e-4


def check_sensitivity(problem):
    found = jk.sensitivity(problem, resource="memory")
    position = problem.position_of("memory")
    below, above = (jk.relax(limit_moved(problem, step)).bound for step in (-1e-5, 1e-5))
    slope = found["at_least"] if "at_least" in found.derivatives else found.capacity
    expected = float(above - below) / 2e-5
    assert [slope, found.resource_prices[position]] == approx([expected] * 2, abs=1e-5)
    weights = problem.resources[position].weights
    ones = np.ones(6)
    below, above = (
        jk.relax(problem.changing(position, weights=weights.adjusted(step * ones, ones))).bound
        for step in (-1e-5, 1e-5)
    )
    assert found.mean.sum() == approx(float(above - below) / 2e-5, abs=1e-5)
    assert "limit of memory" in repr(found) and jk.plot_sensitivity(found, axes()).patches


def check_sweep(problem):
    position = problem.position_of("memory")
    limit = float(problem.resources[position].limit)
    found = jk.sweep(
        problem, memory=[limit - 1, limit], std_scale=[1], resource="memory", binary=True
    )
    for k, own in enumerate((limit_moved(problem, -1), problem)):
        relaxed = jk.relax(own)
        expected = [relaxed.bound, relaxed.stats["resource_prices"][position], jk.solve(own).value]
        figures = [found.bound, found.slopes["memory"], found.binary_value]
        assert [each[k, 0] for each in figures] == approx(expected, rel=1e-6, abs=1e-7)


def check_alternatives(problem):
    assert jk.alternatives(problem, 3).value == approx(np.sort(values_of(problem))[:-4:-1])


def check_explain(problem):
    found, values = jk.explain(problem), values_of(problem)
    flips = np.where(found.solution.x != XS, values[:, None], -np.inf).max(axis=0)
    assert values.max() - found.loss == approx(flips)


def check_frontier(problem):
    found = jk.frontier(problem, 0.6, 0.95, resource="memory")
    knapsack = jk.Knapsack(problem.expected_profit, problem.constraints)
    if not isinstance(problem, jk.Knapsack):
        knapsack = knapsack.replace(constraints=problem.resources)
    for probability in (0.6, 0.95):
        asked = knapsack.asking(
            problem.position_of("memory"), "probability", np.float64(probability)
        )
        assert found.value[found.fit_probability >= probability][0] == approx(
            values_of(asked).max()
        )


def check_backtest(problem):
    found = jk.backtest(problem, 2)
    position = [each.weights.scenarios is None for each in problem.resources].index(False)
    halves = [
        problem.with_resources(
            r
            if r.weights.scenarios is None
            else r.replace(weights=jk.Scenarios(r.weights.samples[half]))
            for r in problem.resources
        )
        for half in (slice(20), slice(20, 40))
    ]
    held_out = jk.evaluate(halves[0], jk.solve(halves[1]).x)
    load = held_out.resources[position]
    fits = load.fit_probability if load.joint_probability is None else load.joint_probability
    assert found.realised_risk[0, 0] == approx(1 - float(fits), abs=1e-12)
    assert found.realised_value[0, 0] == approx(held_out.value) and not found.status.any()


def check_cvxpy_layer(problem):
    np.testing.assert_allclose(jk.cvxpy_layer(problem)(problem), jk.relax(problem).x, atol=1e-4)


def check_regret(problem):
    values = values_of(problem)
    np.testing.assert_allclose(jk.regret(problem, XS), values.max() - values, atol=1e-6)


def check_spo_plus_loss(problem):
    profit = np.asarray(problem.expected_profit)
    predicted, surrogate = (
        problem.replace(rate=None, profit=each)
        for each in (profit[::-1], 2 * profit[::-1] - profit)
    )
    values = values_of(surrogate)
    expected = values.max() - values[values_of(problem).argmax()]
    assert jk.spo_plus_loss(predicted, problem) == approx(expected, abs=1e-9)


def check_pack(problem):
    found, values = jk.pack(problem, 2), values_of(problem)
    values = np.where(XS.any(axis=1), values, 0)
    best = np.where(XS @ XS.T == 0, values[:, None] + values, -np.inf).max()
    assert found.ok and found.value == approx(best, abs=1e-9)


def check_balance(problem):
    """Memory must just hold, in a split in which the other resources do."""
    problem = problem.changing(0, at_most=2 * problem.resources[0].limit)
    found = jk.balance(problem, 2, resource="memory")
    position = problem.position_of("memory")
    for factor, has_split in ((1 + 1e-9, True), (1 - 1e-5, False)):
        fits = values_of(problem.changing(position, at_most=factor * found.value)) > -np.inf
        assert (fits & fits[::-1]).any() == has_split


def axes():
    return Figure().subplots()


def check_plot_load(problem):
    x = np.array([1.0, 1, 0, 0, 0, 0]) + np.array([0, 0, 1, 1, 0, 0]) * (problem.row_count == 0)
    ax = jk.plot_load(problem, x, axes(), key=KEY, resource="memory")
    risk = jk.evaluate(problem, x).resources[problem.position_of("memory")].overload_probability
    shown = ax.get_legend().get_texts()[-1].get_text().rpartition(" ")[2]
    assert float(shown[:-1]) == approx(100 * float(risk), abs=1) and "memory" in ax.get_xlabel()


def check_plot_packing(problem):
    taken = problem.replace(constraints=(*problem.constraints, jk.Rules(take=[0, 1, 2, 3])))
    packing = jk.pack(taken, 2)
    ax = jk.plot_packing(problem, packing, axes(), resource="memory")
    first = jk.evaluate(problem, packing.bin == 0).resources[problem.position_of("memory")]
    assert ax.texts[0].get_text() == f"{100 * first.overload_probability:.2f}%"


def check_save(problem):
    jk.save(problem, "saved.json")
    assert eqx.tree_equal(jk.load("saved.json"), problem)


def check_bins_needed(problem):
    alone = jk.ChanceConstrained(problem.resources[0].weights, LIMITS[1], 0.9, profit=0)
    assert jk.bins_needed(problem) == jk.bins_needed(alone)


def check_matching_penalty(problem):
    jk.matching_penalty(problem)


def check_matching_probability(problem):
    jk.matching_probability(
        jk.SimpleRecourse(jk.Normal(*MEAN), 9, 9, rate=1, constraints=problem.constraints)
    )


CHECKS = {name[6:]: check for name, check in list(globals().items()) if name.startswith("check_")}
REFUSED = {
    **dict.fromkeys(
        [(name, "skewed") for name in ("relax", "sensitivity", "sweep", "cvxpy_layer")],
        "memory has a probability on Gamma weights",
    ),
    ("balance", "covering"): "under a penalty",
    ("cvxpy_layer", "covering"): "cpu has a penalty on normal weights",
    **{("backtest", kind): "needs past observations" for kind in ("further", "one")},
    **{("bins_needed", kind): "bins_needed takes one" for kind in PROBLEMS.keys() - {"one"}},
    **{(name, kind): name for name in CHECKS if name[:8] == "matching" for kind in PROBLEMS},
}
_COMPILED = ("simulate", "sensitivity", "sweep", "cvxpy_layer", "regret", "spo_plus_loss")


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in _COMPILED)) for name in CHECKS]
)
def test_each_function_serves_each_mix_or_refuses_it(name, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if (name, kind) not in REFUSED:
        return CHECKS[name](PROBLEMS[kind]())
    with pytest.raises(ValueError, match=REFUSED[name, kind]):
        CHECKS[name](PROBLEMS[kind]())


def test_that_grid_has_every_function_of_a_problem():
    functions = {name: getattr(jk, name) for name in jk.__all__ if name[0].islower()}
    takers = {
        name
        for name, function in functions.items()
        if {"problem", "predicted"} & inspect.signature(function).parameters.keys()
    }
    assert takers == CHECKS.keys()


def test_a_knapsack_without_a_resource():
    problem = jk.Knapsack([5, 4, 3], [jk.Limit([4, 3, 3], at_most=6)])
    assert jk.relax(problem).value == approx(7.75) and jk.explain(problem).loss.tolist() == [2] * 3
    assert jk.pack(problem).count == 2
    with pytest.raises(ValueError, match="needs a resource"):
        jk.frontier(problem)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["further", "covering"])
def test_a_relaxation_under_jit_vmap_and_grad_in_float32(kind):
    def bound(step, dtype):
        problem = jax.tree.map(lambda a: jax.numpy.asarray(a, dtype), limit_moved(given, step))
        found = jk.relax(problem)
        return found.bound, (found.status, found.stats["resource_prices"][1])

    given = PROBLEMS[kind]()
    steps = np.array([-2, -1, -1e3, 1e3], np.float32)
    each = jax.vmap(jax.value_and_grad(lambda step: bound(step, np.float32), has_aux=True))
    (bounds, (status, prices)), slopes = jax.jit(each)(steps)
    last = jk.Status.FAILED if kind == "covering" else 0
    assert status.tolist() == [0, 0, jk.Status.INVALID_INPUT, last] and bounds.dtype == np.float32
    for k in range(2):
        expected, (_, price) = bound(float(steps[k]), float)
        assert price and [bounds[k], slopes[k], prices[k]] == approx(
            [expected, price, price], rel=2e-3
        )
    assert np.isfinite(slopes).all()


@pytest.mark.slow
def test_a_smoothed_relaxation_has_second_derivatives():
    def value(profit):
        found = jk.relax(given.replace(rate=None, profit=profit), jk.Newton(4.0))
        return found.value + (found.x**2).sum()

    given = PROBLEMS["further"]()
    gradient = jax.jit(jax.grad(value))
    direction = cases.direction_for(PROFIT)
    assert gradient(PROFIT) @ direction == approx(cases.slope(value, PROFIT, direction), rel=1e-6)
    _, curvature = jax.jvp(gradient, (PROFIT,), (direction,))
    np.testing.assert_allclose(curvature, cases.slope(gradient, PROFIT, direction), atol=1e-6)


def vms(size, kind, seed=0):
    rng = np.random.default_rng(seed)
    mean = rng.uniform(1, 9, (2, size))
    rows = mean[:, None] * rng.lognormal(0, 0.2, (2, 60, size))
    weights = {
        "normal": [jk.Normal(each, each / 4) for each in mean],
        "gamma": [jk.Gamma(mean[0], mean[0] / 4), jk.Normal(mean[1], 0)],
    }.get(kind, list(map(jk.Scenarios, rows)))
    measure = {"joint": {}, "cvar": {"cvar": 0.9}}.get(kind, {"probability": 0.95})
    resources = [jk.Resource(each, at_most=40, **measure) for each in weights]
    return jk.Knapsack(0, [jk.Joint(resources, 0.9)] if kind == "joint" else resources)


@pytest.mark.parametrize("kind", ["normal", "joint", "cvar", "gamma"])
def test_greedy_packings_of_many_items_are_feasible_and_near_the_bound(kind):
    problem = vms(120, kind)
    found = jk.pack(problem, node_limit=0)
    assert all(jk.evaluate(problem, found.bin == k).feasible for k in range(found.count))
    assert (found.bin >= 0).all() and found.bound <= found.count <= 1.4 * found.bound


@pytest.mark.parametrize("level", [0.95, 0.999])
@pytest.mark.parametrize(("low", "high"), [(0, 7), (1, 1001), (3, 10**5), (10**6, 10**6 + 1)])
def test_a_discrete_supply_that_never_falls_short_meets_its_cvar(low, high, level):
    supply = jk.Discrete([[low, high], [2 * high, 2 * high]], [[0.1, 0.9], [1, 0]])
    problem = jk.Knapsack([-1, -50], [jk.Resource(supply, at_least=low, cvar=level)])
    found = jk.solve(problem)
    assert found.ok and found.value == -1 * (low > 0)
    assert jk.evaluate(problem, [1, 0]).feasible


def test_a_discrete_cvar_that_meets_its_demand_exactly_is_never_ruled_out():
    # The worst 20% are half 1 and half 1,001, so their mean is 501.
    supply = jk.Discrete([[1, 1001], [2002, 2002]], [[0.1, 0.9], [1, 0]])
    assert (
        jk.solve(jk.Knapsack([-1, -50], [jk.Resource(supply, at_least=501, cvar=0.8)])).bound >= -1
    )


@pytest.mark.slow
def test_the_reverse_gradient_of_a_skewed_cvar():
    resource = jk.Resource(jk.Gamma([4.0, 6, 5], [2.0, 3, 1]), at_most=15, cvar=0.9)

    def cvar(x):
        return jk.evaluate(jk.Knapsack(1, [resource]), x).resources[0].cvar

    x = np.array([0.9, 0.8, 0.6])
    expected = [(cvar(x + step) - cvar(x - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(cvar)(x), expected, rtol=1e-4)


@pytest.mark.slow
def test_tied_scenarios_that_lie_wholly_in_the_tail_share_the_derivative():
    def fraction(rows):
        return jk.relax(
            jk.Knapsack([1.0], [jk.Resource(jk.Scenarios(rows), at_most=2, cvar=0.5)])
        ).x[0]

    slopes = jax.grad(fraction)(np.array([[4.0], [4], [1], [1]]))
    np.testing.assert_allclose(slopes.ravel(), [-1 / 16, -1 / 16, 0, 0], atol=1e-7)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_relaxation_without_profits_or_weights_has_no_unit_of_its_own(unit):
    rows = jk.Scenarios([[4.0, 5, 6], [3, 8, 5], [5, 2, 7]])
    band = [
        jk.Resource(rows, at_least=8, penalty=3 * unit),
        jk.Resource(rows, at_most=8, penalty=unit),
    ]
    found = jk.relax(jk.Knapsack(0, band))
    assert found.ok and abs(found.value) < 1e-7 * unit
    nothing = jk.Resource(jk.Scenarios(np.zeros((2, 2))), at_least=1e-10 * unit, cvar=0.5)
    assert jk.relax(jk.Knapsack(1, [nothing])).status == jk.Status.FAILED
