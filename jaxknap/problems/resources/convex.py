"""Any convex risk measure as a constraint, on scenarios: the base class for a new one."""

import abc
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ...core.arrays import is_traced
from ...core.backend import in_numpy, lax, matmul, xp
from ...core.model import Number, leading_axes
from ...weights.base import Terms, Verdict
from .base import BaseResource


class ConvexConstraint(BaseResource):
    """ρ(χ·x) ≤ capacity, for a risk measure ρ that is convex in the load and 0 at a load of 0.

    A subclass declares its `numbers` and writes `measure`. The general algorithms then need only
    its cuts: `relaxation/cutting_planes.py` and `search/scenarios/convex.py`.
    """

    is_piecewise_linear: ClassVar[bool] = False
    """Whether finitely many cuts describe ρ. Only then does a relaxation's `x` have derivatives."""

    @abc.abstractmethod
    def measure(self, loads: Array) -> tuple[Array, Array]:
        """ρ of these equally likely loads, and a subgradient.

        Write it with `xp` from `core/backend.py`, because the search runs it in NumPy's float64.
        """

    def require_scenarios(self) -> Array:
        """The weights' scenarios, or a ValueError."""
        if (scenarios := self.weights.scenarios) is None:
            raise ValueError(
                f"{type(self).__name__} needs scenarios, not {type(self.weights).__name__} "
                "weights: give it jk.Scenarios(weights.sample(key, count))"
            )
        return scenarios

    def check_solvable(self) -> None:
        count = self.require_scenarios().shape[-2]
        own = {name: _example(getattr(self, name), each) for name, each in self.numbers.items()}
        with in_numpy(), np.errstate(all="ignore"):
            found = self.replace(**own).measure(xp.arange(count, dtype=float))
        # JAX would compute in float32, and the search would then reject loads that fit exactly.
        if any(isinstance(each, Array) for each in found):
            raise ValueError(
                f"{type(self).__name__}.measure must also run in NumPy: write it with xp from "
                "jaxknap.core.backend, in place of jax.numpy"
            )

    def required_capacity(self, x: Array) -> Array:
        """ρ(χ·x)."""
        return self.measure(matmul(self.require_scenarios(), x))[0]

    def cut(self, x: Array) -> tuple[Array, Array]:
        """w and u, such that w·y ≤ u for every feasible y: the tangent of ρ at `x`."""
        scenarios = self.require_scenarios()
        loads = matmul(scenarios, x)
        value, slopes = self.measure(loads)
        return matmul(slopes, scenarios), self.capacity - (value - xp.sum(slopes * loads))

    def terms(self) -> Terms:
        own = self._computable()
        return Terms(own.capacity, own.allowance(self.single), 1.0, 0.0, 0.0, 0.0)

    def fits(self, x: Array) -> Verdict:
        own = self._computable()
        return own.fits_within(lax.stop_gradient(xp.asarray(x, own.dtype)), self.terms())

    def fits_within(self, x: Any, terms: Terms) -> Verdict:
        """`fits`, for a caller that has the `terms`."""
        fits = self.required_capacity(x) - terms.capacity <= terms.allowance
        return Verdict(fits, fits)


def _example(value: Any, number: Number) -> np.ndarray:
    """A valid value of one batch member's shape: the first member's, if that is concrete."""
    batch_axes = len(leading_axes(value, number))
    if not is_traced(value) and np.size(value):
        first = np.asarray(value, float)[(0,) * batch_axes]
        if np.all(number.admits(first)):
            return first
    low = number.low if np.isfinite(number.low) else min(number.high - 2, 0)
    return np.full(np.shape(value)[batch_axes:], low + min((number.high - low) / 2, 1.0))
