"""All resources together: the value of a selection, and the cuts of each resource's handler."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...core.backend import in_numpy
from ...problems.resources import Requirement, Requirements
from ...weights import Discrete, Normal
from .. import skewed
from ..appraisal import Accuracy, Appraisal
from ..instance import Instance
from ..linear import branch_and_cut
from ..linear.core_program import Cut
from ..linear.side_constraints import FREE
from ..tree import Search
from .handler import Handler
from .normal_cuts import PolymatroidCuts, SecantCuts
from .scenario_cuts import QuantileCuts, TangentCuts
from .skewed_cuts import CantelliCuts, SeriesCuts, SubadditiveCuts, instance_of

_MANY_COPIES = 0.25
"""Tuning: `SecantCuts` serve where this fraction of the items are copies of others."""


class Regions(NamedTuple):
    """The selections that lie in one region of each resource."""

    each: tuple
    turn: int = 0
    """The resource that is asked first to split its region, so that none waits for another."""


class SeveralItems:
    """Both the `Items` and the `Separator`."""

    def __init__(self, instance: Instance, requirements: Requirements | None = None) -> None:
        """`requirements` take the place of the instance's, to add the cost of a random profit."""
        self.instance = instance
        requirements = requirements or instance.resource
        self.profit = profit = instance.profit
        members = requirements.members
        are_independent = all(asked.weights.independent for asked in members)
        has_copies = are_independent and _fraction_of_copies(profit, members) >= _MANY_COPIES
        self.handlers = [_handler(group, instance, has_copies) for group in requirements.groups()]
        self.finest_gap = max([branch_and_cut.FINEST_GAP, *(h.finest_gap for h in self.handlers)])
        self.size = sum((h.size / (h.size.sum() or 1.0) for h in self.handlers), 0 * profit)
        self.max_cost = sum(handler.max_cost for handler in self.handlers)
        self.pool = 8 + sum(handler.pool for handler in self.handlers)

    @functools.cached_property
    def traits(self) -> np.ndarray | None:
        traits: list[Any] = [handler.traits() for handler in self.handlers]
        return None if any(each is None for each in traits) else np.vstack([self.profit, *traits])

    def root(self) -> Regions:
        return Regions(tuple(handler.root() for handler in self.handlers))

    def run(self, search: Search) -> None:
        fixed = np.full(len(self.profit), FREE, np.int8)
        branch_and_cut.branch_and_cut(self, self.instance.sides, self.root(), fixed, search)

    def appraise(self, x: np.ndarray, need: Accuracy) -> Appraisal:
        value = upper_bound = float(self.profit @ x)
        for handler in self.handlers:
            own = handler.appraise(x, need)
            value += own.value
            upper_bound += own.upper_bound
            if upper_bound == -math.inf:
                break
        return Appraisal(value, upper_bound)

    def fixings(self, region: Regions, fixed: np.ndarray) -> np.ndarray:
        for handler, own in zip(self.handlers, region.each, strict=True):
            fixed = handler.fixings(own, fixed)
        return fixed

    def within(
        self, region: Regions, fixed: np.ndarray, guess: np.ndarray | None
    ) -> "_Local | None":
        pairs = zip(self.handlers, region.each, strict=True)
        parts = [handler.within(own, fixed, guess) for handler, own in pairs]
        return None if any(part is None for part in parts) else _Local(region, parts)


class _Local:
    """The `LocalCuts` of all resources. θ is the sum of their costs, of which none is negative."""

    def __init__(self, region: Regions, parts: list[Any]) -> None:
        self._region = region
        self._parts = parts
        self._first = [part.first_cuts() for part in parts]

    def first_cuts(self) -> list[Cut]:
        """A cut on one cost is also a cut on θ."""
        return [cut for cuts in self._first for cut in cuts]

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        """Each constraint's cuts, and the sum of each penalty's highest cut."""
        found = []
        highest = []
        for part, first in zip(self._parts, self._first, strict=True):
            cuts = part.cuts_at(x)
            found += [cut for cut in cuts if not cut.has_theta]
            costs = [(cut.amounts @ x - cut.limit, cut) for cut in first + cuts if cut.has_theta]
            cost, cut = max(costs, key=lambda pair: pair[0], default=(0.0, None))
            highest += [cut] if cut and cost > 0 else []
        if len(highest) == 1:
            found += highest
        elif highest:
            amounts, limits, _ = zip(*highest, strict=True)
            rounding = 1e-15 * np.abs(amounts).sum(axis=0)
            limit = sum(limits) + 1e-15 * np.abs(limits).sum()
            found.append(Cut(np.sum(amounts, axis=0) - rounding, limit, True))
        return found

    def split(self, x: np.ndarray, tolerance: float) -> list[Regions]:
        """Split the region of the next resource in turn for which that is worthwhile."""
        each, turn = self._region
        for k in (*range(turn, len(each)), *range(turn)):
            if pieces := self._parts[k].split(x, tolerance):
                return [Regions((*each[:k], piece, *each[k + 1 :]), k + 1) for piece in pieces]
        return []


def _handler(group: tuple[Requirement, ...], instance: Instance, has_copies: bool) -> Handler:
    """The handler for a resource's measure and weights, or for the members of a `Joint`."""
    asked = _certain_if_possible(group[0])
    weights = asked.weights
    profit = instance.profit
    if asked.is_cone or weights.has_safety_factor:
        return (SecantCuts if has_copies else PolymatroidCuts)(asked, profit)
    if weights.scenarios is not None:
        is_chance = asked.measure == "probability"
        return QuantileCuts(group, profit) if is_chance else TangentCuts(asked, profit)
    if asked.measure == "cvar":
        return SubadditiveCuts(asked, profit)
    if asked.measure == "probability" and asked.sign < 0:
        return CantelliCuts(asked, profit)
    if isinstance(weights, Discrete):
        kinds: Any = skewed.DiscreteChanceItems, skewed.DiscreteRecourseItems
    else:
        kinds = skewed.ChanceItems, skewed.RecourseItems
    return SeriesCuts(asked, kinds[asked.measure == "penalty"](instance_of(asked, instance)))


def _certain_if_possible(asked: Requirement) -> Requirement:
    """The same requirement on certain weights, where skewed or discrete ones come to that."""
    weights = asked.weights
    if weights.exact or asked.is_cone:
        return asked
    if asked.measure == "cvar" and asked.terms.risk <= 0:  # both ask this of the worst outcome
        asked = asked._replace(measure="probability")
    certain = weights.certain_equivalent(asked.terms)
    if asked.sign < 0 and asked.terms.risk <= 0:
        with in_numpy():
            certain = np.asarray(weights.lightest)
    if certain is None:
        return asked
    return asked._replace(weights=Normal.unchecked(mean=certain, std=0 * certain))


def _fraction_of_copies(profit: np.ndarray, members: tuple[Requirement, ...]) -> float:
    """Of the items, those with an earlier one's profit and means."""
    with in_numpy():
        table = np.column_stack([profit, *(asked.weights.mean for asked in members)])
    return 1 - len(np.unique(table, axis=0)) / len(profit)
