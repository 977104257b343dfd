"""`evaluate`: the value, load and risk of a given selection, without sampling."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core import deadline, fit, programs
from ..core.arrays import Numbers, is_traced, to_array
from ..core.backend import as_results, in_numpy, lax, xp
from ..core.labels import labels_of, require_same_order
from ..core.model import Number, over_batch
from ..problems import BaseProblem, Knapsack, Problem, require_problem
from ..problems.resources import BaseResource, Requirement
from ..problems.resources.requirement import fit_together, violated_together
from ..problems.rows import Rows, feasibility_tolerance, single_rows
from ..relaxation.api import has_few_numbers
from ..weights import Weights
from ..weights.base import Terms
from .figures import OF_A_LOAD, Evaluation, Load, figures_of_first, figures_of_profit

_FRACTION = Number(("item",), high=1.0)
_RANGE_TOLERANCE = 1e-3
"""How far outside [0, 1] an entry of x may be, so that finite differences work at 0 and 1."""


def evaluate(problem: Problem | Knapsack, x: Numbers) -> Evaluation:
    """The value, load and risk of a selection, without sampling. Differentiable in both arguments.

    With `Gamma` and `LogNormal` weights the figures are good to 1e-7. Where tails are too heavy for
    that, it raises a ValueError, or gives NaN if traced. `Discrete` weights are exact where their
    values, times x, have a common unit. Others are good to 1e-3, or likewise refused.

    Args:
        problem: one problem, or a batch along leading axes.
        x: the selection, from 0 to 1, of shape (..., n).

    Returns:
        An `Evaluation`.

    References:
        Kosuch and Lisser, "Problèmes relaxés du sac-à-dos stochastique statique", equations 1 to 3.

    >>> import jaxknap as jk
    >>> problem = jk.SimpleRecourse(jk.Normal([10, 20], [3, 4]), 35, penalty=10, rate=[6, 5])
    >>> round(float(jk.evaluate(problem, [1, 1]).fit_probability), 4)
    0.8413
    """
    x = checked_selection(problem, x)
    is_one_concrete = x.ndim == 1 and not (is_traced((problem, x)) or problem.batch_shape)
    weights = _all_weights(problem)
    suits_numpy = any(each.has_lattice for each in weights) or has_few_numbers(problem)
    if all(each.is_built_in for each in weights) and is_one_concrete and suits_numpy:
        problem = jax.tree.map(np.asarray, problem)
        problem.check()
        return _require_computed(problem, _in_numpy(problem, x), is_one_concrete)
    return _require_computed(
        problem,
        raise_if_invalid(problem, _evaluate(problem.replace(names=None), x)),
        is_one_concrete,
    )


def _all_weights(problem: Any) -> list[Weights]:
    return [each.weights for each in (problem.resources if problem.is_general else [problem])]


def _in_numpy(problem: BaseProblem, x: Any) -> Evaluation:
    with in_numpy():
        found = _figures(problem.on_host(), x, problem)
    return as_results(found, problem.dtype)


def _require_computed(
    problem: BaseProblem, result: Evaluation, is_one_concrete: bool
) -> Evaluation:
    """Return `result`, or raise a ValueError if a concrete figure could not be computed."""
    if all(weights.exact for weights in _all_weights(problem)) or is_traced(result):
        return result
    for weights, each in zip(_all_weights(problem), result.resources, strict=True):
        is_unknown = np.isnan(each.overload) | np.isnan(each.fit_probability)
        is_unknown = is_unknown if each.cvar is None else is_unknown | np.isnan(each.cvar)
        if is_unknown.any() and (reason := weights.why_unknown(each.load, is_one_concrete)):
            raise ValueError(reason)
    return result


def evaluate_by_deadline(problem: Any, x: Any) -> tuple[Evaluation, bool]:
    """`evaluate` in NumPy for one valid problem, and whether the figures are only approximate.

    They are approximate if the deadline passes before they reach the tolerance. A normal
    approximation of the load is then used, unless the weights are discrete and there is time for a
    coarse lattice.
    """
    x = np.asarray(x, np.float64)
    try:
        return _require_computed(problem, _in_numpy(problem, x), is_one_concrete=True), False
    except deadline.Overdue:
        has_time = False
    except ValueError:
        if not deadline.has_passed():
            raise
        has_time = True
    if problem.is_general:
        resources = [
            each
            if each.weights.exact
            else each.replace(weights=each.weights.on_host().normal_fit())
            for each in problem.resources
        ]
        return _in_numpy(problem.with_resources(resources), x), True
    weights = problem.weights.on_host()
    found = _in_numpy(problem.replace(weights=weights.normal_fit()), x)
    rough = None
    with in_numpy(), contextlib.suppress(deadline.Overdue):
        allowance = float(problem.on_host().resource.allowance(problem.resource.single))
        if has_time:
            rough = weights.rough_overload(x, float(problem.capacity), allowance)
    if rough is None:
        return found, True
    overload, risk = rough
    value = float(found.value) + problem.resource.host_terms().penalty * (
        float(found.overload) - overload
    )
    changes: Any = {"value": value, "overload": overload}
    changes |= {"fit_probability": 1 - risk, "overload_probability": risk}
    return dataclasses.replace(found, **changes), True


def checked_selection(problem: BaseProblem, x: Numbers) -> Any:
    """`x` as an array, checked to have an entry in [0, 1] for each of the problem's items."""
    require_problem(problem)
    if labels := labels_of("x", x, ("item",)):
        require_same_order(problem.pandas_labels + labels, problem.names)
    x = to_array("x", x)
    if x.shape[-1:] != (problem.size,):
        raise ValueError(f"x has shape {x.shape}, but there are {problem.size} items")
    if not is_traced(x):
        x = np.asarray(x, np.float64)
        if not (is_inside := np.abs(x - 0.5) <= 0.5 + _RANGE_TOLERANCE).all():
            _FRACTION.check("x", np.where(is_inside, 0.5, x))
    return x


def raise_if_invalid(problem: BaseProblem, result: Any) -> Any:
    """Return `result`, or raise if it is NaN because a concrete problem was made invalid."""
    if not is_traced(result.load) and np.isnan(result.load).any():
        problem.check()
    return result


def sanitised_member(problem: Any, x: Array) -> tuple[Any, Array, Array]:
    """One batch member and its selection, or dummies if they are invalid; and their validity."""
    problem, valid = problem.sanitised()
    x = xp.asarray(x, problem.dtype)
    valid = valid & xp.all(xp.abs(x - 0.5) <= 0.5 + _RANGE_TOLERANCE)
    return problem, xp.where(valid, x, 0), valid


def constraint_figures(problem: BaseProblem, x: Array, single: np.ndarray) -> dict[str, Any]:
    """The constraints' fields of an `Evaluation`. `single` marks the rows given in float32."""
    if not problem.row_count:
        return {}
    rows = Rows.of(problem.linear_constraints, problem.size, x.dtype)
    use = rows.times(x)
    constant_rows = lax.stop_gradient(rows)
    excess = xp.maximum(use - rows.upper, rows.lower - use)
    # A fractional x comes from a solver, and is feasible to its tolerance. A binary x must be
    # feasible up to rounding.
    precision = np.zeros((), np.float32 if single.any() else x.dtype)
    size = xp.maximum(
        constant_rows.with_entries(xp.abs).times(x), constant_rows.row_sums(xp.abs) / len(x)
    )
    is_fractional = xp.any((x != 0) & (x != 1))
    allowed = xp.where(
        is_fractional,
        2 * feasibility_tolerance(precision) * xp.maximum(size, 1),
        constant_rows.allowance(x, single),
    )
    return {"constraint_use": use, "constraint_excess": xp.where(excess > allowed, excess, 0)}


def _figures(problem: Any, x: Array, given: Any) -> Evaluation:
    """The `Evaluation` of one valid member. The precision it was `given` in sets tolerances."""
    figures: dict[str, Any]
    if problem.is_general:
        risk = problem.profit_risk(given)
        profit = problem.total_profit(x) if risk is None else risk.value(x)
        value, loads = _of_resources(problem, x, given, profit)
        figures = figures_of_first(loads, value) | {"value": value, "_loads": loads}
        if risk is not None:
            mean, std = risk.moments(x)
            figures |= figures_of_profit(risk.measure, mean, std, profit)
    else:
        figures = _of_own_resource(problem, x, given.resource)
    if problem.row_count:
        single = single_rows(given.linear_constraints)
        single = single | (not problem.is_general and given.resource.single)
        figures |= constraint_figures(problem, x, single)
    return Evaluation.unchecked(**figures)


def _of_own_resource(problem: Problem, x: Array, as_given: BaseResource) -> dict[str, Array]:
    """The fields of an `Evaluation`, but for those of the constraints."""
    terms = as_given.terms()
    allowance = (
        terms.allowance if problem.is_chance else problem.resource.allowance(as_given.single)
    )
    weight_unit, profit_unit = problem.units()
    if problem.weights.has_lattice:
        weight_unit = xp.ones_like(weight_unit)
    scaled = problem.in_units(weight_unit, profit_unit)
    overload, fits, over = scaled.weights.overload(x, scaled.capacity, allowance / weight_unit)
    value = xp.sum(scaled.expected_profit * x) - scaled.resource.cost_of(overload)
    sizes = (weight_unit * figure for figure in (*scaled.weights.load(x), overload))
    if problem.is_chance:
        terms = terms._replace(capacity=scaled.capacity, allowance=allowance / weight_unit)
        holds = _meets_probability(*lax.stop_gradient((scaled.weights, x, terms, over)))
    else:
        holds = as_given.fits(x).surely
    figures = dict(zip(OF_A_LOAD, (*sizes, fits, over), strict=True))
    return figures | {"value": profit_unit * value, "_holds": xp.asarray(holds, x.dtype)}


def _meets_probability(weights: Weights, x: Array, terms: Terms, risk: Array) -> Any:
    """`Weights.fits`, but by the known `risk` where that would invert a transform again."""
    if weights.exact:
        return weights.fits(x, terms).surely
    heaviest = xp.sum(xp.where(x > 0, weights.heaviest, 0) * x)
    return xp.where(
        terms.risk > 0, risk <= terms.risk, heaviest <= terms.capacity + terms.allowance
    )


def _of_resources(
    problem: BaseProblem, x: Array, given: BaseProblem, profit: Array
) -> tuple[Array, tuple[Load, ...]]:
    """What the penalties leave of `profit`, and each resource's figures."""
    value = profit
    loads: list[Load] = []
    for group in problem.requirements(given).groups():
        holds = fit_together(tuple(_for_fractions(asked, x, given) for asked in group), x).surely
        for asked in group:
            overload, fits, over = asked.overload(x)
            value = value - asked.terms.penalty * overload
            sizes = (asked.unit * figure for figure in (*asked.weights.load(x), overload))
            cvar = asked.unit * asked.cvar(x) if asked.measure == "cvar" else None
            jointly = None
            if any(len(loads) in span for span in problem.joints):
                jointly = xp.mean((~violated_together(group, x)).astype(x.dtype))
            figures: Any = (*sizes, fits, over, cvar, jointly)
            loads.append(Load(*figures, _holds=xp.asarray(holds, x.dtype)))
    return value, tuple(loads)


def _for_fractions(asked: Requirement, x: Array, given: BaseProblem) -> Requirement:
    """A fractional x comes from a solver, and meets a resource to its tolerance, as for a row."""
    narrowest = np.zeros((), np.float32 if fit.is_single(*jax.tree.leaves(given)) else x.dtype)
    size = asked.terms.capacity + sum(asked.weights.load(x))
    size = size + xp.mean(asked.weights.mean + asked.weights.std)
    more = 2 * feasibility_tolerance(narrowest) * size
    more = more + 2 * asked.terms.safety_factor * asked.weights.std_rounding(x)
    is_fractional = xp.any((x != 0) & (x != 1))
    allowance = asked.terms.allowance + xp.where(is_fractional, more, 0).astype(x.dtype)
    return asked._replace(terms=asked.terms._replace(allowance=allowance))


@programs.jit
def _evaluate(problem: BaseProblem, x: Array) -> Evaluation:
    def member(given: BaseProblem, x: Array) -> Evaluation:
        problem, x, valid = sanitised_member(given, x)
        found = _figures(problem, x, given)
        return jax.tree.map(lambda figure: xp.where(valid, figure, xp.nan), found)

    return over_batch(member, problem, (x, 1))
