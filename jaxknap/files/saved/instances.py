"""The formats of published instances: JSON records, and plain lists of numbers."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..cells.numerals import is_number, parse_columns
from ..cells.source import MAX_ITEMS

_ALIASES = {
    "expectedValues": "profit",
    "expectedValuesPerUnit": "rate",
    "expectedWeights": "mean",
    "stdWeights": "std",
    "covarianceWeights": "covariance",
    "shortageCost": "penalty",
    "instanceID": "name",
}
_NUMERIC = {
    *("mean", "std", "variance", "covariance", "samples", "rho", "profit", "rate"),
    *("profit_std", "profit_samples", "profit_probability", "profit_cvar"),
    *("capacity", "penalty", "probability", "safety_factor"),
}
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_LIST_HEAD = re.compile(rf"\s*(\d+)[ \t]+({_NUMBER})[ \t]+({_NUMBER})[ \t]*(?:[\r\n]|$)")
_CERTAIN_HEAD = re.compile(
    rf"\s*\d+(?:[ \t]+{_NUMBER})?[ \t]*[\r\n]"
    rf"\s*{_NUMBER}(?:[ \t]+{_NUMBER}){{1,2}}[ \t]*(?:[\r\n]|$)"
)
_JSON_HEAD = re.compile(r'\s*(?:\{|\[\s*[\[\]{"\d])')


def is_json(text: str) -> bool:
    return bool(_JSON_HEAD.match(text))


def is_number_list(text: str) -> bool:
    """Whether the text opens with a count and at most two more numbers, as `number_list` needs."""
    return bool(_LIST_HEAD.match(text) or _CERTAIN_HEAD.match(text))


def items_in(records: list[Any]) -> tuple[list[dict], dict] | None:
    """The items and the other fields, if the records are items, or one problem with `items`."""
    if not records or not all(isinstance(record, dict) for record in records):
        return None
    first = records[0]
    if len(records) == 1 and isinstance(first.get("items"), list) and "mean" not in first:
        found = items_in(first["items"])
        return found and (
            found[0],
            {name: value for name, value in first.items() if name != "items"},
        )
    of_problem = ("mean", "samples", "profit", "rate")
    if any(
        "format" in record
        or "capacity" in record
        or any(isinstance(record.get(name), list) for name in of_problem)
        for record in records
    ):
        return None
    return records, {}


def unquoted(fields: dict[str, Any], decimal: str | None) -> dict[str, Any]:
    """A record with numbers in place of those that stand in quotes."""
    cells: list[tuple[str, Any, Any]] = []  # the field, the list or record that holds it, and where

    def collect(name: str, holder: Any, at: Any) -> None:
        if isinstance(value := holder[at], str):
            cells.append((name, holder, at))
        elif isinstance(value, list) and not all(type(entry) in (int, float) for entry in value):
            for index in range(len(value)):
                collect(name, value, index)

    for name in fields.keys() & _NUMERIC:
        if not (isinstance(fields[name], str) and not is_number(fields[name])):
            collect(name, fields, name)
    if not cells:
        return fields
    column = [holder[at] for _, holder, at in cells]
    (values,) = parse_columns([column], lambda _, i: cells[i][0], decimal, True)
    for (_, holder, at), value in zip(cells, values, strict=True):
        holder[at] = float(value)
    return fields


def json_records(name: str, text: str) -> Iterator[tuple[str, dict[str, Any] | ValueError]]:
    """Where each record stands, and its fields or what is wrong with it.

    The text is one object, a list of them, or one a line; a bad line spoils only itself.
    """
    try:
        document = _decode(text)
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
    if not isinstance(document, list):
        yield name, _fields(document)
    else:
        yield from (
            (f"{name}, problem {n}", _fields(record)) for n, record in enumerate(document, 1)
        )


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


def number_list(name: str, text: str) -> dict[str, Any]:
    """One of three layouts, which the first line tells apart.

    - `count capacity safety_factor`, then `profit mean variance` for each item.
    - `count capacity`, then `profit weight` for each, and perhaps a line with a known solution.
    - `count`, then `id profit weight` for each, then the capacity.
    """
    (first, head), *rows = [
        (i, cells) for i, line in enumerate(text.splitlines(), 1) if (cells := line.split())
    ]
    if len(head[0]) > 20 or (count := int(head[0])) > MAX_ITEMS:
        raise ValueError(
            f"{name}, row 1: {head[0][:20]} items are more than the limit of {MAX_ITEMS:,}"
        )
    layout = {
        1: ("id", "profit", "mean"),
        2: ("profit", "mean"),
        3: ("profit", "mean", "variance"),
    }[len(head)]
    if len(head) == 1:
        if len(rows[-1][1]) != 1:
            raise ValueError(
                f"{name}, row {rows[-1][0]}: after the items, a last line must give the capacity"
            )
        head = head + rows.pop()[1]
    elif (
        len(head) == 2
        and len(rows) == count + 1
        and len(rows[-1][1]) == count != 2
        and set(rows[-1][1]) <= {"0", "1"}
    ):
        rows.pop()
    for number, cells in rows:
        if len(cells) != len(layout):
            expected = ", ".join(layout[:-1]) + " and " + layout[-1]
            raise ValueError(
                f"{name}, row {number}: expected {expected}, not {' '.join(cells)!r:.60}"
            )
    if len(rows) != count:
        raise ValueError(
            f"{name}, row {first}: it announces {count} items, but {len(rows)} follow. "
            f"If this is a table of items, give it a header row"
        )
    columns = [[cells[j] for _, cells in rows] for j in range(len(layout))]

    def place(j: int, i: int) -> str:
        return (
            f"{name}, row {first}"
            if j == len(layout)
            else f"{name}, row {rows[i][0]}, column {j + 1}"
        )

    *values, stated = parse_columns([*columns, head[1:]], place, None, True)
    fields: dict[str, Any] = dict(zip(layout, values, strict=True))
    fields |= zip(("capacity", "safety_factor"), stated, strict=False)
    if (negative := np.minimum(fields["mean"], fields.get("variance", 0)) < 0).any():
        raise ValueError(f"{name}, row {rows[np.argmax(negative)][0]}: a weight cannot be negative")
    if "variance" in fields:
        return fields
    if max(fields["capacity"], fields["mean"].max(initial=0)) >= 2.0**53:
        raise ValueError(f"{name}: integers from 2^53 up cannot be held exactly")
    names = {"names": columns[0]} if fields.pop("id", None) is not None else {}
    return fields | names | {"certain": True}
