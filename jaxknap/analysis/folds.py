"""Past weights, cut into what a backtest knows and what it holds out."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.backend import in_numpy
from ..core.text import warn
from ..weights import Discrete, Normal, Scenarios, Weights

_INDEPENDENT, _CORRELATED = "independent normal", "correlated normal"


class _SomeRows(Scenarios):
    """A part of valid observations, on which an item's mean may be negative."""

    def _check_together(self) -> None:
        pass

    def _valid_together(self) -> Any:
        return True


class RowFolds:
    """Each fold holds out a block of rows."""

    models: tuple[str, ...] = ("rows", _INDEPENDENT, _CORRELATED)

    def __init__(self, weights: Any, folds: int) -> None:
        self._rows = np.asarray(weights.samples)
        if folds > len(self._rows):
            raise ValueError(f"folds is {folds}, but there are only {len(self._rows)} rows")
        self._blocks = np.array_split(np.arange(len(self._rows)), folds)

    def as_felt(self, risk: float, model: str) -> float:
        """Equal for the risks that a model cannot tell apart: rows feel only whole overloads."""
        return int(risk * len(self._rows)) if model == self.models[0] else risk

    @property
    def parts(self) -> Iterator[tuple[Weights, Weights]]:
        """For each fold, what is known and what is held out."""
        for block in self._blocks:
            known = _SomeRows.unchecked(samples=np.delete(self._rows, block, axis=0))
            yield known, _SomeRows.unchecked(samples=self._rows[block])


class HistoryFolds:
    """Each fold holds out a block of every item's history.

    The weights of a history that is shorter than the folds take turns. A single weight is on both
    sides, as is an item's chance to be present.
    """

    models: tuple[str, ...] = ("histories", _INDEPENDENT)

    def __init__(self, weights: Any, folds: int) -> None:
        try:
            histories, presence = weights.histories()
        except ValueError as error:
            raise ValueError(
                f"backtest needs past weights, as from jk.Discrete.from_histories, but {error}"
            ) from None
        if (longest := max(map(len, histories))) == 1:
            raise ValueError("backtest needs past weights, such as a log, but each item has one")
        if folds > longest:
            raise ValueError(f"folds is {folds}, but no history has more weights than {longest}")
        _warn_of_copies(histories, folds)
        self._histories, self._presence, self._folds = histories, presence, folds

    @property
    def parts(self) -> Iterator[tuple[Weights, Weights]]:
        """For each fold, what is known and what is held out."""
        for fold in range(self._folds):
            halves = zip(
                *(_split(each, fold, self._folds) for each in self._histories), strict=True
            )
            known, held_out = (Discrete.of_histories(list(half), self._presence) for half in halves)
            yield known, held_out

    def as_felt(self, risk: float, model: str) -> float:
        """Sums of histories can tell any two risks apart."""
        return risk


def _warn_of_copies(histories: list[np.ndarray], folds: int) -> None:
    """k copies share the error of a block of m weights, which adds (k − 1)/m to their variance."""
    copies = Counter(tuple(each.tolist()) for each in histories if np.ptp(each))
    excess = {k * folds / len(each): (k, len(each)) for each, k in copies.items() if k > 1}
    if excess and max(excess) > 0.25:
        count, length = excess[max(excess)]
        warn(
            f"{count} copies share one history of {length} weights, so all are judged on the same "
            "few. If many are taken, that overstates the realised risk, and the advice is cautious."
        )


def _split(history: np.ndarray, fold: int, folds: int) -> tuple[np.ndarray, np.ndarray]:
    blocks = np.array_split(np.arange(len(history)), min(folds, len(history)))
    block = blocks[fold * len(blocks) // folds]
    return np.delete(history, block) if len(history) > 1 else history, history[block]


def fitted(known: Any, model: str) -> Weights:
    """The weights that a model makes of what is known."""
    if model not in (_INDEPENDENT, _CORRELATED):
        return known
    with in_numpy():  # a normal mean cannot be negative, and 0 errs on the safe side
        host = known.on_host()
        return Normal(host.mean.clip(0), host.std) if model == _INDEPENDENT else host.normal_fit()
