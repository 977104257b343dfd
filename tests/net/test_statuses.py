"""Under a limit or Ctrl-C, each function's status names what stopped it, wherever that was."""

import contextlib
import itertools
from functools import partial

import numpy as np
import pytest

import jaxknap as jk
from jaxknap.cli import main
from jaxknap.core import interrupts
from jaxknap.packing import on_host, packing_search, partitions, schedule
from jaxknap.packing.balancing import searches
from jaxknap.search import compiled, conflicts, dispatch, tree
from jaxknap.search.independent import batch
from jaxknap.search.normal import handful
from jaxknap.search.related import budget
from tests.net.checks import is_delicate
from tests.net.generator import case
from tests.net.test_search import shares

CLOSED = {jk.Status.OPTIMAL, jk.Status.FAILED}
STOPS = (jk.Status.NODE_LIMIT, jk.Status.TIME_LIMIT, jk.Status.INTERRUPTED)
every_stop = pytest.mark.parametrize("stop", STOPS, ids=lambda stop: stop.name)


@contextlib.contextmanager
def stopping(stop, after):
    """Yields the options under which a call stops after so many nodes, or looks at the clock."""
    count = itertools.count()

    def press():
        if next(count) == after:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(handful, "MAX_ITEMS", 0)
        patch.setattr(batch, "MAX_ITEMS", 0)
        if stop == jk.Status.TIME_LIMIT:
            of_packing = (on_host, packing_search, searches)
            for module in (budget, conflicts, dispatch, tree, compiled, *of_packing):
                patch.setattr(module, "working_time", lambda: next(count))
            yield {"time_limit": 3 * after}
        elif stop == jk.Status.NODE_LIMIT:
            yield {"node_limit": after}
        else:
            patch.setattr(interrupts, "heed", press)
            yield {}


def statuses_of(*arrays):
    return {jk.Status(code) for each in arrays for code in np.ravel(each)}


FUNCTIONS = {
    "solve": jk.solve,
    "alternatives": lambda problem, **limit: jk.alternatives(problem, 4, **limit),
    "frontier": jk.frontier,
    "explain": jk.explain,
}


@every_stop
@pytest.mark.parametrize("function", FUNCTIONS)
@shares(12, 150, 1)
def test_the_searches(function, stop, seeds):
    seen = set()
    for seed in seeds:
        drawn = case(6 * 10**6 + seed, extreme=False)
        with stopping(stop, after=seed % 6) as limit:
            found = statuses_of(FUNCTIONS[function](drawn.problem, **limit).status)
        if jk.Status.NOT_CONVERGED in found and not is_delicate(drawn):
            assert jk.Status.NOT_CONVERGED in FUNCTIONS[function](drawn.problem).status, drawn
        assert found <= {*CLOSED, stop, jk.Status.NOT_CONVERGED}, drawn
        seen |= found
    assert stop in seen


@every_stop
@pytest.mark.parametrize("is_long", [False, True])
@shares(8, 60, 1)
def test_packings(stop, is_long, seeds, monkeypatch):
    """A long list ends near its bound. It says `NOT_CONVERGED` only if no limit came first."""
    monkeypatch.setattr(partitions, "MAX_ITEMS_AFTER_ONE_ROUND", 0)
    if is_long:
        monkeypatch.setattr(schedule, "MANY_ITEMS", 0)
        monkeypatch.setattr(schedule, "GAP_FOR_MANY", 0.5)
    seen = set()
    for seed in seeds:
        options = {"family": ("normal", "observed")[seed % 2], "constraints": False, "size": 12}
        drawn = case(7 * 10**6 + seed, extreme=False, **options)
        with stopping(stop, after=0 if is_long else 5 * (seed % 8)) as limit:
            status = jk.Status(jk.pack(drawn.problem, 2, **limit).status)
        assert status in {*CLOSED, stop}, drawn
        seen.add(status)
    assert stop in seen


@every_stop
@pytest.mark.parametrize("size", [7, 13])
def test_types_and_balances(stop, size, monkeypatch):
    monkeypatch.setattr(partitions, "MAX_ITEMS_AFTER_ONE_ROUND", 0)
    mean = np.random.default_rng(size).uniform(10, 50, size)
    problem = jk.ChanceConstrained(jk.Normal(mean, mean / 4), 0, 0.9, profit=0)
    types = [jk.Bin(70, 1), jk.Bin(100, 1.37)]
    for call in (partial(jk.balance, problem, 3), partial(jk.pack, problem, bin_types=types)):
        best = call()
        seen = set()
        for after in (0, 1, 2, 5, 15, 60):
            with stopping(stop, after) as limit:
                found = call(**limit)
            seen.add(jk.Status(found.status))
            value, optimum = (a.value if a.cost is None else a.cost for a in (found, best))
            assert found.bound <= optimum * (1 + 1e-12) and not value < best.bound
            assert found.count > 0 or stop == jk.Status.INTERRUPTED
        assert stop in seen <= {jk.Status.OPTIMAL, stop}


def observed(seed):
    rows = np.random.default_rng(seed).integers(1, 20, (40, 12))
    return jk.ChanceConstrained(jk.Scenarios(rows), 60, 0.9, rate=np.arange(12) % 3 + 1)


@pytest.mark.parametrize("stop", STOPS[1:], ids=lambda stop: stop.name)
def test_backtests(stop):
    for seed in range(6):
        whole = jk.backtest(observed(seed), 3, time_limit=None)
        with stopping(stop, after=4 * seed if stop == jk.Status.INTERRUPTED else 0) as limit:
            found = jk.backtest(observed(seed), 3, **{"time_limit": None} | limit)
        assert stop in found.status and statuses_of(found.status) <= {*CLOSED, stop}
        if stop == jk.Status.INTERRUPTED:
            done = ~np.isnan(found.promised_value)
            np.testing.assert_allclose(found.promised_value[done], whole.promised_value[done], 1e-3)
            assert np.isnan(found.table()["promised_value"]).tolist() == (~done.any(1)).tolist()
    assert np.isfinite(found.promised_value).any()


@pytest.mark.slow
@pytest.mark.parametrize("stop", STOPS[1:], ids=lambda stop: stop.name)
def test_sweeps(stop):
    for after in range(3):
        with stopping(stop, after * (stop == jk.Status.INTERRUPTED)) as limit:
            found = jk.sweep(jk.cohn_barnhart(penalty=5), penalty=[3, 4, 5], binary=True, **limit)
        assert statuses_of(found.status) == {jk.Status.OPTIMAL}
        assert stop in found.binary_status and statuses_of(found.binary_status) <= {*CLOSED, stop}


@every_stop
@pytest.mark.parametrize("command", ["solve", "solve --best 4", "frontier", "explain"])
def test_a_report_says_optimal_only_if_all_of_it_is(command, stop, tmp_path, capsys):
    words = {stop: stop.name.lower().replace("_", " ") for stop in STOPS}
    cut_short = 0
    for seed in range(10):
        problem = case(8 * 10**6 + seed, family="normal", size=8, constraints=False).problem
        jk.save(problem, path := tmp_path / "problem.json")
        with stopping(stop, after=2 * seed) as limit:
            flags = [f"--{name.replace('_', '-')}={value}" for name, value in limit.items()]
            code = main([*command.split(), str(path), *flags])
        first, _, rest = capsys.readouterr().out.partition("\n")
        if first.split() == ["Status:", "optimal"]:
            assert stop.name.lower() not in rest.split(), rest
        else:
            cut_short += 1
            assert words[stop] in first and code == 130 * (stop == jk.Status.INTERRUPTED), first
    assert cut_short
