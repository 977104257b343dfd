"""The work around a search: options, destinations, and reports under a limit or Ctrl-C."""

import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jaxknap as jk
from jaxknap.analysis import frontiers
from jaxknap.cli import clock, commands, packing
from jaxknap.cli import run as runner
from tests.cases import WEIGHTS, approx, regular
from tests.cli.test_commands import CHANCE, run, strict  # noqa: F401

COPIES = "copies.csv --probability 95% --column quantity=n"


@pytest.fixture(name="command")
def with_copies(run):  # noqa: F811
    Path("copies.csv").write_text("name,mean,std,profit,n\na,8,2,20,40\nb,5,1,11,40\nc,3,1,6,40\n")
    return run


@pytest.mark.parametrize(
    ("text", "value", "is_said"),
    [
        ("1,000,000", 1e6, False),
        ("2,500,000", 2.5e6, False),
        ("0,95", 0.95, False),
        ("1234.5", 1234.5, False),
        ("25,40", 25.4, True),
        ("1,234,567", 1234567, True),
        ("570,570,270", 570570270, True),
    ],
)
def test_a_number_that_could_be_a_list_is_said(command, caplog, text, value, is_said):
    shown = command(f"solve items.csv --capacity {text} --penalty 5").out
    assert f"of {value:.10g}," in shown
    assert (f"read as the one number {value:.10g}" in caplog.text) == is_said


def test_a_list_of_bins_is_refused(command):
    assert "looks like a list" in command(f"pack {COPIES} --capacity 570,570,270", 2).err


def test_a_limit_that_could_be_a_list_is_said_once(command, caplog):
    command("solve items.csv --capacity 2000 --probability 97,5% --limit count<=2,5")
    assert [record.message[:9] for record in caplog.records] == ["'2,5' is "]


def test_far_more_alternatives_than_there_are(command):
    Path("few.csv").write_text("mean,std,profit\n1,0,1\n2,0,3\n")
    line = "solve few.csv --capacity 9 --penalty 1 --best"
    command(f"{line} 2")  # loads the kernels
    tracemalloc.start()
    shown = command(f"{line} 30000000").out
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "There are no more." in shown and peak < 20e6


def test_ctrl_c_in_the_last_stage_of_a_frontier_ends_the_command(command, monkeypatch):
    monkeypatch.setattr(frontiers, "_objectives", once(frontiers._objectives))
    assert "interrupted" in command("frontier items.csv --capacity 2000 --penalty 5", 130).out


def test_an_option_that_is_given_twice(command, caplog):
    command(f"solve {CHANCE} --capacity 2000 --take 1 --take 2")
    assert not caplog.records
    assert "of 270," in command(f"solve {CHANCE} --capacity 270").out
    assert "--capacity takes one value, and is given twice: 270 is used, and 2000" in caplog.text


@pytest.mark.parametrize("path", ["/proc/chosen.csv", "x" * 300 + ".csv", "link.csv"])
def test_a_destination_that_cannot_be_written_is_refused_first(command, monkeypatch, path):
    Path("link.csv").symlink_to("absent/chosen.csv")
    monkeypatch.setattr(commands, "solve", lambda *_, **__: pytest.fail("it searched"))
    assert path in command(f"solve {CHANCE} -o {path}", 1).err
    assert {each.name for each in Path().iterdir()} == {"copies.csv", "items.csv", "link.csv"}


@pytest.mark.parametrize("count", [10**9, 10**30])
def test_a_vast_number_of_alternatives(command, count):
    assert (
        "would not fit in memory: ask for at most"
        in command(f"solve {CHANCE} --best {count}", 1).err
    )


def once(function):
    """The same function, but for Ctrl-C in its first call."""
    calls = itertools.count()

    def pressed(*arguments, **options):
        if next(calls) == 0:
            raise KeyboardInterrupt
        return function(*arguments, **options)

    return pressed


@pytest.mark.parametrize(
    "name", ["solve", "solve --best 3", "relax", "explain", "frontier", "pack", "balance --bins 2"]
)
@pytest.mark.parametrize("stage", ["report", "_show", "write_results"])
def test_ctrl_c_after_the_search_keeps_the_answer(command, monkeypatch, name, stage):
    line = f"{name} {CHANCE} --json -o kept.json"
    (expected,) = strict(command(line).out)
    Path("kept.json").unlink()
    owner = commands if stage == "report" else runner
    if stage == "report":
        stage = "frontier_report" if name == "frontier" else "selection_report"
        if name.startswith(("pack", "balance")):
            owner, stage = packing, "packing_report"
    monkeypatch.setattr(owner, stage, once(getattr(owner, stage)))
    (record,) = strict(command(line, 130).out)
    assert strict(Path("kept.json").read_text()) == [record]
    assert all(
        record.get(key) == expected.get(key) for key in ("x", "bin", "steps", "items", "status")
    )


def test_ctrl_c_keeps_a_backtest(command, monkeypatch):
    rows = np.random.default_rng(0).integers(1, 9, (60, 6))
    jk.save(jk.ChanceConstrained(jk.Scenarios(rows), 15, 0.8, rate=1), "rows.json")
    solves = [jk.solve] * 6 + [once(jk.solve)]
    monkeypatch.setattr("jaxknap.analysis.backtests.solve", lambda *a, **k: solves.pop(0)(*a, **k))
    shown = command("backtest rows.json", 130).out
    assert "Ctrl-C came before any probability" in shown and "interrupted" in shown
    assert "nan" not in next(line for line in shown.splitlines() if line[:4] == "rows").split()[:6]


def test_each_distinct_bin_is_judged_once(command, monkeypatch):
    judge, judged = commands._figures, []
    monkeypatch.setattr(commands, "_figures", lambda *a, **k: judged.append(0) or judge(*a, **k))
    line = f"pack {COPIES} --capacity 21 --distribution gamma --node-limit 0 --json"
    (record,) = strict(command(line).out)
    contents = {tuple(item // 40 for item in each["items"]) for each in record["bins"]}
    assert len(judged) == len(contents) < len(record["bins"]) / 3
    monkeypatch.setattr(clock, "_REPORT_SECONDS", -99)
    shown = command(line.replace("--json", "--time-limit 9")).out
    assert len(judged) == len(contents) and "before some of the risks were worked out" in shown


@pytest.mark.parametrize("weights", WEIGHTS)
def test_the_figures_of_bins_are_those_of_evaluate(command, weights):
    problem = regular("recourse", 7, weights=WEIGHTS[weights])
    jk.save(problem, "problem.json")
    (record,) = strict(command("pack problem.json --bins 2 --all --json").out)
    for each in record["bins"]:
        figures = jk.evaluate(problem, np.isin(range(7), each.pop("items")))
        assert each == {name: approx(getattr(figures, name), rel=1e-7) for name in each}


@pytest.mark.parametrize("std", ["0", "1e-9"])
def test_no_saving_by_pooling_is_claimed_from_the_luck_of_two_searches(command, monkeypatch, std):
    """The search without pooling gets no nodes here, and so finds a worse packing."""
    monkeypatch.setattr("jaxknap.analysis.bins._BASELINE_NODES", 0)
    sizes = np.random.default_rng(1).integers(20, 50, 60)
    Path("sizes.csv").write_text("mean\n" + "\n".join(map(str, sizes)))
    line = f"pack sizes.csv --capacity 100.5 --probability 90% --std {std} --node-limit 30"
    (record,) = strict(command(f"{line} --json").out)
    assert record["bound_without_pooling"] <= record["count"]
    assert (record["count_without_pooling"] > record["count"]) == (std != "0")
    assert ("saves none" if std == "0" else "no saving by pooling is proven") in command(line).out


def test_shared_flips_are_written_once(command, monkeypatch):
    line = f"explain {COPIES} --capacity 430 --json"
    (whole,) = strict(command(line).out)
    monkeypatch.setattr("jaxknap.cli.decisions._MAX_FULL_FLIPS", 0)
    (short,) = strict(command(line).out)
    assert sum(each["flip"] is not None for each in short["items"]) <= 3
    for expected, each in zip(whole["items"], short["items"], strict=True):
        flip = np.array(
            short["items"][each["flip_of"]]["flip"] if "flip_of" in each else each["flip"]
        )
        for pair in each.get("swaps", ()):
            flip[pair] = flip[pair[::-1]]
        assert flip.tolist() == expected["flip"] and each["adds"] == expected["adds"]
