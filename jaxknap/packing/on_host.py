"""`pack` for each member of a concrete batch."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from ..core.backend import in_numpy
from ..core.blas import one_blas_thread
from ..core.bridge import member_at
from ..core.solution import Status
from ..core.text import first_few, item_names
from ..search.batch import member_of
from ..search.compiled import working_time
from . import partitions, schedule
from .batches import Call, NoPacking, for_each_member, status_and_bound
from .building import Offer, offers_of, task_of
from .catalogue import Catalogue
from .misfits import Misfits
from .packing_search import PackingSearch, finest_gap
from .result import Packing
from .task import places_in


def pack_each(
    call: Call,
    shape: tuple[int, ...],
    problem: Any,
    catalogue: Catalogue | None,
    valid: np.ndarray | bool = True,
    raises: bool = False,
) -> Packing:
    """`problem` and `catalogue` hold NumPy arrays, the second's with all batch axes."""

    def solve(index: tuple[int, ...], interrupted: bool) -> Packing:
        member = member_of(problem, shape, index)
        own = member_at(catalogue, index)
        try:
            if own is not None:
                own.check(member)
        except ValueError:
            if raises:
                raise
            return nothing(problem, own, Status.INVALID_INPUT)
        try:
            return _pack_one(call, member, own, interrupted)
        except Misfits as error:
            raise NoPacking(error.naming(item_names(problem.names, problem.size))) from None

    return for_each_member(call, shape, valid, solve, partial(nothing, problem, catalogue), raises)


def nothing(problem: Any, catalogue: Catalogue | None, status: Status, *rest: Any) -> Packing:
    """A result without a packing, in the shapes of one member's. `rest` is for `Packing.none`."""
    found = Packing.none(problem.size, status, *rest)
    if catalogue is None:
        return found
    has_costs = catalogue.cost is not None
    fields: dict[str, Any] = {
        "bin_type": np.full(problem.size if has_costs else len(catalogue.counts), -1, np.int32),
        "cost": np.float64(np.nan) if has_costs else None,
        "capacities": np.full((len(catalogue.counts), len(problem.resources)), np.nan),
    }
    return dataclasses.replace(found, **fields)


def _pack_one(call: Call, problem: Any, catalogue: Catalogue | None, interrupted: bool) -> Packing:
    started = working_time()
    asked = call.asked
    if catalogue is None:
        count = asked.bins or problem.size
        largest, offers = problem, [Offer(problem, float(asked.packs_all), count, [0])]
    else:
        largest, offers = offers_of(problem, catalogue)
    task = task_of(largest, offers, asked, call.settings)
    settings = call.settings._replace(nodes=0) if interrupted else call.settings
    finest = finest_gap(task, partitions.has_at_most(task, partitions.MAX_ITEMS))
    search = PackingSearch(task, settings, finest, working_time() - started)
    with one_blas_thread():
        search.guarded(partial(schedule.run, search))

    status, bound = status_and_bound(search, interrupted)
    bound = 0.0 - bound if asked.packs_all else bound
    counts = (search.nodes, search.bounds)
    if not search.has_packing:
        if status == Status.FAILED and catalogue is not None and asked.packs_all:
            _raise_if_short(search, catalogue)
        return nothing(problem, catalogue, status, bound, *counts)
    bins = sorted(search.bins, key=lambda each: each.members)
    place = places_in(bins, problem.size)
    with in_numpy():
        profit = problem.on_host().expected_profit @ (place >= 0)
    value = profit if asked.packs_all else search.value
    found = Packing.on_host(place, len(bins), value, bound, status, *counts)
    if catalogue is None:
        return found
    # Equal types are used in the order of the caller's list.
    supplies = [iter(_copies(offer, catalogue)) for offer in offers]
    types = np.array([next(supplies[each.type]) for each in bins], np.int32)
    return _with_types(found, types, 0.0 - search.value, problem, catalogue)


def _copies(offer: Offer, catalogue: Catalogue) -> Any:
    """For each bin of an offer, the position of its type in the caller's list."""
    for position in offer.positions:
        count = catalogue.counts[position]
        yield from (position for _ in range(offer.count if count is None else count))


def _with_types(
    found: Packing, types: np.ndarray, cost: float, problem: Any, catalogue: Catalogue
) -> Packing:
    with in_numpy():
        capacities = catalogue.of_resources(problem)
    if catalogue.cost is not None:
        bin_type = np.pad(types, (0, problem.size - len(types)), constant_values=-1)
        fields = {"bin_type": bin_type, "cost": np.float64(cost)}
    else:  # a bin's number is its position in the caller's list
        bin_type = np.full(len(catalogue.counts), -1, np.int32)
        bin_type[types] = types
        fields = {"bin_type": bin_type, "bin": np.append(types, np.int32(-1))[found.bin]}
    return dataclasses.replace(found, capacities=capacities, **fields)  # type: ignore[arg-type]


def _raise_if_short(search: PackingSearch, catalogue: Catalogue) -> None:
    """There is no packing, although each item fits some bin. Name the types that may run out."""
    task = search.task
    items = int(task.must.sum())
    pairs = zip(catalogue.names, catalogue.counts, strict=True)
    limited = [
        f"{count:,} of {name}" for name, count in pairs if count is not None and count < items
    ]
    if limited and any(each.count < items for each in task.types):
        cause = "the stock is too small"
        cause += ", or the constraints allow no packing" * (not task.knapsack.is_monotone)
        raise NoPacking(f"{cause}: the items need more than {first_few(limited, 20, str)}")
