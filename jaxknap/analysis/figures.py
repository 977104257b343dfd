"""What `evaluate` returns."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ..core.backend import xp
from ..core.model import describe

OF_A_LOAD = ("load", "load_std", "overload", "fit_probability", "overload_probability")
OF_A_PROFIT = ("profit_mean", "profit_std", "profit_quantile", "profit_cvar")


class Load(eqx.Module):
    """The figures of one resource. For `at_least`, the overload is the shortfall."""

    load: Array
    load_std: Array
    overload: Array
    fit_probability: Array
    overload_probability: Array
    cvar: Array | None = None
    """None unless the resource limits it."""
    joint_probability: Array | None = None
    """The probability that all resources of its `Joint` hold; None outside one."""
    _holds: Array | None = eqx.field(default=None, kw_only=True)
    """1 or 0. As a float it lets `jax.jacobian` take a whole `Evaluation`."""

    @property
    def holds(self) -> Array:
        """Whether the resource or its `Joint` holds, as `solve` decides it. True for a penalty."""
        if self._holds is None:
            raise AttributeError("samples cannot show that a resource holds: use jk.evaluate")
        return self._holds == 1

    def __repr__(self) -> str:
        names = (*OF_A_LOAD, "cvar", "joint_probability", *["holds"] * (self._holds is not None))
        figures = {name: getattr(self, name) for name in names}
        shown = (f"{name}={_text(each)}" for name, each in figures.items() if each is not None)
        return f"Load({', '.join(shown)})"


def _text(figure: Any) -> str:
    return str(figure) if getattr(figure, "dtype", None) == np.bool_ else describe(figure)


class Evaluation(eqx.Module):
    """The figures of one selection. A batch's axes lead in every field.

    The load's figures are those of the first resource, or NaN if there is none. `resources` has
    those of each, and `feasible` says whether everything holds.

    Attributes:
        value: the objective, whether or not the selection is feasible: the expected profit, or the
            quantile or the CVaR of a `RandomProfit`, less any expected penalty.
        load: the expected total weight.
        load_std: its standard deviation.
        overload: the expected weight beyond the capacity.
        fit_probability: the probability that the load is within the capacity.
        overload_probability: 1 − `fit_probability`, accurate when it is tiny.
        constraint_use: A·x for each row of the constraints; None if there are none.
        constraint_excess: the violation of each row, or 0 where it holds; None likewise.
        profit_mean: the mean of a `RandomProfit`'s total, before any penalty; None without one.
        profit_std: its standard deviation; None likewise.
        profit_quantile: what it reaches with the `probability`; None unless that is asked for.
        profit_cvar: the mean of its worst outcomes; None unless `cvar` is asked for.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, rate=[6, 5, 4])
    >>> found = jk.evaluate(problem, [0, 1, 1])
    >>> float(found.load), float(found.load_std), float(found.fit_probability)
    (50.0, 5.0, 0.5)
    """

    value: Array
    load: Array
    load_std: Array
    overload: Array
    fit_probability: Array
    overload_probability: Array

    constraint_use: Array | None = eqx.field(default=None, kw_only=True)
    constraint_excess: Array | None = eqx.field(default=None, kw_only=True)
    profit_mean: Array | None = eqx.field(default=None, kw_only=True)
    profit_std: Array | None = eqx.field(default=None, kw_only=True)
    profit_quantile: Array | None = eqx.field(default=None, kw_only=True)
    profit_cvar: Array | None = eqx.field(default=None, kw_only=True)
    _holds: Array | None = eqx.field(default=None, kw_only=True)
    """As in `Load`, for a problem with just its own resource."""
    _loads: tuple[Load, ...] | None = eqx.field(default=None, kw_only=True)
    """For any other problem."""

    @classmethod
    def unchecked(cls, **figures: Any) -> "Evaluation":
        """Without Equinox's constructor, which takes a tenth of a small `evaluate`."""
        made = object.__new__(cls)
        made.__dict__.update(dict.fromkeys(cls.__dataclass_fields__) | figures)
        return made

    @property
    def resources(self) -> tuple[Load, ...]:
        """For each resource: the five figures of its load, its `cvar`, and whether it `holds`.

        For `at_least`, the overload is the shortfall. A member of a `Joint` also has the
        `joint_probability` that all members hold.
        """
        if self._loads is not None:
            return self._loads
        figures = {name: getattr(self, name) for name in OF_A_LOAD}
        return (Load(**figures, _holds=self._holds),)

    @property
    def feasible(self) -> Any:
        """Whether all resources and all linear constraints hold."""
        return functools.reduce(
            operator.and_, (r.holds for r in self.resources), self.constraints_hold
        )

    @property
    def constraints_hold(self) -> Any:
        """Whether all linear constraints hold. Resources are not among them."""
        if self.constraint_excess is None:
            return np.ones(np.shape(self.value), bool)[()]
        return (self.constraint_excess == 0).all(axis=-1)

    def _describe(self, name: str) -> str:
        return describe(getattr(self, name))

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(Evaluation) if not field.kw_only)
        of_profit = (name for name in OF_A_PROFIT if getattr(self, name) is not None)
        lines = [f"{name}={self._describe(name)}" for name in (*names, *of_profit)]
        if self.constraint_use is not None:
            lines.append(f"constraint_use={describe(self.constraint_use)}")
            lines.append(f"constraints_hold={self.constraints_hold}")
        if len(resources := self._loads or ()) > 1:
            lines += [f"resources[{k}]={each!r}" for k, each in enumerate(resources)]
        return f"{type(self).__name__}(\n" + "".join(f"  {line},\n" for line in lines) + ")"


def figures_of_first(loads: Sequence[Load], like: Array) -> dict[str, Any]:
    """The load's fields of an `Evaluation`."""
    unknown = xp.full_like(like, xp.nan)
    return {name: getattr(loads[0], name) if loads else unknown for name in OF_A_LOAD}


def figures_of_profit(measure: str, mean: Array, std: Array, tail: Array) -> dict[str, Any]:
    """The fields of an `Evaluation` for a random profit, whose `measure` has the value `tail`."""
    name = "profit_cvar" if measure == "cvar" else "profit_quantile"
    return {"profit_mean": mean, "profit_std": std, name: tail}
