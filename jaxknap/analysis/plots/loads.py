"""Pictures of loads against the capacity: one selection's, or each bin's."""

from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from ...core import deadline, normal
from ...core.arrays import Numbers
from ...core.backend import in_numpy, matmul
from ...packing import Packing
from ...problems import Knapsack, Problem, load_alone
from ...relaxation.api import typed_key
from ...weights import Discrete, Gaussian, Scenarios
from ...weights.discrete.on_host import distribution_of
from ..bins import (
    capacities_of_bins,
    figures_of_resource,
    loads_of_bins,
    members_of_bins,
    numbers_of_bins,
)
from ..evaluation import Evaluation, checked_selection, evaluate
from .axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLE_BATCHES = 20
"""How many batches of loads are sampled for a histogram."""
_CELLS = 2**17
"""The size of the lattice on which a discrete load is drawn."""
_MAX_BARS = 120
_WEIGHTS_UNDER_DEADLINE = 1_000_000
"""About how many weights are sampled under a deadline."""
_MIN_LOADS = 500
_MAX_STACKED_ITEMS = 2000
"""The most items that a packing's picture shows one by one."""
_MAX_LABELS = 40


def _chosen(problem: Any, resource: str | int | None) -> tuple[int, bool, str]:
    """A resource's position, whether it is a demand, and what its axis is called."""
    if resource is None and not problem.is_general:
        return 0, False, "weight"
    position = problem.position_of(resource)
    own = problem.resources[position]
    is_named = own.name not in (None, problem.own_name)
    return position, own.at_least is not None, own.name if is_named else "weight"


def plot_packing(
    problem: Problem | Knapsack,
    packing: Packing,
    ax: "Axes | None" = None,
    *,
    resource: str | int | None = None,
) -> "Axes":
    """Each bin as a stack of its items' mean weights, under its capacity.

    A whisker is the load's standard deviation, and the label over a bin its chance of overload.

    Args:
        problem: one problem.
        packing: its result from `pack` or `balance`.
        ax: the Matplotlib axes to draw on; by default, those of a new figure.
        resource: the name or the index of the resource to show; the first by default.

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
    position, is_demand, called = _chosen(problem, resource)
    alone = load_alone(problem, position)
    ax = axes_or_new(ax)
    capacities = capacities_of_bins(problem, packing, position)
    capacity = float(capacities.max() if len(bins) else alone.capacity)
    edges = np.arange(len(bins) + 1) - 0.5
    with in_numpy():
        mean = np.asarray(alone.on_host().weights.mean)
    load, std = loads_of_bins(alone, packing)
    if not 0 < len(bins) <= _MAX_BARS or sum(map(len, bins)) > _MAX_STACKED_ITEMS:
        ax.stairs(load + std, edges, fill=True, color="C0", alpha=0.3, label="standard deviation")
        ax.stairs(load, edges, fill=True, color="C0", label="mean load")
    else:
        stacks = [np.sort(mean[list(members)])[::-1] for members in bins]
        at = np.repeat(range(len(bins)), list(map(len, stacks)))
        bottoms = np.concatenate([np.cumsum(stack) - stack for stack in stacks])
        style: dict[str, Any] = {"edgecolor": "w", "linewidth": 0.6, "label": "items' means"}
        ax.bar(at, np.concatenate(stacks), bottom=bottoms, **style)
        ax.errorbar(range(len(bins)), load, std, fmt="none", color="k", label="standard deviation")
    top = (load + std).max(initial=capacity) or 1.0
    risks: Any = ()
    if len(bins) <= _MAX_LABELS:
        risks = figures_of_resource(problem, position, packing, _evaluated).overload_probability
    for number, risk in enumerate(risks):
        if not np.isnan(risk):
            label = f"{100 * risk:.2f}%"
            ax.text(number, 1.02 * top, label, size="x-small", ha="center", rotation=90)
    limit, failure = ("demand", "falling short") if is_demand else ("capacity", "overload")
    dashed: dict[str, Any] = {"color": "k", "linestyle": "--", "linewidth": 1, "label": limit}
    if (capacities == capacity).all():
        ax.axhline(capacity, **dashed)
    else:
        ax.hlines(capacities, edges[:-1], edges[1:], **dashed)
    ax.set_ylabel(called, parse_math=False)
    ax.set_ylim(0, 1.3 * top)
    ax.set_xlabel("bin" + f", with its chance of {failure} on top" * bool(ax.texts))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    numbers = dict(enumerate(numbers_of_bins(packing).tolist()))  # unused bins are not drawn
    ax.xaxis.set_major_formatter(lambda at, _: str(numbers.get(round(at), "")))
    ax.legend(loc="upper center", ncols=3)
    return ax


def _evaluated(problem: Problem, x: np.ndarray) -> tuple[Evaluation, str]:
    try:
        return evaluate(problem, x), ""
    except (ValueError, deadline.Overdue):  # only a simulation, or more time, could tell
        return Evaluation(*np.full(6, np.nan)), ""


def plot_load(
    problem: Problem | Knapsack,
    x: Numbers,
    ax: "Axes | None" = None,
    *,
    key: Array | None = None,
    resource: str | int | None = None,
) -> "Axes":
    """The distribution of a selection's load against the capacity.

    Args:
        problem: one problem.
        x: the selection, of shape (n,).
        ax: the Matplotlib axes to draw on; by default, those of a new figure.
        key: a JAX random key, which gamma and log-normal weights need.
        resource: the name or the index of the resource to show; the first by default.

    Returns:
        The axes.

    >>> import jaxknap as jk
    >>> problem = jk.cohn_barnhart(penalty=5)
    >>> ax = jk.plot_load(problem, jk.solve(problem).x)
    """
    x = checked_selection(problem, x)
    if problem.batch_shape or x.ndim > 1:
        raise ValueError("plot_load shows one selection of one problem, not a batch")
    position, is_demand, called = _chosen(problem, resource)
    alone = load_alone(problem, position)
    weights = alone.weights
    if isinstance(weights, Gaussian | Discrete):
        draw: Any = _draw_normal if isinstance(weights, Gaussian) else _draw_discrete
    elif isinstance(weights, Scenarios):
        draw = partial(_draw_samples, np.asarray(weights.samples) @ x)
    else:
        key = typed_key(key, f"plot_load on {type(weights).__name__} weights")
        draw = partial(_draw_samples, _sampled_loads(weights, x, key))
    ax = axes_or_new(ax)
    ax.set_xlabel(f"total {called}", parse_math=False)
    ax.set_ylabel("density")
    risk = draw(alone, x, ax, is_demand)
    label, verb, risk = (
        ("demand", "missed", 1 - risk) if is_demand else ("capacity", "passed", risk)
    )
    label += f": {verb} with chance {100 * risk:.3g}%" * (not np.isnan(risk))
    ax.axvline(float(alone.capacity), color="k", linestyle="--", label=label)
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    ax.legend(loc="upper left")
    return ax


def _sampled_loads(weights: Any, x: np.ndarray, key: Array) -> np.ndarray:
    """Samples of the load of `x`; fewer under a deadline."""
    batches = _SAMPLE_BATCHES
    batch_size = 2000
    if deadline.exists():
        wanted = int(
            np.clip(_WEIGHTS_UNDER_DEADLINE // weights.size, _MIN_LOADS, batches * batch_size)
        )
        batches, batch_size = -(-wanted // batch_size), min(wanted, batch_size)
    keys = jax.random.split(key, batches)
    return np.ravel(jax.lax.map(lambda key: matmul(weights.sample(key, batch_size), x), keys))


def _draw_normal(problem: Problem, x: np.ndarray, ax: "Axes", is_demand: bool) -> float:
    """Draw the density of a normal load, and return its probability of overload."""
    figures = evaluate(problem, x)
    mean = float(figures.load)
    std = float(figures.load_std)
    if std > 0:
        z = np.linspace(-4.5, 4.5, 601)
        with in_numpy():
            along = mean + std * z
            density = normal.density(z) / std  # type: ignore[arg-type]
        ax.plot(along, density, label="load")
        over = ((along >= float(problem.capacity)) != is_demand).tolist()
        ax.fill_between(along, density, where=over, color="C3", alpha=0.4)
    else:
        ax.axvline(mean, label="load, which is certain")
    return float(figures.overload_probability)


def _draw_samples(
    loads: np.ndarray, problem: Problem, x: np.ndarray, ax: "Axes", is_demand: bool
) -> float:
    """Draw a histogram of the loads, and return the fraction above the capacity."""
    capacity = float(problem.capacity)
    bins = min(80, int(len(loads) ** 0.5) + 1)
    _, edges, bars = ax.hist(loads, bins, density=True, alpha=0.6, label="load")
    for middle, bar in zip((edges[:-1] + edges[1:]) / 2, bars, strict=True):  # type: ignore[arg-type]
        bar.set_facecolor("C3" if (middle > capacity) != is_demand else "C0")  # type: ignore[attr-defined, union-attr]
    return float(np.mean(loads > problem.resource.largest_fitting_load()))


def _draw_discrete(problem: Any, x: np.ndarray, ax: "Axes", is_demand: bool) -> float:
    """Draw a discrete load, and return its probability of overload.

    Each possible load has a bar. If there are many, each bar covers a run of them, and the capacity
    lies on an edge between bars.
    """
    problem.check()
    loads, probabilities, unit = distribution_of(problem.weights.on_host().kinds(x), _CELLS)
    capacity = float(problem.capacity)
    seen = np.flatnonzero(probabilities > 1e-4 * probabilities.max())
    fitting = np.count_nonzero(loads <= capacity * (1 - 2.5e-7 if is_demand else 1 + 2.5e-7))
    run = (seen[-1] - seen[0]) // _MAX_BARS + 1
    bar = (np.arange(len(loads)) - fitting) // run
    bars = np.arange(bar[0], bar[-1] + 1)
    heights = np.bincount(bar - bar[0], probabilities)
    middles = loads[0] + unit * (fitting + run * bars + (run - 1) / 2)
    shown = (bars >= bar[seen[0]]) & (bars <= bar[seen[-1]])
    width = run * unit or 0.01 * loads[0]
    holds = (bars < 0) != is_demand
    for side, colour, label in ((holds, "C0", "load"), (~holds, "C3", None)):
        some = shown & side
        ax.bar(
            middles[some], heights[some], 0.9 * width or 0.01, color=colour, alpha=0.6, label=label
        )
    ax.set_ylabel("probability")
    # The lattice of the picture has no error bound, so the risk is evaluated separately.
    return float(_evaluated(problem, x)[0].overload_probability)
