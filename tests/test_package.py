"""The public interface is a promise: `interface.txt` may gain lines, but loses none.

A signature may gain optional arguments, and a command options. A further line for the same name
pins those too.
"""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxknap as jk
from jaxknap.cli.arguments import build_parser

LAYERS = [
    "core",
    "weights",
    "problems",
    "estimators",
    "relaxation",
    "search",
    "packing",
    "analysis",
    "files",
    "cli",
]
METHODS = {
    "ArrowHurwicz": "init step finish",
    "Backtest": "table",
    "Convolution": "overload_gradient fit_gradient",
    "Discrete": "sample normal_fit from_histories",
    "Explanation": "table",
    "Frontier": "table",
    "Gamma": "sample normal_fit",
    "IntegrationByParts": "overload_gradient fit_gradient",
    "LogNormal": "sample normal_fit",
    "MultivariateNormal": "sample from_factors",
    "Normal": "sample",
    "Pathwise": "overload_gradient",
    "Scenarios": "sample normal_fit",
    "Sensitivity": "table",
    "StochasticGradient": "init step finish",
    "Sweep": "table to_csv",
}
PROPERTIES = ("resources", "feasible")
RESULTS = (jk.Backtest, jk.Evaluation, jk.Sensitivity, jk.Simulation, jk.Solution, jk.Sweep)
RESULTS += (jk.Explanation, jk.Frontier, jk.Packing)


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def interface():
    for name in jk.__all__:
        thing = getattr(jk, name)
        if thing is jk.Status:
            yield from (f"Status.{status.name} = {status.value}" for status in thing)
        elif thing in RESULTS:
            fields = (field.name for field in dataclasses.fields(thing))
            yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))
            yield from (f"{name}.{each}" for each in vars(thing) if each in PROPERTIES)
        else:
            yield name + signature(thing.__init__ if inspect.isclass(thing) else thing)
        for method in METHODS.get(name, "").split():
            yield f"{name}.{method}{signature(getattr(thing, method))}"
    for name, command in build_parser()._actions[-1].choices.items():
        yield f"jaxknap {name} " + " ".join(sorted(command._option_string_actions))


def keeps(released, current):
    """Whether a call that fitted the released line fits the current one, and means the same."""
    if released.startswith("jaxknap "):
        return set(released.split()) <= set(current.split())
    if "(" not in released:
        return released == current

    def parameters(line):
        return list(
            inspect.signature(
                eval(f"lambda {line[line.index('(') + 1 : -1]}: 0")
            ).parameters.values()
        )

    old, new = parameters(released), parameters(current)
    positional = [p for p in old if p.kind == p.POSITIONAL_OR_KEYWORD]
    added = [p for p in new if p not in old]
    optional = all(p.default is not p.empty for p in added)
    return new[: len(positional)] == positional and all(p in new for p in old) and optional


def subject(line):
    return " ".join(line.split()[:2]) if line.startswith("jaxknap ") else re.split(r"[( ]", line)[0]


def test_public_names_and_signatures():
    current = {subject(line): line for line in interface()}
    pinned = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert [line for line in pinned if not keeps(line, current.get(subject(line), "gone()"))] == []
    assert current.keys() == set(map(subject, pinned))


@pytest.mark.parametrize(
    ("current", "kept"),
    [
        ("f(a, b=1, *, c=2, d=None)", True),
        ("f(a, b=1, e=0, *, c=2)", True),
        ("f(a, b=1)", False),
        ("f(a, b=2, *, c=2)", False),
        ("f(a, e=0, b=1, *, c=2)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(z, b=1, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(current, kept):
    assert keeps("f(a, b=1, *, c=2)", current) == kept


def test_importing_is_light_and_changes_no_setting():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxknap\n"
        "assert before.items() <= jax.config.values.items()\n"
        "assert not jax._src.xla_bridge.backends_are_initialized()\n"
        "print(*{'cvxpy', 'matplotlib', 'numba', 'highspy', 'openpyxl'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


def test_imports_point_up_the_layers():
    root = Path(jk.__file__).parent
    for path in root.glob("*/**/*.py"):
        parts = path.relative_to(root).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert LAYERS.index(node.module.split(".")[0]) <= LAYERS.index(parts[0]), path


def test_methods_do_not_import_each_others_insides():
    root = Path(jk.__file__).parent
    methods = {
        "search": {"independent", "correlated", "scenarios", "several", "skewed"},
        "relaxation": {"newton", "stochastic", "conic"},
    }
    for layer, folders in methods.items():
        for path in (path for folder in folders for path in (root / layer / folder).rglob("*.py")):
            level = len(path.relative_to(root / layer).parts)
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if (
                    isinstance(node, ast.ImportFrom)
                    and node.level == level
                    and "." in (node.module or "")
                ):
                    assert node.module.split(".")[0] not in folders, path


def test_only_a_search_changes_its_own_fields():
    root = Path(jk.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "search" / "tree.py"}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                assert not ast.unparse(node.value).endswith("search"), (path, node.lineno)
