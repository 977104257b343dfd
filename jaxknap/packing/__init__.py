"""Stochastic bin packing, the multiple knapsack problem, and load balancing."""

from .api import pack
from .balancing.api import balance
from .catalogue import Bin
from .divisible import bins_needed
from .result import Packing

__all__ = ["Bin", "Packing", "balance", "bins_needed", "pack"]
