"""The penalty that matches a probability, and the reverse.

A penalty and a probability match if the optimum of the recourse problem's relaxation fits with that
probability. The multiplier of the mean load is then a = penalty · (1 − probability). The two
problems' optima are close, but differ: a penalty charges more for the standard deviation, so it
spreads the selection over slightly more items.

`matching_probability` reads the probability from a. `matching_penalty` inverts that:

1. Rescale the problem, so that its weights and profits are near 1.
2. Bisect on the logarithm of the penalty, with one relaxation for each step.
3. Differentiate the root by the implicit function theorem.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..core import programs
from ..core.arrays import by_precision, safe_divide
from ..core.model import over_batch
from ..problems import ChanceConstrained, Problem, SimpleRecourse, require_one_resource
from ..relaxation import Newton, relax


def matching_probability(problem: SimpleRecourse) -> Array:
    """The probability with which the relaxed optimum fits. Differentiable.

    Args:
        problem: a `SimpleRecourse` with normal weights, or a batch.

    Returns:
        The probability. A small penalty gives less than 0.5, which `ChanceConstrained` does not
        take.

    References:
        For the equivalence of a penalty and a probability: Kosuch and Lisser, "Problèmes relaxés du
        sac-à-dos stochastique statique", section IV.

    >>> import jaxknap as jk
    >>> round(float(jk.matching_probability(jk.cohn_barnhart(penalty=5))), 3)
    0.602
    """
    if not isinstance(problem, SimpleRecourse):
        raise ValueError(
            f"matching_probability needs a SimpleRecourse, not {type(problem).__name__}"
        )
    _require_newton("matching_probability", problem)
    return 1 - _risk(problem)


def matching_penalty(problem: ChanceConstrained) -> Array:
    """The penalty whose `matching_probability` is this problem's. Differentiable too.

    Args:
        problem: a `ChanceConstrained` with normal weights, or a batch.

    Returns:
        The penalty: 0 if all profitable items fit often enough, and infinite at probability 1.

    References:
        For the equivalence of a penalty and a probability: Kosuch and Lisser, "Problèmes relaxés du
        sac-à-dos stochastique statique", section IV.

    >>> import jaxknap as jk
    >>> round(float(jk.matching_penalty(jk.cohn_barnhart(probability=0.6))), 2)
    4.97
    """
    if not isinstance(problem, ChanceConstrained):
        raise ValueError(
            f"matching_penalty needs a ChanceConstrained, not {type(problem).__name__}"
        )
    _require_newton("matching_penalty", problem)
    problem.check()
    return _penalty(problem.replace(names=None))


def _require_newton(name: str, problem: Problem) -> None:
    """Only the multipliers from `Newton` are accurate enough for matching."""
    require_one_resource(name, problem)
    if not Newton.takes(problem):
        raise ValueError(
            f"{name} needs normal weights, not {type(problem.weights).__name__}: "
            "approximate them with weights.normal_fit()"
        )


def _risk(problem: SimpleRecourse) -> Array:
    """The relaxed optimum's probability of overload; NaN if the solve failed."""
    # The risk a / penalty is undefined at a penalty of 0, but a tiny penalty has the same optimum.
    penalty = jnp.asarray(problem.penalty, problem.dtype)
    penalty = jnp.where(penalty == 0, by_precision(penalty, 1e-50, 1e-20), penalty)
    solution = relax(problem.replace(penalty=penalty), Newton())
    return jnp.where(solution.ok, solution.stats["capacity_price"] / penalty, jnp.nan)


@programs.jit
def _penalty(problem: ChanceConstrained) -> Array:
    def member(problem: ChanceConstrained) -> Array:
        problem, valid = problem.sanitised()
        weight_unit, profit_unit = problem.units()
        problem = problem.in_units(weight_unit, profit_unit)
        risk = problem.risk
        profit = problem.expected_profit
        span = by_precision(risk, 80.0, 25.0)

        def excess(log_penalty: Array) -> Array:
            recourse = SimpleRecourse(
                problem.weights, problem.capacity, jnp.exp(log_penalty), profit=profit
            )
            return _risk(recourse.replace(constraints=problem.constraints)) - risk

        def bisect(function: Callable[[Array], Array], middle: Array) -> Array:
            def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
                point, step = state
                return point + jnp.where(function(point) > 0, step, -step), step / 2

            return lax.fori_loop(
                0, int(by_precision(risk, 56, 27)), halve, (middle, middle + span / 2)
            )[0]

        root = lax.custom_root(
            excess,
            jnp.zeros_like(risk),
            bisect,
            lambda g, y: safe_divide(1, g(jnp.ones_like(y))) * y,
        )
        penalty = jnp.where(root < 1 - span, 0, jnp.exp(root) * (profit_unit / weight_unit))
        return jnp.where(
            valid, jnp.where((risk > 0) & (root < span - 1), penalty, jnp.inf), jnp.nan
        )

    return over_batch(member, problem)
