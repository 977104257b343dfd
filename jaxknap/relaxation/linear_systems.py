"""The symmetric systems behind interior-point steps and implicit derivatives, solved in blocks.

    ⎡ K   Aᵀ  Bᵀ ⎤    K is a covariance plus a diagonal, factorised by the weights' own method.
    ⎢ A  −C   0  ⎥    A holds the constraints' rows, and C ≥ 0 is diagonal.
    ⎣ B   0   E  ⎦    B is a few rows, for each load's mean and standard deviation.

A `Solve` maps each row of a matrix of right sides to its solution.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core.arrays import epsilon, safe_divide
from ..core.backend import Array, lax, matmul, uses_numpy, xp
from ..core.bridge import call_for_each, shaped
from ..core.fusion import together
from ..core.triangular import solver_for
from ..problems.rows import Rows, Sparse

Solve = Callable[[Array], Array]
SMALL = 8
"""Tuning: a matrix up to this size is factorised entry by entry."""


def definite_solver(matrix: Array) -> Solve:
    """A Cholesky solver with a ridge, for a matrix that may be singular, as with repeated rows."""
    ridge = 4 * epsilon(matrix) * len(matrix) ** 0.5 * xp.diagonal(matrix)
    return solver_for(matrix + xp.diag(ridge))


def with_rows(inner: Solve, rows: Rows, row_diagonal: Array) -> Solve:
    """Solves [[K, Aᵀ], [A, −C]], given a solver for K. For a sparse A, K must be diagonal."""
    if isinstance(rows.matrix, Sparse):
        inverse = inner(xp.ones((1, rows.matrix.pattern.shape[1]), row_diagonal.dtype))[0]
        return _sparse_solver(inverse, rows.matrix, row_diagonal)
    return with_dense_rows(inner, rows.dense, row_diagonal)


def with_dense_rows(inner: Solve, matrix: Array, row_diagonal: Array) -> Solve:
    """`with_rows`, for an array A."""
    size = matrix.shape[1]
    solved = inner(matrix)
    schur = definite_solver(xp.diag(row_diagonal) + matmul(matrix, solved.T))

    def solve(right: Array) -> Array:
        top = right[:, :size]
        duals = schur(matmul(top, solved.T) - right[:, size:])
        return xp.concatenate([inner(top) - matmul(duals, solved), duals], axis=1)

    return solve


def _sparse_solver(inverse: Array, matrix: Sparse, row_diagonal: Array) -> Solve:
    """JAX 0.10 has no sparse factorisation for every device, so SciPy's runs on the host."""
    if uses_numpy():
        return _factorised(inverse, matrix, row_diagonal)

    def on_host(right: np.ndarray, *system: Any) -> np.ndarray:
        return _factorised(*system)(right)

    each = partial(call_for_each, on_host)
    return lambda right: each(
        shaped(right.shape, right.dtype), right, inverse, matrix, row_diagonal
    )


def _factorised(inverse: Any, matrix: Sparse, row_diagonal: Any) -> Solve:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    inverse = np.asarray(inverse, float)
    rows = matrix.to_scipy()
    solved = rows @ sparse.diags_array(inverse)
    schur = solved @ rows.T + sparse.diags_array(np.asarray(row_diagonal, float))
    schur = (schur + sparse.diags_array(1e-14 * schur.diagonal())).tocsc()
    try:
        factor = splu(schur, "COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # a diverging iterate, which the certificate will not accept
        return lambda right: np.full_like(right, np.nan)

    def solve(right: Any) -> Any:
        top, bottom = np.split(np.asarray(right, float).T, [len(inverse)])
        with np.errstate(all="ignore"):
            duals = factor.solve(solved @ top - bottom)
            return np.concatenate([inverse[:, None] * top - solved.T @ duals, duals]).T

    return solve


def with_border(
    inner: Solve, border: Array, corner: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Solves [[M, Bᵀ], [B, corner]] for one right side, given a solver for M. B has few rows.

    A `corner` with one axis is a diagonal.
    """
    solved = inner(border)
    corner = xp.diag(corner) if corner.ndim == 1 else corner
    schur = corner - xp.sum(border[:, None] * solved[None], axis=-1)
    solve_schur = _by_cramer(schur) if len(border) == 2 else small_matrix_solver(schur)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        rest = solve_schur(bottom - xp.sum(solved * top[None], axis=1))
        return inner(top[None])[0] - xp.sum(rest[:, None] * solved, axis=0), rest

    return solve


def _by_cramer(matrix: Array) -> Callable[[Array], Array]:
    """Cramer's rule for two unknowns, which works where either pivot is 0."""
    (a, b), (c, d) = matrix
    inverse = safe_divide(xp.array([[d, -b], [-c, a]]), a * d - b * c)
    return lambda right: xp.sum(inverse * right[None], axis=1)


def small_matrix_solver(matrix: Array) -> Callable[[Array], Array]:
    """`small_solver` for arrays. Beyond `SMALL`, a loop inverts by Gauss-Jordan elimination."""
    if len(matrix) > SMALL:

        def eliminate(k: Array, table: Array) -> Array:
            is_pivot = xp.arange(len(table)) == k
            row = xp.where(is_pivot, 1, table[k]) / table[k, k]
            rest = xp.where(is_pivot[None], 0, table) - table[:, k, None] * row[None]
            return xp.where(is_pivot[:, None], row[None], rest)

        return partial(matmul, lax.fori_loop(0, len(matrix), eliminate, matrix))
    solve = small_solver({(i, j): matrix[i, j] for i in range(len(matrix)) for j in range(i + 1)})
    return lambda right: xp.stack(solve(list(right)))


def small_solver(lower: dict[tuple[int, int], Array]) -> Callable[[Sequence[Array]], list[Array]]:
    """For a symmetric matrix that needs no pivoting, from its lower triangle, row by row.

    The factors L·D·Lᵀ are found entry by entry, so that XLA puts them all into one kernel (seen
    with JAX 0.10).
    """
    table = dict(lower)
    size = 1 + max(lower)[0]
    for k in range(size):
        table[k, k] = 1 / table[k, k]
        for i in reversed(range(k + 1, size)):
            factor = table[i, k] * table[k, k]
            for j in range(k + 1, i + 1):
                table[i, j] = table[i, j] - factor * table[j, k]
            table[i, k] = factor
    table = together(table)
    below = [(i, j) for i, j in lower if j < i]

    def solve(right: Sequence[Array]) -> list[Array]:
        found = list(right)
        for i, j in below:
            found[i] = found[i] - table[i, j] * found[j]
        found = [entry * table[k, k] for k, entry in enumerate(found)]
        for i, j in reversed(below):
            found[j] = found[j] - table[i, j] * found[i]
        return together(found)

    return solve
