"""What the searches for a random profit share: a selection's value, and a first incumbent."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.backend import in_numpy
from .appraisal import Accuracy, Appraisal
from .instance import Instance, Items
from .linear.branch_and_cut import FINEST_GAP
from .tree import Search, Settings

Begin = Callable[[Instance, Settings], tuple[Search, Callable[[], None]]]
"""Gives the search of an instance with certain profits, and the function that runs it."""

# Tuning.
_MANY_ITEMS = 60
"""With fewer, the search itself finds a good selection sooner."""
_ROUNDS = 3
_GAP = 2e-3
_WORK = 10_000_000
_TIME_FRACTION = 0.6
"""The fraction of the time limit that the rounds may use up."""


class RandomProfitItems:
    """The `Items` of an instance with a `risk`, from those of the same instance without it."""

    def __init__(self, instance: Instance, certain: Items) -> None:
        self.instance = instance
        self.certain: Any = certain
        self.risk: Any = instance.risk
        self.finest_gap = max(FINEST_GAP, 4 * certain.finest_gap)

    def appraise(self, x: np.ndarray, need: Accuracy) -> Appraisal:
        with in_numpy():
            profit = float(self.risk.value(x))
        linear = float(self.instance.profit @ x)
        bounds = self.certain.appraise(x, need._replace(floor=need.floor + (linear - profit)))
        return Appraisal(*(profit + (each - linear) for each in bounds))


def after_linearising(
    begin: Begin, run: Callable[[Any, Search], None], items: Items, search: Search
) -> None:
    """`run`, after a few steps of the Frank-Wolfe method. They prove nothing.

    Each step solves with the objective's gradient as certain profits, at the mean of the earlier
    steps' selections. The first has the mean profits.
    """
    instance: Any = items.instance
    total = np.zeros(len(instance.profit))
    for turn in range(_ROUNDS if len(total) > _MANY_ITEMS and search.settings.nodes else 0):
        with in_numpy():
            risk = instance.risk
            profit = risk.slopes(total) if turn else risk.unit * risk.weights.mean
        settings = search.heuristic_settings(_GAP, _WORK, _TIME_FRACTION if turn else 1.0)
        own, work = begin(instance._replace(profit=profit, risk=None), settings)
        own.guarded(work)
        search.offer_incumbent_of(own)
        total = total + own.x
    run(items, search)
