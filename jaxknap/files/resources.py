"""From a table of items to a problem with several resources.

1. The caller reads the table once for each resource, as if that were the only one.
2. Leave out the items that any of those tables lacks.
3. Make a problem of each, so that all have the same copies, and take its weights.
4. Pair the scenarios of a joint constraint.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.labels import paired_order
from ..core.text import warn
from ..problems import BaseProblem, Joint, Knapsack, Problem, Resource
from .assembly import REQUIREMENTS
from .items.copies import Copies
from .items.incomplete import OFFER
from .items.resource_options import AskedResource
from .items.table import Table
from .random_profit import MEASURES, ProfitError
from .tabled import problem_of_table, with_fewer_items


def problem_of_tables(
    own: Table | None,
    tables: Sequence[Table],
    resources: Sequence[AskedResource],
    joint: Any,
    given: dict[str, Any],
    distribution: str | None,
    constraints: list[Any],
    skip: bool,
) -> tuple[BaseProblem, Copies | None]:
    """`own` is the table for the problem's own capacity, if it has one."""
    complete = _complete_in_all([own, *tables] if own else tables)
    tables = [with_fewer_items(each, complete) for each in tables]
    members = [k for k, each in enumerate(resources) if joint is not None and not each.measure]
    if joint is not None:
        tables = _with_paired_members(tables, resources, members, skip)

    default = {name: given[name] for name in REQUIREMENTS if name in given and joint is None}
    stated = []
    alone = []
    for table, asked, name in zip(tables, resources, _names(resources), strict=True):
        if not (asked.measure or default or joint is not None):
            raise ValueError(
                f"the resource {asked.heading!r} needs a measure of risk: end it with @99%, "
                "@cvar=95% or @penalty=5, or give --probability or --joint"
            )
        try:
            alone.append(_with_weights_of(table, given, distribution, constraints))
            numbers = {asked.side: asked.limit} | (asked.measure or default)
            stated.append(Resource(alone[-1][0].weights, **numbers, name=name))
        except ProfitError:
            raise
        except ValueError as error:
            raise ValueError(f"resource {asked.heading!r}: {error}") from None
    # The `Joint` takes the place of its first member.
    listed: list[Any] = [each for k, each in enumerate(stated) if k not in members[1:]]
    if members:
        listed[members[0]] = Joint([stated[k] for k in members], joint)

    if own is not None:
        own = with_fewer_items(own, complete)
        problem, copies = problem_of_table(own, given, distribution, constraints)
        return problem.with_constraints(listed), copies
    if (unused := given.keys() & set(REQUIREMENTS)) and (
        members or all(a.measure for a in resources)
    ):
        raise ValueError(
            f"{min(unused)} applies to nothing: there is no capacity, and each resource has a "
            "measure of risk or is joint"
        )
    first, copies = alone[0]
    if first.rate is not None and len({each.heading for each in resources}) > 1:
        raise ValueError(
            "a rate is per unit of one weight, but there are several resources: give a profit for "
            "each item, or state that weight with --capacity"
        )
    profit = first.random_profit or first.expected_profit
    return Knapsack(profit, [*first.constraints, *listed], names=first.names), copies


def problem_without_weights(
    table: Table, given: dict[str, Any], constraints: list[Any]
) -> tuple[BaseProblem, Copies | None]:
    """Just the profits and the linear constraints."""
    table = table._replace(
        fields=table.fields | {"mean": np.zeros(len(table.complete)), "std": 0.0}
    )
    own, copies = _with_weights_of(table, given, None, constraints)
    return Knapsack(
        own.random_profit or own.expected_profit, own.constraints, names=own.names
    ), copies


def _complete_in_all(tables: Sequence[Table]) -> np.ndarray:
    marks = [each.complete for each in tables]
    if len(set(map(len, marks))) > 1:
        raise ValueError("a row is a total for some resources, but not for all: remove it")
    if not (complete := np.all(marks, axis=0)).any():
        raise ValueError("no item has the numbers of all resources")
    return complete


def _names(resources: Sequence[AskedResource]) -> list[str]:
    """Their headings. A further limit on one column adds its side, or else its measure."""
    names = []
    for k, asked in enumerate(resources):
        earlier = [each for each in resources[:k] if each.heading == asked.heading]
        if any(each.side != asked.side for each in earlier):
            names.append(f"{asked.heading}_{asked.side}")
        elif asked.measure and any(each.measure.keys() != asked.measure.keys() for each in earlier):
            names.append(f"{asked.heading}_{min(asked.measure)}")
        else:
            names.append(asked.heading)
    return names


def _with_paired_members(
    tables: Sequence[Table], resources: Sequence[AskedResource], members: list[int], skip: bool
) -> list[Table]:
    """All tables, with the scenarios of the joint constraint's `members` in one order."""
    if not members:
        raise ValueError("--joint (joint=) is for the resources without @, but there is none")
    for k in members:
        if "samples" not in tables[k].fields:
            raise ValueError(
                "--joint (joint=) needs observations of its resources that were made together: "
                f"give --observations {resources[k].heading}=FILE"
            )
    found = list(tables)
    if all(tables[k].scenario_labels for k in members):
        paired = _paired([tables[k] for k in members], [resources[k] for k in members], skip)
        for k, table in zip(members, paired, strict=True):
            found[k] = table
    return found


def _with_weights_of(
    table: Table, given: dict[str, Any], distribution: str | None, constraints: list[Any]
) -> tuple[Problem, Copies | None]:
    """A problem with one resource's weights, whose capacity and probability mean nothing."""
    is_observed = "samples" in table.fields or table.histories is not None
    options: dict[str, Any] = {"capacity": 0.0, "probability": 0.5}
    options |= {name: given[name] for name in ("profit", *MEASURES) if name in given}
    if "std" in given and not (is_observed or table.fields.keys() & {"std", "variance"}):
        options["std"] = given["std"]
    return problem_of_table(table, options, None if is_observed else distribution, constraints)


def _paired(tables: list[Table], resources: list[AskedResource], skip: bool) -> list[Table]:
    """The tables with their scenarios in one order: by their times, if those tell them apart."""
    stated: list[Any] = [each.scenario_labels for each in tables]
    have_times = all(each.times is not None for each in stated)
    by_time = have_times and all(len(set(each.times)) == len(each.times) for each in stated)
    labels = [each.times if by_time else each.positions for each in stated]
    samples = [each.fields["samples"] for each in tables]
    if not by_time:
        cause = "their times repeat" if have_times else "not all have times"
        warn(f"The joint resources' observations are paired by position, since {cause}.")
        skip = skip and len({each.length for each in stated}) == 1
    common = set(labels[0]).intersection(*labels[1:])
    if skip and common and (lacking := set().union(*labels) - common):
        warn(f"Left out {len(lacking):,} of the observations, which not all joint resources have.")
        samples = [a[[b in common for b in own]] for a, own in zip(samples, labels, strict=True)]
        labels = [[label for label in own if label in common] for own in labels]
    elif not by_time and len(set(map(len, labels))) == 1 and len(common) < len(labels[0]):
        raise ValueError(
            "the joint resources' observations are not paired, since they lack different rows: "
            f"give each row a time of its own, or keep those that all have with {OFFER}"
        )
    orders = paired_order([repr(a.heading) for a in resources], list(map(len, labels)), labels)
    return [
        table._replace(fields=table.fields | {"samples": rows if order is None else rows[order]})
        for table, rows, order in zip(tables, samples, orders, strict=True)
    ]
