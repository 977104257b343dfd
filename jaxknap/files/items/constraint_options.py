"""Constraints as words, such as "cost<=500" or "group role[keeper]=1", and as columns."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from ...core.names import folded, plain_id
from ...core.text import warn
from ...problems import Groups, Limit, Rules
from ...problems.constraints import Constraint
from ..cells.numerals import one_number

_KINDS = ("limit", "group", "take", "leave")
_NO_LINK = ("", "-", "–", "—", "none", "null", "nan", "na", "n/a")
"""Not "TBD" or "?", which say that there may be one."""
_SIGNS = {"≤": "<=", "≥": ">="}
_COMPARING = re.compile(r"(<=|>=|≤|≥|==?)(?![^\[\]]*\])")
"""Outside square brackets, where a label may hold one."""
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


def _parse_words(text: str) -> Comparison | Rules:
    kind, _, rest = text.strip().partition(" ")
    if kind not in _KINDS or not rest or rest.lstrip()[0] in "<>=≤≥":
        kind, rest = "limit", text
    if kind in ("take", "leave"):
        return Rules(**{kind: [rest.strip()]})
    parts = [_SIGNS.get(part, part.strip()) for part in _COMPARING.split(rest)]
    if re.search(r"[<>](?![^\[\]]*\])", " ".join(parts[::2])) or not all(parts):
        parts = []
    match parts:
        case [heading] if kind == "group":
            return Comparison(True, heading, 0, 1)
        case [heading, sign, number]:
            value = one_number(number)
            least, most = None if sign == "<=" else value, None if sign == ">=" else value
        case [low, "<=", heading, "<=", high]:
            least, most = one_number(low), one_number(high)
        case _:
            raise ValueError(
                f"write a {kind} as HEADER<=N, HEADER>=N, HEADER=N or M<=HEADER<=N, not {rest!r}"
            )
    return Comparison(kind == "group", heading, least, most)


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
    # All that is said of one column's labels makes one constraint, where the first of it stood.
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
        built.append(entry)
    built = [
        _by_label(each, by_label[each], further[f"@{each}"], entries)
        if isinstance(each, str)
        else each
        for each in built
    ]
    for role in further:
        if role[0] == "@":
            _warn_of_twins(role[1:], further[role])
    pairs: dict[str, Any] = {
        rule: _pairs(rule, further[rule], known)
        for rule in ("requires", "excludes")
        if rule in further
    }
    return built + [Rules(**pairs)] * any(pairs.values())


def with_indices(entries: Sequence[Any], names: Sequence[str] | None) -> list[Any]:
    """Items that only a second table has named may still go by their index, as in "take 0"."""
    has_ids = isinstance(names, list | tuple) and any(str(name).isdecimal() for name in names)

    def index(item: int | str) -> int | str:
        return int(item) if str(item).isdecimal() and not has_ids else item

    return [each.renamed(index) if isinstance(each, Rules) else each for each in entries]


def _warn_of_twins(heading: str, column: list[str]) -> None:
    """Labels go as they are written, so a slip of the hand makes a group of its own."""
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
        """None where several names have it."""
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
        """What a rule's item stands for. Unnamed items go by their index."""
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
    """Every comparison holds: two on one label, and also one on the whole column."""
    labels = _Names(column)
    least: dict[str, float] = {}
    most: dict[str, float] = {}
    shared = [
        each for each in entries if isinstance(each, Comparison) and each[:2] == (True, heading)
    ]
    for text, entry in asked:
        label = labels.get(text) or text
        least[label] = max(least.get(label, 0), entry.at_least or 0)
        if entry.at_most is not None:
            most[label] = min(most.get(label, math.inf), entry.at_most)
        for each in shared:
            above = each.at_most is not None and each.at_most < most.get(label, 0)
            if above or (entry.at_least is not None and entry.at_least < (each.at_least or 0)):
                warn(
                    f"The limit on every label of {heading!r} is tighter than that on "
                    f"{entry.heading!r}, and still holds. To loosen one, limit each on its own."
                )
    return Groups(column, least, most, name=heading)


def _pairs(rule: str, cells: list[list[str]], known: _Names) -> list[tuple[int, str]]:
    """Each of an item's cells names any number of others, between commas, semicolons or bars."""
    if not known.names:
        raise ValueError(f"the {rule} column names items, so the table needs a column of names")
    pairs = []
    for item, own in enumerate(cells):
        for cell in own:
            # "11,0" is an id with a decimal comma only if no item is called 0.
            whole = known.get(cell) == cell or (known.get(cell) and not known.get("0"))
            for other in [cell] if whole else map(str.strip, re.split(r"[,;|\n]", cell)):
                if name := known.get(other):
                    pairs.append((item, name))
                elif other.casefold() not in _NO_LINK:
                    raise ValueError(
                        f"{known.names[item]!r} {rule} {other!r}, but no item has that name"
                    )
    return pairs
