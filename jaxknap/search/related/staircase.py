"""The best selection as a function of the probability that is asked for.

A probe searches at one probability. Its bound holds at all higher ones, and its selection serves up
to its own probability of fit. So the next step lies just beyond that, and a span between two probes
needs no more once the safer selection is within the gap of the bolder one's bound. Spans are
stepped through one selection at a time, and halved where the steps are too small to list.
"""

import math
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ...core import deadline
from ...core.solution import Status
from ...problems import Problem
from ..gap import FINEST_GAP
from ..linear.side_constraints import FREE
from .budget import Budget, Found
from .restrictions import by_kernel, chunks, is_plain, solve_whole
from .safety import BELOW_ONE, Safety

_FIRST_HALVINGS, _SHARE = 3, 1 / 6
"""Tuning: so that a limit leaves steps over the whole range; and a probe's share of that limit."""
_FULL_ROUND, _MANY_STEPS = 64, 100
"""Tuning: long spans are halved until a round keeps the small search's cores busy."""
_FEW_MORE = 20_000_000
"""With a gap, the work that a search may take to show that a step is one of the exact ones."""
_SEARCH_GAP = 1 / 4
"""The share of the gap that each search gets. The rest thins the steps."""


class Step(NamedTuple):
    found: Found
    """Its bound holds from the lowest probability at which the step serves."""
    fit_probability: float


class _Probe(NamedTuple):
    asked: float
    found: Found
    enough: float
    """A value from this on is within the gap of the bound."""
    beyond: float = math.inf
    sharp: bool = True
    """These two are the selection's `Reach`."""


class _Span(NamedTuple):
    """The probabilities from `bold.beyond` up to `safe.asked`."""

    bold: _Probe
    safe: _Probe
    halvings: int
    """How often to halve it before stepping."""

    @property
    def is_open(self) -> bool:
        return self.bold.beyond < self.safe.asked and self.safe.found.value < self.bold.enough

    @property
    def is_long(self) -> bool:
        """Whether it seems to hold many steps, by the width of the bolder one."""
        step = self.bold.beyond - self.bold.asked
        return self.safe.asked - self.bold.beyond > _MANY_STEPS * step

    def next_probability(self) -> float:
        if not self.halvings:
            return self.bold.beyond
        normal, ends = NormalDist(), (self.bold.beyond, self.safe.asked)
        middle = normal.cdf(sum(normal.inv_cdf(min(end, BELOW_ONE)) for end in ends) / 2)
        return middle if ends[0] < middle < ends[1] else ends[0]


def staircase(problem: Problem, budget: Budget, lowest: float, highest: float) -> list[Step]:
    """From the boldest step to the safest. Any penalty is left out."""
    stairs = _Stairs(problem, budget, highest)
    with budget:
        stairs.explore(lowest)
        return stairs.steps(lowest)
    return budget.finish(partial(stairs.steps, lowest))  # after Ctrl-C, this searches no more


class _Stairs:
    def __init__(self, problem: Problem, budget: Budget, highest: float) -> None:
        self.safety, self.size = Safety(problem), problem.size
        self._is_plain = is_plain(self.safety.problem)
        self.budget, self.highest, self.gap = budget, highest, budget.settings.gap
        budget.settings = budget.settings._replace(gap=_SEARCH_GAP * self.gap)
        self.probes: list[_Probe] = []
        self._lacked_time = False
        """Whether the time limit has left some selection's risk rough."""

    def explore(self, lowest: float) -> None:
        budget = self.budget
        bold, safe = (self._probe([asked])[0] for asked in (lowest, self.highest))
        self._close([_Span(bold, safe, _FIRST_HALVINGS)], _SHARE)
        # A probe that ran out of its share of a limit gets what the others have left.
        while budget.is_limited and not budget.is_spent():
            short = [k for k, probe in enumerate(self.probes) if probe.found.was_cut_short]
            if not short:
                break
            old = self.probes[short[0]]
            found = budget.solve(self.safety.at(old.asked), 1.0, [old.found], old.found.bound)
            self.probes[short[0]] = self._judged(old.asked, found)
            ordered = sorted(self.probes, key=lambda probe: probe.asked)
            self._close([_Span(*pair, 0) for pair in zip(ordered, ordered[1:], strict=False)], 0.5)

    def _close(self, spans: list[_Span], share: float) -> None:
        """Probe all open spans in rounds, so that the small search can take many at once."""
        while spans := [span for span in spans if span.is_open]:
            parts = []
            if self._is_plain and 2 * len(spans) <= _FULL_ROUND:
                spans = [
                    span._replace(halvings=span.halvings or int(span.is_long)) for span in spans
                ]
            for chunk in chunks(len(spans), self.size):
                some = [spans[k] for k in chunk]
                probes = self._probe([span.next_probability() for span in some], some, share)
                if self.budget.is_spent():
                    return
                for span, probe in zip(some, probes, strict=True):
                    parts += self._parts(span, probe)
            spans = parts

    def _parts(self, span: _Span, probe: _Probe) -> list[_Span]:
        bold, safe, halvings = span
        if not halvings:
            return [_Span(probe, safe, int(probe.found.value >= bold.enough))]
        return [_Span(bold, probe, halvings - 1), _Span(probe, safe, halvings - 1)]

    def _probe(
        self, asked: list[float], spans: list[_Span] | None = None, share: float = _SHARE
    ) -> list[_Probe]:
        """Those within `spans` end early at a limit. The others get at least a first selection."""
        tried = [Found.nothing(self.size)] * len(asked)
        if self._is_plain and max(asked) < 1:
            free = np.full((len(asked), self.size), FREE, np.int8)
            tried = by_kernel(self.safety.at(np.array(asked)), free, self.budget)
        probes = []
        for k, (probability, found) in enumerate(zip(asked, tried, strict=True)):
            if not found.is_closed:
                if spans and self.budget.is_spent():
                    break
                starts = [found, *([spans[k].safe.found] if spans else [])]
                ceiling = spans[k].bold.found.bound if spans else math.inf
                found = self.budget.solve(self.safety.at(probability), share, starts, ceiling)
            probes.append(self._judged(probability, found))
            self.probes.append(probes[-1])
        return probes

    def _judged(self, asked: float, found: Found) -> _Probe:
        bound, gap = found.bound, min(self.gap, 0.999)
        enough = bound / (1 + gap) if bound >= 0 else bound / (1 - gap)
        if found.status == Status.OPTIMAL:
            enough = min(enough, found.value - FINEST_GAP * abs(found.value))
        if not found.exists:
            return _Probe(asked, found, enough)
        with self.budget.within(1.0 if self.safety.problem.weights.exact else _SHARE / 2):
            beyond, sharp = self.safety.reach(found.x, asked, self.highest)
            self._lacked_time |= not sharp and deadline.has_passed()
        return _Probe(asked, found, enough, beyond, sharp)

    def steps(self, lowest: float) -> list[Step]:
        """At each probability, the safest selection that is within the gap; or else the best."""
        probes = sorted(self.probes, key=lambda probe: probe.asked)
        columns = [(p.asked, p.beyond, p.enough, p.found.value, p.found.bound) for p in probes]
        asked, beyond, enough, values, bounds = np.reshape(columns, (-1, 5)).T
        enough, bounds = np.minimum.accumulate(enough), np.minimum.accumulate(bounds)
        steps, probability = list[Step](), lowest
        work = min(self.budget.settings.work, _FEW_MORE if self.gap else math.inf)
        self.budget.settings = self.budget.settings._replace(gap=0.0, work=work)
        while probability <= self.highest and probes:
            at = int(asked.searchsorted(probability, "right")) - 1
            open_status = self.budget.stopped or probes[at].found.status
            rough = Status.TIME_LIMIT if self._lacked_time else Status.NOT_CONVERGED
            open_status = rough if open_status == Status.OPTIMAL else open_status
            (fitting,) = np.nonzero((beyond > probability) & (values > -math.inf))
            if not len(fitting):
                if bounds[at] > -math.inf and steps:  # more steps may follow
                    steps[-1] = steps[-1]._replace(
                        found=steps[-1].found._replace(status=open_status)
                    )
                break
            proven = values[fitting].max() >= enough[at]
            good = fitting[values[fitting] >= min(enough[at], values[fitting].max())]
            probe = probes[good[np.lexsort((values[good], beyond[good]))[-1]]]
            safer_bound = bounds[asked.searchsorted(probe.beyond, "right") - 1]
            probe, undominated = self._undominated(probe, safer_bound)
            status = Status.OPTIMAL if probe.sharp else rough
            if not (proven and undominated):
                status = self.budget.stopped or open_status
            bound = max(float(bounds[at]), probe.found.value)
            found = probe.found._replace(bound=bound, status=status)
            fits = self.safety.fit_probability(found.x, max(probability, probe.asked))
            steps.append(Step(found, min(fits, BELOW_ONE) if probe.beyond <= 1 else 1.0))
            probability = probe.beyond
        if steps:
            return steps
        return [Step(probes[0].found if probes else Found.nothing(self.size), math.nan)]

    def _undominated(self, probe: _Probe, safer_bound: float) -> tuple[_Probe, bool]:
        """Its selection, or one that is as safe and as good; and False if a limit left that open.

        `safer_bound` holds for all that are safer.
        """
        if self.gap:
            if self.budget.is_spent():
                return probe, False
            own = self.safety.fit_probability(probe.found.x, probe.asked)
            other = self._probe_at(max(min(own, BELOW_ONE) - 1e-15, probe.asked), probe.found)
            if other.found.value > probe.found.value:  # it is as safe, but for rounding
                probe = other._replace(beyond=max(other.beyond, probe.beyond))
        while probe.beyond <= 1 and _equals(safer_bound, probe.found.value):
            if self.budget.is_spent():
                return probe, False
            other = self._probe_at(probe.beyond)
            if not _equals(other.found.value, probe.found.value):
                return probe, other.found.is_closed or not self.budget.is_spent()
            probe = other
        return probe, True

    def _probe_at(self, asked: float, *starts: Found) -> _Probe:
        return self._judged(asked, solve_whole(self.safety.at(asked), self.budget, 1.0, *starts))


def _equals(value: float, other: float) -> bool:
    return value > -math.inf and value >= other - FINEST_GAP * abs(other)
