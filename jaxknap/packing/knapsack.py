"""One bin on the host: whether some items may share it, and what they are then worth."""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np

from ..core import deadline
from ..core.backend import in_numpy
from ..problems import Problem
from ..search import dispatch
from ..search.instance import Instance
from ..search.linear.side_constraints import Csr, SideConstraints
from ..search.normal.items import NormalItems
from ..search.related.copies import Copies
from ..search.related.restrictions import with_rows
from ..search.skewed import SkewedItems
from ..search.tree import Appraisal, Need
from ..weights import Gaussian, MultivariateNormal, Scenarios
from ..weights.base import Verdict
from .divisible import shares_of_a_bin

Members = tuple[int, ...]
"""The items of one bin, in rising order."""

NEVER = Appraisal(-math.inf, -math.inf)
_MOST_TOGETHER, _MOST_KNOWN = 2000, 200_000
"""Tuning: among more items, a bin's are judged by themselves; and how many bins are remembered."""
_SMALL_BIN = 50
"""Tuning: the exact load of so many items takes milliseconds."""


class Knapsack:
    """`problem` holds NumPy arrays, and just the constraints that hold in each bin."""

    def __init__(self, problem: Problem, gap: float, seconds: float = math.inf) -> None:
        self.problem, self.instance = problem, Instance.of(problem).with_tables(seconds)
        self.sides = self.instance.sides or SideConstraints.none()
        self.items, self._need = dispatch.prepare(self.instance)[1], Need(gap=gap)
        self._known: dict[Members, Appraisal] = {}
        with in_numpy():
            weights = self.instance.weights
            self.mean, self.std = np.maximum(weights.mean, 0), np.asarray(weights.std)
        self.kind_of_each = False
        """Whether each item is a kind of its own, whatever it is like."""

    def restricted(self, amounts: np.ndarray, at_least: np.ndarray) -> Self:
        """The same bin, in which amounts @ x ≥ at_least holds too."""
        other = copy.copy(self)
        other.problem, other.kind_of_each = with_rows(self.problem, amounts, at_least), True
        if len(amounts):
            other.sides = SideConstraints.of(other.problem)
        for name in ("entries", "is_monotone", "kind", "_needy_rows"):
            other.__dict__.pop(name, None)
        return other

    @cached_property
    def entries(self) -> Csr:
        """The side constraints by columns: a row of this matrix for each item."""
        matrix = self.sides.matrix
        return Csr.of(matrix.columns, matrix.rows, matrix.values, self.problem.size)

    @property
    def is_judged_exactly(self) -> bool:
        """Whether the heuristics' kernels know the load but for rounding."""
        return isinstance(self.items.instance.weights, Gaussian | Scenarios)

    @cached_property
    def only_adds(self) -> bool:
        """Whether no item can lighten a load, or hedge it."""
        weights = self.instance.weights
        if isinstance(weights, Scenarios):
            return bool(weights.samples.min() >= 0)
        if isinstance(weights, MultivariateNormal):
            return bool(weights.covariance.min() >= 0)
        return weights.independent or bool(weights.factors.min() >= 0)

    @cached_property
    def is_monotone(self) -> bool:
        """Whether any part of a feasible bin is feasible too, and overloads no more."""
        limits, values = self.sides.limits, self.sides.matrix.values
        return self.only_adds and bool((values >= 0).all() and (limits.lower <= 0).all())

    @cached_property
    def kind(self) -> np.ndarray:
        """A number for each item. Swapping two with the same one changes no bin's worth."""
        return np.arange(self.problem.size) if self.kind_of_each else Copies.of(self.problem).kind

    @cached_property
    def unit(self) -> float:
        """Of weight: the capacity, unless that is 0."""
        return self.instance.terms.capacity or float((self.mean + self.std).max()) or 1.0

    @cached_property
    def size(self) -> np.ndarray:
        """For heuristics: about what share of a bin each item takes. None is 0."""
        terms = self.instance.terms
        factor = terms.safety_factor if terms.risk > 0 else 3.0
        size = shares_of_a_bin(self.mean / self.unit, (factor * self.std / self.unit) ** 2)
        size = np.minimum(size, 1 if self.instance.is_chance else 1e6)
        return np.maximum(size, 1e-4 * size.mean() or 1.0)

    @cached_property
    def row_shares(self) -> np.ndarray:
        """For heuristics: the largest share that each item takes of a row's upper limit.

        A row counts if it alone would fill at least half as many bins as the load does.
        """
        matrix, upper, shares = self.sides.matrix, self.sides.limits.upper, np.zeros(len(self.mean))
        rows = matrix.rows
        each = np.where(upper[rows] > 0, matrix.values / upper[rows], 0)
        heavy = np.bincount(rows, each, len(upper)) > self.size.sum() / 2
        np.maximum.at(shares, matrix.columns, each * heavy[rows])
        return shares

    @cached_property
    def by_dispersion(self) -> np.ndarray:
        """The items by falling variance per mean, and then by falling mean."""
        dispersion = np.where(self.mean > 0, self.std * (self.std / self.mean), math.inf)
        return np.lexsort((-self.mean, -dispersion))

    def indicator(self, members: Members) -> np.ndarray:
        x = np.zeros(len(self.mean))
        x[list(members)] = 1
        return x

    def appraise(self, members: Members) -> Appraisal:
        """By the rule of `solve` and `evaluate`, for a bin that is used."""
        return self.appraise_load(members) if self._rows_hold(members) else NEVER

    def holds_load(self, members: Members) -> bool:
        """Whether they surely fit, whatever the side constraints say."""
        return self.appraise_load(members).value > -math.inf

    def appraise_load(self, members: Members) -> Appraisal:
        """Likewise."""
        if members not in self._known:
            if len(self._known) > _MOST_KNOWN:
                self._known.clear()
            self._known[members] = self._appraise_anew(members)
        return self._known[members]

    def _rows_hold(self, members: Members) -> bool:
        if (rows := self.sides.given) is None:
            return True
        starts, row, amount = self.entries
        own = np.concatenate([np.arange(starts[item], starts[item + 1]) for item in members])
        touched, place = np.unique(np.append(row[own], self._needy_rows), return_inverse=True)
        use = np.bincount(place[: len(own)], amount[own], len(touched))
        lower, upper = self.sides.limits
        if ((use < lower[touched]) | (use > upper[touched])).any():
            return False
        exactly = ((rows.lower[touched] <= use) & (use <= rows.upper[touched])).all()
        return bool(exactly) or self.sides.hold(self.indicator(members))

    @cached_property
    def _needy_rows(self) -> np.ndarray:
        """Those that do not hold without any of their items."""
        assert self.sides.given is not None
        return np.flatnonzero((self.sides.given.lower > 0) | (self.sides.given.upper < 0))

    def _plainly_fit(self, chosen: np.ndarray) -> bool:
        """For independent items, without the cost of the rule itself."""
        if isinstance(self.items, NormalItems):
            return self.items.plainly_fit(chosen)
        terms = self.instance.terms
        load = self.mean[chosen].sum() + terms.sure_factor * np.linalg.norm(self.std[chosen])
        return bool(terms.risk > 0 and load < 0.9999 * terms.capacity)

    def _appraise_anew(self, members: Members) -> Appraisal:
        instance = self.items.instance
        if not instance.weights.independent:
            return self.items.appraise(self.indicator(members), self._need)
        chosen, x = np.array(members), np.ones(len(members))
        if instance.is_chance and self._plainly_fit(chosen):
            return Appraisal(profit := float(instance.profit[chosen].sum()), profit)
        if len(self.mean) <= _MOST_TOGETHER:
            return self.items.appraise(self.indicator(members), self._need)
        # After the deadline, a first packing of so many items has no time for every exact load.
        # Under a constraint small bins still get theirs, since some items fit in no other way.
        is_dispensable = len(members) > _SMALL_BIN or not instance.is_chance
        if isinstance(self.items, SkewedItems) and is_dispensable and deadline.has_passed():
            moments = float(self.mean[chosen].sum()), float(np.linalg.norm(self.std[chosen]))
            return self.items.by_moments(float(instance.profit[chosen].sum()), *moments)
        weights = instance.weights.map(lambda value, _: value[chosen])
        own = Instance(instance.profit[chosen], weights, instance.is_chance, instance.terms, None)
        if own.is_chance:
            try:
                return own.profit_if(own.fits(x), x)
            except deadline.Overdue:  # it may fit, but there is no time to tell
                return own.profit_if(Verdict(False, True), x)
        return dispatch.prepare(own)[1].appraise(x, self._need)
