"""A problem: an objective, its resources, and linear side constraints."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from ..core.arrays import Numbers, is_ordinary, power_of_two
from ..core.backend import lax, xp
from ..core.fusion import totals
from ..core.labels import labels_of
from ..core.model import Model, Number
from ..core.text import item_names
from ..weights import Weights
from .constraints import Constraint, bound_constraints
from .resources import BaseResource, ChanceConstraint


class Problem(Model):
    """Maximise the items' expected profit less the costs of the `resources`, subject to those and
    to the linear `constraints`.

    A subclass states a problem with one resource. It holds that resource's fields as its own, so
    that they are the problem's leaves, as in `jax.grad(f)(problem).capacity`.
    """

    weights: Weights
    capacity: Array
    rate: Array | None
    profit: Array | None
    constraints: tuple[Constraint, ...]
    names: tuple[str, ...] | None = eqx.field(static=True)

    numbers: ClassVar = BaseResource.numbers | {
        "rate": Number(("item",), low=-math.inf, weight=-1, profit=1),
        "profit": Number(("item",), low=-math.inf, profit=1),
    }
    parts: ClassVar = ("weights",)
    resource_type: ClassVar[type[BaseResource]]
    is_chance: ClassVar[bool] = False
    """Whether the load must fit with a given probability. It follows from `resource_type`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.is_chance = issubclass(getattr(cls, "resource_type", BaseResource), ChanceConstraint)

    def _set_items(
        self,
        weights: Weights,
        rate: Numbers,
        profit: Numbers,
        names: Sequence[str] | None,
        constraints: Sequence[Constraint] | None,
        **scalars: Numbers,
    ) -> list[Array]:
        """Set the shared fields, and return the checked `scalars` other than the capacity."""
        if not isinstance(weights, Weights):
            raise ValueError(
                f"weights must be a distribution such as jk.Normal(mean, std), "
                f"not {type(weights).__name__}"
            )
        if (rate is None) == (profit is None):
            raise ValueError(
                "give exactly one of rate= (per unit of weight) and profit= (per item)"
            )
        given = {"profit": profit} if rate is None else {"rate": rate}
        reward, self.capacity, *rest = self._accept(weights, **given, **scalars)
        self.weights = weights
        self.rate, self.profit = (None, reward) if rate is None else (reward, None)
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and len(self.names) != weights.size:
            raise ValueError(f"names has {len(self.names)} entries for {weights.size} items")
        self.constraints = bound_constraints(constraints, weights.size, self.names)
        labels = self.pandas_labels + labels_of("names", names, ("item",))
        labels += [label for each in self.constraints for label in each.pandas_labels]
        self._remember_labels(labels, self.names)
        return rest

    def walk_all(self) -> Iterator[tuple[str, Number, Any]]:
        yield from self.walk()
        for position, constraint in enumerate(self.constraints):
            for name, number, value in constraint.walk():
                yield f"{name}_{position}", number, value

    def map(self, function: Callable[[Any, Number], Any]) -> Self:
        mapped = super().map(function)
        if not self.constraints:
            return mapped
        return mapped.replace(constraints=tuple(each.map(function) for each in self.constraints))

    def check(self) -> None:
        super().check()
        for constraint in self.constraints:
            constraint.check()

    def valid(self) -> Array:
        good = super().valid()
        for constraint in self.constraints:
            good = good & constraint.valid()
        return good

    def sanitised(self) -> tuple[Self, Array]:
        sanitised, valid = super().sanitised()
        pairs = zip(sanitised.constraints, self.as_arrays().constraints, strict=True)
        return sanitised.replace(constraints=tuple(a.with_amounts_of(b) for a, b in pairs)), valid

    @property
    def resource(self) -> Any:
        """The problem's own resource: its weights, its capacity and its risk measure."""
        kind = self.resource_type
        fields = {name: getattr(self, name) for name in kind.numbers}
        return kind.unchecked(weights=self.weights, **fields)

    def with_resource(self, resource: BaseResource) -> Self:
        """A copy with this in place of `resource`, which is of the same type."""
        return self.replace(**vars(resource))

    @property
    def resources(self) -> tuple[BaseResource, ...]:
        """All resources. The algorithms that are tuned for one take `resource` instead."""
        return (self.resource,)

    @property
    def constrained(self) -> bool:
        """`is_chance`, under its name in earlier releases."""
        return self.is_chance

    @property
    def row_count(self) -> int:
        """How many linear rows the constraints stand for."""
        return sum(constraint.row_count for constraint in self.constraints)

    def row_names(self) -> list[str]:
        """What reports call each of those rows."""
        names = item_names(self.names, self.size)
        return [row for i, each in enumerate(self.constraints) for row in each.row_names(names, i)]

    @property
    def expected_profit(self) -> Array:
        """Each item's expected profit: `profit`, or `rate` times the mean weight."""
        if self.profit is not None:
            return self.profit
        assert self.rate is not None
        return self.rate * self.weights.mean

    def units(self) -> tuple[Array, Array]:
        """Powers of two near the largest weight and the largest profit, barred items aside."""

        def sizes(mean: Array, std: Array, profit: Array, barred: Array) -> list[Array]:
            return [xp.where(barred, 0, size) for size in (xp.maximum(mean, std), profit)]

        columns = lax.stop_gradient((self.weights.mean, self.weights.std, self.expected_profit))
        weight, profit = totals(sizes, *columns, self.barred, largest=True)
        return power_of_two(weight), power_of_two(profit)

    def in_units(self, weight: Array, profit: Array) -> Self:
        converted = super().in_units(weight, profit)
        return converted.replace(weights=self.weights.in_units(weight, profit))

    def in_ordinary_units(self) -> Self:
        """One host problem, rescaled so that its weights can be squared and cubed in float64.

        The problem is returned unchanged unless the relevant weights are huge or tiny. Those are
        the weights near the capacity. Under a penalty any item can be taken, so the median weight
        must be extreme too. Profits keep their unit.
        """
        if self.weights.scenarios is not None:  # their searches scale whatever they square
            return self
        fields = [(value, number.weight) for _, number, value in self.weights.walk()]
        sizes = [(np.abs(value), power) for value, power in fields if power]
        heaviest = max(float(size.max(initial=0)) ** (1 / power) for size, power in sizes)
        capacity = min(float(self.capacity), heaviest)
        if is_ordinary(capacity or heaviest):
            return self
        positive = np.concatenate([size[size > 0] ** (1 / power) for size, power in sizes])
        median = float(np.median(positive))
        typical = max(capacity, float(positive.min())) if capacity else median
        if is_ordinary(typical) or (is_ordinary(median) and self.resource.has_cost):
            return self
        exponent = math.frexp(typical)[1]
        largest = np.finfo(float).max

        def convert(value: np.ndarray, number: Number) -> np.ndarray:
            if not number.weight:
                return value
            with np.errstate(over="ignore"):
                scaled = np.ldexp(np.asarray(value, float), -exponent * number.weight)
            return np.asarray(np.clip(scaled, -largest, largest))

        return self.map(convert)

    @property
    def barred(self) -> Array:
        """A mask of the items that some resource rules out, even as a fraction."""
        return functools.reduce(xp.logical_or, (each.barred for each in self.resources))

    @property
    def delta(self) -> Array:
        """The safety factor that the problem asks for; 0 where there is none."""
        return self.resource.delta

    def canonical(self) -> Self:
        """The form that the solvers for normal weights take, in which a barred item loses money."""
        profit = xp.where(self.barred, -1, self.expected_profit)
        return self.with_resource(self.resource.canonical()).replace(rate=None, profit=profit)

    def objective(self, x: Array) -> Array:
        """The expected profit of `x`, less any expected penalty."""
        costs = sum(each.expected_cost(x) for each in self.resources)
        return xp.sum(self.expected_profit * x) - costs
