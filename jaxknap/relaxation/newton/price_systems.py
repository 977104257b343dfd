"""The small system that is left for the prices once independent items are eliminated.

M has a row over the items for each constraint, and a few more for the capacity. Every step solves

    (M·diag(give)·Mᵀ + diag(diagonal))·step = right,

which is positive definite but for its last pivot. So it needs no pivoting.
"""

from collections.abc import Callable, Sequence

from ...core.arrays import epsilon, safe_divide
from ...core.backend import Array, matmul, xp
from ...core.fusion import sums, together
from ...problems.rows import Rows
from ..linear_systems import definite_solver

Solve = Callable[[Array], Array]


def system_for(rows: Rows, disjoint: range, *more: Array) -> "Dense | Few":
    """M, as these `rows` and `more`. No item is in two of the `disjoint` rows."""
    if rows.are_few:
        return Few([*rows.dense, *more])
    return Dense(rows, disjoint, xp.stack(more))


class Few:
    """In a batch, XLA's operations on small matrices take longer than passes over the items."""

    def __init__(self, rows: Sequence[Array]) -> None:
        self.rows = rows

    def times(self, x: Array) -> Array:
        return xp.stack(sums(*(row * x for row in self.rows)))

    def times_and_sums(self, x: Array, *vectors: Array) -> tuple[Array, Sequence[Array]]:
        found = sums(*vectors, *(row * x for row in self.rows))
        return xp.stack(found[len(vectors) :]), found[: len(vectors)]

    def cost(self, prices: Array) -> Array:
        return sum(prices[i] * row for i, row in enumerate(self.rows))

    def solver(self, give: Array, diagonal: Array) -> Solve:
        """By the factors L·D·Lᵀ, entry by entry."""
        rows, size = self.rows, len(self.rows)
        places = [(i, j) for i in range(size) for j in range(i + 1)]
        entries = sums(*(give * rows[i] * rows[j] for i, j in places))
        table = dict(zip(places, entries, strict=True))
        for k in range(size):
            table[k, k] = table[k, k] * (1 + 8 * epsilon(give)) + diagonal[k]
        for k in range(size):
            table[k, k] = 1 / table[k, k]
            for i in reversed(range(k + 1, size)):
                factor = table[i, k] * table[k, k]
                for j in range(k + 1, i + 1):
                    table[i, j] = table[i, j] - factor * table[j, k]
                table[i, k] = factor
        table = together(table)

        def solve(right: Array) -> Array:
            step = list(right)
            for i, j in places:
                if j < i:
                    step[i] = step[i] - table[i, j] * step[j]
            step = [entry * table[k, k] for k, entry in enumerate(step)]
            for i, j in reversed(places):
                if j < i:
                    step[j] = step[j] - table[i, j] * step[i]
            return xp.stack(together(step))

        return solve


class Dense:
    """Disjoint rows, such as groups, have a diagonal block. Only the rest is factorised."""

    def __init__(self, rows: Rows, disjoint: range, more: Array) -> None:
        self.rows, self.disjoint, self.more = rows, disjoint, more

    def times(self, x: Array) -> Array:
        return xp.concatenate([self.rows.times(x), matmul(self.more, x)])

    def times_and_sums(self, x: Array, *vectors: Array) -> tuple[Array, Sequence[Array]]:
        return self.times(x), sums(*vectors)

    def cost(self, prices: Array) -> Array:
        count = len(self.rows.lower)
        return self.rows.cost(prices[:count]) + matmul(prices[count:], self.more)

    def solver(self, give: Array, diagonal: Array) -> Solve:
        first, end = self.disjoint.start, self.disjoint.stop

        def others(array: Array) -> Array:
            return xp.concatenate([array[:first], array[end:]])

        groups = self.rows.matrix[first:end]
        rest = xp.concatenate([others(self.rows.matrix) * self.rows.usable[None], self.more])
        usable = give * self.rows.usable
        per_group = 1 / (matmul(groups**2, usable) + diagonal[first:end])
        across = matmul(rest * usable[None], groups.T)
        matrix = matmul(rest * give[None], rest.T)
        ridge = 8 * epsilon(give) * xp.diagonal(matrix)
        matrix = matrix - matmul(across * per_group[None], across.T)
        inner = _with_last(matrix + xp.diag(others(diagonal) + ridge))

        def solve(right: Array) -> Array:
            own = right[first:end]
            step = inner(others(right) - matmul(across, per_group * own))
            own = per_group * (own - matmul(step, across))
            return xp.concatenate([step[:first], own, step[first:]])

        return solve


def _with_last(matrix: Array) -> Solve:
    """For a matrix that is positive definite but for its last row and column."""
    inner, border = definite_solver(matrix[:-1, :-1]), matrix[-1, :-1]
    solved = inner(border[None])[0]
    inverse = safe_divide(1, matrix[-1, -1] - xp.sum(border * solved))

    def solve(right: Array) -> Array:
        last = inverse * (right[-1] - xp.sum(solved * right[:-1]))
        return xp.append(inner(right[None, :-1])[0] - last * solved, last)

    return solve
