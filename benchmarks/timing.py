"""Clocks and tables that the benchmarks share."""

import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The seconds that one call takes until its result is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - start, result


def timed_warm(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """As `timed`, but a call that had to compile or load a kernel of the search is repeated."""
    from jaxknap.search.compiled import working_time  # imports Numba, which `relax` does without

    def compiling() -> float:
        return time.monotonic() - working_time()

    before, first = compiling(), timed(function, *arguments, **options)
    return timed(function, *arguments, **options) if compiling() > before + 1e-3 else first


def medians(*calls: Callable[[], Any], rounds: int = 5, seconds: float = 0.2) -> list[float]:
    """Each call's median time. They take turns, so that a busy machine slows all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds):
        for call, own in zip(calls, times, strict=True):
            end, turn = time.perf_counter() + seconds, []
            while time.perf_counter() < end:
                turn.append(timed(call)[0])
            own.append(statistics.median(turn))
    return [statistics.median(own) for own in times]


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(*arguments: str) -> float:
    """Run Python with these arguments, and return the seconds that it took."""
    sys.stdout.flush()
    return timed(subprocess.run, [sys.executable, *arguments], check=True)[0]


def show(title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        cells = (
            f"{cell:,.0f}" if isinstance(cell, float) and cell >= 100 else cell for cell in row
        )
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print(f"| {' | '.join(texts)} |", flush=True)
