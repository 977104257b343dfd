"""The interface of relaxation solvers."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from ..core.solution import Solution, Status
from ..problems import Problem
from ..weights import Gaussian


class Solver(eqx.Module):
    """A method for the relaxation, x ∈ [0,1]ⁿ. Its numbers are leaves and its choices static."""

    random: ClassVar[bool] = False
    """Whether the solver needs a key."""

    @abc.abstractmethod
    def check(self, problem: Problem) -> None:
        """Raise a ValueError, naming a solver to use instead, if this one does not fit."""

    @abc.abstractmethod
    def run(self, problem: Problem, key: Array | None) -> Solution:
        """Solve one valid problem without batch axes. `relax` compiles and vectorises this."""

    def guarded(self, problem: Problem, key: Array | None) -> Solution:
        """`run` for a problem that may be invalid."""
        problem, valid = problem.sanitised()
        return self.run(problem, key).voided(valid, Status.INVALID_INPUT)

    @property
    def adds_constraints(self) -> bool:
        """Whether this solver has constraints of its own, beside the problem's."""
        return False

    def admits(self, x: np.ndarray) -> bool:
        """Whether `x` meets the constraints that this solver adds to the problem's."""
        return True

    def _require_normal(self, problem: Problem) -> None:
        if not isinstance(problem.weights, Gaussian):
            other = "ArrowHurwicz" if problem.constrained else "StochasticGradient"
            raise ValueError(
                f"{type(self).__name__} needs normal weights, not {type(problem.weights).__name__}:"
                f" use jk.{other}() with a key, or approximate with weights.normal_fit()"
            )
