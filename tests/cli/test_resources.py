"""Several resources in tables, on the command line, and in saved files."""

import io
import json
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxknap as jk
from tests.cases import approx
from tests.cli.test_commands import run  # noqa: F401

VMS = """name,cpu,cpu std,memory (GB),memory sd,Price,value
web,4,1,10,2,3,9
db,6,2,40,3,8,20
cache,2,0.5,30,1,2,8
batch,8,3,12,6,5,11
"""
BOTH = "--resource cpu<=16@99% --resource memory<=64@99%"
OBSERVED = "--observations cpu=cpu.csv --observations memory=memory.csv"
JOINT = f"{OBSERVED} --resource cpu<=11 --resource memory<=55 --joint 75%"
CPU = np.array([[4, 6, 2, 8], [4, 9, 2, 8], [3, 6, 1, 7], [5, 5, 2, 9]])
MEMORY = np.array([[10, 40, 30, 12], [20, 40, 31, 9], [9, 41, 29, 9], [10, 42, 30, 20]])


def expected():
    cpu = jk.Normal([4, 6, 2, 8], [1, 2, 0.5, 3])
    memory = jk.Normal([10, 40, 30, 12], [2, 3, 1, 6])
    resources = [
        jk.Resource(cpu, at_most=16, probability=0.99, name="cpu"),
        jk.Resource(memory, at_most=64, probability=0.99, name="memory"),
    ]
    return jk.Knapsack([9, 20, 8, 11], resources, names=["web", "db", "cache", "batch"])


def observations(rows, order=range(4)):
    lines = (f"day {k}," + ",".join(map(str, rows[k])) for k in order)
    return "\n".join(["when,web,db,cache,batch", *lines])


@pytest.fixture
def vms(run):  # noqa: F811
    Path("vms.csv").write_text(VMS)
    Path("cpu.csv").write_text(observations(CPU))
    Path("memory.csv").write_text(observations(MEMORY, [3, 2, 1, 0]))
    return run


def loaded(text=VMS, **options):
    return jk.load(io.StringIO(text), **options)


def test_each_resource_has_its_own_columns():
    assert eqx.tree_equal(loaded(resources=["cpu<=16@99%", "memory<=64@0.99"]), expected())
    assert eqx.tree_equal(loaded(resources=["cpu<=16", "memory≤64"], probability=0.99), expected())
    words = ["cpu >= 5 @ cvar=90%", "memory<=64@penalty=2", "Price<=9@safety-factor=1"]
    cpu, memory, price = loaded(resources=words, std="10%").resources
    assert (cpu.at_least, cpu.cvar, memory.penalty, price.safety_factor) == (5, 0.9, 2, 1)
    assert price.weights.std == approx([0.3, 0.8, 0.2, 0.5]) and cpu.weights.std[0] == 1


def test_a_capacity_stays_the_first_resource():
    problem = loaded(columns={"mean": "cpu"}, capacity=16, penalty=3, resources="memory<=64@99%")
    assert isinstance(problem, jk.SimpleRecourse) and problem.weights.std[1] == 2
    assert problem.resource_names == ["capacity", "memory"]


def test_a_cost_is_taken_from_the_profit():
    options = {"resources": ["cpu>=5@95%"], "columns": {"cost": "Price"}}
    assert loaded(**options).profit.tolist() == [6, 12, 6, 6]
    assert loaded(VMS.replace("value", "note"), **options).profit.tolist() == [-3, -8, -2, -5]
    options["columns"] = {"cost": "value"}
    assert loaded(**options).profit.tolist() == [-9, -20, -8, -11]


def test_an_item_that_lacks_one_resource_is_left_out_of_all(caplog):
    text = VMS.replace("40,3", "40,").replace("Price", "quantity")
    options = {"resources": ["cpu<=16@99%", "memory<=64@99%"], "columns": {"quantity": "quantity"}}
    with pytest.raises(ValueError, match="row 3, column 'memory sd'"):
        loaded(text, **options)
    problem = loaded(text, **options, skip_incomplete=True, constraints=["count<=4"])
    assert problem.names == ("web",) * 3 + ("cache",) * 2 + ("batch",) * 5
    assert [each.weights.mean[3] for each in problem.resources] == [2, 30]
    assert len(caplog.records) == 1


def test_observations_are_paired_by_their_times():
    def joint(memory, **options):
        files = {"cpu": io.StringIO(observations(CPU)), "memory": io.StringIO(memory)}
        words = ["cpu<=11", "memory<=55"]
        return loaded(observations=files, resources=words, joint=0.75, **options).resources

    np.testing.assert_array_equal(
        joint(observations(MEMORY, [3, 1, 0, 2]))[1].weights.samples, MEMORY
    )
    with pytest.raises(ValueError, match="not paired: 'cpu' has 4, and 'memory' has 3"):
        joint(observations(MEMORY, [3, 1, 0]))
    with pytest.raises(ValueError, match="only the first has the label 'day 2'"):
        joint(observations(MEMORY).replace("day 2", "day 9"))
    cpu, memory = joint(observations(MEMORY).replace("41", ""), skip_incomplete=True)
    np.testing.assert_array_equal(cpu.weights.samples, CPU[[0, 1, 3]])
    np.testing.assert_array_equal(memory.weights.samples, MEMORY[[0, 1, 3]])


def paired(cpu, memory, **options):
    files = {"cpu": cpu, "memory": memory}
    files = {
        k: io.StringIO(a.replace("|", "\n")) if isinstance(a, str) else a for k, a in files.items()
    }
    words = ["cpu<=8", "memory<=16"]
    problem = loaded(
        "name,value\na,3\nb,2", observations=files, resources=words, joint=0.75, **options
    )
    return [each.weights.samples[:, 0].tolist() for each in problem.resources]


def test_no_observation_is_paired_with_another_times():
    assert paired("hour,a,b|1,1,1|2,2,2", "hour,a,b|2,20,2|1,10,1") == [[1, 2], [10, 20]]
    assert paired("c,a,b|0.5,1,1|0.7,2,2", "c,a,b|0.7,10,2|0.5,20,1") == [[1, 2], [10, 20]]
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": 1.0})
    assert paired(frame, 10 * frame.iloc[[2, 0, 1]]) == [[1, 2, 3], [10, 20, 30]]
    gaps = ("a,b|1,1|,|3,3|4,4", "a,b|10,10|20,20|,|40,40")
    assert paired(*gaps, skip_incomplete=True) == [[1, 4], [10, 40]]
    for files, skip in ((gaps, False), (("a,b|1,1|2,2|3,3", "a,b|10,1|20,2"), True)):
        with pytest.raises(ValueError, match="not paired"):
            paired(*files, skip_incomplete=skip)


def test_one_log_has_a_column_for_each_resource(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("t,vm,cpu,memory\n2,a,2,20\n1,a,1,10\n1,b,1,1\n2,b,1,1")
    columns = {"item": "vm", "time": "t"}
    assert paired(log, log, log_columns=columns) == [[1, 2], [10, 20]]
    with pytest.raises(ValueError, match="one column of the same log"):
        paired(log, log, log_columns=columns | {"weight": "cpu"})


def test_a_plain_std_belongs_to_the_plain_weight():
    text = "weight,std,volume,value\n4,1,10,9"
    weight, volume = loaded(text, resources=["weight<=5@90%", "volume<=60@90%"], std=0).resources
    assert (weight.weights.std, volume.weights.std) == (1, 0)
    with pytest.raises(ValueError, match="no column is called 'volume std'"):
        loaded(text, resources=["volume<=60@90%"])
    assert (
        loaded("output,std,value\n4,1,9", resources="output>=1@90%").resources[0].weights.std == 1
    )
    with pytest.raises(ValueError, match="a rate is per unit of one weight"):
        loaded(text.replace("value", "rate"), resources=["weight<=5@1", "volume<=6@1"], std=0)


def test_a_band_on_one_column():
    names = loaded(resources=["cpu<=16@99%", "cpu>=2@90%"]).resource_names
    assert names == ["cpu", "cpu_at_least"]


def test_only_the_resource_that_a_frontier_varies_needs_no_measure(vms):
    line = "frontier vms.csv --focus memory --resource memory<=64 --json --resource cpu<=16"
    assert "'cpu' needs a measure of risk" in vms(line, 1).err
    assert json.loads(vms(f"{line}@99%").out)["steps"][0]["value"] == 29


def test_rounding_does_not_bind(vms):
    line = "solve vms.csv --resource cpu<=16@cvar=100% --resource memory<=64@penalty=1 --json"
    assert json.loads(vms(line).out)["resources"][1]["binds"] is False


def test_the_report_shows_each_resource(vms):
    problem = expected()
    record = json.loads(vms(f"solve vms.csv {BOTH} --json").out)
    figures = jk.evaluate(problem, jk.solve(problem).x)
    prices = jk.relax(problem).stats["resource_prices"]
    assert record["value"] == 29 and prices.any()
    for found, load, price in zip(record["resources"], figures.resources, prices, strict=True):
        shown = [found[name] for name in ("load", "overload_probability", "shadow_price")]
        assert shown == approx([load.load, load.overload_probability, price])
        assert found["binds"] == (price != 0)
    text = vms(f"solve vms.csv {BOTH}").out
    assert "<= 64 at 99%" in text and "shadow price" in text and "memory mean from" in text


def test_a_joint_probability(vms):
    record = json.loads(vms(f"solve vms.csv {JOINT} --json").out)
    assert record["x"] == [1, 1, 0, 0] and record["resources"][0]["joint_probability"] == 0.75
    bins = json.loads(vms(f"pack vms.csv {JOINT} --json").out)["bins"]
    assert max(each["joint risk"] for each in bins) <= 0.25 and len(bins) == 2


def test_a_conflict_names_its_resources(vms):
    shown = vms(f"solve vms.csv {BOTH} --resource Price>=16@90% --std 0 --limit count>=1", 1).out
    assert (
        "In conflict:" in shown and "Price" in shown and "count" not in shown.split("conflict")[1]
    )


@pytest.mark.parametrize("problem", [BOTH, JOINT])
@pytest.mark.parametrize(
    "command",
    [
        "solve --best 3 --focus memory -o out.png",
        "relax -o out.csv",
        "frontier --focus memory -o out.json",
        "explain -o out.csv",
        "pack --bins 1 --focus memory -o out.png",
        "pack -o out.csv",
        pytest.param("sensitivity --focus memory -o out.json", marks=pytest.mark.slow),
        pytest.param(
            "sweep --vary memory=50,60 --vary probability=0.7,0.9 -o out.csv",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_every_command(vms, command, problem):
    name, *options = command.split()
    assert "optimal" in vms(f"{name} vms.csv {problem} {' '.join(options)}").out
    assert Path(options[-1]).stat().st_size


def test_a_backtest(vms):
    assert "correlated normal" in vms(f"backtest vms.csv {JOINT} --folds 2").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--resource cpu<16@99%", "write a resource as NAME<=N"),
        ("--resource cpu<=16@", "write a resource as NAME<=N"),
        ("--resource cpu<=16@var=3", "write a resource as NAME<=N"),
        ("--resource cpu<=16@99", "resource 'cpu': probability must be between"),
        ("--resource cpu<=16", "'cpu' needs a measure of risk"),
        ("--resource disk<=16@99%", "no column is called 'disk'"),
        ("--resource Price<=16@99%", "no column is called 'Price std'"),
        ("--resource cpu<=9@99% --resource cpu<=16@90%", "two resources have the name 'cpu'"),
        ("--resource cpu<=16 --resource memory<=64 --joint 95%", "give --observations cpu=FILE"),
        ("--capacity 9 --penalty 1 --joint 95%", "needs resources"),
        (f"{BOTH} --joint 95%", "for the resources without @"),
        (f"{BOTH} --penalty 3", "penalty applies to nothing"),
        (f"{BOTH} --observations cpu.csv", "say which resource"),
        (f"{BOTH} --observations disk=cpu.csv", "observations of 'disk', but no such resource"),
        (f"{BOTH} --focus disk", "not 'disk'"),
        (f"{BOTH} --method arrow-hurwicz", "takes one resource"),
        (f"{JOINT} -o memory.csv", "is an input file"),
    ],
)
def test_bad_options_are_named(vms, options, message):
    assert message in vms(f"solve vms.csv {options}", 1).err


def saved_mix():
    rows = jk.Scenarios(np.float32([[1, 2], [3, 1]]))
    members = [jk.Resource(rows, at_most=3, name="cpu"), jk.Resource(rows, at_least=1)]
    histories = jk.Discrete.from_histories([[2, 1, 2], [4]])
    constraints = [
        jk.Limit(1, at_most=2),
        jk.Joint(members, 0.9999999, name="both"),
        jk.Resource(histories, at_least=1, cvar=0.9),
        jk.Resource(jk.Normal([1, 2], 1), at_most=[3, 4], penalty=2),
    ]
    return jk.Knapsack([-1, 2], constraints, names=["a", "b"])


def test_format_version_5(tmp_path):
    jk.save(saved_mix(), tmp_path / "saved.json")
    for path in (tmp_path / "saved.json", Path(__file__).parents[1] / "files" / "version_5.json"):
        assert eqx.tree_equal(jk.load(path), saved_mix())
        assert json.loads(path.read_text())["version"] == 5
    with pytest.raises(ValueError, match="no weights of its own, to which capacity could apply"):
        jk.load(path, capacity=3)
    text = path.read_text()
    for damaged in (text.replace('"at_least"', '"over"'), text.replace('"resources"', '"x"')):
        with pytest.raises(ValueError, match="damaged"):
            loaded(damaged)


def test_a_resource_joins_the_capacity_that_a_file_states():
    item = {"mean": 3, "std": 1, "memory": 10, "memory std": 2, "value": 9}
    record = {"capacity": 5, "probability": 0.9, "items": [item, item | {"value": 20}]}
    problem = loaded(json.dumps(record), resources=["memory<=64@99%"])
    assert problem.resource_names == ["capacity", "memory"] and jk.solve(problem).value == 20


def test_observations_whose_times_repeat_are_paired_by_position(caplog):
    def past(gap):
        rows = (f"2024-01-01,{hour},{'' if hour == gap else hour}" for hour in range(1, 6))
        return io.StringIO("\n".join(["date,web,db", *rows]))

    options = {"resources": ["cpu<=9", "memory<=9"], "joint": 0.6, "skip_incomplete": True}
    problem = loaded(
        "name,value\nweb,1\ndb,2", observations={"cpu": past(1), "memory": past(5)}, **options
    )
    assert [each.weights.samples[:, 0].tolist() for each in problem.resources] == [[2, 3, 4]] * 2
    assert "their times repeat" in caplog.text


@pytest.mark.parametrize(
    ("header", "row"),
    [("value ($),cost (k$)", "2000,3"), ("value,cost", "$2000,€3"), ("value,cost (%)", "2000,3")],
)
def test_a_cost_must_be_in_the_unit_of_the_profit(header, row):
    with pytest.raises(ValueError, match="one unit|cannot be in %"):
        loaded(f"cpu,cpu std,{header}\n4,1,{row}", resources="cpu<=9@99%", columns={"cost": "cost"})


@pytest.mark.parametrize(
    ("header", "resource", "warning"),
    [
        ("cpu (%),cpu std,a,b", "cpu (%)", None),
        ("cpu mean,cpu std,a,b", "cpu mean", None),
        ("cpu (summer),cpu std (summer),cpu (winter),cpu std (winter)", "cpu (summer)", None),
        ("cpu,cpu std,cpu sd,b", "cpu", "from 'cpu std', not 'cpu sd'"),
        ("cpu avg,cpu std,cpu,b", "cpu", "from 'cpu avg', not 'cpu'"),
    ],
)
def test_the_columns_of_a_resource(header, resource, warning, caplog):
    table = f"{header},memory,memory std,value\n4,1,7,2,10,3,9"
    own, _ = loaded(table, resources=[f"{resource}<=9@99%", "memory<=64@99%"]).resources
    assert (own.weights.mean.tolist(), own.weights.std.tolist()) == ([4], [1])
    assert warning in caplog.text if warning else not caplog.text


def test_two_measures_on_one_column_and_a_cost_that_looks_like_a_rate(caplog):
    words = ["cpu<=16@99%", "cpu<=12@penalty=5"]
    problem = loaded(
        VMS.replace("Price", "Price per MWh"), resources=words, columns={"cost": "Price per MWh"}
    )
    assert problem.resource_names == ["cpu", "cpu_penalty"] and "looks like a rate" in caplog.text
