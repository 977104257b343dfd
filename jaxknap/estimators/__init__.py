"""Gradients of the expected overload and of the fit probability, from single samples."""

from .base import Estimator, Pathwise
from .by_parts import IntegrationByParts
from .convolution import Convolution

__all__ = ["Convolution", "Estimator", "IntegrationByParts", "Pathwise"]
