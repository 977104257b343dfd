"""Host solves beside the rest of a program: threads, devices, contexts, keys and caches."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxknap as jk
from tests import cases
from tests.cases import BINARY, KEY, approx, paper, regular

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.slow
def test_threads_and_two_devices():
    command = [sys.executable, "-m", "tests.search.company"]
    assert subprocess.check_output(command, cwd=ROOT, env=cases.on_cpus(2), text=True) == "done\n"


def test_threads_that_need_highs():
    def value(seed):
        problem = regular("chance", 12, seed, cases.observed)
        return jk.solve(cases.with_constraints(problem, jk.Limit(1, at_least=3))).value

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(value, range(8))) == list(map(value, range(8)))


@pytest.mark.slow
def test_a_callback_on_a_thread_without_the_64_bit_mode():
    program = """
import jax, jax.numpy as jnp, jaxknap as jk
with jax.enable_x64(True):
    pose = lambda c: jk.ChanceConstrained(jk.Normal([1, 1e-9], [0, 0]), c, 0.9, profit=[1e9 + 1, 1])
    value = jax.jit(lambda c: jk.solve(pose(c), gap=0).value)
    slow = jax.jit(lambda a: (a @ a).mean() / 1000)
    print(*[value(slow(jnp.ones((1000, 1000)))) for _ in range(3)])
"""
    assert (
        subprocess.check_output([sys.executable, "-c", program], text=True).split()
        == ["1000000001.0"] * 3
    )


def test_gradients_outside_jit_compile_once(compilations):
    slope = jax.grad(lambda problem: jk.solve(problem).value)
    slope(regular("recourse", 15, seed=1)).penalty.item()
    problem = regular("recourse", 15)
    compilations.clear()
    assert slope(problem).penalty.item() < 0 and not compilations


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit])
@pytest.mark.usefixtures("unoptimised")
def test_keys_of_any_generator(wrap):
    key, solver = jax.random.key(0, impl="rbg"), jk.StochasticGradient(steps=20)
    found = wrap(lambda key: jk.solve(paper("recourse"), relaxation=solver, key=key))(key)
    assert found.value == approx(BINARY["recourse"], abs=1e-6)
    assert wrap(lambda key: jk.solve(regular("recourse", 5, weights=jk.Gamma), key=key))(key).ok


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_papers_scheme_gives_each_key_of_a_traced_batch_its_own_search():
    problem, solver = regular("recourse", 9), jk.StochasticGradient(steps=3)
    keys = jax.random.split(KEY, 3)

    def run(key):
        return jk.solve(problem, relaxation=solver, key=key)

    traced, concrete = jax.jit(jax.vmap(run))(keys), run(keys)
    assert traced.ok.all() and jnp.allclose(traced.value, cases.enumerated(problem))
    np.testing.assert_array_equal(traced.stats["bounds"], concrete.stats["bounds"])


@pytest.mark.slow
def test_the_kernels_cache_follows_all_sources_and_survives_damage(tmp_path):
    package = tmp_path / "jaxknap"
    shutil.copytree(ROOT / "jaxknap", package, ignore=shutil.ignore_patterns("__pycache__"))
    program = (
        "from jaxknap.search.independent.dominance import dominance_for as kernel\n"
        "from jaxknap.search.normal.objective import Objective\n"
        "print(kernel(Objective(False, 9.0, 0.0, 4.0), 0.0, 0.01, "
        "5.0)[1], len(kernel.stats.cache_hits))"
    )

    def run():
        environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
        return subprocess.check_output(
            [sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True
        )

    assert (run(), run()) == ("2.0 0\n", "2.0 1\n")
    for path in package.rglob("*.kernel"):
        path.write_bytes(path.read_bytes()[:40])
    assert (run(), run()) == ("2.0 0\n", "2.0 1\n")
    callee = package / "search" / "normal" / "objective.py"
    callee.write_text(
        callee.read_text("utf-8").replace("penalty * 0.5 *", "penalty * 0.50001 *"), "utf-8"
    )
    assert run() == "2.00004 0\n"


@pytest.mark.parametrize("platform", ["cpu", None])
def test_the_kind_of_callback_follows_the_data_and_not_the_default_device(platform, monkeypatch):
    problem, device = regular("chance", 11), jax.devices(platform)[0]
    expected = [jk.solve(problem.replace(capacity=capacity)).value for capacity in (150.0, 250.0)]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    run = jax.jit(jax.vmap(lambda capacity: jk.solve(problem.replace(capacity=capacity)).value))
    capacities = jax.device_put(np.array([150.0, 250.0]), device)
    assert ("buffer" in run.lower(capacities).as_text()) == (device.platform == "cpu")
    np.testing.assert_array_equal(run(capacities), expected)


@pytest.mark.slow
def test_a_jax_without_buffer_callbacks():
    program = """
import sys; sys.modules["jax.experimental.buffer_callback"] = None
import jax, jaxknap as jk
pose = lambda c: jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), c, 0.9, rate=[6, 5, 4])
print(jax.jit(lambda c: jk.solve(pose(c)).value)(50.0))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "180.0\n"


def test_buffer_callbacks_that_take_other_arguments(monkeypatch):
    monkeypatch.setattr("jax.experimental.buffer_callback.buffer_callback", lambda callback: None)
    run = jax.jit(lambda problem: jk.solve(problem, gap=2e-7).value)
    assert run(paper("chance")) == BINARY["chance"]
