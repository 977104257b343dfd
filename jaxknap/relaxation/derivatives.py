"""Derivatives of an optimum that was found without them, to any order and in either mode."""

import jax
from jax import Array, lax

from .optimality import Point, Program, lagrangian, newton_step, residuals


@jax.custom_jvp
def optimal_point(program: Program, found: Point) -> Point:
    """`found`, moving with the program as the implicit function theorem says."""
    return found


@optimal_point.defjvp
def _optimal_point_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    program, found = primals
    point = optimal_point(program, found)
    _, change = jax.jvp(lambda program: residuals(program, point), (program,), tangents[:1])
    return point, newton_step(program, point, *change)


def optimal_values(program: Program, found: Point, *values: Array) -> tuple[Array, ...]:
    """`values`, each moving with the program as its optimal value does."""
    return _optimal_values(program, *lax.stop_gradient((found, values)))


@jax.custom_jvp
def _optimal_values(program: Program, found: Point, values: tuple[Array, ...]) -> tuple[Array, ...]:
    return values


@_optimal_values.defjvp
def _optimal_values_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # The envelope theorem needs no linear solve. The point's own rule enters at second order.
    program, found, values = primals
    point = optimal_point(program, found)
    _, change = jax.jvp(lambda program: lagrangian(program, point), (program,), tangents[:1])
    return _optimal_values(program, found, values), (change,) * len(values)
