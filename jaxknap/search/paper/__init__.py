"""The paper's scheme, which `solve` runs when it is given `relaxation=`.

`scheme.py` is the search, and `loops.py` runs the solver that it asks for.
"""

from .loops import solve_concrete, solve_traced

__all__ = ["solve_concrete", "solve_traced"]
