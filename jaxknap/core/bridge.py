"""The one way from traced code to the host.

The host function gets NumPy arrays, runs no JAX operation, and may be called from any thread. A
callback that waits for JAX can deadlock, because it occupies a thread that JAX needs.

JAX's 64-bit mode is local to a thread, and a thread without it narrows a callback's arguments and
results. So 64-bit numbers cross as pairs of 32-bit words.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Shape = tuple[int, ...]


def shaped(shape: Shape, dtype: Any) -> Any:
    """The description of one result."""
    return jax.ShapeDtypeStruct(shape, dtype)


def _is_wide(value: Any) -> bool:
    return value.dtype.itemsize == 8


def call_for_batch(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """`function(batch_shape, *arguments)`, called once however many `vmap`s are around it.

    Each array arrives with a leading axis for each `vmap`, of length 1 where it does not vary.
    `results` describes one member's results, and `function` returns them for the whole batch.
    Nothing is differentiated.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    sent = [shaped(leaf.shape, leaf.dtype) for leaf in leaves]
    wanted, result_structure = jax.tree.flatten(results)

    def on_host(*words: Any) -> list[np.ndarray]:
        arrays = [
            np.ascontiguousarray(word).view(like.dtype)[..., 0]
            if _is_wide(like)
            else np.asarray(word)
            for word, like in zip(words, sent, strict=True)
        ]
        leading = (a.shape[: a.ndim - like.ndim] for a, like in zip(arrays, sent, strict=True))
        found = function(np.broadcast_shapes(*leading), *jax.tree.unflatten(structure, arrays))
        with np.errstate(over="ignore"):
            arrays = [
                np.array(value, like.dtype, order="C")
                for value, like in zip(jax.tree.leaves(found), wanted, strict=True)
            ]
        return [a[..., None].view(np.uint32) if _is_wide(a) else a for a in arrays]

    words = jax.pure_callback(
        on_host,
        [shaped((*like.shape, 2), np.uint32) if _is_wide(like) else like for like in wanted],
        *(lax.bitcast_convert_type(a, np.uint32) if _is_wide(a) else a for a in leaves),
        vmap_method="expand_dims",
    )
    returned = [
        lax.bitcast_convert_type(word, like.dtype) if _is_wide(like) else word
        for word, like in zip(words, wanted, strict=True)
    ]
    return jax.tree.unflatten(result_structure, returned)


def member_at(tree: Any, index: Shape) -> Any:
    """One member of what `call_for_batch` hands over."""

    def pick(array: np.ndarray) -> np.ndarray:
        own = (min(i, length - 1) for i, length in zip(index, array.shape, strict=False))
        return array[(*own, ...)]

    return jax.tree.map(pick, tree)


def stacked(members: list[Any], shape: Shape) -> Any:
    """The members' results as arrays with these leading axes."""
    return jax.tree.map(lambda *rows: np.reshape(rows, shape + np.shape(rows[0])), *members)


def call_for_each(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """`function(*arguments)` for each member of any batch in turn, in one crossing."""

    def each(shape: Shape, *batch: Any) -> Any:
        if 0 in shape:
            return jax.tree.map(lambda like: np.empty(shape + like.shape), results)
        return stacked([function(*member_at(batch, index)) for index in np.ndindex(shape)], shape)

    return call_for_batch(each, results, *arguments)
