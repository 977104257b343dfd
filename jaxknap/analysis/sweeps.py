"""The bound, and the binary optimum, over a grid of one or two parameters."""

import dataclasses
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.arrays import Numbers, to_array, whole_number
from ..core.model import Number
from ..core.output import write_csv
from ..core.solution import Status
from ..core.text import html_table, text_table
from ..problems import Problem
from ..relaxation import Solver, relax
from ..relaxation.api import checked_key, default_solver, require_problem
from ..search import solve
from ..weights import Gaussian
from .sensitivities import optimum_of

SCALES = ("mean_scale", "std_scale", "reward_scale")
_ENTRIES = 2**20
"""About how many of the problems' numbers are in memory at a time."""


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """NumPy arrays with an axis for each parameter of `grid`, in its order.

    `slopes` holds the bound's derivative in each. The binary fields are None unless asked for.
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
    problem: Problem,
    solver: Solver | None = None,
    *,
    key: Array | None = None,
    item: int | str | None = None,
    binary: bool = False,
    gap: float = 1e-6,
    time_limit: float | None = None,
    **grid: Numbers,
) -> Sweep:
    """Solve the relaxation at every point of a grid, given as one or two keywords with values.

    The parameters are `capacity`; `penalty`, or `probability` or `safety_factor`; and `mean_scale`,
    `std_scale` and `reward_scale`, which multiply those of all items, or of `item` (an index or a
    name). With `binary`, each point also goes to `solve`, with `gap` and `time_limit`.

    >>> import jaxknap as jk
    >>> result = jk.sweep(jk.cohn_barnhart(penalty=5), penalty=[3, 5], std_scale=[0, 1, 2])
    >>> result.bound.shape, round(float(result.bound[1, 1]), 1)
    ((2, 3), 4677.9)
    """
    require_problem(problem)
    problem.check()
    if problem.batch_shape:
        raise ValueError(f"sweep takes one problem, not a batch of shape {problem.batch_shape}")
    axes = _checked_grid(problem, grid)
    chosen, problem = _chosen(problem, item), problem.replace(names=None)
    method = default_solver(problem) if solver is None else solver
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    points = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    found = _relax_grid(problem, method, checked_key(method, problem, key), points, chosen)
    *figures, slopes = jax.tree.map(lambda a: np.asarray(a).reshape(mesh[0].shape), found)
    result = Sweep(axes, figures[0], figures[1], figures[2], slopes)
    if not binary:
        return result

    rows, host, stopped = [], problem.on_host(), False
    extra = method if method.adds_constraints else None
    for index, status in enumerate(result.status.flat):
        if stopped or status == Status.INVALID_INPUT:
            rows.append((np.nan, np.nan, Status.INTERRUPTED if stopped else status))
            continue
        with jax.enable_x64(True):
            posed = _at(host, {name: values[index] for name, values in points.items()}, chosen)
        best = solve(posed, gap=gap, time_limit=time_limit, relaxation=extra, key=key)
        rows.append((float(best.value), float(best.bound), int(best.status)))
        stopped = bool(best.status == Status.INTERRUPTED)
    value, bound, statuses = (
        np.reshape(column, mesh[0].shape) for column in zip(*rows, strict=True)
    )
    return dataclasses.replace(
        result, binary_value=value, binary_bound=bound, binary_status=statuses
    )


def _checked_grid(problem: Problem, grid: dict[str, Numbers]) -> dict[str, np.ndarray]:
    known = {n: number for n, number in problem.numbers.items() if not number.axes and n[0] != "_"}
    if not isinstance(problem.weights, Gaussian):
        known.pop("safety_factor", None)
    known |= dict.fromkeys(SCALES, Number())
    if not 1 <= len(grid) <= 2 or not grid.keys() <= known.keys():
        raise ValueError(
            f"sweep takes one or two of {', '.join(known)}, "
            f"but was given {', '.join(grid) or 'none'}"
        )
    if grid.keys() == {"probability", "safety_factor"}:
        raise ValueError("sweep either probability or safety_factor: each sets the other")
    axes = {name: np.asarray(to_array(name, values), np.float64) for name, values in grid.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not len(values):
            raise ValueError(f"{name} needs a list of values, but has shape {values.shape}")
        known[name]._replace(axes=("value",)).check(name, values)
    return axes


def _chosen(problem: Problem, item: int | str | None) -> np.ndarray:
    """A mask of the items that the scales apply to."""
    if item is None:
        return np.ones(problem.size, bool)
    if isinstance(item, str):
        if (count := (problem.names or ()).count(item)) != 1:
            raise ValueError(f"item must name one item, but {count} are called {item!r}")
        return np.array(problem.names) == item
    if whole_number("item", item, least=0) >= problem.size:
        raise ValueError(f"item is {item}, but there are only {problem.size} items")
    return np.arange(problem.size) == item


def _at(problem: Problem, point: dict[str, Any], chosen: Any) -> Problem:
    """The problem at one point of the grid."""
    dtype = problem.dtype
    changes = {name: value for name, value in point.items() if name not in SCALES}
    if changes.keys() & {"probability", "safety_factor"}:
        changes = {"probability": None, "safety_factor": None, "_risk": None} | changes
    mean, std, reward = (
        jnp.where(chosen, point.get(name, 1.0), 1).astype(dtype) for name in SCALES
    )
    changes["weights"] = problem.weights.adjusted((mean - 1) * problem.weights.mean, std)
    name = "profit" if problem.rate is None else "rate"
    return problem.replace(**changes, **{name: reward * getattr(problem, name)})


@jax.jit
def _relax_grid(
    problem: Problem, solver: Solver, key: Array | None, points: dict, chosen: Array
) -> tuple:
    def optimum(point: dict[str, Array]) -> tuple[Array, tuple]:
        solution = relax(_at(problem, point, chosen), solver, key=key)
        return optimum_of(problem, solution), (solution.bound, solution.value, solution.status)

    def member(point: dict[str, Array]) -> tuple:
        slopes, figures = jax.grad(optimum, has_aux=True)(point)
        return *figures, slopes

    count, size = len(next(iter(points.values()))), sum(map(jnp.size, jax.tree.leaves(problem)))
    # Equal batches compile once; samples and dense factorisations go one at a time.
    alone = solver.random or not problem.weights.independent
    rounds = count if alone else min(count, -(-count * size // _ENTRIES))
    width = -(-count // rounds)
    padded = jax.tree.map(lambda a: jnp.resize(a, (rounds, width)).astype(problem.dtype), points)
    return jax.tree.map(lambda a: a.ravel()[:count], lax.map(jax.vmap(member), padded))
