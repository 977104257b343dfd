"""Pictures of what the studies and the stochastic solvers return."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.arrays import checked_integer
from ...core.solution import Solution, Status
from ...core.text import printable
from ..backtests import Backtest
from ..explanations import Explanation, closest_first, rows_of
from ..fonts import drawable
from ..frontiers import Frontier
from ..sensitivities import Sensitivity
from ..sweeps import Sweep
from .axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_sweep(result: Sweep, ax: "Axes | None" = None, *, tangents: int = 0) -> "Axes":
    """The bound as a curve over one parameter, or as a heat map over two.

    A curve also shows the binary optimum, if the sweep has it.

    Args:
        result: that of `sweep`.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.
        tangents: how many tangents a curve shows; 0 by default.

    Returns:
        The axes.

    >>> import jaxknap as jk
    >>> ax = jk.plot_sweep(jk.sweep(jk.cohn_barnhart(penalty=5), penalty=[3, 5, 7]))
    """
    ax = axes_or_new(ax)
    names = list(result.grid)
    orders = [np.argsort(values) for values in result.grid.values()]
    along = result.grid[names[0]][orders[0]]
    bound = result.bound[np.ix_(*orders)]
    ax.set_xlabel(names[0].replace("_", " "))
    if len(names) == 2:
        mesh = ax.pcolormesh(along, result.grid[names[1]][orders[1]], bound.T, shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="bound")
        ax.set_ylabel(names[1].replace("_", " "))
        return ax
    ax.plot(along, bound, label="relaxation bound", marker="o" if len(along) == 1 else None)
    if result.binary_value is not None:
        ax.plot(along, result.binary_value[orders[0]], ".", markersize=4, label="binary optimum")
    reach = np.array([-0.08, 0, 0.08]) * np.ptp(along)
    for k, i in enumerate(np.linspace(0, len(along) - 1, tangents + 2)[1:-1].round().astype(int)):
        line = bound[i] + result.slopes[names[0]][orders[0][i]] * reach
        ax.plot(
            along[i] + reach,
            line,
            "k-o",
            markevery=[1],
            markersize=4,
            linewidth=1,
            label=None if k else "gradient",
        )
    ax.set_ylabel("expected profit")
    ax.legend()
    return ax


def plot_sensitivity(
    result: Sensitivity, ax: "Axes | None" = None, *, parameter: str = "std", top: int = 15
) -> "Axes":
    """The items with the largest derivatives of the bound, as bars.

    Args:
        result: that of `sensitivity`, for one problem.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.
        parameter: the one that is differentiated in; "std" by default.
        top: how many items; 15 by default.

    Returns:
        The axes.

    >>> import jaxknap as jk
    >>> ax = jk.plot_sensitivity(jk.sensitivity(jk.cohn_barnhart(penalty=5)), top=5)
    """
    table = result.table()
    if parameter not in list(table)[2:]:
        raise ValueError(
            f"parameter must be one of {', '.join(list(table)[2:])}, not {parameter!r}"
        )
    ax = axes_or_new(ax)
    values = table[parameter]
    order = np.argsort(-np.abs(values), kind="stable")[: checked_integer("top", top)][::-1]
    ax.barh(
        range(len(order)), values[order], color=["C0" if v > 0 else "C3" for v in values[order]]
    )
    _name_bars(ax, [table["item"][i] for i in order], order)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set(xlabel=f"change of the bound per unit of {parameter}", ylabel="item")
    return ax


def _name_bars(ax: "Axes", names: list[str], items: np.ndarray) -> None:
    """Label the bars. `items` has the positions that replace names which no font can draw."""
    labels, families = drawable([printable(name)[:40] for name in names], items)
    ax.set_yticks(range(len(names)), labels, parse_math=False, fontfamily=families)


def plot_frontier(result: Frontier, ax: "Axes | None" = None) -> "Axes":
    """The best profit as a staircase over the probability of fit, on a logit axis.

    Each dot is a selection at its own probability. A step that is not proven shows its bound too.
    The frontier of a `RandomProfit` is drawn over the profit's standard deviation.

    Args:
        result: that of `frontier`.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    >>> import jaxknap as jk
    >>> ax = jk.plot_frontier(jk.frontier(jk.cohn_barnhart(penalty=5)))
    """
    from matplotlib import ticker

    ax = axes_or_new(ax)
    proven = result.status == Status.OPTIMAL
    if result.profit_std is not None:
        return _plot_mean_and_std(result, proven, ax)
    risky = result.fit_probability[result.fit_probability < 1]
    # The axis cannot show a probability of 1, so it then ends a little after the last risk.
    top = result.highest if result.highest < 1 else 1 - (1 - risky.max(initial=0.99)) / 10
    top = min(top, 1 - 1e-12)
    inside = result.fit_probability <= top
    edges = np.minimum(np.append(result.lowest, result.fit_probability), top)
    if not np.isnan(edges).any():
        edges = edges[: np.count_nonzero(inside) + 2]  # later steps would have no width

        def draw(values: np.ndarray, **style: Any) -> None:
            ax.stairs(values[: len(edges) - 1], edges, baseline=None, **style)

        draw(result.value, linewidth=1.5, label="best profit")
        if not proven.all():
            draw(np.where(proven, np.nan, result.bound), color="C3", linestyle="--", label="bound")
        if result.after_penalty is not None:
            draw(result.after_penalty, color="C1", label="less penalty")
        dots = (result.fit_probability[inside], result.value[inside])
        ax.plot(*dots, "C0o", markersize=4 if len(proven) <= 100 else 0)
        ax.legend()
    ax.set(xscale="logit", xlabel="probability of fit", ylabel="expected profit")
    if top > 1 - 1e-5:  # labels such as 99.9999% would overlap
        marks = [1 - 10.0**-k for k in range(1, 13, 1 + (top > 1 - 1e-7))]
        ax.tick_params("x", labelrotation=45)
    else:
        marks = [0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999, 0.9999]
    marks = [mark for mark in marks if result.lowest <= mark <= top]
    marks = marks if len(marks) > 1 else sorted({result.lowest, top})
    ax.set_xticks(marks, [f"{100 * mark:.12g}%" for mark in marks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    return ax


def _plot_mean_and_std(result: Any, proven: np.ndarray, ax: "Axes") -> "Axes":
    std = result.profit_std
    size = 4 if len(std) <= 100 else 0
    ax.plot(std, result.value, "o-", drawstyle="steps-pre", markersize=size, label="mean")
    ax.plot(std, result.objective, "o:", markersize=size, label="quantile or CVaR")
    if not proven.all():
        ax.plot(std, np.where(proven, np.nan, result.bound), "C3_", label="bound on the mean")
    ax.set(xlabel="standard deviation of the profit", ylabel="profit")
    ax.legend()
    return ax


def plot_flips(result: Explanation, ax: "Axes | None" = None, *, top: int = 20) -> "Axes":
    """The smallest losses as bars: what is lost if an item is forced out, or forced in.

    A bar that is not proven is pale beyond its `least_loss`. Items that cannot flip have none.

    Args:
        result: that of `explain`, for one problem.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.
        top: how many items; 20 by default.

    Returns:
        The axes.

    >>> import jaxknap as jk
    >>> ax = jk.plot_flips(jk.explain(jk.cohn_barnhart(penalty=5)))
    """
    if np.ndim(result.loss) > 1:
        raise ValueError("plot_flips shows one problem, not a batch: pick one with jax.tree.map")
    items = closest_first(result, merges_copies=True)
    items = items[np.isfinite(np.asarray(result.loss)[items])][: checked_integer("top", top)][::-1]
    table = rows_of(result, items)
    ax = axes_or_new(ax)
    for side, colour, label in (
        (1, "C0", "taken: if it goes out"),
        (0, "C1", "left: if it comes in"),
    ):
        (places,) = np.nonzero(table["x"] == side)
        if len(places):
            bars = ax.barh(places, table["loss"][places], color=colour, alpha=0.35)
            ax.barh(places, table["least_loss"][places], color=colour, label=label)
            ax.bar_label(bars, fmt="%.4g", padding=3, fontsize="small")
            ax.legend(loc="upper center", ncols=2)
    _name_bars(ax, table["item"], items)
    ax.set(xlabel="value given up", ylabel="item", xlim=(0, 1.1 * ax.get_xlim()[1]))
    ax.set_ylim(-0.7, 1.1 * len(items))  # with room for the legend
    return ax


def plot_convergence(
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    optimum: float | None = None,
    label: str | None = None,
    best: bool = False,
) -> "Axes":
    """The value at each step of a stochastic solver.

    A batch of runs shows their median, in a band from the 10th to the 90th percentile.

    Args:
        solution: that of a solver with `history=True`.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.
        optimum: a value to mark with a line; none by default.
        label: the curve's name in the legend.
        best: whether to show the best value so far, in place of each step's.

    Returns:
        The axes.

    >>> import jax, jaxknap as jk
    >>> solver = jk.StochasticGradient(history=True)
    >>> run = jk.relax(jk.cohn_barnhart(penalty=5), solver, key=jax.random.key(0))
    >>> ax = jk.plot_convergence(run, best=True)
    """
    if "history" not in solution.stats:
        raise ValueError("this solution has no history: give the stochastic solver history=True")
    values = np.asarray(solution.stats["history"]["value"])
    values = values.reshape(-1, values.shape[-1])
    known = ~np.isnan(values).all(axis=0)
    if not known.any():
        raise ValueError("this history has no values: only normal weights give them at each step")
    if best:
        values = np.where(np.isnan(values), np.nan, np.fmax.accumulate(values, axis=1))
    ax = axes_or_new(ax)
    steps = np.flatnonzero(known) + 1
    low, median, high = np.nanpercentile(values[:, known], [10, 50, 90], axis=0)
    (line,) = ax.plot(steps, median, label=label, linewidth=1)
    if len(values) > 1:
        ax.fill_between(steps, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if optimum is not None:
        ax.axhline(float(optimum), color="k", linestyle="--", linewidth=1, label="relaxed optimum")
    ax.set(xlabel="step", ylabel="best value so far" if best else "value")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def plot_backtest(result: Backtest, ax: "Axes | None" = None) -> "Axes":
    """Each model's promised and realised risk as bars, with a dot for each fold, and its values.

    Args:
        result: that of `backtest`.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    >>> import numpy as np, jaxknap as jk
    >>> weights = jk.Scenarios(np.random.default_rng(0).lognormal(0, 0.8, (100, 6)))
    >>> ax = jk.plot_backtest(jk.backtest(jk.SimpleRecourse(weights, 6, penalty=5, rate=1)))
    """
    ax = axes_or_new(ax)
    table = result.table()
    at = np.arange(len(result.models))
    for shift, kind in ((-0.2, "promised"), (0.2, "realised")):
        ax.bar(at + shift, 100 * table[f"{kind}_risk"], 0.4, label=kind)
    folds = result.realised_risk.shape[1]
    ax.plot(np.repeat(at + 0.2, folds), 100 * result.realised_risk.ravel(), "k.", label="one fold")
    if result.target_risk is not None:
        ax.axhline(100 * result.target_risk, color="k", linestyle="--", linewidth=1, label="target")
    values = zip(result.models, table["promised_value"], table["realised_value"], strict=True)
    ax.set_xticks(at, [f"{model}\nvalue {one:.4g} → {other:.4g}" for model, one, other in values])
    ax.set(ylabel="chance of overload, %", ylim=(0, 1.25 * ax.get_ylim()[1]))
    ax.legend(ncols=4, loc="upper center")
    return ax
