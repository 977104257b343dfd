"""`backtest`: the out-of-sample risk of a selection, by blocked k-fold cross-validation.

1. Split the scenarios, or each item's history, into contiguous blocks (`folds.py`).
2. For each model of the weights and each block, solve the problem on the other blocks.
3. Evaluate that selection under the model (promised) and on the held-out block (realised).
4. For a chance constraint, repeat at ever higher probabilities until the realised risk meets the
   target.
"""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from ..core import deadline
from ..core.arrays import checked_integer, is_traced
from ..core.backend import in_numpy
from ..core.solution import Status
from ..core.text import html_table, text_table
from ..problems import Knapsack, Problem, require_certain_profit
from ..search import solve
from ..search.api import require_chance_or_penalty
from ..weights import Discrete, Scenarios
from .evaluation import Evaluation, evaluate_by_deadline
from .folds import Folds, has_observations

_FIGURES = ("promised_risk", "realised_risk", "promised_value", "realised_value")
_RISK_FRACTIONS = 0.8 ** np.arange(1, 41)
"""The fractions of the target risk that are tried in turn."""
_MIN_EVALUATION_SECONDS = 0.4
"""The minimum time for evaluating a selection, however short the time limit is."""


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """NumPy arrays with a row for each of the `models`, and a column for each fold.

    A fold's selection is chosen on the other folds. Where a search found nothing, the figures are
    NaN. After Ctrl-C, so are those of the folds that were not reached.

    Attributes:
        models: the names of the models that were fitted.
        promised_risk: the probability of overload in sample, under the fitted model.
        realised_risk: the same out of sample, on the fold's own observations.
        promised_value: the objective in sample.
        realised_value: the objective out of sample.
        status: a `Status`; `TIME_LIMIT` or `INTERRUPTED` if that left any search or figure of the
            fold unfinished.
        target_risk: 1 − the problem's probability; None for recourse.
        probabilities: for each model, the probability to ask for so that the held-out risk meets
            the target. NaN if none does, and empty for recourse. It is no guarantee, least of all
            under drift.

    >>> import jaxknap as jk
    >>> weights = jk.Scenarios([[2, 5], [3, 4], [2, 6], [4, 4]])
    >>> found = jk.backtest(jk.SimpleRecourse(weights, 7, penalty=9, rate=2), folds=2)
    >>> found.models[0], found.realised_risk.shape
    ('rows', (3, 2))
    """

    models: tuple[str, ...]
    promised_risk: np.ndarray
    realised_risk: np.ndarray
    promised_value: np.ndarray
    realised_value: np.ndarray
    status: np.ndarray
    target_risk: float | None
    probabilities: dict[str, float]

    @property
    def probability(self) -> float | None:
        """The entry of `probabilities` for the empirical model: the scenarios or the histories."""
        return self.probabilities.get(self.models[0])

    def table(self) -> dict[str, Any]:
        """Columns with a row for each model: means over the folds, and the worst fold's risk."""
        columns: dict[str, Any] = {"model": list(self.models)}
        reached = (self.status != Status.INTERRUPTED) | ~np.isnan(self.realised_risk)
        counts = np.where(reached.any(axis=1), reached.sum(axis=1), np.nan)
        columns |= {name: getattr(self, name).sum(1, where=reached) / counts for name in _FIGURES}
        worst = self.realised_risk.max(axis=1, where=reached, initial=0)
        columns["worst_risk"] = np.where(np.isnan(counts), np.nan, worst)
        if self.probabilities:
            columns["ask_for"] = np.array([self.probabilities[model] for model in self.models])
        return columns

    def __repr__(self) -> str:
        return text_table(self.table())

    def _repr_html_(self) -> str:
        return html_table(self.table())


def backtest(
    problem: Problem | Knapsack,
    folds: int = 5,
    *,
    gap: float = 1e-4,
    time_limit: float | None = 2.0,
    resource: str | int | None = None,
) -> Backtest:
    """Cross-validation: choose on some of a problem's observations, and evaluate on the others.

    The scenarios are cut into contiguous blocks, and each is held out in turn. That is done for the
    scenarios themselves and for normal weights fitted to them. With `Discrete.from_histories`, each
    item's own history is cut so. Ctrl-C keeps the folds that are done. It does not foresee drift:
    weights that go on growing will overload more often than it says.

    With several resources, all that have observations are cut so. Fitted normal weights share the
    risk of a `Joint` equally among its members.

    Args:
        problem: one concrete problem, on `Scenarios` or on histories.
        folds: how many blocks; 5 by default.
        gap: the relative tolerance of each search; 1e-4 by default.
        time_limit: seconds for each search; 2 by default.
        resource: the name or the index of the resource whose risk is reported, or the name of a
            `Joint`; by default, the first that has observations.

    Returns:
        A `Backtest`.

    References:
        For blocked folds: Bergmeir and Benítez, "On the use of cross-validation for time series
        predictor evaluation", 2012.

    >>> import numpy as np, jaxknap as jk
    >>> rows = np.random.default_rng(0).lognormal(0, 0.8, (500, 12))
    >>> result = jk.backtest(jk.ChanceConstrained(jk.Scenarios(rows), 12, 0.95, rate=1))
    >>> bool(result.realised_risk[0].mean() > result.promised_risk[0].mean())
    True
    >>> result.probability > 0.95
    True
    """
    require_chance_or_penalty("backtest", problem)
    require_certain_profit("backtest", problem)
    observed = (k for k, each in enumerate(problem.resources) if has_observations(each.weights))
    position = problem.position_of(next(observed, None) if resource is None else resource)
    reported = problem.separate_resources[position]
    if not isinstance(reported.weights, Scenarios | Discrete):
        raise ValueError(
            f"backtest needs past observations, as jk.Scenarios or --observations, or "
            f"jk.Discrete.from_histories, not {type(reported.weights).__name__} weights"
        )
    if is_traced(problem) or problem.batch_shape:
        raise ValueError("backtest takes one concrete problem, not a batch or a traced one")
    problem.check()
    data = Folds(problem, position, checked_integer("folds", folds, least=2))
    trials = [_Trial(problem, model, data, folds, gap, time_limit) for model in data.models]
    target = None
    if reported.probability is not None:
        with in_numpy():
            target = float(reported.on_host().risk)
    with contextlib.suppress(KeyboardInterrupt):
        for trial in trials:
            trial.run(trial.figures)
            trial.is_done = target is None
        for trial in trials if target is not None else ():
            trial.probability = trial.probability_for(target)  # type: ignore[arg-type]
            trial.is_done = True

    def result() -> Backtest:
        figures = np.stack([trial.figures for trial in trials]).transpose(2, 0, 1)
        status = np.stack([trial.statuses() for trial in trials])
        probabilities = (
            {} if target is None else {trial.model: trial.probability for trial in trials}
        )
        return Backtest(data.models, *figures, status, target, probabilities)  # type: ignore[call-arg, arg-type]

    return deadline.despite_interrupt(result)[0]


class _Trial:
    """The backtest of one model on all folds. It keeps its results so far if Ctrl-C stops it."""

    def __init__(
        self,
        problem: Any,
        model: str,
        data: Folds,
        folds: int,
        gap: float,
        time_limit: float | None,
    ) -> None:
        self.problem = problem
        self.model = model
        self.data = data
        self._probability = problem.separate_resources[data.position].probability
        self._gap = gap
        self._time_limit = time_limit
        self.figures = np.full((folds, len(_FIGURES)), np.nan)
        self.probability = math.nan
        self.is_done = False
        self._status = np.full(folds, Status.OPTIMAL, np.int32)

    def statuses(self) -> np.ndarray:
        if self.is_done:
            return self._status
        # Under a chance constraint, the search for a probability goes through every fold again.
        is_finished = ~np.isnan(self.figures[:, 0]) & (self._probability is None)
        return np.where(is_finished, self._status, np.int32(Status.INTERRUPTED))

    def run(self, figures: np.ndarray, probability: float | None = None) -> np.ndarray:
        """Fill in the `_FIGURES` for each fold, and return the realised risks."""
        problem = self.problem
        if probability is not None:
            problem = problem.asking(self.data.position, "probability", np.float64(probability))
        for fold, (chosen_on, judged_on) in enumerate(self.data.problems(problem, self.model)):
            best = solve(chosen_on, progress=False, gap=self._gap, time_limit=self._time_limit)
            if best.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            if probability is None or (best.status == Status.TIME_LIMIT and not self._status[fold]):
                self._status[fold] = best.status
            if np.isnan(best.value):
                continue
            in_sample = self._evaluate(chosen_on, best.x, fold)
            out_of_sample = self._evaluate(judged_on, best.x, fold)
            risks = [self._risk(in_sample), self._risk(out_of_sample)]
            figures[fold] = list(map(float, [*risks, in_sample.value, out_of_sample.value]))
        return figures[:, 1]

    def _risk(self, figures: Evaluation) -> Any:
        """That of the reported resource or its `Joint`; for fitted members, at most their sum."""
        position = self.data.position
        if (jointly := figures.resources[position].joint_probability) is not None:
            return 1 - jointly
        span = next((each for each in self.problem.joints if position in each), [position])
        return min(sum(figures.resources[k].overload_probability for k in span), 1.0)

    def _evaluate(self, problem: Problem, x: Any, fold: int) -> Evaluation:
        """Evaluate `x` in half of a search's time limit, since each fold has two evaluations."""
        seconds = math.inf if self._time_limit is None else self._time_limit / 2
        with deadline.after(max(seconds, _MIN_EVALUATION_SECONDS)):
            figures, is_rough = evaluate_by_deadline(problem, x)
        if is_rough:
            self._status[fold] = Status.TIME_LIMIT
        return figures

    def probability_for(self, target: float) -> float:
        """The first of a rising series of probabilities whose held-out risk meets the target.

        The mean over the folds must meet it by a margin of one standard error. The first
        probability that passes is partly lucky, and new scenarios differ from these as the folds do
        from each other.
        """

        def meets(risks: np.ndarray) -> bool:
            return bool(risks.mean() + risks.std(ddof=1) / len(risks) ** 0.5 <= target + 1e-12)

        if meets(self.figures[:, 1]):
            return 1 - target
        last_key = None
        for risk in target * _RISK_FRACTIONS:
            if (key := self.data.risk_key(risk, self.model)) != last_key:
                probability = float(f"{1 - float(f'{risk:.2g}'):.12g}")
                last_key = key
                figures = np.full_like(self.figures, np.nan)
                risks = self.run(figures, probability)
                if meets(risks):
                    return probability
                if np.isnan(risks).any():
                    break
        return math.nan
