"""The paper's scheme: branch on items, with each bound from a relaxation solver's certificate.

Every node keeps the problem's shape, so the solver compiles once. A fixed item gets a large bonus
or fine instead of leaving. The bonuses come off the bound again, which is valid whatever their size
and however roughly the solver works.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..core.solution import Solution
from ..problems import Problem
from ..relaxation import Solver, relax
from .normal.items import NormalItems
from .normal.lagrangian import lagrangian_bound
from .normal.objective import Totals
from .normal.region import Counts
from .scenarios.items import ScenarioItems
from .tree import Search

_MOST_TRIALS = 64
"""How many items the rounding of one relaxed solution tries to add."""


class Relaxer:
    """Runs a solver on nodes. `problem` holds NumPy arrays, and `bits` any key's data."""

    def __init__(
        self, problem: Problem, items: NormalItems | ScenarioItems, solver: Solver, bits: Any
    ) -> None:
        self.problem, self.items, self.solver, self.bits = problem, items, solver, bits
        self.bonus = 4 * (float(np.abs(items.profit).sum()) or 1.0)
        if not problem.constrained:
            self.bonus += problem.host_terms()[2] * float(np.max(problem.weights.mean))
        # Only with independent items does adding one never help to fit.
        self.monotone = problem.weights.independent and not solver.adds_constraints

    def root(self, search: Search) -> "Fixing":
        return Fixing(search.bound, np.zeros(len(search.x), np.int8), self)

    def solve(self, fixed: np.ndarray, search: Search) -> tuple[np.ndarray, float]:
        """The solver's shares, and its bound."""
        with jax.enable_x64(True):
            key = None
            if self.solver.random:
                key = jax.random.fold_in(jax.random.wrap_key_data(self.bits), search.bounds)
            posed = self.problem.replace(rate=None, profit=self.items.profit + self.bonus * fixed)
            found: Solution = jax.device_get(relax(posed, self.solver, key=key))
        search.bounds += 1
        return np.asarray(found.x), float(found.bound) - self.bonus * np.count_nonzero(fixed > 0)

    def exposure(self, x: np.ndarray) -> np.ndarray | None:
        """For normal weights, the certificate's vector Rᵀu at `x`."""
        if not isinstance(self.items, NormalItems):
            return None
        diagonal, factors = self.items.diagonal, self.items.factors
        joint = x @ factors
        length = math.sqrt(diagonal @ x**2 + joint @ joint)
        return (diagonal * x + factors @ joint) / (length or 1.0)


@dataclass(slots=True)
class Fixing:
    """The selections that take the items where `fixed` is 1, and none of those where it is −1."""

    bound: float
    fixed: np.ndarray
    relaxer: Relaxer
    exposed: np.ndarray | None = None
    """From the last relaxation solved here or above. Its certificate holds for every descendant."""

    @property
    def nbytes(self) -> int:
        return 300 + 5 * len(self.fixed)

    def _closed(self, search: Search) -> bool:
        """Fix items by their margins in the certificate at hand. True if nothing is left to do."""
        items, free = self.relaxer.items, np.flatnonzero(self.fixed == 0)
        if self.exposed is not None and isinstance(items, NormalItems):
            table = np.stack([items.profit, items.mean, self.exposed, np.ones(len(self.fixed))])
            base, out = (
                Totals(*(table[:3] @ (self.fixed > 0)).tolist(), 0.0),
                np.empty((2, len(free))),
            )
            model = (items.objective, table.take(free, axis=1), base, Counts(0, len(free)))
            bound = lagrangian_bound(*model, items.first_level(), out)[0]
            self.bound = min(self.bound, bound)
            if search.prunes(self.bound):
                return True
            settled = search.fixes(bound, out[0])
            self.fixed[free[settled]] = np.sign(out[0, settled])
        taken = (self.fixed > 0).astype(float)
        search.offer(taken)
        return bool(self.fixed.all()) or (
            self.relaxer.monotone and search.value_of(taken) == -math.inf
        )

    def expand(self, search: Search) -> list["Fixing"]:
        if self._closed(search):
            return []
        x, bound = self.relaxer.solve(self.fixed, search)
        if math.isnan(bound):  # the solver failed, which proves nothing
            x = np.full(len(x), 0.5)
        else:
            self.bound = min(self.bound, bound)
        x = np.where(self.fixed == 0, x, self.fixed > 0)
        self._round(search, x)
        self.exposed = self.relaxer.exposure(x)
        if search.prunes(self.bound) or self._closed(search):
            return []
        free = self.fixed == 0
        doubt = np.minimum(x, 1 - x) + 1e-6
        item = np.argmax(np.where(free, doubt * (np.abs(self.relaxer.items.profit) + 1e-300), -1))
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
        for item in rest[np.lexsort((-self.relaxer.items.profit[rest], -shares[rest]))][
            :_MOST_TRIALS
        ]:
            x[item] = 1
            trial = search.value_of(x)
            x[item], value = trial > value, max(trial, value)
        search.offer(x)
