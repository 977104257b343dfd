"""One seeded source of awkward but legitimate problems.

Random floats never tie and never fit exactly, so they hide most faults. These problems have whole
numbers and short decimals, capacities and limits that some selection meets exactly, certain items
among uncertain ones, copies, perfect hedges, negative amounts, useless items, items that dwarf the
rest, and units and penalties from 1e-6 to 1e12.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

import jaxknap as jk

FAMILIES = {
    "normal": 0.28,
    "certain": 0.08,
    "factors": 0.14,
    "covariance": 0.14,
    "observed": 0.24,
    "gamma": 0.07,
    "lognormal": 0.05,
}
"""The kinds of weights but for discrete ones, and the share of the problems that each gets."""
SKEWED = ("gamma", "lognormal")
BY_TRANSFORM = (*SKEWED, "discrete")
_DISCRETE_EVERY = 8
"""Of so many seeds, the last has discrete weights."""


class Rows(NamedTuple):
    """The constraints as lower ≤ matrix·x ≤ upper, built apart from the package's own rows."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    single: np.ndarray
    """Marks the rows that were given in float32."""


class Case(NamedTuple):
    seed: int
    family: str
    problem: object
    rows: Rows
    risk: float | None
    """The probability of overload that was asked for, if one was."""

    def __repr__(self):
        return f"case({self.seed}), {self.family}: {self.problem.on_host()!r}"


class _Items(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    profit: np.ndarray
    loadings: np.ndarray
    """A row for each item: its factors, or its observations less its mean."""


def case(
    seed,
    *,
    family=None,
    kind=None,
    size=None,
    constraints=None,
    dtype=None,
    extreme=None,
    units=None,
):
    """The problem of this seed. Each option that is not given is drawn too.

    `kind` is "chance" or "recourse", and `constraints` says whether there are any. Without
    `extreme`, no item dwarfs the others and the penalty stays within 1e4 times the rates. `units`
    are those of the weights and of the profits, and change nothing else that is drawn.
    """
    rng, given_size = np.random.default_rng(seed), size

    def drawn(given, options, shares=None):
        choice = options[rng.choice(len(options), p=shares)]
        return choice if given is None else given

    if family is None and seed % _DISCRETE_EVERY == _DISCRETE_EVERY - 1:
        family = "discrete"
    family = drawn(family, list(FAMILIES), list(FAMILIES.values()))
    kind = drawn(kind, ["chance", "recourse"])
    size = drawn(size, range(1, 7) if family in SKEWED else [1, 2, 3, *range(4, 12), *range(4, 9)])
    size = min(size, 9) if family == "discrete" and given_size is None else size
    constraints, extreme = drawn(constraints, [False, True]), drawn(extreme, [False, False, True])
    dtype = drawn(dtype, [np.float64, np.float32], [0.85, 0.15])

    items = _items(rng, family, size)
    if extreme:
        items = _with_giants(rng, items, 12 if dtype is np.float64 else 5)
    drawn_units = _unit(rng), _unit(rng)
    weight_unit, profit_unit = units or drawn_units
    weights = _weights(family, items, weight_unit, dtype, rng)
    # The anchor is the selection that the capacity and the limits are made to fit exactly.
    anchor = (rng.random(size) < rng.uniform(0.2, 0.8)) & ((items.std == 0) | (rng.random() < 0.6))
    anchor &= items.mean <= 1e3 * np.median(items.mean) + 10
    if family in ("factors", "covariance") and size > 1 and rng.random() < 0.4:
        anchor = np.arange(size) < 2 * rng.integers(1, size // 2 + 1)  # whole pairs of hedges

    asked, reserve = _requirement(rng, family, kind, extreme, profit_unit / weight_unit)
    capacity = _capacity(rng, family, items, anchor, reserve) * weight_unit
    listed, rows = _constraints(rng, anchor, dtype, extreme) if constraints else ([], [])
    pose = jk.ChanceConstrained if kind == "chance" else jk.SimpleRecourse
    profit = (items.profit * profit_unit).astype(dtype)
    problem = pose(weights, capacity, profit=profit, constraints=listed, **asked)
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    columns = columns or [np.zeros((0, size)), np.zeros(0), np.zeros(0), np.zeros(0, bool)]
    risk = 1 - asked["probability"] if "probability" in asked else None
    return Case(seed, family, problem, Rows(*columns), risk)


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _unit(rng):
    return _pick(rng, 1, 1, 1, 10.0 ** rng.integers(-6, 13), 2.0 ** rng.integers(-20, 40))


def _amounts(rng, size):
    return _pick(
        rng,
        rng.integers(1, 5, size) * 1.0,
        rng.integers(1, 20, size) * 1.0,
        rng.integers(1, 20, size) * 1.0,
        rng.integers(1, 40, size) / 10,
        rng.uniform(0.01, 10, size),
        10 ** rng.uniform(-2, 2, size),
    )


def _items(rng, family, size):
    mean = _amounts(rng, size)
    std = _pick(
        rng,
        rng.integers(1, 5, size) * 1.0,
        rng.integers(1, 30, size) / 100,
        mean * rng.uniform(0.05, 0.6, size),
        mean * _pick(rng, 0.1, 0.25, 1),
        mean * 10 ** rng.uniform(-9, 0.5, _pick(rng, 1, size)),
    )
    profit = _pick(
        rng,
        rng.integers(1, 4, size) * mean,
        rng.uniform(-1, 3, size) * mean,
        rng.uniform(1, 1.3, size) * mean,
        np.round(rng.uniform(3, 5, size) * mean),
        rng.integers(-2, 10, size) * 1.0,
        mean + _pick(rng, 0, 1),
    )
    for column, shares in ((mean, (0, 0, 0.2)), (std, (0, 0.3, 0.6)), (profit, (0, 0, 0, 0.3))):
        column[rng.random(size) < _pick(rng, *shares)] = 0

    loadings = np.zeros((size, 0))
    if family == "certain":
        std = 0 * std
    elif family in SKEWED:
        std = np.minimum(std, 3 * mean)
        if family == "gamma" and rng.random() < 0.6:  # with one scale, their sum is a gamma
            std = np.sqrt(_pick(rng, 0.01, 0.25, 1) * mean) * (std > 0)
    elif family == "observed":
        loadings = _observations(rng, mean, std)
    elif family == "discrete":
        loadings = _outcomes(rng, mean, std)
    elif family != "normal":
        std, loadings = _factors(rng, std)
    copies = rng.integers(size, size=size) if rng.random() < 0.25 else np.arange(size)
    return _Items(mean[copies], std[copies], profit[copies], loadings[copies])


def _factors(rng, std):
    """Each item's own deviation, and its factors. Neighbours often cancel each other exactly."""
    size, rank = len(std), _pick(rng, 1, 1, 2, 3)
    factors = _pick(
        rng,
        rng.integers(-5, 6, (size, rank)) * 1.0,
        rng.integers(-9, 10, (size, rank)) / 10,
        rng.normal(size=(size, rank)) * std[:, None],
    )
    if rng.random() < 0.5:
        factors[1::2] = -factors[: size - 1 : 2]
    factors[(std == 0) & (rng.random() < 0.5)] = 0
    return std * _pick(rng, 0, 0, 1), factors


def _observations(rng, mean, std):
    """Deviations from the mean that add up to at least 0, so that no item's mean is negative."""
    shape = (len(mean), _pick(rng, 1, 2, 4, 5, 10, 20))
    noise = _pick(
        rng,
        rng.integers(-3, 4, shape) * (std > 0)[:, None] * 1.0,
        rng.normal(size=shape) * std[:, None],
        (rng.random(shape) < 0.2) * np.ceil(std)[:, None] * 5,
        rng.integers(-2, 3, shape[1]) * rng.choice([-1.0, 1.0], (shape[0], 1)) * (std > 0)[:, None],
    )
    if rng.random() < 0.5:
        return np.maximum(noise, -mean[:, None])
    noise[:, 0] += np.ceil(np.maximum(-noise.sum(axis=1), 0)) + (mean == 0) * (std > 0)
    return noise


def _outcomes(rng, mean, std):
    """Each item's values less its `mean`: no-shows, whole steps, decimals, or any numbers."""
    shape, varies = (len(mean), _pick(rng, 2, 2, 3, 3, 4)), (std > 0)[:, None]
    noise = _pick(
        rng,
        -mean[:, None] * (np.arange(shape[1]) == 0),
        rng.integers(-3, 6, shape) * 1.0,
        rng.integers(-9, 30, shape) / 10,
        rng.normal(size=shape) * std[:, None],
        (rng.random(shape) < 0.3) * np.ceil(std)[:, None] * _pick(rng, 5, 1e3),
    )
    return np.maximum(noise * varies, -mean[:, None])


def _chances(rng, shape):
    """Mostly those that make a risk meet its limit exactly. Some pad a row, and some are tiny."""
    counts = _pick(
        rng,
        np.ones(shape),
        rng.multinomial(_pick(rng, 4, 10, 20), np.ones(shape[1]) / shape[1], shape[0]),
        np.tile(rng.multinomial(10, rng.dirichlet(np.ones(shape[1]))), (shape[0], 1)),
        rng.random(shape) ** _pick(rng, 1, 12),
    )
    return counts / counts.sum(axis=1, keepdims=True)


def _with_giants(rng, items, most_digits):
    """One or two items become far heavier, more uncertain or more profitable, or all of these."""
    mean, std, profit, loadings = (column.copy() for column in items)
    for item in rng.choice(len(mean), min(_pick(rng, 0, 1, 1, 2), len(mean)), replace=False):
        factor = 10.0 ** rng.integers(3, most_digits + 1)
        weight, spread, gain = _pick(
            rng, (1, 1, 1), (1, 1, 1), (1, 0, 1), (1, 1, 0), (0, 1, 1), (0, 0, 1), (0.3, 0.3, 1)
        )
        mean[item] *= round(factor**weight)
        std[item] *= round(factor**spread)
        loadings[item] *= round(factor**spread)
        profit[item] *= factor**gain * _pick(rng, 1, 1, 1, -1)
    return _Items(mean, std, profit, loadings)


def _weights(family, items, unit, dtype, rng):
    mean, std, loadings = items.mean * unit, items.std * unit, items.loadings * unit
    if family == "observed":
        rows = ((items.mean[:, None] + items.loadings) * unit).T.astype(dtype)
        return jk.Scenarios(np.where(rows.mean(axis=0) > 1e-5 * abs(rows).max(0), rows, abs(rows)))
    if family == "discrete":
        values = np.maximum(items.mean[:, None] + items.loadings, 0) * unit
        _, first, copy_of = np.unique(values, True, True, axis=0)
        chances = _chances(rng, values.shape)[first[copy_of.ravel()]]
        return jk.Discrete(values.astype(dtype), chances.astype(dtype))
    if family == "factors":
        return jk.MultivariateNormal.from_factors(
            *(a.astype(dtype) for a in (mean, std**2, loadings))
        )
    if family == "covariance":
        covariance = np.diag(std**2) + loadings @ loadings.T
        return jk.MultivariateNormal(mean.astype(dtype), covariance.astype(dtype))
    if family in SKEWED:
        std = np.where(std > 30 * mean, 3 * mean, std)
    law = {"gamma": jk.Gamma, "lognormal": jk.LogNormal}.get(family, jk.Normal)
    return law(mean.astype(dtype), std.astype(dtype))


def _requirement(rng, family, kind, extreme, rate_unit):
    """The problem's own argument, and the deviations that a normal load then keeps in reserve."""
    if kind == "recourse":
        ordinary = _pick(rng, 0, 0.5, 1, 2, 2 + 1e-7, 3, 5, 5, 10, 10, 100, 1e4)
        penalty = 10.0 ** rng.integers(-6, 13) if extreme and rng.random() < 0.6 else ordinary
        return {"penalty": penalty * rate_unit}, _pick(rng, 0, 0, 1)
    if family not in (*BY_TRANSFORM, "observed") and rng.random() < 0.4:
        factor = _pick(rng, 0, 0.5, 1, 2, 2, 3, 40)
        return {"safety_factor": factor}, factor
    probability = _pick(rng, 0.5, 0.6, 0.75, 0.8, 0.9, 0.9, 0.95, 0.95, 0.99, 0.999999, 1)
    return {"probability": probability}, special.ndtri(probability) if probability < 1 else 0


def _capacity(rng, family, items, anchor, reserve):
    exact, joint = items.mean @ anchor, anchor @ items.loadings
    if family == "discrete":  # a load that can occur: the heaviest, or any
        picked = items.loadings[np.arange(len(anchor)), rng.integers(len(joint), size=len(anchor))]
        exact = max(exact + anchor @ _pick(rng, picked, items.loadings.max(axis=1)), 0)
    elif family == "observed":
        exact = max(exact + np.sort(joint)[-_pick(rng, 1, 1, 1 + len(joint) // 5)], 0)
    else:
        exact += reserve * np.sqrt(items.std**2 @ anchor + joint @ joint)
    typical = len(anchor) * np.median(items.mean)
    share = typical * rng.uniform(0.1, 1)
    slack = (items.mean.sum() + 1) * _pick(rng, 2, 3, 1e3, 1e9)
    near_miss = exact * (1 - _pick(rng, 3e-12, 1e-9, 1e-6))
    return _pick(
        rng, *[exact] * 5, share, share, np.round(share), np.round(share), 0, slack, near_miss
    )


def _constraints(rng, anchor, dtype, extreme):
    """A list for the problem, and the fields of `Rows` for each row. Most admit the anchor."""
    size, listed, rows = len(anchor), [], []
    eye = np.eye(size)

    def between(amounts, least, most, single=False):
        sides = (-np.inf if least is None else least, np.inf if most is None else most)
        rows.append((np.asarray(amounts, float), *map(float, sides), single))

    def sides_about(total, step):
        below, above = total - step * _pick(rng, 0, 0, 1, -1), total + step * _pick(rng, 0, 0, 1, 2)
        return _pick(rng, (None, above), (None, above), (below, None), (min(below, above), above))

    for form in rng.choice(6 if size > 1 else 4, _pick(rng, 1, 1, 2, 3), replace=False):
        if form == 0:
            least, most = sides_about(anchor.sum(), 1)
            listed.append(jk.Limit(1, at_least=least, at_most=most))
            between(np.ones(size), least, most)
        elif form == 1:
            amounts = _amounts(rng, size) * rng.choice([1, 1, 1, 0, _pick(rng, 1, -1)], size)
            if extreme:
                amounts[rng.integers(size)] *= 10.0 ** rng.integers(-12, 13)
            amounts = amounts * (unit := _unit(rng))
            sides = sides_about(amounts @ anchor, unit * _pick(rng, 1, 0.5, 1e-7))
            least, most = (side if side is None else dtype(side) for side in sides)
            listed.append(jk.Limit(amounts.astype(dtype), at_least=least, at_most=most))
            between(amounts.astype(dtype), least, most, dtype is np.float32)
        elif form == 2:
            labels = rng.integers(0, size // 2 + 1, size)
            least, most = _pick(rng, (0, 1), (0, 1), (1, 1), (0, 2), (1, 2))
            listed.append(jk.Groups(labels, least, most))
            for label in set(labels):
                between(labels == label, least, most)
        elif form == 3:
            matrix = rng.integers(-2, 4, (2, size)) * (rng.random((2, size)) < 0.6)
            least = matrix @ anchor - rng.integers(0, 3, 2)
            most = least + rng.integers(0, 5, 2)
            amounts = sparse.csr_array(matrix) if matrix.any() and rng.random() < 0.5 else matrix
            listed.append(jk.Limit(amounts, at_least=least, at_most=most))
            for row in zip(matrix, least, most, strict=True):
                between(*row)
        elif form == 4:
            taken, left = rng.choice(size, 2, replace=False)
            listed.append(jk.Rules(take=[taken] * (takes := rng.random() < 0.6), leave=[left]))
            between(eye[taken], takes, None)
            between(eye[left], None, 0)
        else:
            pairs = [tuple(rng.choice(size, 2, replace=False)) for _ in range(size // 2 + 1)]
            requires, excludes = pairs[1::2], pairs[::2]
            if rng.random() < 0.4:  # no item may be taken with one that hedges it
                requires, excludes = (
                    [],
                    [(a, b) for a in range(0, size, 2) for b in range(1, size, 2)],
                )
            listed.append(jk.Rules(requires=requires, excludes=excludes))
            for a, b in requires:
                between(eye[a] - eye[b], None, 0)
            for a, b in excludes:
                between(eye[a] + eye[b], None, 1)
    return listed, rows
