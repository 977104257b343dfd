"""What branch-and-cut asks of a resource: cuts, and regions within which they are valid."""

from typing import Any, Protocol

import numpy as np

from .core_program import Cut


class LocalCuts(Protocol):
    """Cuts that underestimate θ, or relax the chance constraint, within one region."""

    def first_cuts(self) -> list[Cut]: ...

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        """The strongest cuts at `x`, or none if the first cuts are all that there are."""

    def split(self, x: np.ndarray, tolerance: float) -> list[Any]:
        """Regions that cover this one, if the value of `x` is overestimated beyond `tolerance`."""


class Separator(Protocol):
    """The source of cuts for one risk measure on one kind of weights."""

    profit: np.ndarray
    size: np.ndarray
    """How large each item is. The largest is branched on first."""
    max_cost: float
    """An upper bound on θ over all selections."""
    pool: int
    """How many cuts an LP should hold."""

    @property
    def traits(self) -> np.ndarray | None:
        """A column for each item. Equal ones mean interchangeable items, side constraints apart."""

    def fixings(self, region: Any, fixed: np.ndarray) -> np.ndarray:
        """`fixed`, with the free items fixed to 0 that no selection in `region` contains."""

    def within(self, region: Any, fixed: np.ndarray, guess: np.ndarray | None) -> LocalCuts | None:
        """The cuts for the selections in `region` with these fixings; None if there are none.

        `guess` is the solution of an earlier LP nearby.
        """
