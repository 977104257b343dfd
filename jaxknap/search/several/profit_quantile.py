"""The search of `counting.py`, for the profit that is reached in all but k scenarios.

A scenario is lost at a node if no selection there earns more than the cutoff in it, after
penalties. A better selection loses at most k. So each scenario gets an LP with its own profits.
The LPs share their rows: the linear constraints, and cuts of the resources.

The instance's `profit` bounds the quantile from above, so the other rules of `counting.py` hold.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..linear.core_program import Core, CoreProgram, Cut
from ..random_profit import RandomProfitItems
from ..tree import Search
from . import counting
from .scenario_bounds import ROUNDING, Inequalities, ScenarioBounds

# Tuning: any values keep the search correct.
_CUT_ROUNDS = 6
_MAX_ROWS = 200
"""Further linear rows stay out of the LPs."""
_SOLVED = 6
"""The scenarios that get an LP, for each that may be lost."""
_ENTRIES_PER_TICK = 50_000
"""Scenarios times items that are solved between two checks of the limits."""


def run_profit_quantile(items: RandomProfitItems, search: Search) -> None:
    risk = items.risk
    scenarios = risk.unit * np.asarray(risk.weights.scenarios)
    node = partial(_Node, scenarios=scenarios, spare=int(risk.terms.overloads))
    counting.run(items.certain, search, node)


@dataclass(slots=True)
class _Node(counting.Node):
    scenarios: Any = None
    """The profits, by scenario and item."""
    spare: int = 0
    """k."""

    def _scenario_bounds(self, core: Core, search: Search) -> list[ScenarioBounds] | None:
        if (found := self._cuts(core)) is None:
            return None
        cuts, cost, guess = found
        linear = counting.linear_rows(core)
        known = Inequalities(
            np.vstack([linear.matrix[:_MAX_ROWS], *(cut.amounts for cut in cuts)]),
            np.append(linear.limits[:_MAX_ROWS], [cut.limit for cut in cuts]),
        )
        # Leaving scenarios out can only raise the quantile, as long as more than k remain.
        worst = self.scenarios[
            np.argsort(self.scenarios @ guess)[: _SOLVED * self.breadth * (self.spare + 8)]
        ]
        taken = core.selection(np.zeros(len(core.free)))
        profit = self.items.profit
        # In a scenario r, the value is at most r·taken + cost.limit + (r − cost.amounts)·free.
        # The bounds leave out `profit`·taken, which the caller adds.
        earned = (worst - profit) @ taken + cost.limit
        earned += ROUNDING * ((np.abs(worst) + np.abs(profit)) @ taken + np.abs(cost.amounts).sum())
        net = worst[:, core.free] - cost.amounts
        parts = []
        for first in range(0, len(net), step := 1 + _ENTRIES_PER_TICK // len(core.free)):
            search.tick()
            some = slice(first, first + step)
            parts.append(ScenarioBounds.of_profits(net[some], earned[some], known))
        search.count(bounds=len(net), work=100_000 + 20 * net.size)
        bounds = [ScenarioBounds.joined(parts, self.spare)]
        if len(known.limits):  # as one scenario, which must hold
            rows, room = known.matrix[:, None], known.limits[:, None]
            none = Inequalities.none(len(core.free))
            bounds.append(ScenarioBounds.of(profit[core.free], rows, room, 0, none))
        return bounds

    def _cuts(self, core: Core) -> tuple[list[Cut], Cut, np.ndarray] | None:
        """Over the free items, the cuts of the constraints and one of the penalties; and a guess.

        They are made where the LP with the profits of the likely tail leads. None if no selection
        is feasible.
        """
        items = self.items
        guess = np.ones(len(self.fixed)) if self.guess is None else self.guess
        guess = core.selection(guess[core.free])
        if (local := items.within(items.root(), core.fixed, guess)) is None:
            return None
        cuts = local.first_cuts()
        tail = self.scenarios[np.argsort(self.scenarios @ guess)[: 2 * self.spare + 1]]
        if not core.is_large:
            pool = len(cuts) + _CUT_ROUNDS * (len(items.handlers) + 1)
            program = CoreProgram(core, tail.mean(axis=0), items.max_cost, pool)
            new = cuts
            for _ in range(_CUT_ROUNDS):
                for cut in new:
                    program.add(cut)
                if (relaxed := program.relax()).bound == -np.inf:
                    break
                guess = relaxed.x
                new = [cut for cut in local.cuts_at(guess) if cut.violation(guess, relaxed.cost)]
                if not new:
                    break
                cuts = cuts + new
        costs = [Cut(0 * guess, 0.0, True), *(cut for cut in cuts if cut.has_theta)]
        cost = max(costs, key=lambda cut: cut.amounts @ guess - cut.limit)
        rows = [core.restricted(cut) for cut in cuts if not cut.has_theta]
        return rows, core.restricted(cost), guess
