"""A packing bin by bin, and against a reserve for each item alone."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core.arrays import is_traced
from ..core.backend import in_numpy
from ..packing import Packing, pack
from ..problems import Problem
from ..relaxation.api import require_problem
from ..weights import Normal

if TYPE_CHECKING:
    from ..packing.knapsack import Members


def each_bin(problem: Problem, packing: Packing) -> Iterator[tuple["Members", Problem, Any]]:
    """Its items; and a problem without constraints and a selection of it, which have its load.

    Independent items are taken out of the problem, so that no bin costs as much as all items.
    """
    from ..packing.task import bins_of  # loads Numba

    require_problem(problem)
    if not isinstance(packing, Packing):
        raise ValueError(f"packing must be a result of jk.pack, not {type(packing).__name__}")
    if is_traced((problem, packing)) or problem.batch_shape or np.ndim(packing.bin) > 1:
        raise ValueError("this takes one concrete packing of one problem, not a batch")
    if len(packing.bin) != problem.size:
        raise ValueError(
            f"the packing has {len(packing.bin)} items, but the problem {problem.size}"
        )
    bare, place = problem.replace(constraints=(), names=None), np.asarray(packing.bin)
    bare = jax.tree.map(np.asarray, bare)
    for number, members in enumerate(bins_of(place)):
        if problem.weights.independent:
            yield members, _of_items(bare, list(members)), np.ones(len(members))
        else:
            yield members, bare, 1.0 * (place == number)


def _of_items(problem: Problem, items: list[int]) -> Problem:
    return problem.map(lambda value, number: value[items] if number.axes else value)


def without_pooling(problem: Problem, **options: Any) -> Packing | None:
    """The fewest bins if each item reserves its own quantile. None if one then fits no bin."""
    host = problem.on_host()
    with in_numpy():
        reserves = np.maximum(host.weights.quantiles(problem.host_terms()), 0)
    reserves = np.where(np.isclose(reserves, host.capacity, 1e-9, 0), host.capacity, reserves)
    certain = Normal.unchecked(mean=reserves, std=0 * reserves)
    try:
        return pack(problem.replace(weights=certain), **options)
    except ValueError:
        return None
