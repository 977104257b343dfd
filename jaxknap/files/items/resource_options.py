"""Resources as words, such as "cpu<=16@99%" or "output>=500@cvar=95%"."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ...problems.resources.resource import MEASURES
from ..cells.numerals import one_number, plain_number
from .constraint_options import split_at_comparisons

_FORM = (
    "write a resource as NAME<=N or NAME>=N, and then @99%, @cvar=95%, @safety-factor=2 or "
    "@penalty=5"
)


class AskedResource(NamedTuple):
    heading: str
    """That of its column of means, and its name."""
    side: str
    limit: float
    measure: dict[str, Any]
    """The keyword for `Resource`; empty if the words have none."""


def parse_resources(texts: Any) -> list[AskedResource]:
    texts = [texts] if isinstance(texts, str) else texts or []
    if not (isinstance(texts, Sequence) and all(isinstance(text, str) for text in texts)):
        raise ValueError(
            f"resources must be a list of words such as 'cpu<=16@99%', not {texts!r:.60}"
        )
    return list(map(_parse, texts))


def _parse(text: str) -> AskedResource:
    match split_at_comparisons(text):
        case [heading, "<=" | ">=" as sign, rest, *more] if heading and more[:1] in ([], ["="]):
            limit, _, asked = "".join([rest, *more]).partition("@")
        case _:
            raise ValueError(f"{_FORM}; not {text!r}")
    measure, _, number = asked.rpartition("=")
    measure = measure.strip().lower().replace("-", "_") or "probability"
    if measure not in MEASURES or ("@" in text.removeprefix(heading) and not number):
        raise ValueError(f"{_FORM}; not {text!r}")
    try:
        value = {measure: ratio_in(number)} if asked else {}
        return AskedResource(
            heading, "at_most" if sign == "<=" else "at_least", one_number(limit), value
        )
    except ValueError as error:
        raise ValueError(f"{error}: {_FORM}") from None


def ratio_in(text: str) -> float:
    """A number, or a percentage."""
    bare = text.strip()
    if bare.endswith("%"):
        return float(Decimal(repr(plain_number(bare[:-1]))) / 100)
    return one_number(text)
