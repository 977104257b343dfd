"""A problem's `constraints` on the host: the exact check, and bound propagation."""

from typing import Any, NamedTuple

import numpy as np

from ...core import fit
from ...core.backend import in_numpy
from ...problems import BaseProblem
from ...problems.rows import Rows, Sparse, single_rows
from ..compiled import compiled

LEFT = -1
"""In an array of fixings: the item is fixed to 0."""
FREE = 0
"""The item is not fixed."""
TAKEN = 1
"""The item is fixed to 1."""


class Csr(NamedTuple):
    """Compressed sparse rows: row r has the entries from `starts[r]` up to `starts[r + 1]`."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, row: Any, column: Any, values: Any, count: int) -> "Csr":
        order = np.flatnonzero(values)
        order = order[np.argsort(row[order], kind="stable")]
        starts = np.searchsorted(row[order], np.arange(count + 1))
        return cls(starts, column[order].astype(np.int64), values[order].astype(float))

    @property
    def rows(self) -> np.ndarray:
        """Each entry's row."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def to_scipy(self, size: int) -> Any:
        from scipy import sparse

        shape = (len(self.starts) - 1, size)
        return sparse.csr_array((self.values, self.columns, self.starts), shape)


class Ranges(NamedTuple):
    """The limits on each row's activity."""

    lower: np.ndarray
    upper: np.ndarray


class SideConstraints(NamedTuple):
    """The linear rows of a problem.

    `hold` decides whether a selection satisfies them. Bounds use `matrix` and `limits`, a
    relaxation that admits every selection that `hold` accepts.
    """

    matrix: Csr
    limits: Ranges
    is_integral: np.ndarray
    """Marks the integer rows: those whose activity is an exact integer for every selection."""
    given: Rows | None = None
    """The rows with their original limits, which `hold` checks."""
    single: np.ndarray | None = None
    """Marks the rows that were given in float32."""

    @classmethod
    def none(cls) -> "SideConstraints":
        nothing = np.zeros(0)
        return cls(Csr.of(nothing, nothing, nothing, 0), Ranges(nothing, nothing), nothing > 0)

    @classmethod
    def of(cls, problem: BaseProblem) -> "SideConstraints":
        single = single_rows(problem.linear_constraints)
        with in_numpy():
            rows = Rows.of(
                problem.on_host().linear_constraints, problem.size, np.float64, sparse=True
            )
            is_integer = rows.row_sums(lambda a: 1.0 * ~fit.is_integer(a)) == 0
            is_integer &= rows.row_sums(np.abs) < 2.0**53
            # Taking all items gives the largest allowance; an integer row's may be up to 2⁻¹⁰.
            slack = rows.allowance(np.ones(problem.size), single) + 2.0**-10 * is_integer
        assert isinstance(rows.matrix, Sparse)
        pattern = rows.matrix.pattern
        matrix = Csr.of(
            pattern.row, pattern.column, np.asarray(rows.matrix.values), len(is_integer)
        )
        limits = Ranges(rows.lower - slack, rows.upper + slack)
        _round_inwards(matrix, is_integer, limits)
        return cls(matrix, limits, is_integer, rows, single)

    def satisfied_by(self, x: np.ndarray) -> bool:
        if (rows := self.given) is None:
            return True
        with in_numpy():
            use = rows.times(x)
            excess = np.maximum(use - rows.upper, rows.lower - use)
            return bool((excess <= 0).all() or (excess <= rows.allowance(x, self.single)).all())

    def twins(self, traits: np.ndarray) -> np.ndarray | None:
        """A label for each item, equal for equal traits and coefficients. None if all differ."""
        size = traits.shape[1]
        if len(np.unique(traits[0])) == size:
            return None
        columns: list[list] = [[] for _ in range(size)]
        entries = (self.matrix.rows, self.matrix.columns, self.matrix.values)
        for row, item, value in zip(*(a.tolist() for a in entries), strict=True):
            columns[item] += (row, value)
        kinds: dict[tuple, int] = {}
        pairs = zip(traits.T.tolist(), columns, strict=True)
        numbers = [
            kinds.setdefault((*item_traits, *column), len(kinds)) for item_traits, column in pairs
        ]
        return None if len(kinds) == size else np.array(numbers)

    def only(self, keep: np.ndarray) -> "SideConstraints":
        """The same system, without limits on the rows that are not kept."""

        def cut(sides: Any) -> Any:
            lower, upper = np.where(keep, sides.lower, -np.inf), np.where(keep, sides.upper, np.inf)
            return sides._replace(lower=lower, upper=upper)

        return self._replace(limits=cut(self.limits), given=cut(self.given))


def _round_inwards(matrix: Csr, is_integer: np.ndarray, limits: Ranges) -> None:
    """Round each integer row's limits to multiples of its entries' greatest common divisor."""
    lengths = np.diff(matrix.starts)
    entries = np.where(np.repeat(is_integer, lengths), matrix.values, 0).astype(np.int64)
    divisors = np.abs(np.gcd.reduceat(np.append(entries, 0), matrix.starts[:-1]))
    divisors = np.maximum(divisors * (lengths > 0), 1)[is_integer]
    limits.lower[is_integer] = np.ceil(limits.lower[is_integer] / divisors) * divisors
    limits.upper[is_integer] = np.floor(limits.upper[is_integer] / divisors) * divisors


@compiled
def propagate(
    matrix: Csr, limits: Ranges, fixed: np.ndarray, taken: np.ndarray, needed: np.ndarray
) -> bool:
    """Activity-based bound propagation: fix every item that one row alone decides.

    A row's activity lies between its taken part plus its free negative entries, and that part plus
    its free positive ones. An item is decided if its entry, in absolute value, exceeds the slack at
    one of these ends. `taken` receives each row's taken part, and `needed` whether the row can
    still be violated. Returns False if a row cannot be satisfied.
    """
    changed = True
    while changed:
        changed = False
        for r in range(len(taken)):
            base = min_free = max_free = 0.0
            for k in range(matrix.starts[r], matrix.starts[r + 1]):
                value = matrix.values[k]
                state = fixed[matrix.columns[k]]
                base += value * (state == TAKEN)
                min_free += min(value, 0.0) * (state == FREE)
                max_free += max(value, 0.0) * (state == FREE)
            upper_slack, lower_slack = (
                limits.upper[r] - (base + min_free),
                (base + max_free) - limits.lower[r],
            )
            if upper_slack < 0 or lower_slack < 0 or limits.lower[r] > limits.upper[r]:
                return False
            taken[r] = base
            needed[r] = min(upper_slack, lower_slack) < max_free - min_free
            for k in range(matrix.starts[r], matrix.starts[r + 1] if needed[r] else 0):
                value = matrix.values[k]
                item = matrix.columns[k]
                if fixed[item] == FREE and abs(value) > min(upper_slack, lower_slack):
                    fixed[item] = LEFT if (value > 0) == (abs(value) > upper_slack) else TAKEN
                    changed = True
    return True


@compiled
def fill_dense(matrix: Csr, rows: np.ndarray, position: np.ndarray, out: np.ndarray) -> None:
    """Copy these rows to `out`. `position` has each item's column there, or −1."""
    for i in range(len(rows)):
        for k in range(matrix.starts[rows[i]], matrix.starts[rows[i] + 1]):
            if position[matrix.columns[k]] >= 0:
                out[i, position[matrix.columns[k]]] = matrix.values[k]
