"""The interior-point method on independent items: its safeguards, KKT solvers and resources."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxknap as jk
from jaxknap.relaxation.newton.interior_point import attempts, smooth
from tests import cases
from tests.cases import approx, both_kinds, by_clarabel, regular, with_constraints
from tests.net.generator import case
from tests.net.relaxed import assert_relaxed
from tests.net.truth import truth_of


@pytest.mark.slow
def test_the_net():
    left_open = 0
    for seed in range(200):
        each = case(seed, family=("normal", "certain")[seed % 4 == 3], constraints=True)
        found = jax.device_get(jk.relax(each.problem))
        assert_relaxed(each, truth_of(each), found)
        left_open += found.status == jk.Status.NOT_CONVERGED
    assert left_open <= 1


def test_a_cautious_second_attempt_solves_what_the_first_leaves_open(monkeypatch):
    problems = [
        case(seed, family="normal", constraints=True).problem for seed in (180, 261, 318, 336, 932)
    ]
    assert all(jk.relax(problem).ok for problem in problems)
    monkeypatch.setattr(attempts, "_SECOND_CENTRING", 0)
    assert sum(bool(jk.relax(problem).ok) for problem in problems) <= 2


def test_the_gap_waits_where_the_deviation_vanishes(monkeypatch):
    seeds = (180, 225, 230, 261, 318, 932)
    problems = [case(seed, family="normal", constraints=True).problem for seed in seeds]
    found = [jk.relax(problem) for problem in problems]
    assert all(each.ok for each in found)
    monkeypatch.setattr(smooth, "_RESIDUAL_FRACTION", 0)
    hasty = [jk.relax(problem) for problem in problems]
    assert sum(each.stats["steps"] for each in found) < sum(each.stats["steps"] for each in hasty)


def test_a_limit_that_is_only_just_slack_has_no_shadow_price():
    for seed in range(10, 22):
        problem = with_constraints(regular("chance", 30, seed), jk.Limit(1, at_most=29))
        amounts = np.random.default_rng(seed).uniform(1, 100, 30)
        used = amounts @ jk.relax(problem).x
        for margin in (-1e-6, 1e-6):
            limited = with_constraints(problem, jk.Limit(amounts, at_most=used + margin))
            assert (jk.relax(limited).stats["constraint_prices"][-1] > 0) == (margin < 0)


@pytest.mark.slow
def test_float32_meets_nearly_dependent_equations():
    """Integer rows around a selection that meets them. In a few, the duals reach thousands."""
    rng, shape = np.random.default_rng(0), (20_000, 12)
    mean, profit = np.float32(rng.integers(1, 20, (2, *shape)))
    amounts = np.float32(rng.integers(-2, 9, (shape[0], 5, 12)))
    totals = np.einsum("bki,bi->bk", amounts, np.float32(rng.random(shape) < 0.3))

    def solved(mean, profit, amounts, totals):
        rows = [jk.Limit(amounts, at_least=totals, at_most=totals)]
        weights = jk.Normal(mean, mean / 5)
        return jk.relax(jk.ChanceConstrained(weights, 250, 0.95, profit=profit, constraints=rows))

    found = jax.jit(jax.vmap(solved))(mean, profit, amounts, totals)
    assert not (found.status == jk.Status.FAILED).any() and found.ok.mean() > 0.99


@pytest.mark.slow
def test_float32_meets_three_equations_at_a_degenerate_vertex():
    mean = [12, 18, 1, 10, 1, 12, 2, 12, 3, 16, 12, 2]
    std = [12, 0, 0.3, 0, 0.1, 0, 0, 12, 0.3, 1.6, 1.2, 2]
    profit = [-2, -2, 9, 7, 16, 4, 23, 7, 21, 2, 25, 21]
    amounts = [
        [-2, 2, 4, 8, 8, 0, 0, 3, 3, 1, -1, 6],
        [3, 2, 0, 8, 0, 7, 0, 2, -1, 3, 0, 8],
        [6, 2, 2, 5, 2, -1, -2, -2, 7, 0, 5, -2],
        [7, 1, 0, 4, 2, 6, -2, 3, 3, 1, -2, 2],
        [-1, 0, 0, 0, 8, 0, 0, 0, 4, 0, 8, -1],
    ]
    numbers = (mean, std, profit, amounts, [7, 8, 8, 0, -992], [10, 8, 8, 0, 8], 31.1688, 0.95)

    def solved(mean, std, profit, amounts, lower, upper, *rest):
        rows = [jk.Limit(amounts, at_least=lower, at_most=upper)]
        weights = jk.Normal(mean, std)
        return jk.relax(jk.ChanceConstrained(weights, *rest, profit=profit, constraints=rows))

    found = jax.jit(solved)(*map(np.float32, numbers))
    assert found.ok and found.value == approx(solved(*numbers).value, rel=1e-3)


COST = np.random.default_rng(0).integers(1, 9, 24)
SYSTEMS = {
    "few rows": lambda budget: [jk.Limit(COST, at_most=budget), jk.Limit(1, at_least=7, at_most=7)],
    "groups between others": lambda budget: [
        jk.Limit(COST, at_most=budget),
        jk.Groups(np.arange(24) // 3),
        jk.Rules(requires=[(0, 5)], excludes=[(1, 7)]),
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_compiled_batch_agrees_with_clarabel_and_with_differences(system):
    base, budgets = regular("chance", 24), np.append(np.arange(18.0, 49, 2) + 0.3, [-1, np.nan])

    def figures(budget):
        found = jk.relax(with_constraints(base, *SYSTEMS[system](budget)))
        return jnp.stack([found.value, jnp.sum(found.x**2)]), found

    slopes, found = jax.jit(jax.vmap(jax.jacfwd(figures, has_aux=True)))(budgets)
    assert found.status.tolist() == [0] * 16 + [jk.Status.FAILED, jk.Status.INVALID_INPUT]
    assert np.isfinite(slopes[:, 0]).all()
    for index in range(0, 16, 3):
        problem = with_constraints(base, *SYSTEMS[system](budgets[index]))
        matrix = np.vstack([each.dense(24) for each in problem.constraints])
        lower, upper = np.hstack([each.sides() for each in problem.constraints])
        limits = np.append(upper, -lower)
        rows, limits = (
            np.vstack([matrix, -matrix])[np.isfinite(limits)],
            limits[np.isfinite(limits)],
        )
        assert found.value[index] == approx(by_clarabel(problem, rows, limits), rel=1e-7)
        expected = cases.slope(lambda budget: figures(budget)[0], budgets[index], 1.0, 1e-3)
        np.testing.assert_allclose(slopes[index], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@both_kinds
def test_a_batch_shares_its_rows(kind):
    """No array has an entry for each member, row and item."""
    rows = [jk.Limit(np.ones((5, 24)), at_most=9), jk.Groups(np.arange(24) // 2)]
    problem = with_constraints(regular(kind, 24), *rows).replace(capacity=np.arange(1.0, 32))
    text = str(jax.make_jaxpr(jk.relax)(problem))
    assert "[17,24]" in text and "[31,17,24]" not in text


@pytest.mark.slow
def test_float32_finds_the_fractional_items_and_their_slopes():
    """It has no polish, so the steps themselves must tell a share of 0.003 from one of 0."""
    rng = np.random.default_rng(0)
    mean, cost = rng.uniform(5, 50, (24, 100)), rng.uniform(1, 10, 100)
    items = np.float32(
        [mean, mean * rng.uniform(0.05, 0.4, mean.shape), mean * rng.uniform(1, 3, mean.shape)]
    )

    def shares(budget, mean, std, profit):
        limit = [jk.Limit(cost.astype(mean.dtype), at_most=budget)]
        weights = jk.Normal(mean, std)
        return jk.relax(
            jk.ChanceConstrained(weights, mean.sum() / 2, 0.95, profit=profit, constraints=limit)
        ).x

    def with_slopes(*items):
        return jax.jvp(lambda budget: shares(budget, *items), (np.float32(190),), (np.float32(1),))

    xs, slopes = jax.device_get(jax.jit(jax.vmap(with_slopes))(*items))
    errors = []
    for x, slope, *own in zip(xs, slopes, *items.astype(float), strict=True):
        below, above = (np.asarray(shares(190 + step, *own)) for step in (-1e-4, 1e-4))
        errors.append([np.abs(x - below).max(), np.abs(slope - (above - below) / 2e-4).max()])
    assert (np.median(errors, axis=0) < 1e-4).all() and (np.max(errors, axis=0) < 5e-3).all()
    assert np.median(((xs > 0) & (xs < 1)).sum(axis=1)) < 12


@pytest.mark.slow
def test_float32_with_a_huge_amount_that_switches_a_row_off():
    def value(big, least):
        rows = [
            jk.Limit(jnp.append(-big, jnp.ones(3, big.dtype)), at_most=0),
            jk.Limit(1, at_least=least),
        ]
        weights = jk.Normal(np.float32([27, 11, 13, 27]), np.float32([2, 1, 4, 1]))
        profit = np.float32([-430, 64, 37, 36])
        return jk.relax(jk.ChanceConstrained(weights, 58, 0.9, profit=profit, constraints=rows))

    big, least = np.float32(np.meshgrid([1e4, 1e5, 1e6, 1e7], [0, 1])).reshape(2, -1)
    found = jax.jit(jax.vmap(value))(big, least)
    assert found.ok.all()
    np.testing.assert_allclose(found.value, 137 - 430 * 3 / big, rtol=1e-4)


def test_a_capacity_of_0_keeps_uncertain_items_that_need_none():
    """At probability 1/2 only the means count. The row needs an item, and all of them vary."""
    weights = jk.Normal([2.6645, 0.038, 0, 37.7, 0], [0.68, 0.018, 4.4, 3.7, 0.11])
    rows = [jk.Limit(1, at_least=1)]
    found = jk.relax(
        jk.ChanceConstrained(weights, 0, 0.5, profit=[9, 2, 9, 8, 5], constraints=rows)
    )
    assert found.ok and found.value == approx(14)


def test_a_giant_does_not_set_the_scale_of_the_gap():
    for seed in (465, 729, 804, 1254):
        each = case(
            seed, family="normal", kind="recourse", size=5, constraints=True, dtype=np.float64
        )
        assert_relaxed(each, truth_of(each), jax.device_get(jk.relax(each.problem)))


def degenerate(seed, count):
    """Equalities and narrow ranges on pairs of items, around a feasible point."""
    rng, amounts = np.random.default_rng(seed), np.zeros((count, 30))
    inside, mean = rng.random(30), rng.uniform(1, 10, 30)
    for row in amounts:
        row[rng.choice(30, 2, replace=False)] = [[1, 1], [1, -1], rng.uniform(0, 2, 2)][
            rng.integers(3)
        ]
    place, width = np.arange(count), rng.random(count)
    width = np.select([place < 7, place < 30, place < 42], [0, 1e-3 * width, 0], width)
    lower = np.where(place < 30, amounts @ inside - width, -np.inf)
    rows = jk.Limit(amounts, at_least=lower, at_most=amounts @ inside + width)
    profit = rng.uniform(-2, 10, 30)
    problem = jk.ChanceConstrained(jk.Normal(mean, 0), 1.2 * mean @ inside, 0.9, profit=profit)
    limits = np.concatenate([amounts @ inside + width, -lower[:30], [1.2 * mean @ inside]])
    best = optimize.linprog(
        -profit, np.vstack([amounts, -amounts[:30], mean]), limits, bounds=(0, 1)
    )
    return with_constraints(problem, rows), -best.fun


@pytest.mark.slow
def test_a_proximal_term_keeps_the_rows_met_at_a_degenerate_vertex(monkeypatch):
    pairs = [degenerate(seed, 60 if seed % 4 else 210) for seed in range(100)]
    for problem, optimum in pairs:
        found = jk.relax(problem)
        assert found.ok and found.value == approx(optimum, rel=1e-6)
    monkeypatch.setattr(smooth, "_PROXIMAL", (0, 0))
    assert not all(jk.relax(problem).ok for problem, _ in pairs)


def several_resources(kinds, row_count):
    """One problem for each kind, all in the units of the first, which has the rows."""
    rng, size = np.random.default_rng([len(kinds), row_count]), 24
    profit, problems = rng.uniform(1.5, 1.9, size), []
    amounts = rng.integers(0, 4, (row_count, size)) * (rng.random((row_count, size)) < 0.5)
    rows = [
        jk.Limit(amounts, at_most=0.55 * amounts.sum(axis=1) + 1),
        jk.Limit(1, at_least=8, at_most=8),
    ]
    for kind in kinds:
        mean = np.append(rng.uniform(0.1, 1, size - 1), 1)
        std = mean * rng.uniform(0.1, 0.6, size) * (rng.random(size) < 0.8)
        problems.append(
            cases.pose(kind, jk.Normal(mean, std), 0.35 * mean.sum(), 3.0, 0.9, profit=profit)
        )
    return [with_constraints(problems[0], *rows), *problems[1:]], amounts


def by_cutting_planes(problems, amounts):
    """Clarabel on the cones, with tangents below each expected overload until they are exact."""
    x, costs = cp.Variable(24, bounds=[0, 1]), cp.Variable(len(problems), nonneg=True)
    rows = [amounts @ x <= 0.55 * amounts.sum(axis=1) + 1, cp.sum(x) == 8]
    hosts = [each.on_host() for each in problems]

    def margin(each, z):
        return each.weights.mean @ x + z * cp.norm(cp.multiply(each.weights.std, x)) - each.capacity

    rows += [margin(each, stats.norm.ppf(0.9)) <= 0 for each in hosts if each.is_chance]
    for _ in range(40):
        bound = cp.Problem(cp.Maximize(hosts[0].profit @ x - cp.sum(costs)), rows).solve(
            cp.CLARABEL
        )
        value = hosts[0].profit @ x.value
        for cost, each in zip(costs, hosts, strict=True):
            if not each.is_chance:
                std = np.linalg.norm(each.weights.std * x.value)
                z = (each.capacity - each.weights.mean @ x.value) / std
                tail, density = stats.norm.sf(z), stats.norm.pdf(z)
                value -= each.penalty * std * (density - z * tail)
                rows.append(cost >= each.penalty * tail * margin(each, density / tail))
        if bound - value < 1e-7:
            return bound, x.value
    raise AssertionError


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("kinds", "row_count"),
    [
        (("chance", "chance"), 1),
        (("chance", "recourse", "chance"), 12),
        (("recourse", "chance"), 201),
        (("chance",) * 8 + ("recourse",), 1),
    ],
)
def test_several_resources_agree_with_clarabel_on_each_kkt_solver(kinds, row_count, compiled):
    problems, amounts = several_resources(kinds, row_count)

    first, *others = problems
    further = [each.resources[0].replace(name=None) for each in others]
    found = (jax.jit(jk.relax) if compiled else jk.relax)(
        with_constraints(first, *first.constraints, *further)
    )
    x, prices, done = found.x, found.stats["resource_prices"], found.ok
    bound, expected = by_cutting_planes(problems, amounts)
    figures = [jk.evaluate(each, np.clip(x, 0, 1)) for each in problems]
    profit = problems[0].profit @ x
    assert done and profit - sum(profit - each.value for each in figures) == approx(bound, rel=1e-7)
    np.testing.assert_allclose(x, expected, atol=1e-3)
    assert np.count_nonzero(prices > 1e-3) >= 2
