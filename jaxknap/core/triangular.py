"""Cholesky factors that are safe under `vmap`.

On a CPU, jaxlib splits a batched LAPACK call over XLA's thread pool and waits for the parts from
inside that pool. As many concurrent calls as there are cores then deadlock (seen with jaxlib 0.10).
So on a CPU the members of a batch are factorised sequentially, and callers multiply by an inverse
factor instead of solving with it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .backend import matmul, numpy_form, uses_numpy
from .fusion import sums

_SMALL = 24
"""Up to this size, elimination on a whole batch is faster than sequential LAPACK calls."""
_TINY_PRODUCT = 64
"""Up to this size, XLA's batched product of two rows with a matrix is slower than plain sums (seen
with JAX 0.10)."""


def _sequential_on_cpu(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, marks: Any, matrices: Array) -> tuple[Any, Any]:
        results = lax.platform_dependent(
            matrices, cpu=lambda stack: lax.map(wrapped, stack), default=jax.vmap(function)
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _factor(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _factor_and_inverse(matrix: Array) -> tuple[Array, Array]:
    factor = _factor(matrix)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)


def _numpy_is_definite(matrix: np.ndarray) -> np.bool_:
    try:
        return np.isfinite(np.linalg.cholesky(matrix)[-1, -1])
    except np.linalg.LinAlgError:
        return np.False_


@numpy_form(_numpy_is_definite)
def is_definite(matrix: Array) -> Array:
    """Whether a symmetric matrix is positive definite."""
    last_pivot = _sequential_on_cpu(lambda matrix: _factor(matrix)[-1, -1])
    return jnp.isfinite(last_pivot(lax.stop_gradient(matrix)))


@jax.custom_jvp
def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower triangular L with LLᵀ = `matrix`, and its inverse."""
    return _sequential_on_cpu(_factor_and_inverse)(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    factor, inverse = cholesky(*primals)
    inner = matmul(matmul(inverse, tangents[0] + tangents[0].T), inverse.T) / 2
    lower = inner * (
        jnp.tri(len(inner), dtype=inner.dtype) - jnp.eye(len(inner), dtype=inner.dtype) / 2
    )
    return (factor, inverse), (matmul(factor, lower), -matmul(lower, inverse))


def _eliminated(matrix: Array) -> Array:
    """The inverse of the Cholesky factor, by Gaussian elimination on [matrix, I]."""
    size = len(matrix)
    below = jnp.arange(size)

    def step(k: Array, table: Array) -> Array:
        row = table[k] * lax.rsqrt(table[k, k])
        factors = jnp.where(below > k, row[:size], 0)
        return jnp.where((below == k)[:, None], row[None], table - factors[:, None] * row[None])

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, step, start)[:, size:]


def _numpy_inverse_factor(matrix: np.ndarray) -> np.ndarray:
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failed else lapack.dtrtri(factor, lower=True)[0]


@numpy_form(_numpy_inverse_factor)
def _inverse_factor(matrix: Array) -> Array:
    matrix = lax.stop_gradient(matrix)
    if len(matrix) <= _SMALL:
        return _eliminated(matrix)
    return _sequential_on_cpu(lambda matrix: _factor_and_inverse(matrix)[1])(matrix)


def solver_for(matrix: Array) -> Callable[[Array], Array]:
    """A function that multiplies rows by the inverse of a positive definite matrix."""
    inverse = _inverse_factor(matrix)

    def solve(rows: Array) -> Array:
        if uses_numpy() or len(rows) != 2 or len(matrix) > _TINY_PRODUCT:
            return matmul(matmul(rows, inverse.T), inverse)
        for factor in (inverse.T, inverse):
            rows = jnp.stack(sums(*(row[:, None] * factor for row in rows)))
        return rows

    return solve
