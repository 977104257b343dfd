"""The load and risk of each bin of a packing, and the baseline without risk pooling."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..core import deadline
from ..core.arrays import is_traced
from ..core.backend import in_numpy
from ..core.solution import Status
from ..packing import Packing, pack
from ..problems import BaseProblem, Problem, load_alone, require_problem
from ..weights import Normal
from ..weights.base import Bins
from .evaluation import Evaluation

if TYPE_CHECKING:
    from ..packing.knapsack import Members

_BASELINE_NODES = 1000
"""The node limit for the packing without pooling."""
_BASELINE_SECONDS = 2.0
"""The time limit for the packing without pooling."""
_SECONDS_PER_ITEM = 5e-6
"""Tuning: the approximate time per item of a first packing, which no limit cuts short."""


class BinFigures(NamedTuple):
    """The fields of an `Evaluation`, for each bin. NaN where the deadline came first."""

    load: np.ndarray
    load_std: np.ndarray
    overload: np.ndarray
    overload_probability: np.ndarray
    method: str = ""
    """How the inexact figures were computed; empty if all are exact."""


def members_of_bins(problem: BaseProblem, packing: Packing) -> list["Members"]:
    """The items of each bin. Raises a ValueError unless this is one packing of this problem."""
    from ..packing.task import bins_of  # loads Numba

    require_problem(problem)
    if not isinstance(packing, Packing):
        raise ValueError(
            f"packing must be a result of jk.pack or jk.balance, not {type(packing).__name__}"
        )
    if is_traced((problem, packing)) or problem.batch_shape or np.ndim(packing.bin) > 1:
        raise ValueError("this takes one concrete packing of one problem, not a batch")
    if len(packing.bin) != problem.size:
        raise ValueError(
            f"the packing has {len(packing.bin)} items, but the problem {problem.size}"
        )
    return bins_of(np.asarray(packing.bin))


def loads_of_bins(problem: Problem, packing: Packing) -> tuple[Any, Any]:
    """The mean and the standard deviation of each bin's load."""
    with in_numpy():
        return problem.weights.on_host().loads_of_bins(used_bins(packing))


def used_bins(packing: Packing) -> Bins:
    """The bins that are used, numbered without gaps."""
    numbers = numbers_of_bins(packing)
    place = np.asarray(packing.bin)
    return Bins(np.where(place >= 0, np.searchsorted(numbers, place), -1), len(numbers))


def numbers_of_bins(packing: Packing) -> np.ndarray:
    """Those of the bins that are used. Only a list of `bins` leaves gaps."""
    place = np.asarray(packing.bin)
    return np.unique(place[place >= 0])


def limits_of_types(problem: BaseProblem, packing: Packing) -> np.ndarray:
    """Each resource's limit in each type of bin, of shape (types, resources)."""
    own = np.array([[float(each.limit) for each in problem.resources]])
    if packing.capacities is None:
        return own
    if (count := packing.capacities.shape[-1]) != own.size:
        raise ValueError(f"the packing has {count} resources, but the problem {own.size}")
    return np.asarray(packing.capacities)


def _types_of_bins(packing: Packing) -> np.ndarray:
    numbers = numbers_of_bins(packing)
    return 0 * numbers if packing.bin_type is None else np.asarray(packing.bin_type)[numbers]


def capacities_of_bins(problem: BaseProblem, packing: Packing, position: int) -> np.ndarray:
    """One resource's limit in each bin that is used."""
    return limits_of_types(problem, packing)[_types_of_bins(packing), position]


def by_type(problem: Any, packing: Packing) -> list[tuple[Any, np.ndarray]]:
    """For each distinct set of limits, the problem with those and the positions of its bins."""
    if packing.capacities is None or not problem.resources:
        return [(problem, np.arange(len(numbers_of_bins(packing))))]
    of_bins = limits_of_types(problem, packing)[_types_of_bins(packing)]
    distinct, place = np.unique(of_bins, axis=0, return_inverse=True)
    found = []
    for number, limits in enumerate(distinct):
        pairs = zip(problem.resources, limits, strict=True)
        resources = (a.replace(**{a.side: np.asarray(b, a.limit.dtype)}) for a, b in pairs)
        found.append((problem.with_resources(resources), np.flatnonzero(place == number)))
    return found


def observed_loads(scenarios: Any, packing: Packing) -> np.ndarray:
    """The load of each bin in each scenario, of shape (bins, scenarios)."""
    return used_bins(packing).totals(np.asarray(scenarios, np.float64).T)


def figures_of_bins(
    problem: Problem,
    packing: Packing,
    evaluate_bin: Callable[[Problem, Any], tuple[Evaluation, str]],
) -> BinFigures:
    """The figures of all bins: at once for scenarios and normal weights, else bin by bin.

    `evaluate_bin` is called once for each distinct bin, and returns an `Evaluation` and its
    `method`.
    """
    mean, std = loads_of_bins(problem, packing)
    limits = float(problem.capacity), problem.resource.largest_fitting_load()
    with in_numpy():
        at_once = problem.weights.on_host().overloads_of_bins(used_bins(packing), *limits)
    if at_once is not None:
        return BinFigures(mean, std, *at_once)

    bare = jax.tree.map(np.asarray, problem.replace(constraints=(), names=None))
    kind = bare.weights.on_host().twins().tolist()
    method = ""
    cache: dict[tuple[int, ...], tuple[float, float]] = {}
    rows = []
    for members in members_of_bins(problem, packing):
        contents = tuple(sorted(kind[item] for item in members))
        if contents not in cache and not deadline.has_passed():
            found, own_method = evaluate_bin(_of_items(bare, list(members)), np.ones(len(members)))
            cache[contents] = float(found.overload), float(found.overload_probability)
            method = method or own_method
        rows.append(cache.get(contents, (np.nan, np.nan)))
    overload, risk = np.reshape(rows, (-1, 2)).T
    return BinFigures(mean, std, overload, risk, method)


def figures_of_resource(
    problem: BaseProblem,
    position: int,
    packing: Packing,
    evaluate_bin: Callable[[Problem, Any], tuple[Evaluation, str]],
) -> BinFigures:
    """`figures_of_bins` for one resource, at each bin's own limit.

    For a demand, the overload is the shortfall.
    """
    place, count = used_bins(packing)
    columns = np.zeros((4, count))
    method = ""
    for own, bins in by_type(problem, packing):
        only = np.where(np.isin(place, bins), place, -1)
        part = Packing.on_host(only, len(bins), np.nan, np.nan, Status(int(packing.status)), 0, 0)
        figures = figures_of_bins(load_alone(own, position), part, evaluate_bin)
        columns[:, bins] = figures[:4]
        method = method or figures.method
    found = BinFigures(columns[0], columns[1], columns[2], columns[3], method)
    if problem.resources[position].at_least is None:
        return found
    demand = float(load_alone(problem, position).capacity)
    shortfall = np.maximum(found.overload - (found.load - demand), 0)
    return found._replace(overload=shortfall, overload_probability=1 - found.overload_probability)


def _of_items(problem: Problem, items: list[int]) -> Problem:
    """The problem on these independent items alone, so that a bin is cheap to evaluate."""
    return problem.map(lambda value, number: value[items] if number.axes else value)


def without_pooling(problem: Problem, pooled: Packing, seconds: float) -> Packing | None:
    """The deterministic bin packing in which each item reserves its own quantile.

    The search takes at most `seconds`. If that is too short for a first packing, the result has
    only a bound. It is None if some item fits no bin. If no item varies, it is the `pooled`
    packing, since a second search of the same problem could differ only by chance.
    """
    host = problem.on_host()
    packed = np.asarray(pooled.bin) >= 0
    with in_numpy():
        if not np.any(host.weights.std[packed]):
            return pooled
        reserves = np.maximum(host.weights.quantiles(problem.resource.host_terms()), 0)
    reserves = np.where(np.isclose(reserves, host.capacity, 1e-9, 0), host.capacity, reserves)
    if seconds < _SECONDS_PER_ITEM * problem.size:
        if (reserves[packed] > problem.resource.largest_fitting_load()).any():
            return None
        filled = reserves[packed].sum() / (problem.resource.largest_fitting_load() or 1.0)
        return Packing.none(problem.size, Status.TIME_LIMIT, max(math.ceil(filled * (1 - 1e-9)), 1))
    certain = problem.replace(weights=Normal.unchecked(mean=reserves, std=0 * reserves))
    try:
        found = pack(
            certain, node_limit=_BASELINE_NODES, time_limit=min(seconds, _BASELINE_SECONDS)
        )
    except ValueError:
        return None
    if found.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return None if found.status == Status.FAILED else found
