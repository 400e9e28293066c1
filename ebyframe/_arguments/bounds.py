"""Known bounds on the values of each column."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ebyframe._arguments.labels import one_each
from ebyframe._arguments.messages import listing
from ebyframe._typing import Floats

BOUNDED_ROWS = "independent rows with a common mean, within the stated bounds"


@dataclass(frozen=True, eq=False)
class Bounds:
    """The argument as it was given, and once the columns are known, the ends for each."""

    given: Any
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
        bad |= np.isinf(low) & (self.needed != "upper") | np.isinf(high) & (self.needed != "lower")
        if bad.any():
            raise ValueError(
                f"bounds must be finite with low < high, and are not for {listing(columns[bad])}. "
                "For unbounded data use RobustCI or RobustMixture, with Difference() for arms. "
                "Betting and GaffkeCI need only the lower bound for side='lower', and the upper "
                "for side='upper'."
            )
        return type(self)(self.given, columns, low, high, self.needed)

    def check(self, least: Floats, greatest: Floats) -> None:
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
