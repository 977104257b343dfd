"""Builds a problem from the fields of a file and the user's options."""

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import to_array
from ..core.model import Number
from ..core.text import warn
from ..problems import ChanceConstrained, Knapsack, SimpleRecourse
from ..weights import Discrete, Gamma, LogNormal, MultivariateNormal, Normal, Scenarios, Weights
from .cells.numerals import plain_number, without_percent
from .cells.source import MAX_ITEMS
from .random_profit import MEASURES, profit_of
from .saved.own_format import IS_KNAPSACK, with_saved_risk

DISTRIBUTIONS: dict[str, Any] = {"normal": Normal, "gamma": Gamma, "lognormal": LogNormal}
REQUIREMENTS = ("penalty", "probability", "safety_factor")
FALLBACK = "_fallback_probability"
"""The option for a default probability, used only if nothing else gives a requirement."""
FALLBACK_CAPACITY = "_fallback_capacity"
"""The same for a capacity, where the bins will have their own."""
_MAX_DENSE_ITEMS = 5000
"""The most items for which `rho` is expanded into a full covariance."""


class DiscreteFields(NamedTuple):
    """What a table and its log say of discrete weights. Either may be None."""

    histories: Any
    presence: Any


def assemble(
    fields: dict[str, Any], given: dict[str, Any], distribution: str | None, constraints: list[Any]
) -> Any:
    """The problem. `given` overrides the file's capacity, standard deviations and requirement.

    A given profit serves only where the file has no rewards.
    """
    if fields.get(IS_KNAPSACK):
        if unused := given.keys() - {"profit", FALLBACK, FALLBACK_CAPACITY, *MEASURES} | (
            {"distribution"} if distribution else set()
        ):
            raise ValueError(
                f"a saved jk.Knapsack has no weights of its own, to which {min(unused)} could apply"
            )
        return Knapsack(profit_of(given | fields), constraints, names=_names_in(fields))
    given = dict(given)
    if any(fields.get(reward) is not None for reward in ("rate", "profit")):
        given.pop("profit", None)
    if (std := given.pop("std", None)) is not None:
        fields = _with_std(fields, std)
    elif fields.get("certain") is True and not fields.keys() & {"std", "variance"}:
        fields = fields | {"std": 0.0, "probability": 1.0}
    if given.keys() & set(REQUIREMENTS):
        fields = {
            name: value for name, value in fields.items() if name not in (*REQUIREMENTS, "risk")
        }
    fields = {name: value for name, value in (fields | given).items() if value is not None}
    if FALLBACK in fields and not fields.keys() & set(REQUIREMENTS):
        fields["probability"] = fields[FALLBACK]
    if FALLBACK_CAPACITY in fields:
        fields.setdefault("capacity", fields[FALLBACK_CAPACITY])
    weights = _weights(fields, distribution)
    if "capacity" not in fields:
        raise ValueError("there is no capacity: give --capacity, or capacity= in Python")
    asked = _one_of(
        fields, *REQUIREMENTS, hint=": give one as an option, such as --penalty 5 or penalty=5"
    )
    reward = _one_of(fields, "rate", "profit")
    fields["profit"] = profit_of(fields)
    kind: Any = SimpleRecourse if asked == "penalty" else ChanceConstrained
    problem = kind(
        weights,
        fields["capacity"],
        names=_names_in(fields),
        constraints=constraints,
        **{k: fields[k] for k in (asked, reward)},
    )
    return with_saved_risk(problem, fields)


def _names_in(fields: dict[str, Any]) -> Any:
    names = fields.get("names")
    if not isinstance(names, list | tuple | None):
        raise ValueError(f"names must be a list, not {names!r:.40}")
    return names


def _with_std(fields: dict[str, Any], std: Any) -> dict[str, Any]:
    """The fields with `std` for every item: a standard deviation, or a percentage of the mean."""
    has_histories = isinstance(own := fields.get("discrete"), DiscreteFields) and own.histories
    if has_histories or fields.keys() & {"weights", "covariance", "samples"}:
        raise ValueError(
            "--std is for items without a standard deviation, but these weights have their own"
        )
    if fields.keys() & {"std", "variance"}:
        warn("--std replaces the standard deviations that the file gives.")
    if isinstance(std, str):
        bare = without_percent(std)
        Number().check("std", number := plain_number(bare))
        std = number if bare == std else to_array("mean", fields.get("mean", 0)) * number / 100
    return {name: value for name, value in fields.items() if name != "variance"} | {"std": std}


def _one_of(fields: dict[str, Any], *options: str, hint: str = "") -> str:
    present = [name for name in options if name in fields]
    if len(present) != 1:
        found = " and ".join(present) or "none"
        raise ValueError(
            f"exactly one of {', '.join(options)} is needed, but there is {found}{hint}"
        )
    return present[0]


def _weights(fields: dict[str, Any], distribution: str | None) -> Weights:
    built = fields.get("weights")
    if isinstance(built, Weights) and not (distribution and built.independent and not built.finite):
        if distribution:
            raise ValueError(f"{type(built).__name__} weights cannot be read as {distribution}")
        return built
    if isinstance(built, Weights):
        fields = {"mean": built.mean, "std": built.std}
    if isinstance(fields.get("discrete"), DiscreteFields):
        return _discrete(fields, distribution)
    joint = next((name for name in ("samples", "covariance", "rho") if name in fields), None)
    if joint and distribution and (distribution != "normal" or joint == "samples"):
        what = "observations" if joint == "samples" else "correlations"
        raise ValueError(f"{distribution} weights cannot be combined with {what}")
    if joint == "samples":
        return Scenarios(fields["samples"])

    if "mean" not in fields:
        raise ValueError("there is no mean weight: the field must be called mean")
    mean = to_array("mean", fields["mean"])
    if mean.size > MAX_ITEMS:
        raise ValueError(f"{mean.size:,} items are more than the limit of {MAX_ITEMS:,}")
    if joint == "covariance":
        weights = MultivariateNormal(mean, fields["covariance"])
        if fields.keys() & {"std", "variance"}:
            _check_diagonal(Normal(mean, _std(fields)), weights)
        return weights
    independent = DISTRIBUTIONS[distribution or "normal"](mean, _std(fields))
    return _autocorrelated(independent, fields["rho"]) if joint else independent


def _discrete(fields: dict[str, Any], distribution: str | None) -> Discrete:
    """Discrete weights from each item's history or single weight, and its presence probability."""
    histories, presence = fields["discrete"]
    if distribution or fields.keys() & {"samples", "covariance", "rho"}:
        what = "presence" if histories is None else "a log without times"
        other = (
            f"{distribution} weights" if distribution else "a covariance or rows of observations"
        )
        raise ValueError(f"{what} makes the weights discrete, so it cannot go with {other}")
    if histories is None:
        if fields.keys() & {"std", "variance"} and np.any(_std(fields)):
            raise ValueError(
                "with presence, an item weighs either its mean or 0, but these have standard "
                "deviations too: give --std 0, or their past weights as a log without times"
            )
        histories = list(np.broadcast_to(fields.get("mean", 1.0), len(presence))[:, None])
    return Discrete.of_histories(histories, presence)


def _std(fields: dict[str, Any]) -> Any:
    hint = ": give it with --std, such as --std 10%" * ("std" not in fields)
    if _one_of(fields, "std", "variance", hint=hint) == "std":
        return fields["std"]
    variance = to_array("variance", fields["variance"])
    Number(("item",) if variance.ndim else ()).check("variance", variance)
    return np.sqrt(variance.astype(np.float64))


def _check_diagonal(table: Normal, weights: MultivariateNormal) -> None:
    stated = np.asarray(table.std)
    implied = np.sqrt(
        np.maximum(np.diagonal(np.asarray(weights.covariance), axis1=-2, axis2=-1), 0)
    )
    if (differs := np.abs(stated - implied) > 0.01 * np.maximum(stated, implied)).any():
        at = tuple(np.argwhere(differs)[0])
        raise ValueError(
            f"item {at[-1]} has the standard deviation {stated[at]:g}, but the covariance gives "
            f"it {implied[at]:g}; is that a matrix of correlations, or in another order?"
        )


def _autocorrelated(weights: Normal, rho: Any) -> MultivariateNormal:
    """The weights with the correlation rho**|i − j| between items i and j."""
    if type(rho) not in (int, float) or not -1 <= rho <= 1:
        raise ValueError(f"rho must be a number between -1 and 1, not {rho!r:.40}")
    if weights.size > _MAX_DENSE_ITEMS or weights.batch_shape:
        raise ValueError(
            f"rho makes a full covariance, for which the limit is {_MAX_DENSE_ITEMS:,} items"
        )
    index = np.arange(weights.size)
    std = np.asarray(weights.std)
    return MultivariateNormal(
        weights.mean, float(rho) ** np.abs(index - index[:, None]) * np.outer(std, std)
    )
