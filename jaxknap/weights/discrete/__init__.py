"""Independent weights with a few values each, and the ways to find their load's distribution."""

from .weights import Discrete

__all__ = ["Discrete"]
