import re
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import jaxknap as jk
from tests.cases import approx
from tests.cli.test_commands import run, strict  # noqa: F401
from tests.cli.test_decisions import rows_of

JOBS = "name,mean,std,n,memory\nweb,8,2,8,1\ndb,20,1,2,6\n"
PACK = "pack jobs.csv --capacity 42 --probability 97.7% --column quantity=n"


@pytest.fixture(name="jobs")
def with_jobs(run):  # noqa: F811
    Path("jobs.csv").write_text(JOBS)
    return run


def test_the_fewest_bins_need_no_profits(jobs):
    shown = jobs(PACK).out
    assert "web ×4" in shown and "for each bin, not for all" in shown
    (record,) = strict(jobs(f"{PACK} --capacity 43 --json -o bins.csv").out)
    assert (record["count"], record["bound"], record["count_without_pooling"]) == (3, 3, 4)
    assert sorted(item for each in record["bins"] for item in each["items"]) == list(range(10))
    rows = rows_of("bins.csv")
    assert [int(row["bin"]) for row in rows] == record["bin"]
    assert max(float(row["bin_overload_probability"]) for row in rows) <= 0.023


def test_constraints_hold_in_each_bin(jobs):
    (record,) = strict(jobs(f"{PACK} --capacity 999 --limit memory<=7 --json").out)
    assert record["count"] == 3


def test_a_pair_is_about_any_copy(jobs):
    (record,) = strict(jobs(f"{PACK} --capacity 999 --excludes web db --json").out)
    assert record["bin"] == [0] * 8 + [1] * 2
    (record,) = strict(jobs(f"{PACK} --capacity 62 --requires web db --json").out)
    assert sorted(record["bin"]) == [0] * 5 + [1] * 5 and record["count_without_pooling"] is None


def test_a_schedule_and_the_most_value(jobs):
    line = "pack jobs.csv --capacity 20 --penalty 1 --bins 2"
    (record,) = strict(jobs(f"{line} --all --json").out)
    assert record["value"] == approx(-0.3989422804, rel=1e-8)
    assert "rate" in jobs(line, code=1).err
    assert "Left out: web" in jobs(f"{line} --bins 1 --column profit=memory").out


def test_a_misfit_is_named(jobs):
    assert "item 'db' fits no bin" in jobs(f"{PACK} --capacity 20", code=1).err


def test_observations_need_only_names(jobs):
    Path("names.csv").write_text("name\na\nb\nc\n")
    Path("seen.csv").write_text("c,a,b\n5,1,9\n5,9,1\n")
    line = "pack names.csv --observations seen.csv --capacity 10 --probability 100% --json"
    (record,) = strict(jobs(line).out)
    assert record["bin"] == [0, 0, 1] and record["count_without_pooling"] == 3


def test_the_picture(jobs):
    jobs(f"{PACK} -o bins.png")
    assert Path("bins.png").read_bytes().startswith(b"\x89PNG")
    problem = jk.load("jobs.csv", capacity=21.9, probability=0.9, profit=0)
    ax = jk.plot_packing(problem, jk.pack(problem), Figure().subplots())
    assert [bar.get_height() for bar in ax.patches] == [8, 20] and len(ax.texts) == 2
    with pytest.raises(ValueError, match="result of jk.pack"):
        jk.plot_packing(problem, jk.solve(problem))


def test_a_given_profit_serves_only_where_there_is_none(jobs):
    options = {"capacity": 9, "probability": 0.9, "profit": 2}
    assert jk.load("jobs.csv", **options).profit.tolist() == [2, 2]
    assert jk.load("jobs.csv", columns={"profit": "n"}, **options).profit.tolist() == [8, 2]


def test_a_failure_is_written_and_no_bins_are_drawn(jobs):
    jobs(f"{PACK} --bins 1 --all -o none.json", code=1)
    assert strict(Path("none.json").read_text())[0]["status"] == "failed"
    jobs(f"{PACK} --leave web --leave db -o none.png")
    assert Path("none.png").exists()


UNEQUAL = "pack jobs.csv --probability 97.7% --column quantity=n"
TYPES = "Instance type;capacity;memory;Price;Stock;gpus\nsmall;22;6;1,00;;0\nlarge;85;99;2,50;1;1\n"


def test_bins_of_several_sizes(jobs):
    line = f"{UNEQUAL} --column profit=memory --bin 1 --bin 43x2 --bin 12"
    (record,) = strict(jobs(f"{line} --json -o bins.csv").out)
    assert record["value"] == 17 and record["count"] == 3
    assert [(a["bin"], a["capacity"]) for a in record["bins"]] == [(1, 43), (2, 43), (3, 12)]
    assert max(each["overload_probability"] for each in record["bins"]) <= 0.023
    of_items = {row["bin"]: row["bin_capacity"] for row in rows_of("bins.csv")}
    assert of_items == {"-1": "", "1": "43", "2": "43", "3": "12"}
    assert "3 of 4" in jobs(f"{line} -o bins.png").out and Path("bins.png").stat().st_size
    named = f"{UNEQUAL} --limit memory<=1 --all --bin capacity=99,memory=10x2 --json"
    assert strict(jobs(named).out)[0]["count"] == 2
    assert "no capacity" in jobs(f"{UNEQUAL} --limit memory<=1 --all --bin memory=9", code=1).err


def test_the_cheapest_bins(jobs, caplog):
    Path("types.csv").write_text(TYPES)
    line = f"{UNEQUAL} --limit memory<=1 --bin-types types.csv"
    (record,) = strict(jobs(f"{line} --json -o bins.csv").out)
    assert (record["cost"], record["bound"]) == (4.5, 4.5) and "not used: 'gpus'" in caplog.text
    assert sorted(each["type"] for each in record["bins"]) == ["large", "small", "small"]
    assert {row["bin_type"] for row in rows_of("bins.csv")} == {"large", "small"}
    assert "large ×1" in jobs(f"{line} -o bins.svg").out
    assert "is an input file" in jobs(f"{line} -o types.csv", code=1).err
    Path("types.json").write_text('[{"size": 22}, {"size": 200, "count": 0}]')
    assert strict(jobs(f"{UNEQUAL} --bin-types types.json --json").out)[0]["cost"] == 6


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "is empty"),
        ("name,cost\nsmall,1", "at least one of 'capacity'"),
        ("name,capacity,cost", "has 0 types"),
        ("name,capacity,cost\nsmall,,1", "row 2, column 'capacity'"),
        ("name,capacity,cost\nsmall,50,1,5\nlarge,60,2", "row 3 has more|row 2 has more"),
        ("name,capacity,cost\nsmall,50,-1", "row 2: a bin's cost"),
        ("name,capacity,count\nsmall,50,1.5", "row 2: a bin's count"),
        ("name,capacity\nsmall,50 kg\nlarge,1 t", "units are mixed"),
        ("name,capacity,count\nvan,50,1", "stock is too small.*1 of 'van'"),
        ("name,capacity\nsmall,50\nTotal,50", "row 3 is a total"),
        ("name,capacity\nsmall,15", "item 'db' fits no bin"),
    ],
)
def test_a_bad_table_of_types(jobs, table, message):
    Path("types.csv").write_text(table)
    assert re.search(message, jobs(f"{UNEQUAL} --bin-types types.csv", code=1).err)


def test_balance_needs_no_capacity_and_no_profits(jobs):
    line = "balance jobs.csv --column quantity=n --bins 2"
    (record,) = strict(jobs(f"{line} --std 0 --json").out)
    assert (record["value"], record["bound"], record["ok"]) == (52, 52, True)
    assert "give a probability" in jobs(line, code=1).err
    (record,) = strict(jobs(f"{line} --probability 90% --json -o shards.png").out)
    assert record["bins"][0]["overload_probability"] == approx(0.1)
    assert "no packing needs less than" in jobs(f"{line} --probability 90% -o shards.csv").out
    assert {row["bin"] for row in rows_of("shards.csv")} == {"0", "1"}
