"""The public interface is a promise: `interface.txt` may gain lines, but loses none."""

import ast
import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import jaxknap as jk
from jaxknap.cli.arguments import build_parser

LAYERS = [
    "core",
    "weights",
    "problems",
    "estimators",
    "relaxation",
    "search",
    "analysis",
    "files",
    "cli",
]
METHODS = {
    "ArrowHurwicz": "init step finish",
    "Convolution": "overload_gradient fit_gradient",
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
RESULTS = (jk.Evaluation, jk.Sensitivity, jk.Simulation, jk.Solution, jk.Sweep)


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
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        else:
            yield name + signature(thing.__init__ if inspect.isclass(thing) else thing)
        for method in METHODS.get(name, "").split():
            yield f"{name}.{method}{signature(getattr(thing, method))}"
    for name, command in build_parser()._actions[-1].choices.items():
        yield f"jaxknap {name} " + " ".join(sorted(command._option_string_actions))


def test_public_names_and_signatures():
    assert list(interface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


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
