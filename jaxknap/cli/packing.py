"""The report of `pack`."""

from typing import Any

import numpy as np

from ..analysis.bins import BinFigures, members_of_bins, observed_loads
from ..analysis.data_checks import risks_of_loads
from ..analysis.decisions import counted, listed
from ..core.backend import in_numpy
from ..core.solution import Status
from ..core.text import item_names, percentage, printable, text_table
from ..packing import Packing
from ..problems import load_alone
from .reports import (
    LOAD_FIGURES,
    NO_TIME_FOR_RISKS,
    SHOWN,
    Report,
    gap_note,
    growth_words,
    item_numbers,
    labelled,
    shortened,
    status_words,
    stopped_before,
)
from .resources import asked_words

_LONGEST_LIST = 400


def packing_report(
    problem: Any,
    found: Packing,
    bins: int | None,
    figures: list[BinFigures],
    unpooled: Packing | None,
) -> Report:
    """The report of a packing, with the `figures` of each resource.

    `unpooled` is the packing without risk pooling, if any.
    """
    status = Status(int(found.status))
    names = item_names(problem.names, problem.size)
    members = members_of_bins(problem, found)
    exists = found.count >= 0
    prefixes = [f"{name} " for name in problem.resource_names] if problem.is_general else [""]
    columns = {
        prefix + name: getattr(own, name).tolist()
        for prefix, own in zip(prefixes, figures, strict=True)
        for name in LOAD_FIGURES
    }
    joint_risks = _joint_risks(problem, found)
    columns |= joint_risks
    record: dict[str, Any] = {"bin": found.bin if exists else None}
    record |= {"count": int(found.count) if exists else None, "value": found.value}
    record |= {"bound": found.bound, "status": status.name.lower(), "ok": bool(found.ok)}
    record |= {"names": problem.names, "stats": found.stats}
    record["bins"] = [
        {"items": own} | {name: column[number] for name, column in columns.items()}
        for number, own in enumerate(members)
    ]
    if bins is None and not problem.is_general:
        record["count_without_pooling"] = (
            None if unpooled is None or unpooled.count < 0 else unpooled.count
        )
        record["bound_without_pooling"] = None if unpooled is None else unpooled.bound

    lines = _summary(problem, found, bins, unpooled)
    if exists and not problem.is_general and problem.weights.scenarios is not None:
        worst = risks_of_loads(problem, observed_loads(problem.weights.scenarios, found))
        record["risk_if_grown"] = worst
        lines["If weights grow"] = f"{growth_words(worst)}, in the worst bin"
    if method := max((own.method for own in figures), default=""):
        lines["Risks"] = f"some are found {method}"
    parts = [labelled(lines)]
    if members:
        shown: dict[str, Any] = {"bin": range(len(members))}
        for prefix, own, resource in zip(prefixes, figures, problem.resources, strict=True):
            shown |= {f"{prefix}load": own.load, f"{prefix}std": own.load_std}
            shown[f"{prefix}risk"] = list(map(percentage, own.overload_probability[:SHOWN]))
            shown |= {} if resource.penalty is None else {f"{prefix}overload": own.overload}
        shown |= {name: list(map(percentage, own[:SHOWN])) for name, own in joint_risks.items()}
        lists = (counted(names[item] for item in own) for own in members[:SHOWN])
        shown["items"] = [shortened(each, _LONGEST_LIST) for each in lists]
        parts.append(text_table(shown, SHOWN))
        parts += [NO_TIME_FOR_RISKS] * any(np.isnan(a.overload_probability).any() for a in figures)
    if exists and (found.bin < 0).any():
        left_out = shortened(listed(names, np.less(found.bin, 0)), _LONGEST_LIST)
        parts.append(f"Left out: {printable(left_out)}")
    table = _item_table(problem, found, columns)
    return Report("\n\n".join(parts), record, table, status)


def _joint_risks(problem: Any, found: Packing) -> dict[str, list[float]]:
    """For each `Joint`, the probability in each bin that any of its resources fails."""
    risks = {}
    for span, joint in problem.joints.items():
        fails = False
        for k in span:
            alone = load_alone(problem, k)
            loads = observed_loads(alone.weights.scenarios, found)
            passes = loads > alone.resource.largest_fitting_load()
            fails = fails | (passes != (problem.resources[k].at_least is not None))
        name = joint.name or "joint" + f" {span.start}" * (len(problem.joints) > 1)
        risks[f"{name} risk"] = np.mean(fails, axis=1).tolist()
    return risks


def _summary(
    problem: Any, found: Packing, bins: int | None, unpooled: Packing | None
) -> dict[str, str]:
    from ..packing.schedule import GAP_FOR_MANY, MANY_ITEMS  # loads Numba

    status = Status(int(found.status))
    bound = float(found.bound)
    lines = {"Status": status_words(status).replace("selection", "packing")}
    if status == Status.NOT_CONVERGED:
        lines["Status"] = "feasible, and as near the bound as this search comes"
        if problem.size > MANY_ITEMS:
            lines["Status"] += f": beyond {MANY_ITEMS:,} items, it ends within {GAP_FOR_MANY:.0%}"
    if found.count < 0:
        if status == Status.FAILED:
            return {"Status": "failed: the items that must be packed have no feasible packing"}
        lines["Status"] = stopped_before(status, "packing")
    else:
        lines["Bins"] = f"{found.count:,}" + f" of {bins or 0:,}" * (bins is not None)
    if bins is None:
        lines["Bound"] = f"no packing has fewer than {bound:,.0f}"
    else:
        value = float(found.value)
        lines |= {"Value": f"{value + 0:.10g}"} if found.count >= 0 else {}
        # At a proven value of 0, hide the rounding error in the bound.
        bound = value if found.ok and not value else bound
        lines["Bound"] = f"{bound + 0:.10g}{gap_note(value, bound)}"
    if problem.is_general:
        asked = zip(problem.resource_names, asked_words(problem), strict=True)
        words = printable("; ".join(f"{name} {each}" for name, each in asked))
        return lines | (
            {"Each bin": f"{words}; that is for each bin, not for all at once"} if words else {}
        )
    if unpooled is not None:
        lines["Without pooling"] = _without_pooling(found, unpooled)
    elif bins is None and found.count > 0:
        lines["Without pooling"] = "no packing was found, with a reserve for each item alone"
    capacity = f"{float(problem.capacity):.10g}"
    if problem.is_chance:
        with in_numpy():
            risk = float(problem.on_host().risk)
        lines["Each bin"] = (
            f"passes {capacity} with a chance of at most {100 * risk:.7g}%; "
            "that is for each bin, not for all at once"
        )
    else:
        lines["Each bin"] = f"pays for its own load beyond {capacity}"
    return lines


def _without_pooling(found: Packing, unpooled: Packing) -> str:
    """The line on pooling. It claims only the saving that the unpooled lower bound proves."""
    count = int(unpooled.count)
    lower = int(unpooled.bound)
    if count < 0:
        needed = f"at least {lower:,}"
    else:
        needed = f"{count:,}" if count == lower else f"{lower:,} to {count:,}"
    if unpooled is found:
        effect = "nothing varies, so pooling saves none"
    elif lower > found.count or lower == count == found.count:
        effect = (
            f"pooling saves {'at least ' * (count != lower or not found.ok)}{lower - found.count:,}"
        )
    elif 0 <= count < found.bound:
        effect = "that would not meet the probability"
    else:
        effect = "no saving by pooling is proven"
    return f"{needed}, with a reserve for each item alone: {effect}"


def _item_table(problem: Any, found: Packing, columns: dict[str, list]) -> dict[str, Any]:
    """A row for each item, with the figures of its bin."""
    table = {"item": item_names(problem.names, problem.size), "bin": found.bin}
    of_bins = {f"bin_{name}": np.append(own, np.nan)[found.bin] for name, own in columns.items()}
    return table | item_numbers(problem) | of_bins
