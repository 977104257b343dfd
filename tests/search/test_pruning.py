"""Each rule that prunes, on its own and against enumeration."""

import math

import numpy as np
import pytest

import jaxknap as jk
from jaxknap.core.backend import in_numpy
from jaxknap.relaxation.fractional_knapsack import bound_on_scenarios
from jaxknap.search import dispatch
from jaxknap.search.correlated.diagonal_split import Block
from jaxknap.search.correlated.quadratic_bound import Quadratic, certify
from jaxknap.search.gap import GapRule, cutoff_above, final_bound, profit_step_of, status_of
from jaxknap.search.independent.dominance import Dominance, dominance_for, dominates
from jaxknap.search.instance import Instance
from jaxknap.search.linear.core_program import Core, CoreProgram, Cut
from jaxknap.search.linear.side_constraints import FREE, LEFT, TAKEN
from jaxknap.search.normal.lagrangian import REDUCED_COST, lagrangian_bound
from jaxknap.search.normal.objective import Objective, Totals, duals_at, value_at
from jaxknap.search.normal.region import Counts, Region
from jaxknap.search.normal.separator import NormalSeparator
from jaxknap.search.scenarios.benders import BendersCuts
from jaxknap.search.tree import Settings
from tests import cases
from tests.cases import both_kinds, regular, selections, true_values

XS = selections(9)


def items_of(problem):
    instance = Instance.of(problem.on_host())
    return dispatch.start(instance, Settings(0.0, math.inf, math.inf, False))[1]


def random_region(rng, variances):
    low, high = np.sort(rng.choice(variances, 2)) * [1 - 1e-12, 1 + 1e-12]
    counts = np.sort(rng.integers(0, 10, 2)).tolist()
    inside = (variances >= low) & (variances <= high)
    return Region(low, high, *counts), inside & (XS.sum(1) >= counts[0]) & (XS.sum(1) <= counts[1])


def agree(fixed):
    return (XS[:, fixed != FREE] == (fixed[fixed != FREE] == TAKEN)).all(axis=1)


def test_the_secant_lies_below_inside_and_above_outside():
    region, variances = Region(4.0, 25.0, 0, 0), np.linspace(0, 50, 501)
    intercept, slope = region.secant()
    shortfall, inside = (
        np.sqrt(variances) - intercept - slope * variances,
        np.abs(variances - 14.5) <= 10.5,
    )
    assert shortfall[inside].min() > -1e-15 and shortfall[~inside].max() < 0
    assert shortfall.max() == pytest.approx(region.secant_error(), rel=1e-4)


@both_kinds
def test_the_lagrangian_bound_and_reduced_cost_fixing(kind):
    for seed in range(60):
        problem, rng = regular(kind, 9, seed), np.random.default_rng(seed)
        items, values = items_of(problem), true_values(problem, XS)
        region, inside = random_region(rng, XS @ items.variance)
        (intercept, slope), out = region.secant(), np.empty((2, 9))
        table = np.stack([items.profit, items.mean, slope * items.variance, np.ones(9)])
        base = Totals(0.0, 0.0, intercept, 0.0)
        bound = lagrangian_bound(items.objective, table, base, region.counts, rng.normal(), out)[0]
        lost = ((out[REDUCED_COST] > 0) != XS) @ np.abs(out[REDUCED_COST])
        assert (values <= bound - lost + 1e-9)[inside].all()


@both_kinds
def test_the_quadratic_bound_at_any_point_and_with_any_diagonal(kind):
    for seed in range(40):
        problem, rng = regular(kind, 9, seed, cases.correlated), np.random.default_rng(seed)
        items, values = items_of(problem), true_values(problem, XS)
        variances = ((XS @ np.asarray(problem.weights.covariance)) * XS).sum(axis=1)
        region, inside = random_region(rng, variances)
        block = Block.of(items, np.arange(9), np.arange(0)).with_fitted_diagonal(
            items.diagonal, rng.random(9)
        )
        numbers = (block.table, block.gram, block.factors, block.base, Counts(*region.counts))
        node = Quadratic(items.objective, region.secant(), *numbers, np.ones(9, bool))
        bound = certify(node, rng.random(9), 0.0, np.empty(9))[0]
        assert (values[inside] <= bound + 1e-9).all()


@both_kinds
def test_coarse_dominance_holds_for_every_completion(kind):
    objective, rng = (
        Objective(kind == "chance", 50.0, 1.3 * (kind == "chance"), 4.0),
        np.random.default_rng(0),
    )
    rule, used = Dominance(*dominance_for(objective, 0.0, 1e9, 1.0)), 0
    assert rule.near_load == math.inf
    for _ in range(5000):
        change, totals = rng.normal(size=3) * [8, 3, 1], rng.uniform([0, 30, 4], [99, 70, 12])
        if dominates(rule, *change):
            used += 1
            assert value_at(objective, *(totals + change)) >= value_at(objective, *totals) - 1e-12
    assert used > 500


def test_fine_dominance_holds_for_every_completion_within_the_gap():
    objective, rng, used, beyond_coarse = (
        Objective(False, 500.0, 0.0, 7.0),
        np.random.default_rng(0),
        0,
        0,
    )
    for _ in range(60):
        level, gap, least = rng.uniform(-2.5, 2), 10 ** rng.uniform(-4, 0), rng.uniform(5, 40)
        rule, (a, b, _) = (
            Dominance(*dominance_for(objective, level, gap, least)),
            duals_at(objective, level),
        )
        coarse = Dominance(*dominance_for(objective, level, 1e9, least))
        for _ in range(500 * (rule.near_load < math.inf)):
            deviation = least * rng.choice([1, rng.uniform(1, 2)])
            mean = 500 + deviation * (
                level + rng.uniform(-1, 1) * (2 * gap / (b * deviation)) ** 0.5
            )
            value = value_at(objective, 0.0, mean, deviation)
            if a * (500 - mean) - b * deviation - value > gap:
                continue
            wider = rule.near_std * rng.uniform(-1.3, 1.3)
            heavier = rule.near_load * rng.uniform(-1.3, 1.3) - rule.slope * wider
            richer = a * heavier + b * wider + gap * 10 ** rng.uniform(-3, 0)
            if dominates(rule, richer, heavier, wider):
                used, beyond_coarse = (
                    used + 1,
                    beyond_coarse + (not dominates(coarse, richer, heavier, wider)),
                )
                assert (
                    value_at(objective, richer, mean + heavier, deviation + wider) >= value - 1e-12
                )
    assert used > 1000 and beyond_coarse > 500


def test_the_profit_step_hides_no_value():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        profit = (rng.integers(1, 40, 9) * rng.choice([1, 5, 0.25, 0.01, 0.3])).round(2)
        rule, values = GapRule(2e-13, 0.0, profit_step_of(profit)), XS @ profit
        incumbent = rng.choice(values)
        cutoff = cutoff_above(rule, incumbent)
        assert rule.profit_step >= 0.01 and cutoff > incumbent + rule.profit_step / 2
        assert values[values <= cutoff].max() <= final_bound(rule, incumbent, cutoff) + 1e-12


@pytest.mark.parametrize(
    ("value", "bound", "stopped", "status"),
    [
        (100, 100.00005, "TIME_LIMIT", "OPTIMAL"),
        (100, 100.01, "NOT_CONVERGED", "NOT_CONVERGED"),
        (-100, -99.99995, "NOT_CONVERGED", "OPTIMAL"),
        (100, np.nan, "NOT_CONVERGED", "NOT_CONVERGED"),
        (-np.inf, -np.inf, "NOT_CONVERGED", "FAILED"),
        (-np.inf, 5, "TIME_LIMIT", "TIME_LIMIT"),
    ],
)
def test_the_status_follows_from_value_bound_and_gap(value, bound, stopped, status):
    assert status_of(GapRule(1e-6, 0.0, 0.0), value, bound, jk.Status[stopped]) == jk.Status[status]


def test_propagation_and_the_simplex_bound():
    for seed in range(150):
        rng = np.random.default_rng(seed)
        constraints, rows, limits = cases.random_constraints(rng, 9)
        sides = items_of(cases.with_constraints(regular("chance", 9), *constraints)).instance.sides
        fixed = rng.choice([LEFT, TAKEN] + [FREE] * 6, 9).astype(np.int8)
        feasible = (limits + 1e-10 >= XS @ rows.T).all(axis=1) & agree(fixed)
        core = Core.of(sides, fixed, sides.limits)
        assert not feasible.any() if core is None else agree(core.fixed)[feasible].all()
        if core is not None and len(core.free):
            profit, cut = rng.normal(1, 1, 9), Cut(rng.random(9), 1.5, True)
            program = CoreProgram(core, profit, 9.0, 1)
            program.add(cut)
            relaxed, values = program.relax(), XS @ profit - np.maximum(XS @ cut.amounts - 1.5, 0)
            lost = (XS[:, core.free] != (relaxed.reduced_cost > 0)) @ np.abs(relaxed.reduced_cost)
            assert (values <= relaxed.bound - lost + 1e-12)[feasible].all()


def assert_underestimates(cuts, profit, values, inside, tolerance=1e-9):
    """No cut excludes a feasible selection, or charges one more than it truly costs."""
    for cut in cuts:
        excess, wanted = XS @ cut.amounts - cut.limit, inside & np.isfinite(values)
        assert (excess <= (XS @ profit - values if cut.has_theta else 0) + tolerance)[wanted].all()


@both_kinds
@pytest.mark.parametrize("weights", [jk.Normal, cases.correlated])
def test_the_cuts_for_normal_weights(kind, weights):
    for seed in range(30):
        problem, rng = regular(kind, 9, seed, weights), np.random.default_rng(seed)
        items, covariance = items_of(problem), cases.covariance_of(problem.weights)
        variances = ((XS @ covariance) * XS).sum(axis=1)
        region, _ = random_region(rng, variances)
        local = NormalSeparator(items).within(region, np.zeros(9, np.int8), rng.random(9))
        cuts = [*local.first_cuts(), *local.cuts_at(rng.random(9))]
        inside = (variances >= region.low) & (variances <= region.high)
        assert_underestimates(cuts, items.profit, true_values(problem, XS), inside)


def test_benders_cuts_are_valid_everywhere_and_exact_at_their_point():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rows = rng.normal(6, 4, (15, 9)) * rng.choice([1, 1, 1, 9], (15, 9))
        problem = jk.SimpleRecourse(jk.Scenarios(np.abs(rows) - 1), 25, 3, rate=1)
        cuts, values = BendersCuts(items_of(problem)), true_values(problem, XS)
        (cut,) = cuts.cuts_at(XS[at := rng.integers(512)])
        assert_underestimates([cut], cuts.profit, values, True)
        assert XS[at] @ (cuts.profit - cut.amounts) + cut.limit == pytest.approx(values[at])


def test_the_bound_from_groups_of_rows():
    tighter = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rows, overloads = rng.gamma(3, 1, (40, 9)) - 0.2, rng.integers(0, 12)
        profit, fits = rng.uniform(-1, 5, 9), (XS @ rows.T > 14).sum(axis=1) <= overloads
        with in_numpy():
            bound = bound_on_scenarios(profit, rows, 14.0, overloads, XS[rng.integers(512)])
        assert (XS @ profit)[fits].max() <= bound
        tighter += bound < 0.95 * np.maximum(profit, 0).sum()
    assert tighter > 20
