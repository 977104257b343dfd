"""Cuts for scenarios. Loads and limits are negated for `at_least`, so that more is always worse."""

from typing import NamedTuple

import numpy as np

from ...core.backend import in_numpy
from ...problems.resources import Requirement
from ..linear.core_program import Cut
from ..linear.side_constraints import FREE, TAKEN
from .handler import Handler


class TangentCuts(Handler):
    """The CVaR and the expected overload are each the largest of some weighted sums of scenarios.

    So any one of those sums is a cut, and the largest at x is exact there.
    """

    def __init__(self, asked: Requirement, profit: np.ndarray) -> None:
        super().__init__(asked, profit)
        self.rows = asked.sign * np.asarray(asked.weights.samples)
        self.limit = asked.sign * asked.terms.capacity
        if asked.measure == "cvar_cost":  # no CVaR exceeds the worst outcome
            self.max_cost = 1.001 * self.terms.penalty * np.maximum(self.rows, 0).sum(axis=1).max()
        self.pool = 20 + min(len(profit), 60)

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        loads = self.rows @ x
        if self.asked.measure == "penalty":
            shares = (loads > self.limit) / len(loads)
        else:
            shares = np.empty(len(loads))
            with in_numpy():
                shares[np.argsort(-loads)] = self.asked.weights.tail_weights(self.terms.risk)
        # Scenarios of both signs may cancel, so their sizes decide the rounding.
        rounding = 1e-15 * len(loads) ** 0.5 * (shares @ np.abs(self.rows))
        return [self.cut(float(shares.sum()), shares @ self.rows - rounding, 0.0)]


class QuantileCuts(Handler):
    """A chance constraint, under which k scenarios may be violated (Luedtke, 2014).

    Under a joint one, a scenario is violated if any of its resources is. For any direction a, let
    hₜ bound a·x over the selections that satisfy scenario t. Of the k + 1 scenarios with the least
    hₜ, a feasible selection satisfies one. So a·x is at most the largest of those. Such cuts
    tighten as items are fixed, but need not exclude an infeasible selection.
    """

    has_tight_cuts = False

    def __init__(self, group: tuple[Requirement, ...], profit: np.ndarray) -> None:
        super().__init__(group[0], profit)
        self.group = group
        self.rows = np.stack([each.sign * np.asarray(each.weights.samples) for each in group])
        """Indexed by resource, scenario and item."""
        self.limits = np.array([[a.sign * a.terms.capacity + a.terms.allowance] for a in group])
        self.size = np.abs(self.rows).mean(axis=(0, 1))
        self.pool = 20 + min(len(profit), 60)

    def within(
        self, region: None, fixed: np.ndarray, guess: np.ndarray | None
    ) -> "OpenScenarios | None":
        taken, free = self.rows[..., fixed == TAKEN], self.rows[..., fixed == FREE]
        rounding = 1e-14 * (np.abs(self.limits) + np.abs(taken).sum(axis=-1))
        room = self.limits + rounding - taken.sum(axis=-1)
        # A scenario is lost if it is violated even with just the free items that relieve it.
        relief = np.minimum(free, 0).sum(axis=-1)
        is_open = (relief * (1 + 1e-14) <= room).all(axis=0)
        spare = int(self.terms.overloads - np.count_nonzero(~is_open))
        if spare < 0:
            return None
        return OpenScenarios(fixed, free[:, is_open], room[:, is_open], spare, guess)


class OpenScenarios(NamedTuple):
    """The `LocalCuts` of `QuantileCuts`, on the free items and the scenarios that are not lost."""

    fixed: np.ndarray
    rows: np.ndarray
    room: np.ndarray
    """What the taken items leave of each limit, by resource and scenario."""
    spare: int
    """How many of those scenarios may be violated."""
    guess: np.ndarray | None

    def first_cuts(self) -> list[Cut]:
        return self._cuts(np.ones(len(self.fixed)) if self.guess is None else self.guess)

    def cuts_at(self, x: np.ndarray) -> list[Cut]:
        return self._cuts(x) if (self.excess(x) > 0).any(axis=0).sum() > self.spare else []

    def split(self, x: np.ndarray, tolerance: float) -> list[None]:
        return []

    def excess(self, x: np.ndarray) -> np.ndarray:
        """By how much `x` passes each limit, by resource and scenario."""
        return self.rows @ x[self.fixed == FREE] - self.room

    def _cuts(self, x: np.ndarray) -> list[Cut]:
        """For each resource, the direction is the mean of the k + 1 scenarios most violated."""
        if self.spare >= self.room.shape[1]:
            return []
        cuts = []
        for rows, room, excess in zip(self.rows, self.room, self.excess(x), strict=True):
            direction = rows[np.argsort(-excess)[: self.spare + 1]].mean(axis=0)
            most = _most_within(direction, rows, room)
            amounts = np.zeros(len(x))
            amounts[self.fixed == FREE] = direction
            cuts.append(Cut(amounts, float(np.partition(most, self.spare)[self.spare]), False))
        return cuts


def _most_within(direction: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    """For each row, a bound on direction·x over 0 ≤ x ≤ 1 with row·x ≤ its room.

    It is the Lagrangian bound, which holds at any multiplier. The best is the first ratio, from the
    largest down, at which the items of positive reduced cost pass the room.
    """
    ratios = np.where(rows != 0, direction / np.where(rows != 0, rows, 1), 0)
    order = np.argsort(-ratios, axis=1)
    ratios, sizes = (np.take_along_axis(a, order, 1) for a in (ratios, np.abs(rows)))
    passes = np.minimum(rows, 0).sum(axis=1)[:, None] + np.cumsum(sizes, axis=1) > room[:, None]
    dual = np.where(passes, ratios, 0).max(axis=1, initial=0)
    gains = np.maximum(direction - dual[:, None] * rows, 0).sum(axis=1)
    terms = dual * (np.abs(room) + sizes.sum(axis=1)) + np.abs(direction).sum()
    return np.fmin(dual * room + gains + 1e-14 * terms, 2 * np.abs(direction).sum())
