"""Independent normal profits, by a few searches with certain ones.

A selection with the variance V = q·x has the value P − δ·√V, where P is its mean profit less any
penalties. For every w > 0,

    √V ≤ w·V + 1/(4w),    with equality at w = 1/(2·√V).

So the optimum is the supremum over w of F(w) − δ/(4w), where F(w) is the optimum with the certain
profits v − δ·w·q. F is a maximum of linear functions, and so convex: between two probes, it lies
below the chord of their bounds. It never rises, so the last probe bounds all greater w, and with
them the selections of variance 0. This is branch-and-bound on intervals of w:

1. Probe at w = 0, which maximises the mean.
2. Split the interval of the largest bound by a probe where that bound is attained.
3. If the probes' own gaps are what keeps an interval open, repeat those that could do better.

Each probe's selection is offered. The manual's θ is δ·w. Nothing here depends on the weights or on
the constraints.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.solution import Status
from ..weights import Normal
from .gap import status_of
from .independent import batch as small
from .instance import Instance
from .normal import handful
from .random_profit import Begin, RandomProfitItems
from .tree import Search, Settings

_ROUNDING = 1e-15
"""A bound on the rounding error of a chord or of a probe's profits, relative to their terms."""
# Tuning: any values keep the search correct.
_GAP_FRACTION = 0.5
"""The part of the gap that each probe gets."""
_LIMIT_FRACTION = 0.3
"""The part of the remaining limits that a probe gets at first."""
_GROWTH = 2.5
"""The least factor between the last probe's w and the next beyond it."""


@dataclass(slots=True)
class _Probe:
    """What is known of F at one w."""

    w: float
    x: np.ndarray
    value: float = -math.inf
    bound: float = math.inf
    gap: float = math.inf
    """The relative gap that its last search was asked for; inf until one has ended by itself."""

    @property
    def slack(self) -> float:
        return self.bound - self.value


class _Prober:
    def __init__(self, begin: Begin, items: RandomProfitItems) -> None:
        self._begin = begin
        self._instance = instance = items.instance._replace(risk=None)
        self.variance = np.asarray(items.risk.weights.std) ** 2
        self.delta = items.risk.terms.safety_factor * items.risk.unit
        """δ, times the unit of the standard deviations."""
        resource = instance.resource
        is_plain = type(getattr(resource, "weights", None)) is Normal and instance.sides is None
        self._suits_kernel = is_plain and len(instance.profit) > handful.MAX_ITEMS

    def gap_at(self, w: float, search: Search) -> float:
        """The relative gap for a probe. F exceeds the value by about δ/(4w)."""
        gap = _GAP_FRACTION * search.settings.gap
        if not w or search.value == -math.inf:
            return gap
        return gap * abs(search.value) / (abs(search.value) + self.delta / (4 * w) or 1.0)

    def new(self, w: float, search: Search) -> _Probe:
        probe = _Probe(w, search.x)
        self.improve(probe, search, _LIMIT_FRACTION if self.delta else 1.0)
        return probe

    def improve(self, probe: _Probe, search: Search, fraction: float) -> None:
        """Search the probe's problem, with this fraction of the remaining limits."""
        charge = self.delta * probe.w * self.variance
        mean = self._instance.profit
        profit = mean - charge + _ROUNDING * (np.abs(mean) + charge) * (charge > 0)
        instance = self._instance._replace(profit=profit)
        settings = search.settings_of_part(self.gap_at(probe.w, search), fraction)
        probe.gap = settings.gap
        is_small = self._suits_kernel and small.applies(len(profit), settings)
        if not (is_small and self._by_kernel(probe, instance, search)):
            self._by_search(probe, instance, settings, search)

    def _by_kernel(self, probe: _Probe, instance: Instance, search: Search) -> bool:
        """Try the small search, as `solve` would. True if that closes the probe."""
        batch = small.SmallBatch(instance.profit, instance.resource, instance.terms, (), probe.gap)
        batch.run(lambda _: None)
        value, bound = batch.totals()
        search.count(int(batch.results["nodes"][0]), int(batch.results["bounds"][0]))
        self._record(probe, batch.x[0], float(value[0]), float(bound[0]), search)
        return status_of(batch.rule, value, bound, Status.NOT_CONVERGED)[0] == Status.OPTIMAL

    def _by_search(
        self, probe: _Probe, instance: Instance, settings: Settings, search: Search
    ) -> None:
        own, run = self._begin(instance, settings)
        own.bound_all(probe.bound)
        own.report_to(search.serves or search, search.on_tick)

        def work() -> None:
            own.offer(probe.x)
            run()

        own.guarded(work)
        search.count(own.nodes, own.bounds, own.work)
        if own.status in (Status.TIME_LIMIT, Status.NODE_LIMIT):
            probe.gap = math.inf
        self._record(probe, own.x, own.value, own.bound, search)
        search.offer_incumbent_of(own)

    @staticmethod
    def _record(probe: _Probe, x: np.ndarray, value: float, bound: float, search: Search) -> None:
        probe.bound = min(probe.bound, bound)
        if not probe.w:
            search.bound_all(probe.bound)
        if value > probe.value:
            probe.x, probe.value = x, value
            search.offer(x)


@dataclass(slots=True)
class _Interval:
    """The selections whose best w lies between two probes. Without `high`, it has no end."""

    prober: _Prober
    low: _Probe
    high: _Probe | None
    bound: float = math.inf
    nbytes: Any = 200

    def _peak(self) -> tuple[float, float, float]:
        """The w at which the bound is largest, that bound, and how much of it is probes' gaps."""
        low, high = self.low, self.high
        if high is None:
            return math.inf, low.bound, low.slack
        delta = self.prober.delta
        width = high.w - low.w
        variance = (low.bound - high.bound) / delta / width  # what the chord's slope stands for
        w = min(max(0.5 / math.sqrt(variance), low.w), high.w) if variance > 0 else high.w
        ends = [(low, (high.w - w) / width), (high, (w - low.w) / width)]
        ends = [(probe, share) for probe, share in ends if share > 0]
        chord = sum(share * probe.bound for probe, share in ends)
        terms = sum(share * abs(probe.bound) for probe, share in ends) + delta / (4 * w)
        slack = sum(share * probe.slack for probe, share in ends) + 2 * _ROUNDING * terms
        return w, chord - delta / (4 * w) + _ROUNDING * terms, slack

    def bounded(self, known: float) -> "_Interval":
        is_infeasible = any(each.bound == -math.inf for each in (self.low, self.high) if each)
        self.bound = -math.inf if is_infeasible else min(known, self._peak()[1])
        return self

    def expand(self, search: Search) -> list["_Interval"]:
        if search.prunes(self.bounded(self.bound).bound):  # its probes may have improved
            return []
        w, bound, slack = self._peak()
        w = self._next_beyond() if self.high is None else w
        end = math.inf if self.high is None else self.high.w
        # A probe at an end would only repeat that one. Nor can a split remove the probes' own gaps,
        # so it pays only while the interval's gap is clearly more than those.
        is_inside = self.low.w * (1 + 1e-9) < w < end * (1 - 1e-9)
        if is_inside and bound - search.value > 1.25 * slack:
            probe = self.prober.new(w, search)
            halves = ((self.low, probe), (probe, self.high))
            return [_Interval(self.prober, *ends).bounded(self.bound) for ends in halves]
        ends = (each for each in (self.low, self.high) if each)
        # A repeat pays only if it asks for much more, as when the incumbent has come nearer to 0.
        rough = [each for each in ends if each.gap > 2 * self.prober.gap_at(each.w, search)]
        if not rough:
            search.set_aside(self.bound)
            return []
        self.prober.improve(max(rough, key=lambda each: each.slack), search, 1.0)
        return [self.bounded(self.bound)]

    def _next_beyond(self) -> float:
        """At least the best w of the last probe's selection; inf if no greater w would help."""
        variance = float(self.prober.variance @ self.low.x)
        if not (variance and self.prober.delta):
            return math.inf
        return max(0.5 / math.sqrt(variance), _GROWTH * self.low.w)


@dataclass(slots=True)
class _Root:
    prober: _Prober
    bound: float
    nbytes: Any = 0

    def expand(self, search: Search) -> list[_Interval]:
        return [_Interval(self.prober, self.prober.new(0.0, search), None).bounded(self.bound)]


def run(begin: Begin, items: RandomProfitItems, search: Search) -> None:
    search.explore(_Root(_Prober(begin, items), search.bound))
