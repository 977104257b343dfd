"""The bound, and the binary optimum, over a grid of one or two parameters."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..core import programs
from ..core.arrays import Numbers
from ..core.backend import in_numpy
from ..core.output import write_csv
from ..core.solution import Solution, Status
from ..core.text import html_table, text_table
from ..problems import Knapsack, Problem, require_problem
from ..relaxation import Solver, relax
from ..relaxation.api import chosen_solver
from ..search import solve
from .one_sided import LOW_ENDS, right_slope, unit_of
from .padding import USUAL_SIZE, can_pad, padded_problem
from .sensitivities import optimum_of
from .sweep_limits import Side, limits_of, merged_sides, own_sides
from .sweep_points import Varied, checked_grid, chosen_items, problem_at

_ENTRIES = 2**20
"""About how many of the problems' numbers are in memory at a time."""
_WIDTH = 16
"""How many grid points one compiled call solves."""
_LONG_WIDTH = 256
"""The width for a grid of more points than this, if the problem is small."""
_LONG_SIZE = 64
"""The most items for which a long grid uses `_LONG_WIDTH`, and the size they are padded to."""


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """NumPy arrays with an axis for each parameter of `grid`, in its order.

    After Ctrl-C, the points that were not reached are `INTERRUPTED`.

    Attributes:
        grid: each parameter's values, by name.
        bound: the relaxation's bound.
        value: the value of its solution.
        status: its `Status`.
        slopes: the bound's derivative in each parameter, by name; NaN where there is no bound.
        binary_value: the value from `solve`; None unless asked for.
        binary_bound: its bound, or None.
        binary_status: its `Status`, or None.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> jk.sweep(problem, capacity=[30, 40, 50], probability=[0.9, 0.99]).bound.shape
    (3, 2)
    """

    grid: dict[str, np.ndarray]
    bound: np.ndarray
    value: np.ndarray
    status: np.ndarray
    slopes: dict[str, np.ndarray]
    binary_value: np.ndarray | None = None
    binary_bound: np.ndarray | None = None
    binary_status: np.ndarray | None = None

    def table(self) -> dict[str, Any]:
        """Columns with a row for each point of the grid."""
        columns: dict[str, Any] = dict(
            zip(self.grid, np.meshgrid(*self.grid.values(), indexing="ij"), strict=True)
        )
        columns |= {"bound": self.bound, "value": self.value, "status": self.status}
        columns |= {f"slope_{name}": self.slopes[name] for name in self.grid}
        if self.binary_value is not None:
            columns |= {
                name: getattr(self, name)
                for name in ("binary_value", "binary_bound", "binary_status")
            }
        return {
            name: [Status(code).name.lower() for code in values.flat]
            if "status" in name
            else values.ravel()
            for name, values in columns.items()
        }

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `table` to a file."""
        write_csv(path, self.table())

    def __repr__(self) -> str:
        return text_table(self.table())

    def _repr_html_(self) -> str:
        return html_table(self.table())


def sweep(
    problem: Problem | Knapsack,
    solver: Solver | None = None,
    *,
    key: Array | None = None,
    item: int | str | None = None,
    binary: bool = False,
    gap: float = 1e-6,
    time_limit: float | None = None,
    **grid: Numbers | str,
) -> Sweep:
    """Solve the relaxation at every point of a grid over one or two parameters.

    The parameters are `capacity`; `penalty`, or `probability` or `safety_factor`; and `mean_scale`,
    `std_scale` and `reward_scale`, which multiply those of the items. A constraint's limit goes by
    its `name`, by `at_most_0` or `at_least_0` for constraint 0, or by `limit` if there is only one.
    The limit of one label or row has that in brackets, as in `**{"role[back]": [2, 3, 4]}`.

    A resource's limit goes by its name too. `capacity`, the measure of risk and the scales of the
    weights are those of the first resource, or of the one that `resource="memory"` names.

    A `RandomProfit` adds `profit_probability` or `profit_cvar`, and `profit_std_scale`. Its
    `reward_scale` multiplies the means and the standard deviations alike.

    Args:
        problem: one problem.
        solver: as for `relax`.
        key: as for `relax`.
        item: the index or the name of the one item that the scales multiply; by default, all.
        binary: whether each point also goes to `solve`; false by default.
        gap: for `solve`; 1e-6 by default.
        time_limit: seconds for each point's `solve`; none by default.
        **grid: each parameter with its values; and any `resource`, by its name or its index.

    Returns:
        A `Sweep`.

    >>> import jaxknap as jk
    >>> result = jk.sweep(jk.cohn_barnhart(penalty=5), penalty=[3, 5], std_scale=[0, 1, 2])
    >>> result.bound.shape, round(float(result.bound[1, 1]), 1)
    ((2, 3), 4677.9)
    """
    require_problem(problem)
    problem.check()
    if problem.batch_shape:
        raise ValueError(f"sweep takes one problem, not a batch of shape {problem.batch_shape}")
    # A limit may be called "resource", and then has a list of values.
    is_list = not isinstance(grid.get("resource"), str | int | np.integer | None)
    resource: Any = None if is_list else grid.pop("resource", None)
    is_named = resource is not None
    has_one = is_named or (problem.is_general and problem.resources)
    position = problem.position_of(resource) if has_one else None
    limits = limits_of(problem, position, is_named)
    axes = checked_grid(problem, position, grid, limits)  # type: ignore[arg-type]
    places = {name: limits[name] for name in axes if name in limits}
    if len(set(places.values())) < len(places):
        raise ValueError(f"{' and '.join(axes)} are the same limit")
    varied = Varied(chosen_items(problem, item), own_sides(problem, places), position)
    problem = problem.replace(names=None)
    given_key = key
    method, key = chosen_solver(problem, solver, key)
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    points = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    # Each number keeps its precision, which decides what counts as a fit.
    host = jax.tree.map(np.asarray, problem)
    at = partial(_on_host_at, points=points, varied=varied)
    slopes = {name: np.full(mesh[0].size, np.nan, problem.dtype) for name in axes}
    found = _Columns(slopes, *np.full((6, mesh[0].size), np.nan))
    found.status[:] = found.binary_status[:] = Status.INTERRUPTED
    with contextlib.suppress(KeyboardInterrupt):
        _relax_grid(problem, method, key, points, varied, places, found)
        if not method.random:
            _correct_slopes_at_low_ends(host.on_host(), position, method, points, at, found)
        unloaded = jax.tree.map(np.asarray, method.unloaded(host)[0])
        for index, status in enumerate(found.status.tolist() if binary else ()):
            if status == Status.INVALID_INPUT:
                found.binary_status[index] = status
                continue
            best = solve(at(unloaded, index), gap=gap, time_limit=time_limit, key=given_key)
            found.binary_value[index], found.binary_bound[index] = best.value, best.bound
            found.binary_status[index] = best.status
            if best.status == Status.INTERRUPTED:
                break

    found = jax.tree.map(lambda column: column.reshape(mesh[0].shape), found)
    slopes = {name: np.where(np.isnan(found.bound), np.nan, found.slopes[name]) for name in axes}
    figures = (found.bound.astype(problem.dtype), found.value.astype(problem.dtype))
    result = Sweep(axes, *figures, found.status.astype(np.int32), slopes)
    if not binary:
        return result
    return dataclasses.replace(
        result,
        binary_value=found.binary_value,
        binary_bound=found.binary_bound,
        binary_status=found.binary_status.astype(int),
    )


class _Columns(NamedTuple):
    """The fields of a `Sweep` with a row for each point, to be filled in until Ctrl-C comes."""

    slopes: dict[str, np.ndarray]
    bound: np.ndarray
    value: np.ndarray
    status: np.ndarray
    binary_value: np.ndarray
    binary_bound: np.ndarray
    binary_status: np.ndarray


def _on_host_at(
    problem: Problem, index: int, points: dict, varied: Varied, **offsets: float
) -> Problem:
    """The problem in NumPy at grid point `index`, with `offsets` added to its parameters."""
    point = {name: values[index] + offsets.get(name, 0.0) for name, values in points.items()}
    with in_numpy():
        return problem_at(problem, point, varied)


def _correct_slopes_at_low_ends(
    host: Any,
    position: int | None,
    solver: Solver,
    points: dict,
    at: Callable[..., Problem],
    found: _Columns,
) -> None:
    """Use the right-hand derivative as the slope where a parameter is at its lower limit."""

    def solved_at(index: int, name: str, offset: float) -> Solution:
        with jax.enable_x64(True):
            return jax.device_get(relax(at(host, index, **{name: offset}), solver))

    weights = (
        getattr(host, "weights", None) if position is None else host.resources[position].weights
    )
    with in_numpy():
        profit = host.expected_profit
    ends = {name: points[name] == LOW_ENDS[name] for name in points.keys() & LOW_ENDS.keys()}
    waiting = np.flatnonzero(np.any([*ends.values()], axis=0) & np.isfinite(found.bound))
    statuses = found.status[waiting]
    found.status[waiting] = Status.INTERRUPTED
    for index, status in zip(waiting.tolist(), statuses, strict=True):
        for name in (name for name in ends if ends[name][index]):
            slopes = found.slopes[name]
            solved = partial(solved_at, index, name)
            slopes[index] = right_slope(solved, unit_of(weights, profit, name), slopes[index])
        found.status[index] = status


def _relax_grid(
    problem: Any,
    solver: Solver,
    key: Array | None,
    points: dict,
    varied: Varied,
    places: dict[str, Side],
    found: _Columns,
) -> None:
    """Fill in bound, value, status and slopes, in calls of one shape for any number of points."""
    count = len(next(iter(points.values())))
    width = _WIDTH
    if can_pad(problem, solver):
        long = count > _LONG_WIDTH and problem.size <= _LONG_SIZE
        given = problem
        problem = padded_problem(problem, _LONG_SIZE if long else USUAL_SIZE)
        items = np.pad(varied.items, (0, problem.size - given.size))
        varied = Varied(items, merged_sides(given, places, problem.row_count), None)
        width = _LONG_WIDTH if long else width
    # Solvers that sample or factorise dense matrices take one point at a time.
    weights = [each.weights for each in (problem.resources if problem.is_general else [problem])]
    weights += [problem.profit.weights] if problem.random_profit else []
    one_at_a_time = solver.random or not all(each.independent and each.exact for each in weights)
    size = sum(map(np.size, jax.tree.leaves(problem)))
    width = 1 if one_at_a_time else max(min(width, _ENTRIES // size), 1)
    rounds = -(-count // width)
    table = {
        name: np.resize(a, (rounds, width)).astype(problem.dtype) for name, a in points.items()
    }
    for turn in range(rounds):
        some = {name: values[turn] for name, values in table.items()}
        *figures, slopes = jax.device_get(_relax_points(problem, solver, key, some, varied))
        columns = [found.slopes[name] for name in slopes] + [found.bound, found.value, found.status]
        for column, part in zip(columns, [*slopes.values(), *figures], strict=True):
            column[turn * width : (turn + 1) * width] = part[: count - turn * width]


@programs.jit
def _relax_points(
    problem: Problem, solver: Solver, key: Array | None, points: dict, varied: Varied
) -> tuple:
    def optimum(point: dict[str, Array]) -> tuple[Array, tuple]:
        solution = relax(problem_at(problem, point, varied), solver, key=key)
        return optimum_of(problem, solution), (solution.bound, solution.value, solution.status)

    def member(point: dict[str, Array]) -> tuple:
        slopes, figures = jax.grad(optimum, has_aux=True)(point)
        return *figures, slopes

    return jax.vmap(member)(points)
