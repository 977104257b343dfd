"""Which items are copies: swapping two changes no selection's value or feasibility."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ...problems import Problem
from ..instance import Instance
from ..linear.side_constraints import LEFT, TAKEN, SideConstraints

_SHORT_ROW = 8
"""Rows that belong to one copy alone are matched with another's up to this length."""


class Copies(NamedTuple):
    """Selections with equally many of each kind are one answer, written with the first ones."""

    kind: np.ndarray
    """For each item."""
    rank: np.ndarray
    """Each item's place among its kind."""
    first: np.ndarray
    """Each kind's first item."""
    quantity: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "Copies":
        instance = Instance.of(problem)
        kind = _numbered(instance.weights.twins(), instance.profit + 0.0)
        if instance.sides is not None and kind.max() + 1 < len(kind):
            kind = _numbered(kind, _roles(instance.sides, kind))
        _, first, quantity = np.unique(kind, return_index=True, return_counts=True)
        return cls(kind, _ranks(kind), first, quantity)

    def counts(self, x: np.ndarray) -> np.ndarray:
        return np.bincount(self.kind[x], minlength=len(self.first))

    def in_order(self, x: np.ndarray) -> np.ndarray:
        """The same answer, with the first items of each kind."""
        return self.rank < self.counts(x)[self.kind]

    def nearest(self, x: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The same answer as `x`, which differs from `other` only in the first copies that must."""
        if len(self.first) == len(x):
            return x
        more = (self.counts(x) - self.counts(other))[self.kind]
        return other ^ (_ranks(2 * self.kind + other) < np.where(other, -more, more))

    def fixings(self, fewest: np.ndarray, most: np.ndarray) -> np.ndarray:
        """For the answers whose counts lie in these ranges. Each may have a leading axis."""
        taken, left = self.rank < fewest[..., self.kind], self.rank >= most[..., self.kind]
        return np.ascontiguousarray(TAKEN * taken + LEFT * left, np.int8)

    def ordering_rows(self, answers: np.ndarray) -> np.ndarray:
        """Rows with rows @ x ≥ 0 for every x in order, so that no reordering passes for a change.

        Where an answer takes some of a kind, let y be the last that it takes. With y, x must take
        all before it, and without y none after it. Then x differs from that answer in as many
        items as their counts do. The items between two such places stay interchangeable.
        """
        rows = []
        splits = {
            (kind, counts[kind])
            for counts in map(self.counts, answers)
            for kind in np.flatnonzero((counts > 0) & (counts < self.quantity))
        }
        for kind, count in sorted(splits):
            own = self.kind == kind
            last = own & (self.rank == count - 1)
            before, after = own & (self.rank < count - 1), own & (self.rank >= count)
            rows += [before - before.sum() * last] * bool(before.any())
            rows.append(after.sum() * last - after)
        return np.reshape(rows, (-1, len(self.kind)))


def _ranks(labels: np.ndarray) -> np.ndarray:
    """Each item's place among those with its label."""
    quantity, rank = np.bincount(labels), np.empty_like(labels)
    starts = np.repeat(np.cumsum(quantity) - quantity, quantity)
    rank[np.argsort(labels, kind="stable")] = np.arange(len(labels)) - starts
    return rank


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """Numbers from 0 on, equal for the items that agree in all of these."""
    return np.unique(np.stack(columns), axis=1, return_inverse=True)[1].ravel()


def _roles(sides: SideConstraints, kind: np.ndarray) -> np.ndarray:
    """Equal for items of a kind whose swap only reorders the rows.

    That holds if they stand in the same rows with the same amounts, but for rows of their own that
    are alike apart from them, as a pair for each copy is.
    """
    assert sides.given is not None and sides.single is not None
    roles: list[list[Any]] = [[] for _ in kind]
    starts, columns, values = (part.tolist() for part in sides.matrix)
    for row, (start, end) in enumerate(zip(starts, starts[1:], strict=False)):
        entries = list(zip(columns[start:end], values[start:end], strict=True))
        alike = Counter((kind[item], amount) for item, amount in entries)
        limits = (sides.given.lower[row], sides.given.upper[row], sides.single[row])
        for item, amount in entries:
            own = alike[kind[item], amount] == 1 and len(entries) <= _SHORT_ROW
            others = frozenset(entries) - {(item, amount)} if own else None
            roles[item].append((amount, limits, others) if own else (amount, row))
    numbers: dict[frozenset, int] = {}
    return np.array([numbers.setdefault(frozenset(role), len(numbers)) for role in roles])
