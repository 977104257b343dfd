"""Branch-and-cut: a tree over regions and fixings, whose leaves go to the compiled search.

A node solves its linear program, adding cuts while they matter, and then takes the first step that
applies:

1. Split its region, if the estimates there flatter the program's solution by much of the gap.
2. Fix items and rows by their reduced costs.
3. Search a small core of the cheapest items for an incumbent, and come back with a larger one.
4. Search all free items. If the estimates flatter too many candidates, split the region at one of
   them, or else branch on an item. If the side constraints are what is hard, hand over to HiGHS.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..tree import Search
from . import depth_first
from .core_program import Core, CoreProgram, Cut, Relaxed
from .feasibility import offer_any_selection
from .heuristics import Neighbourhoods, first_merit, offer_greedy
from .highs import SparseProgram
from .side_constraints import FREE, LEFT, TAKEN, Ranges, SideConstraints

FINEST_GAP = 1e-10
"""What a gap of 0 means where bounds come from the simplex method."""
_HIGHS_GAP = 1e-7
"""The most that it means where they come from HiGHS."""

# Tuning: any values keep the search right.
_FIRST_CORE = 16
"""How many items with a reduced cost join the first core. Each later core has twice as many."""
_SPLIT_ABOVE, _CUT_ABOVE = 0.25, 0.02
"""Flattery beyond these shares of the gap is worth a split, and a cut."""
_CUT_ROUNDS, _MOST_FLATTERED, _BLIND_SPLITS, _MOST_SPLITS = 60, 40, 15, 120
_FEW = 7
"""With so few free items, judging every candidate is quicker than another node."""
_SLICE = 10_000_000
"""The work between two looks at the clock."""
_TRIAL_WORK, _HARD_WORK, _HARD_ROWS = 30_000_000, 600_000_000, 30
"""The work for a small core; and that after which a core with so many rows goes to HiGHS."""
_DOUBT_WORK = 20_000_000
"""After this much work without any selection, `feasibility.py` is asked whether there is one."""


class Estimate(Protocol):
    """Linear lower estimates of the capacity's cost θ, or of its constraint, in one region."""

    def first_cuts(self) -> list[Cut]: ...

    def cut_at(self, x: np.ndarray) -> Cut | None:
        """The strongest cut at `x`, if that can be another than the first ones."""

    def split(self, x: np.ndarray, tolerance: float) -> list[Any]:
        """Regions that cover this one, if `x` is flattered by more than `tolerance` of profit."""


class Estimates(Protocol):
    """What a kind of weights supplies."""

    profit: np.ndarray
    size: np.ndarray
    """How large each item is. The largest is branched on first."""
    most_cost: float
    """No selection's θ is larger."""
    pool: int
    """How many cuts a program should hold."""
    traits: np.ndarray | None
    """A column for each item. Items with equal columns are interchangeable but for constraints."""

    def fixings(self, region: Any, fixed: np.ndarray) -> np.ndarray:
        """`fixed`, with the free items left out that no selection in `region` has."""

    def within(self, region: Any, fixed: np.ndarray, guess: np.ndarray | None) -> Estimate | None:
        """For the selections in `region` with these fixings; None if there are none.

        `guess` is the solution of an earlier program nearby.
        """


class _Shared(NamedTuple):
    estimates: Estimates
    sides: SideConstraints
    twins: np.ndarray | None
    around: Neighbourhoods | None = None
    """None within a neighbourhood."""


def branch_and_cut(
    estimates: Estimates,
    sides: SideConstraints | None,
    region: Any,
    fixed: np.ndarray,
    search: Search,
) -> bool:
    """Search all selections that agree with `fixed`, which `region` must cover.

    False if it gave up at `search.most_work`.
    """
    sides, doubt = sides or SideConstraints.none(), search.work + _DOUBT_WORK
    twins = None if estimates.traits is None else sides.twins(estimates.traits)
    shared, around = _Shared(estimates, sides, twins), None

    def explore_near(fixed: np.ndarray, own: Search) -> None:
        own.explore(_Node(own.bound, shared, region, fixed, sides.limits))

    if (core := Core.of(sides, fixed, sides.limits)) is not None:
        around = Neighbourhoods(core, explore_near, search)
        if core.is_large or len(core.rows) > _HARD_ROWS:
            around.merit = first_merit(core, estimates.profit, estimates.size)
            offer_greedy(core, around.merit, search)
    root = _Node(search.bound, shared._replace(around=around), region, fixed, sides.limits)

    def spent() -> bool:
        return search.work >= search.most_work

    def in_doubt() -> bool:
        return search.value == -math.inf and search.work > doubt

    if search.explore(root, lambda: spent() or in_doubt()):
        return True
    if spent() or not search.settings.proves:
        return False
    return not offer_any_selection(sides, search) or search.resume(spent)


def _violation(cut: Cut, x: np.ndarray, cost: float) -> float:
    """By how much a cut is broken, or 0 if that may be rounding."""
    excess = float(cut.amounts @ x) - cut.limit - cost * cut.priced
    return excess if excess > 1e-11 * (float(np.abs(cut.amounts) @ x) + abs(cut.limit)) else 0.0


@dataclass(slots=True)
class _Node:
    """The selections in `region` that agree with `fixed`, and whose rows lie within `limits`."""

    bound: float
    shared: _Shared
    region: Any
    fixed: np.ndarray
    limits: Ranges
    guess: np.ndarray | None = None
    core_size: int = _FIRST_CORE
    paused: bool = False
    alone: bool = False
    """Whether HiGHS has failed on these selections, so that our own search must end them."""
    splits: int = 0
    """How many splits led to this region."""
    cuts: tuple[Cut, ...] = ()
    """The last cuts that were found in this region."""

    @property
    def nbytes(self) -> int:
        return 1000 + (9 + 8 * len(self.cuts)) * len(self.fixed) + 16 * len(self.limits.lower)

    def expand(self, search: Search) -> list["_Node"]:
        fixed = self.shared.estimates.fixings(self.region, self.fixed)
        core = Core.of(self.shared.sides, fixed, self.limits)
        if core is None:
            return []
        self.fixed = core.fixed
        if not len(core.free):
            search.offer(core.selection(np.zeros(0)))
            return []
        estimate = self.shared.estimates.within(self.region, self.fixed, self.guess)
        if estimate is None:
            return []
        relaxed = self._relax(search, core, estimate)
        if (around := self.shared.around) is not None and self.bound > search.cutoff:
            around.learn(core, relaxed)
            around.take_turns(search)
        if search.prunes(self.bound):
            return []

        costs, aim = self._costs(core, relaxed), self._aim(search, core, relaxed)
        fixed = search.fixes(relaxed.bound, costs)
        self.fixed, self.limits = self._narrowed(core, relaxed, fixed)
        # Ever finer regions need hold no selection at all, so now and then the search must show it.
        blind = len(core.free) > 2 * _FEW and (self.splits < _BLIND_SPLITS or self.splits % 3)
        if blind and (children := self._in_regions(estimate, relaxed.x, _SPLIT_ABOVE * aim)):
            return children
        beyond = np.abs(costs) > aim
        # A core that holds nearly all free items is no quicker than all of them.
        if np.count_nonzero(beyond & ~fixed) > self.core_size // 2:
            self._search(search, estimate, *self._narrowed(core, relaxed, beyond | fixed), True)
            return [replace(self, core_size=2 * self.core_size)]
        return self._search(search, estimate, self.fixed, self.limits, False)

    def _in_regions(self, estimate: Estimate, x: np.ndarray, tolerance: float) -> list["_Node"]:
        regions = estimate.split(x, tolerance) if self.splits < _MOST_SPLITS else []
        return [replace(self, region=region, cuts=(), splits=self.splits + 1) for region in regions]

    def _program(self, search: Search, core: Core, estimate: Estimate, sparse: bool) -> Any:
        estimates, cuts = self.shared.estimates, [*estimate.first_cuts(), *self.cuts]
        # A selection whose θ exceeds all profit less the incumbent's value is not worth finding.
        most = float(np.maximum(estimates.profit, 0).sum()) - search.value
        arguments = (core, estimates.profit, max(min(estimates.most_cost, 1.001 * most), 0.0))
        around = self.shared.around
        program = (
            SparseProgram(*arguments, around.while_waiting(search) if around else search.tick)
            if sparse
            else CoreProgram(*arguments, len(cuts) + estimates.pool, self.shared.twins)
        )
        for cut in cuts:
            program.add(cut)
        return program

    def _keep(self, cut: Cut) -> None:
        self.cuts = (*self.cuts, cut)[-self.shared.estimates.pool :]

    def _relax(self, search: Search, core: Core, estimate: Estimate) -> Relaxed:
        """Solve the program, with rounds of cuts for as long as they lower the bound."""
        program, previous = self._program(search, core, estimate, core.is_large), math.inf
        for _ in range(_CUT_ROUNDS):
            relaxed = program.relax()
            search.bounds += 1
            self.bound, self.guess = min(self.bound, relaxed.bound), relaxed.x
            search.narrow(self.bound)
            cut = None if self.bound <= search.cutoff else estimate.cut_at(relaxed.x)
            if cut is None or not (excess := _violation(cut, relaxed.x, relaxed.cost)):
                break
            progress = excess if cut.priced else previous - relaxed.bound
            if progress < _CUT_ABOVE * self._aim(search, core, relaxed):
                break
            previous = relaxed.bound
            program.add(cut)
            self._keep(cut)
            search.tick()
        search.work += 100_000
        return relaxed

    def _costs(self, core: Core, relaxed: Relaxed) -> np.ndarray:
        """The least loss if each item, and then each whole row, leaves its better limit."""
        return np.append(relaxed.reduced_cost, relaxed.row_prices * core.sides.whole[core.rows])

    def _aim(self, search: Search, core: Core, relaxed: Relaxed) -> float:
        """The gap to work with: the true one, or the cost that delimits the next core."""
        costs = np.abs(self._costs(core, relaxed))
        costs = costs[costs > 1e-9 * np.abs(relaxed.bound) / len(self.fixed)]
        gap = relaxed.bound - search.value
        if len(costs) > self.core_size:
            return min(gap, float(np.partition(costs, self.core_size)[self.core_size]))
        return min(gap, 0.05 * abs(relaxed.bound) + float(costs.max(initial=0)))

    def _narrowed(
        self, core: Core, relaxed: Relaxed, held: np.ndarray
    ) -> tuple[np.ndarray, Ranges]:
        """The fixings and limits with these items, and then rows, held at their better limit."""
        fixed, (lower, upper) = self.fixed.copy(), self.limits
        items, rows = held[: len(core.free)], held[len(core.free) :]
        fixed[core.free[items]] = np.where(relaxed.reduced_cost[items] > 0, TAKEN, LEFT)
        if rows.any():
            lower, upper = lower.copy(), upper.copy()
            at_upper = core.rows[rows & (relaxed.row_prices > 0)]
            at_lower = core.rows[rows & (relaxed.row_prices < 0)]
            # A price may belong to the end of a row's range rather than to a limit.
            at_upper = at_upper[self._is_limit(core, at_upper, upper, 1)]
            at_lower = at_lower[self._is_limit(core, at_lower, lower, -1)]
            lower[at_upper], upper[at_lower] = upper[at_upper], lower[at_lower]
        return fixed, Ranges(lower, upper)

    def _is_limit(self, core: Core, rows: np.ndarray, limit: np.ndarray, sign: int) -> np.ndarray:
        """Whether the free items can take each row's total as far as this limit."""
        matrix = core.sides.matrix
        state = core.fixed[matrix.columns]
        entries = matrix.values * (
            (state == TAKEN) | ((state == FREE) & (sign * matrix.values > 0))
        )
        ends = np.add.reduceat(np.append(entries, 0), matrix.starts[:-1])[rows]
        return sign * ends >= sign * limit[rows]

    def _search(
        self, search: Search, estimate: Estimate, fixed: np.ndarray, limits: Ranges, trial: bool
    ) -> list["_Node"]:
        """Search these fixings, and return what is left. A `trial` only seeks an incumbent."""
        core = Core.of(self.shared.sides, fixed, limits)
        if core is None or not len(core.free):
            if core is not None:
                search.offer(core.selection(np.zeros(0)))
            return []
        if core.is_large:
            return [] if trial else self._by_highs(search, core, estimate)
        program, seen, flattered = self._program(search, core, estimate, False), set(), 0
        patience = _MOST_FLATTERED if len(core.free) > _FEW else math.inf
        hard = len(core.rows) > _HARD_ROWS and search.settings.gap >= _HIGHS_GAP and not self.alone
        while program.work < (_TRIAL_WORK if trial else _HARD_WORK if hard else math.inf):
            # Without any selection, the search pauses once so that one can be looked for.
            doubtful = search.value == -math.inf and program.work > _DOUBT_WORK and not self.paused
            if search.work >= search.most_work or doubtful:
                return [replace(self, paused=True)]
            if self.shared.around is not None:
                self.shared.around.take_turns(search)
            before = program.work
            event, nodes = program.explore(search.cutoff, search.nodes_allowed(_SLICE), _SLICE)
            search.nodes, search.bounds = search.nodes + nodes, search.bounds + nodes
            search.work += program.work - before + 10_000
            if event == depth_first.EXHAUSTED:
                search.prunes(-math.inf if trial else min(program.pruned_bound, search.cutoff))
                return []
            if event == depth_first.CANDIDATE:
                x, incumbent = program.candidate, search.value
                search.offer(x)
                cut = estimate.cut_at(x)
                if cut and _violation(cut, x, program.cost) and hash(x.tobytes()) not in seen:
                    seen.add(hash(x.tobytes()))
                    program.add(cut)
                    self._keep(cut)
                elif search.value == incumbent and (flattered := flattered + 1) > patience:
                    return self._in_regions(estimate, x, 0.0) or self._by_item(core)
        return [] if trial else self._by_highs(search, core, estimate)

    def _by_item(self, core: Core) -> list["_Node"]:
        """Branch on the largest item; or in a large core, where the program is undecided."""
        item = core.free[np.argmax(self.shared.estimates.size[core.free])]
        if core.is_large and self.guess is not None:
            undecided = core.least_whole(self.guess)
            item = undecided if 1e-6 < self.guess[undecided] < 1 - 1e-6 else item
        return [replace(self, fixed=fixed) for fixed in core.branches(item)]

    def _by_highs(self, search: Search, core: Core, estimate: Estimate) -> list["_Node"]:
        """Outer approximation: solve with whole items, cut off the result, and solve again."""
        if not search.settings.proves:
            return []
        program, seen = self._program(search, core, estimate, True), set()
        while True:
            allowed = search.nodes_allowed(2**31)
            bound, x, cost, nodes, allowance, _ = program.solve_whole(
                search.settings.gap / 2, allowed
            )
            search.nodes, search.bounds = search.nodes + min(nodes, allowed), search.bounds + nodes
            self.bound = min(self.bound, bound)
            if x is None:
                self.alone = True
                return self._by_item(core)
            search.offer(x)
            # No branching would shrink that allowance, unless an item dwarfs the others.
            search.coarsen(min(4 * allowance / (abs(bound) or math.inf), _HIGHS_GAP))
            if search.prunes(self.bound):
                return []
            cut = estimate.cut_at(x)
            if (
                cut is None
                or _violation(cut, x, cost) <= 1e-7 * abs(cut.limit)
                or x.tobytes() in seen
            ):
                return self._in_regions(estimate, x, 0.0) or self._by_item(core)
            seen.add(x.tobytes())
            program.add(cut)
