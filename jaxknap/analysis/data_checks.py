"""What reports say about drift, and about too few observations. Each takes one resource."""

import math

import numpy as np

from ..core.text import item_names
from ..problems import ChanceConstrained, Problem
from ..weights import Discrete, Scenarios

_GROWTH = (2, 5, 10)
"""The increases of all weights, in percent, at which reports show the risk."""


def risks_if_grown(problem: Problem, x: np.ndarray) -> dict[str, float] | None:
    """The risk of `x` on the scenarios if all weights grow by each percentage in `_GROWTH`.

    A backtest cannot foresee a drift that has not begun, but this shows how much drift would
    matter. Returns None unless the weights are `Scenarios`.
    """
    if not isinstance(problem.weights, Scenarios):
        return None
    return risks_of_loads(problem, (np.asarray(problem.weights.samples, np.float64) @ x)[None])


def risks_of_loads(problem: Problem, loads: np.ndarray) -> dict[str, float]:
    """The largest risk among several selections, at each percentage in `_GROWTH`.

    `loads` has a row for each selection and a column for each scenario.
    """
    max_load = problem.resource.largest_fitting_load()
    risks = (
        (loads > max_load / (1 + percent / 100)).mean(axis=1).max(initial=0) for percent in _GROWTH
    )
    return {f"{percent}%": float(risk) for percent, risk in zip(_GROWTH, risks, strict=True)}


def too_few_scenarios(problem: Problem) -> str | None:
    """A warning if a chance constraint has too few scenarios to estimate its risk.

    If k overloads are allowed, the fraction of overloaded scenarios has a relative standard error
    of 1/√k, even before the search favours selections that were lucky. The usual rule of thumb asks
    for k ≥ 10.
    """
    if not (isinstance(problem, ChanceConstrained) and isinstance(problem.weights, Scenarios)):
        return None
    risk = problem.resource.host_terms().risk
    count = len(problem.weights.samples)
    if risk * count >= 10 - 1e-6:
        return None
    needed = f"about {math.ceil(10 / risk - 1e-6):,} would" if risk else "no number would"
    return (
        f"{count:,} rows are too few to support a probability of {100 * (1 - risk):.6g}% "
        f"({needed}): expect a higher risk on new data, and check it with jaxknap backtest."
    )


def too_short_histories(problem: Problem) -> str | None:
    """A warning if some histories are too short for the required probability.

    A new weight exceeds all n earlier ones with probability 1/(n + 1). So a history shorter than
    about 1/risk has an unobserved tail whose probability is larger than the risk.
    """
    if not (isinstance(problem, ChanceConstrained) and isinstance(problem.weights, Discrete)):
        return None
    risk = 1 - float(problem.probability)  # type: ignore[arg-type]
    lengths = list(map(len, problem.weights.histories()[0]))
    short = [item for item, length in enumerate(lengths) if risk * (length + 1) < 1 - 1e-6]
    if not short:
        return None
    names = item_names(problem.names, problem.size)
    shortest = min(short, key=lengths.__getitem__)
    count = len({names[item] for item in short})
    needed = (
        f"about {math.ceil(1 / risk - 1 - 1e-6):,} weights would" if risk else "no length would"
    )
    return (
        f"{count:,} of {len(set(names)):,} histories are too short to support a probability of "
        f"{100 * (1 - risk):.6g}% ({needed}; {names[shortest]!r} has {lengths[shortest]:,}): "
        f"expect a higher risk on new data, and check it with jaxknap backtest."
    )
