"""`alternatives`: the k best selections. The searches are in `search/related/ranking.py`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import checked_integer, is_traced
from ..core.solution import Solution
from ..problems import Knapsack, Problem, specialised
from ..search.api import request_for

_MAX_NUMBERS = 500_000_000
"""The most numbers in one problem's result, which then takes 4 GB."""
_NUMBERS_BESIDE_X = 12
"""How many numbers each answer needs besides its `x`."""


def alternatives(
    problem: Problem | Knapsack,
    count: int,
    differ_by: int = 1,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    node_limit: int | None = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> Solution:
    """The `count` best selections, with proof.

    Each is the best that differs from all before it in at least `differ_by` items, and its `bound`
    holds for all that do. Selections that only swap copies of an item are one answer. `jit`, `vmap`
    and `grad` work as for `solve`.

    Args:
        problem: one problem, or a batch along leading axes.
        count: how many selections.
        differ_by: the least Hamming distance between two of them; 1 by default.
        gap: the relative tolerance, as for `solve`; 1e-6 by default.
        time_limit: seconds for all of a problem's answers together; none by default.
        node_limit: nodes for all of a problem's answers together; none by default.
        key: as for `solve`.
        progress: whether long runs show their progress; by default, on a terminal.

    Returns:
        A `Solution` with an axis for them, best first, after those of any batch. If fewer exist,
        the rest are `FAILED`. Those that a limit leaves unproven have its status.

    References:
        Lawler, "A procedure for computing the K best solutions to discrete optimization problems
        and its application to the shortest path problem", 1972.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> jk.alternatives(problem, 3).value.tolist()
    [180.0, 160.0, 120.0]
    """
    limits = {"time_limit": time_limit, "node_limit": node_limit}
    return best_answers(
        problem, count, differ_by, True, gap=gap, key=key, progress=progress, **limits
    )


def best_answers(
    problem: Any, count: int, differ_by: int, padded: bool, **options: Any
) -> Solution:
    """`alternatives`, with all its options given.

    Without `padded`, one concrete problem's result may have fewer than `count` entries: it ends
    soon after its last answer.
    """
    from ..search.related import calls, ranking  # these load Numba

    problem = specialised(problem)
    request = request_for("alternatives", problem, **options)
    count = checked_integer("count", count)
    differ_by = checked_integer("differ_by", differ_by)
    if count > (max_count := _MAX_NUMBERS // (problem.size + _NUMBERS_BESIDE_X)):
        raise ValueError(
            f"{count:,} selections of {problem.size:,} items would not fit in memory: "
            f"ask for at most {max_count:,}"
        )
    differ_by = min(differ_by, problem.size + 1)
    problem = problem.replace(names=None)
    return with_float_selections(
        calls.ask(ranking.k_best, count, request, problem, count, differ_by, padded)
    )


def with_float_selections(found: Solution) -> Solution:
    """Convert boolean selections to the form of `solve`: 0 and 1, or NaN where there is none."""
    numpy = jnp if is_traced(found) else np
    x = numpy.where(numpy.isnan(found.value)[..., None], np.nan, found.x.astype(found.value.dtype))
    stats = {name: each for name, each in found.stats.items() if not name.endswith("loss")}
    return Solution(x, found.value, found.bound, found.status, stats)
