"""What is asked: the two problems, and all that differs between them."""

from .base import Prices, Problem
from .chance import ChanceConstrained
from .recourse import SimpleRecourse

__all__ = ["ChanceConstrained", "Prices", "Problem", "SimpleRecourse"]
