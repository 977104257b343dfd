"""Reads a file's table of items, with the covariance or the observations that go with it."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.text import warn
from .cells.grid import grid_of_records, grids_of
from .cells.source import Location, Source
from .items import constraint_options
from .items.alignment import has_labels
from .items.headers import THREE_POINTS, field_called, header_score
from .items.item_table import read_items
from .items.logs import read_log
from .items.matrices import read_matrix
from .items.resource_options import AskedResource
from .items.table import Request, Table
from .random_profit import MEASURES
from .saved.instances import is_json, is_number_list, items_in, json_records, number_list
from .tabled import with_profit_readings, with_readings

COST = "cost"
"""A field that is read only on request, and taken from the profit."""
PROFIT = "profit"
"""What the observations of the profits go by."""
_OF_WEIGHTS = ("mean", "std", "variance", *THREE_POINTS)


class TableReader(NamedTuple):
    """A file, and what the user said about it."""

    source: Source
    columns: Mapping[str, str] | None
    asked: list[Any]
    """The parsed constraints."""
    given: dict[str, Any]
    log: dict[str, str] | None
    distribution: str | None
    skip: bool
    encoding: str | None
    resources: Sequence[str] = ()
    """The headings of all resources."""
    observed_profit: bool = False
    """Whether observations give the profits."""

    def read(
        self, covariance: Location | None, observations: Location | None
    ) -> Table | Iterable[tuple[str, Any]]:
        """A table of items; or for each record of another file, where it stands and its fields."""
        second = observations if covariance is None else covariance
        request = self._request(second is not None, observations is not None)
        found: Any = _contents(self.source, request)
        if isinstance(found, Table):
            return self._completed(found, second, covariance is not None)
        has_second = second is not None or self.observed_profit
        if has_second or self.columns:
            option = "a covariance or observations go" if has_second else "--column goes"
            raise ValueError(f"{option} with a table of items, which {self.source.name} is not")
        return found

    def read_without_weights(self) -> Table | Iterable[tuple[str, Any]]:
        """As `read`, but a table needs no weights, and any that it has are not read."""
        found = _contents(self.source, self._request(True, True))
        return found if isinstance(found, Table) else self.read(None, None)

    def read_resource(self, heading: str, observations: Location | None, is_only: bool) -> Table:
        """The table with one resource's weights."""
        request = self._request(observations is not None, observations is not None)
        own = () if is_only else _OF_WEIGHTS
        named = {field: each for field, each in request.named.items() if field not in own}
        request = request._replace(named=named, resource=heading, has_plain_std=is_only)
        found: Any = _contents(self.source, request)
        if not isinstance(found, Table):
            raise ValueError(
                f"--resource goes with a table of items, which {self.source.name} is not"
            )
        # One log may have a column for each resource.
        log = self.log and {"item": self.log["item"], "weight": heading} | self.log
        found = self._replace(log=log)._completed(found, observations, False)
        origins = (
            f"{heading} {each}"
            if each.partition(" ")[0] in (*_OF_WEIGHTS, "weights", "histories")
            else each
            for each in found.origins
        )
        return found._replace(origins=tuple(origins))

    def states_capacity(self) -> bool:
        """Whether the file is a JSON record with a capacity beside its items."""
        if (text := self.source.text()) is None or not is_json(text):
            return False
        listed = items_in([fields for _, fields in json_records(self.source.name, text)])
        return listed is not None and listed[1].get("capacity") is not None

    def with_profits(self, tables: list[Table], location: Location, is_alone: bool) -> list[Table]:
        """The tables with the profits' observations, which may be the only ones (`is_alone`).

        Beside others, they are a log only if it has a column for each, called "profit" here.
        """
        other = Source.read(location, self.encoding, self.source.decimal, None, maybe_log=True)
        complete = np.all([each.complete for each in tables], axis=0)
        first = tables[0]._replace(complete=complete)
        if self.log and (is_alone or "weight" not in self.log):
            if "time" not in self.log:
                raise ValueError("a log of profits needs times: give --log-column time=HEADER")
            log = {"item": self.log["item"], "weight": PROFIT} | self.log
            readings = read_log(other, log, first, self.skip)
        else:
            readings = read_matrix(other, first, False, self.skip)
        return [with_profit_readings(each, readings) for each in tables]

    def _request(self, has_second: bool, is_observed: bool) -> Request:
        named = _named(self.columns)
        cost = named.pop(COST, None)
        needs = ["mean"] * (not is_observed) + ["std"] * (
            not has_second and "std" not in self.given
        )
        needs *= "presence" not in named
        return Request(
            needs=(*needs, *["rate"] * ("profit" not in self.given and cost is None)),
            named=named,
            numbers=constraint_options.headings(self.asked, grouped=False),
            texts=constraint_options.headings(self.asked, grouped=True),
            keys=has_second
            or self.observed_profit
            or any(map(has_labels, (*self.asked, self.given.get("std")))),
            skip_incomplete=self.skip,
            lognormal=self.distribution == "lognormal",
            spelled=[str(field) for field in self.columns or ()],
            observed=is_observed,
            cost=cost,
            profit=self.given.get("profit", 0.0),
            all_resources=self.resources,
            random_profit=not self.given.keys().isdisjoint(MEASURES),
            observed_profit=self.observed_profit,
        )

    def _completed(self, table: Table, second: Location | None, square: bool) -> Table:
        if second is None:
            return table
        log = None if square else self.log
        other = Source.read(second, self.encoding, self.source.decimal, None, maybe_log=not square)
        if log:
            readings = read_log(other, log, table, self.skip)
        else:
            readings = read_matrix(other, table, square, self.skip)
        field = "histories" if log and "time" not in log else "covariance" if square else "samples"
        return with_readings(table, readings, field)


def observations_of(
    observations: Any, resources: Sequence[AskedResource], has_own: bool
) -> tuple[Location | None, dict[str, Location]]:
    """Those of the problem's own weights, and those of each resource by its name."""
    names = [each.heading for each in resources]
    if isinstance(observations, Mapping):
        if unknown := observations.keys() - {
            PROFIT,
            *names,
            *["capacity"] * (has_own or not names),
        }:
            raise ValueError(f"there are observations of {min(unknown)!r}, but no such resource")
        return observations.get("capacity"), dict(observations)
    if observations is None or has_own or not names:
        return observations, {}
    if len(set(names)) > 1:
        raise ValueError(
            f"say which resource the observations are of: --observations {names[0]}=FILE, or in "
            "Python a mapping from each name to its file"
        )
    return None, {names[0]: observations}


def require_distinct_weights(reader: TableReader, observed: Mapping[str, Location]) -> None:
    """For several resources and no capacity: refuse options that describe just one's weights."""
    if named := _named(reader.columns).keys() & set(_OF_WEIGHTS):
        raise ValueError(
            f"--column {min(named)} is for the weights of --capacity, or of a lone resource: "
            "each of several has columns such as 'cpu' and 'cpu std'"
        )
    files = (observed.get(name) for name in set(reader.resources))
    paths = [os.path.realpath(each) for each in files if isinstance(each, str | os.PathLike)]
    if not reader.log and len(set(paths)) < len(paths):
        warn("Two resources have the same file of observations, and so the same weights.")
    if "weight" in (reader.log or ()) and len(set(paths)) < len(paths):
        raise ValueError(
            "two resources would read one column of the same log: leave out --log-column weight, "
            "so that each reads the column with its own name"
        )


def field_named(word: str) -> str:
    return COST if word.strip().casefold() == COST else field_called(word)


def _named(columns: Any) -> dict[str, str]:
    if not isinstance(columns, Mapping | None):
        raise ValueError(
            f"columns must map fields to headings, such as {{'mean': 'Hours'}}, not {columns!r:.40}"
        )
    named = {field_named(str(field)): str(heading) for field, heading in (columns or {}).items()}
    if len(named) < len(columns or ()):
        raise ValueError(f"two of {', '.join(columns or ())} are the same field")
    return named


def _contents(source: Source, request: Request) -> Table | Iterable[tuple[str, Any]]:
    """A table of items; or for each record, where it stands and its fields."""
    text = source.text()
    if text is not None and is_number_list(text):
        return [(source.name, number_list(source.name, text))]
    if text is None or not is_json(text):
        source.check_table_size()
        return read_items(grids_of(source, text, header_score), request, source.frame)
    records = json_records(source.name, text)
    first = list(itertools.islice(records, 1))
    if not items_in([fields for _, fields in first]):
        return itertools.chain(first, records)
    first += records
    if not (listed := items_in([fields for _, fields in first])):
        if faults := [(where, error) for where, error in first if isinstance(error, ValueError)]:
            raise ValueError("{}: {}".format(*faults[0]))
        return first
    table = read_items([grid_of_records(source, listed[0])], request)
    return table._replace(fields=listed[1] | table.fields)
