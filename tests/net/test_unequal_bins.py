"""Listed bins, types of bin and `balance`, against all partitions of up to nine items."""

import math

import numpy as np
import pytest

import jaxknap as jk
from tests.net.generator import BY_TRANSFORM
from tests.net.mixes import PAIRS, mix
from tests.net.test_packing import blocks, by_branching, by_columns, for_one_bin, sized_case
from tests.net.truth import truth_of

__all__ = ["by_branching", "by_columns"]
NONE = -math.inf
QUICK = [(f, m) for f, m in PAIRS if f not in ("gamma", "discrete") or m == "safety_factor"]
ROUTES = ["by_subsets", "by_columns", "by_branching"]


@pytest.fixture
def by_subsets():
    pass


def with_bin(best, worth):
    """Each set's best value with exactly one more bin. Sets are bit masks."""
    sets = np.arange(len(best))
    is_part = (sets[:, None] & sets[1:]) == sets[1:]
    return np.where(is_part, best[sets[:, None] ^ sets[1:]] + worth[1:], NONE).max(axis=1)


def best_in(worths, counts):
    """Each set's best value in at most so many bins of each worth."""
    best = np.where(np.arange(len(worths[0])) == 0, 0, NONE)
    for worth, count in zip(worths, counts, strict=True):
        for _ in range(count):
            best = np.maximum(best, with_bin(best, worth))
    return best


def fills_exactly(feasible, items, count):
    best = np.where(np.arange(len(feasible)) == 0, 0, NONE)
    for _ in range(count):
        best = with_bin(best, np.where(feasible, 0, NONE))
    return best[items] == 0


def sets_of(found, numbers):
    return [int((np.asarray(found.bin) == k) @ 2 ** np.arange(len(found.bin))) for k in numbers]


class Single:
    """A problem of the generator. Its capacity varies."""

    def __init__(self, seed):
        self.drawn = sized_case(seed)
        self.problem = self.drawn.problem
        self._own, self.must, self.leave = for_one_bin(self.drawn)
        self.slack = 3e-8 if self.drawn.family in BY_TRANSFORM else 1e-13
        self.note = repr(self.drawn)

    def capacity(self, rng):
        """Often one that some certain items meet exactly."""
        mean = np.asarray(self.problem.weights.mean, float)
        exact = mean @ rng.integers(2, size=len(mean))
        scaled = float(self.problem.capacity) * rng.choice([0, 0.5, 0.75, 1, 1, 1.5, 2])
        return float(self.problem.dtype.type(max(rng.choice([exact, scaled, scaled]), 0)))

    def worths(self, capacity, has_profit=True):
        """The least and the most that each set may count for, as one bin."""
        problem = self.problem.replace(capacity=np.asarray(capacity, self.problem.dtype))
        problem = problem if has_profit else problem.replace(profit=0 * problem.profit)
        truth = truth_of(self._own._replace(problem=problem))
        return np.where(truth.surely, truth.low, NONE), np.where(truth.possibly, truth.high, NONE)


class Several:
    """A mix of resources, of which each upper limit varies, and so does that of a new `Limit`."""

    must = leave = 0
    slack = 1e-7

    def __init__(self, seed, pairs):
        self.mix = each = mix(seed, size=1 + seed % 7, pairs=pairs)
        self._amounts = np.random.default_rng(seed).integers(0, 4, each.problem.size)
        self._slots = int(self._amounts.sum() * 0.7)
        limit = jk.Limit(self._amounts, at_most=self._slots, name="slots")
        self.problem = each.problem.with_constraints([limit])
        self.note = f"mix({seed})"
        self.varied = {}
        position = 0
        for number, stated in enumerate(each.resources):
            members = getattr(stated.resource, "resources", [stated.resource])
            if members[0].at_most is not None:
                self.varied[self.problem.resource_names[position]] = number, members[0]
            position += len(members)
        self._order = np.argsort(each.selections @ 2 ** np.arange(self.problem.size))

    def capacity(self, rng):
        factors = [0.5, 0.75, 1, 1.5, 2]
        found = {name: float(a.limit) * rng.choice(factors) for name, (_, a) in self.varied.items()}
        found["slots"] = int(self._slots * rng.choice(factors))
        return {name: value for name, value in found.items() if rng.random() < 0.8}

    def worths(self, capacity, has_profit=True):
        xs = self.mix.selections
        resources = list(self.mix.resources)
        for name in capacity.keys() - {"slots"}:
            number, _ = self.varied[name]
            resources[number] = resources[number].with_limit(capacity[name])
        holds = self.mix.within_limits & (xs @ self._amounts <= capacity.get("slots", self._slots))
        holds = np.all([holds, *(each.holds for each in resources)], axis=0)
        value = has_profit * xs @ self.problem.expected_profit - sum(a.cost for a in resources)
        return (np.where(holds, value, NONE)[self._order],) * 2


def check_optimum(case, found, value, bound, least, most, proves):
    """`least` and `most` are limits on the optimum, of a maximisation."""
    note = f"{found}, {case.note}"
    if found.status == jk.Status.FAILED:
        assert least == NONE, note
        return
    assert least == NONE or bound >= least - case.slack * max(abs(least), case.slack > 5e-8), note
    if found.status == jk.Status.OPTIMAL:
        smallest = min((abs(a) for a in case.problem.expected_profit.tolist() if a), default=0)
        assert value >= least - 1.1e-6 * abs(least) - 1e-7 * (smallest + (case.slack > 5e-8)), note
    else:
        assert not proves or most - least > 1e-7 * abs(least) or math.isnan(most - least), note


def check_listed(case, rng, proves, **limits):
    size = case.problem.size
    capacities = [case.capacity(rng) for _ in range(rng.integers(1, 4))]
    capacities += capacities[: rng.integers(2)]
    lows, highs = zip(*map(case.worths, capacities), strict=True)
    allowed = np.arange(2**size) & case.must == case.must
    least, most = (best_in(a, [1] * len(a))[allowed].max() for a in (lows, highs))
    try:
        found = jk.pack(case.problem, capacities, **limits)
    except ValueError as error:
        assert least == NONE and "no bin" in str(error), case.note
        return None
    check_optimum(case, found, found.value, found.bound, least, most, proves)
    if found.count >= 0:
        sets = sets_of(found, range(len(capacities)))
        assert sum(sets) == sum(sets_of(found, range(size + 4))) and not case.must & ~sum(sets)
        assert found.bin_type.tolist() == [k if own else -1 for k, own in enumerate(sets)]
        assert found.count == np.count_nonzero(sets)
        worth = [high[own] for high, own in zip(highs, sets, strict=True) if own]
        assert found.value <= sum(worth) + case.slack * (np.abs(worth).sum() + (case.slack > 5e-8))
    return found


def check_types(case, rng, proves, **limits):
    size = case.problem.size
    costs = rng.choice([[1, 1, 1], [2, 3, 5], [0, 0.7, 1.9], rng.random(3), 1e9 * rng.random(3)])
    counts = [None, None, None, 0, 1, 2, 3]
    types = [(case.capacity(rng), cost, rng.choice(counts)) for cost in costs[rng.integers(3) :]]
    worths = [np.array(case.worths(capacity, False)) - cost for capacity, cost, _ in types]
    stock = [size if count is None else count for *_, count in types]
    everything = (2**size - 1) & ~case.leave | case.must
    least, most = (best_in([a[k] for a in worths], stock)[everything] for k in (0, 1))
    try:
        found = jk.pack(case.problem, bin_types=[jk.Bin(*each) for each in types], **limits)
    except ValueError as error:
        assert least == NONE and ("no bin" in str(error) or "stock" in str(error)), case.note
        return None
    check_optimum(case, found, -found.cost, -found.bound, least, most, proves)
    if found.count >= 0:
        sets = sets_of(found, range(found.count))
        used = found.bin_type[: found.count]
        assert all(sets) and sum(sets) == everything and (found.bin_type[found.count :] == -1).all()
        assert (np.bincount(used, minlength=len(types)) <= stock).all()
        worth = sum(worths[of_type][1][own] for of_type, own in zip(used, sets, strict=True))
        assert -found.cost <= worth + case.slack * (abs(worth) + (case.slack > 5e-8)), case.note
    return found


def check_balance(case, rng, proves, **limits):
    """The packing must fit its capacity, and none may fit just below the bound."""
    size = case.problem.size
    names = list(getattr(case, "varied", ["capacity"]))
    if case.problem.has_cost or not names:
        return None
    name = names[rng.integers(len(names))]
    bins = int(rng.integers(1, 5))
    everything = (2**size - 1) & ~case.leave | case.must

    def feasible(capacity):
        worths = case.worths({name: capacity} if isinstance(case, Several) else capacity, False)
        return np.array(worths) > NONE

    position = case.problem.resource_names.index(name)
    weights = case.problem.resources[position].weights.on_host()
    vast = 1e7 * float(np.sum(weights.mean + weights.std)) or 1.0
    at_any = feasible(vast)
    counts = [k for k in range(bins + 1) if fills_exactly(at_any[0], everything, k)]
    try:
        found = jk.balance(case.problem, bins, resource=position, **limits)
    except ValueError as error:
        assert not counts and "no bin" in str(error), case.note
        return None
    note = f"{bins} bins, {name}, {found}, {case.note}"
    if found.count < 0:
        assert not (counts and (proves or found.status == jk.Status.FAILED)), note
        return found
    sets = sets_of(found, range(found.count))
    assert all(sets) and sum(sets) == everything and found.count <= bins, note
    assert feasible(found.value * (1 + case.slack))[1][sets].all(), note
    assert not proves or found.count >= max(counts, default=0), note
    assert found.bound <= found.value and (found.ok or not proves), note
    assert not found.ok or found.bound >= found.value * (1 - 1.01e-6), note
    below = 1 - (1e-6 if case.problem.dtype == np.float32 else max(case.slack, 1e-9))
    if found.bound > 1e-7 * np.max(weights.std):  # a perfect hedge leaves a rounding error
        surely = feasible(found.bound * below)[0]
        more = range(found.count, bins + 1)
        assert not any(fills_exactly(surely, everything, count) for count in more), note
        assert not feasible(found.value * below)[0][sets[0]], note
    return found


CHECKS = [check_listed, check_types, check_balance]


def run(cases, check, route):
    """Giants can leave a gap open on the longer routes, as no linear program resolves them."""
    ended = []
    for seed, case in cases:
        proves = route == "by_subsets" and case.slack != 3e-8
        limits = {} if route == "by_subsets" else {"node_limit": 5000}
        found = check(case, np.random.default_rng(seed), proves, **limits)
        ended.append(found is None or found.ok or found.status == jk.Status.FAILED)
    assert np.mean(ended) > 0.8


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seeds", blocks(1, 9, 30))
def test_one_resource(seeds, route, check, request):
    request.getfixturevalue(route)
    run(((seed, Single(seed)) for seed in seeds), check, route)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("seeds", blocks(1, 9, 30))
def test_any_mix(seeds, route, check, request):
    request.getfixturevalue(route)
    pairs = QUICK if seeds.start % 60 == 0 else PAIRS
    if check is check_balance:
        pairs = [(family, measure) for family, measure in pairs if measure != "penalty"]
    run(((seed, Several(seed, pairs)) for seed in seeds), check, route)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("nodes", [0, 3, 30])
def test_a_limit_leaves_a_valid_bound(nodes, check, by_columns):
    for seed in range(2000 + nodes, 2010 + nodes):
        check(Single(seed), np.random.default_rng(seed), False, node_limit=nodes)
