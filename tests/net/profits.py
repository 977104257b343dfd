"""The mixes of `mixes.py` with a random profit, and each selection's figures by plain formulas."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jaxknap as jk
from tests.net.mixes import PAIRS, Law, mix

FAMILIES = ("normal", "covariance", "factors", "scenarios")
KINDS = [(family, measure) for family in FAMILIES for measure in ("probability", "cvar")]
CONVEX = KINDS[:-2] + KINDS[-1:]


class Drawn(NamedTuple):
    problem: Any
    selections: np.ndarray
    law: Law
    """That of each selection's profit."""
    tail: np.ndarray
    """Its quantile or its CVaR."""
    cost: np.ndarray
    """Its expected penalties; inf where it is infeasible."""

    @property
    def values(self):
        return self.tail - self.cost


def _distribution(rng, family, mean, xs):
    """Some items are certain, and equal means have equal risks, so that copies stay copies."""
    size = len(mean)
    kind_of = np.unique(mean, return_inverse=True)[1]
    scale = rng.choice([0, 0.25, 1, 1, 4])
    std = scale * (rng.integers(1, 7, size) * (rng.random(size) < 0.75))[kind_of]
    if family == "normal":
        return jk.Normal(mean, std), Law(xs @ mean, np.sqrt(xs @ std**2))
    if family == "scenarios":
        noise = rng.choice([-9, -2, -1, 0, 1, 1, 2, 3], (rng.choice([1, 4, 10, 20, 50]), size))
        rows = mean + std * (noise + rng.choice([0, 1]) * noise[:, :1])
        outcomes = xs @ rows.T
        chances = np.full(len(rows), 1 / len(rows))
        law = Law(outcomes.mean(axis=1), outcomes.std(axis=1), None, outcomes, chances)
        return jk.Scenarios(rows), law
    factors = scale * rng.integers(-3, 4, (size, 2)) * (std > 0)[:, None]
    diagonal = std**2 * rng.integers(2)
    law = Law(xs @ mean, np.sqrt(xs @ diagonal + np.square(xs @ factors).sum(axis=1)))
    if family == "factors":
        return jk.MultivariateNormal.from_factors(mean, diagonal, factors), law
    return jk.MultivariateNormal(mean, np.diag(diagonal) + factors @ factors.T), law


def _tail(law, measure, level):
    if measure == "cvar":
        return law.cvar(level, -1)
    if law.outcomes is None:
        return law.mean - np.where(law.std > 0, stats.norm.ppf(level), 0) * law.std
    reached = (law.outcomes[:, None, :] >= law.outcomes[:, :, None]).mean(axis=2)
    return np.where(reached >= level - 1e-12, law.outcomes, -np.inf).max(axis=1)


def drawn(seed, size=None, kinds=KINDS, pairs=PAIRS, joints=0.2):
    base = mix(seed, size, pairs, joints)
    rng = np.random.default_rng([seed, 1])
    xs = base.selections
    mean = np.asarray(base.problem.profit)
    family, measure = kinds[rng.integers(len(kinds))]
    weights, law = _distribution(rng, family, mean, xs)
    levels = [0.5, 0.75, 0.9, 0.95, 1] if measure == "probability" else [0, 0.5, 0.75, 0.87, 1]
    level = float(rng.choice(levels, p=[0.1, 0.3, 0.3, 0.2, 0.1]))
    tail = _tail(law, measure, level)
    if level == 1 and family != "scenarios":  # even an item that others hedge is barred
        tail = np.where(xs @ np.asarray(weights.std) > 0, -np.inf, tail)
    profit = jk.RandomProfit(weights, **{measure: level})
    return Drawn(base.problem.replace(profit=profit), xs, law, tail, xs @ mean - base.values)
