"""Counts of events with their totals, in place of rows."""

from typing import Any, Self

import numpy as np

from ebyframe._arguments.messages import refuse
from ebyframe._arguments.numbers import whole_numbers
from ebyframe._summaries.given import GivenSummary, summary_of
from ebyframe._summaries.summary import Events


class Counts(GivenSummary):
    """Successes out of trials, or events over an exposure, to be passed in place of rows.

    ``BetaBinomial``, ``GammaPoisson`` and ``ClopperPearsonCI`` take them. ``a + b`` adds the
    counts of disjoint data, matching columns by label.

    Parameters
    ----------
    count : array-like or Series
        Successes or events, one entry a parameter. NaN, as for a count that was suppressed,
        gives no evidence and still counts in K.
    total : float, array-like or Series
        Trials or exposure. A total of 0 gives no evidence.
    names : array-like, optional
        Parameter names. By default, the labels of a Series among the arguments, or positions.
    exposure : bool, default=False
        Says that ``total`` is an exposure, such as person-years, and the counts are Poisson.
        Without it only ``PoissonCI`` and ``GammaPoisson`` read it so, and the others as trials.
        ``TwoProportionCI("ratio")`` then compares two rates exactly.

    Examples
    --------
    >>> from ebyframe import Counts
    >>> Counts([3, 40], total=100, names=["a", "b"]) + Counts({"b": 2, "a": 1}, total=10)
    Counts
       count  total
    a    4.0  110.0
    b   42.0  110.0
    """

    _shown = ("count", "total")
    exposure = False

    def __init__(
        self, count: Any, total: Any, names: Any = None, *, exposure: bool = False
    ) -> None:
        self.exposure = bool(exposure)
        self.count, self.total = self._read_fields(names, count=count, total=total)
        self.count = whole_numbers(self.count, self.names, "count")
        refuse(
            np.isinf(self.total) | (self.total < 0),
            self.names,
            "total is negative or infinite",
            "Use NaN where it is unknown.",
        )
        refuse(
            (self.total == 0) & (self.count > 0),
            self.names,
            "count is positive and total 0",
            "Check the export.",
        )

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Counts):
            return NotImplemented
        both = summary_of(self) + summary_of(other)
        return type(self)(
            both.count,
            both.total,
            both.names if both.has_labels else None,
            exposure=both.is_exposure,
        )

    def _summary(self) -> Events:
        return Events(self.names, self.count, self.total, self.exposure)
