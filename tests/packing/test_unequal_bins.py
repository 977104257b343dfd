"""Lists of bins and of their types. The randomised tests check the optima of small ones."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.packing import partitions, schedule
from jaxknap.packing.columns import generation
from tests.cases import approx
from tests.packing.test_pack import GEAR, NAMES, WEIGHTS, jobs

TYPES = [jk.Bin(150, cost=1), jk.Bin(300, cost=1.7, count=2, name="large")]


def gear(*constraints):
    return jk.ChanceConstrained(GEAR, 52, 0.9, profit=1, names=NAMES, constraints=constraints)


def assert_fits(problem, packing, capacities):
    for number, capacity in capacities:
        own = problem.replace(capacity=np.float64(capacity))
        assert jk.evaluate(own, 1.0 * (packing.bin == number)).feasible


@pytest.mark.parametrize("weights", WEIGHTS)
def test_every_bin_is_feasible_at_its_own_capacity(weights):
    rules = jk.Rules(excludes=[(0, 5), (2, 3)], requires=[(4, 7)])
    limits = [jk.Limit(1, at_most=4), jk.Groups(np.arange(16) // 3), rules]
    problem = jobs(16, 1, weights=WEIGHTS[weights], constraints=limits)
    most = jk.pack(problem, [150, 300, 1, 150], node_limit=100)
    assert most.bin_type.tolist() == [0, 1, -1, 3] and most.count == 3 and most.cost is None
    assert most.value == approx(problem.expected_profit @ (most.bin >= 0))
    assert most.value <= most.bound < problem.expected_profit.sum()
    assert_fits(problem, most, [(0, 150), (1, 300), (3, 150)])
    cheapest = jk.pack(problem, bin_types=TYPES, node_limit=100)
    used = cheapest.bin_type[: cheapest.count]
    assert (cheapest.bin >= 0).all() and used.sum() <= 2
    assert cheapest.cost == approx(len(used) + 0.7 * used.sum())
    assert 0.7 * cheapest.cost < cheapest.bound <= cheapest.cost
    assert_fits(problem, cheapest, enumerate(150 + 150 * used))


def test_equal_bins_in_a_list_are_a_number_of_bins():
    problem = jobs(20, 3)
    listed, counted = jk.pack(problem, np.full(3, 210.0)), jk.pack(problem, 3)
    assert listed.ok and listed.value == approx(counted.value, rel=1e-6)
    assert jk.pack(problem, bin_types=[jk.Bin(210, 2.5)]).cost == 2.5 * jk.pack(problem).count


def test_capacities_go_by_name_and_default_to_the_problems():
    cpu = jk.Resource(jk.Normal([4, 4, 2], 0), at_most=4, probability=0.9, name="cpu")
    disks = jk.Limit([[1, 0, 1], [0, 1, 1]], at_most=1, name="disks")
    problem = jk.Knapsack([1, 1, 1], [cpu, jk.Rules(take=[0]), disks, jk.Limit(1, at_most=2)])
    assert jk.pack(problem, bin_types=[jk.Bin({"cpu": 10})]).count == 2
    assert jk.pack(problem, [{"cpu": 10, "disks": 2}]).value == 2
    assert jk.pack(problem, [{"cpu": 10, "disks": [2, 1], "limit 3": 3}]).value == 2
    assert jk.pack(problem, [{"cpu": 10, "disks": [2, 2], "limit 3": 3}]).value == 3
    assert jk.pack(problem, [8]).bin.tolist() == [0, 0, -1]


def test_a_penalty_is_part_of_the_cost():
    """One room and 20 minutes over, or a second room for 50."""
    cases = jk.Normal([250, 250], 0)
    for penalty, count, cost in ((2, 1, 90), (3, 2, 100)):
        day = jk.SimpleRecourse(cases, 0, penalty, profit=7)
        found = jk.pack(day, bin_types=[jk.Bin(480, 50)])
        assert found.ok and (found.count, found.cost, found.value) == (count, cost, 14)


@pytest.mark.parametrize("size", [4, 40])
def test_what_stands_in_the_way_is_named(size, caplog):
    problem = gear() if size == 4 else jobs(40, 1, names=[f"job {k}" for k in range(40)])
    small, large = (26, 40) if size == 4 else (140, 200)
    with pytest.raises(ValueError, match="items? '(water|job).* no bin: the capacity"):
        jk.pack(problem, bin_types=[jk.Bin(small), jk.Bin(999, count=0)])
    stock = [jk.Bin(small, count=1), jk.Bin(large, count=1, name="van")]
    with pytest.raises(ValueError, match="stock is too small.* 1 of type 0, 1 of 'van'"):
        jk.pack(problem, bin_types=stock)
    batch = jk.pack(problem.replace(probability=np.array([0.9, 0.95])), bin_types=stock)
    assert (batch.status == jk.Status.FAILED).all() and np.isnan(batch.cost).all()
    assert "batch member 1: the stock is too small" in caplog.text


def test_an_item_must_fit_one_type_in_all_resources():
    limits = [jk.Limit([5, 1], at_most=0, name="cpu"), jk.Limit([5, 1], at_most=0, name="memory")]
    types = [jk.Bin({"cpu": 9, "memory": 2}), jk.Bin({"cpu": 2, "memory": 9})]
    with pytest.raises(ValueError, match="item 'db' fits no bin"):
        jk.pack(jk.Knapsack([0, 0], limits, names=["db", "web"]), bin_types=types)


DEMAND = jk.Resource(GEAR, at_least=1, probability=0.9, name="output")
SLOTS = jk.Limit(1, at_least=2, at_most=3, name="slots")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jk.Bin(-1), "capacity must be finite and at least 0"),
        (lambda: jk.Bin({"cpu": np.nan}), "capacity of 'cpu' must be finite"),
        (lambda: jk.Bin([1, 2]), "must be one number"),
        (lambda: jk.Bin("large"), "must hold real numbers"),
        (lambda: jk.Bin(1, cost=-1), "cost must be"),
        (lambda: jk.Bin(1, count=1.5), "count must be an integer"),
        (lambda: jk.pack(gear(), []), "bins is empty"),
        (lambda: jk.pack(gear(), [50, -1]), r"bins\[1\]"),
        (lambda: jk.pack(gear(), TYPES), "goes in bin_types"),
        (lambda: jk.pack(gear(), bin_types=[50]), "list of jk.Bin"),
        (lambda: jk.pack(gear(), 2, bin_types=TYPES), "not both"),
        (lambda: jk.pack(gear(), bin_types=[jk.Bin(9, count=0)]), "count of 0"),
        (lambda: jk.pack(gear(SLOTS), [{"slot": 3}]), "are 'capacity', 'slots'"),
        (lambda: jk.pack(gear(SLOTS), [{"slots": [3, 3]}]), "takes one number"),
        (lambda: jk.pack(gear(SLOTS), [{"slots": 1}]), "bin 0 .* below the at_least"),
        (lambda: jk.pack(gear(SLOTS, SLOTS), [{"slots": 3}]), "several limits"),
        (lambda: jk.pack(gear(DEMAND), [{"output": 3}]), "is a demand"),
        (lambda: jk.pack(jk.Knapsack([1] * 4, [SLOTS, jk.Groups([0, 0, 1, 1])]), [3]), "mapping"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_array_of_capacities_stays_a_batch():
    problem = gear().replace(capacity=np.array([60.0, 30]))
    with pytest.warns(UserWarning, match=r"batch .* bins=\["):
        assert jk.pack(problem, 2).value.tolist() == [4, 2]
    assert jk.pack(problem, 3).value.tolist() == [4, 3]


def test_compiled_batches_and_derivatives(unoptimised):
    problem = jk.SimpleRecourse(GEAR, 0.0, 10, profit=[30.0, 80, 90, 70])

    def value(size):
        return jk.pack(problem, [size, 30.0]).value

    def cost(size, price):
        return jk.pack(problem, bin_types=[jk.Bin(size, price), jk.Bin(33.0, 40.0)]).cost

    def change(function, *at):
        steps = 1e-5 * np.eye(len(at))
        return [(function(*at + step) - function(*at - step)) / 2e-5 for step in steps]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([40.0, 47, -1]))
    assert values[:2].tolist() == approx([value(40.0), value(47.0)])
    assert slopes.tolist() == approx([*change(value, 40.0), *change(value, 47.0), 0], rel=1e-5)
    assert np.isnan(values[2])
    slopes = jax.jit(jax.grad(cost, (0, 1)))(47.0, 45.0)
    assert list(slopes) == approx(change(cost, 47.0, 45.0), rel=1e-5) and slopes[1] == 2


def test_decimals_fit_exactly_in_float32(unoptimised):
    with jax.enable_x64(False):
        problem = jk.ChanceConstrained(jk.Normal(jnp.full(12, 0.1), 0), 0, 0.9, profit=1)
        types = [jk.Bin(0.3, 0.38), jk.Bin(0.6, 0.7, count=1)]
        for found in (
            jk.pack(problem, bin_types=types),
            jax.jit(jk.pack)(problem, bin_types=types),
        ):
            assert found.ok and found.cost == approx(1.46, rel=1e-6)
        assert jk.pack(problem, [0.3, 0.7]).value == 10


def test_limits_and_ctrl_c_keep_a_packing(monkeypatch):
    problem = jobs(80, 1)
    for question in ({"bins": [150, 300, 400]}, {"bin_types": TYPES}):
        found = jk.pack(problem, time_limit=1e-9, **question)
        assert found.status == jk.Status.TIME_LIMIT and found.count > 0 and found.bound > 0

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(generation.Generation, "_round", interrupted)
    found = jk.pack(problem, bin_types=TYPES)
    assert found.status == jk.Status.INTERRUPTED and found.bound < found.cost


def test_annealing_finds_a_cheaper_fleet():
    amounts = np.random.default_rng(0).uniform(1, 30, (2, 60))
    problem = jk.Knapsack(np.zeros(60), [jk.Limit(amounts, at_most=0, name="both")])
    types = [jk.Bin({"both": each}, sum(each) ** 0.9) for each in ([50, 50], [60, 120], [140, 70])]
    first, later = (jk.pack(problem, bin_types=types, node_limit=nodes) for nodes in (0, 3))
    assert later.bound <= later.cost < first.cost


def test_types_with_limits_of_their_own_for_each_copy():
    """The largest limits cannot tell the copies apart, but each type can."""
    own = jk.Limit(np.eye(12), at_most=1, name="own")
    problem = jk.Knapsack(np.zeros(12), [own, jk.Limit(1, at_most=3)])
    types = [jk.Bin({"own": np.arange(12) % 2 == k}, 1 + k) for k in (0, 1)]
    assert jk.pack(problem, bin_types=types).cost == 6


def test_the_picture_shows_each_bins_capacity():
    ax = jk.plot_packing(gear(), jk.pack(gear(), [1, 60, 30]))
    lines = itertools.chain.from_iterable(a.get_segments() for a in ax.collections[-1:])
    assert [line[0, 1] for line in lines] == [60, 30]
    assert [ax.xaxis.get_major_formatter()(at, 0) for at in (0, 1)] == ["1", "2"]


def test_the_stock_of_a_single_type_bounds_the_penalty():
    mean = np.random.default_rng(0).integers(5, 30, 15) * 1.0
    problem = jk.SimpleRecourse(jk.Normal(mean, mean / 5), 63, 1, profit=0)
    found = jk.pack(problem, bin_types=[jk.Bin(63, 1, 4)], node_limit=20_000)
    rooms = jk.pack(problem.with_constraints([jk.Rules(take=range(15))]), 4)
    assert found.ok and found.cost == approx(4 - rooms.value, rel=1e-6)


def test_each_capacity_keeps_its_own_precision():
    def packs(weight, own, bins):
        problem = jk.ChanceConstrained(jk.Normal([weight], 0), 0, 0.9, profit=1)
        return jk.pack(problem.replace(capacity=own), bins).value

    assert packs(2**24 + 1, np.float32(1), [2**24 + 1]) == 1
    assert packs(100.00001, np.float64(0), [100.0, np.float32(0.5)]) == 0
    assert packs(0.7, np.float64(0), [0.1, np.float32(0.7)]) == 1


@pytest.mark.parametrize("kind", ["chance", "recourse"])
def test_a_vast_capacity_stands_for_no_limit(kind):
    mean = np.random.default_rng(0).uniform(10, 40, 18)
    asked = (jk.ChanceConstrained, 0.9) if kind == "chance" else (jk.SimpleRecourse, 5)
    slots = [jk.Limit(1, at_most=4, name="slots")]
    problem = asked[0](jk.Normal(mean, mean / 5), 0, asked[1], profit=0, constraints=slots)
    types = [jk.Bin(60, 1), jk.Bin(100, 1.5)]
    vast = jk.Bin({"capacity": 1e18, "slots": 1e18}, 1e3)
    plain, found = (jk.pack(problem, bin_types=each) for each in (types, [*types, vast]))
    assert found.ok and found.cost == approx(plain.cost, rel=1e-6)


def test_a_negligible_penalty_leaves_the_costs_to_bound(monkeypatch):
    """The marginal penalties are near 0, and must not set the scale of the duals."""
    monkeypatch.setattr(partitions, "MAX_ITEMS_AFTER_ONE_ROUND", 0)
    amounts = np.repeat([6, 4, 3], [4, 7, 1])
    limit = [jk.Limit(amounts, at_most=9)]
    problem = jk.SimpleRecourse(jk.Normal(amounts, 0.3), 0, 1, profit=0, constraints=limit)
    monkeypatch.setattr(schedule, "simple_bound", lambda _: np.inf)
    found = jk.pack(problem, bin_types=[jk.Bin(12.3, 1)], node_limit=5000)
    assert found.ok and found.cost == approx(8, rel=1e-6)
