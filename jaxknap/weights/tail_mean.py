"""The CVaR of a load G whose expected overload is known only within an error.

The mean of the highest values, of probability u, is the minimum over t of F(t)/u, where

    F(t) = u·t + E[(G − t)⁺]

is convex and has the slope u − P(G > t) (Rockafellar and Uryasev, 2000).

1. Bracket the minimum by Cantelli's inequality, and bisect on the sign of the slope.
2. The tangents at the bracket's ends cross below the minimum, and F there is above it. The two are
   equal if the bracket holds just one value of a discrete load.

The lowest values, of probability r, are what remains of the mean beside the highest 1 − r.
The minimiser is held fixed, so first derivatives are right, and higher ones are not.
"""

from typing import Any

from ..core.arrays import by_precision, epsilon, safe_divide, with_tangent_of
from ..core.backend import Array, lax, xp


def by_bisection(weights: Any, x: Array, risk: Array, sign: int) -> tuple[Array, Array]:
    """`Weights.tail_mean`, for weights that have `overload_with_errors`."""
    mean, std = weights.load(x)
    is_inside = (risk > 0) & (risk < 1) & (std > 0)
    tail = xp.where(is_inside, risk, 0.5)
    total, error = _upper_total(weights, x, tail if sign > 0 else 1 - tail)
    inside = (total if sign > 0 else mean - total) / tail
    if sign < 0:  # that difference cancels
        error = error + by_precision(x, 8, 1) * epsilon(x) * lax.stop_gradient(mean + xp.abs(total))
    error = error / tail
    extreme = weights.heaviest if sign > 0 else weights.lightest
    # No CVaR is beyond the worst load. With its range cut there, a limit that all loads meet holds.
    worst, estimate = lax.stop_gradient((xp.sum(xp.where(x > 0, extreme, 0) * x), inside))
    is_cut = sign * (estimate - worst) + error > 0
    error = xp.where(is_cut, xp.maximum(sign * (worst - estimate) + error, 0) / 2, error)
    inside = with_tangent_of(xp.where(is_cut, worst - sign * error, estimate), inside)
    # The worst load may be infinite, so it is differentiated only where it is the answer.
    outside = xp.where(risk > 0, mean, xp.sum(xp.where((x > 0) & (risk <= 0), extreme, 0) * x))
    return xp.where(is_inside, inside, outside), xp.where(is_inside, error, 0)


def _upper_total(weights: Any, x: Array, upper: Array) -> tuple[Array, Array]:
    """The minimum of F for u = `upper`, and a bound on its error."""
    fixed, fixed_x, u = lax.stop_gradient((weights, x, upper))
    mean, std = fixed.load(fixed_x)
    # A little wider than Cantelli's bracket, on whose ends a discrete load can have values.
    first = (mean - 1.01 * std * xp.sqrt(u / (1 - u)), mean + 1.03 * std * xp.sqrt((1 - u) / u))

    def figures(weights: Any, x: Array, t: Array) -> Any:
        return weights.overload_with_errors(x, xp.asarray(t, x.dtype))

    def halve(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, fraction = state
        middle = low + fraction * (high - low)
        found = figures(fixed, fixed_x, middle)
        # An inversion can fail at an isolated t. Then keep the bracket, and try another point.
        failed = found.probability_error > 0.1 * xp.minimum(u, 1 - u)
        is_low = found.probability > u
        return (
            xp.where(is_low & ~failed, middle, low),
            xp.where(is_low | failed, high, middle),
            xp.where(failed, 0.9 * fraction, 0.5),
        )

    start = (*first, xp.full_like(first[0], 0.5))
    low, high, _ = lax.fori_loop(0, int(by_precision(x, 22, 12)), halve, start)
    below, above = figures(weights, x, low), figures(weights, x, high)
    # E[(G − t)⁺] falls at the rate `steep` at the lower end, and at the rate `flat` at the upper.
    steep, flat = lax.stop_gradient((below.probability, above.probability))
    # With this mix of the two tangents their slopes cancel, so it has the minimum's derivatives.
    mix = xp.clip(safe_divide(u - flat, steep - flat), 0, 1)
    least = mix * (upper * low + below.expected) + (1 - mix) * (upper * high + above.expected)
    # That mixes the tangents at their own ends. Follow the lower one to the upper end.
    least = least + mix * (u - steep) * (high - low)

    # F where the tangents cross is above the minimum.
    drop = lax.stop_gradient(below.expected - above.expected)
    crossing = xp.clip(low + safe_divide(drop - flat * (high - low), steep - flat), low, high)
    there = figures(fixed, fixed_x, crossing)
    errors = [
        each.expected_error + each.probability_error * (first[1] - first[0])
        for each in (below, above, there)
    ]
    error = xp.abs(u * crossing + there.expected - least) + xp.max(xp.stack(errors))
    return least, lax.stop_gradient(error)
