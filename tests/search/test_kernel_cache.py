"""The kernels' cache never serves stale code, and a changed Numba costs only time."""

import ast
import importlib
import importlib.util
import io
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numba
import pytest
from numba.core import caching, cpu, event

import jaxknap as jk
from jaxknap.search import compiled, kernel_cache

SOURCES = {
    "__init__": "",
    "constants": "STEP = 1",
    "parts": """
from jaxknap.search.compiled import subroutine
from . import constants

@subroutine
def stepped(x):
    return x + 10 * constants.STEP
""",
    "kernels": """
from jaxknap.search.compiled import compiled
from .parts import (
    stepped,
)

@compiled
def kernel(x):
    return stepped(x) + 100

@compiled
def low_of(pair):
    return pair.low
""",
    "unrelated": "OTHER = 1",
}


class Package:
    """A small package of kernels, which can be edited, and imported as by a new process."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, source in SOURCES.items():
            (folder / f"{name}.py").write_text(source)

    def edit(self, name, old, new):
        (self.folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))

    def forget(self):
        kernel_cache._read.cache_clear()
        kernel_cache._digest_of_sources.cache_clear()
        for name in [name for name in sys.modules if name.startswith("small_kernels")]:
            del sys.modules[name]

    def run(self, name="kernel", argument=0):
        """The kernel's result, and whether its code came from the disk."""
        self.forget()
        kernel = getattr(importlib.import_module("small_kernels.kernels"), name)
        return kernel(argument), bool(kernel.stats.cache_hits)

    def files(self):
        return sorted((self.folder / "__pycache__").iterdir())


@pytest.fixture
def package(tmp_path, monkeypatch):
    package = Package(tmp_path / "small_kernels")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert package.run() == (110, False)
    yield package
    package.forget()


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("kernels", "100", "200", (210, False)),
        ("parts", "10", "20", (120, False)),
        ("constants", "1", "3", (130, False)),
        ("unrelated", "1", "2", (110, True)),
    ],
)
def test_the_cache_follows_all_that_a_kernel_reads(package, name, old, new, expected):
    package.edit(name, old, new)
    assert package.run() == expected
    assert package.run() == (expected[0], True) and len(package.files()) == 1


def test_a_failed_write_after_an_upgrade(package, monkeypatch):
    def full_disk(source, target):
        if not str(target).endswith(".nbi"):  # where Numba's own index would still fit
            raise OSError("no space left on device")
        os.rename(source, target)

    package.edit("constants", "1", "2")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert package.run() == (120, False) and package.files() == []
    assert [package.run(), package.run()] == [(120, False), (120, True)]


def test_a_file_that_is_damaged_or_holds_another_kernel(package):
    (own,) = package.files()
    old_code = own.read_bytes()
    package.edit("constants", "1", "2")
    package.run()
    (own,) = package.files()
    for content in (b"", own.read_bytes()[:-9], old_code):
        own.write_bytes(content)
        assert [package.run(), package.run()] == [(120, False), (120, True)]


def test_an_argument_whose_fields_have_changed_places(package):
    for fields in (["low", "high"], ["high", "low"]):
        pair = NamedTuple("Pair", [(field, int) for field in fields])(low=1, high=2)
        assert package.run("low_of", pair) == (1, False)


def test_stale_files_are_removed(package):
    (own,) = package.files()
    released, unused, used = (
        own.with_name(name) for name in ("kernels.kernel-7.py311.nbi", "a.b.kernel", "c.d.kernel")
    )
    for path in (released, unused, used):
        path.touch()
    for path in (unused, own):
        os.utime(path, (0, 0))
    assert package.run() == (110, True)
    package.run(argument=0.5)
    assert [path.exists() for path in (released, unused, used, own)] == [False, False, True, True]


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (caching, "CompileResultCacheImpl"),
        (caching.CompileResultCacheImpl, "reduce"),
        (caching.CompileResultCacheImpl, "rebuild"),
        (caching.CompileResultCacheImpl, "check_cachable"),
    ],
)
def test_a_numba_whose_cache_has_changed(package, monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    package.edit("constants", "1", "2")
    assert [package.run(), package.run()] == [(120, False)] * 2


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.delattr(event, "Listener"),
        lambda patch: patch.setattr(event, "_builtin_kinds", frozenset()),
        lambda patch: patch.setitem(sys.modules, "numba.core.cpu", None),
        lambda patch: patch.setattr(cpu, "CPUTargetOptions", object),
    ],
)
def test_a_numba_without_its_events_or_options(monkeypatch, change):
    specification = importlib.util.find_spec(compiled.__name__)
    fresh = importlib.util.module_from_spec(specification)
    with monkeypatch.context() as patch:
        patch.setattr(event, "_registered", event._registered.copy())
        patch.setitem(event._registered, "numba:compiler_lock", [])
        change(patch)
        specification.loader.exec_module(fresh)
        part = fresh.subroutine(lambda x: x + 1)
        options = getattr(sys.modules["numba.core.cpu"], "CPUTargetOptions", None)
    assert ("_nrt" in part.targetoptions) == hasattr(options, "_nrt")
    assert fresh.compiled(lambda x: 2 * part(x))(3) == 8 and fresh.working_time() > 0


def test_the_clock_stands_still_while_a_kernel_compiles():
    before = compiled._compiling.seconds
    numba.njit(lambda: 1)()
    assert compiled._compiling.seconds > before and compiled._compiling.depth == 0


def test_every_import_within_the_package_is_seen():
    root = Path(jk.__file__).parent
    for path in root.rglob("*.py"):
        source, expected = path.read_bytes(), set()
        package = ".".join(path.relative_to(root.parent).parts[:-1])
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("jaxknap") for alias in node.names), path
            elif isinstance(node, ast.ImportFrom):
                name = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                expected |= {name, *(f"{name}.{alias.name}" for alias in node.names)}
        stems = [root.parent.joinpath(*name.split(".")) for name in expected]
        files = {file for stem in stems for file in (stem / "__init__.py", stem.with_suffix(".py"))}
        assert set(filter(Path.is_file, files)) <= set(kernel_cache.imports_of(path, source)), path


def test_a_warm_cache_in_a_folder_that_cannot_be_written(package, monkeypatch, tmp_path):
    """Permissions do not bind root, so the test for a writable folder is made to fail."""

    def refusing(*folders):
        def temporary_file(dir):
            if not folders or Path(dir) in folders:
                raise PermissionError(dir)
            return io.BytesIO()

        monkeypatch.setattr(tempfile, "TemporaryFile", temporary_file)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    refusing()
    assert package.run() == (110, True)
    refusing(package.folder / "__pycache__")
    assert package.run() == (110, True)
    assert [package.run(argument=0.5), package.run(argument=0.5)] == [(110.5, False), (110.5, True)]
    assert len(package.files()) == 1
