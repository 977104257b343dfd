"""From a table of items to a problem: its readings, the items that are left out, and copies."""

import itertools
from typing import Any

import numpy as np

from ..core.arrays import to_array
from ..core.text import item_names
from ..problems import Problem
from ..problems.general import bound_constraints
from .assembly import DiscreteFields, assemble
from .items import constraint_options
from .items.copies import Copies, with_copies, with_quantities
from .items.keys import spoken
from .items.table import Readings, Table

_PER_ITEM = ("mean", "std", "variance", "rate", "profit", "profit_std", "profit_samples")


def with_readings(table: Table, readings: Readings, field: str) -> Table:
    """The table with its "samples", "histories" or "covariance", of just the complete items."""
    if not readings.present.any():
        raise ValueError(f"no item has any reading in {readings.origin}")
    fields = dict(table.fields)
    if field == "histories":
        table = table._replace(histories=readings.matrix)
    else:
        fields[field] = readings.matrix
    given = {"samples": "weights", "profit_samples": "profits"}.get(field, field)
    origins = (*table.origins, f"{given} from {readings.origin}")
    if "names" not in fields and (key := readings.key):
        fields["names"] = [name or str(item) for item, name in enumerate(key.cells)]
        origins = (f"name from {spoken(key)}", *origins)
    return table._replace(
        fields=fields,
        complete=readings.present,
        origins=origins,
        scenario_labels=readings.scenario_labels,
    )


def with_fewer_items(table: Table, complete: np.ndarray) -> Table:
    """The table with fewer complete items. Its readings are only of those."""
    kept = complete[table.complete]
    fields = dict(table.fields)
    if "samples" in fields:
        fields["samples"] = fields["samples"][:, kept]
    if "covariance" in fields:
        fields["covariance"] = fields["covariance"][np.ix_(kept, kept)]
    histories = table.histories and list(itertools.compress(table.histories, kept))
    return table._replace(fields=fields, complete=complete, histories=histories)


def with_profit_readings(table: Table, readings: Readings) -> Table:
    """The table with its "profit_samples". Like its other columns, they have 0 for absent items."""
    named = with_readings(table, readings, "profit_samples")
    samples = np.zeros((len(readings.matrix), len(readings.present)))
    samples[:, readings.present] = readings.matrix
    named = named._replace(complete=table.complete, scenario_labels=table.scenario_labels)
    kept = with_fewer_items(named, readings.present)
    return kept._replace(fields=kept.fields | {"profit_samples": samples})


def problem_of_table(
    table: Table, given: dict[str, Any], distribution: str | None, asked: list[Any]
) -> tuple[Problem, Copies | None]:
    """The problem on the complete items; and their copies, if the table has quantities."""
    fields = table.fields
    kept = table.complete
    size = len(table.complete)
    if not any(key.is_name for key in table.keys):
        asked = constraint_options.with_indices(asked, fields.get("names"))
    constraints = constraint_options.build(asked, table.further, fields.get("names"))
    if not kept.all():
        # The constraints refer to the whole table, so an omitted item gets a quantity of 0.
        # Unnamed items are called by their index in it, since their positions change.
        rows = Copies(item_names(fields.get("names"), size), kept.astype(int))
        bound = bound_constraints(constraints, size, fields.get("names"))
        constraints = [with_quantities(each, rows) for each in bound]
        fields = _of_items(fields, kept)
        given = _of_items(given, kept)
        fields["names"] = [rows.names[row] for row in rows.row_of]
    if table.histories or "presence" in table.further:
        presence = table.further["presence"][kept] if "presence" in table.further else None
        fields = fields | {"discrete": DiscreteFields(table.histories, presence)}
    problem = assemble(fields, given, distribution, constraints)
    if "quantity" not in table.further:
        return problem, None
    return with_copies(problem, table.further["quantity"][kept])


def _of_items(fields: dict[str, Any], kept: np.ndarray) -> dict[str, Any]:
    fields = dict(fields)
    for name in fields.keys() & set(_PER_ITEM):
        if np.shape(fields[name])[-1:] == kept.shape:
            fields[name] = to_array(name, fields[name])[..., kept]
    return fields
