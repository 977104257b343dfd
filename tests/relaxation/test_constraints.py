"""`relax` with constraints, and recourse on weights that are not normal, against cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxknap as jk
from jaxknap.relaxation.conic import cone_program
from tests import cases
from tests.cases import KEY, approx, both_kinds, by_clarabel, regular, true_values, with_constraints


def by_other_means(problem, rows, limits):
    """The relaxed optimum from Clarabel, HiGHS or SLSQP; −inf if nothing is feasible."""
    size, profit = problem.size, np.asarray(problem.expected_profit)
    if isinstance(problem, jk.ChanceConstrained):
        return by_clarabel(problem, rows, limits)
    start = optimize.linprog(np.zeros(size), rows, limits + 1e-12, bounds=(0, 1))
    if start.status == 2:
        return -np.inf
    if isinstance(problem.weights, jk.Scenarios):
        x = cp.Variable(size, bounds=[0, 1])
        overload = cp.mean(
            cp.pos(np.asarray(problem.weights.samples) @ x - float(problem.capacity))
        )
        value = profit @ x - float(problem.penalty) * overload
        return cp.Problem(cp.Maximize(value), [rows @ x <= limits]).solve(solver="HIGHS")
    exact, unit = problem.weights.exact, np.abs(profit).max()
    found = optimize.minimize(
        lambda x: (
            -float(true_values(problem, x) if exact else jk.evaluate(problem, x).value) / unit
        ),
        start.x,
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints=optimize.LinearConstraint(rows, ub=limits + 1e-12),
        tol=1e-13,
    )
    return -found.fun * unit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "weights"),
    [(kind, name) for kind in cases.KINDS for name in ("normal", "correlated", "factors")]
    + [("recourse", "observed")],
)
def test_agrees_with_general_solvers(kind, weights):
    for seed in range(25):
        constraints, rows, limits = cases.random_constraints(np.random.default_rng(seed), 10)
        problem = with_constraints(regular(kind, 10, seed, cases.WEIGHTS[weights]), *constraints)
        found, expected = jk.relax(problem), by_other_means(problem, rows, limits)
        if expected == -np.inf:
            assert found.status == jk.Status.FAILED and np.isnan(found.value)
            continue
        assert found.status == jk.Status.OPTIMAL and (rows @ found.x <= limits + 1e-8).all()
        assert jk.evaluate(problem, found.x).constraints_hold
        assert [found.value, found.bound, true_values(problem, found.x)] == approx(
            [expected] * 3, rel=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("weights", [jk.Gamma, jk.LogNormal])
def test_skewed_recourse_needs_no_key(weights):
    for seed, stretch in enumerate((0.2, 1, 6)):
        problem = regular("recourse", 5, seed, lambda mean, std, k=stretch: weights(mean, k * std))
        found = jk.relax(with_constraints(problem, jk.Limit(1, at_most=2 + seed)))
        expected = by_other_means(problem.on_host(), np.ones((1, 5)), np.array([2.0 + seed]))
        assert found.status == jk.Status.OPTIMAL
        assert [found.value, found.bound] == approx([expected] * 2, rel=1e-7)


@pytest.mark.slow
def test_awkward_gamma_problems():
    batch = cases.awkward("recourse", 7, seed=1, batch=150).on_host()
    mean = batch.weights.mean
    batch = batch.replace(weights=jk.Gamma(mean, np.minimum(batch.weights.std, 2 * mean)))
    found, scale = jk.relax(batch), np.abs(batch.profit).max(axis=1)
    assert (np.abs(jk.evaluate(batch, found.x).value - found.value) <= 1e-7 * scale).all()
    assert (found.bound >= jk.solve(batch).value - 1e-7 * scale).all() and found.ok.mean() > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 40])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-3)])
def test_awkward_observations(count, dtype, tolerance):
    batch = cases.awkward("recourse", 7, seed=2, batch=200).on_host()
    noise = np.random.default_rng(0).normal(size=(200, count, 7))
    rows = np.abs(batch.weights.mean[:, None] + batch.weights.std[:, None] * noise)
    batch = jax.tree.map(
        lambda leaf: np.asarray(leaf, dtype), batch.replace(weights=jk.Scenarios(rows))
    )
    found = jax.device_get(jk.relax(batch))
    scale = np.maximum(np.abs(batch.profit).max(axis=1), found.value)
    true = [true_values(cases.member(batch.on_host(), i), x) for i, x in enumerate(found.x)]
    assert found.value.dtype == dtype and found.ok.all()
    assert (np.abs(true - found.value) <= tolerance * scale).all()
    assert (found.bound - found.value <= tolerance * scale).all()


@pytest.mark.slow
def test_with_a_key_recourse_on_rows_still_takes_stochastic_steps_and_falls_short():
    problem = regular("recourse", 10, weights=cases.observed)
    exact, sampled = jk.relax(problem), jk.relax(problem, key=KEY)
    assert (exact.status, sampled.status) == (jk.Status.OPTIMAL, jk.Status.FINISHED)
    assert sampled.value < exact.value <= sampled.bound


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fifty_rows_under_jit_and_vmap_need_no_callback(kind, dtype):
    rng, problem = np.random.default_rng(0), regular(kind, 60)
    pairs = [rng.choice(60, 2, replace=False) for _ in range(37)]

    def pose(budget):
        constraints = (
            jk.Limit(np.arange(60.0), at_most=budget),
            jk.Groups(np.arange(60) // 5, 1, 1),
            jk.Rules(excludes=pairs),
        )
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf, dtype), with_constraints(problem, *constraints)
        )

    run, budgets = (
        jax.jit(jax.vmap(lambda budget: jk.relax(pose(budget)))),
        np.array([340, 350, 400, 5], dtype),
    )
    found = run(budgets)
    assert "callback" not in run.lower(budgets).as_text() and found.x.dtype == dtype
    assert found.status.tolist() == [jk.Status.OPTIMAL] * 3 + [jk.Status.FAILED]
    expected = [jk.relax(pose(budget)).value for budget in budgets[:3]]
    np.testing.assert_allclose(
        found.value[:3], expected, rtol=1e-3 if dtype is np.float32 else 1e-8
    )


@pytest.mark.slow
def test_large_sparse_systems_are_differentiable_too():
    problem = regular("chance", 1200)
    matrix = sparse.kron(sparse.identity(240), np.ones((1, 5)))
    problem = with_constraints(
        problem.replace(capacity=problem.capacity / 2), jk.Limit(matrix, at_most=1.3)
    )
    direction = cases.direction_for(problem)

    def outputs(problem):
        found = jk.relax(problem, jk.Newton(smoothing=20.0))
        return jnp.stack([found.value, jnp.sum(found.x**2)])

    _, change = jax.jit(lambda at: jax.jvp(outputs, (at,), (direction,)))(problem)
    np.testing.assert_allclose(change, cases.slope(outputs, problem, direction, 1e-7), rtol=1e-4)


@pytest.mark.slow
def test_probability_one_bars_an_item_that_a_rule_asks_for():
    def pose(taken):
        weights = jk.Normal([1, 2, 3], [0, 1, 0])
        return jk.ChanceConstrained(
            weights, 9, 1, profit=[-1, 5, 2], constraints=[jk.Rules(take=[taken])]
        )

    for run in (jk.relax, jk.solve, lambda problem: jk.relax(problem, jk.ConicLayer())):
        assert (
            run(pose(0)).x.tolist() == approx([1, 0, 1]) and run(pose(1)).status == jk.Status.FAILED
        )


def test_solvers_that_cannot_keep_constraints_name_one_that_does():
    for kind, weights, solver, advice in [
        ("recourse", jk.Normal, jk.StochasticGradient(), "Newton"),
        ("chance", jk.Normal, jk.ArrowHurwicz(), "Newton"),
        ("chance", jk.Gamma, jk.ArrowHurwicz(), "jk.solve"),
        ("chance", cases.observed, None, "jk.solve"),
    ]:
        problem = with_constraints(regular(kind, 4, weights=weights), jk.Limit(1, at_most=1))
        with pytest.raises(ValueError, match=advice):
            jk.relax(problem, solver, key=KEY)
    with pytest.raises(ValueError, match="constraints"):
        jk.StochasticGradient().init(
            with_constraints(regular("recourse", 4), jk.Limit(1, at_most=1))
        )


@pytest.mark.slow
def test_the_conic_layer_keeps_both_its_own_and_the_problems_constraints():
    problem = with_constraints(regular("chance", 10), jk.Groups(np.arange(10) // 2, 0.3, 1))
    found = jk.relax(problem, jk.ConicLayer(np.ones((1, 10)), [2.5]))
    expected = jk.relax(with_constraints(problem, *problem.constraints, jk.Limit(1, at_most=2.5)))
    assert found.ok and found.value == approx(expected.value, rel=1e-9)
    # The fourth group is one whole item, a kink, where any price between the two sides is right.
    prices = [each.stats["constraint_prices"][np.array([0, 1, 2, 4])] for each in (found, expected)]
    np.testing.assert_allclose(*prices, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["gone", "reordered"])
def test_the_conic_layer_survives_a_change_in_private_parts(change, monkeypatch):
    import cvxpylayers.jax

    class Changed(cvxpylayers.jax.CvxpyLayer):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            if change == "gone":
                del self.ctx
            else:
                first, second, *rest = self.ctx.user_order_to_col_order
                self.ctx.user_order_to_col_order = (second, first, *rest)

    monkeypatch.setattr(cvxpylayers.jax, "CvxpyLayer", Changed)
    size = 23 + (change == "gone")
    assert cone_program.layer_for(size, 0, 0) is None
    assert jk.relax(regular("chance", size), jk.ConicLayer()).value == approx(
        by_clarabel(regular("chance", size)), rel=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["normal", "correlated", "factors"])
@pytest.mark.usefixtures("unoptimised")
def test_the_real_layers_gradients_agree_with_newtons_on_raw_units(weights):
    problem = with_constraints(
        regular("chance", 40, weights=cases.WEIGHTS[weights]), jk.Limit(1e3, at_most=14e3)
    )
    mix, layer = np.random.default_rng(0).normal(size=40), jk.cvxpy_layer(problem)
    found, expected = (
        jax.grad(lambda p, shares=shares: (p.expected_profit + 100 * mix) @ shares(p))(problem)
        for shares in (layer, lambda p: jk.relax(p).x)
    )
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-4 * np.abs(other).max())


def test_the_real_layer_takes_convex_constraints_and_batches():
    problem = regular("chance", 8)
    layer = jk.cvxpy_layer(problem, constraints=lambda x: [cp.norm(x) <= 0.5, cp.entr(x[0]) >= 0.2])
    x = layer(problem.replace(capacity=np.array([[1e3], [2e3]])))
    assert x.shape == (2, 1, 8) and np.linalg.norm(x[0, 0]) == approx(0.5, rel=1e-6)
    assert -x[0, 0, 0] * np.log(x[0, 0, 0]) > 0.2 - 1e-6
    for call, message in [
        (lambda: jax.jit(layer)(problem), "not under jit or vmap"),
        (lambda: layer(regular("chance", 9)), "built for 8 items"),
        (lambda: jk.cvxpy_layer(problem, lambda x: [cp.norm(x) >= 1]), "not a convex"),
        (lambda: jk.cvxpy_layer(regular("recourse", 8)), "needs a ChanceConstrained"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
