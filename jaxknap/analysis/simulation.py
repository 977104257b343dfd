"""`simulate`: the value, load and risk of a given selection, by Monte Carlo simulation.

1. Draw the weights in batches, so that memory stays bounded.
2. Compute the value, load and overload of each draw.
3. Merge each batch's means and sums of squares into running totals, by the pairwise update of Chan,
   Golub and LeVeque (1979).
4. Derive the standard errors from the variances.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.arrays import Numbers, checked_integer, safe_divide, safe_sqrt
from ..core.model import describe, over_batch
from ..core.programs import FrugalJit
from ..problems import BaseProblem, Knapsack, Problem
from ..problems.resources import Requirement
from ..problems.rows import single_rows
from ..relaxation.api import typed_key
from ..weights.base import with_scores
from .evaluation import (
    checked_selection,
    constraint_figures,
    raise_if_invalid,
    sanitised_member,
)
from .figures import Evaluation, Load, figures_of_first, figures_of_profit
from .simulated_profit import simulated_profit

_ENTRIES = 2**18
"""About how many weights one batch member draws at a time."""


class Simulation(Evaluation):
    """An `Evaluation` estimated from samples.

    Attributes:
        standard_error: an `Evaluation` that holds the standard error of each figure.

    >>> import jax, jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> found = jk.simulate(problem, [0, 1, 1], key=jax.random.key(0))
    >>> bool(abs(found.load - 50) < 4 * found.standard_error.load)
    True
    """

    standard_error: Evaluation

    def _describe(self, name: str) -> str:
        return f"{describe(getattr(self, name))} ± {describe(getattr(self.standard_error, name))}"


def simulate(
    problem: Problem | Knapsack, x: Numbers, *, key: Array, samples: int = 100_000
) -> Simulation:
    """The figures of `evaluate` by Monte Carlo simulation, for any weights and in bounded memory.

    Each resource has draws of its own, but all on equally many scenarios share them. A CVaR or a
    `RandomProfit` needs memory for one total of each draw.

    Args:
        problem: one problem, or a batch along leading axes.
        x: the selection, from 0 to 1, of shape (..., n).
        key: a JAX random key.
        samples: how many draws; 100,000 by default.

    Returns:
        A `Simulation`.

    References:
        For the expectations that it estimates: Kosuch and Lisser, "Problèmes relaxés du sac-à-dos
        stochastique statique", equations 1 and 5.

    >>> import jax, jaxknap as jk
    >>> problem = jk.SimpleRecourse(jk.Gamma([10, 20], [3, 4]), 35, penalty=10, rate=[6, 5])
    >>> result = jk.simulate(problem, [1, 1], key=jax.random.key(0))
    >>> round(float(result.fit_probability), 2), round(float(result.standard_error.load), 3)
    (0.84, 0.016)
    """
    x = checked_selection(problem, x)
    samples = checked_integer("samples", samples, least=2)
    return raise_if_invalid(
        problem, _simulate(problem.replace(names=None), x, typed_key(key, "simulate"), samples)
    )


@partial(FrugalJit, static_argnums=(3,))
def _simulate(problem: Any, x: Array, key: Array, samples: int) -> Simulation:
    def member(given: Problem, x: Array, key: Array) -> Simulation:
        problem, x, valid = sanitised_member(given, x)
        if problem.is_general:
            found = _of_resources(problem, given, x, key, samples)
            return jax.tree.map(lambda figure: jnp.where(valid, figure, jnp.nan), found)
        weight_unit, profit_unit = problem.units()
        allowance = problem.resource.allowance(given.resource.single) / weight_unit
        scaled = problem.in_units(weight_unit, profit_unit)
        observe = partial(_observe_own, scaled, x, allowance)
        mean, variance = _moments(observe, key, samples, problem.size)
        value, load, square, overload, over = mean
        errors = safe_sqrt(variance / samples)
        std = safe_sqrt(square)

        def figures(value: Array, *rest: Array) -> list[Array]:
            scaled = [value * profit_unit, *(weight_unit * load for load in rest[:3]), *rest[3:]]
            return [jnp.where(valid, figure, jnp.nan) for figure in scaled]

        error_of_std = safe_divide(errors[2], 2 * std)
        error = Evaluation(*figures(*errors[:2], error_of_std, errors[3], errors[4], errors[4]))
        fields: list = [*figures(value, load, std, overload, 1 - over, over), error]
        rows = constraint_figures(
            problem, x, single_rows(given.constraints) | given.resource.single
        )
        rows = {name: jnp.where(valid, figure, jnp.nan) for name, figure in rows.items()}
        return Simulation(*fields, **rows)

    return over_batch(member, problem, (x, 1), (key, 0))


def _observe_own(problem: Problem, x: Array, allowance: Array, key: Array, count: int) -> Array:
    """For each draw: value, load, (load − its mean)², overload, and an indicator of overload."""
    weights = problem.weights.sampler()(key, count)
    centre = jnp.sum(problem.weights.mean * x)
    load = jnp.sum(weights * x[None], axis=1)
    gains = problem.expected_profit[None] if problem.rate is None else problem.rate[None] * weights
    over = load - problem.capacity > allowance
    overload = jnp.where(over, load - problem.capacity, 0)
    value = jnp.sum(gains * x[None], axis=-1) - problem.resource.cost_of(overload)
    observed = jnp.stack([value, load, (load - centre) ** 2, overload, over.astype(x.dtype)])
    return with_scores(problem.weights, weights, observed)


def _draws(asked: Requirement, position: int, key: Array, count: int) -> Array:
    is_paired = asked.weights.scenarios is not None
    return asked.weights.sampler()(jax.random.fold_in(key, 0 if is_paired else 1 + position), count)


def _tail_edge(asked: Requirement, position: int, x: Array, key: Array, samples: int) -> Array:
    """The quantile of the excess over the limit at which a CVaR's tail begins."""
    batches, count = _batches(samples, len(x))
    weights, terms, x = lax.stop_gradient((asked.weights, asked.terms, x))
    asked = asked._replace(weights=weights, terms=terms)

    def loads(index: Array) -> Array:
        return jnp.sum(_draws(asked, position, jax.random.fold_in(key, index), count) * x[None], 1)

    excess = asked.sign * (
        lax.map(loads, jnp.arange(batches)).ravel()[:samples] - asked.terms.capacity
    )
    return jnp.quantile(excess, 1 - asked.terms.risk, method="higher")


def _of_resources(
    problem: BaseProblem, given: BaseProblem, x: Array, key: Array, samples: int
) -> Simulation:
    requirements = problem.requirements(given)
    members = requirements.members
    edges = {
        k: _tail_edge(asked, k, x, key, samples)
        for k, asked in enumerate(members)
        if asked.measure == "cvar"
    }

    def observe(key: Array, count: int) -> Array:
        """The value; and for each resource, its rows of `_observe_own`, of a CVaR and a Joint."""
        value = jnp.full(count, 0 if problem.random_profit else problem.total_profit(x))
        rows = []
        overs = []
        for k, asked in enumerate(members):
            draws = _draws(asked, k, key, count)
            load = jnp.sum(draws * x[None], axis=1)
            excess = asked.sign * (load - asked.terms.capacity)
            overs.append(excess > asked.terms.allowance)
            overload = jnp.where(overs[-1], excess, 0)
            tail = jnp.zeros_like(load)
            if k in edges:  # the formula of Rockafellar and Uryasev
                beyond = jnp.where(excess > edges[k], excess - edges[k], 0)
                tail = edges[k] + safe_divide(beyond, asked.terms.risk)
            square = (load - jnp.sum(asked.weights.mean * x)) ** 2
            own = jnp.stack([load, square, overload, overs[-1].astype(x.dtype), tail])
            rows.append(with_scores(asked.weights, draws, own))
            value = value - asked.terms.penalty * rows[-1][2]
        for k in range(len(members)):
            fails = jnp.any(jnp.stack([overs[j] for j in requirements.span_of(k)]), axis=0)
            rows[k] = jnp.concatenate([rows[k], (~fails).astype(x.dtype)[None]])
        return jnp.concatenate([value[None], *rows]).astype(x.dtype)

    mean, variance = _moments(observe, key, samples, problem.size)
    errors = safe_sqrt(variance / samples)
    loads = []
    load_errors = []
    tables = zip(members, mean[1:].reshape(-1, 6), errors[1:].reshape(-1, 6), strict=True)
    for k, (asked, own, error) in enumerate(tables):
        load, square, overload, over, tail, jointly = own
        std = safe_sqrt(square)
        cvar = asked.terms.capacity + asked.sign * tail
        as_load = partial(_as_load, asked, any(k in span for span in requirements.joints))
        loads.append(as_load((load, std, overload, cvar), 1 - over, over, jointly))
        sizes = (error[0], safe_divide(error[1], 2 * std), error[2], error[4])
        load_errors.append(as_load(sizes, error[3], error[3], error[5]))
    value, value_error = mean[0], errors[0]
    figures: Any = figures_of_first(loads, value) | {"_loads": tuple(loads)}
    figure_errors: Any = figures_of_first(load_errors, value) | {"_loads": tuple(load_errors)}
    if (risk := problem.profit_risk(given)) is not None:
        batches, count = _batches(samples, len(x))
        # The resources' keys come from the first `batches` indices, so these draws are independent.
        keys = jax.random.split(jax.random.fold_in(key, batches), batches)
        own, error = simulated_profit(risk, x, keys, count, samples)
        value, value_error = value + own[-1], safe_sqrt(value_error**2 + error[-1] ** 2)
        figures |= figures_of_profit(risk.measure, *own)
        figure_errors |= figures_of_profit(risk.measure, *error)
    figures |= constraint_figures(problem, x, single_rows(given.linear_constraints))
    return Simulation(value, **figures, standard_error=Evaluation(value_error, **figure_errors))


def _as_load(
    asked: Requirement, is_joint: bool, sizes: tuple, fits: Array, over: Array, jointly: Array
) -> Load:
    load, std, overload, cvar = (asked.unit * size for size in sizes)
    cvar = cvar if asked.measure == "cvar" else None
    return Load(load, std, overload, fits, over, cvar, jointly if is_joint else None)


def _batches(samples: int, size: int) -> tuple[int, int]:
    """How many batches there are, and how many draws each has."""
    count = -(-samples // -(-samples * size // _ENTRIES))
    return -(-samples // count), count


def _moments(
    observe: Callable[[Array, int], Array], key: Array, samples: int, size: int
) -> tuple[Array, Array]:
    """The mean and the variance of each row of `observe(key, number of draws)`."""
    batches, batch_size = _batches(samples, size)
    like = jax.eval_shape(lambda key: observe(key, batch_size)[:, 0], key)
    dtype = like.dtype

    @jax.checkpoint
    def merge(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        """Chan's update of the mean and the sum of squared deviations."""
        mean, squares = state
        before = jnp.minimum(index.astype(dtype) * batch_size, samples)
        wanted = (jnp.arange(batch_size, dtype=dtype) < samples - before).astype(dtype)[None]
        count = jnp.sum(wanted, dtype=dtype)
        observed = observe(jax.random.fold_in(key, index), batch_size)
        batch_mean = observed[:, 0] + safe_divide(
            jnp.sum((observed - observed[:, :1]) * wanted, axis=1), count
        )
        fraction = count / (before + count)
        squares += (
            jnp.sum((observed - batch_mean[:, None]) ** 2 * wanted, axis=1)
            + (batch_mean - mean) ** 2 * before * fraction
        )
        return (mean + fraction * (batch_mean - mean), squares), None

    zeros = jnp.zeros(like.shape, dtype)
    (mean, squares), _ = lax.scan(merge, (zeros, zeros), jnp.arange(batches))
    return mean, squares / (samples - 1)
