"""Studying a problem: the risk of a selection, derivatives, sweeps, large batches and plots."""

from .chunks import map_chunks
from .evaluation import Evaluation, evaluate
from .matching import matching_penalty, matching_probability
from .plots import plot_convergence, plot_load, plot_sensitivity, plot_sweep
from .sensitivities import Sensitivity, sensitivity
from .simulation import Simulation, simulate
from .sweeps import Sweep, sweep

__all__ = [
    "Evaluation",
    "Sensitivity",
    "Simulation",
    "Sweep",
    "evaluate",
    "map_chunks",
    "matching_penalty",
    "matching_probability",
    "plot_convergence",
    "plot_load",
    "plot_sensitivity",
    "plot_sweep",
    "sensitivity",
    "simulate",
    "sweep",
]
