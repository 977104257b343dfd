"""A problem with any mix of resources, as the solvers see it.

Each resource has a unit of its own. For `at_least`, its weights and its limit are negated, so that
more is always worse. It then is one of two kinds:

- A function of the load's mean and standard deviation: a `ChanceConstraint` in canonical form, or
  an `OverloadPenalty`. That covers normal weights, and a safety factor on any.
- A `ScenarioRisk`.

The risk of a random profit is a last resource of either kind: see `ProfitRisk.as_linear_less_cost`.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...core import fit
from ...core.arrays import power_of_two, safe_divide
from ...core.backend import lax, xp
from ...problems import BaseProblem, Knapsack, ProfitRisk, Resource
from ...problems.resources import ChanceConstraint, OverloadPenalty, Requirement
from ...problems.rows import Rows
from ...weights import FactorNormal, Normal
from ..certificate import Point
from ..program import Allowance, Program, with_scaled_rows
from .scenario_risk import Face, ScenarioRisk


class Mix(NamedTuple):
    program: Program
    """The profits and the rows; and in `several`, the resources of the first kind."""
    on_scenarios: tuple[ScenarioRisk, ...]
    usable: Array
    """Marks the items that probability 1 does not bar."""
    added_std: Array
    """For each of `several`, `Indefinite.added_std` or 0."""

    def on_faces(self, faces: list[Face], point: Point) -> tuple[Program, Point, Array]:
        """The smooth program in which each resource on scenarios is `linearised`.

        Also returns `point` with duals for the new rows, and the constant that its objective lacks.
        Its profits are net of the ties' duals, and so are about 0 on the fractional items.
        """
        program = self.program
        profit = program.problem.expected_profit
        constant = xp.zeros((), profit.dtype)
        if not faces:
            return program, point, constant
        sizes = xp.abs(profit)
        rows = [] if program.rows is None else [program.rows._replace(matrix=program.rows.dense)]
        duals = [] if program.rows is None else [point.row_duals]
        for each, face in zip(self.on_scenarios, faces, strict=True):
            cost, equations = each.linearised(face)
            profit = profit - cost[:-1]
            sizes = sizes + xp.sum(face.tie_duals[..., None] * xp.abs(each.rows), axis=(0, 1))
            constant = constant - cost[-1]
            rows.append(Rows(equations[:, :-1], -equations[:, -1], -equations[:, -1]))
            duals.append(
                xp.where(xp.arange(len(equations)) == 0, face.dual, 0).astype(profit.dtype)
            )
        joined = Rows(*(xp.concatenate([each[k] for each in rows]) for k in range(3)))
        problem = program.problem.replace(profit=profit)
        program = program._replace(
            problem=problem, rows=joined, profit_sizes=lax.stop_gradient(sizes)
        )
        return program, point._replace(row_duals=xp.concatenate(duals)), constant

    def off_faces(self, faces: list[Face], point: Point) -> tuple[Point, list[Array]]:
        """A point of that program with just the own rows' duals; and those of the excesses."""
        rows = self.program.rows
        start = count = 0 if rows is None else len(rows.lower)
        duals = []
        for each, face in zip(self.on_scenarios, faces, strict=True):
            end = start + 1 + each.tie_count
            duals.append(each.duals_of_excesses(face, point.row_duals[start:end]))
            start = end
        return point._replace(row_duals=point.row_duals[:count] if count else None), duals


class MixUnits(NamedTuple):
    """The powers of two by which a problem was divided."""

    profit: Array
    rows: Array | None
    resources: list[Array]
    """For each of the problem's resources, negative for `at_least`."""
    places: list[int]
    """Where each of them is among the duals: first those of `several`, then the others."""
    has_own: bool
    """Whether the first resource is the problem's own capacity."""

    def stats(self, steps: Array, duals: Array, row_duals: Any) -> dict[str, Array]:
        """`Solution.stats`, from duals in these units."""
        prices = duals[np.array(self.places, int)] * (self.profit / xp.array(self.resources))
        stats = {"steps": steps, "resource_prices": prices.astype(duals.dtype) + 0.0}
        if self.has_own:
            stats["capacity_price"] = stats["resource_prices"][0]
        if self.rows is not None:
            stats["constraint_prices"] = row_duals * (self.profit / self.rows)
        return stats


def _is_by_moments(resource: Resource) -> bool:
    return resource.measure == "safety_factor" or resource.weights.has_safety_factor


def is_independent(problem: BaseProblem) -> bool:
    """Whether all resources are of the first kind, with independent items."""
    random = problem.random_profit
    if random is not None and random.is_concave and not random.weights.independent:
        return False
    return all(_is_by_moments(each) and each.weights.independent for each in problem.resources)


def require_convex(problem: BaseProblem) -> None:
    """Raise a ValueError for a resource that is of neither kind."""
    feature = "Resource" if problem.random_profit is None else "RandomProfit"
    for name, each in zip(problem.resource_names, problem.resources, strict=True):
        weights = each.weights
        is_known = weights.scenarios is not None or weights.has_safety_factor
        if not (is_known or (_is_by_moments(each) and weights.independent)):
            raise ValueError(
                f"the relaxation with a jk.{feature} takes normal weights, scenarios or a safety "
                f"factor, but {name} has a {each.measure} on {type(weights).__name__} weights: "
                "give it weights.normal_fit() or jk.Scenarios(weights.sample(key, count)), or use "
                "jk.solve"
            )


def rescaled_mix(
    problem: BaseProblem, given: BaseProblem, sparse: bool | None
) -> tuple[Mix, MixUnits]:
    """One valid problem. The other arguments are as for `rescaled`."""
    requirements = problem.requirements()
    given_weights = [each.weights for each in given.resources]
    by_moments = [k for k, each in enumerate(problem.resources) if _is_by_moments(each)]
    barred = xp.zeros(problem.size, bool)
    for asked in (requirements.members[k] for k in by_moments):
        barred = barred | (asked.terms.asks_certainty & (asked.weights.std > 0))
    profit = problem.expected_profit
    if (risk := problem.profit_risk(given)) is not None:
        profit, cost = risk.as_linear_less_cost()
        barred = barred | risk.barred
        if risk.weights.has_safety_factor:
            by_moments.append(len(requirements.members))  # the position of its cost
        given_weights.append(given.profit.weights)
        requirements = requirements.with_cost(cost)
    members = requirements.members
    usable = ~barred
    dtype = problem.dtype
    single = fit.is_single(np.zeros((), dtype), *jax.tree.leaves(given.resources))
    relative = xp.asarray(fit.allowance(1.0, single, False), dtype)
    profit = xp.where(barred, 0, profit)
    bare = Knapsack.unchecked(profit=profit, constraints=problem.linear_constraints, names=None)
    program, row_units = with_scaled_rows(bare, given, barred, single, relative, sparse)
    profit = program.problem.expected_profit
    profit_unit = _profit_unit(profit, risk, members, usable, dtype)
    # A barred item loses money, so that it stays at 0 without a limit of its own.
    bare = bare.replace(profit=xp.where(barred, -1, profit / profit_unit), constraints=())

    units = [_unit(asked, usable, profit_unit) for asked in members]
    several = [_by_moments(members[k], units[k], profit_unit, usable) for k in by_moments]
    several = several or [_never_binding(profit)]  # which has no lift, and adds no std
    lifts = [
        lax.stop_gradient(each.weights).semidefinite_lift(given_weights[k])
        for k, each in zip(by_moments, several, strict=False)
    ]
    zero = xp.zeros((), dtype)
    added = [zero if lift is None else xp.sqrt(xp.sum(lift[1])) for lift in lifts] or [zero]
    spans = [span for span in requirements.spans() if span.start not in by_moments]
    on_scenarios = [
        ScenarioRisk.of([(members[k], units[k]) for k in a], profit_unit) for a in spans
    ]
    place = {k: i for i, k in enumerate(by_moments)}
    place |= {k: i for i, k in enumerate(itertools.chain(*spans), len(several))}

    allowance = program.allowance or Allowance(relative, zero, zero + single)
    program = program._replace(problem=bare, several=tuple(several), allowance=allowance)
    signed = [members[k].unit * units[k] for k in range(len(problem.resources))]
    places = [place[k] for k in range(len(signed))]
    return (
        Mix(program, tuple(on_scenarios), usable, xp.stack(added)),
        MixUnits(profit_unit, row_units, signed, places, problem.own_name is not None),
    )


def _profit_unit(
    profit: Array,
    risk: ProfitRisk | None,
    members: tuple[Requirement, ...],
    usable: Array,
    dtype: Any,
) -> Array:
    """A power of two near the largest profit, or a random profit's usual std if that is more."""
    sizes = xp.abs(profit)
    if risk is not None:
        # The geometric mean, since an item of vast risk is taken in a tiny fraction at most.
        std = lax.stop_gradient(xp.where(usable, risk.weights.std, 0))
        count = xp.sum((std > 0).astype(dtype))
        mean_log = safe_divide(xp.sum(xp.log(xp.where(std > 0, std, 1))), count)
        sizes = xp.maximum(sizes, risk.unit * xp.where(count > 0, xp.exp(mean_log), 0))
    # Without any profit, the penalties are all that there is to the objective.
    largest = xp.max(sizes)
    costs = [
        a.terms.penalty * xp.abs(_unit(a, usable, 1)) for a in members if a.measure == "penalty"
    ]
    largest = xp.where(largest > 0, largest, xp.max(xp.stack([largest, *costs])))
    return power_of_two(lax.stop_gradient(largest).astype(dtype))


def _unit(asked: Requirement, usable: Array, profit_unit: Any) -> Array:
    """A power of two near the largest weight, or else the limit; negative for `at_least`."""
    if asked.measure == "cvar_cost":
        return profit_unit / asked.unit
    sizes = lax.stop_gradient(xp.maximum(asked.weights.mean, asked.weights.std))
    largest = xp.max(xp.where(usable, sizes, 0))
    return asked.sign * power_of_two(
        xp.where(largest > 0, largest, lax.stop_gradient(asked.terms.capacity))
    )


def _by_moments(asked: Requirement, unit: Array, profit_unit: Array, usable: Array) -> Any:
    weights = asked.weights
    terms = asked.terms
    size = xp.abs(unit)
    if weights.independent:  # a barred item must not help to meet any resource
        mean, std = (xp.where(usable, each, 0) for each in (weights.mean, weights.std))
        weights = Normal.unchecked(mean=mean, std=std)
    elif weights.scenarios is not None:
        factors = (weights.scenarios - weights.mean[None]).T / len(weights.scenarios) ** 0.5
        weights = FactorNormal.unchecked(
            mean=weights.mean, diagonal=0 * weights.mean, factors=factors
        )
    weights = weights.in_units(size, 1.0)
    fields = {"weights": weights.replace(mean=asked.sign * weights.mean), "capacity": 0.0}
    resource: Any
    if asked.measure == "penalty":
        resource = OverloadPenalty.unchecked(**fields, penalty=terms.penalty * (size / profit_unit))
    else:
        factor = xp.asarray(terms.safety_factor, size.dtype)
        resource = ChanceConstraint.unchecked(
            **fields, probability=None, safety_factor=factor, _risk=None
        )
    # No more capacity than could matter: a huge one would magnify the rounding of its dual.
    ample = lax.stop_gradient(xp.sum(2 * weights.mean + resource.max_z * weights.std) + 1)
    return resource.replace(capacity=xp.minimum(terms.capacity / unit, ample))


def _never_binding(like: Array) -> ChanceConstraint:
    """For a problem without a resource of the first kind, since the solvers need one."""
    zeros = xp.zeros_like(like)
    fields = {"probability": None, "safety_factor": zeros[0], "_risk": None}
    weights = Normal.unchecked(mean=zeros, std=zeros)
    return ChanceConstraint.unchecked(weights=weights, capacity=zeros[0] + 1, **fields)
