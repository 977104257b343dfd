"""Constraints as words, such as "cost<=500" or "group kind=1", and as columns of a table."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...problems import Groups, Limit, Rules
from ...problems.constraints import Constraint
from ..cells.numerals import plain_number

_KINDS = ("limit", "group", "take", "leave")
_SIGNS = str.maketrans({"≤": "<=", "≥": ">="})


class Comparison(NamedTuple):
    """at_least ≤ the column's total, or each of its groups' counts, ≤ at_most."""

    grouped: bool
    heading: str
    at_least: float | None
    at_most: float | None


def parse(constraints: Any) -> list[Any]:
    """Each entry as a `Comparison`, or as a constraint."""
    if constraints is None or isinstance(constraints, str | Constraint):
        constraints = [] if constraints is None else [constraints]
    if not isinstance(constraints, list | tuple):
        raise ValueError(f"constraints must be a list, not {constraints!r:.60}")
    return [_parse_words(entry) if isinstance(entry, str) else entry for entry in constraints]


def _parse_words(text: str) -> Comparison | Rules:
    kind, _, rest = text.strip().partition(" ")
    if kind not in _KINDS or not rest or rest.lstrip()[0] in "<>=≤≥":
        kind, rest = "limit", text
    if kind in ("take", "leave"):
        return Rules(**{kind: [rest.strip()]})
    parts = [part.strip() for part in re.split(r"(<=|>=|==?)", rest.translate(_SIGNS))]
    if re.search("[<>]", "".join(parts[::2])) or not all(parts):
        parts = []
    match parts:
        case [heading] if kind == "group":
            return Comparison(True, heading, 0, 1)
        case [heading, sign, number]:
            value = plain_number(number)
            least, most = None if sign == "<=" else value, None if sign == ">=" else value
        case [low, "<=", heading, "<=", high]:
            least, most = plain_number(low), plain_number(high)
        case _:
            raise ValueError(
                f"write a {kind} as HEADER<=N, HEADER>=N, HEADER=N or M<=HEADER<=N, not {rest!r}"
            )
    return Comparison(kind == "group", heading, least, most)


def headings(entries: Sequence[Any], grouped: bool) -> list[str]:
    return [
        each.heading for each in entries if isinstance(each, Comparison) and each.grouped == grouped
    ]


def build(
    entries: Sequence[Any], further: dict[str, Any], names: Sequence[str] | None
) -> list[Any]:
    """The constraints, from parsed entries and the `further` columns of a table."""
    built = []
    for entry in entries:
        if isinstance(entry, Comparison):
            entry = _from_comparison(entry, further)
        elif isinstance(entry, Rules) and names is None:  # unnamed items go by their index
            entry = entry.renamed(lambda item: int(item) if str(item).isdecimal() else item)
        built.append(entry)
    pairs: dict[str, Any] = {
        rule: _pairs(rule, further[rule], names)
        for rule in ("requires", "excludes")
        if rule in further
    }
    return built + [Rules(**pairs)] * any(pairs.values())


def _from_comparison(entry: Comparison, further: dict[str, Any]) -> Constraint:
    column = further.get(f"={entry.heading}")
    if entry.heading.casefold() == "count" and not entry.grouped:
        if column is not None and not (column == further.get("quantity")).all():
            raise ValueError(
                "a limit on count is one on the number of items, but "
                "a column is called so too: rename it"
            )
        column = 1
    if column is None:
        raise ValueError(f"the constraint on {entry.heading!r} needs a table with that column")
    if entry.grouped:
        return Groups(column, entry.at_least or 0, entry.at_most, name=entry.heading)
    return Limit(column, at_least=entry.at_least, at_most=entry.at_most, name=entry.heading)


def _pairs(rule: str, cells: list[str], names: Sequence[str] | None) -> list[tuple[int, str]]:
    """Each cell names any number of other items, between commas, semicolons or bars."""
    if names is None:
        raise ValueError(f"the {rule} column names items, so the table needs a column of names")
    known, pairs = set(names), []
    for item, cell in enumerate(cells):
        for other in [cell] if cell in known else map(str.strip, re.split(r"[,;|\n]", cell)):
            if other in known:
                pairs.append((item, other))
            elif other not in ("", "-"):
                raise ValueError(f"{names[item]!r} {rule} {other!r}, but no item has that name")
    return pairs
