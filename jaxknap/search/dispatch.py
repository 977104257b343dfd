"""Which search each kind of resource gets: the table `METHODS`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core.backend import in_numpy
from ..core.solution import Solution, Status
from ..problems import ProfitRisk
from ..problems.resources import (
    BaseResource,
    ChanceConstraint,
    ConvexConstraint,
    MeanStdResource,
    OverloadPenalty,
    Requirements,
)
from ..weights import Discrete, Gaussian, Normal, Scenarios, Skewed, Weights
from . import chords, correlated, independent, normal_approximation, scenarios, several, skewed
from .compiled import working_time
from .correlated import short_of_time
from .instance import Instance, Items, new_search
from .normal import handful
from .normal.items import NormalItems
from .random_profit import RandomProfitItems, after_linearising
from .tree import Search, Settings


class Method(NamedTuple):
    items: Callable[[Instance], Items]
    """Prepares an instance. The result evaluates selections exactly."""
    run: Callable[[Any, Search], None]
    """Runs the search on those items, including any side constraints."""
    approximate_above: float = math.inf
    """Tuning: above this many items, `normal_approximation.py` first finds an incumbent faster."""


def _run_gaussian(items: NormalItems, search: Search) -> None:
    if len(items.profit) <= handful.MAX_ITEMS:
        handful.run(items, search)
    elif not items.has_time_to_split():
        short_of_time.run(items, search)
    else:
        (independent if items.independent else correlated).run(items, search)


METHODS: dict[tuple[type, type], Method] = {
    (MeanStdResource, Normal): Method(NormalItems, _run_gaussian),
    (MeanStdResource, Gaussian): Method(NormalItems, _run_gaussian, 400),
    (ChanceConstraint, Scenarios): Method(scenarios.ChanceItems, scenarios.search_chance, 100),
    (OverloadPenalty, Scenarios): Method(scenarios.RecourseItems, scenarios.search_recourse, 100),
    (ConvexConstraint, Weights): Method(scenarios.ConvexItems, scenarios.search_convex),
    (ChanceConstraint, Skewed): Method(skewed.ChanceItems, skewed.run, 20),
    (OverloadPenalty, Skewed): Method(skewed.RecourseItems, skewed.run, 20),
    (ChanceConstraint, Discrete): Method(skewed.DiscreteChanceItems, skewed.run, 20),
    (OverloadPenalty, Discrete): Method(skewed.DiscreteRecourseItems, skewed.run, 20),
}
"""By risk measure and weights; the first match counts. The rest goes to `sample_average.py`."""
_SEVERAL = Method(several.SeveralItems, several.run)


def method_for(resource: BaseResource) -> Method | None:
    for (measure, weights), method in METHODS.items():
        if issubclass(type(resource), measure) and issubclass(type(resource.weights), weights):
            return method
    return None


def is_plain_normal(problem: Any) -> bool:
    """Whether the kernels for independent normal items can take this problem's arrays directly."""
    return not problem.is_general and type(problem.weights) is Normal and not problem.row_count


def prepare(instance: Instance) -> tuple[Method, Items]:
    """The method for an instance, and its items."""
    if instance.risk is not None:
        search = _for_random_profit(instance.risk)
        return search, search.items(instance)
    if isinstance(instance.resource, Requirements):
        return _SEVERAL, several.SeveralItems(instance)
    if (certain := instance.weights.certain_equivalent(instance.terms)) is not None:
        instance = instance.with_weights(Normal.unchecked(mean=certain, std=0 * certain))
    method = method_for(instance.resource)
    assert method is not None
    return method, method.items(instance)


def start(instance: Instance, settings: Settings) -> tuple[Method, Items, Search]:
    """The method for an instance, its items, and a `Search` that has not begun."""
    started = working_time()
    method, items = prepare(instance if instance.tables else instance.with_tables(settings.seconds))
    search = new_search(items, settings, working_time() - started)
    if instance.has_cost:  # only that can cancel a profit
        search.try_alone(int(instance.profit.argmax()))
    return method, items, search


def run(method: Method, items: Items, search: Search) -> None:
    """Run the method, on a large instance after the normal approximation."""
    if len(items.instance.profit) > method.approximate_above:
        normal_approximation.offer_first(items.instance, search)
    method.run(items, search)


def _begin(instance: Instance, settings: Settings) -> tuple[Search, Callable[[], None]]:
    method, items, search = start(instance, settings)
    return search, partial(run, method, items, search)


def _random_profit_items(instance: Instance) -> RandomProfitItems:
    return RandomProfitItems(instance, prepare(instance._replace(risk=None))[1])


def _for_random_profit(risk: ProfitRisk) -> Method:
    if risk.weights.independent:
        return Method(_random_profit_items, partial(chords.run, _begin))
    if risk.is_concave:
        return Method(_items_with_cost, partial(after_linearising, _begin, several.run))
    return Method(
        _random_profit_items, partial(after_linearising, _begin, several.run_profit_quantile)
    )


def _items_with_cost(instance: Instance) -> several.SeveralItems:
    assert instance.risk is not None
    with in_numpy():
        _, cost = instance.risk.as_linear_less_cost()
    return several.SeveralItems(instance, instance.resource.with_cost(cost).in_floats())


def outcome(search: Search) -> Solution:
    """The incumbent and the bound as a `Solution`. After a limit, there is always a bound."""
    status = search.status
    x = search.x
    value = search.value
    if value == -np.inf:
        x = x * np.nan
        value = np.nan
    bound = np.nan if status == Status.FAILED else search.bound
    stats = {"nodes": np.int64(search.nodes), "bounds": np.int64(search.bounds)}
    return Solution.on_host(x, value, bound, status, stats)


def solve_one(instance: Instance, settings: Settings, first: np.ndarray | None = None) -> Solution:
    """Solve one instance. `first` is an optional initial selection."""
    method, items, search = start(instance, settings)

    def work() -> None:
        if first is not None and first.any():
            search.offer(first)
        run(method, items, search)

    search.guarded(work)
    return outcome(search)
