"""The knapsack problem with random weights: certified, differentiable and fast.

Describe the weights (`Normal`, …) and the problem (`SimpleRecourse`, `ChanceConstrained` or
`Knapsack`), then `solve` it over binary x, or `relax` it to fractions. Only the names below are
public.
"""

from .analysis import (
    Backtest,
    Evaluation,
    Explanation,
    Frontier,
    Sensitivity,
    Simulation,
    Sweep,
    alternatives,
    backtest,
    evaluate,
    explain,
    frontier,
    map_chunks,
    matching_penalty,
    matching_probability,
    plot_backtest,
    plot_convergence,
    plot_flips,
    plot_frontier,
    plot_load,
    plot_packing,
    plot_sensitivity,
    plot_sweep,
    regret,
    sensitivity,
    simulate,
    spo_plus_loss,
    sweep,
)
from .core.solution import Solution, Status
from .estimators import Convolution, IntegrationByParts, Pathwise
from .files import cohn_barnhart, load, load_all, save
from .packing import Packing, bins_needed, pack
from .problems import ChanceConstrained, Groups, Knapsack, Limit, Resource, Rules, SimpleRecourse
from .relaxation import ArrowHurwicz, ConicLayer, Newton, StochasticGradient, cvxpy_layer, relax
from .search import solve
from .weights import Discrete, Gamma, LogNormal, MultivariateNormal, Normal, Scenarios

__version__ = "0.2.0"

__all__ = [
    "ArrowHurwicz",
    "Backtest",
    "ChanceConstrained",
    "ConicLayer",
    "Convolution",
    "Discrete",
    "Evaluation",
    "Explanation",
    "Frontier",
    "Gamma",
    "Groups",
    "IntegrationByParts",
    "Knapsack",
    "Limit",
    "LogNormal",
    "MultivariateNormal",
    "Newton",
    "Normal",
    "Packing",
    "Pathwise",
    "Resource",
    "Rules",
    "Scenarios",
    "Sensitivity",
    "SimpleRecourse",
    "Simulation",
    "Solution",
    "Status",
    "StochasticGradient",
    "Sweep",
    "alternatives",
    "backtest",
    "bins_needed",
    "cohn_barnhart",
    "cvxpy_layer",
    "evaluate",
    "explain",
    "frontier",
    "load",
    "load_all",
    "map_chunks",
    "matching_penalty",
    "matching_probability",
    "pack",
    "plot_backtest",
    "plot_convergence",
    "plot_flips",
    "plot_frontier",
    "plot_load",
    "plot_packing",
    "plot_sensitivity",
    "plot_sweep",
    "regret",
    "relax",
    "save",
    "sensitivity",
    "simulate",
    "solve",
    "spo_plus_loss",
    "sweep",
]
