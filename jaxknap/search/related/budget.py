"""One call's limits, progress and Ctrl-C, shared by all of its searches."""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any, NamedTuple, Self

import numpy as np

from ...core import interrupts
from ...core.solution import Status
from ...problems import Problem
from .. import dispatch, stand_in
from ..batch import Progress
from ..compiled import announcing, working_time
from ..instance import Instance
from ..tree import Search, Settings


class Found(NamedTuple):
    """How one search ended. `FAILED` here means proof that there is no selection."""

    x: np.ndarray
    value: float
    """−inf without a selection."""
    bound: float
    status: Status
    nodes: int = 0
    bounds: int = 0

    @classmethod
    def nothing(cls, size: int) -> "Found":
        """What stands for a search that has not run, as after Ctrl-C."""
        return cls(np.zeros(size, bool), -math.inf, math.inf, Status.INTERRUPTED)

    @property
    def is_closed(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.FAILED)

    @property
    def exists(self) -> bool:
        return self.value > -math.inf

    @property
    def was_cut_short(self) -> bool:
        return self.status in (Status.TIME_LIMIT, Status.NODE_LIMIT)

    def emptied(self, status: Status) -> "Found":
        """For a search that never ran, over some of this one's selections."""
        return Found.nothing(len(self.x))._replace(bound=self.bound, status=status)


class Budget:
    """Its `with` block turns Ctrl-C into `stopped`, wherever that comes.

    If it `serves` a search, that one's progress is shown.
    """

    def __init__(
        self, settings: Settings, interrupted: bool = False, serves: Search | None = None
    ) -> None:
        self.settings, self._started, self._nodes = settings, working_time(), 0
        self._serves = serves
        self.stopped = Status.INTERRUPTED if interrupted else None
        """What has ended the call, if anything has."""
        self._exits = ExitStack()
        self.progress = Progress(None, settings.progress and serves is None, "search")

    def __enter__(self) -> Self:
        self._exits.enter_context(announcing(self.settings.progress))
        self._exits.callback(self.progress.close)
        return self

    def __exit__(self, kind: Any, *_: Any) -> bool:
        self._exits.close()
        if kind is KeyboardInterrupt:
            self.stopped = Status.INTERRUPTED
        return kind is KeyboardInterrupt

    @property
    def is_limited(self) -> bool:
        return min(self.settings.seconds, self.settings.nodes) < math.inf

    def is_spent(self) -> bool:
        interrupts.heed()
        left = self.share(1.0)
        if self.stopped is None and min(left.seconds, left.nodes) <= 0:
            self.stopped = Status.NODE_LIMIT if left.nodes <= 0 else Status.TIME_LIMIT
        return self.stopped is not None

    def share(self, share: float) -> Settings:
        """For one search, which may use this share of what is left."""
        seconds = max(self.settings.seconds - (working_time() - self._started), 0.0)
        nodes = 0 if self.stopped else max(self.settings.nodes - self._nodes, 0)
        nodes = math.ceil(share * nodes) if nodes < math.inf else nodes
        return self.settings._replace(seconds=share * seconds, nodes=nodes)

    def solve(
        self,
        problem: Problem,
        share: float = 1.0,
        starts: Iterable[Found | np.ndarray] = (),
        ceiling: float = math.inf,
        run: Callable[[Any, Search], None] | None = None,
    ) -> Found:
        """Search one problem, by the usual method or by `run`.

        `starts` are selections to try first, and `ceiling` is a bound that is known.
        """
        method, items, search = dispatch.start(Instance.of(problem), self.share(share))
        search.known_bound, search.serves = min(search.known_bound, ceiling), self._serves

        def work() -> None:
            for start in starts:
                search.offer(1.0 * (start.x if isinstance(start, Found) else start))
            if not search.prunes(ceiling):
                stand_in.offer_first(items.instance, search)
                (run or method.run)(items, search)

        search.guarded(work)
        status = search.status
        if status == Status.FAILED and search.bound > -math.inf:
            status = Status.NOT_CONVERGED
        if search.stopped == Status.INTERRUPTED:
            self.stopped = search.stopped
        if self.stopped is not None and status == Status.NODE_LIMIT:
            status = self.stopped
        self._nodes += search.nodes
        self.progress.advance(1)
        return Found(search.x > 0, search.value, search.bound, status, search.nodes, search.bounds)
