"""Constraints as words, such as "cost<=500" or "group role[keeper]=1", and as columns."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from ...core.names import folded, plain_id
from ...core.text import warn
from ...problems import Groups, Joint, Limit, Resource, Rules
from ...problems.constraints import Constraint
from ..cells.numerals import one_number

_KINDS = ("limit", "group", "take", "leave")
_NO_LINK = ("", "-", "–", "—", "none", "null", "nan", "na", "n/a")
"""Cells that mean no link. "TBD" and "?" are not among them, since there may be one."""
_SIGNS = {"≤": "<=", "≥": ">="}
_COMPARING = re.compile(r"(<=|>=|≤|≥|==?)(?![^\[\]]*\])")
"""A comparison operator outside square brackets. Inside them it is part of a label."""
_LABELLED = re.compile(r"(.+?)\s*\[([^\[\]]*)\]")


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


def split_at_comparisons(text: str) -> list[str]:
    """The operands, with the operators between them."""
    return [_SIGNS.get(part, part.strip()) for part in _COMPARING.split(text)]


def _parse_words(text: str) -> Comparison | Rules:
    kind, _, rest = text.strip().partition(" ")
    if kind not in _KINDS or not rest or rest.lstrip()[0] in "<>=≤≥":
        kind = "limit"
        rest = text
    if kind in ("take", "leave"):
        return Rules(**{kind: [rest.strip()]})
    parts = split_at_comparisons(rest)
    if re.search(r"[<>](?![^\[\]]*\])", " ".join(parts[::2])) or not all(parts):
        parts = []
    match parts:
        case [heading] if kind == "group":
            return Comparison(True, heading, 0, 1)
        case [heading, sign, number]:
            value = one_number(number)
            lower, upper = None if sign == "<=" else value, None if sign == ">=" else value
        case [low, "<=", heading, "<=", high]:
            lower, upper = one_number(low), one_number(high)
        case _:
            raise ValueError(
                f"write a {kind} as HEADER<=N, HEADER>=N, HEADER=N or M<=HEADER<=N, not {rest!r}"
            )
    return Comparison(kind == "group", heading, lower, upper)


def headings(entries: Sequence[Any], grouped: bool) -> list[str]:
    return [
        each.heading for each in entries if isinstance(each, Comparison) and each.grouped == grouped
    ]


def with_label(heading: str) -> tuple[str, str] | None:
    """The heading and the label in "role[keeper]"."""
    found = _LABELLED.fullmatch(heading)
    return found and (found[1], found[2].strip())


def build(
    entries: Sequence[Any], further: dict[str, Any], names: Sequence[str] | None
) -> list[Any]:
    """The constraints, from parsed entries and the `further` columns of a table."""
    built: list[Any] = []
    known = _Names(names if isinstance(names, list | tuple) else ())
    # All comparisons on one column's labels become one constraint, at the position of the first.
    by_label: dict[str, list[tuple[str, Comparison]]] = {}
    for entry in entries:
        if isinstance(entry, Comparison):
            split = (
                entry.grouped and f"@{entry.heading}" not in further and with_label(entry.heading)
            )
            if split and f"@{split[0]}" in further:
                built += [split[0]] * (split[0] not in by_label)
                by_label.setdefault(split[0], []).append((split[1], entry))
                continue
            entry = _from_comparison(entry, further)
        elif isinstance(entry, Rules):
            entry = entry.renamed(known.item_for)
        elif isinstance(entry, Resource | Joint):
            raise ValueError("load takes a jk.Resource as words, such as resources=['cpu<=16@99%']")
        built.append(entry)
    built = [
        _by_label(each, by_label[each], further[f"@{each}"], entries)
        if isinstance(each, str)
        else each
        for each in built
    ]
    for role in further:
        if role[0] == "@":
            _warn_of_similar_labels(role[1:], further[role])
    pairs: dict[str, Any] = {
        rule: _pairs(rule, further[rule], known)
        for rule in ("requires", "excludes")
        if rule in further
    }
    return built + [Rules(**pairs)] * any(pairs.values())


def with_indices(entries: Sequence[Any], names: Sequence[str] | None) -> list[Any]:
    """Read digits in rules as indices ("take 0"), for items that only a second table has named.

    They stay names if some item's name is a number.
    """
    has_ids = isinstance(names, list | tuple) and any(str(name).isdecimal() for name in names)

    def index(item: int | str) -> int | str:
        return int(item) if str(item).isdecimal() and not has_ids else item

    return [each.renamed(index) if isinstance(each, Rules) else each for each in entries]


def _warn_of_similar_labels(heading: str, column: list[str]) -> None:
    """Warn of two nearly equal labels. Labels are taken as written, so a typo makes a new group."""
    first: dict[str, str] = {}
    for label in dict.fromkeys(column):
        if (twin := first.setdefault(folded(label).rstrip("."), label)) != label:
            warn(f"{twin!r} and {label!r} are two labels of {heading!r}. Should they be one?")
            return


class _Names:
    """Finds a name or a label. A column of floats writes the id 11 as 11.0, on either side."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.names = names

    @cached_property
    def _written(self) -> set[str]:
        return set(map(str, self.names))

    @cached_property
    def _by_plain_id(self) -> dict[str, str | None]:
        """The names by their plain id, where that differs; None if several share one."""
        found: dict[str, str | None] = {}
        for name in self._written:
            if (plain := plain_id(name)) != name:
                found[plain] = None if plain in found else name
        return found

    def get(self, text: str) -> str | None:
        for spelling in (text, plain_id(text)):
            if spelling in self._written:
                return spelling
        return self._by_plain_id.get(plain_id(text)) if plain_id(text).isdecimal() else None

    def item_for(self, item: int | str) -> int | str:
        """The name or index that a rule's item refers to. Unnamed items are given by index."""
        if not self.names:
            return int(item) if str(item).isdecimal() else item
        if isinstance(item, str):
            return self.get(item) or item
        name = self.get(str(item))
        if name and 0 <= item < len(self.names) and str(self.names[item]) != name:
            warn(
                f"A rule's {item} is an index, of the item {self.names[item]!r}. "
                f"For the item that is called so, write {name!r}."
            )
        return item


def _from_comparison(entry: Comparison, further: dict[str, Any]) -> Constraint:
    column = further.get("=@"[entry.grouped] + entry.heading)
    if entry.heading.casefold() == "count" and not entry.grouped:
        if column is not None and not (column == further.get("quantity")).all():
            raise ValueError(
                "a limit on count is one on the number of items, "
                "but a column is called so too: rename it"
            )
        column = 1
    if column is None:
        raise ValueError(f"the constraint on {entry.heading!r} needs a table with that column")
    if entry.grouped:
        return Groups(column, entry.at_least or 0, entry.at_most, name=entry.heading)
    return Limit(column, at_least=entry.at_least, at_most=entry.at_most, name=entry.heading)


def _by_label(
    heading: str, asked: list[tuple[str, Comparison]], column: list[str], entries: Sequence[Any]
) -> Groups:
    """`Groups` for the comparisons on single labels of one column.

    All comparisons apply, including two on one label. One on the whole column also still applies,
    with a warning if it is tighter.
    """
    labels = _Names(column)
    lower: dict[str, float] = {}
    upper: dict[str, float] = {}
    shared = [
        each for each in entries if isinstance(each, Comparison) and each[:2] == (True, heading)
    ]
    for text, entry in asked:
        label = labels.get(text) or text
        lower[label] = max(lower.get(label, 0), entry.at_least or 0)
        if entry.at_most is not None:
            upper[label] = min(upper.get(label, math.inf), entry.at_most)
        for each in shared:
            above = each.at_most is not None and each.at_most < upper.get(label, 0)
            if above or (entry.at_least is not None and entry.at_least < (each.at_least or 0)):
                warn(
                    f"The limit on every label of {heading!r} is tighter than that on "
                    f"{entry.heading!r}, and still holds. To loosen one, limit each on its own."
                )
    return Groups(column, lower, upper, name=heading)


def _pairs(rule: str, cells: list[list[str]], known: _Names) -> list[tuple[int, str]]:
    """The pairs in a rule's column. A cell may list items between commas, semicolons or bars."""
    if not known.names:
        raise ValueError(f"the {rule} column names items, so the table needs a column of names")
    pairs = []
    for item, own in enumerate(cells):
        for cell in own:
            # "11,0" is an id with a decimal comma only if no item is called 0.
            is_one_name = known.get(cell) == cell or (known.get(cell) and not known.get("0"))
            for other in [cell] if is_one_name else map(str.strip, re.split(r"[,;|\n]", cell)):
                if name := known.get(other):
                    pairs.append((item, name))
                elif other.casefold() not in _NO_LINK:
                    raise ValueError(
                        f"{known.names[item]!r} {rule} {other!r}, but no item has that name"
                    )
    return pairs
