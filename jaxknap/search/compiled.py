"""Kernels: the inner loops of the search, compiled once by Numba for all sizes and cached on disk.

A kernel that Python calls writes into arrays that it is given, and returns only plain numbers: an
interrupt that arrives while Numba builds a returned object would surface as a `SystemError`.
"""

import contextlib
import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event


def _digest_of_sources() -> str:
    """A kernel holds copies of the kernels and constants that it uses, which are all in here."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@compiled" in source:
            digest.update(source)
    return digest.hexdigest()


_SOURCES = _digest_of_sources()
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _Cache(caching.FunctionCache):
    """Numba's cache, but stale once any kernel's file changes, and rebuilt if it is damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = caching.IndexDataCacheFile(
            self.cache_path, self._impl.filename_base, _SOURCES
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # damaged bytes fail in pickle or in LLVM, with almost any exception
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk costs only the next process's time
            super().save_overload(signature, result)


def compiled(function: Callable[..., Any]) -> Any:
    """The function as a kernel. Where no folder can hold the cache, each process compiles it."""
    kernel = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):
        kernel._cache = _Cache(function)
    return kernel


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of kernels, which Python never calls and which makes no array.

    Without the code for those two things it compiles several times as fast.
    """
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}
    return numba.njit(**options)(function)


class _Compiling(event.Listener):
    """How long the process has spent compiling or loading kernels."""

    seconds, depth, since = 0.0, 0, 0.0

    def on_start(self, _: Any) -> None:
        if self.depth == 0:
            self.since = time.monotonic()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.monotonic() - self.since


_compiling = _Compiling()
event.register("numba:compiler_lock", _compiling)


def working_time() -> float:
    """A clock that stands still during compilation, so that no time limit pays for it."""
    return time.monotonic() - _compiling.seconds
