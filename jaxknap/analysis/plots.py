"""Matplotlib pictures. Each draws on the axes given, or on a new figure, and returns the axes."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from ..core import deadline, normal
from ..core.arrays import Numbers, whole_number
from ..core.backend import in_numpy
from ..core.solution import Solution, Status
from ..core.text import printable
from ..packing import Packing
from ..problems import Problem
from ..relaxation.api import typed_key
from ..weights import Discrete, Gaussian, Scenarios
from ..weights.discrete.on_host import distribution_of
from .backtests import Backtest
from .bins import figures_of_bins, loads_of_bins, members_of_bins
from .evaluation import Evaluation, checked_selection, evaluate
from .explanations import Explanation, closest_first, rows_of
from .fonts import drawable
from .frontiers import Frontier
from .sensitivities import Sensitivity
from .sweeps import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS, _CELLS, _MOST_BARS = 20, 2**17, 120
_HURRIED_WEIGHTS, _FEWEST_LOADS = 1_000_000, 500
_MOST_PIECES, _MOST_LABELS = 2000, 40


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plot_sweep(result: Sweep, ax: "Axes | None" = None, *, tangents: int = 0) -> "Axes":
    """The bound as a curve over one parameter, or as a heat map over two.

    A curve also shows the binary optimum, if the sweep has it, and this many `tangents`.
    """
    ax, names = _axes(ax), list(result.grid)
    orders = [np.argsort(values) for values in result.grid.values()]
    along, bound = result.grid[names[0]][orders[0]], result.bound[np.ix_(*orders)]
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
    """The `top` items by the size of the bound's derivative in their `parameter`, as bars."""
    table = result.table()
    if parameter not in list(table)[2:]:
        raise ValueError(
            f"parameter must be one of {', '.join(list(table)[2:])}, not {parameter!r}"
        )
    ax, values = _axes(ax), table[parameter]
    order = np.argsort(-np.abs(values), kind="stable")[: whole_number("top", top)][::-1]
    ax.barh(
        range(len(order)), values[order], color=["C0" if v > 0 else "C3" for v in values[order]]
    )
    _name_bars(ax, [table["item"][i] for i in order], order)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set(xlabel=f"change of the bound per unit of {parameter}", ylabel="item")
    return ax


def _name_bars(ax: "Axes", names: list[str], items: np.ndarray) -> None:
    """`items` are the names' positions, which stand in for those that no font can draw."""
    labels, families = drawable([printable(name)[:40] for name in names], items)
    ax.set_yticks(range(len(names)), labels, parse_math=False, fontfamily=families)


def plot_frontier(result: Frontier, ax: "Axes | None" = None) -> "Axes":
    """The best profit as a staircase over the probability of fit, on an axis that spreads the 9s.

    Each dot is a selection at its own probability. A step that is not proven shows its bound too.
    """
    from matplotlib import ticker

    ax, proven = _axes(ax), result.status == Status.OPTIMAL
    risky = result.fit_probability[result.fit_probability < 1]
    # The axis cannot show a probability of 1, so it then ends a little after the last risk.
    top = result.highest if result.highest < 1 else 1 - (1 - risky.max(initial=0.99)) / 10
    top, inside = min(top, 1 - 1e-12), result.fit_probability <= min(top, 1 - 1e-12)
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
    if top > 1 - 1e-5:  # so many 9s would run into each other
        marks = [1 - 10.0**-k for k in range(1, 13, 1 + (top > 1 - 1e-7))]
        ax.tick_params("x", labelrotation=45)
    else:
        marks = [0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999, 0.9999]
    marks = [mark for mark in marks if result.lowest <= mark <= top]
    marks = marks if len(marks) > 1 else sorted({result.lowest, top})
    ax.set_xticks(marks, [f"{100 * mark:.12g}%" for mark in marks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    return ax


def plot_flips(result: Explanation, ax: "Axes | None" = None, *, top: int = 20) -> "Axes":
    """The `top` closest calls as bars: what is lost if an item goes out, or if it comes in.

    A bar that is not proven is pale beyond its least loss. Items that cannot flip have none.
    """
    if np.ndim(result.loss) > 1:
        raise ValueError("plot_flips shows one problem, not a batch: pick one with jax.tree.map")
    items = closest_first(result, merges_copies=True)
    items = items[np.isfinite(np.asarray(result.loss)[items])][: whole_number("top", top)][::-1]
    table, ax = rows_of(result, items), _axes(ax)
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


def plot_packing(problem: Problem, packing: Packing, ax: "Axes | None" = None) -> "Axes":
    """Each bin as a stack of its items' mean weights, under the capacity.

    A whisker is the load's deviation, and the label over a bin its chance of overload.
    """
    from matplotlib import ticker

    bins = members_of_bins(problem, packing)
    if packing.count < 0:
        raise ValueError("there is no packing that could be drawn")
    ax, capacity = _axes(ax), float(problem.capacity)
    with in_numpy():
        mean = np.asarray(problem.on_host().weights.mean)
    load, deviation = loads_of_bins(problem, packing)
    if not 0 < len(bins) <= _MOST_BARS or sum(map(len, bins)) > _MOST_PIECES:
        edges = np.arange(len(bins) + 1) - 0.5
        ax.stairs(load + deviation, edges, fill=True, color="C0", alpha=0.3, label="deviation")
        ax.stairs(load, edges, fill=True, color="C0", label="mean load")
    else:
        stacks = [np.sort(mean[list(members)])[::-1] for members in bins]
        at = np.repeat(range(len(bins)), list(map(len, stacks)))
        bottoms = np.concatenate([np.cumsum(stack) - stack for stack in stacks])
        style: dict[str, Any] = {"edgecolor": "w", "linewidth": 0.6, "label": "items' means"}
        ax.bar(at, np.concatenate(stacks), bottom=bottoms, **style)
        ax.errorbar(range(len(bins)), load, deviation, fmt="none", color="k", label="deviation")
    top = (load + deviation).max(initial=capacity) or 1.0
    risks: Any = ()
    if len(bins) <= _MOST_LABELS:
        risks = figures_of_bins(problem, packing, _evaluated).overload_probability
    for number, risk in enumerate(risks):
        if not np.isnan(risk):
            label = f"{100 * risk:.2f}%"
            ax.text(number, 1.02 * top, label, size="x-small", ha="center", rotation=90)
    ax.axhline(capacity, color="k", linestyle="--", linewidth=1, label="capacity")
    ax.set(ylabel="weight", ylim=(0, 1.3 * top))
    ax.set_xlabel("bin" + ", with its chance of overload on top" * bool(ax.texts))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(loc="upper center", ncols=3)
    return ax


def _evaluated(problem: Problem, x: np.ndarray) -> tuple[Evaluation, str]:
    try:
        return evaluate(problem, x), ""
    except (ValueError, deadline.Overdue):  # only a simulation, or more time, could tell
        return Evaluation(*np.full(6, np.nan)), ""


def plot_convergence(
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    optimum: float | None = None,
    label: str | None = None,
    best: bool = False,
) -> "Axes":
    """The value at each step of a run with `history=True`, or the `best` value so far.

    A batch of runs shows their median, in a band from the 10th to the 90th percentile.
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
    ax, steps = _axes(ax), np.flatnonzero(known) + 1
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
    """Each model's promised and realised risk as bars, with a dot for each fold, and its values."""
    ax, table, at = _axes(ax), result.table(), np.arange(len(result.models))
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


def plot_load(
    problem: Problem, x: Numbers, ax: "Axes | None" = None, *, key: Array | None = None
) -> "Axes":
    """The distribution of a selection's load against the capacity. Skewed weights need `key`."""
    x, weights = checked_selection(problem, x), problem.weights
    if problem.batch_shape or x.ndim > 1:
        raise ValueError("plot_load shows one selection of one problem, not a batch")
    if isinstance(weights, Gaussian | Discrete):
        draw: Any = _draw_normal if isinstance(weights, Gaussian) else _draw_discrete
    elif isinstance(weights, Scenarios):
        draw = partial(_draw_samples, np.asarray(weights.samples) @ x)
    else:
        key = typed_key(key, f"plot_load on {type(weights).__name__} weights")
        draw = partial(_draw_samples, _sampled_loads(weights, x, key))
    ax = _axes(ax)
    ax.set(xlabel="total weight", ylabel="density")
    risk = draw(problem, x, ax)
    label = "capacity" + f": passed with chance {100 * risk:.3g}%" * (not np.isnan(risk))
    ax.axvline(float(problem.capacity), color="k", linestyle="--", label=label)
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.legend(loc="upper left")
    return ax


def _sampled_loads(weights: Any, x: np.ndarray, key: Array) -> np.ndarray:
    """Under a deadline, only as many as take a moment."""
    batches, rows = _DRAWS, 2000
    if deadline.exists():
        wanted = int(np.clip(_HURRIED_WEIGHTS // weights.size, _FEWEST_LOADS, batches * rows))
        batches, rows = -(-wanted // rows), min(wanted, rows)
    keys = jax.random.split(key, batches)
    return np.ravel(jax.lax.map(lambda key: weights.sample(key, rows) @ x, keys))


def _draw_normal(problem: Problem, x: np.ndarray, ax: "Axes") -> float:
    """This and the next two draw the load, and return its chance of overload."""
    figures = evaluate(problem, x)
    mean, deviation = float(figures.load), float(figures.load_std)
    if deviation > 0:
        z = np.linspace(-4.5, 4.5, 601)
        with in_numpy():
            along, density = mean + deviation * z, normal.density(z) / deviation  # type: ignore[arg-type]
        ax.plot(along, density, label="load")
        over = (along >= float(problem.capacity)).tolist()
        ax.fill_between(along, density, where=over, color="C3", alpha=0.4)
    else:
        ax.axvline(mean, label="load, which is certain")
    return float(figures.overload_probability)


def _draw_samples(loads: np.ndarray, problem: Problem, x: np.ndarray, ax: "Axes") -> float:
    capacity, bins = float(problem.capacity), min(80, int(len(loads) ** 0.5) + 1)
    _, edges, bars = ax.hist(loads, bins, density=True, alpha=0.6, label="load")
    for middle, bar in zip((edges[:-1] + edges[1:]) / 2, bars, strict=True):  # type: ignore[arg-type]
        bar.set_facecolor("C3" if middle > capacity else "C0")  # type: ignore[attr-defined, union-attr]
    return float(np.mean(loads > capacity))


def _draw_discrete(problem: Any, x: np.ndarray, ax: "Axes") -> float:
    """A bar for each load; or, if they are many, for each run of loads, with a border at c."""
    problem.check()
    loads, chances, unit = distribution_of(problem.weights.on_host().kinds(x), _CELLS)
    capacity, seen = float(problem.capacity), np.flatnonzero(chances > 1e-4 * chances.max())
    fitting = np.count_nonzero(loads <= capacity * (1 + 2.5e-7))
    run = (seen[-1] - seen[0]) // _MOST_BARS + 1
    bar = (np.arange(len(loads)) - fitting) // run
    bars, heights = np.arange(bar[0], bar[-1] + 1), np.bincount(bar - bar[0], chances)
    middles = loads[0] + unit * (fitting + run * bars + (run - 1) / 2)
    shown, width = (bars >= bar[seen[0]]) & (bars <= bar[seen[-1]]), run * unit or 0.01 * loads[0]
    for side, colour, label in ((bars < 0, "C0", "load"), (bars >= 0, "C3", None)):
        some = shown & side
        ax.bar(
            middles[some], heights[some], 0.9 * width or 0.01, color=colour, alpha=0.6, label=label
        )
    ax.set_ylabel("probability")
    return float(_evaluated(problem, x)[0].overload_probability)  # this lattice proves nothing
