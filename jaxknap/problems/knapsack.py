"""What all problems share, and `Knapsack`: a profit, and any mix of resources and constraints."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..core.arrays import Numbers, precision_of
from ..core.backend import uses_numpy, xp
from ..core.labels import labels_of
from ..core.model import Model, Number
from ..core.text import item_names
from .constraints import Constraint
from .resources import Resource


class BaseProblem(Model):
    """Maximise the items' expected profit less any penalties, subject to the `constraints`."""

    if TYPE_CHECKING:  # subclasses declare these, so that their own numbers are the first leaves
        constraints: tuple[Any, ...]
        """Linear constraints and resources, as they were given."""
        names: tuple[str, ...] | None

    own_name: ClassVar[str | None] = None
    """The name of the resource that a problem holds in its own fields, if it has one."""

    def _set_constraints(self, constraints: Any, names: Sequence[str] | None, size: int) -> None:
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and len(self.names) != size:
            raise ValueError(f"names has {len(self.names)} entries for {size} items")
        self.constraints = bound_constraints(constraints, size, self.names)
        labels = self.pandas_labels + labels_of("names", names, ("item",))
        labels += [label for each in self.constraints for label in each.pandas_labels]
        self._remember_labels(labels, self.names)
        taken = [self.own_name] + [each.name for each in self.listed_resources]
        if twice := [name for name in taken if name is not None and taken.count(name) > 1]:
            raise ValueError(f"two resources have the name {twice[0]!r}")

    @property
    @abc.abstractmethod
    def expected_profit(self) -> Array:
        """Each item's expected profit."""

    @property
    def resources(self) -> tuple[Resource, ...]:
        """All resources, in order."""
        return self.listed_resources

    @property
    def listed_resources(self) -> tuple[Resource, ...]:
        """The resources among the `constraints`."""
        return tuple(each for each in self.constraints if isinstance(each, Resource))

    @property
    def linear_constraints(self) -> tuple[Constraint, ...]:
        return tuple(each for each in self.constraints if isinstance(each, Constraint))

    @property
    def row_count(self) -> int:
        """How many rows the linear constraints stand for."""
        return sum(constraint.row_count for constraint in self.linear_constraints)

    def row_names(self) -> list[str]:
        """What reports call each of those rows."""
        names = item_names(self.names, self.size)
        linear = ((i, c) for i, c in enumerate(self.constraints) if isinstance(c, Constraint))
        return [row for position, each in linear for row in each.row_names(names, position)]

    def objective(self, x: Array) -> Array:
        """The expected profit of `x`, less any expected penalty."""
        penalised = (each for each in self.listed_resources if each.penalty is not None)
        costs = sum(each.requirement().cost(x) for each in penalised)
        return xp.sum(self.expected_profit * x) - costs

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

    @property
    def dtype(self) -> np.dtype:
        """float32 only if the profits and the weights of all resources are."""
        own = super().dtype
        if not (others := self.listed_resources):
            return own
        dtype = precision_of(np.zeros((), own), *jax.tree.leaves([r.weights for r in others]))
        return dtype if uses_numpy() else jax.dtypes.canonicalize_dtype(dtype)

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
        kept = (a.with_amounts_of(b) if isinstance(a, Constraint) else a for a, b in pairs)
        return sanitised.replace(constraints=tuple(kept)), valid


class Knapsack(BaseProblem):
    """Maximise profit·x less any penalties, subject to any mix of resources and constraints.

    Profits may be negative, so the least cost of covering a demand is such a problem too.

    Args:
        profit: each item's profit, of shape (..., n); or with a resource, one for all items.
            Leading axes make a batch.
        constraints: a list of `Resource`, `Limit`, `Groups` and `Rules`; none by default.
        names: a name for each item; none by default.

    References:
        Kellerer, Pferschy and Pisinger, "Knapsack Problems", 2004, on several dimensions.

    >>> import jaxknap as jk
    >>> output = jk.Resource(jk.Normal([40, 50, 30], [2, 20, 3]), at_least=60, probability=0.95)
    >>> solution = jk.solve(jk.Knapsack([-5, -4, -3], constraints=[output]))
    >>> solution.x.tolist(), float(solution.value)
    ([1.0, 0.0, 1.0], -8.0)
    """

    profit: Array
    constraints: tuple[Any, ...]
    names: tuple[str, ...] | None = eqx.field(static=True)

    numbers: ClassVar = {"profit": Number(("item",), low=-math.inf, profit=1)}

    def __init__(
        self,
        profit: Numbers,
        constraints: Sequence[Constraint | Resource] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        weights = [each.weights for each in _listed(constraints) if isinstance(each, Resource)]
        widest = max(weights, key=lambda each: precision_of(*jax.tree.leaves(each)), default=None)
        (self.profit,) = self._accept(widest, profit=profit)
        self._set_constraints(constraints, names, self.size)

    @property
    def expected_profit(self) -> Array:
        return self.profit


def bound_constraints(constraints: Any, size: int, names: Sequence[str] | None) -> tuple[Any, ...]:
    """What a user gave as `constraints=`, checked against the items."""
    return tuple(_bound(each, i, size, names) for i, each in enumerate(_listed(constraints)))


def _listed(constraints: Any) -> Sequence[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, Constraint | Resource):
        return [constraints]
    if not isinstance(constraints, list | tuple):
        raise ValueError(f"constraints must be a list, not {constraints!r:.60}")
    return constraints


def _bound(constraint: Any, position: int, size: int, names: Sequence[str] | None) -> Any:
    if not isinstance(constraint, Constraint | Resource):
        raise ValueError(
            f"constraint {position} must be a jk.Limit, jk.Groups, jk.Rules or jk.Resource, "
            f"not {constraint!r:.60}"
        )
    try:
        return constraint.bound_to(size, names)
    except ValueError as error:
        raise ValueError(f"constraint {position}: {error}") from None
