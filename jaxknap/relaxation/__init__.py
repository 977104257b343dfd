"""Solvers over x ∈ [0,1]ⁿ, and the certificate that bounds their results."""

from .api import relax
from .arrow_hurwicz import ArrowHurwicz
from .conic import ConicLayer
from .newton import Newton
from .solver import Solver
from .stochastic_gradient import StochasticGradient

__all__ = ["ArrowHurwicz", "ConicLayer", "Newton", "Solver", "StochasticGradient", "relax"]
