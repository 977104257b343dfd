"""The items that a task may pack, by kind. A column represents any copies of its items."""

import numpy as np

from ..knapsack import Members
from ..task import Task


class Stock:
    def __init__(self, task: Task) -> None:
        self._kind = task.kind
        free = np.flatnonzero(task.may)
        self.free = free[np.argsort(self._kind[free], kind="stable")]
        edges = np.searchsorted(self._kind[self.free], np.arange(self._kind.max() + 2))
        # Lists, because bins are short and NumPy's calls would take longer than the work.
        self._kind_of = self._kind.tolist()
        self._free = self.free.tolist()
        self._next = edges[:-1].tolist()
        """For each kind, the position in `free` of its first copy that is still in stock."""
        self._end = edges[1:].tolist()
        """For each kind, the position in `free` after its last copy."""

    def ranks(self) -> np.ndarray:
        """For each entry of `free`, its rank among the copies of its kind."""
        return np.arange(len(self.free)) - np.array(self._next)[self._kind[self.free]]

    def like(self, members: Members) -> Members:
        """The equivalent bin made of the first copies in stock, less the items that have none."""
        found = []
        taken: dict[int, int] = {}
        for item in members:
            kind = self._kind_of[item]
            place = taken[kind] = taken.get(kind, self._next[kind] - 1) + 1
            if place < self._end[kind]:
                found.append(self._free[place])
        return tuple(sorted(found))

    def take(self, members: Members) -> Members | None:
        """Remove an equivalent bin's items from the stock and return it, or None if too few."""
        if len(found := self.like(members)) < len(members):
            return None
        for item in found:
            self._next[self._kind_of[item]] += 1
        return found
