"""The formats of published instances: JSON records, and a plain list of items."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .numerals import parse_columns
from .source import MOST_ITEMS

_ALIASES = {
    "expectedValues": "profit",
    "expectedValuesPerUnit": "rate",
    "expectedWeights": "mean",
    "stdWeights": "std",
    "covarianceWeights": "covariance",
    "shortageCost": "penalty",
    "instanceID": "name",
}
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_LIST_HEAD = re.compile(rf"\s*(\d+)[ \t]+({_NUMBER})[ \t]+({_NUMBER})[ \t]*(?:[\r\n]|$)")
_JSON_HEAD = re.compile(r'\s*(?:\{|\[\s*[\[\]{"\d])')


def is_json(text: str) -> bool:
    return bool(_JSON_HEAD.match(text))


def is_item_list(text: str) -> bool:
    return bool(_LIST_HEAD.match(text))


def json_records(name: str, text: str) -> Iterator[tuple[str, dict[str, Any] | ValueError]]:
    """Where each record stands, and its fields or what is wrong with it.

    The text is one object, a list of them, or one a line; a bad line spoils only itself.
    """
    try:
        whole = _decode(text)
    except ValueError as error:
        lines = [
            (n, line) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip()
        ]
        if len(lines) < 2 or not any(line[0] + line.rstrip()[-1] == "{}" for _, line in lines[:2]):
            raise ValueError(f"{name}: {error}") from None
        for number, line in lines:
            try:
                yield f"{name}, line {number}", _fields(_decode(line))
            except ValueError as error:
                yield f"{name}, line {number}", error
        return
    if not isinstance(whole, list):
        yield name, _fields(whole)
    else:
        yield from ((f"{name}, problem {n}", _fields(record)) for n, record in enumerate(whole, 1))


def _decode(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for key, value in pairs:
            if _ALIASES.get(key, key) in fields:
                raise ValueError(f"the field {key!r:.40} is given twice")
            fields[_ALIASES.get(key, key)] = value
        return fields

    try:
        return json.loads(text, object_pairs_hook=unique)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if "\n" in text.strip() else ""
        raise ValueError(f"invalid JSON at {line}column {error.colno}: {error.msg}") from None


def _fields(record: Any) -> dict[str, Any] | ValueError:
    if not isinstance(record, dict):
        return ValueError(f"a problem must be a JSON object, not a {type(record).__name__}")
    return record


def item_list(name: str, text: str) -> dict[str, Any]:
    """A first line `count capacity safety_factor`, then `profit mean variance` for each item."""
    head = _LIST_HEAD.match(text)
    assert head is not None
    if len(head[1]) > 20 or int(head[1]) > MOST_ITEMS:
        raise ValueError(
            f"{name}, row 1: {head[1][:20]} items are more than the limit of {MOST_ITEMS:,}"
        )
    numbers: list[int] = []
    columns: list[list[str]] = [[], [], []]
    for number, line in enumerate(text.splitlines(), 1):
        if cells := line.split():
            if len(cells) != 3:
                raise ValueError(
                    f"{name}, row {number}: expected profit, mean and variance, not {line!r:.60}"
                )
            numbers.append(number)
            for column, cell in zip(columns, cells, strict=True):
                column.append(cell)
    if len(numbers) - 1 != int(head[1]):
        raise ValueError(
            f"{name}, row {numbers[0]}: it announces {head[1]} items, "
            f"but {len(numbers) - 1} follow. "
            f"If this is a table of items, give it a header row"
        )
    profit, mean, variance = parse_columns(
        columns, lambda j, i: f"{name}, row {numbers[i]}, column {j + 1}", None, True
    )
    if (negative := np.minimum(mean, variance) < 0).any():
        raise ValueError(f"{name}, row {numbers[np.argmax(negative)]}: a weight cannot be negative")
    return {
        "capacity": mean[0],
        "safety_factor": variance[0],
        "profit": profit[1:],
        "mean": mean[1:],
        "variance": variance[1:],
    }
