"""The part of a report that shows each of several resources."""

from typing import Any

import numpy as np

from ..analysis import Evaluation
from ..analysis.figures import OF_A_LOAD
from ..core import deadline
from ..core.solution import Solution
from ..core.text import percentage, text_table
from ..problems import BaseProblem
from ..relaxation import Newton, relax

_MAX_CONIC_WORK = 2e7
"""Tuning: with more numbers times items, the cone solver would take longer than a report should."""
_MIN_CONIC_SECONDS = 1.0
_NEGLIGIBLE = 1e-10
"""A shadow price is rounding if it values the whole resource below this fraction of the profits."""


def shadow_prices(problem: Any, solution: Solution, seconds: float) -> tuple[Any, str]:
    """Each resource's shadow price, or None if there is no time for them; and a line on them."""
    if "resource_prices" in solution.stats:
        return np.asarray(solution.stats["resource_prices"]), ""
    if problem.random_profit is not None and not problem.random_profit.is_concave:
        return None, "A quantile of observed profits gives no shadow prices."
    are_fitted = [not (a.weights.exact or a.measure == "safety_factor") for a in problem.resources]
    convex = problem.with_resources(
        each.replace(weights=each.weights.normal_fit()) if is_fitted else each
        for each, is_fitted in zip(problem.resources, are_fitted, strict=True)
    )
    work = problem.size * sum(np.size(value) for _, _, value in convex.walk_all())
    is_slow = not Newton.takes(convex) and (work > _MAX_CONIC_WORK or seconds < _MIN_CONIC_SECONDS)
    if is_slow or deadline.has_passed() or not (relaxed := relax(convex)).ok:
        return None, "For the shadow prices, use the command relax."
    note = (
        "Shadow prices, and which resources bind, are those of the relaxation"
        + ", on normal weights" * any(are_fitted)
    )
    return np.asarray(relaxed.stats["resource_prices"]), f"{note}."


def resource_records(problem: BaseProblem, figures: Evaluation, prices: Any) -> list[dict]:
    records = []
    noise = _NEGLIGIBLE * float(np.abs(problem.expected_profit).sum())
    parts = zip(problem.resource_names, problem.separate_resources, figures.resources, strict=True)
    for k, (name, resource, load) in enumerate(parts):
        record: dict[str, Any] = {"name": name, resource.side: resource.limit}
        record |= {resource.measure: getattr(resource, resource.measure)}
        record |= {figure: getattr(load, figure) for figure in OF_A_LOAD}
        record |= {"tail_mean": load.cvar, "joint_probability": load.joint_probability}
        price = None if prices is None else float(prices[k])
        if (
            price
            and abs(price)
            * float(resource.limit + resource.weights.mean.sum() + resource.weights.std.sum())
            < noise
        ):
            price = 0.0
        binds = None if price is None else price != 0
        records.append(record | {"shadow_price": price, "binds": binds})
    return records


def asked_words(problem: BaseProblem, limits: list[str] | None = None) -> list[str]:
    """What each resource asks, such as "<= 16 at 99%". `limits` are words in place of its own."""
    limits = limits or [f"{float(each.limit):.10g}" for each in problem.resources]
    words = []
    for k, each in enumerate(problem.separate_resources):
        number = float(getattr(each, each.measure))
        measure = {
            "probability": f"at {100 * number:.10g}%",
            "cvar": f"in CVaR at {100 * number:.10g}%",
            "safety_factor": f"by {number:g} std",
            "penalty": f"or pay {number:g}",
        }[each.measure]
        jointly = " jointly" * any(k in span for span in problem.joints)
        words.append(f"{'>=' if each.at_most is None else '<='} {limits[k]} {measure}{jointly}")
    return words


def resource_lines(problem: BaseProblem, records: list[dict]) -> str:
    table: dict[str, Any] = {"resource": problem.resource_names, "asks": asked_words(problem)}

    def add(heading: str, name: str, show: Any = float) -> None:
        if any(each[name] is not None for each in records):
            table[heading] = ["" if each[name] is None else show(each[name]) for each in records]

    add("load", "load")
    add("std", "load_std")
    add("risk", "overload_probability", lambda risk: percentage(float(risk)))
    add("joint risk", "joint_probability", lambda fits: percentage(1 - float(fits)))
    add("CVaR", "tail_mean")
    add("shadow price", "shadow_price")
    add("binds", "binds", lambda binds: "yes" if binds else "no")
    return text_table(table, len(records))
