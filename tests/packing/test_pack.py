import io
import itertools
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.packing import api, partitions, schedule
from jaxknap.packing.columns import generation
from jaxknap.packing.heuristics import packer
from jaxknap.packing.heuristics.packer import Packer
from jaxknap.search import tree
from tests import cases
from tests.cases import approx

OPTIMAL = jk.Status.OPTIMAL
GEAR = jk.Normal([10, 20, 30, 25], [1, 4, 3, 2])
NAMES = ["tent", "stove", "water", "rope"]


def jobs(size, per_bin, seed=0, weights=jk.Normal, **options):
    rng = np.random.default_rng(seed)
    mean = rng.uniform(10, 100, size)
    items = weights(mean, mean * rng.uniform(0.05, 0.4, size))
    rate = rng.uniform(1, 3, size)
    return jk.ChanceConstrained(items, 70.0 * per_bin, 0.95, rate=rate, **options)


def evaluations(problem, packing):
    return [jk.evaluate(problem, 1.0 * (packing.bin == k)) for k in range(packing.count)]


def assert_feasible(problem, packing):
    assert set(packing.bin.tolist()) - {-1} == set(range(packing.count))
    for each in evaluations(problem, packing):
        assert each.constraints_hold and each.fit_probability >= problem.probability - 1e-9


def as_rows(mean, std):
    return jk.Scenarios(np.random.default_rng(0).normal(mean, std, (60, len(mean))).clip(0))


WEIGHTS = {
    "normal": jk.Normal,
    "factors": lambda m, s: jk.MultivariateNormal.from_factors(m, s**2, (s * np.cos(m))[:, None]),
    "covariance": lambda m, s: jk.MultivariateNormal(m, np.outer(s, s) * (np.eye(len(m)) + 1) / 2),
    "observed": as_rows,
    "gamma": jk.Gamma,
    "lognormal": jk.LogNormal,
    "discrete": lambda m, s: jk.Discrete(np.round([m - s, m + s]).T, np.full((len(m), 2), 0.5)),
}


@pytest.mark.parametrize("weights", WEIGHTS)
def test_every_bin_is_a_feasible_selection(weights):
    rules = jk.Rules(excludes=[(0, 5), (2, 3)], requires=[(4, 7)])
    limits = [jk.Limit(1, at_most=4), jk.Groups(np.arange(14) // 3), rules]
    problem = jobs(14, 4, weights=WEIGHTS[weights], constraints=limits)
    fewest, most = jk.pack(problem, node_limit=300), jk.pack(problem, 2, node_limit=300)
    assert (fewest.bin >= 0).all() and fewest.count - 1 <= fewest.bound <= fewest.count
    assert most.value == approx(problem.expected_profit @ (most.bin >= 0))
    assert most.value <= most.bound and most.count == 2
    assert_feasible(problem, fewest)
    assert_feasible(problem, most)


@pytest.mark.parametrize("kind", ["chance", "recourse"])
def test_one_bin_is_what_solve_finds(kind):
    problem = cases.regular(kind, 30)
    found = jk.pack(problem, 1)
    assert found.ok and found.value == approx(jk.solve(problem).value, rel=1e-6)


def test_a_schedule_of_least_expected_overtime():
    """Equal means, so the risky cases share a room, and the others end on time."""
    weights = jk.Normal([60] * 12, [10] * 4 + [0] * 8)
    everything = [jk.Rules(take=range(12))]
    found = jk.pack(jk.SimpleRecourse(weights, 240, 2, profit=0, constraints=everything), 3)
    assert found.ok and found.bin.tolist()[:5] == [0, 0, 0, 0, 1]
    assert found.value == approx(-2 * 20 / math.sqrt(2 * math.pi))


def test_take_and_leave():
    rules = [jk.Rules(take=[0], leave=[2])]
    problem = jk.ChanceConstrained(GEAR, 52, 0.9, profit=[-1, 5, 9, 6], constraints=rules)
    assert jk.pack(problem, 1).bin.tolist() == [0, -1, -1, 0]
    assert (jk.pack(problem).bin < 0).tolist() == [False, False, True, False]
    nothing = jk.pack(problem.replace(constraints=(jk.Rules(leave=range(4)),)))
    assert (nothing.count, nothing.bound, nothing.status) == (0, 0, OPTIMAL)


def test_an_item_that_fits_no_bin_is_named(caplog):
    def posed(capacity, *constraints):
        items = {"profit": 1, "names": NAMES, "constraints": constraints}
        return jk.ChanceConstrained(GEAR, capacity, 0.9, **items)

    with pytest.raises(ValueError, match="items 'water', 'rope' fit no bin: the capacity"):
        jk.pack(posed(26))
    with pytest.raises(ValueError, match="item 'stove' fits no bin: the constraints"):
        jk.pack(posed(52, jk.Limit([1, 9, 1, 1], at_most=8)))
    with pytest.raises(ValueError, match="item 'rope' fits no bin: no selection with it"):
        jk.pack(posed(52, jk.Rules(requires=[("rope", "water")])))
    assert jk.pack(posed(26), 3).bin.tolist() == [0, 1, -1, -1]
    batch = jk.pack(posed([52, 30]))
    assert batch.count.tolist() == [2, -1] and batch.status[1] == jk.Status.FAILED
    assert "batch member 1: item 'water' fits no bin" in caplog.text


def test_discrete_weights_that_must_surely_fit_get_every_first_run_of_annealing(monkeypatch):
    """Their largest values are solved as certain weights, but one run often leaves a poor start."""
    runs, anneal = [], schedule.Schedule.anneal
    monkeypatch.setattr(schedule.Schedule, "anneal", lambda *given: runs.append(anneal(*given)))
    largest = np.random.default_rng(0).integers(20, 70, 40)
    weights = jk.Discrete(np.c_[largest / 2, largest], [0.5, 0.5])
    jk.pack(jk.ChanceConstrained(weights, 100, 1.0, profit=largest + 3), 5, node_limit=2)
    assert len(runs) == schedule._FIRST_RUNS


def test_a_hedge_lets_an_item_fit():
    weights = jk.MultivariateNormal.from_factors([5, 5, 8], [0, 0, 0], [[9], [-9], [0]])
    assert jk.pack(jk.ChanceConstrained(weights, 10, 0.9, profit=0)).bin.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("problem", "bins", "message"),
    [
        (jk.SimpleRecourse(GEAR, 52, 1, profit=1), None, "give the number of bins"),
        (jobs(3, 3), 0, "bins"),
        (jobs(3, 3), 1.5, "bins"),
        (GEAR, 1, "not Normal"),
    ],
)
def test_bad_requests(problem, bins, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jk.pack(problem, bins)


def test_compiled_batches_and_derivatives(unoptimised, caplog):
    problem = jk.SimpleRecourse(GEAR, 40.0, 10, profit=[30.0, 80, 90, 70])

    def value(capacity):
        found = jk.pack(problem.replace(capacity=capacity), 2)
        return found.value, found

    both = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))
    (_, found), slopes = both(jnp.array([40.0, 47, -1]))
    for index, capacity in enumerate([40.0, 47]):
        alone = value(np.float64(capacity))[1]
        assert found.bin[index].tolist() == alone.bin.tolist() and found.ok[index]
        change = value(np.float64(capacity + 1e-5))[0] - value(np.float64(capacity - 1e-5))[0]
        assert slopes[index] == approx(change / 2e-5, rel=1e-5)
    assert found.status[2] == jk.Status.INVALID_INPUT and found.count[2] == -1 and slopes[2] == 0
    assert np.isnan(found.value[2]) and not caplog.text


def test_the_fewest_bins_compiled_in_float32(unoptimised, caplog):
    with jax.enable_x64(False):
        problem = jk.ChanceConstrained(jk.Normal([0.1] * 12, 0), [0.3, 0.05, 1], 0.9, profit=1)
        found = jax.jit(jk.pack)(problem.replace(capacity=np.array([0.3, 0.05, -1])))
    assert found.count.tolist() == [4, -1, -1] and found.bound.dtype == np.float32
    assert "member 1" in caplog.text and "member 2" not in caplog.text


def test_a_first_packing_comes_at_any_limit():
    problem = jobs(80, 3)
    for limit in ({"time_limit": 1e-9}, {"node_limit": 0}):
        found = jk.pack(problem, **limit)
        assert found.status == jk.Status[next(iter(limit)).upper()] and (found.bin >= 0).all()
        assert math.ceil(jk.bins_needed(problem)) == found.bound < found.count
        assert_feasible(problem, found)


def test_a_call_without_a_limit_stops_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(api, "DEFAULT_SECONDS", 1e-9)
    assert (
        jk.pack(jobs(30, 3, seed=1)).status == jk.Status.TIME_LIMIT and "time_limit=" in caplog.text
    )
    assert jk.pack(jobs(30, 3, seed=1), time_limit=math.inf).ok


def test_ctrl_c_keeps_the_best_packing_and_hurries_the_batch(monkeypatch):
    calls = itertools.count()

    def interrupted(*_):
        next(calls)
        raise KeyboardInterrupt

    monkeypatch.setattr(generation.Generation, "_round", interrupted)
    problem = jobs(80, 3)
    found = jk.pack(problem.replace(capacity=np.array([210.0, 210])))
    assert (found.status == jk.Status.INTERRUPTED).all() and next(calls) == 1
    assert (found.bin >= 0).all() and (found.bound < found.count).all()


def test_progress_shows_bins_and_bound(monkeypatch, capsys):
    clock = itertools.count()
    monkeypatch.setattr(tree, "working_time", lambda: next(clock))
    jk.pack(jobs(80, 3), node_limit=3, progress=True)
    assert "bins" in capsys.readouterr().err


def test_columns_raise_the_bound():
    problem = jobs(40, 3, seed=5)
    first, proven = jk.pack(problem, node_limit=0), jk.pack(problem, time_limit=math.inf)
    assert proven.ok and first.bound < proven.bound
    assert_feasible(problem, proven)


def test_annealing_and_dives_improve_on_first_fit(monkeypatch):
    problem = jobs(60, 6, seed=2)
    first = jk.pack(problem, 5, node_limit=0).value
    assert jk.pack(problem, 5, node_limit=1).value > first

    def ends_the_call(*_):
        raise tree.Stop(jk.Status.NODE_LIMIT)

    monkeypatch.setattr(Packer, "anneal", lambda *_: False)
    monkeypatch.setattr(schedule, "Branch", ends_the_call)
    assert jk.pack(problem, 5).value > first
    monkeypatch.setattr(schedule, "dive", lambda *_: [])
    assert jk.pack(problem, 5).value == first


def test_many_items_end_near_their_bound():
    found = jk.pack(problem := jobs(12_000, 12))
    assert found.bound == math.ceil(jk.bins_needed(problem)) and found.count <= 1.01 * found.bound
    mean, std = problem.weights.mean, problem.weights.std
    loads = np.bincount(found.bin, mean) + 1.6448536 * np.sqrt(np.bincount(found.bin, std**2))
    assert loads.max() <= problem.capacity


@cases.needs_data
def test_a_sample_of_the_public_set():
    for line in (cases.DATA / "packing.jsonl").read_text().splitlines()[::9]:
        known = json.loads(line)
        weights = jk.Normal(known["mean"], known["std"])
        factor = known["safety_factor"]
        problem = jk.ChanceConstrained(weights, known["capacity"], safety_factor=factor, profit=0)
        found = jk.pack(problem, node_limit=0)
        assert known["trial_bound"] <= found.bound <= found.count <= known["trial_bins"]


def test_equal_names_do_not_make_copies():
    rules = [jk.Rules(requires=[(1, 0)], excludes=[(0, 2)])]
    items = {"profit": [1, 5, 1], "names": ["vm", "vm", "db"], "constraints": rules}
    assert jk.pack(jk.ChanceConstrained(jk.Normal([6, 7, 1], 0), 10, 0.9, **items), 1).value == 1


def test_a_tables_copies_stay_free_of_each_other_once_saved(tmp_path):
    table = io.StringIO("name,mean,std,n\nweb,8,0,4\ndb,9,0,2")
    options = {"capacity": 25, "probability": 0.9, "profit": 0, "columns": {"quantity": "n"}}
    problem = jk.load(table, constraints=[jk.Rules(requires=[("web", "db")])], **options)
    jk.save(problem, tmp_path / "saved.json")
    assert json.loads((tmp_path / "saved.json").read_text())["version"] == 2
    assert jk.pack(jk.load(tmp_path / "saved.json")).count == 2


@pytest.mark.parametrize("mutual", [False, True])
def test_items_that_need_each_other_are_in_the_first_packing(mutual):
    pairs = [(item, item + 1) for item in range(0, 200, 2)]
    rules = jk.Rules(take=range(300), requires=pairs + [(b, a) for a, b in pairs] * mutual)
    problem = jobs(300, 10, constraints=[rules])
    priced = jk.SimpleRecourse(problem.weights, 700, 1, profit=0, constraints=[rules])
    fewest, rooms = jk.pack(problem, node_limit=0), jk.pack(priced, 25, node_limit=0)
    assert fewest.count <= fewest.bound + 1
    for found in (fewest, rooms):
        assert (found.bin >= 0).all() and (found.bin[:200:2] == found.bin[1:200:2]).all()


def test_a_late_first_packing_inverts_no_load(monkeypatch):
    monkeypatch.setattr(packer, "_GRACE_SECONDS", 0)
    problem = jobs(2100, 12, weights=jk.LogNormal)
    with monkeypatch.context() as patched:
        patched.setattr(jk.LogNormal, "fits", lambda *_: pytest.fail("a load was inverted"))
        found = jk.pack(problem, time_limit=1e-9)
    assert (found.bin >= 0).all()
    assert jk.evaluate(problem, 1.0 * (found.bin == 0)).fit_probability > 0.95


def test_subsets_end_what_stays_open(monkeypatch):
    monkeypatch.setattr(generation.Generation, "run", lambda *_: True)
    problem = jobs(13, 3)
    found = jk.pack(problem, 3)
    monkeypatch.undo()
    monkeypatch.setattr(partitions, "MAX_ITEMS_AFTER_ONE_ROUND", 0)
    assert found.ok and found.value == approx(jk.pack(problem, 3).value, rel=1e-6)


@pytest.mark.parametrize("size", [4, 11, 30])
@pytest.mark.parametrize("take", [[], [0]])
def test_no_bin_can_meet_a_lower_limit(size, take):
    mean, rules = np.arange(5.0, 5 + size), [jk.Limit(1, at_least=size + 1), jk.Rules(take=take)]
    weights = jk.Normal(mean, 1)
    for problem in (
        jk.SimpleRecourse(weights, 40, 1, profit=2 * mean, constraints=rules),
        jk.ChanceConstrained(weights, 400, 0.9, profit=2 * mean, constraints=rules),
    ):
        if take:
            with pytest.raises(ValueError, match="item '0' fits no bin"):
                jk.pack(problem, 2)
        else:
            found = jk.pack(problem, 2)
            assert found.ok and (found.count, found.value) == (0, 0)
