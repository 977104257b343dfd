"""Problems and independent answers that the tests share."""

import itertools
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import signal, sparse, special, stats

import jaxknap as jk

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")
KINDS = ("recourse", "chance")
RELAXED = {"recourse": 4677.920655, "chance": 4696.421510}
BINARY = {"recourse": 4618.025328, "chance": 4595}
KEY = jax.random.key(0)
both_kinds = pytest.mark.parametrize("kind", KINDS)


def approx(expected, **tolerances):
    """`pytest.approx`, which does not take JAX's arrays."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def on_cpus(count):
    """The environment of a process with so many CPU devices, even on a machine with a GPU."""
    return os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}


def records(name):
    """The lines of a reference file, or none where the folder is absent."""
    path = DATA / name
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def from_record(record, dtype=np.float64):
    mean, std, profit = (np.asarray(record[name], dtype) for name in ("mean", "std", "profit"))
    asked = {k: record[k] for k in ("penalty", "probability", "safety_factor") if k in record}
    kind = jk.SimpleRecourse if "penalty" in asked else jk.ChanceConstrained
    return kind(jk.Normal(mean, std), record["capacity"], profit=profit, **asked)


def pose(kind, weights, capacity, penalty=10.0, probability=0.9, **reward):
    if kind == "recourse":
        return jk.SimpleRecourse(weights, capacity, penalty, **reward)
    return jk.ChanceConstrained(weights, capacity, probability, **reward)


def regular(kind, n, seed=0, weights=jk.Normal):
    """A problem with nothing degenerate about it."""
    rng = np.random.default_rng(seed)
    mean = rng.uniform(1, 100, n)
    std = mean * rng.uniform(0.05, 0.3, n)
    return pose(kind, weights(mean, std), 0.4 * mean.sum(), rate=rng.uniform(1, 3, n))


def correlated(mean, std, seed=0, rank=2):
    """Weights with correlations of both signs."""
    factors = std[:, None] * np.random.default_rng(seed).normal(size=(len(mean), rank)) * 0.6
    return jk.MultivariateNormal(mean, np.diag(0.3 * std**2) + factors @ factors.T)


def awkward_numbers(rng, n):
    """The numbers of one problem with ties, zeros, certain items and odd units."""
    whole = rng.random() < 0.5
    mean = rng.integers(1, 8, n).astype(float) if whole else rng.uniform(0.01, 10, n)
    ratio = 10 ** rng.uniform(-9, 1, n if rng.random() < 0.3 else 1)
    std = mean * (ratio if rng.random() < 0.5 else rng.uniform(0.05, 0.5, n))
    rate = [rng.integers(1, 4, n), rng.uniform(-1, 3, n), np.ones(n)][rng.integers(3)]
    profit = rate * mean + (rng.random() < 0.2)
    for column in (mean, std, profit):
        column[rng.random(n) < rng.choice([0, 0, 0.2, 0.6])] = 0
    if rng.random() < 0.3:
        copies = rng.integers(n, size=n)
        mean, std, profit = mean[copies], std[copies], profit[copies]
    capacity = mean.sum() * rng.choice([0, 1e-3, 0.2, 0.5, 0.5, rng.random(), 1, 3])
    weight_unit, profit_unit = 10 ** rng.uniform(-6, 9, 2) if rng.random() < 0.5 else (1, 1)
    penalty = rng.choice([0, 1, 2, 2 + 1e-7, 5, 10, 1e4]) * profit_unit / weight_unit
    probability = rng.choice([0.5, 0.5 + 1e-9, 0.6, 0.9, 0.95, 0.999999, 1])
    weights = (mean * weight_unit, std * weight_unit)
    return *weights, profit * profit_unit, capacity * weight_unit, penalty, probability


def awkward(kind, n, seed, batch=None, dtype=np.float64):
    rng = np.random.default_rng(seed)
    columns = zip(*(awkward_numbers(rng, n) for _ in range(batch or 1)), strict=True)
    mean, std, profit, *scalars = (np.array(c if batch else c[0], dtype) for c in columns)
    return pose(kind, jk.Normal(mean, std), *scalars, profit=profit)


def covariance_of(weights):
    if hasattr(weights, "covariance"):
        return np.asarray(weights.covariance, float)
    if hasattr(weights, "factors"):
        return np.diag(weights.diagonal) + np.asarray(weights.factors @ weights.factors.T)
    return np.diag(np.asarray(weights.std, float) ** 2)


def true_values(problem, xs, slack=1e-12):
    """By SciPy's normal distribution, the value of each row of `xs`; −inf where infeasible."""
    xs, capacity = np.asarray(xs, float), float(problem.capacity)
    gain = xs @ np.asarray(problem.expected_profit, float)
    if isinstance(problem.weights, jk.Scenarios):
        excess = xs @ np.asarray(problem.weights.samples).T - capacity
        if isinstance(problem, jk.SimpleRecourse):
            return gain - float(problem.penalty) * np.maximum(excess, 0).mean(axis=-1)
        fit = (excess <= slack * capacity).mean(axis=-1)
        return np.where(fit >= float(problem.probability) - 1e-12, gain, -np.inf)
    if isinstance(problem.weights, jk.Gamma | jk.LogNormal):
        overload, risk = skewed_figures(
            problem.on_host().weights, np.atleast_2d(xs), capacity, 4000
        )
        if isinstance(problem, jk.SimpleRecourse):
            return gain - float(problem.penalty) * overload.reshape(gain.shape)
        return np.where(risk.reshape(gain.shape) <= 1 - float(problem.probability), gain, -np.inf)
    mean = xs @ np.asarray(problem.weights.mean, float)
    if isinstance(problem.weights, jk.Normal):
        variances = np.asarray(problem.weights.std, float) ** 2
        s = np.sqrt(xs**2 @ variances)
    else:
        variances = np.diagonal(covariance := covariance_of(problem.weights))
        s = np.sqrt(np.maximum(((xs @ covariance) * xs).sum(axis=-1), 0))
    if isinstance(problem, jk.SimpleRecourse):
        return gain - float(problem.penalty) * normal_overload(mean - capacity, s)
    delta = problem.safety_factor
    delta = stats.norm.ppf(float(problem.probability)) if delta is None else float(delta)
    reserve = np.where(xs @ variances > 0, np.inf, 0) if delta == np.inf else delta * s
    need = mean + reserve
    return np.where(need <= capacity * (1 + slack), gain, -np.inf)


def normal_overload(excess, deviation):
    z = np.clip(-excess / np.where(deviation > 0, deviation, 1), -1e100, 1e100)
    smooth = deviation * (np.exp(-z * z / 2) / (2 * np.pi) ** 0.5 - z * special.ndtr(-z))
    return np.where(deviation > 0, smooth, np.maximum(excess, 0))


def enumerated(problem):
    """The binary optimum, from all selections."""
    return true_values(problem, selections(problem.size)).max()


def by_clarabel(problem, rows=None, limits=None):
    """The relaxed optimum of a chance-constrained problem, from cvxpy and Clarabel."""
    import cvxpy as cp

    values, vectors = np.linalg.eigh(covariance_of(problem.weights))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    x, unit = cp.Variable(problem.size), float(problem.capacity)
    need = np.asarray(problem.weights.mean) @ x + float(problem.delta) * cp.norm(root @ x)
    constraints = [need / unit <= 1, x >= 0, x <= 1]
    if rows is not None:
        constraints.append(np.asarray(rows) @ x <= np.asarray(limits))
    program = cp.Problem(cp.Maximize(np.asarray(problem.expected_profit) @ x), constraints)
    return program.solve(solver="CLARABEL", tol_gap_rel=1e-9, tol_gap_abs=1e-9)


def slope(function, at, direction, step=1e-5):
    """The derivative of `function` along a pytree `direction`, by differences of order 4."""

    def moved(length):
        return function(jax.tree.map(lambda a, d: a + length * step * d, at, direction))

    terms = zip((1, -8, 8, -1), map(moved, (-2, -1, 1, 2)), strict=True)
    return sum(weight * np.asarray(value) for weight, value in terms) / (12 * step)


def direction_for(tree, seed=0):
    """A random relative change of every leaf, symmetric where the leaf is a square matrix."""
    rng = np.random.default_rng(seed)

    def change(leaf):
        noise = rng.normal(size=np.shape(leaf))
        square = noise.ndim == 2 and noise.shape[0] == noise.shape[1]
        return leaf * ((noise + noise.T) / 8 if square else noise)

    return jax.tree.map(change, tree)


def inner(one, other):
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return sum(np.sum(np.asarray(a) * np.asarray(b)) for a, b in pairs)


def member(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)


def stacked(problems):
    """One batch, with items that weigh and earn nothing added up to a common size."""
    size = max(problem.size for problem in problems)

    def pad(leaf):
        return np.pad(leaf, (0, size - len(leaf))) if np.ndim(leaf) else np.asarray(leaf)

    return jax.tree.map(lambda *leaves: np.stack([pad(leaf) for leaf in leaves]), *problems)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def paper(kind):
    return jk.cohn_barnhart(**{"penalty": 5} if kind == "recourse" else {"probability": 0.6})


def sampling_solver(kind):
    return jk.StochasticGradient if kind == "recourse" else jk.ArrowHurwicz


def only_branching(monkeypatch):
    """Switch off the small search, Bellman's table and enumeration, which take small problems."""
    from jaxknap.search.independent import batch, bellman
    from jaxknap.search.normal import enumeration

    monkeypatch.setattr(batch, "MAX_ITEMS", 0)
    monkeypatch.setattr(enumeration, "MAX_ITEMS", -1)
    monkeypatch.setattr(bellman, "MAX_CELLS", 0)


def selections(size):
    return np.array(list(itertools.product((0.0, 1.0), repeat=size)))


def observed(mean, std, count=30):
    """Skewed rows that move together."""
    rng = np.random.default_rng(0)
    rows = rng.gamma((mean / std) ** 2, std**2 / mean, (count, len(mean)))
    return jk.Scenarios(rows * rng.uniform(0.8, 1.2, (count, 1)))


def factored(mean, std):
    factors = std[:, None] * np.random.default_rng(0).normal(size=(len(mean), 2)) * 0.6
    return jk.MultivariateNormal.from_factors(mean, 0.3 * std**2, factors)


WEIGHTS = {
    "normal": jk.Normal,
    "correlated": correlated,
    "factors": factored,
    "observed": observed,
    "gamma": jk.Gamma,
    "lognormal": jk.LogNormal,
}


def with_constraints(problem, *constraints):
    bound = (each.bound_to(problem.size, problem.names) for each in constraints)
    return problem.replace(constraints=tuple(bound))


def random_constraints(rng, n):
    """Some of each kind; and, built apart from them, the A and b of A·x ≤ b."""
    constraints, rows, limits = [], [], []

    def between(row, least, most):
        for sign, side in ((-1, least), (1, most)):
            if side is not None:
                rows.append(sign * np.asarray(row, float))
                limits.append(sign * side)

    eye = np.eye(n)
    for kind in rng.choice(6, rng.integers(1, 4), replace=False):
        if kind == 0:
            least = int(rng.integers(0, n // 2 + 1))
            constraints.append(
                jk.Limit(1, at_least=least, at_most=(most := least + rng.integers(3)))
            )
            between(np.ones(n), least, most)
        elif kind == 1:
            cost = rng.uniform(-1, 5, n).round(rng.choice([0, 1, 9]))
            constraints.append(jk.Limit(cost, at_most=(most := round(0.4 * cost.sum(), 1))))
            between(cost, None, most)
        elif kind == 2:
            labels, least = rng.integers(0, n // 3 + 1, n), int(rng.integers(2))
            constraints.append(jk.Groups(labels, least, most := int(rng.integers(1, 3))))
            for label in set(labels):
                between(labels == label, least, most)
        elif kind == 3:
            taken, left = rng.choice(n, 2, replace=False)
            constraints.append(jk.Rules(take=[taken], leave=[left]))
            between(eye[taken], 1, None)
            between(eye[left], None, 0)
        elif kind == 4:
            pairs = [rng.choice(n, 2, replace=False) for _ in range(n // 2 + 1)]
            constraints.append(jk.Rules(requires=pairs[::2], excludes=pairs[1::2]))
            for index, (a, b) in enumerate(pairs):
                between(eye[a] + (eye[b] if index % 2 else -eye[b]), None, index % 2)
        else:
            matrix = rng.integers(-2, 4, (2, n)) * (rng.random((2, n)) < 0.5)
            constraints.append(jk.Limit(sparse.csr_array(matrix), at_least=[1, -2], at_most=4))
            between(matrix[0], 1, 4)
            between(matrix[1], -2, 4)
    return constraints, np.array(rows), np.array(limits, float)


def skewed_figures(weights, xs, capacity, cells=20_000):
    """For each 0/1 row of `xs`: the expected overload and its probability, by convolution.

    Each item's mass in a cell is split between the cell's ends so that its mean stays, which errs
    by the square of the cell's width. Nothing here uses a transform of the weights.
    """
    step, masses = capacity / cells, []
    grid = step * np.arange(-1, cells + 3)
    for mean, std in zip(np.asarray(weights.mean), np.asarray(weights.std), strict=True):
        positive = np.maximum(grid, 1e-300)
        if std == 0:
            room = np.maximum(grid - mean, 0)
        elif isinstance(weights, jk.Gamma):
            shape = (mean / std) ** 2
            below = [stats.gamma.cdf(positive, a, scale=mean / shape) for a in (shape, shape + 1)]
            room = positive * below[0] - mean * below[1]
        else:
            width = np.log1p((std / mean) ** 2) ** 0.5
            z = np.log(positive / mean) / width + width / 2
            room = positive * stats.norm.cdf(z) - mean * stats.norm.cdf(z - width)
        masses.append(np.diff(room, 2) / step)
    loads, found = {(): np.eye(1, cells + 2)[0]}, []

    def load_of(items):
        if items not in loads:
            loads[items] = signal.fftconvolve(load_of(items[:-1]), masses[items[-1]])[: cells + 2]
        return loads[items]

    for x in xs:
        mass = load_of(tuple(np.flatnonzero(x)))
        room = mass @ np.maximum(capacity - grid[1:-1], 0)
        found.append((x @ weights.mean - capacity + room, 1 - mass[:cells].sum() - mass[cells] / 2))
    return np.array(found).T
