"""Counts, means and variances in place of rows."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from ebyframe._input.arguments import check_choice
from ebyframe._input.column_sums import group_moments
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.summary import Summary
from ebyframe._input.table import Table
from ebyframe._input.tabular import in_memory, library_of
from ebyframe._typing import Floats


class Moments(Summary):
    """The count, mean and variance of each column, to be passed in place of rows.

    ``a + b`` merges the moments of two disjoint sets of rows, matching columns by label.
    For arms, pass a dict ``{arm: Moments}``. A column whose mean or variance is NaN gives
    no evidence and still counts in K.

    Parameters
    ----------
    count, mean, variance : float, array-like or Series
        One entry a column; the variance has ``ddof=1``. Series are matched by label.
    names : array-like, optional
        Column names. By default, the labels of a Series among the arguments, or positions.

    Examples
    --------
    >>> from ebyframe import Moments
    >>> Moments.from_data([[1.0], [3.0]]) + Moments(count=2, mean=6.0, variance=2.0)
    Moments
       count  mean  variance
    0    4.0   4.0  6.666667
    """

    _stored = ("count", "_centre", "_scatter")
    _shown = ("count", "mean", "variance")

    def __init__(self, count: Any, mean: Any, variance: Any, names: Any = None) -> None:
        count, mean, variance = self._read_fields(names, count=count, mean=mean, variance=variance)
        self._check_counts(count, "count")
        self._refuse(variance < 0, "variance is negative", "Check the export.")
        self._refuse(
            np.isinf(mean) | np.isinf(variance),
            "mean or variance is infinite",
            "Use NaN where it is unknown.",
        )
        self.count: Floats = count
        # Zero where undefined, so that an empty or one-row part merges like any other.
        self._centre: Floats = np.where(count > 0, mean, 0.0)
        self._scatter: Floats = np.where(count > 1, variance * (count - 1), 0.0)
        vars(self)["variance"] = variance

    @cached_property
    def mean(self) -> Floats:
        """The mean of each column; NaN where it has no rows."""
        return self._centre if self.count.all() else np.where(self.count > 0, self._centre, np.nan)

    @cached_property
    def variance(self) -> Floats:
        """The variance of each column, with ``ddof=1``."""
        with np.errstate(invalid="ignore"):
            return self._scatter / np.maximum(self.count - 1, 0)

    @classmethod
    def from_data(cls, X: Any, *, nan_policy: str = "raise") -> Self:
        """Compute the moments of the columns of X, which may be sparse or a Dask collection."""
        omit = check_choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"
        table = PartitionedTable(X) if library_of(X) == "dask" else in_memory(X)
        if isinstance(table, Table):
            moments = cls._of_table(table, omit)
        else:
            moments = table.reduce(lambda part, _: cls._of_table(part, omit), None)
        moments._has_labels = table._has_labels
        return moments

    @classmethod
    def _of_table(cls, table: Table, omit: bool) -> Self:
        sums = group_moments(table, None, 1, omit=omit)
        return cls._trusted(table.names, *(field[0] for field in sums))

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Moments):
            return NotImplemented
        first, second = self._paired(other)
        # Moving from the larger part keeps the mean accurate when the parts are very unequal.
        if second.count[0] > first.count[0]:
            first, second = second, first
        count = first.count + second.count
        gap = second._centre - first._centre
        move = second.count / np.maximum(count, 1)
        move *= gap
        gap *= move
        gap *= first.count
        gap += first._scatter
        gap += second._scatter
        move += first._centre
        merged = self._trusted(first.names, count, move, gap)
        merged._has_labels = self._has_labels or other._has_labels
        return merged

    def __radd__(self, other: int) -> Self:
        # The start value of the built-in sum.
        return self if isinstance(other, int) and other == 0 else NotImplemented
