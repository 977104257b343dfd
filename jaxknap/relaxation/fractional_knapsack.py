"""The fractional knapsack, which gives scales and distribution-free bounds."""

import jax.numpy as jnp
from jax import Array, lax


def critical_price(profit: Array, weight: Array, capacity: Array) -> Array:
    """The multiplier of max profit·x subject to weight·x ≤ capacity and 0 ≤ x ≤ 1."""
    profit, weight, capacity = lax.stop_gradient((profit, weight, capacity))
    info = jnp.finfo(profit.dtype)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        over = jnp.sum(jnp.where(profit > jnp.exp2(middle) * weight, weight, 0)) > capacity
        return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

    top = jnp.full((), min(info.maxexp / 2, 200), profit.dtype)
    low, high = lax.fori_loop(0, 32, halve, (-top, top))
    return jnp.where(low == -top, 0, jnp.exp2(high))


def linear_bound(profit: Array, weight: Array, capacity: Array) -> Array:
    """An upper bound on that knapsack, tight to about 1e-7."""
    price = critical_price(profit, weight, capacity)
    return price * capacity + jnp.sum(jnp.maximum(profit - price * weight, 0))
