"""`relax` on any mix of resources: against cvxpy's own models, and against finite differences."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import stats

import jaxknap as jk
from tests import cases
from tests.net.mixes import PAIRS, mix

CONVEX = [(f, m) for f, m in PAIRS if m == "safety_factor" or f not in ("discrete", "gamma")]
INDEPENDENT = [(f, m) for f, m in CONVEX if f in ("normal", "certain", "discrete", "gamma")]
net = [pytest.mark.slow, pytest.mark.net]


def _root(weights):
    """R with RᵀR = Σ."""
    covariance = np.array([weights.covariance_times(row) for row in np.eye(weights.size)])
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values * (values > 1e-12 * values.max()))).T


def _excess(resource, x):
    """In units of the largest weight: those, and each scenario's excess and its largest value."""
    sign = 1 if resource.at_least is None else -1
    unit = np.abs(resource.weights.samples).max() or 1.0
    rows, limit = sign * np.asarray(resource.weights.samples) / unit, sign * resource.limit / unit
    return unit, rows @ x - float(limit), rows.clip(0).sum(axis=1) - float(limit)


def _big_m(members, probability, x):
    count = len(members[0].weights.samples)
    z = cp.Variable(count, nonneg=True)
    rows = [e <= cp.multiply(most.clip(0), z) for _, e, most in (_excess(r, x) for r in members)]
    return [*rows, cp.sum(z) <= np.floor(count * (1 - probability) + 1e-9)]


def _model(resource, x):
    """The cost and the constraints. A normal penalty is slightly underestimated."""
    if isinstance(resource, jk.Joint):
        return 0, _big_m(resource.resources, float(resource.probability), x)
    if isinstance(resource, jk.Limit):
        total = np.asarray(resource.amounts) @ x
        return 0, [total >= float(resource.at_least), total <= float(resource.at_most)]
    measure, weights = resource.measure, resource.weights
    number = float(getattr(resource, measure))
    if isinstance(weights, jk.Scenarios) and measure != "safety_factor":
        unit, excess, _ = _excess(resource, x)
        if measure == "probability":
            return 0, _big_m([resource], number, x)
        if measure == "penalty":
            return number * float(unit) * cp.mean(cp.pos(excess)), []
        return 0, [(cp.max(excess) if number == 1 else cp.cvar(excess, number)) <= 0]
    sign = 1 if resource.at_least is None else -1
    unit = float((weights.mean + weights.std).max()) or 1.0
    excess = sign * (np.asarray(weights.mean) / unit @ x - float(resource.limit) / unit)
    std = cp.norm(_root(weights) / unit @ x)
    if measure == "penalty" and not (weights.mean + weights.std).any():
        return number * max(-sign * float(resource.limit), 0), []
    if measure == "penalty":
        z = np.append(np.linspace(-6, 6, 600), [-40, 40])
        return number * unit * cp.max(stats.norm.sf(z) * excess + stats.norm.pdf(z) * std), []
    if measure != "safety_factor" and number == 1:
        return 0, [excess <= 0, cp.multiply(1.0 * (np.asarray(weights.std) > 0), x) == 0]
    z = stats.norm.ppf(number) if measure != "safety_factor" else number
    return 0, [excess + (stats.norm.pdf(z) / (1 - number) if measure == "cvar" else z) * std <= 0]


def reference(problem, profit_of=None):
    """`profit_of(x)` gives the objective before penalties and its constraints, if not linear."""
    x = cp.Variable(problem.size, bounds=[0, 1])
    own = problem.resources[: not isinstance(problem, jk.Knapsack)]
    models = [_model(each, x) for each in (*own, *problem.constraints)]
    profit, needed = profit_of(x) if profit_of else (np.asarray(problem.expected_profit) @ x, [])
    models.append((0, needed))
    objective = profit - sum(cost for cost, _ in models)
    program = cp.Problem(cp.Maximize(objective), [row for _, rows in models for row in rows])
    try:
        program.solve(solver="CLARABEL")
    except cp.SolverError:  # it stalls on a few problems, and shorter steps help
        program.solve(solver="CLARABEL", max_step_fraction=0.8)
    return program.value, x.value


def _sizes(problem):
    return np.array([(each.weights.mean + each.weights.std).max() for each in problem.resources])


def check(seed, solver, **options):
    each = mix(seed, **options)
    problem = each.problem
    if not problem.is_general:
        return
    best, x = reference(problem)
    found = jk.relax(problem, solver)
    if x is None:
        assert found.status == jk.Status.FAILED
        return
    # Without a strictly feasible point there may be no optimal duals, and the gap closes slowly.
    has_interior = np.abs(found.stats["resource_prices"] * _sizes(problem)).max(initial=0) < 1e5
    assert found.ok or not has_interior
    assert found.bound >= each.values.max() - 1e-12 * abs(each.values.max())
    tolerance = 2e-6 * max(abs(best), 1)
    figures = jk.evaluate(problem, found.x)
    assert abs(figures.value - found.value) <= 1e-3 * tolerance
    if found.ok:  # if not, Clarabel's x can gain ε by a violation of ε², and is no witness
        assert float(jk.evaluate(problem, x.clip(0, 1)).value) - tolerance <= found.value
    assert found.value <= found.bound <= best + tolerance
    counted = [r.measure in (None, "probability") and r.weights.finite for r in problem.resources]
    assert figures.feasible or any(counted)


def test_the_bound_holds_where_just_one_point_is_feasible():
    # 5·x₂ − √(9·x₁² + 16·x₂²) ≥ 1 holds only at x = (0, 1).
    demand = jk.Resource(jk.Normal([0, 5], [3, 4]), at_least=1, safety_factor=1)
    found = jk.relax(jk.Knapsack([14, 3], [demand]), jk.ConicLayer())
    assert 3 <= found.bound <= 3.001 and found.value == pytest.approx(3, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seeds", [range(50), pytest.param(range(50, 700), marks=net)], ids=str)
@pytest.mark.parametrize("solver", ["Newton", "ConicLayer"])
def test_against_cvxpy(seeds, solver):
    options = {"pairs": INDEPENDENT, "joints": 0} if solver == "Newton" else {"pairs": CONVEX}
    for seed in seeds:
        try:
            check(seed, getattr(jk, solver)(), **options)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error


def smooth_mix(kind, seed=0, size=12):
    """Random floats, so that the optimum lies at no kink, and limits that mostly bind."""
    rng = np.random.default_rng(seed)
    mean = rng.uniform(2, 10, (5, size))
    std = mean * rng.uniform(0.1, 0.5, mean.shape)
    total = mean.sum(axis=1)
    profit = mean[:2].sum(axis=0) * rng.uniform(0.9, 1.1, size) - 1.2 * mean[2]

    def observed(k):
        return jk.Scenarios(mean[k] + std[k] * rng.normal(size=(23, size)))

    def correlated(k):
        return jk.MultivariateNormal.from_factors(mean[k], std[k] ** 2, rng.normal(size=(size, 2)))

    first, second = {
        "independent": [lambda k: jk.Normal(mean[k], std[k])] * 2,
        "correlated": (lambda k: correlated(k), lambda k: jk.Normal(mean[k], std[k])),
        "scenarios": (observed, observed),
        "joint": (observed, correlated),
    }[kind]
    resources = [
        jk.Resource(first(0), at_most=0.5 * total[0], cvar=0.83),
        jk.Resource(second(1), at_most=0.5 * total[1], safety_factor=1.4),
        jk.Resource(first(2), at_least=0.34 * total[2], probability=0.9),
        jk.Resource(first(3), at_least=0.45 * total[3], penalty=0.7),
    ]
    if kind == "scenarios":
        resources[2] = jk.Resource(first(2), at_least=0.32 * total[2], cvar=0.7)
    if kind == "joint":
        members = [jk.Resource(observed(k), at_most=0.37 * total[k]) for k in (0, 1)]
        resources[:3] = [jk.Joint(members, 0.9), resources[1]]
    return jk.Knapsack(profit, [*resources, jk.Limit(mean[4], at_most=0.42 * total[4])])


KINDS = ["independent", "correlated", "scenarios", "joint"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_price_is_the_slope_of_the_bound_in_a_limit(kind):
    binds = 0
    for seed in range(3):
        problem = smooth_mix(kind, seed)
        prices = jk.relax(problem).stats["resource_prices"]
        for k, each in enumerate(problem.resources):
            moved = (problem.changing(k, **{each.side: each.limit + h}) for h in (-1e-4, 1e-4))
            below, above = (jk.relax(own).bound for own in moved)
            assert float(prices[k]) == pytest.approx(
                float(above - below) / 2e-4, rel=1e-4, abs=1e-5
            )
        binds += prices != 0
    assert np.count_nonzero(binds) >= 3


def assert_derivatives_in_every_number(problems):
    def figures(problem):
        found = jk.relax(problem)
        return jax.numpy.hstack([found.value, found.bound, found.stats["resource_prices"], found.x])

    with_slopes = jax.jit(lambda problem, direction: jax.jvp(figures, (problem,), (direction,)))
    for seed, problem in enumerate(problems):
        direction = cases.direction_for(problem, seed)
        found, slopes = with_slopes(problem, direction)
        expected = cases.slope(figures, problem, direction, 1e-6)
        np.testing.assert_allclose(found, figures(problem), atol=1e-7)
        np.testing.assert_allclose(slopes, expected, atol=1e-5 * np.abs(expected[2:]).max())


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_in_every_number(kind):
    assert_derivatives_in_every_number(smooth_mix(kind, seed) for seed in range(4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "measure", [{"penalty": 30}, {"penalty": 1e8}, {"probability": 1}], ids=str
)
def test_derivatives_where_scenarios_alone_hold_the_fractional_items(measure):
    def relaxed(profit, limit, rows):
        other = jk.Resource(jk.Normal(np.ones(8), 0.1), at_most=99, probability=0.9)
        own = jk.Resource(jk.Scenarios(rows), at_most=limit, **measure)
        return jk.relax(jk.Knapsack(profit, [own, other])).x

    slopes_of = jax.jit(jax.jacrev(relaxed, (0, 1)))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        profit, rows = rng.uniform(4, 6, 8), rng.uniform(1, 9, (20, 8))
        in_profit, in_limit = slopes_of(profit, 17.0, rows)
        expected = (relaxed(profit, 17.0001, rows) - relaxed(profit, 16.9999, rows)) / 2e-4
        np.testing.assert_allclose(in_profit, 0, atol=1e-6)  # a vertex
        np.testing.assert_allclose(in_limit, expected, atol=1e-6)
