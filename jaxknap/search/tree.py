"""The branch-and-bound loop that every kind of node shares: incumbent, limits and progress."""

import heapq
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.solution import Status
from .kernels.terms import cutoff_above

_MOST_BYTES = 200e6
"""Open nodes may take about this much. Beyond it, the search goes depth first."""
_QUIET_SECONDS = 1.0
"""A search shorter than this shows no progress."""


class Limits(NamedTuple):
    gap: float
    seconds: float
    nodes: float
    progress: bool


class Node(Protocol):
    """A set of selections, none of them worth more than `bound`."""

    bound: float

    @property
    def nbytes(self) -> int: ...

    def expand(self, search: "Search") -> Iterable["Node"]:
        """Children that cover every selection of this node but those `search.drops` has noted."""


class Stop(Exception):
    """A limit was reached."""


class Search:
    """One solve's best selection, what it has proven, and its counts.

    `value_of` gives a selection's value in float64, or −inf if it does not fit. No selection gets
    in without it. `grain` is the step between possible values, if there is one.
    """

    def __init__(
        self,
        value_of: Callable[[np.ndarray], float],
        profit: np.ndarray,
        limits: Limits,
        grain: float = 0.0,
    ) -> None:
        self.value_of, self.limits = value_of, limits
        self.rule = (limits.gap, 1e-14 * float(np.max(profit, initial=0)), grain)
        self.x = np.zeros(len(profit))
        self.value, self.cutoff, self.ceiling = -math.inf, -math.inf, -math.inf
        self.nodes = self.bounds = 0
        self.open_bound: Callable[[], float] = lambda: float(np.maximum(profit, 0).sum())
        self.status = Status.OPTIMAL
        self._bar: Any = None
        self.offer(self.x)
        self.restart_clock()

    def restart_clock(self) -> None:
        """Count time from now, which leaves out the compilation of kernels."""
        self.started = time.monotonic()
        self._next_report = self.started + _QUIET_SECONDS

    def offer(self, x: np.ndarray) -> None:
        """Keep `x` if it is the best selection so far."""
        value = self.value_of(x)
        if value > self.value:
            self.x, self.value, self.cutoff = x.copy(), value, cutoff_above(self.rule, value)

    def drops(self, bound: float) -> bool:
        """Whether selections with this bound can be left out. The final bound covers them."""
        if bound <= self.cutoff:
            self.ceiling = max(self.ceiling, bound)
            return True
        return False

    def settles(self, bound: float, margin: np.ndarray) -> np.ndarray:
        """A mask of the items whose margin in `bound` is so large that its sign decides them."""
        cost = np.abs(margin)
        settled = cost >= bound - self.cutoff
        self.drops(min(bound - float(cost.min(initial=math.inf, where=settled)), self.cutoff))
        return settled

    @property
    def bound(self) -> float:
        """No selection is worth more than this."""
        if self.value == -math.inf:
            return max(self.ceiling, self.open_bound())
        bound, grain = max(self.ceiling, self.open_bound()), self.rule[2]
        if grain and abs(bound) < 1e10 * grain:
            bound = grain * math.floor((bound + max(5e-10 * grain, 2e-12 * abs(bound))) / grain)
            return bound if bound > self.value + grain / 2 else self.value
        return max(bound, self.value) + 1e-14 * abs(self.value)  # what its sums may have rounded

    def tick(self) -> None:
        """Stop at the time limit, and show progress. Long steps call this often."""
        now = time.monotonic()
        if now - self.started >= self.limits.seconds:
            raise Stop(Status.TIME_LIMIT)
        if self.limits.progress and now > self._next_report:
            self._next_report = now + 0.25
            self._report()

    def _report(self) -> None:
        bound = self.bound
        gap = (bound - self.value) / abs(self.value) if self.value else math.inf
        text = f"value {self.value:.10g}  bound {bound:.10g}  gap {gap:.2e}  nodes {self.nodes:,}"
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=text, bar_format="{desc}  [{elapsed}]", leave=False, file=sys.stderr
            )
        self._bar.set_description_str(text)

    def guarded(self, work: Callable[[], None]) -> None:
        """Run `work`, and turn a limit or Ctrl-C into a status."""
        try:
            work()
        except Stop as stop:
            self.status = stop.args[0]
        except KeyboardInterrupt:
            self.status = Status.INTERRUPTED
        finally:
            if self._bar is not None:
                self._bar.close()

    def explore(self, root: Node) -> None:
        """Expand nodes, best bound first, until none is left."""
        heap: list[tuple[float, int, Node]] = []
        stack, serial, held = [root], itertools.count(0, -1), 0
        in_hand = root.bound  # covers the node that is in neither container, whenever Ctrl-C comes
        self.open_bound = lambda: max(
            in_hand, -heap[0][0] if heap else -math.inf, *(node.bound for node in stack)
        )
        while stack or heap:
            in_hand = (stack[-1] if stack else heap[0][2]).bound
            if stack:
                node = stack.pop()
            else:
                node = heapq.heappop(heap)[2]
                held -= node.nbytes
            if self.drops(node.bound):
                continue
            if self.nodes >= self.limits.nodes:
                raise Stop(Status.NODE_LIMIT)
            self.tick()
            self.nodes += 1
            for child in node.expand(self):
                if held > _MOST_BYTES:
                    stack.append(child)
                else:
                    heapq.heappush(heap, (-child.bound, next(serial), child))
                    held += child.nbytes
        in_hand = -math.inf
