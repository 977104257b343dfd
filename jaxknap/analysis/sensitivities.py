"""The derivative of the relaxation's bound in every number of a problem."""

import html
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import programs
from ..core.arrays import is_traced, safe_divide
from ..core.model import describe, over_batch
from ..core.solution import Solution
from ..core.text import html_table, item_names, printable, text_table
from ..problems import Knapsack, Problem, specialised
from ..problems.rows import rows_of_each
from ..relaxation import Solver, relax
from ..relaxation.api import chosen_solver
from ..weights import Gaussian
from .one_sided import std_slopes, std_slopes_of_one, std_slopes_of_profit
from .padding import can_pad, padded_problem

_PER_ITEM = ("mean", "std", "rate", "profit", "profit_mean", "profit_std")
_SHOWN = 30
_SCALARS = (
    "capacity",
    "at_least",
    "penalty",
    "probability",
    "safety_factor",
    "cvar",
    "profit_probability",
    "profit_cvar",
)


class Sensitivity(eqx.Module):
    """Derivatives of the bound, read by the parameter's name: `result.capacity`, `result["std"]`.

    Attributes:
        derivatives: all of them, by name, each of its parameter's shape.
        solution: the relaxation that they belong to, as a `Solution`.
        names: the items' names, or None.
        row_names: the name of the row of each entry of `constraint_prices`.
        resource_names: likewise, for `resource_prices`.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> found = jk.sensitivity(problem)
    >>> bool(found.capacity > 0), found["std"].shape
    (True, (3,))
    """

    derivatives: dict[str, Array]
    solution: Solution
    names: tuple[str, ...] | None = eqx.field(static=True)
    row_names: tuple[str, ...] = eqx.field(static=True, default=())
    resource_names: tuple[str, ...] = eqx.field(static=True, default=())

    def __getitem__(self, name: str) -> Array:
        return self.derivatives[name]

    def __getattr__(self, name: str) -> Array:
        if name in self.__dict__.get("derivatives", ()):
            return self.derivatives[name]
        raise AttributeError(f"there is no derivative in {name!r}")

    def table(self) -> dict[str, Any]:
        """For one problem, columns with a row for each item: its name, x and derivatives."""
        x = np.asarray(self.solution.x)
        if x.ndim != 1:
            raise ValueError(f"a table shows one problem, not a batch of shape {x.shape[:-1]}")
        columns = {name: np.asarray(self[name]) for name in _PER_ITEM if name in self.derivatives}
        return {"item": item_names(self.names, len(x)), "x": x} | columns

    def scalars(self) -> dict[str, Array]:
        """The derivatives in one resource's limit, and in its measure of risk."""
        return {name: self[name] for name in _SCALARS if name in self.derivatives}

    def _heading(self) -> list[str]:
        lines = [f"Bound {describe(self.solution.bound)}, and its derivative in each parameter:"]
        lines += [f"{name}: {describe(value)}" for name, value in self.scalars().items()]
        if "resource_prices" in self.derivatives and self._tabular():
            prices = zip(self.resource_names, np.asarray(self["resource_prices"]), strict=True)
            lines += [f"limit of {printable(name)}: {describe(price)}" for name, price in prices]
        if self.row_names and self._tabular():
            duals = zip(self.row_names, np.asarray(self["constraint_prices"]), strict=True)
            shown = [(name, dual) for name, dual in duals if dual or len(self.row_names) <= _SHOWN]
            lines += [f"{printable(name)}: {describe(dual + 0)}" for name, dual in shown[:_SHOWN]]
            lines += [f"… and {len(shown) - _SHOWN:,} more"] * (len(shown) > _SHOWN)
        return lines

    def _tabular(self) -> bool:
        return not is_traced(self) and np.ndim(self.solution.x) == 1

    def __repr__(self) -> str:
        return "\n".join(self._heading() + ([text_table(self.table())] if self._tabular() else []))

    def _repr_html_(self) -> str | None:
        return (
            f"<p>{'<br>'.join(map(html.escape, self._heading()))}</p>{html_table(self.table())}"
            if self._tabular()
            else None
        )


def sensitivity(
    problem: Problem | Knapsack,
    solver: Solver | None = None,
    *,
    key: Array | None = None,
    resource: str | int | None = None,
) -> Sensitivity:
    """The derivative of the relaxation's bound in each parameter, the others held fixed.

    Every kind of weights has derivatives in `mean` and `std`, beside those in its own fields: `std`
    stretches an item about its mean and keeps its correlations. Where weights are not normal, the
    derivatives are those of the estimated optimal value, since the bound need not be tight.

    With constraints, `constraint_prices` has each row's shadow price: the derivative in its limit.
    `at_most_0`, `amounts_0` and the like are the derivatives in the fields of constraint 0.
    With a `Resource`, `resource_prices` has the derivative in the limit of each.
    With a `RandomProfit`, `profit_mean` and `profit_std` take the place of `profit`.

    Args:
        problem: one problem, or a batch along leading axes.
        solver: as for `relax`.
        key: as for `relax`.
        resource: the name or the index of the resource that `mean`, `std`, `capacity` or
            `at_least`, and `probability` or its other measure refer to; the first by default.

    Returns:
        A `Sensitivity`.

    References:
        Milgrom and Segal, "Envelope theorems for arbitrary choice sets", 2002.

    >>> import jaxknap as jk
    >>> round(float(jk.sensitivity(jk.cohn_barnhart(penalty=5)).capacity), 2)
    1.99
    """
    solver, key = chosen_solver(problem, solver, key)
    problem.check()
    bare: Any = problem.replace(names=None)
    is_named = resource is not None or (problem.is_general and problem.resources)
    position = problem.position_of(resource) if is_named else None
    if problem.is_general:
        found = _derivatives_of_mix(bare, solver, key, position)
    elif can_pad(bare, solver):
        found = jax.device_get(_derivatives(padded_problem(bare), solver, key))
        found = jax.device_put(_unpadded(bare, *found))
    else:
        found = _derivatives(bare, solver, key)
    derivatives, solution = found
    return Sensitivity(
        derivatives,
        solution,
        problem.names,
        tuple(problem.row_names() if problem.row_count else ()),
        tuple(problem.resource_names if problem.is_general else ()),
    )


def _unpadded(problem: Problem, padded: dict, solution: Solution) -> tuple[dict, Solution]:
    """Map the derivatives and the solution of the `padded_problem` back to the problem."""
    merged = {name: padded.pop(f"{name}_0", None) for name in ("amounts", "at_least", "at_most")}
    duals = padded.pop("constraint_prices", None)
    found = {name: a[: problem.size] if a.ndim else a for name, a in padded.items()}
    stats = dict(solution.stats)
    if problem.row_count:
        found["constraint_prices"] = stats["constraint_prices"] = duals[: problem.row_count]
    for position, (each, rows) in enumerate(rows_of_each(problem.constraints)):
        for name, number, value in each.walk():
            own = merged[name][rows, : problem.size] if name == "amounts" else merged[name][rows]
            if number.axes == ("entry",):
                pattern = each.entries(problem.size)[0]
                own = own[pattern.row, pattern.column]
            # A number that several rows or items share has the sum of their derivatives.
            found[f"{name}_{position}"] = own.reshape(np.shape(value)) if number.axes else own.sum()
    x = solution.x[: problem.size]
    return found, Solution(x, solution.value, solution.bound, solution.status, stats)


def optimum_of(problem: Any, solution: Solution) -> Array:
    """The quantity to differentiate: the bound where it is tight, and otherwise the value."""
    problem = specialised(problem)
    is_tight = problem.is_general or isinstance(problem.weights, Gaussian)
    return solution.bound if is_tight else solution.value


class _Adjustment(NamedTuple):
    """The arguments of `Weights.adjusted`, or the derivatives in them."""

    shift: Array
    stretch: Array


def _gradients(
    problem: Any, solver: Solver, key: Array | None, position: int | None
) -> tuple[tuple[Any, _Adjustment, _Adjustment], Solution]:
    """Of the optimum: in the problem, in one resource's weights, and in any random profits."""

    def optimum(problem: Any, own: _Adjustment, of_profit: _Adjustment) -> tuple[Array, Solution]:
        if not problem.is_general:
            problem = problem.replace(weights=problem.weights.adjusted(*own))
        elif position is not None:
            weights = problem.resources[position].weights.adjusted(*own)
            problem = problem.changing(position, weights=weights)
        if (random := problem.random_profit) is not None:
            problem = problem.replace(
                profit=random.replace(weights=random.weights.adjusted(*of_profit))
            )
        solution = relax(problem, solver, key=key)
        return optimum_of(problem, solution), solution

    zeros = jnp.zeros(problem.size, problem.dtype)
    none = _Adjustment(zeros, zeros + 1)
    return jax.grad(optimum, (0, 1, 2), has_aux=True)(problem, none, none)


@programs.jit
def _derivatives(problem: Problem, solver: Solver, key: Array | None) -> tuple[dict, Solution]:
    def member(problem: Problem, key: Array | None, solver: Solver) -> tuple[dict, Solution]:
        problem = problem.as_arrays()
        (gradient, (mean, stretch), _), solution = _gradients(problem, solver, key, 0)
        derivatives = {"mean": mean, "std": safe_divide(stretch, problem.weights.std)}
        derivatives |= {
            name: value for name, _, value in gradient.walk_all() if not name.startswith("_")
        }
        derivatives["std"] = std_slopes(problem, solution, derivatives["std"])
        return _with_prices(derivatives, solution), solution

    return over_batch(member, problem, (key, 0), shared=(solver,), on_host=solver.on_host)


def _with_prices(derivatives: dict[str, Array], solution: Solution) -> dict[str, Array]:
    """With the shadow prices, and NaN throughout if there is no solution."""
    prices = {name: each for name, each in solution.stats.items() if name.endswith("_prices")}
    has_failed = jnp.isnan(solution.value)
    return {k: jnp.where(has_failed, jnp.nan, each) for k, each in (derivatives | prices).items()}


@partial(programs.jit, static_argnums=(3,))
def _derivatives_of_mix(
    problem: Any, solver: Solver, key: Array | None, position: int | None
) -> tuple[dict, Solution]:
    """`position` is that of the chosen resource, or None if the problem has none."""

    def member(problem: Any, key: Array | None, solver: Solver) -> tuple[dict, Solution]:
        problem = problem.as_arrays()
        (gradient, (mean, stretch), of_profit), solution = _gradients(
            problem, solver, key, position
        )
        own = {name for name, _, _ in gradient.walk() if not name.startswith(("rate", "profit"))}
        found = {name: each for name, _, each in gradient.walk_all() if name not in own}
        if position is not None:
            chosen = gradient.separate_resources[position].walk()
            found |= {name.replace("at_most", "capacity"): each for name, _, each in chosen}
            std = safe_divide(stretch, problem.resources[position].weights.std)
            found |= {"mean": mean, "std": std_slopes_of_one(problem, position, solution, std)}
        if problem.random_profit is not None:
            std = safe_divide(of_profit.stretch, problem.profit.weights.std)
            found |= {
                "profit_mean": of_profit.shift,
                "profit_std": std_slopes_of_profit(problem, solution, std),
            }
        public = {name: each for name, each in found.items() if not name.startswith("_")}
        return _with_prices(public, solution), solution

    return over_batch(member, problem, (key, 0), shared=(solver,), on_host=solver.on_host)
