"""Mapping a solver over a batch that is too large for one call, on all devices and hosts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core import memory
from ..core.arrays import checked_integer
from ..core.model import Model, leading_axes


def map_chunks(
    function: Callable[[Any], Any],
    batch: Any,
    *,
    count: int | None = None,
    chunk_size: int = 4096,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """`function` of every member of a batch, a chunk at a time, each chunk split over the devices.

    Only the results grow with the batch, so have `function` return only what is needed. They come
    back as NumPy arrays, complete on every process. Under `jax.distributed`, all processes make the
    same call.

    Args:
        function: a JAX function of one member, such as `jk.relax`.
        batch: a problem with one batch axis, or any pytree of such problems and arrays. Or, with
            `count`, a JAX function that makes member i from the index i.
        count: how many members to make.
        chunk_size: the most members in memory at a time, over all devices, rounded up to give each
            the same number. Chunks are smaller if they might fill half of a device's memory.
        devices: by default, those of all processes.
        progress: whether to show a bar; by default, on a terminal.

    Returns:
        The results of `function`, as NumPy arrays with a first axis for the members.

    >>> import jaxknap as jk
    >>> def make(i):
    ...     return jk.SimpleRecourse(jk.Normal([10, 20], [1, 4]), 20 + i, penalty=10, rate=[6, 5])
    >>> jk.map_chunks(lambda problem: jk.relax(problem).bound, make, count=10, chunk_size=4).shape
    (10,)
    """
    from tqdm import tqdm

    if callable(batch):
        total = checked_integer("count", count)
        columns, assemble = [np.arange(total, dtype=np.int32)], lambda row: batch(row[0])
    elif count is None:
        columns, assemble = _columns(batch)
        total = len(columns[0])
    else:
        raise ValueError("count= goes with a function that makes members, not with a given batch")

    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("members",))
    per_device = -(-min(checked_integer("chunk_size", chunk_size), total) // mesh.size)
    split = PartitionSpec("members")
    sharding = NamedSharding(mesh, split)
    # Each device runs its own loops to their own end; only the results are gathered.
    each = jax.vmap(lambda row: function(assemble(row)))
    run = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))
    gather = jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, PartitionSpec()))

    def on_devices(part: np.ndarray) -> jax.Array:
        return jax.make_array_from_callback(part.shape, sharding, part.__getitem__)

    def traced_for(per_device: int) -> Any:
        shapes = [(per_device * mesh.size, *column.shape[1:]) for column in columns]
        chunk = [
            jax.ShapeDtypeStruct(shape, jax.typeof(column).dtype, sharding=sharding)
            for shape, column in zip(shapes, columns, strict=True)
        ]
        return run.trace(chunk)

    results = None
    silent = (jax.process_index() > 0 or None) if progress is None else not progress
    # The chunks have their own mesh, which would conflict with one that the caller has set.
    with jax.set_mesh(None), tqdm(total=total, unit="problem", disable=silent, leave=False) as bar:
        megabytes = np.full(mesh.size, memory.megabytes_for_each(mesh.local_devices), np.int32)
        # All processes must choose the same chunks. This first collective also connects them, for
        # which Gloo waits only 30 seconds (seen with JAX 0.10), so it precedes any long step.
        if mesh.is_multi_process:
            megabytes = np.asarray(gather(on_devices(megabytes)).addressable_data(0))
        per_device = memory.fitting_count(traced_for, per_device, int(megabytes.min()))
        width = per_device * mesh.size
        for start in range(0, total, width):
            rows = np.minimum(np.arange(start, start + width), total - 1)
            kept = min(width, total - start)
            chunk = [on_devices(column[rows]) for column in columns]
            # Finish the chunk before gathering it: XLA aborts a process whose device waits for a
            # minute in a collective (seen with JAX 0.10).
            leaves, structure = jax.tree.flatten(jax.block_until_ready(run(chunk)))
            if mesh.is_multi_process:
                leaves = [leaf.addressable_data(0) for leaf in gather(leaves)]
            if results is None:
                results = [np.empty((total, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            for result, leaf in zip(results, leaves, strict=True):
                result[start : start + kept] = np.asarray(leaf)[:kept]
            bar.update(kept)
    return jax.tree.unflatten(structure, results or [])


def _columns(batch: Any) -> tuple[list[np.ndarray], Callable[[list], Any]]:
    """The leaves with a batch axis, and a function that builds a member from one row of them."""

    def count_axes(node: Any) -> Any:
        return node.map(lambda *field: len(leading_axes(*field))) if isinstance(node, Model) else 1

    leaves, structure = jax.tree.flatten(batch)
    depths = jax.tree.leaves(
        jax.tree.map(count_axes, batch, is_leaf=lambda n: isinstance(n, Model))
    )
    varying = [i for i, depth in enumerate(depths) if depth]
    lengths = {np.shape(leaves[i])[:1] for i in varying}
    if len(lengths) != 1 or lengths & {(), (0,)} or max(depths) > 1:
        raise ValueError(
            "the batch needs exactly one leading axis, of the same length wherever it occurs, "
            f"but its arrays have the shapes {[np.shape(leaf) for leaf in leaves]}"
        )
    keys = {
        i
        for i in varying
        if jax.dtypes.issubdtype(jax.typeof(leaves[i]).dtype, jax.dtypes.prng_key)
    }

    def assemble(row: list) -> Any:
        member = list(leaves)
        for i, value in zip(varying, row, strict=True):
            member[i] = (
                jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaves[i]))
                if i in keys
                else value
            )
        return jax.tree.unflatten(structure, member)

    return [
        np.asarray(jax.random.key_data(leaves[i]) if i in keys else leaves[i]) for i in varying
    ], assemble
