"""Idle items and rows, which let one compilation serve problems of many sizes."""

from typing import Any

import numpy as np

from ..core.backend import in_numpy
from ..problems import Limit, Problem
from ..problems.rows import MOST_DENSE_ROWS, Rows, single_rows
from ..relaxation import Newton, Solver
from ..relaxation.api import is_small
from ..weights import Normal

USUAL_SIZE = 1024
"""A pass over this many items takes microseconds."""
_ROW_COUNTS = (6, 32, MOST_DENSE_ROWS)


def can_pad(problem: Problem, solver: Solver) -> bool:
    """Only `Newton` on independent items is sure to take no notice of the added ones."""
    if type(problem.weights) is not Normal or type(solver) is not Newton:
        return False
    if not is_small(problem, solver):
        return False
    if not problem.constraints:
        return True
    # Merged rows have one precision, which decides what counts as a fit.
    same = problem.dtype == np.float32 or not single_rows(problem.constraints).any()
    return same and 0 < problem.row_count <= MOST_DENSE_ROWS and problem.size <= USUAL_SIZE


def padded_problem(problem: Problem, least: int = USUAL_SIZE) -> Problem:
    """The problem with items added up to `least`, or to the next power of two, in NumPy arrays.

    Its constraints become one `Limit`, with rows added up to the next of a few counts.
    """
    more, dtype = max(least, 1 << (problem.size - 1).bit_length()) - problem.size, problem.dtype

    def pad(value: Any, number: Any) -> np.ndarray:
        array = np.asarray(value, dtype)
        return np.pad(array, (0, more)) if number.axes else array

    padded = problem.replace(constraints=()).map(pad)
    if not problem.constraints:
        return padded
    with in_numpy():
        rows = Rows.of(problem.on_host().constraints, problem.size, dtype)
    idle = (0, next(n for n in _ROW_COUNTS if n >= problem.row_count) - problem.row_count)
    merged = Limit.unchecked(
        at_least=np.pad(rows.lower, idle, constant_values=-np.inf),
        at_most=np.pad(rows.upper, idle, constant_values=np.inf),
        name=None,
        amounts=np.pad(rows.matrix, (idle, (0, more))),
        axes=("row", "item"),
        pattern=None,
    )
    return padded.replace(constraints=(merged,))
