"""What one valid `Resource` asks of a selection, with its tolerances computed once."""

from typing import Any, NamedTuple

from ...core.backend import Array, lax, xp
from ...weights.base import Terms, Verdict


class Requirement(NamedTuple):
    """A risk measure on sign·(load − limit), with weights measured in `unit`s.

    The limit is `terms.capacity`. Methods take one selection, and run in JAX or in NumPy.
    """

    weights: Any
    sign: int
    """1 for `at_most`, and −1 for `at_least`."""
    measure: str
    """The name of the field that is set: probability, safety_factor, cvar or penalty."""
    terms: Terms
    """For a CVaR at the level α, the `risk` is 1 − α."""
    unit: Any

    @property
    def is_cone(self) -> bool:
        """Whether it reads sign·(mean − limit) + `terms.safety_factor`·std ≤ 0."""
        if self.measure == "penalty":
            return False
        return self.measure == "safety_factor" or self.weights.has_safety_factor

    def overload(self, x: Array) -> tuple[Array, Array, Array]:
        """By how much the load passes its limit on average, and how often it does not and does."""
        beyond = self.weights.overload if self.sign > 0 else self.weights.shortfall
        return beyond(x, self.terms.capacity, self.terms.allowance)

    def cost(self, x: Array) -> Any:
        """What the load takes from the objective."""
        return self.terms.penalty * self.overload(x)[0] if self.measure == "penalty" else 0.0

    def cvar(self, x: Array) -> Array:
        return self.weights.tail_mean(x, self.terms.risk, self.sign)

    def fits(self, x: Array) -> Verdict:
        """Whether `x` meets the requirement. Not differentiable."""
        weights, terms, x = lax.stop_gradient((self.weights, self.terms, x))
        if self.measure == "penalty":
            fits = xp.array(True)
        elif self.is_cone:
            mean, std = weights.load(x)
            excess = self.sign * (mean - terms.capacity) + terms.safety_factor * std
            fits = (excess <= terms.allowance) & ~(
                terms.asks_certainty & weights.takes_uncertain(x)
            )
        elif self.measure == "cvar":
            fits = self.sign * (self.cvar(x) - terms.capacity) <= terms.allowance
        else:
            return (weights.fits if self.sign > 0 else weights.covers)(x, terms)
        return Verdict(fits, fits)
