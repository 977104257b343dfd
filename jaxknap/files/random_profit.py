"""A `RandomProfit` from a file's fields and the user's options."""

from typing import Any

import numpy as np

from ..core.arrays import to_array
from ..core.model import Number
from ..core.text import warn
from ..problems import RandomProfit
from ..weights import Normal, Scenarios

MEASURES = {"profit_probability": "probability", "profit_cvar": "cvar"}
"""The options, and the argument of `RandomProfit` that each gives."""
_OPTIONS = "--profit-probability or --profit-cvar (profit_probability=, profit_cvar=)"


class ProfitError(ValueError):
    """It concerns no resource, though the table is read for each."""


def profit_of(fields: dict[str, Any]) -> Any:
    """The `profit` of a problem. `fields` includes the options. A cost has been subtracted."""
    try:
        return _profit_of(fields)
    except ValueError as error:
        raise ProfitError(error) from None


def _profit_of(fields: dict[str, Any]) -> Any:
    profit = fields.get("profit")
    asked = {measure: fields[option] for option, measure in MEASURES.items() if option in fields}
    if len(asked) > 1:
        raise ValueError(f"give {_OPTIONS}, not both")
    if isinstance(profit, RandomProfit):
        return RandomProfit(profit.weights, **asked) if asked else profit
    if not asked:
        if "profit_samples" in fields:
            raise ValueError(f"observations of the profits need {_OPTIONS}")
        if "profit_std" in fields:
            warn(
                f"profit_std is not used, so profits count as certain. To use it, give {_OPTIONS}."
            )
        return profit
    if "profit_samples" in fields:
        return RandomProfit(Scenarios(fields["profit_samples"] + profit), **asked)
    if profit is None:
        raise ValueError("a random profit needs a profit for each item, not a rate")
    if "profit_std" not in fields:
        raise ValueError(
            f"{_OPTIONS} needs the profits' standard deviations: name their column with "
            "--column profit_std=HEADER, or give past profits with --observations profit=FILE"
        )
    std = to_array("profit_std", fields["profit_std"])
    Number(("item",) if std.ndim else ()).check("profit_std", std)
    mean = to_array("profit", profit)
    return RandomProfit(
        Normal(mean if mean.ndim else np.broadcast_to(mean, std.shape), std), **asked
    )
