"""The null value, or region, of each parameter."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import as_series, is_labelled, one_each
from ebyframe._arguments.messages import listing
from ebyframe._arguments.scalars import is_number
from ebyframe._typing import Floats


class Unnamed(int):
    """The 0 that a selector takes where nobody named a null, told by its type from a given 0."""

    def __call__(self) -> int:
        # scikit-learn's checks take a default of any other type only if it is callable.
        return 0


UNNAMED: Any = Unnamed(0)


def is_named(null: Any) -> bool:
    return null is not None and not isinstance(null, Unnamed)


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
        point = _for_each(null, names)
        return Null(point, point, True)
    if len(null) != 2:
        raise ValueError(
            "A tuple given as null is an interval (low, high). For one value a parameter, "
            "pass a list, an array or a Series."
        )
    low, high = (_for_each(end, names) for end in null)
    if (low > high).any():
        raise ValueError(f"null=(low, high) has low above high for {listing(names[low > high])}.")
    return Null(low, high, False)


def _for_each(values: Any, names: pd.Index) -> Floats:
    """Labels may name one level of the parameters, such as the metric in every segment and arm."""
    if is_labelled(values) and isinstance(names, pd.MultiIndex):
        given = set(as_series(values, "null").index)
        parts = [names.get_level_values(at) for at in range(names.nlevels)]
        parts += [names.droplevel([*range(at)]) for at in range(1, names.nlevels - 1)]
        matching = [part for part in parts if given.issuperset(part)]
        matching = matching or [part for part in parts if not given.isdisjoint(part)]
        if len(matching) == 1:
            labels = matching[0].unique()
            return np.asarray(one_each(values, labels, "null")[labels.get_indexer(matching[0])])
    return one_each(values, names, "null")
