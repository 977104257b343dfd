"""Matplotlib pictures. Each draws on the axes given, or on a new figure, and returns the axes."""

from .loads import plot_load, plot_packing
from .results import (
    plot_backtest,
    plot_convergence,
    plot_flips,
    plot_frontier,
    plot_sensitivity,
    plot_sweep,
)

__all__ = [
    "plot_backtest",
    "plot_convergence",
    "plot_flips",
    "plot_frontier",
    "plot_load",
    "plot_packing",
    "plot_sensitivity",
    "plot_sweep",
]
