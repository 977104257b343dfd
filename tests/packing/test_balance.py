"""`balance`. The randomised tests check the optima of small problems."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.core import deadline
from jaxknap.packing import api, schedule
from jaxknap.packing.balancing.bisection import Bisection
from jaxknap.search import tree
from tests import cases
from tests.cases import approx
from tests.packing.test_pack import GEAR, NAMES, WEIGHTS, evaluations, jobs


def certain(durations, *constraints):
    return jk.ChanceConstrained(jk.Normal(durations, 0), 0, 0.9, profit=0, constraints=constraints)


@pytest.mark.parametrize("weights", WEIGHTS)
def test_the_bins_fit_the_value_and_no_less(weights):
    rules = jk.Rules(excludes=[(0, 5), (2, 3)], requires=[(4, 7)])
    limits = [jk.Limit(1, at_most=5), jk.Groups(np.arange(16) // 3), rules]
    problem = jobs(16, 1, weights=WEIGHTS[weights], constraints=limits)
    found = jk.balance(problem, 4, node_limit=60)
    assert found.count == 4 and set(found.bin.tolist()) == {0, 1, 2, 3}
    assert 0.7 * found.value < found.bound <= found.value
    assert all(each.feasible for each in evaluations(problem.replace(capacity=found.value), found))
    less = problem.replace(capacity=found.value * (1 - 1e-7))
    assert not evaluations(less, found)[0].feasible


@pytest.mark.parametrize("unit", [1, 0.01, 1 / 3, 1e12])
def test_the_makespan_where_longest_first_is_worst(unit):
    """Graham's example, on which that rule needs 4m − 1."""
    found = jk.balance(certain(unit * np.r_[np.repeat(np.arange(7, 14), 2), 7]), 7)
    assert (
        found.ok and found.value == approx(21 * unit) and found.bound == approx(21 * unit, rel=1e-6)
    )


@pytest.mark.parametrize("size", [5, 40])
def test_no_bin_stays_empty(size):
    giant = [1000, *[1] * (size - 3), 0, 0]
    for bins in (3, size, size + 2):
        found = jk.balance(certain(giant), bins)
        assert found.ok and found.value == 1000 and found.count == min(bins, size)
    assert jk.balance(certain([0] * size), 4).count == 4
    assert jk.balance(certain(giant, jk.Limit(1, at_least=2)), 2).value == 1000
    chain = jk.Rules(requires=[(item, item + 1) for item in range(1, size - 1)])
    assert jk.balance(certain(giant, chain), 4).bin.tolist() == [0] + [1] * (size - 1)


def test_another_resource_keeps_its_limit():
    memory = jk.Resource(jk.Normal([6, 6, 1, 1], 0), at_most=7, probability=0.9, name="memory")
    problem = certain([1, 1, 2, 9], memory).replace(capacity=np.float64(9))
    assert jk.balance(problem, 2).value == 10
    found = jk.balance(problem, 2, resource="memory")
    assert found.value == 13 and found.capacities.tolist() == [[9, 13]]
    assert jk.balance(problem, 1).status == jk.Status.FAILED


def test_take_and_leave():
    found = jk.balance(certain([9, 5, 4, 3], jk.Rules(leave=[0], take=[1])), 2)
    assert found.bin.tolist() == [-1, 1, 0, 0] and found.value == 7
    nothing = jk.balance(certain([9, 5], jk.Rules(leave=[0, 1])), 2)
    assert nothing.ok and (nothing.count, nothing.value) == (0, 0)


DEMAND = jk.Resource(GEAR, at_least=1, probability=0.9)


@pytest.mark.parametrize(
    ("problem", "bins", "message"),
    [
        (jk.SimpleRecourse(GEAR, 52, 1, profit=1), 2, "give balance a probability"),
        (jk.Knapsack([1, 1], [jk.Limit(1, at_most=1)]), 2, "needs a resource"),
        (jk.Knapsack([1] * 4, [DEMAND]), 2, "is a demand"),
        (
            jk.ChanceConstrained(GEAR, 0, 1, profit=0, names=NAMES),
            2,
            "'tent'.* no capacity is enough",
        ),
        (jobs(3, 3), 0, "bins"),
        (jobs(3, 3), [5, 5], "bins must be an integer"),
        (GEAR, 1, "not Normal"),
    ],
)
def test_bad_requests(problem, bins, message):
    with pytest.raises(ValueError, match=message):
        jk.balance(problem, bins)


def scaled(weights, measure, scale, level):
    mean, std = np.array([10.3, 21.1, 29.7, 25.2, 7.9]), np.array([1.0, 4, 3, 2, 3])
    own = WEIGHTS[weights](mean, std)
    factors = jnp.array([1, 1.5, 1, 0.5, 1]) * (scale - 1) + 1
    own = own.adjusted(own.mean * (factors - 1), factors)
    return jk.Knapsack(np.zeros(5), [jk.Resource(own, at_most=0, **{measure: level})])


@pytest.mark.parametrize(
    ("weights", "measure"),
    [
        ("normal", "probability"),
        ("observed", "probability"),
        pytest.param("factors", "cvar", marks=pytest.mark.slow),
        pytest.param("observed", "cvar", marks=pytest.mark.slow),
        pytest.param("gamma", "probability", marks=pytest.mark.slow),
        pytest.param("discrete", "probability", marks=pytest.mark.slow),
    ],
)
def test_derivatives(weights, measure, unoptimised):
    def value(scale, level):
        return jk.balance(scaled(weights, measure, scale, level), 2).value

    at = np.array([1.0, 0.89])
    changes = [(value(*at + step) - value(*at - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    found, slopes = jax.jit(jax.value_and_grad(value, (0, 1)))(*at)
    assert found == approx(value(*at)) and list(slopes) == approx(changes, rel=1e-3, abs=1e-4)


def test_a_compiled_batch_in_float32(unoptimised):
    with jax.enable_x64(False):
        problem = certain(jnp.full(12, 0.1)).replace(probability=jnp.array([0.9, 2]))
        found = jax.jit(jk.balance, static_argnums=1)(problem, 4)
    assert found.value[0] == approx(0.3, rel=1e-6) and found.value.dtype == np.float32
    assert found.status.tolist() == [jk.Status.OPTIMAL, jk.Status.INVALID_INPUT]


@pytest.mark.parametrize("size", [8, 80])
def test_a_first_packing_comes_at_any_limit(size):
    problem = jobs(size, 1)
    for limit in ({"time_limit": 1e-9}, {"node_limit": 0}):
        found = jk.balance(problem, 3, **limit)
        assert found.status == jk.Status[next(iter(limit)).upper()] and found.count == 3
        assert 0.8 * found.value < found.bound < found.value


def test_the_default_limit_ctrl_c_and_progress(monkeypatch, caplog, capsys):
    problem = jobs(80, 1)
    with monkeypatch.context() as patch:
        patch.setattr(api, "DEFAULT_SECONDS", 1e-9)
        assert not jk.balance(problem, 7).ok and "balance stopped after" in caplog.text
    with monkeypatch.context() as patch:
        patch.setattr(tree, "QUIET_SECONDS", 0)
        jk.balance(problem, 7, node_limit=3, progress=True)
        assert "capacity" in capsys.readouterr().err

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(schedule.Schedule, "anneal", interrupted)
    found = jk.balance(problem.replace(probability=np.array([0.9, 0.95])), 7)
    assert (found.status == jk.Status.INTERRUPTED).all() and (found.count == 7).all()


def test_annealing_lowers_the_value_and_columns_raise_the_bound(monkeypatch):
    problem = jobs(20, 1, seed=1)
    found = jk.balance(problem, 6, time_limit=np.inf)
    monkeypatch.setattr(Bisection, "_close", lambda _: False)
    monkeypatch.setattr(Bisection, "_by_relaxation", lambda *_: None)
    annealed = jk.balance(problem, 6)
    monkeypatch.setattr(Bisection, "_descend", lambda _: None)
    greedy = jk.balance(problem, 6)
    assert found.ok and annealed.bound < found.bound and annealed.value < greedy.value


@cases.needs_data
def test_a_sample_of_the_public_set():
    for line in (cases.DATA / "makespan.jsonl").read_text().splitlines()[::5]:
        known = json.loads(line)
        found = jk.balance(certain(known["duration"]), known["bins"], node_limit=40)
        assert found.bound == known["optimum"] and found.value <= 1.01 * found.bound


def test_precision_is_that_of_the_input_whatever_jax_computes_in():
    with jax.enable_x64(False):
        found = jk.balance(certain(np.array([30, 30, 20, 20, 20, 0.0]) + 1e7), 2, gap=0)
        assert (found.value, found.bound) == (3e7 + 60, 3e7 + 60)
        assert jk.balance(certain([0.1, 0.2, 0.3]), 2).value == approx(0.3, rel=1e-12)
        for unit in (1e150, 1e-200):
            assert jk.balance(certain(unit * np.arange(4.0)), 2).value / unit == approx(3)


@pytest.mark.parametrize("weights", ["lognormal", "discrete"])
@pytest.mark.parametrize("after", [0, 1, 2, 3, 5, 8, 12])
def test_a_deadline_among_slow_loads_leaves_bins_that_fit(weights, after):
    problem = jobs(240, 1, weights=WEIGHTS[weights])
    looks = itertools.count()
    with deadline.until(lambda: next(looks) >= after):
        found = jk.balance(problem, 2, node_limit=0)
    assert found.count == 2 and 0 < found.bound < found.value
    assert all(each.feasible for each in evaluations(problem.replace(capacity=found.value), found))
