"""What a given selection is worth and risks, in closed form."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.arrays import Numbers, is_traced, to_array
from ..core.model import Number, describe, over_batch
from ..problems import Problem
from ..relaxation.api import require_problem

_SHARE = Number(("item",), high=1.0)
_LEEWAY = 1e-3
"""How far outside [0, 1] a share may be, so that finite differences work at the ends."""


class Evaluation(eqx.Module):
    """The figures of one selection."""

    value: Array
    """The expected profit, less any expected penalty, whether or not the selection is feasible."""
    load: Array
    """The expected total weight."""
    load_std: Array
    overload: Array
    """The expected weight beyond the capacity."""
    fit_probability: Array
    overload_probability: Array
    """1 − `fit_probability`, accurate when it is tiny."""

    def _describe(self, name: str) -> str:
        return describe(getattr(self, name))

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(Evaluation))
        return (
            f"{type(self).__name__}(\n"
            + "".join(f"  {n}={self._describe(n)},\n" for n in names)
            + ")"
        )


def evaluate(problem: Problem, x: Numbers) -> Evaluation:
    """The value, load and risk of a selection, exactly. Differentiable in `problem` and `x`.

    `Gamma` and `LogNormal` weights have no closed forms: use `simulate`.

    >>> import jaxknap as jk
    >>> problem = jk.SimpleRecourse(jk.Normal([10, 20], [3, 4]), 35, penalty=10, rate=[6, 5])
    >>> round(float(jk.evaluate(problem, [1, 1]).fit_probability), 4)
    0.8413
    """
    x = checked_selection(problem, x)
    return raising(problem, _evaluate(problem.replace(names=None), x))


def checked_selection(problem: Problem, x: Numbers) -> Any:
    """`x` as an array with a share for each of the problem's items."""
    require_problem(problem)
    x = to_array("x", x)
    if x.shape[-1:] != (problem.size,):
        raise ValueError(f"x has shape {x.shape}, but there are {problem.size} items")
    if not is_traced(x):
        x = np.asarray(x, np.float64)
        _SHARE.check("x", np.where(np.abs(x - 0.5) <= 0.5 + _LEEWAY, 0.5, x))
    return x


def raising(problem: Problem, result: Any) -> Any:
    """`result`, unless it is NaN because a concrete problem was changed into an invalid one."""
    if not is_traced(result.load) and np.isnan(result.load).any():
        problem.check()
    return result


def guarded(problem: Problem, x: Array) -> tuple[Problem, Array, Array]:
    """One batch member and its selection, replaced by harmless ones unless valid; and validity."""
    problem, valid = problem.sanitised()
    x = jnp.asarray(x, problem.dtype)
    valid &= jnp.all(jnp.abs(x - 0.5) <= 0.5 + _LEEWAY)
    return problem, jnp.where(valid, x, 0), valid


@jax.jit
def _evaluate(problem: Problem, x: Array) -> Evaluation:
    def member(problem: Problem, x: Array) -> Evaluation:
        problem, x, valid = guarded(problem, x)
        weight_unit, profit_unit = problem.units()
        problem = problem.in_units(weight_unit, profit_unit)
        overload, fit, over = problem.weights.overload(x, problem.capacity)
        loads = (weight_unit * figure for figure in (*problem.weights.load(x), overload))
        figures = (profit_unit * problem.objective(x), *loads, fit, over)
        return Evaluation(*(jnp.where(valid, figure, jnp.nan) for figure in figures))

    return over_batch(member, problem, (x, 1))
