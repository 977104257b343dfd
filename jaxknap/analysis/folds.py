"""The folds of a backtest: past weights, split into training data and held-out data."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.backend import in_numpy
from ..core.text import warn
from ..problems import Joint, Problem
from ..weights import Discrete, Normal, Scenarios, Weights

_INDEPENDENT = "independent normal"
_CORRELATED = "correlated normal"


class _ScenarioSubset(Scenarios):
    """A subset of valid scenarios. It skips their check, since an item's mean may be negative."""

    def _check_together(self) -> None:
        pass

    def _valid_together(self) -> Any:
        return True


class ScenarioFolds:
    """Each fold holds out a contiguous block of scenarios."""

    models: tuple[str, ...] = ("rows", _INDEPENDENT, _CORRELATED)

    def __init__(self, weights: Any, folds: int) -> None:
        self._samples = np.asarray(weights.samples)
        if folds > len(self._samples):
            raise ValueError(f"folds is {folds}, but there are only {len(self._samples)} rows")
        self._blocks = np.array_split(np.arange(len(self._samples)), folds)

    def risk_key(self, risk: float, model: str) -> float:
        """A key that is equal for risks which the model treats alike.

        On scenarios, only the integer number of allowed overloads matters.
        """
        return int(risk * len(self._samples)) if model == self.models[0] else risk

    @property
    def parts(self) -> Iterator[tuple[Weights, Weights]]:
        """For each fold, the training weights and the held-out weights."""
        for block in self._blocks:
            training = _ScenarioSubset.unchecked(samples=np.delete(self._samples, block, axis=0))
            yield training, _ScenarioSubset.unchecked(samples=self._samples[block])


class HistoryFolds:
    """Each fold holds out a block of every item's history.

    If a history has fewer weights than there are folds, its weights are held out one at a time,
    some in several folds. A history of one weight is used for both training and evaluation, and so
    is an item's probability of being present.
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
        self._histories = histories
        self._presence = presence
        self._folds = folds

    @property
    def parts(self) -> Iterator[tuple[Weights, Weights]]:
        """For each fold, the training weights and the held-out weights."""
        for fold in range(self._folds):
            halves = zip(
                *(_split(each, fold, self._folds) for each in self._histories), strict=True
            )
            training, held_out = (
                Discrete.of_histories(list(half), self._presence) for half in halves
            )
            yield training, held_out

    def risk_key(self, risk: float, model: str) -> float:
        """The risk itself, since a sum of histories can distinguish any two risks."""
        return risk


def _warn_of_copies(histories: list[np.ndarray], folds: int) -> None:
    """Warn if many copies of an item have the same short history.

    k copies share the sampling error of a held-out block of m weights, which raises the variance of
    their total by the fraction (k − 1)/m.
    """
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


class Folds:
    """The folds of every resource that has observations. The others stay as they are."""

    def __init__(self, problem: Any, position: int, folds: int) -> None:
        self.position = position
        """That of the resource whose risk is reported."""
        self._each: dict[int, ScenarioFolds | HistoryFolds] = {}
        for k, each in enumerate(problem.resources):
            if isinstance(each.weights, Scenarios):
                self._each[k] = ScenarioFolds(each.weights, folds)
            elif k == position or has_observations(each.weights):
                self._each[k] = HistoryFolds(each.weights, folds)
        self.models = self._each[position].models
        self.risk_key = self._each[position].risk_key

    def problems(self, problem: Any, model: str) -> Iterator[tuple[Problem, Problem]]:
        """For each fold, the problem under the fitted model, and on the held-out data."""
        for parts in zip(*(each.parts for each in self._each.values()), strict=True):
            chosen_on = judged_on = problem
            for k, (training, held_out) in zip(self._each, parts, strict=True):
                chosen_on = chosen_on.changing(k, weights=fitted(training, model))
                judged_on = judged_on.changing(k, weights=held_out)
            yield chosen_on if model == self.models[0] else _by_boole(chosen_on), judged_on


def has_observations(weights: Weights) -> bool:
    return isinstance(weights, Scenarios) or getattr(weights, "readings", None) is not None


def _by_boole(problem: Any) -> Any:
    """Normal weights cannot be joint. By Boole's inequality, members may share the risk equally."""
    constraints = []
    for each in problem.constraints:
        if isinstance(each, Joint):
            risk = (1 - np.float64(each.probability)) / len(each.resources)
            constraints += [member.asking("probability", 1 - risk) for member in each.resources]
        else:
            constraints.append(each)
    return problem.replace(constraints=tuple(constraints))


def fitted(training: Any, model: str) -> Weights:
    """The weights of this model, fitted to the training data."""
    if model not in (_INDEPENDENT, _CORRELATED):
        return training
    with in_numpy():
        host = training.on_host()
        normal = Normal(host.mean, host.std) if model == _INDEPENDENT else host.normal_fit()
    # A mean weight cannot be negative, and 0 errs on the safe side.
    return normal.replace(mean=normal.mean.clip(0))
