"""The null value, or region, of each parameter."""

from typing import Any, NamedTuple

import pandas as pd

from ebyframe._arguments.labels import one_each
from ebyframe._arguments.messages import listing
from ebyframe._arguments.scalars import is_number
from ebyframe._typing import Floats


class Null(NamedTuple):
    low: Floats
    high: Floats
    is_point: bool


def read_null(null: Any, names: pd.Index, no_effect: Floats | None = None) -> Null:
    """A tuple is a closed interval; anything else is one value, or one for each parameter."""
    if no_effect is not None and is_number(null) and null == 0:
        return Null(no_effect, no_effect, True)
    if isinstance(null, pd.Interval):
        null = null.left, null.right
    if not isinstance(null, tuple):
        point = one_each(null, names, "null")
        return Null(point, point, True)
    if len(null) != 2:
        raise ValueError(
            "A tuple given as null is an interval (low, high). For one value a parameter, "
            "pass a list, an array or a Series."
        )
    low, high = (one_each(end, names, "null") for end in null)
    if (low > high).any():
        raise ValueError(f"null=(low, high) has low above high for {listing(names[low > high])}.")
    return Null(low, high, False)
