"""A constraint's limits, put in the order of its rows. Where they have labels, those decide."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Numbers, precision_of, to_array
from ..core.labels import is_default
from ..core.names import suggestion

UNLIMITED = {"at_least": -math.inf, "at_most": math.inf}
"""Each side, with what it holds for a row that has no such limit."""


def for_each_row(side: str, array: Any, count: int) -> Any:
    """An array whose last axis has an entry for each row."""
    if array.ndim == 0:
        return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, (count,))
    if array.shape[-1] != count:
        raise ValueError(f"{side} has shape {array.shape}, but amounts has {count} rows")
    return array


def has_labels(value: Any, labels: Sequence[Any]) -> bool:
    """Whether a side goes by label. Pandas' own 0, 1, 2, … count only if they are such labels."""
    if not hasattr(value, "iloc"):
        return isinstance(value, Mapping)
    index = value.axes[-1]
    if value.ndim == 1 and not is_default(index):
        return True
    return not set(index).isdisjoint(labels)


def in_label_order(side: str, value: Any, labels: Sequence[Any], name: str | None) -> Numbers:
    """A side of `Groups`, with a last axis for the labels. One that it leaves out has no limit."""
    if value is None:
        return None
    if has_labels(value, labels):
        entries = _by_label(side, value, labels, f"{name}: " if name else "")
        none = 0.0 if side == "at_least" else math.inf
        return _stacked(side, [entries.get(label) for label in labels], none, value)
    return _stacked(side, [value] * len(labels), math.nan, value)


def in_row_order(matrix: Any, **sides: Numbers) -> list[Numbers]:
    """The sides of a matrix's rows, by label where both the rows and the sides have labels."""
    rows = matrix.index if hasattr(matrix, "iloc") else None
    indexed = {side: value.axes[-1] for side, value in sides.items() if hasattr(value, "iloc")}
    ordered = []
    for side, value in sides.items():
        if rows is None or (is_default(rows) and not set(rows) & set(_keys(value))):
            if isinstance(value, Mapping):
                raise ValueError(
                    f"{side} goes by label, but the rows have no such labels: give the amounts as "
                    f"a pandas frame with them as its index"
                )
            _require_one_order(indexed)
        elif has_labels(value, rows) and not (side in indexed and indexed[side].equals(rows)):
            entries = _by_label(side, value, rows, "")
            if not rows.is_unique:
                raise ValueError(f"{side} goes by label, but several rows have the same one")
            if missing := [label for label in rows if label not in entries]:
                raise ValueError(
                    f"{side} has nothing for the row {missing[0]!r}: "
                    f"if it has no such limit, give it {UNLIMITED[side]}"
                )
            value = _stacked(side, [entries[label] for label in rows], UNLIMITED[side], value)
        ordered.append(value)
    return ordered


def _keys(value: Any) -> Any:
    return value.keys() if hasattr(value, "keys") else ()


def _require_one_order(indexes: dict[str, Any]) -> None:
    """Rows without labels go by position, in which the two sides must agree."""
    labelled = [index for index in indexes.values() if not is_default(index)]
    if len(labelled) == 2 and not labelled[0].equals(labelled[1]):
        raise ValueError(
            "at_least and at_most have different pandas indexes, and the rows have no labels to "
            "align them with: give the amounts as a frame, or use .reindex()"
        )


def _by_label(side: str, value: Any, labels: Sequence[Any], owner: str) -> dict[Any, Any]:
    entries, known = dict(value.items()), set(labels)
    if len(entries) < len(value.keys()):
        raise ValueError(f"{owner}{side} has a label twice")
    for label in entries:
        if label not in known:
            shown = ", ".join(map(repr, list(labels)[:10])) + ", …" * (len(labels) > 10)
            texts = [each for each in labels if isinstance(each, str)]
            raise ValueError(
                f"{owner}{side} has the unknown label {label!r}. The labels are {shown}"
                + suggestion(str(label), texts)
            )
    return entries


def _stacked(side: str, entries: list[Any], none: float, given: Any) -> Any:
    """The entries along a last axis, with `none` for None. They may be traced, or batches."""
    arrays = [to_array(side, none if entry is None else entry) for entry in entries]
    numpy: Any = jnp if any(isinstance(array, jax.Array) for array in arrays) else np
    try:
        arrays = numpy.broadcast_arrays(*arrays)
    except ValueError:
        raise ValueError(f"the labels of {side} have batches of different shapes") from None
    dtype = precision_of(given, *entries)
    stacked = numpy.stack(arrays, -1) if arrays else np.zeros(0)
    return stacked.astype(jax.dtypes.canonicalize_dtype(dtype) if numpy is jnp else dtype)
