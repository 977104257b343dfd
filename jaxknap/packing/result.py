"""What `pack` and `balance` return."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..core.model import describe
from ..core.solution import Status, describe_status


class Packing(eqx.Module):
    """Items in bins, each of which is a feasible selection of the problem.

    If no packing was found, `bin` and `count` are −1 and `value` is NaN.

    Attributes:
        bin: each item's bin, from 0, or −1 for an item that is left out; of shape (..., n). For a
            list of `bins`, it is the position in that list.
        count: how many bins are used.
        value: the packed items' expected profit; with `bins=`, less any bin's expected penalty.
            From `balance`, the least capacity at which these bins are feasible.
        bound: no packing has a lower `count`; or with `bins=`, a higher `value`; or with
            `bin_types=`, a lower `cost`; or from `balance`, a lower `value`.
        status: a `Status`, as an integer array.
        stats: the search's `nodes` and `bounds`.
        bin_type: each bin's position in the list of `bin_types` or of `bins`, or −1 if it is not
            used. Its shape is (..., n) for types, and (..., b) for b bins. None without a list.
        cost: with `bin_types=`, that of the bins, plus any expected penalty. Otherwise None.
        capacities: each resource's limit in each entry of that list, of shape (..., entries,
            resources). From `balance`, one entry for all bins. Otherwise None.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> packing = jk.pack(problem)
    >>> int(packing.count), bool(packing.ok)
    (2, True)
    """

    bin: Array
    count: Array
    value: Array
    bound: Array
    status: Array
    stats: dict[str, Any]
    bin_type: Array | None = None
    cost: Array | None = None
    capacities: Array | None = None

    @property
    def ok(self) -> Array:
        """Whether the packing is proven to the gap that was asked for."""
        return self.status <= Status.ESTIMATED.value

    @classmethod
    def on_host(
        cls, place: Any, count: int, value: Any, bound: Any, status: Status, *counts: int
    ) -> "Packing":
        """A result in NumPy's float64. `counts` are the numbers of nodes and of bounds."""
        stats = dict(zip(("nodes", "bounds"), np.array(counts, np.int64), strict=True))
        integers: Any = (np.asarray(place, np.int32), np.int32(count), np.int32(status))
        numbers: Any = np.array([value, bound], np.float64)
        return cls(integers[0], integers[1], numbers[0], numbers[1], integers[2], stats)

    @classmethod
    def none(cls, size: int, status: Status, bound: float = np.nan, *counts: int) -> "Packing":
        return cls.on_host(np.full(size, -1), -1, np.nan, bound, status, *(counts or (0, 0)))

    def __repr__(self) -> str:
        lines = [f"status={describe_status(self.status)}"]
        for name in ("count", "value", "cost", "bound", "bin", "bin_type"):
            if (field := getattr(self, name)) is not None:
                lines.append(f"{name}={describe(field)}")
        return "Packing(\n" + "".join(f"  {line},\n" for line in lines) + ")"
