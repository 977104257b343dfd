"""Runs the examples of the manual.

A `python` block's output must match the `text` block after it, and a `console` block's commands the
lines below them. A `csv` block is the file that the line before it names.
"""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxknap as jk
from jaxknap.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def assert_shown(expected, found):
    assert doctest.OutputChecker().check_output(expected, found, doctest.ELLIPSIS), found


def quick_if_it_compiles_little(page):
    quick = page.stem in ("README", "architecture", "decisions", "packing", "weights")
    return pytest.param(page, id=page.name, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize("page", list(map(quick_if_it_compiles_little, PAGES)))
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text("utf-8"), {"__name__": __name__}
    with jax.enable_x64('"jax_enable_x64", True' in text):
        for name, language, body, output in BLOCK.findall(text):
            assert language in ("csv", "python", "console", "sh")
            if language == "csv":
                Path(name).write_text(body)
            elif language == "python":
                exec(body, scope)
                assert_shown(output, capsys.readouterr().out)
            elif language == "console":
                for command, shown in re.findall(r"^\$ jaxknap (.*)\n((?:[^$].*\n)*)", body, re.M):
                    assert main(shlex.split(command)) == 0
                    assert_shown(shown or "...", capsys.readouterr().out)
    pyplot.close("all")


@every_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in jk.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_the_reference_has_just_the_public_names():
    text = (ROOT / "docs" / "reference.rst").read_text("utf-8")
    assert sorted(re.findall(r"^\.\. auto\w+:: (\w+)", text, re.M)) == sorted(jk.__all__)


RESULTS = {"Backtest", "Evaluation", "Explanation", "Frontier", "Packing", "Sensitivity"}
RESULTS |= {"Simulation", "Solution", "Status", "Sweep"}
"""Users read these and do not build them, so they list attributes in place of arguments."""


@pytest.mark.parametrize("name", sorted(set(jk.__all__) - RESULTS))
def test_a_docstring_has_the_arguments_the_result_and_an_example(name):
    public = getattr(jk, name)
    text = inspect.getdoc(public)
    section = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    listed = re.findall(r"\w+", " ".join(re.findall(r"^    (\S[^:]*):", section, re.M)))
    assert sorted(listed) == sorted(inspect.signature(public).parameters)
    assert "\n>>> " in text
    assert "\nReturns:\n" in text or inspect.isclass(public) or name == "save"


@pytest.mark.parametrize("name", sorted(RESULTS - {"Status"}))
def test_the_docstring_of_a_result_has_its_fields_and_an_example(name):
    result = getattr(jk, name)
    text = inspect.getdoc(result)
    section = text.partition("\nAttributes:\n")[2].partition("\n\n")[0]
    public = [field for field in inspect.get_annotations(result) if not field.startswith("_")]
    assert re.findall(r"^    (\w+):", section, re.M) == public
    assert "\n>>> " in text
