"""The command line's grammar."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from .. import __version__
from ..core.text import warn
from ..files.assembly import DISTRIBUTIONS
from ..files.items.headers import FIELDS
from .help import ABOUT_FILE, SUMMARY_AND_EXAMPLES
from .values import (
    axis,
    bin_capacity,
    column,
    count,
    log_column,
    number,
    probability,
    ratio,
    seconds,
    sized_bins,
    std_text,
)

PICTURED = ("solve", "frontier", "explain", "pack", "balance", "sweep", "sensitivity", "backtest")
"""The commands that can write a picture."""


def _word(text: str) -> str:
    return text.lower().replace("_", "-").removeprefix("integration-")


def warn_of_repeat(flag: str | None, *values: Any) -> None:
    first, last = (f"{each:.15g}" if type(each) is float else each for each in values)
    warn(f"{flag} takes one value, and is given twice: {last} is used, and {first} is not.")


class _StoreLast(argparse.Action):
    """Stores an option's last value, and warns if it was given another before."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        given = vars(options).setdefault("_given", {})
        if given.setdefault(self.dest, value) != value:
            warn_of_repeat(flag, given[self.dest], value)
        given[self.dest] = value
        setattr(options, self.dest, value)


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    examples = ["demo", *(lines[1] for lines in SUMMARY_AND_EXAMPLES.values())]
    parser = argparse.ArgumentParser(
        "jaxknap",
        description="The knapsack problem with random weights, solved with proof.",
        epilog="examples:\n" + "\n".join(f"  jaxknap {line}" for line in examples),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"jaxknap {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, *lines) in SUMMARY_AND_EXAMPLES.items():
        epilog = ABOUT_FILE + "\n".join(f"  jaxknap {line}" for line in lines)
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog=epilog,
            usage="%(prog)s FILE [options]",
            **style,
        )
        command.register("action", None, _StoreLast)
        _add_problem(command, name)
        _add_resources(command, name)
        if name not in ("pack", "balance", "backtest"):
            _add_profit(command)
        _add_constraints(command)
        _OPTIONS.get(name, _add_method)(command, name)
        add = command.add_argument_group("results").add_argument
        add("--json", action="store_true", help="print one JSON object for each problem")
        kinds = ".csv, .json or .jsonl" + ", or a .png, .svg or .pdf picture" * (name in PICTURED)
        add("-o", "--output", metavar="FILE", help=f"also write {kinds}")
    demo = commands.add_parser("demo", help="solve the paper's instance of 15 items", **style)
    demo.add_argument("--json", action="store_true", help="print one JSON object for each result")
    return parser


def _add_problem(command: argparse.ArgumentParser, name: str) -> None:
    command.add_argument("file", metavar="FILE")
    group = command.add_argument_group("the problem (these replace what the file says)")
    is_balance = name == "balance"
    group.add_argument(
        "--capacity",
        type=bin_capacity if name == "pack" else number,
        metavar="C",
        help="needed only if --focus names another resource" if is_balance else None,
    )
    add = group.add_mutually_exclusive_group().add_argument
    purpose = argparse.SUPPRESS if is_balance else "the cost of a unit of overload"
    add("--penalty", type=number, metavar="D", help=purpose)
    add(
        "--probability", type=probability, metavar="P", help="the least chance to fit: 0.95 or 95%%"
    )
    add("--safety-factor", type=number, metavar="K", help="standard deviations to keep in reserve")
    add = command.add_argument_group("the weights (independent normals by default)").add_argument
    add("--distribution", type=str.lower, choices=list(DISTRIBUTIONS))
    add(
        "--std",
        type=std_text,
        metavar="S",
        help="for a table without standard deviations: 0.5, or 10%% of each mean",
    )
    add("--covariance", metavar="FILE", help="the items' covariance matrix")
    add(
        "--observations",
        action="append",
        default=[],
        metavar="FILE",
        help="past weights: a column for each item, or a log; NAME=FILE for a --resource",
    )
    add(
        "--log-column",
        type=log_column,
        action="append",
        default=[],
        metavar="FIELD=HEADER",
        help="for observations with a row for each reading: its item, weight and any time",
    )
    add = command.add_argument_group("reading (where the file leaves it open)").add_argument
    add(
        "--column",
        type=column,
        action="append",
        default=[],
        metavar="FIELD=HEADER",
        help=f"which column gives a field: {', '.join(FIELDS)}, cost",
    )
    add(
        "--skip-incomplete",
        action="store_true",
        help="leave out items that lack a number, and observations that lack a reading",
    )
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="the workbook's sheet")


def _add_resources(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group(
        "several resources, beside or in place of --capacity"
    ).add_argument
    add(
        "--resource",
        action="append",
        default=[],
        metavar="NAME<=N@RISK",
        help="a random total, from the columns NAME and 'NAME std'; >= for a demand. RISK is a "
        "probability such as 99%%, or cvar=95%%, safety-factor=2 or penalty=5",
    )
    add(
        "--joint",
        type=probability,
        metavar="P",
        help="the least chance that the observed resources without @ all hold",
    )
    if name not in ("relax", "explain"):
        purpose = "to draw" if name in ("solve", "pack") else "to study"
        purpose = "whose capacity is sought" if name == "balance" else purpose
        purpose += ", or profit for its mean against its risk" * (name == "frontier")
        add("--focus", metavar="NAME", help=f"the resource {purpose} (default: the first)")


def _add_profit(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group(
        "random profits, from --column profit_std=HEADER or --observations profit=FILE"
    )
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--profit-probability",
        type=probability,
        metavar="P",
        help="maximise the profit that is reached with this chance",
    )
    add(
        "--profit-cvar",
        type=ratio,
        metavar="LEVEL",
        help="maximise the mean of the worst outcomes: 90%% for the worst tenth",
    )


def _add_constraints(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("constraints (each as often as needed)")
    add = partial(group.add_argument, action="append", default=[])
    add(
        "--limit",
        metavar="HEADER<=N",
        help="on a column's total, or on count; also >=, = and M<=HEADER<=N",
    )
    add(
        "--group",
        metavar="HEADER<=N",
        help="a limit on the items with each label of a column, or with one: HEADER[LABEL]",
    )
    add("--take", metavar="ITEM")
    add("--leave", metavar="ITEM")
    add("--requires", nargs=2, metavar=("A", "B"), help="A only with B; see also --column")
    add("--excludes", nargs=2, metavar=("A", "B"), help="at most one of them; see also --column")


def _add_backtest(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("the method").add_argument
    add(
        "--folds",
        type=int,
        default=5,
        metavar="N",
        help="blocks of rows to hold out in turn (default: 5)",
    )
    add("--gap", type=ratio, default=1e-4, help="for each search (default: 1e-4)")
    add(
        "--time-limit",
        type=seconds,
        default=2.0,
        metavar="SECONDS",
        help="for each search (default: 2)",
    )


def _add_limits(add: Callable[..., Any], name: str) -> None:
    if name == "frontier":
        add(
            "--gap",
            type=ratio,
            default=0.0,
            help="list only enough steps to be within this relative gap",
        )
    else:
        purpose = "the relative gap to prove; 0 for the optimum (default: 1e-6)"
        add("--gap", type=ratio, default=1e-6, help=purpose)
    scope = "for each search" if name == "sweep" else "for each problem"
    scope += " (default: 30; inf for none)" * (name in ("pack", "balance"))
    add("--time-limit", type=seconds, metavar="SECONDS", help=scope)
    if name != "sweep":
        add("--node-limit", type=int, metavar="N")


def _add_seed(add: Callable[..., Any]) -> None:
    add("--seed", type=int, default=0, metavar="N", help="for all random draws (default: 0)")


def _add_bins(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("the bins (by default, the fewest that hold every item)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--bins", type=count, metavar="B", help="pack the most value in B equal bins")
    add(
        "--bin",
        type=sized_bins,
        action="extend",
        metavar="SIZE[xN]",
        help="or in bins of these sizes, as often as needed: 270, 570x3 or cpu=8,memory=32x2",
    )
    add(
        "--bin-types",
        metavar="FILE",
        help="pack every item at the least cost, from a table with the columns name, cost, any "
        "count, and capacity or the names of resources and limits",
    )
    group.add_argument(
        "--all", action="store_true", help="with --bins or --bin: every item must be packed"
    )


def _add_decision(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("the method").add_argument
    if name == "frontier":
        add("--lowest", type=probability, default=0.5, metavar="P", help="(default: 50%%)")
        add("--highest", type=probability, default=0.999, metavar="P", help="(default: 99.9%%)")
    if name == "pack":
        _add_bins(command)
    if name == "balance":
        bins = command.add_argument_group("the bins")
        bins.add_argument("--bins", type=count, required=True, metavar="B", help="their number")
    _add_limits(add, name)
    _add_seed(add)


def _add_method(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("the method").add_argument
    if name == "sweep":
        names = (
            "capacity, penalty, probability, safety-factor, mean-scale, std-scale, reward-scale, "
            "cvar, profit-probability, profit-cvar, profit-std-scale, "
            "a resource's NAME, the HEADER of a limit or a group, or HEADER[LABEL]"
        )
        add(
            "--vary",
            type=axis,
            action="append",
            required=True,
            metavar="NAME=VALUES",
            help=f"START:STOP:COUNT or A,B,C for {names}; once or twice",
        )
        add("--item", metavar="NAME", help="apply the scales to this item alone")
        add("--binary", action="store_true", help="also find the best whole choice at each point")
    if name == "solve":
        add("--best", type=count, metavar="K", help="list the K best selections")
        add("--differ-by", type=count, metavar="D", help="each unlike those before in D items")
    if name in ("solve", "sweep"):
        _add_limits(add, name)
    methods = ["newton", "conic", "stochastic", "stochastic-gradient", "arrow-hurwicz"]
    purpose = (
        "take the search's bounds from this solver, as the paper does"
        if name == "solve"
        else "the solver"
    )
    add(
        "--method",
        type=_word,
        choices=methods,
        metavar="NAME",
        help=f"{purpose}: {', '.join(methods)}",
    )
    add("--estimator", type=_word, choices=["convolution", "by-parts", "pathwise"])
    add("--steps", type=int, metavar="N", help="for a stochastic method")
    add("--samples", type=int, metavar="N", help="the draws in each step of a stochastic method")
    _add_seed(add)


_OPTIONS = {
    "backtest": _add_backtest,
    "frontier": _add_decision,
    "explain": _add_decision,
    "pack": _add_decision,
    "balance": _add_decision,
}
"""For each command that takes no solver, the function that adds its options."""
