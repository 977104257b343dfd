"""The command line's grammar and help."""

import argparse
from decimal import Decimal
from typing import Any

import numpy as np

from .. import __version__
from ..files.assembly import DISTRIBUTIONS
from ..files.numerals import readings

_MOST_POINTS = 10_000
_ITEMS = """\
FILE is a table of items (CSV, TSV or xlsx; - reads standard input), such as

  name,mean,std,profit      in place of std: variance
  tent,2.5,0.3,40           in place of profit: rate, per unit of weight
  stove,1.1,0.1,15

or a JSON file of one or more problems, or a published instance.

examples:
"""
_COMMANDS = {
    "solve": (
        "choose whole items, with proof",
        "solve items.csv --capacity 2000 --penalty 5",
        "solve items.xlsx --capacity 2000 --probability 95% --output chosen.csv",
        "solve items.csv --capacity 2000 --penalty 5 --observations past.csv",
    ),
    "relax": (
        "choose shares of items, which bounds the best whole choice",
        "relax items.csv --capacity 2000 --probability 0.6",
        "relax items.csv --capacity 2000 --penalty 5 --method stochastic --steps 500 --seed 1",
        "relax problems.jsonl --json",
    ),
    "sensitivity": (
        "show how the bound moves with each number",
        "sensitivity items.csv --capacity 2000 --penalty 5",
    ),
    "sweep": (
        "compute the bound over a grid of one or two parameters",
        "sweep items.csv --capacity 2000 --vary penalty=1:10:19 --binary",
        "sweep items.csv --vary capacity=1500:2500:21 --vary probability=0.6,0.9 --output grid.png",
    ),
}


def number(text: str) -> float:
    options = set(readings(text).values())
    if len(options) > 1 and "," not in text:
        return readings(text)["."]
    if len(options) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a plain number, such as 2000 or 0.5")
    return options.pop()


def share(text: str) -> float:
    """A number, or a percentage."""
    bare = text.strip()
    return float(Decimal(repr(number(bare[:-1]))) / 100) if bare.endswith("%") else number(text)


def probability(text: str) -> float:
    value = share(text)
    if not 0.5 <= value <= 1:
        hint = (
            f"; for {value:g}%, write {value:g}% or {value / 100:g}" if 50 <= value <= 100 else ""
        )
        raise argparse.ArgumentTypeError(f"it must be between 0.5 and 1, not {text}{hint}")
    return value


def axis(text: str) -> tuple[str, list[float]]:
    """NAME=START:STOP:COUNT, or NAME=A,B,C."""
    name, _, values = text.partition("=")
    parts = values.split(":")
    if len(parts) == 3 and parts[2].isdecimal() and 1 <= int(parts[2]) <= _MOST_POINTS:
        points = np.linspace(share(parts[0]), share(parts[1]), int(parts[2]))
        return name.strip().replace("-", "_"), [float(f"{point:.15g}") for point in points]
    if len(parts) > 1 or not values:
        raise argparse.ArgumentTypeError(
            f"write NAME=START:STOP:COUNT, with at most {_MOST_POINTS:,} points, "
            f"or NAME=A,B,C; not {text!r}"
        )
    return name.strip().replace("-", "_"), [share(value) for value in values.split(",")]


def _word(text: str) -> str:
    return text.lower().replace("_", "-").removeprefix("integration-")


def build_parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    examples = ["demo", *(lines[1] for lines in _COMMANDS.values())]
    parser = argparse.ArgumentParser(
        "jaxknap",
        description="The knapsack problem with random weights, solved with proof.",
        epilog="examples:\n" + "\n".join(f"  jaxknap {line}" for line in examples),
        **style,
    )
    parser.add_argument("--version", action="version", version=f"jaxknap {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, *lines) in _COMMANDS.items():
        epilog = _ITEMS + "\n".join(f"  jaxknap {line}" for line in lines)
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog=epilog,
            usage="%(prog)s FILE [options]",
            **style,
        )
        _add_problem(command)
        _add_method(command, name)
        add = command.add_argument_group("results").add_argument
        add("--json", action="store_true", help="print one JSON object for each problem")
        kinds = ".csv, .json or .jsonl" + ", or a .png, .svg or .pdf picture" * (
            name in ("sweep", "sensitivity")
        )
        add("-o", "--output", metavar="FILE", help=f"also write {kinds}")
    demo = commands.add_parser("demo", help="solve the paper's instance of 15 items", **style)
    demo.add_argument("--json", action="store_true", help="print one JSON object for each result")
    return parser


def _add_problem(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE")
    group = command.add_argument_group("the problem (these replace what the file says)")
    group.add_argument("--capacity", type=number, metavar="C")
    add = group.add_mutually_exclusive_group().add_argument
    add("--penalty", type=number, metavar="D", help="the cost of a unit of overload")
    add(
        "--probability", type=probability, metavar="P", help="the least chance to fit: 0.95 or 95%%"
    )
    add("--safety-factor", type=number, metavar="K", help="the deviations to keep in reserve")
    add = command.add_argument_group("the weights (independent normals by default)").add_argument
    add("--distribution", type=str.lower, choices=list(DISTRIBUTIONS))
    add("--covariance", metavar="FILE", help="the items' covariance matrix")
    add("--observations", metavar="FILE", help="past weights, with a column for each item")
    add = command.add_argument_group("reading (where the file leaves it open)").add_argument
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="the workbook's sheet")


def _add_method(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("the method").add_argument
    if name == "sweep":
        names = (
            "capacity, penalty, probability, safety-factor, mean-scale, std-scale or reward-scale"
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
    if name in ("solve", "sweep"):
        add(
            "--gap",
            type=share,
            default=1e-6,
            help="the relative gap to prove; 0 for the optimum (default: 1e-6)",
        )
        add("--time-limit", type=number, metavar="SECONDS", help="for each search")
    if name == "solve":
        add("--node-limit", type=int, metavar="N")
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
    add("--seed", type=int, default=0, metavar="N", help="for all random draws (default: 0)")
