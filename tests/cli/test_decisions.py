import csv
from pathlib import Path

import pytest

from tests.cli.test_commands import run, strict  # noqa: F401

GEAR = (
    "name,mean,std,profit,n\ntent,10,1,60,1\nstove,20,4,100,1\nwater,30,3,120,1\nrope,15,5,50,3\n"
)
CHANCE = "gear.csv --capacity 52 --probability 95%"


@pytest.fixture(name="gear")
def with_gear(run):  # noqa: F811
    Path("gear.csv").write_text(GEAR)
    return run


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_the_best_few(gear):
    (record,) = strict(gear(f"solve {CHANCE} --best 3 --json -o best.csv").out)
    assert record["value"] == 180 and record["all_status"] == "optimal"
    assert [each["x"] for each in record["alternatives"]][1:] == [[1, 1, 0, 0], [0, 1, 0, 1]]
    assert [(row["loss"], row["adds"], row["drops"]) for row in rows_of("best.csv")][1:] == [
        ("20", "stove", "water"),
        ("30", "stove, rope", "tent, water"),
    ]
    assert "There are no more." in gear(f"solve {CHANCE} --best 9 --differ-by 3").out
    assert (
        "No more found: stopped at the node" in gear(f"solve {CHANCE} --best 9 --node-limit 2").out
    )


def test_copies_that_a_rule_names_are_one_answer(gear):
    line = "solve gear.csv --capacity 99 --penalty 1 --column quantity=n --requires tent rope"
    (record,) = strict(gear(f"{line} --best 40 --json").out)
    assert len(record["alternatives"]) == 2 * 2 * (4 + 3)
    assert "rope ×2" in gear(f"{line} --best 40").out


def test_a_frontier_needs_no_probability(gear):
    (record,) = strict(gear("frontier gear.csv --capacity 52 --lowest 80% --json -o steps.csv").out)
    assert [step["value"] for step in record["steps"]] == [210, 180]
    assert [row["drops"] for row in rows_of("steps.csv")] == ["", "stove, rope"]
    assert "after_penalty" in gear("frontier gear.csv --capacity 52 --penalty 9").out
    assert "is safer than the last" in gear(f"frontier {CHANCE} --take stove --take water").out


def test_an_item_that_cannot_flip(gear):
    (record,) = strict(gear(f"explain {CHANCE} --take tent --json -o flips.csv").out)
    tent, stove, *_ = record["items"]
    assert (tent["loss"], tent["possible"], tent["flip"]) == (None, False, None)
    assert (stove["loss"], stove["flip"]) == (20, [1, 1, 0, 0])
    assert [row["loss"] for row in rows_of("flips.csv")] == ["inf", "20", "20", "70"]
    assert gear(f"explain {CHANCE} --column quantity=n").out.count("rope   out") == 1


@pytest.mark.parametrize("command", ["solve", "solve --best 2", "frontier", "explain"])
def test_pictures_and_problems_without_a_selection(gear, command):
    gear(f"{command} {CHANCE} -o picture.svg")
    assert Path("picture.svg").read_text().count("<path") > 10
    impossible = f"{command} {CHANCE} --take tent --take stove --take water"
    assert "no feasible selection" in gear(impossible, 1).out
    assert strict(gear(f"{impossible} --json -o none.csv", 1).out)[0]["status"] == "failed"


@pytest.mark.parametrize(
    ("options", "message", "code"),
    [
        ("--differ-by 2", "needs --best", 1),
        ("--best 2 --method newton", "no --method", 1),
        ("--best 0", "at least 1", 2),
    ],
)
def test_options_that_do_not_go_together(gear, options, message, code):
    assert message in gear(f"solve {CHANCE} {options}", code).err
