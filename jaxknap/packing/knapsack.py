"""One bin, on the host: whether a set of items is feasible in it, and its value."""

import copy
import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..core import deadline
from ..core.backend import in_numpy
from ..problems import Problem
from ..search import dispatch
from ..search.appraisal import Accuracy, Appraisal
from ..search.instance import Instance
from ..search.linear.side_constraints import Csr, SideConstraints
from ..search.normal.items import NormalItems
from ..search.related.copies import Copies
from ..search.related.restrictions import with_rows
from ..search.skewed import SkewedItems
from ..weights.base import Verdict
from .divisible import bin_fractions

Members = tuple[int, ...]
"""The items of one bin, in increasing order."""

NEVER = Appraisal(-math.inf, -math.inf)
"""The appraisal of an infeasible bin or packing."""
_MAX_ITEMS_IN_INSTANCE = 2000
"""Tuning: with more items than this, a bin is evaluated on an instance of its own items only."""
_CACHE_SIZE = 200_000
"""Tuning: how many bins' appraisals are cached."""
_MAX_DENSE_ROWS = 32
_SMALL_BIN = 50
"""Tuning: the exact load of so many items takes milliseconds."""


class Knapsack:
    """The knapsack problem of a single bin.

    `problem` holds NumPy arrays, and only the constraints that apply to each bin.
    """

    def __init__(self, problem: Problem, gap: float, seconds: float = math.inf) -> None:
        self.problem: Any = problem
        self.instance = Instance.of(problem).with_tables(seconds)
        self.sides = self.instance.sides or SideConstraints.none()
        self.items = dispatch.prepare(self.instance)[1]
        self._need = Accuracy(gap=gap)
        self._cache: dict[Members, Appraisal] = {}
        with in_numpy():
            weights = self.instance.weights
            self.mean, self.std = np.maximum(weights.mean, 0), np.asarray(weights.std)
        self.has_no_copies = False
        """Whether each item counts as its own kind, even if it is identical to another."""

    def restricted(self, amounts: np.ndarray, at_least: np.ndarray) -> Self:
        """The same bin, in which amounts @ x ≥ at_least holds too."""
        other = copy.copy(self)
        other.problem = with_rows(self.problem, amounts, at_least)
        other.has_no_copies = True
        if len(amounts):
            other.sides = SideConstraints.of(other.problem)
        for name in ("entries", "is_monotone", "kind", "_dense_rows", "_violated_when_empty"):
            other.__dict__.pop(name, None)
        return other

    def learn_from(self, other: "Knapsack", is_larger: bool) -> None:
        """Take over verdicts from the same bin at another capacity, if there is no penalty.

        What fits a smaller bin fits this one, and what fails in a larger bin fails here.
        """
        for members, found in other._cache.items():
            if found.value > -math.inf if is_larger else found.upper_bound == -math.inf:
                self._cache[members] = found

    @cached_property
    def entries(self) -> Csr:
        """The side constraints' matrix, transposed: it has a row for each item."""
        matrix = self.sides.matrix
        return Csr.of(matrix.columns, matrix.rows, matrix.values, self.problem.size)

    @property
    def parts(self) -> list["Knapsack"]:
        """Relaxations of this bin that have one resource."""
        return [self]

    @property
    def is_plain(self) -> bool:
        """Whether it has one resource, with independent normal weights."""
        return self.instance.weights.has_safety_factor and self.instance.weights.independent

    def max_cost(self, may: np.ndarray, bins: int) -> float:
        """An upper bound on the cost of these items in so many bins.

        A bin's expected overload is at most the sum of its items' means and standard deviations.
        """
        return self.instance.terms.penalty * float((self.mean + self.std) @ may)

    @property
    def has_exact_model(self) -> bool:
        """Whether the heuristics' model of the load is exact up to rounding."""
        return bool(self.items.instance.weights.exact)

    @property
    def has_normal_load(self) -> bool:
        """Whether the load is normal. A certain one counts."""
        return isinstance(self.items, NormalItems)

    @cached_property
    def has_monotone_load(self) -> bool:
        """Whether no item can reduce a load, by a negative weight or a negative correlation."""
        return bool(self.instance.weights.is_monotone())

    @cached_property
    def is_monotone(self) -> bool:
        """Whether every subset of a feasible bin is feasible too, with no larger overload."""
        limits = self.sides.limits
        values = self.sides.matrix.values
        return self.has_monotone_load and bool((values >= 0).all() and (limits.lower <= 0).all())

    @cached_property
    def kind(self) -> np.ndarray:
        """A label for each item. Swapping two items with the same label changes no bin's value."""
        return np.arange(self.problem.size) if self.has_no_copies else Copies.of(self.problem).kind

    @cached_property
    def unit(self) -> float:
        """The unit of weight: the capacity, unless that is 0."""
        return self.instance.terms.capacity or float((self.mean + self.std).max()) or 1.0

    @cached_property
    def size(self) -> np.ndarray:
        """For heuristics: roughly the fraction of a bin that each item takes. Always positive."""
        terms = self.instance.terms
        factor = terms.safety_factor if terms.risk > 0 else 3.0
        size = bin_fractions(self.mean / self.unit, (factor * self.std / self.unit) ** 2)
        size = np.minimum(size, 1 if self.instance.is_chance else 1e6)
        return np.maximum(size, 1e-4 * size.mean() or 1.0)

    @cached_property
    def row_fractions(self) -> np.ndarray:
        """For heuristics: the largest fraction of a row's upper limit that each item takes.

        A row counts if it alone would fill more than half as many bins as the load does.
        """
        matrix = self.sides.matrix
        upper = self.sides.limits.upper
        fractions = np.zeros(len(self.mean))
        rows = matrix.rows
        each = np.where(upper[rows] > 0, matrix.values / upper[rows], 0)
        heavy = np.bincount(rows, each, len(upper)) > self.size.sum() / 2
        np.maximum.at(fractions, matrix.columns, each * heavy[rows])
        return fractions

    @cached_property
    def by_dispersion(self) -> np.ndarray:
        """The items by decreasing variance-to-mean ratio, and then by decreasing mean."""
        dispersion = np.where(self.mean > 0, self.std * (self.std / self.mean), math.inf)
        return np.lexsort((-self.mean, -dispersion))

    def indicator(self, members: Members) -> np.ndarray:
        x = np.zeros(len(self.mean))
        x[list(members)] = 1
        return x

    def appraise(self, members: Members) -> Appraisal:
        """The value of a non-empty bin, by the feasibility rule of `solve` and `evaluate`."""
        return self.appraise_load(members) if self._rows_hold(members) else NEVER

    def holds_load(self, members: Members) -> bool:
        """Whether the load of these items certainly fits. Side constraints are ignored."""
        return self.appraise_load(members).value > -math.inf

    def appraise_load(self, members: Members) -> Appraisal:
        """The value of a non-empty bin, ignoring the side constraints. Results are cached."""
        if members not in self._cache:
            if len(self._cache) > _CACHE_SIZE:
                self._cache.clear()
            self._cache[members] = self._appraise_uncached(members)
        return self._cache[members]

    def _rows_hold(self, members: Members) -> bool:
        if (rows := self.sides.given) is None:
            return True
        if (dense := self._dense_rows) is not None:
            use = dense.take(members, axis=0).sum(axis=0)
            if ((rows.lower <= use) & (use <= rows.upper)).all():
                return True
        starts, row, amount = self.entries
        own = np.concatenate([np.arange(starts[item], starts[item + 1]) for item in members])
        touched, place = np.unique(
            np.append(row[own], self._violated_when_empty), return_inverse=True
        )
        use = np.bincount(place[: len(own)], amount[own], len(touched))
        lower, upper = self.sides.limits
        if ((use < lower[touched]) | (use > upper[touched])).any():
            return False
        exactly = ((rows.lower[touched] <= use) & (use <= rows.upper[touched])).all()
        return bool(exactly) or self.sides.satisfied_by(self.indicator(members))

    @cached_property
    def _dense_rows(self) -> np.ndarray | None:
        """`entries` as a dense matrix, which is quicker to sum, if there are few rows."""
        matrix = self.sides.matrix
        if len(matrix.starts) > _MAX_DENSE_ROWS:
            return None
        dense = np.zeros((self.problem.size, len(matrix.starts) - 1))
        dense[matrix.columns, matrix.rows] = matrix.values
        return dense

    @cached_property
    def _violated_when_empty(self) -> np.ndarray:
        """The rows that are violated in a bin that has none of their items."""
        assert self.sides.given is not None
        return np.flatnonzero((self.sides.given.lower > 0) | (self.sides.given.upper < 0))

    def _clearly_fits(self, chosen: np.ndarray) -> bool:
        """A cheap sufficient condition for independent items to fit."""
        if isinstance(self.items, NormalItems):
            return self.items.clearly_fits(chosen)
        terms = self.instance.terms
        load = self.mean[chosen].sum() + terms.cantelli_factor * np.linalg.norm(self.std[chosen])
        return bool(terms.risk > 0 and load < 0.9999 * terms.capacity)

    def _appraise_uncached(self, members: Members) -> Appraisal:
        instance = self.items.instance
        if not instance.weights.independent:
            return self.items.appraise(self.indicator(members), self._need)
        chosen = np.array(members)
        x = np.ones(len(members))
        if instance.is_chance and self._clearly_fits(chosen):
            return Appraisal(profit := float(instance.profit[chosen].sum()), profit)
        if len(self.mean) <= _MAX_ITEMS_IN_INSTANCE:
            return self.items.appraise(self.indicator(members), self._need)
        # After the deadline, the first packing of so many items cannot afford every exact load.
        # Under a chance constraint small bins still get one, since some items fit by no other test.
        is_dispensable = len(members) > _SMALL_BIN or not instance.is_chance
        if isinstance(self.items, SkewedItems) and is_dispensable and deadline.has_passed():
            moments = float(self.mean[chosen].sum()), float(np.linalg.norm(self.std[chosen]))
            return self.items.by_moments(float(instance.profit[chosen].sum()), *moments)
        weights = instance.weights.map(lambda value, _: value[chosen])
        own = instance.with_weights(weights)._replace(
            profit=instance.profit[chosen], sides=None, tables=None
        )
        if own.is_chance:
            try:
                return own.profit_if(own.fits(x), x)
            except deadline.Overdue:  # it may fit, but there is no time to tell
                return own.profit_if(Verdict(False, True), x)
        return dispatch.prepare(own)[1].appraise(x, self._need)
