"""When a total counts as within its limit: the one rule for the capacity and for constraints.

Decimals are rounded on their way into binary, so 0.3 + 0.4 can exceed 0.7. A total may therefore
pass its limit by the rounding of the input's own precision. Whole numbers are not rounded, so with
them the allowance never comes near one unit.
"""

from typing import Any

import numpy as np

from .backend import xp

_DOUBLE, _SINGLE = 9e-13, 2.5e-7
_WHOLE_ALLOWANCE = 2.0**-10

BOUND_SHARE = 5 / 9
"""Bounds use this share of the allowance: they cut off no exact fit, and what they admit fits."""


def is_single(*values: Any) -> bool:
    """Whether any of these arrays is float32 or narrower."""
    dtypes = (getattr(value, "dtype", np.dtype(float)) for value in values)
    return any(dtype.kind not in "biu" and dtype.itemsize <= 4 for dtype in dtypes)


def is_whole(amounts: Any) -> Any:
    """Elementwise."""
    return amounts == xp.round(amounts)


def allowance(size: Any, single: bool, whole: Any) -> Any:
    """By how much a total of this `size` may pass its limit, if its terms are `whole` or not."""
    rounding = (_SINGLE if single else _DOUBLE) * size
    exact = whole & (size <= (2.0**24 if single else 2.0**53))
    return xp.where(exact, xp.minimum(rounding, _WHOLE_ALLOWANCE), rounding)
