"""Bins that differ: the public `Bin`, and the `Catalogue` that binds several to a problem."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import fit
from ..core.arrays import Numbers, checked_integer, is_traced, precision_of, to_array
from ..core.backend import in_numpy, xp
from ..core.model import Number, describe
from ..core.text import first_few
from ..problems import BaseProblem, Groups, Limit
from .ample import ample_capacity, requirements_at_any_limit

_AMOUNT = Number()


class Bin(eqx.Module):
    """A type of bin: its capacities, its cost, and how many there are.

    Args:
        capacity: a number, for the problem's own resource or its only one. Or a mapping from the
            names of resources and limits to numbers, in which the problem's own is "capacity". A
            `Limit` of several rows takes a list too. What is not named keeps the problem's limit.
        cost: what each bin of this type that is used costs; 1 by default.
        count: how many there are; unlimited by default.
        name: what reports call it.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([40, 40, 30], 2), 128, 0.99, profit=0)
    >>> packing = jk.pack(problem, bin_types=[jk.Bin(64, cost=1), jk.Bin(96, cost=1.4)])
    >>> packing.bin_type.tolist(), float(packing.cost)
    ([1, 0, -1], 2.4)
    """

    capacity: Any
    cost: Any
    count: int | None = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        capacity: Numbers | Mapping[str, Numbers],
        cost: Numbers = 1.0,
        count: int | None = None,
        name: str | None = None,
    ) -> None:
        if hasattr(capacity, "keys"):  # a mapping, or a row of a data frame
            given = dict(capacity).items()
            self.capacity = {str(k): _amount(f"the capacity of {k!r}", v, 1) for k, v in given}
        else:
            self.capacity = _amount("a bin's capacity", capacity, 0)
        self.cost = _amount("a bin's cost", cost, 0)
        self.count = None if count is None else checked_integer("a bin's count", count, least=0)
        self.name = None if name is None else str(name)

    def __repr__(self) -> str:
        capacity = describe(self.capacity)
        if isinstance(self.capacity, dict):
            entries = (f"{name!r}: {describe(value)}" for name, value in self.capacity.items())
            capacity = "{" + ", ".join(entries) + "}"
        count = f", count={self.count}" * (self.count is not None)
        name = f", name={self.name!r}" * (self.name is not None)
        return f"Bin({capacity}, cost={describe(self.cost)}{count}{name})"


def _amount(name: str, value: Numbers, max_axes: int) -> Any:
    """A checked array. It stays in NumPy unless it is traced, so that no digit is lost."""
    array = to_array(name, value)
    if array.ndim > max_axes:
        raise ValueError(
            f"{name} must be one number, but has shape {array.shape}: give each type a jk.Bin of "
            "its own, and several resources as a mapping from their names"
        )
    _AMOUNT._replace(axes=("row",) * array.ndim).check(name, array)
    if is_traced(array):
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    return np.asarray(array, precision_of(value))


class Place(NamedTuple):
    """Where a problem holds an upper limit."""

    is_resource: bool
    position: int
    """Among its `resources`, or else among its `_limits`."""


def _limits(problem: BaseProblem) -> list[Any]:
    return [a for a in problem.constraints if isinstance(a, Limit | Groups) and a.row_count]


def places_by_name(problem: BaseProblem) -> dict[str, list[Place]]:
    """The resources and limits, by what reports call them."""
    places: dict[str, list[Place]] = {}
    for position, name in enumerate(problem.resource_names):
        places.setdefault(name, []).append(Place(True, position))
    index = {id(each): position for position, each in enumerate(problem.constraints)}
    for position, each in enumerate(_limits(problem)):
        unnamed = "group" if isinstance(each, Groups) else f"limit {index[id(each)]}"
        places.setdefault(each.name or unnamed, []).append(Place(False, position))
    return places


def name_for_a_number(problem: BaseProblem, names: list[str]) -> str | None:
    """Of the names of `places_by_name`, the one that a plain number is the capacity of, if any."""
    has_one = problem.own_name is not None or len(problem.resources or names) == 1
    return names[0] if has_one else None


class Catalogue(eqx.Module):
    """The types of bin of one call, as arrays along the types."""

    capacities: tuple[Array, ...]
    """For each of the `places`, each type's upper limit."""
    cost: Array | None
    """None for the bins of a multiple knapsack problem, of which each is a type."""
    places: tuple[Place, ...] = eqx.field(static=True)
    is_given: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    """For each place and type, False if the problem's own limit holds."""
    is_single: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    """For each place and type, whether it was given in float32, which widens the rule for a fit."""
    counts: tuple[int | None, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    """What messages call each type."""

    @classmethod
    def of_types(cls, problem: BaseProblem, bin_types: Any) -> "Catalogue":
        types = [bin_types] if isinstance(bin_types, Bin) else bin_types
        is_list = isinstance(types, list | tuple) and len(types) > 0
        if not (is_list and all(isinstance(each, Bin) for each in types)):
            raise ValueError(f"bin_types must be a list of jk.Bin, not {bin_types!r:.60}")
        if all(each.count == 0 for each in types):
            raise ValueError("the stock is too small: every type of bin has a count of 0")
        names = [f"type {k}" if a.name is None else repr(a.name) for k, a in enumerate(types)]
        cost = _stacked([_amount("a bin's cost", each.cost, 0) for each in types])
        return cls._of(problem, types, cost, names)

    @classmethod
    def of_bins(cls, problem: BaseProblem, bins: Any) -> "Catalogue":
        if not len(bins):
            raise ValueError("bins is empty: give their number, or each one's capacity")
        types = []
        for position, each in enumerate(np.asarray(bins) if _is_concrete_array(bins) else bins):
            if isinstance(each, Bin):
                raise ValueError(
                    "bins takes capacities, as numbers or mappings: a jk.Bin goes in bin_types="
                )
            try:
                types.append(Bin(each, count=1))
            except ValueError as error:
                raise ValueError(f"bins[{position}]: {error}") from None
        return cls._of(problem, types, None, [f"bin {k}" for k in range(len(types))])

    @classmethod
    def _of(
        cls, problem: BaseProblem, types: Sequence[Bin], cost: Any, names: list[str]
    ) -> "Catalogue":
        known = places_by_name(problem)
        given: dict[Place, dict[int, Any]] = {}
        for index, (each, called) in enumerate(zip(types, names, strict=True)):
            for name, value in _by_name(problem, each, list(known), called).items():
                place = _place_of(problem, known, name, called)
                shape = _shape_at(problem, place)
                if np.shape(value) not in ((), shape):
                    wanted = "one number" + f" or {shape[0] if shape else 0}" * bool(shape)
                    raise ValueError(f"{called}: {name!r} takes {wanted}, not {len(value)}")
                numpy = jnp if is_traced(value) else np
                given.setdefault(place, {})[index] = numpy.broadcast_to(value, shape)
        every = range(len(types))
        return cls(
            tuple(
                _stacked([own.get(index, next(iter(own.values()))) for index in every])
                for own in given.values()
            ),
            cost,
            tuple(given),
            tuple(tuple(index in own for index in every) for own in given.values()),
            tuple(
                tuple(fit.is_single(own.get(index)) for index in every) for own in given.values()
            ),
            tuple(each.count for each in types),
            tuple(names),
        )

    def limits(self, problem: BaseProblem) -> list[Any]:
        """`capacities`, with those of one problem where a type gives none."""
        limits = []
        for place, values, is_given in zip(
            self.places, self.capacities, self.is_given, strict=True
        ):
            own = _holder(problem, place).at_most
            own = np.inf if own is None else own
            marks = np.reshape(is_given, (-1,) + (1,) * (values.ndim - 1))
            limits.append(xp.where(marks, values, own))
        return limits

    def are_single(self, problem: BaseProblem) -> list[np.ndarray]:
        """For each of the `limits`, a mask of the types in which it is a float32."""
        columns = zip(self.places, self.capacities, self.is_given, self.is_single, strict=True)
        return [
            np.where(
                is_given,
                np.logical_or(is_single, fit.is_single(values)),
                fit.is_single(_holder(problem, place).at_most),
            )
            for place, values, is_given, is_single in columns
        ]

    def ample_limits(self, problem: Any) -> list[float]:
        """On the host, for each place a limit beyond which a larger one changes nothing."""
        found = []
        for place in self.places:
            if place.is_resource:
                asked = requirements_at_any_limit(problem, place.position).members[place.position]
                found.append(ample_capacity(asked))
            else:
                limit = _holder(problem, place).on_host()
                with in_numpy():
                    total = np.abs(limit.entries(problem.size)[1]).sum()
                    found.append(2 * float(max(total, np.max(limit.sides()[0]))) or 1.0)
        return found

    def of_resources(self, problem: BaseProblem) -> np.ndarray:
        """On the host, each resource's limit in each type, of shape (types, resources)."""
        table = np.tile([float(each.limit) for each in problem.resources], (len(self.counts), 1))
        for place, limits in zip(self.places, self.limits(problem), strict=True):
            if place.is_resource:
                table[:, place.position] = limits
        return table

    def with_limits(self, problem: Any, limits: Sequence[Any]) -> Any:
        """The problem of one bin, which has these upper limits at the `places`."""
        for place, limit in zip(self.places, limits, strict=True):
            if place.is_resource:
                problem = problem.changing(place.position, at_most=limit)
            else:
                old = _holder(problem, place)
                position = [each is old for each in problem.constraints].index(True)
                constraints = list(problem.constraints)
                constraints[position] = old.replace(at_most=limit)
                problem = problem.replace(constraints=tuple(constraints))
        return problem

    def check(self, problem: BaseProblem) -> None:
        """On the host, raise a ValueError for a number that is out of range in one problem."""
        if self.cost is not None:
            _AMOUNT._replace(axes=("type",)).check("a bin's cost", self.cost)
        for place, values, is_given in zip(
            self.places, self.capacities, self.is_given, strict=True
        ):
            _AMOUNT._replace(axes=("type", "row")[: values.ndim]).check("a capacity", values)
            least = _holder(problem, place).at_least
            if least is not None:
                is_short = (values < least).reshape(len(values), -1).any(axis=1) & is_given
                if is_short.any():
                    raise ValueError(
                        f"{self.names[is_short.argmax()]} has a capacity below the at_least of "
                        f"{_holder(problem, place).name or 'its limit'}"
                    )

    def sanitised(self) -> "Catalogue":
        """With 1 in place of invalid numbers, which keeps NaN out of a batch's gradients."""
        return jax.tree.map(lambda value: jnp.where(_AMOUNT.admits(value), value, 1), self)


def _is_concrete_array(value: Any) -> bool:
    return isinstance(value, Array) and not is_traced(value)


def _stacked(values: list[Any]) -> Any:
    return (jnp if is_traced(values) else np).stack(values)


def _holder(problem: BaseProblem, place: Place) -> Any:
    return (problem.resources if place.is_resource else _limits(problem))[place.position]


def _shape_at(problem: BaseProblem, place: Place) -> tuple[int, ...]:
    holder = _holder(problem, place)
    return () if place.is_resource or not holder.row_keys else (holder.row_count,)


def _by_name(problem: BaseProblem, given: Bin, known: list[str], called: str) -> dict[str, Any]:
    if isinstance(given.capacity, dict):
        return given.capacity
    if (name := name_for_a_number(problem, known)) is None:
        raise ValueError(
            f"{called} has one number as its capacity, but the problem has no single resource for "
            f"it: give a mapping from the names {first_few(known, 20) or 'of resources or limits'}"
        )
    return {name: given.capacity}


def _place_of(problem: BaseProblem, known: dict[str, list[Place]], name: str, called: str) -> Place:
    if name not in known:
        raise ValueError(
            f"{called} gives a capacity for {name!r}, but the problem's resources and limits are "
            f"{first_few(list(known), 20) or 'none'}"
        )
    place, *others = known[name]
    if others:
        raise ValueError(f"{called}: several limits have the name {name!r}, so give each its own")
    if place.is_resource and problem.resources[place.position].at_most is None:
        raise ValueError(f"{called} gives a capacity for {name!r}, which is a demand")
    return place
