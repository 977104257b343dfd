"""Solvers over x ∈ [0,1]ⁿ, and the certificate that bounds their results."""

from .api import relax
from .conic import ConicLayer, cvxpy_layer
from .newton import Newton
from .solver import Solver
from .stochastic import ArrowHurwicz, StochasticGradient

__all__ = [
    "ArrowHurwicz",
    "ConicLayer",
    "Newton",
    "Solver",
    "StochasticGradient",
    "cvxpy_layer",
    "relax",
]
