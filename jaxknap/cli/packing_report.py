"""The report of `pack` and of `balance`."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..analysis.bins import (
    BinFigures,
    by_type,
    capacities_of_bins,
    limits_of_types,
    members_of_bins,
    numbers_of_bins,
    observed_loads,
    used_bins,
)
from ..analysis.data_checks import risks_of_loads
from ..analysis.decisions import counted, listed
from ..core.backend import in_numpy
from ..core.solution import Status
from ..core.text import item_names, percentage, printable, text_table
from ..packing import Bin, Packing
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


class Question(NamedTuple):
    bins: int | None
    """How many there are, if that is given."""
    types: list[Bin] | None = None
    balanced: int | None = None
    """For `balance`, the position of the resource whose capacity is sought."""

    @property
    def is_fewest(self) -> bool:
        return self.bins is None and self.types is None

    def type_names(self, found: Packing) -> list[str]:
        """That of each bin."""
        names = [each.name or f"type {k}" for k, each in enumerate(self.types or ())]
        return [names[k] for k in np.asarray(found.bin_type)[: max(int(found.count), 0)]]


def packing_report(
    problem: Any,
    found: Packing,
    question: Question,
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
    of_bins = _sizes_and_types(problem, found, question, prefixes)
    columns = of_bins | columns | joint_risks
    record: dict[str, Any] = {"bin": found.bin if exists else None}
    record |= {"count": int(found.count) if exists else None, "value": found.value}
    record |= {"bound": found.bound, "status": status.name.lower(), "ok": bool(found.ok)}
    record |= {"names": problem.names, "stats": found.stats}
    numbers = numbers_of_bins(found).tolist()
    record["bins"] = [
        {"items": own}
        | ({} if found.bin_type is None else {"bin": numbers[k]})
        | {name: column[k] for name, column in columns.items()}
        for k, own in enumerate(members)
    ]
    if question.types:
        record |= {"cost": found.cost, "bin_type": np.asarray(found.bin_type)[: len(members)]}
    if question.is_fewest and not problem.is_general:
        record["count_without_pooling"] = (
            None if unpooled is None or unpooled.count < 0 else unpooled.count
        )
        record["bound_without_pooling"] = None if unpooled is None else unpooled.bound

    lines = _summary(problem, found, question, unpooled)
    if exists and not problem.is_general and problem.weights.scenarios is not None:
        loads = observed_loads(problem.weights.scenarios, found)
        of_types = by_type(problem, found) or [(problem, np.arange(0))]
        risks = [risks_of_loads(own, loads[bins]) for own, bins in of_types]
        worst = {more: max(each[more] for each in risks) for more in risks[0]}
        record["risk_if_grown"] = worst
        lines["If weights grow"] = f"{growth_words(worst)}, in the worst bin"
    if method := max((own.method for own in figures), default=""):
        lines["Risks"] = f"some are found {method}"
    parts = [labelled(lines)]
    if members:
        shown: dict[str, Any] = {"bin": numbers} | (of_bins if found.bin_type is not None else {})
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


def _sizes_and_types(
    problem: Any, found: Packing, question: Question, prefixes: list[str]
) -> dict[str, list]:
    """The columns that tell unequal bins apart."""
    columns: dict[str, list] = {}
    if question.types:
        costs = np.array([float(each.cost) for each in question.types])
        used = np.asarray(found.bin_type)[: max(int(found.count), 0)]
        columns = {"type": question.type_names(found), "cost": costs[used].tolist()}
    for k, prefix in enumerate(prefixes if found.capacities is not None else ()):
        if problem.resources[k].at_most is not None:
            heading = "capacity" if prefix == "capacity " else f"{prefix}capacity"
            columns[heading] = capacities_of_bins(problem, found, k).tolist()
    return columns


def _joint_risks(problem: Any, found: Packing) -> dict[str, list[float]]:
    """For each `Joint`, the probability in each bin that any of its resources fails."""
    risks = {}
    for span, joint in problem.joints.items():
        fails = False
        for k in span:
            loads = observed_loads(problem.resources[k].weights.scenarios, found)
            passes = np.zeros(loads.shape, bool)
            for own, bins in by_type(problem, found):
                passes[bins] = loads[bins] > load_alone(own, k).resource.largest_fitting_load()
            fails = fails | (passes != (problem.resources[k].at_least is not None))
        name = joint.name or "joint" + f" {span.start}" * (len(problem.joints) > 1)
        risks[f"{name} risk"] = np.mean(fails, axis=1).tolist()
    return risks


def _summary(
    problem: Any, found: Packing, question: Question, unpooled: Packing | None
) -> dict[str, str]:
    status = Status(int(found.status))
    if found.count < 0 and status == Status.FAILED:
        where = f" in {question.bins or 0:,} of these bins" * bool(question.bins)
        return {"Status": f"failed: the items that must be packed have no feasible packing{where}"}
    lines = {"Status": _status_line(problem, found, question)}
    if found.count >= 0:
        lines["Bins"] = f"{found.count:,}" + f" of {question.bins or 0:,}" * bool(question.bins)
    if question.types and found.count > 0:
        used = Counter(question.type_names(found)).items()
        lines["Bins"] += printable(": " + ", ".join(f"{name} ×{count:,}" for name, count in used))
    lines |= _objective_lines(problem, found, question)
    if unpooled is not None:
        lines["Without pooling"] = _without_pooling(found, unpooled)
    elif question.is_fewest and found.count > 0 and not problem.is_general:
        lines["Without pooling"] = "no packing was found, with a reserve for each item alone"
    return lines | ({"Each bin": words} if (words := _each_bin(problem, found)) else {})


def _status_line(problem: Any, found: Packing, question: Question) -> str:
    from ..packing.balancing.bisection import SHARE_OF_GAP  # loads Numba
    from ..packing.schedule import GAP_FOR_MANY, MANY_ITEMS

    status = Status(int(found.status))
    if found.count < 0:
        return stopped_before(status, "packing")
    if status != Status.NOT_CONVERGED:
        return status_words(status).replace("selection", "packing")
    gap = 100 * GAP_FOR_MANY * (1 if question.balanced is None else SHARE_OF_GAP)
    reason = f": beyond {MANY_ITEMS:,} items, it ends within {gap:g}%" * (problem.size > MANY_ITEMS)
    return f"feasible, and as near the bound as this search comes{reason}"


def _objective_lines(problem: Any, found: Packing, question: Question) -> dict[str, str]:
    bound = float(found.bound)
    if question.is_fewest:
        return {"Bound": f"no packing has fewer than {bound:,.0f}"}
    value = float(found.cost if found.cost is not None else found.value)
    # At a proven value of 0, hide the rounding error in the bound.
    bound = value if found.ok and not value else bound
    if question.types:
        heading = "Cost"
        words = f"no packing costs less than {bound + 0:.10g}{gap_note(-value, -bound)}"
    elif question.balanced is not None:
        heading = "Capacity"
        words = f"no packing needs less than {bound + 0:.10g}{gap_note(-value, -bound)}"
    else:
        heading = "Value"
        words = f"{bound + 0:.10g}{gap_note(value, bound)}"
    note = ", with the expected penalties" * bool(question.types and problem.has_cost)
    return ({heading: f"{value + 0:.10g}{note}"} if found.count >= 0 else {}) | {"Bound": words}


def _each_bin(problem: Any, found: Packing) -> str:
    limits = [
        "its capacity" if len(own) > 1 or np.isnan(own).any() else f"{own[0]:.10g}"
        for own in map(np.unique, np.transpose(limits_of_types(problem, found)))
    ]
    not_jointly = "; that is for each bin, not for all at once"
    if problem.is_general:
        asked = zip(problem.resource_names, asked_words(problem, limits), strict=True)
        words = printable("; ".join(f"{name} {each}" for name, each in asked))
        return words and words + not_jointly
    if not problem.is_chance:
        return f"pays for its own load beyond {limits[0]}"
    with in_numpy():
        risk = float(problem.on_host().risk)
    return f"passes {limits[0]} with a chance of at most {100 * risk:.7g}%{not_jointly}"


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
    rank = used_bins(found).of_item
    of_bins = {
        f"bin_{name}": np.append(own, "" if name == "type" else np.nan)[rank]
        for name, own in columns.items()
    }
    return table | item_numbers(problem) | of_bins
