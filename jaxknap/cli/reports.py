"""One result in each of its forms: words for people, a JSON record, and a table."""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..analysis import Evaluation
from ..analysis.data_checks import risks_if_grown
from ..analysis.figures import OF_A_PROFIT
from ..core.backend import in_numpy
from ..core.solution import Solution, Status
from ..core.text import Columns, item_names, percentage, printable, text_table
from ..files.items.copies import Copies
from ..problems.rows import Rows
from .resources import resource_lines, resource_records, shadow_prices

SHOWN = 200
"""How many rows of a table are printed."""
LOAD_FIGURES = ("load", "load_std", "overload", "overload_probability")
"""What a report takes from an `Evaluation`."""
NO_TIME_FOR_RISKS = "The time limit, or Ctrl-C, came before some of the risks were worked out."

_STATUS_WORDS = {
    Status.OPTIMAL: "optimal",
    Status.FINISHED: "finished its steps; the bound is certified",
    Status.ESTIMATED: "an estimate, not proven to the gap that was asked for",
    Status.NOT_CONVERGED: "not converged; the selection is feasible and the bound holds",
    Status.TIME_LIMIT: "stopped at the time limit; this is the best selection found",
    Status.NODE_LIMIT: "stopped at the node limit; this is the best selection found",
    Status.INTERRUPTED: "interrupted; this is the best selection found",
    Status.FAILED: "failed: no feasible selection was found",
    Status.INVALID_INPUT: "invalid input",
}


class Report(NamedTuple):
    text: str
    record: dict[str, Any]
    table: Columns
    status: Status
    draw: Callable[[Any], Any] | None = None
    """Draws the result on Matplotlib axes."""
    interrupted: bool = False
    """Whether Ctrl-C came, perhaps only after the search."""


def status_words(status: Status) -> str:
    return _STATUS_WORDS[status]


def status_cause(status: Status) -> str:
    """The first part of `status_words`, which does not mention the selection."""
    return status_words(status).partition(";")[0]


def stopped_before(status: Status, what: str) -> str:
    return f"{status.name.lower().replace('_', ' ')}: stopped before any feasible {what} was found"


def labelled(lines: dict[str, str]) -> str:
    """Lines such as "Status:   optimal", with their texts one below the other."""
    return "\n".join(f"{name + ':':20}{line}" for name, line in lines.items())


def gap_note(value: float, bound: float) -> str:
    """The relative gap, to print after a bound; empty if it is only rounding or the value is 0."""
    is_open = value and bound - value > 1e-9 * abs(value)
    return f" (gap {(bound - value) / abs(value):.1e})" if is_open else ""


def item_numbers(problem: Any) -> dict[str, Any]:
    """The columns that describe the items in every table of them."""
    host = problem.on_host()
    with in_numpy():
        if problem.is_general:
            columns: dict[str, Any] = {}
            for name, each in zip(problem.resource_names, host.resources, strict=True):
                columns |= {f"{name} mean": each.weights.mean, f"{name} std": each.weights.std}
            columns["profit"] = host.expected_profit
            return columns | ({"profit std": host.profit.weights.std} if host.random_profit else {})
        return {"mean": host.weights.mean, "std": host.weights.std, "profit": host.expected_profit}


def growth_words(risks: dict[str, float]) -> str:
    return "; ".join(f"by {more}, a risk of {100 * risk:.3g}%" for more, risk in risks.items())


def shortened(names: str, longest: int = 60) -> str:
    """A list of names, cut to about `longest` characters for printing. Files get all."""
    if len(names) <= longest:
        return names
    kept = names[:longest].rpartition(", ")[0] or names[:longest]
    return f"{kept} and {names[len(kept) :].count(', ')} more".removesuffix(" and 0 more")


def to_json(record: Any) -> str:
    """Strict JSON on one line: numbers that are not finite become null."""

    def plain(value: Any) -> Any:
        if type(value) is float:
            return value if math.isfinite(value) else None
        if isinstance(value, dict):
            return {name: plain(entry) for name, entry in value.items()}
        if isinstance(value, list):
            return list(map(plain, value))
        if isinstance(value, np.ndarray | np.generic | jax.Array | float):
            array = np.asarray(value)
            finite = np.isfinite(array)
            return (array if finite.all() else np.where(finite, array, None)).tolist()  # type: ignore[call-overload]
        return value

    return json.dumps(plain(record), allow_nan=False)


def selection_report(
    problem: Any,
    solution: Solution,
    figures: Evaluation,
    copies: Copies | None,
    method: str,
    seconds: float,
) -> Report:
    """A selection with its value, bound, load, risk and constraints.

    `method` says how the `figures` were found, unless they are exact. The report has so many
    `seconds` left.
    """
    x = np.asarray(solution.x)
    status = Status(int(solution.status))
    record: dict[str, Any] = {
        "x": x,
        "value": float(solution.value),
        "bound": float(solution.bound),
        "status": status.name.lower(),
        "ok": bool(solution.ok),
    }
    found = not np.isnan(record["value"])
    record |= {name: getattr(figures, name) if found else None for name in LOAD_FIGURES}
    if problem.random_profit is not None:
        record |= {name: getattr(figures, name) if found else None for name in OF_A_PROFIT}
    record |= {"names": problem.names, "stats": solution.stats}
    table = _item_table(problem, x, copies)
    lines = {"Status": status_words(status)}
    if copies is not None:
        record["counts"] = dict.fromkeys(copies.names, 0.0)
        for name, count in zip(copies.names, copies.counts(x).tolist(), strict=True):
            record["counts"][name] += count
    parts = []
    if found:
        chosen = np.flatnonzero(table["x"] > 0)
        lines |= _summary(problem, solution, figures, method)
        if not problem.is_general and (grown := risks_if_grown(problem, x)):
            record["risk_if_grown"] = grown
            lines["If weights grow"] = growth_words(grown)
        lines["Selection"] = f"{np.count_nonzero(x):,} of {problem.size:,} items"
        parts = [_chosen_rows(table, chosen, copies is not None)] * bool(len(chosen))
    elif not np.isnan(record["bound"]):
        lines = {
            "Status": stopped_before(status, "selection"),
            "Bound": f"{record['bound']:.10g}",
        }
    if found and problem.is_general and problem.resources:
        prices, note = shadow_prices(problem, solution, seconds)
        record["resources"] = resource_records(problem, figures, prices)
        notes = [note, f"The risks are found {method}." * bool(method)]
        parts.insert(
            0, "\n".join(filter(None, [resource_lines(problem, record["resources"]), *notes]))
        )
    if found and problem.row_count:
        rows = _constraint_table(problem, figures)
        record["constraints"] = [
            dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)
        ]
        shown = {k: [v if v == v else "" for v in column[:SHOWN]] for k, column in rows.items()}
        parts.append(text_table(shown, SHOWN, problem.row_count))
    return Report("\n\n".join([labelled(lines), *parts]), record, table, status)


def _item_table(problem: Any, x: np.ndarray, copies: Copies | None) -> dict[str, Any]:
    """A row for each item. With quantities, one for each input row, with its count as `x`."""
    numbers = item_numbers(problem)
    if copies is None:
        return {"item": item_names(problem.names, problem.size), "x": x} | numbers
    rows, first = np.unique(copies.row_of, return_index=True)
    table = {"item": [copies.names[row] for row in rows], "x": copies.counts(x)[rows]}
    table["quantity"] = copies.quantity[rows]
    return table | {name: column[first] for name, column in numbers.items()}


def _chosen_rows(table: dict[str, Any], chosen: np.ndarray, counted: bool) -> str:
    headings = {"x": "count" if counted else "fraction"}
    shown = {
        headings.get(name, name): [column[i] for i in chosen[:SHOWN]]
        for name, column in table.items()
    }
    if not counted and (table["x"][chosen] == 1).all():
        del shown["fraction"]
    return text_table(shown, SHOWN, len(chosen))


def _constraint_table(problem: Any, figures: Evaluation) -> dict[str, list]:
    """Each row's use and limits, which are NaN where there is none."""
    with in_numpy():
        rows = Rows.of(problem.on_host().linear_constraints, problem.size, np.float64, sparse=True)
    sides = (
        np.where(np.isfinite(side), side, np.nan).tolist() for side in (rows.lower, rows.upper)
    )
    columns = (problem.row_names(), np.asarray(figures.constraint_use).tolist(), *sides)
    return dict(zip(("constraint", "use", "at_least", "at_most"), columns, strict=True))


def _summary(problem: Any, solution: Solution, figures: Evaluation, method: str) -> dict[str, str]:
    value = float(solution.value)
    bound = float(solution.bound)
    stats = {name: float(figure) for name, figure in solution.stats.items() if not np.ndim(figure)}
    value_note = ""
    bound_note = gap_note(value, bound)
    if stats.get("standard_error"):
        value_note = f" ± {stats['standard_error']:.2g} (standard error)"
    if stats.get("bound_confidence", 1) < 1:
        bound_note += f", at {stats['bound_confidence']:.0%} confidence"
    risk = percentage(float(figures.overload_probability)) + f", {method}" * bool(method)
    if stats.get("feasibility_confidence", 1) < 1:
        risk += f"; within the limit at {stats['feasibility_confidence']:.0%} confidence"
    lines = {"Value": f"{value:.10g}{value_note}", "Bound": f"{bound:.10g}{bound_note}"}
    if problem.is_general:
        return lines | _profit_lines(problem.random_profit, figures)
    return lines | {
        "Expected load": f"{float(figures.load):.7g} of {float(problem.capacity):.10g}, "
        f"with standard deviation {float(figures.load_std):.4g}",
        "Chance of overload": risk,
    }


def _profit_lines(random: Any, figures: Any) -> dict[str, str]:
    if random is None:
        return {}
    mean, std = float(figures.profit_mean), float(figures.profit_std)
    lines = {"Mean profit": f"{mean:.7g}, with standard deviation {std:.4g}"}
    if random.cvar is None:
        level = f"with probability {100 * float(random.probability):.10g}%"
        return lines | {"Profit quantile": f"{float(figures.profit_quantile):.7g} or more, {level}"}
    tail = (
        f"the worst {100 * (1 - float(random.cvar)):.10g}%"
        if random.cvar < 1
        else "the worst outcome"
    )
    return lines | {"Profit CVaR": f"{float(figures.profit_cvar):.7g}, the mean of {tail}"}


def with_conflict(report: Report, problem: Any, seconds: float) -> Report:
    """A report of failure, with the constraints that cannot hold together if they can be named."""
    from ..search.conflicts import conflicting  # loads Numba

    if not (names := conflicting(problem, seconds)):
        return report
    more = f"; and {len(names) - 20:,} more" * (len(names) > 20)
    line = labelled({"In conflict": "; ".join(map(printable, names[:20])) + more})
    return report._replace(
        text=f"{report.text}\n{line}", record=report.record | {"conflict": names}
    )
