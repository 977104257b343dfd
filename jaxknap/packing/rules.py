"""A problem's `Rules` in a packing: which items go in at all, and what holds in each bin."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..problems import Limit, Problem, Rules
from ..problems.constraints import Constraint, Pattern

_MOST_ENTRIES = 5_000_000


class Asked(NamedTuple):
    """Hashable, so that a compiled call can hold it."""

    bins: int | None
    take: tuple[int, ...]
    leave: tuple[int, ...]


def for_one_bin(problem: Problem, bins: int | None) -> tuple[Problem, Asked]:
    """The problem without `take` and `leave`, and those."""
    take, leave, kept = set[int](), set[int](), list[Constraint]()
    for each in problem.constraints:
        if isinstance(each, Rules):
            take.update(each.take)
            leave.update(each.leave)
            each = _for_any_copy(each.replace(take=(), leave=()), problem.size)
        kept += [each] * bool(each.row_count)
    asked = Asked(bins, tuple(sorted(take)), tuple(sorted(leave)))
    return problem.replace(constraints=tuple(kept)), asked


def _for_any_copy(rules: Rules, size: int) -> Constraint:
    """A table's pair is about any copy of its rows, and `load` lets the first copy stand for all.

    It does so by having each other copy require the first. That would put all of them in one bin.
    Here each copy is paired instead.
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
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"the rules make {entries:,} pairs of copies, which is more than {_MOST_ENTRIES:,}"
        )
    rows = [[own, *family(b)] for a, b in requires for own in family(a)]
    amounts = [amount for row in rows for amount in [1.0] + [-1.0] * (len(row) - 1)]
    apart = [[own, other] for a, b in rules.excludes for own in family(a) for other in family(b)]
    at_most, rows = np.repeat([0.0, 1.0], [len(rows), len(apart)]), rows + apart
    row = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return Limit.unchecked(
        amounts=np.array(amounts + [1.0, 1.0] * len(apart)),
        pattern=Pattern(row, np.concatenate(rows), (len(rows), size)),
        axes=("entry",),
        at_least=None,
        at_most=at_most,
        name="pairs",
    )
