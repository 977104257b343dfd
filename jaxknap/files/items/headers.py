"""What the columns of an item table are called, and the units that their headings state."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ..cells.money import money_in
from ..cells.units import UNITS, unit_in, usual_spelling
from ..cells.values import label

_SYNONYMS = {
    "mean": "mean, mu, μ, mean weight, weight mean, expected weight, average weight, avg weight, "
    "average, avg, weight",
    "std": "std, sd, sigma, σ, stdev, stddev, std dev, st dev, standard deviation, std deviation, "
    "deviation, std weight, weight std, weight sd",
    "variance": "variance, var, σ2, σ^2, sigma2, sigma^2, sigma squared, weight variance",
    "rate": "rate, reward rate, profit rate, profit per unit, reward per unit, value per unit, "
    "profit per weight, value per weight, reward per weight",
    "profit": "profit, value, expected profit, expected value",
    "name": "name, item name, item, label, product, sku, item id, id",
}
_FURTHER = {
    "profit": "npv, net present value, benefit, payoff, utility",
    "name": "project, project name, task, task name, job, job name, activity, article, object",
    "optimistic": "optimistic, best case",
    "likely": "likely, most likely",
    "pessimistic": "pessimistic, worst case",
}
"""Weaker synonyms. Like plurals and unit suffixes, they count only if no plain heading does."""
_ON_REQUEST = {
    "quantity": "quantity, quantities, qty, count, copies, stock, in stock, units, pieces, pcs",
    "presence": "presence, shows, show rate, show up rate, show probability, attendance",
    "profit_std": "profit std",
    "requires": "requires, needs, depends on, prerequisite, prerequisites",
    "excludes": "excludes, conflicts, conflicts with, incompatible with",
}
"""Fields that change the problem, so they are read only if the user names their column."""
FIELDS = tuple(_SYNONYMS | _FURTHER | _ON_REQUEST)
THREE_POINTS = ("optimistic", "likely", "pessimistic")
LINKS = ("requires", "excludes")
"""Fields that may have several columns with one heading, as ticket systems export them."""
ALTERNATIVES = (("std", "variance"), ("rate", "profit"))
"""Pairs of fields that give the same quantity in two forms."""
_GROUPS = (("mean",), *ALTERNATIVES, ("name",), *zip(THREE_POINTS))
"""A table may give only one field of each of these groups."""

_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_SUM = re.compile(r"(?<![\u0370-\u03ff])Σ(?![\u0370-\u03ff])")
"""A capital sigma that is no part of a Greek word."""
_SUFFIX = re.compile(r"(?:[\s_.,-]+(?:in[\s_]+)?|(?=[%$€£]))([^\s_.,-]+)\s*$")


def _ranked(synonyms: Mapping[str, str]) -> dict[str, tuple[str, int]]:
    return {
        word.replace(" ", ""): (role, rank)
        for role, words in synonyms.items()
        for rank, word in enumerate(words.split(", "))
    }


_PLAIN, _OTHER, _REQUESTED = map(_ranked, (_SYNONYMS, _FURTHER, _ON_REQUEST))


class Heading(NamedTuple):
    word: str
    """The heading without case, spaces and punctuation."""
    unit: str


def _bare(text: str) -> str:
    return re.sub(r"[\s_.:*#\"'\ufeff\u200b-]", "", text)


def _folded(cell: Any) -> str:
    """The cell without case, except where case matters: Σ is a sum, and VaR a value at risk."""
    text = unicodedata.normalize("NFKC", label(cell)[:200])
    if "Σ" in text or "VaR" in text:
        text = re.sub(r"VaR(?![a-zA-Z])", "value at risk", _SUM.sub("∑", text))
    return text.casefold()


def heading_of(cell: Any, suffixes: bool = False) -> Heading:
    """Split a heading into word and unit. The unit is in brackets or, with `suffixes`, last."""
    text = _folded(cell)
    if unit := _BRACKETS.search(text):
        return Heading(_bare(text[: unit.start()]), unit[1].strip())
    if suffixes and (unit := _SUFFIX.search(text)) and unit[1] in UNITS:
        return Heading(_bare(text[: unit.start()]), unit[1])
    return Heading(_bare(text), "")


def _further_role(cell: Any) -> tuple[str, int] | None:
    word = heading_of(cell, suffixes=True).word
    options = (
        table.get(form) for form in (word, word.removesuffix("s")) for table in (_PLAIN, _OTHER)
    )
    return next((option for option in options if option), None)


def field_called(word: str) -> str:
    """The field that a user's word for it means."""
    found = _further_role(word) or _REQUESTED.get(_bare(_folded(word)))
    if found is None:
        raise ValueError(f"there is no field {word!r}; the fields are {', '.join(FIELDS)}")
    return found[0]


def _spelling(text: str) -> tuple:
    """A key that all spellings of a heading share: its letters, brackets' contents and numbers."""
    inside = tuple("".join(part.split()) for part in _BRACKETED.findall(text))
    return _bare(_BRACKETED.sub("()", text)), inside, re.findall(r"\d+", text)


def position_of(cells: list[Any], heading: str, whole: bool = False) -> list[int]:
    """The columns with this heading: as written, or else in any case and spacing.

    If none has it, and `whole` is false, the columns that add brackets to it or lack its unit.
    Different brackets never match: they may hold the year, the field's own name, or another unit.
    """
    if not label(heading):
        return []
    if found := [i for i, cell in enumerate(cells) if label(cell) == label(heading)]:
        return found
    texts = [_folded(cell) for cell in cells]
    wanted = _folded(heading)
    found = [i for i, text in enumerate(texts) if text and _spelling(text) == _spelling(wanted)]
    if found or whole:
        return found
    if brackets := _BRACKETS.search(wanted):
        wanted = wanted[: brackets.start()] * bool(unit_in(brackets[1]))
    else:
        texts = [_BRACKETS.sub("", text) for text in texts]
    return [
        i for i, text in enumerate(texts) if _bare(text) and _spelling(text) == _spelling(wanted)
    ]


def repeats_of(cells: list[Any], heading: str) -> list[int]:
    """The columns with this heading, and its repeats as pandas and Polars rename them."""
    found = position_of(cells, heading)
    if len({_folded(cells[i]) for i in found}) != 1:
        return []
    renamed = re.compile(re.escape(label(cells[found[0]])) + r"(\.\d+|_duplicated_\d+)")
    return found + [i for i, cell in enumerate(cells) if renamed.fullmatch(label(cell))]


def has_role(cell: Any) -> bool:
    """Whether a heading is that of some number of an item, used or not."""
    role = _further_role(cell) or _REQUESTED.get(heading_of(cell).word)
    return role is not None and role[0] != "name"


def suggests_logarithm(cell: Any) -> bool:
    """Whether a heading is usually that of a log-normal's logarithm."""
    words = re.findall(r"[^\W\d_]+", _folded(cell))
    return not {"mu", "μ", "sigma", "σ", "log", "ln", "meanlog", "sdlog"}.isdisjoint(words)


def header_score(cells: list[Any], named: Mapping[str, str] | None = None) -> int:
    """How many kinds of number a row names."""
    cells = cells[:1000]
    roles = {found[0] for found in map(_further_role, cells) if found}
    roles |= {field for field, heading in (named or {}).items() if position_of(cells, heading)}
    return len(roles - {"name"})


def has_names(cells: list[Any], named: Mapping[str, str]) -> bool:
    """Whether a row has a heading for the items' names."""
    if "name" in named:
        return bool(position_of(cells[:1000], named["name"]))
    return any(found and found[0] == "name" for found in map(_further_role, cells[:1000]))


def unused_requests(cells: list[Any], used: set[int]) -> dict[str, str]:
    """Headings that look like a field which is read only when named, by that field."""
    roles = ((i, _REQUESTED.get(heading_of(cell).word)) for i, cell in enumerate(cells))
    return {role[0]: label(cells[i]) for i, role in roles if role and i not in used}


def named_column(cells: list[Any], heading: str, where: str) -> int:
    found = position_of(cells, heading)
    if len(found) != 1:
        cause = f"{len(found)} columns are" if found else "no column is"
        raise ValueError(f"{where}: {cause} called {heading!r}. {headers_found(cells)}")
    return found[0]


def headers_found(cells: list[Any]) -> str:
    shown = [repr(label(cell)[:40]) for cell in cells[:30] if label(cell)]
    return f"The columns are {', '.join(shown)}{', …' * (len(cells) > 30)}"


def columns_of(cells: list[Any], named: Mapping[str, str], where: str) -> dict[str, int]:
    """The position of each field in a header, or a ValueError if that would take a guess."""
    columns = {
        field: (
            (field in LINKS and repeats_of(cells, heading)) or [named_column(cells, heading, where)]
        )[0]
        for field, heading in named.items()
    }
    for pair in ALTERNATIVES:
        if set(pair) <= columns.keys():
            raise ValueError(f"name a column for either {' or '.join(pair)}, not both")

    def spread_named_after_mean(cell: Any) -> tuple[str, int] | None:
        """The role of a heading such as "Cost SD", beside a mean called "Cost"."""
        mean = heading_of(cells[columns["mean"]], True).word if "mean" in columns else ""
        word = heading_of(cell, True).word
        rest = word.removeprefix(mean) if word.startswith(mean) else word.removesuffix(mean)
        return role if (role := _PLAIN.get(rest)) and role[0] in ALTERNATIVES[0] else None

    for role_of in (
        lambda cell: _PLAIN.get(heading_of(cell).word),
        _further_role,
        spread_named_after_mean,
    ):
        roles = [(role_of(cell), i) for i, cell in enumerate(cells) if i not in columns.values()]
        for group in _GROUPS:
            found = [(role[1], i, role[0]) for role, i in roles if role and role[0] in group]
            if (
                not found
                or columns.keys() & set(group)
                or (group[0] in THREE_POINTS and "mean" in columns)
            ):
                continue
            if group == ALTERNATIVES[1]:  # "NPV (sd)" is no second profit beside "NPV"
                found = [
                    each for each in found if not _has_spread_in_brackets(cells[each[1]])
                ] or found
            if len(found) > 1 and group != ("name",):
                first, second = (f"{label(cells[i])!r} (column {i + 1})" for _, i, _ in found[:2])
                raise ValueError(
                    f"{where}: {first} and {second} both give the {' or '.join(group)}; keep one, "
                    f"or choose with --column {found[0][2]}={label(cells[found[0][1]])!r}"
                )
            columns[min(found)[2]] = min(found)[1]
    return columns


def _has_spread_in_brackets(cell: Any) -> bool:
    return _PLAIN.get(_bare(heading_of(cell).unit), ("",))[0] in ALTERNATIVES[0]


def resource_headings(cells: list[Any], resource: str) -> dict[str, list[str]]:
    """For a resource's mean and spread, each heading that could give it, the best first.

    "cpu mean" is more explicit than "cpu", and so comes before it. Where only their brackets tell
    headings apart, those of the resource's own name decide.
    """
    own, brackets = heading_of(resource, True)
    stems = [own, *(own.removesuffix(end) for end in ("mean", "avg", "average"))]
    found: dict[str, list[Any]] = {}
    for cell in cells[:1000]:
        word = heading_of(cell, True).word
        rests = (
            word.removeprefix(a) if word.startswith(a) else word.removesuffix(a) for a in stems if a
        )
        rest = next((each for each in rests if each in _PLAIN and each != word), "")
        role = _PLAIN.get(rest, ("",))[0]
        is_other_weight = (
            role == "mean" and "weight" in rest and position_of(cells[:1000], resource)
        )
        if role in ("mean", *ALTERNATIVES[0]) and word != own and not is_other_weight:
            found.setdefault(role, []).append(label(cell))
    for role, headings in found.items():
        found[role] = [a for a in headings if heading_of(a, True).unit == brackets] or headings
    is_a_heading = bool(position_of(cells[:1000], resource))
    means = found.get("mean", [])
    found["mean"] = means + [resource] * (is_a_heading or not means)
    return found


def resource_columns(cells: list[Any], resource: str) -> dict[str, str]:
    """The headings of a resource's mean and spread, such as "cpu" or "cpu mean", and "cpu std"."""
    return {role: headings[0] for role, headings in resource_headings(cells, resource).items()}


def spreads_of_profit(cells: list[Any], own: Iterable[int | None]) -> dict[int, str]:
    """The columns with headings such as "NPV sd", and whether each is a "std" or a "variance".

    They are named after one of the columns at `own`, or after any word for a profit.
    """
    words = {word for word, (role, _) in (_PLAIN | _OTHER).items() if role == "profit"}
    words |= {heading_of(cells[i], True).word for i in own if i is not None}
    words |= {word.removeprefix(start) for word in words for start in ("expected", "mean")}
    words |= {word.removesuffix("mean") for word in words}
    spreads = {
        spelling: role
        for own, (role, _) in _PLAIN.items()
        if role in ALTERNATIVES[0] and "weight" not in own
        for word in filter(None, words)
        for spelling in (word + own, own + word, f"{own}of{word}")
    }
    # The spread's own word may stand in brackets, as in "NPV (sd)".
    headings = (heading_of(cell, True) for cell in cells[:1000])
    roles = (spreads.get(word) or spreads.get(word + _bare(unit)) for word, unit in headings)
    return {i: role for i, role in enumerate(roles) if role}


def is_named_after(cell: Any, other: Any) -> bool:
    """Whether a heading such as "Cost SD" has all of another's word."""
    return heading_of(other, True).word in heading_of(cell, True).word


def is_plain_mean(cell: Any) -> bool:
    """Whether a heading is one that gives the mean weight without being named."""
    return (_further_role(cell) or ("",))[0] == "mean"


def is_per_unit(cell: Any) -> bool:
    """Whether a heading such as "Price per MWh" is for a unit of something other than the item."""
    return bool(re.search(r"(/|\bper )\s*(?!item|piece|each)\w", _folded(cell)))


def is_percent(unit: str) -> bool:
    return "%" in unit or UNITS.get(unit) == "%"


def check_units(
    units: Mapping[str, str], headings: Mapping[str, str], named: Mapping[str, str], where: str
) -> None:
    """Refuse units that give a column another meaning, and weights in different units."""
    for role, unit in units.items():
        other = _PLAIN.get(heading_of(unit).word, (role,))[0]
        per_weight = role == "profit" and is_per_unit(unit)
        percent = is_percent(unit) and role != "std"
        if role not in (*named, "cost", "profit_std", "profit_variance") and (
            percent or other not in (role, "name", "mean") or per_weight
        ):
            raise ValueError(
                f"{where}: the brackets or the unit of {headings[role]!r} leave it unclear whether "
                f"this is the {role}; if it is, say so with --column {role}={headings[role]!r}"
            )
    if is_percent(units.get("std", "")) and is_percent(units.get("mean", "")):
        raise ValueError(
            f"{where}: the mean and the standard deviation are both in %, so the latter could be "
            "in points or a fraction of the mean; take the % out of their headings if it is in "
            "points"
        )
    stated = [units.get(role, "") for role in ("mean", "std", *THREE_POINTS)]
    stated.append(re.sub(r"\^?2$", "", units.get("variance", "")))
    kinds = {
        usual_spelling(u)
        for u in stated
        if u and heading_of(u).word not in _PLAIN and not is_percent(u)
    }
    if len(kinds) > 1:
        raise ValueError(f"{where}: the weights are in different units, {sorted(kinds)}")
    check_units_of_profit(units, where)


def check_units_of_profit(units: Mapping[str, str], where: str) -> None:
    """A cost, or a standard deviation that is no percentage, must be in the profit's unit."""
    if is_percent(units.get("cost", "")) and not is_percent(units.get("profit", "")):
        raise ValueError(f"{where}: a cost is an amount for each item, and cannot be in %")
    stated = [units.get(role, "") for role in ("profit", "cost", "profit_std", "profit_variance")]
    amounts = {unit: found for unit in stated if (found := money_in(unit))}
    currencies = {each.currency for each in amounts.values()} - {""}
    if len(currencies) > 1 or len({each.scale for each in amounts.values()}) > 1:
        raise ValueError(
            f"{where}: the profit, its cost and its standard deviation must be in one unit, but "
            f"they are in {sorted(amounts)}"
        )
