"""Several knapsacks of one kind."""

from .api import pack
from .divisible import bins_needed
from .result import Packing

__all__ = ["Packing", "bins_needed", "pack"]
