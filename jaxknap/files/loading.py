"""`load` and `load_all`: recognise a file by its contents, and read its problems."""

import itertools
from collections.abc import Iterator
from importlib import resources
from typing import Any, NamedTuple

from ..core.arrays import Numbers
from ..problems import Problem
from .assembly import DISTRIBUTIONS, REQUIREMENTS, assemble
from .instances import is_item_list, is_json, item_list, json_records
from .item_table import read_items
from .matrices import read_matrix
from .saved import unpack
from .source import Location, Source


class Entry(NamedTuple):
    """One problem of a file, or what is wrong with it."""

    name: str
    problem: Problem | ValueError


def entries(
    path: Location,
    *,
    distribution: str | None = None,
    covariance: Location | None = None,
    observations: Location | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    **given: Numbers,
) -> Iterator[Entry]:
    """Each problem in turn. Only a fault of the whole file raises."""
    if unknown := given.keys() - {"capacity", *REQUIREMENTS}:
        raise TypeError(f"unknown option {min(unknown)!r}")
    if distribution not in (None, *DISTRIBUTIONS):
        raise ValueError(
            f"distribution must be one of {', '.join(DISTRIBUTIONS)}, not {distribution!r}"
        )
    if covariance is not None and observations is not None:
        raise ValueError("give a covariance or observations, not both")
    given = {name: value for name, value in given.items() if value is not None}
    source = Source.read(path, encoding, decimal, sheet)
    text = None if source.is_workbook else source.text()
    second = observations if covariance is None else covariance

    records: Any
    if text is not None and (is_json(text) or is_item_list(text)):
        if second is not None:
            raise ValueError(
                f"a covariance or observations go with a table of items, which {source.name} is not"
            )
        records = (
            json_records(source.name, text)
            if is_json(text)
            else [(source.name, item_list(source.name, text))]
        )
    else:
        needs = (
            ("mean", "std", "rate")
            if second is None
            else ("rate",)
            if covariance is None
            else ("mean", "rate")
        )
        table = read_items(source, text, needs)
        if second is not None:
            size, square = len(next(iter(table.values()))), covariance is not None
            matrix = read_matrix(
                Source.read(second, encoding, decimal, None), table.get("names"), size, square
            )
            table["covariance" if square else "samples"] = matrix
        records = [(source.name, table)]

    count = 0
    for where, fields in records:
        count += 1
        name = fields.get("name") if isinstance(fields, dict) else None
        name = str(name) if isinstance(name, str | int) else where
        try:
            if isinstance(fields, ValueError):
                raise fields
            entry = Entry(
                name,
                assemble(unpack(fields) if "format" in fields else fields, given, distribution),
            )
        except ValueError as error:
            entry = Entry(name, ValueError(f"{where}: {error}"))
        yield entry
    if not count:
        raise ValueError(f"{source.name} holds no problem")


def _problem(entry: Entry) -> Problem:
    if isinstance(entry.problem, ValueError):
        raise entry.problem
    return entry.problem


def load(
    path: Location,
    *,
    capacity: Numbers = None,
    penalty: Numbers = None,
    probability: Numbers = None,
    safety_factor: Numbers = None,
    distribution: str | None = None,
    covariance: Location | None = None,
    observations: Location | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Problem:
    """The problem in a table of items (CSV, TSV, xlsx), a JSON file or a published instance.

    Args:
        path: a path, an open file, or "-" for standard input.
        capacity, penalty, probability, safety_factor: complete the file, or replace what it says.
        distribution: "normal" (the default), "gamma" or "lognormal".
        covariance: a file with the items' covariance matrix.
        observations: a file of past weights, with a column for each item.
        encoding, decimal, sheet: settle what the file leaves open.

    >>> import io, jaxknap as jk
    >>> table = io.StringIO("name;mean;sd;value\\ntent;2,5;0,25;40\\nstove;1;0;15")
    >>> jk.load(table, capacity=3, probability=0.9).weights.mean.tolist()
    [2.5, 1.0]
    """
    numbers = {
        "capacity": capacity,
        "penalty": penalty,
        "probability": probability,
        "safety_factor": safety_factor,
    }
    reading: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    found = entries(
        path,
        distribution=distribution,
        covariance=covariance,
        observations=observations,
        **numbers,
        **reading,
    )
    first, *others = itertools.islice(found, 2)
    problem = _problem(first)
    if others:
        raise ValueError(f"{getattr(path, 'name', path)} holds several problems: use load_all")
    return problem


def load_all(path: Location, **options: Any) -> list[Problem]:
    """Every problem in a file, in order. It takes the options of `load`."""
    return [_problem(entry) for entry in entries(path, **options)]


def cohn_barnhart(**requirement: Numbers) -> Problem:
    """The paper's instance of 15 items, reconstructed, with capacity 2000.

    Give `penalty` (the paper's is 5), `probability` (0.6) or `safety_factor`.

    >>> import jaxknap as jk
    >>> float(jk.solve(jk.cohn_barnhart(probability=0.6)).value)
    4595.0
    """
    with resources.files(__package__).joinpath("cohn_barnhart.csv").open("rb") as stream:
        requirement.setdefault("capacity", 2000)
        return load(stream, **requirement)
