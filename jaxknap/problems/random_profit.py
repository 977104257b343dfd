"""`RandomProfit`: uncertain profits, judged by a quantile or by the CVaR of their total."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from ..core.arrays import Numbers, is_traced, safe_divide
from ..core.backend import matmul, xp
from ..core.model import Model, Number
from ..weights import Weights
from ..weights.base import Terms
from .resources import Requirement, Resource
from .resources.chance import as_counted, stored_risk


class RandomProfit(Model):
    """Random profits R, as the `profit` of any problem, which then maximises a bad outcome of R·x.

    Give one of `probability` and `cvar`. The profits are independent of all weights, and expected
    penalties are subtracted.

    Args:
        weights: the profits' distribution: `Normal`, `MultivariateNormal` or `Scenarios`. Means may
            be negative.
        probability: p, from 0.5 to 1. Maximise the profit that is reached with probability p. An
            array is a batch.
        cvar: a level α from 0 to 1. Maximise the mean of the worst 1 − α. An array is a batch.

    References:
        Kataoka, "A stochastic programming model", 1963.

        For the CVaR: Rockafellar and Uryasev, "Optimization of conditional value-at-risk", 2000.

    >>> import jaxknap as jk
    >>> returns = jk.RandomProfit(jk.Normal([60, 50, 45], [30, 3, 4]), probability=0.95)
    >>> best = jk.solve(jk.Knapsack(returns, [jk.Limit(1, at_most=2)]))
    >>> best.x.tolist(), round(float(best.value), 2)
    ([0.0, 1.0, 1.0], 86.78)
    """

    weights: Weights
    probability: Array | None
    cvar: Array | None
    _risk: Array | None
    """As in `Resource`."""

    numbers: ClassVar = {name: Resource.numbers[name] for name in ("probability", "cvar", "_risk")}

    def __init__(
        self, weights: Weights, *, probability: Numbers = None, cvar: Numbers = None
    ) -> None:
        if not isinstance(weights, Weights):
            raise ValueError(
                "RandomProfit needs a distribution such as jk.Normal(mean, std), not "
                f"{type(weights).__name__}: give certain profits as they are"
            )
        if not (
            weights.is_built_in and (weights.has_safety_factor or weights.scenarios is not None)
        ):
            raise ValueError(
                f"RandomProfit takes normal profits or scenarios, not {type(weights).__name__}: "
                "give it jk.Scenarios(weights.sample(key, count))"
            )
        if (probability is None) == (cvar is None):
            raise ValueError("give exactly one of probability= and cvar=")
        measure = "cvar" if probability is None else "probability"
        level = as_counted(cvar if probability is None else probability, weights)
        self.weights = weights
        self.probability = self.cvar = None
        setattr(self, measure, *self._accept(weights, **{measure: level}))
        self._risk = stored_risk(level, weights.dtype)
        labels = [a._replace(argument=f"the profit's {a.argument}") for a in self.pandas_labels]
        self._remember_labels(labels)

    @property
    def measure(self) -> str:
        """The name of the field that is set."""
        return "cvar" if self.probability is None else "probability"

    @property
    def is_concave(self) -> bool:
        """Whether the objective is concave in x. A quantile of scenarios is not."""
        return self.probability is None or self.weights.has_safety_factor

    def asking(self, measure: str, level: Any) -> Self:
        """An unchecked copy with this measure in place of its own."""
        return self.replace(**dict.fromkeys(self.numbers) | {measure: level})

    def risk(self, given: "RandomProfit | None" = None) -> "ProfitRisk":
        """That of one valid batch member. `given` is as for `Resource.requirement`."""
        asked = self._as_demand().requirement((given or self)._as_demand())
        return ProfitRisk(asked.weights, self.measure, asked.terms, asked.unit)

    def _as_demand(self) -> Resource:
        """A resource with the same measure on its lower tail."""
        level = getattr(self, self.measure)
        fields = {name: getattr(self, name, None) for name in (*Resource.numbers, "weights")}
        return Resource.unchecked(**fields | {"at_least": xp.zeros_like(level), "name": None})

    # The distribution declares its numbers as those of weights. Here they are profits.

    def walk(self) -> Iterator[tuple[str, Number, Any]]:
        for name, number, value in self.weights.walk():
            yield name, _as_profit(number), value
        yield from super().walk()

    def map(self, function: Callable[[Any, Number], Any]) -> Self:
        weights = self.weights.map(lambda value, number: function(value, _as_profit(number)))
        return super().map(function).replace(weights=weights)

    def check(self) -> None:
        for name, number, value in self.walk():
            number.check(f"the profit's {name}", value)
        if self.weights.scenarios is None and not is_traced(self.weights):
            self.weights._check_together()

    def _valid_together(self) -> Array:
        """The only such rule of scenarios is that their means are not negative."""
        return (
            xp.array(True) if self.weights.scenarios is not None else self.weights._valid_together()
        )

    def __repr__(self) -> str:
        weights = repr(self.weights).replace("\n", "\n  ")
        return super().__repr__().replace("(\n", f"(\n  {weights},\n", 1)


def refuse_distribution(profit: Any) -> None:
    if isinstance(profit, Weights):
        raise ValueError(
            "random profits need a measure of risk: give jk.RandomProfit(distribution, "
            "probability=0.95), or their means"
        )


def _as_profit(number: Number) -> Number:
    return number.of_any_sign._replace(weight=0, profit=number.weight)


class ProfitRisk(NamedTuple):
    """A valid `RandomProfit`, with `weights` measured in `unit`s. It runs in JAX or in NumPy."""

    weights: Any
    measure: str
    terms: Terms
    """For normal profits, the objective is their mean less `safety_factor` standard deviations."""
    unit: Any

    @property
    def barred(self) -> Array:
        """Marks the uncertain normal items, if the level is 1: their worst outcome is −∞."""
        return (self.weights.std > 0) & self.terms.asks_certainty & self.weights.has_safety_factor

    @property
    def is_concave(self) -> bool:
        """As for a `RandomProfit`."""
        return self.measure == "cvar" or self.weights.has_safety_factor

    def slopes(self, x: Array) -> Array:
        """The gradient of `value`. For a quantile of scenarios, the mean of those around it."""
        weights = self.weights
        if weights.has_safety_factor:
            exposure = weights.covariance_times(x) * safe_divide(1, weights.load(x)[1])
            return self.unit * (weights.mean - self.terms.safety_factor * exposure)
        risk = self.terms.risk if self.measure == "cvar" else xp.minimum(2 * self.terms.risk, 1)
        worst_first = weights.scenarios[xp.argsort(matmul(weights.scenarios, x))]
        return self.unit * matmul(weights.tail_weights(risk), worst_first)

    def moments(self, x: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the total profit."""
        mean, std = self.weights.load(x)
        return self.unit * mean, self.unit * std

    def value(self, x: Array) -> Array:
        """The quantile or the CVaR of the total profit."""
        weights = self.weights
        if weights.has_safety_factor:
            mean, std = self.moments(x)
            is_barred = xp.any(self.barred & (x > 0))
            return xp.where(is_barred, -xp.inf, mean - self.terms.safety_factor * std)
        if self.measure == "cvar":
            return self.unit * weights.tail_mean(x, self.terms.risk, -1)[0]
        worst_first = xp.sort(matmul(weights.scenarios, x))
        return self.unit * worst_first[xp.asarray(self.terms.overloads).astype(int)]

    def as_linear_less_cost(self) -> tuple[Array, Requirement | None]:
        """Certain profits, and the convex cost that the objective subtracts from their total.

        Let L be the mean profit less the outcome. A normal L has E[L⁺] = std/√(2π), so its cost is
        a penalty beyond a capacity of 0. For the CVaR of scenarios, the cost is the CVaR of L.

        A quantile of scenarios has no convex cost, and its profits give only an upper bound. It is
        the least of the best S − k totals, and so at most their mean. That in turn is at most the
        sum of what each item earns on average in its own best S − k scenarios.
        """
        weights = self.weights
        terms = self.terms
        zero = xp.zeros_like(self.unit)
        if weights.has_safety_factor:
            penalty = math.sqrt(2 * math.pi) * terms.safety_factor * self.unit
            loss = weights.replace(mean=xp.zeros_like(weights.mean))
            cost = Requirement(
                loss, 1, "penalty", Terms(zero, 0.0, 1.0, 0.0, 0.0, penalty), self.unit
            )
        elif self.measure == "cvar":
            loss = weights.replace(samples=weights.mean[None] - weights.scenarios)
            terms = Terms(zero, 0.0, terms.risk, 0.0, 0.0, self.unit)
            cost = Requirement(loss, 1, "cvar_cost", terms, self.unit)
        else:
            is_kept = xp.arange(len(weights.scenarios))[:, None] >= terms.overloads
            kept = xp.where(is_kept, xp.sort(weights.scenarios, axis=0), 0)
            return self.unit * xp.sum(kept, axis=0) / (len(kept) - terms.overloads), None
        return self.unit * weights.mean, cost
