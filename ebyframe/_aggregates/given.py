"""Moments and Counts, which users pass in place of rows, and what they share with Estimates."""

from functools import cached_property
from typing import Any, ClassVar, Self, TypeGuard

import numpy as np
import pandas as pd

from ebyframe._aggregates.column_sums import column_sums
from ebyframe._aggregates.summary import Events, Summary, Sums
from ebyframe._input.containers import library_of
from ebyframe._input.labels import as_names, as_series, is_labelled, one_each
from ebyframe._input.messages import refuse
from ebyframe._input.numbers import check_choice, to_floats, whole_numbers
from ebyframe._input.partitioned import PartitionedTable
from ebyframe._input.table import in_memory
from ebyframe._pickling.names import versioned
from ebyframe._typing import Floats


@versioned
class GivenSummary:
    """Checks what the user gave, and hands it on as a ``Summary``."""

    _shown: ClassVar[tuple[str, ...]]

    def _read_fields(self, names: Any, **fields: Any) -> list[Floats]:
        self.names, given, arrays = read_fields(type(self).__name__, names, **fields)
        self._has_labels = given is not None
        return arrays

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        frame = pd.DataFrame({field: getattr(self, field) for field in self._shown}, self.names)
        return f"{type(self).__name__}\n{frame!r}"


def is_given_summary(X: object) -> TypeGuard[GivenSummary]:
    """Whether X is Moments, Counts or Estimates."""
    return isinstance(X, GivenSummary)


def summary_of(given: GivenSummary) -> Any:
    return given._summary().replaced(has_labels=given._has_labels)


def read_fields(owner: str, names: Any, **fields: Any) -> tuple[pd.Index, Any, list[Floats]]:
    """The names, the same or None if they are only positions, and a copy of each field."""
    labelled = [as_series(value, key) for key, value in fields.items() if is_labelled(value)]
    has_labels = names is not None or bool(labelled)
    if has_labels:
        labels = as_names(labelled[0].index if names is None else names, "names")
    else:
        labels = pd.RangeIndex(max(to_floats(v, key).size for key, v in fields.items()))
    if len(labels) == 0:
        raise ValueError(f"{owner} needs at least one column.")
    if names is None and any(len(series) > len(labels) for series in labelled):
        raise ValueError(
            f"The arguments of {owner} carry different labels. Take them from "
            "one table, so that no candidate is lost."
        )
    arrays = [
        np.array(one_each(value, labels, key, allow_nan=True)) for key, value in fields.items()
    ]
    for array in arrays:
        array.flags.writeable = False
    return labels, labels if has_labels else None, arrays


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
        sum_of_squares = np.where(count > 1, np.maximum(variance, 0) * (count - 1), 0)
        sums = Sums(self.names, count, centre, sum_of_squares, rounding=rounding)
        self._sums = _with_shape(sums, dict(zip(shape, rest, strict=True)))
        self.count, self.variance = count, variance

    @cached_property
    def mean(self) -> Floats:
        """The mean of each column; NaN where it has no rows."""
        return self._sums.estimate

    @cached_property
    def variance(self) -> Floats:
        """The variance of each column, with ``ddof=1``."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sums.sum_of_squares / np.maximum(self.count - 1, 0))

    @property
    def third_moment(self) -> Floats | None:
        """The mean of the cubed deviations from the mean, if it is known."""
        sum_of_cubes = self._sums.sum_of_cubes
        return (
            None
            if sum_of_cubes is None
            else sum_of_cubes / np.where(self.count > 0, self.count, np.nan)
        )

    @property
    def minimum(self) -> Floats | None:
        """The least value of each column, if it is known."""
        return self._sums.minimum

    @property
    def maximum(self) -> Floats | None:
        """The greatest value of each column, if it is known."""
        return self._sums.maximum

    @classmethod
    def from_data(cls, X: Any, *, nan_policy: str = "raise") -> Self:
        """Compute the moments of the columns of X, which may be sparse or a Dask collection."""
        omit = check_choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"
        table = PartitionedTable(X) if library_of(X) == "dask" else in_memory(X)
        sums = table.reduce(lambda part, _: column_sums(part, omit=omit, depth="extremes"), None)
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
        sums = sums.replaced(
            sum_of_cubes=np.where(sums.count > 1, shape["third_moment"] * sums.count, 0)
        )
    if "minimum" not in shape:
        return sums
    least, greatest = np.where(
        sums.count > 0, [shape["minimum"], shape["maximum"]], [[np.inf], [-np.inf]]
    )
    with np.errstate(invalid="ignore", over="ignore"):
        # An export may have been rounded.
        slack = 0.01 * np.abs(greatest - least) + 1e-6 * np.abs(sums.mean)
        above, below = greatest - sums.mean + slack, sums.mean - least + slack
        bad = (above < 0) | (below < 0) | (sums.sum_of_squares > 1.01 * sums.count * above * below)
        problem = "The mean and variance cannot be those of values between minimum and maximum"
        refuse(bad & (sums.count > 0), sums.names, problem, "Check the export.")
        if sums.sum_of_cubes is not None:
            bad = (sums.sum_of_cubes > above * sums.sum_of_squares) | (
                -sums.sum_of_cubes > below * sums.sum_of_squares
            )
            problem = "third_moment is too large for values between minimum and maximum"
            refuse(
                bad & (sums.cleaned_sum_of_squares() > 0),
                sums.names,
                problem,
                "It is the mean of (x - mean) ** 3.",
            )
    return sums.replaced(minimum=least, maximum=greatest)
