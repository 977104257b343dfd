"""`frontier`: the efficient frontier of profit against the probability of fit, or against its risk.

The searches are in `search/related/staircase.py` and `mean_variance.py`.
"""

import contextlib
import dataclasses
import numbers
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core import deadline
from ..core.arrays import is_traced
from ..core.backend import in_numpy
from ..core.solution import Solution, Status
from ..core.text import SHOWN_ROWS, html_table, item_names, text_table
from ..problems import Knapsack, Problem, require_problem, specialised
from ..search.api import request_for
from .decisions import changes, status_names
from .k_best import with_float_selections


@dataclasses.dataclass(frozen=True, repr=False)
class Frontier:
    """NumPy arrays with a row for each step, from the riskiest selection to the safest.

    Attributes:
        x: the steps' selections, of shape (steps, n).
        value: their profits, before any penalty. With `profit_std`, the mean profits less all
            expected penalties.
        fit_probability: that of the step's selection, which is best from the previous step's
            probability to this; NaN with `profit_std`.
        bound: an upper bound over all selections that meet a probability in the step's range.
        status: a `Status` for each step.
        lowest: the least probability that was asked for.
        highest: the greatest.
        names: the items' names, or None.
        after_penalty: each selection's value under the problem's penalty, or NaN if the time ran
            out first; None for a chance constraint.
        profit_std: on the frontier of a `RandomProfit`, each step's standard deviation; else None.
        objective: on that frontier, each step's quantile or CVaR, less penalties; else None.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> jk.frontier(problem).x.tolist()
    [[0.0, 1.0, 1.0], [1.0, 0.0, 1.0]]
    """

    x: np.ndarray
    value: np.ndarray
    fit_probability: np.ndarray
    bound: np.ndarray
    status: np.ndarray
    lowest: float
    highest: float
    names: tuple[str, ...] | None = None
    after_penalty: np.ndarray | None = None
    profit_std: np.ndarray | None = None
    objective: np.ndarray | None = None

    def table(self) -> dict[str, Any]:
        """A row for each step, with what it adds to the one before and what it drops."""
        return first_rows(self, len(self.value))

    def __repr__(self) -> str:
        return text_table(readable(first_rows(self, SHOWN_ROWS)), total=len(self.value))

    def _repr_html_(self) -> str:
        return html_table(readable(first_rows(self, SHOWN_ROWS)), total=len(self.value))


def first_rows(found: Frontier, count: int) -> dict[str, Any]:
    """The first `count` rows of the frontier's table."""
    columns: dict[str, Any] = {"fit_probability": found.fit_probability, "value": found.value}
    if found.profit_std is not None:
        columns = {
            "profit_std": found.profit_std,
            "value": found.value,
            "objective": found.objective,
        }
    if found.after_penalty is not None:
        columns["after_penalty"] = found.after_penalty
    columns |= {"bound": found.bound, "status": status_names(found.status)}
    x = found.x[:count]
    names = item_names(found.names, found.x.shape[1])
    before = np.vstack([np.zeros_like(x[:1]), x[:-1]])
    columns = {name: column[:count] for name, column in columns.items()}
    return columns | {"items": (x == 1).sum(axis=1)} | changes(names, before, x)


def readable(table: dict[str, Any]) -> dict[str, Any]:
    """A frontier's table for display, with risks in place of probabilities near 1."""
    proven = set(table["status"]) == {"optimal"}
    omitted = ("fit_probability", *(("bound", "status") if proven else ()))
    shown = {name: column for name, column in table.items() if name not in omitted}
    if "profit_std" in table:
        return {{"value": "mean"}.get(name, name): column for name, column in shown.items()}
    return {"risk": [_percentage(1 - fits) for fits in table["fit_probability"]]} | shown


def _percentage(risk: float) -> str:
    """A risk as text. Below 1e-9, 1 − probability has too few correct digits to print."""
    return "" if np.isnan(risk) else "<1e-07%" if 0 < risk < 1e-9 else f"{100 * risk:.6g}%"


def frontier(
    problem: Problem | Knapsack,
    lowest: float = 0.5,
    highest: float = 0.999,
    *,
    gap: float = 0.0,
    time_limit: float | None = None,
    node_limit: int | None = None,
    key: Array | None = None,
    progress: bool | None = None,
    resource: str | int | None = None,
) -> Frontier:
    """Every selection that is the best for some probability from `lowest` to `highest`, with proof.

    The problem's own probability or penalty is ignored: the steps trade expected profit against the
    probability of fit. With a penalty, `after_penalty` has each step's value under it.

    With a `RandomProfit` and `resource="profit"`, the steps trade its mean against its standard
    deviation. They are all efficient selections, from the one that is the best at `lowest` to the
    best at `highest`. To place those two ends, scenarios count as normal.

    Args:
        problem: one concrete problem, since the number of steps is not known beforehand.
        lowest: the least probability; 0.5 by default.
        highest: the greatest; 0.999 by default.
        gap: thins the steps: at every probability, the first that meets it is within this relative
            tolerance of the best; 0 by default.
        time_limit: seconds for the whole call; none by default.
        node_limit: nodes for the whole call; none by default.
        key: as for `solve`.
        progress: whether to show progress. By default, a long call without a limit logs it.
        resource: the name or the index of the resource whose probability varies, or the name of a
            `Joint`; the first by default. All others hold, and their penalties count in `value`.
            "profit" is the default for a `RandomProfit` without any resource.

    Returns:
        A `Frontier`.

    References:
        For the ε-constraint method: Haimes, Lasdon and Wismer, "On a bicriterion formulation of the
        problems of integrated system identification and system optimization", 1971.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> found = jk.frontier(problem)
    >>> found.value.tolist(), found.fit_probability.round(4).tolist()
    ([220.0, 180.0], [0.5, 0.9992])
    """
    from ..search.related import budget, calls, mean_variance, staircase  # these load Numba

    limits = {"time_limit": time_limit, "node_limit": node_limit}
    require_problem(problem)
    given = problem
    problem = specialised(problem)
    request = request_for("frontier", problem, gap=gap, key=key, progress=progress, **limits)
    if is_traced(problem) or problem.batch_shape:
        raise ValueError(
            "frontier takes one concrete problem, because the number of its steps varies: under "
            "jit or for a batch, solve at a grid of probabilities"
        )
    lowest, highest = _probability("lowest", lowest), _probability("highest", highest)
    if lowest > highest:
        raise ValueError(f"lowest is {lowest:g}, which is above highest, {highest:g}")
    problem.check()
    host = jax.tree.map(np.asarray, problem)
    call_budget = budget.Budget(request.settings_for(None), name=request.name)
    if of_profit := is_of_profit(given, resource):
        steps = mean_variance.mean_variance(host, call_budget, lowest, highest)
    else:
        position = given.position_of(resource)
        steps = staircase.staircase(host, position, call_budget, lowest, highest)

    def result() -> Frontier:
        answers = budget.Answers.of([step.found for step in steps])
        found = with_float_selections(calls.as_solution(answers, request, problem))
        fits = np.array([np.nan if of_profit else step.fit_probability for step in steps])
        more: dict[str, Any] = {"lowest": lowest, "highest": highest, "names": problem.names}
        with call_budget.within(1.0):
            if of_profit:
                more |= _risks_of_profit(host, found)
            elif given.resources[position].penalty is not None:
                more["after_penalty"] = _objectives(host, found.x)
        figures: Any = (found.x, found.value, fits, found.bound, found.status)
        return Frontier(*figures, **more)

    found = call_budget.finish(result)
    if call_budget.stopped == Status.INTERRUPTED and Status.INTERRUPTED not in found.status:
        found.status[-1] = Status.INTERRUPTED  # Ctrl-C came after the searches
    if found.after_penalty is not None and (call_budget.stopped or call_budget.is_overdue):
        lacking = np.isnan(found.after_penalty) & (found.status == Status.OPTIMAL)
        found.status[lacking] = call_budget.stopped or Status.TIME_LIMIT
    return found


def is_of_profit(problem: Any, resource: str | int | None) -> bool:
    """Whether `resource` means the problem's random profit."""
    if problem.random_profit is None or "profit" in problem.resource_names:
        return False
    return resource == "profit" or (resource is None and not problem.resources)


def _risks_of_profit(problem: Any, steps: Solution) -> dict[str, np.ndarray]:
    """The fields that the frontier of a random profit adds."""
    with in_numpy():
        risk = problem.profit_risk()
        mean, std, tail = np.transpose([(*risk.moments(x), risk.value(x)) for x in steps.x])
    return {
        "profit_std": np.where(np.isnan(mean), np.nan, std),
        "objective": tail + (steps.value - mean),
    }


def _probability(name: str, value: Any) -> float:
    scalar = isinstance(value, np.ndarray | Array) and not is_traced(value) and value.ndim == 0
    if not ((scalar or isinstance(value, numbers.Real)) and 0.5 <= value <= 1):
        raise ValueError(f"{name} must be a probability between 0.5 and 1, not {value!r:.40}")
    return float(str(np.asarray(value) + 0.0))  # read float32's 0.99 as 0.99, not 0.99000001


def _objectives(problem: Any, selections: Any) -> np.ndarray:
    """Each selection's objective value, or NaN once the deadline has passed.

    Closed forms take almost no time, so they ignore the deadline.
    """
    problem = (problem if problem.is_general else problem.in_ordinary_units()).on_host()
    is_exact = all(each.weights.exact for each in problem.resources)
    values = np.full(len(selections), np.nan)
    for step, x in enumerate(selections):
        if step and not is_exact and deadline.has_passed():
            break
        with in_numpy(), contextlib.suppress(deadline.Overdue):
            values[step] = np.nan if np.isnan(x[0]) else problem.objective(x)
    return values
