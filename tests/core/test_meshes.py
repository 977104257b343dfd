"""Batches on meshes. The number of devices is fixed when JAX starts, so those tests have a process
of their own."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxknap as jk
from tests.cases import paper


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen",
    [
        "usual",
        pytest.param("every_layout", marks=pytest.mark.slow),
        pytest.param("every_feature", marks=pytest.mark.slow),
        pytest.param("not (usual or every_layout or every_feature)", marks=pytest.mark.slow),
    ],
)
def test_on_four_devices(chosen):
    tests = Path(__file__).with_name("on_meshes.py")
    quickly = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # as the fixture `unoptimised`
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests, "-k", chosen],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"} | ({} if chosen == "usual" else quickly),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


def test_one_device_needs_none_of_it():
    problems = paper("chance").replace(capacity=np.array([1000.0, 2000.0]))
    assert "knapsack_members" not in str(jax.make_jaxpr(jk.solve)(problems))
