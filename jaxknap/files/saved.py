"""The package's own format: versioned JSON that reads back exactly."""

import json
import os
from typing import Any

import numpy as np

from ..core.arrays import is_traced, place, to_array
from ..core.output import replacing
from ..problems import ChanceConstrained, Problem, SimpleRecourse
from ..relaxation.api import require_problem
from ..weights import FactorNormal, Gamma, LogNormal, MultivariateNormal, Normal, Scenarios
from .source import MOST_BYTES

FORMAT, VERSION = "jaxknap", 1
_PROBLEMS: dict[str, Any] = {"recourse": SimpleRecourse, "chance": ChanceConstrained}
_WEIGHTS: dict[str, Any] = {
    "normal": Normal,
    "multivariate_normal": MultivariateNormal,
    "factor_normal": FactorNormal,
    "gamma": Gamma,
    "lognormal": LogNormal,
    "scenarios": Scenarios,
}


def save(problem: Problem, path: str | os.PathLike) -> None:
    """Write a problem, or a batch of them, as JSON that `load` reads back exactly."""
    if isinstance(path, Problem):
        raise ValueError("save takes the problem first, then the path")
    require_problem(problem)
    if is_traced(problem):
        raise ValueError("save needs concrete numbers: call it outside jit, vmap and grad")
    problem.check()
    record: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "problem": _name_of(problem, _PROBLEMS),
        "weights": _name_of(problem.weights, _WEIGHTS),
        "names": problem.names,
    }
    arrays = {name.lstrip("_"): np.asarray(value) for name, _, value in problem.walk()}
    record["float32"] = [name for name, value in arrays.items() if value.dtype == np.float32]
    record["numbers"] = {name: value.tolist() for name, value in arrays.items()}
    data = json.dumps(record, allow_nan=False).encode() + b"\n"
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"this problem would take more than {MOST_BYTES // 10**6} MB, the limit of load"
        )
    with replacing(path) as stream:
        stream.write(data)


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
        kind, narrow = _WEIGHTS[record["weights"]], set(record["float32"])
        fields: dict[str, Any] = {
            name: to_array(name, value).astype(np.float32 if name in narrow else np.float64)
            for name, value in record["numbers"].items()
        }
        fields["weights"] = kind(**{name: fields.pop(name) for name in kind.numbers})
        if _PROBLEMS[record["problem"]].constrained == ("penalty" in fields):
            raise KeyError("penalty")
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"the saved problem is damaged: missing or unknown {error}") from None
    return fields | {"names": record.get("names")}


def with_saved_risk(problem: Problem, fields: dict[str, Any]) -> Problem:
    """Restore the digits of 1 − probability that float32 cannot hold in the probability."""
    if "risk" in fields and getattr(problem, "_risk", None) is not None:
        return problem.replace(_risk=place(fields["risk"], problem.dtype))
    return problem
