"""`balance` for each member of a concrete batch."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from ...core.blas import one_blas_thread
from ...core.solution import Status
from ...core.text import item_names
from ...search.batch import member_of
from ..batches import Call, NoPacking, for_each_member, status_and_bound
from ..misfits import Misfits
from ..result import Packing
from ..task import places_in
from .bisection import Bisection
from .searches import BalanceSearch


def balance_each(
    call: Call,
    position: int,
    shape: tuple[int, ...],
    problem: Any,
    valid: np.ndarray | bool = True,
    raises: bool = False,
) -> Packing:
    """`problem` holds NumPy arrays, and `position` is that of the resource to balance."""

    def solve(index: tuple[int, ...], interrupted: bool) -> Packing:
        try:
            return _balance_one(call, position, member_of(problem, shape, index), interrupted)
        except Misfits as error:
            message = error.at_any_capacity().naming(item_names(problem.names, problem.size))
            raise NoPacking(message) from None

    return for_each_member(call, shape, valid, solve, partial(nothing, problem), raises)


def nothing(problem: Any, status: Status, *rest: Any) -> Packing:
    """A result without a packing, in the shapes of one member's. `rest` is for `Packing.none`."""
    capacities: Any = np.full((1, len(problem.resources)), np.nan)
    return dataclasses.replace(Packing.none(problem.size, status, *rest), capacities=capacities)


def _balance_one(call: Call, position: int, problem: Any, interrupted: bool) -> Packing:
    settings = call.settings._replace(nodes=0) if interrupted else call.settings
    search = BalanceSearch(problem, position, call.asked, settings)
    with one_blas_thread():
        search.guarded(Bisection(search).run)
    status, bound = status_and_bound(search, interrupted)
    counts = (search.nodes, search.bounds)
    if not search.has_packing:
        return nothing(problem, status, 0.0 - bound, *counts)
    bins = sorted(search.bins, key=lambda each: (each.members != search.critical, each.members))
    value = 0.0 - search.value
    place = places_in(bins, problem.size)
    found = Packing.on_host(place, len(bins), value, max(0.0 - bound, 0.0), status, *counts)
    capacities: Any = np.array([[float(each.limit) for each in problem.resources]])
    capacities[0, position] = value
    return dataclasses.replace(found, capacities=capacities)
