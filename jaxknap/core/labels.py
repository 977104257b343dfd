"""Checks for inputs that NumPy would misread: pandas' labels, masks, and single columns."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .names import match_names, plain_id, shown_pairs

_ALIGN = "Align them with .reindex(), or pass .to_numpy() to pair them by position"


class Labels(NamedTuple):
    """The labels along one axis of a Series or a frame, and the argument that carried them."""

    argument: str
    index: Any
    """A pandas index, or the list of a Polars frame's columns."""
    of_series: bool
    axis: str = "item"
    """Either "item", "batch" or "scenario"."""

    @property
    def texts(self) -> list[str]:
        return list(map(plain_id, self.written))

    @property
    def written(self) -> tuple[str, ...]:
        return tuple(map(str, self.index if isinstance(self.index, list) else self.index.tolist()))


def is_default(index: Any) -> bool:
    """Whether these are the labels that pandas or Polars generates where none are given."""
    if isinstance(index, list):
        return index == [f"column_{i}" for i in range(len(index))]
    counted = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return counted and index.name is None


def is_list_of_series(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(hasattr(row, "iloc") and row.ndim == 1 for row in value)


def labels_of(name: str, value: Any, axes: Sequence[str]) -> list[Labels]:
    """The labels along the item and batch axes of a Series, a frame or a list of Series."""
    if is_list_of_series(value):
        # One that differs from the first is enough to refuse them.
        odd = next((i for i, row in enumerate(value) if not row.index.equals(value[0].index)), 0)
        return [
            labels
            for i in sorted({0, odd})
            for labels in labels_of(f"{name}[{i}]", value[i], axes[-1:])
        ]
    if hasattr(value, "get_columns") and tuple(axes[-1:]) == ("item",):
        return [Labels(name, list(value.columns), False)]
    if not hasattr(value, "iloc"):
        return []
    pairs = zip(value.axes[::-1], (*axes[::-1], "batch"), strict=False)
    return [
        Labels(name, index, value.ndim == 1, axis)
        for index, axis in pairs
        if axis in ("item", "batch")
    ]


def require_same_order(labels: Sequence[Labels], names: Sequence[str] | None = None) -> None:
    """Raise a ValueError if position and label would pair the items differently.

    `names` are the items' own, which count as labels too.
    """
    for first, other in itertools.combinations(labels, 2):
        if first.axis == other.axis != "scenario" and _disagree(first, other):
            raise ValueError(
                f"{first.argument} and {other.argument} have different pandas indexes: "
                f"{difference(first.axis, first.index, other.index)}. {_ALIGN}"
            )
    if names:
        _require_order_of_names(labels, names)


def _require_order_of_names(labels: Sequence[Labels], names: Sequence[str]) -> None:
    # Names that came as a Series are tied to its index, whatever they look like.
    settled = [each.index for each in labels if each.argument == "names"]
    for each in labels:
        if each.axis != "item" or any(_are_equal(each.index, index) for index in settled):
            continue
        settled.append(each.index)
        if not _contradicts(each, names):
            continue
        message = (
            f"the items' names and the labels of {each.argument} differ: "
            f"{difference('item', names, each.texts)}. {_ALIGN}"
        )
        if not are_row_numbers(each.index) or set(each.index) != set(range(len(names))):
            raise ValueError(message)
        # Sorting leaves such an index too, and then it says nothing of the names.
        warnings.warn(f"{message}, as they are now", stacklevel=2)


def are_row_numbers(index: Any) -> bool:
    """Whether pandas' default labels could have become these, by sorting or filtering."""
    return not isinstance(index, list) and index.name is None and index.dtype.kind in "iu"


def _are_equal(first: Any, other: Any) -> bool:
    if isinstance(first, list) or isinstance(other, list):
        return list(first) == list(other)
    return first is other or first.equals(other)


def difference(axis: str, first: Any, other: Any) -> str:
    """Where two lists of labels first differ, in words."""
    pairs = enumerate(zip(first, other, strict=True))
    at, (one, two) = next(((i, p) for i, p in pairs if p[0] != p[1]), (0, (None, None)))
    return f"{axis}{' member' * (axis == 'batch')} {at} is {one!r} in one and {two!r} in the other"


def _disagree(first: Labels, other: Labels) -> bool:
    if len(first.index) != len(other.index) or _are_equal(first.index, other.index):
        return False
    one, two = first.texts, other.texts
    if first.axis == "batch":
        return one != two and set(one) == set(two)
    if first.of_series and other.of_series:
        return True
    # A frame's columns may have labels of another kind, which say nothing about the order.
    if not set(one).isdisjoint(two):
        return one != two
    if is_default(first.index) or is_default(other.index):
        return False
    agreements = {_agreement(one, two), _agreement(two, one)}
    if agreements == {None} and _are_numbers(one) == _are_numbers(two):
        warnings.warn(
            f"{first.argument} and {other.argument} share no label, so they are paired by "
            f"position: {shown_pairs(one, two)}. If that is meant, pass .to_numpy()",
            stacklevel=2,
        )
    return False in agreements


def _are_numbers(texts: Sequence[str]) -> bool:
    return all(map(str.isdecimal, texts))


def _agreement(names: Sequence[str], headings: Sequence[str]) -> bool | None:
    """Whether each name that is found among the headings is in its own place. None if none is."""
    match = match_names(names, headings)
    if not match.found:
        return None
    return all(not each or item in each for item, each in enumerate(match.candidates))


def _contradicts(labels: Labels, names: Sequence[str]) -> bool:
    if len(labels.index) != len(names) or is_default(labels.index):
        return False
    if labels.written == tuple(names):
        return False
    texts = labels.texts
    ids = [plain_id(name) for name in names]
    if texts == ids:
        return False
    # Row numbers left over from sorting or filtering may equal some ids by chance, but not all.
    if _are_numbers(texts) or _are_numbers(ids):
        return set(texts) == set(ids)
    return _agreement(ids, texts) is False


def paired_order(
    names: Sequence[str], counts: Sequence[int], labels: Sequence[Any]
) -> list[np.ndarray | None]:
    """For each table of scenarios, its rows in the order of the first one that has labels.

    `labels` has a pandas index, a list or None for each. The result is None for a table that is in
    order, or has no labels. Raises a ValueError unless each scenario is in all tables.
    """
    for name, count in zip(names, counts, strict=True):
        if count != counts[0]:
            raise ValueError(
                f"the scenarios are not paired: {names[0]} has {counts[0]:,}, and {name} "
                f"has {count:,}. Keep those that were observed for all resources"
            )
    # Generated row numbers count as labels only beside those that sorting or filtering left.
    stated = [each for each in labels if each is not None and not is_default(each)]
    if not all(are_row_numbers(each) for each in stated):
        labels = [None if each is None or is_default(each) else each for each in labels]
    labelled = [k for k, each in enumerate(labels) if each is not None]
    orders: list[np.ndarray | None] = [None] * len(names)
    for k in labelled[1:]:
        first = labels[labelled[0]]
        if _are_equal(first, labels[k]):
            continue
        pair = f"{names[labelled[0]]} and {names[k]}"
        position = {label: row for row, label in enumerate(labels[k])}
        if absent := [label for label in first if label not in position]:
            raise ValueError(
                f"the scenarios of {pair} are not paired: only the first has the label "
                f"{absent[0]!r}. Keep those that were observed for both, or remove the labels to "
                "pair them by position"
            )
        if min(len(position), len(set(first))) < len(first):
            raise ValueError(
                f"the scenarios of {pair} cannot be paired: labels repeat, in different orders"
            )
        orders[k] = np.array([position[label] for label in first])
    return orders


def refuse_masked(name: str, value: Any) -> None:
    """Raise a ValueError for masked entries: NumPy would silently use the numbers under them."""
    rows = value if isinstance(value, list | tuple) and len(value) and np.ma.isMA(value[0]) else ()
    if any(np.ma.isMA(part) and np.ma.is_masked(part) for part in (value, *rows)):
        raise ValueError(
            f"{name} is a masked array, and the numbers under its mask would count: "
            f"drop those rows or items, or replace them with .filled()"
        )


def warn_of_column(name: str, shape: tuple[int, ...]) -> None:
    """Warn if a field with one number for each item has the shape (n, 1), which is a batch."""
    if len(shape) == 2 and shape[0] > 1 and shape[1] == 1:
        warnings.warn(
            f"{name} has shape {shape}, which is a batch of {shape[0]} problems with one item "
            f"each. For one problem with {shape[0]} items, pass a flat array: .ravel()",
            stacklevel=2,
        )
