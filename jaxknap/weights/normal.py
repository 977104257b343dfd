"""Independent normal weights."""

from collections.abc import Callable
from typing import ClassVar

import jax
from jax import Array

from ..core.arrays import Numbers
from .base import PER_ITEM_WEIGHT, SIGNED_MEAN, Sampler
from .gaussian import Gaussian


class Normal(Gaussian):
    """Independent weights χᵢ ~ N(meanᵢ, stdᵢ²). An item with `std` 0 is certain.

    Args:
        mean: each item's mean, of shape (..., n). Leading axes make a batch. Only those of a
            `RandomProfit` may be negative.
        std: the standard deviations, at least 0, of shape (..., n); or one for all items.

    >>> Normal([10, 20], [1, 4]).size
    2
    """

    mean: Array
    std: Array

    numbers: ClassVar = {"mean": SIGNED_MEAN, "std": PER_ITEM_WEIGHT}
    independent: ClassVar[bool] = True

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean, self.std = self._accept(mean=mean, std=std)

    def sampler(self) -> Sampler:
        def draw(key: Array, count: int) -> Array:
            noise = jax.random.normal(key, (count, self.size), self.dtype)
            return self.mean[None] + self.std[None] * noise

        return draw

    def shifted_solver(self, shift: Array, mask: Array) -> Callable[[Array], Array]:
        inverse = 1 / (shift + (mask * self.std) ** 2)
        return lambda rows: rows * inverse[None]

    def roots(self) -> tuple[Array, Array]:
        return self.std, self.std[:, None][:, :0]

    @property
    def rank(self) -> int:
        return 0
