"""The best few, the flips, the frontier and packings of any mix of resources, by enumeration."""

import numpy as np
import pytest

import jaxknap as jk
from jaxknap.packing import partitions
from jaxknap.search.related.copies import Copies
from tests.net.mixes import PAIRS, mix
from tests.net.test_mixes import net, place_of

QUICK = [(f, m) for f, m in PAIRS if m != "cvar" or f not in ("discrete", "gamma")]


def over(seeds, check, **options):
    for seed in seeds:
        try:
            check(mix(seed, **options), np.random.default_rng(seed))
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error


def near(values):
    return pytest.approx(values, rel=1e-6, abs=1e-6, nan_ok=True)


def check_best_few_and_flips(each, rng):
    xs, values = each.selections > 0, each.values
    copies = Copies.of(each.problem.on_host())
    in_order = np.array([(copies.in_order(x) == x).all() for x in xs])
    assert values == near(values[[place_of(each, copies.in_order(x)) for x in xs]])
    best = np.append(np.sort(values[in_order & (values > -np.inf)])[::-1], [np.nan] * 4)[:4]
    assert jk.alternatives(each.problem, 4, gap=0).value == near(best)
    if values.max() > -np.inf:
        found = jk.explain(each.problem, gap=0)
        flips = np.where(xs != (found.solution.x > 0), values[:, None], -np.inf).max(axis=0)
        assert values.max() - found.loss == near(flips)


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 400), marks=net)], ids=str)
def test_the_best_few_and_the_flips(seeds):
    over(seeds, check_best_few_and_flips, pairs=QUICK)


def check_frontier(each, rng):
    if not each.resources:
        return
    varied = rng.integers(len(each.resources))
    own = each.resources[varied]
    position = sum(len(getattr(r.resource, "resources", [0])) for r in each.resources[:varied])
    others = each.resources[:varied] + each.resources[varied + 1 :]
    holds = np.all([each.within_limits, *(other.holds for other in others)], axis=0)
    values = each.selections @ np.asarray(each.problem.expected_profit) - sum(
        other.cost for other in others
    )
    found = jk.frontier(each.problem, 0.51, 0.995, resource=position)
    for probability in (0.51, 0.62, 0.77, 0.91, 0.995):
        best = np.max(values, where=holds & (own.risk <= 1 - probability), initial=-np.inf)
        steps = found.value[found.fit_probability >= probability]
        assert steps.max(initial=-np.inf) == near(best)
    for x, fits in zip(found.x, found.fit_probability, strict=True):
        assert np.isnan(fits) or fits == near(1 - own.risk[place_of(each, x)])


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 400), marks=net)], ids=str)
def test_the_frontier_of_each_resource(seeds):
    over(seeds, check_frontier, pairs=QUICK)


def best_partition(each, bins, fee):
    """For each set of items as a bit mask, its best value in at most so many bins."""
    size = each.selections.shape[1]
    values = np.empty(2**size)
    values[(each.selections @ 2 ** np.arange(size)).astype(int)] = each.values
    values = np.where(values > -np.inf, -1, values) if fee else values
    masks = np.arange(2**size)
    best = np.where(masks == 0, 0, -np.inf)
    for _ in range(bins):
        is_subset = (masks[:, None] & masks[1:]) == masks[1:]
        joined = np.where(is_subset, best[masks[:, None] ^ masks[1:]] + values[1:], -np.inf)
        best = np.maximum(best, joined.max(axis=1))
    return best


def check_packing(each, rng):
    problem = each.problem
    bins = int(rng.integers(1, 4))
    found = jk.pack(problem, bins, gap=0, time_limit=20)
    members = [place_of(each, found.bin == number) for number in range(found.count)]
    assert found.ok and each.values[members].sum() == near(float(found.value))
    assert found.value == near(best_partition(each, bins, False).max())
    if problem.has_cost:
        return
    fewest = -best_partition(each, problem.size, True)[-1]
    try:
        found = jk.pack(problem, time_limit=20)
    except ValueError as error:
        assert fewest == np.inf and "no bin" in str(error)
        return
    assert found.status == jk.Status.FAILED if fewest == np.inf else found.count == fewest
    assert all(each.values[place_of(each, found.bin == k)] > -np.inf for k in range(found.count))


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 250), marks=net)], ids=str)
@pytest.mark.parametrize("by", ["partitions", pytest.param("columns", marks=pytest.mark.slow)])
def test_packings(seeds, by, monkeypatch):
    if by == "columns":
        monkeypatch.setattr(partitions, "MAX_ITEMS", 0)
        monkeypatch.setattr(partitions, "MAX_ITEMS_AFTER_ONE_ROUND", 0)
    over(seeds, check_packing, size=7, pairs=QUICK)


def test_packing_by_columns_without_any_resource():
    amounts = [2, 3, 1, -1, -1, 1, -1, 1, 3, -1, 1, 3, -1, 2, 0]
    profit = np.array([9.4, 3.8, 4.1])[[0, 1, 2, 2, 0, 1, 0, 0, 0, 2, 2, 1, 1, 1, 1]]
    found = jk.pack(jk.Knapsack(profit, [jk.Limit(amounts, at_least=8, at_most=10)]), 2)
    # The amounts total 12, so one bin is filled, and it leaves out one item worth 3.8.
    assert found.ok and found.value == near(profit.sum() - 3.8)


def test_packing_finds_a_bin_where_the_heuristics_find_none():
    pairs = [(f, m) for f, m in PAIRS if f != "discrete" and (f != "gamma" or m == "safety_factor")]
    each = mix(5056, size=15, pairs=pairs, joints=0.3)
    assert jk.pack(each.problem, 2, node_limit=20_000).value >= 0.98 * each.values.max()
