"""The searches for observed weights: Benders' cuts for recourse, and lost rows for a constraint."""

from ..tree import Search
from .benders import search_recourse
from .chance import search_chance
from .items import ScenarioItems

__all__ = ["ScenarioItems", "run"]


def run(items: ScenarioItems, search: Search) -> None:
    (search_chance if items.instance.is_chance else search_recourse)(items, search)
