"""Items that need each other, which a greedy pass must take as one."""

from typing import NamedTuple

import numpy as np

from ...search.linear.side_constraints import Csr
from ..knapsack import Knapsack, Members
from ..task import bins_of
from .loads import Guide


def needing_each_other(knapsack: Knapsack) -> list[Members]:
    """The sets that rows like those of `requires` connect, if they fit in a bin.

    Such a row has one positive amount, which it allows only beside a negative one. If it has
    several of those, as it has for copies, the rows take turns among them.
    """
    matrix, upper = knapsack.sides.matrix, knapsack.sides.limits.upper
    rows, size = matrix.rows, len(knapsack.mean)
    needy = np.flatnonzero(matrix.values > np.maximum(upper[rows], 0))
    helpful = np.flatnonzero(matrix.values < 0)
    choices = np.bincount(rows[helpful], minlength=len(upper))
    alone = np.bincount(rows[needy], minlength=len(upper)) == 1
    needy = needy[(alone & (choices > 0))[rows[needy]]]
    if not len(needy):
        return []
    from scipy import sparse

    row = rows[needy]
    partners = helpful[np.searchsorted(rows[helpful], row) + row % choices[row]]
    links = (np.ones(len(row)), (matrix.columns[needy], matrix.columns[partners]))
    _, label = sparse.csgraph.connected_components(sparse.coo_array(links, (size, size)), False)
    sets = bins_of(np.where(np.bincount(label)[label] > 1, label, -1))
    return [members for members in sets if knapsack.appraise(members).value > -np.inf]


class Bundles(NamedTuple):
    """Each set is known by its first item, which has the sums of all."""

    sets: dict[int, Members]
    first: np.ndarray
    """For each item, that of its set, or else the item itself."""

    @classmethod
    def of(cls, sets: list[Members], may: np.ndarray) -> "Bundles":
        """Those of these sets whose items `may` all be packed."""
        kept = {members[0]: members for members in sets if may[list(members)].all()}
        first = np.arange(len(may))
        for item, members in kept.items():
            first[list(members)] = item
        return cls(kept, first)

    def summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.first, values, len(values))

    def in_order(self, items: np.ndarray) -> np.ndarray:
        """Each bundle, where the earliest of its items stands."""
        if not self.sets:
            return items
        return self.first[items[np.sort(np.unique(self.first[items], return_index=True)[1])]]

    def items_of(self, bundles: list[int] | Members) -> Members:
        if self.sets:
            bundles = [item for first in bundles for item in self.sets.get(first, (first,))]
        return tuple(sorted(bundles))

    def guide(self, guide: Guide) -> Guide:
        if not self.sets:
            return guide
        traits, size, count = np.zeros_like(guide.traits), len(self.first), len(guide.lower)
        np.add.at(traits, self.first, guide.traits[:-1])
        cells = np.repeat(self.first, np.diff(guide.starts)) * count + guide.rows
        cells, place = np.unique(cells, return_inverse=True)
        starts, rows, amounts = Csr.of(
            *divmod(cells, count), np.bincount(place, guide.amounts), size
        )
        return guide._replace(traits=traits, starts=starts, rows=rows, amounts=amounts)
