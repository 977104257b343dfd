"""The search for any mix of resources: branch-and-cut, with the cuts of each resource.

| file | holds |
|---|---|
| `handler.py` | what the search asks of one resource |
| `normal_cuts.py` | normal weights, and a safety factor on any |
| `scenario_cuts.py` | scenarios |
| `skewed_cuts.py` | skewed and discrete weights |
| `separator.py` | all resources together: a selection's value, and their cuts |
| `approximation.py` | a first incumbent where cuts are weak |

No rule here assumes that the empty selection is feasible, or a subset of a feasible one.
"""

from ..tree import Search
from .approximation import offer_approximations
from .separator import SeveralItems

__all__ = ["SeveralItems", "run"]


def run(items: SeveralItems, search: Search) -> None:
    if search.settings.nodes and not all(handler.has_tight_cuts for handler in items.handlers):
        offer_approximations(items, search)
    items.run(search)
