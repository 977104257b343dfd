"""Ctrl-C for a jitted search that is not on the main thread.

Whether XLA moves a callback to a thread of its own depends on timing, and on its version. A thread
of the test's is as deaf to signals.
"""

import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxknap as jk
from jaxknap.core import interrupts
from jaxknap.search import batch, tree
from jaxknap.search.paper.scheme import PaperScheme
from tests.cases import on_cpus, paper, regular


@pytest.fixture(autouse=True)
def usual_handler():
    """A background job starts with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def pressed_within(owner, name, monkeypatch, solve, problem):
    """The statuses of a jitted solve on another thread, with Ctrl-C at the first call of a
    method."""
    original, reached, pressed = getattr(owner, name), threading.Event(), threading.Event()

    def pausing(*arguments):
        reached.set()
        pressed.wait(60)
        return original(*arguments)

    monkeypatch.setattr(owner, name, pausing)
    run = jax.jit(lambda problem: solve(problem).status).lower(problem).compile()
    with ThreadPoolExecutor(1) as pool:
        statuses = pool.submit(lambda: np.asarray(run(problem)))
        assert reached.wait(300)
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            pass
        else:
            assert signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        finally:
            pressed.set()
        return statuses.result()


def test_a_long_search_and_the_rest_of_its_batch(monkeypatch):
    problems = regular("chance", 200).replace(capacity=np.array([2000.0, 1500.0, 1000.0]))
    statuses = pressed_within(tree.Search, "tick", monkeypatch, jk.solve, problems)
    assert (statuses == jk.Status.INTERRUPTED).all()
    again = ThreadPoolExecutor(1).submit(jax.jit(jk.solve), problems)
    assert again.result().ok.all(), "an old press must not end a new search"


def test_a_batch_of_small_members(monkeypatch):
    problems = paper("chance").replace(capacity=np.linspace(1000, 2000, 100))
    statuses = pressed_within(batch.Progress, "reach", monkeypatch, jk.solve, problems)
    assert (statuses[:64] == 0).all() and (statuses[64:] == jk.Status.INTERRUPTED).all()


@pytest.mark.slow
def test_the_papers_scheme(monkeypatch):
    def solve(problem):
        return jk.solve(problem, relaxation=jk.StochasticGradient(steps=3), key=jax.random.key(0))

    status = pressed_within(PaperScheme, "question", monkeypatch, solve, regular("recourse", 9))
    assert status == jk.Status.INTERRUPTED


def test_a_handler_of_the_programs_own_decides(monkeypatch):
    signal.signal(signal.SIGINT, lambda *_: None)
    problems = paper("chance").replace(capacity=np.linspace(1000, 2000, 100))
    assert (pressed_within(batch.Progress, "reach", monkeypatch, jk.solve, problems) == 0).all()


def test_an_event_loop_keeps_its_wake_up_socket():
    reader, writer = socket.socketpair()
    with reader, writer:
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno())
        interrupts.prepare()
        assert signal.set_wakeup_fd(previous) == writer.fileno()


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
@pytest.mark.parametrize("wait", ["numpy.asarray", "jax.block_until_ready"])
def test_a_program_whose_search_first_waits_on_other_work(wait, devices):
    """The search has no end, so the program ends only if the search hears Ctrl-C."""
    program = f"""
import os, signal, jax, numpy, jaxknap as jk
from jaxknap.search import tree
from tests.search.test_interface import endless

signal.signal(signal.SIGINT, signal.default_int_handler)
tick, presses = tree.Search.tick, [signal.SIGINT]
def pressing(search):
    if presses:
        os.kill(os.getpid(), presses.pop())
    tick(search)
tree.Search.tick = pressing

problem, mesh = endless(), jax.make_mesh(({devices},), ("a",))
solve = jax.jit(lambda one: jk.solve(problem.replace(rate=problem.rate * one), gap=0).status)
slow = jax.jit(lambda ones: (ones @ ones).mean() / len(ones))
ones = jax.device_put(numpy.ones((2000, 2000), "f"), jax.NamedSharding(mesh, jax.P()))
solve = solve.lower(slow(ones)).compile()
try:
    print(jk.Status(int({wait}(solve(slow(ones))))).name)
except KeyboardInterrupt:
    print("INTERRUPTED")
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parents[2],
        env=on_cpus(devices),
        text=True,
        timeout=300,
    )
    assert printed == "INTERRUPTED\n"
