"""The correlated items that are still open in a subtree, and the split of their covariance.

For a 0/1 selection xᵢ² = xᵢ, so any diagonal D can leave the covariance and become a linear term.
The larger D is, the tighter the relaxation, as long as what remains is positive semidefinite.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf

from ...core.blas import one_blas_thread
from ..normal.items import NormalItems
from ..normal.objective import VARIANCE, Totals

DENSE = 400
"""Up to this many items, the remainder is held as a matrix; beyond, as factors."""


class Block(NamedTuple):
    """With x over `items`, the variance is base.variance + table[VARIANCE]·x + xᵀKx."""

    items: np.ndarray
    taken: np.ndarray
    """The items outside the block that are in the selection."""
    table: np.ndarray
    gram: np.ndarray
    """K, or an empty matrix if `factors` stand for it."""
    factors: np.ndarray
    base: Totals

    @classmethod
    def of(cls, whole: NormalItems, items: np.ndarray, taken: np.ndarray) -> "Block":
        factors, held = whole.factors[items], whole.factors[taken].sum(axis=0)
        linear = whole.diagonal[items] + 2 * (factors @ held)
        table = np.stack([whole.profit[items], whole.mean[items], linear])
        variance = float(whole.diagonal[taken].sum() + held @ held)
        profit, mean = float(whole.profit[taken].sum()), float(whole.mean[taken].sum())
        base = Totals(profit, mean, variance, 0.0)
        if len(items) <= DENSE:
            return cls(items, taken, table, factors @ factors.T, np.zeros((0, 0)), base)
        return cls(items, taken, table, np.zeros((0, 0)), np.ascontiguousarray(factors), base)

    def sharpened(self, own: np.ndarray, wish: np.ndarray) -> "Block":
        """The block with a new D, in place of `own`, that nearly maximises wish·D."""
        covariance = self.gram + np.diag(own)
        try:
            with one_blas_thread():
                diagonal = _largest_diagonal(covariance, wish)
        except np.linalg.LinAlgError:
            return self
        if not wish @ diagonal > wish @ own:
            return self
        table = self.table.copy()
        table[VARIANCE] += diagonal - own
        return self._replace(table=table, gram=covariance - np.diag(diagonal))

    def selection(self, x: np.ndarray, size: int) -> np.ndarray:
        """The selection of all items that takes `x` of this block."""
        whole = np.zeros(size)
        whole[self.taken], whole[self.items] = 1, x
        return whole


def _largest_diagonal(covariance: np.ndarray, wish: np.ndarray) -> np.ndarray:
    """Maximise wish·d with covariance − diag(d) definite, by a few primal-dual steps."""
    variance = np.diagonal(covariance)
    unit = np.sqrt(np.maximum(variance, 1e-12 * variance.max() + 1e-300))
    correlation, wish = covariance / unit / unit[:, None], wish * unit**2
    wish = np.maximum(wish / wish.max(), 1e-4)
    size, dual = len(wish), np.diag(wish)
    d = np.full(size, -0.2)
    for _ in range(8):
        slack = correlation - np.diag(d)
        inverse = np.linalg.inv(slack)
        target = 0.2 * np.vdot(slack, dual) / size
        step = np.linalg.solve(inverse * dual, wish - target * np.diagonal(inverse))
        change = (inverse * step) @ dual + target * inverse - dual
        change = (change + change.T) / 2
        d += _definite_length(slack, -np.diag(step)) * step
        dual = dual + _definite_length(dual, change) * change
    np.linalg.cholesky(correlation - np.diag(d + 1e-9))  # validity rests on this alone
    return d * unit**2


def _definite_length(matrix: np.ndarray, change: np.ndarray) -> float:
    """A length, up to 1, that keeps matrix + length·change well inside the definite matrices."""
    length = 1.0
    while length > 1e-3 and dpotrf(matrix + 1.1 * length * change, clean=False)[1]:
        length *= 0.7
    return length if length > 1e-3 else 0.0
