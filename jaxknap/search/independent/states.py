"""Dynamic programming over flips of a starting selection, cheapest flip first.

This is Pisinger's expanding core, with the secant S = α + βV in place of √V. A state holds the
totals of one selection. Each flip merges the list of states with a flipped copy of itself, sorted
by load, and by count first where the count is limited. Two rules prune:

- Dominance: see `dominance.py`. States of different counts are not compared if the count matters.
- The Lagrangian bound of `normal/lagrangian.py` over the flips still to come. It holds for any
  multipliers, so a grid of them is tabulated, and each state walks downhill on that grid from the
  point that served the state before it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..compiled import compiled, subroutine
from ..gap import GapRule, cutoff_above
from ..normal.objective import Objective, Totals, multipliers_at, value_at
from ..normal.region import Counts, Secant
from .dominance import Dominance, dominates

_TOTALS = [(name, "f8") for name in Totals._fields]
STATE = np.dtype([*_TOTALS, ("link", "i8")])
"""`link` indexes the state's last flip, or is −1."""
FLIP = np.dtype([*_TOTALS, ("cost", "f8")])
"""The change of the totals, and the size of the item's reduced cost at the grid's centre."""
LINK = np.dtype([("flip", "i4"), ("previous", "i4")])
PLANE = np.dtype(
    [(name, "f8") for name in ("mean_price", "deviation_price", "variance_price")]
    + [("count_price", "f8"), ("rest", "f8")]
)
"""A point of the grid. `rest` is the part of the bound that does not depend on the state."""
PROGRESS = np.dtype(
    [(name, "i8") for name in ("flips_done", "states", "links", "best_link")]
    + [(name, "f8") for name in ("cutoff", "pruned_bound", "best_value")]
    + [(name, "f8") for name in ("best_secant_value", "best_secant_variance")]
)
"""Where the programme stands, and the best states seen: in truth, and under the secant."""

_REST_ROUNDING = 2e-14
"""Planes off the centre are raised by this share, for what their running sums may round."""


class Pruning(NamedTuple):
    """What one run values and prunes its states by."""

    objective: Objective
    secant: Secant
    gap: GapRule
    dominance: Dominance


class Centre(NamedTuple):
    """The multipliers at which the flips' costs were taken, and the gap that is left to close."""

    level: float
    count_price: float
    gap: float


@subroutine
def _priced(plane: Any, totals: Any) -> float:
    """The profit of a state or a flip, less what its other totals cost on a plane."""
    return (
        totals.profit
        - plane.mean_price * totals.mean
        - plane.variance_price * totals.variance
        - plane.count_price * totals.count
    )


@compiled
def fill_planes(
    pruning: Pruning, flips: np.ndarray, counts: Counts, centre: Centre, planes: np.ndarray
) -> None:
    """Lay a geometric grid of levels (rows) and count prices (columns) around the centre.

    The spacing is tuning alone: near the centre, a step changes a flip's cost by about the gap.
    """
    objective, secant = pruning.objective, pruning.secant
    rows, columns = planes.shape
    a0, b0, slope = multipliers_at(objective, centre.level)
    load, cheapest = 1e-300, min(len(flips), 16)
    for flip in flips[:cheapest]:
        load += abs(flip.mean + slope * secant.slope * flip.variance) / cheapest
    unit = centre.gap / load / max(a0 if objective.is_chance else b0, 1e-300)
    for i in range(rows):
        away = i - rows // 2
        shift = min(unit * 2.5 ** (abs(away) - 7.0), 1.5 ** (abs(away) - 9.0)) if away else 0.0
        a, b, _ = multipliers_at(objective, centre.level + math.copysign(shift, away))
        for j in range(columns):
            aside, price, plane = j - columns // 2, centre.count_price, planes[i, j]
            if aside:
                price += math.copysign(centre.gap * 4.0 ** (abs(aside) - 4.0), aside)
            if columns > 1:
                price -= (a - a0) * load
            plane.mean_price, plane.count_price = a, price
            plane.deviation_price, plane.variance_price = b, b * secant.slope
            gains = 0.0
            for flip in flips:
                gains += max(_priced(plane, flip), 0.0)
            fixed = a * objective.capacity - b * secant.intercept
            fixed += price * (counts.most if price > 0 else counts.fewest)
            rounding = _REST_ROUNDING * (abs(fixed) + gains) if away or aside else 0.0
            plane.rest = fixed + gains + rounding


@subroutine
def _flipped_is_next(flip: Any, moved: Any, stayed: Any, tilt: float, by_count: bool) -> bool:
    """Whether state `moved` with the flip sorts before state `stayed` without it."""
    order = moved.count + flip.count - stayed.count if by_count else 0.0
    if order == 0:
        order = (moved.mean + flip.mean) + tilt * (moved.variance + flip.variance)
        order -= stayed.mean + tilt * stayed.variance
    return order < 0 or (order == 0 and moved.profit + flip.profit > stayed.profit)


@subroutine
def _beats(pruning: Pruning, one: Any, other: Any) -> bool:
    deviation = pruning.secant.slope * (one.variance - other.variance)
    return dominates(pruning.dominance, one.profit - other.profit, one.mean - other.mean, deviation)


@subroutine
def _note_value(pruning: Pruning, state: Totals, progress: Any) -> bool:
    """Record a new state if it is the best so far. True if it is so in truth, and needs a link."""
    deviation = pruning.secant.intercept + pruning.secant.slope * state.variance
    secant_value = value_at(pruning.objective, state.profit, state.mean, deviation)
    if secant_value <= progress.best_value:
        return False
    if secant_value > progress.best_secant_value:
        # The caller's bound covers this value, so states that cannot beat it need no search.
        progress.best_secant_value, progress.best_secant_variance = secant_value, state.variance
        progress.cutoff = max(progress.cutoff, cutoff_above(pruning.gap, secant_value))
    value = value_at(
        pruning.objective, state.profit, state.mean, math.sqrt(max(state.variance, 0.0))
    )
    if value <= progress.best_value:
        return False
    progress.best_value, progress.best_link = value, progress.links
    progress.cutoff = max(progress.cutoff, cutoff_above(pruning.gap, value))
    return True


@subroutine
def _take_flip(
    pruning: Pruning,
    flips: np.ndarray,
    planes: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    links: np.ndarray,
    progress: Any,
) -> None:
    """Merge the `old` states with their flipped copies, and keep the survivors in `new`."""
    step, size, (rows, columns) = progress.flips_done, progress.states, planes.shape
    flip, by_count = flips[step], columns > 1
    tilt = pruning.dominance.slope * pruning.secant.slope
    fine = pruning.dominance.near_load < math.inf
    for i in range(rows):
        for j in range(columns):
            planes[i, j].rest -= max(_priced(planes[i, j], flip), 0.0)
    next_cost = flips[step + 1].cost if step + 1 < len(flips) else math.inf
    row, column = rows // 2, columns // 2
    centre = planes[row, column]
    leader = Totals(-math.inf, 0.0, 0.0, -1.0)  # the earlier state most likely to dominate
    stay = move = kept = first_of_count = 0

    while stay < size or move < size:
        flipped = stay == size or (
            move < size and _flipped_is_next(flip, old[move], old[stay], tilt, by_count)
        )
        parent = old[move if flipped else stay]
        move, stay = move + flipped, stay + (not flipped)
        state = Totals(
            parent.profit + flipped * flip.profit,
            parent.mean + flipped * flip.mean,
            parent.variance + flipped * flip.variance,
            parent.count + flipped * flip.count,
        )
        if by_count and state.count != leader.count:
            leader, first_of_count = state, kept
        elif _beats(pruning, leader, state):
            continue
        elif fine or state.profit > leader.profit:
            leader = state
        while fine and kept > first_of_count and _beats(pruning, state, new[kept - 1]):
            kept -= 1

        # A tangent plane is a cheap bound on the state's own value.
        plane, is_best = planes[row, column], False
        if flipped:
            deviation = pruning.secant.intercept + pruning.secant.slope * state.variance
            room = plane.mean_price * (pruning.objective.capacity - state.mean)
            if state.profit + (room - plane.deviation_price * deviation) > progress.best_value:
                is_best = _note_value(pruning, state, progress)

        # The state itself is now accounted for, so it matters only with one more flip.
        bound, cutoff = _priced(centre, state) + centre.rest - next_cost, progress.cutoff
        if bound > cutoff:
            bound, side, tried = _priced(plane, state) + plane.rest, 0, 0
            sides = 4 if by_count else 2
            while bound > cutoff and tried < sides:
                i, j = row + (side == 0) - (side == 1), column + (side == 2) - (side == 3)
                other = math.inf
                if 0 <= i < rows and 0 <= j < columns:
                    other = _priced(planes[i, j], state) + planes[i, j].rest
                if other < bound:
                    bound, row, column, tried = other, i, j, 0
                else:
                    side, tried = (side + 1) & (sides - 1), tried + 1

        link = parent.link
        if flipped and (is_best or bound > cutoff):
            links[progress.links].flip, links[progress.links].previous = step, link
            link, progress.links = progress.links, progress.links + 1
        if bound > cutoff:
            slot, kept = new[kept], kept + 1
            slot.profit, slot.mean, slot.variance, slot.count = state
            slot.link = link
        else:
            progress.pruned_bound = max(progress.pruned_bound, bound)
    progress.flips_done, progress.states = step + 1, kept


@compiled
def advance(
    pruning: Pruning,
    flips: np.ndarray,
    planes: np.ndarray,
    states: np.ndarray,
    links: np.ndarray,
    record: np.ndarray,
    budget: int,
) -> int:
    """Take flips until none or no state is left, `budget` is spent, or an array is too short.

    The two rows of `states` take turns, and `record` holds one `PROGRESS`. Returns the number of
    states visited.
    """
    progress, work = record[0], 0
    while progress.flips_done < len(flips) and progress.states and work < budget:
        if 2 * progress.states > states.shape[1] or progress.links + progress.states > len(links):
            break
        work, turn = work + 2 * progress.states, progress.flips_done % 2
        _take_flip(pruning, flips, planes, states[turn], states[1 - turn], links, progress)
    return work
