
from .api import pack
from .catalogue import Bin
from .divisible import bins_needed
from .result import Packing

__all__ = ["Bin", "Packing", "bins_needed", "pack"]
