"""What calls leave behind in a process that lives on: BLAS's threads, and compiled programs."""

import threading
from pathlib import Path

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxknap as jk
from jaxknap.core import programs
from jaxknap.core.blas import one_blas_thread
from tests.cases import KEY

MAPS = Path("/proc/self/maps")
on_linux = pytest.mark.skipif(not MAPS.exists(), reason="only Linux lists mapped regions")


def blas_threads():
    return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}


def test_blocks_that_overlap_on_two_threads_restore_blas():
    entered, left = threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            entered.set()
            left.wait()

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = blas_threads(), threading.Thread(target=second)
        with one_blas_thread():
            thread.start()
            entered.wait()
            during = blas_threads()
        left.set()
        thread.join()
        assert 1 in during and blas_threads() == before


def regions():
    return MAPS.read_bytes().count(b"\n")


@on_linux
@pytest.mark.slow
def test_plain_calls_on_new_sizes_leave_no_regions():
    def call(size):
        weights = jk.Discrete([0, 1], [[0.1, 0.9]] * size)
        problem = jk.ChanceConstrained(weights, 5, 0.9, profit=1)
        jk.simulate(problem, np.ones(size), key=KEY, samples=100)
        jk.bins_needed(problem.replace(weights=jk.Normal(weights.mean, weights.std)))
        return regions()

    counts = [call(size) for size in range(140, 147)]
    # Each size has programs of about 280 regions. Memory that earlier tests left moves some dozens.
    assert counts[-1] - counts[3] < 280


def test_a_shape_that_recurs_is_compiled_twice_at_most(compilations):
    doubled = programs.FrugalJit(lambda x: 2 * x)
    for _ in range(4):
        assert [doubled(np.ones(size)).tolist() for size in range(1, 7)][-1] == [2] * 6
    assert 6 < len(compilations) <= 12


@on_linux
def test_programs_are_dropped_near_the_limit_on_regions(monkeypatch, compilations):
    monkeypatch.setattr(programs, "_JITTED", [])
    sorted_sum = programs.jit(lambda x: jax.numpy.sort(x).cumsum())
    sorted_sum(np.ones(3)), sorted_sum(np.ones(4)), sorted_sum(np.ones(3))
    assert len(compilations) == 2
    monkeypatch.setattr(programs, "_FULL", 0)
    counts = [
        (sorted_sum(np.ones(size)).block_until_ready(), regions())[1] for size in range(5, 25)
    ]
    assert counts[-1] - counts[2] < 20
    assert sorted_sum(np.ones(3)).tolist() == [1, 2, 3] and len(compilations) == 23
