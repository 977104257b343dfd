"""Where both sides have labels, labels decide. Where they cannot, the reader says so."""

import io
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxknap as jk

HOSTS = "name,profit\nweb,9\ndb,5\ncache,4\n"
IDS = "VM ID,profit\n101,9\n102,5\n103,4\n"
BODY = "t1,1,4,11\nt2,2,5,12\n"
BY_NAME, BY_ORDER = [[11, 4, 1], [12, 5, 2]], [[1, 4, 11], [2, 5, 12]]


def load(items, **options):
    """Text stands for a file that holds it."""

    def opened(table):
        return io.StringIO(table) if isinstance(table, str) else table

    options |= {k: opened(options[k]) for k in options.keys() & {"observations", "covariance"}}
    return jk.load(opened(items), **{"capacity": 10, "probability": 0.9} | options)


def samples(items, observations, **options):
    return load(items, observations=observations, **options).weights.samples.tolist()


@pytest.mark.parametrize(
    "form", ["{} (cores)", "cpu.{}", "CPU_{}_avg", "cpu [{}]", "{}:9100", "load{{host={}}} [%]"]
)
@pytest.mark.parametrize("heading", ["name", "host", "Where it runs"])
def test_headings_may_add_to_the_names_which_may_stand_under_any_heading(form, heading, caplog):
    header = ",".join(["Time", *map(form.format, ["cache", "DB", "web"])])
    problem = load(HOSTS.replace("name", heading), observations=f"{header}\n{BODY}")
    assert problem.weights.samples.tolist() == BY_NAME and problem.names == ("web", "db", "cache")
    assert not caplog.text


@pytest.mark.parametrize(
    ("items", "header"),
    [
        ("name,profit\nweb,1\nweb-2,1\nweb-20,1\n", "t,cpu.web-20,cpu.web-2,cpu.web"),
        ("name,profit\nWeb,1\nweb,1\nWEB,1\n", "t,WEB,web,Web"),
        ("id,host,profit\n7,web,9\n8,db,5\n9,cache,4\n", "t,cache,db,web"),
        (HOSTS, "Export,of,two,days\nt,cache,db,web"),
        (HOSTS, "t,cache (cores),db,web"),
        (IDS, "t,103,102,101"),
        (IDS, ",103.0,102.0,101.0"),
        (IDS, "t,vm 103,vm 102,vm 101"),
    ],
)
def test_names_that_resemble_each_other_or_numbers(items, header, caplog):
    assert samples(items, f"{header}\n{BODY}") == BY_NAME and not caplog.text


def test_a_heading_of_another_host_is_not_taken():
    past = "cpu.web-2,cpu.cache,cpu.db,cpu.web\n99,1,4,11\n99,2,5,12\n"
    assert samples(HOSTS, past) == BY_NAME


@pytest.mark.parametrize(
    ("items", "header", "message"),
    [
        (HOSTS, "web (max),cache (min),db (min),web (min)", "'web' could be 'web .max.' or"),
        (HOSTS, "t,cache,db,web-2", "no column is called 'web'"),
        (HOSTS, "t,mem.cache,cpu.db,cpu.web", "no column is called 'cache'"),
        (HOSTS, "t,cache (MB),db (GB),web (GB)", "different units"),
        (HOSTS.replace("db", "web"), "t,cache,web,web", "not unique"),
        (IDS, "t,104,102,101", "no column is called '103'"),
        ("from,to,profit\na,b,1\nb,c,1\nc,a,1\n", "t,a,b,c", "'from' or by their 'to'"),
    ],
)
def test_what_would_take_a_guess_is_refused(items, header, message):
    with pytest.raises(ValueError, match=message):
        samples(items, f"{header}\n{BODY}")


def test_order_stays_where_there_are_no_names_and_is_shown_under_a_header(caplog):
    plain = "1,4,11\n2,5,12\n"
    for past in (
        plain,
        BODY,
        ",0,1,2\n" + BODY,
        pd.DataFrame(BY_ORDER),
        pl.DataFrame(BY_ORDER, orient="row"),
    ):
        assert samples(HOSTS, past) == BY_ORDER
    assert samples("mean,rank,profit\n11,3,1\n4,1,1\n1,2,1\n", plain) == BY_ORDER
    assert not caplog.text
    assert samples(HOSTS, "t,x,y,z\n" + BODY) == BY_ORDER
    assert "in order: web = 'x', db = 'y', cache = 'z'" in caplog.text
    assert samples("rank,profit\n3,1\n1,1\n2,1\n", "t,job 1,job 2,job 3\n" + BODY) == BY_ORDER
    assert "0 = 'job 1'" in caplog.text
    assert samples("asked,profit\n4,1\n1,1\n11,1\n", plain) == BY_ORDER
    assert "not read as a header, though it has the items' 'asked'" in caplog.text
    assert samples("id,profit\n1,1\n2,1\n3,1\n", "t,job 0,job 1,job 2\n" + BODY) == BY_ORDER


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_numbers_as_labels_are_never_data(order, caplog):
    frame = pd.DataFrame(BY_ORDER, columns=[101, 102, 103]).iloc[:, list(order)]
    indexed = pd.DataFrame({"profit": [9, 5, 4]}, index=[101, 102, 103])
    for items, past in itertools.product((IDS, indexed), (frame, frame.to_csv(index=False))):
        assert samples(items, past) == BY_ORDER
    assert not caplog.text
    assert len(samples(HOSTS, frame)) == 2 and f"web = '{101 + order[0]}'" in caplog.text
    assert samples("profit\n1\n1\n", pd.DataFrame([[5, 6]])) == [[5, 6]]


COVARIANCE = pd.DataFrame([[4, 1, 0], [1, 9, -2], [0, -2, 1]])


@pytest.mark.parametrize(
    "labels", [["web", "db", "cache"], ["cpu.web", "cpu.db", "cpu.cache"], [101, 102, 103]]
)
def test_a_covariance_goes_by_the_labels_of_its_rows_and_its_columns(labels, caplog):
    items = "host,VM ID,mean,profit\nweb,101,1,1\ndb,102,1,1\ncache,103,1,1\n"
    labelled = COVARIANCE.set_axis(labels).set_axis(labels, axis=1)
    mixed, alike = labelled.iloc[[1, 2, 0], [2, 0, 1]], labelled.iloc[::-1, ::-1]
    forms = [mixed, mixed.to_csv(), alike.to_csv(index=False)]
    for form in forms + [alike.to_csv(header=False)] * isinstance(labels[0], str):
        assert (
            load(items, covariance=form).weights.covariance.tolist() == COVARIANCE.values.tolist()
        )
    assert not caplog.text
    with pytest.raises(ValueError, match="no row is called 'web'"):
        load(items, covariance=",web,db,cache\ndb,1,0,0\ncache,0,1,0\nmail,0,0,1\n")


@pytest.mark.parametrize(
    ("asked", "heading", "found"),
    [
        ("Capital (Year 2)", "Capital (Year 1)", False),
        ("Custom field (Value)", "Custom field (Story Points)", False),
        ("Estimate (hours)", "Estimate (days)", False),
        ("Size (1.5)", "Size (15)", False),
        ("Q1.1", "Q11", False),
        ("cost[keeper]", "cost", False),
        ("σ", "Σ", False),
        ("capital [year1]", "Capital (Year 1)", True),
        ("Estimate", "Estimate (days)", True),
        ("Estimate (days)", "estimate", True),
        ("βαρος", "ΒΑΡΟΣ", True),
    ],
)
def test_a_named_heading_never_matches_other_brackets(asked, heading, found):
    table = f"mean,profit,{heading}\n3,9,5\n"
    for options in ({"columns": {"mean": asked}}, {"constraints": [f"{asked}<=6"]}):
        if found:
            assert load(table, std=0, **options).size == 1
        else:
            with pytest.raises(ValueError, match="no column is called"):
                load(table, std=0, **options)


@pytest.mark.parametrize("heading", ["Σ Estimate", "Σ", "VaR"])
def test_a_sum_and_a_value_at_risk_are_no_deviations(heading):
    table = f"Estimate,{heading},value\n3,3,9\n"
    with pytest.raises(ValueError, match="no column is called std"):
        load(table, columns={"mean": "Estimate"})
    assert load(table.replace(heading, "σ Estimate"), columns={"mean": "Estimate"}).weights.std == 3


def test_mu_and_sigma_of_a_log_normal_get_a_warning(caplog):
    load("mu,sigma,profit\n4.5,0.3,1\n", distribution="gamma")
    load("mean,sd,profit\n4.5,0.3,1\n", distribution="lognormal")
    assert not caplog.text
    assert load("μ,sigma,profit\n4.5,0.3,1\n", distribution="lognormal").weights.mean == 4.5
    assert "'μ' and 'sigma' usually describe the logarithm" in caplog.text
    load("m,sd,profit\n4.5,0.3,1\n", distribution="lognormal", columns={"mu": "m"})
    assert "'mu' usually describes the logarithm" in caplog.text


FRAME = pd.DataFrame({"name": list("abc"), "mean": 1, "profit": [9, 5, 4]})
COST = pd.Series({"c": 1, "b": 2, "a": 10})


@pytest.mark.parametrize(
    ("items", "series"),
    [
        (FRAME, COST),
        (FRAME.set_index("name").rename_axis(None), COST),
        (FRAME.rename(columns={"name": "host"}), COST),
        (pl.DataFrame(FRAME.to_dict("list")), COST),
        (FRAME.to_csv(index=False), COST),
        ('{"names": ["a", "b", "c"], "mean": [1, 1, 1], "profit": [9, 5, 4]}', COST),
        (FRAME, pd.Series({"z": 1, **COST})),
        (FRAME.to_csv(index=False), pd.Series({"z": 1, **COST})),
        (FRAME, pd.Series([10, 2, 1])),
        (FRAME, pd.Series([10, 2, 1]).sort_values()),
        (FRAME.set_axis([2, 0, 1]), pd.Series([2, 1, 10])),
        (FRAME.to_csv(index=False), pd.Series([10, 2, 1])),
    ],
)
def test_a_series_beside_a_table_goes_by_label(items, series, caplog):
    asked = [jk.Limit(series, at_most=3), jk.Groups(series > 5, at_most={True: 0})]
    problem = load(items, std=series / 100, constraints=asked)
    limit, groups = problem.constraints
    assert limit.amounts.tolist() == [10, 2, 1] and groups.labels == [True, False, False]
    assert problem.weights.std.tolist() == [0.1, 0.02, 0.01] and not caplog.text
    assert jk.solve(problem).x.tolist() == [0, 1, 1]


def test_a_series_that_cannot_be_aligned_is_refused_or_shown(caplog):
    def limited(items, series):
        return load(items, std=0, constraints=[jk.Limit(series, at_most=3)])

    for items, series, message in [
        (FRAME, COST.rename({"a": "z"}), "no entry labelled 'a'"),
        (FRAME, COST.drop("b"), "no entry labelled 'b'"),
        (FRAME, COST.set_axis(list("xyz")), "different pandas indexes"),
        (FRAME.set_axis([0, 2, 5]), pd.Series([10, 2, 1]), "item 1 is 1 in one and 2 in the"),
        (FRAME.assign(name=[2, 0, 1]), pd.Series(1, [1, 2, 0]), "could be the items' 'name' or"),
    ]:
        with pytest.raises(ValueError, match=message):
            limited(items, series)
    limited(FRAME.to_csv(index=False), COST.set_axis(list("xyz")))
    assert "paired in order: a = 'x'" in caplog.text


def test_an_index_that_is_another_items_name_gets_a_warning(caplog):
    problem = load("id,mean,profit\n1,1,1\n2,1,1\n", std=0, constraints=[jk.Rules(take=[1])])
    assert problem.constraints[0].take == (1,) and "write '1'" in caplog.text


TEAM = """name,mean,profit,role,stock,age [y]
ann,1,9,keeper,1,<21
bo,1,8,keeper,2,<21
cy,1,5,centre-back,1,21+
di,1,-1,centre-back,3,21+
ed,1,2,wing,2,<21
"""


@pytest.mark.parametrize(
    ("words", "once", "with_stock"),
    [
        (["role[keeper]=1"], 16, 18),
        (["role[keeper]=1", "2<=Role [centre-back]<=4"], 15, 17),
        (["role[keeper]≤2", "role[keeper]<=1", "role[wing]<=0"], 14, 14),
        (["role<=2", "role[keeper]=1"], 16, 18),
        (["age [y][<21]<=1"], 14, 14),
        (["age [y]<=2"], 22, 22),
    ],
)
def test_limits_for_each_label_as_words(words, once, with_stock):
    asked = [f"group {each}" for each in words]
    for columns, value in (({}, once), ({"quantity": "stock"}, with_stock)):
        assert jk.solve(load(TEAM, std=0, constraints=asked, columns=columns)).value == value


def test_an_unknown_label_and_a_limit_without_effect(caplog):
    with pytest.raises(ValueError, match="unknown label 'Keeper'.* is it 'keeper'"):
        load(TEAM, std=0, constraints=["group role[Keeper]=1"])
    with pytest.raises(ValueError, match="with the label 'keeper', give --group"):
        load(TEAM, std=0, constraints=["role[keeper]=1"])
    load(TEAM, std=0, constraints=["group role<=1", "group role[wing]<=2"])
    assert "every label of 'role' is tighter" in caplog.text
    load(TEAM.replace("8,keeper", "8,Keeper"), std=0, constraints=["group role[keeper]=1"])
    assert "'keeper' and 'Keeper' are two labels" in caplog.text
    assert np.isinf(
        load(TEAM, std=0, constraints=["group role[wing]<=2"]).constraints[0].at_most[0]
    )


@pytest.mark.parametrize(
    ("items", "header"),
    [
        ("name,profit\nweb app,1\ndb-1,1\ncache,1\n", "t,cache,DB.1,web_app"),
        ("id,profit\n001,1\n002,1\n003,1\n", "t,3,2,1"),
        (IDS, "t,0103,0102,0101"),
    ],
)
def test_names_may_lose_their_separators_and_ids_their_zeros(items, header, caplog):
    assert samples(items, f"{header}\n{BODY}") == BY_NAME and not caplog.text


@pytest.mark.parametrize("form", ["{}.{}", "up{{az={1} host={0} job=node}}", "{{h={} az={}}}"])
def test_headings_may_differ_in_a_zone(form, caplog):
    header = ",".join(map(form.format, ["t", "cache", "db", "web"], ["", "eu", "eu", "us"]))
    assert samples(HOSTS, f"{header}\n{BODY}") == BY_NAME and "check that" in caplog.text


def test_a_second_heading_of_an_item_is_not_passed_over_in_silence(caplog):
    assert samples(HOSTS, "web-1,cache-0,db-0,web-0\n9,1,4,11\n9,2,5,12\n") == BY_NAME
    assert "'web' is read from 'web-0'" in caplog.text and "not from 'web-1'" in caplog.text
    with pytest.raises(ValueError, match="different units"):
        samples(HOSTS, "t,cache_mb,db_gb,web_gb\n" + BODY)


def test_ids_under_a_heading_of_times_are_no_observation(caplog):
    for first, second in (("day", "night"), ("on time", "late"), ("base", "run 2")):
        assert samples(HOSTS, f"{first},1,4,11\n{second},2,5,12\n") == BY_ORDER and not caplog.text
    for corner in ("Time", "Week", "Start date"):
        assert samples(HOSTS, f"{corner},103,102,101\n{BODY}") == BY_ORDER
        with pytest.raises(ValueError, match="no column is called '102'"):
            samples(IDS, f"{corner},104,105,101\n{BODY}")
    assert caplog.text.count("in order: web = '103'") == 3
    assert len(samples(HOSTS, ",103,102,101\n" + BODY)) == 3 and "has no label" in caplog.text


def test_a_frames_made_up_labels(caplog):
    items = "id,profit\n2,1\n0,1\n1,1\n"
    assert samples(items, pl.DataFrame(BY_ORDER, orient="row")) == BY_ORDER and not caplog.text
    assert samples(items, pd.DataFrame(BY_ORDER))[0] == [11, 1, 4]
    assert "not in their order: 2 = 'column 2'" in caplog.text
    with pytest.raises(ValueError, match="transpose it"):
        samples(IDS, pd.DataFrame(np.eye(3), index=[103, 102, 101]))


def test_the_warning_of_order_is_given_just_where_order_decides(caplog):
    def variances(text):
        items = "name,mean,profit\nweb,1,1\ndb,1,1\n"
        return load(items, covariance=text).weights.covariance.diagonal().tolist()

    assert variances(",V1,V2\ndb,1,0\nweb,0,2\n") == [2, 1] and not caplog.text
    assert variances("x,1,0\ny,0,2\n") == [1, 2] and "web = 'x', db = 'y'" in caplog.text
    assert samples("name,profit\nweb,1\n", "db\n7\n") == [[7]] and "web = 'db'" in caplog.text


def test_a_row_of_maxima_among_observations_gets_a_warning(caplog):
    assert len(samples(HOSTS, BODY + "Max,2,5,12\n")) == 3 and "row 3 counted" in caplog.text


def test_items_that_a_second_table_names_still_go_by_index():
    hosts, past = HOSTS.replace("name", "host"), "t,cache,db,web\n" + BODY
    problem = load(hosts, observations=past, constraints=["take 2", "leave db"])
    assert (problem.constraints[0].take, problem.constraints[1].leave) == ((2,), (1,))
