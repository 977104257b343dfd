"""Random profits in tables, on the command line, and in saved files."""

import contextlib
import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxknap as jk
from tests.cases import approx
from tests.cli.test_commands import run  # noqa: F401
from tests.cli.test_resources import loaded

PROJECTS = """project,cost,cost sd,npv,npv sd
plant,40,4,60,30
roof,30,2,50,3
fleet,30,3,45,4
pilot,5,1,-4,9
"""
PAST = """year,fleet,plant,roof,pilot
2021,45,90,50,-9
2022,41,0,47,3
2023,49,80,53,-6
2024,45,70,50,-4
"""
ROWS = [[90, 50, 45, -9], [0, 47, 41, 3], [80, 53, 49, -6], [70, 50, 45, -4]]
BUDGET = "projects.csv --resource cost<=80@95%"
OWN = {"columns": {"mean": "cost"}, "capacity": 80, "probability": 0.95}
NORMAL = jk.RandomProfit(jk.Normal([60, 50, 45, -4], [30, 3, 4, 9]), probability=0.9)


@pytest.fixture
def projects(run):  # noqa: F811
    Path("projects.csv").write_text(PROJECTS)
    Path("past.csv").write_text(PAST)
    return run


@pytest.mark.parametrize(
    "heading", ["npv sd", "NPV_std", "SD of NPV", "profit std", "NPV (sd)", "σ npv"]
)
def test_the_column_is_found_or_warned_of(heading, caplog):
    table = PROJECTS.replace("npv sd", heading)
    for options in (OWN, {"resources": "cost<=80@95%"}):
        caplog.clear()
        assert eqx.tree_equal(loaded(table, profit_probability=0.9, **options).profit, NORMAL)
        assert not caplog.text
        assert loaded(table, **options).profit.tolist() == [60, 50, 45, -4]
        assert caplog.text.count(f"{heading!r} is not used, so profits count as certain") == 1


def test_a_column_that_something_else_uses_gets_no_warning(caplog):
    loaded(PROJECTS, resources=["cost<=80@95%"], constraints=["npv sd<=20"])
    loaded(
        PROJECTS.replace("-4", "4"),
        resources=["cost<=80@95%", "npv>=50@90%"],
        columns={"profit": "npv"},
    )
    assert not caplog.text


def test_other_forms_of_the_spread():
    def std(table, **options):
        return loaded(table, **OWN | options, profit_cvar=0.9).profit.weights.std

    named = {"columns": {"mean": "cost", "profit_std": "risk"}}
    assert std(PROJECTS.replace("npv sd", "risk"), **named).tolist() == [30, 3, 4, 9]
    assert std(PROJECTS.replace("npv sd", "npv variance")) ** 2 == approx([30, 3, 4, 9])
    assert std(PROJECTS.replace("npv sd", "npv sd (%)")) == approx([18, 1.5, 1.8, 0.36])
    assert std(PROJECTS.replace(",9\n", ",50%\n")) == approx([30, 3, 4, 2])


def test_costs_copies_and_gaps():
    table = "name,mean,std,value,value sd,fee,n\na,1,0,10,2,1,2\nb,1,0,20,,1,1\nc,1,0,5,1,7,1"
    options = {"columns": {"cost": "fee", "quantity": "n"}, "skip_incomplete": True}
    weights = loaded(table, capacity=3, penalty=1, profit_cvar=0.5, **options).profit.weights
    assert (weights.mean.tolist(), weights.std.tolist()) == ([9, 9, -2], [2, 2, 1])


def test_observed_profits_as_a_table_or_a_log(projects):
    lines = [
        f"{t},{name},{v}"
        for t, row in enumerate(ROWS)
        for name, v in zip(["plant", "roof", "fleet", "pilot"], row, strict=True)
    ]
    Path("log.csv").write_text("\n".join(["year,what,return", *lines]))
    log = {"item": "what", "weight": "return", "time": "year"}
    for options in (OWN, {"resources": "cost<=80@95%"}):
        for file, more in (("past.csv", {}), ("log.csv", {"log_columns": log})):
            problem = jk.load(
                "projects.csv", observations={"profit": file}, profit_cvar=0.5, **options, **more
            )
            assert problem.profit.weights.samples.tolist() == ROWS
    Path("past.csv").write_text(PAST.replace("roof", "other"))
    Path("costs.csv").write_text("plant,roof,fleet,pilot\n1,2,3,4\n5,6,7,8")
    both = {"profit": "past.csv", "cost": "costs.csv"}
    options = {"resources": "cost<=80@95%", "skip_incomplete": True, "columns": {"cost": "cost"}}
    problem = jk.load("projects.csv", observations=both, profit_probability=0.75, **options)
    assert problem.names == ("plant", "fleet", "pilot")
    assert (
        problem.profit.weights.samples.tolist()
        == (np.array(ROWS)[:, [0, 2, 3]] - [40, 30, 5]).tolist()
    )
    assert problem.resources[0].weights.samples.tolist() == [[1, 3, 4], [5, 7, 8]]


def test_the_report_has_the_mean_the_spread_and_the_tail(projects):
    text = projects(f"solve {BUDGET} --profit-probability 90%").out
    assert (
        "95, with standard deviation 5" in text and "88.59224 or more, with probability 90%" in text
    )
    record = json.loads(projects(f"solve {BUDGET} --profit-probability 90% --json").out)
    assert (record["x"], record["profit_mean"], record["profit_std"]) == ([0, 1, 1, 0], 95, 5)
    assert record["profit_quantile"] == approx(record["value"]) and record["profit_cvar"] is None
    text = projects(f"solve {BUDGET} --observations profit=past.csv --profit-cvar 50%").out
    assert "91.5, the mean of the worst 50%" in text
    own = "projects.csv --column mean=cost --capacity 80 --penalty 9 --observations profit=past.csv"
    assert "or more, with probability 75%" in projects(f"solve {own} --profit-probability 75%").out


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("solve --best 3 --output load.png", "The best selections"),
        ("relax", "Mean profit"),
        ("explain", "What is lost"),
        ("frontier", "probabilities of fit"),
        ("frontier --focus profit --output steps.png", "profit_std"),
        ("frontier --focus profit --json", '"objective"'),
        pytest.param("sensitivity", "profit_probability", marks=pytest.mark.slow),
        pytest.param(
            "sweep --vary profit-probability=0.6,0.9 --binary", "88.59224", marks=pytest.mark.slow
        ),
    ],
)
def test_each_command(projects, command, expected):
    name, _, options = command.partition(" ")
    assert expected in projects(f"{name} {BUDGET} --profit-probability 90% {options}").out


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (("npv sd", "risk"), "--column profit_std=risk", "needs a measure of risk"),
        (("npv sd", "risk"), "--profit-cvar 90%", "--column profit_std=HEADER"),
        (("", ""), "--observations profit=past.csv", "need --profit-probability or --profit-cvar"),
        (("", ""), "--profit-cvar 90", "for 90%, write 0.9"),
        (("npv,npv sd", "rate,profit sd"), "--profit-cvar 90%", "not a rate"),
        (("npv,npv sd", "npv (k$),npv sd ($)"), "--profit-cvar 90%", "must be in one unit"),
        (("cost sd", "npv std"), "--std 1 --profit-cvar 90%", "both give the profits' spread"),
        ((",9\n", ",-9\n"), "--profit-cvar 90%", "row 5, column 'npv sd'"),
        (
            ("", ""),
            "--observations profit=past.csv --profit-cvar 90% --column quantity=cost",
            "copies",
        ),
    ],
)
def test_bad_input_is_named(projects, change, options, message):
    Path("projects.csv").write_text(PROJECTS.replace(*change))
    assert message in projects(f"solve {BUDGET} {options}", 1).err


def saved_problems():
    narrow = jk.RandomProfit(jk.Normal(np.float32([-1, 2]), np.float32(1)), probability=0.9999999)
    observed = jk.RandomProfit(jk.Scenarios([[-3, 1], [1, 2]]), cvar=[0.5, 1])
    correlated = jk.RandomProfit(jk.MultivariateNormal([-1, 2], [[2, 1], [1, 2]]), cvar=0.9)
    weights = jk.Normal([1, 2], [0, 1])
    return [
        jk.ChanceConstrained(weights, 3, 0.9, profit=narrow, names=["a", "b"]),
        jk.SimpleRecourse(weights, 3, 5, profit=correlated),
        jk.Knapsack(observed, [jk.Limit(1, at_most=1)]),
    ]


def test_format_version_6(tmp_path):
    kept = Path(__file__).parents[1] / "files" / "version_6.jsonl"
    assert eqx.tree_equal(jk.load_all(kept), saved_problems())
    for problem in saved_problems():
        jk.save(problem, path := tmp_path / "saved.json")
        assert (
            eqx.tree_equal(jk.load(path), problem) and json.loads(path.read_text())["version"] == 6
        )
        assert jk.load(path, profit_probability=0.75).profit.probability == 0.75
        with pytest.raises(ValueError, match="damaged"):
            loaded(path.read_text().replace('"profit"', '"gain"'))


def test_certain_costs_need_only_a_limit(projects):
    options = "projects.csv --limit cost<=70 --json"
    record = json.loads(projects(f"solve {options} --profit-probability 90%").out)
    assert record["x"] == [0, 1, 1, 0] and record["constraints"][0]["use"] == 60
    observed = f"{options} --observations profit=past.csv --profit-cvar 50%"
    assert json.loads(projects(f"solve {observed}").out)["value"] == approx(91.5)
    assert json.loads(projects(f"frontier {observed}").out)["steps"][0]["value"] == approx(110)


def test_the_spread_of_a_cost_and_a_row_of_totals(caplog):
    table = "name,weight,std,npv,npv sd,fee,fee sd\na,1,3,200,3,10,10%\nb,2,4,12,4,5,20%\n"
    options = {"capacity": 9, "penalty": 1, "profit_cvar": 0.5}
    own = loaded(table + "Total,3,5,212,5,15,", columns={"cost": "fee"}, **options)
    assert own.profit.weights.std.tolist() == [3, 4] and "'fee sd' is not used" in caplog.text
    of_fee = loaded(table, columns={"cost": "fee", "profit_std": "fee sd"}, **options)
    assert of_fee.profit.weights.std == approx([1, 1])


@pytest.mark.parametrize(
    ("profit", "spread", "agree"),
    [
        ("$/item", "sd ($)", True),
        ("$", "sd (US$)", True),
        ("k$", "sd ($k)", True),
        ("2024 USD", "sd (USD)", True),
        ("USD m", "sd (USD mn)", True),
        ("kEUR", "variance (k€²)", True),
        ("millions", "sd (thousands)", False),
        ("k$", "variance ($)", False),
        ("EUR", "sd (USD)", False),
    ],
)
def test_the_units_of_money(profit, spread, agree):
    table = f"mean,std,npv ({profit}),npv {spread}\n1,0,9,1"
    with contextlib.nullcontext() if agree else pytest.raises(ValueError, match="one unit"):
        assert loaded(table, capacity=9, penalty=1, profit_cvar=0.5).profit.weights.std == 1
