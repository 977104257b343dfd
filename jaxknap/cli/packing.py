"""The commands `pack` and `balance`."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..analysis import Evaluation, plot_packing
from ..analysis.bins import figures_of_resource, without_pooling
from ..core.backend import in_numpy
from ..files.assembly import FALLBACK, FALLBACK_CAPACITY, REQUIREMENTS
from ..files.bin_types import read_bin_types
from ..files.cells.source import Source
from ..packing import Bin, Packing, balance, pack
from ..packing.catalogue import name_for_a_number, places_by_name
from ..problems import Rules
from .clock import Clock
from .packing_report import Question, packing_report
from .reports import Report

EvaluateBin = Callable[[Any, Any], tuple[Evaluation, str]]


def defaults_for_packing(options: Namespace) -> dict[str, Any]:
    """What the file need not give. Also reads any table of types, once for all problems."""
    if options.command == "balance":
        defaults = {"profit": 0.0, FALLBACK_CAPACITY: 0.0, FALLBACK: 1.0}
    else:
        needs_profit = (options.bins or options.bin) and not options.all
        defaults = {} if needs_profit else {"profit": 0.0}
        defaults |= {FALLBACK_CAPACITY: 0.0} if options.bin or options.bin_types else {}
        if options.bin_types:
            options.types = Source.read(options.bin_types, options.encoding, options.decimal, None)
    # Each resource has its own limit and its own measure of risk.
    return {k: v for k, v in defaults.items() if k == "profit" or not options.resource}


def pack_and_report(
    problem: Any, options: Namespace, search: dict[str, Any], evaluate_bin: EvaluateBin
) -> Report:
    if options.all:
        rules = [each for each in problem.constraints if isinstance(each, Rules)]
        wanted = set(range(problem.size)).difference(*(each.leave for each in rules))
        everything = Rules(take=sorted(wanted))
        problem = problem.replace(constraints=(*problem.constraints, everything))
    types = _types_for(problem, options) if options.bin_types else None
    _require_capacity(problem, options, options.bin or [each.capacity for each in types or ()])
    clock = Clock(options.time_limit)
    found = pack(problem, options.bin or options.bins, bin_types=types, **search)
    question = Question(len(options.bin) if options.bin else options.bins, types)
    return _report(problem, found, question, options, clock, evaluate_bin)


def balance_and_report(
    problem: Any, options: Namespace, search: dict[str, Any], evaluate_bin: EvaluateBin
) -> Report:
    if not problem.is_general and all(getattr(options, name) is None for name in REQUIREMENTS):
        with in_numpy():
            varies = np.any(problem.weights.on_host().std)
        if varies and getattr(problem, "probability", None) == 1:
            raise ValueError("the weights vary, so give a probability, such as --probability 90%")
    clock = Clock(options.time_limit)
    found = balance(problem, options.bins, resource=options.focus, **search)
    question = Question(options.bins, balanced=problem.position_of(options.focus))
    return _report(problem, found, question, options, clock, evaluate_bin)


def _types_for(problem: Any, options: Namespace) -> list[Bin]:
    names = list(places_by_name(problem))
    return read_bin_types(options.types, names, name_for_a_number(problem, names))


def _require_capacity(problem: Any, options: Namespace, sizes: list[Any]) -> None:
    """Where neither the file nor --capacity gives one, each bin must."""
    has_none = problem.own_name and options.capacity is None and problem.capacity == 0
    if has_none and any(isinstance(a, dict) and problem.own_name not in a for a in sizes):
        raise ValueError("there is no capacity: give --capacity, or one for each bin")


def _report(
    problem: Any,
    found: Packing,
    question: Question,
    options: Namespace,
    clock: Clock,
    evaluate_bin: EvaluateBin,
) -> Report:
    def report() -> Report:
        unpooled = None
        if question.is_fewest and not problem.is_general and found.count > 0:
            unpooled = without_pooling(problem, found, clock.seconds_left / 2)
        positions = range(len(problem.resources))
        figures = [figures_of_resource(problem, k, found, evaluate_bin) for k in positions]
        draw = partial(plot_packing, problem, found, resource=options.focus)
        return packing_report(problem, found, question, figures, unpooled)._replace(draw=draw)

    return clock.report(report, found.status)
