"""Counts, means and variances in place of rows."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from ebyframe._arguments.containers import library_of
from ebyframe._arguments.messages import refuse
from ebyframe._arguments.numbers import whole_numbers
from ebyframe._arguments.scalars import check_choice
from ebyframe._rows.partitioned import PartitionedTable
from ebyframe._rows.tabular import in_memory
from ebyframe._summaries.column_sums import column_sums
from ebyframe._summaries.given import GivenSummary, summary_of
from ebyframe._summaries.summary import Sums
from ebyframe._typing import Floats


class Moments(GivenSummary):
    """The count, mean and variance of each column, to be passed in place of rows.

    ``a + b`` merges the moments of two disjoint sets of rows, matching columns by label.
    For arms, pass a dict ``{arm: Moments}``. A column whose mean or variance is NaN gives
    no evidence and still counts in K, as does one whose spread is only the rounding of its mean.

    Parameters
    ----------
    count, mean, variance : float, array-like or Series
        One entry a column; the variance has ``ddof=1``. Series are matched by label.
    names : array-like, optional
        Column names. By default, the labels of a Series among the arguments, or positions.
    third_moment, minimum, maximum : float, array-like or Series, optional
        The mean of ``(x - mean) ** 3``, and the extreme values. ``RobustCI`` and
        ``RobustMixture`` need all three, and the first lets the others warn of skewness.

    Examples
    --------
    >>> from ebyframe import Moments
    >>> Moments.from_data([[1.0], [3.0]]) + Moments(count=2, mean=6.0, variance=2.0)
    Moments
       count  mean  variance
    0    4.0   4.0  6.666667
    """

    _shown = ("count", "mean", "variance")

    def __init__(
        self,
        count: Any,
        mean: Any,
        variance: Any,
        names: Any = None,
        *,
        third_moment: Any = None,
        minimum: Any = None,
        maximum: Any = None,
    ) -> None:
        is_single = any(str(getattr(x, "dtype", "")).lower() == "float32" for x in (mean, variance))
        rounding = float(np.finfo(np.float32 if is_single else float).eps)
        shape = {"third_moment": third_moment, "minimum": minimum, "maximum": maximum}
        shape = {key: value for key, value in shape.items() if value is not None}
        if ("minimum" in shape) != ("maximum" in shape):
            raise ValueError("Give both minimum and maximum, or neither.")
        count, mean, variance, *rest = self._read_fields(
            names, count=count, mean=mean, variance=variance, **shape
        )
        count = np.nan_to_num(whole_numbers(count, self.names, "count"))
        refuse(
            variance < -8 * rounding * np.fmin(np.abs(np.nan_to_num(mean)), 1e150) ** 2,
            self.names,
            "variance is negative",
            "Check the export.",
        )
        refuse(
            np.isinf(mean) | np.isinf(variance),
            self.names,
            "mean or variance is infinite",
            "Use NaN where it is unknown.",
        )
        centre = np.where(count > 0, mean, 0.0)
        scatter = np.where(count > 1, np.maximum(variance, 0) * (count - 1), 0)
        sums = Sums(self.names, count, centre, scatter, rounding=rounding)
        self._sums = _with_shape(sums, dict(zip(shape, rest, strict=True)))
        self.count, self.variance = count, variance

    @cached_property
    def mean(self) -> Floats:
        """The mean of each column; NaN where it has no rows."""
        return self._sums.mean

    @cached_property
    def variance(self) -> Floats:
        """The variance of each column, with ``ddof=1``."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sums.scatter / np.maximum(self.count - 1, 0))

    @property
    def third_moment(self) -> Floats | None:
        """The mean of the cubed deviations from the mean, if it is known."""
        cubes = self._sums.cubes
        return None if cubes is None else cubes / np.where(self.count > 0, self.count, np.nan)

    @property
    def minimum(self) -> Floats | None:
        """The least value of each column, if it is known."""
        return self._sums.least

    @property
    def maximum(self) -> Floats | None:
        """The greatest value of each column, if it is known."""
        return self._sums.greatest

    @classmethod
    def from_data(cls, X: Any, *, nan_policy: str = "raise") -> Self:
        """Compute the moments of the columns of X, which may be sparse or a Dask collection."""
        omit = check_choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"
        table = PartitionedTable(X) if library_of(X) == "dask" else in_memory(X)
        sums = table.reduce(lambda part, _: column_sums(part, omit=omit, depth="shape"), None)
        return cls._of(sums.replaced(has_labels=table.has_labels))

    @classmethod
    def _of(cls, sums: Sums) -> Self:
        moments = object.__new__(cls)
        vars(moments).update(
            names=sums.names, count=sums.count, _sums=sums, _has_labels=sums.has_labels
        )
        return moments

    def _summary(self) -> Sums:
        return self._sums

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Moments):
            return NotImplemented
        return self._of(summary_of(self) + summary_of(other))

    def __radd__(self, other: int) -> Self:
        # The start value of the built-in sum.
        return self if isinstance(other, int) and other == 0 else NotImplemented


def _with_shape(sums: Sums, shape: dict[str, Floats]) -> Sums:
    for key, values in shape.items():
        refuse(
            np.isinf(values) & (sums.count > 0),
            sums.names,
            f"{key} is infinite",
            "Use NaN where it is unknown.",
        )
    if "third_moment" in shape:
        sums = sums.replaced(cubes=np.where(sums.count > 1, shape["third_moment"] * sums.count, 0))
    if "minimum" not in shape:
        return sums
    least, greatest = np.where(
        sums.count > 0, [shape["minimum"], shape["maximum"]], [[np.inf], [-np.inf]]
    )
    with np.errstate(invalid="ignore", over="ignore"):
        # An export may have been rounded.
        slack = 0.01 * np.abs(greatest - least) + 1e-6 * np.abs(sums.centre)
        above, below = greatest - sums.centre + slack, sums.centre - least + slack
        bad = (above < 0) | (below < 0) | (sums.scatter > 1.01 * sums.count * above * below)
        problem = "The mean and variance cannot be those of values between minimum and maximum"
        refuse(bad & (sums.count > 0), sums.names, problem, "Check the export.")
        if sums.cubes is not None:
            bad = (sums.cubes > above * sums.scatter) | (-sums.cubes > below * sums.scatter)
            problem = "third_moment is too large for values between minimum and maximum"
            refuse(
                bad & (sums.real_scatter() > 0),
                sums.names,
                problem,
                "It is the mean of (x - mean) ** 3.",
            )
    return sums.replaced(least=least, greatest=greatest)
