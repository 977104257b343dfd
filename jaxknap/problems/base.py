"""A problem with a resource of its own, which the tuned algorithms take."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from ..core.arrays import Numbers, is_ordinary, power_of_two
from ..core.backend import lax, xp
from ..core.fusion import totals
from ..core.model import Number
from ..weights import Weights
from .constraints import Constraint
from .general import BaseProblem
from .random_profit import RandomProfit, refuse_distribution
from .resources import BaseResource, ChanceConstraint, Joint, MeanStdResource, Resource


class Problem(BaseProblem):
    """A subclass states a problem whose first resource is its own.

    It holds that resource's fields as its own, so that they are the problem's leaves, as in
    `jax.grad(f)(problem).capacity`.
    """

    weights: Weights
    capacity: Array
    rate: Array | None
    profit: Any
    """An array, a `RandomProfit`, or None beside a `rate`."""
    constraints: tuple[Any, ...]
    names: tuple[str, ...] | None = eqx.field(static=True)

    numbers: ClassVar = BaseResource.numbers | {
        "rate": Number(("item",), low=-math.inf, weight=-1, profit=1),
        "profit": Number(("item",), low=-math.inf, profit=1),
    }
    parts: ClassVar = ("weights",)
    own_name: ClassVar = "capacity"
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
        constraints: Sequence[Constraint | Resource | Joint] | None,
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
        weights.check_means()
        if isinstance(rate, RandomProfit):
            raise ValueError("a RandomProfit is for each item: give it as profit=, not as rate=")
        reward: Any = profit
        if isinstance(profit, RandomProfit):
            if profit.size != weights.size:
                raise ValueError(f"profit is for {profit.size} items, but there are {weights.size}")
            self.capacity, *rest = self._accept(weights, **scalars)
        else:
            refuse_distribution(profit)
            given = {"profit": profit} if rate is None else {"rate": rate}
            reward, self.capacity, *rest = self._accept(weights, **given, **scalars)
        self.weights = weights
        self.rate, self.profit = (None, reward) if rate is None else (reward, None)
        self._set_constraints(constraints, names, weights.size)
        return rest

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
    def resources(self) -> tuple[Resource, ...]:
        """The problem's own resource, named "capacity", and those among its `constraints`."""
        if not issubclass(self.resource_type, MeanStdResource):
            raise ValueError(f"a {self.resource_type.__name__} cannot be one of several resources")
        return (Resource.of(self.resource, self.own_name), *self.listed_resources)

    def with_resources(self, resources: Iterable[Resource]) -> Self:
        """The first must have a measure that this kind of problem states."""
        own, *others = resources
        fields = {name: getattr(own, name, own.at_most) for name in self.resource_type.numbers}
        return super().with_resources(others).replace(weights=own.weights, **fields)

    @property
    def is_general(self) -> bool:
        has_others = bool(self.constraints) and bool(self.listed_resources)
        return has_others or self.random_profit is not None

    @property
    def has_cost(self) -> bool:
        return self.resource_type.has_cost or super().has_cost

    @property
    def constrained(self) -> bool:
        """`is_chance`, under its name in earlier releases."""
        return self.is_chance

    @property
    def expected_profit(self) -> Array:
        """Each item's expected profit: `profit`, or `rate` times the mean weight."""
        if self.profit is not None:
            return self.profit if self.random_profit is None else self.profit.weights.mean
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
        """A mask of the items that its own resource rules out, even as a fraction."""
        return self.resource.barred

    @property
    def delta(self) -> Array:
        """The safety factor that the problem asks for; 0 where there is none."""
        return self.resource.delta

    def canonical(self) -> Self:
        """The form that the solvers for normal weights take, in which a barred item loses money."""
        profit = xp.where(self.barred, -1, self.expected_profit)
        return self.with_resource(self.resource.canonical()).replace(rate=None, profit=profit)

    def objective(self, x: Array) -> Array:
        return super().objective(x) - self.resource.expected_cost(x)
