"""A problem as the exact solvers see it: rescaled to order 1, with its smoothing and its rows."""

from typing import Any, NamedTuple

from jax import Array

from ..core.backend import xp
from ..problems import Problem
from ..problems.rows import Rows


class Program(NamedTuple):
    """`problem` is in canonical form, and its constraints have moved to `rows`."""

    problem: Problem
    smoothing: Array | None = None
    rows: Rows | None = None

    @property
    def weights(self) -> Any:
        return self.problem.weights

    def net_profit(self, row_prices: Any) -> Array:
        """Each item's profit, less what the rows charge it."""
        profit = self.problem.expected_profit
        return profit if self.rows is None else profit - self.rows.cost(row_prices)

    def row_income(self, row_prices: Any) -> Any:
        """The rows' constant term in a Lagrangian bound: each price times its limit."""
        return 0.0 if self.rows is None else xp.sum(row_prices * self.rows.binding(row_prices))

    def gains(self, reduced_cost: Array) -> Array:
        """For each item, the most that reduced_cost·x less the smoothing term reaches on [0, 1]."""
        gain = xp.maximum(reduced_cost, 0)
        if self.smoothing is None:
            return gain
        best = xp.where(gain < self.smoothing, gain / self.smoothing, 1)
        return best * (gain - self.smoothing / 2 * best)


class Units(NamedTuple):
    """The powers of two by which a problem was divided."""

    weight: Array
    profit: Array
    rows: Array | None

    def stats(self, steps: Array, capacity_price: Array, row_prices: Any) -> dict[str, Array]:
        """`Solution.stats`, from prices in these units."""
        stats = {"steps": steps, "capacity_price": capacity_price * (self.profit / self.weight)}
        if self.rows is not None:
            stats["constraint_prices"] = row_prices * (self.profit / self.rows)
        return stats


def rescaled(problem: Problem, sparse: bool | None = None) -> tuple[Program, Units]:
    """One valid problem as a program without smoothing. `sparse` is that of `Rows.of`."""
    weight_unit, profit_unit = problem.units()
    rows = row_units = None
    if problem.row_count:
        # A barred item loses money in canonical form, and must not help to meet a row either.
        rows = Rows.of(problem.constraints, problem.size, problem.dtype, sparse)
        rows, row_units = rows.normalised(~problem.barred)
    problem = problem.replace(constraints=()).in_units(weight_unit, profit_unit).canonical()
    return Program(problem, None, rows), Units(weight_unit, profit_unit, row_units)
