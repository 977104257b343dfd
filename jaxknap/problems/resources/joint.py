"""`Joint`: one probability that several resources all hold."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
from jax import Array

from ...core.arrays import Numbers
from ...core.labels import paired_order
from ...core.model import Model, Number
from .chance import as_counted, stored_risk
from .resource import Resource


class Joint(Model):
    """A joint chance constraint: with probability p, all of these resources hold.

    The resources' scenarios are paired: each is one observation of all of them. They are paired by
    their labels if they came from pandas frames, and otherwise by position.

    Args:
        resources: a list of `Resource`s on `Scenarios`, each with a limit and no measure of risk.
        probability: p, from 0.5 to 1. An array is a batch.
        name: what reports call it.

    References:
        Miller and Wagner, "Chance constrained programming with joint constraints", 1965.

    >>> import jaxknap as jk
    >>> cpu = jk.Resource(jk.Scenarios([[4, 4], [4, 7], [3, 3], [3, 4]]), at_most=8)
    >>> memory = jk.Resource(jk.Scenarios([[9, 9], [5, 6], [6, 6], [7, 5]]), at_most=16)
    >>> jk.solve(jk.Knapsack([3, 2], [jk.Joint([cpu, memory], probability=0.75)])).x.tolist()
    [1.0, 0.0]
    """

    resources: tuple[Resource, ...]
    probability: Array
    _risk: Array | None
    """As in `ChanceConstraint`."""
    name: str | None = eqx.field(static=True)

    numbers: ClassVar = {name: Resource.numbers[name] for name in ("probability", "_risk")}

    def __init__(
        self, resources: Sequence[Resource], probability: Numbers, *, name: str | None = None
    ) -> None:
        _check_members(resources)
        weights = resources[0].weights
        probability = as_counted(probability, weights)
        (self.probability,) = self._accept(weights, probability=probability)
        self._risk = stored_risk(probability, weights.dtype)
        self.resources = _paired(resources)
        self.name = None if name is None else str(name)
        self._remember_labels([label for each in resources for label in each.pandas_labels])

    def bound_to(self, size: int, names: Sequence[str] | None) -> Self:
        self.resources[0].require_size(size)
        return self

    @property
    def separate_resources(self) -> tuple[Resource, ...]:
        """Each resource with this probability as its own, which the joint constraint implies."""
        asked = {"probability": self.probability, "_risk": self._risk}
        return tuple(each.replace(**asked) for each in self.resources)

    def walk(self) -> Iterator[tuple[str, Number, Any]]:
        for position, each in enumerate(self.resources):
            for name, number, value in each.walk():
                yield f"{name}_{position}", number, value
        yield from super().walk()

    def map(self, function: Callable[[Any, Number], Any]) -> Self:
        resources = tuple(each.map(function) for each in self.resources)
        return super().map(function).replace(resources=resources)

    def check(self) -> None:
        super().check()
        for each in self.resources:
            each.check()

    def _valid_together(self) -> Array:
        first, *others = (each.weights._valid_together() for each in self.resources)
        for other in others:
            first = first & other
        return first

    def __repr__(self) -> str:
        members = "".join(f"\n{each!r}," for each in self.resources).replace("\n", "\n  ")
        text = super().__repr__().replace("(", "(" + members, 1)
        return text if self.name is None else f"{text[:-1]}  name={self.name!r},\n)"


def _called(resource: Resource, position: int) -> str:
    return f"resource {position}" if resource.name is None else repr(resource.name)


def _check_members(resources: Any) -> None:
    is_list = isinstance(resources, list | tuple) and len(resources) > 0
    if not (is_list and all(isinstance(each, Resource) for each in resources)):
        raise ValueError(f"a jk.Joint needs a list of jk.Resource, not {resources!r:.60}")
    for position, each in enumerate(resources):
        called = _called(each, position)
        if each.weights.scenarios is None:
            raise ValueError(
                f"a jk.Joint needs paired scenarios, but {called} has "
                f"{type(each.weights).__name__} weights: sample them, as "
                "jk.Scenarios(weights.sample(key, count)), with another key for each resource"
            )
        if each.measure is not None:
            raise ValueError(
                f"{called} has its own {each.measure}=, but in a jk.Joint it has just a limit: to "
                "ask for both, list it a second time beside the jk.Joint"
            )
        if each.size != resources[0].size:
            raise ValueError(
                f"{called} has weights for {each.size} items, but {_called(resources[0], 0)} for "
                f"{resources[0].size}"
            )


def _paired(resources: Sequence[Resource]) -> tuple[Resource, ...]:
    """The resources, with all their scenarios in one order."""
    names = [_called(each, position) for position, each in enumerate(resources)]
    tables: list[Any] = [each.weights.scenarios for each in resources]
    labels = [
        next((own.index for own in each.pandas_labels if own.axis == "scenario"), None)
        for each in resources
    ]
    orders = paired_order(names, [table.shape[-2] for table in tables], labels)
    return tuple(
        each
        if order is None
        else each.replace(weights=each.weights.replace(samples=table[..., order, :]))
        for each, table, order in zip(resources, tables, orders, strict=True)
    )
