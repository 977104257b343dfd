"""How much memory a device has, and how many members of a batch fit into it."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

_ASSUMED_BYTES = 16 * 2**30
"""A machine's memory, where the system does not tell it."""
_COPIES = 8
"""So many of a program's largest array should fit before it is compiled."""


def megabytes_of(device: Any) -> int:
    """The memory that a device may use. CPU devices share the machine's, or its container's."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit // 2**20
    limit = _ASSUMED_BYTES
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no `sysconf`
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(OSError, ValueError):  # no container, or one without a limit
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit // jax.local_device_count(device.platform) // 2**20


def fitting_count(traced_for: Callable[[int], Any], count: int, megabytes: float) -> int:
    """At most `count` members for a device, and so few that their program stays in `megabytes`.

    `traced_for` gives the traced program for a count. Only the compiler knows what that needs.
    But a GPU's compiler tries kernels on arrays of full size, and fails if those do not fit. So
    the largest array is checked first.
    """
    allowed = megabytes * 2**20
    while count > 1:
        traced = traced_for(count)
        needed = _COPIES * max(_array_sizes(traced.jaxpr.jaxpr), default=0)
        if needed <= allowed and (plan := traced.lower().compile().memory_analysis()):
            needed = plan.argument_size_in_bytes + plan.output_size_in_bytes
            needed += plan.temp_size_in_bytes
        if needed <= allowed:
            break
        # Memory is nearly proportional to the count. The margin spares a further round.
        count = max(int(0.9 * count * allowed / needed), 1)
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
