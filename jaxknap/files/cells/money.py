"""The currency and the scale in a unit such as "k$" or "USD millions"."""

import re
from typing import NamedTuple

_CURRENCIES = {"usd": "$", "eur": "€", "gbp": "£", "jpy": "¥", "inr": "₹", "chf": "chf"}
_CURRENCIES |= {sign: sign for sign in "$€£¥₹"}
_SCALES = {
    word: power
    for power, words in {
        3: "k 000 000s thousand",
        6: "m mm mn mio million",
        9: "b bn billion",
    }.items()
    for word in words.split()
}
_TOKEN = re.compile(rf"{'|'.join(map(re.escape, _CURRENCIES))}|\d+s?|(?:(?!usd|eur|gbp|chf)[a-z])+")


class Money(NamedTuple):
    currency: str
    """Empty if none is stated."""
    scale: int
    """The power of ten."""


def money_in(unit: str) -> Money | None:
    """None if the unit, which is in lower case, states neither. Other words are passed over."""
    tokens = _TOKEN.findall(unit.partition("/")[0])
    currency = next((_CURRENCIES[each] for each in tokens if each in _CURRENCIES), "")
    scales = (_SCALES.get(each) or _SCALES.get(each.removesuffix("s"), 0) for each in tokens)
    scale = max(scales, default=0)
    return Money(currency, scale) if currency or scale else None
