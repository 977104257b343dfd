"""Splits a problem's `Rules` into which items are packed at all, and what holds in each bin."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ..problems import Limit, Rules
from ..problems.constraints import Constraint, Pattern

_MAX_ENTRIES = 5_000_000


class Asked(NamedTuple):
    """The question, and the items that must and must not be packed.

    It is hashable, so that it can be a static argument of `jit`.
    """

    packs_all: bool
    """Whether every item that is not to be left must be packed, and profits have no say."""
    bins: int | None
    take: tuple[int, ...]
    leave: tuple[int, ...]


def for_one_bin(problem: Any, packs_all: bool, bins: int | None) -> tuple[Any, Asked]:
    """The problem without its `take` and `leave` rules, and those rules with the question."""
    take = set[int]()
    leave = set[int]()
    kept = list[Constraint]()
    for each in problem.constraints:
        if isinstance(each, Rules):
            take.update(each.take)
            leave.update(each.leave)
            each = _for_any_copy(each.replace(take=(), leave=()), problem.size)
        kept += [each] * bool(not isinstance(each, Constraint) or each.row_count)
    asked = Asked(packs_all, bins, tuple(sorted(take)), tuple(sorted(leave)))
    return problem.replace(constraints=tuple(kept)), asked


def _for_any_copy(rules: Rules, size: int) -> Constraint:
    """Restate `requires` and `excludes` for each copy of an item.

    A pair in a table applies to any copy of its two items. `load` lets the first copy represent
    them all, by making each other copy require the first. In a packing that would force all copies
    into one bin, so here each copy gets constraints of its own.
    """
    if not (following := set(rules.copies)):
        return rules
    copies: dict[int, list[int]] = defaultdict(list)
    for item, leader in rules.copies:
        copies[leader].append(item)
    requires = [pair for pair in rules.requires if pair not in following]

    def family(leader: int) -> list[int]:
        return [leader, *copies.get(leader, ())]

    entries = sum(len(family(a)) * len(family(b)) for a, b in (*requires, *rules.excludes))
    if entries > _MAX_ENTRIES:
        raise ValueError(
            f"the rules make {entries:,} pairs of copies, which is more than {_MAX_ENTRIES:,}"
        )
    rows = [[own, *family(b)] for a, b in requires for own in family(a)]
    amounts = [amount for row in rows for amount in [1.0] + [-1.0] * (len(row) - 1)]
    apart = [[own, other] for a, b in rules.excludes for own in family(a) for other in family(b)]
    at_most = np.repeat([0.0, 1.0], [len(rows), len(apart)])
    rows = rows + apart
    row = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return Limit.unchecked(
        amounts=np.array(amounts + [1.0, 1.0] * len(apart)),
        pattern=Pattern(row, np.concatenate(rows), (len(rows), size)),
        axes=("entry",),
        at_least=None,
        at_most=at_most,
        name="pairs",
    )
