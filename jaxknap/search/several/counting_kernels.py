"""The kernels of `counting.py`: an LP for each scenario, and a depth-first search.

The search keeps a table of slacks. Fixing an item takes a loss from each, and none ever rises. A
scenario is lost once any of its slacks is negative. So a node costs one pass over the table.
"""

from typing import NamedTuple

import numpy as np

from ..compiled import CANDIDATE, EXHAUSTED, PAUSED, compiled, subroutine
from ..linear.dual_simplex import Tableau, reset, solve

SEGMENT = np.dtype([(name, "i8") for name in ("start", "tests", "scenarios", "spare")])
"""One constraint's part of the table: `tests` runs of `scenarios` slacks, of which `spare` may be
lost."""


@compiled
def scenario_duals(t: Tableau, rows: np.ndarray, room: np.ndarray, duals: np.ndarray) -> None:
    """Solve the LP with each scenario's `rows` and `room` as its last rows, and keep the duals.

    They are infinite if that LP is infeasible.
    """
    size = len(t.objective)
    first = len(t.matrix) - len(rows)
    for scenario in range(rows.shape[1]):
        for r in range(len(rows)):
            least = 0.0
            for j in range(size):
                t.matrix[first + r, j] = rows[r, scenario, j]
                least += min(rows[r, scenario, j], 0.0)
            t.lower[size + first + r] = min(least, room[r, scenario]) - 1
            t.upper[size + first + r] = room[r, scenario]
        reset(t)
        is_feasible = solve(t) > -np.inf
        for r in range(len(t.matrix)):
            duals[scenario, r] = max(t.cost[size + r], 0.0) if is_feasible else np.inf


@compiled
def objective_duals(t: Tableau, objectives: np.ndarray, duals: np.ndarray) -> None:
    """Solve the LP with each of these objectives, and keep the duals as `scenario_duals` does."""
    size = len(t.objective)
    for scenario in range(len(objectives)):
        for j in range(size):
            t.objective[j] = objectives[scenario, j]
        reset(t)
        is_feasible = solve(t) > -np.inf
        for r in range(len(t.matrix)):
            duals[scenario, r] = max(t.cost[size + r], 0.0) if is_feasible else np.inf


class Tree(NamedTuple):
    """A search and its state. Items are in the order of branching."""

    segments: np.ndarray
    changes: np.ndarray
    """By item: what taking it takes from each slack if positive, and leaving it if negative."""
    profit: np.ndarray
    first_choice: np.ndarray
    slacks: np.ndarray
    """By depth."""
    bits: np.ndarray
    """The same memory as integers, whose signs can be combined by a bitwise or."""
    most_profit: np.ndarray
    """By depth: the profit of the taken items, and of the free ones that have a positive one."""
    tried: np.ndarray
    """By depth: how many children have been tried."""
    x: np.ndarray
    lost: np.ndarray
    """Scratch space, which is negative for each lost scenario."""
    depth: np.ndarray
    """The current depth, as an array of one element."""


@subroutine
def _survives(tree: Tree, depth: int, sign: np.float32) -> bool:
    """Compute the slacks of a child, and whether each constraint has few enough lost scenarios."""
    zero = np.float32(0)
    before = tree.slacks[depth]
    after = tree.slacks[depth + 1]
    changes = tree.changes[depth]
    for k in range(len(after)):
        loss = sign * changes[k]
        after[k] = before[k] - (loss if loss > zero else zero)
    signs = tree.bits[depth + 1]
    lost = tree.lost
    for segment in tree.segments:
        count = segment.scenarios
        first = signs[segment.start : segment.start + count]
        for t in range(count):
            lost[t] = first[t]
        for test in range(1, segment.tests):
            start = segment.start + test * count
            own = signs[start : start + count]
            for t in range(count):
                lost[t] |= own[t]
        total = np.int32(0)
        for t in range(count):
            total = np.int32(total + np.int32(lost[t] < 0))
        if total > segment.spare:
            return False
    return True


@compiled
def descend(tree: Tree, cutoff: float, max_nodes: int) -> tuple[int, int]:
    """Search until the tree is `EXHAUSTED`, `tree.x` is a `CANDIDATE`, or a limit has `PAUSED` it.

    Returns which, and the number of nodes.
    """
    depth = tree.depth[0]
    nodes = 0
    while depth >= 0 and nodes < max_nodes:
        if tree.tried[depth] == 2:
            depth -= 1
            continue
        take = tree.first_choice[depth] ^ tree.tried[depth]
        tree.x[depth] = take
        tree.tried[depth] += 1
        nodes += 1
        sign = 2 * take - 1
        most = tree.most_profit[depth] - max(-sign * tree.profit[depth], 0.0)
        if most <= cutoff or not _survives(tree, depth, np.float32(sign)):
            continue
        if depth + 1 == len(tree.x):
            tree.depth[0] = depth
            return CANDIDATE, nodes
        depth += 1
        tree.most_profit[depth] = most
        tree.tried[depth] = 0
    tree.depth[0] = depth
    return EXHAUSTED if depth < 0 else PAUSED, nodes
