"""When one state of the dynamic programme makes another needless.

The coarse rule holds everywhere: less load and more profit, enough to pay for any extra deviation.

A penalty allows a finer one. The value is concave, and a selection whose level strays from the
bound's level by u loses S·(b − b₀ − z·(a − a₀)) against the bound. So all selections worth finding
have prices in a narrow range, and of two near states, one wins if it does so at all those prices.
"""

import math

from .terms import Terms, compiled, prices

Dominance = tuple[float, float, float, float, float, float, float, float]
"""z, a₀ and b₀; how far a may fall and rise, and b bend; and how near in load and in S states are.

The list of states is sorted by M + z·S. The coarse rule is near at any distance.
"""

_WIDER = 1.2
"""Covers the move of the level between two near states."""


@compiled
def dominance_for(terms: Terms, level: float, gap: float, least_deviation: float) -> Dominance:
    """The finest rule for selections within `gap` of the bound and with at least this deviation."""
    _, delta, penalty = terms
    if penalty == math.inf:
        return delta, 0.0, 0.0, 0.0, math.inf, 0.0, math.inf, math.inf
    a0, b0, z0 = prices(terms, level)
    deviation, fall, rise, bend, nearest = 0.9 * least_deviation, 0.0, 0.0, 0.0, math.inf
    for sign in (-1.0, 1.0):
        stray = 1e-6
        while True:
            a, b, z = prices(terms, level + sign * stray)
            if deviation * (b - b0 - z * (a - a0) - 1e-14 * (b + abs(z) * a)) > gap:
                break
            stray *= 1.2
            if stray > 4:
                return 0.0, 0.0, 0.0, 0.0, penalty, 0.4 * penalty, math.inf, math.inf
        a, b, _ = prices(terms, level + sign * stray * _WIDER)
        fall, rise = max(fall, a0 - a), max(rise, a - a0)
        bend, nearest = max(bend, b0 + z0 * (a - a0) - b), min(nearest, stray)
    return z0, a0, b0, fall, rise, bend, 0.13 * deviation * nearest, 0.05 * deviation


@compiled
def dominates(rule: Dominance, profit: float, mean: float, deviation: float) -> bool:
    """Whether a state that exceeds another by these amounts is at least as good."""
    z0, a0, b0, fall, rise, bend, near_load, near_deviation = rule
    load = mean + z0 * deviation
    lead = profit - a0 * mean - b0 * deviation
    if near_load == math.inf:
        return lead >= (rise * load if load > 0 else 0.0) + bend * max(deviation, 0.0)
    enough = lead >= max(rise * load, -fall * load) + bend * max(-deviation, 0.0)
    return enough and abs(load) <= near_load and abs(deviation) <= near_deviation
