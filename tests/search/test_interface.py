import _thread
import itertools
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.search import batch, tree
from jaxknap.weights.base import PER_ITEM_WEIGHT, Weights
from tests import cases
from tests.cases import (
    BINARY,
    KEY,
    approx,
    both_kinds,
    enumerated,
    paper,
    regular,
    sampling_solver,
    true_values,
)


def endless():
    """Far too hard to prove: equal rates, and weights that move together."""
    problem, index = regular("recourse", 150), np.arange(150)
    mean, std = problem.weights.mean, 0.2 * problem.weights.mean
    covariance = 0.7 ** np.abs(index - index[:, None]) * np.outer(std, std)
    return problem.replace(weights=jk.MultivariateNormal(mean, covariance), rate=np.ones(150))


def many_scenarios():
    rows = np.random.default_rng(0).gamma(2.0, size=(400, 80))
    return jk.ChanceConstrained(jk.Scenarios(rows), 80, 0.7, rate=np.ones(80))


def assert_stopped(problem, solution, status):
    assert solution.status == status and not solution.ok
    assert true_values(problem, solution.x) == approx(solution.value)
    assert 0 < solution.value < solution.bound < np.inf


@pytest.mark.parametrize("make", [endless, many_scenarios])
def test_limits_and_ctrl_c_keep_the_best_selection(make):
    problem = make()
    assert_stopped(problem, jk.solve(problem, gap=0, node_limit=0), jk.Status.NODE_LIMIT)
    assert_stopped(problem, jk.solve(problem, gap=0, time_limit=1), jk.Status.TIME_LIMIT)
    # A background job starts with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(2.0, _thread.interrupt_main)
    timer.start()
    try:
        assert_stopped(problem, jk.solve(problem, gap=0, time_limit=60), jk.Status.INTERRUPTED)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)


@both_kinds
def test_the_bound_holds_wherever_the_search_stops(kind):
    problem = regular(kind, 14).replace(rate=np.ones(14))
    optimum = enumerated(problem)
    for nodes in range(12):
        solution = jk.solve(problem, gap=0, node_limit=nodes)
        assert (
            solution.stats["nodes"] <= nodes and solution.value - 1e-9 <= optimum <= solution.bound
        )


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit])
def test_an_interrupt_ends_a_whole_batch(monkeypatch, wrap):
    calls = itertools.count()

    def tick(search):
        if next(calls) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(tree.Search, "tick", tick)
    problems = regular("chance", 200).replace(capacity=np.array([2000.0, 1500.0, 1000.0]))
    solution = wrap(jk.solve)(problems)
    assert (solution.status == jk.Status.INTERRUPTED).all() and (solution.value > 0).all()


def test_an_interrupt_keeps_the_small_members_that_were_done(monkeypatch):
    def interrupt(progress, done):
        monkeypatch.undo()
        raise KeyboardInterrupt

    problems = paper("chance").replace(capacity=np.linspace(1000, 2000, 100))
    monkeypatch.setattr(batch.Progress, "reach", interrupt)
    solution = jk.solve(problems)
    assert solution.ok[:64].all() and (solution.status[64:] == jk.Status.INTERRUPTED).all()
    assert (solution.bound >= jk.solve(problems).value).all()


def test_progress_shows_value_bound_and_gap(capsys, monkeypatch):
    monkeypatch.setattr(tree, "QUIET_SECONDS", -1.0)
    jk.solve(regular("recourse", 200), progress=True)
    shown = capsys.readouterr()
    assert shown.out == "" and all(word in shown.err for word in ("value", "bound", "gap"))


def test_a_batch_shows_its_progress(capsys, monkeypatch):
    monkeypatch.setattr(batch, "QUIET_SECONDS", 0)
    jk.solve(paper("chance").replace(capacity=np.linspace(1000, 2000, 300)), progress=True)
    assert "/300" in capsys.readouterr().err


@both_kinds
def test_under_jit_vmap_and_grad(kind):
    problem, capacities = paper(kind), jnp.array([2000.0, 1500.0, -1.0])

    def value(problem):
        solution = jk.solve(problem)
        return solution.value, solution

    run = jax.jit(jax.vmap(lambda c: jax.grad(value, has_aux=True)(problem.replace(capacity=c))))
    gradient, solution = run(capacities)
    assert solution.status.tolist() == [0, 0, jk.Status.INVALID_INPUT] and cases.all_finite(
        gradient
    )
    np.testing.assert_array_equal(
        solution.value[:2], jk.solve(problem.replace(capacity=capacities[:2])).value
    )
    expected = jax.grad(lambda p: jk.evaluate(p, solution.x[0]).value)(problem)
    for one, other in zip(jax.tree.leaves(gradient), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one[0], other, atol=1e-10)


def test_the_search_sees_float64_while_jax_is_in_float32():
    with jax.enable_x64(False):
        problem = jk.ChanceConstrained(jk.Normal([1, 1e-9], [0, 0]), 1, 0.9, profit=[1e9 + 1, 1])
        solution = jk.solve(problem, gap=0)
        assert solution.x.tolist() == [1, 0] and solution.value == 1e9 + 1
        assert jax.jit(jk.solve)(paper("chance")).value.dtype == np.float32
        assert jk.solve(paper("chance"), relaxation=jk.ConicLayer()).value == 4595


@both_kinds
@pytest.mark.slow
def test_the_papers_scheme_over_twenty_keys(kind):
    solution = jk.solve(
        paper(kind), relaxation=sampling_solver(kind)(), key=jax.random.split(KEY, 20)
    )
    assert solution.ok.all()
    np.testing.assert_allclose(solution.value, BINARY[kind], atol=1e-6)


@pytest.mark.slow
@both_kinds
def test_a_rough_relaxation_never_loses_the_optimum(kind):
    for seed in range(30):
        problem = cases.awkward(kind, 7, seed)
        solution = jk.solve(problem, gap=0, relaxation=sampling_solver(kind)(steps=2), key=KEY)
        assert (
            solution.ok
            and abs(solution.value - enumerated(problem)) <= 1e-9 * np.abs(problem.profit).max()
        )


@pytest.mark.slow
def test_the_papers_scheme_under_jit():
    solve = jax.jit(
        lambda problem, key: jk.solve(problem, relaxation=jk.StochasticGradient(), key=key)
    )
    assert solve(paper("recourse"), KEY).value == approx(BINARY["recourse"], abs=1e-6)


def test_extra_constraints_bind_the_binary_problem():
    problem, rows = regular("chance", 8), np.array([np.ones(8), -np.eye(8)[2]])
    xs = np.array(list(itertools.product((0, 1), repeat=8)))
    best = true_values(problem, xs[(xs @ rows.T <= [2, -1]).all(axis=1)]).max()
    assert jk.solve(problem, relaxation=jk.ConicLayer(rows, [2, -1])).value == approx(best)
    assert jk.solve(problem, relaxation=jk.ConicLayer(rows, [0.5, -1])).status == jk.Status.FAILED


class Uniform(Weights):
    mean: jax.Array
    std: jax.Array

    numbers = {"mean": PER_ITEM_WEIGHT, "std": PER_ITEM_WEIGHT}
    independent, exact = True, False

    def __init__(self, mean, std):
        self.mean, self.std = self._accept(mean=mean, std=std)

    def sampler(self):
        return lambda key, count: (
            self.mean + 3**0.5 * self.std * jax.random.uniform(key, (count, self.size), float, -1)
        )


@pytest.mark.slow
@both_kinds
def test_weights_that_can_only_be_sampled_are_judged_on_fresh_samples(kind):
    problem = regular(kind, 8, weights=lambda mean, std: Uniform(mean, 1.5 * std))
    solution = jk.solve(problem, key=KEY, samples=200)
    assert solution.status == jk.Status.ESTIMATED
    truth = problem.replace(
        weights=jk.Scenarios(problem.weights.sample(jax.random.key(1), 100_000))
    )
    truth = truth.replace(rate=None, profit=problem.expected_profit)
    actual, best = true_values(truth, solution.x), enumerated(truth)
    assert abs(actual - solution.value) <= 5 * solution.stats["standard_error"] + 1e-9
    cautious = enumerated(truth.replace(probability=0.915)) if kind == "chance" else best
    assert 0.98 * cautious <= actual <= best <= solution.bound


def test_a_search_on_samples_that_stops_without_a_selection_keeps_its_bound():
    problem = regular("recourse", 8, weights=lambda mean, std: Uniform(mean, 1.5 * std))
    rules = jk.Rules(take=[int(problem.rate.argmin())], leave=[int(problem.rate.argmax())])
    problem = cases.with_constraints(problem, rules)
    found = jk.solve(problem, key=KEY, node_limit=0)
    assert found.status == jk.Status.NODE_LIMIT and np.isnan([found.value, *found.x]).all()
    assert 0 < found.bound <= problem.expected_profit.sum()


@pytest.mark.parametrize(
    "options", [{"gap": -1}, {"gap": np.nan}, {"time_limit": "1"}, {"node_limit": 1.5}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jk.solve(paper("chance"), **options)
