import os
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.core import memory
from tests.analysis import sharded
from tests.cases import KEY, paper


@pytest.fixture(scope="module")
def one_device():
    return jk.relax(jax.vmap(sharded.make)(np.arange(sharded.COUNT))).bound


def start(*arguments):
    direct = {
        name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")
    }
    return subprocess.Popen([sys.executable, sharded.__file__, *map(str, arguments)], env=direct)


def results(processes, paths):
    try:
        assert [process.wait(300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    for path in paths:
        with np.load(path) as saved:
            yield saved["bounds"], saved["devices"]


@pytest.mark.slow
def test_several_devices_equal_one(tmp_path, one_device):
    path = tmp_path / "bounds.npz"
    [(bounds, devices)] = results([start(path, 3)], [path])
    assert devices == 3
    np.testing.assert_allclose(bounds, one_device, rtol=1e-13)


@pytest.mark.slow
def test_two_processes_equal_one_device(tmp_path, one_device):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    paths = [tmp_path / f"{rank}.npz" for rank in range(2)]
    for bounds, devices in results(
        [start(path, 2, port, rank) for rank, path in enumerate(paths)], paths
    ):
        assert devices == 4
        np.testing.assert_allclose(bounds, one_device, rtol=1e-13)


@pytest.mark.slow
def test_a_given_batch_with_shared_fields_and_keys(capsys):
    batch, keys = (
        paper("recourse").replace(capacity=np.linspace(1000, 2000, 7)),
        jax.random.split(KEY, 7),
    )

    def run(pair):
        return jk.simulate(pair[0], np.ones(15), key=pair[1], samples=50)

    found = jk.map_chunks(run, (batch, keys), chunk_size=3, progress=True)
    np.testing.assert_allclose(found.value, run((batch, keys)).value)
    assert "0/7" in capsys.readouterr().err
    with pytest.raises(ValueError, match="exactly one leading axis"):
        jk.map_chunks(jk.relax, paper("recourse"))


def recorded_widths(monkeypatch):
    """A list that gains the length of each chunk."""
    widths, place = [], jax.make_array_from_callback

    def placed(shape, *rest):
        widths.append(shape[0])
        return place(shape, *rest)

    monkeypatch.setattr(jax, "make_array_from_callback", placed)
    return widths


@pytest.mark.parametrize("arrays", [1, 20])
def test_chunks_shrink_to_fit_the_memory(arrays, monkeypatch, compilations):
    """A member sorts arrays of 1 MB, and a chunk may take 50. With one array, its size decides,
    and the chunk that is too large is never compiled. With twenty, the compiler's plan does."""

    def medians(number):
        rows = [number * k + jax.numpy.arange(2.0**17)[::-1] for k in range(arrays)]
        return sum(row[2**16] for row in jax.lax.sort(rows))

    monkeypatch.setattr(memory, "megabytes_for_each", lambda devices: 100)
    widths = recorded_widths(monkeypatch)
    found = jk.map_chunks(medians, np.arange(8.0))
    assert found.tolist() == [arrays * 2**16 + i * sum(range(arrays)) for i in range(8)]
    if arrays == 1:
        assert max(widths) == 6 and len(compilations) == 1
    else:
        assert max(widths) <= 2


def test_chunks_that_fit_compile_once(compilations):
    numbers = np.arange(10.0)
    assert jk.map_chunks(lambda x: 2 * x, numbers, chunk_size=4).tolist() == list(2 * numbers)
    assert len(compilations) == 1 and memory.megabytes_for_each(jax.devices()) > 100


def test_an_array_that_all_members_share_does_not_shrink_the_chunks(monkeypatch, compilations):
    def risk(x):
        return jax.numpy.sort(jax.numpy.sin(jax.numpy.arange(2.0**18)))[0] * x

    monkeypatch.setattr(memory, "megabytes_for_each", lambda devices: 1)
    widths = recorded_widths(monkeypatch)
    np.testing.assert_allclose(jk.map_chunks(risk, np.arange(50.0)), -np.arange(50.0), rtol=1e-6)
    assert widths == [50] and len(compilations) <= 2


def test_members_get_no_more_than_the_shared_arrays_leave():
    def traced_for(count):
        plan = SimpleNamespace(temp_size_in_bytes=(800 + 10 * count) * 2**20)
        compiled = SimpleNamespace(compile=lambda: SimpleNamespace(memory_analysis=lambda: plan))
        return SimpleNamespace(jaxpr=jax.make_jaxpr(abs)(1), lower=lambda: compiled)

    assert memory.fitting_count(traced_for, 100, 1000) == 19
