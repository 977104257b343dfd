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
    """The sum of each vector, from as few kernels as the registers allow."""
    parts = np.array_split(np.arange(len(vectors)), math.ceil(len(vectors) / _REGISTERS))
    return tuple(total for part in parts for total in _fold([vectors[k] for k in part]))


@numpy_form(lambda *vectors: tuple(vector.max(initial=0) for vector in vectors))
def maxima(*vectors: Array) -> tuple[Array, ...]:
    """The largest entry of each of two or more vectors, or 0 if that is larger."""
    return _fold(vectors, lax.max)


@numpy_form(lambda scalars: scalars)
def together(scalars: Tree) -> Tree:
    """The same pytree of scalars, or of arrays of one shape, computed by one kernel."""
    leaves, structure = jax.tree.flatten(scalars)
    # Padded, not broadcast: XLA keeps a division or a root out of a kernel that would repeat it.
    padded = [_padded(jnp.asarray(leaf)) for leaf in leaves]
    return jax.tree.unflatten(structure, _fold(padded, _either))


def _padded(leaf: Array) -> Array:
    widths = [(0, 1, 0)] + [(0, 0, 0)] * leaf.ndim
    return lax.pad(lax.expand_dims(leaf, (0,)), np.zeros((), leaf.dtype), widths)


def _either(one: Array, other: Array) -> Array:
    """Of which one is 0, or False."""
    return one | other if one.dtype == bool else one + other


def _scalars_together(tree: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    scalars = iter(together([leaf for leaf in leaves if not jnp.ndim(leaf)]))
    return jax.tree.unflatten(structure, [a if jnp.ndim(a) else next(scalars) for a in leaves])


@numpy_form(lambda *loop: either_lax.while_loop(*loop))
def member_loop(go_on: Callable[[Tree], Any], advance: Callable[[Tree], Tree], start: Tree) -> Tree:
    """`lax.while_loop`, for one member of what may be a batch.

    Under `vmap`, JAX would trace the loop several times, and hold each finished scalar still by a
    kernel of its own. Here the loop runs while any member is active, and is traced once.
    """

    def step(state: tuple[Tree, Array]) -> tuple[Tree, Array]:
        old, active = state
        new = jax.tree.map(lambda a, b: jnp.where(active, a, b), advance(old), old)
        return _scalars_together((new, go_on(new)))

    first = _in_every_member(_scalars_together((start, go_on(start))))
    return lax.while_loop(lambda state: _in_any_member(state[1]), step, first)[0]


@jax.custom_batching.custom_vmap
def _in_any_member(marks: Array) -> Array:
    return jnp.any(marks)


@jax.custom_batching.custom_vmap
def _in_every_member(tree: Any) -> Any:
    """Under `vmap`, each member gets its own copy of all leaves if it has its own of one."""
    return tree


@_in_any_member.def_vmap
def _any_of_batch(size: int, batched: Any, marks: Array) -> tuple[Array, bool]:
    return _in_any_member(marks), False


@_in_every_member.def_vmap
def _copies_for_batch(size: int, batched: Any, tree: Any) -> tuple[Any, Any]:
    def copies(has_own: bool, leaf: Array) -> Array:
        return leaf if has_own else lax.broadcast(leaf, (size,))

    spread = _in_every_member(jax.tree.map(copies, *batched, tree))
    return spread, jax.tree.map(lambda _: True, tree)
