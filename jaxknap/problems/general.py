"""What all problems share: a profit, and any mix of resources and linear constraints."""

import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from ..core.arrays import precision_of
from ..core.backend import uses_numpy, xp
from ..core.labels import labels_of
from ..core.model import Model, Number
from ..core.text import first_few, item_names
from .constraints import Constraint
from .random_profit import ProfitRisk, RandomProfit
from .resources import Joint, Requirements, Resource


class BaseProblem(Model):
    """Maximise the items' profit less any expected penalties, subject to the `constraints`."""

    if TYPE_CHECKING:  # subclasses declare these, so that their own numbers are the first leaves
        constraints: tuple[Any, ...]
        """Linear constraints and resources, as they were given."""
        names: tuple[str, ...] | None
        profit: Any

    own_name: ClassVar[str | None] = None
    """The name of the resource that a problem holds in its own fields, if it has one."""

    def _set_constraints(self, constraints: Any, names: Sequence[str] | None, size: int) -> None:
        self.names = None if names is None else tuple(map(str, names))
        if self.names is not None and len(self.names) != size:
            raise ValueError(f"names has {len(self.names)} entries for {size} items")
        self.constraints = bound_constraints(constraints, size, self.names)
        labels = self.pandas_labels + labels_of("names", names, ("item",))
        if (random := self.random_profit) is not None:
            labels += [each for each in random.pandas_labels if each.axis != "scenario"]
        labels += [label for each in self.constraints for label in each.pandas_labels]
        self._remember_labels(labels, self.names)
        self._require_distinct_names()

    def _require_distinct_names(self) -> None:
        taken = [self.own_name] + [each.name for each in self.listed_resources]
        taken += [each.name for each in self.constraints if isinstance(each, Joint)]
        if twice := [name for name in taken if name is not None and taken.count(name) > 1]:
            raise ValueError(f"two resources have the name {twice[0]!r}")

    def with_constraints(self, more: Sequence[Any]) -> Self:
        """A checked copy with further constraints."""
        constraints = bound_constraints([*self.constraints, *more], self.size, self.names)
        copy = self.replace(constraints=constraints)
        copy._require_distinct_names()
        return copy

    @property
    @abc.abstractmethod
    def expected_profit(self) -> Array:
        """Each item's expected profit."""

    @property
    def random_profit(self) -> RandomProfit | None:
        return self.profit if isinstance(self.profit, RandomProfit) else None

    def profit_risk(self, given: "BaseProblem | None" = None) -> ProfitRisk | None:
        """That of one valid batch member, if its profit is random: see `RandomProfit.risk`."""
        return None if self.random_profit is None else self.profit.risk((given or self).profit)

    def total_profit(self, x: Array) -> Array:
        """The objective before any penalty: a sum of profits, or a quantile or a CVaR of that."""
        risk = self.profit_risk()
        return xp.sum(self.expected_profit * x) if risk is None else risk.value(x)

    @property
    def is_general(self) -> bool:
        """False for just its own resource and certain profits, which the tuned algorithms take."""
        return True

    @property
    def has_cost(self) -> bool:
        """Whether any resource has a penalty. If not, the objective is the `total_profit`."""
        return any(each.penalty is not None for each in self.listed_resources)

    def without_cost(self) -> Self:
        """The same restrictions, at no cost: for asking only whether a selection exists."""
        return self.with_resources(
            each if each.penalty is None else each.replace(penalty=0 * each.penalty)
            for each in self.resources
        )

    @property
    def resources(self) -> tuple[Resource, ...]:
        """All resources, in order. The members of a `Joint` are among them."""
        return self.listed_resources

    @property
    def listed_resources(self) -> tuple[Resource, ...]:
        """The resources among the `constraints`."""
        return tuple(member for each in self.constraints for member in resources_in(each))

    @property
    def resource_names(self) -> list[str]:
        """What reports call each resource."""
        return [each.name or f"resource {k}" for k, each in enumerate(self.resources)]

    @property
    def joints(self) -> dict[range, Joint]:
        """Each `Joint`, by the positions of its members among the `resources`."""
        found = {}
        start = int(self.own_name is not None)
        for each in self.constraints:
            end = start + len(resources_in(each))
            if isinstance(each, Joint):
                found[range(start, end)] = each
            start = end
        return found

    @property
    def separate_resources(self) -> tuple[Resource, ...]:
        """The `resources`, with the probability of each `Joint` on each of its members."""
        found = list(self.resources)
        for span, joint in self.joints.items():
            found[span.start : span.stop] = joint.separate_resources
        return tuple(found)

    def requirements(self, given: "BaseProblem | None" = None) -> Requirements:
        """Those of one valid batch member. `given` is as for `Resource.requirement`."""
        pairs = zip(self.separate_resources, (given or self).separate_resources, strict=True)
        members = tuple(each.requirement(as_given) for each, as_given in pairs)
        return Requirements(members, tuple(self.joints))

    def position_of(self, resource: str | int | None) -> int:
        """Where a resource is among the `resources`, from its name or its index; 0 for None.

        A `Joint`'s name stands for its first member.
        """
        known = {each.name: k for k, each in enumerate(self.resources) if each.name is not None}
        known |= {each.name: span.start for span, each in self.joints.items() if each.name}
        count = len(self.resources)
        if not count:
            raise ValueError("this needs a resource, but the problem has none")
        if isinstance(resource, str) and resource in known:
            return known[resource]
        if resource is None or (isinstance(resource, int | np.integer) and 0 <= resource < count):
            return int(resource or 0)
        if resource == "profit":
            raise ValueError("only frontier takes 'profit' as its resource, for a random profit")
        names = f", or one of the names {first_few(list(known), 20)}" * bool(known)
        raise ValueError(f"resource must be an index below {count}{names}, not {resource!r:.40}")

    def with_resources(self, resources: Iterable[Resource]) -> Self:
        """An unchecked copy with these in place of its `resources`."""
        left = iter(resources)

        def replaced(each: Any) -> Any:
            if isinstance(each, Joint):
                return each.replace(resources=tuple(next(left) for _ in each.resources))
            return next(left) if isinstance(each, Resource) else each

        return self.replace(constraints=tuple(map(replaced, self.constraints)))

    def changing(self, position: int, **fields: Any) -> Self:
        """An unchecked copy, with these fields of one resource changed."""
        resources = list(self.resources)
        resources[position] = resources[position].replace(**fields)
        return self.with_resources(resources)

    def asking(self, position: int, measure: str, value: Any) -> Any:
        """An unchecked copy, with this measure on one resource or on its `Joint`."""
        for span, joint in self.joints.items():
            if position in span:
                new = joint.replace(**{measure: value}, _risk=None)
                changed = (new if each is joint else each for each in self.constraints)
                return self.replace(constraints=tuple(changed))
        return self.changing(position, **vars(self.resources[position].asking(measure, value)))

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
        """The `total_profit` of `x`, less any expected penalty."""
        penalised = (each for each in self.listed_resources if each.penalty is not None)
        costs = sum(each.requirement().cost(x) for each in penalised)
        return self.total_profit(x) - costs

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


def bound_constraints(constraints: Any, size: int, names: Sequence[str] | None) -> tuple[Any, ...]:
    """What a user gave as `constraints=`, checked against the items."""
    return tuple(_bound(each, i, size, names) for i, each in enumerate(as_list(constraints)))


def resources_in(constraint: Any) -> tuple[Resource, ...]:
    if isinstance(constraint, Joint):
        return constraint.resources
    return (constraint,) if isinstance(constraint, Resource) else ()


def as_list(constraints: Any) -> Sequence[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, Constraint | Resource | Joint):
        return [constraints]
    if not isinstance(constraints, list | tuple):
        raise ValueError(f"constraints must be a list, not {constraints!r:.60}")
    return constraints


def _bound(constraint: Any, position: int, size: int, names: Sequence[str] | None) -> Any:
    if not isinstance(constraint, Constraint | Resource | Joint):
        raise ValueError(
            f"constraint {position} must be a jk.Limit, jk.Groups, jk.Rules, jk.Resource or "
            f"jk.Joint, not {constraint!r:.60}"
        )
    try:
        return constraint.bound_to(size, names)
    except ValueError as error:
        raise ValueError(f"constraint {position}: {error}") from None
