"""Settings for the tests and for the examples in docstrings."""

import gc
import sys
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
gc.set_threshold(50_000)  # tracing makes many objects that live on, and each pass visits them
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

LAST_WAS_UNOPTIMISED = pytest.StashKey[bool]()


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """JAX keeps all that it compiles, and XLA aborts at Linux's limit of 65,530 mapped regions."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def figures_of_examples(request):
    """An example in a docstring leaves its figure open, and Matplotlib warns from twenty on."""
    yield
    if isinstance(request.node, pytest.DoctestItem) and "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """JAX would hand a program compiled under `unoptimised` to any later test or fixture."""
    stash, marked = item.config.stash, "unoptimised" in item.fixturenames
    if stash.get(LAST_WAS_UNOPTIMISED, False) and not marked:
        jax.clear_caches()
    stash[LAST_WAS_UNOPTIMISED] = marked


def pytest_make_parametrize_id(val):
    """A workbook holds the time at which it was made, and all workers must name a test alike."""
    return "zip" if isinstance(val, bytes) and val.startswith(b"PK\x03\x04") else None


def pytest_collection_modifyitems(items):
    """Unoptimised tests go last, so that the others seldom lose what they have compiled."""
    items.sort(key=lambda item: "unoptimised" in item.fixturenames)


@pytest.fixture
def unoptimised():
    """Halves the time to compile. Tests of rounding must do without, to see what users run."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    events = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
