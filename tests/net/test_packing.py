"""`pack` against all partitions of the net's problems, on each of its routes."""

import functools
import math

import numpy as np
import pytest

import jaxknap as jk
from jaxknap.packing import partitions
from jaxknap.packing.columns import adaptive
from jaxknap.packing.heuristics.packer import Packer
from tests.net import MORE_SEEDS
from tests.net.generator import SKEWED, Rows, case
from tests.net.truth import truth_of


def sized_case(seed):
    drawn = case(seed)
    return case(seed, size=9) if drawn.problem.size > 9 else drawn


def for_one_bin(drawn):
    """The case without the row of `take`; and the items to take and to leave, as bits."""
    rules = [each for each in drawn.problem.constraints if isinstance(each, jk.Rules)]
    take, leave = ([i for each in rules for i in getattr(each, k)] for k in ("take", "leave"))
    rows, eye = drawn.rows, np.eye(drawn.problem.size)
    for item in take:
        own = (rows.matrix == eye[item]).all(axis=1) & (rows.lower == 1) & (rows.upper == np.inf)
        rows = Rows(*(np.delete(column, own.argmax(), axis=0) for column in rows))
    return drawn._replace(rows=rows), sum(1 << i for i in take), sum(1 << i for i in leave)


def best_partition(worth, size, must, bins):
    """The first item that is left goes out, or into any bin of those that are left."""

    @functools.cache
    def best(left, bins):
        if not left:
            return 0.0
        first = left & -left
        found, company = -math.inf if first & must else best(left ^ first, bins), left ^ first
        while bins:
            if worth[company | first] > -math.inf:
                found = max(found, worth[company | first] + best(left ^ company ^ first, bins - 1))
            if not company:
                break
            company = (company - 1) & (left ^ first)
        return found

    return best(2**size - 1, bins)


def check(drawn, bins, proves, **options):
    """Returns the packing, or None if an item was named."""
    (own, must, leave), size = for_one_bin(drawn), drawn.problem.size
    truth, note = truth_of(own), f"bins={bins}, {drawn!r}"
    low, high = (truth.low, truth.high) if bins else (-1, -1)
    must |= 0 if bins else (2**size - 1) & ~leave
    worths = np.where(truth.surely, low, -np.inf), np.where(truth.possibly, high, -np.inf)
    least, most = (best_partition(worth.tolist(), size, must, bins or size) for worth in worths)
    homeless = [
        item
        for item in range(size)
        if must >> item & 1 and not (truth.possibly & (truth.selections[:, item] > 0)).any()
    ]
    try:
        found = jk.pack(drawn.problem, bins, **options)
    except ValueError as error:
        named = [item for item in range(size) if f"'{item}'" in str(error)]
        assert named and not truth.selections[truth.surely][:, named].any(), note
        return None
    status, bound = jk.Status(int(found.status)), found.bound if bins else -found.bound
    assert not (proves and homeless), note
    if status == jk.Status.FAILED:
        assert least == -math.inf, note
        return found
    slack = 2e-8 * (drawn.family in (*SKEWED, "discrete")) + 1e-14
    assert bound >= least - slack * abs(least) * bool(bins) or least == -math.inf, note
    if found.count < 0:
        assert not found.ok and (not proves or least < most), note
        return found
    members = [truth.index_of(found.bin == number) for number in range(found.count)]
    assert all(members) and truth.possibly[members].all() and len(members) <= (bins or size), note
    assert sum(members) == truth.index_of(found.bin >= 0) and not must & ~sum(members), note
    value = found.value if bins else -found.count
    assert value <= worths[1][members].sum() + slack * abs(truth.high[members]).sum(), note
    if status == jk.Status.OPTIMAL:
        sliver = 1e-7 * min(
            (abs(each) for each in drawn.problem.profit.tolist() if each), default=0
        )
        assert value >= least - (1.1e-6 * abs(least) + sliver) * bool(bins), note
    else:
        assert not proves or most - least > 1e-7 * abs(least), note
    return found


def questions(drawn):
    return [None] * drawn.problem.is_chance + [2 + drawn.seed % 2]


@pytest.fixture
def by_columns(monkeypatch):
    monkeypatch.setattr(partitions, "MAX_ITEMS", 0)
    monkeypatch.setattr(partitions, "MAX_ITEMS_AFTER_ONE_ROUND", 0)
    for name, value in {"_MIN_ITEMS": 0, "_MIN_CELLS": 8, "_MAX_CELLS": 48}.items():
        monkeypatch.setattr(adaptive, name, value)


@pytest.fixture
def by_branching(monkeypatch, by_columns):
    """No heuristic finds a packing."""
    monkeypatch.setattr(Packer, "first_packings", lambda _: ())
    monkeypatch.setattr(Packer, "anneal", lambda *_: False)
    monkeypatch.setattr("jaxknap.packing.schedule.Schedule.dive", lambda *_: None)


def blocks(quick, slow, length):
    marks = [()] * quick + [MORE_SEEDS] * slow
    return [
        pytest.param(range(k * length, (k + 1) * length), marks=mark, id=str(k))
        for k, mark in enumerate(marks)
    ]


@pytest.mark.parametrize("seeds", blocks(1, 2, 100))
def test_subsets(seeds):
    for drawn in map(sized_case, seeds):
        for bins in questions(drawn):
            check(drawn, bins, proves=drawn.family not in SKEWED)


@pytest.mark.parametrize("route", ["by_columns", "by_branching"])
@pytest.mark.parametrize("seeds", blocks(1, 1, 40))
def test_columns(seeds, route, request):
    """Giants can leave a gap open, since the linear program does not resolve them."""
    request.getfixturevalue(route)
    found = [
        check(drawn, bins, proves=False, node_limit=20_000)
        for drawn in map(sized_case, seeds)
        for bins in questions(drawn)
    ]
    ended = [each is None or each.ok or each.status == jk.Status.FAILED for each in found]
    assert np.mean(ended) > 0.9


@pytest.mark.parametrize("nodes", [0, 3, 30])
def test_a_limit_leaves_a_valid_bound(nodes, by_columns):
    for drawn in map(sized_case, range(1000 + nodes, 1030 + nodes)):
        for bins in questions(drawn):
            check(drawn, bins, proves=False, node_limit=nodes)
