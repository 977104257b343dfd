"""Host callbacks: the only way from traced code to Python code on the host.

The host function gets NumPy arrays, runs no JAX operation, and may be called from any thread. A
callback that waits for JAX can deadlock, because it occupies a thread that JAX needs.

JAX's 64-bit mode is local to a thread, and a thread without it narrows a callback's arguments and
results (JAX 0.10 to 0.12). So all data is passed as 32-bit words.
"""

import contextlib
import itertools
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Shape = tuple[int, ...]
_PACKED = 256
"""Each array adds tens of microseconds to a callback, so those of up to so many words are
joined."""


class _Activity:
    """Whether a callback is running for any device, and when the last one ended."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        self._ended = time.monotonic()

    def __enter__(self) -> None:
        with self._lock:
            self._running += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._running, self._ended = self._running - 1, time.monotonic()

    def idle_seconds(self) -> float:
        return 0.0 if self._running else time.monotonic() - self._ended


_WORK = _Activity()
idle_seconds = _WORK.idle_seconds


def shaped(shape: Shape, dtype: Any) -> Any:
    """The shape and dtype of one result."""
    return jax.ShapeDtypeStruct(shape, dtype)


def shapes_of(results: Any, dtype: Any) -> Any:
    """The shapes and dtypes of these NumPy arrays as callback results, with floats in `dtype`."""
    kinds = {"f": dtype, "i": np.int32, "b": np.bool_}
    return jax.tree.map(lambda like: shaped(like.shape, kinds[like.dtype.kind]), results)


def _width(like: Any) -> int:
    """How many words an array takes."""
    return math.prod(like.shape) * (2 if like.dtype.itemsize == 8 else 1)


def _to_words(array: Array) -> Array:
    array = array if array.dtype.itemsize >= 4 else array.astype(np.float32)
    return lax.bitcast_convert_type(array, np.uint32).ravel()


def _from_words(words: Array, like: Any) -> Array:
    if like.dtype.itemsize == 8:
        return lax.bitcast_convert_type(words.reshape(*like.shape, 2), like.dtype)
    carrier = like.dtype if like.dtype.itemsize == 4 else np.float32
    return lax.bitcast_convert_type(words.reshape(like.shape), carrier).astype(like.dtype)


def _host_to_words(value: Any, like: Any, batch: Shape) -> np.ndarray:
    with np.errstate(over="ignore"):
        array = np.array(value, like.dtype if like.dtype.itemsize >= 4 else np.float32, order="C")
    return array.reshape(*batch, math.prod(like.shape)).view(np.uint32)


def _host_from_words(words: np.ndarray, like: Any) -> np.ndarray:
    array = np.ascontiguousarray(words).view(like.dtype if like.dtype.itemsize >= 4 else np.float32)
    return array.reshape(words.shape[:-1] + like.shape).astype(like.dtype, copy=False)


def _spans(likes: list[Any]) -> list[slice]:
    ends = list(itertools.accumulate(map(_width, likes), initial=0))
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def _callback(on_host: Callable[..., np.ndarray], result: Any, *words: Array) -> Array:
    """Call `on_host`, which on a CPU reads and writes XLA's own buffers.

    `pure_callback` copies large arguments on XLA's threads, and deadlocks if callbacks occupy them
    all (seen with JAX 0.10). `buffer_callback` avoids that, but NumPy cannot read an accelerator's
    buffers. The platform is known only at lowering: data may lie on the CPU beside a GPU.
    """

    def in_place(_: Any, out: Any, *buffers: Any) -> None:
        np.asarray(out)[...] = on_host(*(np.asarray(buffer).copy() for buffer in buffers))

    def with_copies(*words: Array) -> Array:
        return jax.pure_callback(on_host, result, *words, vmap_method="expand_dims")

    def with_buffers(*words: Array) -> Array:
        try:
            from jax.experimental.buffer_callback import buffer_callback

            return buffer_callback(in_place, result, vmap_method="expand_dims")(*words)
        except (ImportError, TypeError):  # it is experimental, and may move or change
            return with_copies(*words)

    return lax.platform_dependent(*words, cpu=with_buffers, default=with_copies)


def call_for_batch(
    function: Callable[..., Any], results: Any, *arguments: Any, is_work: bool = True
) -> Any:
    """`function(batch_shape, *arguments)`, called once however many `vmap`s are around it.

    Each array arrives with a leading axis for each `vmap`, which may have length 1 where it does
    not vary. `results` describes one member's results, and `function` returns them for the whole
    batch. Nothing is differentiated. With `is_work=False`, the host counts as idle meanwhile.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    sent = [shaped(leaf.shape, leaf.dtype) for leaf in leaves]
    small = [i for i, like in enumerate(sent) if _width(like) <= _PACKED]
    large = [i for i in range(len(sent)) if i not in small]
    wanted, result_structure = jax.tree.flatten(results)
    spans = _spans([sent[i] for i in small])

    def on_host(packed: Any, *others: Any) -> np.ndarray:
        packed = np.asarray(packed)
        words = {i: packed[..., span] for i, span in zip(small, spans, strict=True)}
        words |= zip(large, map(np.asarray, others), strict=True)
        batch = np.broadcast_shapes(packed.shape[:-1], *(other.shape[:-1] for other in others))
        arrays = [_host_from_words(words[i], like) for i, like in enumerate(sent)]
        with _WORK if is_work else contextlib.nullcontext():
            found = jax.tree.leaves(function(batch, *jax.tree.unflatten(structure, arrays)))
        pairs = zip(found, wanted, strict=True)
        return np.concatenate([_host_to_words(*pair, batch) for pair in pairs], axis=-1)

    returned = _callback(
        on_host,
        shaped((sum(map(_width, wanted)),), np.uint32),
        jnp.concatenate([jnp.zeros(0, np.uint32), *(_to_words(leaves[i]) for i in small)]),
        *(_to_words(leaves[i]) for i in large),
    )
    parts = zip(_spans(wanted), wanted, strict=True)
    return jax.tree.unflatten(
        result_structure, [_from_words(returned[s], like) for s, like in parts]
    )


def member_at(tree: Any, index: Shape) -> Any:
    """One batch member of the arguments that `call_for_batch` passes."""

    def pick(array: np.ndarray) -> np.ndarray:
        own = (min(i, length - 1) for i, length in zip(index, array.shape, strict=False))
        return array[(*own, ...)]

    return jax.tree.map(pick, tree)


def stacked(members: list[Any], shape: Shape, like: Any) -> Any:
    """The members' results as arrays with these leading axes. `like` describes one member's."""

    def stack(like: Any, *rows: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.array(rows, like.dtype).reshape(shape + like.shape)[()]

    return jax.tree.map(stack, like, *members)


def call_for_each(function: Callable[..., Any], results: Any, *arguments: Any) -> Any:
    """`function(*arguments)` for each member of any batch in turn, in one callback."""

    def each(shape: Shape, *batch: Any) -> Any:
        members = [function(*member_at(batch, index)) for index in np.ndindex(shape)]
        return stacked(members, shape, results)

    return call_for_batch(each, results, *arguments)
