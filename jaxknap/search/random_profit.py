"""The value of a selection whose profit is random, for the searches that take its risk as it is."""

from typing import Any

import numpy as np

from ..core.backend import in_numpy
from .appraisal import Accuracy, Appraisal
from .instance import Instance, Items
from .linear.branch_and_cut import FINEST_GAP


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
