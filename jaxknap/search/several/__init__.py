"""The search for any mix of resources: branch-and-cut, with the cuts of each resource.

| file | holds |
|---|---|
| `handler.py` | what the search asks of one resource |
| `normal_cuts.py` | normal weights, and a safety factor on any |
| `scenario_cuts.py` | scenarios |
| `skewed_cuts.py` | skewed and discrete weights |
| `separator.py` | all resources together: a selection's value, and their cuts |
| `approximation.py` | a first incumbent where cuts are weak |
| `counting.py` | the search that takes over if all resources are chance constraints on scenarios |
| `scenario_bounds.py`, `counting_kernels.py` | its bounds, and its inner loops |
| `profit_quantile.py` | the same search, for a quantile of the profit on scenarios |

No rule here assumes that the empty selection is feasible, or a subset of a feasible one.
"""

from ..tree import Search
from . import counting
from .approximation import offer_approximations
from .profit_quantile import run_profit_quantile
from .separator import SeveralItems

__all__ = ["SeveralItems", "run", "run_profit_quantile"]


def run(items: SeveralItems, search: Search) -> None:
    if counting.applies(items):
        return counting.run(items, search)
    if search.settings.nodes and not all(handler.has_tight_cuts for handler in items.handlers):
        offer_approximations(items, search)
    items.run(search)
