"""What each command computes for one problem."""

import dataclasses
from argparse import Namespace
from functools import partial
from typing import Any

import jax
import numpy as np

from ..analysis import (
    Backtest,
    Evaluation,
    backtest,
    frontier,
    plot_backtest,
    plot_load,
    plot_sensitivity,
    plot_sweep,
    sensitivity,
    simulate,
    sweep,
)
from ..analysis.data_checks import too_few_scenarios, too_short_histories
from ..analysis.evaluation import evaluate_by_deadline
from ..analysis.explanations import explain_compactly
from ..analysis.k_best import best_answers
from ..analysis.sweep_limits import limits_of
from ..core import deadline
from ..core.solution import Solution, Status
from ..core.text import text_table, warn
from ..estimators import Convolution, IntegrationByParts, Pathwise
from ..files.items.copies import Copies
from ..problems import load_alone, require_one_resource, specialised
from ..relaxation import ArrowHurwicz, ConicLayer, Newton, Solver, StochasticGradient, relax
from ..relaxation.api import SAMPLING_SOLVERS, defaults_for
from ..search import solve
from .clock import Clock
from .decisions import frontier_report, with_alternatives, with_flips
from .destination import is_picture
from .packing import balance_and_report, pack_and_report
from .reports import Report, selection_report, status_words, with_conflict
from .values import parameter

_QUICK_RISKS = 20
"""A report computes this many risks in closed form, even after the deadline."""
_ESTIMATORS = {"convolution": Convolution, "by-parts": IntegrationByParts, "pathwise": Pathwise}


def _solver(problem: Any, options: Namespace) -> Solver | None:
    """The solver that the options ask for, or None for the default."""
    settings = {name: getattr(options, name) for name in ("estimator", "steps", "samples")}
    settings = {name: value for name, value in settings.items() if value is not None}
    if options.method in ("newton", "conic"):
        if settings:
            raise ValueError(
                f"--{next(iter(settings))} is for the stochastic methods, not {options.method}"
            )
        return Newton() if options.method == "newton" else ConicLayer()
    if options.method is None and not settings:
        return None
    if "estimator" in settings:
        settings["estimator"] = _ESTIMATORS[settings["estimator"]]()
    problem = require_one_resource("a stochastic method", problem)
    settings = defaults_for(problem.weights) | settings
    named = {"stochastic-gradient": StochasticGradient, "arrow-hurwicz": ArrowHurwicz}
    sampling = SAMPLING_SOLVERS[problem.resource.sampling_solver]
    return named.get(options.method, sampling)(**settings)


def _key(problem: Any, solver: Solver | None, options: Namespace) -> Any:
    """A random key if the solver draws samples. None as the solver means the default one."""
    if not -(2**63) <= options.seed < 2**63:
        raise ValueError(f"--seed must fit in 64 bits, which {options.seed} does not")
    problem = specialised(problem)
    is_exact = problem.is_general or Newton.takes(problem)
    random = not is_exact if solver is None else solver.random
    return jax.random.key(options.seed) if random else None


def _figures(problem: Any, x: Any, seed: int) -> tuple[Evaluation, str]:
    """The figures of `x`, and a note on how they were computed; empty if they are exact."""
    try:
        figures, is_rough = evaluate_by_deadline(problem, np.nan_to_num(x))
    except ValueError:  # the tails are too heavy, or the values have no common unit
        return simulate(problem, np.nan_to_num(x), key=jax.random.key(seed)), "by simulation"
    return figures, "roughly, for lack of time" * is_rough


def _report(
    problem: Any, solution: Solution, copies: Copies | None, seed: int, clock: Clock
) -> Report:
    figures, method = _figures(problem, solution.x, seed)
    report = selection_report(problem, solution, figures, copies, method, clock.seconds_left)
    if report.status != Status.FAILED:
        return report
    return with_conflict(report, problem, clock.seconds_left)


def run_relax(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    solver = _solver(problem, options)
    solution = relax(problem, solver, key=_key(problem, solver, options))
    # Where the default solver may sample, the JSON record has the same fields whichever ran.
    if not problem.is_general and defaults_for(problem.weights):
        defaults = {
            "last_value": solution.value,
            "standard_error": 0.0,
            "bound_confidence": 1.0,
            "feasibility_confidence": 1.0,
        }
        solution = dataclasses.replace(solution, stats=defaults | solution.stats)
    clock = Clock(None)
    return clock.report(
        partial(_report, problem, solution, copies, options.seed, clock), solution.status
    )


def _search_options(
    problem: Any, options: Namespace, solver: Solver | None = None
) -> dict[str, Any]:
    """The options for a search. Warns if the observations are too few for the probability."""
    key = _key(problem, solver or Newton(), options)
    # With a key and no limit, a long search on these weights ends early.
    if not (problem.is_general or problem.weights.exact):
        key = jax.random.key(options.seed)
    chances = [
        load_alone(problem, k).replace(probability=each.probability)
        for k, each in enumerate(problem.separate_resources)
        if each.probability is not None
    ]
    lines = (
        too_few_scenarios(a) or (options.observations and too_short_histories(a)) for a in chances
    )
    for line in dict.fromkeys(filter(None, lines)):
        warn(line)
    limits = {name: getattr(options, name) for name in ("gap", "time_limit", "node_limit")}
    return limits | {"key": key, "progress": None}


def _draw_load(problem: Any, x: np.ndarray, options: Namespace, ax: Any) -> None:
    if np.isnan(x).any():
        raise ValueError("there is no selection whose load could be drawn")
    plot_load(problem, x, ax, key=jax.random.key(options.seed), resource=options.focus)


def run_solve(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    solver = _solver(problem, options)
    seed = options.seed
    if options.best is None and options.differ_by is not None:
        raise ValueError("--differ-by needs --best, which says how many selections to find")
    if options.best is not None and solver is not None:
        raise ValueError("--best takes the default search, and no --method or its settings")
    clock = Clock(options.time_limit)
    search = _search_options(problem, options, solver)
    differ_by = 1 if options.differ_by is None else options.differ_by
    if options.best is None:
        found = best = solve(problem, relaxation=solver, **search)
    else:
        found = best_answers(problem, options.best, differ_by, padded=False, **search)
        best = jax.tree.map(lambda column: column[0], found)

    def report() -> Report:
        report = _report(problem, best, copies, seed, clock)
        report = report._replace(draw=partial(_draw_load, problem, np.asarray(best.x), options))
        if options.best is None:
            return report
        risks = np.full(max(int(np.sum(~np.isnan(found.value))), 1), np.nan)
        is_exact = all(each.weights.exact for each in problem.resources)
        if not problem.is_general:
            risks[0] = float(report.record["overload_probability"] or 0)
        for rank in range(0 if problem.is_general else 1, len(risks)):
            if deadline.has_passed() and not (is_exact and rank < _QUICK_RISKS):
                break
            risks[rank] = _largest_risk(_figures(problem, found.x[rank], seed)[0])
        return with_alternatives(report, problem, found, risks, differ_by, _wants_data(options))

    return clock.report(report, found.status)


def _largest_risk(figures: Evaluation) -> float:
    """That of any resource or `Joint`."""
    # Without `float`, NumPy would turn Ctrl-C during its conversion into a ValueError.
    risks = [float(each.overload_probability) for each in figures.resources]
    jointly = (each.joint_probability for each in figures.resources)
    return max(risks + [1 - float(each) for each in jointly if each is not None], default=0.0)


def _wants_data(options: Namespace) -> bool:
    """Whether a record or a table will be written, whose long lists take time to make."""
    return bool(options.json or (options.output and not is_picture(options.output)))


def _wants_json(options: Namespace) -> bool:
    return bool(options.json or (options.output or "").lower().endswith((".json", ".jsonl")))


def run_frontier(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    clock = Clock(options.time_limit)
    search = _search_options(problem, options)
    found = frontier(problem, options.lowest, options.highest, resource=options.focus, **search)
    return clock.report(partial(frontier_report, found, _wants_data(options)), found.status)


def run_explain(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    clock = Clock(options.time_limit)
    found = explain_compactly(problem, **_search_options(problem, options))

    def report() -> Report:
        best = _report(problem, found.solution, copies, options.seed, clock)
        return with_flips(best, found, _wants_data(options), _wants_json(options))

    return clock.report(report, found.status)


def run_pack(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    search = _search_options(problem, options)
    return pack_and_report(problem, options, search, partial(_figures, seed=options.seed))


def run_balance(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    search = _search_options(problem, options)
    return balance_and_report(problem, options, search, partial(_figures, seed=options.seed))


def run_backtest(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    result = backtest(
        problem,
        options.folds,
        gap=options.gap,
        time_limit=options.time_limit,
        resource=options.focus,
    )
    return Clock(None).report(partial(_backtest_report, problem, options, result), result.status)


def _backtest_report(problem: Any, options: Namespace, result: Backtest) -> Report:
    table = result.table()
    status = Status(int(result.status.max()))
    what = "rows" if result.models[0] == "rows" else "past weights"
    lines = [
        f"Means over {options.folds} blocks of {what}, each judged by a choice on the others:",
        "",
        repr(result),
    ]
    if result.probability is not None:
        option = "the probability" if problem.is_general else "--probability"
        advice = (
            f"No probability meets the target on held-out {what}: "
            f"{'choose by a stricter limit' if problem.is_general else 'lower the capacity'}, "
            f"or gather more {what}."
        )
        if not np.isnan(result.probability):
            advice = (
                f"To meet the target on held-out {what}, ask for "
                f"{option} {result.probability:.12g}."
            )
        elif Status.INTERRUPTED in result.status[0]:
            advice = "Ctrl-C came before any probability was found to meet the target."
        lines += ["", advice, "That is no guarantee, least of all if the weights drift."]
    if status != Status.OPTIMAL:
        lines.append(f"Some searches: {status_words(status)}")
    record = table | {"probability": result.probability, "status": status.name.lower()}
    return Report("\n".join(lines), record, table, status, partial(plot_backtest, result))


def run_sensitivity(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    solver = _solver(problem, options)
    result = sensitivity(
        problem, solver, key=_key(problem, solver, options), resource=options.focus
    )
    solution = result.solution
    table = result.table()
    status = Status(int(solution.status))
    record = {
        "x": solution.x,
        "value": solution.value,
        "bound": solution.bound,
        "status": status.name.lower(),
    }
    record |= {
        "names": problem.names,
        "derivatives": {k: v for k, v in result.derivatives.items() if v.ndim < 2},
    }
    if problem.row_count:
        record["constraint_names"] = result.row_names
    if problem.is_general:
        record["resource_names"] = result.resource_names
    scalars = {name: np.full(problem.size, value) for name, value in result.scalars().items()}
    text = f"{result!r}\nStatus: {status_words(status)}"
    return Report(text, record, table | scalars, status, partial(plot_sensitivity, result))


def run_sweep(problem: Any, options: Namespace, copies: Copies | None) -> Report:
    solver = _solver(problem, options)
    grid = dict(options.vary)
    item = options.item
    if len(grid) < len(options.vary):
        raise ValueError("--vary names the same parameter twice")
    if unknown := grid.keys() & {"problem", "solver", "key", "item", "binary", "gap", "time_limit"}:
        raise ValueError(f"--vary cannot vary {min(unknown)}")
    # The option's parser turns hyphens into underscores, which a column's heading may not have.
    spelled = {parameter(name): name for name in limits_of(problem)}
    grid = {spelled.get(name, name): values for name, values in grid.items()}
    if problem.names is None and item is not None and item.isdecimal():
        item = int(item)
    grid |= {} if options.focus is None else {"resource": options.focus}
    search = {name: getattr(options, name) for name in ("binary", "gap", "time_limit")}
    result = sweep(problem, solver, key=_key(problem, solver, options), item=item, **search, **grid)
    statuses = np.array(
        [each for each in (result.status, result.binary_status) if each is not None]
    )

    def report() -> Report:
        table = result.table()
        status = Status(int(statuses.max()))
        shown = {name: table[name] for name in table if name not in ("value", "binary_bound")}
        return Report(text_table(shown, 200), table, table, status, partial(plot_sweep, result))

    return Clock(None).report(report, statuses)


COMMANDS = {
    "relax": run_relax,
    "solve": run_solve,
    "frontier": run_frontier,
    "explain": run_explain,
    "pack": run_pack,
    "balance": run_balance,
    "sensitivity": run_sensitivity,
    "sweep": run_sweep,
    "backtest": run_backtest,
}
