"""Which search each kind of weights gets. A new kind adds a line to `METHODS`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core.solution import Solution
from ..weights import Gaussian, Normal, Scenarios, Skewed, Weights
from . import correlated, independent, scenarios, skewed
from .instance import Instance, Items, admitted_value
from .normal.items import NormalItems
from .tree import Search, Settings


class Method(NamedTuple):
    items: Callable[[Instance], Items]
    """Prepares an instance, and gives the exact value of a selection."""
    run: Callable[[Any, Search], None]
    """Searches those items, side constraints included."""


def _run_gaussian(items: NormalItems, search: Search) -> None:
    (correlated if items.factors.any() else independent).run(items, search)


METHODS: dict[type, Method] = {
    Normal: Method(NormalItems, independent.run),
    Gaussian: Method(NormalItems, _run_gaussian),
    Scenarios: Method(scenarios.ScenarioItems, scenarios.run),
    Skewed: Method(skewed.SkewedItems, skewed.run),
}
"""The nearest base class counts. Weights without one are solved on samples: see `sampled.py`."""


def method_for(weights: Weights) -> Method | None:
    return next((METHODS[kind] for kind in type(weights).__mro__ if kind in METHODS), None)


def start(instance: Instance, settings: Settings) -> tuple[Method, Items, Search]:
    """The method for an instance, its items, and a search that has only the empty selection."""
    if isinstance(instance.weights, Skewed) and not instance.weights.std.any():
        certain = Normal.unchecked(mean=instance.weights.mean, std=instance.weights.std)
        instance = instance._replace(weights=certain)
    method = method_for(instance.weights)
    assert method is not None
    items = method.items(instance)
    value_of = partial(admitted_value, items)
    return (
        method,
        items,
        Search(value_of, instance.profit, settings, instance.is_chance, items.finest_gap),
    )


def outcome(search: Search) -> Solution:
    """What a search has found and proven."""
    found = search.value > -np.inf
    x, value, bound = (a if found else a * np.nan for a in (search.x, search.value, search.bound))
    stats = {"nodes": np.int64(search.nodes), "bounds": np.int64(search.bounds)}
    return Solution.on_host(x, value, bound, search.status, stats)


def solve_one(instance: Instance, settings: Settings) -> Solution:
    method, items, search = start(instance, settings)
    search.guarded(partial(method.run, items, search))
    return outcome(search)
