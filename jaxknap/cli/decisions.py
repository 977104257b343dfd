"""The reports of `solve --best`, `frontier` and `explain`."""

from functools import partial
from typing import Any

import numpy as np

from ..analysis import Explanation, Frontier, explanations, frontiers, plot_flips, plot_frontier
from ..analysis.decisions import changes, status_names
from ..core.selections import Selections
from ..core.solution import Solution, Status
from ..core.text import item_names, percentage, text_table
from ..problems import Problem
from .reports import NO_TIME_FOR_RISKS, SHOWN, Report, labelled, shortened, status_cause

_MAX_FULL_FLIPS = 5000
"""Up to this many items, every flip is written in full: 125 MB of JSON, and 1 GB of memory."""


def _text(table: dict[str, Any], total: int) -> str:
    lists = {name: list(map(shortened, table[name][:SHOWN])) for name in ("adds", "drops")}
    return text_table(table | lists, SHOWN, total)


def _rows(table: dict[str, Any], selections: Any, name: str) -> list[dict[str, Any]]:
    """For JSON: a record for each row of a table, with its selection under this name."""
    rows = zip(*table.values(), selections, strict=True)
    return [dict(zip((*table, name), row, strict=True)) for row in rows]


def _with_status(text: str, words: str) -> str:
    """A report's text with these words in place of the status on its first line."""
    return "\n".join([labelled({"Status": words}), *text.split("\n")[1:]])


def _overall(best: Status, statuses: np.ndarray, what: str) -> str:
    """The status line if some of `what` are not proven, whatever the best selection's status."""
    unproven = np.count_nonzero(statuses != Status.OPTIMAL.value)
    selection = "is optimal" if best == Status.OPTIMAL else "is the best found"
    return (
        f"{status_cause(Status(int(statuses.max())))}; the selection {selection}, "
        f"and {unproven:,} of {len(statuses):,} {what} are not proven"
    )


def with_alternatives(
    best: Report,
    problem: Problem,
    found: Solution,
    risks: np.ndarray,
    differ_by: int,
    with_data: bool,
) -> Report:
    """The report of the best selection, and then each answer as what it adds to that and drops.

    `risks` has an entry for each answer that exists, or one entry if none does; NaN where time ran
    out. Without `with_data`, the report holds only the rows that it prints.
    """
    count = len(risks)
    rows = count if with_data else min(count, SHOWN)
    x, value, bound = (np.asarray(a)[:rows] for a in (found.x, found.value, found.bound))
    table: dict[str, Any] = {"rank": list(range(1, rows + 1)), "value": value}
    table |= {"loss": value[0] - value, "overload_probability": risks[:rows]}
    table |= {"bound": bound, "status": status_names(found.status[:rows])}
    table |= changes(item_names(problem.names, problem.size), x[0], x)
    record = best.record | {"alternatives": _rows(table, x, "x") if np.isfinite(value[0]) else []}
    if np.isnan(value[0]):
        return best._replace(record=record)
    statuses = np.asarray(found.status)[found.status != Status.FAILED.value]
    status = Status(int(statuses.max()))
    text = best.text
    if status != Status.OPTIMAL:
        text = _with_status(text, _overall(best.status, statuses, "answers"))
    omitted = ("bound", "status") if set(table["status"]) == {"optimal"} else ()
    shown = {name: column for name, column in table.items() if name not in omitted}
    shown["overload_probability"] = list(map(percentage, risks[:SHOWN]))
    shown = {name.replace("overload_probability", "risk"): each for name, each in shown.items()}
    apart = f", each differing from all before it in {differ_by} items or more" * (differ_by > 1)
    lines = [text, "", f"The best selections{apart}:", _text(shown, count)]
    if count < len(found.value):
        complete = found.status[count] == Status.FAILED
        lines.append(
            "There are no more." if complete else f"No more found: {status_cause(status)}."
        )
    lines += [NO_TIME_FOR_RISKS] * bool(np.isnan(risks).any())
    record |= {"all_status": status.name.lower()}
    return best._replace(text="\n".join(lines), record=record, table=table, status=status)


def frontier_report(found: Frontier, with_data: bool) -> Report:
    """The report of `frontier`. Without `with_data`, it holds only the steps that it prints."""
    table = frontiers.first_rows(found, len(found.value) if with_data else SHOWN)
    status = Status(int(found.status.max()))
    exists = not np.isnan(found.value[0])
    record: dict[str, Any] = {"status": status.name.lower(), "names": found.names}
    record |= {"steps": _rows(table, found.x, "x") if exists and with_data else []}
    span = f"from {100 * found.lowest:.10g}% to {100 * found.highest:.10g}%"
    lines = [labelled({"Status": status_cause(status)})]
    if exists:
        what = "of fit" if found.profit_std is None else "of the profit"
        lines.append(labelled({"Steps": f"{len(found.value):,}, for probabilities {what} {span}"}))
        if status == Status.OPTIMAL and found.fit_probability[-1] < found.highest:
            lines.append("No selection that keeps the constraints is safer than the last.")
        lines += ["", "Each step adds to the one before, and drops from it:"]
        lines.append(_text(frontiers.readable(table), len(found.value)))
    return Report("\n".join(lines), record, table, status, partial(plot_frontier, found))


def with_flips(best: Report, found: Explanation, with_data: bool, with_records: bool) -> Report:
    """The report of the best selection, and then each item's flip. Copies share a row.

    The table has all rows only if `with_data`, and the JSON record only if `with_records`.
    """
    status = Status(int(np.max(found.status)))
    table = best.table
    record = best.record | {"items": [], "all_status": status.name.lower()}
    if with_data:
        table = found.table()
    if with_records:
        record["items"] = _flip_records(found, dict(table))
    if np.isnan(found.solution.value):
        return best._replace(record=record, draw=partial(plot_flips, found))
    text = best.text.partition("\n\n")[0]
    if status != Status.OPTIMAL:
        text = _with_status(text, _overall(best.status, np.asarray(found.status), "losses"))
    items = explanations.closest_first(found, merges_copies=True)
    heading = "What is lost if an item is treated the other way, and what else then changes:"
    lines = [text, "", heading, _text(explanations.readable(found, items[:SHOWN]), len(items))]
    # CSV leaves what is not finite empty, which would not tell "none" from "not found".
    if with_data:
        losses = ["inf" if loss == np.inf else loss for loss in found.loss.tolist()]
        table = {**table, "loss": losses}
    return Report("\n".join(lines), record, table, status, partial(plot_flips, found))


def _flip_records(found: Explanation, table: dict[str, Any]) -> list[dict[str, Any]]:
    """A JSON record for each item. JSON has no infinity, so `possible` says if a flip exists.

    Where many items share their flips, each flip is written once, and the others point to it.
    """
    columns = {name: np.asarray(table[name]).tolist() for name in ("x", "loss", "least_loss")}
    table = table | columns | {"possible": (found.loss != np.inf).tolist()}
    records = _rows(table, [None] * len(found.loss), "flip")
    flips = Selections.of(found.flips)
    written = dict[int, int]()
    is_shared = explanations.are_shared(flips, _MAX_FULL_FLIPS)
    for item in np.flatnonzero(np.isfinite(found.loss)).tolist():
        first = written.setdefault(int(flips.source[item]), item)
        if first == item or not is_shared:
            records[item]["flip"] = 1.0 * flips[item]
        else:
            swaps = (flips.swaps[k].tolist() for k in (first, item))
            records[item] |= {
                "flip_of": first,
                "swaps": [pair for pair in swaps if pair[0] != pair[1]],
            }
    return records
