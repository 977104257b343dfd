import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxknap as jk
from jaxknap.cli import main
from tests.cases import BINARY, RELAXED, approx

TABLE = (Path(jk.__file__).parent / "files" / "cohn_barnhart.csv").read_text()
RECOURSE, CHANCE = (
    "items.csv --capacity 2000 --penalty 5",
    "items.csv --capacity 2000 --probability 60%",
)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("items.csv").write_text(TABLE)

    def run(line, code=0):
        try:
            result = main(line.split())
        except SystemExit as stop:
            result = stop.code
        shown = capsys.readouterr()
        assert result == code, shown.err
        return shown

    return run


def strict(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def test_demo(run):
    values = [record["value"] for record in strict(run("demo --json").out)]
    np.testing.assert_allclose(
        values, [t[kind] for kind in ("recourse", "chance") for t in (RELAXED, BINARY)]
    )
    assert "reconstructed" in run("demo").out


def test_people_see_selection_value_bound_load_and_risk(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO(TABLE.replace("\n3,", "\n\x1b[31mred,")))
    text = " ".join(run("solve - --capacity 2000 --penalty 5").out.split())
    for part in (
        "Value: 4618.025328",
        "Bound: 4618.02",
        "load: 2028 of 2000",
        "overload: 96.73%",
        "9 of 15",
        "\\x1b[31mred",
    ):
        assert part in text


@pytest.mark.slow
def test_stochastic_options(run):
    line = (
        f"relax {RECOURSE} --method stochastic-gradient --estimator by-parts "
        "--steps 40 --json --seed "
    )
    first, again, other = (strict(run(line + seed).out)[0] for seed in "112")
    assert (
        first == again != other and first["stats"]["steps"] == 40 and first["status"] == "finished"
    )
    assert first["value"] <= RELAXED["recourse"] <= first["bound"]


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_other_weights(run):
    base = jk.cohn_barnhart(penalty=5).weights
    np.savetxt("covariance.csv", np.diag(base.std**2), delimiter=",")
    np.savetxt("past.csv", [base.mean, base.mean + 1], delimiter=",")
    assert strict(run(f"solve {CHANCE} --covariance covariance.csv --json").out)[0]["value"] == 4595
    assert (
        strict(run(f"solve {CHANCE} --observations past.csv --json").out)[0]["overload_probability"]
        == 0
    )
    (proven,) = strict(run(f"solve {RECOURSE} --distribution gamma --json").out)
    gamma = jk.cohn_barnhart(penalty=5).replace(weights=jk.Gamma(base.mean, base.std))
    assert proven["status"] == "optimal"
    assert proven["value"] == approx(float(jk.evaluate(gamma, proven["x"]).value))
    text = run(f"relax {RECOURSE} --distribution gamma --method stochastic-gradient").out
    assert "standard error" in text and "99% confidence" in text


def test_results_go_to_files(run):
    run(f"solve {CHANCE} --output chosen.csv")
    table = np.genfromtxt("chosen.csv", delimiter=",", names=True)
    assert table["x"] @ table["profit"] == 4595
    run(f"sensitivity {RECOURSE} --output slopes.json")
    assert strict(Path("slopes.json").read_text())[0]["derivatives"]["capacity"] == approx(
        float(jk.sensitivity(jk.cohn_barnhart(penalty=5)).capacity)
    )
    shown = run(
        "sweep items.csv --capacity 2000 --vary penalty=4:6:3 --binary --json --output curve.png"
    )
    assert strict(shown.out)[0]["binary_value"][1] == approx(BINARY["recourse"])
    assert Path("curve.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_problem_loses_no_other_result(run):
    good = {"mean": [1, 2], "std": [0, 0], "profit": [3, 4], "capacity": 2, "penalty": 5}
    lines = [
        json.dumps(good),
        json.dumps(good | {"capacity": -1}),
        "{broken",
        json.dumps(good | {"name": "last"}),
    ]
    Path("batch.jsonl").write_text("\n".join(lines))
    shown = run("solve batch.jsonl --json --output all.csv", code=1)
    assert [record["value"] for record in strict(shown.out)] == [4, None, None, 4]
    assert "line 2: capacity" in shown.err and "line 3: invalid JSON" in shown.err
    assert Path("all.csv").read_text().splitlines()[-1] == "last,1,1,2,0,4"


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve absent.csv", 1, "absent.csv: No such file"),
        ("solve items.csv --penalty 5", 1, "--capacity"),
        ("solve items.csv --capacity 2000", 1, "--penalty"),
        ("solve items.csv --capacity 2000 --probability 95", 2, "write 95% or 0.95"),
        ("solve items.csv --capacity 2,000 --penalty 5", 2, "not a plain number"),
        (f"solve {RECOURSE} --output ./items.csv", 1, "would overwrite"),
        (f"solve {RECOURSE} --output result.xls", 1, "must end in"),
        (f"relax {RECOURSE} --method arrow-hurwicz", 1, "StochasticGradient"),
        (f"relax {RECOURSE} --method newton --steps 5", 1, "--steps is for"),
        (f"sweep {RECOURSE} --vary weight=1,2", 1, "one or two of"),
    ],
)
def test_errors_name_their_cause(run, line, code, message):
    shown = run(line, code)
    assert message in shown.err and shown.out == "" and Path("items.csv").read_text() == TABLE


def test_a_search_that_stops_without_a_selection_shows_its_bound(run):
    line = f"solve {CHANCE} --limit count=3 --node-limit 0"
    assert "stopped before any feasible selection was found\nBound: " in run(line).out
    (record,) = strict(run(line + " --json").out)
    assert record["value"] is None and record["bound"] >= BINARY["chance"]


def test_version_and_help(run):
    assert run("--version").out == f"jaxknap {jk.__version__}\n"
    assert all(
        "examples:" in run(f"{name} --help").out
        for name in ("", "solve", "relax", "sensitivity", "sweep")
    )


GEAR = """name,Hours,Fee,cost,kind,needs,stock
tent,2.5,40,300,shelter,,1
tarp,1,22,50,shelter,rope,2
stove,1.1,15,80,,,3
rope,0.9,-1,10,,,1
"""
ON_GEAR = (
    "gear.csv --capacity 5 --probability 90% --column mean=Hours --column profit=Fee --std 10%"
)


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ("", 77),
        ("--limit cost<=200", 37),
        ("--limit count>=3 --leave tent", 36),
        ("--group kind<=1", 55),
        ("--take stove --excludes stove tent", 37),
        ("--requires stove rope", 62),
        ("--column requires=needs", 61),
        ("--column quantity=stock", 84),
    ],
)
def test_options_for_columns_and_constraints(run, options, value):
    Path("gear.csv").write_text(GEAR)
    [whole], [shares] = (
        strict(run(f"{verb} {ON_GEAR} {options} --json").out) for verb in ("solve", "relax")
    )
    assert whole["value"] == value <= shares["bound"] + 1e-9


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_reports_show_counts_uses_limits_and_prices(run):
    Path("gear.csv").write_text(GEAR)
    line = f"{ON_GEAR} --column quantity=stock --limit cost<=200"
    [record] = strict(run(f"solve {line} --json --output chosen.csv").out)
    assert record["counts"] == {"tent": 0, "tarp": 2, "stove": 1, "rope": 0}
    assert record["constraints"] == [
        {"constraint": "cost", "use": 180, "at_least": None, "at_most": 200}
    ]
    assert Path("chosen.csv").read_text().splitlines()[2].startswith("tarp,2,2,")
    assert run(f"solve {line}").out.split()[-3:] == ["cost", "180", "200"]
    assert "cost: 0.1875" in run(f"sensitivity {line}").out
    [curve] = strict(run(f"sweep {line} --vary cost=50,100 --binary --json").out)
    assert curve["binary_value"] == [22, 44]


def test_conflicts_and_bad_constraints_are_named(run):
    Path("gear.csv").write_text(GEAR)
    shown = run(f"solve {ON_GEAR} --take tent --take stove --limit cost<=250", 1).out
    assert shown.splitlines()[-1].split(None, 2)[2] == "cost; take tent"
    for options, message in [
        ("--limit price<=1", "no column is called 'price'"),
        ("--limit cost<1", "HEADER<=N"),
        ("--limit 3<=count<=2", "above at_most"),
        ("--take tnet", "is it 'tent'"),
        ("--column requires=kind", "'tent' requires 'shelter', but no item"),
    ]:
        assert message in run(f"solve {ON_GEAR} {options}", 1).err


def test_backtest_and_the_line_on_too_few_rows(run, caplog):
    rows = np.random.default_rng(0).lognormal(0, 0.5, (150, 15))
    np.savetxt("past.csv", rows, "%.4f", ",")
    line = "items.csv --observations past.csv --capacity 8"
    run(f"solve {line} --probability 90%")
    assert "too few" not in caplog.text
    run(f"solve {line} --probability 99%")
    assert "150 rows are too few to support a probability of 99% (about 1,000 would)" in caplog.text
    shown = run(f"backtest {line} --probability 90% --output risk.png").out
    assert (
        "realised_risk" in shown
        and "no guarantee" in shown
        and Path("risk.png").stat().st_size > 1000
    )
    [record] = strict(run(f"backtest {line} --probability 90% --folds 3 --json").out)
    expected = jk.backtest(
        jk.load("items.csv", observations="past.csv", capacity=8, probability=0.9), 3
    )
    assert record["probability"] == expected.probability and record["realised_risk"] == approx(
        expected.realised_risk.mean(1)
    )


def test_people_are_told_which_column_gave_each_field(run):
    Path("gear.csv").write_text(GEAR)
    line = f"solve {ON_GEAR} --limit Cost<=200 --column requires=needs"
    assert run(line).out.splitlines()[0].split(None, 1)[1] == (
        "name from 'name', mean from 'Hours', profit from 'Fee', a limit from 'cost', "
        "requires from 'needs'"
    )
    assert "Hours" not in run(f"{line} --json").out


def test_a_log_with_gaps_and_a_limit_for_each_label(run, caplog):
    Path("jobs.csv").write_text(
        "host,profit,tier\nweb,9,front-end\ndb,5,back\ncache,4,back\nnew,,\n"
    )
    Path("log.csv").write_text(
        "When,Host,CPU\n1,cache,1\n1,db,4\n1,web,3\n2,web,4\n2,db,5\n2,cache,2\n3,web,99\n"
    )
    line = "jobs.csv --observations log.csv --capacity 10 --probability 100%"
    log = f"{line} --log-column item=Host --log-column weight=CPU --log-column time=When"
    assert "--skip-incomplete" in run(f"solve {log}", 1).err
    assert "--log-column item=Host" in run(f"solve {line} --skip-incomplete", 1).err
    assert "item=HEADER, weight=HEADER or" in run(f"solve {line} --log-column host=Host", 2).err
    shown = run(f"solve {log} --skip-incomplete --group tier[back]>=2").out
    assert "name from 'host'" in shown and "weight from 'CPU'" in shown
    assert "Value:              9\n" in shown and "1 of 3 rows" in caplog.text
    assert shown.splitlines()[-1].split() == ["tier", "back", "2", "2"]
    assert (
        "unknown label 'side'" in run(f"solve {log} --skip-incomplete --group tier[side]=1", 1).err
    )


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_one_labels_limit_is_swept_and_priced(run):
    Path("gear.csv").write_text(GEAR.replace("shelter", "rain-proof"))
    line = f"{ON_GEAR} --group kind[rain-proof]<=0.5"
    [curve] = strict(run(f"sweep {line} --vary kind[rain-proof]=0.5,1,2 --binary --json").out)
    assert curve["binary_value"] == [15, 55, 77]
    assert "kind rain-proof: 40" in run(f"sensitivity {line}").out


def test_a_report_on_rows_says_how_fragile_the_selection_is(run):
    Path("one.csv").write_text("name,profit\na,1\n")
    Path("seen.csv").write_text("a\n" + "\n".join(map(str, range(901, 1001))))
    given = "one.csv --observations seen.csv --capacity 1010 --probability 95%"
    for command in ("solve", "pack"):
        (record,) = strict(run(f"{command} {given} --json").out)
        assert record["risk_if_grown"] == pytest.approx({"2%": 0.1, "5%": 0.39, "10%": 0.82})
    assert "by 2%, a risk of 10%; by 5%" in run(f"solve {given}").out
    assert "grow" not in run("solve items.csv --capacity 9 --penalty 1").out
    for line in (f"solve {given} --capacity 1e308", f"pack {given} --capacity 9 --bins 2"):
        (record,) = strict(run(f"{line} --json").out)
        assert record["risk_if_grown"] == {"2%": 0, "5%": 0, "10%": 0}
