"""Solvers for the KKT system of `smooth.py`:

    ⎡ G   Aᵀ  Bᵀ ⎤    G is a diagonal, plus a multiple of any covariance that is not diagonal.
    ⎢ A  −C   0  ⎥    A holds the linear rows, and C ≥ 0 is diagonal.
    ⎣ B   0  −F  ⎦    The border B has two rows for each resource. F is diagonal, of either sign.

Where G is diagonal, eliminating it leaves the Schur complement M·G⁻¹·Mᵀ + diag(C, F), with M the
rows of A and B. Its negative pivots come last, so it needs no pivoting.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ....core.arrays import epsilon
from ....core.backend import Array, matmul, xp
from ....core.fusion import sums
from ....problems.rows import Rows, Sparse
from ...linear_systems import (
    SMALL,
    Solve,
    definite_solver,
    small_matrix_solver,
    small_solver,
    with_border,
    with_rows,
)

KKTSolver = Callable[[Array, Array], tuple[Array, Array]]
"""Takes the right side's entries for the items and for the rest, and returns the solution's."""


class Matrices(NamedTuple):
    """The blocks A, C, B and F of the system."""

    rows: Rows | None
    row_diagonal: Array
    border: Sequence[Array]
    border_diagonal: Sequence[Array]


def diagonal_solver(inverse: Array, matrices: Matrices, disjoint: range) -> KKTSolver:
    """For a diagonal G with this `inverse`. No item is in two of the `disjoint` rows."""
    rows = matrices.rows
    if rows is not None and isinstance(rows.matrix, Sparse):
        return block_solver(lambda right: right * inverse[None], matrices)
    if (rows is None or rows.are_few) and len(matrices.border) <= SMALL:
        return _few_rows(inverse, matrices)
    if rows is None:
        none = xp.zeros((0, len(inverse)), inverse.dtype)
        matrices = matrices._replace(rows=Rows(none, none[:, 0], none[:, 0], xp.ones_like(inverse)))
    return _dense_rows(inverse, matrices, disjoint)


def block_solver(inner: Solve, matrices: Matrices) -> KKTSolver:
    """For any G, given a solver for it."""
    rows, row_diagonal, border, border_diagonal = matrices
    size = len(border[0])
    count = len(row_diagonal)
    padded = xp.stack(border)
    if rows is not None:
        inner = with_rows(inner, rows, row_diagonal)
        padded = xp.pad(padded, ((0, 0), (0, count)))
    bordered = with_border(inner, padded, -xp.stack(border_diagonal))

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        found, last = bordered(xp.concatenate([top, bottom[:count]]), bottom[count:])
        return found[:size], xp.concatenate([found[size:], last])

    return solve


def _few_rows(inverse: Array, matrices: Matrices) -> KKTSolver:
    """Row by row: in a batch, small matrices cost more than passes (seen with JAX 0.10)."""
    rows = [*(() if matrices.rows is None else matrices.rows.dense), *matrices.border]
    diagonal = [*matrices.row_diagonal, *matrices.border_diagonal]
    places = [(i, j) for i in range(len(rows)) for j in range(i + 1)]
    entries = sums(*(inverse * rows[i] * rows[j] for i, j in places))
    schur = dict(zip(places, entries, strict=True))
    for k, entry in enumerate(diagonal):
        schur[k, k] = schur[k, k] * (1 + 8 * epsilon(inverse)) + entry
    solve_schur = small_solver(schur)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        scaled = inverse * top
        right = [a - b for a, b in zip(sums(*(row * scaled for row in rows)), bottom, strict=True)]
        duals = solve_schur(right)
        cost = sum(dual * row for dual, row in zip(duals, rows, strict=True))
        return inverse * (top - cost), xp.stack(duals)

    return solve


def _dense_rows(inverse: Array, matrices: Matrices, disjoint: range) -> KKTSolver:
    """Disjoint rows, such as groups, have a diagonal block. Only the rest is factorised."""
    rows = matrices.rows
    first = disjoint.start
    end = disjoint.stop
    assert rows is not None
    border = xp.stack(matrices.border)
    count = len(matrices.row_diagonal)
    diagonal = xp.concatenate([matrices.row_diagonal, xp.stack(matrices.border_diagonal)])

    def others(array: Array) -> Array:
        return xp.concatenate([array[:first], array[end:]])

    groups = rows.matrix[first:end]
    rest = xp.concatenate([others(rows.matrix) * rows.usable[None], border])
    usable = inverse * rows.usable
    per_group = 1 / (matmul(usable, (groups**2).T) + diagonal[first:end])
    across = matmul(rest * usable[None], groups.T)
    schur = matmul(rest * inverse[None], rest.T)
    ridge = 8 * epsilon(inverse) * xp.diagonal(schur)
    schur = schur - matmul(across * per_group[None], across.T) + xp.diag(others(diagonal) + ridge)
    solve_rest = _quasidefinite_solver(schur, len(border) // 2)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        scaled = inverse * top
        right = xp.concatenate([matmul(rows.matrix, usable * top), matmul(border, scaled)]) - bottom
        own = right[first:end]
        duals = solve_rest(others(right) - matmul(across, per_group * own))
        own = per_group * (own - matmul(duals, across))
        duals = xp.concatenate([duals[:first], own, duals[first:]])
        return inverse * (
            top - rows.usable * matmul(duals[:count], rows.matrix) - matmul(duals[count:], border)
        ), duals

    return solve


def _quasidefinite_solver(matrix: Array, negative: int) -> Callable[[Array], Array]:
    """For a matrix that is positive definite but for its last few rows and columns."""
    size = len(matrix) - negative
    if len(matrix) <= SMALL:
        return small_matrix_solver(matrix)
    inner = definite_solver(matrix[:size, :size])
    bordered = with_border(inner, matrix[size:, :size], matrix[size:, size:])
    return lambda right: xp.concatenate(bordered(right[:size], right[size:]))
