"""One problem with discrete weights on the host, and what a selection is worth.

The estimates work with lighter weights, so they only flatter: each value is rounded down to a
lattice, which changes nothing where the values share its unit. A value that overloads alone is cut
down to the first cell that does. That changes no fit, and under a penalty the rest is paid for in
any case, so it comes off the item's profit.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ...weights.base import Verdict
from ...weights.discrete import on_host
from ...weights.discrete.figures import Figures
from ...weights.discrete.kinds import SINGLE_ROUNDING, Kind, Outcomes, kinds_of, taken, unit_of
from ...weights.discrete.weights import decides, first_that, verdict_on
from .items import SkewedItems
from .lattice_series import LatticeSeries, moments_of

_FEWEST_CELLS, _MOST_CELLS, _MOST_ENTRIES = 2**10, 2**18, 2e7
"""Tuning: the cells below the capacity; and their number times that of the kinds."""
_ENTRIES_PER_SECOND = 4e6
"""Tuning: the table then takes about a fifth of a time limit."""
_LUMPY_RISK, _LUMPY_GAP = 0.1, 3e-4
"""Tuning: errors of these shares of the risk or of the value make a load lumpy."""
_ROUNDING = 4e-16


class DiscreteItems(SkewedItems):
    most_error = 1e-7

    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights, terms = self.instance.weights, self.instance.terms
        list_kinds = partial(kinds_of, weights.values, weights.probabilities)
        self._kinds, self._kind = self._tables.get("kinds", (), list_kinds)
        outcomes = self._tables.get("outcomes", (), partial(Outcomes.of, self._kinds))
        heaviest = math.fsum(outcomes.most[self._kind].tolist())
        reach = min(self.capacity, 2 * heaviest)
        find_unit = partial(self._lattice_unit, outcomes, reach)
        self._unit = unit = self._tables.get("unit", reach, find_unit)
        # No load comes near a capacity beyond this, so the estimates may take it to lie here.
        self.capacity = min(self.capacity, 2 * heaviest + unit)
        self._last = math.floor(self.capacity / unit * (1 + _ROUNDING))
        steps = np.minimum(np.floor(outcomes.values / unit), self._last + 1)
        self._lighter = outcomes._replace(values=steps.astype(np.int64))
        rest, inside = np.maximum(outcomes.values - steps * unit, 0), steps <= self._last
        share = (rest / np.maximum(outcomes.values, 1e-300)).max(initial=0, where=inside)
        self._cut = outcomes.expected(rest * ~inside)[self._kind]
        self._lost = outcomes.expected(rest * inside)[self._kind]
        """Each item's mean weight that was cut off, and that was rounded away."""
        self._faithful = self._last * unit <= self.capacity * (1 - share - _ROUNDING)
        """Whether a load fits whenever the lighter one does."""
        mean, variance = moments_of(self._lighter, unit)[:, self._kind]
        return self.instance.profit - terms.penalty * self._cut * (1 - 1e-15), mean, variance

    def _lattice_unit(self, outcomes: Outcomes, reach: float) -> float:
        """The values' own, a hair smaller so that none falls short of its cell; or a grid's."""
        values = outcomes.values
        entries = min(_MOST_ENTRIES, _ENTRIES_PER_SECOND * self._tables.seconds)
        cells = np.clip(entries / len(self._kinds), _FEWEST_CELLS, _MOST_CELLS)
        near = values[(values > 0) & (values <= reach * (1 + SINGLE_ROUNDING))]
        if not len(near):  # whatever weighs anything overloads alone
            return float(values[values > 0].min()) * (1 - _ROUNDING)
        unit = unit_of(outcomes, reach * (1 + SINGLE_ROUNDING), from_least=False)
        if reach >= unit * cells:
            # A few items are searched quickly on any grid, and a fine one costs more than that.
            return max(reach / min(cells, _FEWEST_CELLS * len(self._kind)), 1e-290)
        fitting = float((near / np.rint(near / unit)).min())
        return unit if (near % unit == 0).all() else fitting * (1 - _ROUNDING)

    @cached_property
    def series(self) -> LatticeSeries:
        sizes = (self._unit, self.capacity, self._last, self.typical_deviation)
        build = partial(LatticeSeries, self._lighter, self._kind, *sizes)
        return self._tables.get("series", sizes, build)

    def on_at_most(self, cells: int) -> tuple[list[Kind], float, int]:
        """The lighter kinds, rounded further down if need be; their unit; and the last cell."""
        merged = self._last // cells + 1
        last = self._last // merged
        # What was cut down must still overload under a constraint, but gain no weight otherwise.
        top = last + 1 if self.instance.is_chance else (self._last + 1) // merged
        kinds = []
        for steps, probabilities, _ in self._lighter.kinds():
            distinct, place = np.unique(
                np.where(steps > self._last, top, steps // merged), False, True
            )
            kinds.append(Kind(distinct, np.bincount(place, probabilities)))
        return kinds, merged * self._unit, last

    def is_lumpy(self, value: float, gap: float) -> bool:
        """Whether the points that the table leaves out may keep a gap open near this value."""
        series, terms = self.series, self.instance.terms
        ceilings = series.ceilings(0 * series.moments[0], series.counts(self.possible))
        sizes = np.exp(ceilings(0.9 * float(self.mean @ self.greedy)).beyond)
        if self.instance.is_chance:
            return bool(series.fit_above.tail @ sizes > _LUMPY_RISK * terms.risk)
        return bool(terms.penalty * series.room.tail @ sizes > max(gap, _LUMPY_GAP) * abs(value))

    def _figures(self, x: np.ndarray) -> Iterator[Figures]:
        kinds, terms = taken(self._kinds, np.bincount(self._kind, x)), self.instance.terms
        return on_host.figures_of(kinds, terms.capacity, terms.allowance, self.instance.is_chance)

    def _fits(self, x: np.ndarray) -> Verdict:
        risk = self.instance.terms.risk
        return verdict_on(first_that(partial(decides, risk), self._figures(x)), risk)

    def rough_value(self, x: np.ndarray) -> float:
        """Under a constraint, what only a slow convolution could show to fit is passed over."""
        if not self.instance.is_chance:
            return super().rough_value(x)
        if (fits := self._fits_by_limits(x)) is None:
            fits = verdict_on(next(self._figures(x)), self.instance.terms.risk).surely
        return self.instance.profit_if(Verdict(fits, fits), x).value

    def _fits_by_limits(self, x: np.ndarray) -> bool | None:
        fits = super()._fits_by_limits(x)
        if fits and x.any() and not self._faithful:
            # Each item was rounded down by less than a cell.
            most_risk = self.series.most_risk(x, int(x.sum()))
            return True if most_risk <= self.instance.terms.risk else None
        return fits

    def _overloads(self, x: np.ndarray) -> Iterator[tuple[float, float]]:
        if not (x.any() and self.instance.terms.penalty):
            yield 0.0, 0.0
            return
        (overload, error), lost = self.series.overload(x), float(self._lost @ x)
        overload += float(self._cut @ x) + lost / 2
        yield overload, error + lost / 2 + 4 * _ROUNDING * (abs(overload) + self.capacity)
        for found in self._figures(x):
            yield found.expected, found.expected_error
