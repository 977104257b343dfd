"""One problem on the host, in float64, and what a selection of it is worth."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.backend import in_numpy
from ..problems import Problem
from ..weights.base import Terms, Verdict
from .compiled import working_time
from .linear.side_constraints import SideConstraints
from .tree import Appraisal, Need


class Tables:
    """What the searches of one call have worked out from its weights, which they all share."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds = seconds
        """The call's time limit, for tables that would take longer to build."""
        self._started = working_time()
        self._last: dict[str, tuple[Any, Any]] = {}

    @property
    def seconds_left(self) -> float:
        return self.seconds - (working_time() - self._started)

    def has(self, name: str) -> bool:
        return name in self._last

    def get(self, name: str, inputs: Any, build: Callable[[], Any]) -> Any:
        """The last table of this name, if it had the same `inputs` beside the weights."""
        if name not in self._last or self._last[name][0] != inputs:
            self._last[name] = inputs, build()
        return self._last[name][1]


class Instance(NamedTuple):
    profit: np.ndarray
    weights: Any
    """The problem's weights, holding NumPy arrays."""
    is_chance: bool
    terms: Terms
    sides: SideConstraints | None
    tables: Tables | None = None

    @classmethod
    def of(cls, problem: Problem, terms: Terms | None = None) -> "Instance":
        """From a problem that holds NumPy arrays, in the precision in which they were given.

        `terms` are its `host_terms`, if those are at hand.
        """
        if (ordinary := problem.in_ordinary_units()) is not problem:
            problem, terms = ordinary, None
        host = problem.on_host()
        with in_numpy():
            sides = SideConstraints.of(problem) if problem.row_count else None
            profit = np.array(host.expected_profit)
        return cls(profit, host.weights, problem.is_chance, terms or problem.host_terms(), sides)

    def with_tables(self, seconds: float) -> "Instance":
        """For a search that shares none, and has this time limit."""
        return self._replace(tables=Tables(seconds))

    def fits(self, x: np.ndarray) -> Verdict:
        """`ChanceConstrained.fits`, without working out the terms again."""
        with in_numpy():
            return self.weights.fits(x, self.terms)

    def profit_if(self, fits: Verdict, x: np.ndarray) -> Appraisal:
        """What a selection is worth under a chance constraint."""
        profit = float(self.profit @ x)
        return Appraisal(*(profit if fit else -math.inf for fit in fits))


class Items(Protocol):
    """What each search makes of an instance."""

    instance: Instance
    finest_gap: float
    """The least relative gap that the search's bounds can resolve."""

    def appraise(self, x: np.ndarray, need: Need) -> Appraisal:
        """A 0/1 selection, apart from any side constraints."""


def appraise_with_sides(items: Items, x: np.ndarray, need: Need) -> Appraisal:
    sides = items.instance.sides
    if sides is None or sides.hold(x):
        return items.appraise(x, need)
    return Appraisal(-math.inf, -math.inf)
