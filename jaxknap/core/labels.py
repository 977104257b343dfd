"""Inputs that NumPy would read with another meaning: pandas' labels, masks, and single columns."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Labels(NamedTuple):
    """The labels that pandas gave the items, and the argument that carried them."""

    argument: str
    index: Any
    of_series: bool


def labels_of(name: str, value: Any, axes: Sequence[str]) -> list[Labels]:
    """The labels along the item axes of a pandas Series or frame; nothing for other values."""
    if not hasattr(value, "iloc"):
        return []
    pairs = zip(value.axes[::-1], axes[::-1], strict=False)
    return [Labels(name, index, value.ndim == 1) for index, axis in pairs if axis == "item"]


def require_same_order(labels: Sequence[Labels]) -> None:
    """Raise a ValueError if position and label would pair the items differently."""
    for position, other in enumerate(labels):
        for first in labels[:position]:
            if len(first.index) != len(other.index) or first.index.equals(other.index):
                continue
            # A frame's columns may have labels of another kind, which say nothing about the order.
            if (
                not (first.of_series and other.of_series)
                and not first.index.isin(other.index).any()
            ):
                continue
            pairs = enumerate(zip(first.index, other.index, strict=True))
            at, (one, two) = next(((i, p) for i, p in pairs if p[0] != p[1]), (0, (None, None)))
            raise ValueError(
                f"{first.argument} and {other.argument} have different pandas indexes: item {at} "
                f"is {one!r} in one and {two!r} in the other. Align them with .reindex(), or pass "
                f".to_numpy() to pair them by position"
            )


def refuse_masked(name: str, value: Any) -> None:
    """NumPy drops a mask without a word, and keeps the numbers under it."""
    rows = value if isinstance(value, list | tuple) and len(value) and np.ma.isMA(value[0]) else ()
    if any(np.ma.isMA(part) and np.ma.is_masked(part) for part in (value, *rows)):
        raise ValueError(
            f"{name} is a masked array, and the numbers under its mask would count: "
            f"drop those rows or items, or replace them with .filled()"
        )


def warn_of_column(name: str, shape: tuple[int, ...]) -> None:
    """For a field with one number an item."""
    if len(shape) == 2 and shape[0] > 1 and shape[1] == 1:
        warnings.warn(
            f"{name} has shape {shape}, which is a batch of {shape[0]} problems with one item "
            f"each. For one problem with {shape[0]} items, pass a flat array: .ravel()",
            stacklevel=2,
        )
