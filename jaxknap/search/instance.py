"""One problem on the host, in float64, and the evaluation of its selections."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.backend import in_numpy
from ..problems import Limit, ProfitRisk, as_knapsack, specialised
from ..problems.resources import ChanceConstraint
from ..weights import Weights
from ..weights.base import Terms, Verdict
from .appraisal import Accuracy, Appraisal
from .compiled import working_time
from .linear.side_constraints import SideConstraints
from .tree import Search, Settings


class Tables:
    """A cache of tables derived from the weights, shared by all searches of one call."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds = seconds
        """The call's time limit, so that a table that would take longer can be skipped."""
        self._started = working_time()
        self._last: dict[str, tuple[Any, Any]] = {}

    @property
    def seconds_left(self) -> float:
        return self.seconds - (working_time() - self._started)

    def has(self, name: str) -> bool:
        return name in self._last

    def get(self, name: str, inputs: Any, build: Callable[[], Any]) -> Any:
        """The cached table of this name, which is rebuilt if `inputs` have changed.

        `inputs` is whatever the table depends on apart from the weights.
        """
        if name not in self._last or self._last[name][0] != inputs:
            self._last[name] = inputs, build()
        return self._last[name][1]


class Instance(NamedTuple):
    profit: np.ndarray
    resource: Any
    """The problem's resource, holding float64 NumPy arrays; or its `Requirements`."""
    terms: Any
    """That one resource's `Terms` as floats, which a heuristic may change."""
    sides: SideConstraints | None
    tables: Tables | None = None
    risk: ProfitRisk | None = None
    """That of a random profit. `profit` is then as in `ProfitRisk.as_linear_less_cost`."""

    @classmethod
    def of(cls, problem: Any, terms: Terms | None = None) -> "Instance":
        """Convert a problem that holds NumPy arrays, in the precision in which they were given.

        `terms` are its `host_terms`, if the caller already has them.
        """
        if problem.random_profit is not None:
            return cls._of_random_profit(problem)
        general = problem.is_general
        if not general and (ordinary := problem.in_ordinary_units()) is not problem:
            problem = ordinary
            terms = None
        host = problem.on_host()
        with in_numpy():
            sides = SideConstraints.of(problem) if problem.row_count else None
            profit = np.array(host.expected_profit)
            if general:
                return cls(profit, problem.requirements().in_floats(), None, sides)
        return cls(profit, host.resource, terms or problem.resource.host_terms(), sides)

    @classmethod
    def _of_random_profit(cls, problem: Any) -> "Instance":
        with in_numpy():
            risk = problem.profit_risk()
            risk = risk._replace(terms=Terms(*map(float, risk.terms)), unit=float(risk.unit))
            profit, _ = risk.as_linear_less_cost()
            barred = risk.barred
        # The profits set the precision of nothing else: each resource has its own.
        certain = problem.replace(profit=profit)
        if barred.any():
            sides = {"at_least": None, "at_most": np.float64(0), "name": None}
            leave = Limit.unchecked(amounts=1.0 * barred, axes=("item",), pattern=None, **sides)
            certain = certain.replace(constraints=(*certain.constraints, leave))
        # Only independent profits go to searches that are tuned for one resource.
        certain = specialised(certain) if risk.weights.independent else as_knapsack(certain)
        return cls.of(certain)._replace(risk=risk)

    @property
    def has_cost(self) -> bool:
        """Whether a selection's value is more than a sum of profits."""
        return self.resource.has_cost or self.risk is not None

    @property
    def weights(self) -> Any:
        return self.resource.weights

    @property
    def is_chance(self) -> bool:
        return isinstance(self.resource, ChanceConstraint)

    def with_weights(self, weights: Weights) -> "Instance":
        """The same requirement on other weights."""
        return self._replace(resource=self.resource.replace(weights=weights))

    def with_tables(self, seconds: float) -> "Instance":
        """A copy with empty `Tables`, for a search with this time limit that shares none."""
        return self._replace(tables=Tables(seconds))

    def fits(self, x: np.ndarray) -> Verdict:
        """`BaseResource.fits`, without recomputing the terms."""
        with in_numpy():
            return self.weights.fits(x, self.terms)

    def profit_if(self, fits: Verdict, x: np.ndarray) -> Appraisal:
        """A selection's value under a chance constraint: its profit if it fits, or −inf."""
        profit = float(self.profit @ x)
        return Appraisal(*(profit if fit else -math.inf for fit in fits))


class Items(Protocol):
    """An instance as prepared by one kind of search."""

    instance: Instance
    finest_gap: float
    """The smallest relative gap that the search's bounds can resolve."""

    def appraise(self, x: np.ndarray, need: Accuracy) -> Appraisal:
        """Evaluate a binary selection, ignoring any side constraints."""


def new_search(items: Items, settings: Settings, spent: float = 0.0) -> Search:
    """A `Search` on these items that has not begun. Set-up has `spent` some of its seconds."""
    instance = items.instance
    appraise = partial(appraise_with_sides, items)
    return Search(
        appraise, instance.profit, settings, not instance.has_cost, items.finest_gap, spent
    )


def appraise_with_sides(items: Items, x: np.ndarray, need: Accuracy) -> Appraisal:
    sides = items.instance.sides
    if sides is None or sides.satisfied_by(x):
        return items.appraise(x, need)
    return Appraisal(-math.inf, -math.inf)
