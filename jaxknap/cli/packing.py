"""The report of `pack`."""

from functools import partial
from typing import Any

import numpy as np

from ..analysis import Evaluation, plot_packing
from ..analysis.backtests import risks_if_grown
from ..analysis.bins import each_bin
from ..analysis.decisions import counted, listed
from ..core.backend import in_numpy
from ..core.solution import Status
from ..core.text import item_names, printable, text_table
from ..packing import Packing
from ..problems import Problem
from .reports import (
    LOAD_FIGURES,
    SHOWN,
    Report,
    gap_note,
    growth_words,
    item_numbers,
    labelled,
    shortened,
    status_words,
)

_LONGEST_LIST = 400


def packing_report(
    problem: Problem,
    found: Packing,
    bins: int | None,
    figures: list[tuple[Evaluation, bool]],
    alone: Packing | None,
) -> Report:
    """`figures` has each bin's, and whether they are simulated. `alone` is without pooling."""
    status, names = Status(int(found.status)), item_names(problem.names, problem.size)
    members, grown = [], []
    for items, own, x in each_bin(problem, found):
        members.append(list(items))
        grown.append(risks_if_grown(own, x))
    if found.count == 0:
        grown.append(risks_if_grown(problem, np.zeros(problem.size)))
    columns = {name: [float(getattr(own, name)) for own, _ in figures] for name in LOAD_FIGURES}
    exists = found.count >= 0
    count_alone = None if alone is None or alone.count < 0 else alone.count
    record: dict[str, Any] = {"bin": found.bin if exists else None}
    record |= {"count": int(found.count) if exists else None, "value": found.value}
    record |= {"bound": found.bound, "status": status.name.lower(), "ok": bool(found.ok)}
    record |= {"names": problem.names, "stats": found.stats}
    record["bins"] = [
        {"items": own} | {name: column[number] for name, column in columns.items()}
        for number, own in enumerate(members)
    ]
    if bins is None:
        record["count_without_pooling"] = count_alone

    lines = _summary(problem, found, bins, count_alone)
    if risks := [each for each in grown if each]:
        worst = record["risk_if_grown"] = {k: max(each[k] for each in risks) for k in risks[0]}
        lines["If weights grow"] = f"{growth_words(worst)}, in the worst bin"
    if any(simulated for _, simulated in figures):
        lines["Risks"] = "some are found by simulation"
    parts = [labelled(lines)]
    if members:
        shown: dict[str, Any] = {"bin": range(len(members)), "load": columns["load"]}
        shown["deviation"] = columns["load_std"]
        shown["risk"] = [f"{100 * risk:.4g}%" for risk in columns["overload_probability"]]
        shown |= {} if problem.is_chance else {"overload": columns["overload"]}
        lists = (counted(names[item] for item in own) for own in members[:SHOWN])
        shown["items"] = [shortened(each, _LONGEST_LIST) for each in lists]
        parts.append(text_table(shown, SHOWN))
    if exists and (found.bin < 0).any():
        left_out = shortened(listed(names, np.less(found.bin, 0)), _LONGEST_LIST)
        parts.append(f"Left out: {printable(left_out)}")
    table = _item_table(problem, found, columns)
    return Report("\n\n".join(parts), record, table, status, partial(plot_packing, problem, found))


def _summary(problem: Problem, found: Packing, bins: int | None, alone: Any) -> dict[str, str]:
    status, bound = Status(int(found.status)), float(found.bound)
    lines = {"Status": status_words(status).replace("selection", "packing")}
    if status == Status.NOT_CONVERGED:
        lines["Status"] = "feasible, and as near the bound as this search comes"
    if found.count < 0:
        if status == Status.FAILED:
            return {"Status": "failed: the items that must be packed have no feasible packing"}
        lines["Status"] = "stopped before any feasible packing was found"
    else:
        lines["Bins"] = f"{found.count:,}" + f" of {bins or 0:,}" * (bins is not None)
    if bins is None:
        lines["Bound"] = f"no packing has fewer than {bound:,.0f}"
    else:
        value = float(found.value)
        lines |= {"Value": f"{value + 0:.10g}"} if found.count >= 0 else {}
        bound = value if found.ok and not value else bound  # which hides a sliver of rounding
        lines["Bound"] = f"{bound + 0:.10g}{gap_note(value, bound)}"
    if alone is not None:
        saved = alone - found.count
        effect = f"pooling saves {saved:,}" if saved >= 0 else "that would not meet the probability"
        effect = effect if saved >= 0 or found.ok else "pooling has saved none"
        lines["Without pooling"] = f"{alone:,}, with a reserve for each item alone: {effect}"
    elif bins is None and found.count > 0:
        lines["Without pooling"] = "no packing was found, with a reserve for each item alone"
    capacity = f"{float(problem.capacity):.10g}"
    if problem.is_chance:
        with in_numpy():
            risk = float(problem.on_host().risk)  # type: ignore[attr-defined]
        lines["Each bin"] = (
            f"passes {capacity} with a chance of at most {100 * risk:.7g}%; "
            "that is for each bin, not for all at once"
        )
    else:
        lines["Each bin"] = f"pays for its own load beyond {capacity}"
    return lines


def _item_table(problem: Problem, found: Packing, columns: dict[str, list]) -> dict[str, Any]:
    """A row for each item, with the figures of its bin."""
    table = {"item": item_names(problem.names, problem.size), "bin": found.bin}
    of_bins = {f"bin_{name}": np.append(own, np.nan)[found.bin] for name, own in columns.items()}
    return table | item_numbers(problem) | of_bins
