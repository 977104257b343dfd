"""The penalty and the probability that give the two relaxations the same optimal selection.

Both optima depend on the price a of mean load and the capacity's z-score alone. They coincide when
a = penalty · (1 − probability).
"""

import jax.numpy as jnp
from jax import Array

from ..core.arrays import safe_divide
from ..problems import ChanceConstrained, SimpleRecourse
from ..relaxation import Newton, relax


def matching_penalty(problem: ChanceConstrained) -> Array:
    """The penalty under which the relaxed recourse problem chooses as this one does.

    It is 0 if the constraint is slack, and infinite at probability 1. Needs normal weights.

    >>> import jaxknap as jk
    >>> round(float(jk.matching_penalty(jk.cohn_barnhart(probability=0.6))), 2)
    4.86
    """
    if not isinstance(problem, ChanceConstrained):
        raise ValueError(
            f"matching_penalty needs a ChanceConstrained, not {type(problem).__name__}"
        )
    solution = relax(problem, Newton())
    price = solution.stats["capacity_price"]
    risk = problem.risk.astype(price.dtype)
    return jnp.where(solution.ok, jnp.where(risk > 0, safe_divide(price, risk), jnp.inf), jnp.nan)


def matching_probability(problem: SimpleRecourse) -> Array:
    """The probability under which the relaxed chance-constrained problem chooses as this one does.

    A small penalty gives less than 0.5, which `ChanceConstrained` does not take. Needs normal weights.

    >>> import jaxknap as jk
    >>> round(float(jk.matching_probability(jk.cohn_barnhart(penalty=5))), 2)
    0.61
    """
    if not isinstance(problem, SimpleRecourse):
        raise ValueError(
            f"matching_probability needs a SimpleRecourse, not {type(problem).__name__}"
        )
    solution = relax(problem, Newton())
    price = solution.stats["capacity_price"]
    penalty = jnp.asarray(problem.penalty, price.dtype)
    return jnp.where(
        solution.ok, jnp.where(penalty > 0, 1 - safe_divide(price, penalty), 0), jnp.nan
    )
