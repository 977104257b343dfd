"""The parameters that `sweep` can vary, and the problem at one point of their grid."""

from typing import Any

import equinox as eqx
import numpy as np

from ..core.arrays import Numbers, checked_integer, to_array
from ..core.backend import xp
from ..core.model import Number
from ..core.text import first_few
from ..problems import BaseProblem, Resource
from ..problems.resources.resource import MEASURES
from .sweep_limits import OF_A_RESOURCE, SCALES, Side, VariedSide

_PROFIT_STD = "profit_std_scale"


class Varied(eqx.Module):
    """What the parameters of a grid refer to."""

    items: Any
    """A mask of the items that the scales apply to."""
    sides: dict[str, VariedSide]
    """The limits among the parameters."""
    resource: int | None = eqx.field(static=True)
    """In a mix of resources, the position of the one whose measure and weights vary."""


def _parameters(problem: Any, position: int | None) -> dict[str, Number]:
    """Those that are no limit of a constraint."""
    if not problem.is_general:
        weights = problem.weights
        known = {n: each for n, each in problem.numbers.items() if not each.axes and n[0] != "_"}
    elif position is None:
        return {"reward_scale": Number()}
    else:
        resource = problem.separate_resources[position]
        weights = resource.weights
        is_chance = resource.measure in ("probability", "safety_factor")
        measures = MEASURES[:2] if is_chance and weights.has_safety_factor else [resource.measure]
        return {name: Resource.numbers[name] for name in measures} | dict.fromkeys(SCALES, Number())
    if not weights.has_safety_factor:
        known.pop("safety_factor", None)
    return known | dict.fromkeys(SCALES, Number())


def _profit_parameters(problem: BaseProblem) -> dict[str, Number]:
    if (random := problem.random_profit) is None:
        return {}
    return {f"profit_{random.measure}": random.numbers[random.measure], _PROFIT_STD: Number()}


def checked_grid(
    problem: BaseProblem, position: int | None, grid: dict[str, Numbers], limits: dict[str, Side]
) -> dict[str, np.ndarray]:
    known = _parameters(problem, position) | _profit_parameters(problem)
    for name, place in limits.items():
        known[name] = Number() if place.side == OF_A_RESOURCE else Number(low=-np.inf)
    if not 1 <= len(grid) <= 2 or not grid.keys() <= known.keys():
        raise ValueError(
            f"sweep takes one or two of {first_few(list(known), 40, str)}, "
            f"but was given {', '.join(grid) or 'none'}"
        )
    if grid.keys() == {"probability", "safety_factor"}:
        raise ValueError("sweep either probability or safety_factor: each sets the other")
    axes = {name: np.asarray(to_array(name, values), np.float64) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not len(values):
            raise ValueError(f"{name} needs a list of values, but has shape {values.shape}")
        known[name]._replace(axes=("value",)).check(name, values)
    return axes


def chosen_items(problem: BaseProblem, item: int | str | None) -> np.ndarray:
    """A mask of the items that the scales apply to."""
    if item is None:
        return np.ones(problem.size, bool)
    if isinstance(item, str):
        if (count := (problem.names or ()).count(item)) != 1:
            raise ValueError(f"item must name one item, but {count} are called {item!r}")
        return np.array(problem.names) == item
    if checked_integer("item", item, least=0) >= problem.size:
        raise ValueError(f"item is {item}, but there are only {problem.size} items")
    return np.arange(problem.size) == item


def problem_at(problem: Any, point: dict[str, Any], varied: Varied) -> Any:
    """The problem at one point of the grid."""
    dtype = problem.dtype
    for name, own in varied.sides.items():
        problem = _with_limit(problem, own, point[name])
    others = (*SCALES, *varied.sides, *_profit_parameters(problem))
    changes = {name: a for name, a in point.items() if name not in others}
    mean, std, reward, profit_std = (
        xp.where(varied.items, point.get(name, 1.0), 1).astype(dtype)
        for name in (*SCALES, _PROFIT_STD)
    )

    def scaled(weights: Any) -> Any:
        return weights.adjusted((mean - 1) * weights.mean, std)

    if not problem.is_general:
        if changes.keys() & {"probability", "safety_factor"}:
            changes = {"probability": None, "safety_factor": None, "_risk": None} | changes
        problem = problem.replace(**changes, weights=scaled(problem.weights))
    elif (position := varied.resource) is not None:
        for measure, value in changes.items():
            problem = problem.asking(position, measure, value)
        problem = problem.changing(position, weights=scaled(problem.resources[position].weights))
    if (random := problem.random_profit) is not None:
        if (level := point.get(f"profit_{random.measure}")) is not None:
            random = random.asking(random.measure, level)
        weights = random.weights.adjusted((reward - 1) * random.weights.mean, reward * profit_std)
        return problem.replace(profit=random.replace(weights=weights))
    name = "profit" if getattr(problem, "rate", None) is None else "rate"
    return problem.replace(**{name: reward * getattr(problem, name)})


def _with_limit(problem: Any, own: VariedSide, value: Any) -> Any:
    if own.side == OF_A_RESOURCE:
        return problem.changing(own.constraint, **{problem.resources[own.constraint].side: value})
    constraints = list(problem.constraints)
    each = constraints[own.constraint]
    value = xp.where(value < own.minimum, xp.nan, value)
    value = xp.where(own.entries, value, getattr(each, own.side))
    constraints[own.constraint] = each.replace(**{own.side: value})
    return problem.replace(constraints=tuple(constraints))
