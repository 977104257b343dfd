"""Seeded batches of feasible problems with constraints, all of one shape."""

import numpy as np

import jaxknap as jk
from jaxknap.weights import FactorNormal

SIZE, ROWS, OBSERVATIONS = 10, 9, 16
ABSENT = 1e30
"""A limit that no selection reaches, which pads the rows."""

NORMAL = ("normal", "factors", "correlated")
KINDS = [(kind, name) for kind in ("chance", "recourse") for name in NORMAL]
KINDS += [("recourse", name) for name in ("observed", "gamma", "lognormal")]


def rows_around(rng, planted):
    """Budgets, equations, groups and rules that the `planted` selection meets."""
    eye, rows = np.eye(SIZE), []
    taken, left = np.flatnonzero(planted), np.flatnonzero(planted == 0)
    for form in rng.choice(6, rng.integers(1, 4), replace=False):
        if form == 0:  # a budget
            cost = rng.integers(1, 50, SIZE)
            rows.append((cost, -ABSENT, cost @ planted + rng.integers(0, 60)))
        elif form == 1:  # an equation
            amounts = rng.integers(1, rng.choice([2, 9]), SIZE)
            rows.append((amounts, amounts @ planted, amounts @ planted))
        elif form == 2:  # a range, with amounts of both signs
            amounts = rng.normal(size=SIZE)
            rows.append((amounts, *(amounts @ planted + rng.uniform(0.01, 1, 2) * [-1, 1])))
        elif form == 3:  # groups, with at most or exactly one of each
            labels, least = rng.integers(0, 4, SIZE), rng.integers(2)
            labels[taken] = 3
            labels[taken[:3]] = range(len(taken[:3]))
            rows += [(labels == g, least * (g < len(taken)), 1) for g in range(3)]
        elif form == 4:  # take, and leave
            rows.append((eye[rng.choice(taken)], 1, ABSENT))
            rows.append((eye[rng.choice(left)], -ABSENT, 0))
        else:  # requires, and excludes
            a, b, c = rng.choice(left, 3, replace=False)
            rows.append((eye[a] - eye[rng.choice([b, *taken])], -ABSENT, 0))
            rows.append((eye[c] + eye[rng.choice([a, *taken])], -ABSENT, 1))
    rows += [(0 * planted, -ABSENT, ABSENT)] * (ROWS - len(rows))
    return [np.array(column, float) for column in zip(*rows, strict=True)]


def _member(rng, kind, name, penalties):
    mean = rng.uniform(0.5, 10, SIZE) * 10 ** rng.uniform(-2, 3)
    std = mean * rng.choice([0.1, 0.3, 1]) * rng.choice([np.ones(SIZE), rng.uniform(0.2, 1, SIZE)])
    rate = 10 ** rng.uniform(-1, 2)
    profit = rate * mean * (1 + rng.choice([0.1, 0.5, 1.2]) * rng.uniform(-1, 1, SIZE))
    planted = 1.0 * (rng.permutation(SIZE) < rng.integers(1, 6))

    loadings = rng.normal(size=(SIZE, 2 if name == "factors" else SIZE))
    loadings *= (0.9 * std / np.linalg.norm(loadings, axis=1))[:, None]
    covariance = np.diag(std**2)
    if name in ("factors", "correlated"):
        covariance = 0.19 * covariance + loadings @ loadings.T
    weights = {
        "factors": (mean, 0.19 * std**2, loadings),
        "correlated": (mean, covariance),
        "observed": (rng.gamma((mean / std) ** 2, std**2 / mean, (OBSERVATIONS, SIZE)),),
    }.get(name, (mean, std))

    # Half of the capacities are tight, and the others up to 1e12 times the total.
    capacity = mean.sum() * rng.choice([rng.uniform(0.05, 1), 10 ** rng.uniform(0, 12)])
    asked = rate * 10 ** rng.uniform(*np.log10(penalties))
    if kind == "chance":
        asked = rng.uniform(0, 3.5)
        need = mean @ planted + asked * (planted @ covariance @ planted) ** 0.5
        capacity = max(capacity, need * (1 + 10 ** rng.uniform(-4, -1)))
    return capacity, asked, profit, *rows_around(rng, planted), *weights


def feasible_batch(kind, name, count, seed=0, dtype=np.float64, penalties=(0.5, 100)):
    """`penalties` is their range, as multiples of the items' typical rate."""
    rng = np.random.default_rng(seed)
    members = [_member(rng, kind, name, penalties) for _ in range(count)]
    capacity, asked, profit, matrix, lower, upper, *numbers = (
        np.array(column, dtype) for column in zip(*members, strict=True)
    )
    weights = {
        "normal": jk.Normal,
        "factors": FactorNormal,
        "correlated": jk.MultivariateNormal,
        "observed": jk.Scenarios,
        "gamma": jk.Gamma,
        "lognormal": jk.LogNormal,
    }[name](*numbers)
    limit = jk.Limit(matrix[0], at_least=lower, at_most=upper).replace(amounts=matrix)
    if kind == "chance":
        problem = jk.ChanceConstrained(weights, capacity, safety_factor=asked, profit=profit)
    else:
        problem = jk.SimpleRecourse(weights, capacity, asked, profit=profit)
    return problem.replace(constraints=(limit,))
