"""`relax` against Moreau, through its own JAX interface: value and gradient of chance problems."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxknap.problems.rows import Rows

from . import relax
from .instances import dense_resources, generated, with_groups, with_limits
from .timing import medians, show, timed


def value_and_gradient(example: Any) -> Callable[[Any], Any]:
    """For batches like `example`, whose constraints have upper limits only.

    The data is rescaled to order 1, and Moreau is told which entries are always 0. It has
    A·x + s = b with s ≥ 0 for the box and the rows, and with s in a cone for each resource.
    """
    import moreau
    from moreau.jax import Solver

    size, dense = example.size, example.resources[0].weights.dense
    cones = len(example.resources)
    first = jax.tree.map(lambda leaf: leaf[0], example)
    used = np.asarray(_rows_of(first).matrix != 0) if example.row_count else np.zeros((0, size))
    eye, root = np.eye(size), np.triu(np.ones((size, size))) if dense else np.eye(size)
    row, column = np.nonzero(np.vstack([eye, eye, used, *[np.ones(size), root] * cones]))
    count = 2 * size + len(used) + cones * (size + 1)
    solver = Solver(
        size,
        count,
        np.zeros(size + 1, int),
        np.zeros(0, int),
        np.searchsorted(row, np.arange(count + 1)),
        column,
        moreau.Cones(num_nonneg_cones=2 * size + len(used), so_cone_dims=[size + 1] * cones),
        moreau.Settings(device="cpu", batch_size=example.batch_shape[0]),
    )

    def data(problem: Any) -> tuple[Any, Any, Any]:
        ones, gain = jnp.ones(size), problem.expected_profit
        entries, limits = [-ones, ones], [0 * ones, ones]
        if problem.row_count:
            rows = _rows_of(problem)
            row_unit = jax.lax.stop_gradient(rows.matrix.max(axis=1))
            entries.append((rows.matrix / row_unit[:, None])[used])
            limits.append(rows.upper / row_unit)
        for resource in problem.resources:
            weights = resource.weights
            unit = jax.lax.stop_gradient(weights.mean.max())
            spread = jnp.linalg.cholesky(weights.covariance).T[root > 0] if dense else weights.std
            entries += [weights.mean / unit, -ndtri(resource.probability) / unit * spread]
            limits += [resource.at_most[None] / unit, 0 * ones]
        cost = -gain / jax.lax.stop_gradient(gain.max())
        return jnp.concatenate(entries), cost, jnp.concatenate(limits)

    def total(problem: Any) -> Any:
        entries, cost, limits = jax.vmap(data)(problem)
        shares = solver.solve(jnp.zeros((len(cost), 0)), entries, cost, limits).x
        return jnp.sum(problem.expected_profit * shares)

    return jax.jit(jax.value_and_grad(total))


def _rows_of(problem: Any) -> Rows:
    return Rows.of(problem.linear_constraints, problem.size, problem.dtype, sparse=False)


def _over_devices(batch: Any) -> Any:
    """With `JAX_NUM_CPU_DEVICES` set, each device gets a part of our batch."""
    if jax.device_count() == 1:
        return batch
    mesh = jax.make_mesh((jax.device_count(),), ("members",))
    return jax.device_put(batch, jax.NamedSharding(mesh, jax.P("members")))


def against_moreau() -> Iterator[tuple]:
    batches = {
        "256 × 15": generated("chance", 256, 15),
        "256 × 100": generated("chance", 256, 100),
        "256 × 100, one `Limit`": with_limits(1),
        "256 × 100, five rows": with_limits(5),
        "256 × 100, 20 groups": with_groups(),
        "256 × 100, three resources": dense_resources(256, 100, count=3),
        "64 × 100, full covariance": generated("chance", 64, 100, weights=relax.full_covariance),
    }
    for name, problem in batches.items():
        own = partial(relax.value_and_gradient, _over_devices(problem))
        first, (values, _) = timed(own)
        rival = value_and_gradient(problem)
        its_first, (total, _) = timed(rival, problem)
        np.testing.assert_allclose(total, values.sum(), rtol=1e-6)
        ours, theirs = medians(own, partial(rival, problem))
        yield name, 1e3 * ours, theirs / ours, first, first / its_first


if __name__ == "__main__":
    headings = ("problems × items", "ms", "× Moreau", "first call, s", "÷ Moreau's")
    show("Value and gradient", headings, against_moreau())
