"""The package's own format: versioned JSON that reads back exactly."""

import json
import os
from typing import Any

import numpy as np

from ...core.arrays import is_traced, place, to_array
from ...core.output import replacing
from ...problems import (
    BaseProblem,
    ChanceConstrained,
    Groups,
    Joint,
    Knapsack,
    Limit,
    Problem,
    RandomProfit,
    Resource,
    Rules,
    SimpleRecourse,
    require_problem,
)
from ...problems.constraints import Pattern
from ...problems.sides import UNLIMITED
from ...weights import (
    Discrete,
    FactorNormal,
    Gamma,
    LogNormal,
    MultivariateNormal,
    Normal,
    Scenarios,
)
from ...weights.discrete.histories import Readings
from ..cells.source import MAX_BYTES

FORMAT = "jaxknap"
"""The `format` field of every saved file."""
VERSION = 6
"""Version 2 adds `constraints`; 3, limits by label and rows that lack a limit; 4, discrete weights;
5, a `Knapsack`, and a `Resource` or a `Joint` among the constraints; 6, a `RandomProfit`.

A problem is written in the lowest version that can represent it. So every release that can read it
correctly does, and older ones refuse it.
"""
IS_KNAPSACK = "saved_knapsack"
"""The field by which `unpack` says that a problem has no resource of its own."""
_RULES = ("take", "leave", "requires", "excludes")
_PROBLEMS: dict[str, Any] = {
    "recourse": SimpleRecourse,
    "chance": ChanceConstrained,
    "knapsack": Knapsack,
}
_WEIGHTS: dict[str, Any] = {
    "normal": Normal,
    "multivariate_normal": MultivariateNormal,
    "factor_normal": FactorNormal,
    "gamma": Gamma,
    "lognormal": LogNormal,
    "scenarios": Scenarios,
    "discrete": Discrete,
}


def save(problem: Problem | Knapsack, path: str | os.PathLike) -> None:
    """Write a problem as JSON that `load` reads back exactly.

    Args:
        problem: one concrete problem, or a batch.
        path: the file to write.

    >>> import tempfile, jaxknap as jk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jk.save(jk.cohn_barnhart(penalty=5), f"{folder}/problem.json")
    ...     jk.load(f"{folder}/problem.json").size
    15
    """
    if isinstance(path, BaseProblem):
        raise ValueError("save takes the problem first, then the path")
    require_problem(problem)
    if is_traced(problem):
        raise ValueError("save needs concrete numbers: call it outside jit, vmap and grad")
    problem.check()
    record: dict[str, Any] = {
        "format": FORMAT,
        "version": _version_of(problem),
        "problem": _name_of(problem, _PROBLEMS),
    }
    if isinstance(problem, Problem):
        record["weights"] = _name_of(problem.weights, _WEIGHTS)
    if (random := problem.random_profit) is not None:
        record["profit"] = {"weights": _name_of(random.weights, _WEIGHTS)} | _numbers_of(random)
    own = problem if random is None else problem.replace(profit=None)
    record |= {"names": problem.names} | _numbers_of(own) | _lattice_of(problem)
    if record["version"] > 1:
        record["constraints"] = list(map(_pack_constraint, problem.constraints))
    data = json.dumps(record, allow_nan=False).encode() + b"\n"
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"this problem would take more than {MAX_BYTES // 10**6} MB, the limit of load"
        )
    with replacing(path) as stream:
        stream.write(data)


def _version_of(problem: Any) -> int:
    if problem.is_general:
        return 5 if problem.random_profit is None else 6
    if isinstance(problem.weights, Discrete):
        return 4
    return max(map(_version_for, problem.constraints), default=1)


def _lattice_of(owner: Any) -> dict[str, Any]:
    """What discrete weights have beside their numbers."""
    if not isinstance(weights := getattr(owner, "weights", None), Discrete):
        return {}
    record: dict[str, Any] = {"cells": weights.cells}
    if readings := weights.readings:  # only `backtest` needs their order
        record["readings"] = [columns.tolist() for columns in readings.columns]
    return record


def _version_for(constraint: Any) -> int:
    unlimited = any(np.isinf(value).any() for _, _, value in constraint.walk())
    return 3 if unlimited or getattr(constraint, "by_label", False) else 2


def _numbers_of(model: Any) -> dict[str, Any]:
    arrays = {name.lstrip("_"): np.asarray(value) for name, _, value in model.walk()}
    return {
        "float32": [name for name, value in arrays.items() if value.dtype == np.float32],
        "numbers": {name: _listed(value) for name, value in arrays.items()},
    }


def _listed(array: np.ndarray) -> Any:
    """JSON has no infinity, so a limit that is absent is written as text, which `float` reads."""
    if np.isfinite(array).all():
        return array.tolist()
    texts = np.where(array > 0, "inf", "-inf").astype(object)
    return np.where(np.isinf(array), texts, array.astype(object)).tolist()


def _numbers_in(record: dict[str, Any]) -> dict[str, Any]:
    narrow = set(record["float32"])
    return {
        name: to_array(name, np.array(value, object) if name in UNLIMITED else value).astype(
            np.float32 if name in narrow else np.float64
        )
        for name, value in record["numbers"].items()
    }


def _pack_constraint(constraint: Any) -> dict[str, Any]:
    if isinstance(constraint, Rules):
        # Only `pack` reads `copies`, so a release without `pack` can safely ignore them.
        written = (*_RULES, *["copies"] * bool(constraint.copies))
        return {"kind": "rules"} | {rule: getattr(constraint, rule) for rule in written}
    if isinstance(constraint, Joint):
        own = _numbers_of(constraint.replace(resources=()))
        members = list(map(_pack_constraint, constraint.resources))
        return {"kind": "joint", "name": constraint.name, "resources": members} | own
    record = {"name": constraint.name} | _numbers_of(constraint)
    if isinstance(constraint, Resource):
        kinds = {"kind": "resource", "weights": _name_of(constraint.weights, _WEIGHTS)}
        return kinds | record | _lattice_of(constraint)
    if pattern := constraint.pattern:
        record["pattern"] = {
            "row": pattern.row.tolist(),
            "column": pattern.column.tolist(),
            "shape": pattern.shape,
        }
    if isinstance(constraint, Groups):
        labels = [
            each if isinstance(each, str | int | float) else str(each) for each in constraint.groups
        ]
        by_label = {"by_label": True} if constraint.by_label else {}
        return {"kind": "groups", "groups": labels} | by_label | record
    return {"kind": "limit", "axes": constraint.axes} | record


def _unpack_constraint(record: dict[str, Any]) -> Any:
    """A saved constraint, checked here because constructors do not accept its batch axes."""
    if record["kind"] == "rules":
        rules = Rules(**{rule: record[rule] for rule in _RULES})
        return rules.with_copies(record.get("copies", ()))
    if record["kind"] in ("resource", "joint"):
        return _unpack_resource(record)
    fields: dict[str, Any] = {
        "at_least": None,
        "at_most": None,
        "name": record["name"],
        "pattern": None,
    }
    fields |= {name: place(value, value.dtype) for name, value in _numbers_in(record).items()}
    if "pattern" in record:
        pattern = fields["pattern"] = Pattern(**record["pattern"])
        inside = zip((pattern.row, pattern.column), pattern.shape, strict=True)
        if len(pattern.row) != len(pattern.column) or any(
            ((i < 0) | (i >= end)).any() for i, end in inside
        ):
            raise KeyError("pattern")
    constraint: Any
    if record["kind"] == "groups":
        constraint = Groups.unchecked(
            groups=tuple(record["groups"]), by_label=record.get("by_label") is True, **fields
        )
        is_valid = len(constraint.groups) == constraint.pattern.shape[0]
    else:
        constraint = {"limit": Limit}[record["kind"]].unchecked(
            axes=tuple(record["axes"]), **fields
        )
        is_valid = constraint.axes in (
            [("entry",)] if constraint.pattern else [(), ("item",), ("row", "item")]
        )
        is_valid = is_valid and constraint.amounts.ndim >= len(constraint.axes)
        is_valid = is_valid and not (
            constraint.pattern and constraint.amounts.shape[-1] != len(pattern.row)
        )
    sides = [(number, value) for name, number, value in constraint.walk() if name != "amounts"]
    if not (is_valid and sides) or any(
        number.axes and value.shape[-1:] != (constraint.row_count,) for number, value in sides
    ):
        raise KeyError("constraint")
    constraint.check()
    return constraint


def _unpack_resource(record: dict[str, Any]) -> Resource | Joint:
    fields = _numbers_in(record)
    risk = {"risk": fields.pop("risk")} if "risk" in fields else {}
    if record["kind"] == "joint":
        members: Any = list(map(_unpack_resource, record["resources"]))
        return with_saved_risk(Joint(members, **fields, name=record["name"]), risk)
    weights = _take_weights(record, fields)
    return with_saved_risk(Resource(weights, **fields, name=record["name"]), risk)


def _unpack_profit(record: dict[str, Any]) -> RandomProfit:
    fields = _numbers_in(record)
    risk = {"risk": fields.pop("risk")} if "risk" in fields else {}
    return with_saved_risk(RandomProfit(_take_weights(record, fields), **fields), risk)


def _take_weights(record: dict[str, Any], fields: dict[str, Any]) -> Any:
    """The weights of a record, whose numbers are removed from its `fields`."""
    kind = _WEIGHTS[record["weights"]]
    options = {"cells": record["cells"]} if kind is Discrete else {}
    weights = kind(**{name: fields.pop(name) for name in kind.numbers}, **options)
    has_readings = kind is Discrete and "readings" in record
    return _with_readings(weights, record["readings"]) if has_readings else weights


def _name_of(model: Any, kinds: dict[str, Any]) -> str:
    for name, kind in kinds.items():
        if type(model) is kind:
            return name
    raise ValueError(f"the file format has no place for {type(model).__name__}")


def unpack(record: dict[str, Any]) -> dict[str, Any]:
    """A saved record as the fields of a problem, with its `weights` built."""
    version = record.get("version")
    if record["format"] != FORMAT or type(version) is not int or version < 1:
        raise ValueError(f"unknown format {record['format']!r:.40}, version {version!r:.40}")
    if version > VERSION:
        raise ValueError(
            f"this is format version {version}, "
            f"and this release reads up to {VERSION}: upgrade jaxknap"
        )
    try:
        fields = _numbers_in(record)
        constraints = list(map(_unpack_constraint, record["constraints"] if version > 1 else ()))
        if version > 5:
            fields["profit"] = _unpack_profit(record["profit"])
        if record["problem"] == "knapsack":
            fields = {"profit": fields["profit"], IS_KNAPSACK: True}
        else:
            fields["weights"] = _take_weights(record, fields)
        if ("penalty" in _PROBLEMS[record["problem"]].numbers) != ("penalty" in fields):
            raise KeyError("penalty")
    except (KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"the saved problem is damaged: missing or unknown {error}") from None
    return fields | {"names": record.get("names"), "saved_constraints": constraints}


def _with_readings(weights: Discrete, columns: Any) -> Discrete:
    width = weights.values.shape[-1]
    if len(columns) != weights.size or not all(
        len(own) and all(type(column) is int and 0 <= column < width for column in own)
        for own in columns
    ):
        raise KeyError("readings")
    return weights.replace(readings=Readings(columns))


def with_saved_risk(problem: Any, fields: dict[str, Any]) -> Any:
    """Restore the digits of 1 − probability that float32 cannot hold in the probability."""
    if "risk" in fields and getattr(problem, "_risk", None) is not None:
        return problem.replace(_risk=place(fields["risk"], problem.dtype))
    return problem
