"""The interface of a resource, which plays the part of a constraint handler in SCIP."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jax import Array

from ...core import fit
from ...core.backend import in_numpy, lax, uses_numpy, xp
from ...core.model import Model, Number
from ...weights import Weights
from ...weights.base import Terms, Verdict


class Cone(NamedTuple):
    """The constraint mean·x + ‖(diagonal ∘ x, factors @ x)‖ ≤ capacity."""

    mean: Array
    diagonal: Array
    factors: Array | None
    capacity: Array


class BaseResource(Model):
    """Random weights χ, a capacity c, and a risk measure on the load χ·x.

    The risk measure restricts the selections, or costs profit. The defaults here do neither.
    """

    weights: Weights
    capacity: Array

    numbers: ClassVar = {"capacity": Number(weight=1)}
    parts: ClassVar = ("weights",)
    has_cost: ClassVar[bool] = False
    """Whether the load costs profit. If no resource's does, the objective is a sum of profits."""
    sampling_solver: ClassVar[str | None] = None
    """The name of the public solver that relaxes it from samples of any weights, if one does."""

    def check_solvable(self) -> None:
        """Raise a ValueError if no algorithm can optimise this risk measure on these weights."""

    @abc.abstractmethod
    def terms(self) -> Terms:
        """The requirement on the load. Its tolerances depend on the precision of the input."""

    def host_terms(self) -> Terms:
        """`terms` in float64: floats for one concrete resource, and arrays for a batch."""
        with in_numpy():
            return Terms(*(a if getattr(a, "ndim", 0) else float(a) for a in self.terms()))

    # What it restricts.

    def fits(self, x: Array) -> Verdict:
        """Whether `x` satisfies this resource. Not differentiable."""
        return Verdict(xp.array(True), xp.array(True))

    @property
    def barred(self) -> Array:
        """A mask of the items that are 0 in every feasible x, even fractional, at any capacity."""
        return xp.zeros(self.size, bool)

    @property
    def delta(self) -> Array:
        """The safety factor δ of the cone m + δ·s ≤ capacity; 0 where there is no cone."""
        return xp.zeros_like(self.capacity)

    @property
    def has_cone(self) -> bool:
        """Whether the restriction is one second-order cone, which `cone` then gives."""
        return False

    def cone(self) -> Cone:
        raise NotImplementedError(f"{type(self).__name__} is no second-order cone")

    @property
    def single(self) -> bool:
        """Whether the weights or the capacity are float32, which decides what counts as a fit."""
        return fit.is_single(self.capacity, *jax.tree.leaves(self.weights))

    def allowance(self, single: bool) -> Array:
        """The rounding tolerance by which a load may exceed the capacity and still fit."""
        return lax.stop_gradient(fit.allowance(self.capacity, single, self.weights.is_integral()))

    def largest_fitting_load(self) -> float:
        """The capacity plus its allowance, for one concrete resource."""
        with in_numpy():
            host = self.on_host()
            return float(host.capacity + host.allowance(self.single))

    # What it costs.

    def cost_of(self, overload: Array) -> Array:
        """The cost of this much overload: of one draw's, or of the expected one."""
        return xp.zeros_like(overload)

    def expected_cost(self, x: Array) -> Any:
        """What the load of `x` takes from the objective."""
        return 0.0

    def _computable(self) -> Self:
        """This resource in the precision in which the current back end works."""
        return self.on_host() if uses_numpy() else lax.stop_gradient(self).as_arrays()
