"""The search for chance constraints on scenarios, joint or not, and linear constraints.

Call a scenario lost at a node if no selection there satisfies it and beats the cutoff:
`scenario_bounds.py` has the tests. A better selection violates every lost scenario, so with more of
them than a constraint allows there is none. A node is expanded as follows:

1. Solve an LP for each scenario that is likely to matter. It also has the linear constraints, and a
   cut for each of the other chance constraints.
2. Bound the node by the quantile of those LPs' bounds.
3. Search depth first, counting the lost scenarios.
4. If that takes long, queue the shallower open branches, so that each gets duals of its own.

Leaving scenarios out only weakens the tests, since `Search.offer` checks each selection on all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..compiled import CANDIDATE, EXHAUSTED
from ..linear.core_program import Core
from ..linear.heuristics import Neighbourhoods, offer_greedy
from ..linear.side_constraints import FREE, LEFT, TAKEN, SideConstraints, fill_dense
from ..tree import Search
from .counting_kernels import SEGMENT, Tree, descend
from .scenario_bounds import ROUNDING, Inequalities, ScenarioBounds, Slacks
from .scenario_cuts import OpenScenarios, QuantileCuts
from .separator import SeveralItems

# Tuning: any values keep the search correct.
_MAX_ROWS = 40
_MAX_ENTRIES = 2_000_000
"""With more linear rows than that, or more weights than this, branch-and-cut is quicker."""
_NODES = 200_000
"""After so many nodes, a depth-first search hands over some of its branches."""
_NODES_WHEN_STALE = 10_000
"""It hands over all within so many after a new incumbent, which its slacks do not know."""
_MAX_REJECTED = 100
"""So it does after this many infeasible candidates, which show that it lacks scenarios."""
_NODES_PER_CANDIDATE = 200
_SOLVED, _SEARCHED = 8, 4
"""The scenarios that get an LP, and those that the search counts, for each that may be lost."""
_VOLATILITY = 4.0
"""The weight in the branching order of a reduced cost's standard deviation, beside its mean."""


def applies(items: SeveralItems) -> bool:
    handlers: list[Any] = items.handlers
    if not (handlers and all(isinstance(each, QuantileCuts) for each in handlers)):
        return False
    sides = items.instance.sides
    has_few_rows = sides is None or len(sides.is_integral) <= _MAX_ROWS
    return has_few_rows and sum(each.rows.size for each in handlers) <= _MAX_ENTRIES


def run(items: SeveralItems, search: Search, node: Callable[..., "Node"] | None = None) -> None:
    """`node` makes a root, if it is not to be a plain `Node`."""
    node = node or Node
    sides = items.instance.sides or SideConstraints.none()
    fixed = np.full(len(items.profit), FREE, np.int8)

    def explore_near(fixed: np.ndarray, local_search: Search) -> None:
        local_search.explore(node(local_search.bound, items, sides, fixed, local_search.x))

    core = Core.of(sides, fixed, sides.limits)
    lns = None if core is None else Neighbourhoods(core, explore_near, search)
    search.explore(node(search.bound, items, sides, fixed, None, lns))


@dataclass(slots=True)
class Node:
    """The selections that agree with `fixed`."""

    bound: float
    items: SeveralItems
    sides: SideConstraints
    fixed: np.ndarray
    guess: np.ndarray | None
    """The mean of an ancestor's LP solutions."""
    lns: Neighbourhoods | None = None
    breadth: int = 1
    """A factor on the number of scenarios that count. It grows where feasible candidates are worth
    less than those scenarios say, as in `profit_quantile.py` they can be."""

    @property
    def nbytes(self) -> int:
        return 300 + 2 * len(self.fixed)

    def expand(self, search: Search) -> list["Node"]:
        if (core := Core.of(self.sides, self.fixed, self.sides.limits)) is None:
            return []
        taken = core.selection(np.zeros(len(core.free)))
        if not len(core.free):
            search.offer(taken)
            return []
        if (constraints := self._scenario_bounds(core, search)) is None:
            return []
        profit = self.items.profit
        earned = float(profit @ taken) + ROUNDING * float(np.abs(profit) @ taken)
        tightest = min(constraints, key=lambda each: each.quantile)
        self.bound = min(self.bound, earned + tightest.quantile)
        search.bound_node(self.bound)
        if search.prunes(self.bound):
            return []

        costs = tightest.critical_costs()
        merit = costs.mean(axis=0)
        self.guess = core.selection((costs > 0).mean(axis=0))
        if self.lns is not None:
            if self.lns.merit is None:  # at the root
                rates = core.selection(profit[core.free] / np.abs(profit[core.free] - merit))
                offer_greedy(core, rates, search)
            self.lns.learn(core, merit)
            self.lns.take_turns(search)
        order = np.argsort(-np.abs(merit) - _VOLATILITY * costs.std(axis=0))
        searched = _SEARCHED * self.breadth if search.value > -math.inf else _MAX_ENTRIES
        slacks = [
            each.slacks(search.cutoff - earned, searched * (each.spare + 8)) for each in constraints
        ]
        tree = _tree(slacks, profit[core.free], earned, merit > 0, order)
        children = self._depth_first(tree, core, core.free[order], search)
        search.prunes(search.cutoff)  # what that search pruned has no tighter bound than this
        return children

    def _scenario_bounds(self, core: Core, search: Search) -> list[ScenarioBounds] | None:
        """Those of each constraint that can still be violated. None if one surely is."""
        guess = None if self.guess is None else core.selection(self.guess[core.free])
        each_open: list[Any] = [
            handler.within(None, core.fixed, guess) for handler in self.items.handlers
        ]
        if any(each is None for each in each_open):
            return None
        each_open = [each for each in each_open if each.spare < each.room.shape[1]]
        profit = self.items.profit[core.free]
        linear = linear_rows(core)
        found = []
        if len(linear.limits) or not each_open:  # as one scenario, which must hold
            rows = np.vstack([linear.matrix, 0 * profit])[:, None]
            room = np.append(linear.limits, 0)[:, None]
            found.append(ScenarioBounds.of(profit, rows, room, 0, Inequalities.none(len(profit))))
        cuts: list[Any] = [each.first_cuts() if len(each_open) > 1 else [] for each in each_open]
        for k, each in enumerate(each_open):
            search.tick()
            others = [cut for own in cuts[:k] + cuts[k + 1 :] for cut in own]
            known = Inequalities(
                np.vstack([linear.matrix, *(cut.amounts[core.free] for cut in others)]),
                np.append(linear.limits, [cut.limit for cut in others]),
            )
            kept = _likely_lost(each)
            rows, room = each.rows[:, kept], each.room[:, kept]
            found.append(ScenarioBounds.of(profit, rows, room, each.spare, known))
            search.count(bounds=room.shape[1], work=100_000 + 20 * rows.size)
        return found

    def _depth_first(
        self, tree: Tree, core: Core, order: np.ndarray, search: Search
    ) -> list["Node"]:
        """Step 3 and 4. `order` has the free items in the order of branching."""
        children: list[Node] = []
        incumbent = search.value
        left = _NODES
        rejected = overrated = 0
        while True:
            event, count = descend(tree, search.cutoff, search.nodes_allowed(left))
            search.count(nodes=count, bounds=count, work=count * tree.slacks.shape[1] // 8)
            left -= count
            if event == EXHAUSTED:
                return children
            if event == CANDIDATE:
                x = core.selection(np.zeros(len(order)))
                x[order] = tree.x
                value = search.offer(x)
                rejected += value == -math.inf
                overrated += -math.inf < value < incumbent
                left -= _NODES_PER_CANDIDATE
            is_stale = search.value > incumbent or rejected > _MAX_REJECTED
            left = min(left, _NODES_WHEN_STALE) if is_stale else left
            if left <= 0:
                fixings = _handed_over(tree, core.fixed, order, 1.0 if is_stale else 0.5)
                is_narrow = overrated * _NODES_PER_CANDIDATE > _NODES / 2
                parent = (
                    replace(self, breadth=min(4 * self.breadth, _MAX_ENTRIES))
                    if is_narrow
                    else self
                )
                children += [replace(parent, fixed=fixed) for fixed in fixings]
                left = _NODES
                overrated = 0


def linear_rows(core: Core) -> Inequalities:
    """Both sides of the core's rows, over its free items."""
    position = np.full(len(core.fixed), -1)
    position[core.free] = np.arange(len(core.free))
    matrix = np.zeros((len(core.rows), len(core.free)))
    fill_dense(core.sides.matrix, core.rows, position, matrix)
    limits = np.append(core.limits.upper, -core.limits.lower)
    exists = np.isfinite(limits)
    return Inequalities(np.vstack([matrix, -matrix])[exists], limits[exists])


def _likely_lost(scenarios: OpenScenarios) -> Any:
    """The scenarios that the guess violates most, in standard deviations; all without a guess."""
    if scenarios.guess is None:
        return slice(None)
    excess = scenarios.excess(scenarios.guess)
    score = (excess / (excess.std(axis=1, keepdims=True) + 1e-300)).max(axis=0)
    return np.argsort(-score)[: _SOLVED * (scenarios.spare + 8)]


def _tree(
    parts: list[Slacks], profit: np.ndarray, earned: float, takes: np.ndarray, order: np.ndarray
) -> Tree:
    """A search over the free items in this `order`, which first tries what `takes` says."""
    size = len(order)
    starts = np.cumsum([0, *(each.start.size for each in parts)])
    pairs = zip(starts, parts, strict=False)
    segments = [(start, *each.start.shape, each.spare) for start, each in pairs]
    slacks = np.empty((size + 1, starts[-1]), np.float32)
    slacks[0] = np.concatenate([each.start.ravel() for each in parts])
    changes = np.concatenate([each.changes.reshape(-1, size) for each in parts], dtype=np.float32)
    most_profit = earned + np.maximum(profit, 0).sum() + ROUNDING * np.abs(profit).sum()
    return Tree(
        segments=np.array(segments, SEGMENT),
        changes=np.ascontiguousarray(changes.T[order]),
        profit=profit[order],
        first_choice=takes[order].astype(np.int64),
        slacks=slacks,
        bits=slacks.view(np.int32),
        most_profit=np.full(size + 1, most_profit),
        tried=np.zeros(size + 1, np.int64),
        x=np.zeros(size),
        lost=np.empty(starts[-1], np.int32),
        depth=np.zeros(1, np.int64),
    )


def _handed_over(
    tree: Tree, fixed: np.ndarray, order: np.ndarray, fraction: float
) -> list[np.ndarray]:
    """Remove this fraction of the open branches, from the root down, and return their fixings."""
    (depths,) = np.nonzero(tree.tried[: tree.depth[0] + 1] < 2)
    path = np.where(tree.x > 0, TAKEN, LEFT)
    found = []
    for depth in depths[: math.ceil(fraction * len(depths))]:
        for child in range(tree.tried[depth], 2):
            own = fixed.copy()
            own[order[:depth]] = path[:depth]
            own[order[depth]] = TAKEN if tree.first_choice[depth] ^ child else LEFT
            found.append(own)
        tree.tried[depth] = 2
    return found
