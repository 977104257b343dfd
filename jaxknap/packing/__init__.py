"""Several knapsacks of one kind."""

from .divisible import bins_needed

__all__ = ["bins_needed"]
