"""When a bound is close enough to the incumbent: the one rule behind pruning and `OPTIMAL`."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..core.solution import Status
from .compiled import compiled

SUM_ROUNDING = 1e-14
"""The share of a value by which its sums may have rounded. Final bounds are raised by it."""
FINEST_GAP = 2e-13
"""What a gap of 0 means where bounds are plain sums."""
_MOST_SLIVER = 5e-8
_MOST_STEPS = 1e10
"""Beyond this many profit steps, rounding could hide one, and they are not used."""


class GapRule(NamedTuple):
    relative: float
    """A bound within this share of the incumbent's value is close enough."""
    absolute: Any
    """So is one within this distance, which matters where the value is 0. One for each member."""
    profit_step: float
    """Every selection's value is a multiple of this; 0 if there is no such number."""


@compiled
def gap_rule(
    gap: float, finest: float, smallest_profit: float, largest_profit: float, profit_step: float
) -> tuple:
    """The fields of the `GapRule` for a search whose bounds resolve a relative gap of `finest`.

    A value near 0 needs an absolute gap too, and that is a sliver of the smallest profit. Where
    profits cancel against a penalty, ties differ by their rounding. So the sliver grows, up to
    `_MOST_SLIVER`, with the `largest_profit` that is known to count: one in the incumbent, or that
    of an item which loses nothing when taken alone.
    """
    rounding = min(SUM_ROUNDING * largest_profit, _MOST_SLIVER * smallest_profit)
    absolute = max(SUM_ROUNDING * finest / FINEST_GAP * smallest_profit, rounding)
    return max(gap - 4 * SUM_ROUNDING, finest), absolute, profit_step


@compiled
def smallest_profit_of(profit: np.ndarray) -> float:
    """In size, of those that are not 0; or 0 if all are."""
    smallest = math.inf
    for value in profit:
        smallest = min(smallest, abs(value)) if value else smallest
    return smallest if smallest < math.inf else 0.0


@compiled
def profit_step_of(profit: np.ndarray) -> float:
    """The largest number of up to six decimals that divides every profit, or 0 if there is none."""
    for digits in range(7):
        scale, total, divisor = 10.0**digits, 0.0, 0
        for value in profit:
            scaled = abs(value) * scale
            total += scaled
            if total > 1e15:
                return 0.0
            if abs(scaled - round(scaled)) > 1e-15 * scaled:
                divisor = -1
                break
            divisor = math.gcd(divisor, round(scaled))
        if divisor >= 0:
            return divisor / scale
    return 0.0


@compiled
def cutoff_above(rule: GapRule, value: float) -> float:
    """The largest bound that leaves nothing worth finding beside a selection of this value.

    Where values are multiples of a step, none lies between the cutoff and the next multiple, so
    the cutoff moves up to just below that.
    """
    if value == -math.inf:
        return value
    cutoff, step = value + max(rule.relative * abs(value), rule.absolute), rule.profit_step
    if step > 0 and abs(cutoff) < _MOST_STEPS * step:
        return (math.floor(cutoff / step) + 1) * step - max(1e-9 * step, 4e-12 * abs(cutoff))
    return cutoff


@compiled
def final_bound(rule: GapRule, value: float, bound: float) -> float:
    """The bound to report, given the incumbent's value and a bound on all other selections."""
    step = rule.profit_step
    if value == -math.inf:
        return bound
    if step > 0 and abs(bound) < _MOST_STEPS * step:
        bound = step * math.floor((bound + max(5e-10 * step, 2e-12 * abs(bound))) / step)
        return bound if bound > value + step / 2 else value
    return max(bound, value) + SUM_ROUNDING * abs(value)


def status_of(rule: GapRule, value: Any, bound: Any, stopped: Status) -> np.ndarray:
    """How each search ended, whatever its method believes. `stopped` stands for an open gap.

    The value is −inf where nothing feasible was found, and the bound where nothing feasible exists.
    """
    found = value > -math.inf
    value = np.where(found, value, 0)
    allowed = (rule.relative + 4 * SUM_ROUNDING) * np.abs(value) + 2 * rule.absolute
    status = np.where(found & (bound - value <= allowed), Status.OPTIMAL.value, stopped.value)
    failed = ~np.asarray(found) & ((bound == -math.inf) | (stopped == Status.NOT_CONVERGED))
    return np.where(failed, Status.FAILED.value, status).astype(np.int32)
