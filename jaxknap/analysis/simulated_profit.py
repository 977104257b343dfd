"""The figures of a random profit from draws, with their standard errors."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import safe_divide, safe_sqrt
from ..problems import ProfitRisk


def simulated_profit(
    risk: ProfitRisk, x: Array, keys: Array, count: int, samples: int
) -> tuple[Array, Array]:
    """The mean, the standard deviation and the quantile or CVaR; and the error of each.

    Each of the `keys` gives `count` draws, of which the first `samples` are used.
    """
    draw = risk.weights.sampler()
    totals = lax.map(jax.checkpoint(lambda key: jnp.sum(draw(key, count) * x[None], 1)), keys)
    worst_first = jnp.sort(totals.ravel()[:samples])
    mean, mean_error = _mean(worst_first)
    variance, variance_error = _mean((worst_first - mean) ** 2)
    std = safe_sqrt(variance)
    tail_risk = risk.terms.risk
    if risk.measure == "probability" and risk.weights.scenarios is not None:
        # The middle of that scenario's step. At its edge, half of all runs would give a neighbour.
        tail_risk = (risk.terms.overloads + 0.5) / len(risk.weights.scenarios)

    def at(place: Array) -> Array:
        return worst_first[jnp.clip(jnp.floor(place), 0, samples - 1).astype(int)]

    place = lax.stop_gradient(tail_risk) * samples
    tail = at(place)
    if risk.measure == "cvar":  # the formula of Rockafellar and Uryasev
        below, error = _mean(jnp.where(worst_first < tail, tail - worst_first, 0))
        tail, tail_error = tail - safe_divide(below, tail_risk), safe_divide(error, tail_risk)
    else:  # the number of draws below the true quantile is binomial
        spread = 2 * safe_sqrt(place * (1 - place / samples))
        tail_error = (at(place + spread) - at(place - spread)) / 4
    errors = (mean_error, safe_divide(variance_error, 2 * std), tail_error)
    figures = risk.unit * jnp.stack([jnp.stack([mean, std, tail]), jnp.stack(errors)])
    return figures[0].astype(x.dtype), figures[1].astype(x.dtype)


def _mean(values: Array) -> tuple[Array, Array]:
    """With its standard error. Equal values give exactly that value, and an error of 0."""
    shifted = values - values[0]
    return values[0] + shifted.mean(), safe_sqrt(shifted.var(ddof=1) / len(values))
