"""Mehrotra's primal-dual interior-point method, for rows or weights other than `Normal`.

`mehrotra.py` is the one driver. `kkt.py` states the Newton system that it solves in each iteration,
and a subclass fills in the resources:

| file | resources | KKT solver |
|---|---|---|
| `smooth.py` | independent normal, or a covariance's working set | those of `kkt_solvers.py` |
| `several.py` | any mix of independent normal ones | those of `smooth.py` |
| `conic.py` | one correlated normal, as a second-order cone | the covariance's factors |
| `recourse.py` | a penalty on scenarios, or on skewed weights | the normal equations |

No iterate proves anything by itself: a certificate judges the result.
"""

from .conic import solve_correlated
from .recourse import solve_recourse
from .several import solve_several
from .smooth import solve_independent, solve_once

__all__ = ["solve_correlated", "solve_independent", "solve_once", "solve_recourse", "solve_several"]
