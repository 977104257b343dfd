"""`--output`: refuse a bad destination before any work, and never write a partial file."""

import os
import sys
from argparse import Namespace
from pathlib import Path

from ..core.output import check_writable, replacing, write_csv
from .arguments import PICTURED
from .reports import Report, to_json

_DATA = (".csv", ".json", ".jsonl")
_PICTURES = (".png", ".svg", ".pdf")


def check_destination(options: Namespace) -> None:
    path = Path(options.output)
    bin_types = getattr(options, "bin_types", None)
    for source in (options.file, options.covariance, bin_types, *options.observations.values()):
        if source is not None and path.exists() and _is_same(source, path):
            raise ValueError(f"--output {path} is an input file, and would overwrite it")
    kinds = _DATA + _PICTURES * (options.command in PICTURED)
    if path.suffix.lower() not in kinds:
        raise ValueError(f"--output must end in one of {', '.join(kinds)}, but is {path}")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--output {path} must be a file in a folder that exists")
    try:
        check_writable(path)
    except OSError as error:
        raise ValueError(f"--output {path} cannot be written: {error.strerror}") from None


def is_picture(path: str) -> bool:
    return Path(path).suffix.lower() in _PICTURES


def _is_same(source: str, path: Path) -> bool:
    try:
        return os.path.samestat(
            os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source), path.stat()
        )
    except (OSError, ValueError):
        return False


def write_results(path: str, records: list[dict], reports: list[tuple[str, Report]]) -> None:
    """`records` has one entry for each problem, and `reports` one for each that was solved."""
    kind = Path(path).suffix.lower()
    if is_picture(path):
        from matplotlib.figure import Figure

        draw = reports[0][1].draw
        if len(records) > 1 or draw is None:
            raise ValueError(f"a picture shows one problem, but there are {len(records)}")
        figure = Figure(layout="constrained", dpi=150)
        draw(figure.subplots())
        with replacing(path) as stream:
            figure.savefig(stream, format=kind[1:])
    elif kind == ".csv":
        write_csv(path, reports[0][1].table if len(records) == 1 else _stacked(reports))
    else:
        lines = list(map(to_json, records))
        text = (
            "[" + ",\n".join(lines) + "]"
            if kind == ".json" and len(lines) > 1
            else "\n".join(lines)
        )
        with replacing(path) as stream:
            stream.write(text.encode() + b"\n")


def _stacked(reports: list[tuple[str, Report]]) -> dict[str, list]:
    """All tables, one below the other, with a column that names the problem."""
    headings = dict.fromkeys(heading for _, report in reports for heading in report.table)
    columns: dict[str, list] = {heading: [] for heading in ("problem", *headings)}
    for name, report in reports:
        count = len(next(iter(report.table.values())))
        columns["problem"] += [name] * count
        for heading in headings:
            columns[heading].extend(report.table.get(heading, [float("nan")] * count))
    return columns
