"""`Resource`: one random total, and what is asked of it."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
from jax import Array

from ...core import normal
from ...core.arrays import Numbers, power_of_two, with_tangent_of
from ...core.backend import lax, uses_numpy, xp
from ...core.model import Model, Number
from ...weights import Weights
from ...weights.base import Terms
from .base import BaseResource
from .chance import ChanceConstraint, as_counted, stored_risk
from .penalty import OverloadPenalty
from .requirement import Requirement

MEASURES = ("probability", "safety_factor", "cvar", "penalty")
_ONE_MEASURE = "give exactly one of probability=, safety_factor=, cvar= and penalty="


class Resource(Model):
    """A random total G = χ·x, a limit c on one side of it, and a measure of the risk to pass that.

    Give one of `at_most` and `at_least`, and one of the four measures. Each number may be an array,
    which makes a batch. Each resource is judged by itself; a member of a `Joint` has no measure.

    Args:
        weights: what each item adds to the total, such as `Normal` or `Scenarios`.
        at_most: c as a capacity, at least 0.
        at_least: c as a demand to be covered, at least 0.
        probability: the limit holds with at least this probability, from 0.5 to 1.
        safety_factor: the mean of G is within the limit by so many standard deviations.
        cvar: a level α from 0 to 1. The mean of the worst 1 − α of G is within the limit.
        penalty: the limit may be passed, at this cost for each expected unit beyond it.
        name: what reports call it.

    References:
        For the CVaR: Rockafellar and Uryasev, "Optimization of conditional value-at-risk", 2000.

    >>> import jaxknap as jk
    >>> memory = jk.Resource(jk.Normal([8, 30, 40], 2), at_most=64, probability=0.99, name="memory")
    >>> cpu = jk.Normal([10, 20, 30], [1, 4, 3])
    >>> problem = jk.ChanceConstrained(cpu, 70, 0.9, profit=[60, 100, 120], constraints=[memory])
    >>> jk.solve(problem).x.tolist()
    [1.0, 0.0, 1.0]
    """

    weights: Weights
    at_most: Array | None
    at_least: Array | None
    probability: Array | None
    safety_factor: Array | None
    cvar: Array | None
    penalty: Array | None
    _risk: Array | None
    """As in `ChanceConstraint`, for the probability or the CVaR's level."""
    name: str | None = eqx.field(static=True)

    numbers: ClassVar = {
        "at_most": BaseResource.numbers["capacity"],
        "at_least": BaseResource.numbers["capacity"],
        "probability": ChanceConstraint.numbers["probability"],
        "safety_factor": ChanceConstraint.numbers["safety_factor"],
        "cvar": Number(high=1.0),
        "penalty": OverloadPenalty.numbers["penalty"],
        "_risk": ChanceConstraint.numbers["_risk"],
    }
    parts: ClassVar = ("weights",)

    def __init__(
        self,
        weights: Weights,
        *,
        at_most: Numbers = None,
        at_least: Numbers = None,
        probability: Numbers = None,
        safety_factor: Numbers = None,
        cvar: Numbers = None,
        penalty: Numbers = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(weights, Weights):
            raise ValueError(
                "weights must be a distribution such as jk.Normal(mean, std), not "
                f"{type(weights).__name__}: for certain amounts, use jk.Limit"
            )
        weights.check_means()
        if (at_most is None) == (at_least is None):
            raise ValueError(
                "give exactly one of at_most= and at_least=: for both sides, state two resources"
            )
        asked = (
            as_counted(probability, weights),
            safety_factor,
            as_counted(cvar, weights),
            penalty,
        )
        if sum(each is not None for each in asked) > 1:
            raise ValueError(_ONE_MEASURE)
        if cvar is not None and not weights.has_tail_mean:
            raise ValueError(
                f"{type(weights).__name__} weights have no known CVaR: "
                "give it jk.Scenarios(weights.sample(key, count))"
            )
        fields = {
            "at_most": at_most,
            "at_least": at_least,
            **dict(zip(MEASURES, asked, strict=True)),
        }
        given = {field: value for field, value in fields.items() if value is not None}
        accepted = dict(zip(given, self._accept(weights, **given), strict=True))
        for field in fields:
            setattr(self, field, accepted.get(field))
        self.weights = weights
        self.name = None if name is None else str(name)
        level = given.get("probability", given.get("cvar"))
        self._risk = None if level is None else stored_risk(level, weights.dtype)

    @classmethod
    def of(cls, own: BaseResource, name: str) -> Self:
        """The resource that a `ChanceConstraint` or an `OverloadPenalty` states."""
        fields = {field: getattr(own, field, None) for field in cls.numbers}
        return cls.unchecked(
            **fields | {"weights": own.weights, "at_most": own.capacity, "name": name}
        )

    def bound_to(self, size: int, names: Sequence[str] | None) -> Self:
        self.require_size(size)
        if self.measure is None:
            raise ValueError(f"{_ONE_MEASURE}, or put the resource into a jk.Joint")
        return self

    def require_size(self, size: int) -> None:
        if self.size != size:
            raise ValueError(
                f"{self.name or 'it'} has weights for {self.size} items, but there are {size}"
            )

    @property
    def side(self) -> str:
        """The name of the limit's field."""
        return "at_least" if self.at_most is None else "at_most"

    @property
    def limit(self) -> Array:
        """`at_most` or `at_least`, whichever is set."""
        return getattr(self, self.side)

    @property
    def measure(self) -> Any:
        """The name of the risk measure's field; None for a member of a `Joint`."""
        return next((field for field in MEASURES if getattr(self, field) is not None), None)

    def asking(self, measure: str, value: Any) -> Self:
        """An unchecked copy with this measure in place of its own."""
        return self.replace(**dict.fromkeys((*MEASURES, "_risk")) | {measure: value})

    @property
    def risk(self) -> Array:
        """1 less the probability or the CVaR's level, with the digits that float32 would lose."""
        return self._as_chance().risk

    def _as_chance(self) -> ChanceConstraint:
        """A chance constraint with this limit and risk. A penalty's has a safety factor of 0."""
        return ChanceConstraint.unchecked(
            weights=self.weights,
            capacity=self.limit,
            probability=self.cvar if self.probability is None else self.probability,
            safety_factor=self.safety_factor if self.penalty is None else 0 * self.penalty,
            _risk=self._risk,
        )

    def requirement(self, given: "Resource | None" = None) -> Requirement:
        """The `Requirement` of one valid batch member. It is differentiable in the limit, the
        weights, a penalty, a CVaR's level and the safety factor.

        `given` is this resource in the precision in which it came, which sets the tolerances.
        """
        own = self.on_host() if uses_numpy() else self.as_arrays()
        terms = (given or self)._as_chance().terms()
        weights: Any = own.weights
        unit = xp.ones_like(own.limit)
        if not weights.has_lattice:
            # Between the limit and the largest weight, so that the square of neither leaves the
            # range of floats.
            largest = xp.max(xp.maximum(xp.abs(weights.mean), weights.std))
            typical = xp.where(own.limit > 0, xp.minimum(own.limit, largest), largest)
            unit = power_of_two(
                xp.sqrt(lax.stop_gradient(largest)) * xp.sqrt(lax.stop_gradient(typical))
            )
            weights = weights.in_units(unit, 1.0)
        terms = terms._replace(capacity=own.limit / unit, allowance=terms.allowance / unit)
        if own.cvar is not None:
            risk = own.risk
            terms = terms._replace(risk=risk, safety_factor=normal.tail_factor(risk))
        elif own.penalty is None:
            factor = with_tangent_of(terms.safety_factor, own._as_chance().delta)
            terms = terms._replace(safety_factor=factor)
        else:
            terms = Terms(terms.capacity, terms.allowance, 1.0, 0.0, 0.0, own.penalty * unit)
        sign = -1 if self.at_most is None else 1
        return Requirement(weights, sign, self.measure, terms, lax.stop_gradient(unit))

    def __repr__(self) -> str:
        text = super().__repr__()
        return text if self.name is None else f"{text[:-1]}  name={self.name!r},\n)"
