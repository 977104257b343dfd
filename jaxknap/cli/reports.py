"""One result in each of its forms: words for people, a JSON record, and a table."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..analysis import Evaluation
from ..core.solution import Solution, Status
from ..core.text import Columns, item_names, text_table
from ..problems import Problem

_STATUS_WORDS = {
    Status.OPTIMAL: "optimal",
    Status.FINISHED: "finished its steps; the bound is certified",
    Status.ESTIMATED: "estimated from samples",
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


def status_words(status: Status) -> str:
    return _STATUS_WORDS[status]


def to_json(record: Any) -> str:
    """Strict JSON on one line: numbers that are not finite become null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: plain(entry) for name, entry in value.items()}
        if isinstance(value, np.ndarray | np.generic | jax.Array | float):
            array = np.asarray(value)
            return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]
        return value

    return json.dumps(plain(record), allow_nan=False)


def selection_report(problem: Problem, solution: Solution, figures: Evaluation) -> Report:
    """A selection with its value, bound, load and risk."""
    x, status = np.asarray(solution.x), Status(int(solution.status))
    value, bound = float(solution.value), float(solution.bound)
    host, names = problem.on_host(), item_names(problem.names, problem.size)
    table: dict[str, Any] = {
        "item": names,
        "x": x,
        "mean": host.weights.mean,
        "std": host.weights.std,
        "profit": host.expected_profit,
    }
    table = {
        name: column if name == "item" else np.asarray(column) for name, column in table.items()
    }
    risks = ("load", "load_std", "overload", "overload_probability")
    record = {
        "x": x,
        "value": value,
        "bound": bound,
        "status": status.name.lower(),
        "ok": bool(solution.ok),
    }
    record |= {name: getattr(figures, name) for name in risks}
    record |= {"names": problem.names, "stats": solution.stats}

    chosen = np.flatnonzero(x > 0)
    shown = {name: [column[i] for i in chosen] for name, column in table.items()}
    shown = {"share" if name == "x" else name: column for name, column in shown.items()}
    if (x[chosen] == 1).all():
        del shown["share"]
    stats = {name: float(figure) for name, figure in solution.stats.items()}
    value_note = (
        f" ± {stats['standard_error']:.2g} (standard error)" if stats.get("standard_error") else ""
    )
    bound_note = (
        f" (gap {(bound - value) / abs(value):.1e})"
        if value and bound - value > 1e-9 * abs(value)
        else ""
    )
    if stats.get("bound_confidence", 1) < 1:
        bound_note += f", at {stats['bound_confidence']:.0%} confidence"
    risk = f"{100 * float(figures.overload_probability):.4g}%"
    if not problem.weights.exact:
        risk += ", by simulation"
    if stats.get("feasibility_confidence", 1) < 1:
        risk += f"; within the limit at {stats['feasibility_confidence']:.0%} confidence"
    lines = {
        "Status": status_words(status),
        "Value": f"{value:.10g}{value_note}",
        "Bound": f"{bound:.10g}{bound_note}",
        "Expected load": f"{float(figures.load):.7g} of {float(problem.capacity):.10g}, "
        f"with deviation {float(figures.load_std):.4g}",
        "Chance of overload": risk,
        "Selection": f"{len(chosen):,} of {problem.size:,} items",
    }
    text = "\n".join(f"{name + ':':20}{line}" for name, line in lines.items())
    return Report(
        f"{text}\n\n{text_table(shown, 200)}" if len(chosen) else text, record, table, status
    )
