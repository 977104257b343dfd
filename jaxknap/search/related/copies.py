"""Symmetry: items are copies if swapping them changes no selection's value or feasibility."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ...problems import Problem
from ...problems.resources import Requirements
from ..instance import Instance
from ..linear.side_constraints import LEFT, TAKEN, SideConstraints

SHORT_ROW = 8
"""A row that belongs to one copy alone is matched with another copy's up to this length."""


class Copies(NamedTuple):
    """The items, grouped into kinds of copies.

    Selections with equally many of each kind are one answer. Its canonical form takes the first
    items of each kind.
    """

    kind: np.ndarray
    """Each item's kind."""
    rank: np.ndarray
    """Each item's position within its kind."""
    first: np.ndarray
    """Each kind's first item."""
    quantity: np.ndarray
    """The number of items of each kind."""

    @classmethod
    def of(cls, problem: Problem) -> "Copies":
        instance = Instance.of(problem)
        is_mix = isinstance(instance.resource, Requirements)
        resources = [
            *(instance.resource.members if is_mix else [instance]),
            *filter(None, [instance.risk]),
        ]
        kind = _numbered(*(each.weights.twins() for each in resources), instance.profit + 0.0)
        if instance.sides is not None and kind.max() + 1 < len(kind):
            kind = _numbered(kind, _roles(instance.sides, kind))
        _, first, quantity = np.unique(kind, return_index=True, return_counts=True)
        return cls(kind, _ranks(kind), first, quantity)

    def counts(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self.kind[x], minlength=len(self.first))

    def in_order(self, x: np.ndarray) -> np.ndarray:
        """The canonical form of `x`, with the first items of each kind."""
        return self.rank < self.counts(x)[self.kind]

    def nearest(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The same answer as `x`, in the form nearest to `other`. The earliest copies differ."""
        if len(self.first) == len(x):
            return x
        more = (self.counts(x) - self.counts(other))[self.kind]
        return other ^ (_ranks(2 * self.kind + other) < np.where(other, -more, more))

    def fixings(self, min_counts: np.ndarray, max_counts: np.ndarray) -> np.ndarray:
        """The fixings for canonical answers with counts in these ranges, which may be batched."""
        taken = self.rank < min_counts[..., self.kind]
        left = self.rank >= max_counts[..., self.kind]
        return np.ascontiguousarray(TAKEN * taken + LEFT * left, np.int8)

    def ordering_rows(self, answers: np.ndarray) -> np.ndarray:
        """Symmetry-breaking rows, with rows @ x ≥ 0 for every canonical x.

        They keep a permutation of copies from counting as a different answer. Where an answer takes
        part of a kind, let y be the last item that it takes. If x takes y, it must take all copies
        before y; if not, none after y. Then x differs from that answer in as many items as their
        counts do. The copies between two such positions stay interchangeable.
        """
        rows = []
        splits = {
            (kind, counts[kind])
            for counts in map(self.counts, answers)
            for kind in np.flatnonzero((counts > 0) & (counts < self.quantity))
        }
        for kind, count in sorted(splits):
            of_kind = self.kind == kind
            last = of_kind & (self.rank == count - 1)
            before = of_kind & (self.rank < count - 1)
            after = of_kind & (self.rank >= count)
            rows += [before - before.sum() * last] * bool(before.any())
            rows.append(after.sum() * last - after)
        return np.reshape(rows, (-1, len(self.kind)))


def _ranks(labels: np.ndarray) -> np.ndarray:
    """Each item's position among those with its label."""
    quantity = np.bincount(labels)
    rank = np.empty_like(labels)
    starts = np.repeat(np.cumsum(quantity) - quantity, quantity)
    rank[np.argsort(labels, kind="stable")] = np.arange(len(labels)) - starts
    return rank


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """Labels from 0 on, equal for the items that agree in all of these columns."""
    return np.unique(np.stack(columns), axis=1, return_inverse=True)[1].ravel()


def _roles(sides: SideConstraints, kind: np.ndarray) -> np.ndarray:
    """Labels that are equal for items of a kind whose swap only permutes the rows.

    That holds if they have the same coefficients in the same rows, except in rows of their own that
    are otherwise identical, such as one that pairs each copy with the same other item.
    """
    assert sides.given is not None and sides.single is not None
    roles: list[list[Any]] = [[] for _ in kind]
    starts, columns, values = (part.tolist() for part in sides.matrix)
    for row, (start, end) in enumerate(zip(starts, starts[1:], strict=False)):
        entries = list(zip(columns[start:end], values[start:end], strict=True))
        alike = Counter((kind[item], amount) for item, amount in entries)
        limits = (sides.given.lower[row], sides.given.upper[row], sides.single[row])
        for item, amount in entries:
            is_own_row = alike[kind[item], amount] == 1 and len(entries) <= SHORT_ROW
            others = frozenset(entries) - {(item, amount)} if is_own_row else None
            roles[item].append((amount, limits, others) if is_own_row else (amount, row))
    numbers: dict[frozenset, int] = {}
    return np.array([numbers.setdefault(frozenset(role), len(numbers)) for role in roles])
