"""`cvxpy_layer`: the paper's SOCP as a true `CvxpyLayer`, through public interfaces."""

import threading
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import programs
from ...core.arrays import is_traced
from ...core.model import over_batch
from ...problems import Problem
from ..api import is_general, require_problem
from ..program import rescaled
from .cone_program import Parameters, as_upper_limits, cone_constraints, shapes_for

_TOLERANCES = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
_SETTINGS = {
    "solve_method": "Clarabel",
    **_TOLERANCES,
    # Shorter steps end nearer the central path, where the layer's derivatives are more accurate.
    "max_step_fraction": 0.9,
}
_MAX_VIOLATION = 1e-6
"""The violation, of a constraint of order 1, up to which a point counts as feasible."""
_CHECKING = threading.Lock()
"""Guards the feasibility check, because cvxpy keeps values in the program itself."""


def cvxpy_layer(
    problem: Problem, constraints: Callable[[Any], Iterable[Any]] | None = None
) -> Callable[[Problem], Array]:
    """A function from a problem like this one to its relaxed `x`, on a real `CvxpyLayer`.

    Args:
        problem: a `ChanceConstrained` with normal weights. It gives the shapes, and its own
            constraints count.
        constraints: maps the cvxpy variable x to a list of convex constraints; none by default.

    Returns:
        The function. It takes batches along leading axes, and works under `jax.grad` and `jax.vjp`.
        cvxpylayers supports neither `jit`, `vmap` nor forward mode. An infeasible member raises a
        ValueError. The result carries no certificate.

    References:
        Agrawal, Amos, Barratt, Boyd, Diamond and Kolter, "Differentiable convex optimization
        layers", 2019.

    >>> import cvxpy as cp, jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20], [1, 4]), 25, 0.9, rate=[6, 5])
    >>> layer = jk.cvxpy_layer(problem, constraints=lambda x: [cp.norm(x) <= 0.5])
    >>> [round(x, 3) for x in layer(problem).tolist()]
    [0.257, 0.429]
    """
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    shapes = _shapes_of(problem)
    terms = Parameters(*(None if shape is None else cp.Parameter(shape) for shape in shapes))
    x = cp.Variable(problem.size)
    own = cone_constraints(terms, x)
    added = _added(constraints, x)
    program = cp.Problem(cp.Maximize(terms.profit @ x), own + added)
    layer = CvxpyLayer(program, terms.present(), [x])

    def seems_feasible() -> bool:
        """Whether the stored values meet the constraints; False if other variables lack values."""
        if len(program.variables()) > 1:
            return False
        return all(map(_holds, own)) and all(_holds(each, _size_of(each)) for each in added)

    def relaxed_solution(problem: Problem) -> Array:
        if (found := _shapes_of(problem)) != shapes:
            raise ValueError(
                f"this layer was built for {_described(shapes)}, not for {_described(found)}"
            )
        problem.check()
        shape = problem.batch_shape
        values = _parameters_of(problem.replace(names=None)).present()
        if shape:  # the layer takes one batch axis
            values = [value.reshape(-1, *value.shape[len(shape) :]) for value in values]
        try:
            # Dense factors give exact derivatives, but a solve without them refuses the option.
            mode = {"mode": "dense"} if is_traced(values) else {}
            (point,) = layer(*values, solver_args=_SETTINGS | mode)
        except jax.errors.JAXTypeError as error:
            if not is_traced(values):
                raise
            raise ValueError(
                "cvxpy_layer works under jax.grad and on batches along leading axes, but not "
                "under jit or vmap: for those, use jk.relax"
            ) from error
        _require_feasible(program, [*terms.present(), x], [*values, point], shape, seems_feasible)
        return jnp.clip(point.reshape(*shape, -1).astype(problem.dtype), 0, 1)

    return relaxed_solution


def _holds(constraint: Any, size: float = 1.0) -> bool:
    return bool(np.all(constraint.violation() <= _MAX_VIOLATION * size))


def _size_of(constraint: Any) -> float:
    """The size of a constraint's sides, up to 1. A user's constraint may be in tiny units."""
    return min(max(float(np.max(abs(side.value))) for side in constraint.args), 1.0)


def _require_feasible(
    program: Any,
    leaves: list[Any],
    numbers: list[Array],
    shape: tuple[int, ...],
    seems_feasible: Callable[[], bool],
) -> None:
    """Raise a ValueError for a member without a solution. `numbers` are the values of `leaves`.

    With Clarabel, cvxpylayers 1.2 drops the status and returns the last iterate. So each point is
    checked against the constraints, and cvxpy gives the status of any that seems to break one.
    """
    import cvxpy as cp

    tables = [
        np.asarray(jax.lax.stop_gradient(each), np.float64).reshape(shape + leaf.shape)
        for leaf, each in zip(leaves, numbers, strict=True)
    ]
    for index in np.ndindex(shape):
        with _CHECKING, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for leaf, table in zip(leaves, tables, strict=True):
                leaf.save_value(table[index])
            if seems_feasible():
                continue
            try:
                program.solve(solver="CLARABEL", ignore_dpp=True, **_TOLERANCES)
                status = program.status
            except cp.SolverError:
                status = "failed"
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            member = f"batch member {', '.join(map(str, index))}" if shape else "the problem"
            fault = "is infeasible" if "infeasible" in status else "was not solved"
            raise ValueError(f"{member} {fault}: Clarabel's status is {status!r}")


def _shapes_of(problem: Any) -> Parameters:
    if is_general(problem):
        require_problem(problem)
    if not (isinstance(problem, Problem) and problem.resource.has_cone):
        raise ValueError(
            "cvxpy_layer needs a ChanceConstrained with normal weights, the problem that is a "
            "cone program: for others, use jk.relax"
        )
    weights: Any = problem.weights
    return shapes_for(problem.size, weights.rank, problem.row_count)


def _described(shapes: Parameters) -> str:
    rank, rows = ((shape or (0,))[0] for shape in (shapes.scaled_factors, shapes.limits))
    return f"{shapes.profit[0]} items with {rank} factors and {rows // 2} rows of constraints"


def _added(constraints: Any, x: Any) -> list[Any]:
    """The user's constraints on `x`, checked."""
    import cvxpy as cp

    if constraints is not None and not callable(constraints):
        raise ValueError("constraints must be a function of x, such as lambda x: [cp.sum(x) <= 3]")
    added = [] if constraints is None else constraints(x)
    added = [added] if isinstance(added, cp.Constraint) else list(added)
    for position, constraint in enumerate(added):
        if not isinstance(constraint, cp.Constraint) or not constraint.is_dcp():
            raise ValueError(
                f"constraint {position} is not a convex cvxpy constraint: {constraint}"
            )
        if constraint.parameters():
            raise ValueError(f"constraint {position} has a cvxpy Parameter: give it as a number")
    return added


@programs.jit
def _parameters_of(problem: Problem) -> Parameters:
    """The SOCP's data at order 1: on unscaled data, cvxpylayers 1.2's gradients are far off."""

    def member(problem: Problem) -> Parameters:
        problem = problem.as_arrays()
        (scaled, _, rows, *_), _ = rescaled(problem, sparse=False)
        cone = scaled.resource.cone()
        upper = 1 - problem.barred.astype(problem.dtype)
        numbers = (cone.mean, cone.diagonal, upper, cone.capacity, cone.factors)
        return Parameters(scaled.expected_profit, *numbers, *as_upper_limits(rows))

    return over_batch(member, problem)
