"""The paper's two methods, which step along gradients estimated from samples."""

from .arrow_hurwicz import ArrowHurwicz
from .stochastic_gradient import StochasticGradient

__all__ = ["ArrowHurwicz", "StochasticGradient"]
