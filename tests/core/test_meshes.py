"""Batches on meshes. The number of devices is fixed when JAX starts, so those tests have a process
of their own."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxknap as jk
from tests.cases import on_cpus, paper


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen",
    [
        "usual",
        pytest.param("every_layout", marks=pytest.mark.slow),
        pytest.param("every_feature", marks=pytest.mark.net),
        pytest.param("not (usual or every_layout or every_feature)", marks=pytest.mark.slow),
    ],
)
def test_on_four_devices(chosen):
    tests = Path(__file__).with_name("on_meshes.py")
    quickly = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # as the fixture `unoptimised`
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests, "-k", chosen],
        env=on_cpus(4) | ({} if chosen == "usual" else quickly),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


def test_one_device_needs_none_of_it():
    problems = paper("chance").replace(capacity=np.array([1000.0, 2000.0]))
    assert "knapsack_members" not in str(jax.make_jaxpr(jk.solve)(problems))


@pytest.mark.slow
def test_no_device_waits_in_a_collective_for_the_host():
    """XLA is told to abort after 2 s in one, and one member keeps the host for longer."""
    program = """
import time, jax, numpy as np, jaxknap as jk
from jaxknap.search import traced

def slowly(settings, shape, problem, search=traced.by_default_search):
    time.sleep(3.5 * (problem.capacity == 30).any())
    return search(settings, shape, problem)

def value(capacity):
    return jk.solve(jk.ChanceConstrained(jk.Normal([10, 20, 30], 1), capacity, 0.9, rate=1)).value

traced.by_default_search, capacities = slowly, np.float32([30, 40])
mesh = jax.make_mesh((2,), ("members",))
total = jax.jit(lambda c: value(c).sum() + value(c + 10).sum() + c.sum())
for given, spec in ((capacities[0], jax.P()), (capacities, jax.P("members"))):
    print(total(jax.device_put(given, jax.NamedSharding(mesh, spec))))
print(*jk.map_chunks(value, capacities))
"""
    flags = {"XLA_FLAGS": "--xla_cpu_collective_call_terminate_timeout_seconds=2"}
    environment = on_cpus(2) | flags
    shown = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert shown.split() == ["80.0", "190.0", "20.0", "30.0"]
