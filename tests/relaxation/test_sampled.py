"""Weights that are not normal, against linear programs and fresh samples."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxknap as jk
from tests.cases import KEY, approx, enumerated, pose, regular, true_values


def observed(mean, std):
    rng = np.random.default_rng(0)
    return jk.Scenarios(
        rng.gamma((mean / std) ** 2, std**2 / mean, (200, len(mean)))
        * rng.uniform(0.8, 1.2, (200, 1))
    )


@pytest.mark.slow
def test_recourse_on_scenarios_brackets_the_linear_program():
    problem = regular("recourse", 10, weights=observed)
    cost = np.append(-problem.expected_profit, np.full(200, problem.penalty / 200))
    rows = np.hstack([problem.weights.samples, -np.eye(200)])
    exact = -optimize.linprog(
        cost, rows, np.full(200, problem.capacity), bounds=[(0, 1)] * 10 + [(0, None)] * 200
    ).fun
    solution = jk.relax(problem, key=KEY)
    assert solution.status == jk.Status.FINISHED and solution.stats["standard_error"] == 0
    assert solution.value == approx(true_values(problem, solution.x))
    assert 0.998 * exact <= solution.value <= exact <= solution.bound <= 1.01 * exact


@pytest.mark.slow
def test_chance_on_scenarios_is_feasible_and_bounded():
    problem = regular("chance", 10, weights=observed)
    solution = jk.relax(problem, key=KEY)
    assert solution.value == approx(true_values(problem, solution.x))
    assert 0.99 * enumerated(problem) <= solution.value <= solution.bound


def with_gradient(problem):
    def value(problem):
        solution = jk.relax(problem, key=KEY)
        return solution.value, solution

    return jax.grad(value, has_aux=True)(problem)[::-1]


@pytest.mark.slow
def test_gamma_recourse_against_the_closed_form_of_one_item():
    problem, law = (
        pose("recourse", jk.Gamma([10.0], [5.0]), 9.0, profit=[30.0]),
        stats.gamma(4, scale=2.5),
    )

    def value(x):
        return 30 * x - 10 * (10 * x * stats.gamma(5, scale=2.5).sf(9 / x) - 9 * law.sf(9 / x))

    best = optimize.minimize_scalar(lambda x: -value(x), bounds=(0.1, 1))
    solution, gradient = with_gradient(problem)
    assert solution.status == jk.Status.ESTIMATED and solution.stats["bound_confidence"] == 0.99
    assert abs(solution.value - value(float(solution.x[0]))) <= 4 * solution.stats["standard_error"]
    assert value(float(solution.x[0])) >= -0.995 * best.fun and solution.bound >= -best.fun
    assert gradient.capacity == approx(10 * law.sf(9 / best.x), rel=0.1)
    assert gradient.weights.std[0] < 0


@pytest.mark.slow
def test_lognormal_chance_against_the_quantile_of_one_item():
    problem = pose("chance", jk.LogNormal([10.0], [8.0]), 12.0, probability=0.95, profit=[30.0])
    spread = np.log1p(0.64)
    best = 12 / stats.lognorm(spread**0.5, scale=10 * np.exp(-spread / 2)).ppf(0.95)
    solution, gradient = with_gradient(problem)
    assert (
        solution.status == jk.Status.ESTIMATED and solution.stats["feasibility_confidence"] == 0.99
    )
    assert 0.95 * best <= solution.x[0] <= best and solution.bound >= 30 * best
    assert gradient.capacity == approx(30 * best / 12, rel=0.1)
    assert gradient.weights.std[0] < 0 and gradient.probability < 0


def test_an_iterate_that_leaves_room_grows_to_the_capacity():
    # One row of four may overload, so the third heaviest decides: 4 + 10·x₂ = 10.
    rows = [[4.0, 2.0], [4.0, 6.0], [4.0, 10.0], [4.0, 30.0]]
    problem = jk.ChanceConstrained(jk.Scenarios(rows), 10.0, 0.75, profit=[5.0, 3.0])
    solution = jk.relax(problem, jk.ArrowHurwicz(steps=0, start=[1.0, 0.5]), key=KEY)
    assert solution.x == approx([1, 0.6]) and solution.value == approx(6.8)


def test_a_scenario_at_the_capacity_stops_no_growth_that_spares_it():
    rows = [[10.0, 0.0], [10.0, 0.0], [4.0, 3.0], [4.0, 3.0]]
    problem = jk.ChanceConstrained(jk.Scenarios(rows), 10.0, 0.75, profit=[5.0, 3.0])
    solution = jk.relax(problem, jk.ArrowHurwicz(steps=0, start=[1.0, 0.5]), key=KEY)
    assert solution.x == approx([1, 0.75])
