"""The cone program for any mix of resources, in cvxpy. `ScenarioRisk` has its linear part."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ...problems.resources.base import Cone
from ..several import Mix, ScenarioRisk
from .cone_program import as_upper_limits


class Excesses(NamedTuple):
    """The numbers of a `ScenarioRisk`, with its rows as one matrix for each resource."""

    rows: Sequence[Any]
    limits: Sequence[Any]
    weight: Any
    allowed: Any

    @classmethod
    def of(cls, risk: ScenarioRisk) -> "Excesses":
        return cls(list(risk.rows), list(risk.limits), risk.weight, risk.allowed)


class MixParameters(NamedTuple):
    """The program's data, as cvxpy parameters or as arrays."""

    profit: Any
    upper: Any
    matrix: Any
    limits: Any
    cones: Sequence[Cone]
    excesses: Sequence[Excesses]

    @classmethod
    def of(cls, mix: Mix, cones: Sequence[Cone]) -> "MixParameters":
        profit = mix.program.problem.expected_profit
        rows = as_upper_limits(mix.program.rows)
        excesses = list(map(Excesses.of, mix.on_scenarios))
        return cls(profit, mix.usable.astype(profit.dtype), *rows, cones, excesses)


class Statement(NamedTuple):
    """The objective, and the constraints by what they state."""

    objective: Any
    box: list[Any]
    rows: list[Any]
    cones: list[tuple[Any, ...]]
    """For each: the limit on its mean, the cone itself, and any planes below its cost."""
    excesses: list[list[Any]]
    """For each, a constraint for each resource, and last any on their total."""

    @property
    def constraints(self) -> list[Any]:
        parts: list[Any] = [self.box, self.rows, *self.cones, *self.excesses]
        return [constraint for part in parts for constraint in part]


def stated(
    terms: MixParameters, measures: Sequence[str], x: Any, planes: dict[int, Any] | None = None
) -> Statement:
    """`measures` are those of the excesses. `planes` has the multipliers of each penalised cone."""
    import cvxpy as cp

    objective = terms.profit @ x
    cones: list[tuple[Any, ...]] = []
    for k, cone in enumerate(terms.cones):
        reserve = cp.Variable()
        tail = [
            cp.multiply(cone.diagonal, x),
            *([] if cone.factors is None else [cone.factors @ x]),
        ]
        excess = cone.mean @ x - cone.capacity
        if planes and k in planes:
            cost, mean = cp.Variable(), cp.Variable()
            objective = objective - cost
            below = planes[k].mean * mean + planes[k].std * reserve <= cost
            cones.append((excess <= mean, cp.SOC(reserve, cp.hstack(tail)), below))
        else:
            cones.append((excess + reserve <= 0, cp.SOC(reserve, cp.hstack(tail))))
    excesses = []
    for each, measure in zip(terms.excesses, measures, strict=True):
        u = cp.Variable(each.limits[0].shape)
        level = cp.Variable() if measure in ("cvar", "cvar_cost") else 0
        pairs = zip(each.rows, each.limits, strict=True)
        own = [*(rows @ x - limits - level <= u for rows, limits in pairs), u >= 0]
        total = level + each.weight * cp.sum(u)
        if is_cost := measure in ("penalty", "cvar_cost"):
            objective = objective - total
        excesses.append(own + [total <= each.allowed] * (not is_cost))
    rows = [] if terms.matrix is None else [terms.matrix @ x <= terms.limits]
    return Statement(objective, [x >= 0, x <= terms.upper], rows, cones, excesses)
