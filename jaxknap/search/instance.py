"""One problem on the host, in float64, with what counts as a fit settled."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.backend import in_numpy
from ..problems import ChanceConstrained, Problem
from ..problems.base import HostTerms
from .linear.side_constraints import SideConstraints


class Instance(NamedTuple):
    profit: np.ndarray
    weights: Any
    """The problem's weights, holding NumPy arrays."""
    is_chance: bool
    terms: HostTerms
    overloads: int
    """For a chance constraint on observations, how many of them may overload."""
    sides: SideConstraints | None

    @classmethod
    def of(cls, problem: Problem) -> "Instance":
        """From a problem that holds NumPy arrays, in the precision in which they were given."""
        host, overloads = problem.on_host(), 0
        with in_numpy():
            if isinstance(problem, ChanceConstrained) and problem.weights.finite:
                overloads = int(problem.allowed_overloads(len(host.weights.samples)))  # type: ignore[attr-defined]
            sides = SideConstraints.of(problem) if problem.row_count else None
            profit = np.array(host.expected_profit)
        return cls(profit, host.weights, problem.is_chance, problem.host_terms(), overloads, sides)


class Items(Protocol):
    """What each search makes of an instance."""

    instance: Instance
    finest_gap: float
    """The least relative gap that the search's bounds can resolve."""

    def value_of(self, x: np.ndarray) -> float:
        """The value of a 0/1 selection, or −inf if it does not fit.

        Side constraints do not count.
        """


def admitted_value(items: Items, x: np.ndarray) -> float:
    """`items.value_of`, but −inf also where a side constraint fails."""
    sides = items.instance.sides
    return items.value_of(x) if sides is None or sides.hold(x) else -math.inf
