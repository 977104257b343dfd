"""Whether the side constraints alone can be met.

A search with profits may branch for ever on items that have nothing to do with a contradiction.
This one branches only where the rows leave a share fractional. HiGHS is better at finding a
selection, so it gets a turn, but what it fails to find is searched for here to the end.

There is one exception. Contradictions among counts, groups and rules can take cuts that only HiGHS
has, and its tolerances cannot touch such small whole numbers. If it finds those rows infeasible,
and a further search here finds no selection either, the problem is given up.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..tree import Search
from . import depth_first
from .core_program import Core, CoreProgram
from .highs import SparseProgram
from .side_constraints import SideConstraints

_SLICE = 5_000_000
"""Tuning: the work before HiGHS gets its turn, and between two looks at the limits."""
_FURTHER_SLICES, _SMALL = 20, 1000
"""That further search, and the largest amount that counts as small."""


def offer_any_selection(sides: SideConstraints, search: Search) -> bool:
    """Try a selection that meets the side constraints. If there is none, the search is over."""

    def count_node() -> None:
        search.nodes += search.nodes_allowed(1)

    if search.value > -math.inf:
        return True
    x = any_selection(sides, len(search.x), search.tick, count_node)
    if x is None:
        search.known_bound = -math.inf
    else:
        search.offer(x)
    return x is not None


def any_selection(
    sides: SideConstraints,
    size: int,
    tick: Callable[[], None],
    count_node: Callable[[], None] | None = None,
) -> np.ndarray | None:
    """A selection that meets the side constraints within their slack, or None if there is none.

    `tick` is called while HiGHS runs, and `count_node` for each slice after that. Both may raise.
    """
    core = Core.of(sides, np.zeros(size, np.int8), sides.limits)
    if core is None:
        return None
    last_turn = math.inf
    for turn, x in enumerate(_slices(core, tick)):
        if x is None and turn == 0:
            found = SparseProgram(core, np.zeros(size), 0.0, tick).solve_whole(0.0, 2**31)
            x = found.x
            if found.infeasible and _small_whole_numbers(core):
                last_turn = _FURTHER_SLICES
        if x is not None or turn >= last_turn:
            return x
        (count_node or tick)()
    return None


def _small_whole_numbers(core: Core) -> bool:
    sides = core.sides
    largest = np.maximum.reduceat(
        np.append(np.abs(sides.matrix.values), 0), sides.matrix.starts[:-1]
    )
    return bool((sides.whole & (largest <= _SMALL))[core.rows].all())


def _slices(root: Core, tick: Callable[[], None]) -> Iterator[np.ndarray | None]:
    """Search depth first. Yields a selection, or None after each slice of work without one."""
    waiting = [root]
    # Any costs will do, and unequal ones keep the simplex method from stalling.
    profit = -1 - np.arange(len(root.fixed)) * 0.6180339887498949 % 1
    while waiting:
        core = waiting.pop()
        if ((core.limits.lower <= 0) & (core.limits.upper >= 0)).all():
            yield core.selection(np.zeros(len(core.free)))
        elif core.is_large:
            yield None
            relaxed = SparseProgram(core, profit, 0.0, tick).relax()
            if relaxed.bound > -math.inf:
                sides = core.branches(core.least_whole(relaxed.x))
                waiting += filter(None, (Core.of(core.sides, f, core.sides.limits) for f in sides))
        else:
            program, event = CoreProgram(core, profit, 0.0, 0), depth_first.PAUSED
            while event != depth_first.EXHAUSTED:
                event, _ = program.explore(-math.inf, _SLICE, _SLICE)
                if event != depth_first.EXHAUSTED:
                    yield program.candidate if event == depth_first.CANDIDATE else None
