"""What must hold of a relaxation's result, judged by plain formulas and the binary optimum."""

from typing import NamedTuple

import numpy as np
from scipy import special

import jaxknap as jk
from tests.net.generator import SKEWED

_LONG = np.longdouble


class Tolerances(NamedTuple):
    """As the manual states them, each relative."""

    rounding: float
    rows: float
    gap: float


def _tolerances(case):
    single = case.problem.dtype == np.float32
    return Tolerances(2e-6, 1e-4, 1e-3) if single else Tolerances(2e-12, 1e-9, 1e-7)


def _load(weights, x):
    """The mean, the deviation, and the size of the terms that may cancel in it."""
    if hasattr(weights, "covariance"):
        variance = x @ weights.covariance @ x
    elif hasattr(weights, "factors"):
        variance = weights.diagonal @ x**2 + np.sum((x @ weights.factors) ** 2)
    else:
        return weights.mean @ x, np.sqrt(weights.std**2 @ x**2), 0
    std = np.sqrt(np.diagonal(weights.covariance)) if hasattr(weights, "covariance") else None
    if std is None:
        std = np.sqrt(weights.diagonal + np.sum(weights.factors**2, axis=1))
    return weights.mean @ x, np.sqrt(max(variance, 0)), std @ x


def _worth(case, x, rounding):
    """Limits on the value of `x` if its load may be rounded; −inf if it does not fit."""
    problem = case.problem.on_host()
    weights, capacity, profit = problem.weights, float(problem.capacity), problem.profit @ x
    if case.family == "observed":
        excess, doubt = weights.samples @ x - capacity, rounding * np.abs(weights.samples) @ x
        return [
            profit - problem.penalty * np.maximum(excess + s * doubt, 0).mean() for s in (1, -1)
        ]
    mean, deviation, size = _load(weights, x)
    limits = []
    for sign in (1, -1):
        excess = mean * (1 + sign * rounding) - capacity
        variance = deviation**2 * (1 + sign * rounding) + sign * rounding / 10 * size**2
        spread = np.sqrt(max(variance, 0))
        if problem.is_chance:
            barred = case.risk == 0 and _load(weights, x)[1] + size > 0
            factor = (
                problem.safety_factor if case.risk is None else -special.ndtri(case.risk or 0.5)
            )
            limits.append(profit if excess + factor * spread <= 0 and not barred else -np.inf)
        elif case.family in SKEWED:  # Scarf's limit and Jensen's
            overload = (np.hypot(spread, excess) + excess) / 2 if sign > 0 else max(excess, 0)
            limits.append(profit - problem.penalty * overload)
        else:
            z = float(min(abs(excess) / max(spread, 1e-250), 50))
            tail = np.exp(-z * z / 2) * ((2 * np.pi) ** -0.5 - z * special.erfcx(z / 2**0.5) / 2)
            limits.append(profit - problem.penalty * (max(excess, 0) + spread * tail))
    return limits


def assert_bounds(case, truth, found):
    """The bound is not below the binary optimum. Returns the size of that optimum's terms."""
    if not truth.surely.any():
        return 0.0
    best = truth.selections[np.argmax(np.where(truth.surely, truth.low, -np.inf))]
    size = max(np.abs(case.problem.on_host().profit) @ best, abs(truth.least_optimum))
    least = truth.least_optimum - _tolerances(case).rounding * size
    assert found.bound >= least, f"the bound is too low: {_said(case, truth, found)}"
    return size


def _said(case, truth, found):
    status, x = jk.Status(found.status).name, np.asarray(found.x).tolist()
    figures = f"{status} at {found.value}, bound {found.bound}, x {x}"
    return f"{figures}, for {truth.least_optimum} in {case!r}"


def assert_relaxed(case, truth, found):
    """No wrong value, bound or status."""
    said, tolerances = _said(case, truth, found), _tolerances(case)
    if found.status == jk.Status.FAILED:
        assert not truth.surely.any(), f"something is feasible: {said}"
        return
    size = assert_bounds(case, truth, found)
    x, value, bound = np.asarray(found.x, _LONG), float(found.value), float(found.bound)
    assert ((x >= 0) & (x <= 1)).all() and value <= bound, said

    for amounts, lower, upper, single in zip(*case.rows, strict=True):
        used = np.abs(amounts[amounts != 0])
        row_size = max(np.abs(amounts) @ x, len(used) / max(np.sum(1 / used), 1e-300))
        excess = max(amounts @ x - upper, lower - amounts @ x)
        share = 1.02 * max(tolerances.rows, 1e-6 * single)
        assert excess <= share * row_size, f"a row fails: {said}"

    profit = np.abs(case.problem.on_host().profit)
    scale = max(profit @ x, abs(value), size, min(profit[profit > 0], default=1))
    gap = 1e-3 if case.rows.single.any() else tolerances.gap
    least, most = _worth(case, x, tolerances.rounding)
    assert most > -np.inf, f"the load does not fit: {said}"
    assert value <= most + tolerances.rounding * scale, f"the value is too high: {said}"
    assert value >= least - tolerances.rounding * scale, f"the value is too low: {said}"
    if found.status == jk.Status.OPTIMAL:
        assert bound - value <= 1.01 * gap * scale, f"the gap is open: {said}"
