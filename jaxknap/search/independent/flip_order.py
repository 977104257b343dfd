"""Where the dynamic programme starts, and in which order it flips items."""

import numpy as np

_SAMPLE = 40
_GOLDEN = 0.6180339887498949
"""The fractional parts of its multiples are spread more evenly than those of any other number."""


def shuffled(count: int) -> np.ndarray:
    """A fixed order of 0 … count − 1 in which neighbours lie far apart."""
    return np.argsort(np.arange(count) * _GOLDEN % 1)


def fill_ties(loads: np.ndarray, room: float, count: int | None) -> np.ndarray:
    """Of items that the bound is indifferent to, a mask of some that about fill the `room`.

    With a `count`, it marks exactly that many. A start near the capacity meets good selections
    after a few flips, where one far from it would keep every state until it got there.
    """
    chosen = np.zeros(len(loads), bool)
    if count is None:
        order = shuffled(len(loads))
        chosen[order] = np.cumsum(loads[order]) <= room
    elif count > 0:
        order, count = np.argsort(loads), min(count, len(loads))
        sums = np.append(0, np.cumsum(loads[order]))
        first = max(int(np.searchsorted(sums[count:] - sums[:-count], room, "right")) - 1, 0)
        chosen[order[first : first + count]] = True
    return chosen


def alternating(items: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """`items` in a mixed order that takes turns between those inside and those outside."""
    items = items[shuffled(len(items))]
    rank = np.where(inside[items], np.cumsum(inside[items]), np.cumsum(~inside[items]))
    return items[np.argsort(rank, kind="stable")]


def sample_of(core: np.ndarray, attempt: int) -> np.ndarray:
    """A few of the flips, mostly cheap ones. The very cheapest are often too alike to combine."""
    shares = (np.arange(_SAMPLE) + (attempt * _GOLDEN) % 1) / _SAMPLE
    return core[np.unique((len(core) * shares ** (1 + attempt % 3)).astype(int))]
