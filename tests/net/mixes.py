"""Small problems with any mix of resources, and each selection's figures by plain formulas."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jaxknap as jk
from tests.cases import selections

FAMILIES = ("normal", "certain", "covariance", "factors", "scenarios", "discrete", "gamma")
MEASURES = ("probability", "safety_factor", "cvar", "penalty")
PAIRS = [(f, m) for f in FAMILIES for m in MEASURES]
_TIE = 1e-11
"""Integer data meets limits exactly. Anything else is far less likely to come this near."""


class Law(NamedTuple):
    """The load of each selection: normal, a gamma of one scale, or a table of outcomes."""

    mean: np.ndarray
    std: np.ndarray
    scale: Any = None
    outcomes: Any = None
    chances: Any = None

    def beyond(self, limit, sign):
        """The expected amount past the limit, and the probability of passing it."""
        if self.outcomes is not None:
            excess = sign * (self.outcomes - limit)
            passes = excess > _TIE * limit
            return (np.maximum(excess, 0) * self.chances).sum(1), (passes * self.chances).sum(1)
        excess, varies = sign * (self.mean - limit), self.std > 0
        std = np.where(varies, self.std, 1)
        if self.scale is None:
            risk = stats.norm.cdf(excess / std)
            expected = excess * risk + std * stats.norm.pdf(excess / std)
        else:
            shape, tail = std**2 / self.scale**2, stats.gamma.sf if sign > 0 else stats.gamma.cdf
            risk, biased = (tail(limit / self.scale, shape + k) for k in (0, 1))
            expected = sign * (self.mean * biased - limit * risk)
        sure = np.maximum(excess, 0), excess > _TIE * limit
        return np.where(varies, expected, sure[0]), np.where(varies, risk, sure[1])

    def cvar(self, level, sign):
        if self.outcomes is not None:
            loads = sign * self.outcomes
            if level == 1:
                return sign * loads.max(axis=1)
            order = np.argsort(-loads, axis=1)
            within = np.minimum(np.cumsum(self.chances[order], axis=1), 1 - level)
            parts = np.diff(within, axis=1, prepend=0)
            return sign * (parts * np.take_along_axis(loads, order, 1)).sum(axis=1) / (1 - level)
        if self.scale is None:
            factor = stats.norm.pdf(stats.norm.ppf(level)) / (1 - level) if level < 1 else np.inf
            return self.mean + sign * np.where(self.std > 0, factor, 0) * self.std
        if level == 1:
            return np.where(self.std > 0, np.inf if sign > 0 else 0, self.mean)
        shape = np.where(self.std > 0, self.std, 1) ** 2 / self.scale**2
        edge = stats.gamma.ppf(level if sign > 0 else 1 - level, shape)
        biased = (stats.gamma.sf if sign > 0 else stats.gamma.cdf)(edge, shape + 1)
        return self.mean * biased / (1 - level)


def _weights(rng, family, xs, kind_of, count=None):
    """Weights for items of these kinds, and their law."""
    size = len(kind_of)
    mean = (rng.integers(1, 12, size) * (rng.random(size) < 0.85))[kind_of].astype(float)
    std = rng.integers(0, 5, size)[kind_of] * (family != "certain") * 1.0
    if family in ("normal", "certain"):
        return jk.Normal(mean, std), Law(xs @ mean, np.sqrt(xs @ std**2))
    if family in ("covariance", "factors"):
        factors = rng.integers(-2, 3, (size, 2)) * 1.0
        diagonal = std**2 * rng.integers(2)
        law = Law(xs @ mean, np.sqrt(xs @ diagonal + np.square(xs @ factors).sum(axis=1)))
        if family == "factors":
            return jk.MultivariateNormal.from_factors(mean, diagonal, factors), law
        return jk.MultivariateNormal(mean, np.diag(diagonal) + factors @ factors.T), law
    if family == "gamma":
        scale = rng.choice([0.25, 1, 3])
        return jk.Gamma(mean, np.sqrt(mean * scale)), Law(
            xs @ mean, np.sqrt(xs @ mean * scale), scale
        )
    if family == "scenarios":
        rows = rng.integers(-3, 4, (count or rng.choice([1, 4, 10, 20]), size)) * (std > 0) + mean
        rows += np.ceil(np.maximum(-rows.mean(axis=0), 0))
        weights, outcomes, chances = (
            jk.Scenarios(rows),
            xs @ rows.T,
            np.full(len(rows), 1 / len(rows)),
        )
    else:
        high = rng.choice([0.1, 0.25, 0.5], size)[kind_of]
        weights = jk.Discrete(np.c_[mean, mean + std], np.c_[1 - high, high])
        outcomes = (xs @ mean)[:, None] + (xs * std) @ xs.T
        chances = np.where(xs > 0, high, 1 - high).prod(axis=1)
    centre = outcomes @ chances
    spread = np.sqrt(np.square(outcomes - centre[:, None]) @ chances)
    return weights, Law(centre, np.where(spread > 1e-9, spread, 0), None, outcomes, chances)


class Stated(NamedTuple):
    """A resource, and its figures for each selection."""

    resource: Any
    law: Law
    overload: np.ndarray
    risk: np.ndarray
    cvar: Any
    holds: np.ndarray
    cost: Any
    with_limit: Any = None
    """Maps another limit, in the resource's unit, to its `Stated`. A `Joint`'s is the first's."""


def stated(rng, xs, family, measure, sign, kind_of=None, unit=1.0):
    size = xs.shape[1]
    weights, law = _weights(rng, family, xs, np.arange(size) if kind_of is None else kind_of)
    limit = np.round(
        law.mean[-1] * rng.choice([0, *np.linspace(0.15, 0.55, 12) + 0.25 * (sign > 0)])
    )
    choices = {
        "probability": [0.5, 0.75, 0.9, 0.95, 1],
        "safety_factor": [0, 1, 2.5],
        "cvar": [0, 0.5, 0.75, 0.87, 1],
        "penalty": [0, 0.5, 3, 40],
    }
    number = float(rng.choice(choices[measure]))
    return _judged(xs, family, weights, law, measure, number, sign, unit, limit)


def _judged(xs, family, weights, law, measure, number, sign, unit, limit):
    size = xs.shape[1]
    given = (xs, family, weights, law, measure, number, sign, unit)
    overload, risk = law.beyond(limit, sign)
    cvar = law.cvar(number, sign) if measure == "cvar" else None
    holds = np.ones(len(xs), bool)
    if measure == "probability":
        unbounded = law.outcomes is None and (law.scale is None or sign > 0 or limit > 0)
        holds = (risk <= (1 - number) * (1 + _TIE)) & ~((law.std > 0) & (unbounded and number == 1))
    elif measure != "penalty":
        needed = law.mean + sign * number * law.std if cvar is None else cvar
        holds = sign * (needed - limit) <= _TIE * max(limit, 1)
    if number == 1 and measure != "safety_factor" and family in ("covariance", "factors"):
        # Certainty bars every uncertain normal item, even one that others hedge.
        alone = law.std[[np.flatnonzero((xs == row).all(axis=1))[0] for row in np.eye(size)]]
        holds = holds & (xs @ alone == 0)
        cvar = None if cvar is None else np.where(xs @ alone > 0, sign * np.inf, cvar)
    options = {"at_most" if sign > 0 else "at_least": limit * unit}
    options[measure] = number / unit if measure == "penalty" else number
    resource = jk.Resource(weights.in_units(1 / unit, 1) if unit != 1 else weights, **options)
    cost = number * overload * (measure == "penalty")
    return Stated(
        resource, law, overload, risk, cvar, holds, cost, lambda new: _judged(*given, new / unit)
    )


def joint(rng, xs, kind_of):
    """One to three resources on paired scenarios, as one `Stated` without figures of a load."""
    count = rng.choice([1, 4, 10, 20, 50])
    members = []
    drawn = []
    for _ in range(rng.choice([1, 2, 2, 3])):
        weights, law = _weights(rng, "scenarios", xs, kind_of, count)
        sign, unit = rng.choice([1, 1, -1]), rng.choice([1, 1, 0.1, 2.0**-60, 1e30])
        limit = np.round(law.mean[-1] * (rng.uniform(0.1, 0.5) + 0.35 * (sign > 0)))
        unit = unit if limit else 1  # a limit of 0 allows nothing for loads that cancel
        side = {"at_most" if sign > 0 else "at_least": limit * unit}
        members.append(jk.Resource(jk.Scenarios(weights.samples * unit), **side))
        drawn.append((sign, law.outcomes, limit, unit))
    probability = rng.choice([0.5, 0.75, 0.9, 1])

    def with_limit(first):
        limits = [first / drawn[0][3], *(each[2] for each in drawn[1:])]
        pairs = zip(drawn, limits, strict=True)
        violated = [sign * (loads - limit) > _TIE * limit for (sign, loads, *_), limit in pairs]
        risk = np.any(violated, axis=0).mean(axis=1)
        holds = risk <= (1 - probability) * (1 + _TIE)
        return Stated(
            jk.Joint(members, probability), None, None, risk, None, holds, 0.0, with_limit
        )

    return with_limit(float(members[0].limit))


class Mix(NamedTuple):
    problem: Any
    selections: np.ndarray
    resources: list[Stated]
    values: np.ndarray
    """−inf where a selection is infeasible."""
    within_limits: np.ndarray
    """Marks the selections that meet the linear constraints."""


def mix(seed, size=None, pairs=PAIRS, joints=0.2):
    """Up to three resources on either side, some linear constraints, and at times equal items.

    With the probability `joints`, a `Joint` joins them.
    """
    rng = np.random.default_rng(seed)
    size = size or int(rng.integers(1, 10))
    xs = np.asarray(selections(size), float)
    kind_of = rng.integers(0, min(size, 3), size) if rng.random() < 0.25 else np.arange(size)
    resources = [
        stated(
            rng,
            xs,
            *pairs[rng.integers(len(pairs))],
            rng.choice([1, 1, -1]),
            kind_of,
            rng.choice([1, 1, 1, 0.1, 2.0**-60, 1e30]),
        )
        for _ in range(rng.choice([0, 1, 2, 2, 2, 3, 3, 3]))
    ]
    if rng.random() < joints:
        resources.insert(rng.integers(len(resources) + 1), joint(rng, xs, kind_of))
    profit = (rng.integers(0, 20, size) - rng.choice([0, 0, 5, 21]))[kind_of] * 1.0
    profit = profit + rng.choice([0, 1]) * rng.random(size)[kind_of]
    holds = np.ones(len(xs), bool)
    constraints = [each.resource for each in resources]
    if rng.random() < 0.4:
        amounts = rng.integers(-1, 4, size)
        total = amounts @ xs[rng.integers(len(xs))]
        low, high = total - rng.choice([0, 2, 99]), total + rng.choice([0, 2, 99])
        constraints.insert(
            rng.integers(len(constraints) + 1), jk.Limit(amounts, at_least=low, at_most=high)
        )
        holds = (xs @ amounts >= low) & (xs @ amounts <= high)
    within_limits = holds
    for each in resources:
        holds = holds & each.holds
    values = np.where(holds, xs @ profit - sum(each.cost for each in resources), -np.inf)
    problem = _with_first_as_own(profit, constraints) if seed % 3 == 0 else None
    return Mix(problem or jk.Knapsack(profit, constraints), xs, resources, values, within_limits)


def _with_first_as_own(profit, constraints):
    first, *others = constraints or [None]
    if not isinstance(first, jk.Resource) or first.at_most is None:
        return None
    if first.measure not in ("probability", "penalty"):
        return None
    kind = jk.SimpleRecourse if first.measure == "penalty" else jk.ChanceConstrained
    number = getattr(first, first.measure)
    return kind(first.weights, first.at_most, number, profit=profit, constraints=others)
