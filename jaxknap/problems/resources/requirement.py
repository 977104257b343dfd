"""What valid resources ask of a selection, with their tolerances computed once."""

import itertools
from typing import Any, NamedTuple

from ...core.backend import Array, lax, matmul, xp
from ...weights.base import Terms, Verdict

_CVAR_TOLERANCE = 1e-3
"""The largest error of a CVaR that is reported, relative to the load's standard deviation."""


class Requirement(NamedTuple):
    """A risk measure on sign·(load − limit), with weights measured in `unit`s.

    The limit is `terms.capacity`. Methods take one selection, and run in JAX or in NumPy.
    """

    weights: Any
    sign: int
    """1 for `at_most`, and −1 for `at_least`."""
    measure: str
    """The name of the field that is set: probability, safety_factor, cvar or penalty.

    Or "cvar_cost", for the risk of a `RandomProfit`: `terms.penalty` is charged on the CVaR.
    """
    terms: Terms
    """For a CVaR at the level α, the `risk` is 1 − α."""
    unit: Any

    @property
    def is_cost(self) -> bool:
        """Whether the measure is charged to the objective, and so restricts no selection."""
        return self.measure in ("penalty", "cvar_cost")

    @property
    def is_cone(self) -> bool:
        """Whether it reads sign·(mean − limit) + `terms.safety_factor`·std ≤ 0."""
        if self.is_cost:
            return False
        return self.measure == "safety_factor" or self.weights.has_safety_factor

    def overload(self, x: Array) -> tuple[Array, Array, Array]:
        """By how much the load passes its limit on average, and how often it does not and does."""
        beyond = self.weights.overload if self.sign > 0 else self.weights.shortfall
        return beyond(x, self.terms.capacity, self.terms.allowance)

    def cost(self, x: Array) -> Any:
        """What the load takes from the objective."""
        if self.measure == "cvar_cost":
            return self.terms.penalty * self.cvar(x)
        return self.terms.penalty * self.overload(x)[0] if self.measure == "penalty" else 0.0

    def cvar(self, x: Array) -> Array:
        """NaN if it cannot be computed."""
        found, error = self.weights.tail_mean(x, self.terms.risk, self.sign)
        if self.weights.exact:
            return found
        return xp.where(error <= _CVAR_TOLERANCE * self.weights.load(x)[1], found, xp.nan)

    def violated_scenarios(self, x: Array) -> Array:
        """A mask of the scenarios in which the load passes its limit."""
        excess = self.sign * (matmul(self.weights.scenarios, x) - self.terms.capacity)
        return excess > self.terms.allowance

    def is_monotone(self) -> bool:
        """On the host, whether no item can lower the risk or the cost."""
        if self.measure == "safety_factor" and self.weights.scenarios is not None:
            return False  # an item that is never negative can still hedge the others
        return self.sign > 0 and bool(self.weights.is_monotone())

    def fits(self, x: Array) -> Verdict:
        """Whether `x` meets the requirement. Not differentiable."""
        weights, terms, x = lax.stop_gradient((self.weights, self.terms, x))
        if self.is_cost:
            fits = xp.array(True)
        elif self.is_cone:
            mean, std = weights.load(x)
            excess = self.sign * (mean - terms.capacity) + terms.safety_factor * std
            fits = (excess <= terms.allowance) & ~(
                terms.asks_certainty & weights.takes_uncertain(x)
            )
        elif self.measure == "cvar":
            cvar, error = weights.tail_mean(x, terms.risk, self.sign)
            excess = self.sign * (cvar - terms.capacity) - terms.allowance
            return Verdict(excess + error <= 0, ~(excess - error > 0))
        else:
            return (weights.fits if self.sign > 0 else weights.covers)(x, terms)
        return Verdict(fits, fits)


class Requirements(NamedTuple):
    """Those of all of a problem's resources, in order."""

    members: tuple[Requirement, ...]
    """A member of a `Joint` has that probability as its own, which is necessary but not enough."""
    joints: tuple[range, ...] = ()
    """The positions of each `Joint`'s members."""

    @property
    def has_cost(self) -> bool:
        return any(asked.is_cost for asked in self.members)

    def span_of(self, position: int) -> range:
        """The positions of the members of this resource's `Joint`, or just its own."""
        return next((a for a in self.joints if position in a), range(position, position + 1))

    def spans(self) -> list[range]:
        return list(dict.fromkeys(map(self.span_of, range(len(self.members)))))

    def group_of(self, position: int) -> tuple[Requirement, ...]:
        return tuple(self.members[k] for k in self.span_of(position))

    def groups(self) -> list[tuple[Requirement, ...]]:
        """The members of each `Joint` together, and each other requirement alone."""
        return [self.group_of(span.start) for span in self.spans()]

    def only(self, spans: list[range]) -> "Requirements":
        """These of the `spans`, without the others."""
        ends = list(itertools.accumulate(map(len, spans), initial=0))
        members = tuple(self.members[k] for span in spans for k in span)
        return Requirements(members, tuple(map(range, ends, ends[1:])))

    def with_cost(self, cost: Requirement | None) -> "Requirements":
        return self if cost is None else self._replace(members=(*self.members, cost))

    def in_floats(self) -> "Requirements":
        """For the searches: with Python's floats as terms."""
        members = (a._replace(terms=Terms(*map(float, a.terms))) for a in self.members)
        return self._replace(members=tuple(members))


def violated_together(group: tuple[Requirement, ...], x: Array) -> Array:
    """A mask of the paired scenarios in which any of these loads passes its limit."""
    return xp.any(xp.stack([asked.violated_scenarios(x) for asked in group]), axis=0)


def fit_together(group: tuple[Requirement, ...], x: Array) -> Verdict:
    """Whether `x` meets one of `Requirements.groups`. Not differentiable."""
    if len(group) == 1:
        return group[0].fits(x)
    fits = violated_together(group, x).sum().astype(x.dtype) <= group[0].terms.overloads
    return Verdict(fits, fits)
