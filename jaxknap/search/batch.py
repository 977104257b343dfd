"""Solves a batch: small members together in one kernel, and the rest one by one."""

import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core import interrupts
from ..core.model import leading_axes
from ..core.solution import Solution, Status
from ..problems import Problem
from .dispatch import is_plain_normal
from .gap import status_of
from .independent import batch as small
from .instance import Instance
from .normal import handful
from .tree import QUIET_SECONDS, Settings

SolveMember = Callable[[Instance, Settings, tuple[int, ...], np.ndarray], Solution]
"""Solves the member at an index. Its last argument is the small search's best selection."""


def member_of(problem: Problem, shape: tuple[int, ...], index: tuple[int, ...]) -> Problem:
    """One member of a problem whose fields broadcast to this batch shape."""

    def pick(value: np.ndarray, number: Any) -> np.ndarray:
        if not shape:
            return np.array(value)
        field_shape = value.shape[len(leading_axes(value, number)) :]
        return np.array(np.broadcast_to(value, shape + field_shape)[index])

    return problem.map(pick)


class _Found(NamedTuple):
    """The fields of a `Solution`, as writable arrays with one entry for each member."""

    x: np.ndarray
    value: np.ndarray
    bound: np.ndarray
    status: np.ndarray
    stats: dict[str, np.ndarray]

    def put(self, position: int, solution: Solution) -> None:
        self.x[position] = solution.x
        self.status[position] = solution.status
        self.value[position] = solution.value
        self.bound[position] = solution.bound
        for name, column in self.stats.items():
            column[position] = solution.stats[name]


class Progress:
    """A progress bar over many searches, which appears after `QUIET_SECONDS`."""

    def __init__(self, count: int | None, shown: bool, unit: str = "problem") -> None:
        self._total = count
        self._done = 0
        self._unit = unit
        self._bar = None
        if shown:
            from tqdm import tqdm

            self._bar = tqdm(
                total=count, unit=unit, delay=QUIET_SECONDS, leave=False, file=sys.stderr
            )

    def expect(self, count: int) -> None:
        self._total = count
        if self._bar is not None:
            self._bar.total = count

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)

    def reach(self, done: int) -> None:
        self.advance(done - self._done)

    def in_words(self) -> str:
        total = "" if self._total is None else f" of {max(self._total, self._done + 1):,}"
        return f"at {self._unit} {self._done + 1:,}{total}"

    def cleared(self) -> AbstractContextManager[None]:
        """A context that hides the bar, so that other lines can be written."""
        return nullcontext() if self._bar is None else self._bar.external_write_mode(sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def solve_batch(
    problem: Problem,
    shape: tuple[int, ...],
    settings: Settings,
    solve_member: SolveMember,
    use_small_search: bool,
) -> Solution:
    """Solve every member. After Ctrl-C, the remaining ones get only an initial selection.

    `problem` holds NumPy arrays. With `use_small_search`, small members with independent normal
    weights go to `independent/small_search.py` first.
    """
    count = math.prod(shape)
    interrupted = False
    terms = None
    stats = {name: np.zeros(count, np.int64) for name in ("nodes", "bounds")}
    status = np.full(count, Status.NOT_CONVERGED.value, np.int32)
    found = _Found(np.zeros((count, problem.size)), np.zeros(count), np.zeros(count), status, stats)
    progress = Progress(count, settings.progress and count > 1)
    try:
        is_single_tiny = count == 1 and problem.size <= handful.MAX_ITEMS
        is_small = is_plain_normal(problem) and small.applies(problem.size, settings)
        if use_small_search and count and not is_single_tiny and is_small:
            batch = small.SmallBatch.of(problem, shape, settings.gap)
            interrupted = _solve_small(batch, found, progress)
            terms = None if shape else batch.terms
        unsolved = np.flatnonzero(found.status != Status.OPTIMAL.value)
        for done, position in enumerate(unsolved.tolist(), count - len(unsolved) + 1):
            index = tuple(map(int, np.unravel_index(position, shape))) if shape else ()
            member = member_of(problem, shape, index) if shape else problem
            solution = None
            while solution is None:
                try:
                    interrupts.heed()
                    member_settings = settings._replace(nodes=0) if interrupted else settings
                    solution = solve_member(
                        Instance.of(member, terms), member_settings, index, found.x[position]
                    )
                except KeyboardInterrupt:  # it came outside a search, which would have caught it
                    if interrupted:
                        raise
                    interrupted = True
            found.put(position, solution)
            if interrupted and int(solution.status) == Status.NODE_LIMIT:
                found.status[position] = Status.INTERRUPTED
            interrupted |= int(solution.status) == Status.INTERRUPTED
            progress.reach(done)
    finally:
        progress.close()
    return Solution.unchecked(
        *jax.tree.map(lambda column: column.reshape(shape + column.shape[1:])[()], found)
    )


def _solve_small(batch: small.SmallBatch, found: _Found, progress: Progress) -> bool:
    """Write the small search's results into `found`. Returns True if Ctrl-C stopped it."""
    interrupted = False
    try:
        batch.run(progress.reach)
    except KeyboardInterrupt:
        interrupted = True
    results = batch.results
    found.value[:], found.bound[:] = batch.totals()
    found.x[:] = batch.x
    found.status[:] = status_of(batch.rule, found.value, found.bound, Status.NOT_CONVERGED)
    found.stats["nodes"][:] = results["nodes"]
    found.stats["bounds"][:] = results["bounds"]
    return interrupted
