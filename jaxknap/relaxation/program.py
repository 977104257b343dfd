"""A problem as the exact solvers see it: rescaled to order 1, with its smoothing and its rows."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core import fit
from ..core.arrays import by_precision, epsilon
from ..core.backend import lax, xp
from ..core.fusion import maxima_and_sums, sums
from ..problems import BaseProblem, Problem
from ..problems.resources import MeanStdResource
from ..problems.rows import Entries, Rows, feasibility_tolerance, single_rows


class Allowance(NamedTuple):
    """The relative tolerances by which a selection may exceed its limits: see `core/fit.py`."""

    capacity: Array
    rows: Array
    single: Array
    """1 if any of the numbers came in float32, and otherwise 0."""


class Indefinite(NamedTuple):
    """How far a full covariance Σ is from semidefinite, which the certificate needs it to be."""

    lift: Array
    """A diagonal whose addition makes Σ semidefinite."""
    added_std: Array
    """The most that the lift adds to a load's standard deviation; 0 if it is only rounding."""


class Program(NamedTuple):
    """`problem` is in canonical form, and its constraints have moved to `rows`."""

    problem: Any
    smoothing: Array | None = None
    rows: Rows | None = None
    allowance: Any = None
    """An `Allowance`, if there are rows. Without rows, its effect is within rounding error."""
    profit_capped: Any = None
    """If there are rows: marks the items that they force to 0, and whose profit was capped."""
    indefinite: Indefinite | None = None
    entries: Any = None
    """The rows' `Entries`, if there are rows."""
    several: tuple[MeanStdResource, ...] | None = None
    """The resources, if `problem` is a `Knapsack` that has just the profits."""
    profit_sizes: Any = None
    """If the profits are what remains of terms that cancel: the sizes of those."""

    def admitted(self, x: Array) -> Array:
        """`x` with the `profit_capped` items at 0: even a fraction within tolerance would count."""
        return x if self.rows is None else xp.where(self.profit_capped, 0, x)

    @property
    def weights(self) -> Any:
        return self.problem.weights

    @property
    def resource(self) -> MeanStdResource:
        return self.problem.resource

    @property
    def resources(self) -> tuple[Any, ...]:
        return (self.resource,) if self.several is None else self.several

    def with_resources(self, resources: list[MeanStdResource]) -> "Program":
        if self.several is None:
            return self._replace(problem=self.problem.with_resource(*resources))
        return self._replace(several=tuple(resources))

    @property
    def smoothing_or_0(self) -> Any:
        return 0.0 if self.smoothing is None else self.smoothing

    def net_profit(self, row_duals: Any) -> Array:
        """Each item's profit, less what the rows charge it."""
        profit = self.problem.expected_profit
        return profit if self.rows is None else profit - self.rows.cost(row_duals)

    def row_constant(self, row_duals: Any) -> Any:
        """The rows' constant term in a Lagrangian bound: each dual times its limit."""
        return 0.0 if self.rows is None else xp.sum(row_duals * self.rows.binding(row_duals))

    def allowance_profit(self, row_duals: Any) -> Any:
        """What a bound adds to each item's profit, for the rows' allowance and their rounding."""
        if self.rows is None:
            return 0.0
        relief = xp.abs(row_duals) * (self.allowance.rows + 2 * epsilon(row_duals))
        return lax.stop_gradient(self.rows.with_entries(xp.abs).cost(relief))

    def allowance_constant(self, mean_dual: Any, row_duals: Any) -> Any:
        """A bound's constant for the capacity's allowance and the rounding of `row_constant`."""
        if self.rows is None:
            return 0.0
        rounding = 2 * epsilon(row_duals) * xp.sum(xp.abs(row_duals * self.rows.binding(row_duals)))
        return lax.stop_gradient(
            rounding + mean_dual * self.problem.capacity * self.allowance.capacity
        )

    def row_totals_and_sums(self, x: Array, *vectors: Array) -> tuple[Array, tuple[Array, ...]]:
        """A·x and the sum of each vector, in few passes. Not differentiable."""
        if self.rows is None or not self.rows.are_few:
            return xp.zeros(0, x.dtype) if self.rows is None else self.rows.times(x), sums(*vectors)
        found = sums(*vectors, *(row * x for row in self.rows.dense))
        return xp.stack(found[len(vectors) :]), found[: len(vectors)]

    def check_rows(self, x: Array, row_duals: Any) -> tuple[Any, Any]:
        """Whether `x` meets the rows within tolerance, and its violations weighted by the duals."""
        if self.rows is None:
            return True, 0.0
        totals, sizes = self.rows.totals_and_sizes(x)
        excess = self.rows.excess(totals)
        fails = ~(excess <= self._row_tolerance(sizes))
        failures, gain = sums(fails.astype(x.dtype), xp.abs(row_duals) * excess)
        return failures == 0, gain

    def zero_is_feasible(self) -> Array:
        """Whether x = 0 meets the rows within tolerance."""
        assert self.rows is not None
        zero = xp.zeros_like(self.rows.lower)
        return xp.all(self.rows.excess(zero) <= self._row_tolerance(zero))

    def _row_tolerance(self, sizes: Array) -> Array:
        # One huge amount must not excuse a row that the other items break.
        relative = feasibility_tolerance(sizes) + 2 * (
            self.allowance.rows + self.allowance.capacity
        )
        return relative * xp.maximum(sizes, xp.minimum(self.entries.harmonic_mean, 1))

    def gains(self, reduced_cost: Array, reach: Any = 1.0) -> Array:
        """For each item, the maximum of reduced_cost·x less smoothing, over 0 ≤ x ≤ `reach`."""
        gain = xp.maximum(reduced_cost, 0)
        if self.smoothing is None:
            return gain * reach
        best = xp.where(gain < self.smoothing * reach, gain / self.smoothing, reach)
        return best * (gain - self.smoothing / 2 * best)

    def reach(self, profit: Array, least_load: Array, surplus: Any, value: Any) -> Array:
        """For each item, an upper bound on its fraction in any solution as good as `value`.

        This keeps the rounding in a huge item's reduced cost out of a bound. The arguments are
        those of `MeanStdResource.implied_row`.
        """
        sizes, limit = self.resource.implied_row(profit, least_load, surplus, value)
        return xp.where(sizes > 2 * limit, 2 * limit / sizes, 1)

    def with_capacity(self, capacity: Array) -> "Program":
        return self._replace(problem=self.problem.replace(capacity=capacity))

    def with_capped_capacity(self) -> "Program":
        """For normal weights or scenarios: the program with no more capacity than could matter.

        Otherwise a huge capacity would magnify the rounding error of its dual.
        """
        problem = self.problem
        weights = self.weights
        if weights.finite:
            ample = 2 * xp.max(xp.sum(xp.abs(weights.samples), axis=1))
        else:
            ample = xp.sum(2 * weights.mean + self.resource.max_z * weights.std)
        return self.with_capacity(xp.minimum(problem.capacity, ample + 1))


def reference_load(problem: Problem | MeanStdResource) -> Array:
    """The capacity; but if that is 0, the lightest item's size."""
    sizes = problem.weights.mean + problem.weights.std
    return xp.where(problem.capacity > 0, problem.capacity, xp.min(xp.where(sizes > 0, sizes, 1)))


class Units(NamedTuple):
    """The powers of two by which a problem was divided."""

    weight: Array
    profit: Array
    rows: Array | None

    def stats(self, steps: Array, capacity_dual: Array, row_duals: Any) -> dict[str, Array]:
        """`Solution.stats`, from duals in these units."""
        stats = {"steps": steps, "capacity_price": capacity_dual * (self.profit / self.weight)}
        if self.rows is not None:
            stats["constraint_prices"] = row_duals * (self.profit / self.rows)
        return stats


def rescaled(
    problem: Problem, sparse: bool | None = None, given: Problem | None = None
) -> tuple[Program, Units]:
    """One valid problem as a program without smoothing. `sparse` is that of `Rows.of`.

    `given` is the problem in the precision in which it came, which decides the allowance.
    """
    given = problem if given is None else given
    single = given.resource.single or fit.is_single(problem.capacity)
    relative = xp.asarray(given.resource.relative_allowance(single), problem.capacity.dtype)
    program, row_units = with_scaled_rows(problem, given, problem.barred, single, relative, sparse)
    problem = program.problem
    weight_unit, profit_unit = problem.units()
    problem = problem.replace(constraints=()).in_units(weight_unit, profit_unit).canonical()
    indefinite = _indefinite(problem.weights, given.weights)
    units = Units(weight_unit, profit_unit, row_units)
    return program._replace(problem=problem, indefinite=indefinite), units


def with_scaled_rows(
    problem: BaseProblem,
    given: BaseProblem,
    barred: Array,
    single: bool,
    capacity_allowance: Array,
    sparse: bool | None,
) -> tuple[Program, Array | None]:
    """The program of a problem that is not yet rescaled, and the units of its rows.

    `single` says whether the resources' numbers came in float32.
    """
    if not problem.row_count:
        return Program(problem), None
    rows = Rows.of(problem.constraints, problem.size, problem.dtype, sparse)
    # A barred item loses money in canonical form, and must not help to meet a row either.
    fixed = lax.stop_gradient(rows)
    usable = ~barred
    entries = fixed.entries(usable)
    marks = single_rows(given.linear_constraints) | single
    allowance = _allowance(marks, entries, capacity_allowance)
    problem, profit_capped = _with_capped_profits(problem, fixed.forced_to_zero(usable, entries))
    rows = rows.normalised(usable, entries)
    program = Program(problem, None, rows, allowance, profit_capped, None, entries.normalised())
    return program, entries.unit


def _indefinite(weights: Any, given: Any) -> Indefinite | None:
    if (found := lax.stop_gradient(weights).semidefinite_lift(given)) is None:
        return None
    lift, charged = found
    return Indefinite(lift, xp.sqrt(xp.sum(charged)))


def _allowance(marks: np.ndarray, entries: Entries, capacity: Array) -> Allowance:
    """`marks` are the rows that count as float32."""
    relative = xp.where(
        marks, *(fit.allowance(1.0, precision, False) for precision in (True, False))
    )
    # Integers pass an integer limit by a unit or not at all.
    rows = xp.where(entries.is_exact, 0, relative.astype(capacity.dtype))
    return Allowance(capacity, rows, xp.asarray(marks.any(), capacity.dtype))


def _with_capped_profits(problem: BaseProblem, forced_to_zero: Array) -> tuple[BaseProblem, Array]:
    """Cap the huge profits of items that the rows force to 0, which no selection earns.

    The rows' duals must outweigh such a profit, and their rounding would swamp the other items.
    Ordinary profits stay as they are, and so do the duals that they cause.
    """
    profit = problem.expected_profit
    others = lax.stop_gradient(xp.where(forced_to_zero, 0, profit))
    largest, costs = maxima_and_sums([others, -others], [])
    cap = by_precision(profit, 4096, 16) * xp.where(largest > 0, largest, costs)
    is_capped = forced_to_zero & (profit > cap) & (cap > 0)
    return problem.replace(rate=None, profit=xp.where(is_capped, cap, profit)), is_capped
