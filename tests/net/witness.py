"""Gives the searches a known optimum, and stops at the first cut, fixing or bound that excludes it.

A wrong rule seldom changes an answer: the optimum has often been found before the rule loses it.
So a watched search never gets the optimum as its incumbent, and must carry it down to a leaf.
"""

import contextlib
import math
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

from jaxknap import Status
from jaxknap.search import dispatch, instance
from jaxknap.search.appraisal import Accuracy
from jaxknap.search.correlated.branching import Branch
from jaxknap.search.gap import cutoff_above
from jaxknap.search.independent.branching import Subproblem
from jaxknap.search.linear import branch_and_cut
from jaxknap.search.linear.core_program import CoreProgram
from jaxknap.search.linear.highs import SparseProgram
from jaxknap.search.linear.side_constraints import FREE, TAKEN
from jaxknap.search.normal.objective import COUNTED, VARIANCE
from jaxknap.search.normal.region import Region
from jaxknap.search.paper.scheme import Fixing
from jaxknap.search.several import counting
from jaxknap.search.several.normal_cuts import SecantCuts
from jaxknap.search.several.separator import SeveralItems
from jaxknap.search.skewed.separator import Box
from jaxknap.search.tree import Search


class Witness(NamedTuple):
    x: np.ndarray
    """An optimal selection. Where several tie, dominance keeps the one with the least variance."""
    value: float
    """It is worth at least this."""
    pressed: bool
    """Whether the search starts with a cutoff just below that, so that rules prune their most."""


class Excluded(AssertionError):
    pass


class _Reached(Exception):
    """The node that held the witness ended by offering it, or one as good."""


def _agrees(fixed, x):
    return bool(np.all((fixed == FREE) | ((fixed == TAKEN) == x)))


def _inside(low, total, high, leeway):
    return bool(
        np.all((low <= total + leeway * abs(total)) & (total - leeway * abs(total) <= high))
    )


def _holds(node, x, leeway):
    """Whether `x` is one of a node's selections. Regions get a leeway for their rounding."""
    if isinstance(node, Subproblem):
        fixed = -np.ones(len(x))
        fixed[np.concatenate(node.taken)], fixed[node.free] = TAKEN, FREE
        count, region = node.table[COUNTED, node.free] @ x[node.free], node.region
        inside = _inside(region.low, node.table[VARIANCE] @ x, region.high, leeway)
        return _agrees(fixed, x) and inside and region.min_count <= count <= region.max_count
    if isinstance(node, Branch):
        own, region = x[node.block.items], node.region
        return (
            np.array_equal(node.block.selection(np.where(node.free, own, node.x), len(x)), x)
            and region.min_count <= own.sum() <= region.max_count
            and _inside(region.low, _modelled_variance(node.all_items, x), region.high, leeway)
        )
    if isinstance(node, Fixing | counting.Node):
        return _agrees(node.fixed, x)
    separator, region = node.shared.separator, node.region
    use = node.shared.sides.matrix.to_scipy(len(x)) @ x
    inside = _agrees(node.fixed, x) and _inside(node.limits.lower, use, node.limits.upper, 0)
    if isinstance(separator, SeveralItems):
        pairs = zip(separator.handlers, region.each, strict=True)
        return inside and all(_in_region(*pair, x, leeway) for pair in pairs)
    return inside and _in_region(separator, region, x, leeway)


def _in_region(separator, region, x, leeway):
    if isinstance(separator, SecantCuts):
        return _inside(region.low, separator.variance @ x, region.high, leeway)
    if isinstance(region, Region):
        return _inside(region.low, _modelled_variance(separator.items, x), region.high, leeway)
    if isinstance(region, Box):
        moments = getattr(separator, "_separator", separator).moments
        return _inside(region.low, moments @ x, region.high, leeway)
    return True


def _modelled_variance(items, x):
    return max(items.diagonal @ x + np.square(x @ items.factors).sum(), 0)


class _Watched(Search):
    witness: Witness
    sightings = 0
    """How many selections as good as the witness were offered."""
    consulted = 0
    """How many nodes that held the witness were checked."""
    holding = None
    """The node that is being expanded, if it holds the witness."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        # Such a value is no real selection's, so values cannot be taken to come in steps.
        if self.witness.pressed and not self.sightings:
            self._step = 0.0
            self.coarsen(max(self._finest, branch_and_cut.FINEST_GAP))  # as it may later
            margin = 3 * (cutoff_above(self.rule, self.witness.value) - self.witness.value)
            self.value = max(self.value, self.witness.value - margin - 1e-200)
            self._update_rule()

    def try_alone(self, item):
        """Left out, since it widens the gap of an incumbent that is already there."""

    def offer(self, x):
        value, most = self.appraise(x, Accuracy())
        rounding = 2e-14 * np.abs(self._sizes * x).max()
        if most == -math.inf or cutoff_above(self.rule, most + rounding) < self.witness.value:
            return super().offer(x)
        self.sightings += 1
        return value


def _watching_expand(expand, current):
    def watched(node, search):
        if not isinstance(search, _Watched):  # a heuristic's own search proves nothing
            main, current[:] = current[:], []
            try:
                return expand(node, search)
            finally:
                current[:] = main
        x, value, _ = search.witness
        if not _holds(node, x, 0):
            return [] if search.witness.pressed else expand(node, search)
        search.holding, before, current[:] = node, search.sightings, [search]
        search.consulted += 1
        children = list(expand(node, search))
        search.holding = None
        holders = [child for child in children if _holds(child, x, 1e-11)]
        if holders and max(child.bound for child in holders) < value:
            raise Excluded(f"a bound of {holders[0].bound!r} excludes {x}, worth {value!r}")
        if holders and not any(_holds(child, x, 0) for child in holders):
            raise _Reached  # on a border, where rounding decides which side has it
        if not holders and (children or search.sightings == before):
            raise Excluded(f"{type(node).__name__} lost {x}, at a bound of {node.bound!r}")
        if not holders:
            raise _Reached
        return children

    return watched


def _watching_add(add, current):
    """A cut, as the program stores it, must admit the witness with the θ that it truly costs."""

    def watched(program, cut):
        add(program, cut)
        search = current[0] if current else None
        if search is None or search.holding is None or not hasattr(search.holding, "shared"):
            return
        x, value, _ = search.witness
        if not _agrees(program.core.fixed, x):
            return
        cost = max(search.holding.shared.separator.profit @ x - value, 0)
        for lower, terms, upper in _stored_rows(program, x, cost):
            if not lower - 1e-9 <= terms.sum() <= upper + 1e-14 * np.abs(terms).sum():
                raise Excluded(f"a cut excludes {x}: {terms.sum()!r} is not in {lower, upper}")

    return watched


def _stored_rows(program, x, cost):
    own = x[program.core.free]
    if isinstance(program, SparseProgram):
        z = np.append(own, min(cost / (program._cost_unit or math.inf), program._top[-1]))
        if z[-1] < program._top[-1] or not program._cost_unit:
            yield program._lower[-1], program._blocks[-1].toarray()[0] * z, program._upper[-1]
        return
    t, size = program._tableau, program._size
    z = np.append(np.bincount(program._columns.of_item, own), cost / program._unit)
    for row in range(program._first_cut, t.counters["rows"][0]):
        # The witness's cost is known only from above, so it may pass the largest θ.
        beyond = t.matrix[row, -1] * max(z[-1] - program._most[-1], 0)
        yield t.lower[size + 1 + row] + beyond, t.matrix[row] * z, t.upper[size + 1 + row]


@contextlib.contextmanager
def watching(witness):
    """Within this block, a search raises `Excluded` where it loses the witness.

    It yields a list of the searches that were watched.
    """
    searches, current = [], []

    def start(*arguments):
        searches.append(type("Watched", (_Watched,), {"witness": witness})(*arguments))
        return searches[-1]

    def new_search(*arguments):
        with mock.patch.object(instance, "Search", start):
            return instance.new_search(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "new_search", new_search)
        for kind in (Subproblem, Branch, Fixing, branch_and_cut._Node):
            patch.setattr(kind, "expand", _watching_expand(kind.expand, current))
        for kind in (CoreProgram, SparseProgram):
            patch.setattr(kind, "add", _watching_add(kind.add, current))
        try:
            yield searches
        except _Reached:
            return
    for search in searches:
        if not search.sightings and search.stopped == Status.NOT_CONVERGED:
            raise Excluded(f"the search ended without meeting {witness.x}, or any as good")


def witness_of(truth, pressed):
    """None if rounding leaves it open which selections are optimal."""
    best = truth.least_optimum
    if best == -math.inf or (truth.possibly & ~truth.surely & (truth.high >= best)).any():
        return None
    optimal = np.flatnonzero(truth.surely & (truth.high >= best))
    at = min(optimal, key=lambda k: (truth.variance[k], truth.selections[k].sum()))
    return Witness(truth.selections[at], float(truth.low[at]), pressed)
