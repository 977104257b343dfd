"""A `RandomProfit` in every function, and what is refused. `tests/net` has the enumerations."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxknap as jk
from jaxknap.search import chords
from tests.cases import approx, selections

MEAN = np.array([60.0, 50, 45, -4, 30, 22, 41, 18, 35, 27])
STD = np.array([40.0, 3, 4, 9, 0, 12, 25, 2, 6, 15])
COST = jk.Normal([20, 22, 19, 2, 15, 8, 12, 9, 16, 9], 2)
FACTORS = np.c_[STD * np.array([1, 1, 0, -2, 0, 1, 1, -1, 0, 1]) / 2]
ROWS = MEAN + np.round(np.random.default_rng(0).normal(size=(40, 10)) * STD)
XS = np.asarray(selections(10), float)
PROFITS = {
    "normal": lambda: jk.RandomProfit(jk.Normal(MEAN, STD), probability=0.95),
    "correlated": lambda: jk.RandomProfit(
        jk.MultivariateNormal.from_factors(MEAN, STD**2, FACTORS), cvar=0.9
    ),
    "cvar": lambda: jk.RandomProfit(jk.Scenarios(ROWS), cvar=0.9),
    "quantile": lambda: jk.RandomProfit(jk.Scenarios(ROWS), probability=0.9),
}
every_kind = pytest.mark.parametrize("kind", PROFITS)


def budget(kind="normal", **options):
    return jk.ChanceConstrained(COST, 70, 0.9, profit=PROFITS[kind](), **options)


def truth(kind):
    """Each selection's objective, or −inf if it does not fit."""
    worst_first = np.sort(XS @ ROWS.T, axis=1)
    z = stats.norm.ppf(0.9)
    tail = {
        "normal": XS @ MEAN - stats.norm.ppf(0.95) * np.sqrt(XS @ STD**2),
        "correlated": XS @ MEAN
        - stats.norm.pdf(z) / 0.1 * np.sqrt(XS @ STD**2 + (XS @ FACTORS[:, 0]) ** 2),
        "cvar": worst_first[:, :4].mean(axis=1),
        "quantile": worst_first[:, 4],
    }[kind]
    return np.where(XS @ COST.mean + 2 * z * np.sqrt(XS.sum(axis=1)) <= 70, tail, -np.inf)


@every_kind
def test_the_best_in_a_bad_year_beats_the_best_on_average(kind):
    problem = budget(kind)
    found = jk.solve(problem, gap=0)
    assert found.ok and found.value == approx(truth(kind).max())
    on_average = jk.solve(problem.replace(profit=MEAN)).x
    assert jk.regret(problem, on_average) > 1
    assert jk.relax(problem).bound >= found.value
    assert jk.solve(pickle.loads(pickle.dumps(problem))).value == approx(found.value)


@every_kind
@pytest.mark.parametrize("unit", [1e-200, 1e-9, 1e12, 1e200])
def test_any_unit_of_profit(kind, unit):
    if kind == "correlated":
        unit = np.clip(unit, 1e-150, 1e150)  # its variances must be floats
    problem = budget(kind)
    problem = problem.replace(profit=problem.profit.in_units(1.0, 1 / unit))
    found = jk.solve(problem)
    assert found.ok and found.value / unit == approx(truth(kind).max())
    assert jk.evaluate(problem, found.x).value / unit == approx(truth(kind).max())
    assert jk.relax(problem).bound / unit == pytest.approx(float(jk.relax(budget(kind)).bound))


@pytest.mark.parametrize("function", [jk.solve, jk.relax])
@pytest.mark.parametrize(("mean", "value"), [([5, 3, 2], 2), ([5, 3, -2], 0), ([0, 0, 0], 0)])
def test_an_optimum_without_variance(function, mean, value):
    found = function(jk.Knapsack(jk.RandomProfit(jk.Normal(mean, [3, 4, 0]), probability=0.99)))
    assert found.ok and [found.value, found.bound] == pytest.approx([value] * 2, abs=1e-7)


def test_a_risky_selection_that_ties_with_taking_nothing():
    profit = jk.RandomProfit(jk.Normal([6, 8], [3, 4]), probability=stats.norm.cdf(2.8))
    found = jk.solve(jk.Knapsack(profit), gap=0)  # both are worth 14 − 2.8·5
    assert found.ok and [found.value, found.bound] == pytest.approx([0, 0], abs=1e-11)


def test_a_few_probes_prove_a_long_list(monkeypatch):
    rng = np.random.default_rng(0)
    mean = rng.uniform(1, 100, 2000)
    returns = mean * rng.uniform(1, 3, 2000)
    profit = jk.RandomProfit(
        jk.Normal(returns, returns * rng.uniform(0, 2, 2000)), probability=0.99
    )
    problem = jk.ChanceConstrained(jk.Normal(mean, mean / 5), 3000, 0.95, profit=profit)
    probes = []
    improve = chords._Prober.improve
    monkeypatch.setattr(chords._Prober, "improve", lambda *a: (probes.append(1), improve(*a)))
    found = jk.solve(problem)
    assert found.ok and 3 <= len(probes) <= 12
    assert found.value <= jk.relax(problem).bound


@every_kind
@pytest.mark.parametrize(
    "limit", [{"node_limit": 0}, {"node_limit": 2}, {"time_limit": 0}], ids=str
)
def test_a_limit_leaves_a_valid_bound(kind, limit):
    found = jk.solve(budget(kind), **limit)
    assert found.value <= truth(kind).max() + 1e-9 <= found.bound + 2e-9
    assert found.status in (jk.Status.OPTIMAL, jk.Status.NODE_LIMIT, jk.Status.TIME_LIMIT)
    steps = jk.frontier(budget(kind), resource="profit", **limit)
    assert (steps.status != jk.Status.OPTIMAL).any() and not (steps.bound < steps.value).any()


def test_ctrl_c_in_a_probe_keeps_the_best_selection(monkeypatch):
    improve = chords._Prober.improve

    def interrupted(self, probe, *arguments):
        if probe.w:
            raise KeyboardInterrupt
        improve(self, probe, *arguments)

    monkeypatch.setattr(chords._Prober, "improve", interrupted)
    found = jk.solve(budget())
    assert (
        found.status == jk.Status.INTERRUPTED
        and 0 < found.value < truth("normal").max() < found.bound
    )


@pytest.mark.slow
@every_kind
def test_simulation_agrees_within_its_standard_errors(kind):
    problem = jk.SimpleRecourse(COST, 70, 3, profit=PROFITS[kind]())
    x = np.array([1, 1, 0, 1, 1, 0, 1, 0, 0, 0])
    exact, found = jk.evaluate(problem, x), jk.simulate(problem, x, key=jax.random.key(0))
    tail = "profit_quantile" if problem.profit.cvar is None else "profit_cvar"
    for name in ("value", "profit_mean", "profit_std", tail, "overload"):
        error = getattr(found.standard_error, name)
        assert abs(getattr(found, name) - getattr(exact, name)) <= 4 * error + 1e-12 and error < 0.6
    assert f"{tail}=" in repr(found)


@pytest.mark.slow
@every_kind
def test_a_traced_batch_in_float32_with_an_invalid_member(kind):
    problem = jax.tree.map(jnp.float32, budget(kind))
    measure = problem.profit.measure
    level = getattr(problem.profit, measure)

    def values(level, weights):
        profit = jk.RandomProfit(weights, **{measure: level})
        found = jk.solve(problem.replace(profit=profit))
        return jnp.nansum(found.value), found

    gradient, found = jax.jit(jax.grad(values, 1, has_aux=True))(
        jnp.array([level, 2], jnp.float32), problem.profit.weights
    )
    assert found.status.tolist() == [jk.Status.OPTIMAL, jk.Status.INVALID_INPUT]
    assert found.value.dtype == np.float32 and found.value[0] == pytest.approx(
        truth(kind).max(), 1e-5
    )
    in_means = gradient.mean if kind in ("normal", "correlated") else gradient.samples.sum(axis=0)
    np.testing.assert_allclose(in_means, found.x[0], atol=1e-5)


@pytest.mark.slow
def test_the_relaxation_of_a_float32_batch_and_its_gradient():
    def bound(std):
        profit = jk.RandomProfit(jk.Normal(np.float32(MEAN), std), probability=0.95)
        found = jk.relax(jax.tree.map(jnp.float32, budget()).replace(profit=profit))
        return found.bound, found

    stds = np.float32(STD * np.array([[1], [0], [30], [-1]]))
    slopes, found = jax.jit(jax.vmap(jax.grad(bound, has_aux=True)))(stds)
    assert found.status.tolist() == [jk.Status.OPTIMAL] * 3 + [jk.Status.INVALID_INPUT]
    assert np.isfinite(slopes).all() and found.bound[2] == pytest.approx(30, abs=0.05)
    np.testing.assert_allclose(slopes[0], jk.sensitivity(budget()).profit_std, atol=2e-3)


@pytest.mark.slow
@every_kind
def test_a_sweep_and_the_sensitivities(kind):
    problem = budget(kind)
    measure = problem.profit.measure
    level = float(getattr(problem.profit, measure))
    grid = {f"profit_{measure}": [0.75, level], "profit_std_scale": [0, 1]}
    found = jk.sweep(problem, binary=True, **grid)
    assert (
        found.binary_value[1, 1] == approx(truth(kind).max())
        and (found.bound >= found.binary_value).all()
    )
    certain = jk.solve(problem.replace(profit=problem.expected_profit)).value
    assert found.binary_value[:, 0] == approx([certain] * 2)
    slopes = jk.sensitivity(problem)
    np.testing.assert_allclose(slopes.profit_mean, slopes.solution.x, atol=1e-6)
    if kind != "quantile":
        in_scale = slopes.profit_std @ problem.profit.weights.std
        assert found.slopes["profit_std_scale"][1, 1] == pytest.approx(float(in_scale), rel=1e-5)
        assert found.slopes["profit_std_scale"][1, 0] < 0 and "profit_std" in repr(slopes)


@every_kind
def test_both_frontiers_and_their_pictures(kind):
    problem = budget(kind, names=list("abcdefghij"))
    of_fit = jk.frontier(problem, 0.9, 0.99)
    assert of_fit.value[0] == approx(truth(kind).max()) and of_fit.profit_std is None
    found = jk.frontier(problem, resource="profit", highest=1)
    assert found.profit_std[-1] == 0 and found.value[-1] == approx(30)
    assert kind != "normal" or found.objective.max() == approx(truth(kind).max())
    assert repr(found).split()[:3] == ["profit_std", "mean", "objective"]
    line, _ = jk.plot_frontier(found).lines
    assert line.get_xdata() == approx(found.profit_std) and line.get_ydata() == approx(found.value)
    thinned = jk.frontier(problem, resource="profit", highest=1, gap=0.2)
    assert len(thinned.value) < len(found.value)
    for std, mean in zip(found.profit_std, found.value, strict=True):
        assert 1.2 * thinned.value[thinned.profit_std <= std + 1e-9].max() >= mean - 1e-9


def test_only_a_resource_refuses_a_negative_mean():
    kinds = [
        jk.Normal([1, -2], 1),
        jk.MultivariateNormal([1, -2], np.eye(2)),
        jk.MultivariateNormal.from_factors([1, -2], [1, 1], [[1], [1]]),
        jk.Scenarios([[1, -1], [1, -3]]),
    ]
    for weights in kinds:
        assert jk.evaluate(jk.Knapsack(jk.RandomProfit(weights, cvar=0)), [1, 1]).value == approx(
            -1
        )
        for take in (
            lambda w: jk.ChanceConstrained(w, 5, 0.9, profit=1),
            lambda w: jk.SimpleRecourse(w, 5, 2, rate=1),
            lambda w: jk.Resource(w, at_least=1, cvar=0.5),
        ):
            with pytest.raises(ValueError, match="must be finite and at least 0, but item 1 is -2"):
                take(weights)
    assert kinds[-1].normal_fit().mean.tolist() == [1, -2]


def labelled(order):
    return pd.Series([1.0, 2], list(order))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jk.RandomProfit([1, 2], cvar=0.9), "needs a distribution"),
        (lambda: jk.RandomProfit(jk.Gamma([1], 1), cvar=0.9), "or scenarios, not Gamma"),
        (lambda: jk.RandomProfit(jk.Discrete([[0, 1]], [[0.5, 0.5]]), cvar=0.9), "not Discrete"),
        (lambda: jk.RandomProfit(COST), "exactly one of probability= and cvar="),
        (lambda: jk.RandomProfit(COST, probability=95), "for 95%, write 0.95"),
        (lambda: jk.Knapsack(COST), "random profits need a measure of risk"),
        (lambda: jk.SimpleRecourse(COST, 1, 1, rate=PROFITS["cvar"]()), "not as rate="),
        (
            lambda: jk.SimpleRecourse(jk.Normal([1], 1), 1, 1, profit=PROFITS["cvar"]()),
            "for 10 items",
        ),
        (
            lambda: jk.SimpleRecourse(
                jk.Normal(labelled("ab"), 1),
                1,
                1,
                profit=jk.RandomProfit(jk.Normal(labelled("ba"), 1), cvar=0.5),
            ),
            "different pandas indexes",
        ),
        (
            lambda: jk.solve(eqx.tree_at(lambda p: p.profit.weights.std, budget(), -STD)),
            "the profit's std",
        ),
        (
            lambda: jk.solve(budget(), relaxation=jk.Newton()),
            "relaxation= takes no jk.RandomProfit",
        ),
        (lambda: jk.relax(budget(), jk.ArrowHurwicz()), "ArrowHurwicz takes no jk.RandomProfit"),
        (lambda: jk.relax(budget("cvar"), jk.Newton()), "use jk.ConicLayer"),
        (
            lambda: jk.relax(budget().replace(weights=jk.Gamma(COST.mean, 1))),
            "with a jk.RandomProfit",
        ),
        (lambda: jk.pack(budget(), 2), "pack takes no jk.RandomProfit"),
        (lambda: jk.bins_needed(budget()), "bins_needed takes no jk.RandomProfit"),
        (lambda: jk.backtest(budget()), "backtest takes no jk.RandomProfit"),
        (lambda: jk.cvxpy_layer(budget()), "cvxpy_layer takes no jk.RandomProfit"),
        (lambda: jk.matching_penalty(budget()), "matching_penalty takes no jk.RandomProfit"),
        (lambda: jk.spo_plus_loss(budget(), budget()), "spo_plus_loss takes no jk.RandomProfit"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True])
def test_derivatives_at_a_perfect_hedge(dense):
    def weights(mean, loadings):
        if dense:
            return jk.MultivariateNormal(mean, jnp.outer(loadings, loadings))
        return jk.MultivariateNormal.from_factors(mean, [0, 0], loadings[:, None])

    def figures(loadings):
        profit = jk.RandomProfit(weights([5, 2], loadings), probability=0.95)
        found = jk.relax(jk.Knapsack(profit))
        load = jk.relax(jk.ChanceConstrained(weights([1, 1], loadings), 1.2, 0.95, profit=[5, 2]))
        return jnp.stack([found.value, found.x[1], load.value])

    def exact(loadings):
        ratio = -loadings[0] / loadings[1]  # of the second item to the first
        return jnp.stack([5 + 2 * ratio, ratio, 1.2 * (5 + 2 * ratio) / (1 + ratio)])

    at = jnp.array([10.0, -20])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(figures))(at), jax.jacfwd(exact)(at), atol=1e-5)


@pytest.mark.parametrize("family", ["scenarios", "normal"])
def test_a_long_list_has_a_good_selection_before_any_bound(family):
    rng = np.random.default_rng(0)
    mean = rng.uniform(10, 100, 200)
    rows = jk.Scenarios(mean * (1 + rng.normal(size=(300, 200))))
    profit = jk.RandomProfit(rows if family == "scenarios" else rows.normal_fit(), cvar=0.9)
    problem = jk.ChanceConstrained(jk.Normal(mean, mean / 10), 5000, 0.95, profit=profit)
    on_average = jk.evaluate(problem, jk.solve(problem.replace(profit=rows.mean)).x).value
    assert jk.solve(problem, node_limit=1).value >= 0.99 * on_average


@pytest.mark.slow
def test_the_slope_of_a_quantiles_bound_where_its_scenarios_are_equal():
    profit = jk.RandomProfit(jk.Scenarios([[16.0], [12], [8], [4]]), probability=0.75)
    found = jk.sweep(jk.Knapsack(profit), profit_std_scale=[0, 1])
    assert found.slopes["profit_std_scale"] == pytest.approx([2, 2], rel=1e-4)
