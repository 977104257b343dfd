"""What replaces the search on a full covariance, if its split would pass the time limit."""

import math

import numpy as np

from ...core.backend import in_numpy
from ...core.solution import Status
from ...core.text import warn
from ...relaxation.fractional_knapsack import critical_price
from ..normal.items import NormalItems
from ..stand_in import offer_instead
from ..tree import Search, Stop


def run(items: NormalItems, search: Search) -> None:
    """A selection from independent weights, and Dantzig's bound on the means.

    A load that fits has a mean that fits, and by Jensen's inequality its expected overload is at
    least that of its mean. So any price of the mean, up to the penalty, gives a bound.
    """
    instance, capacity = items.instance, items.objective.capacity
    with in_numpy():
        price = float(critical_price(items.profit, items.mean, capacity))
    price = min(price, math.inf if instance.is_chance else instance.terms.penalty)
    bound = price * capacity + float(np.maximum(items.profit - price * items.mean, 0).sum())
    search.known_bound = min(search.known_bound, bound * (1 + 1e-12))
    advice = (
        f"The search on this covariance needs about {items.seconds_to_split():.1f} s to begin. "
        "That would pass the time limit, so only a heuristic runs."
    )
    items.tables.get("advice", (), lambda: warn(advice))
    offer_instead(instance, search)
    raise Stop(Status.TIME_LIMIT)
