"""Finding each item's name among headings, which may add to it: `web (cores)`, `cpu.web`."""

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_WHOLE = re.compile(r"(\d+)[.,]0+")
_NUMERAL = re.compile(r"[-+−]?[\d.,\s]+(?:e[-+]?\d+)?\s*%?")
_LAST_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_LONGEST = 300
"""Longer headings are prose, and are not searched for names."""


class Match(NamedTuple):
    candidates: list[list[int]]
    """For each name, the positions of the headings that could be its own."""
    additions: frozenset[tuple[str, str]]
    """What those headings have before and after the name."""

    @property
    def found(self) -> int:
        """How many names have a heading."""
        return sum(map(bool, self.candidates))

    @property
    def positions(self) -> list[int] | None:
        """Each name's heading, if every name has exactly one, and shares it with no other."""
        first = [each[0] for each in self.candidates if len(each) == 1]
        return first if len(set(first)) == len(self.candidates) else None


def plain_id(text: str) -> str:
    """An id without the ".0" that it gains in a column of floats."""
    whole = text[-1:] == "0" and _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def folded(text: str) -> str:
    """What the spellings of one name share."""
    return plain_id(unicodedata.normalize("NFKC", text).strip().casefold())


def match_names(names: Sequence[str], headings: Sequence[str]) -> Match:
    """The headings of each name: as written, or else in any case, or else with additions.

    Headings that add to names must add the same, brackets aside. That tells `cpu.web`, beside
    `cpu.db`, from `cpu.web-2`, which is another host. So once a name stands alone as a heading,
    the others may only add brackets.
    """
    exact, alike = defaultdict(list), defaultdict(list)
    for position, heading in enumerate(headings):
        exact[heading].append(position)
        alike[folded(heading)].append(position)
    keys = [folded(name) for name in names]
    candidates = [
        exact.get(name) or alike.get(key, []) if key else []
        for name, key in zip(names, keys, strict=True)
    ]
    additions = {("", "")} if any(candidates) else set()
    if all(candidates):
        return Match(candidates, frozenset(additions))

    known = set(keys) - {""}
    lengths = set(map(len, known))
    # For each form of heading, the names that it holds: where, and with what around them.
    forms: dict[tuple[str, str], dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for heading, positions in alike.items():
        if heading not in known:
            for before, name, after in _names_inside(heading, known, lengths):
                form = before, _LAST_BRACKETS.sub("", after)
                forms[form][name] += [(position, before, after) for position in positions]
    most = max(map(len, forms.values()), default=0)
    chosen = [forms["", ""]] if additions else [f for f in forms.values() if len(f) == most]
    inside: dict[str, list] = defaultdict(list)
    for held in chosen:
        for name, places in held.items():
            inside[name] += places
    for item, key in enumerate(keys):
        if not candidates[item]:
            candidates[item] = sorted({position for position, _, _ in inside[key]})
            additions |= {(before, after) for _, before, after in inside[key]}
    return Match(candidates, frozenset(additions))


def _names_inside(heading: str, names: set[str], lengths: set[int]) -> Iterator[tuple[str, ...]]:
    """Each name that is whole words of the heading and no part of a longer name, in its place."""
    if len(heading) > _LONGEST or _NUMERAL.fullmatch(heading):
        return
    breaks = [i for i, character in enumerate(heading) if not character.isalnum()]
    ends = {*breaks, len(heading)}
    spans = [
        (start, start + length)
        for start in (0, *(i + 1 for i in breaks))
        for length in lengths
        if start + length in ends and heading[start : start + length] in names
    ]
    for start, end in spans:
        if sum(a <= start and end <= b for a, b in spans) == 1:
            yield heading[:start], heading[start:end], heading[end:]


def doubt_in(match: Match, names: Sequence[str], headings: Sequence[str]) -> str | None:
    """Why the names that were found cannot be paired with their headings, if that is so."""
    owners = Counter(position for each in match.candidates for position in each)
    for name, each in zip(names, match.candidates, strict=True):
        if each and owners[each[0]] > 1 and names.count(name) > 1:
            return f"the items' names are not unique: {name!r} stands for several"
        if len(each) > 1:
            return f"{name!r} could be {headings[each[0]]!r} or {headings[each[1]]!r}: keep one"
        if each and owners[each[0]] > 1:
            return f"{headings[each[0]]!r} could be {name!r} or another item"
    return None


def shown_pairs(names: Iterable[object], headings: Iterable[object]) -> str:
    """The first few names, each with the heading that it was paired with."""
    pairs = list(zip(names, headings, strict=True))
    more = f", and {len(pairs) - 8:,} more" * (len(pairs) > 8)
    return ", ".join(f"{name} = {heading!r:.60}" for name, heading in pairs[:8]) + more


def suggestion(word: str, options: Iterable[str]) -> str:
    """The end of a message, with the option that `word` may be a slip for."""
    spelled = {option.casefold(): option for option in list(options)[:10_000]}
    near = difflib.get_close_matches(word.casefold(), spelled, 1)
    return "".join(f": is it {spelled[each]!r}?" for each in near)
