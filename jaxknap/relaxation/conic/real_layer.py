"""`cvxpy_layer`: the paper's SOCP as a true `CvxpyLayer`, through public interfaces."""

import threading
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core import programs
from ...core.arrays import is_traced
from ...core.bridge import shaped
from ...core.model import leading_axes, over_batch
from ...problems import BaseProblem, Knapsack, Problem, require_certain_profit
from ..program import rescaled
from ..several import require_convex, rescaled_mix
from .cone_program import Parameters, as_upper_limits, cone_constraints, shapes_for
from .mix_program import MixParameters, stated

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
    problem: Problem | Knapsack, constraints: Callable[[Any], Iterable[Any]] | None = None
) -> Callable[[Any], Array]:
    """A function from a problem like this one to its relaxed `x`, on a real `CvxpyLayer`.

    Args:
        problem: a `ChanceConstrained` with normal weights, or any mix of resources that
            `ConicLayer` takes, but for a penalty on normal weights. It gives the shapes, and its
            own constraints count.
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

    form = _form_of(problem)
    terms = jax.tree.map(lambda each: cp.Parameter(each.shape), form.shapes)
    parameters = jax.tree.leaves(terms)
    x = cp.Variable(problem.size)
    if problem.is_general:
        statement = stated(terms, form.measures, x)
        objective, own = statement.objective, statement.constraints
    else:
        objective, own = terms.profit @ x, cone_constraints(terms, x)
    added = _added(constraints, x)
    program = cp.Problem(cp.Maximize(objective), own + added)
    used = {each.id for each in program.parameters()}
    parameters = [each for each in parameters if each.id in used]
    layer = CvxpyLayer(program, parameters, [x])

    def seems_feasible() -> bool:
        """Whether the stored values meet the constraints; False if other variables lack values."""
        if len(program.variables()) > 1:
            return False
        return all(map(_holds, own)) and all(_holds(each, _size_of(each)) for each in added)

    def relaxed_solution(problem: Problem) -> Array:
        if (found := _form_of(problem)) != form:
            raise ValueError(f"this layer was built for {form.words}, not for {found.words}")
        problem.check()
        shape = problem.batch_shape
        values = jax.tree.leaves(_parameters_of(problem.replace(names=None)))
        values = [a for a, b in zip(values, jax.tree.leaves(terms), strict=True) if b.id in used]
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
        _require_feasible(program, [*parameters, x], [*values, point], shape, seems_feasible)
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


class _Form(NamedTuple):
    """What a layer is built for."""

    shapes: Any
    """Its parameters, as `jax.ShapeDtypeStruct`s."""
    measures: list[str]
    """Those of the resources on scenarios."""
    words: str


def _form_of(problem: Any) -> _Form:
    if getattr(problem, "is_general", False):
        return _form_of_mix(problem)
    if not (isinstance(problem, Problem) and problem.resource.has_cone):
        raise ValueError(
            "cvxpy_layer needs a ChanceConstrained with normal weights, the problem that is a "
            "cone program: for others, use jk.relax"
        )
    weights: Any = problem.weights
    shapes = shapes_for(problem.size, weights.rank, problem.row_count)
    words = (
        f"{problem.size} items with {weights.rank} factors and {problem.row_count} rows of "
        "constraints"
    )
    return _Form(Parameters(*(None if a is None else shaped(a, float) for a in shapes)), [], words)


def _form_of_mix(problem: BaseProblem) -> _Form:
    require_certain_profit("cvxpy_layer", problem)
    require_convex(problem)
    for name, each in zip(problem.resource_names, problem.resources, strict=True):
        if each.penalty is not None and each.weights.has_safety_factor:
            raise ValueError(
                f"cvxpy_layer needs a cone program, but {name} has a penalty on normal weights: "
                "use jk.relax"
            )
    member = problem.replace(names=None).map(
        lambda value, number: shaped(
            np.shape(value)[len(leading_axes(value, number)) :], problem.dtype
        )
    )
    mix = jax.eval_shape(lambda own: rescaled_mix(own, own, False)[0], member)
    shapes = jax.tree.map(lambda a: shaped(a.shape, float), jax.eval_shape(_parameters_of, member))
    kinds = ", ".join(
        f"{each.measure} on {'×'.join(map(str, jax.tree.leaves(own.weights)[-1].shape))} "
        f"{type(each.weights).__name__}"
        for each, own in zip(problem.separate_resources, member.resources, strict=True)
    )
    words = f"{problem.size} items with {problem.row_count} rows and the resources [{kinds}]"
    return _Form(shapes, [each.measure for each in mix.on_scenarios], words)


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
def _parameters_of(problem: Any) -> Any:
    """The SOCP's data at order 1: on unscaled data, cvxpylayers 1.2's gradients are far off."""

    def member(problem: Any) -> Any:
        problem = problem.as_arrays()
        if problem.is_general:
            mix, _ = rescaled_mix(problem, problem, False)
            return MixParameters.of(mix, [each.cone() for each in mix.program.resources])
        (scaled, _, rows, *_), _ = rescaled(problem, sparse=False)
        cone = scaled.resource.cone()
        upper = 1 - problem.barred.astype(problem.dtype)
        numbers = (cone.mean, cone.diagonal, upper, cone.capacity, cone.factors)
        return Parameters(scaled.expected_profit, *numbers, *as_upper_limits(rows))

    return over_batch(member, problem)
