"""The second-order cone {(t, Ry) : ‖Ry‖ ≤ t} and its Nesterov-Todd scaling, without R.

A vector is held as (t, y, Σy). Every operation needs only inner products, which Σ = RᵀR gives.
"""

from typing import NamedTuple

from jax import Array

from ...core.backend import xp


class Vector(NamedTuple):
    head: Array
    body: Array
    image: Array
    """Σ times the body."""

    def plus(self, factor: Array | float, other: "Vector") -> "Vector":
        """self + factor·other."""
        return Vector(*(a + factor * b for a, b in zip(self, other, strict=True)))

    def times(self, factor: Array | float) -> "Vector":
        return Vector(*(factor * a for a in self))

    def mirrored(self) -> "Vector":
        return Vector(self.head, -self.body, -self.image)

    def cross(self, other: "Vector") -> Array:
        """The inner product of the two tails."""
        return xp.sum(self.body * other.image)

    def dot(self, other: "Vector") -> Array:
        return self.head * other.head + self.cross(other)

    def determinant(self) -> Array:
        return self.head**2 - self.cross(self)

    def product(self, other: "Vector") -> "Vector":
        """The Jordan product."""
        return other.times(self.head).plus(other.head, self)._replace(head=self.dot(other))

    def under(self, other: "Vector") -> "Vector":
        """The u with self.product(u) = other."""
        head = (self.head * other.head - self.cross(other)) / self.determinant()
        return other.plus(-head, self).times(1 / self.head)._replace(head=head)

    def haste(self, step: "Vector") -> Array:
        """1/α for the largest α that keeps self + α·step in the cone; at most 0 if none ends it."""
        size = self.determinant()
        half = (self.head * step.head - self.cross(step)) / size
        return xp.sqrt(xp.maximum(half**2 - step.determinant() / size, 0)) - half


class Scaling(NamedTuple):
    """The symmetric W with W·dual = W⁻¹·primal."""

    point: Vector
    size: Array

    @classmethod
    def between(cls, primal: Vector, dual: Vector) -> "Scaling":
        primal_size, dual_size = xp.sqrt(primal.determinant()), xp.sqrt(dual.determinant())
        primal, dual = primal.times(1 / primal_size), dual.times(1 / dual_size)
        point = primal.plus(1, dual.mirrored()).times(1 / xp.sqrt(2 + 2 * primal.dot(dual)))
        return cls(point, xp.sqrt(primal_size / dual_size))

    def inverse(self) -> "Scaling":
        return Scaling(self.point.mirrored(), 1 / self.size)

    def apply(self, vector: Vector) -> Vector:
        cross = self.point.cross(vector)
        moved = vector.plus(vector.head + cross / (1 + self.point.head), self.point)
        return moved._replace(head=self.point.head * vector.head + cross).times(self.size)
