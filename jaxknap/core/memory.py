"""How much memory a device has, and how many members of a batch fit into it."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

_ASSUMED_BYTES = 16 * 2**30
"""A machine's memory, where the system does not tell it."""
_COPIES = 8
"""So many of a program's largest array should fit before it is compiled."""


def megabytes_for_each(devices: Sequence[Any]) -> int:
    """The memory that each of these local devices may use. CPU devices share the machine's."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
    if min(limits):
        return min(limits) // 2**20
    limit = _ASSUMED_BYTES
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no `sysconf`
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):  # no container, or one without a limit
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit // len(devices) // 2**20


def fitting_count(traced_for: Callable[[int], Any], count: int, megabytes: float) -> int:
    """At most `count` members for a device, and so few that they take half of its memory.

    `traced_for` gives the traced program for a count. Only the compiler knows what that needs.
    But a GPU's compiler tries kernels on arrays of full size, and fails if those do not fit. So
    the largest array is checked first.
    """
    traced_for = functools.cache(traced_for)

    def by_largest_array(count: int) -> int:
        return _COPIES * max(_array_sizes(traced_for(count).jaxpr.jaxpr), default=0)

    def by_plan(count: int) -> int:
        plan = traced_for(count).lower().compile().memory_analysis()
        parts = ("argument_size_in_bytes", "output_size_in_bytes", "temp_size_in_bytes")
        return sum(getattr(plan, part, 0) for part in parts)

    allowed = megabytes * 2**20 / 2
    for bytes_for, is_exact in ((by_largest_array, False), (by_plan, True)):
        if count > 1 and (needed := bytes_for(count)) > allowed:
            # What the members share would not shrink with their number, but leaves them less.
            shared = bytes_for(1)
            left = 2 * allowed - shared if is_exact else 0
            per_member = max(needed - shared, 1) / (count - 1)
            room = left if 0 < left < allowed else allowed
            count = min(max(int(room / per_member), 1), count)
    return count


def _array_sizes(jaxpr: Any) -> Iterator[int]:
    """The bytes of each array that the innermost operations compute, which are one device's."""
    from jax.extend.core import jaxprs_in_params

    for equation in jaxpr.eqns:
        if inner := list(jaxprs_in_params(equation.params)):
            for each in inner:
                yield from _array_sizes(each)
            continue
        for result in equation.outvars:
            if isinstance(result.aval, jax.core.ShapedArray):
                yield math.prod(result.aval.shape) * result.aval.dtype.itemsize
