"""All of a problem's constraints as one system, lower ≤ A·x ≤ upper."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..core import fit
from ..core.arrays import by_precision, power_of_two, safe_divide
from ..core.backend import Array, lax, matmul, segment_sum, uses_numpy, xp
from ..core.fusion import maxima_and_sums, member_loop, sums, together
from .constraints import Constraint, Groups, Pattern

MOST_DENSE_ROWS = 200
"""Larger systems are held as sparse matrices."""
_FEW = 6
"""Tuning: see `Rows.are_few`."""
_MOST_ROUNDS = 32
"""Tuning: how far a chain of rules is followed."""
_FELT = 1e-6
"""An amount above this share of its row is more than any allowance for rounding."""


class Sparse(eqx.Module):
    values: Array
    pattern: Pattern = eqx.field(static=True)

    def to_scipy(self) -> Any:
        from scipy import sparse

        index = (self.pattern.row, self.pattern.column)
        matrix = sparse.csr_array((np.asarray(self.values, float), index), self.pattern.shape)
        matrix.eliminate_zeros()
        return matrix


class Entries(NamedTuple):
    """What solvers need to know of each row's entries."""

    least: Array
    most: Array
    """With the one before: the range of the row's total over the usable items."""
    small: Array
    """The harmonic mean of their sizes, zeros aside; the unit if there are none."""
    size: Array
    """The sum of the sizes of all entries."""
    unit: Array
    """A power of two near the mean size of all entries, zeros aside."""
    is_exact: Array
    """Whether the row has only integers, and totals that float32 holds exactly."""

    def normalised(self) -> "Entries":
        """Those of the rows divided by their units."""
        least, most, small = together([each / self.unit for each in self[:3]])
        return Entries(
            least, most, small, self.size / self.unit, xp.ones_like(self.unit), self.is_exact
        )


class Rows(NamedTuple):
    """Limits that are absent are infinite.

    A row's price is positive where its upper limit binds.
    """

    matrix: Any
    """A dense array, or `Sparse`."""
    lower: Array
    upper: Array
    usable: Any = None
    """Factors of 0 or 1 on a dense matrix's columns. Kept apart, they let a batch share it."""

    @classmethod
    def of(
        cls, constraints: Sequence[Constraint], size: int, dtype: Any, sparse: bool | None = None
    ) -> "Rows":
        """The rows of one batch member's constraints, in order."""

        def joined(parts: Any) -> Array:
            return xp.concatenate([xp.asarray(part, dtype) for part in parts])

        lower, upper = map(joined, zip(*(each.sides() for each in constraints), strict=True))
        if not (len(lower) > MOST_DENSE_ROWS if sparse is None else sparse):
            return cls(joined(each.dense(size) for each in constraints), lower, upper)
        patterns, values = zip(*(each.entries(size) for each in constraints), strict=True)
        starts = np.cumsum([0, *(pattern.shape[0] for pattern in patterns)])
        row = np.concatenate([p.row + start for p, start in zip(patterns, starts, strict=False)])
        pattern = Pattern(row, np.concatenate([p.column for p in patterns]), (len(lower), size))
        return cls(Sparse(joined(values), pattern), lower, upper)

    @property
    def dense(self) -> Array:
        """A, if it is not `Sparse`."""
        return self.matrix if self.usable is None else self.matrix * self.usable[None]

    @property
    def are_few(self) -> bool:
        """Then compiled code treats each row by itself, which stores no copy of the matrix."""
        return len(self.lower) <= _FEW and not uses_numpy() and not isinstance(self.matrix, Sparse)

    def _of_usable(self, values: Array) -> Array:
        return values if self.usable is None else values * self.usable

    def times(self, x: Array) -> Array:
        """A·x."""
        if isinstance(self.matrix, Sparse):
            pattern = self.matrix.pattern
            return segment_sum(self.matrix.values * x[pattern.column], pattern.row, len(self.lower))
        if self.are_few:
            return xp.stack(sums(*(row * self._of_usable(x) for row in self.matrix)))
        return matmul(self.matrix, self._of_usable(x))

    def cost(self, prices: Array) -> Array:
        """Aᵀ·prices: what the rows charge each item."""
        if isinstance(self.matrix, Sparse):
            pattern = self.matrix.pattern
            charges = self.matrix.values * prices[pattern.row]
            return segment_sum(charges, pattern.column, pattern.shape[1])
        if self.are_few:
            return self._of_usable(sum(a * row for a, row in zip(prices, self.matrix, strict=True)))
        return self._of_usable(matmul(prices, self.matrix))

    def binding(self, prices: Array) -> Array:
        """The limit that each price belongs to; 0 where that limit is absent."""
        limit = xp.where(prices < 0, self.lower, self.upper)
        return xp.where(xp.isfinite(limit), limit, 0)

    def with_entries(self, function: Any) -> "Rows":
        """A copy with an elementwise function, which keeps zeros, applied to A."""
        if isinstance(self.matrix, Sparse):
            return self._replace(matrix=Sparse(function(self.matrix.values), self.matrix.pattern))
        return self._replace(matrix=function(self.matrix))

    def masked(self, rows: Array, items: Array) -> "Rows":
        """A copy with A's rows and columns multiplied by these factors. The limits stay."""
        if isinstance(self.matrix, Sparse):
            pattern = self.matrix.pattern
            return self.with_entries(lambda a: a * rows[pattern.row] * items[pattern.column])
        return self.with_entries(lambda a: a * rows[:, None] * items[None])

    def row_sums(self, function: Any) -> Array:
        """For each row, the sum of an elementwise function of its entries that keeps zeros."""
        if isinstance(self.matrix, Sparse):
            row = self.matrix.pattern.row
            return segment_sum(function(self.matrix.values), row, len(self.lower))
        if self.are_few:
            return xp.stack(sums(*(self._of_usable(function(row)) for row in self.matrix)))
        if self.usable is not None:
            return matmul(function(self.matrix), self.usable)
        return xp.sum(function(self.matrix), axis=1)

    def totals_and_sizes(self, x: Array) -> tuple[Array, Array]:
        """A·x and |A|·x."""
        if not self.are_few:
            return self.times(x), self.with_entries(xp.abs).times(x)
        terms = self.matrix * self._of_usable(x)[None]
        return maxima_and_sums([], [terms, xp.abs(terms)])

    def entries(self, usable: Array) -> Entries:
        """Not differentiable."""
        usable = usable.astype(self.lower.dtype)

        def sums_over(items: Any, *functions: Any) -> Sequence[Array]:
            if self.are_few:
                factor = 1 if items is None else items[None]
                return maxima_and_sums([], [f(self.matrix) * factor for f in functions])
            if items is None:
                return [self.row_sums(f) for f in functions]
            return [self.with_entries(f).times(items) for f in functions]

        def is_nonzero(a: Array) -> Array:
            return (a != 0).astype(a.dtype)

        # Apart from what depends on `usable`, the units let a batch share its matrix.
        count, size, fractions = sums_over(
            None, is_nonzero, xp.abs, lambda a: (~fit.is_whole(a)).astype(a.dtype)
        )
        usable_count, inverses, least, most = sums_over(
            usable,
            is_nonzero,
            lambda a: safe_divide(1, xp.abs(a)),
            lambda a: xp.minimum(a, 0),
            lambda a: xp.maximum(a, 0),
        )
        unit = power_of_two(size / xp.maximum(count, 1))
        small = xp.where(usable_count > 0, safe_divide(usable_count, inverses), unit)
        whole = (fractions == 0) & fit.is_whole(self.lower) & fit.is_whole(self.upper)
        return Entries(least, most, small, size, unit, whole & (size <= 2.0**24))

    def normalised(self, usable: Array, entries: Entries) -> "Rows":
        """For solvers: the rows over the `usable` items, each divided by its unit.

        A limit that no selection can pass is dropped, so that it never has a price. A row with none
        left gets one out of reach, because interior-point methods need a limit on each.
        """
        per_unit, usable = 1 / entries.unit, usable.astype(self.lower.dtype)
        if isinstance(self.matrix, Sparse):
            rows = self.masked(per_unit, usable)
        else:
            rows = self._replace(matrix=self.matrix * per_unit[:, None], usable=usable)
        has_lower, has_upper = self.lower > entries.least, self.upper < entries.most
        lower, upper = (xp.where(xp.isfinite(s), s, 0) * per_unit for s in (self.lower, self.upper))
        upper = xp.where(has_upper, upper, xp.where(has_lower, xp.inf, entries.most * per_unit + 1))
        return rows._replace(lower=xp.where(has_lower, lower, -xp.inf), upper=upper)

    def excess(self, totals: Array) -> Array:
        """By how much each of these totals passes one of its row's limits, or 0."""
        return xp.maximum(xp.maximum(totals - self.upper, self.lower - totals), 0)

    def _range(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the most of each row's total, for x from `low` to `high`."""
        if self.are_few:
            ends = (self.dense * low[None], self.dense * high[None])
            return maxima_and_sums([], [xp.minimum(*ends), xp.maximum(*ends)])
        plus, minus = (self.with_entries(lambda a, s=s: xp.maximum(s * a, 0)) for s in (1, -1))
        return plus.times(low) - minus.times(high), plus.times(high) - minus.times(low)

    def shut_out(self, usable: Array, entries: Entries) -> Array:
        """The items of which these rows allow no share, as far as one row at a time shows it.

        A row that only just holds with each item at its better end holds all of them there.
        """
        high = usable.astype(self.lower.dtype)
        per_size = safe_divide(1, entries.size)

        def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # Tied to the loop's state, or XLA would store these matrices even if it never runs.
            rows, (low, high, rounds) = lax.optimization_barrier((self, state))
            # An amount within the allowance for rounding holds no item back.
            shares = rows.masked(per_size, xp.ones_like(high))
            adds, frees = (
                shares.with_entries(lambda a, s=s: (s * a > _FELT).astype(a.dtype)) for s in (1, -1)
            )
            least, most = rows._range(low, high)
            full = (least >= rows.upper).astype(low.dtype)
            bare = (most <= rows.lower).astype(low.dtype)
            out = (adds.cost(full) + frees.cost(bare) > 0) & (low < high)
            into = (frees.cost(full) + adds.cost(bare) > 0) & (low < high) & ~out
            narrower = xp.where(into, high, low), xp.where(out, low, high)
            changed = xp.sum((narrower[0] - low) + (high - narrower[1])) > 0
            return *narrower, xp.where(changed, rounds - 1, 0)

        just_holds = xp.any((entries.least >= self.upper) | (entries.most <= self.lower))
        start = (0 * high, high, xp.where(just_holds, _MOST_ROUNDS, 0).astype(np.int32))
        return member_loop(lambda state: state[2] > 0, narrow, start)[1] == 0

    def allowance(self, x: Array, single: Any) -> Array:
        """By how much each row may pass its limits at `x`, by the rule of `core/fit.py`.

        `single` marks the rows whose numbers were given in float32.
        """
        size = self.with_entries(xp.abs).times(x)
        whole = self.row_sums(lambda a: (~fit.is_whole(a)).astype(a.dtype)) == 0
        return xp.where(single, fit.allowance(size, True, whole), fit.allowance(size, False, whole))


def share_tolerance(like: Array) -> float:
    """The part of a row's size by which the shares of a relaxation may pass its limits."""
    return by_precision(like, 1e-9, 1e-4)


def rows_of_each(constraints: Sequence[Constraint]) -> Iterator[tuple[Constraint, slice]]:
    """Each constraint, and where its rows stand among all."""
    start = 0
    for each in constraints:
        yield each, slice(start, start + each.row_count)
        start += each.row_count


def disjoint_rows(constraints: Sequence[Constraint]) -> range:
    """The rows of the largest `Groups`, of which no two have an item in common."""
    spans = (rows for each, rows in rows_of_each(constraints) if isinstance(each, Groups))
    return max((range(rows.start, rows.stop) for rows in spans), key=len, default=range(0))


def single_rows(constraints: Sequence[Constraint]) -> np.ndarray:
    """Marks the rows whose amounts or limits are float32."""
    marks = [fit.is_single(*(value for _, _, value in each.walk())) for each in constraints]
    return np.repeat(marks, [each.row_count for each in constraints]).astype(bool)
