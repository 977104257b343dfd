"""`pack`: check the request, then solve it directly or, if it is traced, in a host callback."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import interrupts
from ..core.arrays import checked_integer, is_traced, with_tangent_of
from ..core.bridge import call_for_batch, shapes_of
from ..core.model import over_batch
from ..core.solution import Status
from ..problems import Knapsack, Problem, require_certain_profit, specialised
from ..search.api import request_for
from .result import Packing
from .rules import Asked, for_one_bin

if TYPE_CHECKING:
    from ..search.tree import Settings

DEFAULT_SECONDS = 30.0
"""The time limit of a call that gives neither a time limit nor a node limit."""


def pack(
    problem: Problem | Knapsack,
    bins: int | None = None,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> Packing:
    """Pack every item in the fewest bins, or the most value in at most `bins` of them, with proof.

    These are bin packing and the multiple knapsack problem. Every resource and every
    constraint holds for each bin that is used. `take` and `leave` say what must
    and must not be packed. An item that must be packed and fits no bin is named in a ValueError. In
    a batch, or if traced, it is named in a warning, and that member is `FAILED`.

    `jit`, `vmap` and `grad` work as for `solve`. More than 500 items may never be proven, and more
    than 10,000 are packed only to within 1% of the bound.

    Args:
        problem: one bin's problem, or a batch along leading axes.
        bins: how many bins there are; by default, the fewest that hold every item.
        gap: the relative tolerance, as for `solve`; 1e-6 by default.
        time_limit: seconds for each problem. Without any limit it is 30, which `math.inf` lifts.
        node_limit: nodes for each problem; none by default.
        key: as for `solve`.
        progress: whether long runs show their progress; by default, on a terminal.

    Returns:
        A `Packing`.

    References:
        For column generation: Gilmore and Gomory, "A linear programming approach to the
        cutting-stock problem", 1961.

    >>> import jaxknap as jk
    >>> weights = jk.Normal([10, 20, 30, 25], [1, 4, 3, 2])
    >>> packing = jk.pack(jk.ChanceConstrained(weights, 52, 0.9, profit=0))
    >>> packing.bin.tolist(), int(packing.count), float(packing.bound)
    ([0, 1, 0, 1], 2, 2.0)
    """
    from .on_host import pack_each  # loads Numba

    require_certain_profit("pack", problem)
    problem = specialised(problem)
    limits = {"time_limit": time_limit, "node_limit": node_limit}
    settings = request_for("pack", problem, gap=gap, key=key, progress=progress, **limits).settings
    if bins is None and problem.has_cost:
        raise ValueError(
            "under a penalty one bin holds everything, so there are no fewest: give the number of "
            "bins, or a probability in place of the penalty"
        )
    unlimited = time_limit is None and node_limit is None
    settings = settings._replace(seconds=DEFAULT_SECONDS) if unlimited else settings
    problem, asked = for_one_bin(problem, None if bins is None else checked_integer("bins", bins))
    if is_traced(problem):
        return _traced(settings, asked, unlimited, problem)
    problem.check()
    shape = problem.batch_shape
    on_host = jax.tree.map(np.asarray, problem)
    return pack_each(settings, asked, unlimited, shape, on_host, raises=not shape)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _traced(settings: "Settings", asked: Asked, unlimited: bool, problem: Problem) -> Packing:
    from ..search.traced import for_host
    from .on_host import pack_each

    interrupts.prepare()

    def member(given: Problem) -> Packing:
        problem, narrow, valid = for_host(given)
        shapes = shapes_of(Packing.none(problem.size, Status.FAILED), problem.dtype)
        found = call_for_batch(
            partial(pack_each, settings, asked, unlimited), shapes, narrow, valid
        )
        objective = _objective(problem, found.bin, asked.bins)
        objective = jnp.where(jnp.isnan(objective + found.value), 0, objective)
        value = with_tangent_of(found.value, objective)
        bound = found.bound if asked.bins is None else with_tangent_of(found.bound, objective)
        return Packing(found.bin, found.count, value, bound, found.status, found.stats)

    return over_batch(member, problem, on_host=True)


def _objective(problem: Problem, place: Array, bins: int | None) -> Array:
    """The value of a fixed packing, which supplies the derivatives of the optimum."""
    if not problem.has_cost or bins is None:
        return problem.objective((place >= 0).astype(problem.dtype))
    selections = place[None] == jnp.arange(min(bins, problem.size))[:, None]
    values = jax.vmap(problem.objective)(selections.astype(problem.dtype))
    return jnp.sum(jnp.where(selections.any(axis=1), values, 0))  # an unused bin has no shortfall
