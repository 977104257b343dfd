"""Branch-and-bound over x ∈ {0,1}ⁿ, on the host and in float64."""

from .api import solve

__all__ = ["solve"]
