"""Dantzig's fractional knapsack, which gives scales and distribution-free bounds."""

from typing import Any

import numpy as np

from ..core.backend import Array, lax, matmul, segment_sum, xp

_GROUP_SIZES = (2, 3, 5, 8, 13, 64)


def critical_price(profit: Array, weight: Array, capacity: Any) -> Array:
    """The multiplier of max profit·x with weight·x ≤ capacity, 0 ≤ x ≤ 1, for each row."""
    profit, weight, capacity = lax.stop_gradient((profit, weight, capacity))
    profit = xp.broadcast_to(profit, weight.shape)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        taken = profit > xp.exp2(middle)[..., None] * weight
        over = xp.sum(xp.where(taken, weight, 0), axis=-1) > capacity
        return xp.where(over, middle, ends[0]), xp.where(over, ends[1], middle)

    top = xp.full(weight.shape[:-1], min(np.finfo(profit.dtype).maxexp / 2, 200), profit.dtype)
    low, high = lax.fori_loop(0, 32, halve, (-top, top))
    return xp.where(low == -top, 0, xp.exp2(high))


def dantzig_bound(profit: Array, weight: Array, capacity: Any) -> Array:
    """An upper bound on that knapsack, tight to about 1e-7."""
    price = critical_price(profit, weight, capacity)
    gains = xp.broadcast_to(profit, weight.shape) - price[..., None] * weight
    return price * capacity + xp.sum(xp.maximum(gains, 0), axis=-1)


def bound_on_rows(profit: Array, rows: Array, capacity: Any, overloads: Any, x: Array) -> Array:
    """A bound on every selection that overloads in at most k = `overloads` of the `rows`.

    Of any k + 1 disjoint groups of rows, one has no overload, so the selection fits that group's
    mean. The largest of their k + 1 knapsacks is therefore a bound. Groups of the rows that load
    `x` most give small bounds, and means of several rows leave no item lucky in one.
    """
    count, groups = len(rows), xp.asarray(overloads + 1).astype(np.int32)
    single = xp.sort(dantzig_bound(profit, rows, capacity))[groups - 1]
    order = xp.argsort(-lax.stop_gradient(matmul(rows, x)))
    # Dealt back and forth, the heavy rows make groups of about equal load. With at least half of
    # the rows fitting, there are at most count/2 + 1 groups.
    turn, place = xp.divmod(xp.arange(count, dtype=np.int32), groups)
    group = xp.where(turn % 2 == 0, place, groups - 1 - place)
    bounds = [single]
    for size in _GROUP_SIZES:
        dealt = (turn < size).astype(rows.dtype)
        members = segment_sum(dealt, group, count // 2 + 1)
        sums = segment_sum(dealt[:, None] * rows[order], group, count // 2 + 1)
        each = dantzig_bound(profit, sums / xp.maximum(members, 1)[:, None], capacity)
        bounds.append(xp.max(xp.where(members > 0, each, -xp.inf)))
    # The rows that fit also have a mean no less than that of each item's lightest rows.
    fitting = count - overloads
    lightest = xp.arange(count, dtype=rows.dtype)[:, None] < fitting
    least = xp.sum(xp.where(lightest, xp.sort(rows, axis=0), 0), axis=0) / fitting
    return xp.min(xp.stack([*bounds, dantzig_bound(profit, least, capacity)]))
