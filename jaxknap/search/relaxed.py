"""The paper's scheme: branch on items, with each bound from a relaxation solver's certificate.

Every node keeps the problem's shape, so the solver compiles once. A fixed item gets a large bonus
or fine instead of leaving. The bonuses come off the bound again, which is valid whatever their size
and however roughly the solver works.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..core.solution import Solution
from ..problems import Problem
from ..relaxation import Solver, relax
from .tree import Search

_MOST_TRIALS = 64
"""How many items the rounding of one relaxed solution tries to add."""


def start_relaxed(problem: Problem, solver: Solver, bits: Any, search: Search) -> "Fixing":
    """The root. `problem` holds NumPy arrays, and `bits` the data of a key or None."""
    profit = np.asarray(problem.expected_profit)
    bonus = 4 * (float(np.abs(profit).sum()) or 1.0)
    if not problem.constrained:
        bonus += problem.host_terms()[2] * float(np.max(problem.weights.mean))

    def bound_for(fixed: np.ndarray) -> tuple[np.ndarray, float]:
        with jax.enable_x64(True):
            key = None
            if solver.random:
                key = jax.random.fold_in(jax.random.wrap_key_data(bits), search.bounds)
            posed = problem.replace(rate=None, profit=profit + bonus * fixed)
            found: Solution = jax.device_get(relax(posed, solver, key=key))
        search.bounds += 1
        return np.asarray(found.x), float(found.bound) - bonus * np.count_nonzero(fixed > 0)

    # Only with independent items does adding one never help to fit.
    monotone = problem.weights.independent and not solver.adds_constraints
    return Fixing(search.bound, np.zeros(len(profit), np.int8), profit, bound_for, monotone)


@dataclass(slots=True)
class Fixing:
    """The selections that take the items where `fixed` is 1, and none of those where it is −1."""

    bound: float
    fixed: np.ndarray
    profit: np.ndarray
    bound_for: Callable[[np.ndarray], tuple[np.ndarray, float]]
    monotone: bool

    @property
    def nbytes(self) -> int:
        return 300 + self.fixed.nbytes

    def expand(self, search: Search) -> list["Fixing"]:
        taken, free = (self.fixed > 0).astype(float), self.fixed == 0
        search.offer(taken)
        if not free.any() or (self.monotone and search.value_of(taken) == -math.inf):
            return []
        x, bound = self.bound_for(self.fixed)
        if math.isnan(bound):  # the solver failed, which proves nothing
            x = np.full(len(taken), 0.5)
        else:
            self.bound = min(self.bound, bound)
        self._round(search, np.where(free, x, taken))
        if search.drops(self.bound):
            return []
        doubt = np.minimum(x, 1 - x) + 1e-6
        item = np.argmax(np.where(free, doubt * (np.abs(self.profit) + 1e-300), -1))
        children = []
        for side in (-1, 1):
            fixed = self.fixed.copy()
            fixed[item] = side
            children.append(replace(self, fixed=fixed))
        return children

    def _round(self, search: Search, shares: np.ndarray) -> None:
        """Take the items that are all but whole, then each further one that pays."""
        x = (shares > 0.999).astype(float)
        value, rest = search.value_of(x), np.flatnonzero(x == 0)
        for item in rest[np.lexsort((-self.profit[rest], -shares[rest]))][:_MOST_TRIALS]:
            x[item] = 1
            trial = search.value_of(x)
            x[item], value = trial > value, max(trial, value)
        search.offer(x)
