"""When one state of the dynamic programme makes another needless.

Let state A exceed state B by (ΔP, ΔM, ΔS). Any flips that turn B into a selection Y turn A into
X = Y + Δ. The value is concave, so with the multipliers (a, b) of its tangent plane at X,

    value(X) − value(Y) ≥ ΔP − a·ΔM − b·ΔS.

A dominates B if this is at least 0 for every (a, b) that X can have. Write a = a₀ + Δa and
b = b₀ + z₀·Δa − e about the multipliers of the bound, where z₀ is their slope. b is concave in a,
so e ≥ 0, and the right side becomes

    lead − Δa·load + e·ΔS,    with lead = ΔP − a₀·ΔM − b₀·ΔS and load = ΔM + z₀·ΔS.

The coarse rule allows all multipliers. For a constraint, a ≥ 0 and b = δ·a: A needs no more load
and no less profit. For a penalty d, a ≤ d and b ≤ d·φ(0): ΔP must pay for ΔM⁺ and ΔS⁺ at these.

The fine rule, for a penalty, narrows the multipliers in three steps.

1. A selection at level l is worth at most bound − S·(b − b₀ − z·(a − a₀)), where a, b and z are
   those of l: the bracket is how far the bound's tangent plane lies above the value. It grows with
   |l − l₀|. So a Y worth finding has |l − l₀| ≤ u, the `stray` on its side, if S ≥ D.
2. The level is (M − capacity)/S, so X's differs from Y's by (load − (l − l₀)·ΔS)/(S + ΔS). If
   |load| ≤ _NEAR_LOAD·D·min(u) and |ΔS| ≤ _NEAR_DEVIATION·D, that is at most
   (_NEAR_LOAD + _NEAR_DEVIATION)/(1 − _NEAR_DEVIATION) times the larger u in its direction. So X's
   level strays by at most _WIDER·u, which bounds Δa and e.
3. D is at most the least deviation of the region. X may fall below the region, where step 1 no
   longer covers it. But take as Y the optimal selection of least variance. Below the region the
   secant overstates the deviation, so X would be optimal too, with less variance. Hence every X
   that stands in for this Y keeps S ≥ D, and the programme's bound covers the optimum.
"""

import math
from typing import NamedTuple

from ..compiled import compiled
from ..normal.objective import Objective, multipliers_at

# Correctness needs these three to satisfy step 2, and the fourth to be at least φ(0).
_NEAR_LOAD, _NEAR_DEVIATION, _WIDER = 0.13, 0.05, 1.2
assert (_NEAR_LOAD + _NEAR_DEVIATION) / (1 - _NEAR_DEVIATION) <= _WIDER - 1
_TOP_DENSITY = 0.4

# Tuning: any values keep the rule right.
_DEVIATION_SHARE = 0.9
"""D, as a share up to 1 of the region's least deviation."""
_FIRST_STRAY, _STRAY_GROWTH, _MOST_STRAY = 1e-6, 1.2, 4.0
"""The search for u. Beyond the last, the coarse rule is the better one."""


class Dominance(NamedTuple):
    slope: float
    """z₀. The list of states is sorted by M + z₀·S."""
    mean_price: float
    """a₀."""
    deviation_price: float
    """b₀."""
    price_fall: float
    """The most that a lies below a₀."""
    price_rise: float
    bend: float
    """The most that b lies off its tangent."""
    near_load: float
    """The largest |load| that the rule covers; infinite for the coarse rule."""
    near_deviation: float


@compiled
def dominance_for(objective: Objective, level: float, gap: float, least_deviation: float) -> tuple:
    """The fields of the finest `Dominance` for selections within `gap` of the bound at `level`."""
    far, penalty = math.inf, objective.penalty
    if objective.is_chance:
        return objective.safety_factor, 0.0, 0.0, 0.0, far, 0.0, far, far
    a0, b0, z0 = multipliers_at(objective, level)
    deviation = _DEVIATION_SHARE * least_deviation
    fall, rise, bend, least_stray = 0.0, 0.0, 0.0, far
    for sign in (-1.0, 1.0):
        stray = _FIRST_STRAY
        while True:
            a, b, z = multipliers_at(objective, level + sign * stray)
            rounding = 1e-14 * (b + abs(z) * a)
            if deviation * (b - b0 - z * (a - a0) - rounding) > gap:
                break
            stray *= _STRAY_GROWTH
            if stray > _MOST_STRAY:
                return 0.0, 0.0, 0.0, 0.0, penalty, _TOP_DENSITY * penalty, far, far
        a, b, _ = multipliers_at(objective, level + sign * stray * _WIDER)
        fall, rise = max(fall, a0 - a), max(rise, a - a0)
        bend, least_stray = max(bend, b0 + z0 * (a - a0) - b), min(least_stray, stray)
    near_load = _NEAR_LOAD * deviation * least_stray
    return z0, a0, b0, fall, rise, bend, near_load, _NEAR_DEVIATION * deviation


@compiled
def dominates(rule: Dominance, profit: float, mean: float, deviation: float) -> bool:
    """Whether a state that exceeds another by these amounts is at least as good."""
    load = mean + rule.slope * deviation
    lead = profit - rule.mean_price * mean - rule.deviation_price * deviation
    if rule.near_load == math.inf:
        load_cost = rule.price_rise * load if load > 0 else 0.0
        return lead >= load_cost + rule.bend * max(deviation, 0.0)
    load_cost = max(rule.price_rise * load, -rule.price_fall * load)
    near = abs(load) <= rule.near_load and abs(deviation) <= rule.near_deviation
    return near and lead >= load_cost + rule.bend * max(-deviation, 0.0)
