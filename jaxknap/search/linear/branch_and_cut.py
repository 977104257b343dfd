"""Branch-and-cut for: maximise profit·x − θ over binary x, subject to the side constraints.

θ is the recourse cost, or 0 under a chance constraint. The weights supply cuts that underestimate
θ, or that relax the chance constraint, within a region. So the linear program (LP) can only
overestimate a selection's value. The tree branches on regions (spatial branching) and on items, and
its leaves go to the compiled search of `depth_first.py`. A node is expanded as follows:

1. Solve its LP, adding cuts while they make progress.
2. Fix items and integer rows by their reduced costs.
3. If the LP overestimates its own solution by a large fraction of the gap, split the region.
4. Otherwise, if many items are free, search a small core of those with the smallest absolute
   reduced costs for an incumbent, and queue the node again with a larger core.
5. Otherwise search all free items. If too many candidates are overestimated, split the region at
   one of them, or else branch on an item. If the side constraints make the search hard, hand it to
   HiGHS.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..tree import Search
from . import depth_first
from .core_program import Core, CoreProgram, Cut, Relaxed
from .feasibility import offer_any_selection
from .heuristics import Neighbourhoods, first_merit, offer_greedy
from .highs import SparseProgram
from .separator import LocalCuts, Separator
from .side_constraints import FREE, LEFT, TAKEN, Ranges, SideConstraints

FINEST_GAP = 1e-10
"""The relative gap that a gap of 0 stands for, where bounds come from the simplex method."""
_HIGHS_GAP = 1e-7
"""The largest relative gap that a gap of 0 stands for, where bounds come from HiGHS."""

# Tuning: any values keep the search correct. Work is in the units of `Search.work`.
_FIRST_CORE = 16
"""How many items with a nonzero reduced cost join the first core. Each later core doubles it."""
_SPLIT_ABOVE = 0.25
"""A region is split if the LP overestimates by more than this fraction of the gap."""
_CUT_ABOVE = 0.02
"""Rounds of cuts end when their progress falls below this fraction of the gap."""
_CUT_ROUNDS = 60
_MAX_OVERESTIMATED = 40
"""A core's search gives up and branches after this many overestimated candidates."""
_UNSEARCHED_SPLITS = 15
"""After this many splits, every third region is searched before it may be split again."""
_MAX_SPLITS = 120
"""The limit on splits along a path from the root."""
_FEW = 7
"""With so few free items, evaluating every candidate is quicker than another node."""
_SLICE = 10_000_000
"""The work between two checks of the limits."""
_TRIAL_WORK = 30_000_000
"""The work limit for a small core that is searched only for an incumbent."""
_HARD_WORK = 600_000_000
"""The work after which a core with many rows goes to HiGHS."""
_HARD_ROWS = 30
"""A core has many rows if it has more than this."""
_FEASIBILITY_WORK = 20_000_000
"""After this much work without an incumbent, `feasibility.py` checks whether any exists."""


class _Shared(NamedTuple):
    """What all nodes of one tree share."""

    separator: Separator
    sides: SideConstraints
    twins: np.ndarray | None
    lns: Neighbourhoods | None = None
    """The large neighbourhood search. None in the tree of a neighbourhood itself."""


def branch_and_cut(
    separator: Separator,
    sides: SideConstraints | None,
    region: Any,
    fixed: np.ndarray,
    search: Search,
) -> bool:
    """Search all selections that agree with `fixed`, which `region` must cover.

    Returns False if it stopped unfinished: at a `Search.work_limit`, or because a heuristic's
    search found no incumbent.
    """
    sides = sides or SideConstraints.none()
    feasibility_check_at = search.work + _FEASIBILITY_WORK
    twins = None if separator.traits is None else sides.twins(separator.traits)
    shared = _Shared(separator, sides, twins)
    lns = None

    def explore_near(fixed: np.ndarray, local_search: Search) -> None:
        local_search.explore(_Node(local_search.bound, shared, region, fixed, sides.limits))

    if (core := Core.of(sides, fixed, sides.limits)) is not None:
        lns = Neighbourhoods(core, explore_near, search)
        if core.is_large or len(core.rows) > _HARD_ROWS:
            lns.merit = first_merit(core, separator.profit, separator.size)
            offer_greedy(core, lns.merit, search)
    root = _Node(search.bound, shared._replace(lns=lns), region, fixed, sides.limits)

    def needs_feasibility_check() -> bool:
        return search.value == -math.inf and search.work > feasibility_check_at

    if search.explore(root, lambda: search.is_out_of_work() or needs_feasibility_check()):
        return True
    if search.is_out_of_work() or not search.settings.proves:
        return False
    return not offer_any_selection(sides, search) or search.resume(search.is_out_of_work)


@dataclass(slots=True)
class _Node:
    """The selections in `region` that agree with `fixed`, and whose rows lie within `limits`."""

    bound: float
    shared: _Shared
    region: Any
    fixed: np.ndarray
    limits: Ranges
    guess: np.ndarray | None = None
    """The last LP solution of this node or an ancestor."""
    core_size: int = _FIRST_CORE
    paused: bool = False
    """Whether its search has been paused before."""
    highs_failed: bool = False
    """Whether HiGHS has failed on these selections, so that our own search must finish them."""
    splits: int = 0
    """How many splits led to this region."""
    cuts: tuple[Cut, ...] = ()
    """The last cuts that were found in this region."""

    @property
    def nbytes(self) -> int:
        return 1000 + (9 + 8 * len(self.cuts)) * len(self.fixed) + 16 * len(self.limits.lower)

    def expand(self, search: Search) -> list["_Node"]:
        fixed = self.shared.separator.fixings(self.region, self.fixed)
        core = Core.of(self.shared.sides, fixed, self.limits)
        if core is None:
            return []
        self.fixed = core.fixed
        if not len(core.free):
            search.offer(core.selection(np.zeros(0)))
            return []
        local = self.shared.separator.within(self.region, self.fixed, self.guess)
        if local is None:
            return []
        relaxed = self._relax(search, core, local)
        if (lns := self.shared.lns) is not None and self.bound > search.cutoff:
            lns.learn(core, relaxed.reduced_cost)
            lns.take_turns(search)
        if search.prunes(self.bound):
            return []

        costs = self._reduced_costs(core, relaxed)
        gap = self._working_gap(search, core, relaxed)
        fixed = search.fixes(relaxed.bound, costs)
        self.fixed, self.limits = self._narrowed(core, relaxed, fixed)
        # Ever finer regions may contain no selection at all, which only a search can show.
        may_split = len(core.free) > 2 * _FEW and (
            self.splits < _UNSEARCHED_SPLITS or self.splits % 3
        )
        if may_split and (children := self._split_region(local, relaxed.x, _SPLIT_ABOVE * gap)):
            return children
        outside = np.abs(costs) > gap
        # A core that holds nearly all free items is no quicker than all of them.
        if np.count_nonzero(outside & ~fixed) > self.core_size // 2:
            self._search(search, local, *self._narrowed(core, relaxed, outside | fixed), True)
            return [replace(self, core_size=2 * self.core_size)]
        return self._search(search, local, self.fixed, self.limits, False)

    def _split_region(self, local: LocalCuts, x: np.ndarray, tolerance: float) -> list["_Node"]:
        """A child for each region of `local.split`. There may be none."""
        regions = local.split(x, tolerance) if self.splits < _MAX_SPLITS else []
        return [replace(self, region=region, cuts=(), splits=self.splits + 1) for region in regions]

    def _program(self, search: Search, core: Core, local: LocalCuts, sparse: bool) -> Any:
        """The LP of `core` with this node's cuts: in HiGHS if `sparse`, or as a dense tableau."""
        separator = self.shared.separator
        cuts = [*local.first_cuts(), *self.cuts]
        # A selection whose θ exceeds all profit less the incumbent's value cannot beat it.
        cost_limit = float(np.maximum(separator.profit, 0).sum()) - search.value
        arguments = (core, separator.profit, max(min(separator.max_cost, 1.001 * cost_limit), 0.0))
        lns = self.shared.lns
        program = (
            SparseProgram(*arguments, lns.while_waiting(search) if lns else search.tick)
            if sparse
            else CoreProgram(*arguments, len(cuts) + separator.pool, self.shared.twins)
        )
        for cut in cuts:
            program.add(cut)
        return program

    def _add(self, program: Any, cuts: list[Cut]) -> None:
        """Add these cuts to the program, and keep them for this node's children."""
        for cut in cuts:
            program.add(cut)
        self.cuts = (*self.cuts, *cuts)[-self.shared.separator.pool :]

    def _relax(self, search: Search, core: Core, local: LocalCuts) -> Relaxed:
        """Solve the LP, with rounds of cuts for as long as they make progress."""
        program = self._program(search, core, local, core.is_large)
        previous = math.inf
        for _ in range(_CUT_ROUNDS):
            relaxed = program.relax()
            search.count(bounds=1)
            self.bound = min(self.bound, relaxed.bound)
            self.guess = relaxed.x
            search.bound_node(self.bound)
            if self.bound <= search.cutoff:
                break
            found = [(c, c.violation(relaxed.x, relaxed.cost)) for c in local.cuts_at(relaxed.x)]
            cuts = [cut for cut, excess in found if excess]
            gain = previous - relaxed.bound
            progress = [excess if cut.has_theta else gain for cut, excess in found if excess]
            if not cuts or max(progress) < _CUT_ABOVE * self._working_gap(search, core, relaxed):
                break
            previous = relaxed.bound
            self._add(program, cuts)
            search.tick()
        search.count(work=100_000)
        return relaxed

    def _reduced_costs(self, core: Core, relaxed: Relaxed) -> np.ndarray:
        """The reduced costs of the free items, then the duals of the rows (0 if not integer).

        In absolute value, each is the least loss if that variable leaves the limit it favours.
        """
        return np.append(
            relaxed.reduced_cost, relaxed.row_duals * core.sides.is_integral[core.rows]
        )

    def _working_gap(self, search: Search, core: Core, relaxed: Relaxed) -> float:
        """The gap that tolerances refer to: the true one, capped by the reduced costs.

        If there are enough of them, the cap is the absolute reduced cost that delimits the next
        core.
        """
        costs = np.abs(self._reduced_costs(core, relaxed))
        costs = costs[costs > 1e-9 * np.abs(relaxed.bound) / len(self.fixed)]
        gap = relaxed.bound - search.value
        if len(costs) > self.core_size:
            return min(gap, float(np.partition(costs, self.core_size)[self.core_size]))
        return min(gap, 0.05 * abs(relaxed.bound) + float(costs.max(initial=0)))

    def _narrowed(
        self, core: Core, relaxed: Relaxed, to_fix: np.ndarray
    ) -> tuple[np.ndarray, Ranges]:
        """The fixings and limits after fixing some variables at the limit that each favours.

        `to_fix` marks the free items, and then the rows.
        """
        fixed = self.fixed.copy()
        lower, upper = self.limits
        items = to_fix[: len(core.free)]
        rows = to_fix[len(core.free) :]
        fixed[core.free[items]] = np.where(relaxed.reduced_cost[items] > 0, TAKEN, LEFT)
        if rows.any():
            lower, upper = lower.copy(), upper.copy()
            at_upper = core.rows[rows & (relaxed.row_duals > 0)]
            at_lower = core.rows[rows & (relaxed.row_duals < 0)]
            # A dual may belong to the row's least or greatest activity rather than to a limit.
            at_upper = at_upper[self._is_limit(core, at_upper, upper, 1)]
            at_lower = at_lower[self._is_limit(core, at_lower, lower, -1)]
            lower[at_upper], upper[at_lower] = upper[at_upper], lower[at_lower]
        return fixed, Ranges(lower, upper)

    def _is_limit(self, core: Core, rows: np.ndarray, limit: np.ndarray, sign: int) -> np.ndarray:
        """Whether the free items can take each row's activity as far as this limit."""
        matrix = core.sides.matrix
        state = core.fixed[matrix.columns]
        entries = matrix.values * (
            (state == TAKEN) | ((state == FREE) & (sign * matrix.values > 0))
        )
        ends = np.add.reduceat(np.append(entries, 0), matrix.starts[:-1])[rows]
        return sign * ends >= sign * limit[rows]

    def _search(
        self, search: Search, local: LocalCuts, fixed: np.ndarray, limits: Ranges, trial: bool
    ) -> list["_Node"]:
        """Search these fixings depth first, and return the nodes that remain to be searched.

        A `trial` only seeks an incumbent, and proves nothing.
        """
        core = Core.of(self.shared.sides, fixed, limits)
        if core is None or not len(core.free):
            if core is not None:
                search.offer(core.selection(np.zeros(0)))
            return []
        if core.is_large:
            return [] if trial else self._search_with_highs(search, core, local)
        program = self._program(search, core, local, False)
        seen = set()
        overestimated = 0
        patience = _MAX_OVERESTIMATED if len(core.free) > _FEW else math.inf
        hard = (
            len(core.rows) > _HARD_ROWS
            and search.settings.gap >= _HIGHS_GAP
            and not self.highs_failed
        )
        while program.work < (_TRIAL_WORK if trial else _HARD_WORK if hard else math.inf):
            # Without an incumbent, pause once so that `feasibility.py` can look for one.
            must_pause = (
                search.value == -math.inf and program.work > _FEASIBILITY_WORK and not self.paused
            )
            if search.is_out_of_work() or must_pause:
                return [replace(self, paused=True)]
            if self.shared.lns is not None:
                self.shared.lns.take_turns(search)
            before = program.work
            event, nodes = program.explore(search.cutoff, search.nodes_allowed(_SLICE), _SLICE)
            search.count(nodes=nodes, bounds=nodes, work=program.work - before + 10_000)
            if event == depth_first.EXHAUSTED:
                search.prunes(-math.inf if trial else min(program.pruned_bound, search.cutoff))
                return []
            if event == depth_first.CANDIDATE:
                x = program.candidate
                incumbent = search.value
                search.offer(x)
                cuts = [cut for cut in local.cuts_at(x) if cut.violation(x, program.cost)]
                if cuts and hash(x.tobytes()) not in seen:
                    seen.add(hash(x.tobytes()))
                    self._add(program, cuts)
                elif search.value == incumbent and (overestimated := overestimated + 1) > patience:
                    return self._split_region(local, x, 0.0) or self._branch_on_item(core)
        return [] if trial else self._search_with_highs(search, core, local)

    def _branch_on_item(self, core: Core) -> list["_Node"]:
        """Branch on the largest item; or in a large core, on the most fractional one if any."""
        item = core.free[np.argmax(self.shared.separator.size[core.free])]
        if core.is_large and self.guess is not None:
            fractional = core.most_fractional(self.guess)
            item = fractional if 1e-6 < self.guess[fractional] < 1 - 1e-6 else item
        return [replace(self, fixed=fixed) for fixed in core.branches(item)]

    def _search_with_highs(self, search: Search, core: Core, local: LocalCuts) -> list["_Node"]:
        """Outer approximation: solve the integer program, cut off its solution, and repeat."""
        if not search.settings.proves:
            return []
        program = self._program(search, core, local, True)
        seen = set()
        while True:
            allowed = search.nodes_allowed(2**31)
            bound, x, cost, nodes, allowance, _ = program.solve_mip(
                search.settings.gap / 2, allowed
            )
            search.count(nodes=min(nodes, allowed), bounds=nodes)
            self.bound = min(self.bound, bound)
            if x is None:
                self.highs_failed = True
                return self._branch_on_item(core)
            search.offer(x)
            # Branching would not shrink HiGHS's allowance, unless an item dwarfs the others.
            search.coarsen(min(4 * allowance / (abs(bound) or math.inf), _HIGHS_GAP))
            if search.prunes(self.bound):
                return []
            cuts = [c for c in local.cuts_at(x) if c.violation(x, cost) > 1e-7 * abs(c.limit)]
            if not cuts or x.tobytes() in seen:
                return self._split_region(local, x, 0.0) or self._branch_on_item(core)
            seen.add(x.tobytes())
            for cut in cuts:
                program.add(cut)
