"""Why the search uses Numba: one pass of its bound over a node's items, in three back ends.

Nodes shrink as items are fixed, so almost every node has a new size.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxknap.search.normal.lagrangian import best_response
from jaxknap.search.normal.objective import COUNTED, Totals
from jaxknap.search.normal.region import Counts

from .timing import medians, show, timed


def array_pass(xp: Any, table: Any, a: float, b: float) -> Any:
    margin = table[0] - a * table[1] - b * table[2]
    return margin, table @ xp.where(margin > 0, 1.0, 0.0)


def rows() -> Iterator[tuple]:
    batched = jax.jit(jax.vmap(partial(array_pass, jnp), (0, None, None)))
    for size in (30, 300, 3000):
        table, out = np.random.default_rng(0).random((4, size)), np.empty((2, size))
        table[COUNTED] = 1
        nodes = jnp.asarray(np.stack([table] * 8))
        kernel = partial(
            best_response, 1.0, 0.1, table, Totals(0.0, 0.0, 0.0, 0.0), Counts(0, size), out
        )
        kernel()
        compiling, _ = timed(batched, nodes, 1.0, 0.1)
        calls = (
            kernel,
            partial(array_pass, np, table, 1.0, 0.1),
            lambda nodes=nodes: np.asarray(batched(nodes, 1.0, 0.1)[1]),
        )
        numba, numpy, xla = medians(
            *(lambda call=call: [None for _ in range(100) if call() is None] for call in calls)
        )
        yield size, 1e4 * numba, 1e4 * numpy, 1e4 * xla / 8, 1e6 * compiling


if __name__ == "__main__":
    headings = ("items", "Numba", "NumPy", "JAX, 8 nodes at once", "JAX compiling this size")
    show("Microseconds for one pass", headings, rows())
