"""Items that weigh and earn nothing, which let one compilation serve problems of many sizes."""

from typing import Any

import numpy as np

from ..problems import Problem
from ..relaxation import Newton, Solver
from ..relaxation.api import is_small
from ..weights import Normal

USUAL_SIZE = 1024
"""A pass over this many items takes microseconds."""


def can_pad(problem: Problem, solver: Solver) -> bool:
    """Only `Newton` on independent items is sure to leave the added ones out at no cost."""
    plain = type(problem.weights) is Normal and not problem.constraints
    return plain and type(solver) is Newton and is_small(problem, solver)


def padded_problem(problem: Problem, least: int = USUAL_SIZE) -> Problem:
    """The problem with items added up to `least`, or to the next power of two, in NumPy arrays."""
    more, dtype = max(least, 1 << (problem.size - 1).bit_length()) - problem.size, problem.dtype

    def pad(value: Any, number: Any) -> np.ndarray:
        array = np.asarray(value, dtype)
        return np.pad(array, (0, more)) if number.axes else array

    return problem.map(pad)
