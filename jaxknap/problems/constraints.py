"""Linear constraints on a selection: their common form, limits and groups.

Each stands for some rows of lower ≤ A·x ≤ upper. Coefficients (`amounts`) and limits are pytree
leaves, and the sparsity pattern is static. A problem binds its constraints to its items, which
checks their sizes and resolves item names.
"""

import abc
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax import Array

from ..core.arrays import Numbers, is_traced, place, precision_of, to_array
from ..core.backend import with_entries, xp
from ..core.labels import labels_of
from ..core.model import Model, Number, describe
from .sides import UNLIMITED, batch_labels, for_each_row, has_labels, in_label_order, in_row_order

_ANY = Number(low=-math.inf)


class Pattern:
    """The row and the column of each entry of a sparse matrix. Hashable, so that it is static."""

    def __init__(self, row: Any, column: Any, shape: tuple[int, int]) -> None:
        self.row, self.column = np.array(row, np.int32), np.array(column, np.int32)
        self.shape = (int(shape[0]), int(shape[1]))
        self._key = (self.row.tobytes(), self.column.tobytes(), self.shape)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key


class Constraint(Model):
    """Rows of lower ≤ A·x ≤ upper. All methods but `bound_to` are for one bound batch member."""

    @abc.abstractmethod
    def bound_to(self, size: int, names: Sequence[str] | None) -> Self:
        """This constraint for these items, or a ValueError that says why it does not fit them."""

    @property
    @abc.abstractmethod
    def row_count(self) -> int: ...

    @abc.abstractmethod
    def entries(self, size: int) -> tuple[Pattern, Any]:
        """The sparsity pattern of A, and the values of its entries."""

    @abc.abstractmethod
    def sides(self) -> tuple[Any, Any]:
        """Each row's lower and upper limit, infinite where there is none."""

    @abc.abstractmethod
    def row_names(self, names: Sequence[str], position: int) -> list[str]:
        """What reports call each row, given the items' names and this constraint's position."""

    def with_amounts_of(self, other: Self) -> Self:
        """A copy with `other`'s A, made finite. A batch can then still share one matrix."""
        return self

    def dense(self, size: int) -> Any:
        """A, as a matrix."""
        pattern, values = self.entries(size)
        if isinstance(values, np.ndarray):  # a constant needs no JAX operation
            matrix = np.zeros(pattern.shape, values.dtype)
            matrix[pattern.row, pattern.column] = values
            return matrix
        zeros = xp.zeros(pattern.shape, values.dtype)
        return with_entries(zeros, (pattern.row, pattern.column), values)


class _Sided(Constraint):
    """A constraint whose limits the user gives."""

    at_least: Array | None
    at_most: Array | None
    name: str | None = eqx.field(static=True)

    def _set_sides(self, name: str | None, at_least: Numbers, at_most: Numbers) -> None:
        kind = type(self).__name__
        self.name = None if name is None else str(name)
        if at_least is None and at_most is None:
            raise ValueError(f"{kind} needs at_most=, at_least= or both")
        sides = []
        for side, value in zip(UNLIMITED, (at_least, at_most), strict=True):
            if value is not None:
                array = to_array(side, value)
                if self.numbers[side].axes:
                    array = for_each_row(side, array, self.row_count)
                self.numbers[side].check(side, array)
                value = place(array, precision_of(value))
            sides.append(value)
        self.at_least, self.at_most = sides
        if not is_traced(sides):
            self._check_together()

    def _check_together(self) -> None:
        if self.at_least is None or self.at_most is None:
            return
        lower, upper = np.broadcast_arrays(np.asarray(self.at_least), np.asarray(self.at_most))
        if (wrong := lower > upper).any():
            keys = self.row_keys
            row = f"[{keys[np.argwhere(wrong)[0][-1]]}]" if keys else ""
            by_default = isinstance(self, Groups) and bool((upper == 1).all())
            raise ValueError(
                f"{self.name or type(self).__name__}{row}: at_least is {lower[wrong][0]:g}, "
                f"which is above at_most, {upper[wrong][0]:g}"
                + " (in Python that is the default, and at_most=None sets no limit)"
                * by_default
            )

    @property
    @abc.abstractmethod
    def row_keys(self) -> Sequence[Any]:
        """The rows' labels or indices if each row has its own limits; otherwise empty."""

    def _side_numbers(self, low: float, each_row: bool) -> dict[str, Number]:
        axes = ("row",) * each_row
        return {side: Number(axes, low, unlimited=none) for side, none in UNLIMITED.items()}

    def _valid_together(self) -> Array:
        if self.at_least is None or self.at_most is None:
            return xp.array(True)
        return xp.all(self.at_least <= self.at_most)

    def sides(self) -> tuple[Any, Any]:
        lower, upper = (
            np.full(self.row_count, default)
            if side is None
            else xp.broadcast_to(side, (self.row_count,))
            for side, default in ((self.at_least, -np.inf), (self.at_most, np.inf))
        )
        return lower, upper


class Limit(_Sided):
    """at_least ≤ amounts·x ≤ at_most: a budget, a number of slots, or any linear rows.

    A row without one of the limits has -inf or inf there. If `amounts` is a pandas frame, limits
    that are a mapping or a Series go by its rows' labels.

    Args:
        amounts: one number for all items, of shape (n,), or of shape (k, n) for k rows. A SciPy
            sparse matrix stays sparse.
        at_least: the lower limit, or one for each row; none by default.
        at_most: the upper limit, or one for each row; none by default.
        name: what reports and `sweep` call it.

    >>> import jaxknap as jk
    >>> budget = jk.Limit([30, 50, 20], at_most=60)
    >>> weights = jk.Normal([10, 20, 30], [1, 4, 3])
    >>> problem = jk.ChanceConstrained(weights, 70, 0.9, rate=[6, 5, 4], constraints=[budget])
    >>> jk.solve(problem).x.tolist()
    [1.0, 0.0, 1.0]
    """

    amounts: Array
    axes: tuple[str, ...] = eqx.field(static=True)
    """The axes of `amounts` in one batch member."""
    pattern: Pattern | None = eqx.field(static=True)
    """For a sparse matrix, the position of each of its `amounts`."""

    def __init__(
        self,
        amounts: Numbers,
        *,
        at_least: Numbers = None,
        at_most: Numbers = None,
        name: str | None = None,
    ) -> None:
        if isinstance(amounts, Model):
            raise ValueError(
                f"a Limit takes certain amounts, not {type(amounts).__name__} weights: "
                "use jk.Resource(weights, at_most=..., probability=...)"
            )
        self.pattern = None
        given = amounts
        if hasattr(amounts, "tocoo"):
            matrix = amounts.reshape(-1, amounts.shape[-1]).tocoo(copy=True)
            matrix.sum_duplicates()
            self.pattern = Pattern(matrix.row, matrix.col, matrix.shape)
            amounts = matrix.data
        array = to_array("amounts", amounts)
        if array.ndim > 2:
            raise ValueError(
                f"amounts must be one number, one for each item, or a matrix of rows, but has "
                f"shape {array.shape}: for a batch of them, use jax.vmap"
            )
        self.axes = ("entry",) if self.pattern else ("row", "item")[2 - array.ndim :]
        self.numbers["amounts"].check("amounts", array)
        self.amounts = place(array, precision_of(amounts))
        has_rows = bool(self.numbers["at_most"].axes)
        self._remember_labels(
            labels_of("amounts", given, self.axes)
            + batch_labels("at_least", at_least, has_rows)
            + batch_labels("at_most", at_most, has_rows)
        )
        if has_rows:
            at_least, at_most = in_row_order(given, at_least=at_least, at_most=at_most)
        self._set_sides(name, at_least, at_most)

    @property
    def numbers(self) -> dict[str, Number]:  # type: ignore[override]
        sides = self._side_numbers(-math.inf, self.axes[:1] in (("row",), ("entry",)))
        return {"amounts": _ANY._replace(axes=self.axes)} | sides

    @property
    def row_keys(self) -> Sequence[Any]:
        return range(self.row_count) if self.numbers["at_most"].axes else ()

    @property
    def row_count(self) -> int:
        if self.pattern:
            return self.pattern.shape[0]
        return self.amounts.shape[-2] if len(self.axes) == 2 else 1

    def bound_to(self, size: int, names: Sequence[str] | None) -> Self:
        shape = self.pattern.shape if self.pattern else np.shape(self.amounts)
        if self.axes and shape[-1] != size:
            raise ValueError(f"amounts has shape {shape}, but there are {size} items")
        return self

    def with_amounts_of(self, other: Self) -> Self:
        return self.replace(amounts=xp.where(xp.isfinite(other.amounts), other.amounts, 1))

    def dense(self, size: int) -> Any:
        if self.pattern:
            return super().dense(size)
        return xp.broadcast_to(self.amounts, (self.row_count, size))

    def entries(self, size: int) -> tuple[Pattern, Any]:
        if self.pattern:
            return self.pattern, self.amounts
        row, column = np.divmod(np.arange(self.row_count * size), size)
        return Pattern(row, column, (self.row_count, size)), self.dense(size).ravel()

    def row_names(self, names: Sequence[str], position: int) -> list[str]:
        name = self.name or f"limit {position}"
        return [name] if self.row_count == 1 else [f"{name}[{i}]" for i in range(self.row_count)]


class Groups(_Sided):
    """From `at_least` to `at_most` items of each group.

    A mapping or a pandas Series gives each label its own limit, and none to a label that it leaves
    out: `at_least={"keeper": 1, "back": 2}, at_most={"keeper": 1}`. An array is a batch of limits.

    Args:
        labels: each item's group. None, NaN and "" mean no group.
        at_least: the fewest items of a group; 0 by default.
        at_most: the most; 1 by default, and None for no limit.
        name: what reports and `sweep` call it.

    >>> import jaxknap as jk
    >>> one_tent = jk.Groups(["tent", "tent", "stove"], at_least=1, at_most=1)
    >>> weights = jk.Normal([10, 20, 30], [1, 4, 3])
    >>> problem = jk.ChanceConstrained(weights, 70, 0.9, rate=[6, 5, 4], constraints=[one_tent])
    >>> jk.solve(problem).x.tolist()
    [0.0, 1.0, 1.0]
    """

    pattern: Pattern = eqx.field(static=True)
    groups: tuple[Any, ...] = eqx.field(static=True)
    """The distinct labels, in the order of their first item."""
    by_label: bool = eqx.field(static=True)
    """Whether the limits have a last axis, with an entry for each of `groups`."""

    def __init__(
        self,
        labels: Iterable[Any],
        at_least: Numbers = 0,
        at_most: Numbers = 1,
        *,
        name: str | None = None,
    ) -> None:
        if isinstance(labels, Mapping | set | frozenset) or hasattr(labels, "columns"):
            raise ValueError(
                f"labels must be a list or a Series with each item's group, in the items' order, "
                f"not a {type(labels).__name__}"
            )
        listed = as_list("labels", labels)
        rows = []
        items = []
        index: dict[Any, int] = {}
        for item, label in enumerate(listed):
            if isinstance(label, list | dict | set):
                raise ValueError(f"labels needs one label for each item, not {label!r:.40}")
            if label is not None and str(label) not in ("", "nan", "<NA>", "NaT"):
                rows.append(index.setdefault(label, len(index)))
                items.append(item)
        self.pattern = Pattern(rows, items, (len(index), len(listed)))
        self.groups = tuple(index)
        sides = {"at_least": at_least, "at_most": at_most}
        labelled = {side for side, value in sides.items() if has_labels(side, value, self.groups)}
        self._warn_of_batches({k: v for k, v in sides.items() if k not in labelled})
        self._remember_labels(
            labels_of("labels", labels, ("item",))
            + batch_labels("at_least", at_least, "at_least" in labelled)
            + batch_labels("at_most", at_most, "at_most" in labelled)
        )
        self.by_label = bool(labelled)
        if self.by_label:
            sides = {k: in_label_order(k, v, self.groups, name) for k, v in sides.items()}
        self._set_sides(name, **sides)

    def _warn_of_batches(self, sides: dict[str, Numbers]) -> None:
        count = self.row_count
        for side, value in sides.items():
            if value is None or count < 2:
                continue
            if to_array(side, value).shape[-1:] == (count,):
                cause = f"has an entry for each of the {count} labels, but an array"
            elif hasattr(value, "iloc") and not set(value.axes[-1]).isdisjoint(self.groups):
                cause = "has some of the labels, but only as pandas' own 0, 1, 2, …, so it"
            else:
                continue
            warnings.warn(
                f"{side} {cause} is a batch of problems. For a limit on each label, pass a "
                f"mapping: {side}={{{self.groups[0]!r}: …, {self.groups[1]!r}: …}}",
                stacklevel=2,
            )
            return

    @property
    def numbers(self) -> dict[str, Number]:  # type: ignore[override]
        return self._side_numbers(0.0, self.by_label)

    @property
    def row_keys(self) -> Sequence[Any]:
        return self.groups if self.by_label else ()

    @property
    def labels(self) -> list[Any]:
        rows = dict(zip(self.pattern.column.tolist(), self.pattern.row.tolist(), strict=True))
        return [self.groups[rows[i]] if i in rows else None for i in range(self.pattern.shape[1])]

    @property
    def row_count(self) -> int:
        return len(self.groups)

    def bound_to(self, size: int, names: Sequence[str] | None) -> Self:
        if self.pattern.shape[1] != size:
            raise ValueError(f"labels has {self.pattern.shape[1]} entries for {size} items")
        return self

    def entries(self, size: int) -> tuple[Pattern, Any]:
        return self.pattern, np.ones(len(self.pattern.row))

    def row_names(self, names: Sequence[str], position: int) -> list[str]:
        return [f"{self.name or 'group'} {label}" for label in self.groups]


def as_list(name: str, values: Any) -> list[Any]:
    """Any concrete sequence as a list of Python values."""
    if is_traced(values):
        raise ValueError(f"{name} must be concrete, not traced: close over it instead")
    values = np.asarray(values).tolist() if isinstance(values, Array | np.ndarray) else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list, not {describe(values):.40}")
    return [
        value.item() if isinstance(value, np.generic | Array) and not value.ndim else value
        for value in values
    ]
