"""The reports of `solve --best`, `frontier` and `explain`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..analysis import Explanation, Frontier, explanations, frontiers, plot_flips, plot_frontier
from ..analysis.decisions import changes, status_names
from ..core.solution import Solution, Status
from ..core.text import item_names, text_table
from ..problems import Problem
from .reports import SHOWN, Report, labelled, shortened, status_words


def _text(table: dict[str, Any]) -> str:
    lists = {name: list(map(shortened, table[name][:SHOWN])) for name in ("adds", "drops")}
    return text_table(table | lists, SHOWN)


def _rows(table: dict[str, Any], selections: Any, name: str) -> list[dict[str, Any]]:
    """For JSON: a record for each row of a table, with its selection under this name."""
    rows = zip(*table.values(), selections, strict=True)
    return [dict(zip((*table, name), row, strict=True)) for row in rows]


def with_alternatives(
    best: Report, problem: Problem, found: Solution, risks: Sequence[float], differ_by: int
) -> Report:
    """The report of the best selection, and then each answer as what it adds to that and drops.

    `risks` has one for each answer that exists, or one if none does.
    """
    count = len(risks)
    x, value, bound = (np.asarray(a)[:count] for a in (found.x, found.value, found.bound))
    table: dict[str, Any] = {"rank": list(range(1, count + 1)), "value": value}
    table |= {"loss": value[0] - value, "overload_probability": np.array(risks)}
    table |= {"bound": bound, "status": status_names(found.status[:count])}
    table |= changes(item_names(problem.names, problem.size), x[0], x)
    record = best.record | {"alternatives": _rows(table, x, "x") if np.isfinite(value[0]) else []}
    if np.isnan(value[0]):
        return best._replace(record=record)
    status = Status(int(np.max(found.status, where=found.status != Status.FAILED, initial=0)))
    idle = ("bound", "status") if set(table["status"]) == {"optimal"} else ()
    shown = {name: column for name, column in table.items() if name not in idle}
    shown["overload_probability"] = [f"{100 * risk:.4g}%" for risk in risks]
    shown = {name.replace("overload_probability", "risk"): each for name, each in shown.items()}
    apart = f", each differing from all before it in {differ_by} items or more" * (differ_by > 1)
    lines = [best.text, "", f"The best selections{apart}:", _text(shown)]
    if count < len(found.value):
        complete = found.status[count] == Status.FAILED
        lines.append("There are no more." if complete else f"No more found: {_why(status)}.")
    record |= {"all_status": status.name.lower()}
    return best._replace(text="\n".join(lines), record=record, table=table, status=status)


def _why(status: Status) -> str:
    return status_words(status).partition(";")[0]


def frontier_report(found: Frontier) -> Report:
    table, status = found.table(), Status(int(found.status.max()))
    exists = not np.isnan(found.value[0])
    record: dict[str, Any] = {"status": status.name.lower(), "names": found.names}
    record |= {"steps": _rows(table, found.x, "x") if exists else []}
    span = f"from {100 * found.lowest:.10g}% to {100 * found.highest:.10g}%"
    lines = [labelled({"Status": _why(status)})]
    if exists:
        lines.append(labelled({"Steps": f"{len(found.value):,}, for probabilities of fit {span}"}))
        if status == Status.OPTIMAL and found.fit_probability[-1] < found.highest:
            lines.append("No selection that keeps the constraints is safer than the last.")
        lines += ["", "Each step adds to the one before, and drops from it:"]
        lines.append(_text(frontiers.readable(table)))
    return Report("\n".join(lines), record, table, status, partial(plot_frontier, found))


def with_flips(best: Report, found: Explanation) -> Report:
    """The report of the best selection, and then each item's flip. Copies share a row."""
    table, status = found.table(), Status(int(np.max(found.status)))
    # JSON has no infinity, so it says in a field of its own which items have no flip.
    flips = [
        1.0 * x if np.isfinite(loss) else None
        for x, loss in zip(found.flips, found.loss, strict=True)
    ]
    rows = _rows(table | {"possible": (found.loss != np.inf).tolist()}, flips, "flip")
    record = best.record | {"items": rows, "all_status": status.name.lower()}
    if np.isnan(found.solution.value):
        return best._replace(record=record, draw=partial(plot_flips, found))
    shown = explanations.readable(table)
    texts = zip(*(map(str, column) for column in shown.values()), strict=True)
    places = {row: place for place, row in enumerate(texts)}.values()
    shown = {name: [column[place] for place in places] for name, column in shown.items()}
    heading = "What is lost if an item is treated the other way, and what else then changes:"
    text = "\n".join([best.text.partition("\n\n")[0], "", heading, _text(shown)])
    # CSV leaves what is not finite empty, which would not tell "none" from "not found".
    table["loss"] = ["inf" if loss == np.inf else loss for loss in table["loss"]]
    return Report(text, record, table, status, partial(plot_flips, found))
