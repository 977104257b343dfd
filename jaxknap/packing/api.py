"""`pack`: check the request, then solve it directly or, if it is traced, in a host callback."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import interrupts
from ..core.arrays import Numbers, checked_integer, is_traced, with_tangent_of
from ..core.bridge import call_for_batch, shapes_of
from ..core.model import over_batch
from ..core.solution import Status
from ..problems import Knapsack, Problem, require_certain_profit, specialised
from ..search.api import request_for
from .catalogue import Bin, Catalogue
from .result import Packing
from .rules import Asked, for_one_bin

if TYPE_CHECKING:
    from .batches import Call

DEFAULT_SECONDS = 30.0
"""The time limit of a call that gives neither a time limit nor a node limit."""


def pack(
    problem: Problem | Knapsack,
    bins: int | Sequence[Numbers | Mapping[str, Numbers]] | None = None,
    *,
    bin_types: Sequence[Bin] | None = None,
    gap: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> Packing:
    """Pack every item in the fewest or cheapest bins, or the most value in `bins`, with proof.

    These are bin packing, its variable-sized form, and the multiple knapsack problem. Every
    resource and every constraint holds for each bin that is used. `take` and `leave` say what must
    and must not be packed. An item that must be packed and fits no bin is named in a ValueError,
    and so is a stock of `bin_types` that is too small. In a batch, or if traced, that is a warning,
    and the member is `FAILED`.

    `jit`, `vmap` and `grad` work as for `solve`. More than 500 items may never be proven, and more
    than 10,000 are packed only to within 1% of the bound.

    Args:
        problem: one bin's problem, or a batch along leading axes.
        bins: how many bins there are; or a list with each one's capacity, as a `Bin` takes it. By
            default, every item is packed.
        bin_types: a list of `Bin`, from which the cheapest bins are chosen; by default, the fewest
            bins with the problem's own capacity.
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
    catalogue = _catalogue_for(problem, bins, bin_types)
    count = None if bins is None or catalogue is not None else checked_integer("bins", bins)
    problem, asked = for_one_bin(specialised(problem), bins is None, count)
    call = call_for("pack", problem, asked, gap, time_limit, node_limit, key, progress)
    if bins is None and catalogue is None and problem.has_cost:
        raise ValueError(
            "under a penalty one bin holds everything, so there are no fewest: give the number of "
            "bins, their types with costs, or a probability in place of the penalty"
        )
    _warn_of_batch(problem, count)
    if is_traced((problem, catalogue)):
        return _traced(call, problem, catalogue)
    problem.check()
    shape = problem.batch_shape
    catalogue = jax.tree.map(lambda a: np.asarray(a)[(None,) * len(shape)], catalogue)
    return pack_each(call, shape, jax.tree.map(np.asarray, problem), catalogue, raises=not shape)


def call_for(
    name: str,
    problem: Any,
    asked: Asked,
    gap: float,
    time_limit: float | None,
    node_limit: int | None,
    key: Array | None,
    progress: bool | None,
) -> "Call":
    """Check the options that `pack` and `balance` share."""
    from .batches import Call  # loads Numba

    limits = {"time_limit": time_limit, "node_limit": node_limit}
    settings = request_for(name, problem, gap=gap, key=key, progress=progress, **limits).settings
    has_no_limit = time_limit is None and node_limit is None
    settings = settings._replace(seconds=DEFAULT_SECONDS) if has_no_limit else settings
    return Call(name, settings, asked, has_no_limit)


def _catalogue_for(problem: Any, bins: Any, bin_types: Any) -> Catalogue | None:
    if bin_types is None:
        is_list = isinstance(bins, list | tuple | range) or getattr(bins, "ndim", 0) == 1
        return Catalogue.of_bins(problem, bins) if is_list else None
    if bins is not None:
        raise ValueError(
            "give bins= for the most value in given bins, or bin_types= for the cheapest bins that "
            "hold every item, but not both"
        )
    return Catalogue.of_types(problem, bin_types)


def _warn_of_batch(problem: Any, bins: int | None) -> None:
    shapes = (np.shape(each.at_most) for each in problem.resources)
    if bins and bins > 1 and (bins,) in shapes:
        warnings.warn(
            f"the capacity has {bins} entries, one for each bin, but an array is a batch of "
            f"problems with {bins} equal bins each. For bins of different sizes, list their "
            "capacities: pack(problem, bins=[…, …])",
            stacklevel=3,
        )


@partial(jax.jit, static_argnums=0)
def _traced(call: "Call", problem: Problem, catalogue: Catalogue | None) -> Packing:
    from ..search.traced import for_host
    from .on_host import nothing, pack_each

    interrupts.prepare()

    def member(given: Problem, catalogue: Catalogue | None) -> Packing:
        problem, narrow, valid = for_host(given)
        shapes = shapes_of(nothing(problem, catalogue, Status.FAILED), problem.dtype)
        found = call_for_batch(partial(pack_each, call), shapes, narrow, catalogue, valid)
        catalogue = catalogue and catalogue.sanitised()
        return _with_derivatives(found, problem, catalogue, call.asked)

    return over_batch(member, problem, shared=(catalogue,), on_host=True)


def _with_derivatives(
    found: Packing, problem: Problem, catalogue: Catalogue | None, asked: Asked
) -> Packing:
    """Give the optimum and its bound the derivatives of the fixed packing's value or cost."""

    def like(figure: Any, surrogate: Array) -> Array:
        is_unknown = jnp.isnan(surrogate + found.value)
        return with_tangent_of(figure, jnp.where(is_unknown, 0, surrogate).astype(figure.dtype))

    profit = problem.total_profit((found.bin >= 0).astype(problem.dtype))
    penalty = _penalty(found, problem, catalogue, asked) if problem.has_cost else 0.0
    if not asked.packs_all:
        value, bound = (like(each, profit - penalty) for each in (found.value, found.bound))
        return dataclasses.replace(found, value=value, bound=bound)
    found = dataclasses.replace(found, value=like(found.value, profit))
    if catalogue is None:
        return found
    assert catalogue.cost is not None and found.bin_type is not None
    total = jnp.sum(jnp.where(found.bin_type >= 0, catalogue.cost[found.bin_type], 0)) + penalty
    return dataclasses.replace(found, cost=like(found.cost, total), bound=like(found.bound, total))


def _penalty(found: Packing, problem: Problem, catalogue: Catalogue | None, asked: Asked) -> Array:
    """The expected penalty of all bins."""
    types = found.bin_type
    if types is None:
        types = jnp.zeros(min(asked.bins or 0, problem.size), np.int32)
    selections = found.bin[None] == jnp.arange(len(types))[:, None]

    def of_bin(of_type: Array, x: Array) -> Array:
        own = problem
        if catalogue is not None:
            limits = [each[of_type].astype(x.dtype) for each in catalogue.limits(problem)]
            own = catalogue.with_limits(problem, limits)
        return own.total_profit(x) - own.objective(x)

    penalties = jax.vmap(of_bin)(types, selections.astype(problem.dtype))
    return jnp.sum(jnp.where(selections.any(axis=1), penalties, 0))  # an unused bin pays nothing
