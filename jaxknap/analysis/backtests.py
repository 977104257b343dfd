"""The risk that a choice on past observations really has on others."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from ..core import deadline
from ..core.arrays import is_traced, whole_number
from ..core.backend import in_numpy
from ..core.solution import Status
from ..core.text import html_table, item_names, text_table
from ..problems import ChanceConstrained, Problem
from ..relaxation.api import require_problem
from ..search import solve
from ..weights import Discrete, Scenarios
from .evaluation import Evaluation, evaluate_by_deadline
from .folds import HistoryFolds, RowFolds, fitted

_FIGURES = ("promised_risk", "realised_risk", "promised_value", "realised_value")
_STRICTER = 0.8 ** np.arange(1, 41)
"""The shares of the target risk that are tried in turn."""
_GROWTH = (2, 5, 10)
"""In percent."""
_LEAST_SECONDS = 0.4
"""Under any time limit, the figures of a selection may be refined for so long."""


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """NumPy arrays with a row for each of the `models`, and a column for each fold.

    A fold's selection is chosen on the other folds. What the model says of it is promised, and what
    the fold's own rows show is realised. Where a search found nothing, the figures are NaN.
    After Ctrl-C, so are those of the folds that were not reached.
    """

    models: tuple[str, ...]
    promised_risk: np.ndarray
    realised_risk: np.ndarray
    promised_value: np.ndarray
    realised_value: np.ndarray
    status: np.ndarray
    """`TIME_LIMIT` or `INTERRUPTED` if that left any search or figure of the fold unfinished."""
    target_risk: float | None
    """1 − the problem's probability; None for recourse."""
    probabilities: dict[str, float]
    """For each model, the probability to ask for so that the held-out risk meets the target.

    NaN if none does, and empty for recourse. It is no guarantee, least of all under drift.
    """

    @property
    def probability(self) -> float | None:
        """The probability to ask of the rows or the histories themselves."""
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
    problem: Problem, folds: int = 5, *, gap: float = 1e-4, time_limit: float | None = 2.0
) -> Backtest:
    """Cross-validation: choose on some of a problem's observations, and judge on the others.

    The scenarios are cut into contiguous blocks, and each is held out in turn. That is done for the
    scenarios themselves and for normal weights fitted to them. With `Discrete.from_histories`, each
    item's own history is cut so. Ctrl-C keeps the folds that are done. It does not foresee drift:
    weights that go on growing will overload more often than it says.

    Args:
        problem: one concrete problem, on `Scenarios` or on histories.
        folds: how many blocks; 5 by default.
        gap: the relative tolerance of each search; 1e-4 by default.
        time_limit: seconds for each search; 2 by default.

    Returns:
        A `Backtest`.

    >>> import numpy as np, jaxknap as jk
    >>> rows = np.random.default_rng(0).lognormal(0, 0.8, (500, 12))
    >>> result = jk.backtest(jk.ChanceConstrained(jk.Scenarios(rows), 12, 0.95, rate=1))
    >>> bool(result.realised_risk[0].mean() > result.promised_risk[0].mean())
    True
    >>> result.probability > 0.95
    True
    """
    require_problem(problem)
    if not isinstance(problem.weights, Scenarios | Discrete):
        raise ValueError(
            f"backtest needs past observations, as jk.Scenarios or --observations, or "
            f"jk.Discrete.from_histories, not {type(problem.weights).__name__} weights"
        )
    if is_traced(problem) or problem.batch_shape:
        raise ValueError("backtest takes one concrete problem, not a batch or a traced one")
    problem.check()
    cut = RowFolds if isinstance(problem.weights, Scenarios) else HistoryFolds
    data = cut(problem.weights, whole_number("folds", folds, least=2))
    trials = [_Trial(problem, model, data, folds, gap, time_limit) for model in data.models]
    target = None
    if isinstance(problem, ChanceConstrained):
        with in_numpy():
            target = float(problem.on_host().risk)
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
        asked = {} if target is None else {trial.model: trial.probability for trial in trials}
        return Backtest(data.models, *figures, status, target, asked)  # type: ignore[call-arg, arg-type]

    return deadline.despite_interrupt(result)[0]


def risks_if_grown(problem: Problem, x: np.ndarray) -> dict[str, float] | None:
    """A selection's risk on its rows if all weights grow by some percent. None without rows.

    No backtest foresees a drift that has not begun, but this shows how much of one would matter.
    """
    if not isinstance(problem.weights, Scenarios):
        return None
    return risks_of_loads(problem, (np.asarray(problem.weights.samples, np.float64) @ x)[None])


def risks_of_loads(problem: Problem, loads: np.ndarray) -> dict[str, float]:
    """The same for the worst of several selections, each a row of observed loads."""
    room = problem.largest_fitting_load()
    risks = ((loads > room / (1 + more / 100)).mean(axis=1).max(initial=0) for more in _GROWTH)
    return {f"{more}%": float(risk) for more, risk in zip(_GROWTH, risks, strict=True)}


def too_few_rows(problem: Problem) -> str | None:
    """A line for users if a chance constraint rests on fewer overloads than can show its risk.

    With k allowed, the rows' share of overloads has a relative standard error of 1/√k, before the
    search picks whatever was lucky. Ten is the usual rule of thumb.
    """
    if not (isinstance(problem, ChanceConstrained) and isinstance(problem.weights, Scenarios)):
        return None
    risk, count = problem.host_terms().risk, len(problem.weights.samples)
    if risk * count >= 10 - 1e-6:
        return None
    needed = f"about {math.ceil(10 / risk - 1e-6):,} would" if risk else "no number would"
    return (
        f"{count:,} rows are too few to support a probability of {100 * (1 - risk):.6g}% "
        f"({needed}): expect a higher risk on new data, and check it with jaxknap backtest."
    )


def too_short_histories(problem: Problem) -> str | None:
    """A line for users if histories are too short for the probability asked for.

    A new weight tops all n earlier ones with the chance 1/(n + 1), and no history shows that. So
    one shorter than 1/risk has a tail that it knows nothing of, and that is likelier than the risk.
    """
    if not (isinstance(problem, ChanceConstrained) and isinstance(problem.weights, Discrete)):
        return None
    risk, lengths = 1 - float(problem.probability), list(map(len, problem.weights.histories()[0]))  # type: ignore[arg-type]
    short = [item for item, length in enumerate(lengths) if risk * (length + 1) < 1 - 1e-6]
    if not short:
        return None
    names, shortest = item_names(problem.names, problem.size), min(short, key=lengths.__getitem__)
    count = len({names[item] for item in short})
    needed = (
        f"about {math.ceil(1 / risk - 1 - 1e-6):,} weights would" if risk else "no length would"
    )
    return (
        f"{count:,} of {len(set(names)):,} histories are too short to support a probability of "
        f"{100 * (1 - risk):.6g}% ({needed}; {names[shortest]!r} has {lengths[shortest]:,}): "
        f"expect a higher risk on new data, and check it with jaxknap backtest."
    )


class _Trial:
    """One model on all folds. It holds what it has found, wherever Ctrl-C stops it."""

    def __init__(
        self,
        problem: Problem,
        model: str,
        data: RowFolds | HistoryFolds,
        folds: int,
        gap: float,
        time_limit: float | None,
    ) -> None:
        self.problem, self.model, self.data = problem, model, data
        self._gap, self._time_limit = gap, time_limit
        self.figures = np.full((folds, len(_FIGURES)), np.nan)
        self.probability, self.is_done = math.nan, False
        self._status = np.full(folds, Status.OPTIMAL, np.int32)

    def statuses(self) -> np.ndarray:
        if self.is_done:
            return self._status
        # Under a chance constraint, the search for a probability goes through every fold again.
        is_finished = ~np.isnan(self.figures[:, 0]) & (not self.problem.is_chance)
        return np.where(is_finished, self._status, np.int32(Status.INTERRUPTED))

    def run(self, figures: np.ndarray, **changes: Any) -> np.ndarray:
        """Fill in the `_FIGURES` for each fold, and return the realised risks."""
        for fold, (known, held_out) in enumerate(self.data.parts):
            chosen_on = self.problem.replace(weights=fitted(known, self.model), **changes)
            best = solve(chosen_on, progress=False, gap=self._gap, time_limit=self._time_limit)
            if best.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            if not changes or (best.status == Status.TIME_LIMIT and not self._status[fold]):
                self._status[fold] = best.status
            if np.isnan(best.value):
                continue
            own = self._judged(chosen_on, best.x, fold)
            other = self._judged(self.problem.replace(weights=held_out), best.x, fold)
            risks = [own.overload_probability, other.overload_probability]
            figures[fold] = list(map(float, [*risks, own.value, other.value]))
        return figures[:, 1]

    def _judged(self, problem: Problem, x: Any, fold: int) -> Evaluation:
        """Each of a fold's two evaluations gets half of a search's time."""
        seconds = math.inf if self._time_limit is None else self._time_limit / 2
        with deadline.after(max(seconds, _LEAST_SECONDS)):
            figures, is_rough = evaluate_by_deadline(problem, x)
        if is_rough:
            self._status[fold] = Status.TIME_LIMIT
        return figures

    def probability_for(self, target: float) -> float:
        """The first of ever stricter probabilities whose held-out risk meets the target.

        It must do so by one standard error of the mean over the folds: the first probability that
        passes is partly lucky, and new rows differ from these as the folds do from each other.
        """

        def meets(risks: np.ndarray) -> bool:
            return bool(risks.mean() + risks.std(ddof=1) / len(risks) ** 0.5 <= target + 1e-12)

        if meets(self.figures[:, 1]):
            return 1 - target
        tried = None
        for risk in target * _STRICTER:
            if (felt := self.data.as_felt(risk, self.model)) != tried:
                probability, tried = float(f"{1 - float(f'{risk:.2g}'):.12g}"), felt
                figures = np.full_like(self.figures, np.nan)
                risks = self.run(figures, probability=np.float64(probability), _risk=None)
                if meets(risks):
                    return probability
                if np.isnan(risks).any():
                    break
        return math.nan
