"""Best-first branch-and-bound, shared by every kind of node: incumbent, limits and progress.

1. Take the open node with the largest bound, or go depth first while memory is short.
2. Prune it if its bound is at most the cutoff.
3. Otherwise expand it. The node computes bounds, offers selections and returns its children.

Two rules keep every search correct. A selection becomes the incumbent only through `Search.offer`,
which rechecks it. Whatever is pruned goes through `Search.prunes`, so the final bound covers it.
The final bound also covers the upper bound on each offered selection's value. Other files read a
search's fields, but change them only through its methods.
"""

import heapq
import itertools
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core import deadline, interrupts
from ..core.solution import Status
from .appraisal import Accuracy, Appraisal
from .compiled import interpreted, working_time
from .gap import (
    FINEST_GAP,
    SUM_ROUNDING,
    GapRule,
    cutoff_above,
    final_bound,
    gap_rule,
    profit_step_of,
    smallest_profit_of,
    status_of,
)

_MAX_BYTES = 200e6
"""The approximate memory limit for open nodes. Beyond it, the search goes depth first."""
QUIET_SECONDS = 1.0
"""A search shorter than this shows no progress."""
_APPRAISAL_SECONDS = 0.1
"""How long the evaluation of a selection's load may run past the time limit."""

_gap_rule, _cutoff_above, _final_bound = map(interpreted, (gap_rule, cutoff_above, final_bound))
_INTERPRETED_PROFIT_RULES = interpreted(profit_step_of), interpreted(smallest_profit_of)
MAX_ITEMS_WITHOUT_KERNELS = 8
"""Up to this many items, a search can do without any kernel."""


class Settings(NamedTuple):
    """When a search may stop, and whether it shows progress."""

    gap: float
    seconds: float
    nodes: float
    progress: bool
    work: float = math.inf
    """A limit on `Search.work`, which stops the search as the node limit does."""
    proves: bool = True
    """False in a heuristic's search, which gives up where HiGHS would do uncounted work."""


class Node(Protocol):
    """A set of selections whose values are at most `bound`."""

    bound: float

    @property
    def nbytes(self) -> int: ...

    def expand(self, search: "Search") -> Iterable["Node"]:
        """Children that cover all of this node's selections, except those pruned by `search`."""


class Stop(Exception):
    """A limit was reached. The argument is the `Status` that names it."""


class Search:
    """The state of one search: the incumbent `x` and its `value`, the bounds, and the counters.

    Args:
        appraise: evaluates a selection.
        profit: each item's expected profit.
        settings: the gap and the limits.
        is_profit_sum: whether a selection's value is a plain sum of profits.
        finest: the smallest relative gap that the bounds can resolve.
        spent: the seconds of the time limit that the set-up has already used.
    """

    def __init__(
        self,
        appraise: Callable[[np.ndarray, Accuracy], Appraisal],
        profit: np.ndarray,
        settings: Settings,
        is_profit_sum: bool,
        finest: float = FINEST_GAP,
        spent: float = 0.0,
    ) -> None:
        self.appraise = appraise
        self.settings = settings
        self._finest = finest
        self._sizes = np.abs(profit)
        self._is_profit_sum = is_profit_sum
        few = len(profit) <= MAX_ITEMS_WITHOUT_KERNELS
        step_of, smallest_of = (
            _INTERPRETED_PROFIT_RULES if few else (profit_step_of, smallest_profit_of)
        )
        listed = profit.tolist() if few else profit
        self._step = step_of(listed) if is_profit_sum else 0.0
        self._smallest_profit = smallest_of(listed)
        """The smallest non-zero absolute profit, which scales the absolute gap of `gap_rule`."""
        self._lossless_profit = 0.0
        """The profit of an item whose value alone is not negative: see `try_alone`."""
        self._largest_profit = 0.0
        """The largest absolute profit in the incumbent: see `gap_rule`."""
        self.rule = self._gap_rule()
        self.x = np.zeros(len(profit))
        self.value = -math.inf
        self.cutoff = -math.inf
        """A node or a selection whose bound is at most this is pruned."""
        self.pruned_bound = -math.inf
        """The largest bound of anything that was pruned."""
        self.known_bound = float(np.maximum(profit, 0).sum())
        """A bound on all selections, from outside the tree."""
        self.nodes = self.bounds = 0
        self.work = 0
        """The number of inner steps of kernels: a clock that is the same on every machine."""
        self._work_limit = math.inf
        self.stopped = Status.NOT_CONVERGED
        """The status if the gap stays open."""
        self._heap: list[tuple[float, int, Node]] = []
        self._stack: list[Node] = []
        self._serial = itertools.count(0, -1)
        self._heap_bytes = 0
        self._current_bound = math.inf
        """Bounds the node that is in neither container, so that Ctrl-C may come at any time."""
        self._bar: Any = None
        self.serves: Search | None = None
        """The search whose progress is shown in place of this one's."""
        self.on_tick: Callable[[], None] = lambda: None
        self.started = working_time() - spent
        self.offer(self.x)
        self._next_report = self.started + QUIET_SECONDS

    def _gap_rule(self) -> GapRule:
        profits = (self._smallest_profit, max(self._largest_profit, self._lossless_profit))
        return GapRule(*_gap_rule(self.settings.gap, self._finest, *profits, self._step))

    def _update_rule(self) -> None:
        self.rule = self._gap_rule()
        self.cutoff = _cutoff_above(self.rule, self.value)

    def coarsen(self, finest: float) -> None:
        """Continue with bounds that resolve only this relative gap."""
        self._finest = max(self._finest, finest)
        self._update_rule()

    def try_alone(self, item: int) -> None:
        """Offer this item alone.

        If its value is not negative, tied selections may differ by the rounding of its profit, so
        the absolute gap is widened to match.
        """
        x = np.zeros(len(self.x))
        x[item] = 1
        with self._deadline():
            value = self.offer(x)
        if value >= -SUM_ROUNDING * self._sizes[item]:
            self._lossless_profit = float(self._sizes[item])
            self._update_rule()

    def offer(self, x: np.ndarray) -> float:
        """Evaluate `x`, and make it the incumbent if it is better. Returns its value."""
        value, upper_bound = self.appraise(x, Accuracy(self.value, self.settings.gap))
        if upper_bound > value:
            self.pruned_bound = max(self.pruned_bound, upper_bound)
        if value > self.value:
            if value > self.cutoff:  # otherwise the cutoff could fall below what was pruned
                self._largest_profit = float(self._sizes.max(initial=0, where=x > 0))
            self.x, self.value = x + 0.0, value
            self._update_rule()
        return value

    def prunes(self, bound: float) -> bool:
        """Whether selections with this bound can be pruned. If so, the final bound covers them."""
        if bound <= self.cutoff:
            self.pruned_bound = max(self.pruned_bound, bound)
            return True
        return False

    def set_aside(self, bound: float) -> None:
        """Give up on selections that cannot be pruned. The final bound covers their `bound`."""
        self.pruned_bound = max(self.pruned_bound, bound)

    def bound_all(self, bound: float) -> None:
        """Record an upper bound on the value of every selection, from outside the tree."""
        self.known_bound = min(self.known_bound, bound)

    def bound_node(self, bound: float) -> None:
        """Tighten the current node's bound, which counts even if a limit stops its expansion."""
        self._current_bound = min(self._current_bound, bound)

    def fixes(self, bound: float, reduced_cost: np.ndarray) -> np.ndarray:
        """Reduced-cost fixing: a mask of the items that the sign of their reduced cost decides.

        A Lagrangian bound takes each item whose reduced cost rᵢ is positive. A selection that flips
        item i has a value of at most bound − |rᵢ|.
        """
        cost = np.abs(reduced_cost)
        fixed = cost >= bound - self.cutoff
        self.prunes(min(bound - float(cost.min(initial=math.inf, where=fixed)), self.cutoff))
        return fixed

    @property
    def bound(self) -> float:
        """An upper bound on the value of every selection."""
        waiting = [node.bound for node in self._stack] + [-entry[0] for entry in self._heap[:1]]
        in_tree = max(self.pruned_bound, self._current_bound, *waiting)
        return _final_bound(self.rule, self.value, min(in_tree, self.known_bound))

    @property
    def status(self) -> Status:
        return Status(int(status_of(self.rule, self.value, self.bound, self.stopped)))

    def is_overdue(self, grace: float = 0.0) -> bool:
        """Whether time is up. A heuristic asks, so as to offer its result before `tick` raises."""
        return working_time() - self.started >= self.settings.seconds + grace

    def tick(self) -> None:
        """Stop at the time limit or on Ctrl-C, and show progress. Long steps call this often."""
        interrupts.heed()
        if self.is_overdue():
            raise Stop(Status.TIME_LIMIT)
        self.on_tick()
        self.show_progress()

    def show_progress(self) -> None:
        if self.settings.progress and (now := working_time()) > self._next_report:
            self._next_report = now + 0.25
            (self.serves or self)._report()

    @property
    def _is_out_of_nodes(self) -> bool:
        return self.nodes >= self.settings.nodes or self.work >= self.settings.work

    def limit_reached(self) -> Status | None:
        if self._is_out_of_nodes:
            return Status.NODE_LIMIT
        return Status.TIME_LIMIT if self.is_overdue() else None

    def nodes_allowed(self, wanted: int) -> int:
        """How many of `wanted` nodes the limits allow. Raises `Stop` if they allow none."""
        if self._is_out_of_nodes:
            raise Stop(Status.NODE_LIMIT)
        self.tick()
        return int(min(wanted, self.settings.nodes - self.nodes))

    def count(self, nodes: int = 0, bounds: int = 0, work: Any = 0) -> None:
        """Add to the counters. The next check of the limits sees them."""
        self.nodes += nodes
        self.bounds += bounds
        self.work += work

    def count_node(self) -> None:
        """Count one node, or stop at a limit."""
        self.nodes += self.nodes_allowed(1)

    @contextmanager
    def work_limit(self, work: float) -> Iterator[None]:
        """Within this block, long steps give up after so much more `work`.

        Unlike the limits of `settings`, this does not stop the search: another method takes over.
        """
        outer = self._work_limit
        self._work_limit = self.work + work
        try:
            yield
        finally:
            self._work_limit = outer

    @property
    def work_left(self) -> float:
        """What remains of the innermost `work_limit`."""
        return self._work_limit - self.work

    def is_out_of_work(self) -> bool:
        return self.work >= self._work_limit

    def interrupt(self) -> None:
        """Record a Ctrl-C that came while this search was not running."""
        self.stopped = Status.INTERRUPTED

    def report_to(self, owner: "Search | None", on_tick: Callable[[], None]) -> None:
        """Show the progress of `owner` in place of this search's, and call back at each `tick`."""
        self.serves = owner
        self.on_tick = on_tick

    def _standing(self) -> str:
        bound = self.bound
        gap = (bound - self.value) / abs(self.value) if self.value else math.inf
        return f"value {self.value:.10g}  bound {bound:.10g}  gap {gap:.2e}"

    def _report(self) -> None:
        text = f"{self._standing()}  nodes {self.nodes:,}"
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=text, bar_format="{desc}  [{elapsed}]", leave=False, file=sys.stderr
            )
        self._bar.set_description_str(text)

    def heuristic_settings(self, gap: float, work: float, fraction: float = 1.0) -> Settings:
        """Settings for a heuristic's search: this much work, in a fraction of the time limit."""
        left = fraction * self.settings.seconds - (working_time() - self.started)
        return Settings(max(gap, self.settings.gap), left, math.inf, False, work, proves=False)

    def settings_of_part(self, gap: float, fraction: float) -> Settings:
        """Settings for a search whose bound counts too, with a fraction of the remaining limits."""
        own = self.settings
        left = (own.seconds - (working_time() - self.started), own.nodes - self.nodes)
        seconds, nodes, work = (fraction * max(a, 0) for a in (*left, own.work - self.work))
        return own._replace(gap=gap, seconds=seconds, nodes=np.ceil(nodes), work=work)

    def heuristic_search(self, work: float) -> "Search":
        """A separate search for a heuristic, which starts from this one's incumbent."""
        settings = self.heuristic_settings(0.0, work)
        other = Search(self.appraise, self._sizes, settings, self._is_profit_sum, self._finest)
        other.offer(self.x)
        other.known_bound = self.bound
        other.on_tick = self.on_tick
        return other

    def offer_incumbent_of(self, other: "Search") -> float:
        """Offer the incumbent of a heuristic's search, and return its value. No bound is kept."""
        value = self.offer(other.x)
        if other.stopped == Status.INTERRUPTED:
            raise Stop(other.stopped)
        self.tick()
        return value

    def _deadline(self) -> AbstractContextManager[None]:
        is_late = partial(self.is_overdue, _APPRAISAL_SECONDS)
        return deadline.until(is_late if self.settings.seconds < math.inf else None)

    def guarded(self, work: Callable[[], None]) -> None:
        """Run `work`, and turn a limit or Ctrl-C into a status."""
        try:
            # Sort keys and heuristic guesses may overflow. Bounds are checked.
            with np.errstate(all="ignore"), self._deadline():
                work()
            # A limit may have cut short a step that gives up without raising `Stop`.
            self.stopped = self.limit_reached() or self.stopped
        except Stop as stop:
            self.stopped = stop.args[0]
        except deadline.Overdue:
            self.stopped = Status.TIME_LIMIT
        except KeyboardInterrupt:
            self.stopped = Status.INTERRUPTED
        finally:
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def explore(self, root: Node, until: Callable[[], bool] = lambda: False) -> bool:
        """Search from `root`, which covers all selections, in place of any earlier tree."""
        self.known_bound = min(self.known_bound, self.bound)
        self._current_bound = math.inf
        self._heap = []
        self._stack = [root]
        self._heap_bytes = 0
        return self.resume(until)

    def resume(self, until: Callable[[], bool] = lambda: False) -> bool:
        """Expand nodes, best bound first. True once none is left, and False once `until` holds."""
        heap = self._heap
        stack = self._stack
        while stack or heap:
            self._current_bound = (stack[-1] if stack else heap[0][2]).bound
            if until():
                return False
            if stack:
                node = stack.pop()
            else:
                node = heapq.heappop(heap)[2]
                self._heap_bytes -= node.nbytes
            if self.prunes(min(node.bound, self.known_bound)):
                continue
            self.count_node()
            for child in node.expand(self):
                if self._heap_bytes > _MAX_BYTES:
                    stack.append(child)
                else:
                    heapq.heappush(heap, (-child.bound, next(self._serial), child))
                    self._heap_bytes += child.nbytes
        self._current_bound = -math.inf
        return True
