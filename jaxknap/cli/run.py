"""Runs a command over the problems of a file, and turns errors into messages."""

import io
import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax

from ..analysis.frontiers import is_of_profit
from ..core.deadline import despite_interrupt
from ..core.solution import Status
from ..core.text import printable
from ..files import cohn_barnhart
from ..files.assembly import FALLBACK, REQUIREMENTS
from ..files.items.resource_options import parse_resources
from ..files.loading import Entry, entries
from ..files.random_profit import MEASURES as PROFIT_MEASURES
from ..files.reader import PROFIT
from ..problems import Rules
from ..problems.resources.resource import MEASURES
from .arguments import build_parser, warn_of_repeat
from .commands import COMMANDS
from .destination import check_destination, write_results
from .packing import defaults_for_packing
from .reports import Report, labelled, to_json

_READING = ("distribution", "covariance", "encoding", "decimal", "sheet", "std")
_INTERRUPTED = 130
_OWN = "capacity"
"""The name of a problem's own resource."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line. Returns 0, 1 after an error, or 130 after Ctrl-C."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with jax.enable_x64(True):
            code = _demo(options) if options.command == "demo" else _over_file(options)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        _silence()
    except (ValueError, OSError, MemoryError) as error:
        _complain(error)
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 1


def _silence() -> None:
    """Discard further output, once the reader of standard output has closed the pipe."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _complain(error: BaseException) -> None:
    message = "there is not enough memory" if isinstance(error, MemoryError) else str(error)
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}"
    print(f"jaxknap: error: {printable(message)}", file=sys.stderr)


def _over_file(options: Namespace) -> int:
    options.observations = observed = _observations(options)
    if options.output is not None:
        check_destination(options)
    given = {name: getattr(options, name) for name in ("capacity", *REQUIREMENTS, *_READING)}
    has_own = options.capacity is not None or not options.resource
    is_own_studied = has_own and getattr(options, "focus", None) in (None, _OWN)
    for name, values in getattr(options, "vary", ()) if is_own_studied else ():
        # A parameter that is varied need not be given too.
        alternatives = REQUIREMENTS if name in REQUIREMENTS else (name,)
        if name in ("capacity", *REQUIREMENTS) and all(
            given[rival] is None for rival in alternatives
        ):
            given[name] = values[0]
    for_profit = {name: getattr(options, name, None) for name in PROFIT_MEASURES}
    if all(value is None for value in for_profit.values()):
        for_profit = {k: v[0] for k, v in getattr(options, "vary", ()) if k in PROFIT_MEASURES}
    given |= for_profit
    given[FALLBACK] = getattr(options, "highest", None) if is_own_studied else None
    given |= defaults_for_packing(options) if options.command in ("pack", "balance") else {}
    if len(columns := dict(options.column)) < len(options.column):
        raise ValueError("--column names the same field twice")
    if len(log_columns := dict(options.log_column)) < len(options.log_column):
        raise ValueError("--log-column names the same field twice")
    found = entries(
        options.file,
        columns=columns,
        constraints=_constraints(options),
        log_columns=log_columns or None,
        skip_incomplete=options.skip_incomplete,
        observations=observed[_OWN] if observed.keys() == {_OWN} else observed or None,
        resources=options.resource if is_own_studied else _with_varied_measure(options),
        joint=options.joint,
        **given,
    )
    first = list(itertools.islice(found, 2))

    code = 0
    records = []
    reports = []
    try:
        for entry in itertools.chain(first, found):
            try:
                report = _compute(entry, options)
            except ValueError as error:
                if len(first) == 1:
                    raise
                _complain(error if error is entry.problem else ValueError(f"{entry.name}: {error}"))
                empty = dict.fromkeys(("x", "value", "bound"))
                record = empty | {"status": "invalid_input", "ok": False, "error": str(error)}
                report = Report("", record, {}, Status.INVALID_INPUT)
            record = {"name": entry.name} | report.record
            if options.output is not None:
                records.append(record)
                reports += [(entry.name, report)] * bool(report.table)
            heading = f"== {printable(entry.name)}\n" if len(first) > 1 else ""
            _, interrupted = despite_interrupt(
                partial(_show_report, report, record, heading, options)
            )
            code = max(code, int(report.status >= Status.FAILED))
            if interrupted or report.interrupted or report.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        code = _INTERRUPTED
    if reports and despite_interrupt(partial(write_results, options.output, records, reports))[1]:
        code = _INTERRUPTED
    return code


def _with_varied_measure(options: Namespace) -> list[str]:
    """The words of each resource. A measure that a study varies need not have been given."""
    varied = {name: values[0] for name, values in getattr(options, "vary", ()) if name in MEASURES}
    varied |= {"probability": options.highest} if options.command == "frontier" else {}
    asked = parse_resources(options.resource)
    if not (varied and asked) or any(
        getattr(options, a) is not None for a in (*REQUIREMENTS, "joint")
    ):
        return options.resource
    focus = options.focus or asked[0].heading
    measure = "@{}={!r}".format(*varied.popitem())
    pairs = zip(options.resource, asked, strict=True)
    return [text + measure * (each.heading == focus and not each.measure) for text, each in pairs]


def _observations(options: Namespace) -> dict[str, str]:
    """The file of each resource. Without a --resource, only profit=FILE is a NAME=FILE."""
    found: dict[str, str] = {}
    for text in options.observations:
        name, has_name, path = text.partition("=")
        may_be_named = options.resource or name.strip() == PROFIT
        is_named = may_be_named and has_name and not os.path.exists(text)
        name, path = (name.strip(), path) if is_named else (_OWN, text)
        if found.setdefault(name, path) != path:
            warn_of_repeat("--observations", found[name], path)
        found[name] = path
    return found


def _show_report(report: Report, record: dict, heading: str, options: Namespace) -> None:
    if options.json:
        _show(to_json(record), options)
    elif report.text:
        _show(heading + report.text + "\n" * bool(heading), options)


def _constraints(options: Namespace) -> list[Any]:
    words = [f"{kind} {text}" for kind in ("limit", "group") for text in getattr(options, kind)]
    rules = {rule: getattr(options, rule) for rule in ("take", "leave", "requires", "excludes")}
    # One constraint for each item to take or to leave, so that a conflict can name it.
    singles = [Rules(**{rule: [item]}) for rule in ("take", "leave") for item in rules.pop(rule)]
    return [*words, *singles, *[Rules(**rules)] * any(rules.values())]


def _show(text: str, options: Namespace) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        if options.output is None:
            raise
        _silence()  # the file is still wanted


def _compute(entry: Entry, options: Namespace) -> Report:
    if isinstance(entry.problem, ValueError):
        raise entry.problem
    if entry.problem.batch_shape:
        raise ValueError(
            f"its fields have the batch shape {entry.problem.batch_shape}; "
            f"the command line takes one problem for each record"
        )
    focus = getattr(options, "focus", None)
    if focus is not None and not (
        options.command == "frontier" and is_of_profit(entry.problem, focus)
    ):
        try:  # an unknown name is refused before any search
            entry.problem.position_of(focus)
        except ValueError as error:
            raise ValueError(f"--focus takes a --resource, and no --limit: {error}") from None
    report = COMMANDS[options.command](entry.problem, options, entry.copies)
    origins = [labelled({"Columns": printable(", ".join(entry.origins))})] * bool(entry.origins)
    record = report.record | {"notes": entry.notes} if entry.notes else report.record
    return report._replace(text="\n".join([*origins, *entry.notes, report.text]), record=record)


def _demo(options: Namespace) -> int:
    if not options.json:
        print("The instance of Cohn and Barnhart, reconstructed: 15 items, capacity 2000.\n")
    cases: dict[str, dict] = {"penalty 5": {"penalty": 5}, "probability 0.6": {"probability": 0.6}}
    for (case, asked), command in itertools.product(cases.items(), ("relax", "solve")):
        defaults = build_parser().parse_args([command, "-"])
        report = COMMANDS[command](cohn_barnhart(**asked), defaults, None)
        name = f"{command}, {case}"
        print(
            to_json({"name": name} | report.record)
            if options.json
            else f"== {name}\n{report.text}\n",
            flush=True,
        )
    return 0
