"""Both problems as one function of a selection's profit P, mean load M and deviation S.

`terms` is (capacity, safety factor, penalty), with an infinite penalty for a chance constraint.
At every level, the value is at most P + a·(capacity − M) − b·S.
"""

import math
from collections.abc import Callable
from typing import Any

import numba

Terms = tuple[float, float, float]
Rule = tuple[float, float, float]
"""The relative gap, the absolute rounding, and the step between possible values (or 0)."""

BOUND_SLACK = 5e-13
"""Bounds allow this share of the capacity more, so that rounding cuts off no exact fit."""
FIT_SLACK = 9e-13
"""A selection fits within this share. Whatever a bound admits therefore fits."""


def compiled(function: Callable[..., Any]) -> Any:
    """The function as a kernel. Where no folder can hold the cache, each process compiles it."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@compiled
def prices(terms: Terms, level: float) -> tuple[float, float, float]:
    """a, b and db/da at a level: log λ for a constraint, and −z for a penalty."""
    _, delta, penalty = terms
    if penalty == math.inf:
        a = math.exp(level)
        return a, a * delta, delta
    a = penalty * 0.5 * math.erfc(-level * math.sqrt(0.5))
    return a, penalty * math.exp(-0.5 * level * level) / math.sqrt(2 * math.pi), -level


@compiled
def worth(terms: Terms, profit: float, mean: float, deviation: float) -> float:
    """The value of a selection with these totals, or −inf if it does not fit."""
    capacity, delta, penalty = terms
    if penalty == math.inf:
        return profit if mean + delta * deviation <= capacity else -math.inf
    excess = mean - capacity
    if abs(excess) >= 38 * deviation:
        return profit - penalty * max(excess, 0.0)
    a, b, _ = prices(terms, excess / deviation)
    return profit - max(a * excess + b * deviation, 0.0)


@compiled
def cutoff_above(rule: Rule, value: float) -> float:
    """The largest bound that leaves nothing worth finding beside a selection of this value."""
    gap, rounding, grain = rule
    cutoff = value + max(max(gap - 4e-14, 2e-13) * abs(value), rounding)
    if grain > 0 and abs(cutoff) < 1e10 * grain:
        return (math.floor(cutoff / grain) + 1) * grain - max(1e-9 * grain, 4e-12 * abs(cutoff))
    return cutoff
