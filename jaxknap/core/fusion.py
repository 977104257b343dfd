"""Reductions and loops written so that XLA compiles them to few kernels. Not differentiable.

On a CPU, XLA gives each output its own kernel and stores what kernels share. A variadic reduction
is the one operation with several outputs from one kernel, so these helpers are built on it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import lax as either_lax
from .backend import numpy_form

Tree = TypeVar("Tree")
_ROWS, _LANES, _REGISTERS = 8, 4, 10


def _fold(arrays: Sequence[Array], combine: Callable = lax.add) -> tuple[Array, ...]:
    zeros = tuple(np.zeros((), array.dtype) for array in arrays)
    return lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(combine, a, b)), (0,))


def _plain_totals(terms: Callable, *columns: np.ndarray, largest: bool = False) -> tuple:
    return tuple(term.max(initial=0) if largest else term.sum() for term in terms(*columns))


@numpy_form(_plain_totals)
def totals(
    terms: Callable[..., Sequence[Array]], *columns: Array, largest: bool = False
) -> tuple[Array, ...]:
    """The sum over items of each array in `terms(*columns)`, in one pass that stores no summand.

    Columns are padded with zeros, whose terms must be 0.
    With `largest`, the largest entry, or 0 if that is larger.
    """
    # Folding a few rows of whole vector registers onto each other lets the pass use them.
    combine = lax.max if largest else lax.add
    size = columns[0].shape[0]
    width = math.ceil(size / (_ROWS * _LANES)) * _LANES
    padded = (jnp.pad(column, (0, -size % width)).reshape(-1, width) for column in columns)
    sums = _fold(terms(*padded), combine)
    if width <= 256:
        return _fold(sums, combine)
    return tuple(jnp.max(row) if largest else jnp.sum(row) for row in sums)


@numpy_form(lambda *vectors: tuple(vector.sum() for vector in vectors))
def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each of two or more vectors, from as few kernels as the registers allow."""
    parts = np.array_split(np.arange(len(vectors)), math.ceil(len(vectors) / _REGISTERS))
    return tuple(total for part in parts for total in _fold([vectors[k] for k in part]))


@numpy_form(lambda *vectors: tuple(vector.max(initial=0) for vector in vectors))
def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The largest entry of each of two or more vectors, or 0 if that is larger."""
    return _fold(vectors, lax.max)


@numpy_form(lambda scalars: scalars)
def together(scalars: Tree) -> Tree:
    """The same pytree of scalars, computed by one kernel rather than by one or more for each."""
    leaves, structure = jax.tree.flatten(scalars)
    # Padded, not broadcast: XLA keeps a division or a root out of a kernel that would repeat it.
    return jax.tree.unflatten(structure, _fold([jnp.pad(leaf[None], (0, 1)) for leaf in leaves]))


@numpy_form(lambda *loop: either_lax.while_loop(*loop))
def packed_while(
    go_on: Callable[[Tree], Any], advance: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop` on a pytree of floating-point scalars, carried as one array."""
    structure = jax.tree.structure(start)

    def pack(tree: Tree) -> Array:
        return jnp.stack(jax.tree.leaves(tree))

    def unpack(row: Array) -> Tree:
        return jax.tree.unflatten(structure, [row[i] for i in range(len(row))])

    return unpack(
        lax.while_loop(
            lambda row: go_on(unpack(row)),
            lambda row: pack(together(advance(unpack(row)))),
            pack(start),
        )
    )
