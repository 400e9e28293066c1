"""Arguments that hold a value for each parameter: bounds, nulls and weights on the levels."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ebyframe._input.labels import as_series, is_labelled, locate, one_each
from ebyframe._input.messages import listing
from ebyframe._input.numbers import is_number
from ebyframe._typing import ColumnLike, Floats

BOUNDED_ROWS = "independent rows with a common mean, within the stated bounds"


@dataclass(frozen=True, eq=False)
class Bounds:
    """The known least and greatest value of each column.

    It starts as the argument that was ``given``. ``for_columns`` checks that, and fills in the
    arrays ``low`` and ``high``, with an entry for each of the ``columns``.
    """

    given: ColumnLike
    columns: pd.Index = None
    low: Any = None
    high: Any = None
    # "lower" or "upper" where a method can do with that bound alone.
    needed: str = "both"

    def for_columns(self, columns: pd.Index) -> Self:
        if self.columns is not None:
            return self
        if not isinstance(self.given, tuple | list | np.ndarray) or len(self.given) != 2:
            raise ValueError(
                "bounds must be a pair (low, high), each one number or one a column; got "
                f"{self.given!r}."
            )
        low, high = (one_each(end, columns, "bounds") for end in self.given)
        bad = ~(low < high)
        if self.needed != "upper":
            bad |= np.isinf(low)
        if self.needed != "lower":
            bad |= np.isinf(high)
        if bad.any():
            raise ValueError(
                f"bounds must be finite with low < high, and are not for {listing(columns[bad])}. "
                "For unbounded data use RobustCI or RobustMixture, with Difference() for arms. "
                "Betting and GaffkeCI need only the lower bound for side='lower', and the upper "
                "for side='upper'."
            )
        return type(self)(self.given, columns, low, high, self.needed)

    def check(self, least: Floats, greatest: Floats) -> None:
        """Refuse the columns whose least or greatest value lies outside the bounds."""
        outside = (least < self.low) | (greatest > self.high)
        if outside.any():
            at = outside.argmax()
            value = least[at] if least[at] < self.low[at] else greatest[at]
            raise ValueError(
                f"X has values outside bounds in column {listing(self.columns[outside])}: "
                f"{float(value)!r} is not in [{self.low[at]:g}, {self.high[at]:g}]. Set bounds to "
                "what the values can be, without looking at the data. Clipping them instead would "
                "estimate the mean of the clipped values."
            )


class Unnamed(int):
    """The 0 that a selector takes where nobody named a null, told by its type from a given 0."""

    def __call__(self) -> int:
        # scikit-learn's checks take a default of any other type only if it is callable.
        return 0


UNNAMED: Any = Unnamed(0)


def is_named(null: object) -> bool:
    return null is not None and not isinstance(null, Unnamed)


class Null(NamedTuple):
    """Each parameter's null hypothesis: the closed interval from ``low`` to ``high``."""

    low: Floats
    high: Floats
    is_point: bool


def read_null(null: ColumnLike, names: pd.Index, no_effect: Floats | None = None) -> Null:
    """Read a tuple as a closed interval, and anything else as one value or one a parameter.

    Where ``no_effect`` is given, a null of 0 stands for that, as it does for 1 in a ratio.
    """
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


def _for_each(values: ColumnLike, names: pd.Index) -> Floats:
    """Read a value a parameter. Labels may name one level, such as the metric in every segment."""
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


def read_weights(
    weights: ColumnLike, weight_type: str, names: pd.Index, n_parameters: int
) -> Floats:
    """Read a weight for each name. Labelled weights may also cover candidates not in the data."""
    values = one_each(weights, names, "weights")
    # The weights of all the candidates, and their labels.
    every = values
    labels = names
    if is_labelled(weights):
        labels = as_series(weights, "weights").index
        if len(labels) > n_parameters:
            locate(labels, names, "weights")
        every = one_each(weights, labels, "weights")
    elif np.ndim(weights) == 0:
        labels = pd.RangeIndex(n_parameters)
        every = np.broadcast_to(values[0], n_parameters)
    bad = (every < 0) | np.isinf(every)
    if bad.any():
        raise ValueError(f"weights must be finite and not negative; check {listing(labels[bad])}.")
    # Weights that were scaled to sum to K may pass it by rounding.
    total = math.fsum(every) if weight_type == "fixed" else 0.0
    if total > n_parameters * (1 + 1e-12):
        raise ValueError(
            f"weights sum to {total:.12g}, which is more than K = {n_parameters}. Scale them by "
            "K / sum, or use weight_type='evalue' if they are e-values from independent data."
        )
    return values.copy()
