import io
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxknap as jk
from tests.cases import DATA, approx, both_kinds, correlated, needs_data, regular

RECORD = {"mean": [1, 2], "std": [0.5, 0], "profit": [3, 4], "capacity": 2, "penalty": 5}
WEIGHTS = [
    jk.Normal,
    jk.Gamma,
    jk.LogNormal,
    correlated,
    lambda mean, std: jk.MultivariateNormal.from_factors(mean, std, std[:, None]),
    lambda mean, std: jk.Scenarios([mean, std]),
]


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@both_kinds
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("x64", [True, False])
def test_saved_problems_read_back_exactly(kind, weights, x64, tmp_path):
    with jax.enable_x64(x64):
        problem = regular(kind, 3, weights=weights).replace(names=("a", "日本\n", "=1"))
        jk.save(problem, tmp_path / "problem.json")
        assert_same(jk.load(tmp_path / "problem.json"), problem)


def test_float32_batches_read_back_exactly(tmp_path):
    weights = jk.Normal(np.float32([[0.1, 2], [3, 4]]), np.float32([1, 1]))
    problem = jk.ChanceConstrained(weights, [3, 4], 1 - 1e-10, profit=[1, 2])
    jk.save(problem, tmp_path / "problem.json")
    assert_same(jk.load(tmp_path / "problem.json"), problem)


def test_version_1_still_opens():
    problems = jk.load_all(Path(__file__).with_name("version_1.jsonl"))
    mean, std = [1.5, 2.0], [0.5, 0.25]
    expected = [
        jk.SimpleRecourse(jk.Normal(mean, std), 3, 5, rate=[2, 3], names=["tent", "stove"]),
        jk.ChanceConstrained(
            jk.MultivariateNormal(mean, [[1, -0.5], [-0.5, 1]]), 3, safety_factor=2, profit=[2, 3]
        ),
        jk.ChanceConstrained(
            jk.MultivariateNormal.from_factors(mean, std, [[1], [-1]]), 3, 0.9, profit=[2, 3]
        ),
        jk.ChanceConstrained(jk.Gamma(np.float32(mean), np.float32(std)), 3, 0.9, profit=[2, 3]),
        jk.SimpleRecourse(jk.LogNormal(mean, std), 3, 5, profit=[2, 3]),
        jk.SimpleRecourse(jk.Scenarios([mean, std]), 3, 5, profit=[2, 3]),
    ]
    assert_same(problems, expected)


def test_options_replace_what_the_file_says():
    problem = jk.load(
        io.StringIO(json.dumps(RECORD)), probability=0.9, capacity=7, distribution="gamma"
    )
    assert (problem.probability, problem.capacity, type(problem.weights)) == (0.9, 7, jk.Gamma)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested too deeply"),
        ("1000000000 5 1\n1 1 1\n", "more than the limit"),
        ("3 5 1\n1 1 1\n", "announces 3 items, but 1 follow"),
        ("1 5 1\n1 1 -1\n", "row 2: a weight cannot be negative"),
        ('{"mean": [1], "mean": [2]}', "given twice"),
        ('{"mean": [1', "invalid JSON"),
        ("[]", "holds no problem"),
        ('{"format": "jaxknap", "version": 99}', "upgrade jaxknap"),
        ('{"format": "jaxknap", "version": 1}', "damaged"),
        (json.dumps(RECORD | {"std": [1, None]}), "std .* item 1"),
        (json.dumps(RECORD | {"variance": [1, 1]}), "std and variance"),
        (json.dumps(RECORD | {"rho": 2}), "rho must be"),
        (json.dumps(RECORD | {"capacity": None}), "no capacity"),
        (json.dumps([RECORD, RECORD]), "use load_all"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_files_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        jk.load(io.StringIO(text))


@needs_data
def test_published_formats():
    assert jk.solve(jk.load_all(DATA / "normal_instances_25.json")[0]).value == approx(
        356.907119, abs=1e-6
    )
    assert_same(
        jk.load(DATA / "cohn_barnhart.csv", capacity=2000, penalty=5), jk.cohn_barnhart(penalty=5)
    )
