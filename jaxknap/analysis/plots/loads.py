"""Pictures of loads against the capacity: one selection's, or each bin's."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from ...core import deadline, normal
from ...core.arrays import Numbers
from ...core.backend import in_numpy
from ...packing import Packing
from ...problems import Problem
from ...relaxation.api import typed_key
from ...weights import Discrete, Gaussian, Scenarios
from ...weights.discrete.on_host import distribution_of
from ..bins import figures_of_bins, loads_of_bins, members_of_bins
from ..evaluation import Evaluation, checked_selection, evaluate
from .axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS, _CELLS, _MOST_BARS = 20, 2**17, 120
_HURRIED_WEIGHTS, _FEWEST_LOADS = 1_000_000, 500
_MOST_PIECES, _MOST_LABELS = 2000, 40


def plot_packing(problem: Problem, packing: Packing, ax: "Axes | None" = None) -> "Axes":
    """Each bin as a stack of its items' mean weights, under the capacity.

    A whisker is the load's standard deviation, and the label over a bin its chance of overload.

    Args:
        problem: one problem.
        packing: its result from `pack`.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    >>> import jaxknap as jk
    >>> problem = jk.ChanceConstrained(jk.Normal([10, 20, 30], [1, 4, 3]), 50, 0.9, profit=0)
    >>> ax = jk.plot_packing(problem, jk.pack(problem))
    """
    from matplotlib import ticker

    bins = members_of_bins(problem, packing)
    if packing.count < 0:
        raise ValueError("there is no packing that could be drawn")
    ax, capacity = axes_or_new(ax), float(problem.capacity)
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


def plot_load(
    problem: Problem, x: Numbers, ax: "Axes | None" = None, *, key: Array | None = None
) -> "Axes":
    """The distribution of a selection's load against the capacity.

    Args:
        problem: one problem.
        x: the selection, of shape (n,).
        ax: the Matplotlib axes to draw on; by default, those of a new figure.
        key: a JAX random key, which gamma and log-normal weights need.

    Returns:
        The axes.

    >>> import jaxknap as jk
    >>> problem = jk.cohn_barnhart(penalty=5)
    >>> ax = jk.plot_load(problem, jk.solve(problem).x)
    """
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
    ax = axes_or_new(ax)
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
