"""What each command computes for one problem."""

from argparse import Namespace
from functools import partial
from typing import Any

import jax
import numpy as np

from ..analysis import (
    Evaluation,
    evaluate,
    plot_sensitivity,
    plot_sweep,
    sensitivity,
    simulate,
    sweep,
)
from ..core.solution import Solution, Status
from ..core.text import text_table
from ..estimators import Convolution, IntegrationByParts, Pathwise
from ..problems import Problem
from ..relaxation import ArrowHurwicz, ConicLayer, Newton, Solver, StochasticGradient, relax
from ..relaxation.api import SAMPLED_DEFAULTS
from ..search import solve
from ..weights import Gaussian
from .reports import Report, selection_report, status_words

_SMALL = 20_000
_ESTIMATORS = {"convolution": Convolution, "by-parts": IntegrationByParts, "pathwise": Pathwise}


def _solver(problem: Problem, options: Namespace) -> Solver | None:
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
    if not isinstance(problem.weights, Gaussian):
        settings = SAMPLED_DEFAULTS | settings
    named = {"stochastic-gradient": StochasticGradient, "arrow-hurwicz": ArrowHurwicz}
    return named.get(options.method, ArrowHurwicz if problem.constrained else StochasticGradient)(
        **settings
    )


def _key(problem: Problem, solver: Solver | None, options: Namespace) -> Any:
    if not -(2**63) <= options.seed < 2**63:
        raise ValueError(f"--seed must fit in 64 bits, which {options.seed} does not")
    random = not isinstance(problem.weights, Gaussian) or (solver is not None and solver.random)
    return jax.random.key(options.seed) if random else None


def _report(problem: Problem, solution: Solution, key: Any) -> Report:
    x = np.nan_to_num(solution.x)
    if problem.weights.exact:
        return selection_report(problem, solution, evaluate(problem, x))
    return selection_report(problem, solution, simulate(problem, x, key=jax.random.fold_in(key, 1)))


@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _relax_small(problem: Problem, solver: Solver | None) -> tuple[Solution, Evaluation]:
    """One unoptimised compilation, since compiling is nearly all of a small problem's time."""
    solution = relax(problem, solver)
    return solution, evaluate(problem, solution.x)


def run_relax(problem: Problem, options: Namespace) -> Report:
    solver = _solver(problem, options)
    key = _key(problem, solver, options)
    if key is None and problem.weights.independent and problem.size <= _SMALL:
        return selection_report(problem, *_relax_small(problem.replace(names=None), solver))
    return _report(problem, relax(problem, solver, key=key), key)


def run_solve(problem: Problem, options: Namespace) -> Report:
    solver = _solver(problem, options)
    key = _key(problem, solver, options)
    limits = {name: getattr(options, name) for name in ("gap", "time_limit", "node_limit")}
    return _report(problem, solve(problem, relaxation=solver, key=key, **limits), key)


def run_sensitivity(problem: Problem, options: Namespace) -> Report:
    solver = _solver(problem, options)
    result = sensitivity(problem, solver, key=_key(problem, solver, options))
    solution, table = result.solution, result.table()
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
    scalars = {name: np.full(problem.size, value) for name, value in result.scalars().items()}
    text = f"{result!r}\nStatus: {status_words(status)}"
    return Report(text, record, table | scalars, status, partial(plot_sensitivity, result))


def run_sweep(problem: Problem, options: Namespace) -> Report:
    solver, grid, item = _solver(problem, options), dict(options.vary), options.item
    if len(grid) < len(options.vary):
        raise ValueError("--vary names the same parameter twice")
    if unknown := grid.keys() & {"problem", "solver", "key", "item", "binary", "gap", "time_limit"}:
        raise ValueError(f"--vary cannot vary {min(unknown)}")
    if problem.names is None and item is not None and item.isdecimal():
        item = int(item)
    search = {name: getattr(options, name) for name in ("binary", "gap", "time_limit")}
    result = sweep(problem, solver, key=_key(problem, solver, options), item=item, **search, **grid)
    table = result.table()
    status = Status(
        int(
            np.max(
                [
                    result.status,
                    result.status if result.binary_status is None else result.binary_status,
                ]
            )
        )
    )
    shown = {
        name: values for name, values in table.items() if name not in ("value", "binary_bound")
    }
    return Report(text_table(shown, 200), table, table, status, partial(plot_sweep, result))


COMMANDS = {
    "relax": run_relax,
    "solve": run_solve,
    "sensitivity": run_sensitivity,
    "sweep": run_sweep,
}
