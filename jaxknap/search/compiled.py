"""Kernels: the inner loops of the search, compiled once by Numba for all sizes and cached on disk.

A kernel that Python calls writes into arrays that it is given, and returns only plain numbers: an
interrupt that arrives while Numba builds a returned object would surface as a `SystemError`.

The private parts of Numba that are used here only save time, and each may be missing.
"""

import contextlib
import contextvars
import functools
import sys
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

import numba

from .kernel_cache import keep_on_disk

EXHAUSTED, CANDIDATE, PAUSED = range(3)
"""Why the kernel of a depth-first search has returned."""


def _if_known(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that Numba has. It would refuse the others."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_OPTIONS |= _if_known(no_cfunc_wrapper=True)


def compiled(function: Callable[..., Any]) -> Any:
    """The function as a kernel. Where no folder can hold the cache, each process compiles it."""
    kernel = numba.njit(**_OPTIONS)(function)
    keep_on_disk(kernel)
    return kernel


def subroutine(function: Callable[..., Any], **more: Any) -> Any:
    """A part of kernels, which Python never calls and which makes no array.

    Without the code for those two things it compiles several times as fast.
    """
    options: dict[str, Any] = _OPTIONS | _if_known(no_cpython_wrapper=True, _nrt=False)
    return numba.njit(**options, **more)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A `subroutine` that takes large records, which a call would copy."""
    return subroutine(function, **_if_known(forceinline=True))


def summing(function: Callable[..., Any]) -> Any:
    """A `subroutine` that may add its terms in any order, so that it can use vector units."""
    return subroutine(function, fastmath={"reassoc"})


def interpreted(kernel: Any) -> Any:
    """The same text as a Python function, for a short kernel on plain numbers.

    That needs no compilation, and costs less than handing a tuple to compiled code.
    """
    function = getattr(kernel, "py_func", kernel)
    used = (name for name in function.__code__.co_names if name in function.__globals__)
    names = {name: function.__globals__[name] for name in used}
    names = {k: interpreted(v) if hasattr(v, "py_func") else v for k, v in names.items()}
    return types.FunctionType(function.__code__, names)


_announces = contextvars.ContextVar("announces", default=False)


@contextlib.contextmanager
def announcing(wanted: bool) -> Iterator[None]:
    """Within this block, the first compilation of a process says why there is a wait."""
    token = _announces.set(wanted)
    try:
        yield
    finally:
        _announces.reset(token)


@functools.cache
def _announce() -> None:
    print("Compiling the search. This happens once, and takes some seconds.", file=sys.stderr)


class _Compiling:
    """How long the process has spent compiling or loading kernels."""

    seconds, depth, since = 0.0, 0, 0.0

    def on_start(self, *_: Any) -> None:
        if self.depth == 0:
            self.since = time.monotonic()
        self.depth += 1

    def on_end(self, *_: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.seconds += time.monotonic() - self.since


_compiling = _Compiling()
with contextlib.suppress(Exception):  # without the event, a time limit pays for compilation
    from numba.core import event

    class _Listener(event.Listener):
        on_start, on_end = _compiling.on_start, _compiling.on_end

    class _Announcer(event.Listener):
        def on_start(self, _: Any) -> None:
            if _announces.get():
                _announce()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compiler_lock", _Listener())
    event.register("numba:compile", _Announcer())


def working_time() -> float:
    """A clock that stands still during compilation, so that no time limit pays for it."""
    return time.monotonic() - _compiling.seconds
