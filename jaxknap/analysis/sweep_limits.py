"""The limits of a problem's side constraints, as the parameters that `sweep` can vary."""

from collections import Counter
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..problems import BaseProblem, Groups, Limit, Problem, Resource
from ..problems.rows import rows_of_each

SCALES = ("mean_scale", "std_scale", "reward_scale")
"""Parameters that every problem has, so no limit can go by one of these names."""
OF_A_RESOURCE = "limit"
"""The `side` for a resource's limit. `constraint` is then its position among the resources."""


class Side(NamedTuple):
    """A constraint's lower or upper limit, as a parameter of a sweep."""

    constraint: int
    side: str
    row: int | None
    """None where the constraint's rows share it."""


class VariedSide(eqx.Module):
    """A side of a constraint, and a mask of its entries that take a point's value."""

    constraint: int = eqx.field(static=True)
    side: str = eqx.field(static=True)
    entries: Any
    minimum: Any = -np.inf
    """Values below this are invalid."""


def own_sides(problem: BaseProblem, places: dict[str, Side]) -> dict[str, VariedSide]:
    """For each name in `places`, the entries that it sets in the problem's own constraints."""
    found = {}
    for name, (position, side, row) in places.items():
        count = 0 if row is None else problem.constraints[position].row_count
        found[name] = VariedSide(
            position, side, np.True_ if row is None else np.arange(count) == row
        )
    return found


def merged_sides(problem: Problem, places: dict[str, Side], count: int) -> dict[str, VariedSide]:
    """`own_sides` for the merged `Limit` of a padded problem, which has `count` rows."""
    found = {}
    spans = list(rows_of_each(problem.constraints))
    for name, own in own_sides(problem, places).items():
        constraint, rows = spans[own.constraint]
        entries = np.zeros(count, bool)
        entries[rows] = own.entries
        found[name] = VariedSide(0, own.side, entries, constraint.numbers[own.side].low)
    return found


def limits_of(
    problem: BaseProblem, resource: int | None = None, is_named: bool = False
) -> dict[str, Side]:
    """Each limit that can vary, by each of its names.

    In a mix, "capacity" is that of the `resource` at this position; but unless that
    `is_named` by the user, that of a resource with this name.
    """
    found: dict[str, Side] = {}
    aliases: list[tuple[str, Side]] = []
    for position, each in enumerate(problem.constraints):
        if not isinstance(each, Groups | Limit):
            continue
        sides = [side for side in ("at_most", "at_least") if getattr(each, side) is not None]
        if not np.size(getattr(each, sides[0])):  # it has no rows
            continue
        is_limit = isinstance(each, Limit)
        rows: dict[str, int | None] = {f"[{key}]": row for row, key in enumerate(each.row_keys)}
        if not rows or (is_limit and each.row_count == 1):
            rows = {"": None}
        # A plain name means the upper limit, unless the row has only a lower one.
        first, last = (np.ravel(np.asarray(getattr(each, sides[i]))) for i in (0, -1))
        only_lower = np.isinf(first) & (last > (-np.inf if is_limit else 0))
        for key, row in rows.items():
            found |= {f"{side}_{position}{key}": Side(position, side, row) for side in sides}
            main = Side(position, sides[-1] if only_lower[row or 0] else sides[0], row)
            names = [each.name, "limit" if is_limit else "group" * bool(key)]
            aliases += [(name + key, main) for name in dict.fromkeys(names) if name]
    reserved = [*SCALES, *problem.numbers]
    if problem.random_profit is not None:
        reserved += [f"profit_{name}" for name in ("probability", "cvar", "std_scale")]
    if problem.is_general:
        reserved += [*Resource.numbers, "capacity"]
        for k, own in enumerate(problem.resources):
            aliases += [(own.name, Side(k, OF_A_RESOURCE, None))] if own.name else []
            listed = (i for i, each in enumerate(problem.constraints) if each is own)
            found |= {f"{own.side}_{i}": Side(k, OF_A_RESOURCE, None) for i in listed}
            resource = k if own.name == "capacity" and not is_named else resource
        found |= {} if resource is None else {"capacity": Side(resource, OF_A_RESOURCE, None)}
    taken = Counter([name for name, _ in aliases] + reserved)
    return {name: place for name, place in aliases if taken[name] == 1} | found
