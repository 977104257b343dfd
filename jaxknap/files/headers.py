"""What the columns of an item table are called."""

import re
import unicodedata
from typing import Any

from .grid import label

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
_ROLES = {
    word.replace(" ", ""): (role, rank)
    for role, words in _SYNONYMS.items()
    for rank, word in enumerate(words.split(", "))
}
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
RIVALS = (("std", "variance"), ("rate", "profit"))


def _parts(cell: Any) -> tuple[str, str]:
    """A heading's bare word, and what follows it in brackets."""
    text = unicodedata.normalize("NFKC", label(cell)[:200]).casefold()
    unit = _UNIT.search(text)
    bare = re.sub(r"[\s_.:*#\"'\ufeff\u200b-]", "", text[: unit.start()] if unit else text)
    return bare, unit.group(1).strip() if unit else ""


def roles_in(cells: list[Any]) -> set[str]:
    """The kinds of number that a row names."""
    return {_ROLES[word][0] for word, _ in map(_parts, cells[:1000]) if word in _ROLES} - {"name"}


def columns_of(cells: list[Any], where: str) -> dict[str, int]:
    """The position of each role in a header, or a ValueError if that would take a guess."""
    found: dict[str, list[tuple[int, int]]] = {}
    for position, (word, _) in enumerate(map(_parts, cells)):
        if word in _ROLES:
            found.setdefault(_ROLES[word][0], []).append((_ROLES[word][1], position))
    columns = {role: min(options)[1] for role, options in found.items()}

    for group in (("mean",), *RIVALS):
        positions = sorted(position for role in group for _, position in found.get(role, []))
        if len(positions) > 1:
            first, second = (f"{label(cells[i])!r} (column {i + 1})" for i in positions[:2])
            raise ValueError(
                f"{where}: {first} and {second} both give the {' or '.join(group)}; keep one"
            )

    units = {role: _parts(cells[i])[1] for role, i in columns.items() if role != "name"}
    for role, unit in units.items():
        other = _ROLES.get(_parts(unit)[0], (role,))[0]
        per_weight = role == "profit" and re.search(r"(/|\bper )\s*(?!item|piece|each)\w", unit)
        if "%" in unit or other not in (role, "name", "mean") or per_weight:
            raise ValueError(
                f"{where}: the brackets in {label(cells[columns[role]])!r} "
                f"leave it unclear whether "
                f"this is the {role}; call it one of mean, std, variance, rate and profit"
            )
    weight_units = {units.get(role, "") for role in ("mean", "std")}
    weight_units.add(re.sub(r"\^?2$", "", units.get("variance", "")))
    if (
        len(
            weight_units := {
                unit for unit in weight_units if unit and _parts(unit)[0] not in _ROLES
            }
        )
        > 1
    ):
        raise ValueError(f"{where}: the weights are in different units, {sorted(weight_units)}")
    return columns
