"""The efficient frontier of profit and probability of fit, by the ε-constraint method.

The optimal value is a step function of the required probability. A probe solves the problem at one
probability. Its bound holds at all higher ones, and its selection stays feasible up to its own
probability of fit, so the next step lies just above that.

1. Probe at the lowest and the highest probability.
2. An interval between two probes is closed once the safer selection is within the gap of the
   riskier probe's bound.
3. Probe an open interval just above the riskier selection's probability of fit. Bisect it instead
   at first, and where the steps are too small to list.
4. Under a limit, repeat the probes that were cut short.
5. Read the steps off the probes, and replace any that is dominated.
"""

import math
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ...core import deadline
from ...core.solution import Status
from ..gap import FINEST_GAP
from ..linear.side_constraints import FREE
from .budget import Budget, Found
from .restrictions import by_kernel, chunks, is_plain, solve_unrestricted
from .safety import BELOW_ONE, Safety, SafetyOfOne

_FIRST_HALVINGS = 3
"""Tuning: the first bisections, so that a limit leaves steps over the whole range."""
_PROBE_FRACTION = 1 / 6
"""Tuning: the fraction of the remaining limits that a probe gets."""
_FULL_ROUND = 64
"""Tuning: long intervals are bisected up to this many, to keep the small search's threads busy."""
_MANY_STEPS = 100
"""Tuning: an interval is long if it seems to hold more steps than this."""
_DOMINANCE_WORK = 20_000_000
"""With a gap, the work that a search may take to show that a step is undominated."""
_SEARCH_GAP = 1 / 4
"""The fraction of the gap that each search gets. The rest is used to thin the steps."""


class Step(NamedTuple):
    found: Found
    """Its bound holds from the lowest probability that this step covers."""
    fit_probability: float


class _Probe(NamedTuple):
    asked: float
    """The required probability."""
    found: Found
    target: float
    """Any value of at least this is within the gap of the bound."""
    fails_at: float = math.inf
    """A probability just above the selection's own, at which it is infeasible."""
    is_precise: bool = True
    """Whether the selection is known to be feasible nearly up to `fails_at`."""


class _Interval(NamedTuple):
    """The probabilities from `risky.fails_at` up to `safe.asked`."""

    risky: _Probe
    safe: _Probe
    halvings: int
    """How often to bisect it before stepping through it."""

    @property
    def is_open(self) -> bool:
        return self.risky.fails_at < self.safe.asked and self.safe.found.value < self.risky.target

    @property
    def is_long(self) -> bool:
        """Whether it seems to hold many steps, by the width of the riskier probe's step."""
        step = self.risky.fails_at - self.risky.asked
        return self.safe.asked - self.risky.fails_at > _MANY_STEPS * step

    def next_probability(self) -> float:
        if not self.halvings:
            return self.risky.fails_at
        normal = NormalDist()
        ends = (self.risky.fails_at, self.safe.asked)
        middle = normal.cdf(sum(normal.inv_cdf(min(end, BELOW_ONE)) for end in ends) / 2)
        return middle if ends[0] < middle < ends[1] else ends[0]


def staircase(
    problem: Any, position: int, budget: Budget, lowest: float, highest: float
) -> list[Step]:
    """The steps for one resource, from the riskiest to the safest. Its own measure is ignored."""
    safety = SafetyOfOne(problem, position) if problem.is_general else Safety(problem)
    return steps_of(safety, budget, lowest, highest)


def steps_of(safety: Safety, budget: Budget, lowest: float, highest: float) -> list[Step]:
    frontier = _Frontier(safety, budget, highest)
    with budget:
        frontier.explore(lowest)
        return frontier.steps(lowest)
    return budget.finish(partial(frontier.steps, lowest))  # after Ctrl-C, this searches no more


class _Frontier:
    def __init__(self, safety: Safety, budget: Budget, highest: float) -> None:
        self.safety = safety
        self.size = safety.problem.size
        self._is_plain = is_plain(self.safety.problem)
        self.budget = budget
        self.highest = highest
        self.gap = budget.settings.gap
        budget.settings = budget.settings._replace(gap=_SEARCH_GAP * self.gap)
        self.probes: list[_Probe] = []
        self._lacked_time = False
        """Whether the time limit has left some selection's risk imprecise."""

    def explore(self, lowest: float) -> None:
        budget = self.budget
        risky, safe = (self._probe([asked])[0] for asked in (lowest, self.highest))
        self._close([_Interval(risky, safe, _FIRST_HALVINGS)], _PROBE_FRACTION)
        # A probe that ran out of its part of a limit gets what the others have left.
        while budget.is_limited and not budget.is_spent():
            short = [k for k, probe in enumerate(self.probes) if probe.found.was_cut_short]
            if not short:
                break
            old = self.probes[short[0]]
            found = budget.solve(self.safety.at(old.asked), 1.0, [old.found], old.found.bound)
            self.probes[short[0]] = self._as_probe(old.asked, found)
            ordered = sorted(self.probes, key=lambda probe: probe.asked)
            self._close(
                [_Interval(*pair, 0) for pair in zip(ordered, ordered[1:], strict=False)], 0.5
            )

    def _close(self, intervals: list[_Interval], fraction: float) -> None:
        """Probe all open intervals in rounds, so that the small search can take many at once."""
        while intervals := [interval for interval in intervals if interval.is_open]:
            parts = []
            if self._is_plain and 2 * len(intervals) <= _FULL_ROUND:
                intervals = [
                    interval._replace(halvings=interval.halvings or int(interval.is_long))
                    for interval in intervals
                ]
            for chunk in chunks(len(intervals), self.size):
                some = [intervals[k] for k in chunk]
                probes = self._probe(
                    [interval.next_probability() for interval in some], some, fraction
                )
                if self.budget.is_spent():
                    return
                for interval, probe in zip(some, probes, strict=True):
                    parts += self._parts(interval, probe)
            intervals = parts

    def _parts(self, interval: _Interval, probe: _Probe) -> list[_Interval]:
        risky, safe, halvings = interval
        if not halvings:
            return [_Interval(probe, safe, int(probe.found.value >= risky.target))]
        return [_Interval(risky, probe, halvings - 1), _Interval(probe, safe, halvings - 1)]

    def _probe(
        self,
        asked: list[float],
        intervals: list[_Interval] | None = None,
        fraction: float = _PROBE_FRACTION,
    ) -> list[_Probe]:
        """Probe at these probabilities.

        Probes within `intervals` are skipped once a limit is reached. Others get at least a first
        selection.
        """
        tried = [Found.nothing(self.size)] * len(asked)
        if self._is_plain and max(asked) < 1:
            free = np.full((len(asked), self.size), FREE, np.int8)
            tried = by_kernel(self.safety.at(np.array(asked)), free, self.budget)
        probes = []
        for k, (probability, found) in enumerate(zip(asked, tried, strict=True)):
            if not found.is_closed:
                if intervals and self.budget.is_spent():
                    break
                starts = [found, *([intervals[k].safe.found] if intervals else [])]
                known_bound = intervals[k].risky.found.bound if intervals else math.inf
                found = self.budget.solve(
                    self.safety.at(probability), fraction, starts, known_bound
                )
            probes.append(self._as_probe(probability, found))
            self.probes.append(probes[-1])
        return probes

    def _as_probe(self, asked: float, found: Found) -> _Probe:
        bound = found.bound
        gap = min(self.gap, 0.999)
        target = bound / (1 + gap) if bound >= 0 else bound / (1 - gap)
        if found.status == Status.OPTIMAL:
            target = min(target, found.value - FINEST_GAP * abs(found.value))
        if not found.exists:
            return _Probe(asked, found, target)
        with self.budget.within(1.0 if self.safety.is_exact else _PROBE_FRACTION / 2):
            fails_at, is_precise = self.safety.threshold(found.x, asked, self.highest)
            self._lacked_time |= not is_precise and deadline.has_passed()
        return _Probe(asked, found, target, fails_at, is_precise)

    def steps(self, lowest: float) -> list[Step]:
        """At each probability, the safest selection that is within the gap; or else the best."""
        probes = sorted(self.probes, key=lambda probe: probe.asked)
        columns = [(p.asked, p.fails_at, p.target, p.found.value, p.found.bound) for p in probes]
        asked, fails_at, target, values, bounds = np.reshape(columns, (-1, 5)).T
        target = np.minimum.accumulate(target)
        bounds = np.minimum.accumulate(bounds)
        steps = list[Step]()
        probability = lowest
        work = min(self.budget.settings.work, _DOMINANCE_WORK if self.gap else math.inf)
        self.budget.settings = self.budget.settings._replace(gap=0.0, work=work)
        while probability <= self.highest and probes:
            at = int(asked.searchsorted(probability, "right")) - 1
            open_status = self.budget.stopped or probes[at].found.status
            imprecise_status = Status.TIME_LIMIT if self._lacked_time else Status.NOT_CONVERGED
            open_status = imprecise_status if open_status == Status.OPTIMAL else open_status
            (fitting,) = np.nonzero((fails_at > probability) & (values > -math.inf))
            if not len(fitting):
                if bounds[at] > -math.inf and steps:  # more steps may follow
                    steps[-1] = steps[-1]._replace(
                        found=steps[-1].found._replace(status=open_status)
                    )
                break
            proven = values[fitting].max() >= target[at]
            good = fitting[values[fitting] >= min(target[at], values[fitting].max())]
            probe = probes[good[np.lexsort((values[good], fails_at[good]))[-1]]]
            safer_bound = bounds[asked.searchsorted(probe.fails_at, "right") - 1]
            probe, undominated = self._undominated(probe, safer_bound)
            status = Status.OPTIMAL if probe.is_precise else imprecise_status
            if not (proven and undominated):
                status = self.budget.stopped or open_status
            bound = max(float(bounds[at]), probe.found.value)
            found = probe.found._replace(bound=bound, status=status)
            fits = self.safety.fit_probability(found.x, max(probability, probe.asked))
            steps.append(Step(found, min(fits, BELOW_ONE) if probe.fails_at <= 1 else 1.0))
            probability = probe.fails_at
        if steps:
            return steps
        return [Step(probes[0].found if probes else Found.nothing(self.size), math.nan)]

    def _undominated(self, probe: _Probe, safer_bound: float) -> tuple[_Probe, bool]:
        """This probe, or one that dominates it; and False if a limit left dominance undecided.

        `safer_bound` is a bound on all safer selections.
        """
        if self.gap:
            if self.budget.is_spent():
                return probe, False
            fit_probability = self.safety.fit_probability(probe.found.x, probe.asked)
            other = self._probe_at(
                max(min(fit_probability, BELOW_ONE) - 1e-15, probe.asked), probe.found
            )
            if other.found.value > probe.found.value:  # it is as safe, but for rounding
                probe = other._replace(fails_at=max(other.fails_at, probe.fails_at))
        while probe.fails_at <= 1 and _is_at_least(safer_bound, probe.found.value):
            if self.budget.is_spent():
                return probe, False
            other = self._probe_at(probe.fails_at)
            if not _is_at_least(other.found.value, probe.found.value):
                return probe, other.found.is_closed or not self.budget.is_spent()
            probe = other
        return probe, True

    def _probe_at(self, asked: float, *starts: Found) -> _Probe:
        return self._as_probe(
            asked, solve_unrestricted(self.safety.at(asked), self.budget, 1.0, *starts)
        )


def _is_at_least(value: float, other: float) -> bool:
    """Whether `value` is at least `other`, within the finest gap. False for −inf."""
    return value > -math.inf and value >= other - FINEST_GAP * abs(other)
