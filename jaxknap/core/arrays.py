"""Turning what users pass into arrays, and small array helpers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .backend import lax, numpy_form, xp
from .labels import refuse_masked

Numbers = Any
"""A JAX or NumPy array, a Python number, or nested lists of numbers."""


def is_traced(tree: Any) -> bool:
    """Whether any leaf is inside a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def to_array(name: str, value: Numbers) -> Any:
    """`value` as a real array: JAX's if it is one or holds tracers, otherwise NumPy's."""
    refuse_masked(name, value)
    try:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(np.float64)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must hold real numbers, not {value!r:.60}")
    return array


def precision_of(*values: Numbers) -> np.dtype:
    """float32 if every floating-point array is that narrow; lists and integers are ignored."""
    widths = [
        value.dtype.itemsize
        for value in values
        if isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    return np.dtype(np.float32 if widths and max(widths) <= 4 else np.float64)


def place(array: Any, dtype: np.dtype) -> Any:
    """`array` as a JAX array of `dtype`.

    While JAX's 64-bit mode is off, host data wider than float32 stays in NumPy, so that the exact
    search still sees every digit. JAX rounds it on entry to a compiled function.
    """
    if isinstance(array, jax.Array):
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    if not jax.config.read("jax_enable_x64") and array.dtype != np.float32:
        return np.array(array, dtype=np.float64)
    return jax.device_put(np.array(array, dtype=jax.dtypes.canonicalize_dtype(dtype)))


def checked_integer(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`, or a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def by_precision(like: Any, double: float, single: float) -> float:
    """The constant that suits the precision of `like`."""
    return double if like.dtype == jnp.float64 else single


def epsilon(like: Any) -> float:
    """The machine epsilon of `like`."""
    return float(np.finfo(like.dtype).eps)


def safe_sqrt(value: Array) -> Array:
    """The square root, with value and every derivative 0 where `value` is not positive."""
    positive = value > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, value, 1)), 0)


def safe_divide(top: Any, bottom: Array) -> Array:
    """`top / bottom`, with value and every derivative 0 where `bottom` is 0."""
    nonzero = bottom != 0
    return xp.where(nonzero, top / xp.where(nonzero, bottom, 1), 0)


@numpy_form(lambda value: np.ldexp(0.5, np.frexp(np.where(value >= 2.0**-1022, value, 1))[1]))
def power_of_two(value: Array) -> Array:
    """The largest power of two up to `value`, or 1 for 0. Dividing by it rounds nothing."""
    info = jnp.finfo(value.dtype)
    value = lax.stop_gradient(xp.where(value >= info.tiny, value, 1))
    bits = lax.bitcast_convert_type(value, jnp.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, value.dtype)


ORDINARY = 2.0**200
"""Between this and its inverse, the fourth powers of weights stay far within float64's range."""


def is_ordinary(size: Any) -> Any:
    return (size == 0) | ((size > 1 / ORDINARY) & (size < ORDINARY))


def with_tangent_of(value: Array, surrogate: Array) -> Array:
    """`value`, with the derivatives of `surrogate`."""
    return lax.stop_gradient(value) + (surrogate - lax.stop_gradient(surrogate))


@numpy_form(lambda condition, yes, no: yes if condition else no)
def choose(condition: Array, yes: Any, no: Any) -> Any:
    """`where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
