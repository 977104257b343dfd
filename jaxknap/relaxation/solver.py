"""The interface of relaxation solvers."""

import abc
from typing import ClassVar

import equinox as eqx
from jax import Array

from ..core.solution import Solution, Status
from ..problems import Problem


class Solver(eqx.Module):
    """A method for the relaxation, x ∈ [0,1]ⁿ. Its numbers are leaves and its choices static."""

    random: ClassVar[bool] = False
    """Whether the solver needs a key."""
    keeps_constraints: ClassVar[bool] = False
    """Whether `run` honours a problem's `constraints`. If not, `relax` refuses them."""
    takes_mixes: ClassVar[bool] = False
    """Whether it takes a `Knapsack`, and further resources among a problem's constraints."""
    on_host: ClassVar[bool] = False
    """Whether `run` hands the problem to the host, which several devices must not each do."""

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

    def runs_in_numpy(self, problem: Problem) -> bool:
        """Whether `run` is written on `core/backend.py` throughout, for this problem."""
        return False

    def ignores_padding(self, problem: Problem) -> bool:
        """Whether items without weight or profit are sure to change nothing in the result."""
        return False

    def unloaded(self, problem: Problem) -> "tuple[Problem, Solver | None]":
        """Move any constraints of the solver into the problem. The solver returned is then None."""
        return problem, self

    def _wrong_measure(self, problem: Problem) -> ValueError:
        """The error for a risk measure that this solver does not serve."""
        other = problem.resource.sampling_solver
        advice = f"jk.{other}()" if other else "jk.relax without a solver"
        return ValueError(
            f"{type(self).__name__} does not solve {type(problem).__name__}: use {advice}"
        )

    def _require_normal(self, problem: Problem) -> None:
        if (other := problem.resource.sampling_solver) is None:
            raise self._wrong_measure(problem)
        advice = "jk.solve" if problem.row_count else f"jk.{other}() with a key"
        problem.weights.require_normal(
            type(self).__name__, f"use {advice}, or approximate with weights.normal_fit()"
        )
