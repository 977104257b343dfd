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
