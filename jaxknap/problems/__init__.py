"""What is asked: the two problems, all that differs between them, and their constraints."""

from .base import Prices, Problem
from .chance import ChanceConstrained
from .constraints import Groups, Limit, Rules
from .recourse import SimpleRecourse

__all__ = ["ChanceConstrained", "Groups", "Limit", "Prices", "Problem", "Rules", "SimpleRecourse"]
