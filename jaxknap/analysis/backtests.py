"""The risk that a choice on past observations really has on others."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..core.arrays import is_traced, whole_number
from ..core.backend import in_numpy
from ..core.solution import Status
from ..core.text import html_table, text_table
from ..problems import ChanceConstrained, Problem
from ..relaxation.api import require_problem
from ..search import solve
from ..weights import Normal, Scenarios
from .evaluation import evaluate

MODELS = ("rows", "independent normal", "correlated normal")
_FIGURES = ("promised_risk", "realised_risk", "promised_value", "realised_value")
_STRICTER = 0.8 ** np.arange(1, 41)
"""The shares of the target risk that are tried in turn."""


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """NumPy arrays with a row for each of the `models`, and a column for each fold.

    A fold's selection is chosen on the other folds. What the model says of it is promised, and what
    the fold's own rows show is realised. Where a search found nothing, the figures are NaN.
    """

    models: tuple[str, ...]
    promised_risk: np.ndarray
    realised_risk: np.ndarray
    promised_value: np.ndarray
    realised_value: np.ndarray
    status: np.ndarray
    target_risk: float | None
    """1 − the problem's probability; None for recourse."""
    probabilities: dict[str, float]
    """For each model, the probability to ask for so that the held-out risk meets the target.

    NaN if none does, and empty for recourse. It is no guarantee, least of all under drift.
    """

    @property
    def probability(self) -> float | None:
        """The probability to ask of the rows themselves."""
        return self.probabilities.get(MODELS[0])

    def table(self) -> dict[str, Any]:
        """Columns with a row for each model: means over the folds, and the worst fold's risk."""
        columns: dict[str, Any] = {"model": list(self.models)}
        columns |= {name: getattr(self, name).mean(axis=1) for name in _FIGURES}
        columns["worst_risk"] = self.realised_risk.max(axis=1)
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
    """Choose on some of a problem's observations, and judge on the others.

    The rows are cut into `folds` contiguous blocks, and each is held out in turn. That is done for
    the rows themselves and for normal weights fitted to them. `gap` and `time_limit` are those of
    each search.

    >>> import numpy as np, jaxknap as jk
    >>> rows = np.random.default_rng(0).lognormal(0, 0.8, (500, 12))
    >>> result = jk.backtest(jk.ChanceConstrained(jk.Scenarios(rows), 12, 0.95, rate=1))
    >>> bool(result.realised_risk[0].mean() > result.promised_risk[0].mean())
    True
    >>> result.probability > 0.95
    True
    """
    require_problem(problem)
    if not isinstance(problem.weights, Scenarios):
        raise ValueError(
            f"backtest needs past observations, as jk.Scenarios or --observations, "
            f"not {type(problem.weights).__name__} weights"
        )
    if is_traced(problem) or problem.batch_shape:
        raise ValueError("backtest takes one concrete problem, not a batch or a traced one")
    problem.check()
    rows = np.asarray(problem.weights.samples)
    if whole_number("folds", folds, least=2) > len(rows):
        raise ValueError(f"folds is {folds}, but there are only {len(rows)} rows")
    blocks = np.array_split(np.arange(len(rows)), folds)
    trials = [
        _Trial(problem, model, blocks, {"gap": gap, "time_limit": time_limit}) for model in MODELS
    ]
    *figures, status = np.stack([trial.run() for trial in trials]).transpose(2, 0, 1)
    target, asked = None, {}
    if isinstance(problem, ChanceConstrained):
        target = problem.host_terms().risk
        asked = {
            t.model: t.probability_for(target, risks)
            for t, risks in zip(trials, figures[1], strict=True)
        }
    return Backtest(MODELS, *figures, status.astype(np.int32), target, asked)  # type: ignore[call-arg, arg-type]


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


class _SomeRows(Scenarios):
    """A part of valid observations, on which an item's mean may be negative."""

    def _check_together(self) -> None:
        pass

    def _valid_together(self) -> Any:
        return True


@dataclasses.dataclass
class _Trial:
    """One model on all folds."""

    problem: Problem
    model: str
    blocks: list[np.ndarray]
    options: dict[str, Any]

    def _posed(self, rows: np.ndarray, model: str) -> Problem:
        weights: Any = _SomeRows.unchecked(samples=rows)
        if model != MODELS[0]:
            with in_numpy():  # a normal mean cannot be negative, and 0 errs on the safe side
                host = weights.on_host()
                independent = model == MODELS[1]
                weights = Normal(host.mean.clip(0), host.std) if independent else host.normal_fit()
        return self.problem.replace(weights=weights)

    def run(self, **changes: Any) -> np.ndarray:
        """For each fold, the `_FIGURES` and the status."""
        rows, found = np.asarray(self.problem.weights.samples), []  # type: ignore[attr-defined]
        for block in self.blocks:
            chosen_on = self._posed(np.delete(rows, block, axis=0), self.model).replace(**changes)
            best = solve(chosen_on, progress=False, **self.options)
            if best.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            figures: list[Any] = [math.nan] * 4
            if not np.isnan(best.value):
                own, held_out = (
                    evaluate(p, best.x) for p in (chosen_on, self._posed(rows[block], MODELS[0]))
                )
                figures = [
                    own.overload_probability,
                    held_out.overload_probability,
                    own.value,
                    held_out.value,
                ]
            found.append([*map(float, figures), int(best.status)])
        return np.array(found)

    def probability_for(self, target: float, plain_risks: np.ndarray) -> float:
        """The first of ever stricter probabilities whose held-out risk meets the target.

        It must do so by one standard error of the mean over the folds: the first probability that
        passes is partly lucky, and new rows differ from these as the folds do from each other.
        """

        def meets(risks: np.ndarray) -> bool:
            return bool(risks.mean() + risks.std(ddof=1) / len(risks) ** 0.5 <= target + 1e-12)

        if meets(plain_risks):
            return 1 - target
        count, tried = sum(map(len, self.blocks)), None
        for risk in target * _STRICTER:
            # Rows cannot tell apart risks that allow the same number of overloads.
            overloads = int(risk * count) if self.model == MODELS[0] else risk
            if overloads != tried:
                probability, tried = float(f"{1 - float(f'{risk:.2g}'):.12g}"), overloads
                risks = self.run(probability=np.float64(probability), _risk=None)[:, 1]
                if meets(risks):
                    return probability
                if np.isnan(risks).any():
                    break
        return math.nan
