"""The base of weights and problems: a pytree whose numbers declare their shape, range and unit."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import Numbers, is_traced, place, precision_of, to_array
from .backend import lax, uses_numpy, xp
from .fusion import totals
from .labels import Labels, labels_of, require_same_order, warn_of_column
from .meshes import concerns_devices

_LABELS: dict[int, list[Labels]] = {}
"""The pandas labels of each live model that was built from pandas objects, by its `id`."""


class Number(NamedTuple):
    """The declaration of one field. Its unit is weight**`weight` · profit**`profit`."""

    axes: tuple[str, ...] = ()
    low: float = 0.0
    high: float = math.inf
    weight: int = 0
    profit: int = 0
    unlimited: float | None = None
    """For a limit, the infinity that means no limit."""
    signed: bool = False
    """Whether `low` holds only once a resource takes the distribution, which may be of profits."""

    @property
    def of_any_sign(self) -> "Number":
        return self._replace(low=-math.inf) if self.signed else self

    def admits(self, value: Any) -> Any:
        """Elementwise validity, for NumPy and JAX arrays alike."""
        above = value >= self.low if math.isfinite(self.low) else value > self.low
        within = above & (value <= self.high if math.isfinite(self.high) else value < self.high)
        return within if self.unlimited is None else within | (value == self.unlimited)

    def check(self, name: str, value: Any) -> None:
        """Raise a ValueError that names the first bad entry of a concrete array."""
        if isinstance(value, jax.core.Tracer):
            return
        value = np.asarray(value)
        if not value.ndim and self.admits(float(value)):
            return
        # A range admits all entries if it admits their minimum and maximum, which propagate NaN.
        is_range = self.unlimited is None and value.size
        if is_range and self.admits(float(value.min())) and self.admits(float(value.max())):
            return
        if (good := self.admits(value)).all():
            return
        index = np.unravel_index(np.argmin(good), value.shape)
        bad = float(value[index])
        if math.isfinite(self.high):
            need = f"between {self.low:g} and {self.high:g}"
        else:
            need = f"finite and at least {self.low:g}" if math.isfinite(self.low) else "finite"
        need += f", or {self.unlimited} for none" * (self.unlimited is not None)
        hint = (
            f" (for {bad:g}%, write {bad / 100:g})" if self.high == 1 and 50 <= bad <= 100 else ""
        )
        labels = ("batch member",) * (value.ndim - len(self.axes)) + self.axes
        where = ", ".join(f"{label} {i}" for label, i in zip(labels, index, strict=False))
        raise ValueError(f"{name} must be {need}, but {where or 'it'} is {bad!r}{hint}")


class Model(eqx.Module):
    """Fields listed in `numbers` are leaves; those in `parts` are models of their own.

    A model may also stand in place of a number, as a `RandomProfit` does.
    """

    numbers: ClassVar[dict[str, Number]] = {}
    parts: ClassVar[tuple[str, ...]] = ()

    if not TYPE_CHECKING:
        # Equinox wraps each bound method in a new module, which would take half of a small solve.
        __getattribute__ = object.__getattribute__

    def _accept(self, like: "Model | None" = None, **values: Numbers) -> list[Any]:
        """The constructor's arguments as checked arrays of one precision, in the order given."""
        size = like.size if like else None
        per_item = [value for name, value in values.items() if self.numbers[name].axes]
        dtype = precision_of(*per_item, *jax.tree.leaves(like))
        arrays = []
        labels = like.pandas_labels if like else []
        for name, value in values.items():
            number = self.numbers[name]
            array = to_array(name, value)
            labels = labels + labels_of(name, value, number.axes)
            if number.axes == ("item",) and size is None and not is_traced(array):
                warn_of_column(name, array.shape)
            if array.ndim == 0 and number.axes == ("item",) and size:
                array = (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, (size,))
            size = _check_shape(name, number, array.shape, size)
            number.of_any_sign.check(name, array)
            arrays.append(place(array, dtype))
        self._remember_labels(labels)
        return arrays

    def _remember_labels(self, labels: list[Labels], names: Sequence[str] | None = None) -> None:
        """Check pandas' labels, and keep them outside the pytree for models built on this one."""
        require_same_order(labels, names)
        if labels:
            self._keep_labels(labels)

    def _keep_labels(self, labels: list[Labels]) -> None:
        _LABELS[id(self)] = labels
        weakref.finalize(self, _LABELS.pop, id(self), None)

    @property
    def pandas_labels(self) -> list[Labels]:
        return _LABELS.get(id(self), [])

    def __getstate__(self) -> dict[str, Any]:
        """`pickle` and `copy` keep the labels."""
        return self.__dict__ | ({"_labels": self.pandas_labels} if self.pandas_labels else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if labels := self.__dict__.pop("_labels", None):
            self._keep_labels(labels)

    def walk(self) -> Iterator[tuple[str, Number, Any]]:
        """Name, declaration and value of every number that is set, the parts' first."""
        for part in self.parts:
            yield from getattr(self, part).walk()
        for name, number in self.numbers.items():
            if isinstance(value := getattr(self, name), Model):
                for inner, own, each in value.walk():  # a private number stays private
                    yield f"{'_' * inner.startswith('_')}{name}_{inner.lstrip('_')}", own, each
            elif value is not None:
                yield name, number, value

    def walk_all(self) -> Iterator[tuple[str, Number, Any]]:
        """`walk`, and then the numbers of any constraints: everything that `map` changes."""
        return self.walk()

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. Nothing is checked."""
        copy = object.__new__(type(self))
        own = self.__dict__
        known = (name for name in self.__dataclass_fields__ if name in own)
        copy.__dict__.update({name: changes.get(name, own[name]) for name in known})
        return copy

    @classmethod
    def unchecked(cls, **fields: Any) -> Self:
        """A model of these fields as they are, without a constructor's checks and conversions."""
        model = object.__new__(cls)
        model.__dict__.update(fields)
        return model

    def map(self, function: Callable[[Any, Number], Any]) -> Self:
        """A copy with `function(value, declaration)` in place of every number."""
        changes = {part: getattr(self, part).map(function) for part in self.parts}
        for name, number in self.numbers.items():
            if isinstance(value := getattr(self, name), Model):
                changes[name] = value.map(function)
            elif value is not None:
                changes[name] = function(value, number)
        return self.replace(**changes)

    @property
    def size(self) -> int:
        """The number of items."""
        return next(
            value.shape[number.axes.index("item") - len(number.axes)]
            for _, number, value in self.walk()
            if "item" in number.axes
        )

    @property
    def dtype(self) -> np.dtype:
        """The precision in which JAX computes with this model."""
        per_item = [value for _, number, value in self.walk() if number.axes]
        dtype = precision_of(*per_item)
        return dtype if uses_numpy() else jax.dtypes.canonicalize_dtype(dtype)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the fields, broadcast against each other."""
        shapes = {name: leading_axes(value, number) for name, number, value in self.walk_all()}
        try:
            return np.broadcast_shapes(*shapes.values()) if any(shapes.values()) else ()
        except ValueError:
            batched = {name: shape for name, shape in shapes.items() if shape}
            raise ValueError(f"the fields' batch shapes disagree: {batched}") from None

    def check(self) -> None:
        """Raise a ValueError for the first concrete number that is out of range."""
        for part in self.parts:
            getattr(self, part).check()
        for name, number in self.numbers.items():
            if isinstance(value := getattr(self, name), Model):
                value.check()
            elif value is not None:
                number.check(name, value)
        has_rules = type(self)._check_together is not Model._check_together
        if has_rules and not is_traced(self):
            self._check_together()

    def valid(self) -> Array:
        """The traceable form of `check`, for one batch member."""
        good = self._valid_together()
        for name in (*self.parts, *self.numbers):
            if isinstance(part := getattr(self, name), Model):
                good = good & part._valid_together()
        vectors = [(number, value) for _, number, value in self.walk() if number.axes == ("item",)]
        for _, number, value in self.walk():
            if number.axes != ("item",):
                good = good & xp.all(number.admits(value))

        def faults(*values: Array) -> list[Array]:
            pairs = zip(vectors, values, strict=True)
            return [(~number.admits(value)).astype(value.dtype) for (number, _), value in pairs]

        if not vectors:
            return good
        return good & (sum(totals(faults, *(value for _, value in vectors), largest=True)) == 0)

    def _check_together(self) -> None:
        """Raise a ValueError if a rule that concerns more than one entry is violated."""

    def _valid_together(self) -> Array:
        return xp.array(True)

    def sanitised(self) -> tuple[Self, Array]:
        """This model in one precision, or a dummy of all ones if it is invalid; and its validity.

        The dummy keeps NaN out of gradients that batch members share.
        """
        model = self.as_arrays()
        valid = lax.stop_gradient(model).valid()
        return model.map(lambda value, _: xp.where(valid, value, 1)), valid

    def in_units(self, weight: Any, profit: Any) -> Self:
        """The same model, with weights measured in `weight` and profits in `profit`."""

        def convert(value: Any, number: Number) -> Any:
            if number.weight or number.profit:
                return value * (weight**-number.weight * profit**-number.profit)
            return value

        return self.map(convert)

    def as_arrays(self) -> Self:
        """A copy that holds JAX arrays of one precision."""
        dtype = self.dtype
        return self.map(lambda value, _: xp.asarray(value, dtype))

    def on_host(self) -> Self:
        """A copy that holds float64 NumPy arrays."""
        return self.map(lambda value, _: np.asarray(value, np.float64))

    def __repr__(self) -> str:
        fields = [repr(getattr(self, part)) for part in self.parts]
        for name in self.numbers:
            if not name.startswith("_") and getattr(self, name) is not None:
                fields.append(f"{name}={describe(getattr(self, name))}")
        fields += map(repr, getattr(self, "constraints", ()))
        body = "".join(f"{field},\n" for field in fields).replace("\n", "\n  ")
        return f"{type(self).__name__}(\n  {body.rstrip()}\n)"


def describe(value: Any) -> str:
    """A short text for an array of any size."""
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    value = np.asarray(value)
    if value.ndim > 1:
        return f"<{'×'.join(map(str, value.shape))} {value.dtype}>"
    if value.ndim == 0:
        return f"{value:.{10 if value.itemsize > 4 else 7}g}"
    if value.size <= 16:
        return "[" + ", ".join(f"{entry:.5g}" for entry in value) + "]"
    return "[" + ", ".join(f"{entry:.5g}" for entry in value[:6]) + f", … {value.size:,} in all]"


def leading_axes(value: Any, number: Number) -> tuple[int, ...]:
    """The batch axes of one field."""
    shape = value.shape if hasattr(value, "shape") else np.shape(value)
    return shape[: len(shape) - len(number.axes)]


def over_batch(
    function: Callable[..., Any],
    model: Model,
    *each: tuple[Any, int],
    shared: tuple[Any, ...] = (),
    on_host: bool = False,
) -> Any:
    """`function(model, *arrays, *shared)` for every member of a batch, or once if there is none.

    `each` pairs a further array (or None) with the number of axes that it has in one member.
    `shared` holds pytrees that are the same for every member, since `function` must close over no
    traced value. It never sees a mesh. With `on_host`, it runs once for each member however many
    devices hold it.
    """
    leaves, structure = jax.tree.flatten(model)
    axes = jax.tree.leaves(model.map(lambda _, number: len(number.axes)))
    pairs = [*zip(leaves, axes, strict=True), *each]
    leading = [
        () if value is None else jnp.shape(value)[: jnp.ndim(value) - k] for value, k in pairs
    ]
    shape = np.broadcast_shapes(model.batch_shape, *leading)

    def member(*values: Any) -> Any:
        return function(
            jax.tree.unflatten(structure, values[: len(leaves)]), *values[len(leaves) :]
        )

    values = [
        jnp.broadcast_to(value, shape + value.shape[len(lead) :]) if lead else value
        for (value, _), lead in zip(pairs, leading, strict=True)
    ]
    arguments = (*values, *shared)
    mapped = [*map(bool, leading), *(False for _ in shared)]
    if concerns_devices(arguments, on_host):
        from .per_device import map_members  # only meshes need JAX's interface for primitives

        return map_members(member, arguments, mapped, len(shape), on_host)
    for _ in shape:
        member = jax.vmap(member, in_axes=[0 if flag else None for flag in mapped])
    return member(*arguments)


def _check_shape(name: str, number: Number, shape: tuple[int, ...], size: int | None) -> int | None:
    """Check a field's shape against the number of items so far, and return that number."""
    if len(shape) < len(number.axes):
        raise ValueError(f"{name} needs the axes ({', '.join(number.axes)}), but has shape {shape}")
    for axis, length in zip(number.axes[::-1], shape[::-1], strict=False):
        if length == 0:
            raise ValueError(f"{name} is empty: it needs at least one {axis}")
        if axis == "item":
            size = size or length
            if length != size:
                raise ValueError(f"{name} has shape {shape}, but there are {size} items")
    return size
