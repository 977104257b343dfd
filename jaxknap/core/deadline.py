"""A time limit for the work outside a search's own loop: exact loads, and reports.

Such work refines an answer that is valid at every stage. It asks `has_passed`, and then keeps what
it has. A search, a report or whoever else has a limit sets it with `until`, for its own thread.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from . import interrupts

Result = TypeVar("Result")
_TESTS = contextvars.ContextVar[tuple[Callable[[], bool], ...]]("deadlines", default=())


@contextlib.contextmanager
def until(is_overdue: Callable[[], bool] | None) -> Iterator[None]:
    """Within this block, the deadline has passed once `is_overdue()` or an outer one says so."""
    token = _TESTS.set(_TESTS.get() if is_overdue is None else (*_TESTS.get(), is_overdue))
    try:
        yield
    finally:
        _TESTS.reset(token)


def after(seconds: float) -> contextlib.AbstractContextManager[None]:
    """The same, for a deadline so many seconds from now."""
    end = time.monotonic() + seconds
    return until((lambda: time.monotonic() >= end) if seconds < math.inf else None)


def exists() -> bool:
    return bool(_TESTS.get())


def has_passed() -> bool:
    return any(is_overdue() for is_overdue in _TESTS.get())


class Overdue(Exception):
    """The deadline passed during work that has nothing to keep until it is done."""


def heed() -> None:
    """For such work: raise `Overdue` at the deadline, and `KeyboardInterrupt` after Ctrl-C."""
    interrupts.heed()
    if has_passed():
        raise Overdue


def despite_interrupt(finish: Callable[[], Result], hurry: bool = False) -> tuple[Result, bool]:
    """The last stage of a call, and whether Ctrl-C came. It must be safe to run twice.

    Ctrl-C must not lose the answer that this stage presents. So the stage then runs again with its
    deadline passed, as it does from the start in a `hurry`. A second Ctrl-C is raised.
    """
    if not hurry:
        with contextlib.suppress(KeyboardInterrupt):
            return finish(), False
    with until(lambda: True):
        return finish(), True
