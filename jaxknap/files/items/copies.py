"""Quantities: each row of a table becomes that many independent items, side by side."""

from typing import Any, NamedTuple

import numpy as np

from ...core.text import item_names
from ...problems import Groups, Limit, Problem, Rules
from ...problems.rows import Sparse
from ..cells.source import MAX_ITEMS


class Copies(NamedTuple):
    names: list[str]
    """The name of each row of the table."""
    quantity: np.ndarray

    @property
    def row_of(self) -> np.ndarray:
        """Each item's row."""
        return np.repeat(np.arange(len(self.quantity)), self.quantity)

    def counts(self, x: Any) -> np.ndarray:
        """How many copies of each row a selection takes."""
        return np.bincount(self.row_of, np.asarray(x), len(self.quantity))


def with_copies(problem: Problem, quantity: np.ndarray) -> tuple[Problem, Copies]:
    """The problem with each item repeated. Limits and groups count every copy."""
    random = problem.random_profit
    if not all(each.weights.independent for each in (problem, random or problem)):
        raise ValueError(
            "copies of an item are independent, which a covariance or observations do not "
            "describe: give each copy a row and a column of its own"
        )
    if not 0 < quantity.sum() <= MAX_ITEMS:
        raise ValueError(
            f"the quantities add up to {quantity.sum():,.0f}, not to 1 to {MAX_ITEMS:,} items"
        )
    copies = Copies(item_names(problem.names, problem.size), quantity.astype(int))
    row_of = copies.row_of
    weights = problem.weights.repeated(row_of)
    reward = "profit" if problem.rate is None else "rate"
    if random is None:
        rewards = getattr(problem, reward)[..., row_of]
    else:
        rewards = random.replace(weights=random.weights.repeated(row_of))
    repeated = problem.replace(weights=weights, **{reward: rewards})
    constraints = tuple(with_quantities(each, copies) for each in problem.constraints)
    return repeated.replace(
        names=tuple(copies.names[row] for row in row_of), constraints=constraints
    ), copies


def with_quantities(constraint: Any, copies: Copies) -> Any:
    """Map a constraint that is bound to the table's rows onto their copies. A row may have none."""
    if isinstance(constraint, Rules):
        return _rules_for(constraint, copies)
    return for_items(constraint, copies.row_of)


def for_items(constraint: Any, items: np.ndarray) -> Any:
    """A `Limit` or `Groups` on these of its items, in this order."""
    if isinstance(constraint, Groups):
        # A group that is left without items stays, since it may ask for one.
        return constraint.replace(pattern=_ones(constraint.pattern, items))
    if constraint.pattern:
        sides = {name: getattr(constraint, name) for name in ("at_least", "at_most", "name")}
        return Limit(Sparse(constraint.amounts, constraint.pattern).to_scipy()[:, items], **sides)
    if not constraint.axes:
        return constraint
    return constraint.replace(amounts=constraint.amounts[..., items])


def _ones(pattern: Any, row_of: np.ndarray) -> Any:
    matrix = Sparse(np.ones(len(pattern.row)), pattern).to_scipy()[:, row_of].tocoo()  # type: ignore[arg-type]
    return type(pattern)(matrix.row, matrix.col, matrix.shape)


def _rules_for(rules: Rules, copies: Copies) -> Rules:
    """The rules on the copies. A rule on a row is about whether any of its copies is taken.

    Copies are identical, so for a row in a pair, every other copy is made to require the first, and
    the pair names only the first. That leaves one representation of each solution, up to the order
    of the other copies.
    """
    first = (np.cumsum(copies.quantity) - copies.quantity).tolist()
    quantity = copies.quantity
    if absent := [row for row in rules.take if not quantity[row]]:
        raise ValueError(
            f"{copies.names[absent[0]]!r} must be taken, but it is left out, or its quantity is 0"
        )
    left = [*rules.leave, *(a for a, b in rules.requires if not quantity[b])]
    requires, excludes = (
        [(a, b) for a, b in pairs if quantity[a] and quantity[b]]
        for pairs in (rules.requires, rules.excludes)
    )
    paired_rows = sorted({row for pair in (*requires, *excludes) for row in pair})
    copy_pairs = [
        (first[row] + k, first[row]) for row in paired_rows for k in range(1, quantity[row])
    ]
    return Rules(
        take=[first[row] for row in rules.take],
        leave=[first[row] + k for row in dict.fromkeys(left) for k in range(quantity[row])],
        requires=[(first[a], first[b]) for a, b in requires] + copy_pairs,
        excludes=[(first[a], first[b]) for a, b in excludes],
    ).with_copies(copy_pairs)
